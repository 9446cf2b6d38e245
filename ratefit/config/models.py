"""This module turns the model keys of a config into one specification for each model.

The keys at the top of a section are defaults, which each named model under `models` may override. Without `models`,
there is one model for each `family`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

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

# Other software has these names for families that ratefit names differently. The numerals of NB1 and NB2 are swapped.
_ADVICE_ON_OTHER_NAMES = {
    "nb2": 'NB2, with variance mu + a mu^2, is "nbi" here, as in Ismail and Jemain.',
    "nb1": 'NB1, with variance mu (1 + a), is "nbii" here, as in Ismail and Jemain.',
    "quasipoisson": 'Quasi-Poisson is "nbii" with `method: moment`.',
}

# These model keys are also fields of `ModelSpec`.
_FITTING_KEYS = ("offset", "link", "method", "std_errors", "max_iterations", "tolerance")


class _ModelEntry(NamedTuple):
    """A model that the config asks for, before its family is looked up."""

    name: str
    overrides: schema.Model  # The keys under the model's name, which are none if the model is not named.
    family_name: str
    family_key: KeyPath


def model_specs(
    section: schema.Models,
    families: Mapping[str, Family],
    rebalance: bool,
    origin: ConfigOrigin,
    faults: list[str],
    component: Component = Component.FREQUENCY,
) -> tuple[list[ModelSpec], list[Notice]]:
    """Return the models of one component, and a notice for each model that cannot use the section's `method`.

    `section` is the top level of the config for the frequency, and its `severity` section for the severity.
    """
    reader = _ModelSectionReader(section, families, component, origin, faults)
    models = [replace(model, rebalance=rebalance) for model in reader.read_models()]
    notices = reader.check_default_method(models)
    reader.check_selected_model(models)
    return models, notices


class _ModelSectionReader:
    """A reader of the models of one component, which appends what is wrong with them to `faults`."""

    def __init__(
        self,
        section: schema.Models,
        families: Mapping[str, Family],
        component: Component,
        origin: ConfigOrigin,
        faults: list[str],
    ) -> None:
        self.section = section
        self.families = families
        self.component = component
        self.origin = origin
        self.faults = faults
        self.is_severity = component is Component.SEVERITY
        self.section_key: KeyPath = ("severity",) if self.is_severity else ()

    def read_models(self) -> list[ModelSpec]:
        """Return a specification for each model whose family is known."""
        models: dict[str, ModelSpec] = {}
        for entry in self._entries()[: limits.MODELS + 1]:
            family = self._find_family(entry)
            if family is None:
                continue
            name = entry.name if self.section.models else family.name
            if name.casefold() in models or len(name.encode()) > limits.MODEL_NAME:
                self._add_fault(
                    (*self.section_key, "models", name) if self.section.models else entry.family_key,
                    f"each model needs a name of its own, of at most {limits.MODEL_NAME} bytes; {quoted(name)} is too "
                    "long or comes twice.",
                )
            models[name.casefold()] = self._model_spec(name, family, entry.overrides)
        return list(models.values())

    def check_default_method(self, models: list[ModelSpec]) -> list[Notice]:
        """Return a notice for each model that inherits the section's `method` but falls back to maximum likelihood.

        If no model at all can use the method, that is a fault.
        """
        method = self.section.method
        method_key = (*self.section_key, "method")
        inheriting = [model for model in models if model.key_paths["method"] == method_key]
        fallback_names = [model.name for model in inheriting if model.method != method and model.family.parameters]
        if fallback_names and not any(model.method == method for model in models):
            supported = listed([name for name, family in self.families.items() if method in family.methods])
            self._add_fault(
                method_key, f"`{method}` is available only for {supported or 'claim counts'}; no model here can use it."
            )
        message = (
            "maximum likelihood is used, because the family does not have the chosen method of estimation. "
            f"`method: {method}` is ignored for this family."
        )
        return [notice("method-not-available", message).for_model(name) for name in fallback_names]

    def check_selected_model(self, models: list[ModelSpec]) -> None:
        """Add a fault if `tariff` names none of the models."""
        names = [model.name for model in models]
        selected = self.section.tariff
        if selected and names and selected not in names:
            advice = suggest_name(selected, names)
            self._add_fault((*self.section_key, "tariff"), f"there is no model {quoted(selected)}. {advice}")

    def _add_fault(self, key: KeyPath, message: str) -> None:
        self.faults.append(f"{self.origin.locate(key)}: {message}")

    def _entries(self) -> list[_ModelEntry]:
        """Return an entry for each named model, or for each family if no model is named."""
        default_family_key = (*self.section_key, "family")
        if not self.section.models:
            if not self.section.family:
                self.faults.append(
                    f"{self.origin.name}: `family` is missing. Name one or a list, as `family: [poisson, nbi]`."
                )
            return [
                _ModelEntry(name.lower(), schema.Model(), name, (*default_family_key, index))
                for index, name in enumerate(self.section.family)
            ]
        entries = []
        for name, overrides in self.section.models.items():
            model_key = (*self.section_key, "models", name)
            family_names = overrides.family or self.section.family
            if len(family_names) == 1:
                family_key = (*model_key, "family") if overrides.family else default_family_key
                entries.append(_ModelEntry(name, overrides, family_names[0], family_key))
            else:
                example = "gamma" if self.is_severity else "nbi"
                self._add_fault(model_key, f"a named model needs one `family`, such as `family: {example}`.")
        return entries

    def _find_family(self, entry: _ModelEntry) -> Family | None:
        """Return the family of a model, or add a fault and return None."""
        name = entry.family_name
        family = self.families.get(name) or self.families.get(name.lower())
        if family is not None:
            return family
        if self.is_severity and name.lower() in FAMILIES:
            advice = "It is a distribution of claim counts."
        elif not self.is_severity and name.lower() in SEVERITIES:
            advice = "It is a distribution of claim amounts, and belongs under `severity`."
        else:
            normalised_name = "".join(filter(str.isalnum, name.lower())).replace("nbinom", "nb")
            advice = _ADVICE_ON_OTHER_NAMES.get(normalised_name) or suggest_name(name, self.families)
        self._add_fault(entry.family_key, f"unknown family {quoted(name)}. {advice}")
        return None

    def _model_spec(self, name: str, family: Family, overrides: schema.Model) -> ModelSpec:
        """Return the specification of a model, with the section's keys as defaults for those that it does not set."""
        settings: dict[str, Any] = {}
        key_paths: dict[str, KeyPath] = {}
        for key in schema.Model.model_fields:
            if key in overrides.model_fields_set:
                settings[key] = getattr(overrides, key)
                key_paths[key] = (*self.section_key, "models", name, key)
            else:
                settings[key] = getattr(self.section, key)
                key_paths[key] = (*self.section_key, key)

        for key, reason in _remove_unsupported_settings(settings, family):
            # An inherited key is only a default, so a family that cannot use the key ignores it.
            if key in overrides.model_fields_set:
                self._add_fault(key_paths[key], f"{family.name} {reason}. Remove it, or change the family.")
        if settings["method"] == "moment":
            if settings["dispersion"] or settings["fixed"].get("dispersion"):
                self._add_fault(
                    key_paths["method"],
                    f"`moment` estimates one constant dispersion. For {quoted(name)}, set `dispersion: []` and do not "
                    "fix it, or use `method: mle`.",
                )
            if settings["std_errors"] == "observed":
                settings["std_errors"] = "expected"
        if settings["relativities"] and settings["link"] != "log":
            self._add_fault(key_paths["relativities"], "an additive tariff has no relativities. Use `fixed`.")
        if not settings["screened"]:
            del settings["screened"]
        finds_interactions = settings["interactions"] == "auto"
        if not finds_interactions and self.section.interactions == "none":
            del settings["interactions"]
        settings["family"] = family.name

        fixed: list[FixedCoefficient] = []
        for parameter, terms in settings["fixed"].items():
            fixed += self._fixed_coefficients(parameter, terms, (*key_paths["fixed"], parameter))
        fixed += self._fixed_coefficients(
            "mean", settings["relativities"], key_paths["relativities"], are_relativities=True
        )
        fitting_options = {key: settings[key] for key in _FITTING_KEYS}
        return ModelSpec(
            name,
            family,
            settings,
            key_paths,
            tuple(fixed),
            finds_interactions=finds_interactions,
            component=self.component,
            **fitting_options,
        )

    def _fixed_coefficients(
        self, parameter: str, terms: Mapping[str, Any], terms_key: KeyPath, are_relativities: bool = False
    ) -> Iterator[FixedCoefficient]:
        """Yield the fixed coefficients of one parameter, on the link scale, so that a relativity becomes its log.

        `terms` has either one value for a term, or a value for each of its levels.
        """
        for term, values in terms.items():
            text_by_level = values if isinstance(values, dict) else {None: values}
            for level, text in text_by_level.items():
                key = (*terms_key, term) if level is None else (*terms_key, term, level)
                value = parse_number(text)
                # The first comparison is negated so that NaN fails it too.
                if not abs(value) <= limits.MAGNITUDE or (are_relativities and value <= 0):
                    requirement = "a positive number" if are_relativities else "a number"
                    self._add_fault(key, f"{quoted(text or '')} should be {requirement}.")
                    continue
                yield FixedCoefficient(
                    parameter,
                    term,
                    level and level.strip(),
                    math.log(value) if are_relativities else value,
                    self.origin.locate(key),
                    self.origin.locate(key[:-1]),
                )


def _remove_unsupported_settings(settings: dict[str, Any], family: Family) -> list[tuple[str, str]]:
    """Remove what a family cannot use from `settings`, and return each key that was affected, with the reason."""
    unsupported = []
    for parameter in PARAMETER_NAMES:
        if parameter not in family.parameter_names:
            reason = f"has no `{parameter}` parameter"
            if settings.pop(parameter):
                unsupported.append((parameter, reason))
            if settings["fixed"].get(parameter):
                unsupported.append(("fixed", reason))
    settings["fixed"] = {
        parameter: terms for parameter, terms in settings["fixed"].items() if parameter in family.parameter_names
    }
    if settings["method"] not in family.methods:
        if family.parameters:
            unsupported.append(("method", f"is fitted by {' or '.join(family.methods)}, not {settings['method']}"))
        settings["method"] = "mle"
    return unsupported
