"""Bonus-malus scales, against published examples, closed forms and simulation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import oracle
from tests.support import MIXED, cli, fit, fit_frame, refused, saved, simulated, table_of

pytestmark = pytest.mark.usefixtures("no_table_layout")

CLASSES = {"kind": ["a", "b", "c"], "exposure": [0.6, 0.3, 0.1], "claims": [1, 1, 1]}
TARIFF = {"mean": ["kind"], "exposure": "exposure", "relativities": {"intercept": 0.1, "kind": {"b": 3, "c": 5}}}


def fixed_tariff(family, dispersion):
    """Return the config of a mixed Poisson tariff with every coefficient fixed."""
    return TARIFF | {"family": family, "fixed": {"dispersion": {"intercept": float(np.log(dispersion))}}}


def test_the_poisson_scale_of_denuit_and_others():
    fit({"claims": [1] + [0] * 9})
    table = table_of("scale", "--levels", 6, "--up", 2)
    assert table["share"].round(6).tolist() == [0.782901, 0.082338, 0.090998, 0.022278, 0.016387, 0.005097]
    assert table["relativity"].round(6).tolist() == [1] * 6
    assert (table["after_0"].tolist(), table["after_1"].tolist()) == ([0, 0, 1, 2, 3, 4], [2, 3, 4, 5, 5, 5])


def test_the_top_scale_of_loss_data_analytics():
    fit(CLASSES, **fixed_tariff("nbi", 1 / 1.5))
    table = table_of("scale", "--levels", 6, "--up", "top")
    assert table["share"].round(6).tolist() == [0.518741, 0.054421, 0.066861, 0.084853, 0.112932, 0.162192]
    assert table["relativity"].round(6).tolist() == [0.682282, 1.091202, 1.157237, 1.241561, 1.358851, 1.544504]
    assert round(saved("scale_measures")["premium_over_claims"][0], 3) == 1.081


@pytest.mark.parametrize("family", MIXED)
@pytest.mark.parametrize("dispersion", [0.05, 0.3, 2.5])
def test_the_top_scale_matches_its_closed_form_however_heavy_the_tail(family, dispersion):
    """A driver is below level k when the last 5 - k + 1 years were claim-free."""
    levels = fit_frame(pd.DataFrame(CLASSES), **fixed_tariff(family, dispersion)).scale(6, "top").levels
    z, mass = oracle.risk_levels(family, dispersion)
    claim_free = (
        np.exp(-np.arange(5, 0, -1)[:, None, None] * np.array([0.1, 0.3, 0.5]) * z[:, None]) @ CLASSES["exposure"]
    )
    share, risk = (np.diff(claim_free @ weight, prepend=0, append=1) for weight in (mass, mass * z))
    assert levels["share"] @ levels["relativity"] == pytest.approx(1, abs=1e-9)
    assert levels["share"].to_numpy() == pytest.approx(share, abs=1e-7)
    assert levels["relativity"].to_numpy() == pytest.approx(risk / share, rel=1e-6)


@pytest.mark.parametrize(("family", "dispersion"), [("nbi", 0.7), ("pig", 0.7), ("piga", 4.0), ("pln", 0.7)])
def test_simulated_drivers_agree(family, dispersion):
    priced = fit_frame(pd.DataFrame(CLASSES), **fixed_tariff(family, dispersion)).scale(9, 3, down=2, start=4)
    random = np.random.default_rng(7)
    drivers = 200_000
    z = oracle.mixing_law(family, dispersion).rvs(drivers, random_state=random)
    rate = random.choice([0.1, 0.3, 0.5], drivers, p=CLASSES["exposure"])
    level = np.full(drivers, 4)
    relativity = priced.levels["relativity"].to_numpy()
    for year in range(1, 31):
        claims = random.poisson(rate * z)
        level = np.clip(level + np.where(claims, 3 * claims, -2), 0, 8)
        drift = priced.drift.loc[year]
        assert drift["mean_level"] == pytest.approx(level.mean(), abs=0.03)
        assert drift["premium_over_claims"] == pytest.approx(rate @ relativity[level] / rate.sum(), abs=0.006)
    by_level = pd.Series(z).groupby(level)
    assert priced.levels["share"].to_numpy() == pytest.approx(by_level.size().to_numpy() / drivers, abs=0.004)
    assert (np.abs(relativity - by_level.mean()) < 4 * by_level.sem()).all()
    assert priced.levels["linear_relativity"].to_numpy() == pytest.approx(
        np.polyval(np.polyfit(level, z, 1), range(9)), abs=0.02
    )
    charged = relativity[level]
    measures = priced.measures.iloc[0]
    assert measures["coefficient_of_variation"] == pytest.approx(charged.std() / charged.mean(), abs=0.005)
    assert measures["rsal"] == pytest.approx((charged.mean() - relativity.min()) / np.ptp(relativity), abs=0.005)


def test_loimarantas_efficiency_on_two_levels():
    priced = fit_frame(pd.DataFrame(CLASSES), **fixed_tariff("nbi", 1.0)).scale(2, 1)
    good, bad = priced.levels["relativity"]
    rate = 0.2
    premium = bad + (good - bad) * np.exp(-rate)
    slope = (bad - good) * np.exp(-rate)
    assert priced.measures["efficiency"][0] == pytest.approx(rate * slope / premium, rel=1e-6)


def test_thousands_of_classes_give_the_sum_of_their_parts():
    rates = np.geomspace(0.02, 1, 3000)
    frame = pd.DataFrame({"a": np.arange(3000) % 60, "b": np.arange(3000) // 60, "x": np.log(rates), "claims": 1})
    factors = {name: {"type": "factor", "base": 0} for name in "ab"}
    fixed_values = {"intercept": 0, "x": 1, "a": dict.fromkeys(range(1, 60), 0), "b": dict.fromkeys(range(1, 50), 0)}
    run = fit_frame(
        frame,
        family="nbi",
        mean=["x", "a", "b"],
        variables=factors,
        fixed={"mean": fixed_values, "dispersion": {"intercept": 0}},
    )
    cumulative_shares = (1 / (1 + np.arange(5, 0, -1)[:, None] * rates)).mean(axis=1)
    assert run.scale(6, "top").levels["share"].to_numpy() == pytest.approx(
        np.diff(cumulative_shares, prepend=0, append=1), abs=1e-8
    )


def test_a_scale_is_priced_over_the_records_own_rates_even_once_they_are_gone():
    """The figures are from the stationary law and a 100-point Gauss-Laguerre rule at each record's rate."""
    fit(simulated("slope"), family="nbi", mean=["group", "x"])
    Path("data.csv").unlink()
    output = cli("scale", "--levels", 6, "--up", 2, "--format", "csv")
    assert output.table["relativity"].round(4).tolist() == [0.6810, 1.1054, 1.1785, 1.5051, 1.6895, 2.0648]
    assert round(saved("scale_measures")["premium_over_claims"][0], 4) == 1.1718
    assert "Warning" not in output.err


def test_a_dispersion_that_varies_with_a_slope_of_its_own_is_followed_too():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 2)) / [1, 3], columns=["x", "w"]).assign(claims=1)
    fixed_values = {"mean": {"intercept": -1.5, "x": 0.3}, "dispersion": {"intercept": 0, "w": 1}}
    levels = fit_frame(frame, family="nbi", mean=["x"], dispersion=["w"], fixed=fixed_values).scale(6, "top").levels
    rate, a = np.exp([0.3 * frame["x"] - 1.5, frame["w"]])
    cumulative_shares = ((1 + a * np.arange(5, 0, -1)[:, None] * rate) ** (-1 / a)).mean(axis=1)
    assert levels["share"].to_numpy() == pytest.approx(np.diff(cumulative_shares, prepend=0, append=1), rel=1e-6)


def test_the_best_model_with_a_risk_level_is_selected_and_named():
    fit({"claims": [0] * 30 + [3, 4, 5] * 5}, family=["zip", "nbi"])
    assert saved("comparison")["model"][0] == "zip"
    assert "Using model nbi" in cli("scale", "--levels", 5, "--up", 2).err
    refused("scale", "--levels", 5, "--up", 2, "--start", 5, words=["--start"])
    refused("scale", "--levels", 5, "--up", "far", words=["--up"])


def test_a_step_longer_than_the_scale_is_its_length():
    measures = fit_frame(pd.DataFrame(CLASSES), **fixed_tariff("nbi", 1.0)).scale(6, 9, down=9).measures
    assert measures[["down", "up"]].to_numpy().tolist() == [[5, 5]] * 2


@pytest.mark.slow
def test_the_longest_scale_matches_a_direct_solution():
    """One level down and one up: drivers go from the best level to the worst over a narrow range of rates."""
    levels = fit_frame(pd.DataFrame({"claims": [1] * 11 + [0] * 9}), family="poisson").scale(100, 1).levels
    (step,) = oracle.transitions([0.55], levels=100, down=1, up=1)
    assert levels["share"].to_numpy() == pytest.approx(np.linalg.matrix_power(step, 2**20)[0], abs=1e-7)
