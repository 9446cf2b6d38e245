"""The report and the workbook in money."""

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


def test_the_report_draws_and_tells_the_money_as_pandas_finds_it(monkeypatch):
    drawn, real = {}, plots.svg

    def svg(plot, *arguments):
        drawn.setdefault(plot, []).append(arguments)
        return real(plot, *arguments) if plot.__module__ == cost_plots.__name__ else b""

    monkeypatch.setattr(plots, "svg", svg)
    variables = {"age": {"smooth": True}, "years": {"column": "age"}}
    severity = {"mean": ["power", "years"], "cap": 6000}
    cli(
        "fit", with_files(POLICIES, LOSSES, mean=["use", "age"], severity=severity, variables=variables, rebalance=True)
    )
    cli("validate", "--folds", 2)
    cli("report")
    text = re.sub(r"\s*<[^>]+>\s*", " ", (RUN / "report.html").read_text())
    text, excess = re.sub(" +", " ", text), (PAID - 6000).clip(lower=0)
    assert f"{PAID.sum() / POLICIES['exposure'].sum():,.2f} mean premium" in text
    assert f"100.0% premium over actual cost which was {PAID.sum():,.0f}" in text
    assert (
        f"6,000 {(excess > 0).sum()} {(excess > 0).mean():.2%} {excess.sum():,.2f} {excess.sum() / PAID.sum():.2%}"
        in text
    )
    assert "The premiums out of sample" in text
    ((points, _),), ((caps,),) = drawn[cost_plots.mean_excess_plot], drawn[cost_plots.caps_plot]
    assert np.allclose(points["mean"], [PAID[each < PAID].mean() - each for each in points["threshold"]])
    assert np.allclose(caps["share_of_cost"], [(PAID - each).clip(lower=0).sum() / PAID.sum() for each in caps["cap"]])
    sides = {
        shown.name: shown.rows
        for plot in ("levels", "steps", "curve")
        for shown, _ in drawn[getattr(effect_plots, f"{plot}_plot")]
    }
    assert set(sides) == {"use", "power", "age", "years"}
    assert all(np.allclose(rows["relativity"], rows["frequency"] * rows["severity"]) for rows in sides.values())
    capped = (
        on_rows(POLICIES, LOSSES.assign(paid=LOSSES["paid"].clip(upper=6000)))
        .groupby("power")[["paid", "exposure"]]
        .sum()
    )
    observed, rows = capped["paid"] / capped["exposure"], sides["power"]
    observed *= rows["relativity"] @ rows["exposure"] / capped["paid"].sum()
    assert rows["observed"].tolist() == pytest.approx(observed.tolist())

    book = openpyxl.load_workbook(RUN / "tariff.xlsx")
    rows, wanted = (
        list(book["Premium relativities"].iter_rows(min_row=2, values_only=True)),
        saved("premium_relativities"),
    )
    assert [row[rows[0].index("premium")] for row in rows[1:]] == pytest.approx(list(wanted["premium"]))
    assert dict(book["Base rate"].iter_rows(max_col=2, values_only=True))["Base premium"] == pytest.approx(
        wanted["premium"][0]
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_the_calculator_gives_predicts_premium_for_two_halves_and_for_perils():
    policies = POLICIES.assign(
        value=1 + POLICIES.index % 4,
        use=POLICIES["use"].mask((POLICIES["glass"] == "no") & (POLICIES.index % 2 == 0), "van"),
    )
    keys = {"mean": ["use", "age"], "variables": {"age": {"smooth": True}}, "rebalance": True}
    keys["severity"] = {"mean": ["power", "age"], "offset": "value", "cap": 5000}
    glass = {"where": "glass == yes", "severity": {"link": "identity", "mean": ["power"]}}
    risks, wanted = policies.groupby(["glass", "use"]).head(1), {}
    risks.to_csv("risks.csv", index=False)
    for name, more in (("halves", {}), ("perils", {"perils": {"column": "cover", "models": {"glass": glass}}})):
        cli("fit", with_files(policies, LOSSES, **keys, **more))
        cli("report")
        for number, risk in enumerate(table_of("predict", "risks.csv").to_dict("records")):
            book = openpyxl.load_workbook(RUN / "tariff.xlsx")
            for title, entry in book["Calculator"].iter_rows(max_col=2):
                key = str(title.value).removesuffix(" (offset)").removeprefix("Has the cover of ")
                entry.value = risk[key] if key in policies and entry.data_type != "f" else entry.value
            book.save(f"{name}{number}.xlsx")
            wanted[f"{name}{number}.xlsx"] = risk["premium"]
    found = [
        dict(book["Calculator"].iter_rows(max_col=2, values_only=True))["Premium"]
        for book in recalculated(list(wanted))
    ]
    assert found == pytest.approx(list(wanted.values()), rel=1e-9)
