"""This module measures what each step from the indicated to the selected rates costs, in one pass over the records.

The deviance is that of a Poisson whose expected total is the actual one. With a severity it is that of the capped
cost, divided by the sum of the squared claim amounts over their sum, so that it is on the scale of a claim count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.records import Records
from ratefit.selected_rates.book import SelectionBook
from ratefit.selected_rates.splitting import without_idle_steps
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.load import cost_moments
from ratefit.tariff.selected import SelectedRates, premiums_under_each

COST_COLUMNS = [
    *("step", "variable", "selection", "why", "deviance", "premium_moved", "share_of_premium", "policies", "exposure"),
    "base_factor",
]
_CHANGE_TOLERANCE = 1e-10


class Step(NamedTuple):
    """One step, with the rates that it leaves."""

    name: str  # the config's key, or the number of a selection
    description: str
    why: str
    rates: SelectedRates
    variable: str = ""  # the table that it changes, if it names one
    rescaled_by: float = 1.0  # the factor on the base rate that the step has already applied


class _StepSums(NamedTuple):
    """Sums with an entry for the indicated rates, and then for each step."""

    premium: Array
    expected: Array
    actual_times_log: Array  # the sum of actual x log(premium over the premium before the step)
    moved: Array
    policies: Array
    exposure: Array


class StepCosts(NamedTuple):
    """The table of `selection_costs.csv`, and the factor that restores the total premium after the last step."""

    table: pd.DataFrame
    off_balance: float


def step_costs(book: SelectionBook, steps: Sequence[Step]) -> StepCosts:
    """Return a row for each step: the rise in deviance, the premium moved, and the policies whose premium changes.

    The premium moved is the sum of the rises and the falls before the base rate is reset, which `base_factor` does.
    """
    all_rates = [book.indicated, *(without_idle_steps(step.rates) for step in steps)]
    sums, (actual, squares) = book.dataset.blocks.total(_block_sums, book.tariff, all_rates, book.config.cap)
    deviance = 2 * (actual * np.diff(np.log(sums.expected)) - sums.actual_times_log[1:]) / (squares / actual)
    # The rates of a step are not yet rebalanced, so its premium is put on the book's own total.
    to_book_total = sums.premium[0] / sums.premium[:-1] / book.dataset.roles.exposure_per_year
    table = pd.DataFrame(
        {
            "step": [step.name for step in steps],
            "variable": [step.variable for step in steps],
            "selection": [step.description for step in steps],
            "why": [step.why for step in steps],
            "deviance": deviance.round(8) + 0.0,  # Adding 0.0 turns -0.0 into 0.0.
            "premium_moved": sums.moved[1:] * to_book_total,
            "share_of_premium": sums.moved[1:] / sums.premium[:-1],
            "policies": sums.policies[1:],
            "exposure": sums.exposure[1:],
            "base_factor": sums.premium[:-1] / sums.premium[1:] * [step.rescaled_by for step in steps],
        },
        columns=COST_COLUMNS,
    )
    return StepCosts(table, float(sums.premium[0] / sums.premium[-1]))


def actual_outcomes(records: Records, tariff: FittedTariff, cap: float | None) -> tuple[Array, float]:
    """Return each record's claims, or with a severity its capped cost, and the sum of the squares of single claims."""
    amounts = records.claim_amounts
    if not tariff.cost or amounts is None:
        return records.response, float(records.weight @ records.response)
    return sum_by(amounts.row, amounts.capped(cap), len(records)), float(cost_moments(records, cap)[1])


def _block_sums(
    records: Records, tariff: FittedTariff, all_rates: Sequence[SelectedRates], cap: float | None
) -> tuple[_StepSums, tuple[float, float]]:
    actual, squares = actual_outcomes(records, tariff, cap)
    actual = records.weight * actual
    exposure = records.weight * records.exposure
    observed_exposure = exposure * records.claims_offset
    for component in tariff.components:
        observed_exposure = observed_exposure * component.control_factor(records)
    has_claims = np.flatnonzero(actual)

    rows = []
    previous = None
    for premium in premiums_under_each(all_rates, records):
        previous = premium if previous is None else previous
        change = np.abs(premium - previous)
        is_changed = change > _CHANGE_TOLERANCE * previous
        with np.errstate(all="ignore"):
            log_ratio = np.nan_to_num(np.log(premium[has_claims] / previous[has_claims]), posinf=0.0, neginf=0.0)
        rows.append(
            [
                *(exposure @ premium, observed_exposure @ premium, actual[has_claims] @ log_ratio),
                *(exposure @ change, records.weight[is_changed].sum(), exposure[is_changed].sum()),
            ]
        )
        previous = premium
    return _StepSums(*np.transpose(rows)), (float(actual.sum()), squares)
