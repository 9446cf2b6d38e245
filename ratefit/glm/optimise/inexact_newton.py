"""The inexact Newton method for a large book: approximate derivatives and reused Hessians first, exact steps last."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.newton import newton
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination

_MAX_UNCHECKED_STEP = 0.05  # a last inexact step that is shorter than this is taken without a line search
_CRITERIA_DECREMENT = 1e-3  # it leaves the log-likelihood right to about 1e-5
_START_REUSE_RADIUS = 0.6  # a starting point needs little accuracy, so a Hessian is reused for longer


def inexact_newton(evaluator: Evaluator, start: Array, options: SolverOptions, stop_at: float = 0.0) -> Solution:
    """Return what `newton` returns, to the accuracy asked for, from fewer exact derivatives where that saves time."""
    objective, accuracy = evaluator.objective, options.accuracy
    can_approximate = (
        evaluator.hessian_is_costly or objective.model.family.has_approximate_derivatives or accuracy.is_approximate_fit
    )
    if not (evaluator.is_large and can_approximate):
        return newton(evaluator, start, options, stop_at)

    inexact = evaluator.inexact(_START_REUSE_RADIUS) if accuracy is Accuracy.START else evaluator.inexact()
    first = newton(inexact, start, options, stop_at or _handover_decrement(options) * objective.record_weight)
    if first.termination is not Termination.MAXIMUM:
        was_exact = not (inexact.uses_approximate_derivatives or inexact.hessian_is_costly)
        if was_exact or first.termination in (Termination.OUT_OF_ITERATIONS, Termination.PRUNED):
            return first
        return newton(evaluator, start, options, stop_at)  # the approximations may have caused the failure
    if stop_at:
        return first

    point, iterations = first.coefficients, first.iterations
    step = inexact.factorise(first.sums).solve(first.sums.gradient)
    # A long step that gains so little is on its way to infinity, and is left to the exact method.
    if np.abs(step).max(initial=0) < _MAX_UNCHECKED_STEP:
        point = point + objective.reparameterisation.from_free(step)
        iterations += 1
        if accuracy.is_approximate_fit:
            predicted = first.sums.log_likelihood + float(first.sums.gradient @ step) / 2
            return replace(first, coefficients=point, sums=first.sums._replace(log_likelihood=predicted))
    exact = newton(evaluator, point, options.after_iterations(first.iterations))
    return replace(exact, iterations=iterations + exact.iterations)


def _handover_decrement(options: SolverOptions) -> float:
    """Return the Newton decrement at which the inexact steps end. One more step squares it."""
    if options.accuracy is Accuracy.CRITERIA:
        return _CRITERIA_DECREMENT
    margin = 10 if options.accuracy is Accuracy.EXACT else 1
    return float(np.sqrt(options.tolerance) / margin)
