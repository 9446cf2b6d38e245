"""Fits from R, and the totals of the public files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.cost.book import account
from tests.support import CONFIGS, SAMPLES, portfolio, portfolio_config, reference

FITS = dict(
    list(reference("severity_fits").fillna({"dispersion": "", "cap": 0}).groupby(["portfolio", "family", "dispersion"]))
)
COLUMNS = {
    "uk_collision": ("Claim_Count", "Cost"),
    "australian_motor": ("numclaims", "claimcst0"),
    "swedish_motorcycle": ("antskad", "skadkost"),
}


@pytest.mark.parametrize("key", FITS, ids="-".join)
@pytest.mark.slow
def test_a_severity_is_rs(key):
    (book, family, dispersion), rows = key, FITS[key]
    figures = {
        name: own.fillna({"level": ""}).set_index(["term", "level"])["value"] for name, own in rows.groupby("quantity")
    }
    severity = {"family": family, "mean": rows["mean"].iloc[0].split(" + "), "cap": rows["cap"].iloc[0] or None}
    config = {"family": "poisson", "severity": severity | {"dispersion": dispersion.split(" + ") if dispersion else []}}
    config["variables"] = {name: {"type": "factor", "base": base} for name, base in figures["base_level"].index}
    if book in COLUMNS:
        data = SAMPLES / "uk_collision.csv" if book == "uk_collision" else portfolio(book)
        config |= {"data": data, "claims": COLUMNS[book][0], "amount": COLUMNS[book][1]}
    else:
        config |= {"data": portfolio("french_motor"), "amount": "ClaimAmount", "on_unmatched": "drop"}
        config["claims"] = {"path": portfolio(book), "match": "IDpol"}
    run = ratefit.fit(config)
    found, fit = run.severity_parameters.set_index(["parameter", "term", "level"]), run.severity_comparison.iloc[0]

    for quantity, parameter, column in (
        ("coefficient", "mean", "estimate"),
        ("std_error_observed", "mean", "std_error"),
        ("log_dispersion_coefficient", "dispersion", "estimate"),
        ("log_dispersion_std_error_observed", "dispersion", "std_error"),
    ):
        for (term, level), value in figures.get(quantity, {}).items():
            assert found[column][parameter, term, level] == pytest.approx(value, abs=1e-6), (quantity, term, level)
    assert fit["log_likelihood"] == pytest.approx(figures["log_likelihood"].item(), abs=1e-4)
    same = {"records": "n", "deviance": "residual_deviance", "residual_df": "residual_df", "balance": "balance"}
    same |= {
        "dispersion_ml": "dispersion",
        "shape_ml": "dispersion",
        "shape_std_error_observed": "dispersion_std_error",
    }
    for quantity in same.keys() & figures.keys():
        assert fit[same[quantity]] == pytest.approx(figures[quantity].item(), rel=1e-6), quantity
    if "dispersion_pearson" in figures:
        assert fit["pearson_chi2"] / fit["residual_df"] == pytest.approx(figures["dispersion_pearson"].item(), rel=1e-6)
    assert account(run.cost)["modelled"] == pytest.approx(
        (figures["claims"].item(), figures["total_cost"].item()), abs=0.5
    )


def test_the_shipped_uk_config_gives_rs_likelihoods():
    found = ratefit.fit(CONFIGS / "uk_collision.yaml").severity_comparison
    assert list(found["log_likelihood"]) == pytest.approx([-141.0540072, -141.3463743], abs=1e-4)


@pytest.mark.slow
def test_the_french_money_is_accounted_for_and_its_other_count_is_pointed_out():
    config = portfolio_config("french_cost", family="poisson")
    run = ratefit.fit(config, portfolio("french_motor"), claims_file=portfolio("french_claims"))
    found = account(run.cost)
    assert found["in_file"] == (26_639, 60_697_930.68)
    assert found["unmatched"] == (195, 788_714.18)
    assert found["above_cap"] == (88, 13_517_329.27)
    assert run.premiums["premium"] @ run.premiums["exposure"] == pytest.approx(59_909_216.50, abs=0.005)
    assert [each for each in run.warnings if "ClaimNb" in each and "36,102" in each and "26,444" in each]


@pytest.mark.slow
def test_the_perils_book_is_drafted_joined_by_year_and_priced_by_cover():
    policies, claims = portfolio("perils_policies"), portfolio("perils_claims")
    ratefit.init(policies, claims_file=claims)
    config = yaml.safe_load(Path("config.yaml").read_text())
    keys = {key: config[key] for key in ("data", "claims", "amount", "on_unmatched", "rebalance")}
    run = ratefit.fit(keys | {"family": "poisson", "mean": ["VehGas"], "perils": {"column": "Guarantee"}})
    found = account(run.cost)
    assert (found["nil"][0] + found["modelled"][0], found["modelled"][1]) == (7_932, 9_351_540)
    dated = pd.read_csv(claims).assign(Year=lambda rows: rows["OccurDate"].str[:4].astype(int))
    wanted = dated.merge(pd.read_csv(policies)[["IDpol", "Year"]]).groupby("Guarantee")["Payment"].sum()
    priced = run.predict(policies)
    assert np.allclose([priced[f"premium_{peril}"].sum() for peril in wanted.index], wanted, rtol=1e-10)
