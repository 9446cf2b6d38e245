"""How much more the counts or costs scatter than a model allows, where no dispersion takes that up."""

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import Block
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.risk_process import SharedRiskLevel
from ratefit.glm.result import TOLERATED_EXCESS, FittedModel


def within_model(block: Block, model: FittedModel, predictors: list[Array]) -> Array:
    """Return the sums for `excess_of`, from the residuals of the units that the model takes to be independent."""
    records, family = block.records, block.family
    if isinstance(block.process, SharedRiskLevel):
        expected = family.expected_value(np.exp(predictors[0]), *predictors[1:])
        return np.asarray(np.array(block.process.scatter_within_policies(expected)) @ records.weight)
    if family.dispersion_absorbs_excess:
        return np.zeros(3)
    if model.ignores_policies:
        return np.asarray(np.array(family.scatter(records.response, predictors, np.asarray)) @ records.weight)
    return np.asarray(np.array(family.scatter(records.response, predictors, records.by_unit)) @ records.unit_weight())


def excess_of(sums: Array) -> float:
    """1 where chance explains it."""
    squares, stated, noise = sums.tolist()
    return float(squares / stated) if squares > stated + 4 * np.sqrt(noise) and stated > 0 else 1.0


def excess_between_units(objective: Objective, at: Array) -> float:
    """Of policies, or else of rows. A search for shapes that ignored it would take that much noise for signal."""
    model = objective.model
    taken_up = model.family.dispersion_absorbs_excess and not objective.dataset.roles.policy
    if model.panel or taken_up:
        return 1.0
    excess = excess_of(objective.blocks.total(_by_unit, at))
    return excess if excess > TOLERATED_EXCESS else 1.0


def _by_unit(block: Block, at: Array) -> Array:
    records, predictors = block.records, block.family.clip(*block.row_predictors(at))
    return np.asarray(
        np.array(block.family.scatter(records.response, predictors, records.by_unit)) @ records.unit_weight()
    )
