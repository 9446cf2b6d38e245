"""Lists the kinds of term, and finds the kind that a variable's config keys or a model file's entry calls for."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from itertools import combinations
from pkgutil import resolve_name
from typing import Any

from ratefit.terms.base import AUTO, Term
from ratefit.terms.curve_prior import jitter_faults

# A new kind needs one line here, after any kind that it extends.
_KIND_PATHS = (
    "factor:Factor",
    "clipped:Clipped",
    "calendar:Calendar",
    "bands:Bands",
    "smooth:Smooth",
    "ordinal:Ordinal",
    "ordinal:SmoothOrdinal",
    "credibility:Credibility",
    "spatial:Spatial",
    "auto:AutoBands",
    "auto:AutoGroups",
    "linear:Linear",
    "spline:Spline",
)
KINDS: list[type[Term]] = [resolve_name(f"ratefit.terms.kinds.{path}") for path in _KIND_PATHS]
assert len({(kind.kind, kind.marker_key) for kind in KINDS}) == len(KINDS), "each needs a `kind` of its own"
assert all(set(kind.stored_keys.values()) == {field.name for field in fields(kind)} for kind in KINDS), (
    "each field needs a key in `stored_keys`"
)


def default_kind(type_name: str | None) -> type[Term] | None:
    """Return the kind that a config's `type` gives when no other key calls for one, or None without a `type`."""
    if type_name == "date":
        type_name = "numeric"
    return next((kind for kind in KINDS if kind.type == type_name and not kind.is_penalised), None)


def declared_kind(keys: Mapping[str, Any]) -> tuple[type[Term] | None, list[tuple[str, str]]]:
    """Return the kind that a variable's config keys call for, and their faults as (key, message).

    The kind is None if it is to be inferred from the data. Of several kinds that the keys call for, the last in
    `KINDS` is taken, since it is the most specialised.
    """
    kind_by_key = {key: kind for kind in KINDS for key in kind.identifying_keys(keys)}
    kind_by_key = dict(sorted(kind_by_key.items(), key=lambda item: KINDS.index(item[1])))
    kind_of_type = default_kind(keys.get("type"))
    chosen_kind = list(kind_by_key.values())[-1] if kind_by_key else kind_of_type
    if fault := _penalised_keys_fault(keys, kind_by_key) or next(jitter_faults(keys), None):
        return chosen_kind, [fault]
    if not kind_by_key:
        if chosen_kind is None and "clip" in keys:
            chosen_kind = default_kind("numeric")
        return chosen_kind, []
    faults = list(_conflicting_kind_faults(kind_by_key, kind_of_type))
    for kind in reversed(KINDS):
        if "faults" in vars(kind):  # an inherited check runs only for the kind that defines it
            faults += kind.faults(keys)
    return chosen_kind, faults


def _conflicting_kind_faults(
    kind_by_key: Mapping[str, type[Term]], kind_of_type: type[Term] | None
) -> Iterator[tuple[str, str]]:
    """Yield (key, message) where two keys call for unrelated kinds, or a key does not suit the config's `type`.

    `kind_by_key` is in the order of `KINDS`, and is not empty.
    """
    conflicts = [
        (key, later_key, kind_by_key[later_key])
        for key, later_key in combinations(kind_by_key, 2)
        if not issubclass(kind_by_key[later_key], kind_by_key[key])
    ]
    first_key = next(iter(kind_by_key))
    chosen_kind = list(kind_by_key.values())[-1]
    # Bands are a factor that reads numbers, so they go with either `type`.
    if kind_of_type and kind_of_type.reads_numbers and not chosen_kind.reads_numbers:
        conflicts.append((first_key, f"type: {kind_of_type.type}", kind_of_type))
    if conflicts:
        key, other_key, other_kind = conflicts[0]
        yield key, f"`{key}` is for {kind_by_key[key].noun} and `{other_key}` for {other_kind.noun}. Keep one."
    if kind_of_type and not kind_of_type.reads_numbers:
        for key, kind in kind_by_key.items():
            if kind.type != kind_of_type.type:
                yield key, f"`{key}` is for {kind.noun}, not {kind_of_type.noun}. Remove it, or `type`."
                break


def _penalised_keys_fault(keys: Mapping[str, Any], kind_by_key: Mapping[str, type[Term]]) -> tuple[str, str] | None:
    """Return (key, message) if `penalty` has no penalised term, or a penalised kind has a key that it cannot take."""
    penalised_keys = [key for key, kind in kind_by_key.items() if kind.is_penalised]
    if not penalised_keys:
        if "penalty" not in keys:
            return None
        return (
            "penalty",
            "it is the penalty weight of `smooth`, `credibility` or `near`. Add one of those, or remove it.",
        )
    first_key, *clashing_keys = penalised_keys
    clashing_keys += [key for key in kind_by_key[first_key].excluded_keys if key in keys and key != first_key]
    if not clashing_keys:
        return None

    def describe(key: str) -> str:
        return f"`{key}: auto`" if keys[key] == AUTO else f"`{key}`"

    return clashing_keys[0], f"{describe(first_key)} and {describe(clashing_keys[0])} cannot go together. Keep one."


def saved_kind(entry: Mapping[str, Any]) -> type[Term]:
    """Return the kind of a term's entry in a model file. Raise ValueError if the entry matches none."""
    for kind in reversed(KINDS):
        if entry.get("kind") == kind.kind and entry.get(kind.marker_key):
            return kind
    raise ValueError("unknown kind of term")
