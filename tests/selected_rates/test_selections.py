"""Each kind of selection, on each kind of table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ratefit
from tests.selected_rates.books import (
    KEYS,
    book,
    fit_book,
    premiums,
    profile,
    relativities,
    tariff_premiums,
    write_tariff,
)
from tests.support import notices_of

AGES = np.arange(18, 90)
AGE_TERMS = {
    "bands": {"bands": [25, 40, 60]},
    "smooth": {"smooth": True},
    "slope": {"type": "numeric"},
    "spline": {"spline": 4},
}


def with_age(keys):
    return {"variables": KEYS["variables"] | {"age": keys}}


def assert_total_is_kept(run):
    exposure = book()["exposure"]
    assert premiums(run) @ exposure == pytest.approx(premiums(run, indicated=True) @ exposure, rel=1e-12)


@pytest.mark.parametrize("amount", [{}, {"amount": "cost"}])
def test_set_and_bounds_act_on_the_relativities_of_the_premium(amount):
    selections = [{"variable": "region", "min": 0.9, "max": 1.3}, {"variable": "use", "set": {"work": 1.15}}]
    run, plain = fit_book(selections=selections, **amount), fit_book(**amount)
    regions = ["East", "North", "South", "West"]
    indicated = profile(plain, "region", regions) / profile(plain, "region", ["East"])
    assert_allclose(profile(run, "region", regions) / profile(run, "region", ["East"]), indicated.clip(0.9, 1.3))
    assert_allclose(np.divide(*profile(run, "use", ["work", "private"])), 1.15)
    assert_allclose(relativities(run, "region", "indicated"), indicated)
    assert_allclose(relativities(run, "region"), indicated.clip(0.9, 1.3))
    assert list(run.selections) == ["peril", "variable", "level", "exposure", "current", "indicated", "selected"]
    assert_allclose(premiums(run, indicated=True), premiums(plain))
    assert_total_is_kept(run)


@pytest.mark.parametrize("kind", AGE_TERMS)
def test_a_range_is_scaled_from_its_start_to_just_short_of_its_end(kind):
    run = fit_book(selections=[{"variable": "age", "from": 47.5, "to": 80, "scale": 0.9}], **with_age(AGE_TERMS[kind]))
    ages = np.array([*AGES, 47.49, 47.5, 79.99])
    ratio = profile(run, "age", ages) / profile(run, "age", ages, indicated=True)
    assert_allclose(ratio / ratio[0], np.where((ages >= 47.5) & (ages < 80), 0.9, 1))
    assert_total_is_kept(run)


def test_a_range_is_made_flat_at_its_mean_or_straight_between_its_ends():
    selections = [
        {"variable": "age", "from": 60, "to": 71, "shape": "flat"},
        {"variable": "age", "from": 20, "to": 31, "shape": "linear"},
    ]
    run = fit_book(selections=selections, **with_age({"smooth": True}))
    selected, indicated = (pd.Series(profile(run, "age", AGES, indicated=flag), AGES) for flag in (False, True))
    selected *= indicated[50] / selected[50]
    exposure = book().groupby("age")["exposure"].sum()
    assert_allclose(selected.loc[60:70], np.average(indicated.loc[60:70], weights=exposure.loc[60:70]))
    assert_allclose(selected.loc[[20, 30, 31, 59, 71]], indicated.loc[[20, 30, 31, 59, 71]])
    steps = selected.loc[20:30].drop_duplicates()
    assert len(steps) > 3
    assert_allclose(steps, np.interp(steps.index, steps.index[[0, -1]], steps.iloc[[0, -1]]))


def test_a_level_of_a_credibility_term_of_a_group_and_of_an_interaction_can_be_overruled():
    variables = KEYS["variables"] | {"make": {"credibility": True}, "region": {"groups": {"EW": ["East", "West"]}}}
    selections = [
        {"variable": "make", "levels": ["M03"], "set": 1.2},
        {"variable": "region", "levels": ["West"], "scale": 1.1},
        {"variable": "use:region", "levels": ["work:North"], "set": 1},
    ]
    run = fit_book(mean=["region", "use", "make", "region:use"], variables=variables, selections=selections)
    assert_allclose(np.divide(*profile(run, "make", ["M03", "a new make"])), 1.2)
    assert_allclose(np.divide(*profile(run, "region", ["West", "East"])), 1.1)
    risks = pd.DataFrame({"region": ["North", "North", "East", "East"], "use": ["work", "private"] * 2, "make": "M01"})
    north_work, north, east_work, east = premiums(run, risks)
    assert north_work / north == pytest.approx(east_work / east)
    assert_total_is_kept(run)


def test_each_selection_shows_what_it_costs():
    selection = {"variable": "use", "set": {"work": 1.1}, "why": "Competitors"}
    run = fit_book(selections=[selection])
    frame = book()
    before, after = (premiums(run, indicated=flag) * frame["exposure"] for flag in (True, False))
    deviances = [sm.families.Poisson().deviance(frame["claims"], mean) for mean in (before, after)]
    is_work = frame["use"] == "work"
    (cost,) = run.selection_costs.to_dict("records")
    assert cost["deviance"] == pytest.approx(deviances[1] - deviances[0], rel=1e-6)
    factor = 1.1 / relativities(run, "use", "indicated")["work"]
    assert cost["premium_moved"] == pytest.approx(before[is_work].sum() * (1 - factor))
    assert cost["base_factor"] == pytest.approx((after / before)[~is_work].mean())
    assert (cost["policies"], cost["why"]) == (is_work.sum(), "Competitors")


@pytest.mark.parametrize("kind", ["bands", "smooth"])
def test_a_limit_on_changes_holds_for_every_policy_after_rounding(kind):
    selections = [{"max_change": 0.18}, {"round": 2}]
    run = fit_book(current_tariff=write_tariff(), selections=selections, **with_age(AGE_TERMS[kind] | {"base": 50}))
    run.save("run")
    rounded_again = ratefit.load(run.export(round=1))
    for variable, values in {"age": [50, *AGES], "region": ["East", "North", "South", "West"]}.items():
        risks = pd.DataFrame({"region": "East", "use": "private", "age": 50} | {variable: values})
        current = tariff_premiums(risks) / tariff_premiums(risks)[0]
        for tariff, decimals in ((run, 2), (rounded_again, 1)):
            selected = premiums(tariff, risks) / premiums(tariff, risks)[0]
            assert_allclose(selected, selected.round(decimals))
            assert 0.1 < np.abs(selected / current - 1).max() <= 0.18 + 1e-12
    assert_total_is_kept(run)


def test_rounding_keeps_within_bounds_that_are_not_round():
    run = fit_book(selections=[{"variable": "region", "min": 0.834, "max": 1.276}, {"round": 2}])
    assert relativities(run, "region")[["South", "North"]].tolist() == [0.84, 1.27]


def test_a_refit_is_the_glm_with_the_selection_as_an_offset():
    run = fit_book(selections=[{"variable": "use", "set": {"work": 1}, "refit": True}, {"variable": "age", "max": 1.3}])
    frame = book().assign(band=lambda frame: np.searchsorted([25, 40, 60], frame["age"], side="right"))
    peer = smf.glm("claims ~ region + C(band)", frame, family=sm.families.Poisson(), exposure=frame["exposure"]).fit()
    assert_allclose(relativities(run, "region")[1:], np.exp(peer.params.filter(like="region")), rtol=1e-7)
    assert relativities(run, "age").max() == 1.3
    assert run.selection_costs["deviance"].iloc[-1] < 0
    assert_total_is_kept(run)


def test_selections_survive_a_refit_on_new_data_and_can_be_in_a_file():
    Path("chosen.yaml").write_text("- {variable: region, levels: [North], set: 1.25}\n")
    for seed in (0, 1):
        run = fit_book(book(seed=seed), selections="chosen.yaml")
        assert_allclose(np.divide(*profile(run, "region", ["North", "East"])), 1.25)


def test_a_later_selection_that_overrules_a_bound_gets_a_notice():
    run = fit_book(selections=[{"variable": "region", "max": 1.3}, {"variable": "region", "set": {"North": 1.4}}])
    assert relativities(run, "region")["North"] == 1.4
    assert len(notices_of(run, "bound-overruled")) == 1


def test_a_selection_can_be_limited_to_a_peril():
    policies = book().assign(policy=lambda frame: frame.index)
    claims = policies.loc[policies.index.repeat(policies["claims"]), ["policy"]].reset_index(drop=True)
    claims = claims.assign(kind=np.where(claims.index % 3, "glass", "theft"), paid=100.0 + claims.index % 50)
    selections = [{"variable": "use", "set": {"work": 2}, "peril": "theft"}, {"variable": "region", "max": 1.1}]
    config = KEYS | {
        "claims": {"match": "policy"},
        "amount": "paid",
        "perils": {"column": "kind"},
        "exposure": "exposure",
    }
    run = ratefit.fit(config | {"selections": selections}, policies.drop(columns="claims"), claims_file=claims)
    risks = pd.DataFrame({"region": ["East", "East", "North"], "use": ["private", "work", "private"], "age": 50})
    selected, indicated = (run.predict(risks, indicated=flag, explain=True) for flag in (False, True))
    assert_allclose(selected["premium_theft"] / selected["premium_theft"][0], [1, 2, 1.1])
    assert_allclose(selected["factor_use_glass"], indicated["factor_use_glass"])
    for peril in ("glass", "theft"):
        assert_allclose(selected.filter(regex=f"^(base|factor)_.*_{peril}").prod(axis=1), selected[f"premium_{peril}"])
    assert_total_is_kept(run)
    run.save("run")
    pd.testing.assert_frame_equal(ratefit.load("run").selections, run.selections)
    assert set(run.selections["peril"]) == {"glass", "theft"}


def test_a_selection_against_a_base_that_may_move_gets_a_notice():
    selections = [{"variable": "age", "max": 1.5}]
    assert notices_of(fit_book(selections=selections, **with_age({"smooth": True})), "selection-base-may-move")
    assert not notices_of(fit_book(selections=selections), "selection-base-may-move")


@pytest.mark.parametrize("mean", [["region", "use*age"], ["use", "region:age"]])
def test_a_limit_on_changes_holds_across_two_way_tables_with_other_bands(mean):
    last_year = fit_book(book(seed=1), mean=["region", "use*age"] if "use*age" in mean else KEYS["mean"])
    last_year.save("last year")
    run = fit_book(
        mean=mean, current_tariff="last year", selections=[{"max_change": 1e-6}], **with_age({"bands": [30, 50, 70]})
    )
    ratio = premiums(run) / premiums(last_year)
    assert_allclose(ratio, ratio.mean(), rtol=1e-5)


def test_a_limit_that_cannot_hold_for_every_policy_gets_a_notice():
    run = fit_book(
        current_tariff=write_tariff(),
        selections=[{"max_change": 0.01}],
        **with_age({"type": "factor", "clip": [35, 60]}),
    )
    assert '"age"' in notices_of(run, "change-not-limited")[0]


def test_the_premium_that_a_refit_moves_is_measured_at_the_same_total():
    selection = {"variable": "use", "set": {"work": 1}}
    refitted, plain = (fit_book(selections=[selection | {"refit": flag}]) for flag in (True, False))
    moved = np.abs(premiums(refitted) - premiums(plain)) @ book()["exposure"]
    assert refitted.selection_costs["premium_moved"].iloc[-1] == pytest.approx(moved)
