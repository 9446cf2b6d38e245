"""Fit one model: solve, then take the covariance, and tell what the data determined."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes
from ratefit.config.spec import ModelSpec
from ratefit.design.effect import term_name
from ratefit.errors import counted
from ratefit.glm.goodness_of_fit import goodness_of_fit
from ratefit.glm.inference.covariance import with_covariance
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE, null_probes
from ratefit.glm.model import Model
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.maximise import maximise
from ratefit.glm.optimise.moments import match_moments, residual_df
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.warm_start import CoefficientShift, WarmStart, maximise_warm, shift_to
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import CoefficientState, FitStatistics, FitStatus, FittedModel
from ratefit.glm.smoothing.edf import (
    laplace_correction,
    monotone_conflict_notices,
    shrinkage_by_term,
    variances_for_intervals,
)
from ratefit.glm.smoothing.marginal_likelihood import Posterior
from ratefit.glm.smoothing.monotone import exactly_monotone
from ratefit.glm.smoothing.reml import APPROXIMATE_RADIUS, estimate_variance_components, posterior_at
from ratefit.notices import Notice, notice

_ZERO_RATE = 1e-4  # of the portfolio's mean rate: the barrier leaves a zero rate far below this


class Cutoff(NamedTuple):
    """The value that a model's information criterion must get under to be of any interest."""

    criterion: str
    value: float


class PrunedFit(NamedTuple):
    """A fit that was given up, as it had no prospect of meeting its cutoff."""

    predicted_gain: float  # in log-likelihood over the warm start's fit
    predicted_criterion: float
    best_possible_criterion: float
    shift: CoefficientShift  # of the coefficients, as far as the solver had come


class _Estimate(NamedTuple):
    objective: Objective
    solution: Solution
    at_limit: bool = False  # a moment estimate is at the end of its range
    settled: bool = True  # the variance components had stopped moving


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
    return _fitted(spec, _estimate(objective, workspace, options, warm_start), workspace, options.accuracy, covariance)


def fit_or_prune(
    spec: ModelSpec, model: Model, workspace: Workspace, warm_start: WarmStart, cutoff: Cutoff
) -> FittedModel | PrunedFit:
    """Return a fit that is accurate enough to rank; or on a large book, give up once it cannot meet the cutoff."""
    objective, options = _set_up(spec, model, workspace, warm_start, Accuracy.CRITERIA)
    size = FitStatistics(objective.dataset.total_weight, 0, 0, int(objective.free.sum()), 0.0, ranked=True)
    penalty = size.criterion(cutoff.criterion)
    if options.accuracy is Accuracy.CRITERIA and not objective.penalised_effects:
        options = replace(options, cutoff=(penalty - cutoff.value) / 2)
    estimate = _estimate(objective, workspace, options, warm_start)
    if (solution := estimate.solution).termination is not Termination.PRUNED:
        return _fitted(spec, estimate, workspace, options.accuracy, covariance=False)
    return PrunedFit(
        solution.sums.value - warm_start.fit.statistics.log_likelihood,
        penalty - 2 * solution.sums.value,
        penalty - 2 * solution.upper_bound,
        shift_to(warm_start.fit, objective, solution.coefficients),
    )


def _set_up(
    spec: ModelSpec, model: Model, workspace: Workspace, warm_start: WarmStart | None, accuracy: Accuracy
) -> tuple[Objective, SolverOptions]:
    workspace.keep_likelihood(None)
    known = {**warm_start.variance_components, **warm_start.fit.variance_components} if warm_start else {}
    objective = workspace.objective(model, known)
    if spec.method != "mle" or not workspace.evaluator(objective).is_large:
        accuracy = Accuracy.EXACT
    elif accuracy is Accuracy.CRITERIA and not _needs_no_review(model):
        accuracy = Accuracy.FORECASTS
    return objective, SolverOptions(spec.method, spec.max_iterations, spec.tolerance, accuracy)


@np.errstate(all="ignore")
def _estimate(
    objective: Objective, workspace: Workspace, options: SolverOptions, warm_start: WarmStart | None
) -> _Estimate:
    if options.method == "moment":
        return _Estimate(objective, *match_moments(objective, workspace, options))
    if not objective.penalised_effects:
        warm = warm_start and maximise_warm(warm_start, objective, workspace, options)
        return _Estimate(objective, warm or maximise(objective, workspace, options.without_cutoff()))
    first = options.with_accuracy(Accuracy.START) if workspace.evaluator(objective).hessian_is_costly else options
    warm = warm_start and maximise_warm(warm_start, objective, workspace, first)
    objective, solution, settled = estimate_variance_components(objective, workspace, options, warm)
    return _Estimate(objective, solution, settled=settled)


def _fitted(
    spec: ModelSpec, estimate: _Estimate, workspace: Workspace, accuracy: Accuracy, covariance: bool
) -> FittedModel:
    """Return the model that an estimate makes, with its status, its statistics and its notices."""
    objective, solution, at_limit, settled = estimate
    dataset, model, approximate = workspace.dataset, objective.model, accuracy.is_approximate_fit
    size, plain = len(objective.free), objective.free & ~model.is_penalised
    capped = dataset.cost_account["above_cap"].claims if "above_cap" in dataset.cost_account else 0.0
    model = FittedModel(
        **{each.name: getattr(model, each.name) for each in fields(Model)},
        name=spec.name,
        method=spec.method,
        std_errors=spec.std_errors,
        roles=dataset.roles,
        status=FitStatus.FAILED,
        iterations=solution.iterations,
        coefficients=np.full(size, np.nan),
        states=np.select(
            [objective.scaling.aliased, objective.free],
            [CoefficientState.ALIASED, CoefficientState.FREE],
            CoefficientState.FIXED,
        ).astype(object),
        covariance=np.broadcast_to(np.nan, (model.dense_slices[-1].stop,) * 2),
        null_probes=np.zeros((size, 0)),
        alias_probes=_alias_probes(objective),
        statistics=FitStatistics(
            dataset.total_weight, dataset.exposure, dataset.response, int(plain.sum()), capped=capped
        ),
        screened=tuple(map(term_name, spec.screened)),
        variance_components=objective.variance_components,
        is_approximate=approximate,
    )
    if spec.offset:
        ends = dataset.blocks.total(lambda records, column: extremes(records.offsets[column]), spec.offset)
        model = replace(model, offset_range=tuple(extremes(np.array(ends))))
    if solution.termination is not Termination.MAXIMUM:
        return replace(model, notices=(*model.notices, _failure(objective, spec, solution)))
    with np.errstate(all="ignore"):
        model, final = _solved(model, objective, solution, workspace, at_limit)
        if objective.penalised_effects:
            evaluator = workspace.evaluator(final)
            if approximate:
                evaluator = evaluator.reusing_hessians(APPROXIMATE_RADIUS)
            model, final = _shrunk(model, evaluator, solution, settled, covariance)
        if model.status == FitStatus.FAILED:
            return model
        if not covariance:
            workspace.keep_likelihood(final)
        if approximate and _needs_no_review(model) and model.status == FitStatus.CONVERGED:
            expected = np.nan
            if accuracy is not Accuracy.CRITERIA:
                expected = final.blocks.total(starts.expected_claims, solution.coefficients)
            statistics = replace(model.statistics, ranked=True, has_mean=True, expected_claims=expected)
            return replace(model, statistics=statistics)
        if covariance:
            model = with_covariance(model, final, solution, workspace, spec.rebalance)
        return goodness_of_fit(model, workspace)


def _needs_no_review(model: Model) -> bool:
    """Whether a plain maximum is sure to be ranked, and the search for pairs needs no more of it."""
    own_law = model.family.law and model.family.law.signature()
    return not (model.family.has_scale or model.is_panel or own_law)


def _solved(
    model: FittedModel, objective: Objective, solution: Solution, workspace: Workspace, at_limit: bool
) -> tuple[FittedModel, Objective]:
    """With the objective as the solver left it."""
    moment, size = model.method == "moment", len(objective.free)
    free = objective.free & model.is_mean if moment else objective.free
    final = replace(objective, free=free, basis=solution.basis, barrier=solution.barrier)
    directions = final.reparameterisation.from_free(
        workspace.evaluator(final).factorise(solution.sums).null_directions()
    )
    if at_limit and np.isinf(model.family.parameters[0].null_value):
        directions = np.column_stack([directions, np.arange(size) == size - 1])
    scaled_probes = null_probes(directions)
    flat = objective.scaling.unscale(scaled_probes, in_rate_units=True)
    undetermined = np.abs(scaled_probes).max(axis=1, initial=0) > 0
    for part in model.slices:
        undetermined[part.start] = np.abs(flat[part.start]).max(initial=0) > PROBE_TOLERANCE

    additive, at = model.link.is_additive, solution.coefficients
    zero_rates = additive and bool(solution.barrier) and starts.lowest_rate(objective.blocks, at) < _ZERO_RATE
    notes = []
    if solution.basis is not None:
        notes.append(
            notice(
                "dispersion-held",
                "the likelihood keeps growing as the dispersion falls to the end of its range, and has no "
                "maximum on the "
                "way from the Poisson. Where that happens, the dispersion is held at the Poisson's.",
            )
        )
    elif solution.barrier and not additive:
        notes.append(
            notice(
                "maximum-on-edge",
                "the maximum lies where the family's probabilities end, so its standard errors do not hold.",
            )
        )
    if at_limit and not np.isinf(model.family.parameters[0].null_value):
        notes.append(
            notice(
                "moment-at-limit",
                "the moment estimate lies outside the family's range, so the dispersion is held at its limit.",
            )
        )

    value = solution.sums.log_likelihood + objective.penalty_value(at)
    solved = replace(
        model,
        status=FitStatus.BOUNDARY if flat.size or zero_rates or notes else FitStatus.CONVERGED,
        coefficients=np.where(
            np.isnan(model.fixed), exactly_monotone(model, objective.scaling.unscale(at)), model.fixed
        ),
        states=np.where(undetermined & objective.free, CoefficientState.UNDETERMINED, model.states),
        null_probes=flat,
        statistics=replace(model.statistics, log_likelihood=np.nan if moment else value),
        zero_rate=_ZERO_RATE * objective.scaling.rate_unit if zero_rates else 0.0,
        notices=(*model.notices, *notes),
    )
    return solved, final


def _shrunk(
    model: FittedModel, evaluator: Evaluator, solution: Solution, settled: bool, errors: bool
) -> tuple[FittedModel, Objective]:
    """With its effective size; and the objective for its intervals."""
    final = evaluator.objective
    found = posterior_at(evaluator, solution.coefficients, solution.barrier, tied=False)
    if not found:
        fault = notice(
            "fit-failed",
            "the fit failed: the strength of its penalties cannot be judged. Try fewer terms or another family.",
        )
        statistics = replace(model.statistics, log_likelihood=np.nan)
        return replace(model, status=FitStatus.FAILED, statistics=statistics, notices=(*model.notices, fault)), final
    untied = found[0]
    tied = (
        untied
        if untied.variance_components == final.variance_components
        else Posterior(untied.quadratic, final.variance_components)
    )
    shrinkage = shrinkage_by_term(final, tied, untied)
    size = model.statistics.parameters + sum(each.effective_df for each in shrinkage)
    statistics = replace(model.statistics, parameters=size, pearson_scale=final.pearson_scale)
    unsettled = notice(
        "penalties-unsettled",
        "its penalties' strengths had not settled. The fit is a maximum at those in terms.csv; `penalty` fixes one.",
    )
    model = replace(
        model,
        shrinkage=shrinkage,
        statistics=replace(statistics, laplace_correction=laplace_correction(final, solution.coefficients, untied)),
        notices=(*model.notices, *[unsettled] * (not settled), *monotone_conflict_notices(shrinkage, untied)),
    )
    # A `basis` is in the directions that move, so with one they must stay the same.
    return model, final.with_variance_components(
        variances_for_intervals(untied)
    ) if errors and solution.basis is None else final


def _alias_probes(objective: Objective) -> Array:
    if not objective.scaling.aliased.any():
        return np.zeros((len(objective.free), 0))
    parts = [
        null_probes(c.relations) if c.aliased.any() else np.zeros((len(c.aliased), 2))
        for c in objective.scaling.columns
    ]
    return objective.scaling.unscale(np.concatenate(parts), in_rate_units=True)


def _failure(objective: Objective, spec: ModelSpec, solution: Solution) -> Notice:
    if solution.termination is Termination.OUT_OF_ITERATIONS:
        cause = f"it had not converged after {counted(solution.iterations, 'iteration')}. Raise `max_iterations`"
    elif solution.termination is Termination.BAD_START:
        cause = "some records are impossible at the starting values. Check `fixed`, `relativities` and `offset`"
    elif spec.method == "moment" and residual_df(objective) <= 0:
        cause = "moment estimation needs more records than coefficients. Use fewer terms"
    else:
        cause = "the solver could not reach a maximum. Try fewer terms, merged levels or another family"
    return notice("fit-failed", f"the fit failed: {cause}. It is neither ranked nor priced.")
