"""Fit one model: solve, then take the covariance, and tell what the data determined."""

from dataclasses import fields, replace

import numpy as np

from ratefit.arrays import Array, extremes
from ratefit.config.spec import ModelSpec
from ratefit.engine import starts
from ratefit.engine.columns import PROBE_TOLERANCE, probes
from ratefit.engine.covariance import with_covariance
from ratefit.engine.evidence import Posterior
from ratefit.engine.fitted_model import FittedModel, State, Statistics, Status
from ratefit.engine.maximum import Search, maximise, maximise_from
from ratefit.engine.model import Model
from ratefit.engine.moment import match_moments, residual_df
from ratefit.engine.monotone import exactly_monotone
from ratefit.engine.objective import Objective, Workspace
from ratefit.engine.review import review
from ratefit.engine.shrinkage import for_intervals, occam, opposed, shrinkage_of
from ratefit.engine.solution import End, Solution
from ratefit.engine.strengths import learn_strengths, posterior_at
from ratefit.errors import counted
from ratefit.terms.effect import term_name

_ZERO_RATE = 1e-4  # of the portfolio's mean rate: the barrier leaves a zero rate far below this


def fit_model(
    spec: ModelSpec, model: Model, workspace: Workspace, near: FittedModel | None = None, errors: bool = True
) -> FittedModel:
    """`near` is a similar fit to start from. Without `errors`, the covariance is left unknown."""
    dataset, objective = workspace.dataset, Objective(model, workspace, near.strengths if near else None)
    search = Search(spec.method, spec.max_iterations, spec.tolerance)
    at_limit, settled = False, True
    with np.errstate(all="ignore"):
        if spec.method == "moment":
            solution, at_limit = match_moments(objective, search)
        elif objective.penalised:
            objective, solution, settled = learn_strengths(
                objective, search, _warm(objective, near, search) if near else None
            )
        else:
            solution = (near and _warm(objective, near, search)) or maximise(objective, search)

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
        strengths=objective.strengths,
    )
    if spec.offset:
        ends = dataset.blocks.total(lambda records, column: extremes(records.offsets[column]), spec.offset)
        model = replace(model, offset_range=tuple(extremes(np.array(ends))))
    if solution.end is not End.MAXIMUM:
        return replace(model, warnings=(*model.warnings, _failure(objective, spec, solution)))
    with np.errstate(all="ignore"):
        model, final = _solved(model, objective, solution, at_limit)
        if objective.penalised:
            model, final = _shrunk(model, final, solution, settled)
        if model.status == Status.FAILED:
            return model
        return review(with_covariance(model, final, solution, spec.rebalance) if errors else model, dataset)


def _warm(objective: Objective, near: FittedModel, search: Search) -> Solution | None:
    """None where a cold start is safer: a dispersion that starts at infinity could never come back."""
    beyond_mean = near.flat[near.part("mean").stop :]
    if not near.can_price or beyond_mean.any() or objective.model.link.additive:
        return None
    start = np.nan_to_num(objective.model.fixed)
    for name in objective.model.layouts:
        usable = np.where(near.states == State.UNDETERMINED, 0.0, near.coefficients)[near.part(name)]
        known, part = dict(zip(near.layouts[name].labels, usable, strict=True)), objective.model.part(name)
        values = [known.get(label, 0.0) for label in objective.model.layouts[name].labels]
        start[part] = np.where(objective.free[part], values, start[part])
    claims = objective.dataset.response * near.statistics.expected_claims / near.statistics.actual_claims
    return maximise_from(
        objective, starts.levelled(objective, objective.admitted(objective.scaled(start)), claims), search
    )


def _solved(
    model: FittedModel, objective: Objective, solution: Solution, at_limit: bool
) -> tuple[FittedModel, Objective]:
    """With the objective as the solver left it."""
    moment, size = model.method == "moment", len(objective.free)
    free = objective.free & model.of_mean if moment else objective.free
    final = objective.restricted(free=free, basis=solution.basis, barrier=solution.barrier)
    directions = final.widen(final.curvature(solution.sums).flat_directions())
    if at_limit and np.isinf(model.family.parameters[0].absent):
        directions = np.column_stack([directions, np.arange(size) == size - 1])
    scaled_probes = probes(directions)
    flat = objective.unscaled(scaled_probes, in_rate_units=True)
    undetermined = np.abs(scaled_probes).max(axis=1, initial=0) > 0
    for part in model.slices:
        undetermined[part.start] = np.abs(flat[part.start]).max(initial=0) > PROBE_TOLERANCE

    additive, at = model.link.additive, solution.coefficients
    zero_rates = additive and bool(solution.barrier) and starts.lowest_rate(objective.blocks, at) < _ZERO_RATE
    notes = []
    if solution.basis is not None:
        notes.append(
            "the likelihood keeps growing as the dispersion falls to the end of its range, and has no maximum on the "
            "way from the Poisson. Where that happens, the dispersion is held at the Poisson's."
        )
    elif solution.barrier and not additive:
        notes.append("the maximum lies where the family's probabilities end, so its standard errors do not hold.")
    if at_limit and not np.isinf(model.family.parameters[0].absent):
        notes.append("the moment estimate lies outside the family's range, so the dispersion is held at its limit.")

    height = solution.sums.log_likelihood + objective.cost(at)
    solved = replace(
        model,
        status=Status.BOUNDARY if flat.size or zero_rates or notes else Status.CONVERGED,
        coefficients=np.where(np.isnan(model.fixed), exactly_monotone(model, objective.unscaled(at)), model.fixed),
        states=np.where(undetermined & objective.free, State.UNDETERMINED, model.states),
        flat=flat,
        statistics=replace(model.statistics, log_likelihood=np.nan if moment else height),
        zero_rate=_ZERO_RATE * objective.rate_unit if zero_rates else 0.0,
        warnings=(*model.warnings, *notes),
    )
    return solved, final


def _shrunk(model: FittedModel, final: Objective, solution: Solution, settled: bool) -> tuple[FittedModel, Objective]:
    """With its effective size; and the objective for its intervals."""
    found = posterior_at(final, solution.coefficients, solution.barrier, tied=False)
    if not found:
        fault = "the fit failed: the strength of its penalties cannot be judged. Try fewer terms or another family."
        statistics = replace(model.statistics, log_likelihood=np.nan)
        return replace(model, status=Status.FAILED, statistics=statistics, warnings=(*model.warnings, fault)), final
    untied = found[0]
    tied = untied if untied.strengths == final.strengths else Posterior(untied.quadratic, final.strengths)
    shrinkage = shrinkage_of(final, tied, untied)
    size = model.statistics.parameters + sum(each.effective_df for each in shrinkage)
    statistics = replace(model.statistics, parameters=size, allowance=final.excess)
    unsettled = (
        "its penalties' strengths had not settled. The fit is a maximum at those in terms.csv; `penalty` fixes one."
    )
    model = replace(
        model,
        shrinkage=shrinkage,
        statistics=replace(statistics, occam=occam(final, solution.coefficients, untied)),
        warnings=(*model.warnings, *[unsettled] * (not settled), *opposed(shrinkage, untied)),
    )
    # A `basis` is in the directions that move, so with one they must stay the same.
    return model, final if solution.basis is not None else final.with_strengths(for_intervals(untied))


def _alias_probes(objective: Objective) -> Array:
    if not objective.aliased.any():
        return np.zeros((len(objective.free), 0))
    parts = [probes(c.relations) if c.aliased.any() else np.zeros((len(c.aliased), 2)) for c in objective.columns]
    return objective.unscaled(np.concatenate(parts), in_rate_units=True)


def _failure(objective: Objective, spec: ModelSpec, solution: Solution) -> str:
    if solution.end is End.OUT_OF_ITERATIONS:
        cause = f"it had not converged after {counted(solution.iterations, 'iteration')}. Raise `max_iterations`"
    elif solution.end is End.BAD_START:
        cause = "some records are impossible at the starting values. Check `fixed`, `relativities` and `offset`"
    elif spec.method == "moment" and residual_df(objective) <= 0:
        cause = "moment estimation needs more records than coefficients. Use fewer terms"
    else:
        cause = "the solver could not reach a maximum. Try fewer terms, merged levels or another family"
    return f"the fit failed: {cause}. It is neither ranked nor priced."
