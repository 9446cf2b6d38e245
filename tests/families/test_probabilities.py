"""The accuracy of the probabilities, whether they are integrated directly or interpolated from tables."""

import numpy as np
import pytest
from scipy import stats

from ratefit.families.counts.summation import log_lower_tail
from ratefit.families.mixing import tiles
from ratefit.families.registry import FAMILIES
from tests.support import MIXED, reference

LOG_PMF = reference("log_pmf")


def value_and_derivatives(family, records):
    log_probability, score, hessian = family.derivatives(*records)
    return [log_probability, *score, *hessian.values()]


@pytest.mark.parametrize("name", LOG_PMF["family"].unique())
def test_log_probabilities_match_sixty_digit_arithmetic(name):
    rows = LOG_PMF[LOG_PMF["family"] == name]
    family = FAMILIES[name]
    claims, mean, dispersion, expected = rows[["claims", "mean", "dispersion", "log_pmf"]].to_numpy(float).T
    predictors = (np.log(mean), dispersion if name == "gpi" else np.log(dispersion))
    for actual in (family.log_probability(claims, *predictors), family.derivatives(claims, *predictors)[0]):
        assert actual == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name", MIXED)
@pytest.mark.parametrize("dispersions", [[-3, 0.2, 1], np.linspace(-2, 1.5, 9999)], ids=["few", "many"])
def test_a_large_block_gives_what_its_records_give_in_small_ones(name, dispersions):
    random = np.random.default_rng(3)
    family = FAMILIES[name]
    records = (random.poisson(0.6, 100_000) * 1.0, random.uniform(-7, 1, 100_000), random.choice(dispersions, 100_000))
    large_block = value_and_derivatives(family, records)
    small_block = value_and_derivatives(family, [column[:500] for column in records])
    for in_large, in_small in zip(large_block, small_block, strict=True):
        assert in_large[:500] == pytest.approx(in_small, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", MIXED)
def test_tables_match_the_quadrature_at_extreme_values_and_fall_back_on_it_beyond_their_range(name):
    random = np.random.default_rng(4)
    family = FAMILIES[name]
    claims = random.choice([0, 1, 2.5, 16, 40], 30_000)
    records = (claims, random.uniform(-22, 5, 30_000), random.choice([-13, -4.2, 0.1, 0.6, 2.9], 30_000))
    large_block = value_and_derivatives(family, records)
    small_block = value_and_derivatives(family, [column[:900] for column in records])
    for in_large, in_small in zip(large_block, small_block, strict=True):
        assert in_large[:900] == pytest.approx(in_small, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", MIXED)
def test_the_errors_of_approximate_probabilities_are_small_and_cancel(name):
    random = np.random.default_rng(5)
    family = FAMILIES[name]
    records = (random.poisson(0.1, 200_000) * 1.0, random.uniform(-6, 0, 200_000), random.uniform(-1, 0.5, 200_000))
    errors = family.approximate_derivatives(*records)[0] - family.derivatives(*records)[0]
    assert np.abs(errors).max() < 1e-6
    assert abs(errors.sum()) < 1e-5


@pytest.mark.parametrize("capacity", [1500, 70])
def test_a_look_up_does_not_depend_on_what_was_tabulated_before(capacity, monkeypatch):
    random = np.random.default_rng(6)
    family = FAMILIES["piga"]
    records, other_records = ((np.zeros(5000), *random.uniform(low, low + 5, (2, 5000))) for low in (-4, -6.5))
    monkeypatch.setattr(tiles, "_MAX_TILES_PER_TABLE", capacity)
    results = []
    for before in ([], [other_records], [records, other_records]):
        tiles._tile_cache.cache_clear()
        for earlier_records in before:
            family.derivatives(*earlier_records)
        results.append(family.derivatives(*records).hessian[1, 1].tolist())
    tiles._tile_cache.cache_clear()
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("mean", [1500.0, 4e4, 3e7])
def test_the_lower_tail_of_a_huge_count_matches_scipy(mean):
    counts = np.round(np.maximum(mean * np.array([0.3, 0.999, 1.0, 1.001, 2.5]), 2001))
    log_mean = np.full(len(counts), np.log(mean))
    for dispersion in (0.002, 0.7):
        expected = stats.nbinom.logcdf(counts - 1, 1 / dispersion, 1 / (1 + dispersion * mean))
        actual = log_lower_tail(FAMILIES["nbi"], counts, log_mean, np.full(len(counts), np.log(dispersion)))
        assert actual == pytest.approx(expected, rel=1e-5, abs=1e-6)
    poisson = np.exp(log_lower_tail(FAMILIES["poisson"], counts, log_mean))
    assert poisson == pytest.approx(stats.poisson.cdf(counts - 1, mean), abs=1e-6)
