"""Tests of the report and the workbook for a run with claim amounts."""

import re

import numpy as np
import openpyxl
import pytest

from ratefit.report.plots import base as plots
from ratefit.report.plots import cost_plots, effect_plots
from tests.cost.book import on_rows, simulate, with_files
from tests.support import RUN, cli, recalculated, saved, table_of

pytestmark = pytest.mark.usefixtures("no_table_layout")

POLICIES, LOSSES = simulate()
PAID = LOSSES["paid"][LOSSES["paid"] > 0]


def test_the_report_plots_and_states_the_claim_amounts_that_pandas_computes(monkeypatch):
    drawn = {}
    real_svg = plots.svg

    def svg(plot, *arguments):
        drawn.setdefault(plot, []).append(arguments)
        return real_svg(plot, *arguments) if plot.__module__ == cost_plots.__name__ else b""

    monkeypatch.setattr(plots, "svg", svg)
    variables = {"age": {"smooth": True}, "years": {"column": "age"}}
    severity = {"mean": ["power", "years"], "cap": 6000}
    cli(
        "fit", with_files(POLICIES, LOSSES, mean=["use", "age"], severity=severity, variables=variables, rebalance=True)
    )
    cli("validate", "--folds", 2)
    cli("report")
    text = re.sub(r"\s*<[^>]+>\s*", " ", (RUN / "report.html").read_text())
    text = re.sub(" +", " ", text)
    excess = (PAID - 6000).clip(lower=0)
    assert f"{PAID.sum() / POLICIES['exposure'].sum():,.2f} mean pure premium" in text
    assert f"100.0% A/E of cost on an actual cost of {PAID.sum():,.0f}" in text
    assert (
        f"6,000 {(excess > 0).sum()} {(excess > 0).mean():.2%} {excess.sum():,.2f} {excess.sum() / PAID.sum():.2%}"
        in text
    )
    assert "tests the whole pure premium" in text
    [(points, _)] = drawn[cost_plots.mean_excess_plot]
    mean_excesses = [PAID[threshold < PAID].mean() - threshold for threshold in points["threshold"]]
    assert np.allclose(points["mean"], mean_excesses)
    [(caps,)] = drawn[cost_plots.caps_plot]
    assert np.allclose(caps["share_of_cost"], [(PAID - cap).clip(lower=0).sum() / PAID.sum() for cap in caps["cap"]])
    rows_by_variable = {
        shown.name: shown.rows
        for plot in ("levels", "steps", "curve")
        for shown, _ in drawn[getattr(effect_plots, f"{plot}_plot")]
    }
    assert set(rows_by_variable) == {"use", "power", "age", "years"}
    assert all(
        np.allclose(rows["relativity"], rows["frequency"] * rows["severity"]) for rows in rows_by_variable.values()
    )
    capped = (
        on_rows(POLICIES, LOSSES.assign(paid=LOSSES["paid"].clip(upper=6000)))
        .groupby("power")[["paid", "exposure"]]
        .sum()
    )
    rows = rows_by_variable["power"]
    observed = capped["paid"] / capped["exposure"]
    observed *= rows["relativity"] @ rows["exposure"] / capped["paid"].sum()
    assert rows["observed"].tolist() == pytest.approx(observed.tolist())

    book = openpyxl.load_workbook(RUN / "tariff.xlsx")
    header, *rows = book["Premium relativities"].iter_rows(min_row=2, values_only=True)
    expected = saved("premium_relativities")["premium"]
    assert [row[header.index("premium")] for row in rows] == pytest.approx(list(expected))
    base_rate = dict(book["Base rate"].iter_rows(max_col=2, values_only=True))
    assert base_rate["Base premium"] == pytest.approx(expected[0])


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_the_calculator_gives_predicts_premium_for_frequency_times_severity_and_for_perils():
    policies = POLICIES.assign(
        value=1 + POLICIES.index % 4,
        use=POLICIES["use"].mask((POLICIES["glass"] == "no") & (POLICIES.index % 2 == 0), "van"),
    )
    keys = {"mean": ["use", "age"], "variables": {"age": {"smooth": True}}, "rebalance": True}
    keys["severity"] = {"mean": ["power", "age"], "offset": "value", "cap": 5000}
    glass = {"where": "glass == yes", "severity": {"link": "identity", "mean": ["power"]}}
    policies.groupby(["glass", "use"]).head(1).to_csv("risks.csv", index=False)
    expected = {}
    for name, peril_keys in (("unsplit", {}), ("perils", {"perils": {"column": "cover", "models": {"glass": glass}}})):
        cli("fit", with_files(policies, LOSSES, **keys, **peril_keys))
        cli("report")
        for number, risk in enumerate(table_of("predict", "risks.csv").to_dict("records")):
            book = openpyxl.load_workbook(RUN / "tariff.xlsx")
            for title, entry in book["Calculator"].iter_rows(max_col=2):
                key = str(title.value).removesuffix(" (offset)").removeprefix("Has the cover of ")
                is_formula = entry.data_type == "f"
                if key in policies and not is_formula:
                    entry.value = risk[key]
            book.save(f"{name}{number}.xlsx")
            expected[f"{name}{number}.xlsx"] = risk["premium"]
    premiums = [
        dict(book["Calculator"].iter_rows(max_col=2, values_only=True))["Premium"]
        for book in recalculated(list(expected))
    ]
    assert premiums == pytest.approx(list(expected.values()), rel=1e-9)
