"""Work is done another way past certain sizes. No verdict or figure may depend on which."""

import numpy as np
import pytest

from tests import oracle
from tests.support import fit_frame, simulated


@pytest.mark.parametrize("rows", [1999, 2000])
def test_an_underdispersed_fit_that_is_a_distribution_is_ranked(rows):
    frame = simulated("binomial")[:rows]
    run = fit_frame(frame, family=["poisson", "gpi"], mean=["group", "x"], dispersion=["group"])
    best = run.comparison.iloc[0]
    assert (best["model"], run.warnings) == ("gpi", [])
    assert rows == 1999 or best["aic"] == pytest.approx(6076.2, abs=0.05)


@pytest.mark.parametrize("family", ["gpi", "gpii"])
def test_the_expected_counts_of_many_underdispersed_records_are_the_sum_of_their_own(family):
    frame = simulated("binomial")
    run = fit_frame(frame, family=family, mean=["group", "x"], dispersion=["group"])
    own, counts, wanted = run.parameters, run.diagnose().counts[:-1], 0
    for _, rows in frame.groupby("group"):
        mean, spread = (
            oracle.design(rows, each) @ each["estimate"] for _, each in own.groupby("parameter", sort=False)
        )
        with np.errstate(invalid="ignore"):
            values = oracle.log_pmf(family, counts[["claims"]], np.exp(mean), oracle.natural(family, spread[0]))
        wanted += np.nansum(np.exp(values), axis=1)
    assert counts["expected"].to_numpy() == pytest.approx(wanted, rel=1e-9)
