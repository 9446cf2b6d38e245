"""The search for a model's maximum likelihood: which starts to try, and what to do at the edge of a family.

`solve` finds the local maximum from one start. `maximise` and `maximise_from` compare the maxima from several.
"""

from dataclasses import replace
from functools import partial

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
from ratefit.glm.optimise.interior_point import interior_point
from ratefit.glm.optimise.newton import newton
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace

_MAX_WELL_DETERMINED_STD_ERROR = 2.0
_MAX_MULTISTART_ITERATIONS = 60
_EQUAL_MAXIMA = 1e-6  # log-likelihoods that differ by less are taken to be of the same maximum


def maximise(objective: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return the highest maximum that is found from the family's own starting values. The workspace caches it."""
    return workspace.get_or_compute(
        maximum_key(objective, options), lambda: _search_all_starts(objective, workspace, options)
    )


def maximum_key(objective: Objective, options: SolverOptions) -> tuple[object, ...]:
    """Return the key under which a workspace caches an objective's maximum."""
    return "maximum", objective.signature, options


def maximise_from(objective: Objective, start: Array, workspace: Workspace, options: SolverOptions) -> Solution | None:
    """Return the maximum from a warm start, or None wherever `maximise` might end somewhere else."""
    family = objective.model.family
    is_small = objective.dataset.rows <= multistart.sample_size(objective)
    is_poisson_with_one_dispersion = family.needs_multistart and len(family.parameters) <= 1
    if is_small or (family.pilot and not is_poisson_with_one_dispersion):
        return None
    solution = solve(objective, start, workspace, options)
    if solution.termination is Termination.PRUNED:
        return solution
    if not solution.is_maximum or solution.basis is not None:
        return None
    if not family.pilot:  # it has a single maximum
        return solution
    # Skip the multi-start search: the warm start has had one, and approximate fits are never saved.
    if options.accuracy.is_approximate_fit and _is_well_determined(objective, solution, workspace):
        return solution
    return _multistart_after_warm_start(objective, solution, workspace, options.without_cutoff())


def solve(objective: Objective, start: Array, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return the local maximum from one start.

    If the likelihood grows without bound at some records, the solver starts again with their dispersion held at the
    Poisson's. The coefficients may then move only in the null space of those records' rows of the dispersion's design.
    """
    while True:
        solution = _run_solver(workspace.evaluator(objective), start, options)
        if solution.termination is not Termination.UNBOUNDED:
            return solution
        gram = objective.blocks.total(_gram_of_unbounded_rows, solution.coefficients)
        reparameterisation = objective.reparameterisation
        jacobian = reparameterisation.from_free(np.eye(reparameterisation.dense_size))[~objective.model.is_sparse]
        values, vectors = np.linalg.eigh(jacobian.T @ gram @ jacobian)
        null_space = vectors[:, values <= 1e-9 * values.max(initial=0)]
        if null_space.shape[1] == len(values):  # no free coefficient affects those records
            return solution
        objective = replace(objective, basis=null_space if objective.basis is None else objective.basis @ null_space)
        start = np.where(objective.free & ~objective.model.is_mean, 0.0, start)


def _run_solver(evaluator: Evaluator, start: Array, options: SolverOptions) -> Solution:
    """Return the result of EM or Newton's method, run along an interior-point path if the model needs one."""
    objective = evaluator.objective
    weight = objective.record_weight
    if options.accuracy is Accuracy.SUBSAMPLE:  # each of its rows stands for many records
        weight = objective.dataset.total_weight / objective.dataset.rows
    stop_at = options.accuracy.stopping_decrement * weight
    solver = partial(em if options.method == "em" else inexact_newton, stop_at=stop_at)
    if objective.model.link.is_additive and (objective.free & objective.model.is_mean).any():
        return interior_point(evaluator, start, options, solver)
    solution = solver(evaluator, start, options)
    if solution.termination is Termination.STALLED and objective.model.family.has_barrier:
        return interior_point(evaluator, start, options, partial(newton, stop_at=stop_at))
    return solution


def _search_all_starts(objective: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return the highest maximum from the Poisson's fit, from the multi-start search, and from nested families."""
    if not objective.free.any():
        return replace(solve(objective, objective.origin(), workspace, options), termination=Termination.MAXIMUM)
    if not objective.model.family.needs_multistart:
        return _from_flat_rate_and_pilot(objective, workspace, options)

    poisson, moments = _poisson_fit(objective, workspace)
    best = solve(objective, starts.from_moments(objective, poisson.coefficients, moments), workspace, options)
    if best.termination is Termination.OUT_OF_ITERATIONS:
        return best
    needs_full_search = _sample_may_miss_maximum(objective, best, poisson.sums.log_likelihood, moments)
    best = _multistart(objective, best, poisson.coefficients, moments, needs_full_search, workspace, options)

    # A model cannot fit worse than one that it nests. If it seems to, its own maximum has been missed.
    for family in _nested_families(objective.model):
        nested_objective = workspace.objective_for_family(objective, family)
        nested = maximise(nested_objective, workspace, SolverOptions())
        if nested.is_maximum and not _is_at_least(best, nested, _EQUAL_MAXIMA):
            start = starts.from_nested(objective, nested_objective, nested.coefficients)
            best = _higher(best, solve(objective, start, workspace, options))
            if best.is_maximum and not _is_at_least(best, nested, 1e-4):
                return replace(best, termination=Termination.STALLED)
    return best


def _from_flat_rate_and_pilot(objective: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return the higher of the maxima that are reached from a flat rate, and from the pilot family's fit."""
    best = solve(objective, starts.from_flat_rate(objective), workspace, options)
    if not (pilot := pilot_family(objective.model.family)):
        return best
    pilot_fit = maximise(workspace.objective_for_family(objective, pilot), workspace, SolverOptions())
    if not pilot_fit.is_maximum:
        return best
    start = starts.from_mean(objective, pilot_fit.coefficients[objective.model.is_mean])
    return _higher(best, solve(objective, start, workspace, options))


def _multistart_after_warm_start(
    objective: Objective, solution: Solution, workspace: Workspace, options: SolverOptions
) -> Solution | None:
    """Return the highest maximum from a search on a subsample, or None if a subsample might miss a higher one."""
    poisson_objective = workspace.objective_for_family(objective, POISSON)
    if not workspace.has_result(maximum_key(poisson_objective, SolverOptions())):
        # To save fitting the Poisson, its maximum is bounded by twice the gain of a Newton step from this fit's mean.
        # That is enough unless a heavy tail has put the mean far from the Poisson's.
        mean = solution.coefficients[objective.model.is_mean]
        sums = poisson_objective(mean)
        moments = starts.moments_about(objective, mean)
        newton_step = workspace.evaluator(poisson_objective).factorise(sums).solve(sums.gradient)
        poisson_bound = sums.value + sums.gradient @ newton_step
        if sums.value > -np.inf and not _sample_may_miss_maximum(objective, solution, poisson_bound, moments):
            return _multistart(
                objective, solution, mean, moments, needs_full_search=False, workspace=workspace, options=options
            )
    poisson, moments = _poisson_fit(objective, workspace)
    if _sample_may_miss_maximum(objective, solution, poisson.sums.log_likelihood, moments):
        return None
    return _multistart(
        objective,
        solution,
        poisson.coefficients,
        moments,
        needs_full_search=False,
        workspace=workspace,
        options=options,
    )


def _poisson_fit(objective: Objective, workspace: Workspace) -> tuple[Solution, StartingMoments]:
    """Return the Poisson's fit of the same mean, and the moments of the residuals about it."""
    poisson_objective = workspace.objective_for_family(objective, POISSON)
    poisson = maximise(poisson_objective, workspace, SolverOptions())
    key = ("moments", poisson_objective.signature, objective.model.is_panel)
    return poisson, workspace.get_or_compute(key, lambda: starts.moments_about(objective, poisson.coefficients))


def _is_well_determined(objective: Objective, solution: Solution, workspace: Workspace) -> bool:
    """Return whether every standard error is small, so that no dispersion is near the Poisson's limit."""
    factor = workspace.evaluator(objective).factorise(solution.sums)
    if objective.penalised_effects or not factor.has_full_rank:
        return False
    largest_variance = np.diag(factor.inverse()).max(initial=0) * objective.record_weight
    return bool(largest_variance < _MAX_WELL_DETERMINED_STD_ERROR**2)


def _sample_may_miss_maximum(
    objective: Objective, solution: Solution, poisson_log_likelihood: float, moments: StartingMoments
) -> bool:
    """Return whether a subsample might miss a second maximum at a large dispersion.

    That can happen if a few records, such as fleets, expect far more claims than the rest; if the first maximum is
    hardly above the Poisson's; or if the first search did not reach a maximum.
    """
    dataset = objective.dataset
    has_very_large_records = moments.mean > 10 * dataset.response / dataset.total_weight
    is_near_poisson = solution.sums.log_likelihood < poisson_log_likelihood + 5
    return bool(has_very_large_records or is_near_poisson or not solution.is_maximum)


def _multistart(
    objective: Objective,
    best: Solution,
    mean: Array,
    moments: StartingMoments,
    needs_full_search: bool,
    workspace: Workspace,
    options: SolverOptions,
) -> Solution:
    """Return the highest of `best` and the maxima from the other starts, which all have the coefficients `mean`.

    On a large book the starts are first screened on a subsample. With `needs_full_search`, the start at a large
    dispersion is tried on the whole book regardless.
    """
    first_start = starts.from_moments(objective, mean, moments)
    overdispersed_start = multistart.overdispersed_start(objective, mean)
    candidates = [] if np.array_equal(first_start, overdispersed_start) else [overdispersed_start]
    brief_options = replace(
        options, method="mle", max_iterations=min(options.max_iterations, _MAX_MULTISTART_ITERATIONS)
    )
    is_small = objective.dataset.rows <= multistart.sample_size(objective)
    if candidates and (is_small or needs_full_search):
        best = _higher(best, solve(objective, candidates.pop(), workspace, options))
    if is_small:
        for start in multistart.class_probability_starts(objective, first_start):
            best = _higher(best, solve(objective, start, workspace, brief_options))
        return best

    sample = multistart.subsample(objective, multistart.sample_size(objective), best, workspace)
    candidates += multistart.class_probability_starts(sample, first_start)
    candidates = _screen_starts(objective, sample, best, candidates, workspace, brief_options)
    second_size = multistart.second_sample_size(objective)
    if candidates and second_size:
        sample = multistart.subsample(objective, second_size, best, workspace)
        candidates = _screen_starts(objective, sample, best, candidates, workspace, brief_options)
    highest = best
    for start in candidates:
        highest = _higher(highest, _refine_start(objective, start, best, workspace, options))
    return highest


def _screen_starts(
    objective: Objective,
    sample: Objective,
    best: Solution,
    candidates: list[Array],
    workspace: Workspace,
    options: SolverOptions,
) -> list[Array]:
    """Return the starts that are still worth trying on the whole book, after a fit from each to the sample."""
    if not candidates:
        return []
    options = options.with_accuracy(Accuracy.SUBSAMPLE)
    sample_maxima = [
        solve(sample, np.where(sample.free, start, best.coefficients), workspace, options) for start in candidates
    ]
    from_best = solve(sample, best.coefficients, workspace, options)
    return list(multistart.promising_starts(workspace.evaluator(objective), sample, best, from_best, sample_maxima))


def _refine_start(
    objective: Objective, start: Array, best: Solution, workspace: Workspace, options: SolverOptions
) -> Solution:
    """Return the maximum from a start, or `best` as soon as that is clearly higher.

    The last digits take half of the steps, so they are computed only for a maximum that could be the highest.
    """
    screened = solve(objective, start, workspace, options.with_accuracy(Accuracy.SCREENING))
    slack = 20 * Accuracy.SCREENING.stopping_decrement * objective.record_weight
    if not screened.is_maximum or (best.is_maximum and not _is_at_least(screened, best, slack)):
        return best
    local_maximum = solve(objective, screened.coefficients, workspace, options)
    return replace(local_maximum, iterations=screened.iterations + local_maximum.iterations)


def _nested_families(model: Model) -> list[Family]:
    """Return the families with fewer parameters that a model can reach with its free coefficients."""
    has_fixed_values = {name for name in model.layouts if not np.isnan(model.fixed[model.slice_for(name)]).all()}
    result = []
    for name in model.family.nests:
        extra_parameters = set(model.layouts) - set(FAMILIES[name].parameter_names)
        if extra_parameters and not extra_parameters & has_fixed_values:
            result.append(FAMILIES[name])
    return result


def _is_at_least(solution: Solution, other: Solution, slack: float) -> bool:
    """Return whether a solution is a maximum with a log-likelihood as high as another's, to within `slack`."""
    slack += 1e-11 * abs(other.sums.log_likelihood)
    return solution.is_maximum and solution.sums.log_likelihood >= other.sums.log_likelihood - slack


def _higher(first: Solution, second: Solution) -> Solution:
    """Return the higher of two maxima, and the first if they are equal or neither is a maximum."""
    return second if second.is_maximum and not _is_at_least(first, second, _EQUAL_MAXIMA) else first


def _gram_of_unbounded_rows(block: LikelihoodBlock, coefficients: Array) -> Array:
    """Return X'X of the dispersion's design over the rows with an unbounded likelihood, padded to all coefficients."""
    family, model = block.family, block.model
    is_unbounded = family.unbounded_rows(block.records.response, *family.clip(*block.row_predictors(coefficients)))
    design, part = block.designs[1], model.dense_slices[1]
    gram = np.zeros((model.dense_size, model.dense_size))
    gram[part, part] = design.cross_product(np.asarray(is_unbounded, dtype=float), design)
    return gram
