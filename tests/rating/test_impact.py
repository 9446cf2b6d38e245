"""The rate impact, checked against `predict` and a calculation in pandas."""

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.cost.book import on_rows, simulate, with_files
from tests.support import RUN, cli, fit, fit_frame, motor, refused, saved, table_of, write

BOOK = motor().assign(today=lambda rows: (300 + 2 * rows["age"] + 90 * (rows["use"] == "trade")).astype(float))
KEYS = {"exposure": "exposure", "mean": ["region", "use", "age"], "average_cost": 400}
FIGURES = ["policies", "old_premium", "new_premium", "change"]


def expected_table(rows, groups):
    figures = pd.DataFrame({"policies": 1.0, "old": rows["old"], "new": rows["new"]})
    totals = figures.mul(rows.get("count", 1), axis=0).groupby(np.asarray(groups)).sum()
    return totals.assign(change=totals["new"] / totals["old"] - 1).to_numpy()


def assert_table(table, rows, by):
    change = rows["new"] / rows["old"] - 1
    bands = np.sign(change) * np.searchsorted([0.02, 0.05, 0.1, 0.15, 0.25, 0.5], change.abs() - 1e-9)
    assert list(table) == ["by", "level", *FIGURES]
    assert table["by"].unique().tolist() == ["all", "change", *by]
    for name, groups in {"all": np.zeros(len(rows)), "change": bands, **{name: rows[name] for name in by}}.items():
        assert table[table["by"] == name][FIGURES].to_numpy() == pytest.approx(
            expected_table(rows, groups), rel=1e-9, abs=1e-11
        )


@pytest.mark.parametrize("keep_level", [False, True])
def test_against_a_column_of_the_fitted_book(keep_level):
    frame = BOOK.assign(count=1 + BOOK.index % 3, shop=list("abc") * 500)
    frame.loc[frame["age"] <= 20, "today"] = np.nan
    fit(frame, **KEYS, weights="count", where="age > 20")
    rows = table_of("predict", "data.csv").query("age > 20").rename(columns={"today": "old", "premium": "new"})
    flags = ["--against", "today", "--by", "shop", "--by", "region"]
    if keep_level:
        flags.append("--keep-level")
    else:
        rows["new"] *= rows["old"] @ rows["count"] / (rows["new"] @ rows["count"])
    assert_table(table_of("impact", *flags), rows, ["shop", "region"])
    assert_table(saved("impact"), rows, ["shop", "region"])
    rises = np.average(rows["new"] > 1.1 * rows["old"], weights=rows["count"])
    assert f"{rises:.0%} rise by over 10%" in cli("impact", *flags).out

    lift = saved("double_lift")
    rows["ratio"] = rows["new"] / rows["old"]
    rows["ratio"] *= rows["old"] @ rows["count"] / (rows["new"] @ rows["count"])
    upper_edges = [float(label.partition("<")[2]) for label in lift["new_over_old"][:-1]]
    group = np.searchsorted(upper_edges, rows["ratio"], "right")
    earned = rows[["exposure", "claims"]].join(rows[["old", "new"]].mul(rows["exposure"], axis=0))
    totals = earned.mul(rows["count"], axis=0).groupby(group).sum()
    totals[["old", "new"]] *= totals["claims"].sum() / totals[["old", "new"]].sum()
    assert len(lift) == 10
    assert lift.iloc[:, 1:].to_numpy() == pytest.approx(totals.to_numpy())


@pytest.mark.parametrize(("limit", "keep_level"), [(0.15, False), (0.0, False), (0.5, True)])
def test_a_limit_applies_to_every_policy_and_keeps_the_total(limit, keep_level):
    run = fit_frame(BOOK, family="poisson", **KEYS)
    impact = run.impact(against="today", limit=limit, keep_level=keep_level, by="use")
    new = run.predict(BOOK)["premium"]
    old = BOOK["today"]
    rows = BOOK.assign(old=old, new=(impact.summary["scale"] * new).clip(old * (1 - limit), old * (1 + limit)))
    assert rows["new"].sum() == pytest.approx((new if keep_level else old).sum(), rel=1e-11)
    assert_table(impact, rows, ["use"])
    assert impact.summary["held_up"] == pytest.approx((impact.summary["scale"] * new > old * (1 + limit)).mean())


def test_against_another_run_on_a_file_each_with_its_own_missing_codes():
    frame = BOOK.assign(use=BOOK["use"].mask(BOOK.index < 100, "?"))
    fit(
        frame, data={"path": "data.csv", "missing": ["?"]}, on_missing="level", **KEYS | {"mean": ["use"]}, output="old"
    )
    fit(frame, **KEYS)
    frame[:700].drop(columns=["claims", "exposure"]).to_csv("renewals.csv", index=False)
    rows = frame[:700].assign(
        old=table_of("predict", "renewals.csv", "--run", "old")["premium"],
        new=table_of("predict", "renewals.csv", "--run", RUN)["premium"],
    )
    for other in ("old", "old/models/poisson.json"):
        assert_table(
            table_of("impact", "renewals.csv", "--against-run", other, "--keep-level", "--by", "use"), rows, ["use"]
        )
    assert saved("double_lift").empty
    cli("impact", "data.csv", "--against-run", RUN)
    assert saved("impact")[["level", "change"]].values.tolist() == [["all", 0], ["from -2% to +2%", 0]]
    assert saved("double_lift")["actual"].tolist() == [frame["claims"].sum()]


def test_a_premium_that_was_earned_is_not_taken_for_an_annual_one():
    fit(BOOK.assign(earned=BOOK["today"] * BOOK["exposure"]), **KEYS)
    rows = table_of("predict", "data.csv").assign(
        old=lambda priced: priced["earned"], new=lambda priced: priced["premium"] * priced["exposure"]
    )
    result = cli("impact", "--against", "earned", "--keep-level", "--format", "csv")
    assert "grow in step with the exposure" in result.err
    assert_table(result.table, rows, [])
    assert_table(
        table_of("impact", "--against", "earned", "--keep-level", "--per", "year"), rows.assign(new=rows["premium"]), []
    )
    assert "exposure" not in cli("impact", "--against", "today").err


def test_a_tariff_cell_counts_for_its_policy_years():
    cells = pd.DataFrame({"zone": list("ab"), "exposure": [900, 100], "claims": [90, 30], "today": [100, 200]})
    run = fit_frame(cells, family="poisson", mean=["zone"])
    with pytest.raises(ratefit.RatefitError, match="`per='year'`"):
        run.impact(against="today")
    impact = run.impact(against="today", by="zone", per="year")
    assert impact[FIGURES][-2:].to_numpy() == pytest.approx(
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
        ("0", ["0 is not above 0"]),
        ("-5", ["-5 is not above 0"]),
        ("tbc", ['"tbc" is not a number']),
    ],
)
def test_a_current_premium_that_is_not_a_positive_number_is_refused(cell, words):
    fit(BOOK.assign(today=BOOK["today"].astype(str).mask(BOOK.index == 7, cell)), **KEYS)
    refused("impact", "--against", "today", words=['line 9, column "today"', *words])
    assert table_of("impact", "--against", "today", "--where", f'today != "{cell}"')["policies"][0] == 1499


def test_wrong_options_and_columns_are_refused():
    cli("fit", write(BOOK.assign(zone=BOOK["region"]), mean=["zone"], output="old"))
    fit(BOOK, **KEYS | {"average_cost": 1000})
    refused("impact", words=["as a column, with --against,"])
    refused("impact", "--against", "today", "--against-run", "old", words=["as a column, with --against,"])
    refused("impact", "--against", "toady", words=['no column "toady"', 'Did you mean "today"'])
    refused("impact", "--against", "region", words=["is not a number"])
    refused("impact", "--against-run", "old", words=['--against-run prices by "zone"', "columns of both runs"])
    refused("impact", "--against", "today", "--limit", 15, words=["such as 0.15 for 15%"])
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


def test_claims_that_cannot_be_read_prevent_only_the_double_lift():
    fit(BOOK, **KEYS)
    BOOK.assign(claims=BOOK["claims"].mask(BOOK.index == 7, -1)).to_csv("renewals.csv", index=False)
    warnings = " ".join(cli("impact", "renewals.csv", "--against", "today").err.split())
    assert (
        'There is no double lift, because the claims cannot be read. renewals.csv, line 9, column "claims"' in warnings
    )
    assert saved("impact")["policies"][0] == len(BOOK)
    assert saved("double_lift").empty


def test_a_panel_says_that_its_policies_count_once_a_row():
    fit(BOOK.assign(holder=BOOK.index // 3, year=2020 + BOOK.index % 3), **KEYS, policy="holder")
    output = " ".join(cli("impact", "--against", "today").out.split())
    assert "The 1,500 rows" in output
    assert "belong to 500 policies" in output
    latest = " ".join(cli("impact", "--against", "today", "--where", "year == 2022").out.split())
    assert "The 500 policies" in latest
    assert "in force" not in latest
    assert "belong to 500 policies" in " ".join(cli("impact", "data.csv", "--against", "today").out.split())


def test_a_placeholder_and_a_run_without_a_cost_per_claim_are_pointed_out():
    cli("fit", write(BOOK, mean=["use"], output="old"))
    fit(
        BOOK.assign(paid=BOOK["claims"] * BOOK["age"], today=BOOK["today"].mask(BOOK.index < 2, 9999999)),
        mean=["use"],
        amount="paid",
    )
    assert 'In 2 rows, "today" is over 50 times' in cli("impact", "--against", "today").err
    assert "over 50 times" not in cli("impact", "--against", "today", "--where", "today < 9999").err
    assert "numbers of claims" in cli("impact", "--against-run", "old").err
