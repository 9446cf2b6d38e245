"""This module finds a geographic factor: one whose levels have their coordinates in two other columns."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.column_stats import sample_rows
from ratefit.drafting.columns import FileColumn

# These are limits on the share of a coordinate's variance that lies within the levels of the factor.
_CONSTANT_WITHIN_SHARE = 1e-12
_MAX_WITHIN_SHARE = 0.1
_CLEAR_WITHIN_SHARE = 0.8


class GeographicFactor(NamedTuple):
    """A factor such as a postcode, with the two columns that hold its coordinates."""

    factor: FileColumn
    coordinates: tuple[FileColumn, ...]


def find_geographic_factor(columns: list[FileColumn]) -> GeographicFactor | None:
    """Return the factor whose levels best match a pair of coordinates, or None if there is none.

    Columns that are named as coordinates may vary a little within a level. Others must be constant within each level,
    and must look like degrees. The best factor is the coarsest in which the coordinates are constant, or failing that
    the finest in which they vary little.
    """
    numbers = [column for column in columns if column.is_number and column.distinct_count > 2]
    named_coordinates = _named_coordinates(numbers)
    degrees = list(filter(_looks_like_degrees, numbers))
    if not named_coordinates and not degrees:
        return None
    exact: list[GeographicFactor] = []
    approximate: list[GeographicFactor] = []
    for factor in filter(_could_be_places, columns):
        if factor in named_coordinates:
            continue
        coordinates = named_coordinates or _constant_within_levels(factor, degrees)
        if len(coordinates) != 2:
            continue
        within_share = max(_within_level_variance_share(factor, coordinate) for coordinate in coordinates)
        if within_share < _CONSTANT_WITHIN_SHARE:
            exact.append(GeographicFactor(factor, coordinates))
        elif within_share < _MAX_WITHIN_SHARE:
            approximate.append(GeographicFactor(factor, coordinates))
    if exact:
        return min(exact, key=lambda candidate: candidate.factor.distinct_count)
    return max(approximate, key=lambda candidate: candidate.factor.distinct_count, default=None)


def _named_coordinates(numbers: list[FileColumn]) -> tuple[FileColumn, ...]:
    """Return the columns that are named as the longitude and the latitude, or nothing unless there are both."""
    longitude = next((column for column in numbers if column.has_hint(Hint.LONGITUDE)), None)
    latitude = next((column for column in numbers if column.has_hint(Hint.LATITUDE)), None)
    return (longitude, latitude) if longitude and latitude and longitude is not latitude else ()


def _constant_within_levels(factor: FileColumn, numbers: list[FileColumn]) -> tuple[FileColumn, ...]:
    return tuple(number for number in numbers if _within_level_variance_share(factor, number) < _CONSTANT_WITHIN_SHARE)


def _could_be_places(column: FileColumn) -> bool:
    """Return whether a column has a plausible number of levels for places.

    A policy number has constant coordinates too, but it is named as an identifier or has few rows for each value.
    """
    is_named_code = column.has_hint(Hint.CODE) and not column.has_hint(Hint.IDENTIFIER)
    max_levels = len(column.values) * (0.9 if is_named_code else 0.125)
    is_discrete = column.kind == "label" or column.is_integer
    return is_discrete and FEW_DISTINCT_VALUES / 2 < column.distinct_count <= max_levels


def _looks_like_degrees(column: FileColumn) -> bool:
    """Return whether a column has many values between -180 and 180, most of which have over three decimals."""
    values = column.distinct
    return bool(
        len(values) > FEW_DISTINCT_VALUES and np.abs(values).max() <= 180 and (values.round(3) != values).mean() > 0.5
    )


def _within_level_variance_share(factor: FileColumn, number: FileColumn) -> float:
    """Return the pooled variance of a number within the levels of a factor, over its total variance.

    A share that is far too large for a coordinate is measured only on a sample.
    """
    share = _share_in_rows(factor, number, sample_rows(len(number.values)))
    return share if _CLEAR_WITHIN_SHARE < share < np.inf else min(_share_in_rows(factor, number, slice(None)), 1.0)


def _share_in_rows(factor: FileColumn, number: FileColumn, rows: Array | slice) -> float:
    """Return that share in some rows, or infinity if the number does not vary there."""
    codes, values = factor.codes[rows], number.values[rows]
    is_used = factor.is_filled[rows] & number.is_filled[rows] & (values != 0)  # A failed geocoding gives 0.
    codes, values = codes[is_used], values[is_used]
    if len(values) < 3 or values.min() == values.max():
        return np.inf
    row_counts = np.bincount(codes)
    residuals = values - (np.bincount(codes, values) / np.maximum(row_counts, 1))[codes]
    degrees_of_freedom = max(len(values) - int(np.count_nonzero(row_counts)), 1)
    return float(residuals @ residuals / degrees_of_freedom / values.var())
