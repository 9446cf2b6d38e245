"""A rate book as one SELECT, for SQLite, DuckDB and PostgreSQL alike.

Each distinct cell is read once, and each distinct risk priced once, by joins that any planner can hash. The joins go
in stages, since SQLite allows 64 in a query.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.conditions import Condition
from ratefit.export.rate_book import Cover, RateBook, sources_of
from ratefit.export.sql_cells import (
    DOUBLE,
    among,
    as_cell,
    comment,
    folded,
    has_digit,
    may_be_typed,
    number,
    reading,
    text,
    untyped,
)
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.io.parse.dates import to_years
from ratefit.io.parse.spelling import boolean_spellings, other_spellings
from ratefit.plan.columns import InputColumn
from ratefit.plan.part import PRODUCT, SUM, Part
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey
from ratefit.terms.lookup import BAND_EDGE_TOLERANCE
from ratefit.values import parse_number as parsed

_JOINS = 40
_RAISED = f"x + ABS(x) * {BAND_EDGE_TOLERANCE}"  # the same as lowering each cut


class _Step(NamedTuple):
    """A table's or a condition's figures for a risk `r`, and what must be joined to give them."""

    joins: list[str]
    figures: list[str]


def tariff_sql(book: RateBook, heading: Sequence[str]) -> str:
    return "\n".join([*map(comment, heading), _Query(book).text, ""])


class _Query:
    def __init__(self, book: RateBook) -> None:
        columns = dict.fromkeys(source.column for source in sources_of(book))
        self.cells = {column: f"c{place}" for place, column in enumerate(columns, 1)}
        self.named, self.clauses, self.last = dict[str, str](), list[str](), "risks"
        cells = ",\n    ".join(f"{as_cell(column)} AS {cell}" for column, cell in self.cells.items())
        self.clauses.append(f"risks AS MATERIALIZED (\n  SELECT DISTINCT\n    {cells}\n  FROM policies AS p\n)")
        premium = "\n    + ".join(self._cover(peril, cover) for peril, cover in book.labelled_items())
        self.text = f"SELECT p.*, CAST({premium} AS {DOUBLE}) AS premium FROM policies AS p"
        if columns:
            kept = ", ".join(self.cells.values())
            priced = self._with(
                "priced", "The premium per policy-year", f"SELECT {kept},\n    {premium} AS premium\n  FROM {self.last}"
            )
            same = "\n  AND ".join(f"q.{cell} = {as_cell(column)}" for column, cell in self.cells.items())
            select = f"SELECT p.*, q.premium\nFROM policies AS p\nLEFT JOIN {priced} AS q\n  ON {same}"
            self.text = "WITH " + ",\n".join(self.clauses) + f"\n{select}"

    def _with(self, stem: str, about: str, query: str, columns: Iterable[str] = ()) -> str:
        """The name of a query, which is written only once."""
        if (key := f"{list(columns)}{query}") not in self.named:
            self.named[key], listed = f"{stem}_{len(self.named) + 1}", f" ({', '.join(columns)})" if columns else ""
            self.clauses.append(f"{comment(about)}\n{self.named[key]}{listed} AS MATERIALIZED (\n  {query}\n)")
        return self.named[key]

    def _values(self, stem: str, about: str, columns: list[str], rows: Iterable[Iterable[str]]) -> str:
        return self._with(stem, about, "VALUES\n  " + ",\n  ".join(f"({', '.join(row)})" for row in rows), columns)

    def _read(self, source: InputColumn) -> str:
        return self._with("read", f"{source.column}, as {source.read_as}", reading(source, self.cells[source.column]))

    def _join(self, query: str, source: InputColumn) -> str:
        return f"LEFT JOIN {query} ON {query}.cell = r.{self.cells[source.column]}"

    def _stages(self, about: str, steps: Sequence[_Step], signs: Sequence[str]) -> list[str]:
        """Columns of the last stage that combine each of the steps' figures, each by its own sign."""
        batches: list[list[_Step]] = []
        for step in steps:
            if not batches or sum(len(each.joins) for each in (*batches[-1], step)) > _JOINS:
                batches.append([])
            batches[-1].append(step)
        found: list[list[str]] = [[] for _ in signs]
        for batch in batches:
            columns = []
            for place, sign in enumerate(signs):
                found[place].append(f"f{len(self.named)}_{place}")
                columns.append(f"\n    {sign} ".join(each.figures[place] for each in batch) + f" AS {found[place][-1]}")
            joins = "\n  ".join(dict.fromkeys(join for each in batch for join in each.joins))
            selected = ",\n    ".join(["r.*", *columns])
            self.last = self._with("stage", about, f"SELECT {selected}\n  FROM {self.last} AS r\n  {joins}")
        return ["".join(f" {sign} {each}" for each in own) for sign, own in zip(signs, found, strict=True)]

    def _cover(self, peril: str, cover: Cover) -> str:
        factors = [self._part(f"{peril} {part.name}".strip(), part) for part in cover.parts]
        offsets = [self._offset(cover.offsets[each]) for each in cover.times]
        premium = " * ".join(factors) + self._stages(f"{peril} offsets".strip(), offsets, "*")[0]
        (holds,) = self._stages(
            f"Who has the cover of {peril}", [self._condition(*each) for each in cover.conditions], "*"
        )
        return f"CASE 1{holds} WHEN 1 THEN {premium} WHEN 0 THEN 0 END" if holds else premium

    def _part(self, about: str, part: Part) -> str:
        steps = [self._table(table, part.combine == PRODUCT) for table in part.tables]
        rest, *drifts = self._stages(about, steps, ["*" if part.combine == PRODUCT else "+", *"+" * len(part.drifts)])
        total, floor = f"({number(part.base)}{rest})", number(part.floor)
        firm = [
            f"ABS({number(base)}{own}) <= {number(PROBE_TOLERANCE)}"
            for base, own in zip(part.drifts, drifts, strict=True)
        ]
        if part.combine in (PRODUCT, SUM):
            firm += [f"{total} > {floor}"] * (part.combine == SUM)
            return f"CASE WHEN {' AND '.join(firm)} THEN {total} END" if firm else total
        share = f"CASE WHEN {total} < -700 THEN 1 WHEN {total} < 700 THEN 1 / (1 + EXP({total})) END"
        return f"CASE WHEN {' AND '.join(firm)} THEN {share} WHEN {total} < {floor} THEN 1 END" if firm else share

    def _table(self, table: RateTable, in_product: bool) -> _Step:
        if len(table.keys) == 1 and not table.polynomials and not table.drifts:
            values = dict(zip(table.cells[:, 0].tolist(), map(number, table.values), strict=True))
            found, join = self._key(table.keys[0], table.name, lambda row: values.get(row, "NULL"))
            return _Step([join], [f"{found}.n"])
        keys = [self._key(key, key.term.name, lambda row: "NULL" if row == NO_ROW else str(row)) for key in table.keys]
        polynomials = [self._polynomial(each) for each in table.polynomials]
        layers, pieces = np.array([table.values, *table.drifts]), table.values.shape[1::2]
        powers = list(product(*map(range, table.values.shape[2::2])))
        rows = []
        for (place, cell), piece in product(enumerate(table.cells.tolist()), product(*map(range, pieces))):
            figures = layers[(slice(None), place, *(part for each in piece for part in (each, slice(None))))].ravel()
            rows += [[*map(str, (*cell, *piece)), *map(number, figures)]] * bool(np.isfinite(figures).all())
        sides = [f"n{place}" for place in range(len(keys) + len(polynomials))]
        names = [f"a{place}" for place in range(len(layers) * len(powers))]
        own = self._values("table", table.name, [*sides, *names], rows)
        same = " AND ".join(
            f"{own}.{side} = {found}.n" for side, (found, _) in zip(sides, [*keys, *polynomials], strict=True)
        )
        times = [
            "".join(f" * {found}.d" * power for (found, _), power in zip(polynomials, each, strict=True))
            for each in powers
        ]
        terms = [f"CAST({own}.{each} AS {DOUBLE}){times[place % len(powers)]}" for place, each in enumerate(names)]
        sums = [f"({' + '.join(terms[at : at + len(powers)])})" for at in range(0, len(terms), len(powers))]
        if in_product and polynomials:  # PostgreSQL would stop at an overflow
            sums[0] = f"CASE WHEN ABS{sums[0]} < 700 THEN EXP{sums[0]} END"
        return _Step([*(join for _, join in (*keys, *polynomials)), f"LEFT JOIN {own} ON {same}"], sums)

    def _polynomial(self, polynomial: PiecewisePolynomial) -> tuple[str, str]:
        """A query of each cell's piece `n` and its distance `d` from that piece's origin; and how to join it."""
        values = self._read(polynomial.input_column)
        if polynomial.curve.is_logarithmic:
            values = f"(SELECT cell, CASE WHEN x > 0 THEN LN(x) END AS x FROM {values}) AS logs"
        piece = _banded("x", polynomial.cuts, list(map(str, range(len(polynomial.origins)))))
        origin = _banded("x", polynomial.cuts, list(map(number, polynomial.origins)))
        found = self._with(
            "curve", polynomial.term.name, f"SELECT cell, {piece} AS n,\n    x - {origin} AS d\n  FROM {values}"
        )
        return found, self._join(found, polynomial.input_column)

    def _key(self, key: TableKey, about: str, figure: Callable[[int], str]) -> tuple[str, str]:
        """A query of each cell's `n`, which is the `figure` of its row; and how to join it."""
        lookup, source = key.lookup, key.input_column

        def of(code: int | None) -> str:
            return figure(key.row(code))

        empty, joins, unlisted = of(lookup.empty_code), f"{self._read(source)} AS v", ""
        if lookup.match_by == "band":
            found = _banded(_RAISED, lookup.cuts, list(map(of, lookup.codes.values())))
        else:
            joins, listed, unlisted = self._listed(key, about, of)
            found = f"CASE WHEN {listed} IS NOT NULL THEN l.n WHEN {unlisted} THEN {of(lookup.unlisted_code)} END"
            found = "l.n" if lookup.unlisted_code is None else found
        value = f"CAST(CASE WHEN v.label = '' THEN {empty} ELSE {found} END AS {DOUBLE}) AS n"
        if not lookup.area_map:
            query = self._with("rate", about, f"SELECT v.cell, {value}\n  FROM {joins}")
            return query, self._join(query, source)
        new = f"CASE WHEN v.label = '' THEN {int(lookup.empty_code == lookup.unlisted_code)}"
        new += f" WHEN {listed} IS NULL AND {unlisted} THEN 1 END"
        query = self._with("rate", about, f"SELECT v.cell, {value},\n    {new} AS is_new\n  FROM {joins}")
        return self._placed(key, about, query, of)

    def _listed(self, key: TableKey, about: str, of: Callable[[int | None], str]) -> tuple[str, str, str]:
        """The cells `v` joined to their list, the column that shows one found, and when else it is a new level."""
        lookup, cells = key.lookup, self._read(key.input_column)
        if lookup.match_by != "label":
            points = {
                label: key.term.numeric_column.parse(label) if key.input_column.read_as == "date" else parsed(label)
                for label in lookup.codes
            }
            rows = [(number(points[label]), of(code)) for label, code in lookup.codes.items()]
            own = self._values("levels", about, ["x", "n"], rows)
            # Of days, since a date in years may differ in its last digit.
            same = "ABS(l.x - v.x) < 1e-6" if key.input_column.read_as == "date" else f"CAST(l.x AS {DOUBLE}) = v.x"
            return f"{cells} AS v\n  LEFT JOIN {own} AS l ON {same}", "l.x", "v.x IS NOT NULL"
        codes: Mapping[str, int | None] = {**lookup.codes, **lookup.aliases}
        own = self._values("levels", about, ["label", "n"], ((text(label), of(code)) for label, code in codes.items()))
        if may_be_typed(codes):
            respelt = f"SELECT v.cell, COALESCE(l.label, {untyped('v.label')}) AS label\n  FROM {cells} AS v"
            cells = self._with("read", f"{about}, as listed", f"{respelt} LEFT JOIN {own} AS l ON l.label = v.label")
        joins = f"{cells} AS v\n  LEFT JOIN {own} AS l ON l.label = v.label"
        if lookup.unlisted_code is None:
            return joins, "l.label", ""
        known, alike = (folded(each, lookup.codes) for each in ("label", "v.label"))
        joins += f"\n  LEFT JOIN (SELECT DISTINCT {known} AS slip FROM {own}) AS s ON s.slip = {alike}"
        return joins, "l.label", "s.slip IS NULL"

    def _placed(self, key: TableKey, about: str, levels: str, of: Callable[[int | None], str]) -> tuple[str, str]:
        """A new level takes the rate of the nearest area, if that is within reach."""
        assert key.lookup.area_map is not None
        centres, stretch, reach = key.lookup.area_map
        rows = ((of(code), *map(number, centre)) for code, centre in enumerate(centres, len(key.term.levels)))
        areas = self._values("areas", f"Areas of {about}", ["n", "x", "y"], rows)
        gaps = [f"(a.{axis} - {axis}s.x * {number(scale)})" for axis, scale in zip("xy", stretch, strict=True)]
        distances = f"SELECT a.n, {' + '.join(f'{gap} * {gap}' for gap in gaps)} AS distance FROM {areas} AS a"
        nearest = f"(SELECT n FROM ({distances}) AS gaps\n"
        nearest += f"      WHERE distance <= {number(reach**2)} ORDER BY distance LIMIT 1)"
        cells = [self.cells[each.column] for each in (key.input_column, *key.coordinates)]
        sides = zip(("k", "xs", "ys"), (levels, *map(self._read, key.coordinates)), cells, strict=True)
        query = self._with(
            "place",
            f"{about}, with new levels by their coordinates",
            f"SELECT d.*, CASE WHEN xs.label <> '' AND xs.x IS NULL OR ys.label <> '' AND ys.x IS NULL THEN NULL\n"
            f"    WHEN k.is_new = 1 THEN COALESCE(CAST({nearest} AS {DOUBLE}), k.n) ELSE k.n END AS n\n"
            f"  FROM (SELECT DISTINCT {', '.join(dict.fromkeys(cells))} FROM risks) AS d"
            + "".join(f"\n  LEFT JOIN {own} AS {alias} ON {alias}.cell = d.{cell}" for alias, own, cell in sides),
        )
        return query, f"LEFT JOIN {query} ON " + " AND ".join(f"{query}.{cell} = r.{cell}" for cell in cells)

    def _offset(self, source: InputColumn) -> _Step:
        values = self._read(source)
        return _Step([self._join(values, source)], [f"CASE WHEN {values}.x > 0 THEN {values}.x END"])

    def _condition(self, condition: Condition, sources: Sequence[InputColumn]) -> _Step:
        """1 or 0; NULL if a number or a date cannot be read."""
        own = list(map(self._read, sources))
        joins, dated = list(map(self._join, own, sources)), sources[0].read_as == "date"
        values = to_years(condition.days) if dated else np.array(list(map(parsed, condition.values)))
        if condition.is_ordering:
            empty = " OR ".join(f"{each}.label = ''" for each in own)
            bound = f"{own[1]}.x" if condition.other_column else number(values[0])
            holds = _ordered(f"{own[0]}.x", condition.operator, bound, dated)
            return _Step(joins, [f"CASE WHEN {empty} THEN 0 WHEN {holds} THEN 1 WHEN NOT ({holds}) THEN 0 END"])
        spelt = [
            each
            for value in condition.values
            for each in (value, *other_spellings(value, False), *boolean_spellings(value))
        ]
        same = (
            " OR ".join(f"ABS({own[0]}.x - {number(each)}) < 1e-6" for each in values)
            if dated
            else among(f"{own[0]}.label", spelt)
        )
        # A date in another form may be the very one that is meant.
        unread = f" WHEN {own[0]}.x IS NULL AND {has_digit(f'{own[0]}.label')} THEN NULL" * dated
        wanted = condition.operator == "in"
        return _Step(joins, [f"CASE WHEN {same} THEN {int(wanted)}{unread} ELSE {int(not wanted)} END"])


def _ordered(value: str, sign: str, bound: str, dated: bool) -> str:
    return f"FLOOR(({value} - {bound}) * 365.25e0 + 0.5e0) {sign} 0" if dated else f"{value} {sign} {bound}"


def _banded(value: str, cuts: Sequence[float] | Array, figures: Sequence[str]) -> str:
    if not len(cuts):
        return figures[0]
    below = "".join(f"\n    WHEN {value} < {number(cut)} THEN {each}" for cut, each in zip(cuts, figures, strict=False))
    return f"CASE{below}\n    WHEN x IS NOT NULL THEN {figures[-1]} END"
