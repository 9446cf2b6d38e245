"""Fit one model: solve, then take the covariance, and tell what the data determined."""

from dataclasses import fields, replace
from enum import IntEnum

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
from ratefit.glm.optimise.maximise import maximise
from ratefit.glm.optimise.moments import match_moments, residual_df
from ratefit.glm.optimise.solution import End, Search, Solution
from ratefit.glm.optimise.warm_start import WarmStart, climb_from
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel, State, Statistics, Status
from ratefit.glm.smoothing.edf import for_intervals, laplace_correction, opposed, shrinkage_of
from ratefit.glm.smoothing.marginal_likelihood import Posterior
from ratefit.glm.smoothing.monotone import exactly_monotone
from ratefit.glm.smoothing.reml import SKETCHY, estimate_variance_components, posterior_at
from ratefit.notices import Notice, notice

_ZERO_RATE = 1e-4  # of the portfolio's mean rate: the barrier leaves a zero rate far below this


class Detail(IntEnum):
    """How much of a fit is wanted. The last two differ from `ESTIMATES` only on a large book."""

    ERRORS = 3
    ESTIMATES = 2  # the covariance is left unknown
    FORECASTS = 1  # the coefficients may be out by a ten-thousandth of their errors; a plain maximum is not reviewed
    CRITERIA = 0  # the log-likelihood may be out by 1e-4, and the balance is left unknown


def fit_model(
    spec: ModelSpec,
    model: Model,
    workspace: Workspace,
    warm_start: WarmStart | None = None,
    detail: Detail = Detail.ERRORS,
) -> FittedModel:
    workspace.latest.clear()
    dataset, objective = (
        workspace.dataset,
        Objective(
            model, workspace, warm_start and {**warm_start.variance_components, **warm_start.fit.variance_components}
        ),
    )
    sketch = objective.large and detail <= Detail.FORECASTS and spec.method == "mle"
    brief = sketch and detail is Detail.CRITERIA and _needs_no_review(model)
    search = Search(spec.method, spec.max_iterations, spec.tolerance, sketch, brief)
    at_limit, settled = False, True
    with np.errstate(all="ignore"):
        if spec.method == "moment":
            solution, at_limit = match_moments(objective, search)
        elif objective.penalised:
            warm = warm_start and climb_from(warm_start, objective.hasty(1.0) if objective.dear else objective, search)
            objective, solution, settled = estimate_variance_components(objective, search, warm)
            objective = objective.restricted(stale=SKETCHY) if sketch else objective
        else:
            solution = (warm_start and climb_from(warm_start, objective, search)) or maximise(objective, search)

    size, plain = len(objective.free), objective.free & ~model.penalised
    capped = dataset.money["above_cap"].claims if "above_cap" in dataset.money else 0.0
    model = FittedModel(
        **{each.name: getattr(model, each.name) for each in fields(Model)},
        name=spec.name,
        method=spec.method,
        std_errors=spec.std_errors,
        roles=dataset.roles,
        status=Status.FAILED,
        iterations=solution.iterations,
        coefficients=np.full(size, np.nan),
        states=np.select([objective.aliased, objective.free], [State.ALIASED, State.FREE], State.FIXED).astype(object),
        covariance=np.broadcast_to(np.nan, (model.dense_slices[-1].stop,) * 2),
        flat=np.zeros((size, 0)),
        aliases=_alias_probes(objective),
        statistics=Statistics(dataset.records, dataset.exposure, dataset.response, int(plain.sum()), capped=capped),
        screened=tuple(map(term_name, spec.screened)),
        variance_components=objective.variance_components,
        sketched=sketch,
    )
    if spec.offset:
        ends = dataset.blocks.total(lambda records, column: extremes(records.offsets[column]), spec.offset)
        model = replace(model, offset_range=tuple(extremes(np.array(ends))))
    if solution.end is not End.MAXIMUM:
        return replace(model, notices=(*model.notices, _failure(objective, spec, solution)))
    with np.errstate(all="ignore"):
        model, final = _solved(model, objective, solution, at_limit)
        if objective.penalised:
            model, final = _shrunk(model, final, solution, settled, detail is Detail.ERRORS)
        if model.status == Status.FAILED:
            return model
        if detail is not Detail.ERRORS:
            final.keep()
        if sketch and _needs_no_review(model) and model.status == Status.CONVERGED:
            expected = np.nan if brief else final.blocks.total(starts.expected_claims, solution.coefficients)
            statistics = replace(model.statistics, ranked=True, has_mean=True, expected_claims=expected)
            return replace(model, statistics=statistics)
        if detail is Detail.ERRORS:
            model = with_covariance(model, final, solution, spec.rebalance)
        return goodness_of_fit(model, workspace)


def _needs_no_review(model: Model) -> bool:
    """Whether a plain maximum is sure to be ranked, and the search for pairs needs no more of it."""
    own_law = model.family.law and model.family.law.signature()
    return not (model.family.has_scale or model.panel or own_law)


def _solved(
    model: FittedModel, objective: Objective, solution: Solution, at_limit: bool
) -> tuple[FittedModel, Objective]:
    """With the objective as the solver left it."""
    moment, size = model.method == "moment", len(objective.free)
    free = objective.free & model.of_mean if moment else objective.free
    final = objective.restricted(free=free, basis=solution.basis, barrier=solution.barrier)
    directions = final.from_free(final.curvature(solution.sums).flat_directions())
    if at_limit and np.isinf(model.family.parameters[0].null_value):
        directions = np.column_stack([directions, np.arange(size) == size - 1])
    scaled_probes = null_probes(directions)
    flat = objective.unscaled(scaled_probes, in_rate_units=True)
    undetermined = np.abs(scaled_probes).max(axis=1, initial=0) > 0
    for part in model.slices:
        undetermined[part.start] = np.abs(flat[part.start]).max(initial=0) > PROBE_TOLERANCE

    additive, at = model.link.additive, solution.coefficients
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

    value = solution.sums.log_likelihood + objective.cost(at)
    solved = replace(
        model,
        status=Status.BOUNDARY if flat.size or zero_rates or notes else Status.CONVERGED,
        coefficients=np.where(np.isnan(model.fixed), exactly_monotone(model, objective.unscaled(at)), model.fixed),
        states=np.where(undetermined & objective.free, State.UNDETERMINED, model.states),
        flat=flat,
        statistics=replace(model.statistics, log_likelihood=np.nan if moment else value),
        zero_rate=_ZERO_RATE * objective.rate_unit if zero_rates else 0.0,
        notices=(*model.notices, *notes),
    )
    return solved, final


def _shrunk(
    model: FittedModel, final: Objective, solution: Solution, settled: bool, errors: bool
) -> tuple[FittedModel, Objective]:
    """With its effective size; and the objective for its intervals."""
    found = posterior_at(final, solution.coefficients, solution.barrier, tied=False)
    if not found:
        fault = notice(
            "fit-failed",
            "the fit failed: the strength of its penalties cannot be judged. Try fewer terms or another family.",
        )
        statistics = replace(model.statistics, log_likelihood=np.nan)
        return replace(model, status=Status.FAILED, statistics=statistics, notices=(*model.notices, fault)), final
    untied = found[0]
    tied = (
        untied
        if untied.variance_components == final.variance_components
        else Posterior(untied.quadratic, final.variance_components)
    )
    shrinkage = shrinkage_of(final, tied, untied)
    size = model.statistics.parameters + sum(each.effective_df for each in shrinkage)
    statistics = replace(model.statistics, parameters=size, pearson_scale=final.excess)
    unsettled = notice(
        "penalties-unsettled",
        "its penalties' strengths had not settled. The fit is a maximum at those in terms.csv; `penalty` fixes one.",
    )
    model = replace(
        model,
        shrinkage=shrinkage,
        statistics=replace(statistics, laplace_correction=laplace_correction(final, solution.coefficients, untied)),
        notices=(*model.notices, *[unsettled] * (not settled), *opposed(shrinkage, untied)),
    )
    # A `basis` is in the directions that move, so with one they must stay the same.
    return model, final.with_variance_components(for_intervals(untied)) if errors and solution.basis is None else final


def _alias_probes(objective: Objective) -> Array:
    if not objective.aliased.any():
        return np.zeros((len(objective.free), 0))
    parts = [null_probes(c.relations) if c.aliased.any() else np.zeros((len(c.aliased), 2)) for c in objective.columns]
    return objective.unscaled(np.concatenate(parts), in_rate_units=True)


def _failure(objective: Objective, spec: ModelSpec, solution: Solution) -> Notice:
    if solution.end is End.OUT_OF_ITERATIONS:
        cause = f"it had not converged after {counted(solution.iterations, 'iteration')}. Raise `max_iterations`"
    elif solution.end is End.BAD_START:
        cause = "some records are impossible at the starting values. Check `fixed`, `relativities` and `offset`"
    elif spec.method == "moment" and residual_df(objective) <= 0:
        cause = "moment estimation needs more records than coefficients. Use fewer terms"
    else:
        cause = "the solver could not reach a maximum. Try fewer terms, merged levels or another family"
    return notice("fit-failed", f"the fit failed: {cause}. It is neither ranked nor priced.")
