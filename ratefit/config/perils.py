"""This module derives the config of one peril, by laying the peril's own keys over those of the whole book."""

from dataclasses import replace
from typing import Any

from ratefit.config import schema
from ratefit.config.spec import ConfigOrigin, KeyPath
from ratefit.terms.base import AUTO

_MERGED_SECTIONS = ("development", "trend", "rates", "indication")  # A peril overrides these key by key.
# A peril's key replaces these keys of the book's as well, since it could not be used together with them.
_RIVAL_KEYS = {
    "triangle": {"claims", "cost", "capped_cost"},
    "cost": {"triangle", "capped_cost", "tail"},
    "annual_premium": {"earned_premium", "latest_premium"},
    "earned_premium": {"annual_premium", "latest_premium"},
}


def apply_peril_overrides(
    tree: dict[str, Any], origin: ConfigOrigin, peril: str
) -> tuple[dict[str, Any], ConfigOrigin]:
    """Return the keys of one peril's config, and an origin that still locates each key where it was written.

    Under `perils.models`, only this peril's `where` remains, which says which policies have its cover.
    """
    overrides = _non_empty_keys(_non_empty_keys(tree["perils"].get("models")).get(peril))
    cover = {"where": overrides.pop("where")} if "where" in overrides else {}
    variable_overrides = _non_empty_keys(overrides.pop("variables", None))
    severity_overrides = _non_empty_keys(overrides.pop("severity", None))
    section_overrides = {
        section: _non_empty_keys(overrides.pop(section))
        for section in _MERGED_SECTIONS
        if isinstance(overrides.get(section), dict)
    }

    peril_tree = _override_section(tree, overrides)
    for section, keys in section_overrides.items():
        peril_tree[section] = _inherited_keys(section, tree.get(section), keys) | keys
    peril_tree["perils"] = {**tree["perils"], "models": {peril: cover}}
    peril_tree["variables"] = _non_empty_keys(tree.get("variables")) | variable_overrides
    peril_tree["severity"] = _override_section(_non_empty_keys(tree.get("severity")), severity_overrides)

    overridden: list[KeyPath] = [(key,) for key in overrides]
    overridden += [("variables", name) for name in variable_overrides]
    overridden += [("severity", key) for key in severity_overrides]
    overridden += [(section, key) for section, keys in section_overrides.items() for key in keys]
    written_paths = {key: ("perils", "models", peril, *key) for key in overridden}
    return peril_tree, replace(origin, peril_key_paths=written_paths)


def _inherited_keys(section: str, book_keys: Any, overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of one of the book's rate-level sections that still apply beside a peril's own."""
    if section == "trend" and book_keys == AUTO:
        return {"frequency": AUTO, "severity": AUTO}
    return _without_keys(book_keys, {rival for key in overrides for rival in _RIVAL_KEYS.get(key, ())})


def _override_section(section: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return a section of model keys with a peril's overrides applied.

    A peril's model key also overrides that key in each named model. A peril with its own families or models does not
    inherit `tariff`, so its model is selected afresh.
    """
    replaced_keys = overrides.keys() & schema.Model.model_fields.keys()
    if "mean" in overrides:
        replaced_keys.add("screened")
    named_models = {
        name: _without_keys(model, replaced_keys) for name, model in _non_empty_keys(section.get("models")).items()
    }
    inherited = _without_keys(section, replaced_keys)
    if overrides.keys() & {"family", "models"}:
        inherited.pop("tariff", None)
    return inherited | {"models": named_models} | overrides


def _non_empty_keys(section: Any) -> dict[str, Any]:
    """Return the keys of a section that have a value, or no keys if the section is not a mapping."""
    if not isinstance(section, dict):
        return {}
    return {key: value for key, value in section.items() if value is not None}


def _without_keys(section: Any, excluded: set[str]) -> dict[str, Any]:
    return {key: value for key, value in _non_empty_keys(section).items() if key not in excluded}
