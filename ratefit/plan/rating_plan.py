"""A rating plan holds base rates and rate tables for each peril, then ordered adjustments, and then any loadings."""

from dataclasses import dataclass, replace
from functools import cached_property

from ratefit.arrays import Array
from ratefit.data.by_peril import ByPeril
from ratefit.plan.adjustments import Adjustment
from ratefit.plan.loadings import Loadings
from ratefit.plan.peril_rates import PerilRates
from ratefit.terms.base import Term


@dataclass(frozen=True, eq=False)
class RatingPlan:
    """The rates of a tariff without its coefficients. A plan can be saved, loaded and edited without the model."""

    name: str
    perils: ByPeril[PerilRates]  # the rates before the adjustments
    adjustments: tuple[Adjustment, ...] = ()
    loadings: Loadings | None = None  # these apply last, to the sum over the perils

    @cached_property
    def adjusted(self) -> ByPeril[PerilRates]:
        """The rates that are charged: those of `perils`, with each adjustment applied in turn."""
        rates = self.perils
        for adjustment in self.adjustments:
            rates = adjustment.apply_to_perils(rates)
        return rates

    def charged(self, premium: Array) -> Array:
        """Return what policies pay, given their premiums over all perils: the gross premium, if there are loadings."""
        return self.loadings.gross_premium(premium) if self.loadings else premium

    def with_adjustments(self, *adjustments: Adjustment) -> "RatingPlan":
        """Return the plan with further adjustments, which apply after the existing ones."""
        return replace(self, adjustments=(*self.adjustments, *adjustments))

    def premium_only(self) -> "RatingPlan":
        """Return a plan that charges the same, and has only the premium's own tables and no adjustments."""
        return RatingPlan(self.name, self.adjusted.map(PerilRates.premium_only), loadings=self.loadings)

    @property
    def variables(self) -> dict[str, Term]:
        """The rating variables and control variables of all perils."""
        return {name: term for rates in self.perils.values() for name, term in rates.variables.items()}

    @property
    def is_from_fit(self) -> bool:
        """Whether the plan came from a fit, and so knows which columns hold the claims and the exposure."""
        return bool(self.perils.first.roles.claims)

    @property
    def has_severity(self) -> bool:
        """Whether every peril has a severity model."""
        return all(rates.severity for rates in self.perils.values())

    @property
    def has_cost(self) -> bool:
        """Whether every peril has a severity or an average cost. If not, the "premium" is a claim frequency."""
        return all(rates.has_cost for rates in self.adjusted.values())

    @property
    def has_controls(self) -> bool:
        return any(term.control_value is not None for term in self.variables.values())
