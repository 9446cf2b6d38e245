"""What must hold for every registered family. A new one is covered as soon as it is registered."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from scipy import special

from ratefit.families.base import StartingMoments
from ratefit.families.registry import FAMILIES
from tests import oracle
from tests.support import EVERY, cli, fit, fit_frame, motor, saved, table_of

pytestmark = pytest.mark.usefixtures("no_table_layout")

COUNTS = np.arange(600.0)
TERMS = {"mean": ["region", "use", "age"], "dispersion": ["use"]}
every_family = pytest.mark.parametrize("name", EVERY)


def predictors(family, mean, size):
    """Return linear predictors for this mean and mild overdispersion, in the family's own parameters."""
    moments = StartingMoments(quadratic=0.15, linear=0.6, zeros=0.25, mean=mean)
    others = [start or 0.15 for start in family.starting_values(moments)]
    return [np.full(size, float(value)) for value in (np.log(mean), *others)]


@every_family
@pytest.mark.parametrize("mean", [0.07, 1.0, 4.0])
def test_probabilities_sum_to_one_with_the_stated_mean_and_variance(name, mean):
    family = FAMILIES[name]
    linear_predictors = predictors(family, mean, len(COUNTS))
    mass = np.exp(family.log_probability(COUNTS, *linear_predictors))
    expected = np.mean(family.expected_value(mean, *linear_predictors[1:]))
    assert mass.sum() == pytest.approx(1, abs=1e-9)
    assert mass @ COUNTS == pytest.approx(expected, rel=1e-8)
    assert mass @ (COUNTS - expected) ** 2 == pytest.approx(
        family.variance(np.exp(linear_predictors[0]), *linear_predictors[1:])[0], rel=1e-6
    )


@every_family
@pytest.mark.parametrize("mean", [0.07, 1.0, 30.0])
def test_derivatives_match_finite_differences(name, mean):
    family = FAMILIES[name]
    claims = np.array([0.0, 1, 2, 5, 40])
    point = np.array(predictors(family, mean, 1))[:, 0]

    def derivatives(values):
        return family.derivatives(claims, *(np.full(len(claims), value) for value in values))

    score = oracle.slopes(lambda values: derivatives(values).log_probability, point, 1e-5)
    hessian = oracle.slopes(lambda values: np.array(derivatives(values).score), point, 1e-5)
    assert np.transpose(derivatives(point).score) == pytest.approx(score, rel=1e-6, abs=1e-7)
    for j, k in combinations_with_replacement(range(len(point)), 2):
        assert derivatives(point).hessian[j, k] == pytest.approx(hessian[j, :, k], rel=1e-6, abs=1e-7)


@every_family
def test_expected_information_is_the_mean_of_the_observed(name):
    family = FAMILIES[name]
    value, _, hessian = family.derivatives(COUNTS, *predictors(family, 1.5, len(COUNTS)))
    for pair, entry in family.expected_information(*predictors(family, 1.5, 1)).items():
        assert entry[0] == pytest.approx(-np.exp(value) @ hessian[pair], rel=1e-6, abs=1e-9)


@every_family
def test_the_fit_is_a_maximum_of_the_textbook_likelihood_with_its_three_standard_errors(name):
    frame = motor()
    frame["exposure"] = frame["exposure"].round(0) + 0.5
    kinds = ("observed", "expected", "robust")
    run = fit_frame(frame, family=name, mean=["use"], models={kind: {"std_errors": kind} for kind in kinds})
    parameters = run.parameters[run.parameters["model"] == "observed"]

    def by_record(values):
        return oracle.log_likelihoods(name, frame, parameters, values)

    estimates = parameters["estimate"].to_numpy()
    scores = oracle.slopes(by_record, estimates, 1e-5)
    inverse_information = np.linalg.inv(
        -oracle.slopes(lambda values: oracle.slopes(by_record, values).sum(axis=0), estimates)
    )
    # The expected information is the variance of the score, over every count that each cell could have.
    cells = frame.groupby(["use", "exposure"]).size().rename("records").reset_index()
    cells = cells.merge(pd.DataFrame({"claims": range(1000 if name == "piga" else 120)}), how="cross")
    mass = cells["records"].to_numpy() * np.exp(oracle.log_likelihoods(name, cells, parameters, estimates))
    possible_scores = oracle.slopes(
        lambda values: oracle.log_likelihoods(name, cells[mass > 1e-30], parameters, values), estimates
    )
    covariances = {
        "observed": inverse_information,
        "expected": np.linalg.inv(possible_scores.T * mass[mass > 1e-30] @ possible_scores),
        "robust": inverse_information @ scores.T @ scores @ inverse_information,
    }
    assert run.comparison["log_likelihood"].tolist() == pytest.approx([by_record(estimates).sum()] * 3, abs=1e-7)
    assert scores.sum(axis=0) == pytest.approx(0, abs=1e-4)
    for kind, rows in run.parameters.groupby("model"):
        assert rows["std_error"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariances[kind])), rel=2e-4), kind


@every_family
@pytest.mark.parametrize("std_errors", ["observed", "robust"])
def test_a_weight_of_two_is_a_repeated_row(name, std_errors):
    frame = motor(800)
    keys = TERMS | {"family": name, "std_errors": std_errors}
    weighted = fit_frame(frame.assign(weight=1 + frame.index % 2), weights="weight", **keys)
    repeated = fit_frame(pd.concat([frame, frame[1::2]]), **keys)
    for table in ("parameters", "comparison", "premiums"):
        first, second = (
            getattr(run, table).drop(columns="iterations", errors="ignore") for run in (weighted, repeated)
        )
        pd.testing.assert_frame_equal(first, second, rtol=1e-6, atol=1e-8)


@every_family
def test_row_order_and_base_level_change_no_premium(name):
    frame = motor()
    usual = fit_frame(frame, family=name, **TERMS)
    bases = {"region": {"base": "East"}, "use": {"base": "trade"}}
    other = fit_frame(frame.sample(frac=1, random_state=0), family=name, variables=bases, **TERMS)
    assert usual.comparison["status"].item() == "converged"
    pd.testing.assert_frame_equal(usual.premiums, other.premiums, rtol=1e-7)


@every_family
def test_simulated_parameters_are_recovered(name):
    family = FAMILIES[name]
    random = np.random.default_rng(11)
    others = np.array(predictors(family, 1.0, 1))[1:, 0]
    cells = []
    for use, exposure in ((0, 0.5), (0, 2.0), (1, 1.0), (1, 3.0)):
        linear_predictors = (np.full(len(COUNTS), value) for value in (np.log(exposure) - 0.3 + 0.5 * use, *others))
        mass = np.exp(family.log_probability(COUNTS, *linear_predictors))
        records = random.multinomial(50_000, mass / mass.sum())
        cells.append(pd.DataFrame({"use": "ab"[use], "exposure": exposure, "claims": COUNTS, "records": records}))
    run = fit_frame(pd.concat(cells), family=name, mean=["use"], weights="records", variables={"use": {"base": "a"}})
    errors = (run.parameters["estimate"] - [-0.3, 0.5, *others]).abs()
    assert (errors < 3.5 * run.parameters["std_error"]).all()
    assert (errors < 0.1).all()


@every_family
def test_bonus_malus_averages_to_one_hundred_or_is_refused(name):
    fit(motor(), family=name, exposure="exposure", mean=["use"])
    family = FAMILIES[name]
    if family.parameters and not family.law:
        assert "no lasting risk level" in cli("bonus-malus", "--model", name, code=2).err
        return
    table = table_of("bonus-malus", "--years", 2, "--claims", 1000, "--class", "use=trade")
    rate = table["premium"][0]
    dispersion = saved("comparison")["dispersion"].item()
    for years in (1, 2):
        rows = table[table["years"] == years]
        with np.errstate(divide="ignore"):
            mass = np.exp(oracle.log_pmf(name, rows["claims"], years * rate, dispersion))
        z, share = oracle.risk_levels(name, dispersion) if family.parameters else np.ones((2, 1))
        beyond_the_table = 100 * (share * z) @ special.pdtrc(1000, years * rate * z)
        assert mass @ rows["premium_index"] + beyond_the_table == pytest.approx(100, abs=1e-6)


@every_family
def test_base_rate_times_relativities_is_the_premium_of_every_record(name):
    keys = {
        "average_cost": 1234.5,
        "rebalance": True,
        "exposure_per_year": 2,
        "variables": {"age": {"bands": [30, 60]}},
    }
    fit(frame := motor(), family=name, exposure="exposure", mean=["region*use", "age"], dispersion=["use"], **keys)
    table = saved("relativities").fillna({"level": ""}).set_index(["term", "level"])["relativity"]
    bands = pd.cut(frame["age"], [0, 30, 60, 99], right=False, labels=["<30", "30-<60", ">=60"]).astype(str)
    levels = {"region": frame.region, "use": frame.use, "region:use": frame.region + ":" + frame.use, "age": bands}
    product = table["intercept", ""] * np.prod(
        [table[term][labels].to_numpy() for term, labels in levels.items()], axis=0
    )
    priced = table_of("predict", "data.csv")
    assert priced["premium"].to_numpy() == pytest.approx(product * 1234.5, rel=1e-9)
    assert priced["expected_claims"].sum() == pytest.approx(frame["claims"].sum(), rel=1e-9)


def test_a_varying_zero_share_is_priced_correctly_with_a_notice_that_the_tariff_is_not_a_product():
    output = fit(frame := motor(), family="zip", exposure="exposure", mean=["region"], zero=["use"])
    mean, zero = (oracle.design(frame, rows) @ rows["estimate"] for _, rows in saved("parameters").groupby("parameter"))
    assert "not a plain product" in output.err
    assert table_of("predict", "data.csv")["premium"].to_numpy() == pytest.approx(np.exp(mean) * special.expit(-zero))
