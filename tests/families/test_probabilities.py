import numpy as np
import pytest

from ratefit.families.mixing import tiles
from ratefit.families.registry import FAMILIES
from tests.support import MIXED, reference

LOG_PMF = reference("log_pmf")


@pytest.mark.parametrize("name", LOG_PMF["family"].unique())
def test_log_probabilities_match_sixty_digit_arithmetic(name):
    rows, family = LOG_PMF[LOG_PMF["family"] == name], FAMILIES[name]
    claims, mean, dispersion, wanted = rows[["claims", "mean", "dispersion", "log_pmf"]].to_numpy(float).T
    predictors = (np.log(mean), dispersion if name == "gpi" else np.log(dispersion))
    for found in (family.log_probability(claims, *predictors), family.derivatives(claims, *predictors)[0]):
        assert found == pytest.approx(wanted, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name", MIXED)
@pytest.mark.parametrize("dispersions", [[-3, 0.2, 1], np.linspace(-2, 1.5, 9999)], ids=["few", "many"])
def test_a_large_block_gives_what_its_records_give_in_small_ones(name, dispersions):
    random, family = np.random.default_rng(3), FAMILIES[name]
    records = (random.poisson(0.6, 100_000) * 1.0, random.uniform(-7, 1, 100_000), random.choice(dispersions, 100_000))
    together, apart = family.derivatives(*records), family.derivatives(*(column[:500] for column in records))
    for one, other in zip(*([each[0], *each.score, *each.hessian.values()] for each in (together, apart)), strict=True):
        assert one[:500] == pytest.approx(other, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", MIXED)
def test_tables_meet_the_quadrature_far_out_and_leave_it_what_they_do_not_cover(name):
    random, family = np.random.default_rng(4), FAMILIES[name]
    claims = random.choice([0, 1, 2.5, 16, 40], 30_000)
    records = (claims, random.uniform(-22, 5, 30_000), random.choice([-13, -4.2, 0.1, 0.6, 2.9], 30_000))
    together, apart = family.derivatives(*records), family.derivatives(*(column[:900] for column in records))
    for one, other in zip(*([each[0], *each.score, *each.hessian.values()] for each in (together, apart)), strict=True):
        assert one[:900] == pytest.approx(other, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", MIXED)
def test_rough_errors_are_small_and_cancel(name):
    random, family = np.random.default_rng(5), FAMILIES[name]
    records = (random.poisson(0.1, 200_000) * 1.0, random.uniform(-6, 0, 200_000), random.uniform(-1, 0.5, 200_000))
    errors = family.approximate_derivatives(*records)[0] - family.derivatives(*records)[0]
    assert np.abs(errors).max() < 1e-6
    assert abs(errors.sum()) < 1e-5


@pytest.mark.parametrize("room", [1500, 70])
def test_a_look_up_does_not_depend_on_what_was_tabulated_before(room, monkeypatch):
    random, family = np.random.default_rng(6), FAMILIES["piga"]
    wanted, other = ((np.zeros(5000), *random.uniform(low, low + 5, (2, 5000))) for low in (-4, -6.5))
    monkeypatch.setattr(tiles, "_MAX_TILES_PER_TABLE", room)
    found = []
    for before in ([], [other], [wanted, other]):
        tiles._tile_cache.cache_clear()
        found.append([family.derivatives(*each).hessian[1, 1] for each in (*before, wanted)][-1].tolist())
    tiles._tile_cache.cache_clear()
    assert found[0] == found[1] == found[2]
