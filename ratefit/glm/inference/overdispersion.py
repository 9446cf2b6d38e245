"""How much more the counts or costs scatter than a model allows, where no dispersion takes that up."""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.families.base import Family
from ratefit.glm.likelihood.block import Block
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.model import Model
from ratefit.glm.result import TOLERATED_EXCESS


def by_row(records: Records, model: Model, expected: Array, variance: Array) -> Array:
    """A panel's residuals are from each policy's own total."""
    if model.panel:
        share = expected / records.by_unit(expected)[records.policy]
        expected = records.by_unit(records.response)[records.policy] * share
        variance = expected * (1 - share)
    elif "dispersion" in model.layouts:
        return np.zeros(3)
    return _sums(records.response - expected, variance, records.weight)


def of_costs(records: Records, family: Family, predictors: list[Array]) -> Array:
    """By the mean's scores. A dispersion by likelihood fits the many small claims, and the mean follows the large."""
    score = records.by_unit(family.derivatives(records.response, *predictors).score[0])
    information = family.expected_information(*predictors)[0, 0]
    stated, tails = (
        records.by_unit(each) for each in (information, family.score_kurtosis(*predictors) * information**2)
    )
    return np.array([records.unit_weight() @ each for each in (score**2, stated, 2 * stated**2 + tails)])


def excess_of(sums: Array) -> float:
    """1 where chance explains it."""
    squares, stated, noise = sums.tolist()
    return float(squares / stated) if squares > stated + 4 * np.sqrt(noise) and stated > 0 else 1.0


def excess_between_units(objective: Objective, at: Array) -> float:
    """Of policies, or else of rows. A search for shapes that ignored it would take that much noise for signal."""
    model = objective.model
    taken_up = "dispersion" in model.layouts and not objective.dataset.roles.policy and not model.family.of_costs
    if model.panel or taken_up:
        return 1.0
    excess = excess_of(objective.blocks.total(_by_unit, at))
    return excess if excess > TOLERATED_EXCESS else 1.0


def _by_unit(block: Block, at: Array) -> Array:
    records, (log_mean, *others) = block.records, block.family.clip(*block.row_predictors(at))
    if block.family.of_costs:
        return of_costs(records, block.family, [log_mean, *others])
    residual = records.response - np.exp(log_mean) * block.family.claim_share(*others)
    variance = block.family.variance(np.exp(log_mean), *others)
    return _sums(records.by_unit(residual), records.by_unit(variance), records.unit_weight())


def _sums(residual: Array, variance: Array, weight: Array) -> Array:
    """Squared residuals, with their mean and about their variance."""
    return np.array([weight @ each for each in (residual**2, variance, 2 * (variance + 2 * variance**2))])
