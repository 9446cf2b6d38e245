"""This module points out the rating variables of a draft that are often protected, or that have impossible values."""

import re
from collections.abc import Iterator

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint, is_birth, name_words
from ratefit.drafting.column_stats import has_calendar_year_values, rank_correlation
from ratefit.drafting.columns import FileColumn
from ratefit.errors import counted, listed, quoted
from ratefit.io.parse.dates import DAYS_PER_YEAR
from ratefit.notices import Notice, notice

_SEXES = ({"m", "f"}, {"male", "female"}, {"man", "woman"}, {"men", "women"}, {"homme", "femme"}, {"m", "w"})
_AGE = (
    r"\bage(?!n)|age\b(?<!erage)(?<!mileage)(?<!damage)(?<!usage)(?<!garage)(?<!centage)(?<!wage)(?<!tonnage)"
    r"|alter\b|\bedad|leeftijd|alder\b"
)
_LICENCE = (
    r"licen|\blic\b|permis|carnet|patente|driving|fuhrersch|fuehrersch|rijbewijs"
    r"|\b(driver?|drv) exp|years? (of )?experience"
)
_THING = r"\b(veh|car\b|auto|bike|mc\b|build|house|home|roof|prop|pol|contract|compan|business|fordon|fahrzeug)|vehage"
_AGE_AT_LICENCE = r"\b(at|when|obtain\w*|first)\b"
_MAX_HUMAN_AGE = 115
_MIN_LICENCE_AGE = 14  # No country licenses a younger driver.
_MAX_SHARE_IMPOSSIBLE = 0.5  # If more rows than this fail, the column is in another unit, such as months.


def is_often_protected(column: FileColumn) -> bool:
    """Return whether a column is named as a protected characteristic, or has the two sexes as its labels."""
    labels = {label.casefold() for label in column.labels[:10]} - {"", "u", "x", "unknown"}
    return column.has_hint(Hint.PROTECTED) or labels in _SEXES


def protected_variable_notices(variables: list[FileColumn]) -> Iterator[Notice]:
    if names := [quoted(column.name) for column in variables if is_often_protected(column)]:
        yield notice(
            "protected-variable",
            f"The draft rates on {listed(names)}, which the law forbids in many places. Check that you may. If not, "
            "list it under `protected`, or take it out of the terms.",
        )


def impossible_value_notices(columns: list[FileColumn]) -> Iterator[Notice]:
    """Yield a notice for each age that no person or thing can have, and each licence that is older than its driver."""
    ages = [
        column
        for column in columns
        if column.is_number and _is_named(column, _AGE) and not has_calendar_year_values(column)
    ]
    human_ages = [age for age in ages if not _is_named(age, _THING) and not _is_named(age, _LICENCE)]
    for age in ages:
        too_high = age.values > _MAX_HUMAN_AGE if age in human_ages else False
        # A new vehicle may be insured in the year before its model year, and then has the age -1.
        is_impossible = (age.values < (0 if age in human_ages else -1)) | too_high
        yield from _impossible_rows_notice(is_impossible, f"{quoted(age.name)} is not a possible age", age.values)
    for licence in columns:
        if not _is_named(licence, _LICENCE) or licence.has_hint(Hint.IDENTIFIER, Hint.CODE):
            continue
        if match := _age_at_licence(licence, human_ages, columns):
            driver, age_at_licence = match
            finding = (
                f"{quoted(licence.name)} and {quoted(driver.name)} give a licence before the age of {_MIN_LICENCE_AGE}"
            )
            yield from _impossible_rows_notice(age_at_licence < _MIN_LICENCE_AGE, finding)


def _age_at_licence(
    licence: FileColumn, human_ages: list[FileColumn], columns: list[FileColumn]
) -> tuple[FileColumn, Array] | None:
    """Return the age or the date of birth that goes with a licence, and the age at which each licence was gained."""
    if licence.kind == "date" or has_calendar_year_values(licence):
        births = [column for column in columns if is_birth(column.name) and column.kind == licence.kind]
        birth = max(births, key=lambda column: rank_correlation(column.values, licence.values), default=None)
        years_per_unit = 1 / DAYS_PER_YEAR if licence.kind == "date" else 1.0
        return (birth, (licence.values - birth.values) * years_per_unit) if birth else None
    if not licence.is_number or licence.distinct_count <= 5 or _is_named(licence, _AGE_AT_LICENCE):
        return None
    age = max(human_ages, key=lambda column: rank_correlation(column.values, licence.values), default=None)
    if age is None:
        return None
    years_held = licence.values / 12 if re.search("month|mois", licence.name.lower()) else licence.values
    # Both columns are 0 where there is no such driver.
    return age, np.where(years_held > 0, age.values - years_held, np.nan)


def _is_named(column: FileColumn, pattern: str) -> bool:
    return bool(re.search(pattern, name_words(column.name)))


def _impossible_rows_notice(is_impossible: Array, finding: str, values: Array | None = None) -> Iterator[Notice]:
    """Yield a notice if some rows are impossible, unless so many are that the columns must mean something else."""
    if 0 < is_impossible.mean() <= _MAX_SHARE_IMPOSSIBLE:
        example = "" if values is None else f", such as one with {values[is_impossible][0]:g}"
        yield notice(
            "impossible-values",
            f"{finding} in {counted(is_impossible.sum(), 'row')}{example}. Correct those rows, or list a code for no "
            "value under `missing`.",
        )
