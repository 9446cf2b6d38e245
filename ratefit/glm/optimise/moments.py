"""Moment estimation (Breslow 1984; Ismail and Jemain 2007): the Pearson chi-square is set to n - p.

The dispersion is a constant, and is the last coefficient.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.families.registry import POISSON
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.maximise import maximise, solve
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace


class _FittedBlock(NamedTuple):
    """A block of records with their fitted means."""

    records: Records
    mean: Array


def residual_df(objective: Objective) -> float:
    """Return n - p, where p counts the free coefficients of the mean."""
    return float(objective.dataset.total_weight - (objective.free & objective.model.is_mean).sum())


def match_moments(objective: Objective, workspace: Workspace, options: SolverOptions) -> tuple[Solution, bool]:
    """Return the moment estimate, and whether its dispersion is at the end of its range.

    Starting from the Poisson, it alternates between solving for the dispersion at the current mean, and maximising the
    likelihood over the mean at the current dispersion.
    """
    solution = maximise(workspace.objective_for_family(objective, POISSON), workspace, SolverOptions())
    point = np.append(solution.coefficients, 0.0)
    if not solution.is_maximum or residual_df(objective) <= 0:
        return replace(solution, termination=Termination.STALLED, coefficients=point), False
    mean_objective = replace(objective, free=objective.free & objective.model.is_mean)
    last_dispersion = np.nan
    for iteration in range(1, options.max_iterations + 1):
        dispersion, is_at_limit = _solve_for_dispersion(objective, point)
        point[-1] = dispersion
        has_converged = abs(dispersion - last_dispersion) <= 1e-10 * max(abs(dispersion), 1e-3)
        if objective.model.family.variance_is_linear or has_converged:
            return replace(solution, coefficients=point, iterations=iteration), is_at_limit
        last_dispersion = dispersion
        solution = solve(mean_objective, starts.make_feasible(objective, point), workspace, SolverOptions())
        if not solution.is_maximum:
            return replace(solution, termination=Termination.STALLED), False
        point = solution.coefficients.copy()
    unfinished = replace(solution, termination=Termination.OUT_OF_ITERATIONS, coefficients=point)
    return replace(unfinished, iterations=options.max_iterations), False


def _solve_for_dispersion(objective: Objective, point: Array) -> tuple[float, bool]:
    """Return the dispersion's predictor at which the chi-square is n - p, by Brent's method.

    If there is none, it is the nearer end of the family's range, and the second value is True.
    """
    from scipy.optimize import brentq

    family = objective.model.family

    def with_fitted_mean(block: LikelihoodBlock) -> _FittedBlock:
        log_mean, _ = family.clip(*block.row_predictors(point))
        return _FittedBlock(block.records, np.exp(log_mean))

    def largest_count_or_mean(block: _FittedBlock) -> list[float]:
        return [np.fmax(block.records.response, block.mean).max(initial=0)]

    def chi_square(block: _FittedBlock, dispersion: Array) -> float:
        records, mean = block
        return float(records.weight @ ((records.response - mean) ** 2 / family.variance(mean, dispersion)))

    blocks = objective.blocks.map(with_fitted_mean)
    low, high = family.moment_range(max(blocks.total(largest_count_or_mean)))

    # The range spans many orders of magnitude on both sides of 0, so the search is over t = asinh(1e6 predictor).
    def log_chi_square_per_df(t: float) -> float:
        total = blocks.total(chi_square, np.array(np.sinh(t) * 1e-6))
        return float(np.log(max(total, 1e-300) / residual_df(objective)))

    t_low, t_high = np.arcsinh(np.array([low, high]) * 1e6)
    if log_chi_square_per_df(t_low) <= 0:
        return low, True
    if log_chi_square_per_df(t_high) >= 0:
        return high, True
    return float(np.sinh(brentq(log_chi_square_per_df, t_low, t_high, xtol=1e-13)) * 1e-6), False
