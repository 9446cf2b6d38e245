"""The model keys of a config, top level and named, to one specification per model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ratefit import limits
from ratefit.component import Component
from ratefit.config import schema
from ratefit.config.spec import ConfigOrigin, KeyPath, ModelSpec
from ratefit.design.constraints import FixedCoefficient
from ratefit.errors import listed, quoted, suggest_name
from ratefit.families.base import Family
from ratefit.families.registry import FAMILIES, PARAMETER_NAMES, SEVERITIES
from ratefit.notices import Notice, notice
from ratefit.values import parse_number

_CROSSED_NAMES = {
    "nb2": 'NB2, with variance mu + a mu^2, is "nbi" here, as in Ismail and Jemain.',
    "nb1": 'NB1, with variance mu (1 + a), is "nbii" here, as in Ismail and Jemain.',
    "quasipoisson": 'Quasi-Poisson is "nbii" with `method: moment`.',
}


def model_specs(
    top: schema.Models,
    families: Mapping[str, Family],
    rebalance: bool,
    origin: ConfigOrigin,
    problems: list[str],
    component: Component = Component.FREQUENCY,
) -> tuple[list[ModelSpec], list[Notice]]:
    """Return the models of one component, and a notice for each that passes over the top-level `method`."""
    at: KeyPath = ("severity",) if component is Component.SEVERITY else ()
    entries: list[tuple[str, schema.Model, str, KeyPath]] = []
    for name, keys in top.models.items():
        chosen = keys.family or top.family
        key: KeyPath = (*at, "models", name, "family") if keys.family else (*at, "family")
        if len(chosen) == 1:
            entries.append((name, keys, chosen[0], key))
        else:
            example = f"`family: {'gamma' if at else 'nbi'}`"
            problems.append(
                f"{origin.locate((*at, 'models', name))}: a named model needs one `family`, such as {example}."
            )
    if not top.models:
        entries = [
            (name.lower(), schema.Model(), name, (*at, "family", index)) for index, name in enumerate(top.family)
        ]
        if not entries:
            problems.append(f"{origin.name}: `family` is missing. Name one or a list, as `family: [poisson, nbi]`.")

    models: dict[str, ModelSpec] = {}
    for name, keys, family_name, key in entries[: limits.MODELS + 1]:
        family = families.get(family_name) or families.get(family_name.lower())
        if family is None:
            plain = "".join(filter(str.isalnum, family_name.lower())).replace("nbinom", "nb")
            advice = _CROSSED_NAMES.get(plain) or suggest_name(family_name, families)
            if family_name.lower() in (FAMILIES if at else SEVERITIES):
                advice = "It is a law of claim counts." if at else "It is a law of costs, and belongs under `severity`."
            problems.append(f"{origin.locate(key)}: unknown family {quoted(family_name)}. {advice}")
            continue
        name = name if top.models else family.name
        if name.casefold() in models or len(name.encode()) > limits.MODEL_NAME:
            problems.append(
                f"{origin.locate((*at, 'models', name) if top.models else key)}: each model needs a name of its own, of at "
                f"most {limits.MODEL_NAME} bytes; {quoted(name)} is too long or comes twice."
            )
        models[name.casefold()] = replace(
            _model(name, family, keys, top, at, origin, problems), rebalance=rebalance, component=component
        )

    by_default = [model for model in models.values() if model.key_paths["method"] == (*at, "method")]
    passed = [model.name for model in by_default if model.method != top.method and model.family.parameters]
    if passed and not any(model.method == top.method for model in models.values()):
        able = [name for name, family in families.items() if top.method in family.methods]
        serves = f"serves {listed(able) or 'only claim counts'}; no model here can use it"
        problems.append(f"{origin.locate((*at, 'method'))}: `{top.method}` {serves}.")
    names = [model.name for model in models.values()]
    if top.tariff and names and top.tariff not in names:
        advice = suggest_name(top.tariff, names)
        problems.append(f"{origin.locate((*at, 'tariff'))}: there is no model {quoted(top.tariff)}. {advice}")
    notices = [
        notice(
            "method-not-available", f"its family has no `method: {top.method}`, so it is fitted by `mle`."
        ).for_model(name)
        for name in passed
    ]
    return list(models.values()), notices


def _model(
    name: str,
    family: Family,
    own: schema.Model,
    top: schema.Model,
    at: KeyPath,
    origin: ConfigOrigin,
    problems: list[str],
) -> ModelSpec:
    settings: dict[str, Any] = {}
    keys: dict[str, KeyPath] = {}
    for key in schema.Model.model_fields:
        named = key in own.model_fields_set
        settings[key] = getattr(own if named else top, key)
        keys[key] = (*at, "models", name, key) if named else (*at, key)

    def cannot_use(key: str, reason: str) -> None:
        # A top-level key is only a default, and is passed over.
        if key in own.model_fields_set:
            problems.append(f"{origin.locate(keys[key])}: {family.name} {reason}. Remove it, or change the family.")

    for parameter in PARAMETER_NAMES:
        if parameter not in family.parameter_names:
            if settings.pop(parameter):
                cannot_use(parameter, f"has no `{parameter}` parameter")
            if settings["fixed"].get(parameter):
                cannot_use("fixed", f"has no `{parameter}` parameter")
    settings["fixed"] = {key: value for key, value in settings["fixed"].items() if key in family.parameter_names}
    if settings["method"] not in family.methods:
        if family.parameters:
            cannot_use("method", f"is fitted by {' or '.join(family.methods)}, not {settings['method']}")
        settings["method"] = "mle"
    if settings["method"] == "moment":
        if settings["dispersion"] or settings["fixed"].get("dispersion"):
            problems.append(
                f"{origin.locate(keys['method'])}: `moment` estimates one constant dispersion. For {quoted(name)}, set "
                "`dispersion: []` and do not fix it, or use `method: mle`."
            )
        if settings["std_errors"] == "observed":
            settings["std_errors"] = "expected"
    if settings["relativities"] and settings["link"] != "log":
        problems.append(f"{origin.locate(keys['relativities'])}: an additive tariff has no relativities. Use `fixed`.")

    if not settings["screened"]:
        del settings["screened"]
    settings["family"] = family.name
    solver = {key: settings[key] for key in ("offset", "link", "method", "std_errors", "max_iterations", "tolerance")}
    return ModelSpec(name, family, settings, keys, tuple(_held(settings, keys, origin, problems)), **solver)


def _held(
    settings: dict[str, Any], keys: dict[str, KeyPath], origin: ConfigOrigin, problems: list[str]
) -> Iterator[FixedCoefficient]:
    sections = [(parameter, terms, (*keys["fixed"], parameter)) for parameter, terms in settings["fixed"].items()]
    sections.append(("mean", settings["relativities"], keys["relativities"]))
    for parameter, terms, section in sections:
        as_factors = section == keys["relativities"]
        for term, given in terms.items():
            for level, text in given.items() if isinstance(given, dict) else [(None, given)]:
                key, value = (*section, term, *([] if level is None else [level])), parse_number(text)
                if not abs(value) <= limits.MAGNITUDE or (as_factors and value <= 0):
                    wanted = "a positive number" if as_factors else "a number"
                    problems.append(f"{origin.locate(key)}: {quoted(text or '')} should be {wanted}.")
                    continue
                value = math.log(value) if as_factors else value
                yield FixedCoefficient(
                    parameter, term, level and level.strip(), value, origin.locate(key), origin.locate(key[:-1])
                )
