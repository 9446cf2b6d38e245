"""A rating plan as JSON that a person can change. It holds rates and labels, and no coefficients.

The fields of the classes here are named by the file's keys, and never change.
"""

import codecs
import hashlib
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from ratefit import limits
from ratefit.component import Component
from ratefit.data.by_peril import ByPeril
from ratefit.datasets.run_record import FileRecord
from ratefit.errors import RatefitError, quoted, suggest_name
from ratefit.messages import naming_peril
from ratefit.plan.adjustments import Adjustment, AnyAdjustment
from ratefit.plan.columns import ColumnReading, FittedFile
from ratefit.plan.part import PRODUCT, ZERO_SHARE, Part
from ratefit.plan.peril_rates import ComponentRates, ObservedCells, PerilRates
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey
from ratefit.plan.rating_plan import RatingPlan
from ratefit.store.formats.document import FORMAT_VERSION
from ratefit.store.formats.plan_faults import describe_plan_fault
from ratefit.store.formats.stored_keys import StoredRoles, StoredTerm, to_stored
from ratefit.store.tables import to_strict_json
from ratefit.terms.base import Term

PLAN_KIND = "rating plan"
_Number = Annotated[float, Field(ge=-1e300, le=1e300, strict=True)]


class _Entry(BaseModel, extra="forbid", defer_build=True):
    pass


class _Row(_Entry):
    levels: list[str]  # for a reader. They must be those of the cell.
    value: Any  # a number, null for no rate, or the coefficients of a formula
    cell: list[int]
    drifts: list[Any] = []


class _Table(_Entry):
    name: str
    structure: str  # a checksum of this table alone, which locates a change
    keys: dict[str, list[int]]  # for each variable, the row of each of its codes
    formula_in: list[str]
    fixed: bool
    rows: Annotated[list[_Row], Field(min_length=1)]


class _Part(_Entry):
    name: str
    combine: Literal["product", "sum", "zero share", "exponential of sum"]
    base: _Number
    floor: _Number
    drifts: list[_Number]
    fixed: bool
    tables: list[_Table]


class _Component(_Entry):
    offset: str | None
    offset_range: tuple[()] | tuple[float, float]
    parts: Annotated[list[_Part], Field(min_length=1)]


class _Observed(_Entry):
    name: str
    factors: tuple[str, ...]
    cells: list[list[int]]


class _Reading(_Entry):
    roles: StoredRoles
    variables: list[StoredTerm]
    observed: list[_Observed]
    base_levels: dict[str, str]
    frequency_range: tuple[()] | tuple[float, float]
    header: list[str]
    files: list[FileRecord]


class _Peril(_Entry):
    peril: str | None  # null for a book that is not split
    model: str
    frequency: _Component
    severity: _Component | None
    reading: _Reading


class _Plan(_Entry):
    format_version: int
    kind: Literal["rating plan"]
    name: str
    structure: str  # a checksum of all that a person may not change
    adjustments: list[AnyAdjustment]
    perils: Annotated[list[_Peril], Field(min_length=1, max_length=limits.PERILS)]


def dump_plan(plan: RatingPlan) -> bytes:
    """Return the file, with a line for each adjustment and for each row of a table."""
    document = {
        "format_version": FORMAT_VERSION,
        "kind": PLAN_KIND,
        "name": plan.name,
        "structure": None,
        "adjustments": [each.model_dump(mode="json") for each in plan.adjustments],
        "perils": [_dump_peril(peril or None, rates) for peril, rates in plan.perils.labelled_items()],
    }
    document = to_strict_json(document)
    document["structure"] = _structure_checksum(document["perils"])
    return f"{_laid_out(document, '')}\n".encode(errors="backslashreplace")


def parse_plan(content: bytes, name: str) -> RatingPlan:
    """Return the plan that a file holds. Since it may have been edited, every figure is checked."""
    if len(content) > limits.PLAN_BYTES:
        raise RatefitError(f"{name} is past the limit of {limits.PLAN_BYTES // 2**20} MB for a rating plan.")
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
        if isinstance(version := document.get("format_version"), int) and version > FORMAT_VERSION:
            raise RatefitError(f"it is in a newer format (version {version}), and needs a newer ratefit.")
        plan = _plan(_Plan.model_validate(document))
        _check_structure(document)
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
        f"{name}: {fault}\nOnly its adjustments, bases and values may be changed. Mend it, or export again."
    )


def is_plan(content: bytes) -> bool:
    """Return whether a JSON file says that it is a plan, and so is no model file."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as Notepad saves "Unicode"
        content = content.decode("utf-16", errors="replace").encode()
    return re.search(rb'"kind"\s*:\s*"rating plan"', content) is not None


def _check_structure(document: dict[str, Any]) -> None:
    """Refuse a plan whose perils differ in more than their bases and values, and name the table if one differs."""
    if document["structure"] == _structure_checksum(document["perils"]):
        return
    for peril in document["perils"]:
        parts = [part for name in Component for part in (peril[name] or {}).get("parts", ())]
        tables = [(part["name"], table) for part in parts for table in part["tables"]]
        for part_name, table in tables:
            if table["structure"] != _table_checksum(table):
                with naming_peril(peril["peril"]):
                    raise RatefitError(
                        f"in the table {quoted(table['name'])} of the {part_name}, a row or a key has been added, "
                        "removed or changed; or the value of a row with `drifts`."
                    )
    raise RatefitError(
        "a table or a peril has been added, removed or moved; or a key outside the tables has been changed, such as "
        "`floor` or one under `reading`."
    )


def _table_checksum(table: dict[str, Any]) -> str:
    """Return the checksum of one table's structure, leaving out the key in which that checksum is stored."""
    return _structure_checksum([table | {"structure": None}])


def _structure_checksum(entries: list[Any]) -> str:
    """Return a checksum of all but the bases and values, since any other change might be ignored or might misprice.

    A row that drifts has no rate whatever its value, so that value counts too.
    """

    def kept(entry: Any, key: str = "") -> Any:
        if isinstance(entry, list):
            return [kept(each, key) for each in entry]
        if not isinstance(entry, dict):
            return float(entry) + 0.0 if type(entry) in (int, float) else entry  # an editor may write 1.0 as 1
        free = "base" if key == "parts" else "value" if key == "rows" and not np.any(entry.get("drifts", 0)) else None
        return {name: kept(each, name) for name, each in entry.items() if name != free}

    return hashlib.sha256(json.dumps(kept(entries), sort_keys=True).encode()).hexdigest()[:16]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object. Left to itself, the parser would keep the last of two values without a word."""
    if len(entries := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise RatefitError(f"the key {quoted(key)} comes twice in one place.")
    return entries


def _laid_out(value: Any, indent: str, key: str = "") -> str:
    inner = indent + "  "
    if isinstance(value, list) and value and isinstance(value[0], dict):
        whole = key in ("adjustments", "rows", "variables", "observed", "files")
        lines = [json.dumps(each, ensure_ascii=False) if whole else _laid_out(each, inner) for each in value]
        return "[\n" + ",\n".join(inner + line for line in lines) + f"\n{indent}]"
    if isinstance(value, dict) and key not in ("keys", "roles", "base_levels"):
        lines = [f"{json.dumps(name)}: {_laid_out(each, inner, name)}" for name, each in value.items()]
        return "{\n" + ",\n".join(inner + line for line in lines) + f"\n{indent}}}"
    return json.dumps(value, ensure_ascii=False)


def _dump_peril(peril: str | None, rates: PerilRates) -> dict[str, Any]:
    return {
        "peril": peril,
        "model": rates.name,
        "frequency": _dump_component(rates.frequency),
        "severity": rates.severity and _dump_component(rates.severity),
        "reading": {
            "roles": to_stored(rates.roles),
            "variables": list(map(to_stored, rates.variables.values())),
            "observed": [
                {"name": name, "factors": factors, "cells": cells.tolist()} for name, factors, cells in rates.observed
            ],
            "base_levels": dict(rates.base_levels),
            "frequency_range": rates.frequency_range,
            "header": list(rates.reading.file.header),
            "files": [each.to_document() for each in rates.reading.file.files],
        },
    }


def _dump_component(rates: ComponentRates) -> dict[str, Any]:
    parts = [
        {
            "name": part.name,
            "combine": part.combine,
            "base": part.base,
            "floor": part.floor,
            "drifts": part.drifts,
            "fixed": part.has_fixed,
            "tables": list(map(_dump_table, part.tables)),
        }
        for part in rates.parts
    ]
    return {"offset": rates.offset, "offset_range": rates.offset_range, "parts": parts}


def _dump_table(table: RateTable) -> dict[str, Any]:
    rows = []
    for place, (levels, cell) in enumerate(zip(table.labels(), table.cells.tolist(), strict=True)):
        rows.append({"levels": levels, "value": table.values[place].tolist(), "cell": cell})
        if table.drifts:
            rows[-1]["drifts"] = [each[place].tolist() for each in table.drifts]
    entry = {
        "name": table.name,
        "structure": None,
        "keys": {key.term.name: key.row_by_code.tolist() for key in table.keys},
        "formula_in": [each.term.name for each in table.polynomials],
        "fixed": table.has_fixed,
        "rows": rows,
    }
    return entry | {"structure": _table_checksum(to_strict_json(entry))}


def _plan(saved: _Plan) -> RatingPlan:
    rates = {}
    for each in saved.perils:
        with naming_peril(each.peril):
            rates[each.peril or ""] = _peril(each)
    perils = ByPeril(rates)
    if saved.perils[0].peril is None:
        perils = ByPeril.from_unsplit_book(perils.first)
    if len(perils) != len(saved.perils) or any(
        each.peril != each.reading.roles.peril for each in saved.perils if perils.is_split
    ):
        raise RatefitError("its perils have been renamed or repeated.")
    _check_adjustments(saved.adjustments, perils)
    return RatingPlan(saved.name, perils, tuple(saved.adjustments))


def _check_adjustments(adjustments: Sequence[Adjustment], perils: ByPeril[PerilRates]) -> None:
    """Apply each adjustment in turn, so that one which cannot be applied is refused by its number."""
    if len(adjustments) > limits.ADJUSTMENTS:
        raise RatefitError(f"it has {len(adjustments):,} adjustments, past the limit of {limits.ADJUSTMENTS:,}.")
    for number, adjustment in enumerate(adjustments, 1):
        with naming_peril(f"adjustment {number}"):
            if adjustment.peril is not None and adjustment.peril not in perils.named_perils:
                raise RatefitError(
                    f"the plan has no peril {quoted(adjustment.peril)}. {suggest_name(adjustment.peril, perils.named_perils)}"
                )
            perils = adjustment.apply_to_perils(perils)


def _peril(saved: _Peril) -> PerilRates:
    facts = saved.reading
    reading = ColumnReading(facts.roles, FittedFile(facts.header, facts.files))
    variables = {term.name: term for term in facts.variables}
    observed = [
        ObservedCells(each.name, each.factors, np.reshape(each.cells, (len(each.cells), len(each.factors))))
        for each in facts.observed
    ]
    if any(not variables[name].levels for each in observed for name in each.factors):
        raise ValueError("an interaction is not of factors")
    frequency = _component(saved.frequency, variables, reading)
    severity = _component(saved.severity, variables, reading) if saved.severity else None
    return PerilRates(
        saved.model, reading, variables, frequency, severity, tuple(observed), facts.base_levels, facts.frequency_range
    )


def _component(saved: _Component, variables: Mapping[str, Term], reading: ColumnReading) -> ComponentRates:
    parts = []
    for number, part in enumerate(saved.parts):
        if (part.combine == ZERO_SHARE) != (number > 0):
            raise RatefitError(f"the part {quoted(part.name)} cannot be combined as a {part.combine}.")
        if part.combine == PRODUCT and part.base <= 0:
            raise RatefitError(f"the base of the {part.name} should be a positive number; it is {part.base:g}.")
        tables = tuple(_table(each, part, variables, reading) for each in part.tables)
        parts.append(Part(part.name, part.combine, part.base, tables, part.floor, tuple(part.drifts), part.fixed))
    return ComponentRates(tuple(parts), saved.offset, saved.offset_range)


def _table(saved: _Table, part: _Part, variables: Mapping[str, Term], reading: ColumnReading) -> RateTable:
    where = f"in the table {quoted(saved.name)} of the {part.name}"
    keys = tuple(TableKey(variables[name], np.array(rows, dtype=np.intp), reading) for name, rows in saved.keys.items())
    if any(
        len(key.row_by_code) != key.term.code_count + 1
        or key.row_by_code.min() < NO_ROW
        or key.row_by_code.max() > key.term.code_count
        for key in keys
    ):
        raise RatefitError(f"{where}, the keys do not fit the variables' levels.")
    if any(variables[name].levels for name in saved.formula_in) or any(
        variables[name].price_at is not None for name in (*saved.keys, *saved.formula_in)
    ):
        raise RatefitError(f"{where}, a variable is not of the kind that the table needs.")
    polynomials = tuple(PiecewisePolynomial.from_term(variables[name], reading) for name in saved.formula_in)
    shape = tuple(size for each in polynomials for size in each.shape)
    for row in saved.rows:
        positive = part.combine == PRODUCT and not polynomials
        if not _is_figure(row.value, shape, positive):
            wanted = (
                f"lists of coefficients, nested as in {np.zeros((1,) * (len(shape) - 1) + shape[-1:], int).tolist()}, "
                f"with {' x '.join(map(str, shape))} numbers"
                if polynomials
                else f"a {'positive ' if positive else ''}number, or null for no rate"
            )
            raise RatefitError(
                f"{where}, the value of {quoted(':'.join(row.levels) or saved.name)} should be {wanted}."
            )

    size = len(saved.rows)
    cells = np.array([row.cell for row in saved.rows], dtype=np.intp).reshape(size, len(keys))
    values = np.array([row.value for row in saved.rows], dtype=float)
    drifts = np.array([row.drifts for row in saved.rows], dtype=float).reshape(size, len(part.drifts), *shape)
    table = RateTable(saved.name, keys, polynomials, cells, values, tuple(drifts.swapaxes(0, 1)), saved.fixed)
    if len({tuple(row.cell) for row in saved.rows}) < size:
        raise RatefitError(f"{where}, a cell comes twice.")
    for row, levels in zip(saved.rows, table.labels(), strict=True):
        if row.levels != levels or min(row.cell, default=0) < 0:
            raise RatefitError(
                f"{where}, {quoted(':'.join(row.levels))} stands on the row of {quoted(':'.join(levels))}."
            )
    return table


def _is_figure(value: Any, shape: tuple[int, ...], positive: bool) -> bool:
    if shape:
        return (
            isinstance(value, list)
            and len(value) == shape[0]
            and all(_is_figure(each, shape[1:], False) for each in value)
        )
    if value is None:
        return True
    return type(value) in (int, float) and abs(value) < 1e300 and (value > 0 or not positive)
