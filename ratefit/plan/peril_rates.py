"""The rates of one peril: its claim frequency, the cost of a claim, and the premium that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.data.records import Covariates
from ratefit.data.roles import ColumnRoles
from ratefit.errors import RatefitError
from ratefit.plan.columns import ColumnReading
from ratefit.plan.part import EXPONENTIAL, PRODUCT, Part, multiply_parts
from ratefit.terms.base import Term


class PolicyRates(NamedTuple):
    """Per policy-year. NaN where there is no valid rate."""

    frequency: Array
    severity: Array | float  # the cost of a claim, before the load
    load: Array | float  # whatever takes frequency x severity to the premium
    premium: Array


@dataclass(frozen=True, eq=False)
class ComponentRates:
    """The frequency or the severity: the product of its parts and of any offset."""

    parts: tuple[Part, ...]  # the first is the mean's, and any other is a zero share
    offset: str | None = None
    offset_range: tuple[float, ...] = ()  # in the fitted book

    def rate(self, risks: Covariates, offsets: Mapping[str, Array]) -> Array:
        """Return each row's rate, or NaN where it has none. An offset that is not given is 1."""
        return rate_from_parts(
            self.parts, [offsets[self.offset]] if self.offset and self.offset in offsets else [], risks
        )

    def scaled(self, factor: float) -> "ComponentRates":
        return replace(self, parts=_scaled(self.parts, factor))


class ObservedCells(NamedTuple):
    """The combinations of some factors' levels that the fit saw. A policy with any other is refused."""

    name: str
    factors: tuple[str, ...]  # controls among them are at their `price_at`
    cells: Array  # a row of level codes for each combination


@dataclass(frozen=True, eq=False)
class PerilRates:
    name: str  # of the frequency model that the rates came from
    reading: ColumnReading
    variables: Mapping[str, Term]  # with the controls, which are already folded into the tables
    frequency: ComponentRates
    severity: ComponentRates | None = None
    observed: tuple[ObservedCells, ...] = ()
    base_levels: Mapping[str, str] = field(default_factory=dict)  # by variable
    frequency_range: tuple[float, ...] = ()  # in the fitted book, if some variable forms no classes

    # These are set only by adjustments.
    average_cost: float = 1.0  # of a claim, where there is no severity
    load: float = 1.0
    premium: tuple[Part, ...] | None = None  # the premium's own tables, once they differ from the components' product

    @property
    def roles(self) -> ColumnRoles:
        return self.reading.roles

    @cached_property
    def rating_variables(self) -> dict[str, Term]:
        """The variables that a price depends on: all but the controls."""
        return {name: term for name, term in self.variables.items() if term.price_at is None}

    @property
    def components(self) -> list[ComponentRates]:
        return [self.frequency, self.severity] if self.severity else [self.frequency]

    @property
    def offsets(self) -> list[str]:
        """The columns that multiply the premium. One that both components have comes twice."""
        return [each.offset for each in self.components if each.offset]

    @np.errstate(all="ignore")
    def rates(self, risks: Covariates, offsets: Mapping[str, Array] = {}) -> PolicyRates:
        """Return each row's rates. An offset that is not given is 1."""
        frequency = self.frequency.rate(risks, offsets)
        severity = self.severity.rate(risks, offsets) if self.severity else self.average_cost
        if self.premium is None:
            return PolicyRates(frequency, severity, self.load, frequency * severity * self.load)
        premium = rate_from_parts(self.premium, [offsets.get(each, 1.0) for each in self.offsets], risks)
        return PolicyRates(frequency, severity, premium / (frequency * severity), premium)

    def premium_parts(self) -> tuple[Part, ...]:
        """Return the premium's tables. The first part is a product, with the load and every constant in its base."""
        if self.premium is not None:
            return self.premium
        firsts = [each.parts[0] for each in self.components]
        if any(part.combine == EXPONENTIAL for part in firsts):
            raise RatefitError(
                f"Some relativities of {self.name} are too large or too small to write, so nothing is exported.\n"
                "See the warnings of the fit, and try simpler terms."
            )
        product = multiply_parts("premium", [part for part in firsts if part.combine == PRODUCT])
        others = [part for part in firsts if part.combine != PRODUCT]
        others += [part for each in self.components for part in each.parts[1:]]
        constants = [float(part.factor(Covariates.from_classes(1, {}))[0]) for part in others if not part.tables]
        level = float(np.prod([self.average_cost, self.load, *constants]))
        return product.scaled(level), *(part for part in others if part.tables)

    def scaled(self, factor: float, component: Component | None = None) -> "PerilRates":
        """Return rates whose premium is this many times as large, through a component or else through the load."""
        rates = replace(self, premium=None if self.premium is None else _scaled(self.premium, factor))
        if component is None:
            return replace(rates, load=self.load * factor)
        if component is Component.FREQUENCY:
            return replace(rates, frequency=self.frequency.scaled(factor))
        if self.severity is None:
            return replace(rates, average_cost=self.average_cost * factor)
        return replace(rates, severity=self.severity.scaled(factor))


@np.errstate(all="ignore")
def rate_from_parts(parts: Sequence[Part], offsets: Sequence[Array | float], risks: Covariates) -> Array:
    """Return the product of some parts and offsets, or NaN where that is no rate."""
    rate = parts[0].factor(risks)
    for factor in (*(part.factor(risks) for part in parts[1:]), *offsets):
        rate *= factor
    rate[~((rate > 0) & (rate < np.inf))] = np.nan
    return rate


def _scaled(parts: Sequence[Part], factor: float) -> tuple[Part, ...]:
    return parts[0].scaled(factor), *parts[1:]
