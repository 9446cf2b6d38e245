"""The search for a model's maximum likelihood: which starts to try, and what to do at the edge of a family."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import StartingMoments
from ratefit.families.registry import FAMILIES, POISSON, pilot_of
from ratefit.glm.likelihood.block import Block
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.optimise import multistart, starts
from ratefit.glm.optimise.em import em
from ratefit.glm.optimise.inexact_newton import newton_in_haste
from ratefit.glm.optimise.newton import interior_path, newton
from ratefit.glm.optimise.solution import End, Search, Solution, Solver

_ROUGH = 0.05  # a Newton decrement; what is then left to gain is about as much
_KNOWN = 2.0  # a standard error


def maximise(objective: Objective, search: Search) -> Solution:
    key = ("maximum", objective.signature, search)
    return objective.workspace.once(key, lambda: _maximise(objective, search))


def maximise_from(objective: Objective, start: Array, search: Search, to_beat: float = -np.inf) -> Solution | None:
    """From near a neighbour's maximum. None wherever the search from the Poisson might end somewhere else."""
    family = objective.model.family
    small = objective.dataset.rows <= multistart.sample_size(objective)
    if small or (family.pilot and (not family.needs_multistart or len(family.parameters) > 1)):
        return None
    found = solve(objective.restricted(to_beat=to_beat), start, search)
    if found.end is not End.MAXIMUM or found.basis is not None:
        return None
    # The neighbour's peak was set against its rivals, and a sketch is never the tariff.
    if not family.pilot or (search.sketch and _is_plain(objective, found)):
        return found
    poisson, mean = objective.under(POISSON), found.coefficients[objective.model.of_mean]
    if objective.workspace.has(("maximum", poisson.signature, Search())):
        return _unless_in_doubt(objective, found, search)
    sums, excess = poisson(mean), starts.moments_about(objective, mean)
    # Twice the gain that a Newton step foresees stands in for the Poisson's fit, unless a heavy tail's mean is far off.
    ceiling = sums.value + sums.gradient @ poisson.curvature(sums).solve(sums.gradient)
    if sums.value == -np.inf or _in_doubt(objective, found, ceiling, excess):
        return _unless_in_doubt(objective, found, search)
    return _multistart(objective, found, mean, excess, False, search)


def _is_plain(objective: Objective, found: Solution) -> bool:
    """The records know the dispersion well, so it is nowhere near the Poisson's limit."""
    curvature = objective.curvature(found.sums)
    if objective.penalised or not curvature.whatever_the_slope:
        return False
    return bool(np.diag(curvature.inverse()).max(initial=0) * objective.unit < _KNOWN**2)


def _unless_in_doubt(objective: Objective, found: Solution, search: Search) -> Solution | None:
    plain, excess = _poisson(objective)
    if _in_doubt(objective, found, plain.sums.log_likelihood, excess):
        return None
    return _multistart(objective, found, plain.coefficients, excess, False, search)


def _maximise(objective: Objective, search: Search) -> Solution:
    if not objective.free.any():
        return replace(solve(objective, objective.origin(), search), end=End.MAXIMUM)
    if not objective.model.family.needs_multistart:
        return _from_one_rate_and_pilot(objective, search)
    plain, excess = _poisson(objective)
    best = solve(objective, starts.from_moments(objective, plain.coefficients, excess), search)
    if best.end is End.OUT_OF_ITERATIONS:
        return best
    in_doubt = _in_doubt(objective, best, plain.sums.log_likelihood, excess)
    best = _multistart(objective, best, plain.coefficients, excess, in_doubt, search)
    for nested in _nested(objective):
        floor = maximise(nested, Search())
        if floor.end is End.MAXIMUM and not _reaches(best, floor, 1e-6):
            best = _better(best, solve(objective, starts.from_nested(objective, nested, floor.coefficients), search))
            if best.end is End.MAXIMUM and not _reaches(best, floor, 1e-4):
                return replace(best, end=End.STALLED)
    return best


def _from_one_rate_and_pilot(objective: Objective, search: Search) -> Solution:
    """Return the better of the maxima that are reached from a single rate, and from the pilot family's fit."""
    best = solve(objective, starts.from_one_rate(objective), search)
    if not (pilot := pilot_of(objective.model.family)):
        return best
    simpler = maximise(objective.under(pilot), Search())
    if simpler.end is not End.MAXIMUM:
        return best
    start = starts.from_mean(objective, simpler.coefficients[objective.model.of_mean])
    return _better(best, solve(objective, start, search))


def _poisson(objective: Objective) -> tuple[Solution, StartingMoments]:
    poisson = objective.under(POISSON)
    plain, panel = maximise(poisson, Search()), objective.model.panel
    key = ("excess", poisson.signature, panel)
    return plain, objective.workspace.once(key, lambda: starts.moments_about(objective, plain.coefficients))


def _in_doubt(objective: Objective, found: Solution, poisson: float, excess: StartingMoments) -> bool:
    """Whether a second peak, at a large dispersion, may be there that a sample would miss: as a few fleets make one."""
    dataset = objective.dataset
    uneven = excess.mean > 10 * dataset.response / dataset.records
    return bool(uneven or found.sums.log_likelihood < poisson + 5 or found.end is not End.MAXIMUM)


def _multistart(
    objective: Objective, best: Solution, mean: Array, excess: StartingMoments, in_doubt: bool, search: Search
) -> Solution:
    """Climb from every other start: over a small book itself, and over a large one only where a sample gives hope."""
    first, heavy = starts.from_moments(objective, mean, excess), multistart.heavy_start(objective, mean)
    small = objective.dataset.rows <= multistart.sample_size(objective)
    waiting = [] if np.array_equal(first, heavy) else [heavy]
    brief = replace(search, method="mle", max_iterations=min(search.max_iterations, 60))
    if waiting and (small or in_doubt):
        best = _better(best, solve(objective, waiting.pop(), search))
    if small:
        return reduce(
            _better, (solve(objective, start, brief) for start in multistart.class_starts(objective, first)), best
        )
    sample = multistart.sample_of(objective, multistart.sample_size(objective), best)
    waiting = _screen_starts(objective, sample, best, [*waiting, *multistart.class_starts(sample, first)], brief)
    if waiting and (size := multistart.second_sample_size(objective)):
        waiting = _screen_starts(objective, multistart.sample_of(objective, size, best), best, waiting, brief)
    return reduce(_better, (_refine_start(objective, start, best, search) for start in waiting), best)


def _screen_starts(
    objective: Objective, sample: Objective, best: Solution, tried: list[Array], search: Search
) -> list[Array]:
    """The starts that are still worth a climb, after one over the sample."""
    if not tried:
        return []
    local_maxima = [solve(sample, np.where(sample.free, start, best.coefficients), search) for start in tried]
    return list(multistart.promising(objective, sample, best, solve(sample, best.coefficients, search), local_maxima))


def _refine_start(objective: Objective, start: Array, best: Solution, search: Search) -> Solution:
    """A climb that gives way to `best` as soon as it is near a lower peak: the last digits take half of the steps."""
    rough = solve(objective.restricted(near_enough=_ROUGH * objective.unit), start, search)
    beaten = best.end is End.MAXIMUM and not _reaches(rough, best, 20 * _ROUGH * objective.unit)
    if beaten or rough.end is not End.MAXIMUM:
        return best
    local_maximum = solve(objective, rough.coefficients, search)
    return replace(local_maximum, iterations=rough.iterations + local_maximum.iterations)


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
    while (solution := _maximise_once(objective, start, search)).end is End.COLLAPSED:
        gram = objective.blocks.total(_collapsing_gram, solution.coefficients)
        values, vectors = np.linalg.eigh(objective.directions.information_to_free(gram))
        untouched = vectors[:, values <= 1e-9 * values.max(initial=0)]
        if untouched.shape[1] == len(values):
            break
        objective = objective.restricted(basis=untouched if objective.basis is None else objective.basis @ untouched)
        start = np.where(objective.free & ~objective.model.of_mean, 0.0, start)
    return solution


def _maximise_once(objective: Objective, start: Array, search: Search) -> Solution:
    limits = (search.max_iterations, search.tolerance)
    solver: Solver = em if search.method == "em" else newton
    if objective.model.link.additive and (objective.free & objective.model.of_mean).any():
        return interior_path(objective, start, *limits, solver)
    solution = newton_in_haste(objective, start, search) if solver is newton else solver(objective, start, *limits)
    if solution.end is End.STALLED and objective.model.family.has_edge:
        return interior_path(objective, start, *limits)
    return solution


def _collapsing_gram(block: Block, coefficients: Array) -> Array:
    family, part = block.family, block.model.dense_slices[1]
    rows = family.collapsing(block.records.response, *family.clip(*block.row_predictors(coefficients)))
    gram = np.zeros((block.model.dense_slices[-1].stop,) * 2)
    gram[part, part] = block.designs[1].cross(np.asarray(rows, dtype=float), block.designs[1])
    return gram
