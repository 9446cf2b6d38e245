"""A tariff is a fitted frequency model with its severity, large-loss load and off-balance factors.

A rating plan is made from tariffs, and does the pricing. The tariff keeps the coefficients, so it gives variances and
intervals, and an independent check of the plan.
"""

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
from ratefit.errors import RatefitError
from ratefit.families.parameters import Parameter
from ratefit.glm.result import FittedModel
from ratefit.notices import Notice
from ratefit.plan.adjustments import Adjustment, AverageCost, LargeLossLoad, OffBalance
from ratefit.plan.averaging import ProtectedMix
from ratefit.plan.columns import ColumnReading, FittedFile
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rating_plan import RatingPlan
from ratefit.tariff.selected import SelectedRates
from ratefit.tariff.tabulate import base_level, component_rates, effects_by_table, observed_cells
from ratefit.terms.base import Term
from ratefit.wording import argument

BALANCE_TOLERANCE = 0.02  # expected over actual may be this far from 1 without a warning
MAX_OFF_BALANCE = 1.5  # a model whose expected and actual totals differ by more than this factor is not fit to price

# These are the values of the column `effect`, which says how a relativity combines with the base rate.
MULTIPLIER = "multiplier"
ADDITION = "addition"
BEFORE_ZERO_SHARE = "multiplier before zero share"


class RateMoments(NamedTuple):
    """The mean and variance of the claim count in a policy-year, or of the cost of a claim. NaN means no valid rate."""

    mean: Array
    variance: Array


class OffBalanceUncertainty(NamedTuple):
    """The estimation error of the log of the off-balance factor, in two uncorrelated pieces."""

    gradient: Array  # the regression of that error on the errors of the coefficients
    variance: float  # the residual variance, or NaN if it is not known


@dataclass(frozen=True, eq=False)
class ClaimCost:
    """The modelled cost of a claim: the severity and the large-loss load."""

    severity: "FittedTariff"  # a tariff whose rate is the claim amount per claim
    load: float
    load_variance: float = 0.0  # what estimating the load adds to the variance of the log of every premium
    balance: float = np.nan  # the total premium of the fitted records over their total claim amount


@dataclass(frozen=True, eq=False)
class FittedTariff:
    """A fitted model, with all else that turns its rate into a premium.

    Attributes:
        average_cost: A flat cost per claim, which is used only if `cost` is None.
        rebalance_factor: The off-balance factor, which is 1 unless the config has `rebalance`.
        spread: A summary of the distribution of the fitted records' rates, if those differ within a risk class. See
            `experience/rate_spread.py`.
        rate_range: The lowest and highest claim frequency of the fitted records. It is empty if every rating variable
            forms risk classes.
        off_balance_half_life: The years of a policy's history over which experience rating halves the log of the
            off-balance factor.
        cost: The severity and the load, if claim amounts are modelled.
        selected: The rates that are charged, if they are not the model's own. All else here is the model's own.
    """

    model: FittedModel
    average_cost: float = 1.0
    rebalance_factor: float = 1.0
    spread: Array | None = None
    rate_range: tuple[float, ...] = ()
    off_balance_half_life: float = np.inf
    cost: ClaimCost | None = None
    selected: SelectedRates | None = None

    @classmethod
    def from_model(cls, model: FittedModel, average_cost: float, rebalance: bool) -> "FittedTariff":
        """Return the tariff of a model. With `rebalance`, its off-balance factor is actual over expected claims."""
        if not model.can_price:
            return cls(model)
        return cls(model, average_cost, 1 / model.balance if rebalance and model.balance > 0 else 1.0)

    def with_notices(self, notices: Iterable[Notice]) -> "FittedTariff":
        """Return the tariff with these notices added to its model's, leaving out any that the model already has."""
        distinct_notices = tuple(dict.fromkeys([*self.model.notices, *notices]))
        return replace(self, model=replace(self.model, notices=distinct_notices))

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def balance(self) -> float:
        """Expected over actual claims, after the off-balance factor."""
        return self.model.statistics.expected_claims * self.rebalance_factor / self.model.statistics.actual_claims

    @property
    def has_acceptable_balance(self) -> bool:
        """Whether expected and actual claims are within a factor of `MAX_OFF_BALANCE` of each other.

        They are compared before the off-balance factor, which would hide a misfit.
        """
        return bool(1 / MAX_OFF_BALANCE - 1e-9 <= self.model.balance <= MAX_OFF_BALANCE + 1e-9)

    @property
    def yearly_factor(self) -> float:
        """The factor from the model's rate per unit of exposure to the tariff's rebalanced rate per policy-year."""
        return self.model.roles.exposure_per_year * self.rebalance_factor

    @property
    def components(self) -> list["FittedTariff"]:
        """The tariff of the frequency, which is this one, followed by that of the severity if there is one."""
        return [self, self.cost.severity] if self.cost else [self]

    @property
    def models(self) -> list[FittedModel]:
        return [component.model for component in self.components]

    @property
    def has_premiums(self) -> bool:
        """Whether both the frequency and any severity can price."""
        return all(model.can_price for model in self.models)

    @property
    def load(self) -> float:
        """The large-loss load, or 1 if there is no severity."""
        return self.cost.load if self.cost else 1.0

    @property
    def level_variance(self) -> float:
        """What development and trend add to the variance of every log premium. It is counted with the frequency."""
        roles = self.model.roles
        return roles.projection.level_variance if roles.projection and roles.component is Component.FREQUENCY else 0.0

    @cached_property
    def variables(self) -> dict[str, Term]:
        """The rating variables and control variables of both components."""
        return {name: term for model in self.models for name, term in model.variables.items()}

    @property
    def offsets(self) -> tuple[str, ...]:
        """The distinct offset columns of both components."""
        return tuple(dict.fromkeys(column for model in self.models for column in model.offsets))

    @cached_property
    def rating_variables(self) -> dict[str, Term]:
        """The variables that a premium depends on, which are all but the control variables."""
        return {name: term for name, term in self.variables.items() if term.price_at is None}

    @property
    def controls(self) -> dict[str, Any]:
        """The `price_at` of each control variable."""
        return {name: term.price_at for name, term in self.variables.items() if name not in self.rating_variables}

    @property
    def class_factors(self) -> list[str]:
        """The rating variables whose levels define the risk classes."""
        return [name for name, term in self.rating_variables.items() if term.forms_classes]

    @property
    def non_class_variables(self) -> list[str]:
        """The rating variables that vary within a risk class: slopes, splines and penalised terms."""
        return [name for name, term in self.rating_variables.items() if not term.forms_classes]

    @property
    def tables(self) -> dict[TermKey, list[Effect]]:
        """The effects of the mean that make up each rate table, keyed by the table's rating variables."""
        return effects_by_table(self.model)

    @property
    def varying_rate_parameters(self) -> list[Parameter]:
        """The parameters besides the mean, such as a zero share, through which a rating variable affects the rate."""
        return [
            parameter for parameter in self.model.family.rate_parameters if self._has_rating_variable(parameter.name)
        ]

    def _has_rating_variable(self, parameter: str) -> bool:
        effects = self.model.layouts[parameter].effects
        return any(name in self.rating_variables for effect in effects for name in effect.key)

    @property
    def effect(self) -> str:
        """How the relativities combine with the base rate: `MULTIPLIER`, `ADDITION` or `BEFORE_ZERO_SHARE`."""
        if self.model.link.is_additive:
            return ADDITION
        return BEFORE_ZERO_SHARE if self.varying_rate_parameters else MULTIPLIER

    @cached_property
    def off_balance_error(self) -> OffBalanceUncertainty:
        """The estimation error of the log of the off-balance factor, which is 0 if the tariff is not rebalanced."""
        if error := self.model.off_balance_error:
            return OffBalanceUncertainty(np.array(error.gradient), error.variance)
        # A model file of format 1 may be rebalanced and yet not record the error.
        is_rebalanced = not abs(self.rebalance_factor - 1) < 1e-6
        return OffBalanceUncertainty(np.zeros(len(self.model.coefficients)), np.nan if is_rebalanced else 0.0)

    def off_balance_after(self, years: Array) -> Array:
        """Return what remains of the off-balance factor for a policy with this many years of history."""
        return np.asarray(self.rebalance_factor ** (0.5 ** (years / self.off_balance_half_life)))

    def at_controls(self, covariates: Covariates) -> Covariates:
        """Return the covariates with each control variable set to its `price_at`."""
        return covariates.with_controls_fixed(self.variables)

    def tabulate(self, file: FittedFile) -> PerilRates:
        """Return the base rates and rate tables, before the adjustments."""
        reading = ColumnReading(self.model.roles, file)
        return PerilRates(
            name=self.name,
            reading=reading,
            variables=self.variables,
            frequency=component_rates(self.model, reading),
            severity=component_rates(self.cost.severity.model, reading) if self.cost else None,
            observed=tuple(cells for model in self.models for cells in observed_cells(model)),
            base_levels={
                name: base_level(term, self.models) for name, term in self.rating_variables.items() if term.levels
            },
            frequency_range=self.rate_range,
        )

    def adjustments(self, peril: str | None = None) -> list[Adjustment]:
        """Return the adjustments that take the tables of `tabulate` to the tariff's premium."""
        adjustments: list[Adjustment] = []
        for component, tariff in zip(Component, self.components, strict=False):
            if tariff.rebalance_factor != 1:
                adjustments.append(OffBalance(peril=peril, component=component, factor=tariff.rebalance_factor))
        if self.cost and self.has_premiums:
            adjustments.append(LargeLossLoad(peril=peril, factor=self.load))
        elif not self.cost and self.average_cost != 1:
            adjustments.append(AverageCost(peril=peril, amount=self.average_cost))
        return adjustments

    @cached_property
    def peril_rates(self) -> PerilRates:
        """The indicated rates: those that a plan made from this tariff alone would charge without selections."""
        unadjusted = ByPeril.from_unsplit_book(self.tabulate(FittedFile.from_run_record(None)))
        return RatingPlan(self.name, unadjusted, tuple(self.adjustments())).adjusted.first

    @cached_property
    def charged_rates(self) -> PerilRates:
        """The selected rates if there are any, and otherwise the indicated ones."""
        return self.selected.apply(self.peril_rates) if self.selected else self.peril_rates

    def with_plan_covariates(self, records: Records) -> Records:
        """Return records of the model with their covariates coded for `charged_rates`."""
        return replace(records, covariates=self.selected.plan_covariates(records)) if self.selected else records

    def charged_premiums(self, records: Records) -> Array:
        """Return the premium per policy-year that each of the model's records is charged."""
        if self.selected:
            return self.selected.premiums(self.selected.plan_covariates(records), records.offsets)
        return self.peril_rates.premiums(records.covariates, records.offsets)

    def selection_factor(self, records: Records) -> Array | float:
        """Return each record's selected premium over its indicated one, or 1 where it lacks either."""
        if not self.selected:
            return 1.0
        ratio = self.charged_premiums(records) / self.peril_rates.premiums(records.covariates, records.offsets)
        return np.nan_to_num(ratio, nan=1.0)

    def model_covariates(self, covariates: Covariates) -> Covariates:
        """Return the covariates of a file that was read for `charged_rates`, coded for the model."""
        return self.selected.model_covariates(covariates) if self.selected else covariates

    @property
    def protected_mix(self) -> ProtectedMix | None:
        """The book's mix of the protected variables, if the premiums are averaged over any."""
        return self.selected.mix if self.selected else None

    def over_protected_mix(self, covariates: Covariates) -> Iterable[tuple[float, Covariates]]:
        """Return the covariates as each protected group would have them, with its share; or else just as they are."""
        mix = self.protected_mix
        return mix.by_group(covariates) if mix else [(1.0, covariates)]

    def in_first_protected_group(self, covariates: Covariates) -> Covariates:
        """Return the covariates with any protected variables filled in, so that the model can be evaluated on them."""
        _, first_group = next(iter(self.over_protected_mix(covariates)))
        return first_group

    def control_factor(self, records: Records) -> Array | float:
        """Return each record's rate under `model` at its own control variables, over its rate as priced."""
        if not any(name in self.model.variables for name in self.controls):
            return 1.0
        as_observed = self.model.predictors(records.covariates.with_missing_controls(self.model.variables))[0]
        as_priced = self.model.predictors(self.at_controls(records.covariates))[0]
        return np.asarray(np.exp(np.nan_to_num(as_observed - as_priced)))

    def priced_predictors(self, covariates: Covariates) -> list[Array]:
        """Return the model's predictors, with its mean and its other predictors averaged over any protected mix."""
        if not self.protected_mix:
            return self.model.predictors(covariates)
        totals, total_share = np.zeros((len(self.model.layouts), len(covariates))), np.zeros(len(covariates))
        for share, group in self.over_protected_mix(covariates):
            log_rate, *other_predictors = self.model.predictors(group)
            has_rate = ~np.isnan(log_rate)
            totals += share * np.where(has_rate, [np.exp(log_rate), *other_predictors], 0.0)
            total_share += share * has_rate
        with np.errstate(all="ignore"):
            rate, *other_predictors = totals / total_share
            return [np.log(rate), *other_predictors]

    def prediction(self, covariates: Covariates, offsets: Mapping[str, Array] = {}) -> RateMoments:
        """Return the mean and variance per policy-year, computed from the coefficients and not from rate tables.

        Control variables are at their `price_at`. An offset that is not in `offsets` is taken as 1.
        """
        family = self.model.family
        log_rate, *other_predictors = self.priced_predictors(self.at_controls(covariates))
        with np.errstate(all="ignore"):
            mu = np.exp(log_rate) * self.yearly_factor * offsets.get(self.model.offset or "", 1.0)
            expected = family.expected_value(mu, *other_predictors)
            is_valid = (expected > 0) & (expected < np.inf)
            return RateMoments(
                np.where(is_valid, expected, np.nan), np.where(is_valid, family.variance(mu, *other_predictors), np.nan)
            )

    def predicted_premium(self, covariates: Covariates, offsets: Mapping[str, Array]) -> Array:
        """Return the premium computed from the coefficients, as an independent check of the rating plan."""
        severity = self.cost.severity.prediction(covariates, offsets).mean if self.cost else self.average_cost
        return self.prediction(covariates, offsets).mean * severity * self.load

    def yearly_predictors(self, covariates: Covariates) -> list[Array]:
        """Return the log of the mean parameter per policy-year as priced, and then the other linear predictors."""
        log_rate, *other_predictors = self.priced_predictors(self.at_controls(covariates))
        return [log_rate + np.log(self.yearly_factor), *other_predictors]

    def forecast(self, records: Records) -> tuple[Array, list[Array]]:
        """Return the mean parameter per unit of exposure, and a list of the other linear predictors.

        Unlike in pricing, a control variable keeps each record's actual value, if the records have that variable. With
        development and trend, the claims are those that should have been reported by now for the record's own dates.
        """
        covariates = records.covariates.with_missing_controls(self.model.variables)
        log_rate, *other_predictors = self.model.predictors(covariates)
        offset = records.offset(self.model.offset)
        if self.model.roles.component is Component.FREQUENCY:
            offset = offset * records.claims_offset
        return np.exp(log_rate) * self.rebalance_factor * offset, other_predictors

    def expected(self, records: Records) -> Array:
        """Return the expected claims per unit of exposure under `forecast`, or for a severity the cost of a claim."""
        mu, other_predictors = self.forecast(records)
        return self.model.family.expected_value(mu, *other_predictors)


class FittedVolume(NamedTuple):
    """How much experience some rates rest on, where that is known.

    Attributes:
        claims: The number of claims.
        weighted_claim: The mean claim amount, weighted by the amounts. It is a total cost's variance per unit.
    """

    claims: float | None = None
    weighted_claim: float | None = None


class FittedPlan(NamedTuple):
    """A rating plan with the tariffs that it was made from, which give its variances and intervals."""

    plan: RatingPlan
    tariffs: ByPeril[FittedTariff]  # empty for a plan file that was opened on its own

    @classmethod
    def from_tariffs(cls, name: str, tariffs: ByPeril[FittedTariff], files: Mapping[str, FittedFile]) -> "FittedPlan":
        """Return the plan of one tariff for each peril. `files` describes the data that each peril was fitted to."""
        rates = tariffs.with_members({peril: tariff.tabulate(files[peril]) for peril, tariff in tariffs.items()})
        adjustments: list[Adjustment] = []
        for peril, tariff in tariffs.labelled_items():
            adjustments += tariff.adjustments(peril or None)
        plan = RatingPlan(name, rates, tuple(adjustments))
        if not any(tariff.selected for tariff in tariffs.values()):
            return cls(plan, tariffs)
        charged = dict(plan.adjusted)
        for peril, tariff in tariffs.items():
            if tariff.selected and tariff.selected.fault:
                raise RatefitError(
                    f"The selections cannot be applied to {tariff.name}. {tariff.selected.fault}\nFor that model's own "
                    f"rates, use {argument('indicated')}."
                )
            if tariff.selected:
                charged[peril] = tariff.selected.apply(charged[peril])
        return cls(RatingPlan(name, tariffs.with_members(charged)), tariffs)
