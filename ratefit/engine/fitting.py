"""Fit one model: solve, then take the covariance, and tell what the data determined."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import ModelSpec
from ratefit.data.records import Records
from ratefit.engine import likelihood, starts
from ratefit.engine.columns import PROBE_TOLERANCE, probes
from ratefit.engine.likelihood import Block, Sums
from ratefit.engine.maximum import FEW_ROWS, Search, Solution, maximise, solve
from ratefit.engine.model import (
    ALIASED,
    BOUNDARY,
    CONVERGED,
    FAILED,
    FIXED,
    FREE,
    UNDETERMINED,
    FittedModel,
    Statistics,
)
from ratefit.engine.moment import match_moments, mean_only, residual_df
from ratefit.engine.objective import End, Objective
from ratefit.engine.problem import Problem, Workspace
from ratefit.engine.review import review
from ratefit.engine.structure import Structure
from ratefit.errors import counted

_ZERO_RATE = 1e-4  # of the portfolio's mean rate: the barrier leaves a zero rate far below this


def fit_model(
    spec: ModelSpec, structure: Structure, workspace: Workspace, near: FittedModel | None = None, errors: bool = True
) -> FittedModel:
    """`near` is a similar fit to start from. Without `errors`, the covariance is left unknown."""
    dataset = workspace.dataset
    ends = np.cumsum([layout.size for layout in structure.layouts.values()])
    fixed = dict(zip(structure.layouts, np.split(structure.fixed, ends[:-1]), strict=True))
    by_policy = bool(dataset.roles.policy) and spec.method != "moment"
    problem = Problem(workspace, spec.family, structure.layouts, fixed, spec.link, spec.offset, by_policy)
    search = Search(spec.method, spec.max_iterations, spec.tolerance)
    at_limit = False
    with np.errstate(all="ignore"):
        if spec.method == "moment":
            solution, at_limit = match_moments(problem, search)
        else:
            solution = (near and _warm(problem, near, search)) or maximise(problem, search)

    size = len(problem.free)
    model = FittedModel(
        name=spec.name,
        family=spec.family,
        method=spec.method,
        link=spec.link,
        std_errors=spec.std_errors,
        offset=spec.offset,
        panel=problem.form.panel,
        roles=dataset.roles,
        variables=structure.variables,
        layouts=structure.layouts,
        status=FAILED,
        iterations=solution.iterations,
        coefficients=np.full(size, np.nan),
        states=np.where(problem.aliased, ALIASED, np.where(problem.free, FREE, FIXED)).astype(object),
        covariance=np.broadcast_to(np.nan, (size, size)),
        flat=np.zeros((size, 0)),
        aliases=_alias_probes(problem),
        statistics=Statistics(dataset.records, dataset.exposure, dataset.response, int(problem.free.sum())),
        warnings=structure.warnings,
    )
    if spec.offset:
        extremes = dataset.blocks.total(_extremes, spec.offset)
        model = replace(model, offset_range=(min(extremes), max(extremes)))
    if solution.end is not End.MAXIMUM:
        return replace(model, warnings=(*model.warnings, _failure(problem, spec, solution)))
    with np.errstate(all="ignore"):
        return review(_solved(model, problem, solution, at_limit, errors), dataset)


def _extremes(records: Records, offset: str) -> list[float]:
    return [float(records.offsets[offset].min()), float(records.offsets[offset].max())] if len(records) else []


def _warm(problem: Problem, near: FittedModel, search: Search) -> Solution | None:
    """None where a cold start is safer: a dispersion that starts at infinity could never come back."""
    beyond_mean = near.flat[near.part("mean").stop :]
    if not near.can_price or beyond_mean.any() or problem.link != "log" or problem.dataset.rows <= FEW_ROWS:
        return None
    start = np.nan_to_num(problem.held)
    for name in problem.names:
        usable = np.where(near.states == UNDETERMINED, 0.0, near.coefficients)[near.part(name)]
        known, part = dict(zip(near.layouts[name].labels, usable, strict=True)), problem.part(name)
        values = [known.get(label, 0.0) for label in problem.layouts[name].labels]
        start[part] = np.where(problem.free[part], values, start[part])
    expected = problem.dataset.response * near.statistics.expected_claims / near.statistics.actual_claims
    solution = solve(problem, starts.levelled(problem, problem.scaled(start), expected), search)
    return solution if solution.end is End.MAXIMUM and solution.basis is None else None


def _sums(solution: Solution) -> Sums:
    return Sums(solution.log_likelihood, solution.log_likelihood, solution.gradient, solution.hessian, 0)


def _solved(model: FittedModel, problem: Problem, solution: Solution, at_limit: bool, errors: bool) -> FittedModel:
    moment, size = model.method == "moment", len(problem.free)
    objective = problem.objective(mean_only(problem) if moment else None)
    objective = replace(objective, basis=solution.basis, barrier=solution.barrier)
    directions = objective.widen(objective.curvature(_sums(solution)).flat_directions(), size)
    if at_limit and np.isinf(model.family.parameters[0].absent):
        directions = np.column_stack([directions, np.arange(size) == size - 1])
    scaled_probes = probes(directions)
    flat = problem.unscaled(scaled_probes, in_rate_units=True)
    undetermined = np.abs(scaled_probes).max(axis=1, initial=0) > 0
    for part in problem.form.slices:
        undetermined[part.start] = np.abs(flat[part.start]).max(initial=0) > PROBE_TOLERANCE

    additive = problem.link == "identity"
    zero_rates = (
        additive and bool(solution.barrier) and starts.lowest_rate(problem.blocks, solution.coefficients) < _ZERO_RATE
    )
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

    covariance = _covariance(model, problem, objective, solution) if errors else model.covariance
    return replace(
        model,
        status=BOUNDARY if flat.size or zero_rates or notes else CONVERGED,
        coefficients=np.where(np.isnan(problem.held), problem.unscaled(solution.coefficients), problem.held),
        states=np.where(undetermined & problem.free, UNDETERMINED, model.states),
        covariance=covariance,
        flat=flat,
        statistics=replace(model.statistics, log_likelihood=np.nan if moment else solution.log_likelihood),
        zero_rate=_ZERO_RATE * problem.form.rate_unit if zero_rates else 0.0,
        warnings=(*model.warnings, *notes),
    )


def _covariance(model: FittedModel, problem: Problem, objective: Objective, solution: Solution) -> Array:
    at, moment = solution.coefficients, model.method == "moment"
    rule = likelihood.quasi if moment else likelihood.observed
    sums = _sums(solution)
    if len(objective.free) and (moment or model.std_errors == "expected"):
        sums = objective(at, likelihood.quasi if moment else likelihood.expected)
        if sums.value == -np.inf:
            return model.covariance
    inverse = objective.curvature(sums._replace(gradient=np.zeros(len(sums.gradient)))).inverse()
    if len(objective.free) and model.std_errors == "robust":
        inverse = inverse @ objective.narrow(problem.blocks.total(Block.score_products, at, rule)) @ inverse
    half = problem.unscaled(objective.widen(inverse, len(at)))
    covariance = problem.unscaled(objective.widen(half.T, len(at)))
    covariance = np.asarray((covariance + covariance.T) / 2)
    if moment:
        covariance[-1] = covariance[:, -1] = np.nan
    return covariance


def _alias_probes(problem: Problem) -> Array:
    if not problem.aliased.any():
        return np.zeros((len(problem.free), 0))
    parts = [
        probes(each.relations) if each.aliased.any() else np.zeros((len(each.aliased), 2)) for each in problem.columns
    ]
    return problem.unscaled(np.concatenate(parts), in_rate_units=True)


def _failure(problem: Problem, spec: ModelSpec, solution: Solution) -> str:
    if solution.end is End.OUT_OF_ITERATIONS:
        cause = f"it had not converged after {counted(solution.iterations, 'iteration')}. Raise `max_iterations`"
    elif solution.end is End.BAD_START:
        cause = "some records are impossible at the starting values. Check `fixed`, `relativities` and `offset`"
    elif spec.method == "moment" and residual_df(problem) <= 0:
        cause = "moment estimation needs more records than coefficients. Use fewer terms"
    else:
        cause = "the solver could not reach a maximum. Try fewer terms, merged levels or another family"
    return f"the fit failed: {cause}. It is neither ranked nor priced."
