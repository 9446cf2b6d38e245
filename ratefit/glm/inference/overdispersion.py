"""The Pearson scale: how many times the model's variance the residuals show, where no dispersion absorbs that."""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import OverdispersionTerms
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.risk_process import SharedRiskLevel
from ratefit.glm.result import TOLERATED_PEARSON_SCALE, FittedModel

_MIN_Z_SCORE = 4  # overdispersion that is less significant than this is put down to chance


def overdispersion_sums(block: LikelihoodBlock, model: FittedModel, predictors: list[Array]) -> Array:
    """Return a block's sums for `pearson_scale_from_sums`, over the units that the model takes to be independent.

    In a panel, whose dispersion absorbs the variance between policies, the residuals are those within each policy.
    """
    records, family = block.records, block.family
    if isinstance(block.process, SharedRiskLevel):
        log_mean, *others = predictors
        expected = family.expected_value(np.exp(log_mean), *others)
        return _weighted_sums(block.process.overdispersion_within_policies(expected), records.weight)
    if family.absorbs_overdispersion:
        return np.zeros(len(OverdispersionTerms._fields))
    if model.ignores_policies:  # each row is then a unit of its own
        return _weighted_sums(family.overdispersion_terms(records.response, predictors, np.asarray), records.weight)
    return _sums_between_units(block, predictors)


def pearson_scale_from_sums(sums: Array) -> float:
    """Return the sum of the squared residuals over that of the model's variances, or 1 if that is not significant."""
    squared_residuals, variance, variance_of_squares = sums.tolist()
    is_significant = squared_residuals > variance + _MIN_Z_SCORE * np.sqrt(variance_of_squares)
    return float(squared_residuals / variance) if is_significant and variance > 0 else 1.0


def pearson_scale_between_units(objective: Objective, coefficients: Array) -> float:
    """Return the Pearson scale between policies, or else between rows, if it is large enough to allow for; or else 1.

    A search for curves or interactions that ignored it would take that much noise for signal.
    """
    model = objective.model
    is_absorbed = model.family.absorbs_overdispersion and not objective.dataset.roles.policy
    if model.is_panel or is_absorbed:
        return 1.0
    scale = pearson_scale_from_sums(objective.blocks.total(_sums_at_coefficients, coefficients))
    return scale if scale > TOLERATED_PEARSON_SCALE else 1.0


def _sums_at_coefficients(block: LikelihoodBlock, coefficients: Array) -> Array:
    return _sums_between_units(block, block.family.clip(*block.row_predictors(coefficients)))


def _sums_between_units(block: LikelihoodBlock, predictors: list[Array]) -> Array:
    records = block.records
    terms = block.family.overdispersion_terms(records.response, predictors, records.sum_by_unit)
    return _weighted_sums(terms, records.unit_weight())


def _weighted_sums(terms: OverdispersionTerms, weight: Array) -> Array:
    return np.asarray(np.array(terms) @ weight)
