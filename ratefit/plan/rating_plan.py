"""A rating plan: base rates and rate tables for each peril, and then an ordered list of adjustments."""

from dataclasses import dataclass, replace
from functools import cached_property

from ratefit.data.by_peril import ByPeril
from ratefit.plan.adjustments import Adjustment
from ratefit.plan.peril_rates import PerilRates
from ratefit.terms.base import Term


@dataclass(frozen=True, eq=False)
class RatingPlan:
    """The rates of a tariff without its coefficients, which can be saved, loaded and changed on their own."""

    name: str
    perils: ByPeril[PerilRates]  # before the adjustments
    adjustments: tuple[Adjustment, ...] = ()

    @cached_property
    def adjusted(self) -> ByPeril[PerilRates]:
        """The rates that are charged."""
        adjusted = self.perils
        for adjustment in self.adjustments:
            adjusted = adjustment.apply_to_perils(adjusted)
        return adjusted

    def with_adjustments(self, *adjustments: Adjustment) -> "RatingPlan":
        """Return the plan with further adjustments after its own."""
        return replace(self, adjustments=(*self.adjustments, *adjustments))

    @property
    def variables(self) -> dict[str, Term]:
        return {name: term for rates in self.perils.values() for name, term in rates.variables.items()}

    @property
    def has_severity(self) -> bool:
        """Whether the cost of claims is modelled."""
        return all(rates.severity for rates in self.perils.values())

    @property
    def has_cost(self) -> bool:
        """Whether a claim has a cost, modelled or given. Without one, a premium is a number of claims."""
        return all(rates.severity or rates.average_cost != 1 for rates in self.adjusted.values())

    @property
    def has_controls(self) -> bool:
        return any(term.control_value is not None for term in self.variables.values())
