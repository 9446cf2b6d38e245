"""Individual experience factors, against direct integration over the risk level."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratefit
from tests import oracle
from tests.support import CONFIGS, MIXED, SAMPLES, cli, fit, fit_frame, portfolio, refused, saved, table_of

pytestmark = pytest.mark.usefixtures("no_table_layout")

HISTORY = "policy,use,years,claims\n007,a,1,2\n8,b,0.5,0\n007,b,3,1\n7,a,2,0\n"
TARIFF = {
    "policy": "policy",
    "exposure": "years",
    "mean": ["use"],
    "dispersion": ["use"],
    "average_cost": 100,
    "relativities": {"intercept": 0.2, "use": {"b": 2}},
    "fixed": {"dispersion": {"intercept": 0.1, "use": {"b": 0.4}}},
}


def posterior(family, claims, expected, predictor):
    """Return a grid of the risk level, and its probabilities given so many actual and expected claims."""
    z, mass = oracle.risk_levels(family, np.exp(predictor))
    mass = mass * stats.poisson.pmf(claims, expected * z)
    return z, mass / mass.sum()


@pytest.mark.parametrize("family", MIXED)
@pytest.mark.parametrize("file", ["new.csv", "new.parquet", "new.xlsx"])
def test_each_renewal_gets_the_mean_risk_level_given_its_own_history(family, file):
    fit(HISTORY, family=family, **TARIFF)
    renewals = pd.DataFrame({"policy": ["7", "new", "007"], "use": ["b", "a", "a"]})
    writers = {".csv": renewals.to_csv, ".parquet": renewals.to_parquet, ".xlsx": renewals.to_excel}
    writers[Path(file).suffix](file, index=False)
    output = cli("predict", file, "--history", "data.csv", "--format", "csv")
    factors = [np.dot(*posterior(family, 0, 0.4, 0.1)), 1, np.dot(*posterior(family, 3, 0.2 + 1.2, 0.1 + 0.4 * 3 / 4))]
    premiums = np.multiply(factors, [40, 20, 20])
    assert output.table["experience_factor"].tolist() == pytest.approx(factors, rel=1e-8)
    assert output.table["experience_premium"].tolist() == pytest.approx(premiums, rel=1e-8)
    assert (
        f"found for 2 of 3 renewals. Experience rating changes the total premium from 80.00 to {premiums.sum():.2f}"
        in output.err
    )


def test_whole_numbers_match_their_text_and_a_history_with_no_match_is_refused():
    fit(HISTORY, family="nbi", **TARIFF)
    pd.DataFrame({"policy": [8.0], "use": ["a"]}).to_parquet("new.parquet")
    assert table_of("predict", "new.parquet", "--history", "data.csv")["experience_factor"].item() < 1
    Path("new.csv").write_text("policy,use\n008,a\n")
    refused("predict", "new.csv", "--history", "data.csv", words=["007 is not 7"])


@pytest.mark.parametrize("family", MIXED)
def test_a_hold_out_is_scored_with_and_without_experience(family):
    fit(HISTORY, family=family, **TARIFF)
    Path("later.csv").write_text("policy,use,years,claims\n007,a,1,2\nnew,b,1,1\n")
    scores = table_of("validate", "--holdout", "later.csv").set_index("experience")["log_score"]
    z, mass = posterior(family, 3, 1.4, 0.4)
    newcomer = oracle.log_pmf(family, [1], [0.4], np.exp(0.5))[0]
    assert scores[False] == pytest.approx((oracle.log_pmf(family, [2], [0.2], np.exp(0.1))[0] + newcomer) / 2)
    assert scores[True] == pytest.approx((np.log(mass @ stats.poisson.pmf(2, 0.2 * z)) + newcomer) / 2)


def fleets(fleet_risk_level):
    """Return five years of many small policies, and of a few large ones with this risk level."""
    random = np.random.default_rng(0)
    size = np.repeat([1, 400], [500, 3])
    risk = np.where(size > 1, fleet_risk_level, random.gamma(4, 1 / 4, len(size)))
    rows = pd.DataFrame({"policy": range(len(size)), "size": size, "risk": risk}).loc[np.tile(range(len(size)), 5)]
    return rows.assign(claims=random.poisson(0.2 * rows["size"] * rows["risk"]), exposure=1.0)


@pytest.mark.parametrize("family", ["nbi", "piga"])
@pytest.mark.parametrize("fleet_risk_level", [0.6, 1.6])
def test_the_off_balance_factor_and_a_history_do_not_both_correct_the_rate_level(family, fleet_risk_level):
    book = fleets(fleet_risk_level)
    run = ratefit.load(fit_frame(book, family=family, policy="policy", offset="size", rebalance=True).save("run"))
    assert abs(np.log(run.comparison["raw_balance"].item())) > 0.25
    priced = run.predict(book, history=book)
    assert priced["premium"].sum() == pytest.approx(book["claims"].sum())
    assert priced["experience_premium"].sum() / book["claims"].sum() == pytest.approx(1, abs=0.0201)

    table = run.bonus_malus(3, 2)[1:].reset_index().rename(columns={"index": "policy", "years": "exposure"})
    history = pd.concat([table, pd.DataFrame([{"policy": 100, "exposure": 1 / 365, "claims": 0}])]).assign(size=1)
    renewals = pd.DataFrame({"policy": [*table["policy"], 100, 101], "size": 1})
    *table_premiums, one_day, newcomer = run.predict(renewals, history=history)["experience_premium"]
    assert table_premiums == pytest.approx(table["premium"].tolist(), rel=1e-9)
    assert newcomer == pytest.approx(run.premiums["premium"].item())
    assert one_day == pytest.approx(newcomer, rel=2e-3)


def test_histories_too_short_to_fade_the_off_balance_factor_get_a_notice_with_their_overall_ae():
    book = fleets(0.6).assign(exposure=0.001, size=lambda rows: rows["size"] * 1000)
    run = fit_frame(book, family="nbi", policy="policy", offset="size", rebalance=True)
    expected_claims = run.predict(book, history=book)["experience_premium"] @ book["exposure"]
    (message,) = (notice["message"] for notice in run.notices if notice["code"] == "experience-out-of-balance")
    assert f"an overall A/E of {book['claims'].sum() / expected_claims:.3g}," in message


def test_a_history_without_a_control_variable_is_told_the_column_to_add():
    book = fleets(1.0).assign(calendar_year=np.repeat(range(2020, 2025), 503))
    trend = {"column": "calendar_year", "type": "numeric", "price_at": 2025}
    fit(book, family="nbi", policy="policy", offset="size", mean=["trend"], variables={"trend": trend})
    book.drop(columns="calendar_year").to_csv("history.csv", index=False)
    output = cli("predict", "data.csv", "--history", "history.csv", "--format", "csv")
    assert 'history.csv has no column "calendar_year"' in output.err


@pytest.mark.slow
def test_the_wisconsin_funds_experience_premiums_keep_its_total():
    book = pd.read_csv(portfolio("wisconsin_property"))
    terms = {"mean": ["EntityType", "Fire5", "LnCoverage", "lnDeduct"], "variables": {"Fire5": {"type": "factor"}}}
    run = ratefit.fit({"claims": "Freq", "policy": "PolicyNum", "family": "piga", "rebalance": True} | terms, book)
    assert run.comparison["rebalance_factor"].round(3).item() == 1.370
    assert run.predict(book, history=book)["experience_premium"].sum() / 6255 == pytest.approx(1, abs=0.0201)


def test_experience_rating_scores_best_on_the_simulated_panel():
    cli("fit", CONFIGS / "simulated_panel.yaml", "--output", "results/config")
    cli("validate", "--holdout", SAMPLES / "simulated_renewals.csv")
    assert saved("validation")["experience"].tolist() == [True, True, False, False, False]
