"""The table that defines each rating variable: its column, how the column is read, and the members of its groups."""

from collections.abc import Iterator
from math import isfinite
from typing import NamedTuple

import pandas as pd

from ratefit.data.by_peril import ByPeril
from ratefit.errors import listed
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.base import Curve, Term

_MAX_MEMBERS_LISTED = 2000
_FACTOR_READINGS = {"label": "labels", "value": "each value", "band": "bands"}


class _Definition(NamedTuple):
    """One row of the table, without the names of its peril, variable and column."""

    reading: str
    level: str = ""
    members: str = ""


def definitions(tariffs: ByPeril[FittedTariff]) -> pd.DataFrame:
    """Return a row for each grouped level of each rating variable, or one row for a variable with no groups."""
    rows = []
    for peril, tariff in tariffs.items():
        for term in tariff.rating_variables.values():
            rows += [(peril, term.name, term.column, *definition) for definition in _define_term(term)]
    table = pd.DataFrame(rows, columns=["peril", "variable", "column", "read as", "level", "members"])
    return table if tariffs.is_split else table.drop(columns="peril")


def _define_term(term: Term) -> Iterator[_Definition]:
    """Yield the rows of one variable."""
    bounds = _describe_clip_bounds(term)
    if term.curve:
        yield _Definition(", ".join([_describe_curve(term, term.curve), *bounds]))
        return
    lookup = term.lookup(empty_is_level=False)
    reading = ", ".join([_FACTOR_READINGS.get(lookup.match_by, f"its {lookup.match_by}"), *bounds])
    labels_by_level: dict[str, list[str]] = {}
    for label, code in lookup.codes.items():
        if code is not None:
            labels_by_level.setdefault(term.levels[code], []).append(label)
    groups = {level: labels for level, labels in labels_by_level.items() if labels != [level]}
    if not groups:
        yield _Definition(reading)
    for level, labels in groups.items():
        members = [label for label in labels if label != level] or labels
        yield _Definition(reading, level, listed(members, _MAX_MEMBERS_LISTED))


def _describe_clip_bounds(term: Term) -> list[str]:
    column = term.numeric_column
    bounds = zip(("at least", "at most"), column.clip_bounds, strict=True)
    return [f"{words} {column.format_exact(bound)}" for words, bound in bounds if isfinite(bound)]


def _describe_curve(term: Term, curve: Curve) -> str:
    shape = "a spline" if curve.starts else "a slope"
    if curve.is_logarithmic:
        return f"{shape} in its log"
    return f"{shape} in its years" if term.dated else f"{shape} in its value"
