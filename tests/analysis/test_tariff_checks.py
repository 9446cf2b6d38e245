"""`fit` warns of a tariff that would misprice, and the remedy that it names gives the true premium.

Each book is simulated, so the true premiums are those of the simulation.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ratefit import special
from tests.support import cli, fit, fit_frame, notices_of, serious_codes


def premiums(run, **columns):
    return run.predict(pd.DataFrame(columns))["premium"].tolist()


def fit_with_claims(policies, policy_rows, amounts, **keys):
    pd.DataFrame({"policy": policy_rows, "paid": amounts.round(2)}).to_csv("claims.csv", index=False)
    claims = {"path": "claims.csv", "match": ["policy"]}
    keys = {"claims": claims, "amount": "paid", "family": "poisson", "rebalance": True} | keys
    return fit_frame(policies.assign(policy=policies.index), **keys)


def book_with_short_terms(power):
    random = np.random.default_rng(11)
    size = 40_000
    is_young = random.random(size) < 0.3
    is_short = random.random(size) < np.where(is_young, 0.7, 0.3)
    exposure = np.where(is_short, random.uniform(0.05, 1, size), 1)
    claims = random.poisson(np.where(is_young, 0.3, 0.15) * exposure**power)
    return pd.DataFrame({"driver": np.where(is_young, "young", "older"), "exposure": exposure, "claims": claims})


def test_claims_that_are_not_proportional_to_time_are_serious_and_a_control_variable_cures_them():
    keys = {"family": "poisson", "mean": ["driver"]}
    assert serious_codes(fit_frame(book_with_short_terms(1), **keys)) == []
    book = book_with_short_terms(0.5)
    [message] = notices_of(fit_frame(book, **keys), "claims-not-proportional")
    assert '`term: {column: "exposure", transform: log, price_at: 1}`' in message
    control = {"term": {"column": "exposure", "transform": "log", "price_at": 1}}
    cured = fit_frame(book, family="poisson", mean=["driver", "term"], variables=control)
    assert serious_codes(cured) == []
    assert premiums(cured, driver=["young", "older"]) == pytest.approx([0.3, 0.15], rel=0.04)


def test_a_missed_interaction_is_named_and_adding_it_prices_each_group():
    random = np.random.default_rng(12)
    book = pd.DataFrame({"cover": random.choice(["full", "basic"], 30_000), "age": random.integers(0, 70, 30_000)})
    book["claims"] = random.poisson(np.where(book["age"] < 18, 0.2, np.where(book["cover"] == "full", 0.4, 0.12)))
    keys = {"family": "poisson", "variables": {"age": {"smooth": True}}}
    [message] = notices_of(fit_frame(book, mean=["cover", "age"], **keys), "missed-interaction")
    assert '`"cover:age"`' in message
    cured = fit_frame(book, mean=["cover", "age", "cover:age"], **keys)
    assert serious_codes(cured) == []
    assert premiums(cured, cover=["full", "basic"] * 2, age=[8, 8, 45, 45]) == pytest.approx(
        [0.2, 0.2, 0.4, 0.12], rel=0.15
    )


def test_a_predictive_column_is_named_but_not_an_outcome_or_noise():
    random = np.random.default_rng(13)
    book = pd.DataFrame({name: random.choice(["a", "b", "c"], 20_000) for name in ("region", "garage", "colour")})
    book["claims"] = random.poisson(np.where(book["garage"] == "a", 0.3, 0.15))
    book["paid"] = book["claims"] * random.gamma(2, 500, len(book))
    [message] = notices_of(fit_frame(book, family="poisson", mean=["region"]), "predictive-column-left-out")
    assert message.startswith('"garage"')
    assert "colour" not in message
    assert "paid" not in message
    assert fit_frame(book, family="poisson", mean=["garage"]).warnings == []


def test_a_cap_that_bites_only_on_large_risks_is_serious():
    random = np.random.default_rng(14)
    policies = pd.DataFrame({"size": random.choice(["small", "large"], 30_000, p=[0.8, 0.2])})
    rows = np.repeat(policies.index, random.poisson(0.3, len(policies)))
    amounts = random.lognormal(7, 1, len(rows))
    keys = {"severity": {"mean": ["size"], "cap": 20_000}}
    assert serious_codes(fit_with_claims(policies, rows, amounts, **keys)) == []
    is_large = (policies["size"][rows] == "large").to_numpy()
    amounts = (amounts * np.where(is_large, 6, 1)).round(2)
    [message] = notices_of(fit_with_claims(policies, rows, amounts, **keys), "uneven-excess")
    assert f"against {(amounts - 20_000).clip(0).sum() / amounts.sum():.1%} in the whole book" in message


def test_nil_claims_that_row_totals_hide_are_serious_but_not_in_a_claims_file():
    random = np.random.default_rng(15)
    policies = pd.DataFrame({"plan": random.choice(["low", "high"], 10_000)})
    counts = random.poisson(np.where(policies["plan"] == "high", 2, 0.3))
    rows = np.repeat(policies.index, counts)
    amounts = random.gamma(2, 200, len(rows)) * (random.random(len(rows)) > 0.3)
    keys = {"mean": ["plan"], "severity": {"mean": ["plan"]}}
    totals = policies.assign(claims=counts, paid=np.bincount(rows, amounts, len(policies)).round(2))
    assert serious_codes(fit_frame(totals, family="poisson", amount="paid", **keys)) == ["hidden-nil-claims"]
    cured = fit_with_claims(policies, rows, amounts, **keys)
    assert serious_codes(cured) == []
    assert premiums(cured, plan=["low", "high"]) == pytest.approx([84, 560], rel=0.06)


def test_a_severity_that_misses_a_segments_mean_does_not_price_although_its_aic_is_lowest():
    random = np.random.default_rng(16)
    policies = pd.DataFrame({"driver": random.choice(["young", "older"], 40_000, p=[0.3, 0.7])})
    rows = np.repeat(policies.index, random.poisson(0.5, len(policies)))
    is_young = (policies["driver"][rows] == "young").to_numpy()
    amounts = random.lognormal(7, np.where(is_young, 1.3, 0.7)).round(2)
    severity = {"family": ["gamma", "lognormal"], "mean": ["driver"]}
    run = fit_with_claims(policies, rows, amounts, mean=["driver"], severity=severity)
    assert run.severity_comparison.set_index("model")["aic"].idxmin() == "lognormal"
    assert run.severity_tariff == "gamma"
    observed = amounts[is_young].sum() / (policies["driver"] == "young").sum()
    assert premiums(run, driver=["young"]) == pytest.approx([observed])
    alone = fit_with_claims(policies, rows, amounts, mean=["driver"], severity=severity | {"family": "lognormal"})
    assert "biased-model-selected" in serious_codes(alone)


@pytest.mark.parametrize(
    ("amount", "code"),
    [(999_999, "placeholder-amount"), (9_999_999.99, "placeholder-amount"), (812_345.67, "dominant-claim")],
)
def test_one_huge_amount_is_named_with_its_line_and_its_share(amount, code):
    random = np.random.default_rng(17)
    amounts = random.gamma(2, 500, 800).round(2)
    amounts[40] = amount
    run = fit_with_claims(pd.DataFrame(index=range(4000)), np.arange(800), amounts)
    [message] = notices_of(run, code)
    assert message.startswith("claims.csv, line 42")
    assert f"{amount / amounts.sum():.1%} of the cost" in message


def test_a_claim_that_dominates_a_level_is_named_unless_the_level_does_not_follow_it():
    random = np.random.default_rng(18)
    policies = pd.DataFrame({"make": np.where(np.arange(6000) < 25, "rare", "common")})
    amounts = random.lognormal(6.5, 1, 6000)
    amounts[3] = 60_000
    run = fit_with_claims(policies, policies.index, amounts, severity={"mean": ["make"]})
    assert 'the 25 claims with make "rare"' in notices_of(run, "dominant-claim")[0]
    assert not notices_of(fit_with_claims(policies, policies.index, amounts), "dominant-claim")


def test_token_amounts_are_warned_of():
    amounts = np.random.default_rng(19).gamma(2, 500, 800)
    amounts[:40] = 0.01
    run = fit_with_claims(pd.DataFrame(index=range(4000)), np.arange(800), amounts)
    assert notices_of(run, "token-amounts")[0].startswith("40 claims cost 0.01 or less")


def test_frequent_claimers_with_smaller_claims_are_warned_of_in_the_fit_and_in_experience_rating():
    random = np.random.default_rng(21)
    risk = np.tile(random.gamma(1, 1, 4000), 4)
    book = pd.DataFrame({"policy": np.arange(len(risk)) % 4000, "claims": random.poisson(0.4 * risk)})
    paid = random.gamma(np.maximum(book["claims"], 1e-9), 1000).round(2)
    keys = {"family": "nbi", "policy": "policy", "amount": "paid"}
    assert "claim-size" not in fit(book.assign(paid=paid), **keys).err
    assert "overcharges frequent claimers" in fit(book.assign(paid=paid * (risk + 0.05) ** -0.3), **keys).err
    assert "[experience-ignores-claim-size]" in cli("predict", "data.csv", "--history", "data.csv").err
    assert "[experience-ignores-claim-size]" in cli("bonus-malus").err


def book_of_years(latest_level):
    random = np.random.default_rng(20)
    book = pd.DataFrame({"year": random.integers(2020, 2025, 40_000), "use": random.choice(["a", "b"], 40_000)})
    return book.assign(claims=random.poisson(np.where(book["year"] == 2024, 0.2 * latest_level, 0.2)))


@pytest.mark.parametrize(
    ("year", "is_serious"),
    [
        ({"type": "factor", "unseen": 2024}, True),
        ({"type": "factor", "price_at": 2024}, True),
        ({"type": "numeric", "price_at": 2025}, True),
        ({"type": "factor", "price_at": 2021}, False),
    ],
)
def test_selling_the_level_of_an_immature_year_is_serious(year, is_serious):
    keys = {"family": "poisson", "mean": ["use", "year"], "variables": {"year": year}}
    assert bool(notices_of(fit_frame(book_of_years(0.7), **keys), "immature-claims")) == is_serious
    assert serious_codes(fit_frame(book_of_years(1), **keys)) == []


@pytest.mark.parametrize(
    ("column", "spell", "variable"),
    [
        ("cohort", lambda year: year, {"smooth": True}),
        ("yr", lambda year: year - 2000, {"smooth": True}),
        ("yearmonth", lambda year: 100 * year + 6, {"smooth": True}),
        ("season", lambda year: f"{year}/{year - 1999}", {"type": "factor"}),
        ("quarter", lambda year: f"{year}Q2", {"credibility": True}),
    ],
)
def test_an_immature_year_is_found_however_the_period_is_written(column, spell, variable):
    book = book_of_years(0.7)
    book[column] = book.pop("year").map(spell)
    run = fit_frame(book, family="poisson", mean=[column], variables={column: variable})
    assert serious_codes(run) == ["immature-claims"]


def test_an_immature_year_is_found_from_the_dates_of_cover_when_no_term_has_the_period():
    for level, codes in ((1, []), (0.5, ["immature-claims"])):
        book = book_of_years(level)
        start = pd.to_datetime(book.pop("year").astype(str)) + pd.to_timedelta(book.index % 365, "D")
        dates = book.assign(start=start, end=start + pd.Timedelta(days=365))
        run = fit_frame(dates, family="poisson", mean=["use"], exposure={"from": "start", "to": "end"})
        assert serious_codes(run) == codes
        assert serious_codes(fit_frame(dates, family="poisson", mean=["use"])) == codes
    shortfall = 1 - book["claims"].mean() / book["claims"][start < "2024"].mean()
    assert f"about {shortfall:.0%} too low" in run.warnings[0]


def test_the_export_repeats_a_serious_notice_in_the_terminal_and_in_its_files():
    fit(book_with_short_terms(0.5), exposure="exposure", mean=["driver"])
    assert "[claims-not-proportional]" in cli("export", "--output", "rates").err
    assert "Claims are not proportional" in json.dumps(json.loads(Path("rates/export.json").read_text()))
    assert "Claims are not proportional" in Path("rates/README.txt").read_text()


@pytest.mark.parametrize("degrees_of_freedom", [1, 4, 30, 120])
def test_the_quick_p_value_is_near_scipys_and_never_much_too_small(degrees_of_freedom):
    for p_value in (0.05, 1e-3, 1e-5):
        statistic = stats.chi2.isf(p_value, degrees_of_freedom)
        assert 0.9 < special.approximate_chi_squared_tail(degrees_of_freedom, statistic) / p_value < 2.5
