"""The table that says what each name in a rate table stands for."""

from collections.abc import Iterator, Sequence

import pandas as pd

from ratefit.data.by_peril import ByPeril
from ratefit.errors import listed
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.base import Term


def definitions(tariffs: ByPeril[FittedTariff]) -> pd.DataFrame:
    """What a rate table's names stand for: each variable's column, how it is read, and the members of its groups."""
    rows = [
        (peril, *row)
        for peril, tariff in tariffs.items()
        for term in tariff.rating_variables.values()
        for row in _defined(term)
    ]
    table = pd.DataFrame(rows, columns=["peril", "variable", "column", "read as", "level", "members"])
    return table if tariffs.is_split else table.drop(columns="peril")


def _defined(term: Term) -> Iterator[Sequence[str]]:
    held = [
        f"{word} {term.numeric_column.format_exact(end)}"
        for word, end in zip(("at least", "at most"), term.numeric_column.clip_bounds, strict=True)
        if abs(end) < float("inf")
    ]
    if term.curve:
        shape = "a spline in" if term.curve.starts else "a slope in"
        yield (
            term.name,
            term.column,
            ", ".join(
                [f"{shape} its {'log' if term.curve.is_logarithmic else 'years' if term.dated else 'value'}", *held]
            ),
            "",
            "",
        )
        return
    lookup, members = term.lookup(False), dict[str, list[str]]()
    for label, code in lookup.codes.items():
        if code is not None:
            members.setdefault(term.levels[code], []).append(label)
    way = {"label": "labels", "value": "each value", "band": "bands"}.get(lookup.match_by, f"its {lookup.match_by}")
    grouped = {level: own for level, own in members.items() if own != [level]} or {"": []}
    for level, own in grouped.items():
        yield (
            term.name,
            term.column,
            ", ".join([way, *held]),
            level,
            listed([each for each in own if each != level] or own, 2000),
        )
