"""The kinds of term, and which of them a variable's keys or a model file's entry asks for."""

from collections.abc import Mapping
from dataclasses import fields
from itertools import combinations
from pkgutil import resolve_name
from typing import Any

from ratefit.terms.base import AUTO, Term

# A new kind needs one line here, after any kind that it extends.
_HOMES = (
    "factor:Factor",
    "clipped:Clipped",
    "calendar:Calendar",
    "bands:Bands",
    "smooth:Smooth",
    "credibility:Credibility",
    "spatial:Spatial",
    "auto:AutoBands",
    "auto:AutoGroups",
    "linear:Linear",
    "spline:Spline",
)
KINDS: list[type[Term]] = [resolve_name(f"ratefit.terms.kinds.{home}") for home in _HOMES]
assert len({(each.kind, each.marker_key) for each in KINDS}) == len(KINDS), "each needs a `kind` of its own"
assert all(set(each.stored_keys.values()) == {field.name for field in fields(each)} for each in KINDS), (
    "each field needs a key in `stored_keys`"
)


def default_kind(type_name: str | None) -> type[Term] | None:
    wanted = "numeric" if type_name == "date" else type_name
    return next((kind for kind in KINDS if kind.type == wanted and not kind.is_penalised), None)


def declared_kind(keys: Mapping[str, Any]) -> tuple[type[Term] | None, list[tuple[str, str]]]:
    """The kind, unless the data is to decide; and what is wrong with the keys, as (key, message)."""
    asked, plain = {key: kind for kind in KINDS for key in kind.identifying_keys(keys)}, default_kind(keys.get("type"))
    asked = dict(sorted(asked.items(), key=lambda item: KINDS.index(item[1])))
    if fault := _clash(keys, asked):
        return list(asked.values())[-1] if asked else plain, [fault]
    if not asked:
        return plain or (default_kind("numeric") if "clip" in keys else None), []
    chosen = list(asked.values())[-1]
    rivals = [(a, b, asked[b]) for a, b in combinations(asked, 2) if not issubclass(asked[b], asked[a])]
    if plain and plain.reads_numbers and not chosen.reads_numbers:
        rivals.append((next(iter(asked)), f"type: {plain.type}", plain))
    faults = [(a, f"`{a}` is for {asked[a].noun} and `{b}` for {kind.noun}. Keep one.") for a, b, kind in rivals[:1]]
    # Bands are a factor that reads numbers, so they go with either type.
    if plain and not plain.reads_numbers and (key := next((k for k in asked if asked[k].type != plain.type), None)):
        faults.append((key, f"`{key}` is for {asked[key].noun}, not {plain.noun}. Remove it, or `type`."))
    judges = (kind for kind in reversed(KINDS) if "faults" in vars(kind))  # an inherited check runs once
    return chosen, faults + [fault for kind in judges for fault in kind.faults(keys)]


def _clash(keys: Mapping[str, Any], asked: Mapping[str, type[Term]]) -> tuple[str, str] | None:
    """Among the keys by which a variable learns its shape."""
    said = {key: f"`{key}: auto`" if keys[key] == AUTO else f"`{key}`" for key in keys}
    learning = [key for key, kind in asked.items() if kind.is_penalised]
    if not learning:
        lone = "it is the strength of `smooth`, `credibility` or `near`. Add one of those, or remove it."
        return ("penalty", lone) if "penalty" in keys else None
    first, *others = learning
    others += [key for key in asked[first].excluded_keys if key in keys and key != first]
    return (others[0], f"{said[first]} and {said[others[0]]} cannot go together. Keep one.") if others else None


def saved_kind(entry: Mapping[str, Any]) -> type[Term]:
    for kind in reversed(KINDS):
        if entry.get("kind") == kind.kind and entry.get(kind.marker_key):
            return kind
    raise ValueError("unknown kind of term")
