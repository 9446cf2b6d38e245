"""Starting values for the solvers. All are scaled coefficients, and the first of them is the mean's intercept."""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import LOG_MEAN_RANGE, StartingMoments
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective
from ratefit.parallel.partitions import Partitions

_CLAIM_FREE_COEFFICIENT = -60.0  # a level with no claims has its maximum at minus infinity, and this is as good
_MIN_ADDITIVE_RATE = 0.05  # at a start, as a share of the book's mean rate


def flat_rate_start(objective: Objective) -> Array:
    """Return a start with one rate for every record, apart from the effect of any fixed coefficients."""
    start = objective.origin()
    if not objective.model.link.is_additive:
        return match_total_claims(objective, start, objective.dataset.response)
    if objective.free[0]:
        start[0] += 1.0  # which stands for the book's mean rate
    return make_feasible(objective, start)


def match_total_claims(objective: Objective, start: Array, claims: float) -> Array:
    """Return a multiplicative start that expects this many claims, with claim-free levels already at their limit."""
    start = start.copy()
    claims_by_column = objective.scaling.columns[0].response_totals
    for effect in objective.model.layouts["mean"].effects:
        if effect.is_table and not effect.is_penalised:
            columns = np.arange(effect.first_column, effect.columns.stop)
            is_claim_free = objective.free[columns] & (claims_by_column[columns] == 0)
            start[columns[is_claim_free]] = _CLAIM_FREE_COEFFICIENT
    if objective.free[0]:
        start[0] += np.log(claims) - np.log(objective.blocks.total(expected_claims, start))
    return start


def make_feasible(objective: Objective, start: Array) -> Array:
    """Return an additive start with its intercept raised until every rate is positive. Any other start is unchanged."""
    if not objective.model.link.is_additive or not objective.free[0]:
        return start
    raised = start.copy()
    raised[0] += max(_MIN_ADDITIVE_RATE - lowest_rate(objective.blocks, start), 0.0)
    return raised


def lowest_rate(blocks: Partitions[LikelihoodBlock], coefficients: Array) -> float:
    """Return the lowest linear predictor of any record's mean, which under an additive link is its scaled rate."""

    def lowest_in_block(block: LikelihoodBlock) -> list[float]:
        # The mean's coefficients come first, and its design reads no others.
        return [float(block.designs[0].matvec(coefficients).min(initial=np.inf))]

    return min(blocks.total(lowest_in_block))


def moments_about(objective: Objective, mean: Array) -> StartingMoments:
    """Return the family's moment estimates, from the residuals about these coefficients of the mean."""
    return objective.model.family.starting_moments(objective.blocks.total(_moment_sums, mean))


def from_moments(objective: Objective, mean: Array, moments: StartingMoments) -> Array:
    """Return a start with these coefficients of the mean, and the family's starting values for its other parameters."""
    family = objective.model.family
    start = objective.origin()
    start[: len(mean)] = mean
    intercepts = family.starting_values(moments)
    for part, intercept in zip(objective.model.slices[1:], intercepts, strict=True):
        if objective.free[part.start]:
            start[part.start] = intercept
    if not objective.model.link.is_additive and objective.free[0]:
        # A zero share lowers the expected value, so the mean is raised to keep the total.
        start[0] -= np.log(family.expected_value(np.array(1.0), *map(np.array, intercepts)))
    return make_feasible(objective, start)


def from_mean(objective: Objective, mean: Array) -> Array:
    """Return a start with these coefficients of the mean, and the other parameters from the moments about it."""
    return from_moments(objective, mean, moments_about(objective, mean))


def from_flat_rate(objective: Objective) -> Array:
    """Return a start with one rate for every record, and any other parameters from the moments about it."""
    start = flat_rate_start(objective)
    return from_mean(objective, start[objective.model.is_mean]) if objective.model.family.parameters else start


def from_nested(objective: Objective, nested: Objective, coefficients: Array) -> Array:
    """Return a start at a nested family's fit, with each further parameter close to its null value."""
    model = objective.model
    start = objective.origin()
    for name in nested.model.layouts:
        start[model.slice_for(name)] = coefficients[nested.model.slice_for(name)]
    for parameter in model.family.parameters:
        if parameter.name not in nested.model.layouts and np.isinf(parameter.null_value):
            start[model.slice_for(parameter.name).start] = parameter.threshold + 4 * np.sign(parameter.null_value)
    return make_feasible(objective, start)


def expected_claims(block: LikelihoodBlock, coefficients: Array) -> float:
    """Return a block's total expected response."""
    log_mean, *others = block.row_predictors(coefficients)
    return float((block.records.weight * block.family.expected_value(np.exp(log_mean), *others)).sum())


def _moment_sums(block: LikelihoodBlock, mean: Array) -> Array:
    """Return a block's weighted sums of the family's `moment_terms`: over its policies in a panel, or else its rows."""
    records = block.records
    # A record with no claims may have a rate of 0, and is then given the lowest that can be computed.
    log_mean = np.clip(block.link.log_rate(block.designs[0].matvec(mean)) + block.log_exposure, *LOG_MEAN_RANGE)
    columns = [records.response, records.exposure, np.exp(log_mean)]
    weight = records.weight
    if block.model.is_panel:
        columns = [records.sum_by_unit(column) for column in columns]
        weight = records.unit_weight()
    return np.asarray((block.family.moment_terms(*columns) * weight).sum(axis=1))
