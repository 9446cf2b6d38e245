"""This module rounds a plan's relativities, and resets the base rate so that the fitted book's total stays the same."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, extremes
from ratefit.data.by_peril import ByPeril
from ratefit.data.scan import encode_block
from ratefit.datasets.portfolio import BlockFigures, PortfolioBlock, PortfolioSource
from ratefit.errors import RatefitError, counted
from ratefit.messages import prefix_messages
from ratefit.plan.adjustments import PremiumFactor, Rounding
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rating_plan import RatingPlan
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.wording import argument

_RESET_REASON = "Keeps the fitted book's total after rounding"


class RoundedPlan(NamedTuple):
    """A plan with rounded relativities, and what the rounding did."""

    plan: RatingPlan
    base_factors: ByPeril[float]  # the factor by which each peril's base rate was reset
    largest_change: float  # the relative change in a fitted policy's premium that is furthest from 0, with its sign


def round_plan(fitted_plan: FittedPlan, decimals: int, files: PortfolioSource) -> RoundedPlan:
    """Return the plan with a rounding, followed by the factors that keep each peril's total of premium x exposure."""
    plan, tariffs = fitted_plan
    perils = plan.perils
    rounded_plan = plan.with_adjustments(Rounding(decimals=decimals))
    # An error in the rounding starts with the name of the option.
    with prefix_messages(argument("round", decimals)):
        rounded_rates = rounded_plan.adjusted
    exact_columns = [f"exact {peril}" for peril in perils]
    rounded_columns = [f"rounded {peril}" for peril in perils]

    with files.read([], _exact_and_rounded_premiums, files, tariffs, plan.adjusted, rounded_rates) as book:
        if rows_losing_rate := book.job_totals:
            raise RatefitError(
                f"{argument('round', decimals)} would leave {counted(rows_losing_rate, 'fitted row')} without a rate. "
                "Keep more digits."
            )
        totals = book.rows.total(
            lambda rows: rows["size"].to_numpy() @ rows[exact_columns + rounded_columns].to_numpy()
        )
        factors = totals[: len(perils)] / totals[len(perils) :]

        def extreme_changes(rows: pd.DataFrame) -> list[float]:
            before = rows[exact_columns].to_numpy().sum(axis=1)
            after = rows[rounded_columns].to_numpy() @ factors
            return extremes(after[before > 0] / before[before > 0] - 1)

        changes = book.rows.total(extreme_changes)

    base_factors = perils.with_members(dict(zip(perils, factors.tolist(), strict=True)))
    resets = [
        PremiumFactor(peril=peril or None, factor=factor, reason=_RESET_REASON)
        for peril, factor in base_factors.labelled_items()
    ]
    return RoundedPlan(rounded_plan.with_adjustments(*resets), base_factors, max(min(changes), max(changes), key=abs))


def _exact_and_rounded_premiums(
    block: PortfolioBlock,
    files: PortfolioSource,
    tariffs: ByPeril[FittedTariff],
    exact_rates: ByPeril[PerilRates],
    rounded_rates: ByPeril[PerilRates],
) -> BlockFigures:
    """Return each peril's premiums before and after rounding, and the number of rows that have a rate only before."""
    columns = dict[str, Array]()
    rows_losing_rate = 0
    for peril, checked in block.perils.items():
        records = tariffs[peril].with_plan_covariates(encode_block(checked, files.peril_plans[peril].variables))
        before, after = (
            np.where(checked.is_used, rates[peril].rates(records.covariates, records.offsets).premium, 0.0)
            for rates in (exact_rates, rounded_rates)
        )
        rows_losing_rate += int((np.isnan(after) & ~np.isnan(before)).sum())
        # A row that has no rate before rounding counts as 0 in both totals.
        columns[f"exact {peril}"] = np.nan_to_num(before)
        columns[f"rounded {peril}"] = np.nan_to_num(np.where(np.isfinite(before), after, 0.0))
    return BlockFigures(columns, job_totals=rows_losing_rate)
