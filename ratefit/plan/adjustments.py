"""Adjustments are the steps that turn a plan's base rates and rate tables into the rates that are charged.

An adjustment maps one peril's rates to new rates, so code that prices from a plan needs no change to follow a new kind.
The field names are the keys of `plan.json`, and must never change. A new kind needs a class here, and a place in
`AnyAdjustment`.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from ratefit import limits
from ratefit.component import Component
from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError, counted, quoted
from ratefit.plan.part import PRODUCT, ZERO_SHARE, Part
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rate_table import RateTable
from ratefit.values import plain_number

_PositiveNumber = Annotated[float, Field(gt=0, le=limits.MAGNITUDE, strict=True)]


class Adjustment(BaseModel, frozen=True, extra="forbid", defer_build=True):
    """One step of a rating plan, which changes the rates of one peril or of all perils."""

    kind: str
    peril: str | None = None  # None means every peril

    @abstractmethod
    def apply(self, rates: PerilRates) -> PerilRates:
        """Return the adjusted rates of one peril."""

    @abstractmethod
    def describe_effect(self) -> str:
        """Return a clause that says what the adjustment does, such as "the premium is multiplied by 1.05"."""

    def describe(self) -> str:
        """Return a sentence that says what the adjustment does, and to which peril."""
        effect = self.describe_effect()
        if self.peril:
            return f"For {self.peril}, {effect}."
        return f"{effect[0].upper()}{effect[1:]}."

    def apply_to_perils(self, perils: ByPeril[PerilRates]) -> ByPeril[PerilRates]:
        """Return the rates of every peril, with the adjustment applied to the perils that it names."""
        adjusted = dict(perils)
        affected_perils = [self.peril] if self.peril else list(perils)
        for peril in affected_perils:
            adjusted[peril] = self.apply(perils[peril])
        return perils.with_members(adjusted)


class OffBalance(Adjustment, frozen=True):
    """The off-balance factor, which makes the expected total of the frequency or the severity equal the actual one."""

    kind: Literal["off-balance"] = "off-balance"
    component: Component
    factor: _PositiveNumber

    def apply(self, rates: PerilRates) -> PerilRates:
        return rates.scaled(self.factor, self.component)

    def describe_effect(self) -> str:
        rate = "claim frequency" if self.component is Component.FREQUENCY else "severity"
        return f"the {rate} is multiplied by an off-balance factor of {plain_number(self.factor)}"


class AverageCost(Adjustment, frozen=True):
    """A flat cost per claim, for a plan that has no severity model."""

    kind: Literal["average-cost"] = "average-cost"
    amount: _PositiveNumber

    def apply(self, rates: PerilRates) -> PerilRates:
        if rates.severity or rates.premium_is_cost:
            raise RatefitError("an average cost cannot be combined with a severity model. Use a `factor` instead.")
        if rates.average_cost != 1:
            raise RatefitError(
                "an earlier adjustment has already set the cost of a claim. Give `average-cost` once, and put it first."
            )
        return rates.scaled(self.amount, Component.SEVERITY)

    def describe_effect(self) -> str:
        return f"the average cost of a claim is set to {plain_number(self.amount)}"


class LargeLossLoad(Adjustment, frozen=True):
    """The factor that restores the cost above the large-loss cap, and allows for nil claims."""

    kind: Literal["load"] = "load"
    factor: _PositiveNumber

    def apply(self, rates: PerilRates) -> PerilRates:
        return rates.scaled(self.factor)

    def describe_effect(self) -> str:
        load = plain_number(self.factor)
        return f"the premium is multiplied by a large-loss load of {load}, which also allows for nil claims"


class PremiumFactor(Adjustment, frozen=True):
    """Any other factor on every premium, such as a loading for expenses."""

    kind: Literal["factor"] = "factor"
    factor: _PositiveNumber
    reason: str = ""

    def apply(self, rates: PerilRates) -> PerilRates:
        return rates.scaled(self.factor)

    def describe_effect(self) -> str:
        effect = f"the premium is multiplied by {plain_number(self.factor)}"
        return f"{effect} (reason: {self.reason})" if self.reason else effect


class Rounding(Adjustment, frozen=True):
    """A rounding of the premium's relativities. Formulas and the log-odds of a zero share are not rounded."""

    kind: Literal["rounding"] = "rounding"
    decimals: Annotated[int, Field(ge=0, le=limits.DECIMALS, strict=True)]

    def apply(self, rates: PerilRates) -> PerilRates:
        return replace(rates, premium=tuple(map(self._round_part, rates.premium_parts())))

    def describe_effect(self) -> str:
        return f"the relativities of the premium are rounded to {counted(self.decimals, 'decimal')}"

    def _round_part(self, part: Part) -> Part:
        """Return the part with its tables rounded. Raise an error if its relativities must cancel exactly."""
        if part.combine == ZERO_SHARE:
            return part
        if part.drifts:
            raise RatefitError(
                "the relativities cannot be rounded, because some are huge and others tiny, and they cancel "
                "(separation).\nMerge the levels that have no claims with `groups`, or export the tariff unrounded."
            )
        return replace(part, tables=tuple(self.round_table(table, part.combine) for table in part.tables))

    def round_table(self, table: RateTable, combine: str = PRODUCT) -> RateTable:
        """Return a table rounded within its bounds, or raise if a relativity would be 0. A formula stays as it is."""
        if table.polynomials:
            return table
        rounded = table.rounded(self.decimals)
        if combine == PRODUCT and 0 in rounded.values:
            raise RatefitError(f"a relativity of {quoted(table.name)} would be rounded to 0. Keep more digits.")
        return rounded


AnyAdjustment = Annotated[
    OffBalance | AverageCost | LargeLossLoad | PremiumFactor | Rounding, Field(discriminator="kind")
]
