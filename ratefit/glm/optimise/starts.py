"""Starting points for the solvers."""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import LOG_MEAN_RANGE, StartingMoments
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective
from ratefit.parallel.partitions import Partitions

_NO_CLAIMS = -60.0


def flat_rate_start(objective: Objective) -> Array:
    """One rate for every record, but for what is fixed."""
    start = objective.origin()
    if not objective.model.link.is_additive:
        return match_total_claims(objective, start, objective.dataset.response)
    start[0] += 1.0 if objective.free[0] else 0.0
    return make_feasible(objective, start)


def match_total_claims(objective: Objective, start: Array, claims: float) -> Array:
    """A multiplicative start that expects this many claims, with claim-free levels already at their limit."""
    start = start.copy()
    for effect in objective.model.layouts["mean"].effects:
        columns = np.arange(effect.first_column, effect.columns.stop)
        if effect.is_table and not effect.is_penalised:
            start[columns[objective.free[columns] & (objective.scaling.columns[0].response[columns] == 0)]] = _NO_CLAIMS
    if objective.free[0]:
        start[0] += np.log(claims) - np.log(objective.blocks.total(expected_claims, start))
    return start


def make_feasible(objective: Objective, start: Array) -> Array:
    """An additive start, lifted clear of zero rates."""
    if not objective.model.link.is_additive or not objective.free[0]:
        return start
    lifted = start.copy()
    lifted[0] += max(0.05 - lowest_rate(objective.blocks, start), 0.0)
    return lifted


def lowest_rate(blocks: Partitions[LikelihoodBlock], coefficients: Array) -> float:
    # The mean's coefficients come first, and its design reads no others.
    return min(blocks.total(lambda block: [float(block.designs[0].matvec(coefficients).min(initial=np.inf))]))


def moments_about(objective: Objective, mean: Array) -> StartingMoments:
    """Return the family's moment estimates, from the residuals about these coefficients of the mean."""
    return objective.model.family.starting_moments(objective.blocks.total(_moment_sums, mean))


def from_moments(objective: Objective, mean: Array, moments: StartingMoments) -> Array:
    """Return a start with these coefficients of the mean, and the family's starting values for its other parameters."""
    start, family = objective.origin(), objective.model.family
    start[: len(mean)] = mean
    values = family.starting_values(moments)
    for part, value in zip(objective.model.slices[1:], values, strict=True):
        if objective.free[part.start]:
            start[part.start] = value
    if not objective.model.link.is_additive and objective.free[0]:
        start[0] -= np.log(family.expected_value(np.array(1.0), *map(np.array, values)))
    return make_feasible(objective, start)


def from_mean(objective: Objective, mean: Array) -> Array:
    """Return a start with these coefficients of the mean, and the other parameters from the moments about it."""
    return from_moments(objective, mean, moments_about(objective, mean))


def from_flat_rate(objective: Objective) -> Array:
    """Return a start with one rate for every record, and any other parameters from the moments about it."""
    start = flat_rate_start(objective)
    return from_mean(objective, start[objective.model.is_mean]) if objective.model.family.parameters else start


def from_nested(objective: Objective, nested: Objective, coefficients: Array) -> Array:
    """A smaller family's fit, with the further parameters all but absent."""
    start = objective.origin()
    for name in nested.model.layouts:
        start[objective.model.slice_for(name)] = coefficients[nested.model.slice_for(name)]
    for parameter in objective.model.family.parameters:
        if parameter.name not in nested.model.layouts and np.isinf(parameter.null_value):
            start[objective.model.slice_for(parameter.name).start] = parameter.threshold + 4 * np.sign(
                parameter.null_value
            )
    return make_feasible(objective, start)


def expected_claims(block: LikelihoodBlock, coefficients: Array) -> float:
    log_mean, *others = block.row_predictors(coefficients)
    return float((block.records.weight * block.family.expected_value(np.exp(log_mean), *others)).sum())


def _moment_sums(block: LikelihoodBlock, mean: Array) -> Array:
    records = block.records
    # A record with no claims may have a rate of 0, and is then at the lowest that can be computed.
    log_mean = np.clip(block.link.log_rate(block.designs[0].matvec(mean)) + block.log_size, *LOG_MEAN_RANGE)
    columns, weight = [records.response, records.exposure, np.exp(log_mean)], records.weight
    if block.model.is_panel:
        columns, weight = [records.sum_by_unit(each) for each in columns], records.unit_weight()
    return np.asarray((block.family.moment_terms(*columns) * weight).sum(axis=1))
