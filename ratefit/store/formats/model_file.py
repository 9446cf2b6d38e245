"""Write and read a model file, which is a tariff with its fitted model as versioned JSON.

The file holds numbers and labels, never code. The fields of the `_Stored` classes are the file's keys, so their names
never change.
"""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal
from urllib.parse import quote

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, PlainValidator, ValidationError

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
from ratefit.store.formats.covariance import StoredPackedCovariance, dump_covariance, read_covariance
from ratefit.store.formats.document import FORMAT_VERSION, damaged_file_error, parse_document
from ratefit.store.formats.selected_rates import StoredSelectedRates, dump_selected_rates, read_selected_rates
from ratefit.store.formats.stored_keys import StoredNotice, StoredRoles, StoredTerm, from_stored, to_stored
from ratefit.store.formats.uncoded_warnings import notice_from_text
from ratefit.store.tables import dump_numbers, to_strict_json
from ratefit.tariff.fitted import ClaimCost, FittedTariff
from ratefit.terms.base import Term
from ratefit.terms.prior import TableAxis
from ratefit.values import actual_over_expected

_UNSAFE_IN_FOLDER_NAME = r'[\x00-\x1f"%*/:<>?\\|]|[. ]$'
_WINDOWS_DEVICE_NAME = r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)"


def _read_statistics(entry: dict[str, Any]) -> FitStatistics:
    """Return the stored statistics. A null stands for NaN, which is the default of each statistic that can be NaN."""
    return from_stored(FitStatistics, {key: value for key, value in entry.items() if value is not None})


FloatOrNull = Annotated[float, BeforeValidator(lambda value: np.nan if value is None else value)]  # null reads as NaN
_StoredStatistics = Annotated[FitStatistics, PlainValidator(_read_statistics)]
_StoredShrinkage = Annotated[Shrinkage, PlainValidator(lambda entry: from_stored(Shrinkage, entry))]
_StoredOffBalanceError = Annotated[OffBalanceError, PlainValidator(lambda entry: from_stored(OffBalanceError, entry))]


class _StoredCoefficient(BaseModel):
    """One coefficient. The file also gives its parameter, term and level, for a reader."""

    value: FloatOrNull
    state: CoefficientState


class _StoredAxis(BaseModel):
    """The rows of a penalised table along one factor."""

    labels: list[str]
    of_code: list[int]  # the row of each level code


class _StoredEffect(BaseModel):
    """The intercept, a main effect or an interaction."""

    variables: list[str]
    cells: list[list[int]]  # for each cell, a code for each factor
    has_coefficient: list[bool]  # for each cell
    axes: list[_StoredAxis] = []  # only if the effect is penalised
    wide: bool = False  # whether it is a sparse effect
    nested: bool = False


class _StoredLaw(BaseModel):
    """What is kept of a user's own mixing law, whose code is not stored."""

    signature: list[FloatOrNull]  # a few values of its log-density, by which the law is recognised
    absent: FloatOrNull  # the parameter's null value
    faint: float  # the parameter's threshold


class _StoredEncoding(BaseModel):
    """How the columns of a file become the model's design."""

    roles: StoredRoles
    variables: list[StoredTerm]
    terms: dict[str, Annotated[list[_StoredEffect], Field(min_length=1)]]  # by parameter of the distribution


class _StoredModel(BaseModel):
    """A whole model file, or the severity model inside one. `_read_model` shows which field each key fills."""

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
    notices: tuple[StoredNotice, ...] | None = None  # Formats 1 and 2 have only the text, in `warnings`.
    family: str
    law: _StoredLaw | None
    link: Literal["log", "identity"]
    average_cost: float = Field(gt=0)
    rebalance_factor: float = Field(ge=0)
    spread: list[list[float]] | None = None
    rebalancing: _StoredOffBalanceError | None = None
    shrinkage: tuple[_StoredShrinkage, ...] = ()
    wide_covariance: list[tuple[int, int, float]] = []  # of the sparse effects: the row, column and value of each entry
    rate_range: tuple[()] | tuple[float, float] = ()
    half_life: float = Field(np.inf, gt=0)
    statistics: _StoredStatistics
    encoding: _StoredEncoding
    coefficients: list[_StoredCoefficient]
    flat: list[list[FloatOrNull]]  # the probes for separation, one in each row
    aliases: list[list[FloatOrNull]]  # the probes for aliasing, one in each row
    covariance: list[list[float | None]]  # the lower triangle, row by row
    packed_covariance: StoredPackedCovariance | None = None  # in its place, for a large matrix
    cost: "_StoredCost | None" = None
    selected: StoredSelectedRates | None = None


class _StoredCost(BaseModel):
    """The severity model and the load of a tariff."""

    severity: _StoredModel
    load: float = Field(gt=0)
    load_variance: float
    balance: FloatOrNull  # the premiums of the fitted records over their actual cost


def model_file_name(model: str, is_severity: bool = False) -> str:
    """Return the path of a model's file. It stays inside `models/` on every system, and differs between models."""
    folder = "models/severity" if is_severity else "models"
    return f"{folder}/{_escape_reserved_name(quote(model, safe=''))}.json"


def peril_folder(peril: str) -> str:
    """Return the path of a peril's folder, with any character that some system forbids percent-encoded."""
    name = re.sub(_UNSAFE_IN_FOLDER_NAME, lambda match: _percent_encode(match[0]), peril)
    return f"perils/{_escape_reserved_name(name)}"


def _escape_reserved_name(name: str) -> str:
    """Return a file name, with its first character percent-encoded if it is a dot or starts a Windows device name."""
    if name.startswith(".") or re.match(_WINDOWS_DEVICE_NAME, name, re.IGNORECASE):
        return _percent_encode(name[0]) + name[1:]
    return name


def _percent_encode(character: str) -> str:
    return f"%{ord(character):02X}"


def dump_model(tariff: FittedTariff) -> bytes:
    """Return a tariff's model file, with one line for each top-level key."""
    document = _dump_tariff(tariff)
    document["checksum"] = _checksum(document)
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _dump_tariff(tariff: FittedTariff) -> dict[str, Any]:
    """Return the content of a model file, without its checksum, as strict JSON values."""
    model = tariff.model
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "family": model.family.name,
        "law": _dump_law(model.family),
        "link": model.link.name,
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
        "wide_covariance": None,  # This and `coefficients` are filled below, and only hold their places in the file.
        "statistics": to_stored(model.statistics),
        "encoding": _dump_encoding(model),
        "coefficients": None,
        "flat": model.null_probes.T.tolist(),
        "aliases": model.alias_probes.T.tolist(),
    }
    document = dict(to_strict_json(document))
    # These arrays are too long for `to_strict_json` to search for NaN one entry at a time.
    document["spread"] = None if tariff.spread is None else tariff.spread.tolist()
    document["wide_covariance"] = _dump_sparse_covariance(model)
    document["coefficients"] = _dump_coefficients(model)
    document |= {"covariance": []} if model.status == FitStatus.FAILED else dump_covariance(model.dense_covariance)
    if cost := tariff.cost:
        figures = {"load": cost.load, "load_variance": cost.load_variance, "balance": cost.balance}
        document["cost"] = to_strict_json(figures) | {"severity": _dump_tariff(cost.severity)}
    if tariff.selected:
        document["selected"] = dump_selected_rates(tariff.selected)
    return document


def _dump_law(family: Family) -> dict[str, Any] | None:
    """Return what identifies a user's own mixing law, or None for a built-in family."""
    law = family.law
    if law and (signature := law.signature()):
        return {"signature": signature, "absent": law.parameter.null_value, "faint": law.parameter.threshold}
    return None


def _dump_encoding(model: FittedModel) -> dict[str, Any]:
    return {
        "roles": to_stored(model.roles),
        "variables": [to_stored(term) for term in model.variables.values()],
        "terms": {parameter: list(map(_dump_effect, layout.effects)) for parameter, layout in model.layouts.items()},
    }


def _dump_effect(effect: Effect) -> dict[str, Any]:
    """Return an effect under the keys of `_StoredEffect`."""
    entry: dict[str, Any] = {
        "variables": effect.key,
        "cells": effect.cells.tolist(),
        "has_coefficient": (effect.slots != NO_SLOT).tolist(),
    }
    if effect.axes:
        entry["axes"] = [{"labels": list(axis.labels), "of_code": axis.row_by_code.tolist()} for axis in effect.axes]
        entry["wide"] = effect.is_sparse
    if effect.is_nested:
        entry["nested"] = True
    return entry


def _dump_coefficients(model: FittedModel) -> list[dict[str, Any]]:
    rows = zip(model.labels, dump_numbers(model.coefficients), model.states, strict=True)
    return [
        {"parameter": parameter, "term": term, "level": level, "value": value, "state": state}
        for (parameter, term, level), value, state in rows
    ]


def _dump_sparse_covariance(model: FittedModel) -> list[list[Any]]:
    positions = model.sparse_covariance[:, :2].astype(int).tolist()
    values = dump_numbers(model.sparse_covariance[:, 2])
    return [[row, column, value] for (row, column), value in zip(positions, values, strict=True)]


def _checksum(document: dict[str, Any]) -> str:
    """Return a checksum of the content rather than the text, so that reformatting or other line ends do no harm."""
    other_entries = {key: value for key, value in document.items() if key not in ("checksum", "covariance")}
    digest = hashlib.sha256(json.dumps(other_entries, sort_keys=True).encode())
    for row in document["covariance"]:
        digest.update(np.nan_to_num(np.array(row, dtype=float), nan=-1.0).astype("<f8").tobytes())
    return digest.hexdigest()


def parse_model(content: bytes, file_name: str, families: Iterable[Family] = ()) -> FittedTariff:
    """Return the tariff in a model file. `families` supplies any families with a user's own mixing law."""
    document = parse_document(content, file_name)
    try:
        if document["checksum"] != _checksum(document):
            raise damaged_file_error(file_name, "its content no longer matches its checksum")
        tariff = _read_tariff(_StoredModel.model_validate(document), families)
        return _migrate_format_1(tariff) if document["format_version"] == 1 else tariff
    except ValidationError as error:
        first_error = error.errors()[0]
        fault = f"{'.'.join(map(str, first_error['loc']))}: {first_error['msg']}"
    except (AttributeError, IndexError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        fault = f"{type(error).__name__}: {str(error)[:80]}"
    raise damaged_file_error(file_name, f"a part is missing or malformed ({fault})")


def _migrate_format_1(tariff: FittedTariff) -> FittedTariff:
    """Return a tariff of format 1 with the right notice if its A/E is too far from 1 for it to price.

    Format 1 recommended `rebalance` however far out the A/E was. Everything else that it lacks has a default.
    """
    model = tariff.model
    if tariff.has_acceptable_balance or not model.can_price:
        return tariff
    far_out = notice(
        "model-far-out",
        f"its A/E is {actual_over_expected(model.balance):.4g}, and a model this far out should not price.",
    )
    other_notices = [stored for stored in model.notices if stored.code != "out-of-balance"]
    return replace(tariff, model=replace(model, notices=(*other_notices, far_out)))


def _read_tariff(stored: _StoredModel, families: Iterable[Family]) -> FittedTariff:
    """Return the stored tariff, with any severity model inside it."""
    model = _read_model(stored, families)
    spread = None
    if stored.spread is not None:
        spread = np.reshape(stored.spread, (len(stored.spread), spread_column_count(model.family)))
    cost = None
    if stored.cost:
        severity = _read_tariff(stored.cost.severity, ())
        cost = ClaimCost(severity, stored.cost.load, stored.cost.load_variance, stored.cost.balance)
    tariff = FittedTariff(
        model,
        average_cost=stored.average_cost,
        rebalance_factor=stored.rebalance_factor,
        spread=spread,
        rate_range=stored.rate_range,
        off_balance_half_life=stored.half_life,
        cost=cost,
    )
    return replace(tariff, selected=read_selected_rates(stored.selected, tariff)) if stored.selected else tariff


def _read_model(stored: _StoredModel, families: Iterable[Family]) -> FittedModel:
    """Return the stored model. Raise ValueError if its coefficients do not match its terms."""
    family = _resolve_family(stored.family, stored.law, families)
    variables = {term.name: term for term in stored.encoding.variables}
    layouts = {
        parameter: Layout.from_effects([_read_effect(effect, variables) for effect in stored.encoding.terms[parameter]])
        for parameter in family.parameter_names
    }
    coefficient_count = len(stored.coefficients)
    if coefficient_count != sum(layout.size for layout in layouts.values()):
        raise ValueError("the coefficients do not fit the terms")
    coefficients = np.array([coefficient.value for coefficient in stored.coefficients])
    states = np.array([coefficient.state for coefficient in stored.coefficients], object)
    dense_count = sum((~layout.is_sparse).sum() for layout in layouts.values())
    return FittedModel(
        name=stored.name,
        method=stored.method,
        std_errors=stored.std_errors,
        offset=stored.offset,
        offset_range=stored.offset_range,
        is_panel=stored.panel,
        status=stored.status,
        iterations=stored.iterations,
        zero_rate=stored.zero_rate,
        screened=stored.screened,
        notices=tuple(map(notice_from_text, stored.warnings)) if stored.notices is None else stored.notices,
        statistics=stored.statistics,
        off_balance_error=stored.rebalancing,
        shrinkage=stored.shrinkage,
        family=family,
        link=LINKS[stored.link],
        roles=stored.encoding.roles,
        variables=variables,
        layouts=layouts,
        fixed=np.where(states == CoefficientState.FIXED, coefficients, np.nan),
        coefficients=coefficients,
        states=states,
        dense_covariance=read_covariance(stored.covariance, stored.packed_covariance, dense_count),
        sparse_covariance=np.reshape(stored.wide_covariance, (-1, 3)),
        null_probes=np.reshape(stored.flat, (-1, coefficient_count)).T,
        alias_probes=np.reshape(stored.aliases, (-1, coefficient_count)).T,
    )


def _read_effect(stored: _StoredEffect, variables: dict[str, Term]) -> Effect:
    """Return the stored effect. Its first column is left at 0, for the layout to set."""
    terms = tuple(variables[name] for name in stored.variables)
    has_coefficient = np.array(stored.has_coefficient, dtype=bool)
    factor_count = sum(bool(term.levels) for term in terms)
    cells = np.array(stored.cells, dtype=np.intp).reshape(len(has_coefficient), factor_count)
    slots = np.where(has_coefficient, np.cumsum(has_coefficient) - 1, NO_SLOT)
    axes = tuple(TableAxis(axis.labels, np.array(axis.of_code, dtype=np.intp)) for axis in stored.axes)
    return Effect(terms, cells, slots, first_column=0, axes=axes, is_sparse=stored.wide, is_nested=stored.nested)


def _resolve_family(name: str, law: _StoredLaw | None, user_families: Iterable[Family]) -> Family:
    """Return the family of that name: a built-in one, or the user's own if it was supplied.

    If a user's family was not supplied, return a stand-in that can price a priori but has no density.
    """
    if law is None:
        built_in = FAMILIES | SEVERITIES
        if name not in built_in:
            raise RatefitError(f"The family {quoted(name)} is from a newer ratefit than this one. Upgrade ratefit.")
        return built_in[name]
    for family in user_families:
        if family.name == name:
            signature = family.law and family.law.signature()
            if not signature or not np.allclose(signature, law.signature, equal_nan=True):
                raise RatefitError(f"The law given as {quoted(name)} is not the one that the model was fitted with.")
            return family
    parameter = Parameter("dispersion", LOG, law.absent, threshold=law.faint)
    return user_family(name, UnloadedLaw(name, parameter, law.signature))
