"""The rate level in the other commands: gross premiums, like-for-like tests, the draft, the report and the export."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml

import ratefit
from benchmarks.immature_book import AS_OF, CLAIMS
from tests.export.systems import DATABASES, run_query
from tests.rate_level.books import LOADINGS, config, fit_book, immature, write_files, yearly_config, yearly_totals
from tests.support import RUN, cli, notices_of, recalculated, saved, table_of, write

INDICATION = {"annual_premium": "premium", "rate_changes": {"2024-04-01": 0.08}, "years": 3}
RISKS = pd.DataFrame({"age": [20, 40, 40], "region": ["North", "North", "South"]})


def gross(premium):
    return 5 * np.floor(np.maximum(700, (premium * 1.06 + 40) / 0.77) / 5 + 0.5)


def fit_files(**keys):
    """Fit the immature book from files, with two perils."""
    book = immature()
    rows = book.transactions().assign(cover=lambda rows: np.where(rows["claim"] % 3, "damage", "injury"))
    keys = config(**write_files(book, rows), loadings=LOADINGS, indication=INDICATION, **keys)
    cli("fit", write(None, **keys))
    RISKS.to_csv("risks.csv", index=False)
    return book


@pytest.mark.parametrize("system", DATABASES)
def test_the_gross_premium_is_worked_out_once_on_the_sum_over_the_perils(system):
    fit_files(perils={"column": "cover"})
    predicted = table_of("predict", "risks.csv")
    expected = gross(predicted["premium"])
    assert list(predicted["gross_premium"]) == list(expected)
    assert expected.min() == 700 < expected.max()

    cli("export", "--output", "export")
    result = run_query(system, RISKS, Path("export/tariff.sql").read_text())
    assert sorted(result["gross_premium"].astype(float)) == sorted(expected)
    assert list(ratefit.load_model("export/plan.json").predict(RISKS)["gross_premium"]) == list(expected)
    quotes = pd.read_csv("export/quotes.csv")
    assert list(quotes["gross_premium"]) == list(gross(quotes["premium"]))


def test_the_adjustments_run_from_the_money_in_the_file_to_the_gross_premium():
    book = fit_files()
    steps = saved("adjustments").set_index("step")["total"]
    years = ((book.policies["end"].clip(upper="2026-01-01") - book.policies["start"]).dt.days / 365.25).to_numpy()
    premium = ratefit.load(RUN).predict(book.policies[["age", "region"]])["premium"]
    cost = book.transactions()["change"].sum()
    assert [saved("cost").set_index("item")["amount"]["in_file"], steps["reported"]] == pytest.approx([cost, cost])
    assert [steps["premium"], steps["gross_premium"]] == pytest.approx([years @ premium, years @ gross(premium)])
    assert list(saved("premiums")["gross_premium"]) == list(gross(saved("premiums")["premium"]))


def test_the_indication_of_dated_policies_is_that_of_a_separate_calculation():
    book = fit_files(perils={"column": "cover"})
    cli("indicate", "config.yaml")
    table = saved("indication", dtype={"year": str}).fillna({"peril": ""})
    whole = table.query("peril == ''").set_index("year")
    policies, rows = book.policies, book.transactions()
    for year in (2023, 2024, 2025):
        first, last = pd.Timestamp(year, 1, 1), pd.Timestamp(year + 1, 1, 1)
        days = (policies["end"].clip(first, last) - policies["start"].clip(first, last)).dt.days
        assert whole["earned_premium"][str(year)] == pytest.approx(days @ policies["premium"] / 365.25)
        assert whole["reported_losses"][str(year)] == pytest.approx(
            rows["change"][rows["loss_date"].dt.year == year].sum()
        )
    # In 2024 a triangle of area 0.75^2 / 2 is at the new rates, and in 2025 one of area 0.25^2 / 2 is at the old.
    new_share = np.array([0, 0.75**2 / 2, 1 - 0.25**2 / 2])
    assert list(whole["on_level_factor"][:3]) == pytest.approx(1.08 / (1 + 0.08 * new_share))
    by_peril = table.query("peril != '' and year == 'all'")
    assert whole["projected_losses"]["all"] == pytest.approx(by_peril["projected_losses"].sum())
    total = whole.loc["all"]
    summary = json.loads((RUN / "indication.json").read_text())
    change = (total["projected_losses"] + 40 * total["exposure"]) / total["projected_premium"] / 0.77 - 1
    assert summary["indicated_change"] == pytest.approx(change * min(1, np.sqrt(total["claims"] / 1082)))


def test_a_perils_own_rates_do_not_move_the_books_premium():
    book = immature()
    rows = book.transactions().assign(cover=lambda rows: np.where(rows["claim"] % 2, "a", "b"))
    premiums = set()
    for peril in "ab":
        perils = {"column": "cover", "models": {peril: {"rates": {"months_in_force": 36}}}}
        keys = config(perils=perils, indication=INDICATION | {"premium_trend": 0.05})
        premiums.add(ratefit.indicate(keys, book.policies, claims_file=rows).summary["current_rate"])
    assert len(premiums) == 1


def test_impact_compares_gross_premiums_at_a_chosen_rate_change():
    book = fit_files()
    run = ratefit.load(RUN)
    at_own_level = run.impact(book.policies, against="premium", per="year", keep_level=True).summary
    years = (book.policies["end"] - book.policies["start"]).dt.days / 365.25
    proposed = gross(run.predict(book.policies[["age", "region"]])["premium"])
    assert at_own_level["tariff_premium"] / at_own_level["old_premium"] == pytest.approx(
        (years @ proposed) / (years @ book.policies["premium"]), rel=0.01
    )
    output = cli("impact", "--against", "premium", "--per", "year", "--rate-change", 0.07)
    overall = saved("impact").iloc[0]
    assert overall["new_premium"] == pytest.approx(1.07 * overall["old_premium"])
    assert "premium-not-on-level" in output.err


def test_an_immature_hold_out_is_set_against_what_should_have_emerged():
    book = immature(200_000)
    is_new = book.policies["start"] >= "2025-01-01"
    run = fit_book(book, development={"as_of": "2024-12-31"})
    holdout = book.policies[is_new]
    claims = book.transactions().loc[lambda rows: rows["policy"].isin(holdout["policy"])]
    scores = run.validate(holdout=holdout, claims_file=claims, as_of=AS_OF)
    assert (
        claims["change"].sum()
        < 0.5 * book.all_transactions.query("policy in @holdout.policy and loss_date <= @AS_OF")["change"].sum()
    )
    assert [*scores["balance"], scores["cost_balance"][0]] == pytest.approx([1, 1, 1], abs=0.08)


def test_diagnose_finds_no_shortfall_in_the_latest_year():
    book = immature(100_000)
    run = fit_book(book._replace(policies=book.policies.assign(year=book.policies["start"].dt.year)))
    table = run.diagnose(by="year").actual_expected
    assert table[["ratio", "cost_ratio"]].stack().between(0.85, 1.15).all()


def test_the_draft_finds_the_dates_and_the_premium():
    book = immature()
    write_files(book._replace(policies=book.policies.drop(columns="truth")))
    cli("init", "policies.parquet", "--claims-file", "claims.parquet")
    text = Path("config.yaml").read_text()
    draft = yaml.safe_load(text)
    assert {key: draft["claims"][key] for key in ("date", "id", "reported", "booked")}.items() <= CLAIMS.items()
    assert (str(draft["development"]["as_of"]), draft["trend"]) == (AS_OF, {"frequency": "auto", "severity": "auto"})
    assert all(f"# {key}:" in text for key in ("rates", "loadings", "indication"))
    assert "annual_premium: premium" in text
    assert "premium" not in draft["mean"]


def test_slips_that_leave_a_figure_get_a_warning():
    frame = yearly_totals([6e5] * 4, 2022)
    run = ratefit.fit(yearly_config(loadings={"fixed": 0.08}), frame)
    assert "8%" in notices_of(run, "fixed-expense-tiny")[0]
    year = {"mean": ["year"], "variables": {"year": {"type": "factor", "price_at": 2025}}}
    assert notices_of(ratefit.fit(yearly_config(trend={"severity": 0.05}, **year), frame), "year-with-trend")
    starts = pd.date_range("2024-01-01", periods=4, freq="6MS")
    frame = frame.assign(start=starts, end=starts + pd.DateOffset(months=6))
    keys = {"exposure": {"from": "start", "to": "end"}, "claims": "claims", "trend": {"frequency": 0.02}}
    assert notices_of(ratefit.fit(keys | {"family": "poisson"}, frame), "term-differs")


@pytest.mark.usefixtures("no_pictures")
def test_the_report_leads_with_the_indicated_change():
    fit_files(perils={"column": "cover"})
    change = ratefit.indicate("config.yaml").summary["indicated_change"]
    page = ratefit.load(RUN).report().read_text()
    assert page.index(f"{change:+.1%}") < page.index("Development of the cost")
    assert "Indication" in openpyxl.load_workbook(RUN / "tariff.xlsx").sheetnames


@pytest.mark.slow
@pytest.mark.parametrize("method", ["loss_ratio", "pure_premium"])
@pytest.mark.usefixtures("no_pictures")
def test_the_workbooks_formulas_follow_a_change_of_their_inputs(method):
    indication = INDICATION | {
        "method": method,
        "full_credibility": 5000,
        "complement": 0.03,
        "premium_trend": {"before": 0.01, "2024-07-01": 0.04},
    }
    keys = config(**write_files(immature()), loadings=LOADINGS, indication=indication)
    cli("fit", write(None, **keys))
    cli("report")
    workbook = openpyxl.load_workbook(RUN / "tariff.xlsx")
    cells = {label.value: entry for label, entry in workbook["Indication"].iter_rows(max_col=2)}
    cells["Profit, as a share"].value, cells["Severity trend a year"].value = 0.1, 0.08
    workbook.save("changed.xlsx")
    [done] = recalculated(["changed.xlsx"])
    changed = keys | {"loadings": LOADINGS | {"profit": 0.1}, "trend": {"frequency": -0.01, "severity": 0.08}}
    actual = dict(done["Indication"].iter_rows(max_col=2, values_only=True))["Indicated change"]
    assert actual == pytest.approx(ratefit.indicate(changed).summary["indicated_change"], abs=1e-9)
    calculator = dict(done["Calculator"].iter_rows(max_col=2, values_only=True))
    assert calculator["Gross premium"] == gross(calculator["Premium"])
