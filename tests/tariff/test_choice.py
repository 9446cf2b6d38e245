"""Which model prices, and what is said of one whose level is wrong."""

import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.figures.matching import assert_said
from tests.support import RUN, cli, fit, fit_frame, motor, public, refused, saved, table_of, write

VISITS = {
    "claims": "visits",
    "family": ["poisson", "nbi", "gpi", "pig", "piga"],
    "mean": ["gender", "age", "illness", "reduced", "health"],
    "dispersion": ["illness", "reduced"],
}


def held(**levels):
    """Models whose balance on a book with one claim a record is the number given."""
    return {name: {"relativities": {"intercept": level}} for name, level in levels.items()}


def test_a_model_with_an_absurd_level_is_passed_over_and_rebalancing_does_not_hide_it():
    visits = public("AER", "DoctorVisits")
    said = fit(visits, code=1, rebalance=True, checks={"max_balance_error": 0.02}, **VISITS)
    table = saved("comparison").set_index("model")
    assert table["raw_balance"].round(2).to_dict() == {
        "piga": 192.6,
        "pig": 9.13,
        "gpi": 1.46,
        "nbi": 1.08,
        "poisson": 1,
    }
    assert table["balance"].tolist() == pytest.approx([1] * 5)
    assert [name for name in table.index if f"failed for {name}:" in said.err] == ["piga", "pig"]
    assert "Relativities of gpi" in said.out
    assert "piga: it is far out for a large part of the book" in said.err

    said = cli("predict", "data.csv", "--format", "csv")
    assert set(said.table["model"]) == {"gpi"}
    assert "Passed over: piga, as it expects 192.6 times the actual claims." in said.err
    assert set(table_of("scale", "--levels", 3, "--up", 1)["model"]) == {"nbi"}
    chosen = table_of("predict", "data.csv", "--model", "piga")
    assert chosen["expected_claims"][visits["reduced"] == 0].sum() == pytest.approx(4.3, abs=0.05)


def test_rebalancing_is_recommended_only_where_the_error_is_one_of_level():
    said = fit(public("AER", "DoctorVisits"), code=1, checks={"max_balance_error": 0.02}, **VISITS)
    assert "rebalance: true" not in said.err
    assert not [line for line in said.err.splitlines() if "pig" in line and "rebalance" in line]
    assert "gpi: its balance is 1.456: it expects that many claims for each actual one. `rebalance` is no" in said.err
    said = fit(motor(), code=1, exposure="exposure", relativities={"intercept": 1.1}, checks={"max_balance_error": 0})
    assert "`rebalance: true` corrects that" in said.err
    assert "Set `rebalance: true`" in said.err


@pytest.mark.parametrize(("level", "sane"), [(0.66, False), (0.67, True), (1.49, True), (1.51, False)])
def test_a_sane_level_is_within_a_half_either_way(level, sane):
    keys = {"claims": "claims", "family": "poisson", "rebalance": True, "checks": {"max_balance_error": 10}}
    models = held(odd=level) | {"plain": {"family": "nbi", "fixed": {"dispersion": {"intercept": 3}}}}
    run = ratefit.fit(keys | {"models": models}, pd.DataFrame({"claims": [1] * 9}))
    assert (run.comparison["model"][0], run.tariff, run.ok) == ("odd", "odd" if sane else "plain", sane)


def test_where_no_level_is_sane_the_nearest_prices_and_says_so():
    fit({"claims": [1] * 9}, models=held(low=0.5, high=1.9, higher=3))
    assert saved("comparison")["model"][0] == "low"
    said = cli("predict", "data.csv", "--format", "csv")
    assert set(said.table["model"]) == {"high"}
    assert "No model that can serve has a sane level" in said.err


@pytest.mark.usefixtures("no_pictures")
def test_the_configs_tariff_prices_in_every_command_and_is_never_swapped():
    keys = {"family": ["poisson", "nbi", "zip"], "mean": ["use"]}
    assert "Relativities of poisson" in fit(motor(300), tariff="poisson", **keys).out
    for command in (["predict", "data.csv"], ["scale", "--levels", 3, "--up", 1]):
        assert set(table_of(*command)["model"]) == {"poisson"}
    cli("report")
    assert "is that of poisson" in (RUN / "report.html").read_text()
    cli("select", "config.yaml", "--model", "nbi")
    assert "tariff" not in yaml.safe_load((RUN / "selected.yaml").read_text())
    fit(None, tariff="zip", **keys)
    refused("scale", "--levels", 3, "--up", 1, words=['`tariff`, "zip"', "no lasting risk level", "--model"])
    refused("fit", write(None, tariff="nb", **keys), words=["`tariff`", 'Did you mean "nbi"'])


def test_a_right_total_does_not_hide_a_mispriced_level():
    frame = motor(3000)
    run = fit_frame(frame, family="poisson", mean=["use"], relativities={"use": {"trade": 0.4}})
    size = frame["exposure"] * np.where(frame["use"] == "trade", 0.4, 1)
    trade = frame.assign(expected=size * frame["claims"].sum() / size.sum()).query("use == 'trade'")
    figures = trade["expected"].sum(), trade["claims"].sum(), 100 * trade["exposure"].sum() / frame["exposure"].sum()
    warning = run.warnings[0]
    assert_said(warning, 'it expects {} claims against {} for the {}% of the exposure with use "trade"', *figures)


def test_a_right_total_does_not_hide_a_slope_through_a_valley():
    x = np.tile(np.arange(-5, 6), 200)
    frame = pd.DataFrame({"x": x / 2, "claims": np.random.default_rng(0).poisson(0.1 + x**2 / 20)})
    assert "far out for a large part of the book" in fit_frame(frame, family="poisson", mean=["x"]).warnings[0]


@pytest.mark.parametrize("policy", [None, "policy"])
def test_noise_is_not_called_mispricing(policy):
    for seed in range(10):
        random = np.random.default_rng(seed)
        holder = np.arange(300) % (60 if policy else 300)
        x, risk = random.normal(size=300)[holder], random.gamma(0.5, 2, 300)[holder]
        frame = pd.DataFrame({"policy": holder, "x": x, "claims": random.poisson(2 * np.exp(x / 2) * risk)})
        run = fit_frame(frame, family=["poisson", "nbi"], mean=["x"], policy=policy)
        assert "far out" not in " ".join(run.warnings)


def test_a_misfit_is_seen_in_a_few_tariff_cells_too():
    """District 2 is held at ten times its relativity, and the Poisson's total is right as ever."""
    keys = {"claims": "Claims", "exposure": "Holders", "family": "poisson", "mean": ["District", "Age"]}
    keys |= {"variables": {"District": {"base": 1}}}
    sound, wrong = (
        ratefit.fit(keys | {"relativities": {"District": {2: each}}}, public("MASS", "Insurance"))
        for each in (1.03, 10.3)
    )
    assert ["far out for a large part" in " ".join(run.warnings) for run in (sound, wrong)] == [False, True]


def test_rebalancing_is_not_recommended_where_it_would_misprice_most_of_a_panel():
    """Scaled to the total, the lowest nine tenths would expect 1,372 ticks against 1,907, not 1,865."""
    keys = {"claims": "TICKS", "policy": "BROOD", "family": "gpi", "mean": ["YEAR", "HEIGHT"]}
    run = ratefit.fit(keys | {"variables": {"YEAR": {"type": "factor"}}}, public("lme4", "grouseticks"))
    assert "`rebalance` is no cure here" in " ".join(run.warnings)
