"""The search for a model's maximum likelihood: which starts to try, and what to do at the edge of a family."""

from dataclasses import dataclass, replace

import numpy as np

from ratefit.arrays import Array
from ratefit.engine import starts
from ratefit.engine.block import Block
from ratefit.engine.em import em
from ratefit.engine.newton import interior_path, newton
from ratefit.engine.objective import Objective
from ratefit.engine.solution import End, Solution, Solver
from ratefit.families.base import Excess
from ratefit.families.registry import FAMILIES, POISSON

FEW_ROWS = 2000
_HEAVY = Excess(quadratic=2.0, linear=4.0, zeros=0.6, mean=1.0)


@dataclass(frozen=True)
class Search:
    method: str = "mle"
    max_iterations: int = 500
    tolerance: float = 1e-8


def maximise(objective: Objective, search: Search) -> Solution:
    key = ("maximum", objective.model.signature, search)
    return objective.workspace.once(key, lambda: _maximise(objective, search))


def _maximise(objective: Objective, search: Search) -> Solution:
    if not objective.free.any():
        return replace(solve(objective, objective.origin(), search), end=End.MAXIMUM)
    if not objective.model.family.parameters:
        return solve(objective, starts.level_start(objective), search)
    poisson = objective.under(POISSON)
    plain = maximise(poisson, Search())
    mean = plain.coefficients
    excess = starts.excess_over_poisson(poisson, mean, objective.model.panel)
    first = starts.from_poisson(objective, mean, excess)
    best = solve(objective, first, search)
    if best.end is End.OUT_OF_ITERATIONS:
        return best
    second = starts.from_poisson(objective, mean, _HEAVY)
    if _may_have_higher_peak(objective, best, plain, excess) and not np.array_equal(first, second):
        best = _better(best, solve(objective, second, search))
    for nested in _nested(objective):
        floor = maximise(nested, Search())
        if floor.end is End.MAXIMUM and not _reaches(best, floor, 1e-6):
            best = _better(best, solve(objective, starts.from_nested(objective, nested, floor.coefficients), search))
            if best.end is End.MAXIMUM and not _reaches(best, floor, 1e-4):
                return replace(best, end=End.STALLED)
    return best


def _may_have_higher_peak(objective: Objective, found: Solution, poisson: Solution, excess: Excess) -> bool:
    """A second peak, at a large dispersion, arises in small samples, and where a few fleets outweigh the rest."""
    dataset = objective.dataset
    uneven = excess.mean > 10 * dataset.response / dataset.records
    barely_overdispersed = found.sums.log_likelihood < poisson.sums.log_likelihood + 5
    return dataset.rows <= FEW_ROWS or uneven or barely_overdispersed or found.end is not End.MAXIMUM


def _nested(objective: Objective) -> list[Objective]:
    """The smaller families that this one reaches with its free coefficients, and so can never fit worse than."""
    model, smaller = objective.model, [FAMILIES[name] for name in objective.model.family.nests]
    held = {name for name in model.layouts if not np.isnan(model.fixed[model.part(name)]).all()}
    extra = {each: set(model.layouts) - set(each.parameter_names) for each in smaller}
    return [objective.under(family) for family in smaller if extra[family] and not extra[family] & held]


def _reaches(solution: Solution, floor: Solution, slack: float) -> bool:
    slack += 1e-11 * abs(floor.sums.log_likelihood)
    return solution.end is End.MAXIMUM and solution.sums.log_likelihood >= floor.sums.log_likelihood - slack


def _better(first: Solution, second: Solution) -> Solution:
    return second if second.end is End.MAXIMUM and not _reaches(first, second, 1e-6) else first


def solve(objective: Objective, start: Array, search: Search) -> Solution:
    """Climb from one start. Where the likelihood grows without a maximum, hold that dispersion at the Poisson's."""
    while (solution := _climb(objective, start, search)).end is End.COLLAPSED:
        gram = objective.blocks.total(_collapsing_gram, solution.coefficients)
        values, vectors = np.linalg.eigh(objective.narrow(gram))
        untouched = vectors[:, values <= 1e-9 * values.max(initial=0)]
        if untouched.shape[1] == len(values):
            break
        objective = objective.restricted(basis=untouched if objective.basis is None else objective.basis @ untouched)
        start = np.where(objective.free & ~objective.model.of_mean, 0.0, start)
    return solution


def _climb(objective: Objective, start: Array, search: Search) -> Solution:
    limits = (search.max_iterations, search.tolerance)
    solver: Solver = em if search.method == "em" else newton
    if objective.model.link.additive and (objective.free & objective.model.of_mean).any():
        return interior_path(objective, start, *limits, solver)
    solution = solver(objective, start, *limits)
    if solution.end is End.STALLED and objective.model.family.has_edge:
        return interior_path(objective, start, *limits)
    return solution


def _collapsing_gram(block: Block, coefficients: Array) -> Array:
    family, part = block.family, block.model.slices[1]
    rows = family.collapsing(block.records.response, *family.clip(*block.row_predictors(coefficients)))
    gram = np.zeros((len(coefficients), len(coefficients)))
    gram[part, part] = block.designs[1].cross(np.asarray(rows, dtype=float), block.designs[1])
    return gram
