"""Tests of severity fits against those of R, and of the cost accounts of the public files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.cost.book import cost_account
from tests.support import CONFIGS, SAMPLES, portfolio, portfolio_config, reference

R_FIGURES = reference("severity_fits").fillna({"dispersion": "", "cap": 0})
FITS = dict(list(R_FIGURES.groupby(["portfolio", "family", "dispersion"])))
CLAIM_AND_AMOUNT_COLUMNS = {
    "uk_collision": ("Claim_Count", "Cost"),
    "australian_motor": ("numclaims", "claimcst0"),
    "swedish_motorcycle": ("antskad", "skadkost"),
}


def data_keys(book):
    """Return the config keys that read a book, which has its claims on each row or else is the French claims file."""
    if book in CLAIM_AND_AMOUNT_COLUMNS:
        claims, amount = CLAIM_AND_AMOUNT_COLUMNS[book]
        data = SAMPLES / "uk_collision.csv" if book == "uk_collision" else portfolio(book)
        return {"data": data, "claims": claims, "amount": amount}
    claims = {"path": portfolio(book), "match": "IDpol"}
    return {"data": portfolio("french_motor"), "amount": "ClaimAmount", "on_unmatched": "drop", "claims": claims}


@pytest.mark.parametrize("key", FITS, ids="-".join)
@pytest.mark.slow
def test_a_severity_fit_agrees_with_r(key):
    book, family, dispersion = key
    rows = FITS[key]
    figures = {
        quantity: values.fillna({"level": ""}).set_index(["term", "level"])["value"]
        for quantity, values in rows.groupby("quantity")
    }
    severity = {"family": family, "mean": rows["mean"].iloc[0].split(" + "), "cap": rows["cap"].iloc[0] or None}
    config = {"family": "poisson", "severity": severity | {"dispersion": dispersion.split(" + ") if dispersion else []}}
    config["variables"] = {name: {"type": "factor", "base": base} for name, base in figures["base_level"].index}
    run = ratefit.fit(config | data_keys(book))
    parameters = run.severity_parameters.set_index(["parameter", "term", "level"])
    fit = run.severity_comparison.iloc[0]

    for quantity, parameter, column in (
        ("coefficient", "mean", "estimate"),
        ("std_error_observed", "mean", "std_error"),
        ("log_dispersion_coefficient", "dispersion", "estimate"),
        ("log_dispersion_std_error_observed", "dispersion", "std_error"),
    ):
        for (term, level), value in figures.get(quantity, {}).items():
            assert parameters[column][parameter, term, level] == pytest.approx(value, abs=1e-6), (quantity, term, level)
    assert fit["log_likelihood"] == pytest.approx(figures["log_likelihood"].item(), abs=1e-4)
    column_of_quantity = {
        "records": "n",
        "deviance": "residual_deviance",
        "residual_df": "residual_df",
        "balance": "balance",
        "dispersion_ml": "dispersion",
        "shape_ml": "dispersion",
        "shape_std_error_observed": "dispersion_std_error",
    }
    for quantity in column_of_quantity.keys() & figures.keys():
        assert fit[column_of_quantity[quantity]] == pytest.approx(figures[quantity].item(), rel=1e-6), quantity
    if "dispersion_pearson" in figures:
        assert fit["pearson_chi2"] / fit["residual_df"] == pytest.approx(figures["dispersion_pearson"].item(), rel=1e-6)
    assert cost_account(run.cost)["modelled"] == pytest.approx(
        (figures["claims"].item(), figures["total_cost"].item()), abs=0.5
    )


def test_the_shipped_uk_config_gives_the_same_likelihoods_as_r():
    comparison = ratefit.fit(CONFIGS / "uk_collision.yaml").severity_comparison
    assert list(comparison["log_likelihood"]) == pytest.approx([-141.0540072, -141.3463743], abs=1e-4)


@pytest.mark.slow
def test_the_french_claim_amounts_are_accounted_for_and_the_other_count_is_warned_of():
    config = portfolio_config("french_cost", family="poisson")
    run = ratefit.fit(config, portfolio("french_motor"), claims_file=portfolio("french_claims"))
    account = cost_account(run.cost)
    assert account["in_file"] == (26_639, 60_697_930.68)
    assert account["unmatched"] == (195, 788_714.18)
    assert account["above_cap"] == (88, 13_517_329.27)
    assert run.premiums["premium"] @ run.premiums["exposure"] == pytest.approx(59_909_216.50, abs=0.005)
    assert any("ClaimNb" in warning and "36,102" in warning and "26,444" in warning for warning in run.warnings)


@pytest.mark.slow
def test_the_perils_book_is_drafted_joined_by_year_and_priced_by_peril():
    policies, claims = portfolio("perils_policies"), portfolio("perils_claims")
    ratefit.init(policies, claims_file=claims)
    config = yaml.safe_load(Path("config.yaml").read_text())
    keys = {key: config[key] for key in ("data", "claims", "amount", "on_unmatched", "rebalance")}
    run = ratefit.fit(keys | {"family": "poisson", "mean": ["VehGas"], "perils": {"column": "Guarantee"}})
    account = cost_account(run.cost)
    assert (account["nil"][0] + account["modelled"][0], account["modelled"][1]) == (7_932, 9_351_540)
    dated = pd.read_csv(claims).assign(Year=lambda rows: rows["OccurDate"].str[:4].astype(int))
    expected = dated.merge(pd.read_csv(policies)[["IDpol", "Year"]]).groupby("Guarantee")["Payment"].sum()
    priced = run.predict(policies)
    assert np.allclose([priced[f"premium_{peril}"].sum() for peril in expected.index], expected, rtol=1e-10)
