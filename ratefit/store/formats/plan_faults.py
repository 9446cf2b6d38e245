"""The messages for mistakes in an edited `plan.json`. Each names the peril, table, row or adjustment at fault."""

from collections.abc import Mapping, Sequence
from typing import Any

from ratefit.errors import pydantic_requirement, quoted, suggest_name

_ITEMS = {"adjustments": "adjustment", "perils": "peril", "parts": "part", "tables": "table", "rows": "row"}


def describe_plan_fault(fault: Mapping[str, Any], document: Any) -> str:
    """Return where one of pydantic's faults lies in the plan, and what is wanted there."""
    places, key = _locate(fault["loc"], document)
    where = ", ".join(places) + ": " if places else ""
    match fault["type"]:
        case "union_tag_not_found":
            return f'{where}`kind` is missing. Write it as in {{"kind": "factor", "factor": 1.05}}.'
        case "union_tag_invalid":
            given, kinds = fault["ctx"]["tag"], fault["ctx"]["expected_tags"].replace("'", "").split(", ")
            return f"{where}{quoted(given)} is not a kind of adjustment. {suggest_name(given, kinds)}"
        case "missing":
            return f"{where}`{key}` is missing."
        case "extra_forbidden":
            return f"{where}unknown key {quoted(key)}."
    wanted = pydantic_requirement(fault)
    return f"{where}`{key}` {wanted}." if key else f"{where}this {wanted}."


def _locate(path: Sequence[str | int], document: Any) -> tuple[list[str], str]:
    """Return the names of the items that a path of keys passes through, and the last key after them."""
    places, key, entry = [], "", document
    for step in path:
        if isinstance(step, str):
            key = step
            # The path of an adjustment has its kind as a step, which is no key of the file.
            if isinstance(entry, dict) and step != entry.get("kind"):
                entry = entry.get(step)
        elif isinstance(entry, list) and key in _ITEMS:
            entry = entry[step]
            if key != "perils" or len(document["perils"]) > 1:
                places.append(f"{_ITEMS[key]} {_name_of(entry, key) or step + 1}")
            key = ""
    return places, key


def _name_of(entry: Any, items: str) -> str | None:
    """Return an item's name in quotes, or None if it is known by its number."""
    if items == "adjustments" or not isinstance(entry, dict):
        return None
    name = entry.get("name") or entry.get("peril") or entry.get("levels")
    if isinstance(name, list):
        name = ":".join(map(str, name))
    return quoted(name) if name else None
