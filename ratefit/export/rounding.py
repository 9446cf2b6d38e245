"""Rounding a plan's relativities, with the base reset so that the fitted book pays the same in all."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes
from ratefit.data.by_peril import ByPeril
from ratefit.data.scan import encode_block
from ratefit.datasets.portfolio import BlockFigures, PortfolioBlock, PortfolioSource
from ratefit.errors import RatefitError, counted
from ratefit.messages import naming_peril
from ratefit.plan.adjustments import PremiumFactor, Rounding
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rating_plan import RatingPlan
from ratefit.wording import argument


class Rounded(NamedTuple):
    plan: RatingPlan
    base_factors: ByPeril[float]
    changes: tuple[float, float]  # the least and the greatest, of a fitted policy's premium


def rounded(plan: RatingPlan, digits: int, files: PortfolioSource) -> Rounded:
    """Return the plan with a rounding, and then the factor that keeps each peril's total of premium x exposure."""
    coarse, perils = plan.with_adjustments(Rounding(decimals=digits)), plan.perils
    with naming_peril(argument("round", digits)):
        coarse_rates = coarse.adjusted
    with files.read([], _both, files, plan.adjusted, coarse_rates) as rows:
        if lost := rows.job_totals:
            raise RatefitError(
                f"{argument('round', digits)} would leave {counted(lost, 'fitted row')} without a rate. Keep more "
                "digits."
            )
        exact, rough = ([f"{side} {peril}" for peril in perils] for side in ("exact", "rough"))
        totals = rows.rows.total(lambda own: own["size"].to_numpy() @ own[[*exact, *rough]].to_numpy())
        factors = totals[: len(perils)] / totals[len(perils) :]

        def changes(before: Array, after: Array) -> list[float]:
            return extremes(after[before > 0] / before[before > 0] - 1)

        ends = rows.rows.total(lambda own: changes(own[exact].to_numpy().sum(axis=1), own[rough].to_numpy() @ factors))
    by_peril = perils.with_members(dict(zip(perils, factors.tolist(), strict=True)))
    reason = "Keeps the fitted book's total after rounding"
    resets = (
        PremiumFactor(peril=peril or None, factor=each, reason=reason) for peril, each in by_peril.labelled_items()
    )
    return Rounded(coarse.with_adjustments(*resets), by_peril, (min(ends), max(ends)))


def _both(
    block: PortfolioBlock, files: PortfolioSource, exact: ByPeril[PerilRates], rough: ByPeril[PerilRates]
) -> BlockFigures:
    columns, lost = dict[str, Array](), 0
    for peril, checked in block.perils.items():
        records = encode_block(checked, files.peril_plans[peril].variables)
        premiums = (each[peril].rates(records.covariates, records.offsets).premium for each in (exact, rough))
        before, after = (np.where(checked.is_used, each, 0.0) for each in premiums)
        lost += int((np.isnan(after) & ~np.isnan(before)).sum())
        columns |= {f"exact {peril}": np.nan_to_num(before), f"rough {peril}": np.nan_to_num(after + 0 * before)}
    return BlockFigures(columns, job_totals=lost)
