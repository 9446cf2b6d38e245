"""Starting points for the solvers."""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.partitions import Partitions
from ratefit.engine.likelihood import Block
from ratefit.engine.problem import Problem
from ratefit.families.base import Excess

_NO_CLAIMS = -60.0


def level_start(problem: Problem) -> Array:
    """One rate for every record, but for what is fixed."""
    start = problem.origin()
    if problem.link == "log":
        return levelled(problem, start, problem.dataset.response)
    start[0] += 1.0 if problem.free[0] else 0.0
    return inside(problem, start)


def levelled(problem: Problem, start: Array, claims: float) -> Array:
    """A multiplicative start that expects this many claims, with claim-free levels already at their limit."""
    start = start.copy()
    for term in problem.layouts["mean"].effects:
        columns = np.arange(term.first, term.first + term.size)
        if term.is_table:
            start[columns[problem.free[columns] & (problem.columns[0].response[columns] == 0)]] = _NO_CLAIMS
    if problem.free[0]:
        start[0] += np.log(claims) - np.log(problem.blocks.total(_expected_claims, start))
    return start


def inside(problem: Problem, start: Array) -> Array:
    """An additive start, lifted clear of zero rates."""
    if problem.link != "identity" or not problem.free[0]:
        return start
    lifted = start.copy()
    lifted[0] += max(0.05 - lowest_rate(problem.blocks, start), 0.0)
    return lifted


def lowest_rate(blocks: Partitions[Block], coefficients: Array) -> float:
    return min(blocks.total(_lowest_rate, coefficients))


def excess_over_poisson(poisson: Problem, coefficients: Array, by_policy: bool) -> Excess:
    surplus, squares, means, zeros, records = poisson.blocks.total(_excess, coefficients, by_policy)
    with np.errstate(all="ignore"):
        return Excess(*np.nan_to_num([surplus / squares, surplus / means, zeros / records, squares / means]))


def from_poisson(problem: Problem, poisson: Array, excess: Excess) -> Array:
    start = problem.origin()
    start[: len(poisson)] = poisson
    values = problem.family.start(excess)
    for part, value in zip(problem.form.slices[1:], values, strict=True):
        if problem.free[part.start]:
            start[part.start] = value
    if problem.link == "log" and problem.free[0]:
        start[0] -= np.log(problem.family.claim_share(*map(np.array, values)))
    return inside(problem, start)


def from_nested(problem: Problem, nested: Problem, coefficients: Array) -> Array:
    """A smaller family's fit, with the further parameters all but absent."""
    start = problem.origin()
    for name in nested.names:
        start[problem.part(name)] = coefficients[nested.part(name)]
    for parameter in problem.family.parameters:
        if parameter.name not in nested.names and np.isinf(parameter.absent):
            start[problem.part(parameter.name).start] = parameter.threshold + 4 * np.sign(parameter.absent)
    return inside(problem, start)


def _expected_claims(block: Block, coefficients: Array) -> float:
    log_mean, *others = block.row_predictors(coefficients)
    return float((block.records.weight * np.exp(log_mean) * block.form.family.claim_share(*others)).sum())


def _lowest_rate(block: Block, coefficients: Array) -> list[float]:
    return [float(block.designs[0].times(coefficients[block.form.slices[0]]).min(initial=np.inf))]


def _excess(block: Block, coefficients: Array, by_policy: bool) -> Array:
    records = block.records
    claims, mean, weight = records.response, np.exp(block.row_predictors(coefficients)[0]), records.weight
    if by_policy:
        claims, mean, weight = records.by_unit(claims), records.by_unit(mean), records.unit_weight()
    terms = ((claims - mean) ** 2 - claims, mean**2, mean, (claims == 0) - np.exp(-mean), 1.0)
    return np.array([(weight * term).sum() for term in terms])
