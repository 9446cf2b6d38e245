"""This module accounts for everything that is added to the reported cost on the way to the gross premium.

The account is the table of `adjustments.csv`. Its amounts are totals over the fitted exposure.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.projection import Timing, Trend
from ratefit.data.read_plan import ReadPlan, shared_pieces
from ratefit.data.records import Records
from ratefit.data.scan import check_block, scan_block
from ratefit.data.times import DailyFactors
from ratefit.datasets.training import TrainingData
from ratefit.io.cells import CellBlock
from ratefit.parallel.partitions import PartitionLoader
from ratefit.plan.loadings import GROSS_PREMIUM, Loadings
from ratefit.plan.peril_rates import PerilRates
from ratefit.tariff.fitted import FittedTariff

REPORTED, PREMIUM = "reported", "premium"
SUBTOTALS = (REPORTED, PREMIUM, GROSS_PREMIUM)  # These rows add nothing, and show the total so far.
_YEARS = "years"


def peril_adjustments(tariff: FittedTariff, policies: Dataset, loadings: Loadings | None) -> pd.DataFrame:
    """Return the steps of one peril, or of a book that is not split, without the column `peril`."""
    totals = policies.blocks.total(_block_totals, tariff, policies.roles.timing, loadings)
    return _to_table(totals)


def _block_totals(
    records: Records, tariff: FittedTariff, timing: Timing | None, loadings: Loadings | None
) -> dict[str, float]:
    """Return a block's total after each step, and its policy-years."""
    amounts = records.claim_amounts
    if tariff.cost and amounts:
        row, reported = amounts.row, amounts.amount
    else:
        row, reported = np.arange(len(records)), records.response * tariff.average_cost
    steps = {REPORTED: reported}
    if timing and timing.projection and records.times:
        steps |= _projected_costs(records, row, reported, bool(tariff.cost), timing)
    totals = {step: float(records.weight[row] @ cost) for step, cost in steps.items()}

    years = records.weight * records.exposure / tariff.model.roles.exposure_per_year
    premium = tariff.peril_rates.rates(records.covariates, records.offsets).premium
    return totals | {"model": float(years @ np.nan_to_num(premium))} | _premium_totals(premium, years, loadings)


def _projected_costs(
    records: Records, row: Array, reported: Array, has_amounts: bool, timing: Timing
) -> dict[str, Array]:
    """Return each entry's cost after development, and after each trend. An entry stands for unreported claims too."""
    assert timing.projection is not None and records.times is not None
    amount_times = records.claim_amounts.times if has_amounts and records.claim_amounts else None
    days = amount_times or records.times
    untrended = timing.projection.model_copy(update={"frequency": Trend()})
    reported_share = DailyFactors(timing, untrended, days.start, days.stop).claims_offset
    claims_offset = DailyFactors(timing, timing.projection, days.start, days.stop).claims_offset
    developed = reported * amount_times.cost if amount_times else reported
    steps = {"development": developed / reported_share, "frequency_trend": developed / claims_offset}
    if amount_times:
        steps["severity_trend"] = steps["frequency_trend"] * amount_times.trend
    return steps


def _premium_totals(premium: Array, years: Array, loadings: Loadings | None) -> dict[str, float]:
    """Return the total premium, the total after each loading, and the policy-years. An unpriced row adds no premium."""
    steps = {PREMIUM: premium}
    if loadings:
        steps |= loadings.steps(premium) | {GROSS_PREMIUM: loadings.gross_premium(premium)}
    return {step: float(years @ np.nan_to_num(values)) for step, values in steps.items()} | {_YEARS: float(years.sum())}


def book_adjustments(
    book: TrainingData,
    peril_tables: Sequence[pd.DataFrame],
    perils: Sequence[tuple[PerilRates, ReadPlan]],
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
    cells: CellBlock, book_plan: ReadPlan, perils: Sequence[tuple[PerilRates, ReadPlan]], loadings: Loadings
) -> dict[str, float]:
    book = check_block(cells, book_plan)
    premium = np.zeros(len(cells))
    for rates, plan in perils:
        checked, records = scan_block(cells, plan)
        premium += np.where(
            checked.is_used, np.nan_to_num(rates.rates(records.covariates, records.offsets).premium), 0.0
        )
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
