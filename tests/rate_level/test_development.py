"""Triangles and their factors, against plain pandas, and premiums against the same losses once they have settled."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ratefit
from benchmarks.immature_book import AS_OF, CLAIMS
from tests.rate_level.books import (
    config,
    fit_at_ultimate,
    fit_book,
    immature,
    premium_by_region,
    valuations,
    yearly_config,
    yearly_totals,
    yearly_triangle,
)
from tests.support import notices_of, serious_codes, write

YEAR_ENDS = [f"{year}-12-31" for year in range(2017, 2026)]
VALUATIONS = {"claims": CLAIMS | {"duplicates": "latest"}, "amount": "incurred"}
UNDATED = {key: CLAIMS[key] for key in ("match", "date", "id")}


def link_ratios(run, measure="cost"):
    return run.development.query("measure == @measure")["link_ratio"].to_numpy()[:-1]


def expected_link_ratios(cells, average="volume", latest=None):
    links = []
    for earlier, later in zip(cells.T[:-1], cells.T[1:], strict=True):
        pairs = np.column_stack([earlier, later])[~np.isnan(earlier + later)][-(latest or 99) :]
        if average == "volume":
            links.append(pairs[:, 1].sum() / pairs[:, 0].sum())
        else:
            ratios = np.sort(pairs[pairs[:, 0] > 0, 1] / pairs[pairs[:, 0] > 0, 0])
            links.append((ratios[1:-1] if average == "medial" and len(ratios) > 2 else ratios).mean())
    return links


def fit_triangle(cells, **keys):
    cells.to_csv("triangle.csv")
    development = {"as_of": AS_OF, "triangle": "triangle.csv"} | keys
    return ratefit.fit(yearly_config(development=development), yearly_totals([1e5] * 5))


def test_each_region_is_within_five_percent_of_its_truth():
    book = immature(300_000)
    run = fit_book(book, trend="auto")
    assert premium_by_region(run, book) == pytest.approx(book.policies.groupby("region")["truth"].mean(), rel=0.05)
    trends = run.trend
    assert ((trends["lower"] < [-0.01, 0.05]) & (trends["upper"] > [-0.01, 0.05])).all()
    assert not serious_codes(run)


def test_transactions_give_the_triangles_of_the_count_the_cost_and_the_trended_cap():
    book = immature()
    run = fit_book(book, severity={"mean": ["region"], "cap": 4000}, trend={"severity": 0.05})
    rows = book.transactions()
    rows = rows.assign(one=1 - rows.duplicated("claim"), total=rows.groupby("claim")["change"].cumsum())
    time = (
        rows["loss_date"].dt.year
        + (rows["loss_date"].dt.month - 1 + (rows["loss_date"].dt.day - 0.5) / rows["loss_date"].dt.days_in_month) / 12
    )
    capped = np.minimum(rows["total"], 4000 / 1.05 ** (2027.5 - time))
    rows["capped"] = capped - capped.groupby(rows["claim"]).shift(fill_value=0)
    for measure, column in {"cost": "change", "claims": "one", "capped_cost": "capped"}.items():
        cells = yearly_triangle(rows, column).to_numpy()
        actual = run.triangles.query("measure == @measure").pivot(index="year", columns="age", values="value")
        np.testing.assert_allclose(actual, cells, rtol=1e-7)
        assert link_ratios(run, measure) == pytest.approx(expected_link_ratios(cells), rel=1e-7)


@pytest.mark.parametrize("missing", [None, "2022-12-31"])
def test_valuations_give_the_link_ratios_of_the_diagonals_that_they_have(missing):
    book = immature()
    run = fit_book(book, valuations(book.transactions(), [day for day in YEAR_ENDS if day != missing]), **VALUATIONS)
    cells = yearly_triangle(book.transactions())
    if missing:
        cells = cells.where(np.add.outer(cells.index, cells.columns // 12 - 1) != 2022)
    assert link_ratios(run) == pytest.approx(expected_link_ratios(cells.to_numpy()))


@pytest.mark.parametrize(("average", "latest"), [("volume", 3), ("simple", None), ("medial", None), ("medial", 5)])
def test_each_average_on_a_triangle_with_more_years_than_ages_and_an_empty_cell(average, latest):
    cells = yearly_triangle(immature().transactions()).iloc[:, :5]
    cells.iloc[2, 0] = 0
    run = fit_triangle(cells, average=average, latest=latest, tail=1.03)
    assert link_ratios(run) == pytest.approx(expected_link_ratios(cells.to_numpy(), average, latest))
    assert run.development["to_ultimate"].iloc[0] == pytest.approx(link_ratios(run).prod() * 1.03)


def test_a_recovery_that_makes_a_cell_negative_counts_in_a_volume_average():
    cells = pd.DataFrame([[100, 200, 210], [-30, 10, np.nan], [90, np.nan, np.nan]], [2023, 2024, 2025], [12, 24, 36])
    assert link_ratios(fit_triangle(cells, tail=1)) == pytest.approx([3, 1.05])


def test_an_exponential_tail_continues_the_decay_of_the_link_ratios():
    links = 1 + 0.4 * 0.5 ** np.arange(40)
    row = 1000 * np.append(1, links[:4].cumprod())
    cells = pd.DataFrame(np.where(np.tri(5)[::-1], row, np.nan), range(2021, 2026), range(12, 61, 12))
    assert "history-too-short" in serious_codes(fit_triangle(cells))
    run = fit_triangle(cells, tail="exponential")
    assert run.development["to_ultimate"].iloc[-1] == pytest.approx(links[4:].prod())
    assert "history-too-short" not in serious_codes(run)


def test_a_triangle_is_read_in_each_layout():
    cells = yearly_triangle(immature().transactions()).iloc[-5:, :5].rename_axis(index="year", columns="age")
    long = cells.stack().dropna().reset_index(name="incurred")
    with pd.ExcelWriter("book.xlsx") as workbook:
        long.to_excel(workbook, sheet_name="Notes", index=False)
        cells.to_excel(workbook, sheet_name="Motor", na_rep="-")
    long.assign(age=long["year"] + long["age"] // 12 - 1).to_csv("valued.csv", index=False)
    cells.set_axis(range(5), axis=1).fillna(0).to_csv("lags.csv")
    cells.rename_axis(index=None).to_excel("corner.xlsx")
    cells.to_csv("german.csv", sep=";", decimal=",")
    german = {"cost": {"path": "german.csv", "separator": ";", "decimal": ","}}
    for triangle in ("valued.csv", "lags.csv", "corner.xlsx", {"path": "book.xlsx", "sheet": "Motor"}, german):
        assert link_ratios(fit_triangle(cells, triangle=triangle)) == pytest.approx(
            expected_link_ratios(cells.to_numpy())
        )


def test_selected_factors_and_trends_give_the_closed_form():
    development = {"as_of": AS_OF, "cost": {12: 1.5, 24: 1.1}, "claims": {12: 1.2}}
    frame = yearly_totals([8e5, 7e5, 5e5], 2023, claims=[400, 390, 300])
    run = ratefit.fit(yearly_config(development=development, trend={"frequency": -0.02, "severity": "6%"}), frame)
    years_ahead = 2027 - np.array([2023.5, 2024.5, 2025.5])
    frequency = frame["claims"].sum() / (1000 / np.array([1, 1, 1.2]) / 0.98**years_ahead).sum()
    severity = (frame["cost"] * [1, 1.1, 1.5 / 1.2] * 1.06**years_ahead).sum() / frame["claims"].sum()
    # Each loss is trended from its own day, which differs from the middle of its year by this much.
    assert run.predict(pd.DataFrame({"policy": [1]}))["premium"].item() == pytest.approx(frequency * severity, rel=3e-4)


def test_a_segment_that_started_in_the_latest_year_does_not_look_cheap():
    book = immature(300_000, north_from="2025-01-01", first_year=2020)
    settled = premium_by_region(fit_at_ultimate(book), book)
    assert premium_by_region(fit_book(book), book) == pytest.approx(settled, rel=0.05)
    undeveloped = fit_book(book, development=None, exposure={"from": "start", "to": "end", "until": AS_OF})
    assert premium_by_region(undeveloped, book)[0] < 0.5 * settled[0]


@pytest.mark.parametrize(("as_of", "average"), [("2025-06-30", "volume"), ("2025-03-31", "simple")])
def test_claims_can_be_valued_within_a_year(as_of, average):
    book = immature(100_000)
    run = fit_book(book, development={"as_of": as_of, "average": average})
    assert premium_by_region(run, book) == pytest.approx(
        premium_by_region(fit_at_ultimate(book, as_of), book), rel=0.03
    )
    cost = run.cost.set_index("item")["amount"]
    assert cost["in_file"] == pytest.approx(book.transactions()["change"].sum())
    assert run.adjustments["total"][0] == pytest.approx(book.transactions(as_of)["change"].sum())


@pytest.mark.parametrize("until", [AS_OF, "2025-06-30"])
def test_yearly_factors_suit_an_estimated_trend_and_cover_that_stops_early(until):
    book = immature(100_000)
    rows = book.transactions()
    yearly_triangle(rows).to_csv("cost.csv")
    yearly_triangle(rows.assign(one=1 - rows.duplicated("claim")), "one").to_csv("count.csv")
    run = fit_book(
        book,
        rows.query("loss_date <= @until"),
        claims=UNDATED,
        exposure={"from": "start", "to": "end", "until": until},
        development={"as_of": AS_OF, "triangle": {"cost": "cost.csv", "claims": "count.csv"}},
        trend="auto",
    )
    settled = fit_at_ultimate(book, until, trend="auto")
    assert premium_by_region(run, book) == pytest.approx(premium_by_region(settled, book), rel=0.04)


def test_each_peril_has_its_own_development_and_keeps_it_through_select():
    book = immature()
    rows = book.transactions().assign(cover=lambda rows: np.where(rows["claim"] % 3, "damage", "injury"))
    injury = {"development": {"tail": 1.08}, "trend": {"severity": 0.07}}
    keys = config(perils={"column": "cover", "models": {"injury": injury}}, mean=["region"], variables=None)
    selected = ratefit.select(keys, book.policies, claims_file=rows).config
    for settings in (keys, selected):
        run = ratefit.fit(settings, book.policies, claims_file=rows)
        links = run.development.query("measure == 'cost'").groupby("peril")["link_ratio"]
        for peril, tail in {"damage": 1, "injury": 1.08}.items():
            expected = expected_link_ratios(yearly_triangle(rows.query("cover == @peril")).to_numpy())
            assert list(links.get_group(peril)) == pytest.approx([*expected, tail])
        assert list(run.trend.query("measure == 'severity'")["selected"]) == [0.05, 0.07]


def test_a_change_of_mix_is_not_taken_for_inflation():
    frame = pd.DataFrame({"year": np.repeat(range(2020, 2025), 2), "use": ["own", "trade"] * 5})
    is_trade, age = frame["use"] == "trade", frame["year"] - 2020
    exposure = np.where(is_trade, 1 + 2 * age, 9 - 2 * age) * 1e5
    claims = (exposure * np.where(is_trade, 0.3, 0.1) * 0.98**age).round()
    frame = frame.assign(exposure=exposure, claims=claims, cost=claims * np.where(is_trade, 5000, 2000) * 1.04**age)
    run = ratefit.fit(yearly_config(trend="auto", mean=["use"], severity={"mean": ["use"]}), frame)
    assert list(run.trend["rate"]) == pytest.approx([-0.02, 0.04], abs=1e-5)


def test_a_cap_applies_to_trended_amounts():
    frame = yearly_totals([1000.0, 1900, 1000, 1900], year=[2021, 2021, 2025, 2025], claims=1)
    run = ratefit.fit(yearly_config(trend={"severity": 0.1}, severity={"cap": 3000}), frame)
    trended = frame["cost"] * 1.1 ** (2026.5 - frame["year"])
    cost = run.cost.set_index("item")
    assert cost.loc["above_cap", "claims"] == (trended > 3000).sum() == 1
    assert run.predict(frame[["year"]])["premium"][0] == pytest.approx(trended.sum() / 4000, rel=1e-3)


def test_development_that_may_be_incomplete_or_misdated_gets_a_serious_notice():
    book = immature()
    rows = book.transactions()
    totals = valuations(rows, [AS_OF]).drop(columns="booked_date")
    one_row = {"claims": UNDATED | {"reported": "report_date"}, "amount": "incurred"}
    cases = {
        "reserves-not-developed": (totals, one_row | {"claims": UNDATED | {"booked": "report_date"}}),
        "nothing-to-develop": (rows, {"claims": UNDATED}),
        "amounts-after-as-of": (totals, one_row | {"development": {"as_of": "2024-12-31", "cost": {12: 2}}}),
        "bookings-stop-early": (book.transactions("2025-08-31"), {}),
        "bookings-start-late": (rows.query("report_date >= '2021-01-01'"), {}),
        "transactions-as-valuations": (rows, {"claims": VALUATIONS["claims"], "recoveries": "net"}),
        "trend-of-undeveloped-counts": (
            rows,
            {"claims": UNDATED, "development": {"as_of": AS_OF, "cost": {12: 2}}, "trend": {"frequency": "auto"}},
        ),
    }
    for code, (claims, keys) in cases.items():
        assert code in serious_codes(fit_book(book, claims, **keys))


def test_a_triangle_of_the_same_book_is_checked_against_its_losses():
    cells = yearly_triangle(immature().transactions()).iloc[-5:, :5]
    cells.to_csv("triangle.csv")
    latest = cells.ffill(axis=1).iloc[:, -1].to_numpy()

    def codes(cost, as_of=AS_OF):
        development = {"as_of": as_of, "triangle": "triangle.csv", "tail": 1}
        return serious_codes(ratefit.fit(yearly_config(development=development), yearly_totals(cost)))

    assert codes(latest) == codes(latest * [3, 2, 3, 4, 5], "2026-12-31") == []
    assert codes(latest, "2026-12-31") == ["as-of-differs"]
    assert codes(latest * [1, 1, 1.1, 1.3, 2]) == ["triangle-differs"]


def test_a_trend_that_the_data_reject_gets_a_notice():
    book = immature(100_000)
    assert "severity has changed by" in notices_of(fit_book(book, trend=None), "trend-ignored")[-1]
    assert notices_of(fit_book(book, trend={"frequency": -0.01, "severity": 0.12}), "trend-differs")


def test_the_library_is_imported_only_for_a_triangle():
    development = {"as_of": AS_OF, "cost": {"12": 1.5}}
    path = write(yearly_totals([6e5] * 3, 2023), **yearly_config(development=development, trend="auto"))
    script = f"import sys, ratefit; ratefit.fit({path!r}); sys.exit('chainladder' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
