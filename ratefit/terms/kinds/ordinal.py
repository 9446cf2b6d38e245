"""Defines the ordinal factor, whose labels have a declared order, and its smoothed form."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field

from ratefit import limits
from ratefit.arrays import Array
from ratefit.errors import listed, quoted
from ratefit.terms.base import Declaration, LearningContext
from ratefit.terms.curve_prior import CURVE_KEYS, STORED_CURVE_KEYS, CurvePrior, curve_fields
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.labels import MISSING
from ratefit.terms.lookup import LevelLookup
from ratefit.terms.prior import PenalisedTable
from ratefit.values import Text

_Order = Annotated[list[Text], Field(min_length=2, max_length=limits.ORDERED_LEVELS)]


@dataclass(frozen=True)
class Ordinal(Factor):
    """An unpenalised factor whose levels are listed in the order that the config gives, with `missing` last."""

    kind = "ordinal"
    noun = "an ordered factor"
    keys: ClassVar[Mapping[str, Any]] = {"order": _Order}

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        for label, count in Counter(keys.get("order", ())).items():
            if count > 1:
                yield "order", f"{quoted(label)} is listed twice. Keep one."

    def learn(self, summary: tuple[dict[str, float], set[str]], learning: LearningContext) -> Self:
        """Return the factor with its levels in the declared order. A listed level that the data lacks is ignored."""
        learned = super().learn(summary, learning)
        listed_levels = map(learned.find_level, learning.config_entry["order"])
        ordered = list(dict.fromkeys(level for level in listed_levels if level and level != MISSING))
        if unlisted := [quoted(level) for level in learned.levels if level not in (*ordered, MISSING)]:
            advice = "Add each in its place. If one means no value, list it under `missing`, with `on_missing: level`."
            learning.faults.append(("order", f"it does not list {listed(unlisted)} of {quoted(self.name)}. {advice}"))
            return learned
        if MISSING in learned.levels:
            ordered.append(MISSING)
        return replace(learned, levels=tuple(ordered))

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        """Return the factor's lookup with its labels in the declared order, which an export's table then follows."""
        lookup = super().lookup(empty_is_level)
        return lookup._replace(codes=dict(sorted(lookup.codes.items(), key=lambda entry: entry[1] or 0)))


@dataclass(frozen=True)
class SmoothOrdinal(Ordinal):
    """An ordinal factor whose levels are the steps of a curve, and so are shrunk towards their neighbours."""

    kind = "smooth_ordinal"
    is_penalised = True
    keys: ClassVar[Mapping[str, Any]] = CURVE_KEYS
    excluded_keys: ClassVar[tuple[str, ...]] = ("bands", "clip")
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, **STORED_CURVE_KEYS}

    direction: int = 0
    penalty_weight: float | None = None  # None if REML is to estimate the variance components
    has_jitter: bool = True

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["smooth"] if keys.get("smooth") and "order" in keys else []

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        return replace(super().from_declaration(declaration), **curve_fields(declaration.keys))

    def learn(self, summary: tuple[dict[str, float], set[str]], learning: LearningContext) -> Self:
        learned = super().learn(summary, learning)
        if learned.step_count < 2:
            learning.faults.append(("", f"{quoted(self.name)} needs two values or more. Take it out of the terms."))
        return learned

    @property
    def step_count(self) -> int:
        return len(self.levels) - (MISSING in self.levels)

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        curve = CurvePrior(self.step_count, self.direction, self.penalty_weight, self.has_jitter)
        return [curve.table(self.levels, exposure, base)]
