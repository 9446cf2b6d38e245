"""Who pays more, against `predict` and pandas."""

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.cost.book import on_rows, simulate, with_files
from tests.support import RUN, cli, fit, fit_frame, motor, refused, saved, table_of, write

BOOK = motor().assign(today=lambda rows: (300 + 2 * rows["age"] + 90 * (rows["use"] == "trade")).astype(float))
KEYS = {"exposure": "exposure", "mean": ["region", "use", "age"], "average_cost": 400}
FIGURES = ["policies", "old_premium", "new_premium", "change"]


def sums(rows, groups):
    own = pd.DataFrame({"policies": 1.0, "old": rows["old"], "new": rows["new"]}).mul(rows.get("count", 1), axis=0)
    totals = own.groupby(np.asarray(groups)).sum()
    return totals.assign(change=totals["new"] / totals["old"] - 1).to_numpy()


def assert_table(table, rows, by):
    change = rows["new"] / rows["old"] - 1
    bands = np.sign(change) * np.searchsorted([0.02, 0.05, 0.1, 0.15, 0.25, 0.5], change.abs() - 1e-9)
    assert list(table) == ["by", "level", *FIGURES]
    assert table["by"].unique().tolist() == ["all", "change", *by]
    for name, groups in {"all": np.zeros(len(rows)), "change": bands, **{name: rows[name] for name in by}}.items():
        assert table[table["by"] == name][FIGURES].to_numpy() == pytest.approx(sums(rows, groups), rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("keep_level", [False, True])
def test_against_a_column_of_the_fitted_book(keep_level):
    frame = BOOK.assign(count=1 + BOOK.index % 3, shop=list("abc") * 500)
    frame.loc[frame["age"] <= 20, "today"] = np.nan
    fit(frame, **KEYS, weights="count", where="age > 20")
    rows = table_of("predict", "data.csv").query("age > 20").rename(columns={"today": "old", "premium": "new"})
    rows["new"] *= 1 if keep_level else rows["old"] @ rows["count"] / (rows["new"] @ rows["count"])
    flags = ["--against", "today", "--by", "shop", "--by", "region", *["--keep-level"] * keep_level]
    assert_table(table_of("impact", *flags), rows, ["shop", "region"])
    assert_table(saved("impact"), rows, ["shop", "region"])
    rises = np.average(rows["new"] > 1.1 * rows["old"], weights=rows["count"])
    assert f"{rises:.0%} rise by over 10%" in cli("impact", *flags).out

    lift, rows["ratio"] = saved("double_lift"), rows["new"] / rows["old"]
    rows["ratio"] *= rows["old"] @ rows["count"] / (rows["new"] @ rows["count"])
    group = np.searchsorted(
        [float(each.partition("<")[2]) for each in lift["new_over_old"][:-1]], rows["ratio"], "right"
    )
    earned = rows[["exposure", "claims"]].join(rows[["old", "new"]].mul(rows["exposure"], axis=0))
    totals = earned.mul(rows["count"], axis=0).groupby(group).sum()
    totals[["old", "new"]] *= totals["claims"].sum() / totals[["old", "new"]].sum()
    assert len(lift) == 10
    assert lift.iloc[:, 1:].to_numpy() == pytest.approx(totals.to_numpy())


@pytest.mark.parametrize(("limit", "keep_level"), [(0.15, False), (0.0, False), (0.5, True)])
def test_a_limit_holds_every_policy_and_keeps_the_total(limit, keep_level):
    run = fit_frame(BOOK, family="poisson", **KEYS)
    found, new, old = (
        run.impact(against="today", limit=limit, keep_level=keep_level, by="use"),
        run.predict(BOOK)["premium"],
        BOOK["today"],
    )
    rows = BOOK.assign(old=old, new=(found.summary["scale"] * new).clip(old * (1 - limit), old * (1 + limit)))
    assert rows["new"].sum() == pytest.approx((new if keep_level else old).sum(), rel=1e-11)
    assert_table(found, rows, ["use"])
    assert found.summary["held_up"] == pytest.approx((found.summary["scale"] * new > old * (1 + limit)).mean())


def test_against_another_run_on_a_file_each_with_its_own_missing_codes():
    frame = BOOK.assign(use=BOOK["use"].mask(BOOK.index < 100, "?"))
    fit(
        frame, data={"path": "data.csv", "missing": ["?"]}, on_missing="level", **KEYS | {"mean": ["use"]}, output="old"
    )
    fit(frame, **KEYS)
    frame[:700].drop(columns=["claims", "exposure"]).to_csv("renewals.csv", index=False)
    rows = frame[:700].assign(
        **{
            side: table_of("predict", "renewals.csv", "--run", run)["premium"]
            for side, run in (("old", "old"), ("new", RUN))
        }
    )
    for other in ("old", "old/models/poisson.json"):
        assert_table(
            table_of("impact", "renewals.csv", "--against-run", other, "--keep-level", "--by", "use"), rows, ["use"]
        )
    assert saved("double_lift").empty
    cli("impact", "data.csv", "--against-run", RUN)
    assert saved("impact")[["level", "change"]].values.tolist() == [["all", 0], ["from -2% to +2%", 0]]
    assert saved("double_lift")["actual"].tolist() == [frame["claims"].sum()]


def test_a_premium_that_was_earned_is_not_taken_for_a_years():
    fit(BOOK.assign(earned=BOOK["today"] * BOOK["exposure"]), **KEYS)
    rows = table_of("predict", "data.csv").assign(
        old=lambda own: own["earned"], new=lambda own: own["premium"] * own["exposure"]
    )
    said = cli("impact", "--against", "earned", "--keep-level", "--format", "csv")
    assert "grow in step with the exposure" in said.err
    assert_table(said.table, rows, [])
    assert_table(
        table_of("impact", "--against", "earned", "--keep-level", "--per", "year"), rows.assign(new=rows["premium"]), []
    )
    assert "exposure" not in cli("impact", "--against", "today").err


def test_a_tariff_cell_counts_for_its_policy_years():
    cells = pd.DataFrame({"zone": list("ab"), "exposure": [900, 100], "claims": [90, 30], "today": [100, 200]})
    run = fit_frame(cells, family="poisson", mean=["zone"])
    with pytest.raises(ratefit.RatefitError, match="`per='year'`"):
        run.impact(against="today")
    found = run.impact(against="today", by="zone", per="year")
    assert found[FIGURES][-2:].to_numpy() == pytest.approx(
        np.array([[900, 90e3, 82500, -1 / 12], [100, 20e3, 27500, 0.375]])
    )


def test_perils_with_covers_on_some_rows_and_on_a_file_with_its_claims():
    policies, claims = simulate()
    policies["today"] = 500 + 200.0 * (policies["glass"] == "yes")
    perils = {"column": "cover", "models": {"glass": {"where": "glass == yes"}}}
    cli("fit", with_files(policies, claims, mean=["use"], severity={"mean": ["power"]}, perils=perils))
    rows = table_of("predict", "data.csv").query("age < 50").rename(columns={"today": "old", "premium": "new"})
    flags = ["--against", "today", "--keep-level", "--by", "glass", "--where", "age < 50"]
    assert_table(table_of("impact", *flags), rows, ["glass"])
    covered = claims[(claims["cover"] != "glass") | claims["policy"].isin(policies.query("glass == 'yes'")["policy"])]
    assert saved("double_lift")["actual"].sum() == pytest.approx(on_rows(rows, covered)["paid"].sum())
    assert_table(table_of("impact", "data.csv", "--claims-file", "claims.csv", *flags), rows, ["glass"])
    assert saved("double_lift")["actual"].sum() == pytest.approx(on_rows(rows, claims)["paid"].sum())


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("", ["current premium is missing"]),
        ("0", ["0 is no premium"]),
        ("-5", ["-5 is no"]),
        ("tbc", ['"tbc" is not a number']),
    ],
)
def test_a_current_premium_that_is_no_premium(cell, words):
    fit(BOOK.assign(today=BOOK["today"].astype(str).mask(BOOK.index == 7, cell)), **KEYS)
    refused("impact", "--against", "today", words=['line 9, column "today"', *words])
    assert table_of("impact", "--against", "today", "--where", f'today != "{cell}"')["policies"][0] == 1499


def test_what_else_is_refused():
    cli("fit", write(BOOK.assign(zone=BOOK["region"]), mean=["zone"], output="old"))
    fit(BOOK, **KEYS | {"average_cost": 1000})
    refused("impact", words=["as a column, with --against,"])
    refused("impact", "--against", "today", "--against-run", "old", words=["as a column, with --against,"])
    refused("impact", "--against", "toady", words=['no column "toady"', 'Did you mean "today"'])
    refused("impact", "--against", "region", words=["is not a number"])
    refused("impact", "--against-run", "old", words=['--against-run prices by "zone"', "columns of both runs"])
    refused("impact", "--against", "today", "--limit", 15, words=["0.15 is for 15%"])
    refused(
        "impact",
        "--against",
        "today",
        "--limit",
        0.1,
        "--keep-level",
        words=["cannot keep the total", "-10.0% to +10.0%"],
    )
    refused("impact", "--against", "today", "--where", "age > 200", words=["no rows"])
    refused("impact", "--against", "today", "--by", "zone", words=["--by", 'no column "zone"'])


def test_a_panel_says_that_its_policies_count_once_a_row():
    fit(BOOK.assign(holder=BOOK.index // 3, year=2020 + BOOK.index % 3), **KEYS, policy="holder")
    said = " ".join(cli("impact", "--against", "today").out.split())
    assert "The 1,500 rows" in said
    assert "of 500 policies" in said
    latest = " ".join(cli("impact", "--against", "today", "--where", "year == 2022").out.split())
    assert "The 500 policies" in latest
    assert "in force" not in latest
    assert "of 500 policies" in " ".join(cli("impact", "data.csv", "--against", "today").out.split())


def test_a_placeholder_and_a_run_without_money_are_pointed_out():
    cli("fit", write(BOOK, mean=["use"], output="old"))
    fit(
        BOOK.assign(paid=BOOK["claims"] * BOOK["age"], today=BOOK["today"].mask(BOOK.index < 2, 9999999)),
        mean=["use"],
        amount="paid",
    )
    assert 'In 2 rows, "today" is over 50 times' in cli("impact", "--against", "today").err
    assert "over 50 times" not in cli("impact", "--against", "today", "--where", "today < 9999").err
    assert "numbers of claims" in cli("impact", "--against-run", "old").err
