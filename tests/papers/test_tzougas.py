"""Tzougas (2020), from the printed coefficients, through the commands."""

import pandas as pd
import pytest

from tests.support import CONFIGS, cli, read, reference, table_of

pytestmark = pytest.mark.usefixtures("no_table_layout")

TABLE_5 = {
    "nbi": [0.18, 0.09, 0.50, 0.26, 0.05, 0.03, 0.15, 0.08],
    "pig": [0.18, 0.09, 0.54, 0.26, 0.05, 0.03, 0.16, 0.08],
    "piga": [0.19, 0.10, 0.50, 0.26, 0.05, 0.03, 0.14, 0.07],
}
CLASSES = {("low", "0-5"): "1", ("low", "6+"): "2", ("high", "0-5"): "3", ("high", "6+"): "4"}


def test_table_5():
    cli("fit", CONFIGS / "tzougas_2020_regression.yaml", "--output", "run")
    premiums = read("run/premiums.csv").sort_values(["driver_age", "power", "car_age"], ascending=[True, False, True])
    assert {model: rows["premium"].round(2).tolist() for model, rows in premiums.groupby("model")} == TABLE_5


def test_all_375_cells_of_tables_6_to_10():
    cli("fit", CONFIGS / "tzougas_2020_distributions.yaml")
    whole_book = table_of("bonus-malus", "--years", 5, "--claims", 4).assign(risk_class="all")
    cli("fit", CONFIGS / "tzougas_2020_regression.yaml")
    young = table_of("bonus-malus", "--years", 5, "--claims", 4, "--class", "driver_age=18-25")
    young["risk_class"] = [CLASSES[pair] for pair in zip(young["power"], young["car_age"], strict=True)]
    computed = pd.concat([whole_book, young]).rename(columns={"model": "family"})
    both = reference("tzougas_bonus_malus").merge(computed, on=["risk_class", "family", "years", "claims"])
    assert len(both) == 375
    assert both["premium_index_y"].tolist() == pytest.approx(both["premium_index_x"].tolist(), abs=0.03)
