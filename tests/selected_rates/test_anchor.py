"""The current tariff as the complement of credibility."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import anchor
from ratefit.selected_rates.credibility import Deviations, posterior
from tests.selected_rates.books import (
    KEYS,
    TARIFF,
    book,
    fit_book,
    premiums,
    profile,
    relativities,
    tariff_premiums,
    write_tariff,
)


def test_independent_levels_get_buhlmann_straub_credibility():
    observed, expected_claims, variance = np.array([0.3, -0.1, 0.05, 0.5]), np.array([10.0, 400, 50, 0]), 0.02
    credibility = expected_claims / (expected_claims + 1 / variance)
    collective = np.average(observed, weights=credibility)
    for as_matrix in (np.array, np.diag):
        prior = Deviations([as_matrix(np.ones(4))], np.ones((4, 1)), np.zeros(1))
        result = posterior(prior, np.array([variance]), expected_claims * observed, as_matrix(expected_claims))
        assert_allclose(result.deviations, credibility * (observed - collective))


@pytest.mark.parametrize("region", [{"base": "East"}, {"base": "East", "credibility": True}])
def test_a_level_without_evidence_keeps_its_relativity_and_one_with_much_follows_its_claims(region):
    frame = book(60_000)
    thin = frame.head(3).assign(region="Isles", exposure=0.001, claims=0)
    tariff = write_tariff(TARIFF + "region,Isles,,,1.7\nregion,Abroad,,,2.5\n")
    variables = KEYS["variables"] | {"region": region}
    run = fit_book(pd.concat([frame, thin]), current_tariff=tariff, anchor=True, variables=variables)
    east, north, isles, abroad = profile(run, "region", ["East", "North", "Isles", "Abroad"])
    assert abroad / east == pytest.approx(2.5)
    assert isles / east == pytest.approx(1.7, rel=1e-3)
    assert north / east == pytest.approx(relativities(run, "region", "indicated")["North"], rel=0.01)


@pytest.mark.parametrize("age", [{"smooth": "decreasing"}, {"type": "numeric"}, {"spline": 4}])
def test_a_curve_is_anchored_too_and_the_total_is_kept(age):
    keys = {"variables": KEYS["variables"] | {"age": age}, "amount": "cost", "mean": [*KEYS["mean"], "use:region"]}
    run = fit_book(current_tariff=write_tariff(), anchor=True, **keys)
    exposure = book()["exposure"]
    assert premiums(run) @ exposure == pytest.approx(premiums(run, indicated=True) @ exposure)
    young, old = profile(run, "age", [25, 75])
    assert young / old == pytest.approx(np.exp(0.015 * 50), rel=0.2)


@pytest.mark.parametrize("model", ["Factors", "Smooth and credibility"])
def test_out_of_sample_it_beats_both_if_the_tariff_is_nearly_right_and_loses_little_if_not(model):
    def mean_errors(current):
        return np.mean([anchor.errors(anchor.MODELS[model], 100_000, current, seed) for seed in range(3)], axis=0)

    current, plain, anchored = mean_errors(anchor.CURRENT_TARIFFS["Nearly right"])
    assert anchored < min(current, plain)
    current, plain, anchored = mean_errors(anchor.CURRENT_TARIFFS["Unrelated"])
    assert anchored - plain < 0.01 * (current - plain)


def test_the_years_of_one_policy_count_for_less_than_separate_policies():
    random = np.random.default_rng(0)
    policies = book(1500).assign(policy=range(1500), risk=random.gamma(0.5, 2, 1500))
    panel = pd.concat([policies] * 8, ignore_index=True)
    panel["claims"] = random.poisson(tariff_premiums(panel) * panel["exposure"] * panel["risk"])

    def distance_from_current(**keys):
        rows = fit_book(panel, current_tariff=write_tariff(), anchor=True, family="nbi", **keys).selections
        return np.log(rows["selected"] / rows["current"]).abs().sum()

    assert distance_from_current(policy="policy") < distance_from_current() / 2
