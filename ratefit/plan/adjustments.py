"""The steps that take a plan's base rates and tables to the rates that are charged.

Each turns one peril's rates into new ones, so whatever prices from a plan follows it with no change of its own. The
fields are named by the keys of a plan's file, and never change.
A new kind needs a class, and a place in `AnyAdjustment`.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from ratefit import limits
from ratefit.component import Component
from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError, quoted
from ratefit.plan.part import PRODUCT, ZERO_SHARE, Part
from ratefit.plan.peril_rates import PerilRates

_Positive = Annotated[float, Field(gt=0, le=limits.MAGNITUDE, strict=True)]
MAX_DECIMALS = 12


class Adjustment(BaseModel, frozen=True, extra="forbid", defer_build=True):
    kind: str
    peril: str | None = None  # the one that it applies to; None for all

    @abstractmethod
    def apply(self, rates: PerilRates) -> PerilRates:
        """Return the adjusted rates."""

    def describe(self) -> str:
        """Return its kind, its peril and its keys on one line, as in "factor for glass: factor 1.05"."""
        keys = self.model_dump(mode="json", exclude={"kind", "peril"}, exclude_defaults=True)
        title = f"{self.kind} for {self.peril}" if self.peril else self.kind
        return f"{title}: " + ", ".join(f"{key} {value}" for key, value in keys.items())

    def apply_to_perils(self, perils: ByPeril[PerilRates]) -> ByPeril[PerilRates]:
        """Return the rates of every peril, adjusted for those that this applies to."""
        adjusted = dict(perils)
        for peril in [self.peril] if self.peril else perils:
            adjusted[peril] = self.apply(perils[peril])
        return perils.with_members(adjusted)


class OffBalance(Adjustment, frozen=True):
    """The factor that makes a component's expected total equal the actual one."""

    kind: Literal["off-balance"] = "off-balance"
    component: Component
    factor: _Positive

    def apply(self, rates: PerilRates) -> PerilRates:
        return rates.scaled(self.factor, self.component)


class AverageCost(Adjustment, frozen=True):
    """The cost of every claim, for rates with no severity."""

    kind: Literal["average-cost"] = "average-cost"
    amount: _Positive

    def apply(self, rates: PerilRates) -> PerilRates:
        if rates.severity:
            raise RatefitError("an average cost cannot go with a severity. Use a `factor`.")
        if rates.average_cost != 1:
            raise RatefitError(
                "an earlier adjustment has set the cost of a claim. Give `average-cost` once, and first."
            )
        return rates.scaled(self.amount, Component.SEVERITY)


class LargeLossLoad(Adjustment, frozen=True):
    """What brings back the cost above the cap, and allows for nil claims."""

    kind: Literal["load"] = "load"
    factor: _Positive

    def apply(self, rates: PerilRates) -> PerilRates:
        return rates.scaled(self.factor)


class PremiumFactor(Adjustment, frozen=True):
    """Any other change to every premium."""

    kind: Literal["factor"] = "factor"
    factor: _Positive
    reason: str = ""

    def apply(self, rates: PerilRates) -> PerilRates:
        return rates.scaled(self.factor)


class Rounding(Adjustment, frozen=True):
    """The premium's relativities to so many decimals. A formula, and the log-odds of a zero share, stay as they are."""

    kind: Literal["rounding"] = "rounding"
    decimals: Annotated[int, Field(ge=0, le=MAX_DECIMALS, strict=True)]

    def apply(self, rates: PerilRates) -> PerilRates:
        return replace(rates, premium=tuple(map(self._rounded, rates.premium_parts())))

    def _rounded(self, part: Part) -> Part:
        if part.combine == ZERO_SHARE:
            return part
        if part.drifts:
            raise RatefitError(
                "this fit is at a boundary where some relativities are vast and others tiny, and they cancel.\n"
                "Merge the levels that have no claims with `groups`, or export it unrounded."
            )
        tables = []
        for table in part.tables:
            if not table.polynomials:
                table = replace(table, values=table.values.round(self.decimals) + 0.0)
                if part.combine == PRODUCT and 0 in table.values:
                    raise RatefitError(f"that would make a relativity of {quoted(table.name)} 0. Keep more digits.")
            tables.append(table)
        return replace(part, tables=tuple(tables))


AnyAdjustment = Annotated[
    OffBalance | AverageCost | LargeLossLoad | PremiumFactor | Rounding, Field(discriminator="kind")
]
