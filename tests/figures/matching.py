"""Setting a table that ratefit wrote, or printed, against the one that is wanted."""

import re

import numpy as np
import pandas as pd
import pytest

# The separate fits take numerical second derivatives, which are good to about this.
CLOSE = {"rel": 2e-5, "abs": 1e-7}


def assert_figures(found, wanted):
    """Every column of `wanted`, row by row."""
    assert len(found) == len(wanted) > 0
    for name in wanted:
        if wanted[name].dtype.kind in "iuf":
            values = found[name].astype(float).tolist()
            assert values == pytest.approx(wanted[name].tolist(), nan_ok=True, **CLOSE), name
        else:
            assert found[name].fillna("").astype(str).tolist() == wanted[name].astype(str).tolist(), name


def reads_as(text, value):
    """Whether a printed cell is the value, to the digits that it shows."""
    if isinstance(value, str | bool):
        return text == ("yes" if value is True else value)
    if text == "<0.0001":
        return value < 1e-4
    digits, _, power = text.replace(",", "").partition("e")
    last_place = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
    return abs(float(text.replace(",", "")) - value) <= last_place / 2 + CLOSE["rel"] * abs(value) + CLOSE["abs"]


def assert_printed(rows, wanted):
    """Rows of printed cells, against a table's values. What does not exist must be blank."""
    assert len(rows) == len(wanted) > 0
    for cells, values in zip(rows, wanted.to_dict("split")["data"], strict=True):
        cells = [cell for cell in cells if cell]
        values = [each for each in values if not (pd.isna(each) or each is False or each == "")]
        assert len(cells) == len(values), (cells, values)
        assert all(map(reads_as, cells, values)), (cells, values)


def assert_said(text, sentence, *values):
    """The sentence is in the text, with one of the values for each {}."""
    found = re.search(re.escape(sentence).replace(r"\{\}", r"(-?[\d,]*\.?\d+)"), text)
    assert found, (sentence, text)
    assert_printed([found.groups()], pd.DataFrame([values]))


def as_grid(bonus_malus):
    """The first class of a bonus-malus table, years down and claims across."""
    first = bonus_malus[np.cumsum(bonus_malus["years"] == 0) == 1]
    return first.pivot(index="years", columns="claims", values="premium_index").reset_index()
