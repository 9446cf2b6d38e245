"""Comparing a table that ratefit wrote or printed with the table that is expected."""

import html
import re

import numpy as np
import pandas as pd
import pytest

# The separate fits take numerical second derivatives, which are accurate to about this.
CLOSE = {"rel": 2e-5, "abs": 1e-7}


def assert_figures(actual, expected):
    """Check every column of `expected`, row by row."""
    assert len(actual) == len(expected) > 0
    for name in expected:
        if expected[name].dtype.kind in "iuf":
            values = actual[name].astype(float).tolist()
            assert values == pytest.approx(expected[name].tolist(), nan_ok=True, **CLOSE), name
        else:
            assert actual[name].fillna("").astype(str).tolist() == expected[name].astype(str).tolist(), name


def reads_as(text, value):
    """Return whether a printed cell is the value, to the digits that it shows."""
    if isinstance(value, str | bool):
        return text == ("yes" if value is True else value)
    if text == "<0.0001":
        return value < 1e-4
    digits, _, power = text.replace(",", "").partition("e")
    last_place = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
    return abs(float(text.replace(",", "")) - value) <= last_place / 2 + CLOSE["rel"] * abs(value) + CLOSE["abs"]


def assert_printed(rows, expected):
    """Check rows of printed cells against a table's values. A value that does not exist must be blank."""
    assert len(rows) == len(expected) > 0
    for cells, values in zip(rows, expected.to_dict("split")["data"], strict=True):
        cells = [cell for cell in cells if cell]
        values = [value for value in values if not (pd.isna(value) or value is False or value == "")]
        assert len(cells) == len(values), (cells, values)
        assert all(map(reads_as, cells, values)), (cells, values)


def assert_sentence(text, sentence, *values):
    """Check that the sentence is in the text, with one of the values for each {}."""
    match = re.search(re.escape(sentence).replace(r"\{\}", r"(-?[\d,]*\.?\d+)"), text)
    assert match, (sentence, text)
    assert_printed([match.groups()], pd.DataFrame([values]))


def report_table(page, heading):
    """Return the cells of the first table after a heading in the report."""
    body = page[page.index(heading) :].partition("<tbody>")[2].partition("</tbody>")[0]
    return [list(map(html.unescape, re.findall("<td.*?>(.*?)</td>", row))) for row in re.findall("<tr>.*", body)]


def as_grid(bonus_malus):
    """Return the first class of a bonus-malus table, with years down and claims across."""
    first_class = bonus_malus[np.cumsum(bonus_malus["years"] == 0) == 1]
    return first_class.pivot(index="years", columns="claims", values="premium_index").reset_index()
