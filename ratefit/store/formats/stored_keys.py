"""Convert dataclasses to and from the mappings in which files store them.

`_FIELD_BY_KEY` gives, for each class, the field that each stored key fills. A key never changes once it is released.
To rename a field, change only the right-hand side there.
"""

from collections.abc import Hashable, Mapping
from dataclasses import fields
from enum import Enum
from functools import cache
from typing import Annotated, Any, TypeVar, cast

from pydantic import BaseModel, PlainValidator, TypeAdapter

from ratefit.component import Component
from ratefit.data.roles import ClaimsJoin, ColumnRoles, CoverPeriod
from ratefit.glm.result import FitStatistics, OffBalanceError, Shrinkage
from ratefit.notices import Notice
from ratefit.terms.base import Term
from ratefit.terms.registry import saved_kind

T = TypeVar("T")

_FIELD_BY_KEY: dict[type, Mapping[str, str]] = {
    CoverPeriod: {
        "start": "start",
        "end": "end",
        "inclusive": "inclusive",
        "until": "until",
        "further_ends": "further_ends",
        "overlaps": "overlaps",
        "by": "by",
    },
    ClaimsJoin: {
        "match": "match",
        "date": "date",
        "year": "year",
        "id": "id",
        "where": "where",
        "drop": "drop",
        "further": "is_holdout_or_history",
        "partial": "has_claims_of_other_policies",
        "peril_column": "peril_column",
        "peril_groups": "peril_groups",
        "peril": "peril",
        "count": "count",
        "duplicates": "duplicates",
        "reported": "reported",
        "booked": "booked",
    },
    ColumnRoles: {
        "claims": "claims",
        "exposure": "exposure",
        "exposure_per_year": "exposure_per_year",
        "weights": "weights",
        "policy": "policy",
        "on_missing": "on_missing",
        "missing": "missing",
        "where": "where",
        "empty_claims": "empty_claims",
        "amount": "amount",
        "join": "join",
        "cover": "cover",
        "of_costs": "component",  # stored as true for the severity
        "subtracted": "subtracted",
        "nets_recoveries": "nets_recoveries",
        "nets_reversals": "nets_reversals",
        "timing": "timing",
    },
    FitStatistics: {
        "n": "n",
        "exposure": "exposure",
        "actual_claims": "actual_claims",
        "parameters": "parameters",
        "log_likelihood": "log_likelihood",
        "residual_deviance": "residual_deviance",
        "pearson_chi2": "pearson_chi2",
        "expected_claims": "expected_claims",
        "ranked": "ranked",
        "has_mean": "has_mean",
        "excess_variance": "excess_variance",
        "pearson_p_value": "pearson_p_value",
        "deviance_p_value": "deviance_p_value",
        "allowance": "pearson_scale",
        "occam": "laplace_correction",
        "capped": "capped",
    },
    Notice: {"code": "code", "severity": "severity", "peril": "peril", "model": "model", "message": "message"},
    OffBalanceError: {"gradient": "gradient", "variance": "variance"},
    Shrinkage: {
        "parameter": "parameter",
        "term": "term",
        "effective_df": "effective_df",
        "variances": "variances",
        "penalty": "penalty",
        "level_std_dev": "level_std_dev",
    },
}
# These keys of the column roles may hold a record of their own.
_NESTED_IN_ROLES: dict[str, type] = {"exposure": CoverPeriod, "join": ClaimsJoin}


def to_stored(record: Any) -> Any:
    """Return a record or a term as a mapping under its stored keys. Any other value is returned as it is."""
    if isinstance(record, Term):
        return {"kind": record.kind} | {key: getattr(record, name) for key, name in record.stored_keys.items()}
    if isinstance(record, Enum):
        return record.value
    if isinstance(record, BaseModel):
        return record.model_dump()
    if type(record) not in _FIELD_BY_KEY:
        return record
    field_by_key = _FIELD_BY_KEY[type(record)]
    field_names = {field.name for field in fields(record) if field.compare}
    assert field_names == set(field_by_key.values()), "each field needs a key"
    entry = {key: to_stored(getattr(record, name)) for key, name in field_by_key.items()}
    if isinstance(record, ColumnRoles):
        entry["of_costs"] = record.component is Component.SEVERITY
    return entry


def from_stored(kind: type[T], entry: Mapping[str, Any]) -> T:
    """Return the validated record that an entry holds. A key that an older format lacks takes its field's default."""
    field_by_key = kind.stored_keys if issubclass(kind, Term) else _FIELD_BY_KEY[kind]
    values = {name: entry[key] for key, name in field_by_key.items() if key in entry}
    if kind is ColumnRoles:
        values["component"] = Component.SEVERITY if entry.get("of_costs") else Component.FREQUENCY
        for key, nested_kind in _NESTED_IN_ROLES.items():
            if isinstance(entry.get(key), dict):
                values[field_by_key[key]] = from_stored(nested_kind, entry[key])
    record: T = _validator(cast(Hashable, kind)).validate_python(values)
    return record


@cache
def _validator(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


# These types are for the fields of a pydantic model that hold such records.
StoredRoles = Annotated[ColumnRoles, PlainValidator(lambda entry: from_stored(ColumnRoles, entry))]
StoredNotice = Annotated[Notice, PlainValidator(lambda entry: from_stored(Notice, entry))]
StoredTerm = Annotated[Term, PlainValidator(lambda entry: from_stored(saved_kind(entry), entry))]
