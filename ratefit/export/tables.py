"""A rate book as CSV files. They are for a program, so a label stands exactly as the data has it, with no guard."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.export.rate_book import Cover, RateBook
from ratefit.io.parse.dates import iso_date, to_days
from ratefit.plan.columns import InputColumn
from ratefit.plan.part import PRODUCT, SUM, Part
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey
from ratefit.tariff.tables.classes import unique_column_names
from ratefit.values import plain_number

_FIGURES = {PRODUCT: "relativity", SUM: "addition"}
_MOST_ROWS = 100_000  # past this, a two-way table lists classes of labels and not each label

Row = dict[str, Any]
Entries = Mapping[int, list[tuple[int, Row]]]  # for each row of a key: what is written for it, and in what place


def csv_of(rows: Sequence[Mapping[str, Any]], columns: Iterable[str] = ()) -> bytes:
    columns = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    return lines_of([columns, *([row.get(name) for name in columns] for row in rows)])


def lines_of(rows: Iterable[Iterable[Any]]) -> bytes:
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows([_cell(each) for each in row] for row in rows)
    return lines.getvalue().encode()


def _cell(value: Any) -> Any:
    return (None if np.isnan(value) else repr(float(value))) if isinstance(value, float) else value


class Marks(NamedTuple):
    """The keys of the rows that stand for no one label. They get more brackets if the data has such a label."""

    depth: int

    @classmethod
    def of(cls, book: RateBook) -> "Marks":
        labels = {
            label for cover in book.values() for t in cover.tables for key in t.keys for label in key.lookup.codes
        }
        taken = (re.fullmatch(r"(\(+)(any other|empty|area \d+)\)+", label) for label in labels)
        return cls(1 + max((len(match[1]) for match in taken if match), default=0))

    def __call__(self, words: str) -> str:
        return "(" * self.depth + words + ")" * self.depth


class Tables:
    def __init__(self, book: RateBook) -> None:
        self.mark, self.files, self.index = Marks.of(book), {"index.csv": b"", "base.csv": b""}, list[Row]()
        bases, covers = list[Row](), list[Row]()
        self.files |= {"covers.csv": b""}
        for peril, cover in book.labelled_items():
            for part in cover.parts:
                bases.append({"peril": peril, "part": part.name, "combine": part.combine, "base": part.base})
                bases[-1] |= (
                    {"floor": part.floor} if part.combine == SUM or (part.drifts and part.combine != PRODUCT) else {}
                )
                bases[-1] |= {f"drift_{number}": each for number, each in enumerate(part.drifts, 1)}
                for table in part.tables:
                    self._table(peril, part, table)
            self._offsets(peril, cover)
            covers += _conditions(peril, cover)
        columns = ("peril", "part", "table", "key", "column", "read_as", "match", "empty")
        self.files |= {
            "index.csv": csv_of(self.index, columns),
            "base.csv": csv_of(bases),
            "covers.csv": csv_of(covers),
        }
        if not covers:
            del self.files["covers.csv"]

    def _add(self, words: Sequence[str], rows: Sequence[Row]) -> str:
        """Under a name that is safe, and differs from the others, on every system."""
        stem = re.sub(r"[^\w-]+", "_", "_".join(filter(None, words)).replace(":", "_x_")).strip("_")[:60] or "table"
        stem += "_" * bool(re.fullmatch(r"(?i)con|prn|aux|nul|com\d|lpt\d", stem))
        taken = {name.casefold() for name in self.files}
        name = next(
            own for n in range(1, len(taken) + 2) if (own := f"{stem}{f'_{n}' * (n > 1)}.csv").casefold() not in taken
        )
        self.files[name] = csv_of(rows)
        return name

    def _table(self, peril: str, part: Part, table: RateTable) -> None:
        figures = [_FIGURES.get(part.combine, "log_odds"), *(f"drift_{n}" for n in range(1, len(table.drifts) + 1))]
        names, symbols = _headings(table, figures)
        stem, alone = [peril, "" if part.name == "premium" else part.name, table.name], len(table.dimensions) == 1
        entries = [self._entries(key, name, alone) for key, name in zip(table.keys, names, strict=True)]
        index = [self._about(key, name, stem) for key, name in zip(table.keys, names, strict=True)]
        size = sum(prod(len(own[row]) for own, row in zip(entries, cell, strict=True)) for cell in table.cells.tolist())
        for at, key in enumerate(table.keys):
            if size > _MOST_ROWS and not alone and key.lookup.match_by == "label":
                members = sorted((place, row, own) for row, each in entries[at].items() for place, own in each)
                classes = [own | {"class": f"class {row + 1}"} for _, row, own in members]
                index[at]["classes"] = self._add([*stem, names[at], "classes"], classes)
                entries[at] = {row: [(row, {names[at]: f"class {row + 1}"})] for row in entries[at]}
        found = sorted(_rows(table, entries, symbols, part.combine == PRODUCT), key=lambda each: each[0])
        rows = [keys | dict(zip(figures, own, strict=True)) for _, keys, own in found]
        if any(key.lookup.match_by != "band" and key.lookup.unlisted_code is None for key in table.keys):
            rows.append(self._refusal(table, [*names, *symbols]))
        file = self._add(stem, rows)
        index += [
            _reading(polynomial.input_column, name, "formula")
            | _fitted(polynomial.input_column, polynomial.curve.low, polynomial.curve.high)
            for polynomial, name in zip(table.polynomials, symbols, strict=True)
        ]
        self.index += [{"peril": peril, "part": part.name, "table": file} | each for each in index]

    def _refusal(self, table: RateTable, names: Sequence[str]) -> Row:
        """The row of an unlisted value that gets no premium, whatever the table's other keys are."""
        row = Row()
        for side, name in zip(table.dimensions, names, strict=True):
            if isinstance(side, TableKey) and side.lookup.match_by != "band":
                row[name] = self.mark("any other")
            else:
                row |= _range(name, False, *(_point(side.input_column, end) for end in (-np.inf, np.inf)))
        return row

    def _entries(self, key: TableKey, name: str, alone: bool) -> Entries:
        lookup, levels, found = key.lookup, key.term.levels, list[tuple[int | None, Row]]()
        grouped = alone and any(code is not None and levels[code] != label for label, code in lookup.codes.items())
        if lookup.match_by == "band":
            found += _bands(key, name, alone)
        else:
            found += [(code, {name: label}) for label, code in lookup.codes.items()]
        if grouped:
            found = [(code, row | {"group": None if code is None else levels[code]}) for code, row in found]
        areas = range(len(lookup.area_map.centres)) if lookup.area_map else ()
        found += [(len(levels) + area, {name: self.mark(f"area {area + 1}")}) for area in areas]
        found += [(lookup.empty_code, {name: self.mark("empty")})] * (lookup.empty_code != lookup.unlisted_code)
        found += [(lookup.unlisted_code, {name: self.mark("any other")})]
        entries = defaultdict[int, list[tuple[int, Row]]](list)
        for place, (code, row) in enumerate(found):
            if key.row(code) != NO_ROW:
                entries[key.row(code)].append((place, row))
        return entries

    def _about(self, key: TableKey, name: str, stem: Sequence[str]) -> Row:
        lookup = key.lookup
        row = _reading(key.input_column, name, "range" if lookup.match_by == "band" else "equal")
        row |= _fitted(key.input_column, key.term.low, key.term.high) if lookup.match_by == "band" else {}
        if lookup.empty_code is not None:
            row["empty"] = "as unlisted" if lookup.empty_code == lookup.unlisted_code else "own row"
        if lookup.area_map:
            (centres, stretch, reach), columns = lookup.area_map, [each.column for each in key.coordinates]
            shared = {
                "x_column": columns[0],
                "x_scale": stretch[0],
                "y_column": columns[1],
                "y_scale": stretch[1],
                "reach": reach,
            }
            areas = [{"area": self.mark(f"area {n}"), "x": x, "y": y} | shared for n, (x, y) in enumerate(centres, 1)]
            row["areas"] = self._add([*stem, "areas"], areas)
        return row

    def _offsets(self, peril: str, cover: Cover) -> None:
        for source in (cover.offsets[each] for each in cover.times):
            symbol = _symbol(source.column, 1)
            file = self._add([peril, "offset", source.column], [{"relativity": f"exp(ln({symbol}))"}])
            self.index.append({"peril": peril, "part": "premium", "table": file} | _reading(source, symbol, "formula"))


def _headings(table: RateTable, figures: Sequence[str]) -> tuple[list[str], list[str]]:
    """Of its keys, and of the numbers in its formula. Each is its column's name, unless that would not do."""
    columns, keys = [each.input_column.column for each in table.dimensions], len(table.keys)
    wanted = [
        each.input_column.column if columns.count(each.input_column.column) == 1 else each.term.name
        for each in table.dimensions
    ]
    wanted[keys:] = (_symbol(name, number) for number, name in enumerate(wanted[keys:], 1))
    names = unique_column_names(wanted, ("from", "to", "group", "class", *figures))
    return names[:keys], names[keys:]


def _rows(
    table: RateTable, entries: Sequence[Entries], symbols: Sequence[str], in_product: bool
) -> Iterator[tuple[list[int], Row, list[float | str]]]:
    """Each with its place, its keys and its figures."""
    ranges = [
        _pieces(polynomial, name, len(table.dimensions) == 1)
        for polynomial, name in zip(table.polynomials, symbols, strict=True)
    ]
    for (at, cell), pieces in product(enumerate(table.cells.tolist()), product(*(range(len(each)) for each in ranges))):
        figures = [_figure(each[at], table.polynomials, pieces, symbols) for each in (table.values, *table.drifts)]
        if table.polynomials and in_product and figures[0]:
            figures[0] = f"exp({figures[0]})"
        for chosen in product(*(own[row] for own, row in zip(entries, cell, strict=True))):
            keys = (*(own for _, own in chosen), *(own[piece] for own, piece in zip(ranges, pieces, strict=True)))
            yield (
                [place for place, _ in chosen],
                {name: value for each in keys for name, value in each.items()},
                figures,
            )


def _bands(key: TableKey, name: str, alone: bool) -> Iterator[tuple[int | None, Row]]:
    """Neighbours that share a row are one band."""
    ends, codes = [-np.inf, *key.lookup.cuts, np.inf], list(key.lookup.codes.values())
    for _, run in groupby(range(len(codes)), lambda band: key.row(codes[band])):
        bands = list(run)
        low, high = (_point(key.input_column, ends[each]) for each in (bands[0], bands[-1] + 1))
        label = f"<{high}" if not bands[0] else f">={low}" if bands[-1] + 1 == len(codes) else f"{low}-<{high}"
        yield codes[bands[0]], {name: "any" if len(bands) == len(codes) else label} | _range(name, alone, low, high)


def _reading(source: InputColumn, name: str, match: str) -> Row:
    ends = {
        end: _point(source, each) for end, each in zip(("least", "most"), source.ends, strict=True) if np.isfinite(each)
    }
    row = {"key": name, "column": source.column, "read_as": source.read_as, "match": match, "empty": "no premium"}
    return row | ends | _missing(source)


def _fitted(source: InputColumn, low: float | None, high: float | None) -> Row:
    known = low is not None and high is not None
    return {"fitted_from": _point(source, low or 0.0), "fitted_to": _point(source, high or 0.0)} if known else {}


def _missing(source: InputColumn) -> Row:
    return {"missing": "|".join(source.missing)} if source.missing else {}


def _conditions(peril: str, cover: Cover) -> Iterator[Row]:
    for number, (condition, (source, *other)) in enumerate(cover.conditions, 1):
        row = {"peril": peril, "condition": number, "column": source.column, "read_as": source.read_as}
        values = map(iso_date, condition.days) if source.read_as == "date" else condition.values
        for each in [{"other_column": other[0].column}] if other else [{"value": value} for value in values]:
            yield row | {"operator": condition.operator} | each | _missing(source)


def _point(source: InputColumn, value: float) -> str:
    if source.read_as == "number":
        return plain_number(value)
    return iso_date(to_days(value)) if np.isfinite(value) else "0001-01-01" if value < 0 else "9999-12-31"


def _range(name: str, alone: bool, low: str, high: str) -> Row:
    prefix = "" if alone else f"{name}_"
    return {f"{prefix}from": low, f"{prefix}to": high}


def _symbol(name: str, number: int) -> str:
    return name if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in ("exp", "ln") else f"x{number}"


def _pieces(polynomial: PiecewisePolynomial, name: str, alone: bool) -> list[Row]:
    cuts = np.exp(polynomial.cuts) if polynomial.curve.is_logarithmic else polynomial.cuts
    return [
        _range(name, alone, *pair)
        for pair in pairwise(_point(polynomial.input_column, each) for each in (-np.inf, *cuts, np.inf))
    ]


def _figure(
    values: Array, polynomials: Sequence[PiecewisePolynomial], pieces: Sequence[int], symbols: Sequence[str]
) -> float | str:
    if not polynomials:
        return float(values)
    own = values[tuple(part for piece in pieces for part in (piece, slice(None)))]
    if np.isnan(own).any():
        return ""
    gaps = []
    for polynomial, piece, symbol in zip(polynomials, pieces, symbols, strict=True):
        value, origin = f"ln({symbol})" if polynomial.curve.is_logarithmic else symbol, float(polynomial.origins[piece])
        gaps.append(f"({value} {'-' if origin > 0 else '+'} {abs(origin)!r})" if origin else value)
    terms = [
        repr(float(each))
        + "".join(f" * {gap}" + f"^{power}" * (power > 1) for gap, power in zip(gaps, powers, strict=True) if power)
        for powers, each in np.ndenumerate(own)
        if each or (not own.any() and powers == (1,) * len(polynomials))
    ]
    return " + ".join(terms).replace(" + -", " - ")
