"""A class's premium is the mean of its records' premiums."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import cli, fit, fit_frame, motor, saved, simulated, table_of

pytestmark = pytest.mark.usefixtures("no_table_layout")


def test_a_class_with_a_strong_slope_is_priced_at_the_mean_of_its_records():
    fit(simulated("slope"), family="nbi", mean=["group", "x"])
    assert saved("premiums")["premium"].round(4).tolist() == [0.1947, 0.2848]
    assert sorted(table_of("bonus-malus", "--years", 0)["premium"].round(4)) == [0.1947, 0.2848]


def test_the_classes_of_a_poisson_with_a_spline_add_up_to_their_claims():
    table = fit_frame(motor(), family="poisson", mean=["use", "age"], variables={"age": {"spline": 3}}).premiums
    assert (table["frequency"] * table["exposure"]).tolist() == pytest.approx(table["claims"].tolist(), rel=1e-9)


def test_naming_one_slope_leaves_the_mean_over_the_other():
    frame = simulated("slope").assign(w=lambda rows: np.sin(rows.index))
    fit(frame, family="nbi", mean=["group", "x", "w"])
    intercept, in_b, by_x, by_w, _ = saved("parameters")["estimate"]
    other = frame[frame["group"] == saved("parameters")["level"][1]]
    asked = ["bonus-malus", "--years", 0, "--class", "w=0.5", "--class", f"group={other['group'].iloc[0]}"]
    level = np.exp(intercept + in_b + by_w / 2)
    assert table_of(*asked)["premium"].item() == pytest.approx(level * np.exp(by_x * other["x"]).mean())

    Path("data.csv").unlink()
    said = cli(*asked, "--format", "csv")
    assert said.table["premium"].item() == pytest.approx(level * np.exp(by_x * other["x"].mean()))
    assert "the table takes x at the class's mean" in said.err
    assert "Warning" not in cli(*asked, "--class", "x=1").err
