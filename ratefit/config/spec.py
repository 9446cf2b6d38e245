"""This module defines the specification of a run, in the form that the rest of ratefit uses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ratefit.component import Component
from ratefit.config.rate_level_schema import Indication, Rates
from ratefit.config.selection_schema import Selection
from ratefit.data.projection import Trend
from ratefit.data.roles import ColumnRoles
from ratefit.design.constraints import FixedCoefficient, TermsByParameter
from ratefit.design.effect import TermKey
from ratefit.families.base import Family
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, NoticePolicy
from ratefit.terms.base import Declaration

# The keys and list indices that lead to a value of the config, such as ("models", "nbi", "mean", 0).
KeyPath = tuple[str | int, ...]

_MAX_KEY_CHARACTERS_SHOWN = 120


@dataclass(frozen=True)
class ConfigOrigin:
    """The source of a config and the line of each key, so that a message can point to the line.

    Attributes:
        name: The name of the config in messages.
        path: The resolved path of the file, or None if the config is not from a file.
        lines: The line of each key and list item, counted from 1.
        peril_key_paths: In the config of one peril, where each of the peril's own keys was written under `perils`.
    """

    name: str = "config"
    path: Path | None = None
    lines: Mapping[KeyPath, int] = field(default_factory=dict)
    peril_key_paths: Mapping[KeyPath, KeyPath] = field(default_factory=dict)

    def locate(self, key: KeyPath, *deeper: str) -> str:
        """Return the location of a key for a message, such as "config.yaml, line 7, `variables.age.base`".

        `deeper` has further keys to append to the path. A key that was not written takes the line of its nearest
        parent that was.
        """
        key = self._written_path(key + tuple(filter(None, deeper)))
        location = self.name
        for length in range(len(key), 0, -1):
            if key[:length] in self.lines:
                location += f", line {self.lines[key[:length]]}"
                break
        dotted_key = ".".join(step for step in key if isinstance(step, str))
        if dotted_key:
            location += f", `{dotted_key[:_MAX_KEY_CHARACTERS_SHOWN]}`"
        return location

    def _written_path(self, key: KeyPath) -> KeyPath:
        """Return the path at which the user wrote a key, which differs from `key` if a peril overrides the key."""
        for length in (1, 2):
            if key[:length] in self.peril_key_paths:
                return self.peril_key_paths[key[:length]] + key[length:]
        return key


@dataclass(frozen=True)
class ModelSpec:
    """The specification of one frequency or severity model.

    Attributes:
        settings: The model keys as they were written, with defaults applied.
        key_paths: The place in the config of each key of `settings`.
        fixed_coefficients: The coefficients given under `fixed` and `relativities`.
        terms: The terms of each parameter. This is empty until `resolve_terms` has seen the columns of the data.
        screened: The two-way interactions of the mean that a search chose.
        finds_interactions: Whether it has `interactions: auto`.
    """

    name: str
    family: Family
    settings: Mapping[str, Any]
    key_paths: Mapping[str, KeyPath]
    fixed_coefficients: tuple[FixedCoefficient, ...] = ()
    terms: TermsByParameter = field(default_factory=dict)
    screened: tuple[TermKey, ...] = ()
    finds_interactions: bool = False
    offset: str | None = None
    link: str = "log"
    method: str = "mle"
    std_errors: str = "observed"
    max_iterations: int = 500
    tolerance: float = 1e-8
    rebalance: bool = False
    component: Component = Component.FREQUENCY

    @property
    def variables(self) -> list[str]:
        """The names of the variables in the terms of all parameters, in order of first use."""
        all_terms = [term for terms in self.terms.values() for term in terms]
        return list(dict.fromkeys(name for term in all_terms for name in term))


@dataclass(frozen=True)
class DevelopmentSpec:
    """The sources of the development factors. A measure that has none here is developed from the claims file.

    Attributes:
        triangles: The file with the triangle of each measure.
        factors: The selected factors to ultimate of each measure, by age in months.
        tail: A factor, the name of a curve, or None for no tail.
    """

    triangles: Mapping[str, DataSpec]
    factors: Mapping[str, Mapping[float, float]]
    average: str = "volume"
    latest: int | None = None
    tail: float | str | None = None


@dataclass(frozen=True)
class IndicationSpec:
    """The keys under `indication`, with their dates as calendar times."""

    keys: Indication
    rate_changes: Mapping[float, float]
    premium_trend: Trend
    latest_premium: tuple[float, float] | None = None  # the average, and the time at which it was written

    @property
    def premium_column(self) -> str | None:
        return self.keys.annual_premium or self.keys.earned_premium


@dataclass(frozen=True)
class RateLevelSpec:
    """The keys that set the level of the rates. A trend is None if it is to be estimated, and 0 if there is none."""

    development: DevelopmentSpec | None
    frequency_trend: Trend | None
    severity_trend: Trend | None
    has_trend: bool
    rates: Rates
    indication: IndicationSpec | None


@dataclass(frozen=True)
class SelectionSpec:
    """One entry under `selections`, with its number from 1 and its place in its file."""

    keys: Selection
    number: int
    location: str

    @property
    def variables(self) -> list[str]:
        """The names of the table's variables. There are none if the entry applies to every table."""
        return [name.strip() for name in self.keys.variable.split(":")] if self.keys.variable else []

    @property
    def limits_change(self) -> bool:
        """Whether the entry keeps relativities within `max_change` of the current ones."""
        return self.keys.max_change is not None

    @property
    def named_levels(self) -> list[str]:
        return list(self.keys.set) if isinstance(self.keys.set, dict) else list(self.keys.levels or ())

    @property
    def range_ends(self) -> list[float | str]:
        return [end for end in (self.keys.start, self.keys.end) if end is not None]


@dataclass(frozen=True)
class RateSelectionSpec:
    """The keys that take the model's indicated rates to the selected ones.

    Attributes:
        zones: The number of zones of each variable that has them.
        entries: The selections that apply to this peril, in order.
        file: The path of the file of selections, if they are not in the config itself.
    """

    current_tariff: DataSpec | None = None
    anchor: bool = False
    protected: tuple[str, ...] = ()
    zones: Mapping[str, int] = field(default_factory=dict)
    entries: tuple[SelectionSpec, ...] = ()
    file: Path | None = None

    @property
    def needs_exposure(self) -> bool:
        """Whether some step needs the exposure or the current relativity of each level."""
        is_weighted = any(entry.keys.shape == "flat" or entry.limits_change for entry in self.entries)
        return self.anchor or bool(self.zones) or is_weighted

    @property
    def changes_rates(self) -> bool:
        return bool(self.anchor or self.protected or self.zones or self.entries)

    def variables_to_split(self, variables: Mapping[str, Declaration]) -> tuple[str, ...]:
        """Return the variables whose bands or groups some selection may have to split."""
        names = set()
        for entry in self.entries:
            if not entry.variables and entry.limits_change:
                return tuple(variables)
            names |= {name.casefold() for name in (entry.keys.variable or "", *entry.variables)}
        return tuple(
            name for name, variable in variables.items() if {name.casefold(), variable.column.casefold()} & names
        )


@dataclass(frozen=True)
class Config:
    """The specification of a run.

    Attributes:
        settings: The keys that are not model keys, with defaults applied.
        models: The frequency models.
        checks: The numeric limits under `checks`.
        group_files: The groups that were read from a file, by variable.
        faults: The faults found so far. They are raised later, together with those that the data's columns reveal.
        cap: The large-loss cap.
        claims_data: How to read the claims file, if there is one.
        peril_config: For a book that is split by peril, a function that returns the config of a named peril. The
            book's own config then has no models.
    """

    origin: ConfigOrigin
    settings: Mapping[str, Any]
    data: DataSpec
    roles: ColumnRoles
    variables: Mapping[str, Declaration]
    models: tuple[ModelSpec, ...]
    average_cost: float
    rebalance: bool
    output: Path | None
    seed: int
    checks: Mapping[str, float]
    notice_policy: NoticePolicy
    rate_level: RateLevelSpec
    selection: RateSelectionSpec
    group_files: Mapping[str, dict[str, list[str]]] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    faults: tuple[str, ...] = ()
    severity_models: tuple[ModelSpec, ...] = ()
    cap: float | None = None
    claims_data: DataSpec | None = None
    peril_config: "Callable[[str], Config] | None" = None

    @property
    def all_models(self) -> tuple[ModelSpec, ...]:
        """The frequency models, followed by the severity models."""
        return (*self.models, *self.severity_models)

    @property
    def severity_tariff(self) -> str | None:
        """The severity model that the config selects for pricing, or None if it names none."""
        name: str | None = self.settings.get("severity", {}).get("tariff")
        return name

    def resolved_settings(self) -> dict[str, Any]:
        """Return the keys of an equivalent config, in which every model is named and has all its keys."""
        settings = dict(self.settings)
        if self.severity_models:
            settings["severity"] = settings.get("severity", {}) | _models_section(self.severity_models)
        if not self.peril_config:
            settings |= _models_section(self.models)
        return settings


def _models_section(models: tuple[ModelSpec, ...]) -> dict[str, Any]:
    return {"models": {model.name: dict(model.settings) for model in models}}
