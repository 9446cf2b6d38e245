"""A tariff and its fitted model as versioned JSON. It holds numbers and labels, never code."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal
from urllib.parse import quote

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, PlainValidator, ValidationError

from ratefit.arrays import Array
from ratefit.design.effect import NO_SLOT, Effect
from ratefit.design.layout import Layout
from ratefit.errors import RatefitError, quoted
from ratefit.experience.rate_spread import spread_column_count
from ratefit.families.base import Family
from ratefit.families.parameters import LOG, Parameter
from ratefit.families.registry import FAMILIES, SEVERITIES
from ratefit.families.user_law import UnloadedLaw, user_family
from ratefit.glm.link import LINKS
from ratefit.glm.result import CoefficientState, FitStatistics, FitStatus, FittedModel, OffBalanceError, Shrinkage
from ratefit.notices import distinct_messages, notice
from ratefit.store.formats.document import FORMAT_VERSION, damaged_file_error, parse_document
from ratefit.store.formats.stored_keys import StoredNotice, StoredRoles, StoredTerm, from_stored, to_stored
from ratefit.store.formats.uncoded_warnings import notice_from_text
from ratefit.store.tables import to_strict_json
from ratefit.tariff.fitted import ClaimCost, FittedTariff
from ratefit.terms.prior import TableAxis

FloatOrNull = Annotated[float, BeforeValidator(lambda value: np.nan if value is None else value)]


class _Coefficient(BaseModel):
    value: FloatOrNull
    state: CoefficientState


class _Axis(BaseModel):
    labels: list[str]
    of_code: list[int]


class _Effect(BaseModel):
    variables: list[str]
    cells: list[list[int]]
    has_coefficient: list[bool]
    axes: list[_Axis] = []
    wide: bool = False


class _Law(BaseModel):
    signature: list[FloatOrNull]
    absent: FloatOrNull
    faint: float  # the parameter's threshold


class _Encoding(BaseModel):
    roles: StoredRoles
    variables: list[StoredTerm]
    terms: dict[str, Annotated[list[_Effect], Field(min_length=1)]]

    def layout(self, parameter: str) -> Layout:
        variables, effects = {term.name: term for term in self.variables}, list[Effect]()
        for each in self.terms[parameter]:
            terms, own = tuple(variables[name] for name in each.variables), np.array(each.has_coefficient, dtype=bool)
            cells = np.array(each.cells, dtype=np.intp).reshape(len(own), sum(bool(term.levels) for term in terms))
            axes = tuple(TableAxis(axis.labels, np.array(axis.of_code, dtype=np.intp)) for axis in each.axes)
            effects.append(
                Effect(terms, cells, np.where(own, np.cumsum(own) - 1, NO_SLOT), 0, axes, is_sparse=each.wide)
            )
        return Layout.from_effects(effects)


def _statistics(entry: dict[str, Any]) -> FitStatistics:
    """JSON has null for NaN, which is the default of each such figure."""
    return from_stored(FitStatistics, {key: value for key, value in entry.items() if value is not None})


class _Document(BaseModel):
    """The fields of this class, and of those above, are named by the file's keys and never change."""

    name: str
    method: Literal["mle", "em", "moment"]
    std_errors: Literal["observed", "expected", "robust"]
    offset: str | None
    offset_range: tuple[float, ...]
    panel: bool
    status: FitStatus
    iterations: int
    zero_rate: float
    screened: tuple[str, ...] = ()
    warnings: tuple[str, ...]
    notices: tuple[StoredNotice, ...] | None = None  # formats 1 and 2 have only their text
    family: str
    law: _Law | None
    link: Literal["log", "identity"]
    average_cost: float = Field(gt=0)
    rebalance_factor: float = Field(ge=0)
    spread: list[list[float]] | None = None
    rebalancing: (
        Annotated[OffBalanceError, PlainValidator(lambda entry: from_stored(OffBalanceError, entry))] | None
    ) = None
    shrinkage: tuple[Annotated[Shrinkage, PlainValidator(lambda entry: from_stored(Shrinkage, entry))], ...] = ()
    wide_covariance: list[tuple[int, int, float]] = []
    rate_range: tuple[()] | tuple[float, float] = ()
    half_life: float = Field(np.inf, gt=0)
    statistics: Annotated[FitStatistics, PlainValidator(_statistics)]
    encoding: _Encoding
    coefficients: list[_Coefficient]
    flat: list[list[FloatOrNull]]
    aliases: list[list[FloatOrNull]]
    covariance: list[list[float | None]]  # the lower triangle, row by row
    cost: "_Cost | None" = None


class _Cost(BaseModel):
    severity: _Document
    load: float = Field(gt=0)
    load_variance: float
    balance: FloatOrNull


def model_file_name(model: str, severity: bool = False) -> str:
    """A name that stays inside `models/` on every system, and is different for different models."""
    return f"models/{'severity/' * severity}{_unreserved(quote(model, safe=''))}.json"


def peril_folder(peril: str) -> str:
    """Under the peril's own name, as far as every system allows."""
    name = re.sub(r'[\x00-\x1f"%*/:<>?\\|]|[. ]$', lambda match: f"%{ord(match[0]):02X}", peril)
    return f"perils/{_unreserved(name)}"


def _unreserved(name: str) -> str:
    reserved = name.startswith(".") or re.match(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", name, re.IGNORECASE)
    return f"%{ord(name[0]):02X}{name[1:]}" if reserved else name


def dump_model(tariff: FittedTariff) -> bytes:
    document = _document(tariff)
    document["checksum"] = _checksum(document)
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _document(tariff: FittedTariff) -> dict[str, Any]:
    model, law = tariff.model, tariff.model.family.law
    keys = ("parameter", "term", "level", "value", "state")
    entries = zip(*zip(*model.labels, strict=True), _numbers(model.coefficients), model.states, strict=True)
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "family": model.family.name,
        "law": None,
        "link": model.link.name,
    }
    if law and (signature := law.signature()):
        document["law"] = {"signature": signature, "absent": law.parameter.null_value, "faint": law.parameter.threshold}
    document |= {
        "name": model.name,
        "method": model.method,
        "std_errors": model.std_errors,
        "offset": model.offset,
        "offset_range": model.offset_range,
        "panel": model.is_panel,
        "status": model.status,
        "iterations": model.iterations,
        "zero_rate": model.zero_rate,
        "screened": model.screened,
        "warnings": distinct_messages(model.notices),
        "notices": list(map(to_stored, model.notices)),
        "average_cost": tariff.average_cost,
        "rebalance_factor": tariff.rebalance_factor,
        "rate_range": tariff.rate_range,
        "half_life": tariff.off_balance_half_life,
        "rebalancing": to_stored(model.off_balance_error),
        "shrinkage": list(map(to_stored, model.shrinkage)),
        "wide_covariance": None,
        "statistics": to_stored(model.statistics),
        "encoding": {
            "roles": to_stored(model.roles),
            "variables": [to_stored(term) for term in model.variables.values()],
            "terms": {name: list(map(_dump_effect, layout.effects)) for name, layout in model.layouts.items()},
        },
        "coefficients": None,
        "flat": model.null_probes.T.tolist(),
        "aliases": model.alias_probes.T.tolist(),
    }
    rows = [row[: index + 1] for index, row in enumerate(model.covariance if model.status != FitStatus.FAILED else ())]
    document = dict(to_strict_json(document), spread=None if tariff.spread is None else tariff.spread.tolist())
    # These are too long to be searched for NaN one entry at a time.
    places, values = model.sparse_covariance[:, :2].astype(int).tolist(), _numbers(model.sparse_covariance[:, 2])
    document["wide_covariance"] = [[*place, value] for place, value in zip(places, values, strict=True)]
    document["coefficients"] = [dict(zip(keys, entry, strict=True)) for entry in entries]
    document["covariance"] = list(map(_numbers, rows))
    if cost := tariff.cost:
        figures = {"load": cost.load, "load_variance": cost.load_variance, "balance": cost.balance}
        document["cost"] = to_strict_json(figures) | {"severity": _document(cost.severity)}
    return document


def _numbers(values: Array) -> list[Any]:
    return list(values.tolist() if np.isfinite(values).all() else to_strict_json(values.tolist()))


def parse_model(content: bytes, name: str, families: Iterable[Family] = ()) -> FittedTariff:
    document = parse_document(content, name)
    try:
        if document["checksum"] != _checksum(document):
            raise damaged_file_error(name, "its content no longer matches its checksum")
        tariff = _tariff(_Document.model_validate(document), families)
        return _from_format_1(tariff) if document["format_version"] == 1 else tariff
    except ValidationError as error:
        fault = f"{'.'.join(map(str, error.errors()[0]['loc']))}: {error.errors()[0]['msg']}"
    except (AttributeError, IndexError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        fault = f"{type(error).__name__}: {str(error)[:80]}"
    raise damaged_file_error(name, f"a part is missing or malformed ({fault})")


def _tariff(saved: _Document, families: Iterable[Family]) -> FittedTariff:
    model, spread, own = _model(saved, families), None, saved.cost
    if saved.spread is not None:
        spread = np.reshape(saved.spread, (len(saved.spread), spread_column_count(model.family)))
    cost = ClaimCost(_tariff(own.severity, ()), own.load, own.load_variance, own.balance) if own else None
    kept = (saved.average_cost, saved.rebalance_factor, spread, saved.rate_range, saved.half_life, cost)
    return FittedTariff(model, *kept)


def _from_format_1(tariff: FittedTariff) -> FittedTariff:
    """It recommended `rebalance` however far out the level was. What else it lacks has a default."""
    if tariff.has_acceptable_balance or not tariff.model.can_price:
        return tariff
    kept = tuple(each for each in tariff.model.notices if each.code != "out-of-balance")
    far_out = notice(
        "model-far-out", f"its balance is {tariff.model.balance:.4g}, and a model this far out should not price."
    )
    return replace(tariff, model=replace(tariff.model, notices=(*kept, far_out)))


def _checksum(document: dict[str, Any]) -> str:
    """Of the content rather than the text, so that reformatting or a change of line ends does no harm."""
    rest = {key: value for key, value in document.items() if key not in ("checksum", "covariance")}
    digest = hashlib.sha256(json.dumps(rest, sort_keys=True).encode())
    for row in document["covariance"]:
        digest.update(np.nan_to_num(np.array(row, dtype=float), nan=-1.0).astype("<f8").tobytes())
    return digest.hexdigest()


def _dump_effect(effect: Effect) -> dict[str, Any]:
    cells = {
        "variables": effect.key,
        "cells": effect.cells.tolist(),
        "has_coefficient": (effect.slots != NO_SLOT).tolist(),
    }
    axes = [{"labels": list(axis.labels), "of_code": axis.row_by_code.tolist()} for axis in effect.axes]
    return cells | ({"axes": axes, "wide": effect.is_sparse} if axes else {})


def _model(saved: _Document, families: Iterable[Family]) -> FittedModel:
    family = _family(saved.family, saved.law, families)
    layouts, size = {name: saved.encoding.layout(name) for name in family.parameter_names}, len(saved.coefficients)
    if size != sum(layout.size for layout in layouts.values()):
        raise ValueError("the coefficients do not fit the terms")
    values = np.array([each.value for each in saved.coefficients])
    states = np.array([each.state for each in saved.coefficients], object)
    covariance = np.full((sum((~layout.is_sparse).sum() for layout in layouts.values()),) * 2, np.nan)
    for index, row in enumerate(saved.covariance):
        covariance[index, : index + 1] = covariance[: index + 1, index] = np.array(row, dtype=float)
    return FittedModel(
        name=saved.name,
        method=saved.method,
        std_errors=saved.std_errors,
        offset=saved.offset,
        offset_range=saved.offset_range,
        is_panel=saved.panel,
        status=saved.status,
        iterations=saved.iterations,
        zero_rate=saved.zero_rate,
        screened=saved.screened,
        notices=tuple(map(notice_from_text, saved.warnings)) if saved.notices is None else saved.notices,
        statistics=saved.statistics,
        off_balance_error=saved.rebalancing,
        shrinkage=saved.shrinkage,
        family=family,
        link=LINKS[saved.link],
        roles=saved.encoding.roles,
        variables={term.name: term for term in saved.encoding.variables},
        layouts=layouts,
        fixed=np.where(states == CoefficientState.FIXED, values, np.nan),
        coefficients=values,
        states=states,
        covariance=covariance,
        sparse_covariance=np.reshape(saved.wide_covariance, (-1, 3)),
        null_probes=np.reshape(saved.flat, (-1, size)).T,
        alias_probes=np.reshape(saved.aliases, (-1, size)).T,
    )


def _family(name: str, law: _Law | None, given: Iterable[Family]) -> Family:
    if law is None:
        if name not in (built_in := FAMILIES | SEVERITIES):
            raise RatefitError(f"The family {quoted(name)} is from a newer ratefit than this one. Upgrade ratefit.")
        return built_in[name]
    for family in (each for each in given if each.name == name):
        signature = family.law and family.law.signature()
        if not signature or not np.allclose(signature, law.signature, equal_nan=True):
            raise RatefitError(f"The law given as {quoted(name)} is not the one that the model was fitted with.")
        return family
    parameter = Parameter("dispersion", LOG, law.absent, threshold=law.faint)
    return user_family(name, UnloadedLaw(name, parameter, law.signature))
