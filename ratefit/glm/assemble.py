"""From a solver's estimate to a `FittedModel`: its status, what is estimable, its effective size and its covariance."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.design.effect import term_name
from ratefit.errors import counted
from ratefit.glm.fit_notices import failure_notice
from ratefit.glm.goodness_of_fit import goodness_of_fit
from ratefit.glm.inference.covariance import with_covariance
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE, null_probes
from ratefit.glm.linalg.reduced_covariance import ReducedCovariance
from ratefit.glm.model import Model
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.evaluator import Evaluator, approximate_reuse_radius
from ratefit.glm.optimise.moments import residual_df
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import CoefficientState, FitStatistics, FitStatus, FittedModel
from ratefit.glm.smoothing.edf import (
    laplace_correction,
    monotone_conflict_notices,
    shrinkage_by_term,
    variances_for_intervals,
)
from ratefit.glm.smoothing.laplace import laplace_approximation
from ratefit.glm.smoothing.monotone import exactly_monotone
from ratefit.glm.smoothing.posterior import Posterior
from ratefit.notices import Notice, notice

# An additive rate below this share of the book's mean rate is taken as zero. The barrier leaves a zero far below it.
_ZERO_RATE = 1e-4


class Estimate(NamedTuple):
    """Where the estimation ended, with the objective at its final variance components."""

    objective: Objective
    solution: Solution
    is_moment_at_limit: bool = False  # a moment estimate of the dispersion is at the end of its range
    has_reml_converged: bool = True


def assemble_fitted_model(
    spec: ModelSpec, estimate: Estimate, workspace: Workspace, accuracy: Accuracy, needs_covariance: bool
) -> FittedModel:
    """Return the fitted model for an estimate, with its status, its statistics and its notices."""
    solution = estimate.solution
    model = _without_estimates(spec, estimate, workspace.dataset, accuracy.is_approximate_fit)
    if solution.termination is not Termination.MAXIMUM:
        return replace(model, notices=(*model.notices, _solver_failure(estimate.objective, spec, solution)))

    with np.errstate(all="ignore"):
        objective = _final_objective(model, estimate)
        model = _with_coefficients(model, estimate, workspace.evaluator(objective))
        if objective.penalised_effects:
            evaluator = workspace.evaluator(objective)
            if model.is_approximate:
                evaluator = evaluator.reusing_hessians(approximate_reuse_radius(objective))
            model, objective = _with_shrinkage(model, estimate, evaluator, needs_covariance)
        if model.status == FitStatus.FAILED:
            return model
        if not needs_covariance:
            workspace.keep_likelihood(objective)  # the search for interactions may next take scores at this fit
        if model.is_approximate and is_always_ranked(model) and model.status == FitStatus.CONVERGED:
            return _without_goodness_of_fit(model, objective, solution, accuracy)
        if needs_covariance:
            model = with_covariance(model, objective, solution, workspace, spec.rebalance)
        return goodness_of_fit(model, workspace)


def is_always_ranked(model: Model) -> bool:
    """Return whether a converged fit can be ranked and searched for interactions without `goodness_of_fit`.

    A severity may fit its costs exactly, a panel needs its overdispersion, and a user's law must be checked again.
    """
    has_user_law = model.family.law and model.family.law.signature()
    return not (model.family.has_scale or model.is_panel or has_user_law)


def _without_estimates(spec: ModelSpec, estimate: Estimate, dataset: Dataset, is_approximate: bool) -> FittedModel:
    """Return the model as a failed fit has it: with the totals of its records, and NaN for every estimate."""
    objective = estimate.objective
    model = objective.model
    size = len(objective.free)
    states = np.select(
        [objective.scaling.aliased, objective.free],
        [CoefficientState.ALIASED, CoefficientState.FREE],
        CoefficientState.FIXED,
    )
    statistics = FitStatistics(
        n=dataset.total_weight,
        exposure=dataset.exposure,
        actual_claims=dataset.response,
        parameters=int((objective.free & ~model.is_penalised).sum()),
        capped=dataset.cost_account["above_cap"].claims if "above_cap" in dataset.cost_account else 0.0,
    )
    return FittedModel(
        **{field.name: getattr(model, field.name) for field in fields(Model)},
        name=spec.name,
        method=spec.method,
        std_errors=spec.std_errors,
        roles=dataset.roles,
        status=FitStatus.FAILED,
        iterations=estimate.solution.iterations,
        coefficients=np.full(size, np.nan),
        states=states.astype(object),
        dense_covariance=ReducedCovariance(np.broadcast_to(np.nan, (model.dense_size, model.dense_size))),
        null_probes=np.zeros((size, 0)),
        alias_probes=_alias_probes(objective),
        statistics=statistics,
        offset_range=_offset_range(dataset, spec.offset) if spec.offset else (),
        screened=tuple(map(term_name, spec.screened)),
        variance_components=objective.variance_components,
        is_approximate=is_approximate,
    )


def _offset_range(dataset: Dataset, offset: str) -> tuple[float, ...]:
    block_extremes = dataset.blocks.total(lambda records, column: extremes(records.offsets[column]), offset)
    return tuple(extremes(np.array(block_extremes)))


def _alias_probes(objective: Objective) -> Array:
    """Return two probes of the linear relations between the design's columns, or none if no column is aliased."""
    if not objective.scaling.aliased.any():
        return np.zeros((len(objective.free), 0))
    by_parameter = [
        null_probes(columns.relations) if columns.aliased.any() else np.zeros((len(columns.aliased), 2))
        for columns in objective.scaling.columns
    ]
    return objective.scaling.unscale(np.concatenate(by_parameter), in_rate_units=True)


def _solver_failure(objective: Objective, spec: ModelSpec, solution: Solution) -> Notice:
    """Return the notice for a solver that reached no maximum, with the likely cause and its remedy."""
    if solution.termination is Termination.OUT_OF_ITERATIONS:
        cause = f"it had not converged after {counted(solution.iterations, 'iteration')}"
        return failure_notice(cause, "Raise `max_iterations`.")
    if solution.termination is Termination.BAD_START:
        cause = "some records are impossible at the starting values"
        return failure_notice(cause, "Check `fixed`, `relativities` and `offset`.")
    if spec.method == "moment" and residual_df(objective) <= 0:
        return failure_notice("moment estimation needs more records than coefficients", "Use fewer terms.")
    return failure_notice("the solver could not reach a maximum", "Try fewer terms, merged levels or another family.")


def _final_objective(model: FittedModel, estimate: Estimate) -> Objective:
    """Return the objective with the barrier and the constraints under which the solver ended."""
    objective, solution = estimate.objective, estimate.solution
    # A moment estimate of the dispersion is not a maximum, so only the mean's coefficients count as free.
    free = objective.free & model.is_mean if model.method == "moment" else objective.free
    return replace(objective, free=free, basis=solution.basis, barrier=solution.barrier)


def _with_coefficients(model: FittedModel, estimate: Estimate, evaluator: Evaluator) -> FittedModel:
    """Return the model with its coefficients, its log-likelihood, its status, and the probes of any separation."""
    objective, solution = estimate.objective, estimate.solution
    probes, is_not_estimable = _separation(model, estimate, evaluator)
    has_zero_rates = (
        model.link.is_additive
        and bool(solution.barrier)
        and starts.lowest_rate(objective.blocks, solution.coefficients) < _ZERO_RATE
    )
    notices = _boundary_notices(model, estimate)
    log_likelihood = solution.sums.log_likelihood + objective.penalty_value(solution.coefficients)
    coefficients = exactly_monotone(model, objective.scaling.unscale(solution.coefficients))
    return replace(
        model,
        status=FitStatus.BOUNDARY if probes.size or has_zero_rates or notices else FitStatus.CONVERGED,
        coefficients=np.where(np.isnan(model.fixed), coefficients, model.fixed),
        states=np.where(is_not_estimable & objective.free, CoefficientState.UNDETERMINED, model.states),
        null_probes=probes,
        statistics=replace(model.statistics, log_likelihood=np.nan if model.method == "moment" else log_likelihood),
        zero_rate=_ZERO_RATE * objective.scaling.rate_unit if has_zero_rates else 0.0,
        notices=(*model.notices, *notices),
    )


def _separation(model: FittedModel, estimate: Estimate, evaluator: Evaluator) -> tuple[Array, Array]:
    """Return probes of the Hessian's null space at the maximum, and which coefficients are therefore not estimable."""
    objective = evaluator.objective
    size = len(objective.free)
    sums = estimate.solution.sums
    assert sums.elimination
    null_space = sums.elimination.change_to_coefficients(evaluator.factorise(sums).null_directions())
    # A moment fit may end with the Poisson's sums, which have only the mean's coefficients.
    null_space = np.pad(null_space, [(0, size - len(null_space)), (0, 0)])
    if estimate.is_moment_at_limit and np.isinf(model.family.parameters[0].null_value):
        # The constant dispersion, which is the last coefficient, has run off to the Poisson limit.
        null_space = np.column_stack([null_space, np.arange(size) == size - 1])
    scaled_probes = null_probes(null_space)
    probes = objective.scaling.unscale(scaled_probes, in_rate_units=True)
    is_not_estimable = np.abs(scaled_probes).max(axis=1, initial=0) > 0
    # Centring the slopes changes the meaning of each intercept, so intercepts are judged on the user's scale.
    for part in model.slices:
        is_not_estimable[part.start] = np.abs(probes[part.start]).max(initial=0) > PROBE_TOLERANCE
    return probes, is_not_estimable


def _boundary_notices(model: FittedModel, estimate: Estimate) -> list[Notice]:
    """Return a notice for each way in which the estimate lies on an edge of the family's parameter space."""
    notices = []
    if estimate.solution.basis is not None:
        message = (
            "the likelihood keeps growing as the dispersion falls to the end of its range, and has no maximum on the "
            "way from the Poisson. Where that happens, the dispersion is held at the Poisson's."
        )
        notices.append(notice("dispersion-held", message))
    elif estimate.solution.barrier and not model.link.is_additive:
        message = "the maximum lies on the edge of the family's support, so its standard errors do not hold."
        notices.append(notice("maximum-on-edge", message))
    if estimate.is_moment_at_limit and not np.isinf(model.family.parameters[0].null_value):
        message = "the moment estimate lies outside the family's range, so the dispersion is held at its limit."
        notices.append(notice("moment-at-limit", message))
    return notices


def _with_shrinkage(
    model: FittedModel, estimate: Estimate, evaluator: Evaluator, needs_covariance: bool
) -> tuple[FittedModel, Objective]:
    """Return the model with its effective degrees of freedom, and the objective from which to take its covariance."""
    objective, solution = evaluator.objective, estimate.solution
    approximation = laplace_approximation(evaluator, solution.coefficients, solution.barrier, is_constrained=False)
    if not approximation:
        failure = failure_notice("its penalty weights cannot be estimated", "Try fewer terms or another family.")
        statistics = replace(model.statistics, log_likelihood=np.nan)
        failed = replace(model, status=FitStatus.FAILED, statistics=statistics, notices=(*model.notices, failure))
        return failed, objective

    # The two posteriors differ only if a monotone curve has active constraints.
    unconstrained = constrained = approximation.posterior
    if unconstrained.variance_components != objective.variance_components:
        constrained = Posterior(unconstrained.quadratic, objective.variance_components)
    shrinkage = shrinkage_by_term(objective, constrained, unconstrained)
    statistics = replace(
        model.statistics,
        parameters=model.statistics.parameters + sum(term.effective_df for term in shrinkage),
        pearson_scale=objective.pearson_scale,
        laplace_correction=laplace_correction(objective, solution.coefficients, unconstrained),
    )
    notices = list(model.notices)
    if not estimate.has_reml_converged:
        message = (
            "the REML estimates of its penalty weights had not converged, so the fit is the maximum at their last "
            "values. `terms.csv` lists those, and `penalty` fixes one."
        )
        notices.append(notice("penalties-unsettled", message))
    notices += monotone_conflict_notices(shrinkage, unconstrained)
    model = replace(model, shrinkage=shrinkage, statistics=statistics, notices=tuple(notices))

    # A `basis` is written in the free coordinates, so under one the variances must not change which are free.
    if needs_covariance and solution.basis is None:
        objective = objective.with_variance_components(variances_for_intervals(unconstrained))
        unconstrained.release()
    return model, objective


def _without_goodness_of_fit(
    model: FittedModel, objective: Objective, solution: Solution, accuracy: Accuracy
) -> FittedModel:
    """Return an approximate fit with only the statistics that a ranking or a forecast needs, to save a pass."""
    expected_claims = np.nan
    if accuracy is not Accuracy.CRITERIA:
        expected_claims = objective.blocks.total(starts.expected_claims, solution.coefficients)
    statistics = replace(model.statistics, ranked=True, has_mean=True, expected_claims=expected_claims)
    return replace(model, statistics=statistics)
