"""A fitted frequency model with the cost of its claims and its off-balance: all that a rating plan is made from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.data.by_peril import ByPeril
from ratefit.data.records import Covariates, Records
from ratefit.design.effect import Effect, TermKey
from ratefit.families.parameters import Parameter
from ratefit.glm.result import FittedModel
from ratefit.notices import Notice
from ratefit.plan.adjustments import Adjustment, AverageCost, LargeLossLoad, OffBalance
from ratefit.plan.columns import ColumnReading, FittedFile
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rating_plan import RatingPlan
from ratefit.tariff.tabulate import base_level, component_rates, effects_by_table, observed_cells
from ratefit.terms.base import Term

BALANCE_TOLERANCE = 0.02
MAX_OFF_BALANCE = (
    1.5  # expected and actual claims that differ by more than this factor show a model that is not fit to price
)
MULTIPLIER, ADDITION, BEFORE_ZERO_SHARE = "multiplier", "addition", "multiplier before zero share"


class RateMoments(NamedTuple):
    """Both are NaN where the model gives no valid rate."""

    mean: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class ClaimCost:
    """What a claim costs, where that is modelled. The severity is a tariff too, whose rate is money per claim."""

    severity: "FittedTariff"
    load: float
    load_variance: float = 0.0  # what the load adds to that of the log of the premium's level
    balance: float = np.nan  # the fitted records' premiums over their cost


@dataclass(frozen=True, eq=False)
class FittedTariff:
    model: FittedModel
    average_cost: float = 1.0
    rebalance_factor: float = 1.0
    spread: Array | None = None  # of the fitted records' rates, if they differ within a class: see `spread.py`
    rate_range: tuple[float, ...] = ()  # of the fitted records' frequencies, if some variable forms no classes
    off_balance_half_life: float = np.inf  # of the rebalancing, in years of a policy's history
    cost: ClaimCost | None = None  # in place of `average_cost`

    @classmethod
    def from_model(cls, model: FittedModel, average_cost: float, rebalance: bool) -> "FittedTariff":
        if not model.can_price:
            return cls(model)
        return cls(model, average_cost, 1 / model.balance if rebalance and model.balance > 0 else 1.0)

    def with_notices(self, notices: Iterable[Notice]) -> "FittedTariff":
        return replace(self, model=replace(self.model, notices=tuple(dict.fromkeys([*self.model.notices, *notices]))))

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def balance(self) -> float:
        return self.model.statistics.expected_claims * self.rebalance_factor / self.model.statistics.actual_claims

    @property
    def has_acceptable_balance(self) -> bool:
        """Before any rebalancing, which would hide the fault."""
        return bool(1 / MAX_OFF_BALANCE - 1e-9 <= self.model.balance <= MAX_OFF_BALANCE + 1e-9)

    @property
    def yearly_factor(self) -> float:
        """What takes the model's rate per unit of exposure to the tariff's per policy-year."""
        return self.model.roles.exposure_per_year * self.rebalance_factor

    @property
    def components(self) -> list["FittedTariff"]:
        """The frequency's, which is itself, and any severity's."""
        return [self, self.cost.severity] if self.cost else [self]

    @property
    def models(self) -> list[FittedModel]:
        return [half.model for half in self.components]

    @property
    def has_premiums(self) -> bool:
        return all(model.can_price for model in self.models)

    @property
    def load(self) -> float:
        return self.cost.load if self.cost else 1.0

    @cached_property
    def variables(self) -> dict[str, Term]:
        return {name: term for model in self.models for name, term in model.variables.items()}

    @property
    def offsets(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for model in self.models for column in model.offsets))

    @cached_property
    def rating_variables(self) -> dict[str, Term]:
        """The variables that a price depends on: all but the controls."""
        return {name: term for name, term in self.variables.items() if term.price_at is None}

    @property
    def controls(self) -> dict[str, Any]:
        return {name: term.price_at for name, term in self.variables.items() if name not in self.rating_variables}

    @property
    def class_factors(self) -> list[str]:
        return [name for name, term in self.rating_variables.items() if term.forms_classes]

    @property
    def non_class_variables(self) -> list[str]:
        """The variables that a price depends on, but that form no classes: slopes, and penalised tables."""
        return [name for name, term in self.rating_variables.items() if not term.forms_classes]

    @property
    def tables(self) -> dict[TermKey, list[Effect]]:
        return effects_by_table(self.model)

    @property
    def varying_rate_parameters(self) -> list[Parameter]:
        """The parameters beyond the mean, such as a zero share, through which a rating variable moves the rate."""
        return [
            parameter
            for parameter in self.model.family.rate_parameters
            if any(
                name in self.rating_variables
                for effect in self.model.layouts[parameter.name].effects
                for name in effect.key
            )
        ]

    @property
    def effect(self) -> str:
        """How relativities combine with the base rate."""
        return (
            ADDITION
            if self.model.link.is_additive
            else BEFORE_ZERO_SHARE
            if self.varying_rate_parameters
            else MULTIPLIER
        )

    @cached_property
    def off_balance_error(self) -> tuple[Array, float]:
        """Of the log of the rebalancing factor: its gradient, and the variance that is its own."""
        if known := self.model.off_balance_error:
            return np.array(known.gradient), known.variance
        # A model file of format 1 does not say.
        return np.zeros(len(self.model.coefficients)), 0.0 if abs(self.rebalance_factor - 1) < 1e-6 else np.nan

    def off_balance_after(self, years: Array) -> Array:
        """What is left of the rebalancing factor for a policy with so long a history."""
        return np.asarray(self.rebalance_factor ** (0.5 ** (years / self.off_balance_half_life)))

    def at_controls(self, risks: Covariates) -> Covariates:
        return risks.with_controls_fixed(self.variables)

    def tabulate(self, file: FittedFile) -> PerilRates:
        """Return the base rates and rate tables, before the adjustments."""
        reading = ColumnReading(self.model.roles, file)
        return PerilRates(
            self.name,
            reading,
            self.variables,
            component_rates(self.model, reading),
            component_rates(self.cost.severity.model, reading) if self.cost else None,
            tuple(each for model in self.models for each in observed_cells(model)),
            {name: base_level(term, self.models) for name, term in self.rating_variables.items() if term.levels},
            self.rate_range,
        )

    def adjustments(self, peril: str | None = None) -> list[Adjustment]:
        """Return the steps from those tables to the tariff's premium."""
        found: list[Adjustment] = []
        for component, half in zip(Component, self.components, strict=False):
            if half.rebalance_factor != 1:
                found.append(OffBalance(peril=peril, component=component, factor=half.rebalance_factor))
        if self.cost and self.has_premiums:
            found.append(LargeLossLoad(peril=peril, factor=self.load))
        elif not self.cost and self.average_cost != 1:
            found.append(AverageCost(peril=peril, amount=self.average_cost))
        return found

    @cached_property
    def peril_rates(self) -> PerilRates:
        """The rates that the tariff's own plan charges."""
        tables = self.tabulate(FittedFile.from_run_record(None))
        return RatingPlan(self.name, ByPeril.from_unsplit_book(tables), tuple(self.adjustments())).adjusted.first

    def prediction(self, risks: Covariates, offsets: Mapping[str, Array] = {}) -> RateMoments:
        """Return the model's own mean and variance per policy-year, with the controls held. A missing offset is 1."""
        (log_rate, *others), family = self.model.predictors(self.at_controls(risks)), self.model.family
        with np.errstate(all="ignore"):
            mean = np.exp(log_rate) * self.yearly_factor * offsets.get(self.model.offset or "", 1.0)
            expected = family.expected_value(mean, *others)
            valid = (expected > 0) & (expected < np.inf)
            return RateMoments(
                np.where(valid, expected, np.nan), np.where(valid, family.variance(mean, *others), np.nan)
            )

    def predicted_premium(self, risks: Covariates, offsets: Mapping[str, Array]) -> Array:
        """Return the premium straight from the coefficients, as an independent check of the plan's."""
        severity = self.cost.severity.prediction(risks, offsets).mean if self.cost else self.average_cost
        return self.prediction(risks, offsets).mean * severity * self.load

    def yearly_predictors(self, risks: Covariates) -> list[Array]:
        """The log of the mean per policy-year, and the other predictors."""
        log_rate, *others = self.model.predictors(self.at_controls(risks))
        return [log_rate + np.log(self.yearly_factor), *others]

    def forecast(self, records: Records) -> tuple[Array, list[Array]]:
        """For records as they were, controls too: the mean per unit of exposure, and the other predictors."""
        log_rate, *others = self.model.predictors(records.covariates.with_missing_controls(self.model.variables))
        return np.exp(log_rate) * self.rebalance_factor * records.offset(self.model.offset), others

    def expected(self, records: Records) -> Array:
        """The same records' claims per unit of exposure; for a severity, the cost of one."""
        mean, others = self.forecast(records)
        return self.model.family.expected_value(mean, *others)


class FittedPlan(NamedTuple):
    """A rating plan, with the fitted tariffs that it was made from. They give its variances and intervals."""

    plan: RatingPlan
    tariffs: ByPeril[FittedTariff]  # empty for a plan that was opened on its own

    @classmethod
    def from_tariffs(cls, name: str, tariffs: ByPeril[FittedTariff], files: Mapping[str, FittedFile]) -> "FittedPlan":
        tables = tariffs.with_members({peril: each.tabulate(files[peril]) for peril, each in tariffs.items()})
        adjustments = [step for peril, each in tariffs.labelled_items() for step in each.adjustments(peril or None)]
        return cls(RatingPlan(name, tables, tuple(adjustments)), tariffs)
