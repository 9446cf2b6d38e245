"""The specification of a run, as the rest of ratefit sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ratefit.data.plan import Roles
from ratefit.families.base import Family
from ratefit.reading.spec import DataSpec
from ratefit.terms.base import Declaration
from ratefit.terms.effect import TermKey
from ratefit.terms.model_layout import Held, Terms

KeyPath = tuple[str | int, ...]


@dataclass(frozen=True)
class Origin:
    """Where a config came from, so that a message can point at the line."""

    name: str = "config"
    path: Path | None = None
    lines: Mapping[KeyPath, int] = field(default_factory=dict)

    def at(self, key: KeyPath, *deeper: str) -> str:
        key += tuple(filter(None, deeper))
        known = next((key[:n] for n in range(len(key), 0, -1) if key[:n] in self.lines), None)
        line = f", line {self.lines[known]}" if known else ""
        words = ".".join(part for part in key if isinstance(part, str))
        return f"{self.name}{line}" + (f", `{words[:120]}`" if words else "")


@dataclass(frozen=True)
class ModelSpec:
    name: str
    family: Family
    settings: Mapping[str, Any]  # the model keys as written, defaults applied
    keys: Mapping[str, KeyPath]  # where each of them stands in the config
    held: tuple[Held, ...] = ()
    terms: Terms = field(default_factory=dict)  # known once the columns are
    screened: tuple[TermKey, ...] = ()  # pairs of the mean that `select` chose
    offset: str | None = None
    link: str = "log"
    method: str = "mle"
    std_errors: str = "observed"
    max_iterations: int = 500
    tolerance: float = 1e-8
    rebalance: bool = False

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for terms in self.terms.values() for term in terms for name in term))


@dataclass(frozen=True)
class Config:
    origin: Origin
    settings: Mapping[str, Any]  # the keys that are not model keys, defaults applied
    data: DataSpec
    roles: Roles
    variables: Mapping[str, Declaration]
    models: tuple[ModelSpec, ...]
    average_cost: float
    rebalance: bool
    output: Path | None
    seed: int
    checks: Mapping[str, float]
    group_files: Mapping[str, dict[str, list[str]]] = field(default_factory=dict)  # what each variable's file held
    notes: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()  # held back, to be reported along with those that the data's columns reveal

    def resolved(self) -> dict[str, Any]:
        """A config that means the same, with every model spelt out."""
        return {**self.settings, "models": {model.name: dict(model.settings) for model in self.models}}
