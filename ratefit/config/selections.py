"""This module reads the keys for selected rates, and any file of selections, and checks them against one another."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ratefit.config import schema
from ratefit.config.selection_schema import Selection
from ratefit.config.spec import ConfigOrigin, RateSelectionSpec, SelectionSpec
from ratefit.config.yaml_text import read_yaml
from ratefit.errors import RatefitError
from ratefit.io.spec import DataSpec
from ratefit.terms.numeric_column import NumericColumn

SELECTION_KEYS = ("current_tariff", "anchor", "protected", "selections")
_ACTIONS = ("set", "scale", "shape", "min", "max", "max_change", "round")
_NEEDS_CURRENT_TARIFF = "Name today's rates under `current_tariff`, or remove this key."


def rate_selection_spec(
    top: schema.TopLevel, peril: str | None, folder: Path, origin: ConfigOrigin, faults: list[str]
) -> RateSelectionSpec:
    """Return the specification of the selected rates of a book or of one peril, and add its faults to `faults`."""
    file = None
    selections, selections_origin = top.selections or [], origin
    if isinstance(selections, str):
        file = folder / os.path.expanduser(selections)
        selections, selections_origin = _read_selections_file(file, origin, faults)
    entries = []
    for index, keys in enumerate(selections):
        for key, message in (*_action_faults(keys), *_limit_faults(keys, top)):
            faults.append(f"{selections_origin.locate(('selections', index), key)}: {message}")
        if not peril or keys.peril in (None, peril):
            entries.append(SelectionSpec(keys, index + 1, selections_origin.locate(("selections", index))))

    current_tariff = None
    if top.current_tariff:
        path_keys = (
            {"path": top.current_tariff} if isinstance(top.current_tariff, str) else top.current_tariff.model_dump()
        )
        current_tariff = DataSpec.from_config(path_keys, folder)
        if not current_tariff.path:
            faults.append(f"{origin.locate(('current_tariff',))}: `path` is missing. Name the tariff's file.")
    elif top.anchor:
        problem = "there is no current tariff to shrink the relativities towards."
        faults.append(f"{origin.locate(('anchor',))}: {problem} {_NEEDS_CURRENT_TARIFF}")
    zones = {name: count for name, keys in top.variables.items() if (count := getattr(keys, "zones", None))}
    return RateSelectionSpec(current_tariff, bool(top.anchor), tuple(top.protected or ()), zones, tuple(entries), file)


def selection_settings(spec: RateSelectionSpec, written: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys for a run's record. A file of selections is written out, so that the run does not need it."""
    settings = {key: written[key] for key in (*SELECTION_KEYS, "report") if key in written}
    if "selections" in settings:
        settings["selections"] = [entry.keys.model_dump(exclude_unset=True, by_alias=True) for entry in spec.entries]
    return settings


def _read_selections_file(path: Path, config: ConfigOrigin, faults: list[str]) -> tuple[list[Selection], ConfigOrigin]:
    """Return the selections in a YAML file, which has their list alone or under `selections`, and their lines."""
    if not os.path.isfile(path):
        faults.append(f"{config.locate(('selections',))}: there is no file {path}. Name a YAML file, or give the list.")
        return [], config
    try:
        tree, origin, file_faults = read_yaml(path)
    except RatefitError as error:
        faults.append(str(error))
        return [], config
    if not (isinstance(tree, dict) and list(tree) == ["selections"]):
        tree = {"selections": tree}
        origin = replace(origin, lines={("selections", *key): line for key, line in origin.lines.items()})
    top, validation_faults = schema.validate(tree, origin)
    faults += [*file_faults, *validation_faults]
    if isinstance(top.selections, str):
        faults.append(f"{path}: this should be a list, with a dash before each selection.")
        return [], origin
    return top.selections or [], origin


def _action_faults(keys: Selection) -> Iterator[tuple[str, str]]:
    """Yield (key, message) if a selection does not say clearly what to change, and where."""
    actions = [action for action in _ACTIONS if getattr(keys, action) is not None]
    has_range = keys.start is not None or keys.end is not None
    if not actions:
        yield "", "this selection changes nothing. Give `set`, `scale`, `shape`, `min`, `max`, `max_change` or `round`."
    if len(rivals := [action for action in actions if action in ("set", "scale", "shape")]) > 1:
        yield rivals[1], f"`{rivals[0]}` and `{rivals[1]}` cannot go in one selection. Make it two."
    if not keys.variable and (set(actions) - {"max_change", "round"} or keys.levels or has_range or keys.refit):
        yield "", "`variable` is missing. Only `max_change` and `round` apply to every table."
    if keys.levels and has_range:
        yield "levels", "give either `levels`, or `from` and `to`."
    if isinstance(keys.set, dict) and (keys.levels or has_range):
        yield "set", "this names its own levels. Remove `levels`, `from` and `to`, or set one number."
    if keys.scale is not None and keys.variable and not keys.levels and not has_range:
        yield (
            "scale",
            "scaling every level changes no premium, as the base rate is reset. Give `levels`, `from` or `to`.",
        )


def _limit_faults(keys: Selection, top: schema.TopLevel) -> Iterator[tuple[str, str]]:
    """Yield (key, message) if a selection's range, its bounds or its peril cannot hold, whatever the data."""
    if keys.start is not None and keys.end is not None:
        column = NumericColumn("", dated=isinstance(keys.start, str) or isinstance(keys.end, str))
        if column.parse(keys.start) >= column.parse(keys.end):
            yield "to", "this should be above `from`. The range includes `from`, and stops just short of `to`."
    if keys.min is not None and keys.max is not None and keys.min > keys.max:
        yield "min", f"the minimum of {keys.min:g} is above the maximum of {keys.max:g}."
    if keys.max_change is not None and not top.current_tariff:
        yield "max_change", f"there is no current tariff to measure the change from. {_NEEDS_CURRENT_TARIFF}"
    if keys.peril and not top.perils:
        yield "peril", "the book is not split into perils. Remove this key."
