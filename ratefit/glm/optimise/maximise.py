"""The search for a model's maximum likelihood: which starts to try, and what to do at the edge of a family."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ratefit.arrays import Array
from ratefit.families.base import Family, StartingMoments
from ratefit.families.registry import FAMILIES, POISSON, pilot_family
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.model import Model
from ratefit.glm.optimise import multistart, starts
from ratefit.glm.optimise.em import em
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.inexact_newton import inexact_newton
from ratefit.glm.optimise.newton import interior_path, newton
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace

_WELL_DETERMINED = 2.0  # a standard error


def maximise(objective: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return the highest maximum that is found from the family's own starting values. The workspace keeps it."""
    key = ("maximum", objective.signature, options)
    return workspace.get_or_compute(key, lambda: _maximise(objective, workspace, options))


def maximise_from(objective: Objective, start: Array, workspace: Workspace, options: SolverOptions) -> Solution | None:
    """Return the maximum from a warm start, or None wherever `maximise` might end somewhere else."""
    family = objective.model.family
    small = objective.dataset.rows <= multistart.sample_size(objective)
    if small or (family.pilot and (not family.needs_multistart or len(family.parameters) > 1)):
        return None
    found = solve(objective, start, workspace, options)
    if found.termination is Termination.PRUNED:
        return found
    if found.termination is not Termination.MAXIMUM or found.basis is not None:
        return None
    # Skip the multi-start search: the warm start has had one, and approximate fits are never saved.
    if not family.pilot or (options.accuracy.is_approximate_fit and _is_well_determined(objective, found, workspace)):
        return found

    options, poisson = options.without_cutoff(), workspace.objective_for_family(objective, POISSON)
    if not workspace.has_result(("maximum", poisson.signature, SolverOptions())):
        mean = found.coefficients[objective.model.is_mean]
        sums, moments = poisson(mean), starts.moments_about(objective, mean)
        # Twice the gain of a Newton step stands in for the Poisson's fit, unless a heavy tail's mean is far off.
        ceiling = sums.value + sums.gradient @ workspace.evaluator(poisson).factorise(sums).solve(sums.gradient)
        if sums.value > -np.inf and not _in_doubt(objective, found, ceiling, moments):
            return _multistart(objective, found, mean, moments, False, workspace, options)
    plain, moments = _poisson(objective, workspace)
    if _in_doubt(objective, found, plain.sums.log_likelihood, moments):
        return None
    return _multistart(objective, found, plain.coefficients, moments, False, workspace, options)


def solve(objective: Objective, start: Array, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return the local maximum from one start.

    Where the likelihood grows without a maximum, that part of the dispersion is held at the Poisson's.
    """
    while (
        solution := _run_solver(workspace.evaluator(objective), start, options)
    ).termination is Termination.COLLAPSED:
        gram = objective.blocks.total(_collapsing_gram, solution.coefficients)
        values, vectors = np.linalg.eigh(objective.reparameterisation.information_to_free(gram))
        untouched = vectors[:, values <= 1e-9 * values.max(initial=0)]
        if untouched.shape[1] == len(values):
            break
        objective = replace(objective, basis=untouched if objective.basis is None else objective.basis @ untouched)
        start = np.where(objective.free & ~objective.model.is_mean, 0.0, start)
    return solution


def _run_solver(evaluator: Evaluator, start: Array, options: SolverOptions) -> Solution:
    objective, unit = evaluator.objective, evaluator.objective.record_weight
    if options.accuracy is Accuracy.SUBSAMPLE:  # each of its rows stands for many records
        unit = objective.dataset.total_weight / objective.dataset.rows
    stop_at = options.accuracy.stopping_decrement * unit
    solver = partial(em if options.method == "em" else inexact_newton, stop_at=stop_at)
    if objective.model.link.is_additive and (objective.free & objective.model.is_mean).any():
        return interior_path(evaluator, start, options, solver)
    solution = solver(evaluator, start, options)
    if solution.termination is Termination.STALLED and objective.model.family.has_barrier:
        return interior_path(evaluator, start, options, partial(newton, stop_at=stop_at))
    return solution


def _maximise(objective: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    if not objective.free.any():
        return replace(solve(objective, objective.origin(), workspace, options), termination=Termination.MAXIMUM)
    if not objective.model.family.needs_multistart:
        return _from_one_rate_and_pilot(objective, workspace, options)

    plain, moments = _poisson(objective, workspace)
    best = solve(objective, starts.from_moments(objective, plain.coefficients, moments), workspace, options)
    if best.termination is Termination.OUT_OF_ITERATIONS:
        return best
    in_doubt = _in_doubt(objective, best, plain.sums.log_likelihood, moments)
    best = _multistart(objective, best, plain.coefficients, moments, in_doubt, workspace, options)
    for family in _nested_families(objective.model):
        nested = workspace.objective_for_family(objective, family)
        floor = maximise(nested, workspace, SolverOptions())
        if floor.termination is Termination.MAXIMUM and not _reaches(best, floor, 1e-6):
            start = starts.from_nested(objective, nested, floor.coefficients)
            best = _better(best, solve(objective, start, workspace, options))
            if best.termination is Termination.MAXIMUM and not _reaches(best, floor, 1e-4):
                return replace(best, termination=Termination.STALLED)
    return best


def _from_one_rate_and_pilot(objective: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return the better of the maxima that are reached from a single rate, and from the pilot family's fit."""
    best = solve(objective, starts.from_flat_rate(objective), workspace, options)
    if not (pilot := pilot_family(objective.model.family)):
        return best
    simpler = maximise(workspace.objective_for_family(objective, pilot), workspace, SolverOptions())
    if simpler.termination is not Termination.MAXIMUM:
        return best
    start = starts.from_mean(objective, simpler.coefficients[objective.model.is_mean])
    return _better(best, solve(objective, start, workspace, options))


def _poisson(objective: Objective, workspace: Workspace) -> tuple[Solution, StartingMoments]:
    """Return the Poisson's fit of the same mean, and the moments of the residuals about it."""
    poisson = workspace.objective_for_family(objective, POISSON)
    plain = maximise(poisson, workspace, SolverOptions())
    key = ("moments", poisson.signature, objective.model.is_panel)
    return plain, workspace.get_or_compute(key, lambda: starts.moments_about(objective, plain.coefficients))


def _is_well_determined(objective: Objective, found: Solution, workspace: Workspace) -> bool:
    """Return whether the records determine the dispersion well, so that it is nowhere near the Poisson's limit."""
    factor = workspace.evaluator(objective).factorise(found.sums)
    if objective.penalised_effects or not factor.whatever_the_slope:
        return False
    return bool(np.diag(factor.inverse()).max(initial=0) * objective.record_weight < _WELL_DETERMINED**2)


def _in_doubt(objective: Objective, found: Solution, poisson: float, moments: StartingMoments) -> bool:
    """Return whether a sample might miss a second maximum at a large dispersion, such as a few fleets can make."""
    dataset = objective.dataset
    uneven = moments.mean > 10 * dataset.response / dataset.total_weight
    return bool(uneven or found.sums.log_likelihood < poisson + 5 or found.termination is not Termination.MAXIMUM)


def _multistart(
    objective: Objective,
    best: Solution,
    mean: Array,
    moments: StartingMoments,
    in_doubt: bool,
    workspace: Workspace,
    options: SolverOptions,
) -> Solution:
    """Return the best maximum from all other starts. On a large book, they are first screened on a subsample."""
    first, heavy = starts.from_moments(objective, mean, moments), multistart.heavy_start(objective, mean)
    small = objective.dataset.rows <= multistart.sample_size(objective)
    waiting = [] if np.array_equal(first, heavy) else [heavy]
    brief = replace(options, method="mle", max_iterations=min(options.max_iterations, 60))
    if waiting and (small or in_doubt):
        best = _better(best, solve(objective, waiting.pop(), workspace, options))
    if small:
        maxima = (solve(objective, start, workspace, brief) for start in multistart.class_starts(objective, first))
        return reduce(_better, maxima, best)

    sample = multistart.sample_of(objective, multistart.sample_size(objective), best, workspace)
    waiting += multistart.class_starts(sample, first)
    waiting = _screen_starts(objective, sample, best, waiting, workspace, brief)
    if waiting and (size := multistart.second_sample_size(objective)):
        sample = multistart.sample_of(objective, size, best, workspace)
        waiting = _screen_starts(objective, sample, best, waiting, workspace, brief)
    return reduce(_better, (_refine_start(objective, start, best, workspace, options) for start in waiting), best)


def _screen_starts(
    objective: Objective,
    sample: Objective,
    best: Solution,
    tried: list[Array],
    workspace: Workspace,
    options: SolverOptions,
) -> list[Array]:
    """Return the starts that are still worth trying on the whole book, after a fit from each to the sample."""
    if not tried:
        return []
    options = options.with_accuracy(Accuracy.SUBSAMPLE)
    maxima = [solve(sample, np.where(sample.free, start, best.coefficients), workspace, options) for start in tried]
    home = solve(sample, best.coefficients, workspace, options)
    return list(multistart.promising(workspace.evaluator(objective), sample, best, home, maxima))


def _refine_start(
    objective: Objective, start: Array, best: Solution, workspace: Workspace, options: SolverOptions
) -> Solution:
    """Return the maximum from a start, or `best` as soon as that is plainly higher. The last digits take half the
    steps.
    """
    rough = solve(objective, start, workspace, options.with_accuracy(Accuracy.SCREENING))
    slack = 20 * Accuracy.SCREENING.stopping_decrement * objective.record_weight
    if rough.termination is not Termination.MAXIMUM or (
        best.termination is Termination.MAXIMUM and not _reaches(rough, best, slack)
    ):
        return best
    local_maximum = solve(objective, rough.coefficients, workspace, options)
    return replace(local_maximum, iterations=rough.iterations + local_maximum.iterations)


def _nested_families(model: Model) -> list[Family]:
    """Return the smaller families that a model reaches with its free coefficients, and so can never fit worse than."""
    smaller = [FAMILIES[name] for name in model.family.nests]
    held = {name for name in model.layouts if not np.isnan(model.fixed[model.slice_for(name)]).all()}
    extra = {each: set(model.layouts) - set(each.parameter_names) for each in smaller}
    return [family for family in smaller if extra[family] and not extra[family] & held]


def _reaches(solution: Solution, floor: Solution, slack: float) -> bool:
    slack += 1e-11 * abs(floor.sums.log_likelihood)
    return (
        solution.termination is Termination.MAXIMUM
        and solution.sums.log_likelihood >= floor.sums.log_likelihood - slack
    )


def _better(first: Solution, second: Solution) -> Solution:
    return second if second.termination is Termination.MAXIMUM and not _reaches(first, second, 1e-6) else first


def _collapsing_gram(block: LikelihoodBlock, coefficients: Array) -> Array:
    family, part = block.family, block.model.dense_slices[1]
    rows = family.unbounded_rows(block.records.response, *family.clip(*block.row_predictors(coefficients)))
    gram = np.zeros((block.model.dense_slices[-1].stop,) * 2)
    gram[part, part] = block.designs[1].cross_product(np.asarray(rows, dtype=float), block.designs[1])
    return gram
