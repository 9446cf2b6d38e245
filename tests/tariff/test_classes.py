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
    intercept, group_effect, x_slope, w_slope, _ = saved("parameters")["estimate"]
    group_rows = frame[frame["group"] == saved("parameters")["level"][1]]
    command = ["bonus-malus", "--years", 0, "--class", "w=0.5", "--class", f"group={group_rows['group'].iloc[0]}"]
    rate_at_x_zero = np.exp(intercept + group_effect + w_slope / 2)
    assert table_of(*command)["premium"].item() == pytest.approx(
        rate_at_x_zero * np.exp(x_slope * group_rows["x"]).mean()
    )

    Path("data.csv").unlink()
    result = cli(*command, "--format", "csv")
    assert result.table["premium"].item() == pytest.approx(rate_at_x_zero * np.exp(x_slope * group_rows["x"].mean()))
    assert "the table takes x at the class's mean" in result.err
    assert "Warning" not in cli(*command, "--class", "x=1").err
