"""Write and read the selected rates inside a model file. The fields of these classes are keys that never change."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from ratefit.arrays import Array
from ratefit.plan.averaging import ProtectedMix
from ratefit.plan.columns import ColumnReading, FittedFile
from ratefit.plan.part import Part
from ratefit.plan.rate_table import PiecewisePolynomial, RateTable, TableKey
from ratefit.store.formats.stored_keys import StoredTerm, to_stored
from ratefit.store.tables import to_strict_json
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.selected import SelectedRates
from ratefit.terms.base import SplitTerm, Term


class _StoredKey(BaseModel):
    variable: str
    rows: list[int]  # the row of each level code, and last that of a new level
    zones: list[str]


class _StoredTable(BaseModel):
    """One rate table. In the lists of figures, null stands for no rate or for no upper bound."""

    name: str
    keys: list[_StoredKey]
    formula_in: list[str]
    cells: list[list[int]]
    values: list[Any]
    drifts: list[Any]
    bounds: list[Any] | None
    fixed: bool


class _StoredPart(BaseModel):
    name: str
    combine: Literal["product", "sum", "zero share"]
    base: float | None
    floor: float
    drifts: list[float]
    fixed: bool
    tables: list[_StoredTable]


class StoredSelectedRates(BaseModel):
    """The keys of `SelectedRates`."""

    premium: list[_StoredPart]
    offsets: tuple[str, ...]
    splits: list[tuple[StoredTerm, list[int]]]
    added_terms: list[tuple[str, StoredTerm]]
    mix: tuple[list[dict[str, int | float]], list[float]] | None
    notes: tuple[str, ...]
    fault: str | None


def dump_selected_rates(selected: SelectedRates) -> dict[str, Any]:
    """Return the selected rates as strict JSON values, under the keys of `StoredSelectedRates`."""
    parts = [
        {"name": part.name, "combine": part.combine, "base": _dump_figures(np.array(part.base)), "floor": part.floor}
        | {"drifts": list(part.drifts), "fixed": part.has_fixed, "tables": list(map(_dump_table, part.tables))}
        for part in selected.premium
    ]
    others = {
        "offsets": selected.offsets,
        "splits": [[to_stored(term), codes.tolist()] for term, codes in selected.splits.values()],
        "added_terms": [[name, to_stored(term)] for name, term in selected.added_terms],
        "mix": selected.mix and [list(map(dict, selected.mix.groups)), list(selected.mix.shares)],
        "notes": selected.notes,
        "fault": selected.fault,
    }
    return {"premium": parts, **to_strict_json(others)}


def _dump_table(table: RateTable) -> dict[str, Any]:
    keys = [
        {"variable": key.term.name, "rows": key.row_by_code.tolist(), "zones": list(key.zone_by_row)}
        for key in table.keys
    ]
    return {
        "name": table.name,
        "keys": keys,
        "formula_in": [polynomial.term.name for polynomial in table.polynomials],
        "cells": table.cells.tolist(),
        "values": _dump_figures(table.values),
        "drifts": list(map(_dump_figures, table.drifts)),
        "bounds": None if table.bounds is None else _dump_figures(table.bounds),
        "fixed": table.has_fixed,
    }


def _dump_figures(figures: Array) -> Any:
    return np.where(np.isfinite(figures), figures, np.array(None)).tolist()


def read_selected_rates(stored: StoredSelectedRates, tariff: FittedTariff) -> SelectedRates:
    """Return the selected rates of a tariff, whose variables they are looked up by unless they split them."""
    splits = {term.name: SplitTerm(term, np.array(codes, dtype=np.intp)) for term, codes in stored.splits}
    terms = tariff.variables | {term.name: term for term, _ in stored.splits}
    terms |= {term.name: term for _, term in stored.added_terms}
    reading = ColumnReading(tariff.model.roles, FittedFile.from_run_record(None))
    parts = []
    for part in stored.premium:
        tables = tuple(_read_table(table, terms, reading) for table in part.tables)
        base = np.nan if part.base is None else part.base
        parts.append(Part(part.name, part.combine, base, tables, part.floor, tuple(part.drifts), part.fixed))
    mix = ProtectedMix(*stored.mix) if stored.mix else None
    return SelectedRates(
        tuple(parts), stored.offsets, splits, tuple(stored.added_terms), mix, stored.notes, stored.fault
    )


def _read_table(stored: _StoredTable, terms: Mapping[str, Term], reading: ColumnReading) -> RateTable:
    keys = tuple(TableKey(terms[key.variable], np.array(key.rows), reading, key.zones) for key in stored.keys)
    bounds = None
    if stored.bounds is not None:
        bounds = np.nan_to_num(np.array(stored.bounds, dtype=float), nan=np.inf, posinf=np.inf)
    return RateTable(
        stored.name,
        keys,
        tuple(PiecewisePolynomial.from_term(terms[name], reading) for name in stored.formula_in),
        np.array(stored.cells, dtype=np.intp).reshape(len(stored.cells), len(keys)),
        np.array(stored.values, dtype=float),
        tuple(np.array(drift, dtype=float) for drift in stored.drifts),
        stored.fixed,
        bounds,
    )
