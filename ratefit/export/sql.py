"""This module writes an exported plan as one SELECT statement that runs on SQLite, DuckDB and PostgreSQL alike.

Each distinct cell is read once, and each distinct risk is priced once, by equality joins that any query planner can
hash. NULL stands for no rate, and carries through the arithmetic to the premium.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ratefit.data.conditions import Condition
from ratefit.export.exported_plan import CoverCondition, ExportedPeril, ExportedPlan, input_columns
from ratefit.export.sql_cells import DOUBLE, cell_as_text, comment, has_digit_test, membership_test, number_literal
from ratefit.export.sql_lookups import KeyLookupWriter, SqlLookup, polynomial_lookup
from ratefit.export.sql_query import JoinedValues, QueryBuilder
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.io.parse.dates import to_years
from ratefit.io.parse.spelling import boolean_spellings, other_spellings
from ratefit.plan.columns import InputColumn
from ratefit.plan.loadings import GROSS_PREMIUM, ROUNDING_TOLERANCE, Loadings
from ratefit.plan.part import PRODUCT, SUM, ZERO_SHARE, Part
from ratefit.plan.rate_table import NO_ROW, RateTable
from ratefit.values import parse_number

_MAX_EXPONENT = 700  # beyond about this, EXP overflows or underflows, and PostgreSQL would stop the whole query
_VALUE_NAME_BY_COMBINE = {PRODUCT: "relativity", SUM: "addition", ZERO_SHARE: "log-odds"}

_PURPOSE_COMMENT = "This query returns each row of the table policies with its annual premium, or NULL if it has none."
_GROSS_COMMENT = "The last column, gross_premium, adds the expenses and the profit to that premium."
_RISKS_COMMENT = "The first step, risks, lists each distinct combination of the rating columns, to be priced once."


def tariff_sql(exported: ExportedPlan, heading: Sequence[str], loadings: Loadings | None) -> str:
    """Return the content of `tariff.sql`, which starts with the lines of `heading` as comments."""
    builder = QueryBuilder(input_column.column for input_column in input_columns(exported.values()))
    premium = "\n    + ".join(_peril_premium(builder, name, peril) for name, peril in exported.labelled_items())
    comments = [*heading, _PURPOSE_COMMENT]
    if loadings:
        comments.append(_GROSS_COMMENT)
    if builder.aliases:
        comments.append(_RISKS_COMMENT)
        statement = _statement(builder, premium, loadings)
    else:
        premium = f"CAST({premium} AS {DOUBLE})"
        statement = f"SELECT p.*, {premium} AS premium{_gross_column(premium, loadings)} FROM policies AS p"
    return "\n".join([*map(comment, comments), statement, ""])


def _gross_column(premium: str, loadings: Loadings | None) -> str:
    """Return the SQL that adds the gross premium to a list of columns, or nothing if there are no loadings.

    It follows `Loadings.steps`. The minimum is a CASE, since GREATEST would give it to a policy that has no premium.
    """
    if loadings is None:
        return ""
    handling, fixed, ratio, minimum = map(
        number_literal, (1 + loadings.claims_handling, loadings.fixed, loadings.permissible_ratio, loadings.minimum)
    )
    gross = f"({premium} * {handling} + {fixed}) / {ratio}"
    if loadings.minimum:
        gross = f"CASE WHEN {gross} < {minimum} THEN {minimum} ELSE {gross} END"
    if loadings.round:
        unit = number_literal(loadings.round)
        gross = f"FLOOR(({gross}) / {unit} + {number_literal(0.5 + ROUNDING_TOLERANCE)}) * {unit}"
    return f",\n  {gross} AS {GROSS_PREMIUM}"


def _statement(builder: QueryBuilder, premium: str, loadings: Loadings | None) -> str:
    """Return the whole statement, which computes `premium` for each distinct risk and joins it back to the policies."""
    priced = builder.add(
        "priced",
        ["Calculate the premium per policy-year of each distinct risk."],
        f"SELECT {', '.join(builder.aliases.values())},\n    {premium} AS premium\n  FROM {builder.last_stage}",
    )
    same_cells = "\n  AND ".join(f"q.{alias} = {cell_as_text(column)}" for column, alias in builder.aliases.items())
    ctes = ",\n".join(builder.ctes)
    columns = f"p.*, q.premium{_gross_column('q.premium', loadings)}"
    return f"WITH {ctes}\nSELECT {columns}\nFROM policies AS p\nLEFT JOIN {priced} AS q\n  ON {same_cells}"


def _peril_premium(builder: QueryBuilder, peril_name: str, peril: ExportedPeril) -> str:
    """Add the CTEs of one peril, and return the SQL for its premium, which is 0 for a policy without its cover."""
    for_peril = f" for {peril_name}" if peril_name else ""
    premium = " * ".join(_part_value(builder, part, for_peril) for part in peril.parts)
    offsets = [_offset_value(builder, peril.offset_columns[name]) for name in peril.offsets]
    (times_offsets,) = builder.add_stages(f"Multiply the offsets{for_peril}, which must be above 0.", offsets, ["*"])
    premium += times_offsets
    if not peril.conditions:
        return premium
    tests = [_cover_test(builder, condition) for condition in peril.conditions]
    description = f"Test whether each risk has cover{for_peril} (1 for yes, 0 for no)."
    (times_tests,) = builder.add_stages(description, tests, ["*"])
    return f"CASE 1{times_tests} WHEN 1 THEN {premium} WHEN 0 THEN 0 END"


def _part_value(builder: QueryBuilder, part: Part, for_peril: str) -> str:
    """Add the CTEs of one part, and return the SQL for its value, which follows `Part.factor`."""
    tables = [_table_values(builder, table, part.combine) for table in part.tables]
    if part.combine == PRODUCT:
        description = f"Multiply the relativities of each risk{for_peril}."
    elif part.combine == SUM:
        description = f"Sum the additions to the base {part.name} of each risk{for_peril}."
    else:
        description = f"Sum the log-odds of the zero share of each risk{for_peril}."
    operators = ["*" if part.combine == PRODUCT else "+", *("+" for _ in part.drifts)]
    with_tables, *plus_table_drifts = builder.add_stages(description, tables, operators)

    total = f"({number_literal(part.base)}{with_tables})"
    floor = number_literal(part.floor)
    # A risk's rate is estimable only if its drifts cancel along every null direction.
    requirements = [
        f"ABS({number_literal(base_drift)}{plus_drifts}) <= {number_literal(PROBE_TOLERANCE)}"
        for base_drift, plus_drifts in zip(part.drifts, plus_table_drifts, strict=True)
    ]
    if part.combine == SUM:
        requirements.append(f"{total} > {floor}")
    is_valid = " AND ".join(requirements)
    if part.combine in (PRODUCT, SUM):
        return f"CASE WHEN {is_valid} THEN {total} END" if is_valid else total
    complement = (
        f"CASE WHEN {total} < -{_MAX_EXPONENT} THEN 1 WHEN {total} < {_MAX_EXPONENT} THEN 1 / (1 + EXP({total})) END"
    )
    return f"CASE WHEN {is_valid} THEN {complement} WHEN {total} < {floor} THEN 1 END" if is_valid else complement


def _table_values(builder: QueryBuilder, table: RateTable, combine: str) -> JoinedValues:
    """Add the CTEs of one rate table, and return the SQL for a risk's value and drifts from it."""
    if len(table.keys) == 1 and not table.polynomials and not table.drifts:
        # A one-way table needs no CTE of its own, because the look-up of its key can give the value directly.
        value_by_row = dict(zip(table.cells[:, 0].tolist(), map(number_literal, table.values), strict=True))
        value_name = _VALUE_NAME_BY_COMBINE[combine]
        lookup = KeyLookupWriter(builder, table.keys[0], lambda row: value_by_row.get(row, "NULL"), value_name).write()
        return JoinedValues([lookup.join], [f"{lookup.cte}.n"])

    key_lookups = [KeyLookupWriter(builder, key, _row_literal, "row number").write() for key in table.keys]
    curve_lookups = [polynomial_lookup(builder, polynomial) for polynomial in table.polynomials]
    lookups = [*key_lookups, *curve_lookups]
    monomials = _monomials(table, curve_lookups)
    index_columns = [f"n{position}" for position in range(len(lookups))]
    value_columns = [f"a{position}" for position in range((1 + len(table.drifts)) * len(monomials))]
    cte = builder.add_values(
        "table", _table_comments(table, combine), index_columns + value_columns, _table_rows(table)
    )
    same_cell = " AND ".join(
        f"{cte}.{column} = {lookup.cte}.n" for column, lookup in zip(index_columns, lookups, strict=True)
    )

    # The value has a coefficient for each monomial, and then so does each drift.
    expressions = []
    for start in range(0, len(value_columns), len(monomials)):
        coefficients = zip(value_columns[start:], monomials, strict=False)
        terms = [f"CAST({cte}.{column} AS {DOUBLE}){monomial}" for column, monomial in coefficients]
        expressions.append(f"({' + '.join(terms)})")
    if combine == PRODUCT and table.polynomials:
        log_relativity = expressions[0]
        expressions[0] = f"CASE WHEN ABS{log_relativity} < {_MAX_EXPONENT} THEN EXP{log_relativity} END"
    return JoinedValues([*(lookup.join for lookup in lookups), f"LEFT JOIN {cte} ON {same_cell}"], expressions)


def _row_literal(row: int) -> str:
    return "NULL" if row == NO_ROW else str(row)


def _monomials(table: RateTable, curve_lookups: Sequence[SqlLookup]) -> list[str]:
    """Return the SQL that follows each coefficient of a cell, such as " * curve_2.d * curve_2.d" for a square.

    The order is that of the coefficients in `RateTable.values`. A table without polynomials has one empty monomial.
    """
    monomials = []
    for powers in product(*map(range, table.values.shape[2::2])):
        distances = [lookup.cte for lookup, power in zip(curve_lookups, powers, strict=True) for _ in range(power)]
        monomials.append("".join(f" * {cte}.d" for cte in distances))
    return monomials


def _table_rows(table: RateTable) -> Iterator[list[str]]:
    """Yield the SQL literals for each cell and piece that has a rate: its indices, its coefficients and its drifts."""
    layers = np.array([table.values, *table.drifts])
    piece_combinations = product(*map(range, table.values.shape[1::2]))
    for (cell_index, cell), pieces in product(enumerate(table.cells.tolist()), piece_combinations):
        piece_index = [index for piece in pieces for index in (piece, slice(None))]
        coefficients = layers[(slice(None), cell_index, *piece_index)].ravel()
        if np.isfinite(coefficients).all():
            yield [*map(str, (*cell, *pieces)), *map(number_literal, coefficients)]


def _table_comments(table: RateTable, combine: str) -> list[str]:
    """Return the comments that explain the columns of a rate table's CTE."""
    indices = [f"the row number of {key.term.name}" for key in table.keys]
    indices += [f"the piece of {polynomial.term.name}" for polynomial in table.polynomials]
    comments = [
        f"This is the rate table for {table.name}.",
        ", and ".join(f"n{position} is {index}" for position, index in enumerate(indices)) + ".",
    ]
    value_name = _VALUE_NAME_BY_COMBINE[combine]
    if table.polynomials:
        result = "log of the relativity" if combine == PRODUCT else value_name
        comments.append(f"a0, a1 and so on are the coefficients of a polynomial in d, which gives the {result}.")
    else:
        comments.append(f"a0 is the {value_name}.")
    if table.drifts:
        comments.append("The columns after that are drifts, which mark the risks that the fit could not estimate.")
    return comments


def _offset_value(builder: QueryBuilder, input_column: InputColumn) -> JoinedValues:
    numbers = builder.read_column(input_column)
    return JoinedValues(
        [builder.join_on_cell(numbers, input_column)], [f"CASE WHEN {numbers}.x > 0 THEN {numbers}.x END"]
    )


def _cover_test(builder: QueryBuilder, cover: CoverCondition) -> JoinedValues:
    """Return the SQL that is 1 if a risk meets a condition, 0 if not, and NULL if a number or date cannot be read."""
    ctes = list(map(builder.read_column, cover.input_columns))
    joins = list(map(builder.join_on_cell, ctes, cover.input_columns))
    is_date = cover.input_columns[0].read_as == "date"
    if cover.condition.is_ordering:
        return JoinedValues(joins, [_ordering_test(cover.condition, ctes, is_date)])
    return JoinedValues(joins, [_listed_value_test(cover.condition, ctes[0], is_date)])


def _ordering_test(condition: Condition, ctes: Sequence[str], is_date: bool) -> str:
    """Return the test of a condition with <, <=, > or >=, which an empty cell fails. `ctes` read its columns."""
    if condition.other_column:
        bound = f"{ctes[1]}.x"
    elif is_date:
        bound = number_literal(to_years(condition.days)[0])
    else:
        bound = number_literal(parse_number(condition.values[0]))
    if is_date:
        # Dates are compared in whole days, since a date in years may differ in its last digit.
        holds = f"FLOOR(({ctes[0]}.x - {bound}) * 365.25e0 + 0.5e0) {condition.operator} 0"
    else:
        holds = f"{ctes[0]}.x {condition.operator} {bound}"
    is_empty = " OR ".join(f"{cte}.label = ''" for cte in ctes)
    return f"CASE WHEN {is_empty} THEN 0 WHEN {holds} THEN 1 WHEN NOT ({holds}) THEN 0 END"


def _listed_value_test(condition: Condition, cte: str, is_date: bool) -> str:
    """Return the test of a condition with `in` or `not in`. `cte` reads its column."""
    if is_date:
        is_listed = " OR ".join(f"ABS({cte}.x - {number_literal(date)}) < 1e-6" for date in to_years(condition.days))
        # A date that is written in another form may be one of those listed, so its result is unknown.
        unreadable_case = f" WHEN {cte}.x IS NULL AND {has_digit_test(f'{cte}.label')} THEN NULL"
    else:
        spellings = []
        for value in condition.values:
            spellings += [value, *other_spellings(value, flags=False), *boolean_spellings(value)]
        is_listed = membership_test(f"{cte}.label", spellings)
        unreadable_case = ""
    if_listed, if_unlisted = (1, 0) if condition.operator == "in" else (0, 1)
    return f"CASE WHEN {is_listed} THEN {if_listed}{unreadable_case} ELSE {if_unlisted} END"
