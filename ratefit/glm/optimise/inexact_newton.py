"""Newton's method on a large book: rough derivatives and recent Hessians first, and exact steps only at the end."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.optimise.newton import newton
from ratefit.glm.optimise.solution import End, Search, Solution

_IN_SIGHT = 0.05  # a step
_BRIEF = 1e-3  # a decrement, which leaves the height right to about 1e-5


def newton_in_haste(objective: Objective, start: Array, search: Search) -> Solution:
    limit, tolerance = search.max_iterations, search.tolerance
    if not (objective.dear or (objective.large and (objective.model.family.has_rough or search.sketch))):
        return newton(objective, start, limit, tolerance)
    # One more step squares the decrement.
    close = _BRIEF if search.brief else np.sqrt(tolerance) / (1 if search.sketch else 10)
    hasty = objective.hasty(objective.near_enough / objective.unit or close)
    first = newton(hasty, start, limit, tolerance)
    if first.end is not End.MAXIMUM:
        would_repeat = first.end is End.OUT_OF_ITERATIONS or not (hasty.rough or hasty.dear)
        return first if would_repeat else newton(objective, start, limit, tolerance)
    if objective.near_enough:
        return first
    step = hasty.curvature(first.sums).solve(first.sums.gradient)
    # A long step that gains so little is on its way to infinity.
    if not (in_sight := bool(np.abs(step).max(initial=0) < _IN_SIGHT)):
        step = 0 * step
    at, gain = first.coefficients + objective.from_free(step), float(first.sums.gradient @ step) / 2
    if search.sketch and in_sight:
        return replace(
            first, coefficients=at, sums=first.sums._replace(log_likelihood=first.sums.log_likelihood + gain)
        )
    last = newton(objective, at, limit - first.iterations, tolerance)
    return replace(last, iterations=first.iterations + in_sight + last.iterations)
