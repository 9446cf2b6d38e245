"""A family gives its callers all that they need, so one with parameters of its own is priced correctly."""

import numpy as np
import pandas as pd
import pytest

import ratefit
from ratefit.families.base import Derivatives
from ratefit.families.counts.base import CountFamily
from ratefit.families.parameters import LOG, Parameter
from ratefit.families.registry import FAMILIES
from tests.support import motor

NBI = FAMILIES["nbi"]


class SplitDispersion(CountFamily):
    """The negative binomial, whose dispersion is the product of two parameters.

    The second is named `zero`, which a config allows, and has nothing to do with a zero share.
    """

    name = "split"
    title = "split"
    variance_function = "mu + a b mu^2"
    law = NBI.law
    parameters = (*NBI.parameters, Parameter("zero", LOG, null_value=0.0))

    def derivatives(self, claims, log_mean, first, second):
        value, (by_mean, by_a), hessian = NBI.derivatives(claims, log_mean, first + second)
        hessian |= {(0, 2): hessian[0, 1], (1, 2): hessian[1, 1], (2, 2): hessian[1, 1]}
        return Derivatives(value, (by_mean, by_a, by_a), hessian)

    def variance(self, mean, first, second):
        return NBI.variance(mean, first + second)

    def starting_values(self, moments):
        return (*NBI.starting_values(moments), 0.0)


def test_a_law_with_two_parameters_gives_the_prices_of_the_same_law_with_one(monkeypatch):
    monkeypatch.setitem(FAMILIES, "split", SplitDispersion())
    frame = motor(900).assign(policy=lambda rows: rows.index // 3)
    config = {
        "claims": "claims",
        "exposure": "exposure",
        "policy": "policy",
        "mean": ["region", "age"],
        "rebalance": True,
    }
    unsplit = ratefit.fit(config | {"family": "nbi", "dispersion": ["use"]}, frame)
    split = ratefit.fit(config | {"family": "split", "zero": ["use"], "fixed": {"zero": {"intercept": 0}}}, frame)
    split = ratefit.load(split.save("run"), data=frame)
    for table in (
        lambda run: run.relativities,
        lambda run: run.premiums,
        lambda run: run.bonus_malus(3, 2),
        lambda run: run.predict(frame, history=frame, intervals=True),
        lambda run: run.validate(holdout=motor(300, seed=2).assign(policy=np.arange(300) // 2)),
    ):
        tables = [table(run).drop(columns=["model", "fit_id"], errors="ignore") for run in (split, unsplit)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_expected_value_and_its_slopes_are_those_of_the_probabilities(name):
    family = FAMILIES[name]
    counts = np.arange(3000.0)
    first_other = {"piga": 2.5, "gpi": 0.2}.get(name, 0.3)
    point = np.array([0.2, *(first_other - 0.4 * k for k in range(len(family.parameters)))])

    def log_mean(predictors):
        return np.log(counts @ np.exp(family.log_probability(counts, *(np.full(3000, value) for value in predictors))))

    arguments = np.exp(point[:1]), *point[1:, None]
    assert np.log(family.expected_value(*arguments)) == pytest.approx(log_mean(point), abs=1e-5)
    slopes = family.expected_value_slopes(*arguments)
    for parameter, step in zip(family.parameter_names, 1e-3 * np.eye(len(point)), strict=True):
        central_difference = (log_mean(point + step) - log_mean(point - step)) / 2e-3
        assert slopes.get(parameter, 0.0) == pytest.approx(central_difference, abs=1e-3)
