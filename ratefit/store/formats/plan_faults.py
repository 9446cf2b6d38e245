"""Word the faults in an edited `plan.json`. Each message names the peril, table, row or adjustment at fault."""

from collections.abc import Mapping, Sequence
from typing import Any

from ratefit.errors import pydantic_requirement, quoted, suggest_name

# For each key of the file that holds a list, this is what a message calls one item of the list.
_ITEM_NOUNS = {"adjustments": "adjustment", "perils": "peril", "parts": "part", "tables": "table", "rows": "row"}


def describe_plan_fault(fault: Mapping[str, Any], document: Any) -> str:
    """Return a message for one of pydantic's validation errors: where in the plan it lies, and what is required."""
    items, key = _locate_fault(fault["loc"], document)
    location = ", ".join(items) + ": " if items else ""
    match fault["type"]:
        case "union_tag_not_found":
            return f'{location}`kind` is missing. Write it as in {{"kind": "factor", "factor": 1.05}}.'
        case "union_tag_invalid":
            kind = fault["ctx"]["tag"]
            valid_kinds = fault["ctx"]["expected_tags"].replace("'", "").split(", ")
            return f"{location}{quoted(kind)} is not a kind of adjustment. {suggest_name(kind, valid_kinds)}"
        case "missing":
            return f"{location}`{key}` is missing."
        case "extra_forbidden":
            return f"{location}unknown key {quoted(key)}."
    subject = f"`{key}`" if key else "this"
    return f"{location}{subject} {pydantic_requirement(fault)}."


def _locate_fault(path: Sequence[str | int], document: Any) -> tuple[list[str], str]:
    """Return the list items that pydantic's path passes through, as in `table "age"`, and the last key after them."""
    items = []
    key = ""
    entry = document
    for step in path:
        if isinstance(step, str):
            key = step
            # The path to an adjustment has the adjustment's kind as a step, which is not a key of the file.
            if isinstance(entry, dict) and step != entry.get("kind"):
                entry = entry.get(step)
        elif isinstance(entry, list) and key in _ITEM_NOUNS:
            entry = entry[step]
            if key != "perils" or len(document["perils"]) > 1:
                items.append(f"{_ITEM_NOUNS[key]} {_item_name(entry, key) or step + 1}")
            key = ""
    return items, key


def _item_name(entry: Any, list_key: str) -> str | None:
    """Return an item's name in quotes, or None if the item is known by its number."""
    if list_key == "adjustments" or not isinstance(entry, dict):
        return None
    name = entry.get("name") or entry.get("peril") or entry.get("levels")
    if isinstance(name, list):
        name = ":".join(map(str, name))
    return quoted(name) if name else None
