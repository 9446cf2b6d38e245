"""The search for a model's maximum likelihood: which starts to try, and what to do at the edge of a family."""

from dataclasses import dataclass, replace

import numpy as np

from ratefit.arrays import Array
from ratefit.engine import starts
from ratefit.engine.em import em
from ratefit.engine.likelihood import Block
from ratefit.engine.newton import interior_path, newton
from ratefit.engine.objective import Climb, End, Objective, Solver
from ratefit.engine.problem import Problem
from ratefit.families.base import Excess
from ratefit.families.registry import FAMILIES, POISSON

FEW_ROWS = 2000
_HEAVY = Excess(quadratic=2.0, linear=4.0, zeros=0.6, mean=1.0)


@dataclass(frozen=True)
class Search:
    method: str = "mle"
    max_iterations: int = 500
    tolerance: float = 1e-8


@dataclass(frozen=True)
class Solution:
    """A climb, without its hold on the blocks of records, so that it can be kept for other models to start from."""

    end: End
    coefficients: Array
    log_likelihood: float
    iterations: int
    gradient: Array
    hessian: Array
    basis: Array | None  # set where some dispersion was held at the Poisson's for want of a maximum
    barrier: float

    @classmethod
    def of(cls, climb: Climb) -> "Solution":
        sums, objective = climb.sums, climb.objective
        return cls(
            climb.end,
            climb.coefficients,
            sums.log_likelihood,
            climb.iterations,
            sums.gradient,
            sums.hessian,
            objective.basis,
            objective.barrier,
        )


def maximise(problem: Problem, search: Search) -> Solution:
    return problem.workspace.once(("maximum", problem.key, search), lambda: _maximise(problem, search))


def _maximise(problem: Problem, search: Search) -> Solution:
    if not problem.free.any():
        return replace(solve(problem, problem.origin(), search), end=End.MAXIMUM)
    if not problem.family.parameters:
        return solve(problem, starts.level_start(problem), search)
    poisson = problem.under(POISSON)
    plain = maximise(poisson, Search())
    mean = plain.coefficients
    excess = starts.excess_over_poisson(poisson, mean, problem.form.panel)
    first = starts.from_poisson(problem, mean, excess)
    best = solve(problem, first, search)
    if best.end is End.OUT_OF_ITERATIONS:
        return best
    second = starts.from_poisson(problem, mean, _HEAVY)
    if _may_have_higher_peak(problem, best, plain, excess) and not np.array_equal(first, second):
        best = _better(best, solve(problem, second, search))
    for nested in _nested(problem):
        floor = maximise(nested, Search())
        if floor.end is End.MAXIMUM and not _reaches(best, floor, 1e-6):
            best = _better(best, solve(problem, starts.from_nested(problem, nested, floor.coefficients), search))
            if best.end is End.MAXIMUM and not _reaches(best, floor, 1e-4):
                return replace(best, end=End.STALLED)
    return best


def _may_have_higher_peak(problem: Problem, found: Solution, poisson: Solution, excess: Excess) -> bool:
    """A second peak, at a large dispersion, arises in small samples, and where a few fleets outweigh the rest."""
    dataset = problem.dataset
    uneven = excess.mean > 10 * dataset.response / dataset.records
    barely_overdispersed = found.log_likelihood < poisson.log_likelihood + 5
    return dataset.rows <= FEW_ROWS or uneven or barely_overdispersed or found.end is not End.MAXIMUM


def _nested(problem: Problem) -> list[Problem]:
    """The smaller families that this one reaches with its free coefficients, and so can never fit worse than."""
    smaller = [FAMILIES[name] for name in problem.family.nests]
    return [
        problem.under(family)
        for family in smaller
        if (extra := set(problem.names) - set(family.parameter_names))
        and all(np.isnan(problem.fixed[name]).all() for name in extra)
    ]


def _reaches(solution: Solution, floor: Solution, slack: float) -> bool:
    slack += 1e-11 * abs(floor.log_likelihood)
    return solution.end is End.MAXIMUM and solution.log_likelihood >= floor.log_likelihood - slack


def _better(first: Solution, second: Solution) -> Solution:
    return second if second.end is End.MAXIMUM and not _reaches(first, second, 1e-6) else first


def solve(problem: Problem, start: Array, search: Search, free: Array | None = None) -> Solution:
    """Climb from one start. Where the likelihood grows without a maximum, hold that dispersion at the Poisson's."""
    objective = problem.objective(free)
    while (climb := _climb(problem, objective, start, search)).end is End.COLLAPSED:
        narrower = _hold_collapsing(problem, climb)
        if narrower is None:
            break
        objective, start = narrower, start.copy()
        start[objective.free[objective.free >= problem.part("dispersion").start]] = 0.0
    return Solution.of(climb)


def _climb(problem: Problem, objective: Objective, start: Array, search: Search) -> Climb:
    limits = (search.max_iterations, search.tolerance)
    solver: Solver = em if search.method == "em" else newton
    if problem.link == "identity" and problem.free[problem.part("mean")].any():
        return interior_path(objective, start, *limits, solver)
    climb = solver(objective, start, *limits)
    if climb.end is End.STALLED and problem.family.has_edge:
        return interior_path(objective, start, *limits)
    return climb


def _hold_collapsing(problem: Problem, climb: Climb) -> Objective | None:
    objective = replace(climb.objective, barrier=0.0)
    values, vectors = np.linalg.eigh(objective.narrow(problem.blocks.total(_collapsing_gram, climb.coefficients)))
    untouched = vectors[:, values <= 1e-9 * values.max(initial=0)]
    if untouched.shape[1] == len(values):
        return None
    return replace(objective, basis=untouched if objective.basis is None else objective.basis @ untouched)


def _collapsing_gram(block: Block, coefficients: Array) -> Array:
    family, part = block.form.family, block.form.slices[1]
    rows = family.collapsing(block.records.response, *family.clip(*block.row_predictors(coefficients)))
    gram = np.zeros((len(coefficients), len(coefficients)))
    gram[part, part] = block.designs[1].cross(np.asarray(rows, dtype=float), block.designs[1])
    return gram
