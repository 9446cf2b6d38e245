"""The backtracking line search that both solvers use."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.information import InformationKind
from ratefit.glm.likelihood.objective import ObjectiveSums
from ratefit.glm.optimise.evaluator import Evaluator

_MAX_HALVINGS = 32
_ARMIJO_SHARE = 1e-4  # of the gain that the gradient predicts, which a step must achieve


class AcceptedStep(NamedTuple):
    """The point that a step led to, with the objective's sums there."""

    point: Array
    sums: ObjectiveSums
    length: float  # as a multiple of the step that was proposed


def line_search(
    evaluator: Evaluator, point: Array, sums: ObjectiveSums, step: Array, kind: InformationKind, slack: float
) -> AcceptedStep | None:
    """Return the step, halved until it meets Armijo's condition to within `slack`; or None if no length does.

    `step` is in the free coordinates. Where the likelihood overflows or leaves its support, the step is too long.
    """
    slope = float(sums.gradient @ step)
    full_step = evaluator.objective.reparameterisation.from_free(step)
    for halvings in range(_MAX_HALVINGS):
        length = 0.5**halvings
        trial_point = point + length * full_step
        required_value = sums.value + _ARMIJO_SHARE * length * slope - slack
        # A long step often fails, so its value is checked before a costly Hessian is computed.
        check_value_first = evaluator.hessian_is_costly and length * np.abs(step).max() > 1
        if check_value_first and evaluator.value(trial_point) < required_value:
            continue
        trial_sums = evaluator(trial_point, kind)
        if trial_sums.value >= required_value:
            if halvings > 1 and evaluator.objective.is_reduced:  # its reused Hessian has proved a poor guide
                evaluator.cache.clear()
                trial_sums = evaluator(trial_point, kind)
            return AcceptedStep(trial_point, trial_sums, length)
    return None
