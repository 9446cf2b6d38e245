"""Terms, fixed values, offsets and control variables, against statsmodels or a closed form."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.support import cli, fit, fit_frame, motor, refused, saved, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")


def statsmodels_fit(formula, frame):
    return smf.poisson(formula, frame, exposure=frame["exposure"]).fit(disp=False, tol=1e-12)


@pytest.mark.parametrize(
    ("terms", "variables", "formula"),
    [
        (["region*use"], {}, "region * use"),
        (["region:use"], {}, "region:use"),
        (["region*age"], {}, "region * age"),
        (["use:age"], {}, "use:age"),
        (["age"], {"age": {"transform": "log"}}, "np.log(age)"),
        (["age"], {"age": {"bands": [26, 40]}}, "I(age >= 26) + I(age >= 40)"),
        (["age", "young"], {"young": {"column": "age", "bands": [26]}}, "age + I(age < 26)"),
        (["region"], {"region": {"groups": {"Rest": ["East", "North"]}}}, "I(region == 'South')"),
    ],
)
def test_terms_span_what_the_same_formula_does_in_statsmodels(terms, variables, formula):
    run = fit_frame(frame := motor(), family="poisson", mean=terms, variables=variables)
    reference_fit = statsmodels_fit(f"claims ~ {formula}", frame)
    assert run.comparison[["log_likelihood", "parameters"]].iloc[0].tolist() == pytest.approx(
        [reference_fit.llf, len(reference_fit.params)]
    )
    assert run.predict(frame)["expected_claims"].to_numpy() == pytest.approx(reference_fit.predict(), rel=1e-7)


def test_a_spline_matches_statsmodels_on_the_same_knots_and_its_table_gives_the_curve():
    run = fit_frame(frame := motor(), family="poisson", mean=["age"], variables={"age": {"spline": 4}})
    curve = run.relativities.set_index("level")["relativity"]
    knots = sorted([*run.parameters["level"][1:].astype(float), float(curve[curve == 1].index.item())])
    basis = patsy.cr(frame["age"], knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
    reference_fit = sm.Poisson(frame["claims"], np.asarray(basis), exposure=frame["exposure"]).fit(
        disp=False, tol=1e-12
    )
    assert run.comparison["log_likelihood"].item() == pytest.approx(reference_fit.llf, abs=1e-7)
    rates = curve[""] * curve[frame["age"].astype(str)].to_numpy()
    assert rates * frame["exposure"].to_numpy() == pytest.approx(reference_fit.predict(), rel=1e-7)


def test_a_spline_in_the_dispersion_is_its_basis_given_as_slopes():
    run = fit_frame(frame := motor(), family="nbi", dispersion=["age"], variables={"age": {"spline": 2}})
    saved_model = json.loads((run.save("run") / "models" / "nbi.json").read_text())
    basis = np.asarray(patsy.cr(frame["age"], knots=saved_model["encoding"]["variables"][0]["knots"][1:-1]))
    slopes = fit_frame(frame.assign(a=basis[:, 0], b=basis[:, 1]), family="nbi", dispersion=["a", "b"])
    assert run.predict(frame)["variance"].tolist() == pytest.approx(
        slopes.predict(frame.assign(a=basis[:, 0], b=basis[:, 1]))["variance"].tolist(), rel=1e-6
    )


@pytest.mark.parametrize("family", ["poisson", "nbi", "piga", "zip"])
def test_fixed_relativities_are_an_offset_and_cost_no_degrees_of_freedom(family):
    relativities = {"East": 0.9, "South": 1.25}
    frame = motor().assign(known=lambda rows: rows["region"].map(relativities).fillna(1))
    fixed = fit_frame(frame, family=family, mean=["region", "use"], relativities={"region": relativities})
    offset = fit_frame(frame, family=family, mean=["use"], offset="known")
    columns = ["log_likelihood", "parameters", "aic"]
    assert fixed.comparison[columns].to_numpy() == pytest.approx(offset.comparison[columns].to_numpy(), abs=1e-7)
    assert fixed.predict(frame)["premium"].tolist() == pytest.approx(offset.predict(frame)["premium"].tolist())
    fixed_rows = fixed.relativities[fixed.relativities["fixed"]]
    assert dict(zip(fixed_rows["level"], fixed_rows["relativity"], strict=True)) == pytest.approx(relativities)
    assert fixed.parameters["fixed"].sum() == 2


def test_fixed_values_need_a_base_that_cannot_move():
    config = write(motor(), mean=["region"], relativities={"region": {"East": 0.9}})
    refused("fit", config, words=["config.yaml, line", "`base`"])
    fit(None, mean=["region"], relativities={"region": {"East": 0.9}}, variables={"region": {"base": "South"}})
    assert saved("relativities").set_index("level")["relativity"][["East", "South"]].tolist() == pytest.approx([0.9, 1])


@pytest.mark.parametrize("relativities", [{"intercept": 0.5}, {"use": {"trade": 2}}])
def test_a_fixed_value_that_depends_on_another_factors_default_base_is_warned_of(relativities):
    keys = {"mean": ["use*region"], "relativities": relativities}
    assert '"North" of "region"' in fit(motor(), **keys).err
    assert "base level" not in fit(None, variables={"region": {"base": "East"}, "use": {"base": "private"}}, **keys).err


def test_a_published_tariff_is_priced_and_scored():
    frame = motor()
    fit(frame, exposure="exposure", mean=["use"], relativities={"intercept": 0.8, "use": {"trade": 1.5}})
    rate = np.where(frame["use"] == "trade", 1.2, 0.8)
    assert saved("comparison")["parameters"].item() == 0
    assert table_of("predict", "data.csv")["premium"].tolist() == pytest.approx(rate)
    assert table_of("validate")["balance"].item() == pytest.approx(rate @ frame["exposure"] / frame["claims"].sum())


def test_a_control_variable_is_priced_at_a_fixed_value_so_that_renewals_need_not_have_it():
    frame = motor().assign(year=lambda rows: 2008 + rows.index % 3)
    control = {"year": {"type": "factor", "price_at": 2010, "base": 2008}}
    fit(frame, exposure="exposure", mean=["use", "year"], variables=control)
    frame[["use"]].to_csv("renewals.csv", index=False)
    expected = statsmodels_fit("claims ~ use + C(year)", frame).predict(
        frame.assign(year=2010), exposure=np.ones(len(frame))
    )
    for file in ("renewals.csv", "data.csv"):
        assert table_of("predict", file)["premium"].tolist() == pytest.approx(expected.tolist())
    assert saved("relativities")["relativity"][0] == pytest.approx(expected[frame["use"] == "private"].iloc[0])


def test_exposure_in_months_keeps_coefficients_per_month_and_prices_per_year():
    years = fit_frame(frame := motor(), family="pig", mean=["use"])
    months = fit_frame(frame.assign(exposure=12 * frame["exposure"]), family="pig", mean=["use"], exposure_per_year=12)
    assert months.parameters["estimate"][0] == pytest.approx(years.parameters["estimate"][0] - np.log(12))
    pd.testing.assert_frame_equal(months.bonus_malus(), years.bonus_malus(), rtol=1e-7)


def test_the_off_balance_factor_changes_the_rate_level_and_no_coefficient():
    unbalanced, balanced = (fit_frame(motor(), family="piga", mean=["use"], rebalance=flag) for flag in (False, True))
    balance = unbalanced.comparison["balance"].item()
    assert balance != pytest.approx(1, abs=1e-3)
    pd.testing.assert_frame_equal(unbalanced.parameters, balanced.parameters)
    assert balanced.premiums["premium"].tolist() == pytest.approx((unbalanced.premiums["premium"] / balance).tolist())


def test_an_additive_tariff_is_a_sum_and_says_so():
    output = fit(frame := motor(), family="nbi", link="identity", exposure="exposure", mean=["region", "use"])
    amounts = saved("relativities").fillna({"level": ""}).set_index("level")["relativity"]
    expected = amounts[""] + amounts[frame["region"]].to_numpy() + amounts[frame["use"]].to_numpy()
    assert "additive, not a product" in output.err
    assert table_of("predict", "data.csv")["premium"].to_numpy() == pytest.approx(expected, rel=1e-9)


def test_moment_fits_of_the_generalized_poissons_allow_underdispersion():
    claims = pd.Series([2] * 30 + [1, 3] * 20 + [0, 4] * 5)
    cli("fit", write({"claims": claims}, family=["nbi", "nbii", "gpi", "gpii"], method="moment"))
    comparison = saved("comparison").set_index("model")
    ratio = claims.var() / claims.mean()
    assert comparison["status"].to_dict() == {
        "nbi": "boundary",
        "nbii": "boundary",
        "gpi": "converged",
        "gpii": "converged",
    }
    assert comparison["dispersion"].tolist() == pytest.approx([0, 0, (np.sqrt(ratio) - 1) / 2, np.sqrt(ratio)])
    assert comparison["log_likelihood"].notna().all()
    assert comparison["aic"].isna().all()
