"""This module accounts for everything that is added to the reported cost on the way to the gross premium.

The account is the table of `adjustments.csv`. Its amounts are totals over the fitted exposure.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.projection import Projection
from ratefit.data.read_plan import ReadPlan, shared_pieces
from ratefit.data.records import Records
from ratefit.data.scan import check_block, scan_block
from ratefit.datasets.training import TrainingData
from ratefit.io.cells import CellBlock
from ratefit.parallel.partitions import PartitionLoader
from ratefit.plan.loadings import GROSS_PREMIUM, Loadings
from ratefit.rate_level.daily_totals import DailyTotals
from ratefit.tariff.fitted import FittedTariff

REPORTED, PREMIUM = "reported", "premium"
SUBTOTALS = (REPORTED, PREMIUM, GROSS_PREMIUM)  # These rows add nothing, and show the total so far.
_YEARS = "years"


def peril_adjustments(tariff: FittedTariff, policies: Dataset, loadings: Loadings | None) -> pd.DataFrame:
    """Return the steps of one peril, or of a book that is not split, without the column `peril`."""
    roles = policies.roles
    totals = {REPORTED: policies.blocks.total(_reported_cost, tariff)}
    if roles.timing and roles.projection:
        daily = policies.blocks.total(DailyTotals.from_records, roles.timing, roles.exposure_per_year)
        totals |= _projected_totals(daily.with_development(), roles.projection, tariff)
    premium_totals = policies.blocks.total(_block_premium_totals, tariff, loadings)
    return _to_table(totals | {"model": premium_totals[PREMIUM]} | premium_totals)


def _reported_cost(records: Records, tariff: FittedTariff) -> float:
    amounts = records.claim_amounts
    if tariff.cost and amounts:
        return float(records.weight[amounts.row] @ amounts.amount)
    return float(records.weight @ records.response) * tariff.average_cost


def _projected_totals(days: pd.DataFrame, projection: Projection, tariff: FittedTariff) -> dict[str, float]:
    """Return the total cost after development, and after each trend, which runs from the day of each loss."""
    time = days["time"].to_numpy()
    developed = days["ultimate_cost"] if tariff.cost else days["ultimate_claims"] * tariff.average_cost
    steps = {
        "development": developed,
        "frequency_trend": developed * projection.frequency.factor(time, projection.loss_time),
    }
    if tariff.cost:
        steps["severity_trend"] = steps["frequency_trend"] * projection.severity.factor(time, projection.loss_time)
    return {step: float(cost.sum()) for step, cost in steps.items()}


def _block_premium_totals(records: Records, tariff: FittedTariff, loadings: Loadings | None) -> dict[str, float]:
    years = records.weight * records.exposure / tariff.model.roles.exposure_per_year
    return _premium_totals(tariff.charged_premiums(records), years, loadings)


def _premium_totals(premium: Array, years: Array, loadings: Loadings | None) -> dict[str, float]:
    """Return the total premium, the total after each loading, and the policy-years. An unpriced row adds no premium."""
    steps = {PREMIUM: premium}
    if loadings:
        steps |= loadings.steps(premium) | {GROSS_PREMIUM: loadings.gross_premium(premium)}
    return {step: float(years @ np.nan_to_num(values)) for step, values in steps.items()} | {_YEARS: float(years.sum())}


def book_adjustments(
    book: TrainingData,
    peril_tables: Sequence[pd.DataFrame],
    perils: Sequence[tuple[FittedTariff, ReadPlan]],
    loadings: Loadings | None,
    load: PartitionLoader,
) -> pd.DataFrame:
    """Return the steps of a book with perils: the sums of the perils' steps, and then the loadings of each policy."""
    amounts = pd.concat(peril_tables).groupby("step", sort=False)["amount"].sum()
    order = [
        step for step in (REPORTED, "development", "frequency_trend", "severity_trend", "model") if step in amounts
    ]
    totals = dict(amounts[order].cumsum())
    years = book.dataset.exposure / book.config.roles.exposure_per_year
    premium_totals = {PREMIUM: totals["model"], _YEARS: years}
    if loadings:
        pieces = shared_pieces([book.plan, *(plan for _, plan in perils)], book.extract)
        premium_totals = load(pieces).total(_book_premium_totals, book.plan, perils, loadings)
    return _to_table(totals | premium_totals)


def _book_premium_totals(
    cells: CellBlock, book_plan: ReadPlan, perils: Sequence[tuple[FittedTariff, ReadPlan]], loadings: Loadings
) -> dict[str, float]:
    book = check_block(cells, book_plan)
    premium = np.zeros(len(cells))
    for tariff, plan in perils:
        checked, records = scan_block(cells, plan)
        premium += np.where(checked.is_used, np.nan_to_num(tariff.charged_premiums(records)), 0.0)
    years = np.where(book.is_used, book.weight * book.exposure, 0.0) / book_plan.roles.exposure_per_year
    return _premium_totals(premium, years, loadings)


def _to_table(totals: Mapping[str, float]) -> pd.DataFrame:
    """Return the table, from the total after each step and the policy-years."""
    running = pd.Series({step: total for step, total in totals.items() if step != _YEARS})
    return pd.DataFrame(
        {
            "step": running.index,
            "amount": running.diff().fillna(running).round(6).to_numpy() + 0.0,  # Adding 0.0 turns -0.0 into 0.0.
            "factor": (running / running.shift()).where(~running.index.isin(SUBTOTALS)).to_numpy(),
            "total": running.to_numpy(),
            "per_policy_year": running.to_numpy() / totals[_YEARS],
        }
    )
