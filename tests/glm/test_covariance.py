"""Robust standard errors of low-volume levels, and the error of a base rate with an off-balance factor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ratefit
from tests.support import fit_frame, public

BIG = pd.DataFrame({"zone": "big", "claims": range(6), "records": [12134, 6061, 1506, 265, 31, 3]})
LOW_VOLUME = pd.DataFrame({"zone": ["one", "two"], "claims": 1, "records": [1, 2]})
BOTH_ERRORS = {"family": "poisson", "models": {"observed": {}, "robust": {"std_errors": "robust"}}}


@pytest.mark.parametrize("base", ["big", "one"])
@pytest.mark.parametrize("times", [1, 3])
def test_a_low_volume_level_gets_the_models_variance_times_the_pearson_scale(base, times):
    """A level's log rate has variance 1 / its claims. Tripling the big level's claims triples its dispersion."""
    big = BIG.assign(claims=times * BIG["claims"])
    run = fit_frame(
        pd.concat([big, LOW_VOLUME]),
        mean=["zone"],
        weights="records",
        variables={"zone": {"base": base}},
        **BOTH_ERRORS,
    )
    claims = big["records"] @ big["claims"]
    squares = big["records"] @ (big["claims"] - claims / 20_000) ** 2
    pearson_scale = squares / (claims + 3)
    variance = {"big": squares / claims**2, "one": pearson_scale, "two": pearson_scale / 2}
    robust_variances = run.parameters.query("model == 'robust' and term == 'zone'").set_index("level")["std_error"] ** 2
    expected = {zone: variance[zone] + variance[base] for zone in variance if zone != base}
    assert robust_variances.to_dict() == pytest.approx(expected, rel=2e-5)
    assert 'robust: there are too few records in "zone" ("one", "two") for a robust' in run.warnings[0]


@pytest.mark.parametrize("shape", ["flag", "one policy", "one fleet", "cell"])
def test_no_robust_interval_collapses_however_the_low_volume_part_is_coded(shape):
    claims = np.append(1, np.random.default_rng(0).poisson(0.5, 599))
    frame = pd.DataFrame({"claims": claims, "policy": range(600), "exposure": 1.0, "use": ["a", "b"] * 300})
    is_low_volume = frame.index < {"flag": 1, "one policy": 40, "one fleet": 40, "cell": 100}[shape]
    frame["zone"] = is_low_volume * 1 if shape == "flag" else np.where(is_low_volume, "thin", "big")
    keys = {"mean": ["zone"]}
    if shape == "one policy":
        frame.loc[is_low_volume, "policy"] = 0
        keys["policy"] = "policy"
    if shape == "one fleet":
        frame.loc[0, ["exposure", "claims"]] = 4000, 2000
    if shape == "cell":
        frame.loc[1:99, "use"] = "b"
        keys["mean"] = ["zone*use"]
    errors = fit_frame(frame, **keys, **BOTH_ERRORS).parameters.groupby("model")["std_error"].last()
    assert errors["robust"] == pytest.approx(errors["observed"], rel=0.1)


@pytest.mark.parametrize(("records", "is_uncorrected"), [(19, False), (20, True)])
def test_from_twenty_records_a_level_keeps_the_uncorrected_sandwich(records, is_uncorrected):
    frame = pd.DataFrame({"zone": ["big"] * 100 + ["small"] * records, "claims": np.arange(100 + records) % 2 + 1})
    run = fit_frame(frame, mean=["zone"], family="poisson", std_errors="robust")
    statsmodels_errors = smf.poisson("claims ~ zone", frame).fit(cov_type="HC0", disp=False).bse
    assert (
        run.parameters["std_error"].tolist() == pytest.approx(statsmodels_errors.tolist(), rel=1e-6)
    ) == is_uncorrected
    assert bool(run.warnings) != is_uncorrected


def test_a_rebalanced_base_rates_interval_carries_the_factors_own_error():
    """In 100 bootstrap refits the log base rate has a standard deviation of 1.5. With the factor known it is 0.105."""
    keys = {"claims": "visits", "family": ["poisson", "piga"], "dispersion": ["illness", "reduced"]}
    keys["mean"] = ["gender", "age", "illness", "reduced", "health"]
    runs = (
        ratefit.fit(keys | more, public("AER", "DoctorVisits")) for more in ({"rebalance": True}, {"family": "poisson"})
    )
    rebalanced, unbalanced = (run.relativities.groupby("model")[["lower", "upper"]].first() for run in runs)
    assert 1.1 < np.log(rebalanced["upper"] / rebalanced["lower"])["piga"] / 3.92 < 1.9
    assert rebalanced.loc["poisson"].tolist() == pytest.approx(unbalanced.loc["poisson"].tolist(), rel=1e-7)


def test_a_fixed_tariff_that_is_rebalanced_has_the_error_of_a_mean():
    frame = pd.DataFrame({"claims": np.random.default_rng(0).negative_binomial(1, 0.5, 400)})
    base = fit_frame(frame, family="poisson", relativities={"intercept": 0.9}, rebalance=True).relativities.iloc[0]
    mean = frame["claims"].mean()
    margin = 1.959964 * frame["claims"].sem(ddof=0)
    assert base[["lower", "upper"]].tolist() == pytest.approx(mean * np.exp(np.array([-margin, margin]) / mean))


def test_no_robust_interval_collapses_between_two_factors_that_all_but_coincide():
    frame = pd.DataFrame({"claims": np.random.default_rng(0).poisson(2, 600), "use": ["a", "b"] * 300})
    worst_row = frame["claims"].argmax()
    frame["twin"] = frame["use"].mask(frame.index == worst_row, "ab"[1 - worst_row % 2])
    run = fit_frame(frame, mean=["use", "twin"], **BOTH_ERRORS)
    errors = run.parameters.groupby("model")["std_error"].last()
    assert errors["robust"] == pytest.approx(errors["observed"], rel=0.1)
    assert 'too few records in "use", "twin"' in run.warnings[0]


def test_a_weight_counts_as_that_many_records_in_the_low_volume_correction_too():
    frame = pd.DataFrame({"x": np.arange(12.0) ** 2, "claims": [1, 2] * 6, "records": [3, 1, 1] * 4})
    keys = {"family": "poisson", "std_errors": "robust", "mean": ["x"]}
    weighted = fit_frame(frame, weights="records", **keys)
    repeated = fit_frame(frame.loc[frame.index.repeat(frame["records"])], **keys)
    pd.testing.assert_frame_equal(weighted.parameters, repeated.parameters)
