"""The keys of a config. Each kind of term adds its own to those of a variable."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, create_model, model_validator

from ratefit import limits
from ratefit.config.spec import KeyPath, Origin
from ratefit.errors import nearest, quoted
from ratefit.terms.registry import KINDS
from ratefit.values import Number, Positive, Text, Texts, one_or_many

Terms = Annotated[Texts, Field(max_length=limits.TERMS)]

_LABEL_KEYS = ("base", "price_at", "missing", "sheet")


class Section(BaseModel, extra="forbid"):
    @model_validator(mode="before")
    @classmethod
    def _leave_out_empty_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        empty = {k for k, value in given.items() if value is None or (value in ("null", "~") and k not in _LABEL_KEYS)}
        return {key: value for key, value in given.items() if key not in cls.model_fields or key not in empty}


class Data(Section):
    path: Text | None = None
    sheet: str | None = None
    encoding: Text | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Annotated[int, Field(ge=1, le=10**6)] | None = None
    footer_rows: Annotated[int, Field(ge=0, le=1000)] | None = None
    missing: Annotated[list[str], one_or_many] = []


if TYPE_CHECKING:
    Variable = Section
else:
    _KEYS = {key: value for kind in KINDS for key, value in kind.keys.items()}
    _KEYS = {"column": Text, "type": Literal["factor", "numeric"], **_KEYS, "price_at": Text}
    Variable = create_model("Variable", __base__=Section, **{key: (value, None) for key, value in _KEYS.items()})


class Checks(Section):
    min_level_claims: Annotated[Number, Field(ge=0)] | None = None
    max_balance_error: Annotated[Number, Field(ge=0)] | None = None


class Model(Section):
    family: Texts = []
    mean: Terms = []
    dispersion: Terms = []
    zero: Terms = []
    offset: Text | None = None
    link: Literal["log", "identity"] = "log"
    method: Literal["mle", "em", "moment"] = "mle"
    std_errors: Literal["observed", "expected", "robust"] = "observed"
    fixed: dict[Literal["mean", "dispersion", "zero"], dict[Text, Any]] = {}
    relativities: dict[Text, Any] = {}
    max_iterations: Annotated[int, Field(ge=1, le=limits.ITERATIONS)] = 500
    tolerance: Annotated[Number, Field(gt=0, le=1)] = 1e-8


class Top(Model):
    data: Annotated[Data, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)] = Data()
    claims: Text | None = None
    exposure: Text | None = None
    exposure_per_year: Positive = 1.0
    weights: Text | None = None
    policy: Text | None = None
    variables: dict[Text, Variable] = {}
    on_missing: Literal["error", "drop", "level"] = "error"
    average_cost: Positive = 1.0
    rebalance: bool = False
    tariff: Text | None = None
    output: Text | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    checks: Checks = Checks()
    models: Annotated[dict[Text, Model], Field(max_length=limits.MODELS)] = {}


_SECTIONS: dict[str | int, type[Section]] = {"data": Data, "variables": Variable, "checks": Checks, "models": Model}


def validate(tree: dict[str, Any], origin: Origin) -> tuple[Top, list[str]]:
    """The config with its faulty keys left out, so that later checks can still run, and a message for each."""
    problems: list[str] = []
    for _ in range(3):
        try:
            return Top.model_validate(tree), problems
        except ValidationError as error:
            faults = error.errors(include_url=False)
        problems += [_explain(fault, origin) for fault in faults[:100]]
        for fault in faults:
            _remove(tree, fault["loc"])
    return Top(), problems


def _explain(fault: Any, origin: Origin) -> str:
    key: KeyPath = tuple(part for part in fault["loc"] if part != "[key]")
    given, kind = fault["input"], fault["type"]
    if kind == "extra_forbidden":
        section = _SECTIONS[key[0]] if len(key) > 1 else Top
        advice = nearest(str(key[-1]), section.model_fields)
        if section is Model and key[-1] in Top.model_fields:
            advice = "It applies to the whole run: move it to the top level."
        return f"{origin.at(key)}: unknown key {quoted(key[-1])}. {advice}"
    wanted = {
        "model_type": "should be a mapping of keys to values, such as {key: value}",
        "dict_type": "should be a mapping of keys to values, such as {key: value}",
        "list_type": "should be a list, such as [a, b]",
        "string_type": "should be one word or phrase; write an interaction as a:b, with no space",
        "float_parsing": "should be a number, with a point as its decimal mark",
        "int_parsing": "should be a whole number",
        "bool_parsing": "should be true or false",
    }.get(kind, fault["msg"].partition(" ")[2].replace(" after validation", ""))
    return f"{origin.at(key)}: {quoted(given) if isinstance(given, str) else 'this'} {wanted}."


def _remove(tree: dict[str, Any], key: KeyPath) -> None:
    parent, last = tree, key[0]
    for part in key[1:]:
        child = parent.get(str(last))
        if not isinstance(child, dict) or part not in child:
            break
        parent, last = child, part
    parent.pop(str(last), None)
