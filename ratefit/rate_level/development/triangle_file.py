"""This module reads a cumulative triangle from a file, in long or in wide form, and refuses one that is not sound."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit import limits
from ratefit.data.calendar_time import end_of
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects
from ratefit.data.columns.hints import name_words
from ratefit.data.faults import raise_faults
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.extract import Extract
from ratefit.io.spec import DataSpec
from ratefit.notices import warn
from ratefit.rate_level.development.chain_ladder import AGE_TOLERANCE_MONTHS
from ratefit.rate_level.development.triangle import CLAIMS, Triangle
from ratefit.wording import in_section

_AGE_IN_HEADING = re.compile(r"[A-Za-z_ ]{0,15}(\d{1,4})(\.0)?[A-Za-z_ ]{0,10}")
_AGE_NAME = r"\b(age|dev\w*|lag|months?|maturity|valuation|evaluation)\b"
_YEAR_NAME = r"\b(year|yr|ay|origin|accident|period)\b"
_COUNT_NAME = r"\b(claims|counts?|number|n)\b"
_COST_NAME = r"\b(cost|amount|paid|incurred|loss\w*)\b"
_FIRST_VALUATION_YEAR = 1900  # A column with such a number is headed by its year of valuation, and not by its age.
_MAX_CELLS = 12 * limits.ACCIDENT_YEARS**2
# A triangle holds increments if its older years end below this share of their peak.
_MIN_SHARE_OF_PEAK = 0.6
# It also does if over this share of its link ratios, after the first age's, are below this.
_MAX_SHARE_FALLING, _FALLING_RATIO = 0.3, 0.85
_LAYOUTS = (
    "A triangle is long, with the columns year, age and value, or wide, with a column of years and then one for each "
    "age in months."
)


class _Cell(NamedTuple):
    """One value of a triangle, with its year and age as the file gives them."""

    year: float
    age: float
    value: float
    location: str


def read_triangle(spec: DataSpec, measure: str, as_of: str) -> Triangle:
    """Return the triangle of a measure that a file holds, with ages a year apart."""
    with in_section("triangle"):
        extract = Extract(spec, None)
        cells = list(_read_cells(extract, measure))
    warn(extract.notices)
    if not cells:
        raise RatefitError(f"{extract.name}: there are no values in it.\n{_LAYOUTS}")
    cells_in_months = _with_ages_in_months(cells)
    triangle = _arrange(_without_future_zeros(cells_in_months), extract.name)
    if cells_in_months != cells:
        _refuse_unknown_month(triangle, as_of, extract.name)
    _refuse_increments(triangle, extract.name)
    return triangle


def _read_cells(extract: Extract, measure: str) -> Iterator[_Cell]:
    """Yield the cells that have a value."""
    for source in extract.sources:
        # The heading over the years of a wide triangle is often left empty.
        if source.header[1:] and not source.header[0] and _AGE_IN_HEADING.fullmatch(source.header[1].strip()):
            source.header[0] = "year"
    header = list(filter(None, extract.header))
    age_by_heading = {
        heading: float(match[1]) for heading in header[1:] if (match := _AGE_IN_HEADING.fullmatch(heading.strip()))
    }
    if len(age_by_heading) > 1:
        positions = [header.index(heading) for heading in age_by_heading]
        for position, heading in enumerate(header[1:], 1):
            is_among_ages = positions[0] < position < positions[-1]
            if heading not in age_by_heading and (is_among_ages or heading.strip()[:1].isdigit()):
                raise RatefitError(f"{extract.name}: the heading {quoted(heading)} is not an age.\n{_LAYOUTS}")
        for location, row in _read_rows(extract, [header[0]], list(age_by_heading)):
            for heading, age in age_by_heading.items():
                if not np.isnan(row[heading]):
                    yield _Cell(row[header[0]], age, row[heading], location)
    else:
        year, age_column, value = _long_columns(header, measure, extract.name)
        for location, row in _read_rows(extract, [year, age_column], [value]):
            if not np.isnan(row[value]):
                yield _Cell(row[year], row[age_column], row[value], location)


def _long_columns(header: list[str], measure: str, name: str) -> tuple[str, str, str]:
    """Return the columns of the year, the age and the value, by their names or else by their order."""

    def named(pattern: str, columns: list[str]) -> list[str]:
        return [column for column in columns if re.search(pattern, name_words(column))]

    ages = named(_AGE_NAME, header)
    years = named(_YEAR_NAME, [column for column in header if column not in ages])
    if len(header) == 3 and not (ages and years):
        return header[0], header[1], header[2]
    values = [column for column in header if column not in (*ages, *years)]
    if len(values) > 1:
        counts = [column for column in named(_COUNT_NAME, values) if not named(_COST_NAME, [column])]
        others = [column for column in values if column not in counts]
        values = counts if measure == CLAIMS else named(f"{_COST_NAME}|cumulative|reported|value", others) or others
    if not (len(years) == len(ages) == len(values) == 1):
        raise RatefitError(f"{name}: its columns {listed(list(map(quoted, header)))} are not one triangle.\n{_LAYOUTS}")
    return years[0], ages[0], values[0]


def _read_rows(
    extract: Extract, key_columns: list[str], value_columns: list[str]
) -> Iterator[tuple[str, Mapping[str, float]]]:
    """Yield each row's location and its numbers. Only a value may be empty."""
    columns = [*key_columns, *value_columns]
    cell_count = 0
    for read_piece in extract.piece_readers(columns, columns, ()):
        for block in read_piece():
            cell_count += len(block) * len(value_columns)
            if cell_count > _MAX_CELLS:
                raise RatefitError(f"{extract.name}: a triangle is limited to {_MAX_CELLS:,} cells.\n{_LAYOUTS}")
            checker = BlockChecker(block, ColumnRoles(""))
            check_defects(checker, columns, value_columns)
            numbers = {column: checker.read_numbers(column, "Fill it in.") for column in key_columns}
            numbers |= {column: checker.read_numbers(column, None) for column in value_columns}
            year_column = key_columns[0]
            checker.add_fault(year_column, numbers[year_column] % 1 > 0, "{} is not a year", _LAYOUTS)
            raise_faults(checker.block.faults)
            for row in range(len(block)):
                yield block.locations.describe_row(row), {column: float(numbers[column][row]) for column in columns}


def _with_ages_in_months(cells: list[_Cell]) -> list[_Cell]:
    """Return the cells with their ages in months, where the file has years of valuation or counts years from 0 or 1."""
    ages = np.unique([cell.age for cell in cells])
    if ages[0] >= _FIRST_VALUATION_YEAR:
        return [cell._replace(age=12 * (cell.age - cell.year + 1)) for cell in cells]
    year_count = len({cell.year for cell in cells})
    if ages[0] in (0, 1) and ages[-1] <= max(year_count + 1, 11):
        return [cell._replace(age=12 * (cell.age - ages[0] + 1)) for cell in cells]
    return cells


def _refuse_unknown_month(triangle: Triangle, as_of: str, name: str) -> None:
    """Raise if a triangle whose ages were in years ends in the year of `as_of`, and that is not the year's end."""
    months_after_as_of = 12 * (triangle.valuation - end_of(as_of))
    age = 12 * (end_of(as_of) % 1)
    if AGE_TOLERANCE_MONTHS < months_after_as_of < 12 - AGE_TOLERANCE_MONTHS:
        raise RatefitError(
            f"{name}: its columns do not say in which month each valuation was, and `as_of` is {as_of}.\nGive the ages "
            f"in months from the start of each accident year, such as {age:.3g}, {age + 12:.3g} and {age + 24:.3g}."
        )


def _arrange(cells: list[_Cell], name: str) -> Triangle:
    """Return the cells that lie a whole number of years before the latest valuation, or raise if any is missing."""
    first_year, last_year = int(min(cell.year for cell in cells)), int(max(cell.year for cell in cells))
    if not 0 < min(cell.age for cell in cells) <= max(cell.age for cell in cells) <= 12 * (limits.ACCIDENT_YEARS + 1):
        raise RatefitError(f"{name}: an age is not from 1 month to {limits.ACCIDENT_YEARS} years.\n{_LAYOUTS}")
    if last_year - first_year >= limits.ACCIDENT_YEARS:
        raise RatefitError(
            f"{name}: its years run from {first_year} to {last_year}, past the limit of {limits.ACCIDENT_YEARS}.\n"
            "Each row of a triangle is one accident year."
        )
    latest_valuation = max(12 * cell.year + cell.age for cell in cells)
    cells = [cell for cell in cells if (latest_valuation - cell.age) % 12 == 0]
    years = np.arange(first_year, last_year + 1)
    ages = np.arange(min(cell.age for cell in cells), max(cell.age for cell in cells) + 1, 12)
    values = np.full((len(years), len(ages)), np.nan)
    for cell in cells:
        position = int(cell.year - first_year), int((cell.age - ages[0]) // 12)
        if not np.isnan(values[position]):
            raise RatefitError(
                f"{cell.location}: the year {cell.year:g} has a second value at age {cell.age:g}.\n"
                "Give one triangle, with one value for each year and age."
            )
        values[position] = cell.value

    is_past = np.add.outer(12 * years, ages) <= latest_valuation
    holes = np.argwhere(is_past & np.isnan(values))
    if len(holes):
        row, column = holes[0]
        raise RatefitError(
            f"{name}: the triangle has a hole, since the year {years[row]} has no value at age {ages[column]:g} "
            f"({counted(len(holes), 'such cell')}).\nFill in every cell up to the latest valuation, with 0 where there "
            "was nothing yet."
        )
    return Triangle(years, ages, values)


def _without_future_zeros(cells: list[_Cell]) -> list[_Cell]:
    """Return the cells without any 0 that stands for an age which its year has not yet reached."""
    latest_valuation = max((12 * cell.year + cell.age for cell in cells if cell.value), default=np.inf)
    return [cell for cell in cells if 12 * cell.year + cell.age <= latest_valuation]


def _refuse_increments(triangle: Triangle, name: str) -> None:
    """Raise if the cells look like each year's changes, and not like the totals so far."""
    values = triangle.values
    if np.isnan(np.diff(values)).all():
        return
    has_several_ages = triangle.latest_columns >= min(2, len(triangle.ages) - 1)
    peaks = np.nanmax(values[has_several_ages], axis=1).sum()
    has_fallen = triangle.latest[has_several_ages].sum() < _MIN_SHARE_OF_PEAK * peaks
    falls = values[:, 1:] < _FALLING_RATIO * values[:, :-1]
    falls_often = falls[:, 1:].sum() > max(_MAX_SHARE_FALLING * (~np.isnan(values[:, 2:])).sum(), 1)
    if has_fallen or falls_often or (values < 0).sum() > 1:
        row, column = np.unravel_index(np.nanargmin(np.diff(values)), falls.shape)
        raise RatefitError(
            f"{name}: its values fall with age, so they look like increments. The year {triangle.years[row]} goes from "
            f"{values[row, column]:,.0f} to {values[row, column + 1]:,.0f} at age {triangle.ages[column + 1]:g}.\n"
            "Give a cumulative triangle, in which each cell is the total up to that age."
        )
