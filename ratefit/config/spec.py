"""The specification of a run, as the rest of ratefit sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ratefit.component import Component
from ratefit.data.roles import ColumnRoles
from ratefit.design.constraints import FixedCoefficient, TermsByParameter
from ratefit.design.effect import TermKey
from ratefit.families.base import Family
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, NoticePolicy
from ratefit.terms.base import Declaration

KeyPath = tuple[str | int, ...]


@dataclass(frozen=True)
class ConfigOrigin:
    """Where a config came from, so that a message can point at the line."""

    name: str = "config"
    path: Path | None = None
    lines: Mapping[KeyPath, int] = field(default_factory=dict)
    moved: Mapping[KeyPath, KeyPath] = field(default_factory=dict)  # where a peril's own keys were written

    def locate(self, key: KeyPath, *deeper: str) -> str:
        key += tuple(filter(None, deeper))
        key = next((self.moved[key[:n]] + key[n:] for n in (1, 2) if key[:n] in self.moved), key)
        known = next((key[:n] for n in range(len(key), 0, -1) if key[:n] in self.lines), None)
        line = f", line {self.lines[known]}" if known else ""
        words = ".".join(part for part in key if isinstance(part, str))
        return f"{self.name}{line}" + (f", `{words[:120]}`" if words else "")


@dataclass(frozen=True)
class ModelSpec:
    name: str
    family: Family
    settings: Mapping[str, Any]  # the model keys as written, defaults applied
    key_paths: Mapping[str, KeyPath]  # where each of them stands in the config
    fixed_coefficients: tuple[FixedCoefficient, ...] = ()
    terms: TermsByParameter = field(default_factory=dict)  # known once the columns are
    screened: tuple[TermKey, ...] = ()  # pairs of the mean that `select` chose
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
        return list(dict.fromkeys(name for terms in self.terms.values() for term in terms for name in term))


@dataclass(frozen=True)
class Config:
    origin: ConfigOrigin
    settings: Mapping[str, Any]  # the keys that are not model keys, defaults applied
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
    group_files: Mapping[str, dict[str, list[str]]] = field(default_factory=dict)  # what each variable's file held
    notices: tuple[Notice, ...] = ()
    faults: tuple[str, ...] = ()  # held back, to be reported along with those that the data's columns reveal
    severity_models: tuple[ModelSpec, ...] = ()
    cap: float | None = None
    claims_data: DataSpec | None = None
    peril_config: "Callable[[str], Config] | None" = None  # if given, this config has no models: each peril's has

    @property
    def all_models(self) -> tuple[ModelSpec, ...]:
        return (*self.models, *self.severity_models)

    @property
    def severity_tariff(self) -> str | None:
        name: str | None = self.settings.get("severity", {}).get("tariff")
        return name

    def resolved_settings(self) -> dict[str, Any]:
        """A config that means the same, with every model spelt out."""
        resolved = dict(self.settings)
        if self.severity_models:
            resolved["severity"] = resolved.get("severity", {}) | _spelt_out(self.severity_models)
        return resolved if self.peril_config else resolved | _spelt_out(self.models)


def _spelt_out(models: tuple[ModelSpec, ...]) -> dict[str, Any]:
    return {"models": {model.name: dict(model.settings) for model in models}}
