"""Moment estimation (Breslow 1984; Ismail and Jemain 2007): the Pearson chi-square is set to n - p."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.families.registry import POISSON
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.maximise import maximise, solve
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace


def residual_df(objective: Objective) -> float:
    return float(objective.dataset.total_weight - (objective.free & objective.model.is_mean).sum())


def match_moments(objective: Objective, workspace: Workspace, options: SolverOptions) -> tuple[Solution, bool]:
    """Alternate between the mean and the dispersion. Also says whether the dispersion is at the end of its range."""
    solution = maximise(workspace.objective_for_family(objective, POISSON), workspace, SolverOptions())
    at = np.append(solution.coefficients, 0.0)
    if solution.termination is not Termination.MAXIMUM or residual_df(objective) <= 0:
        return replace(solution, termination=Termination.STALLED, coefficients=at), False
    previous = np.nan
    for iteration in range(1, options.max_iterations + 1):
        at[-1], at_limit = _dispersion(objective, at)
        if objective.model.family.variance_is_linear or abs(at[-1] - previous) <= 1e-10 * max(abs(at[-1]), 1e-3):
            return replace(solution, coefficients=at, iterations=iteration), at_limit
        previous = at[-1]
        mean_only = replace(objective, free=objective.free & objective.model.is_mean)
        solution = solve(mean_only, starts.make_feasible(objective, at), workspace, SolverOptions())
        if solution.termination is not Termination.MAXIMUM:
            return replace(solution, termination=Termination.STALLED), False
        at = solution.coefficients.copy()
    return replace(
        solution, termination=Termination.OUT_OF_ITERATIONS, coefficients=at, iterations=options.max_iterations
    ), False


def _dispersion(objective: Objective, at: Array) -> tuple[float, bool]:
    from scipy.optimize import brentq

    family = objective.model.family
    fitted = objective.blocks.map(lambda block: (block.records, np.exp(family.clip(*block.row_predictors(at))[0])))
    low, high = family.moment_range(max(fitted.total(lambda each: [np.fmax(each[0].response, each[1]).max(initial=0)])))

    def pearson(each: tuple[Records, Array], dispersion: Array) -> float:
        return float(each[0].weight @ ((each[0].response - each[1]) ** 2 / family.variance(each[1], dispersion)))

    def surplus(stretched: float) -> float:
        chi_square = fitted.total(pearson, np.array(np.sinh(stretched) * 1e-6))
        return float(np.log(max(chi_square, 1e-300) / residual_df(objective)))

    # The search runs on a scale that is logarithmic on both sides of 0, since the range spans many orders.
    ends = np.arcsinh(np.array([low, high]) * 1e6)
    if surplus(ends[0]) <= 0:
        return low, True
    if surplus(ends[1]) >= 0:
        return high, True
    return float(np.sinh(brentq(surplus, *ends, xtol=1e-13)) * 1e-6), False
