"""Define the keys of `plan.json`, and the checksums that reveal an edit that is not allowed.

The fields of these classes are the file's keys, so their names never change. A person may edit the adjustments, the
loadings, the bases and the values of a plan. Everything else under `perils` is its structure, and is covered by
checksums.
"""

import hashlib
import json
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from ratefit import limits
from ratefit.component import Component
from ratefit.datasets.run_record import FileRecord
from ratefit.errors import RatefitError, quoted
from ratefit.messages import prefix_messages
from ratefit.plan.adjustments import AnyAdjustment
from ratefit.plan.loadings import Loadings
from ratefit.store.formats.stored_keys import StoredRoles, StoredTerm

MAX_MAGNITUDE = 1e300  # of a base or a value
_FiniteNumber = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, strict=True)]


class _PlanEntry(BaseModel, extra="forbid", defer_build=True):
    """An object in the file. An unknown key is refused, since it may be a misspelt one."""


class StoredRow(_PlanEntry):
    """One row of a rate table."""

    levels: list[str]  # the labels, for a reader. They must be those of the cell.
    value: Any  # a number, null for no rate, or the coefficients of a formula
    cell: list[int]  # the row of each key
    drifts: list[Any] = []  # These mark rates that are not estimable: see `Part`.


class StoredTable(_PlanEntry):
    """One rate table."""

    name: str
    structure: str  # a checksum of this table alone, by which a change is located
    keys: dict[str, list[int]]  # for each variable, the row of each of its level codes
    formula_in: list[str]  # the continuous variables, in which each value is a formula
    fixed: bool  # whether the config fixed some of its values
    rows: Annotated[list[StoredRow], Field(min_length=1)]


class StoredPart(_PlanEntry):
    """One factor of a rate, which is a base with its rate tables: see `Part`."""

    name: str
    combine: Literal["product", "sum", "zero share", "exponential of sum"]
    base: _FiniteNumber
    floor: _FiniteNumber
    drifts: list[_FiniteNumber]
    fixed: bool
    tables: list[StoredTable]


class StoredComponent(_PlanEntry):
    """The rates of the frequency or of the severity."""

    offset: str | None
    offset_range: tuple[()] | tuple[float, float]
    parts: Annotated[list[StoredPart], Field(min_length=1)]


class StoredPremium(_PlanEntry):
    """The premium's own tables, in a plan that has no frequency and severity."""

    is_cost: bool  # false if the premium is a number of claims
    offsets: list[str]
    parts: Annotated[list[StoredPart], Field(min_length=1)]


class StoredObservedCells(_PlanEntry):
    """The combinations of levels that the fit saw in one interaction."""

    name: str
    factors: tuple[str, ...]
    cells: list[list[int]]


class StoredReading(_PlanEntry):
    """What is needed to read and check a file of policies as the fit read its own."""

    roles: StoredRoles
    variables: list[StoredTerm]
    observed: list[StoredObservedCells]
    base_levels: dict[str, str]
    frequency_range: tuple[()] | tuple[float, float]
    header: list[str]
    files: list[FileRecord]


class StoredPeril(_PlanEntry):
    """The rates of one peril."""

    peril: str | None  # null for a book that is not split
    model: str
    frequency: StoredComponent | None
    severity: StoredComponent | None
    premium: StoredPremium | None = None
    reading: StoredReading


class StoredPlan(_PlanEntry):
    """The whole file."""

    format_version: int
    kind: Literal["rating plan"]
    name: str
    structure: str  # a checksum of everything that a person may not change
    adjustments: list[AnyAdjustment]
    loadings: Loadings | None = None
    perils: Annotated[list[StoredPeril], Field(min_length=1, max_length=limits.PERILS)]


def check_structure(document: dict[str, Any]) -> None:
    """Raise if the plan's perils were changed in more than their bases and values, and name any table that was."""
    if document["structure"] == structure_checksum(document["perils"]):
        return
    for peril in document["perils"]:
        with prefix_messages(peril["peril"]):
            for key in (*Component, "premium"):
                if peril.get(key):
                    _check_table_structures(peril[key]["parts"])
    raise RatefitError(
        "a table or a peril has been added, removed or moved; or a key outside the tables has been changed, such as "
        "`floor` or one under `reading`."
    )


def _check_table_structures(parts: list[dict[str, Any]]) -> None:
    for part in parts:
        for table in part["tables"]:
            if table["structure"] != table_checksum(table):
                raise RatefitError(
                    f"in the table {quoted(table['name'])} of the {part['name']}, a row or a key has been added, "
                    "removed or changed; or the value of a row with `drifts`."
                )


def table_checksum(table: dict[str, Any]) -> str:
    """Return the checksum of one table's structure, leaving out the key in which that checksum is stored."""
    return structure_checksum([table | {"structure": None}])


def structure_checksum(entries: list[Any]) -> str:
    """Return a checksum of all but the bases and values, since any other change might be ignored or might misprice."""
    return hashlib.sha256(json.dumps(_structure(entries), sort_keys=True).encode()).hexdigest()[:16]


def _structure(entry: Any, parent_key: str = "") -> Any:
    """Return a JSON value without the figures that a person may edit. `parent_key` is the key that holds the value."""
    if isinstance(entry, list):
        return [_structure(item, parent_key) for item in entry]
    if isinstance(entry, dict):
        editable_key = _editable_key(entry, parent_key)
        return {key: _structure(value, key) for key, value in entry.items() if key != editable_key}
    if type(entry) in (int, float):
        return float(entry) + 0.0  # An editor may write 1.0 as 1, and -0.0 as 0.
    return entry


def _editable_key(entry: dict[str, Any], parent_key: str) -> str | None:
    """Return the key that a person may edit in a part or a row, or None if there is no such key."""
    if parent_key == "parts":
        return "base"
    # A row with drifts is not estimable, and has no rate whatever its value. An edit of that value would be ignored.
    if parent_key == "rows" and not np.any(entry.get("drifts", 0)):
        return "value"
    return None
