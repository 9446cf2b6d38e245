"""The keys of a config. Each kind of term adds its own to those of a variable."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, Field, Tag, ValidationError, create_model, model_validator

from ratefit import limits
from ratefit.config.spec import ConfigOrigin, KeyPath
from ratefit.errors import pydantic_requirement, quoted, suggest_name
from ratefit.terms.numeric_column import ConfigDate, ConfigRange
from ratefit.terms.registry import KINDS
from ratefit.values import MAPPING, PLAIN, WORD, Number, Positive, Text, Texts, by_shape, one_or_many

Terms = Annotated[Texts, Field(max_length=limits.TERMS)]

_Labels = Annotated[list[Annotated[str, BeforeValidator(lambda value: value or "")]], one_or_many]
Codes = Annotated[Annotated[_Labels, Tag(PLAIN)] | Annotated[dict[Text, _Labels], Tag(MAPPING)], by_shape]

LABEL_KEYS = ("base", "price_at", "unseen", "missing", "sheet")  # whose values may be any text
NULLS = ("null", "Null", "NULL", "~")


class Section(BaseModel, extra="forbid"):
    @model_validator(mode="before")
    @classmethod
    def _leave_out_empty_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        empty = {k for k, value in given.items() if value is None or (value in NULLS and k not in LABEL_KEYS)}
        return {key: value for key, value in given.items() if key not in cls.model_fields or key not in empty}


class Data(Section):
    path: Text | None = None
    sheet: str | None = None
    encoding: Text | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    header_row: Annotated[int, Field(ge=1, le=10**6)] | None = None
    footer_rows: Annotated[int, Field(ge=0, le=1000)] | None = None
    missing: Codes = []


class ClaimsFile(Data):
    match: Annotated[Annotated[Texts, Tag(PLAIN)] | Annotated[dict[Text, Text], Tag(MAPPING)], by_shape] = []
    date: Text | None = None
    year: Text | None = None
    id: Text | None = None
    where: Texts | None = None


class Period(Section):
    start: Text = Field(alias="from")
    end: Text = Field(alias="to")
    inclusive: bool = False
    until: ConfigDate | None = None


if TYPE_CHECKING:
    Variable = Section
else:
    _KEYS = {key: value for kind in KINDS for key, value in kind.keys.items()}
    _KEYS["transform"] = Literal[tuple(way for kind in KINDS for way in get_args(kind.keys.get("transform")))]
    _KEYS = {
        "column": Text,
        "type": Literal["factor", "numeric", "date"],
        **_KEYS,
        "clip": ConfigRange,
        "price_at": Text,
    }
    Variable = create_model("Variable", __base__=Section, **{key: (value, None) for key, value in _KEYS.items()})


Exposure = Annotated[Annotated[Text, Tag(PLAIN)] | Annotated[Period, Tag(MAPPING)], by_shape]


class Checks(Section):
    min_level_claims: Annotated[Number, Field(ge=0)] | None = None
    max_balance_error: Annotated[Number, Field(ge=0)] | None = None
    fail_on: Texts | None = None


class Model(Section):
    family: Texts = []
    mean: Terms = []
    dispersion: Terms = []
    zero: Terms = []
    screened: Terms = []
    offset: Text | None = None
    link: Literal["log", "identity"] = "log"
    method: Literal["mle", "em", "moment"] = "mle"
    std_errors: Literal["observed", "expected", "robust"] = "observed"
    fixed: dict[Literal["mean", "dispersion", "zero"], dict[Text, Any]] = {}
    relativities: dict[Text, Any] = {}
    max_iterations: Annotated[int, Field(ge=1, le=limits.ITERATIONS)] = 500
    tolerance: Annotated[Number, Field(gt=0, le=1)] = 1e-8


class Models(Model):
    """The keys of a model, which are the defaults of any named ones."""

    tariff: Text | None = None
    models: Annotated[dict[Text, Model], Field(max_length=limits.MODELS)] = {}


class Severity(Models):
    cap: Positive | None = None


class Peril(Models):
    where: Texts | None = None
    variables: dict[Text, Variable] = {}
    severity: Severity | None = None


class Perils(Section):
    column: Text | None = None
    groups: dict[Text, Texts] = {}
    models: dict[Text, Peril] = {}


class TopLevel(Models):
    data: Annotated[Data, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)] = Data()
    claims: Annotated[Annotated[Text, Tag(PLAIN)] | Annotated[ClaimsFile, Tag(MAPPING)], by_shape] | None = None
    amount: Annotated[Texts, Field(max_length=limits.TERMS)] | None = None
    on_unmatched: Literal["error", "drop"] | None = None
    exposure: Exposure | None = None
    exposure_per_year: Positive = 1.0
    weights: Text | None = None
    policy: Text | None = None
    where: Texts | None = None
    variables: dict[Text, Variable] = {}
    on_missing: Literal["error", "drop", "level"] = "error"
    empty_claims: Literal["error", "zero"] | None = None
    average_cost: Positive = 1.0
    rebalance: bool = False
    output: Text | None = None
    csv_bom: bool | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    checks: Checks = Checks()
    accept: dict[Text, Text] | None = None
    severity: Severity | None = None
    perils: Perils | None = None


_SECTIONS: dict[str | int, type[Section]] = {
    "data": Data,
    "exposure": Period,
    "variables": Variable,
    "checks": Checks,
    "models": Model,
    "claims": ClaimsFile,
    "severity": Severity,
    "perils": Perils,
}


def validate(tree: dict[str, Any], origin: ConfigOrigin) -> tuple[TopLevel, list[str]]:
    """The config with its faulty keys left out, so that later checks can still run, and a message for each."""
    problems: list[str] = []
    for _ in range(3):
        try:
            return TopLevel.model_validate(tree), problems
        except ValidationError as error:
            faults = error.errors(include_url=False)
        keys = [tuple(part for part in fault["loc"] if part not in ("[key]", PLAIN, MAPPING, WORD)) for fault in faults]
        # A key that was taken out for its own fault is not missing as well.
        new = [pair for pair in zip(faults, keys, strict=True) if not problems or pair[0]["type"] != "missing"]
        problems += [_explain(fault, key, origin) for fault, key in new[:100]]
        for key in keys:
            _remove(tree, key)
    return TopLevel(), problems


def _explain(fault: Any, key: KeyPath, origin: ConfigOrigin) -> str:
    given, kind = fault["input"], fault["type"]
    if kind == "missing":
        return f"{origin.locate(key[:-1])}: `{key[-1]}` is missing. Write it as {{from: COLUMN, to: COLUMN}}."
    if kind == "too_long" and key == ("models",):
        return f"{origin.locate(key)}: a run is limited to {limits.MODELS} models. Split them between configs."
    if kind == "extra_forbidden":
        section = _section_at(key[:-1])
        advice = suggest_name(str(key[-1]), (each.alias or name for name, each in section.model_fields.items()))
        if re.match(r"\w+:\S", str(key[-1])):
            advice = "Put a space after its colon."
        if key[-1] == "cap":
            advice = "It belongs directly under `severity`."
        elif key[-1] in Checks.model_fields:
            advice = "It belongs under `checks`, at the top level."
        elif issubclass(section, Model) and key[-1] in TopLevel.model_fields:
            advice = "It applies to the whole run: move it to the top level."
        return f"{origin.locate(key)}: unknown key {quoted(key[-1])}. {advice}"
    wanted = {
        "model_type": "should be a mapping of keys to values, such as {key: value}",
        "dict_type": "should be a mapping of keys to values, such as {key: value}",
        "list_type": "should be a list, such as [a, b]",
        "string_type": "should be one word or phrase; write an interaction as a:b, with no space",
        "float_parsing": "should be a number, with a point as its decimal mark",
        "int_parsing": "should be a whole number",
        "bool_parsing": "should be true or false",
    }.get(kind, pydantic_requirement(fault))
    if "where" in key[-2:] and "variables" not in key:
        wanted = 'should be a list of conditions, each in quotes: ["Year >= 2019", "Region in [North, South]"]'
    elif key[0] == "accept":
        wanted = 'should give a reason for each code, as {claims-capped: "The cap is our retention"}'
    elif key[-1] == "penalty":
        wanted = "should be a number from 0 up. Leave it out, and the fit estimates it"
    elif key[-1] == "smooth":
        wanted = "should be true, increasing or decreasing"
    elif key[-1] == "clip":
        wanted = "should be the least and the greatest value, such as [18, 85]; either may be null"
    return f"{origin.locate(key)}: {quoted(given) if isinstance(given, str) else 'this'} {wanted}."


def _section_at(key: KeyPath) -> type[Section]:
    section: type[Section] = TopLevel
    while key:
        section = Peril if section is Perils else _SECTIONS[key[0]]
        key = key[2 if key[0] in ("models", "variables") else 1 :]
    return section


def _remove(tree: dict[str, Any], key: KeyPath) -> None:
    parent, last = tree, key[0]
    for part in key[1:]:
        child = parent.get(str(last))
        if not isinstance(child, dict) or part not in child:
            break
        parent, last = child, part
    parent.pop(str(last), None)
