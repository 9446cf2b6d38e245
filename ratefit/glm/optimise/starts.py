"""Starting points for the solvers."""

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import StartingMoments
from ratefit.glm.likelihood.block import Block
from ratefit.glm.likelihood.objective import Objective
from ratefit.parallel.partitions import Partitions

_NO_CLAIMS = -60.0


def level_start(objective: Objective) -> Array:
    """One rate for every record, but for what is fixed."""
    start = objective.origin()
    if not objective.model.link.additive:
        return levelled(objective, start, objective.dataset.response)
    start[0] += 1.0 if objective.free[0] else 0.0
    return inside(objective, start)


def levelled(objective: Objective, start: Array, claims: float) -> Array:
    """A multiplicative start that expects this many claims, with claim-free levels already at their limit."""
    start = start.copy()
    for effect in objective.model.layouts["mean"].effects:
        columns = np.arange(effect.first, effect.columns.stop)
        if effect.is_table and not effect.penalised:
            start[columns[objective.free[columns] & (objective.columns[0].response[columns] == 0)]] = _NO_CLAIMS
    if objective.free[0]:
        start[0] += np.log(claims) - np.log(objective.blocks.total(expected_claims, start))
    return start


def inside(objective: Objective, start: Array) -> Array:
    """An additive start, lifted clear of zero rates."""
    if not objective.model.link.additive or not objective.free[0]:
        return start
    lifted = start.copy()
    lifted[0] += max(0.05 - lowest_rate(objective.blocks, start), 0.0)
    return lifted


def lowest_rate(blocks: Partitions[Block], coefficients: Array) -> float:
    # The mean's coefficients come first, and its design reads no others.
    return min(blocks.total(lambda block: [float(block.designs[0].times(coefficients).min(initial=np.inf))]))


def excess_over_poisson(poisson: Objective, coefficients: Array, by_policy: bool) -> StartingMoments:
    surplus, squares, means, zeros, records = poisson.blocks.total(_excess, coefficients, by_policy)
    with np.errstate(all="ignore"):
        return StartingMoments(*np.nan_to_num([surplus / squares, surplus / means, zeros / records, squares / means]))


def from_poisson(objective: Objective, poisson: Array, excess: StartingMoments) -> Array:
    start = objective.origin()
    start[: len(poisson)] = poisson
    values = objective.model.family.start(excess)
    for part, value in zip(objective.model.slices[1:], values, strict=True):
        if objective.free[part.start]:
            start[part.start] = value
    if not objective.model.link.additive and objective.free[0]:
        start[0] -= np.log(objective.model.family.claim_share(*map(np.array, values)))
    return inside(objective, start)


def from_mean(objective: Objective, mean: Array) -> Array:
    """For costs. The mean deviance of a gamma stands in for a variance, which one large claim would rule."""
    dataset = objective.dataset
    deviance = objective.blocks.total(_gamma_deviance, mean) / dataset.records
    return from_poisson(
        objective, mean, StartingMoments(max(deviance, 1e-6), 0.0, 0.0, dataset.response / dataset.exposure)
    )


def level_costs(objective: Objective) -> Array:
    """One cost for every claim, and the dispersion about it."""
    return from_mean(objective, level_start(objective)[objective.model.of_mean])


def from_nested(objective: Objective, nested: Objective, coefficients: Array) -> Array:
    """A smaller family's fit, with the further parameters all but absent."""
    start = objective.origin()
    for name in nested.model.layouts:
        start[objective.model.part(name)] = coefficients[nested.model.part(name)]
    for parameter in objective.model.family.parameters:
        if parameter.name not in nested.model.layouts and np.isinf(parameter.null_value):
            start[objective.model.part(parameter.name).start] = parameter.threshold + 4 * np.sign(parameter.null_value)
    return inside(objective, start)


def expected_claims(block: Block, coefficients: Array) -> float:
    log_mean, *others = block.row_predictors(coefficients)
    return float((block.records.weight * np.exp(log_mean) * block.family.claim_share(*others)).sum())


def _gamma_deviance(block: Block, mean: Array) -> float:
    records = block.records
    log_ratio = np.log(records.response) - block.link.log_rate(block.designs[0].times(mean)) - block.log_size
    return float(2 * (records.weight * records.exposure) @ (np.expm1(log_ratio) - log_ratio))


def _excess(block: Block, coefficients: Array, by_policy: bool) -> Array:
    records = block.records
    claims, mean, weight = records.response, np.exp(block.row_predictors(coefficients)[0]), records.weight
    if by_policy:
        claims, mean, weight = records.by_unit(claims), records.by_unit(mean), records.unit_weight()
    terms = ((claims - mean) ** 2 - claims, mean**2, mean, (claims == 0) - np.exp(-mean), 1.0)
    return np.array([(weight * term).sum() for term in terms])
