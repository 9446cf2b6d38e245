"""Fit one model: choose the accuracy, estimate the coefficients, and pass the estimate to `assemble.py`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.config.spec import ModelSpec
from ratefit.glm.assemble import Estimate, assemble_fitted_model, is_always_ranked
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.model import Model
from ratefit.glm.optimise.maximise import maximise
from ratefit.glm.optimise.moments import match_moments
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Termination
from ratefit.glm.optimise.warm_start import CoefficientShift, WarmStart, maximise_warm, shift_to
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FitStatistics, FittedModel
from ratefit.glm.smoothing.reml import estimate_variance_components


class Cutoff(NamedTuple):
    """The value that a candidate model's information criterion must get under to be of any interest."""

    criterion: str
    value: float


class PrunedFit(NamedTuple):
    """A fit that was given up, as it had no prospect of meeting its cutoff."""

    predicted_gain: float  # in log-likelihood over the warm start's fit
    predicted_criterion: float
    best_possible_criterion: float
    shift: CoefficientShift  # from the warm start's coefficients to those that the solver had reached


def fit_model(
    spec: ModelSpec,
    model: Model,
    workspace: Workspace,
    warm_start: WarmStart | None = None,
    accuracy: Accuracy = Accuracy.EXACT,
    covariance: bool = True,
) -> FittedModel:
    """Return the fitted model. An `accuracy` below EXACT applies only to a large book, where it saves time."""
    objective, options = _set_up(spec, model, workspace, warm_start, accuracy)
    estimate = _estimate(objective, workspace, options, warm_start)
    return assemble_fitted_model(spec, estimate, workspace, options.accuracy, covariance)


def fit_or_prune(
    spec: ModelSpec, model: Model, workspace: Workspace, warm_start: WarmStart, cutoff: Cutoff
) -> FittedModel | PrunedFit:
    """Return a fit that is accurate enough to rank; or on a large book, give up once it cannot meet the cutoff."""
    objective, options = _set_up(spec, model, workspace, warm_start, Accuracy.CRITERIA)
    # A criterion is -2 log L plus a charge for the parameters, so the charge is its value at a log-likelihood of 0.
    parameter_count = int(objective.free.sum())
    at_zero = FitStatistics(objective.dataset.total_weight, 0, 0, parameter_count, log_likelihood=0.0, ranked=True)
    parameter_charge = at_zero.criterion(cutoff.criterion)
    if options.accuracy is Accuracy.CRITERIA and not objective.penalised_effects:
        options = replace(options, cutoff=(parameter_charge - cutoff.value) / 2)

    estimate = _estimate(objective, workspace, options, warm_start)
    solution = estimate.solution
    if solution.termination is not Termination.PRUNED:
        return assemble_fitted_model(spec, estimate, workspace, options.accuracy, needs_covariance=False)
    return PrunedFit(
        predicted_gain=solution.sums.value - warm_start.fit.statistics.log_likelihood,
        predicted_criterion=parameter_charge - 2 * solution.sums.value,
        best_possible_criterion=parameter_charge - 2 * solution.upper_bound,
        shift=shift_to(warm_start.fit, objective, solution.coefficients),
    )


def _set_up(
    spec: ModelSpec, model: Model, workspace: Workspace, warm_start: WarmStart | None, accuracy: Accuracy
) -> tuple[Objective, SolverOptions]:
    """Return the model's objective, and solver options with the lowest accuracy that is both safe and quicker."""
    known_variances = {**warm_start.variance_components, **warm_start.fit.variance_components} if warm_start else {}
    objective = workspace.objective(model, known_variances)
    workspace.keep_likelihood(None)  # frees the last model's designs and Hessian, unless this is the same model
    if spec.method != "mle" or not workspace.evaluator(objective).is_large:
        accuracy = Accuracy.EXACT
    elif accuracy is Accuracy.CRITERIA and not is_always_ranked(model):
        accuracy = Accuracy.FORECASTS  # `goodness_of_fit` will be run, and needs accurate coefficients
    return objective, SolverOptions(spec.method, spec.max_iterations, spec.tolerance, accuracy)


@np.errstate(all="ignore")
def _estimate(
    objective: Objective, workspace: Workspace, options: SolverOptions, warm_start: WarmStart | None
) -> Estimate:
    """Return the estimate: by moments, by maximum likelihood, or with penalised terms by REML."""
    if options.method == "moment":
        solution, is_at_limit = match_moments(objective, workspace, options)
        return Estimate(objective, solution, is_moment_at_limit=is_at_limit)

    if not objective.penalised_effects:
        warm_solution = maximise_warm(warm_start, objective, workspace, options) if warm_start else None
        return Estimate(objective, warm_solution or maximise(objective, workspace, options.without_cutoff()))

    start_options = options
    if workspace.evaluator(objective).hessian_is_costly:
        start_options = options.with_accuracy(Accuracy.START)
    warm_solution = maximise_warm(warm_start, objective, workspace, start_options) if warm_start else None
    reml = estimate_variance_components(objective, workspace, options, warm_solution)
    return Estimate(reml.objective, reml.solution, has_reml_converged=reml.has_converged)
