"""Write and read `plan.json`, which is a rating plan as JSON that a person can edit.

The file holds rates and labels, and no coefficients. `plan_schema.py` defines its keys.
"""

import codecs
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from ratefit import limits
from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError, quoted, suggest_name
from ratefit.messages import prefix_messages
from ratefit.plan.adjustments import Adjustment
from ratefit.plan.columns import ColumnReading, FittedFile
from ratefit.plan.part import PRODUCT, ZERO_SHARE, Part
from ratefit.plan.peril_rates import ComponentRates, ObservedCells, PerilRates
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey
from ratefit.plan.rating_plan import RatingPlan
from ratefit.store.formats.document import FORMAT_VERSION
from ratefit.store.formats.plan_faults import describe_plan_fault
from ratefit.store.formats.plan_schema import (
    MAX_MAGNITUDE,
    StoredComponent,
    StoredPart,
    StoredPeril,
    StoredPlan,
    StoredTable,
    check_structure,
    structure_checksum,
    table_checksum,
)
from ratefit.store.formats.stored_keys import to_stored
from ratefit.store.tables import to_strict_json
from ratefit.terms.base import Term

PLAN_KIND = "rating plan"
# Under the first keys, each item of the list takes one line of the file. Under the second, the whole object does.
_ONE_LINE_PER_ITEM = ("adjustments", "rows", "variables", "observed", "files")
_ONE_LINE_OBJECTS = ("keys", "roles", "base_levels", "loadings")


def is_plan(content: bytes) -> bool:
    """Return whether a JSON file says that it is a rating plan, and so is not a model file or a config."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # Notepad saves "Unicode" as UTF-16.
        content = content.decode("utf-16", errors="replace").encode()
    return re.search(rb'"kind"\s*:\s*"rating plan"', content) is not None


def dump_plan(plan: RatingPlan) -> bytes:
    """Return the file, with a line for each adjustment and for each row of a table.

    If the premium has tables of its own, only those are written, since an edit to any other would change no premium.
    """
    if any(rates.premium for rates in plan.perils.values()):
        plan = plan.premium_only()
    document = {
        "format_version": FORMAT_VERSION,
        "kind": PLAN_KIND,
        "name": plan.name,
        "structure": None,  # This is filled below, and only holds its place in the file.
        "adjustments": [adjustment.model_dump(mode="json") for adjustment in plan.adjustments],
        "loadings": plan.loadings and plan.loadings.model_dump(),
        "perils": [_dump_peril(peril or None, rates) for peril, rates in plan.perils.labelled_items()],
    }
    document = to_strict_json(document)
    document["structure"] = structure_checksum(document["perils"])
    return f"{_format_json(document, '')}\n".encode(errors="backslashreplace")


def _format_json(value: Any, indent: str, parent_key: str = "") -> str:
    """Return a value as indented JSON that is easy to edit. `parent_key` is the key that holds the value."""
    inner_indent = indent + "  "
    if isinstance(value, list) and value and isinstance(value[0], dict):
        if parent_key in _ONE_LINE_PER_ITEM:
            lines = [json.dumps(item, ensure_ascii=False) for item in value]
        else:
            lines = [_format_json(item, inner_indent) for item in value]
        return "[\n" + ",\n".join(inner_indent + line for line in lines) + f"\n{indent}]"
    if isinstance(value, dict) and parent_key not in _ONE_LINE_OBJECTS:
        lines = [f"{json.dumps(key)}: {_format_json(item, inner_indent, key)}" for key, item in value.items()]
        return "{\n" + ",\n".join(inner_indent + line for line in lines) + f"\n{indent}}}"
    return json.dumps(value, ensure_ascii=False)


def _dump_peril(peril: str | None, rates: PerilRates) -> dict[str, Any]:
    """Return the rates of a peril under the keys of `StoredPeril`."""
    return {
        "peril": peril,
        "model": rates.name,
        "frequency": rates.frequency and _dump_component(rates.frequency),
        "severity": rates.severity and _dump_component(rates.severity),
        **_dump_premium(rates),
        "reading": {
            "roles": to_stored(rates.roles),
            "variables": list(map(to_stored, rates.variables.values())),
            "observed": [
                {"name": name, "factors": factors, "cells": cells.tolist()} for name, factors, cells in rates.observed
            ],
            "base_levels": dict(rates.base_levels),
            "frequency_range": rates.frequency_range,
            "header": list(rates.reading.file.header),
            "files": [file.to_document() for file in rates.reading.file.files],
        },
    }


def _dump_premium(rates: PerilRates) -> dict[str, Any]:
    if rates.premium is None:
        return {}
    return {"premium": {"is_cost": rates.has_cost, "offsets": rates.offsets, "parts": _dump_parts(rates.premium)}}


def _dump_component(rates: ComponentRates) -> dict[str, Any]:
    """Return the frequency or severity rates under the keys of `StoredComponent`."""
    return {"offset": rates.offset, "offset_range": rates.offset_range, "parts": _dump_parts(rates.parts)}


def _dump_parts(parts: Sequence[Part]) -> list[dict[str, Any]]:
    return [
        {
            "name": part.name,
            "combine": part.combine,
            "base": part.base,
            "floor": part.floor,
            "drifts": part.drifts,
            "fixed": part.has_fixed,
            "tables": list(map(_dump_table, part.tables)),
        }
        for part in parts
    ]


def _dump_table(table: RateTable) -> dict[str, Any]:
    """Return a rate table under the keys of `StoredTable`."""
    rows = []
    for index, (levels, cell) in enumerate(zip(table.labels(), table.cells.tolist(), strict=True)):
        row = {"levels": levels, "value": table.values[index].tolist(), "cell": cell}
        if table.drifts:
            row["drifts"] = [drift[index].tolist() for drift in table.drifts]
        rows.append(row)
    entry = {
        "name": table.name,
        "structure": None,
        "keys": {key.term.name: key.row_by_code.tolist() for key in table.keys},
        "formula_in": [polynomial.term.name for polynomial in table.polynomials],
        "fixed": table.has_fixed,
        "rows": rows,
    }
    return entry | {"structure": table_checksum(to_strict_json(entry))}


def parse_plan(content: bytes, file_name: str) -> RatingPlan:
    """Return the plan that a file holds. Since the file may have been edited, every figure is checked."""
    if len(content) > limits.PLAN_BYTES:
        raise RatefitError(f"{file_name} is past the limit of {limits.PLAN_BYTES // 2**20} MB for a rating plan.")
    try:
        document = json.loads(content, object_pairs_hook=_object_with_unique_keys)
        version = document.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise RatefitError(f"it is in a newer format (version {version}), and needs a newer ratefit.")
        plan = _read_plan(StoredPlan.model_validate(document))
        check_structure(document)
        return plan
    except json.JSONDecodeError as error:
        fault = f"line {error.lineno} is not valid JSON ({error.msg})."
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        fault = f"line {line} is not in UTF-8. Save the file in that encoding."
    except ValidationError as error:
        fault = describe_plan_fault(error.errors()[0], document)
    except RatefitError as error:
        fault = str(error)
    except (AttributeError, IndexError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        fault = f"a part is missing or malformed ({type(error).__name__}: {str(error)[:80]})."
    raise RatefitError(
        f"{file_name}: {fault}\nOnly its adjustments, bases and values may be changed. Mend it, or export again."
    )


def _object_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object, or raise if a key is repeated. The default parser would silently keep the last value."""
    entries = dict(pairs)
    if len(entries) < len(pairs):
        key_counts = Counter(key for key, _ in pairs)
        repeated_key, _ = key_counts.most_common(1)[0]
        raise RatefitError(f"the key {quoted(repeated_key)} comes twice in one place.")
    return entries


def _read_plan(stored: StoredPlan) -> RatingPlan:
    """Return the rating plan, or raise if its perils or its adjustments are not valid."""
    rates_by_peril = {}
    for entry in stored.perils:
        with prefix_messages(entry.peril):
            rates_by_peril[entry.peril or ""] = _read_peril(entry)
    perils = ByPeril(rates_by_peril)
    if stored.perils[0].peril is None:
        perils = ByPeril.from_unsplit_book(perils.first)
    is_repeated = len(perils) != len(stored.perils)
    is_renamed = perils.is_split and any(entry.peril != entry.reading.roles.peril for entry in stored.perils)
    if is_repeated or is_renamed:
        raise RatefitError("its perils have been renamed or repeated.")
    _check_adjustments(stored.adjustments, perils)
    return RatingPlan(stored.name, perils, tuple(stored.adjustments), stored.loadings)


def _check_adjustments(adjustments: Sequence[Adjustment], perils: ByPeril[PerilRates]) -> None:
    """Apply each adjustment in turn, so that one which cannot be applied is refused by its number."""
    if len(adjustments) > limits.ADJUSTMENTS:
        raise RatefitError(f"it has {len(adjustments):,} adjustments, past the limit of {limits.ADJUSTMENTS:,}.")
    for number, adjustment in enumerate(adjustments, 1):
        with prefix_messages(f"adjustment {number}"):
            if adjustment.peril is not None and adjustment.peril not in perils.named_perils:
                suggestion = suggest_name(adjustment.peril, perils.named_perils)
                raise RatefitError(f"the plan has no peril {quoted(adjustment.peril)}. {suggestion}")
            perils = adjustment.apply_to_perils(perils)


def _read_peril(stored: StoredPeril) -> PerilRates:
    """Return the rates of one peril, before any adjustments."""
    stored_reading = stored.reading
    reading = ColumnReading(stored_reading.roles, FittedFile(stored_reading.header, stored_reading.files))
    variables = {term.name: term for term in stored_reading.variables}
    observed = tuple(
        ObservedCells(entry.name, entry.factors, np.reshape(entry.cells, (len(entry.cells), len(entry.factors))))
        for entry in stored_reading.observed
    )
    if any(not variables[name].levels for interaction in observed for name in interaction.factors):
        raise ValueError("an interaction is not of factors")
    rates = PerilRates(
        stored.model,
        reading,
        variables,
        frequency=None,
        observed=observed,
        base_levels=stored_reading.base_levels,
        frequency_range=stored_reading.frequency_range,
    )
    if stored.frequency:
        severity = _read_component(stored.severity, variables, reading) if stored.severity else None
        return replace(rates, frequency=_read_component(stored.frequency, variables, reading), severity=severity)
    if stored.premium is None or stored.premium.parts[0].combine != PRODUCT:
        raise ValueError("a peril has no rates")
    parts = tuple(_read_part(part, variables, reading) for part in stored.premium.parts)
    return replace(
        rates, premium=parts, premium_offsets=tuple(stored.premium.offsets), premium_is_cost=stored.premium.is_cost
    )


def _read_component(stored: StoredComponent, variables: Mapping[str, Term], reading: ColumnReading) -> ComponentRates:
    """Return the frequency or severity rates from their stored form, which a person may have edited.

    The rates are a product of parts, as `plan/part.py` describes. The first part is the mean. Any later part must be
    the factor (1 - share of excess zeros) of a zero-inflated model.
    """
    parts = []
    for index, part in enumerate(stored.parts):
        is_zero_share = part.combine == ZERO_SHARE
        should_be_zero_share = index > 0
        if is_zero_share != should_be_zero_share:
            raise RatefitError(
                f"the part {quoted(part.name)} cannot be combined as a {part.combine}. The first part must be the "
                "mean, and any later part a zero share."
            )
        parts.append(_read_part(part, variables, reading))
    return ComponentRates(tuple(parts), stored.offset, stored.offset_range)


def _read_part(stored: StoredPart, variables: Mapping[str, Term], reading: ColumnReading) -> Part:
    if stored.combine == PRODUCT and stored.base <= 0:
        raise RatefitError(f"the base of the {stored.name} should be a positive number; it is {stored.base:g}.")
    tables = tuple(_read_table(table, stored, variables, reading) for table in stored.tables)
    return Part(stored.name, stored.combine, stored.base, tables, stored.floor, tuple(stored.drifts), stored.fixed)


def _read_table(
    stored: StoredTable, part: StoredPart, variables: Mapping[str, Term], reading: ColumnReading
) -> RateTable:
    """Return one rate table of a part, or raise if its keys, its values or its labels are not valid."""
    location = f"in the table {quoted(stored.name)} of the {part.name}"
    keys = tuple(
        TableKey(variables[name], np.array(row_by_code, dtype=np.intp), reading)
        for name, row_by_code in stored.keys.items()
    )
    if not all(map(_has_valid_rows, keys)):
        raise RatefitError(f"{location}, the keys do not fit the variables' levels.")
    _check_variable_kinds(stored, variables, location)
    polynomials = tuple(PiecewisePolynomial.from_term(variables[name], reading) for name in stored.formula_in)
    value_shape = tuple(size for polynomial in polynomials for size in polynomial.shape)
    _check_values(stored, value_shape, part.combine == PRODUCT, location)

    row_count = len(stored.rows)
    cells = np.array([row.cell for row in stored.rows], dtype=np.intp).reshape(row_count, len(keys))
    values = np.array([row.value for row in stored.rows], dtype=float)
    drifts = np.array([row.drifts for row in stored.rows], dtype=float)
    drifts = drifts.reshape(row_count, len(part.drifts), *value_shape).swapaxes(0, 1)
    table = RateTable(stored.name, keys, polynomials, cells, values, tuple(drifts), stored.fixed)
    _check_cells(stored, table, location)
    return table


def _has_valid_rows(key: TableKey) -> bool:
    """Return whether a key gives a row that is in range for each level code, and for a new level."""
    rows, code_count = key.row_by_code, key.term.code_count
    return bool(len(rows) == code_count + 1 and rows.min() >= NO_ROW and rows.max() <= code_count)


def _check_variable_kinds(stored: StoredTable, variables: Mapping[str, Term], location: str) -> None:
    """Raise if a table has a formula in a factor, or depends on a control variable."""
    has_formula_in_factor = any(variables[name].levels for name in stored.formula_in)
    has_control = any(variables[name].price_at is not None for name in (*stored.keys, *stored.formula_in))
    if has_formula_in_factor or has_control:
        raise RatefitError(f"{location}, a variable is not of the kind that the table needs.")


def _check_values(stored: StoredTable, value_shape: tuple[int, ...], is_product: bool, location: str) -> None:
    """Raise unless each row's value is a number or null, or for a formula is nested lists of shape `value_shape`."""
    # In a product, a plain value is a relativity. A formula gives the log of one, so its coefficients have any sign.
    must_be_positive = is_product and not value_shape
    for row in stored.rows:
        if not _is_valid_value(row.value, value_shape, must_be_positive):
            row_name = quoted(":".join(row.levels) or stored.name)
            requirement = _describe_valid_value(value_shape, must_be_positive)
            raise RatefitError(f"{location}, the value of {row_name} should be {requirement}.")


def _is_valid_value(value: Any, shape: tuple[int, ...], must_be_positive: bool) -> bool:
    if shape:
        has_length = isinstance(value, list) and len(value) == shape[0]
        return has_length and all(_is_valid_value(item, shape[1:], must_be_positive=False) for item in value)
    if value is None:
        return True
    return type(value) in (int, float) and abs(value) < MAX_MAGNITUDE and (value > 0 or not must_be_positive)


def _describe_valid_value(shape: tuple[int, ...], must_be_positive: bool) -> str:
    """Return the words that complete "the value should be"."""
    if not shape:
        return "a positive number, or null for no rate" if must_be_positive else "a number, or null for no rate"
    example = [0] * shape[-1]
    example_text = "[" * (len(shape) - 1) + str(example) + "]" * (len(shape) - 1)
    return f"lists of coefficients, nested as in {example_text}, with {' x '.join(map(str, shape))} numbers"


def _check_cells(stored: StoredTable, table: RateTable, location: str) -> None:
    """Raise if a cell is repeated, or if a row's labels are not those of its cell."""
    if len({tuple(row.cell) for row in stored.rows}) < len(stored.rows):
        raise RatefitError(f"{location}, a cell comes twice.")
    for row, levels in zip(stored.rows, table.labels(), strict=True):
        if row.levels != levels or min(row.cell, default=0) < 0:
            raise RatefitError(
                f"{location}, {quoted(':'.join(row.levels))} stands on the row of {quoted(':'.join(levels))}."
            )
