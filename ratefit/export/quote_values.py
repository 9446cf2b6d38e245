"""This module lists the values with which each input of a tariff is tested, written as cells of a file would be."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ratefit.data.conditions import Condition
from ratefit.io.parse.dates import iso_date, to_days, to_years
from ratefit.plan.columns import InputColumn
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, TableKey
from ratefit.values import parse_number, plain_number

RiskCells = dict[str, str]  # the cells of a test risk, or those that a test changes, by column

NEW_LEVEL = "a new level"
_DEFAULT_YEAR = 2020  # the year of the dates that test a month


def values_by_row(key: TableKey) -> dict[int, list[str]]:
    """Return the test values that fall in each row of a key, including a new level and an empty cell if priced."""
    lookup = key.lookup
    coded_values = _band_values(key) if lookup.match_by == "band" else _level_values(key)
    values = defaultdict[int, list[str]](list)
    for code, value in (*coded_values, (lookup.empty_code, "")):
        if key.row(code) != NO_ROW:
            values[key.row(code)].append(value)
    return values


def _band_values(key: TableKey) -> Iterator[tuple[int | None, str]]:
    """Yield the level code and the value just below each band boundary, and then those at the boundary."""
    cuts = np.array(key.lookup.cuts)
    codes = list(key.lookup.codes.values())
    if (np.array([*cuts, key.term.low or 0, key.term.high or 0]) % 1).any():
        # The step is a power of ten that is at most a hundredth of the narrowest band.
        narrowest_band = np.diff(cuts).min(initial=abs(cuts[0]) or 1.0)
        step = 10 ** np.floor(np.log10(narrowest_band)) / 100
    else:
        step = 1.0
    for band_below, cut in enumerate(key.lookup.cuts):
        yield codes[band_below], _format_just_below(key.input_column, cut, step)
        yield codes[band_below + 1], _format_value(key.input_column, cut)


def _level_values(key: TableKey) -> Iterator[tuple[int | None, str]]:
    """Yield the level code and a value for each listed label. A year or a month is tested with a date in its middle."""
    lookup = key.lookup
    earliest, latest = key.term.numeric_column.clip_bounds
    year = int(max(earliest, min(_DEFAULT_YEAR, latest)))
    for label, code in lookup.codes.items():
        if lookup.match_by == "year":
            yield code, f"{label}-07-01"
        elif lookup.match_by == "month":
            yield code, f"{year}-{label:0>2}-15"
        else:
            yield code, label
    if lookup.match_by == "label":
        yield lookup.unlisted_code, NEW_LEVEL


def new_level_locations(key: TableKey) -> Iterator[RiskCells]:
    """Yield a new level at the centre of each area of a spatial term. Other terms have none."""
    area_map = key.lookup.area_map
    if not area_map:
        return
    for centre in area_map.centres:
        coordinates = zip(key.coordinates, np.divide(centre, area_map.stretch), strict=True)
        yield {key.input_column.column: NEW_LEVEL} | {axis.column: f"{value:.8g}" for axis, value in coordinates}


def curve_values(polynomial: PiecewisePolynomial) -> list[str]:
    """Return the test values of a slope or a spline.

    The first three are the middle, the low end and the high end of its fitted range. The others are its knots, the
    points between those, and a point beyond each end, where the variable is clipped or the curve is extrapolated.
    """
    curve = polynomial.curve
    cuts = np.exp(polynomial.cuts) if curve.is_logarithmic else polynomial.cuts
    knots = np.unique([curve.low, *cuts, curve.high])
    midpoints = (knots[1:] + knots[:-1]) / 2
    margin = (curve.high - curve.low) / 10
    points = [curve.middle, curve.low, curve.high, *knots, *midpoints, curve.low - margin, curve.high + margin]
    if not polynomial.term.dated:
        points = [float(f"{point:.6g}") for point in points]
    return [_format_value(polynomial.input_column, point) for point in points]


def condition_values(condition: Condition, input_column: InputColumn) -> list[str]:
    """Return values on both sides of a condition of cover, starting with those that meet it."""
    is_date = input_column.read_as == "date"
    if not condition.is_ordering:
        listed_values = list(map(iso_date, condition.days)) if is_date else list(condition.values)
        unlisted_value = "1900-01-01" if is_date else "none of these"
        return [*listed_values, unlisted_value] if condition.operator == "in" else [unlisted_value, *listed_values]
    if condition.other_column:
        bound = 1.0  # This is the first of the other column's `comparison_values`.
    elif is_date:
        bound = float(condition.days[0])
    else:
        bound = parse_number(condition.values[0])
    direction = 1 if condition.operator.startswith(">") else -1
    values = (bound + np.array([1, 0, -1]) * direction).tolist()
    return [_format_value(input_column, to_years(value) if is_date else value) for value in values]


def comparison_values(input_column: InputColumn) -> list[str]:
    """Return test values for the column on the right of a condition: 1, then a very high and a very low value."""
    if input_column.read_as == "date":
        return [iso_date(1), "2199-12-31", "1901-01-01"]
    return ["1", "1000000", "-1000000"]


def _format_value(input_column: InputColumn, value: float) -> str:
    """Return the cell for a number, or for a date that is given in years."""
    return plain_number(value) if input_column.read_as == "number" else iso_date(to_days(value))


def _format_just_below(input_column: InputColumn, cut: float, step: float) -> str:
    """Return the cell for the number `step` below a boundary, or for the day before it."""
    return plain_number(cut - step) if input_column.read_as == "number" else iso_date(to_days(cut) - 1)
