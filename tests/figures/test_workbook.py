"""Every figure of the workbook, and every line of its calculator, against the separate calculation."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.figures import wanted
from tests.figures.book import COST, LATER, MONTHS
from tests.figures.matching import CLOSE, assert_figures
from tests.figures.separate import fitted
from tests.support import recalculated

pytestmark = pytest.mark.slow  # each report is drawn in full

REPORTED = ["nbi", "curve", "sum", "zip"]


def labelled_values(sheet):
    return {name: value for name, value in sheet.iter_rows(max_col=2, values_only=True) if value is not None}


@pytest.mark.parametrize("name", REPORTED)
def test_the_base_rate_and_the_tables(report_of, name):
    path, base = report_of(name).workbook, wanted.relativities(name).iloc[0]
    figures = {
        "Base rate (claims per policy-year)": base["relativity"],
        "Lower 95% limit": base["lower"],
        "Upper 95% limit": base["upper"],
        "Average cost of a claim": COST,
        "Base premium": COST * base["relativity"],
        "Units of exposure in a policy-year": MONTHS,
        "A/E of claims": 1,
        "Off-balance factor, in the base rate": fitted(name).rebalancing,
    }
    shown = labelled_values(openpyxl.load_workbook(path)["Base rate"])
    assert {key: value for key, value in shown.items() if not isinstance(value, str)} == pytest.approx(figures, **CLOSE)
    effect = {"sum": "addition", "zip": "multiplier before zero share"}.get(name, "multiplier")
    assert (shown["Model"], shown["Each relativity is a"]) == (name, effect)

    tables = {"Relativities": wanted.relativities(name), "Premiums": wanted.premiums(name)}
    if name != "zip":
        tables["Bonus-malus"] = wanted.bonus_malus(name)
    for sheet, table in tables.items():
        assert_figures(pd.read_excel(path, sheet, header=1, engine="openpyxl", dtype={"level": str}), table)


def test_the_bonus_malus_scale(report_of):
    path, top = report_of("nbi").workbook, 1
    for table in wanted.ladder("nbi"):
        assert_figures(pd.read_excel(path, "Ladder", header=top, engine="openpyxl", nrows=len(table)), table)
        top += len(table) + 4


def test_every_line_of_the_calculator(report_of):
    risk = LATER.query("region == 'South' and use == 'trade' and discount < 1")[:1]
    inputs = risk.iloc[0].to_dict()
    for name in REPORTED:
        book = openpyxl.load_workbook(report_of(name).workbook)
        for title, entry in book["Calculator"].iter_rows(max_col=2):
            if entry.data_type != "f":
                entry.value = inputs.get(str(title.value).removesuffix(" (offset)"), entry.value)
        book.save(f"{name}.xlsx")
    for name, book in zip(REPORTED, recalculated([Path(f"{name}.xlsx") for name in REPORTED]), strict=True):
        fit, table = fitted(name), wanted.relativities(name).set_index(["term", "level"])["relativity"]
        frequency = fit.tariff(risk)[0].item()
        base_label = "Base rate before the zero share" if name == "zip" else "Base rate"
        lines = {base_label: table["intercept", ""]}
        for term in set(fit.terms["mean"]) - {"intercept", "year"}:
            level = ":".join(str(inputs[variable]) for variable in term.split(":"))
            lines[term] = table["size", ""] ** np.log(inputs["size"]) if term == "size" else table[term, level]
        if name == "zip":
            _, _, zero_share = fit.parameter_function(risk)(fit.coefficients)
            lines["1 - zero share"] = 1 - zero_share.item()
        lines |= {"Claims per policy-year": frequency, "Average cost of a claim": COST, "Premium": COST * frequency}
        rows = list(book["Calculator"].iter_rows(min_row=3, max_col=2, values_only=True))
        calculated = {title: value for title, value in rows[rows.index((None, None)) :] if title}
        assert calculated == pytest.approx(lines, **CLOSE), name
