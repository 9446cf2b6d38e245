"""Read the simple tariff file, which is a base rate and relativities as a person would type them in a spreadsheet.

Its columns are `variable`, `level`, `from`, `to` and `relativity`, and `peril` if the tariff has several.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ratefit import limits
from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import check_defects
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.faults import raise_faults, without_missing_advice
from ratefit.data.records import UNSEEN
from ratefit.data.roles import ClaimsJoin, ColumnRoles
from ratefit.errors import RatefitError, listed, quoted, raise_together, suggest_name
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.io.parse.dates import is_date, parse_unambiguous_date, to_years
from ratefit.io.parse.spelling import standard_spelling
from ratefit.io.spec import DataSpec
from ratefit.notices import warn, warn_of
from ratefit.parallel.partitions import add_results
from ratefit.plan.columns import ColumnReading, FittedFile
from ratefit.plan.part import PRODUCT, Part
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rate_table import RateTable, TableKey, all_cells
from ratefit.plan.rating_plan import RatingPlan
from ratefit.terms.base import Declaration, Term
from ratefit.terms.from_tariff import ANY_OTHER, Range, band_label_ends, band_term, label_term
from ratefit.terms.labels import MISSING
from ratefit.terms.numeric_column import NumericColumn
from ratefit.values import parse_number

_COLUMNS = ("variable", "level", "from", "to", "relativity")
_BASE_NAMES = ("base", "base rate", "base premium")
_ANY_OTHER_NAMES = (ANY_OTHER, "any other", "all other", "all others")
_EMPTY_NAMES = (MISSING, "(empty)", "(blank)")
_MAX_LOWEST_RELATIVITY = 10
_OPEN_END_NAMES = ("", "-", "inf", "-inf", "+inf")


class _Bound(NamedTuple):
    """One end of a band. A date is in years, and an open end is infinite."""

    value: float
    text: str
    is_date: bool = False


class _Row(NamedTuple):
    """One row of the file that has a relativity."""

    location: str
    peril: str
    variable: str
    level: str
    start: _Bound
    end: _Bound
    relativity: float

    @property
    def is_band(self) -> bool:
        return bool(self.start.text or self.end.text)

    @property
    def ends(self) -> Range:
        return self.start.value, self.end.value


def read_tariff_file(spec: DataSpec, declarations: Mapping[str, Declaration] = {}) -> RatingPlan:
    """Return the rating plan in a simple tariff file, or raise an error that gives the line of each fault.

    A variable is the name of a column, unless `declarations` has it. It then has that variable's column, and a level
    may be one of its groups.
    """
    extract = Extract(spec, _COLUMNS)
    rows_by_peril = defaultdict(list)
    for row in _read_rows(extract):
        rows_by_peril[row.peril].append(row)
    if not rows_by_peril:
        raise RatefitError(f"{extract.name} has no rows under its header. Give the base rate and the relativities.")
    if len(rows_by_peril) > limits.PERILS:
        raise RatefitError(f"{extract.name} has {len(rows_by_peril):,} perils, past the limit of {limits.PERILS}.")
    if "" in rows_by_peril and len(rows_by_peril) > 1:
        raise RatefitError(
            f"{rows_by_peril[''][0].location}: this row has no peril, and others do. Give it one, or `all`."
        )
    if len(rows_by_peril) > 1:
        shared_rows = [
            row for peril in list(rows_by_peril) if peril.casefold() == "all" for row in rows_by_peril.pop(peril)
        ]
        for rows in rows_by_peril.values():
            rows += shared_rows
    name = Path(spec.path or "tariff").stem
    perils = {peril: _peril_rates(name, rows, declarations, extract.name) for peril, rows in rows_by_peril.items()}
    return RatingPlan(name, ByPeril.from_unsplit_book(perils[""]) if "" in perils else ByPeril(perils))


def _read_rows(extract: Extract) -> Iterator[_Row]:
    """Yield the rows that have a relativity. A blank variable is that of the row above."""
    if missing := [quoted(name) for name in ("variable", "relativity") if not extract.has_column(name)]:
        raise RatefitError(
            f"{extract.name} has no column {' or '.join(missing)}, so it is not a tariff file.\nIts columns should be "
            f"{listed(_COLUMNS)}. For a tariff that ratefit made, name its run folder or its export folder."
        )
    columns = [name for name in (*_COLUMNS, "peril") if extract.has_column(name)]
    numeric_columns = [name for name in ("relativity", "from", "to") if name in columns]
    file_stats = FileCheckStats.empty()
    variable = ""
    row_count = 0
    for piece in extract.piece_readers(columns, numeric_columns):
        for cells in piece():
            row_count += len(cells)
            if row_count > limits.TARIFF_ROWS:
                raise RatefitError(f"{extract.name} is past the limit of {limits.TARIFF_ROWS:,} rows for a tariff.")
            checker = BlockChecker(cells, ColumnRoles(""))
            check_defects(checker, columns, ())
            relativities = checker.read_numbers("relativity", None)
            checker.add_fault("relativity", relativities <= 0, "{} is not above 0", "A relativity multiplies the rate.")
            raise_faults(without_missing_advice(checker.block.faults, "Give the relativity as a number."))
            file_stats = add_results(file_stats, checker.block.file_stats)
            texts = {
                name: _texts(cells, name) if name in columns else [""] * len(cells) for name in (*_COLUMNS, "peril")
            }
            starts, ends = _bounds(cells, "from", texts["from"], -math.inf), _bounds(cells, "to", texts["to"], math.inf)
            for index, relativity in enumerate(relativities.tolist()):
                peril, variable = texts["peril"][index], texts["variable"][index] or variable
                location = cells.locations.describe_row(index)
                row = _Row(location, peril, variable, texts["level"][index], starts[index], ends[index], relativity)
                is_heading = not (row.level or row.is_band or variable.casefold() in _BASE_NAMES)
                if math.isnan(relativity) and (
                    is_heading or not (texts["variable"][index] or row.level or row.is_band)
                ):
                    continue
                if math.isnan(relativity) or not variable:
                    name = "relativity" if variable else "variable"
                    raise RatefitError(f"{location}: the {name} is empty. Fill it in, or delete the row.")
                if texts["relativity"][index].startswith("+"):
                    raise RatefitError(f"{location}: a relativity multiplies the rate, so for +20% write 1.2, or 120%.")
                yield row
    # A base rate in money beside relativities in per cent is no mixture of units.
    warn([*extract.notices, *file_stats._replace(units={}).check(ColumnRoles(""), extract.spec)])


def _texts(cells: CellBlock, column: str) -> list[str]:
    codes, texts = cells.labels(column)
    return list(texts.take(codes).to_pylist())


def _bounds(cells: CellBlock, column: str, texts: Sequence[str], open_end: float) -> list[_Bound]:
    """Return the number or the date in each cell of `from` or `to`, or raise if one holds neither."""
    numbers = cells.numbers(column).values.tolist() if any(texts) else [math.nan] * len(texts)
    bounds = []
    for index, (text, number) in enumerate(zip(texts, numbers, strict=True)):
        if text.casefold() in _OPEN_END_NAMES:
            bounds.append(_Bound(open_end, ""))
        elif abs(number) <= limits.MAGNITUDE:
            bounds.append(_Bound(number, text))
        elif (day := parse_unambiguous_date(text)) is not None:
            bounds.append(_Bound(float(to_years(day)), text, is_date=True))
        else:
            advice = "Write it as YYYY-MM-DD." if is_date(text) else "For an open end, leave the cell empty."
            raise RatefitError(
                f"{cells.locations.describe_row(index)}, column {quoted(column)}: {quoted(text)} is not a number or a "
                f"date that can be read in only one way. {advice}"
            )
    return bounds


def _peril_rates(name: str, rows: Sequence[_Row], declarations: Mapping[str, Declaration], file: str) -> PerilRates:
    """Return one peril's base rate and tables, or raise the faults of all its variables together."""
    peril = rows[0].peril
    rows_by_variable = defaultdict(list)
    spellings = {variable.casefold(): variable for variable in declarations}
    for row in rows:
        key = "base" if row.variable.casefold() in _BASE_NAMES else row.variable.casefold()
        rows_by_variable[spellings.setdefault(key, row.variable)].append(row)
    base_rows = rows_by_variable.pop(spellings.get("base", ""), [])
    if not base_rows:
        for_peril = f" for {quoted(peril)}" if peril else ""
        raise RatefitError(f"{file} has no base rate{for_peril}. Add a row with the variable `base`.")
    _refuse_repeats(base_rows, ["the base rate"] * len(base_rows))
    if len(rows_by_variable) > limits.TERMS:
        raise RatefitError(f"{file} has {len(rows_by_variable):,} variables, past the limit of {limits.TERMS}.")

    prices_empty = any(row.level.casefold() in _EMPTY_NAMES and not row.is_band for row in rows)
    roles = ColumnRoles(
        "", on_missing="level" if prices_empty else "error", join=ClaimsJoin((), peril=peril) if peril else None
    )
    builder = _TableBuilder(ColumnReading(roles, FittedFile((), ())), declarations)
    tables, faults = [], []
    # A two-way table names the levels of its variables' own tables, so those are built first.
    for variable, variable_rows in sorted(rows_by_variable.items(), key=lambda entry: _is_two_way(*entry)):
        build = builder.two_way_table if _is_two_way(variable, variable_rows) else builder.one_way_table
        try:
            tables.append(build(variable, variable_rows))
        except RatefitError as error:
            faults.append(str(error))
    raise_together(faults)
    for table in tables:
        if min(np.nanmin(table.values), base_rows[0].relativity) > _MAX_LOWEST_RELATIVITY:
            warn_of(
                "tariff-looks-like-index",
                f"{file}: every relativity of {quoted(table.name)} is over {_MAX_LOWEST_RELATIVITY}, and multiplies "
                "the base rate. If they are an index on 100, write 1.2 or 120% for 120.",
            )
    part = Part("premium", PRODUCT, base_rows[0].relativity, tuple(tables))
    return PerilRates(name, builder.reading, builder.terms, frequency=None, premium=(part,), premium_is_cost=True)


def _is_two_way(variable: str, rows: Sequence[_Row]) -> bool:
    return variable.count(":") == 1 and all(":" in row.level for row in rows)


class _TableBuilder:
    """A builder of one peril's rate tables, which collects the terms that they are looked up by."""

    def __init__(self, reading: ColumnReading, declarations: Mapping[str, Declaration]) -> None:
        self.reading = reading
        self.terms: dict[str, Term] = {}
        self._declarations = declarations
        self._codes_by_label: dict[str, dict[str, list[int]]] = {}  # by variable, and then by the text under `level`

    def one_way_table(self, variable: str, rows: Sequence[_Row]) -> RateTable:
        """Return the table of a variable, whose rows are either bands or labels."""
        for row in rows:
            if not row.level and not row.is_band:
                raise RatefitError(f"{row.location}: give a `level` of {quoted(variable)}, or `from` and `to`.")
        if ":" in variable and any(row.is_band for row in rows):
            raise RatefitError(
                f"{rows[0].location}: a two-way table has no `from` or `to`. Name each band under `level` in its "
                "variable's own rows, and use those names here, as in `work:young`."
            )
        labelled = [row for row in rows if row.level.casefold() not in _EMPTY_NAMES]
        has_band_labels = labelled and all(band_label_ends(row.level) for row in labelled)
        if has_band_labels or any(row.is_band for row in rows):
            term, codes_by_row = self._bands(variable, rows)
        else:
            term, codes_by_row = self._labels(variable, rows)
        self.terms[variable] = term
        self._codes_by_label[variable] = {row.level: codes for row, codes in zip(rows, codes_by_row, strict=True)}

        key = TableKey.with_row_per_level(term, self.reading, term.takes_collective)
        cells = all_cells([key])
        values = np.full(len(cells), np.nan)
        for row, codes in zip(rows, codes_by_row, strict=True):
            values[key.row_by_code[codes]] = row.relativity
        return RateTable(variable, (key,), (), cells, values)

    def two_way_table(self, name: str, rows: Sequence[_Row]) -> RateTable:
        """Return the table of an interaction, in which a combination that has no row has a relativity of 1."""
        variables = [self._known_variable(variable.strip(), rows[0]) for variable in name.split(":")]
        terms = [self.terms[variable] for variable in variables]
        keys = tuple(TableKey.with_row_per_level(term, self.reading, term.takes_collective) for term in terms)
        shape = [key.row_by_code.max() + 1 for key in keys]
        if math.prod(shape) > limits.TABLE_CELLS:
            raise RatefitError(f"{rows[0].location}: {quoted(name)} is past the limit of {limits.TABLE_CELLS:,} cells.")
        values = np.ones(shape)
        _refuse_repeats(rows, [quoted(row.level.replace(" ", "")) for row in rows])
        for row in rows:
            table_rows = []
            for variable, key, label in zip(variables, keys, row.level.split(":", 1), strict=True):
                codes_by_label = self._codes_by_label[variable]
                if label.strip() not in codes_by_label:
                    advice = suggest_name(label, filter(None, codes_by_label)) or "Name its bands under `level`."
                    raise RatefitError(f"{row.location}: {quoted(variable)} has no level {quoted(label)}. {advice}")
                table_rows.append(key.row_by_code[codes_by_label[label.strip()]])
            values[np.ix_(*table_rows)] = row.relativity
        return RateTable(name, keys, (), all_cells(keys), values.ravel())

    def _known_variable(self, name: str, row: _Row) -> str:
        for variable in self.terms:
            if variable.casefold() == name.casefold():
                return variable
        raise RatefitError(f"{row.location}: {quoted(name)} has no rows of its own. List its levels, if need be at 1.")

    def _column(self, variable: str) -> str:
        return self._declarations[variable].column if variable in self._declarations else variable

    def _labels(self, variable: str, rows: Sequence[_Row]) -> tuple[Term, list[list[int]]]:
        """Return a factor with a level for each row, and each row's level code."""
        labels = [_level_name(row.level) for row in rows]
        _refuse_repeats(rows, [f"{quoted(standard_spelling(label))} of {quoted(variable)}" for label in labels])
        levels = [label for label in labels if label != ANY_OTHER]
        if not levels:
            raise RatefitError(f"{rows[0].location}: {quoted(variable)} lists no level of its own. Delete this row.")
        declared_groups = self._declarations[variable].keys.get("groups") if variable in self._declarations else None
        groups: dict[str, str] = {}
        if isinstance(declared_groups, Mapping):
            level_set = set(levels)
            for group in level_set & set(declared_groups):
                groups |= {label: group for label in declared_groups[group] if label not in level_set}
        term = label_term(variable, self._column(variable), levels, ANY_OTHER in labels, dict(sorted(groups.items())))
        return term, [[term.level_codes.get(label, UNSEEN)] for label in labels]

    def _bands(self, variable: str, rows: Sequence[_Row]) -> tuple[Term, list[list[int]]]:
        """Return the bands of a number or a date, and each row's level codes. Raise for a gap or an overlap."""
        empty_rows = [row for row in rows if not row.is_band and _level_name(row.level) == MISSING]
        _refuse_repeats(empty_rows, [f"an empty {quoted(variable)}"] * len(empty_rows))
        rows = [row if row.is_band or row in empty_rows else _with_band_from_level(row) for row in rows]
        bands = [row for row in rows if row.is_band]
        raise_together(list(_band_faults(variable, bands)))
        column = NumericColumn(self._column(variable), dated=any(row.start.is_date or row.end.is_date for row in bands))
        term, codes_by_range = band_term(variable, column, [row.ends for row in bands], bool(empty_rows))
        return term, [codes_by_range[row.ends] if row.is_band else [term.level_codes[MISSING]] for row in rows]


def _level_name(label: str) -> str:
    if label.casefold() in _ANY_OTHER_NAMES:
        return ANY_OTHER
    return MISSING if label in _EMPTY_NAMES else label


def _with_band_from_level(row: _Row) -> _Row:
    """Return a row among bands with the band that its level stands for: a label such as `<26`, or a whole number."""
    number = parse_number(row.level)
    texts = (row.level, f"{number + 1:.0f}") if number % 1 == 0 else band_label_ends(row.level)
    bounds = []
    for text, open_end in zip(texts or (), (-math.inf, math.inf), strict=False):
        is_day = math.isnan(parse_number(text)) and bool(text)
        value = NumericColumn("", dated=is_day).parse(text) if text else open_end
        bounds.append(_Bound(value, text, is_day))
    if not bounds or any(math.isnan(bound.value) for bound in bounds):
        raise RatefitError(
            f"{row.location}: the other rows of {quoted(row.variable)} are bands, and {quoted(row.level)} is not. Give "
            "its `from` and `to`. The level for an empty cell is `missing`."
        )
    return row._replace(start=bounds[0], end=bounds[1])


def _band_faults(variable: str, bands: Sequence[_Row]) -> Iterator[str]:
    """Yield a message for each band that is empty, and for each gap or overlap between neighbouring bands."""
    rule = "A band includes its `from` and stops just short of its `to`, so each `to` should be the next `from`."
    if len(bands) > limits.LEVELS:
        yield f"{bands[0].location}: {quoted(variable)} has {len(bands):,} bands, past the limit of {limits.LEVELS:,}."
        return
    bounds = [(row, bound) for row in bands for bound in (row.start, row.end) if bound.text]
    for row, bound in bounds:
        if bound.is_date != bounds[0][1].is_date:
            yield f"{row.location}: the bands of {quoted(variable)} mix dates and numbers. Write each as YYYY-MM-DD."
            return
    for row in bands:
        if row.start.value >= row.end.value:
            yield f"{row.location}: the band from {row.start.text} to {row.end.text} holds nothing. {rule}"
    for below, above in pairwise(sorted(bands, key=lambda row: row.ends)):
        if below.end.value < above.start.value:
            yield (
                f"{above.location}: {quoted(variable)} has a gap from {below.end.text} to {above.start.text}, after "
                f"the band at {below.location}. {rule}"
            )
        elif below.end.value > above.start.value:
            yield f"{above.location}: this band of {quoted(variable)} overlaps the one at {below.location}. {rule}"


def _refuse_repeats(rows: Sequence[_Row], descriptions: Sequence[str]) -> None:
    first_rows: dict[str, _Row] = {}
    for row, description in zip(rows, descriptions, strict=True):
        if (first := first_rows.setdefault(description, row)) is not row:
            raise RatefitError(f"{row.location}: {description} already has a row, at {first.location}. Keep one.")
