"""A fitted model as versioned JSON. It holds numbers and labels, never code."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any
from urllib.parse import quote

import numpy as np

from ratefit.arrays import Array
from ratefit.data.plan import Roles
from ratefit.engine.fitted_model import FittedModel, State, Statistics, Status
from ratefit.engine.link import LINKS
from ratefit.errors import RatefitError, quoted
from ratefit.families.base import LOG, Family, Parameter
from ratefit.families.registry import FAMILIES
from ratefit.families.user_law import AbsentLaw, own_family
from ratefit.pricing.tariff import Tariff
from ratefit.store.tables import strict
from ratefit.terms.base import Term
from ratefit.terms.effect import BASE, Effect
from ratefit.terms.layout import Layout
from ratefit.terms.registry import saved_kind

FORMAT_VERSION = 1

_PLAIN = ("name", "method", "std_errors", "offset", "panel", "iterations", "zero_rate")
_TARIFF = ("average_cost", "rebalance_factor")


def file_name(model: str) -> str:
    """A name that stays inside `models/` on every system, and is different for different models."""
    safe = quote(model, safe="")
    if safe.startswith(".") or re.match(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", safe, re.IGNORECASE):
        safe = f"%{ord(safe[0]):02X}{safe[1:]}"
    return f"models/{safe}.json"


def check_version(document: Any, name: str) -> None:
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise damaged(name, "it has no valid `format_version`")
    if version > FORMAT_VERSION:
        raise RatefitError(
            f"{name} is in a newer format (version {version}) than this ratefit reads (up to {FORMAT_VERSION}).\n"
            "Upgrade ratefit, or fit the config again."
        )


def damaged(name: str, reason: object) -> RatefitError:
    return RatefitError(f"{name} is damaged: {reason}.\nRestore it from a copy, or fit the config again.")


def parse_json(content: bytes, name: str) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise damaged(name, f"it is not valid JSON ({str(error)[:80]})") from None


def dump_model(tariff: Tariff) -> bytes:
    model = tariff.model
    names = model.labels
    coefficients = [
        {"parameter": parameter, "term": term, "level": level, "value": value, "state": str(state)}
        for (parameter, term, level), value, state in zip(names, model.coefficients.tolist(), model.states, strict=True)
    ]
    document = strict(
        {
            "format_version": FORMAT_VERSION,
            "family": model.family.name,
            "law": _dump_law(model.family),
            "status": model.status,
            "link": model.link.name,
            **{key: getattr(model, key) for key in (*_PLAIN, "offset_range", "warnings")},
            **{key: getattr(tariff, key) for key in _TARIFF},
            "statistics": asdict(model.statistics),
            "encoding": {
                "roles": asdict(model.roles),
                "variables": [term.saved() for term in model.variables.values()],
                "terms": {
                    name: [_dump_term(term) for term in layout.effects] for name, layout in model.layouts.items()
                },
            },
            "coefficients": coefficients,
            "flat": model.flat.T.tolist(),
            "aliases": model.aliases.T.tolist(),
        }
    )
    # The lower triangle, row by row.
    rows = [row[: index + 1] for index, row in enumerate(model.covariance if model.status != Status.FAILED else ())]
    document["covariance"] = [row.tolist() if np.isfinite(row).all() else strict(row.tolist()) for row in rows]
    document["checksum"] = _checksum(document)
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _checksum(document: dict[str, Any]) -> str:
    """Of the content rather than the text, so that reformatting or a change of line ends does no harm."""
    rest = {key: value for key, value in document.items() if key not in ("checksum", "covariance")}
    digest = hashlib.sha256(json.dumps(rest, sort_keys=True).encode())
    for row in document["covariance"]:
        digest.update(np.nan_to_num(np.array(row, dtype=float), nan=-1.0).astype("<f8").tobytes())
    return digest.hexdigest()


def _dump_term(term: Effect) -> dict[str, Any]:
    return {"variables": term.key, "cells": term.cells.tolist(), "has_coefficient": (term.slots != BASE).tolist()}


def _dump_law(family: Family) -> dict[str, Any] | None:
    if not family.law or not family.law.signature():
        return None
    return {
        "signature": family.law.signature(),
        "absent": family.law.parameter.absent,
        "faint": family.law.parameter.threshold,
    }


def parse_model(content: bytes, name: str, families: Iterable[Family] = ()) -> Tariff:
    document = parse_json(content, name)
    check_version(document, name)
    try:
        if document["checksum"] != _checksum(document):
            raise damaged(name, "its content no longer matches its checksum")
        return Tariff(_model(document, families), *(document[key] for key in _TARIFF))
    except (AttributeError, IndexError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise damaged(name, f"a part is missing or malformed ({type(error).__name__}: {str(error)[:80]})") from None


def _model(document: dict[str, Any], families: Iterable[Family]) -> FittedModel:
    encoding, family = document["encoding"], _family(document, families)
    variables = {entry["name"]: _variable(entry) for entry in encoding["variables"]}
    layouts = {name: _layout(encoding["terms"][name], variables) for name in family.parameter_names}
    size = sum(layout.size for layout in layouts.values())
    states = np.array([entry["state"] for entry in document["coefficients"]], dtype=object)
    if len(states) != size or set(states) - set(State):
        raise ValueError("the coefficients do not fit the terms")
    if document["status"] not in set(Status) or document["link"] not in ("log", "identity"):
        raise ValueError("unknown status or link")
    covariance = np.full((size, size), np.nan)
    for index, row in enumerate(document["covariance"]):
        covariance[index, : index + 1] = covariance[: index + 1, index] = _floats(row)
    statistics: dict[str, Any] = {
        key: v if isinstance(v, int) else float(_floats(v)) for key, v in document["statistics"].items()
    }
    coefficients = _floats([entry["value"] for entry in document["coefficients"]])
    return FittedModel(
        **{key: document[key] for key in _PLAIN},
        family=family,
        status=Status(document["status"]),
        link=LINKS[document["link"]],
        fixed=np.where(states == State.FIXED, coefficients, np.nan),
        roles=Roles(**encoding["roles"] | {"missing": tuple(encoding["roles"]["missing"])}),
        variables=variables,
        layouts=layouts,
        coefficients=coefficients,
        states=states,
        covariance=covariance,
        flat=_floats(document["flat"]).reshape(-1, size).T,
        aliases=_floats(document["aliases"]).reshape(-1, size).T,
        statistics=Statistics(**statistics),
        offset_range=tuple(document["offset_range"]),
        warnings=tuple(document["warnings"]),
    )


def _floats(values: Any) -> Array:
    return np.array(values, dtype=float)


def _variable(entry: dict[str, Any]) -> Term:
    fields: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in entry.items()}
    kind = saved_kind(entry)
    return kind(**{key: value for key, value in fields.items() if key in kind.__dataclass_fields__})


def _layout(entries: list[dict[str, Any]], variables: dict[str, Term]) -> Layout:
    terms: list[Effect] = []
    for entry in entries:
        own = np.array(entry["has_coefficient"], dtype=bool)
        cells, first = np.array(entry["cells"], dtype=np.intp), terms[-1].first + terms[-1].size if terms else 0
        members = tuple(variables[name] for name in entry["variables"])
        terms.append(Effect(members, cells, np.where(own, np.cumsum(own) - 1, BASE), first))
    return Layout(tuple(terms))


def _family(document: dict[str, Any], families: Iterable[Family]) -> Family:
    name, law = document["family"], document["law"]
    if law is None:
        if name not in FAMILIES:
            raise RatefitError(f"The family {quoted(name)} is from a newer ratefit than this one. Upgrade ratefit.")
        return FAMILIES[name]
    for family in families:
        if family.name == name:
            given = _dump_law(family)
            if given is None or not np.allclose(given["signature"], _floats(law["signature"]), equal_nan=True):
                raise RatefitError(f"The law given as {quoted(name)} is not the one that the model was fitted with.")
            return family
    parameter = Parameter("dispersion", LOG, float(_floats(law["absent"])), threshold=law["faint"])
    return own_family(name, AbsentLaw(name, parameter, law["signature"]))
