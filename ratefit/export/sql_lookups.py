"""This module writes the SQL that takes a policy's cell to its row of a rate table, or to its piece of a curve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ratefit.arrays import Array
from ratefit.export.sql_cells import (
    DOUBLE,
    can_have_type_padding,
    lookalike_key_sql,
    number_literal,
    strip_type_padding,
    text_literal,
)
from ratefit.export.sql_query import QueryBuilder
from ratefit.plan.rate_table import PiecewisePolynomial, TableKey
from ratefit.terms.lookup import BAND_EDGE_TOLERANCE, AreaMap
from ratefit.values import parse_number

# Raising a value by the tolerance has the same effect as lowering each band boundary by it, which `predict` does.
_VALUE_WITH_TOLERANCE = f"x + ABS(x) * {BAND_EDGE_TOLERANCE}"


class SqlLookup(NamedTuple):
    """A CTE that gives a result in its column `n`, and the clause that joins it to the risk `r`."""

    cte: str
    join: str


class _LevelMatch(NamedTuple):
    """The SQL that matches the cells `v` of a column to the list `l` of a variable's levels."""

    from_clause: str
    listed_column: str  # this is NULL for a cell that is not in the list
    is_new_level: str  # the condition for such a cell to be priced as a new level, and not refused


def polynomial_lookup(builder: QueryBuilder, polynomial: PiecewisePolynomial) -> SqlLookup:
    """Add a CTE with each cell's piece `n` of a polynomial, and its distance `d` from the origin of that piece."""
    numbers = builder.read_column(polynomial.input_column)
    variable = polynomial.term.name
    if polynomial.curve.is_logarithmic:
        numbers = f"(SELECT cell, CASE WHEN x > 0 THEN LN(x) END AS x FROM {numbers}) AS logs"
        variable = f"the log of {variable}"
    piece = _case_by_band("x", polynomial.cuts, list(map(str, range(len(polynomial.origins)))))
    origin = _case_by_band("x", polynomial.cuts, list(map(number_literal, polynomial.origins)))
    cte = builder.add(
        "curve",
        [f"Find the piece of the curve (n) for {variable}, and the distance from the origin of that piece (d)."],
        f"SELECT cell, {piece} AS n,\n    x - {origin} AS d\n  FROM {numbers}",
    )
    return SqlLookup(cte, builder.join_on_cell(cte, polynomial.input_column))


@dataclass(frozen=True)
class KeyLookupWriter:
    """The writer of the CTEs that look up one key of a rate table.

    Attributes:
        result_for_row: Gives the SQL literal that the look-up returns for a row of the key, or for `NO_ROW`.
        result_name: What the comments call that result, such as "relativity".
    """

    builder: QueryBuilder
    key: TableKey
    result_for_row: Callable[[int], str]
    result_name: str

    def write(self) -> SqlLookup:
        """Add the CTEs, the last of which has the result `n` for each cell, or NULL if the cell has no rate."""
        lookup = self.key.lookup
        cells = self.builder.read_column(self.key.input_column)
        if lookup.match_by == "band":
            result = _case_by_band(_VALUE_WITH_TOLERANCE, lookup.cuts, list(map(self._result, lookup.codes.values())))
            return self._on_cell(self._add_result_cte(result, f"{cells} AS v"))

        match = self._match_labels(cells) if lookup.match_by == "label" else self._match_numbers(cells)
        result = "l.n"
        if lookup.unlisted_code is not None:
            result = (
                f"CASE WHEN {match.listed_column} IS NOT NULL THEN l.n "
                f"WHEN {match.is_new_level} THEN {self._result(lookup.unlisted_code)} END"
            )
        if not lookup.area_map:
            return self._on_cell(self._add_result_cte(result, match.from_clause))
        is_new = (
            f"CASE WHEN v.label = '' THEN {int(lookup.empty_code == lookup.unlisted_code)}"
            f" WHEN {match.listed_column} IS NULL AND {match.is_new_level} THEN 1 END"
        )
        results = self._add_result_cte(result, match.from_clause, f",\n    {is_new} AS is_new")
        return self._place_new_levels(results, lookup.area_map)

    def _result(self, code: int | None) -> str:
        return self.result_for_row(self.key.row(code))

    def _on_cell(self, cte: str) -> SqlLookup:
        return SqlLookup(cte, self.builder.join_on_cell(cte, self.key.input_column))

    def _add_result_cte(self, result: str, from_clause: str, further_columns: str = "") -> str:
        """Add the CTE whose `n` is `result`, or the result of an empty cell where the label is empty."""
        if_empty = self._result(self.key.lookup.empty_code)
        value = f"CAST(CASE WHEN v.label = '' THEN {if_empty} ELSE {result} END AS {DOUBLE}) AS n"
        description = f"Look up the {self.result_name} (n) for each value of {self.key.term.name}."
        return self.builder.add("rate", [description], f"SELECT v.cell, {value}{further_columns}\n  FROM {from_clause}")

    def _add_levels_cte(self, level_column: str, rows: Sequence[tuple[str, str]]) -> str:
        description = f"These are the levels of {self.key.term.name}, each with its {self.result_name} (n)."
        return self.builder.add_values("levels", [description], [level_column, "n"], rows)

    def _match_numbers(self, cells: str) -> _LevelMatch:
        """Add the list of a factor's levels as numbers, and return how to match cells to it by value."""
        is_date = self.key.input_column.read_as == "date"
        parse = self.key.term.numeric_column.parse if is_date else parse_number
        rows = [(number_literal(parse(label)), self._result(code)) for label, code in self.key.lookup.codes.items()]
        levels = self._add_levels_cte("x", rows)
        # A date in years may differ in its last digit, so dates are matched with a tolerance of far less than a day.
        is_equal = "ABS(l.x - v.x) < 1e-6" if is_date else f"CAST(l.x AS {DOUBLE}) = v.x"
        return _LevelMatch(f"{cells} AS v\n  LEFT JOIN {levels} AS l ON {is_equal}", "l.x", "v.x IS NOT NULL")

    def _match_labels(self, cells: str) -> _LevelMatch:
        """Add the list of a factor's labels, and return how to match cells to it as text."""
        lookup = self.key.lookup
        codes: Mapping[str, int | None] = {**lookup.codes, **lookup.aliases}
        levels = self._add_levels_cte(
            "label", [(text_literal(label), self._result(code)) for label, code in codes.items()]
        )
        if can_have_type_padding(codes):
            cells = self.builder.add(
                "read",
                [f"Remove trailing decimal zeros or a midnight time from unlisted values of {self.key.term.name}."],
                f"SELECT v.cell, COALESCE(l.label, {strip_type_padding('v.label')}) AS label\n  FROM {cells} AS v"
                f" LEFT JOIN {levels} AS l ON l.label = v.label",
            )
        from_clause = f"{cells} AS v\n  LEFT JOIN {levels} AS l ON l.label = v.label"
        if lookup.unlisted_code is None:
            return _LevelMatch(from_clause, "l.label", "FALSE")
        # As in `predict`, a label that looks like a misspelling of a listed one is refused, and is not a new level.
        listed_key = lookalike_key_sql("label", lookup.codes)
        cell_key = lookalike_key_sql("v.label", lookup.codes)
        from_clause += f"\n  LEFT JOIN (SELECT DISTINCT {listed_key} AS slip FROM {levels}) AS s ON s.slip = {cell_key}"
        return _LevelMatch(from_clause, "l.label", "s.slip IS NULL")

    def _place_new_levels(self, results: str, area_map: AreaMap) -> SqlLookup:
        """Add a CTE in which a new level takes the result of the nearest area, if that area is near enough.

        It has a row for each distinct label and pair of coordinates. A coordinate that is not a number gives NULL.
        """
        builder, key = self.builder, self.key
        nearest_area = self._nearest_area_query(area_map)
        aliases = [builder.aliases[input_column.column] for input_column in (key.input_column, *key.coordinates)]
        ctes = [results, *map(builder.read_column, key.coordinates)]
        joins = "".join(
            f"\n  LEFT JOIN {cte} AS {name} ON {name}.cell = d.{alias}"
            for name, cte, alias in zip(("k", "xs", "ys"), ctes, aliases, strict=True)
        )
        placed = builder.add(
            "place",
            [f"Give a new level of {key.term.name} the {self.result_name} of the nearest area within reach."],
            "SELECT d.*, CASE WHEN xs.label <> '' AND xs.x IS NULL OR ys.label <> '' AND ys.x IS NULL THEN NULL\n"
            f"    WHEN k.is_new = 1 THEN COALESCE(CAST({nearest_area} AS {DOUBLE}), k.n) ELSE k.n END AS n\n"
            f"  FROM (SELECT DISTINCT {', '.join(dict.fromkeys(aliases))} FROM risks) AS d{joins}",
        )
        same_cells = " AND ".join(f"{placed}.{alias} = r.{alias}" for alias in aliases)
        return SqlLookup(placed, f"LEFT JOIN {placed} ON {same_cells}")

    def _nearest_area_query(self, area_map: AreaMap) -> str:
        """Add the list of areas, and return a subquery for the result of the one nearest to (xs.x, ys.x), or NULL."""
        first_area_code = len(self.key.term.levels)
        rows = [
            (self._result(code), *map(number_literal, centre))
            for code, centre in enumerate(area_map.centres, first_area_code)
        ]
        description = (
            f"These are the areas of {self.key.term.name}, each with its {self.result_name} (n) and centre (x, y)."
        )
        areas = self.builder.add_values("areas", [description], ["n", "x", "y"], rows)
        dx, dy = (
            f"(a.{axis} - {axis}s.x * {number_literal(scale)})"
            for axis, scale in zip("xy", area_map.stretch, strict=True)
        )
        squared_distances = f"SELECT a.n, {dx} * {dx} + {dy} * {dy} AS distance FROM {areas} AS a"
        return (
            f"(SELECT n FROM ({squared_distances}) AS gaps\n"
            f"      WHERE distance <= {number_literal(area_map.max_distance**2)} ORDER BY distance LIMIT 1)"
        )


def _case_by_band(value: str, cuts: Sequence[float] | Array, results: Sequence[str]) -> str:
    """Return the SQL that picks the result of the band in which `value` falls. There is one more result than cuts."""
    if not len(cuts):
        return results[0]
    cases = "".join(
        f"\n    WHEN {value} < {number_literal(cut)} THEN {result}" for cut, result in zip(cuts, results, strict=False)
    )
    return f"CASE{cases}\n    WHEN x IS NOT NULL THEN {results[-1]} END"
