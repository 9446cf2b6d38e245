"""A factor whose levels have coordinates in two other columns."""

from typing import NamedTuple

import numpy as np

from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.columns import Column


class Map(NamedTuple):
    factor: Column
    coordinates: tuple[Column, Column]


def find_map(columns: list[Column]) -> Map | None:
    """Named coordinates may vary a little within a level. Unnamed ones must not, and must look like degrees."""
    numbers = [each for each in columns if each.is_number and len(each.distinct) > 2]
    across, up = ([each for each in numbers if each.named(hint)] for hint in (Hint.LONGITUDE, Hint.LATITUDE))
    named = (across[0], up[0]) if across and up and across[0] is not up[0] else None
    degrees = [each for each in numbers if _like_degrees(each)]
    found = []
    for factor in (
        each for each in columns if (named or degrees) and _may_be_places(each) and each not in (named or ())
    ):
        pair = named or tuple(each for each in degrees if _spread_within(factor, each) < 1e-12)
        if len(pair) == 2 and (spread := max(_spread_within(factor, each) for each in pair)) < 0.1:
            exact = spread < 1e-12
            found.append(((not exact, len(factor.distinct) * (1 if exact else -1)), Map(factor, (pair[0], pair[1]))))
    return min(found, key=lambda each: each[0])[1] if found else None


def _may_be_places(column: Column) -> bool:
    """A policy keeps its address too, but is named as such, or has few rows."""
    size, rows = len(column.distinct), len(column.values)
    coded = column.named(Hint.CODE) and not column.named(Hint.IDENTIFIER)
    return (column.kind == "label" or column.is_whole) and FEW_DISTINCT_VALUES / 2 < size <= rows * (
        0.9 if coded else 0.125
    )


def _like_degrees(column: Column) -> bool:
    values = column.distinct
    return bool(
        len(values) > FEW_DISTINCT_VALUES and np.abs(values).max() <= 180 and (values.round(3) != values).mean() > 0.5
    )


def _spread_within(factor: Column, number: Column) -> float:
    """The share of the number's variance that lies within the factor's levels."""
    rows = factor.filled & number.filled
    codes, values = factor.codes[rows], number.values[rows]
    if len(values) < 3 or not np.ptp(values):
        return 1.0
    counts = np.bincount(codes)
    within = values - (np.bincount(codes, values) / np.maximum(counts, 1))[codes]
    return float(within @ within / max(len(values) - int(np.count_nonzero(counts)), 1) / values.var())
