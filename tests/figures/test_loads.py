"""The loads and the A/E of a pure premium, in the terminal, the report and the workbook, against pandas."""

import html
import re

import openpyxl
import pandas as pd
import pytest

from tests.cost.book import simulate, with_files
from tests.figures.matching import assert_figures, assert_printed, assert_sentence, report_table
from tests.support import RUN, cli, saved, table_of

pytestmark = pytest.mark.usefixtures("no_pictures")

POLICIES, CLAIMS = simulate()
CAP = 1500
# A lognormal does not reproduce the total cost, so its A/E is not 1.
KEYS = {"mean": ["use"], "severity": {"family": "lognormal", "mean": ["power"], "cap": CAP}}


def large_loss_load(amounts):
    return amounts.sum() / amounts.clip(upper=CAP).sum()


def nil_claim_adjustment(amounts):
    return (amounts > 0).mean()


def report_text():
    return html.unescape(re.sub(r"(\s|<[^>]+>)+", " ", (RUN / "report.html").read_text()))


@pytest.mark.parametrize("rebalance", [False, True])
def test_the_loads_and_the_actual_over_expected_of_one_peril(rebalance):
    terminal = " ".join(cli("fit", with_files(POLICIES, CLAIMS, rebalance=rebalance, **KEYS)).out.split())
    cli("report", "--folds", 0)
    priced, amounts = table_of("predict", "data.csv"), CLAIMS["paid"]
    large_loss, nil_claim = large_loss_load(amounts), nil_claim_adjustment(amounts)
    unloaded = priced["frequency"] * priced["severity"] @ priced["exposure"]
    off_balance = amounts.sum() / (unloaded * large_loss * nil_claim) if rebalance else 1
    ae = amounts.sum() / (priced["premium"] @ priced["exposure"])
    assert abs((off_balance if rebalance else ae) - 1) > 1e-4

    for text in (terminal, report_text()):
        assert_sentence(text, " x large-loss load ({}) x nil-claim adjustment ({})", large_loss, nil_claim)
        if rebalance:
            assert_sentence(text, " x off-balance factor ({})", off_balance)
        else:
            assert "x off-balance factor" not in text
    assert_sentence(terminal, "Its A/E is {}% on an actual cost of {}", 100 * ae, amounts.sum())
    assert_sentence(report_text(), " {}% A/E of cost on an actual cost of {} ", 100 * ae, amounts.sum())
    figures = dict(openpyxl.load_workbook(RUN / "tariff.xlsx")["Base rate"].iter_rows(max_col=2, values_only=True))
    expected = {
        "Large-loss load": large_loss,
        "Nil-claim adjustment": nil_claim,
        "Off-balance factor of the premium": off_balance,
        "Combined load (product of these three)": large_loss * nil_claim * off_balance,
        "A/E of cost": ae,
    }
    assert {label: figures[label] for label in expected} == pytest.approx(expected)


def test_the_actual_over_expected_of_the_severity_and_of_the_premium_out_of_sample():
    cli("fit", with_files(POLICIES, CLAIMS, **KEYS))
    cli("validate", "--folds", 2)
    cli("report", "--folds", 0)
    page, scores = (RUN / "report.html").read_text(), saved("validation").set_index("part")
    with_cost = CLAIMS[CLAIMS["paid"] > 0].merge(table_of("predict", "data.csv"), on="policy")
    severity_ae = with_cost["paid"].clip(upper=CAP).sum() / with_cost["severity"].sum()
    assert abs(severity_ae - 1) > 0.005
    assert_printed([report_table(page, "<h3>Ranking of the severity")[0][-1:]], pd.DataFrame([[severity_ae]]))
    for heading, component, column in (
        ("tests the whole pure premium", "frequency", "cost_balance"),
        ("<h3>Severity models out of sample", "severity", "balance"),
    ):
        balance, std_error = scores.loc[component, [column, f"{column}_std_error"]]
        assert_printed([report_table(page, heading)[0][-2:]], pd.DataFrame([[1 / balance, std_error / balance**2]]))


def test_the_table_of_perils():
    variables = {"use": {"price_at": "trade"}}
    cli("fit", with_files(POLICIES, CLAIMS, perils={"column": "cover"}, variables=variables, **KEYS))
    cli("report", "--folds", 0)
    priced = table_of("predict", "data.csv")
    cli("fit", with_files(POLICIES, CLAIMS, perils={"column": "cover"}, output="fitted", **KEYS))
    fitted = table_of("predict", "data.csv", "--run", "fitted")
    amounts_by_peril = dict(list(CLAIMS.groupby("cover")["paid"])) | {"all": CLAIMS["paid"]}
    rows = []
    for peril, amounts in amounts_by_peril.items():
        column = "premium" if peril == "all" else f"premium_{peril}"
        row = {"peril": peril, "claims": len(amounts), "cost": amounts.sum()}
        if peril != "all":
            row |= {"large-loss load": large_loss_load(amounts), "nil-claim adjustment": nil_claim_adjustment(amounts)}
        row["mean premium"] = priced[column] @ priced["exposure"] / priced["exposure"].sum()
        row["A/E"] = amounts.sum() / (fitted[column] @ fitted["exposure"])
        row["A/E as priced"] = amounts.sum() / (priced[column] @ priced["exposure"])
        rows.append(row)
    expected = pd.DataFrame(rows)

    shown = report_table((RUN / "report.html").read_text(), "<h2>Perils")
    assert_printed([[peril, *figures] for peril, _frequency, _severity, *figures in shown], expected)
    assert_figures(pd.read_excel(RUN / "tariff.xlsx", "Perils", header=1, nrows=3, engine="openpyxl"), expected)
