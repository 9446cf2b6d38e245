"""How much more the counts or costs scatter than a model allows, where no dispersion takes that up."""

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.risk_process import SharedRiskLevel
from ratefit.glm.result import TOLERATED_PEARSON_SCALE, FittedModel


def overdispersion_sums(block: LikelihoodBlock, model: FittedModel, predictors: list[Array]) -> Array:
    """Return the sums for `excess_of`, from the residuals of the units that the model takes to be independent."""
    records, family = block.records, block.family
    if isinstance(block.process, SharedRiskLevel):
        expected = family.expected_value(np.exp(predictors[0]), *predictors[1:])
        return np.asarray(np.array(block.process.overdispersion_within_policies(expected)) @ records.weight)
    if family.absorbs_overdispersion:
        return np.zeros(3)
    if model.ignores_policies:
        return np.asarray(
            np.array(family.overdispersion_terms(records.response, predictors, np.asarray)) @ records.weight
        )
    return np.asarray(
        np.array(family.overdispersion_terms(records.response, predictors, records.sum_by_unit)) @ records.unit_weight()
    )


def pearson_scale_from_sums(sums: Array) -> float:
    """1 where chance explains it."""
    squares, stated, noise = sums.tolist()
    return float(squares / stated) if squares > stated + 4 * np.sqrt(noise) and stated > 0 else 1.0


def pearson_scale_between_units(objective: Objective, at: Array) -> float:
    """Of policies, or else of rows. A search for shapes that ignored it would take that much noise for signal."""
    model = objective.model
    taken_up = model.family.absorbs_overdispersion and not objective.dataset.roles.policy
    if model.is_panel or taken_up:
        return 1.0
    excess = pearson_scale_from_sums(objective.blocks.total(_by_unit, at))
    return excess if excess > TOLERATED_PEARSON_SCALE else 1.0


def _by_unit(block: LikelihoodBlock, at: Array) -> Array:
    records, predictors = block.records, block.family.clip(*block.row_predictors(at))
    return np.asarray(
        np.array(block.family.overdispersion_terms(records.response, predictors, records.sum_by_unit))
        @ records.unit_weight()
    )
