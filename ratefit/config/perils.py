"""A peril's own config: the whole book's, with that peril's keys in place of those that they overrule."""

from dataclasses import replace
from typing import Any

from ratefit.config import schema
from ratefit.config.spec import ConfigOrigin, KeyPath


def overlaid(tree: dict[str, Any], origin: ConfigOrigin, peril: str) -> tuple[dict[str, Any], ConfigOrigin]:
    """`perils` is left with just this one's cover. The origin still finds each key where it was written."""
    own, at = _given(_given(tree["perils"].get("models")).get(peril)), ("perils", "models", peril)
    cover = {"where": own.pop("where")} if "where" in own else {}
    variables, severity = _given(own.pop("variables", None)), _given(own.pop("severity", None))
    result = _overruled(tree, own) | {"perils": {**tree["perils"], "models": {peril: cover}}}
    result["variables"] = _given(tree.get("variables")) | variables
    result["severity"] = _overruled(_given(tree.get("severity")), severity)
    moved: list[KeyPath] = [(key,) for key in own]
    moved += [(name, key) for name, keys in (("variables", variables), ("severity", severity)) for key in keys]
    return result, replace(origin, moved={key: (*at, *key) for key in moved})


def _given(section: Any) -> dict[str, Any]:
    return {key: value for key, value in section.items() if value is not None} if isinstance(section, dict) else {}


def _overruled(usual: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A model key overrules that of each named model too. Other families or models are chosen among afresh."""
    replaced = own.keys() & schema.Model.model_fields.keys()
    replaced |= {"screened"} if "mean" in own else set()
    named = {name: _without(keys, replaced) for name, keys in _given(usual.get("models")).items()}
    kept = _without(usual, replaced | ({"tariff"} if own.keys() & {"family", "models"} else set()))
    return kept | {"models": named} | own


def _without(keys: Any, unwanted: set[str]) -> dict[str, Any]:
    return {key: value for key, value in _given(keys).items() if key not in unwanted}
