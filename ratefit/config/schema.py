"""This module defines the keys of a config as pydantic models, and validates a config against them.

Each kind of term adds its own keys to those of a variable. The names and docstrings of the classes are published in
the JSON Schema.
"""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    create_model,
)

from ratefit import limits
from ratefit.config.file_schema import Data
from ratefit.config.rate_level_schema import (
    Development,
    Indication,
    LatestPremium,
    Loadings,
    Rates,
    Trends,
    TrendSection,
)
from ratefit.config.section import Section
from ratefit.config.selection_schema import Report, Selection, SelectionsOrPath, TariffPath, Zones
from ratefit.config.spec import ConfigOrigin, KeyPath
from ratefit.errors import pydantic_requirement, quoted, suggest_name
from ratefit.terms.numeric_column import ConfigDate, ConfigRange
from ratefit.terms.registry import KINDS
from ratefit.values import MAPPING, PLAIN, WORD, Number, Positive, Text, Texts, by_shape

_TermList = Annotated[Texts, Field(max_length=limits.TERMS)]

# Removing an invalid key may leave its section invalid in turn, so validation is repeated.
_MAX_VALIDATION_ROUNDS = 3
_MAX_FAULTS_PER_ROUND = 100

_REQUIREMENTS_BY_ERROR_TYPE = {
    "model_type": "should be a mapping of keys to values, such as {key: value}",
    "dict_type": "should be a mapping of keys to values, such as {key: value}",
    "list_type": "should be a list, such as [a, b]",
    "string_type": "should be one word or phrase; write an interaction as a:b, with no space",
    "float_parsing": "should be a number, with a point as its decimal mark",
    "int_parsing": "should be a whole number",
    "bool_parsing": "should be true or false",
}
_REQUIREMENTS_BY_KEY: dict[str | int, str] = {
    "penalty": "should be a number from 0 up. Leave it out, and the fit estimates it",
    "smooth": "should be true, increasing or decreasing",
    "clip": "should be the least and the greatest value, such as [18, 85]; either may be null",
}


class ClaimsFile(Data):
    """A claims file, and how its rows are joined to the policies."""

    match: Annotated[Annotated[Texts, Tag(PLAIN)] | Annotated[dict[Text, Text], Tag(MAPPING)], by_shape] = []
    date: Text | None = None
    year: Text | None = None
    id: Text | None = None
    count: Text | None = None
    reported: Text | None = None
    booked: Text | None = None
    duplicates: Literal["drop", "latest", "keep"] | None = None
    where: Texts | None = None


_EndColumns = Annotated[
    Annotated[Text, Tag(WORD)] | Annotated[list[Text], Field(min_length=1, max_length=limits.END_DATES), Tag(PLAIN)],
    Discriminator(lambda value: PLAIN if isinstance(value, list) else WORD),
]


class Period(Section):
    """The columns of dates from which the exposure is calculated."""

    start: Text = Field(alias="from")
    end: _EndColumns = Field(alias="to")
    inclusive: bool = False
    until: ConfigDate | None = None
    overlaps: Literal["trim", "keep"] | None = None
    by: Texts | None = None


def _variable_key_types() -> dict[str, Any]:
    """Return the type of each key that a variable may have: the common keys, and those of every kind of term."""
    key_types: dict[str, Any] = {"column": Text, "type": Literal["factor", "numeric", "date"]}
    transforms: list[str] = []
    for kind in KINDS:
        key_types |= kind.keys
        transforms += get_args(kind.keys.get("transform"))
    # Several kinds have a `transform`, each with its own values.
    key_types["transform"] = Literal[tuple(transforms)]
    return key_types | {"clip": ConfigRange, "price_at": Text, "zones": Zones}


if TYPE_CHECKING:
    Variable = Section
else:
    Variable = create_model(
        "Variable", __base__=Section, **{key: (key_type, None) for key, key_type in _variable_key_types().items()}
    )


_ExposureValue = Annotated[Annotated[Text, Tag(PLAIN)] | Annotated[Period, Tag(MAPPING)], by_shape]


class Checks(Section):
    """The checks that a fit must pass."""

    min_level_claims: Annotated[Number, Field(ge=0)] | None = None
    max_balance_error: Annotated[Number, Field(ge=0)] | None = None
    fail_on: Texts | None = None


class Model(Section):
    """The keys of one model."""

    family: Texts = []
    mean: _TermList = []
    dispersion: _TermList = []
    zero: _TermList = []
    interactions: Literal["auto", "none"] = "none"
    screened: _TermList = []
    offset: Text | None = None
    link: Literal["log", "identity"] = "log"
    method: Literal["mle", "em", "moment"] = "mle"
    std_errors: Literal["observed", "expected", "robust"] = "observed"
    fixed: dict[Literal["mean", "dispersion", "zero"], dict[Text, Any]] = {}
    relativities: dict[Text, Any] = {}
    max_iterations: Annotated[int, Field(ge=1, le=limits.ITERATIONS)] = 500
    tolerance: Annotated[Number, Field(gt=0, le=1)] = 1e-8


class Models(Model):
    """The models of one component. The model keys given here are the defaults for any named models."""

    tariff: Text | None = None
    models: Annotated[dict[Text, Model], Field(max_length=limits.MODELS)] = {}


class Severity(Models):
    """The severity models and their large-loss cap."""

    cap: Positive | None = None


class Peril(Models):
    """The keys of one peril, which override those of the whole book."""

    where: Texts | None = None
    variables: dict[Text, Variable] = {}
    severity: Severity | None = None
    development: Development | None = None
    trend: TrendSection | None = None
    rates: Rates | None = None
    indication: Indication | None = None


class Perils(Section):
    """How the claims are split into perils."""

    column: Text | None = None
    groups: dict[Text, Texts] = {}
    models: dict[Text, Peril] = {}


class TopLevel(Models):
    """The top level of a config, whose model keys are those of the frequency models."""

    data: Annotated[Data, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)] = Data()
    claims: Annotated[Annotated[Text, Tag(PLAIN)] | Annotated[ClaimsFile, Tag(MAPPING)], by_shape] | None = None
    amount: Annotated[Texts, Field(max_length=limits.TERMS)] | None = None
    recoveries: Literal["error", "net"] | None = None
    on_unmatched: Literal["error", "drop"] | None = None
    exposure: _ExposureValue | None = None
    exposure_per_year: Positive = 1.0
    reversals: Literal["error", "net"] | None = None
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
    period: Text | None = None
    development: Development | None = None
    trend: TrendSection | None = None
    rates: Rates | None = None
    loadings: Loadings | None = None
    indication: Indication | None = None
    current_tariff: TariffPath | None = None
    anchor: bool | None = None
    protected: Annotated[Texts, Field(max_length=limits.TERM_VARIABLES)] | None = None
    selections: SelectionsOrPath | None = None
    report: Report | None = None


_SECTIONS_BY_KEY: dict[str | int, type[Section]] = {
    "data": Data,
    "exposure": Period,
    "variables": Variable,
    "checks": Checks,
    "models": Model,
    "claims": ClaimsFile,
    "severity": Severity,
    "perils": Perils,
    "development": Development,
    "trend": Trends,
    "rates": Rates,
    "loadings": Loadings,
    "indication": Indication,
    "latest_premium": LatestPremium,
    "current_tariff": Data,
    "selections": Selection,
    "report": Report,
}


def validate(tree: dict[str, Any], origin: ConfigOrigin) -> tuple[TopLevel, list[str]]:
    """Return the validated config and a message for each invalid key.

    The invalid keys are removed, from `tree` too, so that later checks can still run on the rest.
    """
    faults: list[str] = []
    for _ in range(_MAX_VALIDATION_ROUNDS):
        try:
            return TopLevel.model_validate(tree), faults
        except ValidationError as validation_error:
            errors = validation_error.errors(include_url=False)
        # A key that an earlier round removed for its own fault must not also be reported as missing.
        new_errors = [error for error in errors if not faults or error["type"] != "missing"]
        faults += [_describe_error(error, origin) for error in new_errors[:_MAX_FAULTS_PER_ROUND]]
        for error in errors:
            _remove_key(tree, _error_key(error))
    return TopLevel(), faults


def _error_key(error: Any) -> KeyPath:
    """Return the key of a pydantic error, without the tags that pydantic adds for unions and for mapping keys."""
    return tuple(step for step in error["loc"] if step not in ("[key]", PLAIN, MAPPING, WORD))


def _describe_error(error: Any, origin: ConfigOrigin) -> str:
    """Return the message for one pydantic error, with its location in the config and its remedy."""
    key = _error_key(error)
    if error["type"] == "missing":
        # Only the two dates of an exposure are required keys.
        return f"{origin.locate(key[:-1])}: `{key[-1]}` is missing. Write it as {{from: COLUMN, to: COLUMN}}."
    if error["type"] == "too_long" and key == ("models",):
        return f"{origin.locate(key)}: a run is limited to {limits.MODELS} models. Split them between configs."
    if error["type"] == "extra_forbidden":
        return f"{origin.locate(key)}: unknown key {quoted(key[-1])}. {_advise_on_unknown_key(key)}"
    value = quoted(error["input"]) if isinstance(error["input"], str) else "this"
    return f"{origin.locate(key)}: {value} {_requirement(error, key)}."


def _advise_on_unknown_key(key: KeyPath) -> str:
    """Return where a misplaced key belongs, or else what the key may have been meant to be."""
    name = key[-1]
    section = _section_class(key[:-1])
    if name == "cap":
        return "It belongs directly under `severity`."
    if name in Checks.model_fields:
        return "It belongs under `checks`, at the top level."
    if name == "as_of":
        return "It belongs under `development`."
    if name == "period" or (issubclass(section, Model) and name in TopLevel.model_fields):
        return "It applies to the whole run: move it to the top level."
    if re.match(r"\w+:\S", str(name)):
        return "Put a space after its colon."
    return suggest_name(str(name), (field.alias or field_name for field_name, field in section.model_fields.items()))


def _requirement(error: Any, key: KeyPath) -> str:
    """Return what an invalid value should be, as a phrase such as "should be a whole number"."""
    if "where" in key[-2:] and "variables" not in key:
        return 'should be a list of conditions, each in quotes: ["Year >= 2019", "Region in [North, South]"]'
    if key == ("selections",) and error["type"] == "list_type":
        return "should be a list with a dash before each selection, or the path of a YAML file with that list"
    if key[0] == "accept":
        return 'should give a reason for each code, as {claims-capped: "The cap is our retention"}'
    if key[-1] in _REQUIREMENTS_BY_KEY:
        return _REQUIREMENTS_BY_KEY[key[-1]]
    return _REQUIREMENTS_BY_ERROR_TYPE.get(error["type"], pydantic_requirement(error))


def _section_class(key: KeyPath) -> type[Section]:
    """Return the class that validates the section at a key."""
    section: type[Section] = TopLevel
    while key:
        section = Peril if section is Perils else _SECTIONS_BY_KEY[key[0]]
        is_followed_by_name = key[0] in ("models", "variables", "selections")
        key = key[2:] if is_followed_by_name else key[1:]
    return section


def _remove_key(tree: dict[str, Any], key: KeyPath) -> None:
    """Remove a key from the tree, or its nearest parent if the key is absent or is an item of a list."""
    parent = tree
    name = key[0]
    for child_name in key[1:]:
        child = parent.get(str(name))
        if not isinstance(child, dict) or child_name not in child:
            break
        parent, name = child, child_name
    parent.pop(str(name), None)
