import numpy as np
import pytest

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
