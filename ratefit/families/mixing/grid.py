"""The range and the step of the trapezoid rule over u = log z.

The integrand is exp(k u - mu e^u) times the mixing law's density of u, which is proportional to the posterior density
of u given k claims. Only the law's log-density is used, so any smooth law with one mode will do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.mixing.laws import MixingLaw

LOG_DROP = 36.0  # the range ends where the log-integrand has fallen this far, to 2e-16 of its maximum

_MODE_TOLERANCE = 0.02  # in posterior standard deviations, roughly


class IntegrationRange(NamedTuple):
    """For each record, the posterior mode of u, the two ends of the range, and the longest accurate step."""

    mode: Array
    low: Array
    high: Array
    step: Array


def integration_range(law: MixingLaw, claims: Array, mean: Array, psi: Array) -> IntegrationRange:
    """Return the range and step at which the trapezoid rule integrates each record's posterior to about 1e-14."""
    mode, curvature = _posterior_mode(law, claims, mean, psi)
    poisson_mean_at_mode = mean * np.exp(mode)
    log_density_at_mode = law.log_density(mode, psi)

    def is_negligible(offset: Array) -> Array:
        poisson_change = claims * offset - poisson_mean_at_mode * np.expm1(offset)
        change = poisson_change + law.log_density(mode + offset, psi) - log_density_at_mode
        return np.asarray(~(change > -LOG_DROP))  # NaN counts as negligible too

    normal_half_width = np.sqrt(2 * LOG_DROP / np.maximum(curvature, 2.0))
    below, above = _find_ends(is_negligible, np.stack([-normal_half_width, normal_half_width]))
    # The rule's error is the integrand's Fourier transform at 2 pi / step. At this frequency it is below 1e-14 for an
    # integrand with the shape of a log-gamma density of any curvature, the normal included.
    step = 2 * np.pi / np.sqrt(2 * LOG_DROP * curvature + 22.0**2)
    return IntegrationRange(mode, mode + below, mode + above, step)


def _posterior_mode(law: MixingLaw, claims: Array, mean: Array, psi: Array) -> tuple[Array, Array]:
    """Return the mode of the log-integrand, and minus its second derivative there.

    The method is Newton's, with the law's derivatives by central differences. Where its steps do not shrink, the step
    is doubled until the mode is bracketed, and the bracket is then bisected.
    """
    differences = np.array([[-1e-4], [0.0], [1e-4]])
    mode = np.minimum(np.log((claims + 1) / (mean + 1)), 0.0)
    low = np.full(len(mode), -np.inf)
    high = np.full(len(mode), np.inf)
    last_step = np.ones(len(mode))
    curvatures = np.zeros(len(mode))
    rows = np.arange(len(mode))  # those that have not converged
    for _ in range(200):
        u = mode[rows]
        before, centre, after = law.log_density(u + differences, psi[rows])
        poisson_mean = mean[rows] * np.exp(u)
        slope = claims[rows] - poisson_mean + (after - before) / 2e-4
        curvature = np.maximum(poisson_mean + (2 * centre - before - after) / 1e-8, 1e-9)
        curvatures[rows] = curvature
        low[rows] = np.where(slope > 0, u, low[rows])
        high[rows] = np.where(slope > 0, high[rows], u)

        newton_step = slope / curvature
        is_slow = np.abs(newton_step) > 0.75 * last_step[rows]
        is_bracketed = np.isfinite(high[rows] - low[rows])
        leaves_bracket = (u + newton_step <= low[rows]) | (u + newton_step >= high[rows])
        step = np.where(is_slow, np.sign(slope) * 2 * last_step[rows], newton_step)
        step = np.where(is_bracketed & (is_slow | leaves_bracket), (low[rows] + high[rows]) / 2 - u, step)

        is_unconverged = np.abs(newton_step) * np.sqrt(curvature + 1) > _MODE_TOLERANCE
        rows, step = rows[is_unconverged], step[is_unconverged]
        if not len(rows):
            break
        mode[rows] += step
        last_step[rows] = np.abs(step)
    return mode, curvatures


def _find_ends(is_negligible: Callable[[Array], Array], first_guess: Array) -> Array:
    """Return offsets from the mode at which the integrand has just become negligible, by doubling and bisection."""
    inner, outer = np.zeros_like(first_guess), first_guess
    for _ in range(40):
        is_far_enough = is_negligible(outer)
        if is_far_enough.all():
            break
        inner = np.where(is_far_enough, inner, outer)
        outer = np.where(is_far_enough, outer, 2 * outer)
    for _ in range(4):
        middle = (inner + outer) / 2
        is_far_enough = is_negligible(middle)
        inner = np.where(is_far_enough, inner, middle)
        outer = np.where(is_far_enough, middle, outer)
    return outer
