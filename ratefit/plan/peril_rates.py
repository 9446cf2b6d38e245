"""This module holds the rates of one peril: its claim frequency, its severity, and the premium that they give."""

from collections.abc import Callable, Mapping, Sequence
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
from ratefit.plan.rate_table import RateTable
from ratefit.terms.base import Term


class PolicyRates(NamedTuple):
    """The rates of some policies, with premium = frequency x severity x load. NaN means that there is no valid rate."""

    frequency: Array  # claims per policy-year
    severity: Array | float  # the cost of a claim, before the load
    load: Array | float  # the large-loss load, times the effect of any other factor and of any rounding
    premium: Array  # per policy-year


@dataclass(frozen=True, eq=False)
class ComponentRates:
    """The rate tables of the frequency or of the severity. The rate is the product of the parts and any offset."""

    parts: tuple[Part, ...]  # the first is for the mean, and any other is for a zero share
    offset: str | None = None  # the name of a column that multiplies the rate
    offset_range: tuple[float, ...] = ()  # the lowest and highest offset in the fitted data

    def rate(self, covariates: Covariates, offsets: Mapping[str, Array]) -> Array:
        """Return each policy's rate, or NaN where it has none. An offset that is not in `offsets` is taken as 1."""
        multipliers = [offsets[self.offset]] if self.offset and self.offset in offsets else []
        return rate_from_parts(self.parts, multipliers, covariates)

    def scaled(self, factor: float) -> "ComponentRates":
        return replace(self, parts=_scale_parts(self.parts, factor))


class ObservedCells(NamedTuple):
    """The combinations of levels that the fitted data had for one interaction. A policy with any other is refused."""

    name: str
    factors: tuple[str, ...]  # a control variable among these is looked up at its `price_at`
    cells: Array  # level codes, of shape (combinations, factors)


@dataclass(frozen=True, eq=False)
class PerilRates:
    """The base rates and rate tables of one peril, and all else that is needed to price a policy from its columns.

    Attributes:
        name: The name of the frequency model that the rates came from.
        variables: The rating variables and the control variables. The effects of the control variables are already
            included in the tables.
        base_levels: The base level of each rating variable that has levels.
        frequency_range: The lowest and highest claim frequency in the fitted data. It is empty if every rating
            variable forms risk classes.
        average_cost: The cost of a claim, where there is no severity. Only an adjustment sets it.
        load: The product of all factors on the premium as a whole. Only an adjustment sets it.
        premium: The premium's own tables, if an adjustment such as rounding has made the premium differ from
            frequency x severity x load. A tariff that was read from its tables has only these, and no `frequency`.
        premium_offsets: The columns that multiply the premium, where there is no `frequency`.
        premium_is_cost: Whether the premium is an amount and not a number of claims, where there is no `frequency`.
    """

    name: str
    reading: ColumnReading
    variables: Mapping[str, Term]
    frequency: ComponentRates | None
    severity: ComponentRates | None = None
    observed: tuple[ObservedCells, ...] = ()
    base_levels: Mapping[str, str] = field(default_factory=dict)
    frequency_range: tuple[float, ...] = ()
    average_cost: float = 1.0
    load: float = 1.0
    premium: tuple[Part, ...] | None = None
    premium_offsets: tuple[str, ...] = ()
    premium_is_cost: bool = False

    @property
    def roles(self) -> ColumnRoles:
        return self.reading.roles

    @cached_property
    def rating_variables(self) -> dict[str, Term]:
        """The variables that a premium depends on, which are all but the control variables."""
        return {name: term for name, term in self.variables.items() if term.price_at is None}

    @property
    def components(self) -> list[ComponentRates]:
        return [component for component in (self.frequency, self.severity) if component]

    @property
    def has_cost(self) -> bool:
        """Whether the premium is an amount. If not, it is a claim frequency."""
        return self.severity is not None or self.average_cost != 1 or self.premium_is_cost

    @property
    def offsets(self) -> list[str]:
        """The columns that multiply the premium. An offset of both components is listed twice."""
        return [*(component.offset for component in self.components if component.offset), *self.premium_offsets]

    @np.errstate(all="ignore")
    def rates(self, covariates: Covariates, offsets: Mapping[str, Array] = {}) -> PolicyRates:
        """Return each policy's rates. An offset that is not in `offsets` is taken as 1."""
        frequency = self.frequencies(covariates, offsets)
        severity = self.severity.rate(covariates, offsets) if self.severity else self.average_cost
        if self.premium is None:
            return PolicyRates(frequency, severity, self.load, frequency * severity * self.load)
        premium = self.premiums(covariates, offsets)
        return PolicyRates(frequency, severity, premium / (frequency * severity), premium)

    def frequencies(self, covariates: Covariates, offsets: Mapping[str, Array] = {}) -> Array:
        """Return each policy's claim frequency, which is NaN if the rates have none."""
        return self.frequency.rate(covariates, offsets) if self.frequency else np.full(len(covariates), np.nan)

    def premiums(self, covariates: Covariates, offsets: Mapping[str, Array] = {}) -> Array:
        """Return each policy's premium alone, or NaN where it has none."""
        if self.premium is None:
            return self.rates(covariates, offsets).premium
        return rate_from_parts(self.premium, [offsets.get(column, 1.0) for column in self.offsets], covariates)

    def premium_parts(self) -> tuple[Part, ...]:
        """Return the parts whose product is the premium, with the frequency and severity merged where possible.

        The first part is a `PRODUCT`, whose base includes the load and every other constant. Any further parts are
        additive tariffs or zero shares, which cannot be merged into it.
        """
        if self.premium is not None:
            return self.premium
        mean_parts = [component.parts[0] for component in self.components]
        if any(part.combine == EXPONENTIAL for part in mean_parts):
            raise RatefitError(
                f"Some relativities of {self.name} are too large or too small to write, so nothing is exported.\n"
                "See the warnings of the fit, and try simpler terms."
            )
        product = multiply_parts("premium", [part for part in mean_parts if part.combine == PRODUCT])
        other_parts = [part for part in mean_parts if part.combine != PRODUCT]
        other_parts += [part for component in self.components for part in component.parts[1:]]
        constants = [float(part.factor(Covariates.from_classes(1, {}))[0]) for part in other_parts if not part.tables]
        constant_factor = float(np.prod([self.average_cost, self.load, *constants]))
        return product.scaled(constant_factor), *(part for part in other_parts if part.tables)

    def scaled(self, factor: float, component: Component | None = None) -> "PerilRates":
        """Return rates whose premium is `factor` times as large. The factor goes into `component`, or else the load."""
        rates = replace(self, premium=None if self.premium is None else _scale_parts(self.premium, factor))
        if component is None or self.frequency is None:
            return replace(rates, load=self.load * factor)
        if component is Component.FREQUENCY:
            return replace(rates, frequency=self.frequency.scaled(factor))
        if self.severity is None:
            return replace(rates, average_cost=self.average_cost * factor)
        return replace(rates, severity=self.severity.scaled(factor))

    def with_parts(self, change: Callable[[tuple[Part, ...]], tuple[Part, ...]]) -> "PerilRates":
        """Return the rates with a function applied to the parts of the frequency, the severity and the premium."""
        return replace(
            self,
            frequency=self.frequency and replace(self.frequency, parts=change(self.frequency.parts)),
            severity=self.severity and replace(self.severity, parts=change(self.severity.parts)),
            premium=self.premium and change(self.premium),
        )

    def with_tables(self, change: Callable[[RateTable], RateTable]) -> "PerilRates":
        """Return the rates with a function applied to each of their tables."""
        return self.with_parts(
            lambda parts: tuple(replace(part, tables=tuple(map(change, part.tables))) for part in parts)
        )

    def with_reading(self, reading: ColumnReading) -> "PerilRates":
        """Return the same rates, for columns that are read in another way."""
        return replace(self, reading=reading).with_tables(lambda table: table.with_reading(reading))

    def premium_only(self) -> "PerilRates":
        """Return the premium's own tables, without the frequency and the severity that they came from."""
        return PerilRates(
            self.name,
            self.reading,
            self.rating_variables,
            frequency=None,
            observed=tuple(cells for cells in self.observed if set(cells.factors) <= set(self.rating_variables)),
            base_levels=self.base_levels,
            premium=self.premium_parts(),
            premium_offsets=tuple(self.offsets),
            premium_is_cost=self.has_cost,
        )


@np.errstate(all="ignore")
def rate_from_parts(parts: Sequence[Part], offsets: Sequence[Array | float], covariates: Covariates) -> Array:
    """Return each policy's product of the parts and the offsets, or NaN where that is not positive and finite."""
    rate = parts[0].factor(covariates)
    for factor in (*(part.factor(covariates) for part in parts[1:]), *offsets):
        rate *= factor
    rate[~((rate > 0) & (rate < np.inf))] = np.nan
    return rate


def _scale_parts(parts: Sequence[Part], factor: float) -> tuple[Part, ...]:
    """Return parts whose product is `factor` times as large. Only the first changes, since a zero share cannot."""
    return parts[0].scaled(factor), *parts[1:]
