"""The bonus-malus table, against direct integration over the risk level."""

import json

import numpy as np
import pytest
from scipy import stats

from tests import oracle
from tests.support import MIXED, RUN, cli, fit, motor, refused, saved, table_of


@pytest.mark.parametrize("family", MIXED)
def test_indices_and_their_intervals_match_direct_integration_and_the_delta_method(family):
    fit(motor(), family=family, exposure="exposure", average_cost=500)
    table = table_of("bonus-malus", "--years", 3, "--claims", 2)
    after_year_zero = table[1:]

    def log_index(coefficients):
        z, mass = oracle.risk_levels(family, np.exp(coefficients[1]))
        means = after_year_zero[["years"]].to_numpy() * np.exp(coefficients[0]) * z
        posterior = stats.poisson.pmf(after_year_zero[["claims"]].to_numpy(), means) * mass
        return np.log(100 * posterior @ z / posterior.sum(axis=1))

    coefficients = saved("parameters")["estimate"].to_numpy()
    lower_triangle = json.loads((RUN / f"models/{family}.json").read_text())["covariance"]
    (rate_variance,), (cross_covariance, dispersion_variance) = lower_triangle
    covariance = [[rate_variance, cross_covariance], [cross_covariance, dispersion_variance]]
    gradient = oracle.slopes(log_index, coefficients)
    margin = stats.norm.ppf(0.975) * np.sqrt((gradient @ covariance * gradient).sum(1))
    assert table.loc[0, ["years", "claims", "premium_index"]].tolist() == [0, 0, 100]
    for column, shift in (("premium_index", 0), ("lower", -margin), ("upper", margin)):
        assert after_year_zero[column].to_numpy() == pytest.approx(np.exp(log_index(coefficients) + shift), rel=1e-6)
    assert table["premium"].tolist() == pytest.approx((5 * np.exp(coefficients[0]) * table["premium_index"]).tolist())


def test_families_without_a_risk_level_are_named_as_left_out():
    fit(motor(), family=["poisson", "nbi", "nbii", "zip"])
    output = cli("bonus-malus", "--format", "csv")
    assert set(output.table["model"]) == {"poisson", "nbi"}
    assert "Model nbii is left out" in output.err
    assert "Model zip is left out" in output.err
    assert output.out == (RUN / "bonus_malus.csv").read_text()


def test_many_classes_are_cut_to_the_largest_and_any_one_can_be_asked_for():
    fit(motor(), family="nbi", mean=["age", "region", "use"], variables={"age": {"type": "factor"}})
    output = cli("bonus-malus", "--years", 1, "--claims", 0, "--format", "csv")
    assert len(output.table) == 400
    assert "200 classes with most exposure" in output.err
    assert len(table_of("bonus-malus", "--class", "age=18", "--class", "region=East", "--class", "use=trade")) == 26
    refused("bonus-malus", "--class", "use=trad", words=['Did you mean "trade"'])


def test_a_table_past_the_limit_is_refused_with_its_size():
    """Each of the 62 ages has a row for year 0, and 100 years of 0 to 999 claims."""
    fit(motor(), mean=["age"], variables={"age": {"type": "factor"}})
    refused("bonus-malus", "--years", 100, "--claims", 999, words=["6,200,062 rows", "2,000,000"])


@pytest.mark.parametrize("family", MIXED)
def test_an_interval_stays_among_the_values_that_the_index_can_take(family):
    """So few policies leave the dispersion all but unknown."""
    fit({"claims": range(4), "policies": [365, 115, 17, 3]}, family=family, weights="policies")
    table = table_of("bonus-malus").set_index(["years", "claims"])
    assert (table["upper"][:, 0] == 100).all()
    assert ((table["lower"] <= table["premium_index"]) & (table["premium_index"] <= table["upper"])).all()
    if family == "nbi":
        assert table.loc[(5, 0), ["premium_index", "lower"]].round(2).tolist() == [93.87, 51.55]
        # Whatever the dispersion, the index lies between 100 and 100 K / (t m).
        assert (table["lower"][:, 4] == 100).all()
        assert table["upper"][5, 4] <= 100 * 4 / (5 * saved("relativities")["lower"][0])
