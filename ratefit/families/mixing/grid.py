"""Where to put the nodes of the trapezoid rule over u = log z.

The integrand is exp(claims u - mean e^u) times the law's density. Only the law's log-density is used, so any
smooth law with one peak will do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.mixing.laws import MixingLaw

LOG_DROP = 36.0  # the grid ends where the log-integrand has fallen this far: 2e-16 of its peak


class IntegrationRange(NamedTuple):
    mode: Array
    low: Array
    high: Array
    step: Array


def integration_range(law: MixingLaw, claims: Array, mean: Array, psi: Array) -> IntegrationRange:
    mode, curvature = _mode(law, claims, mean, psi)
    load, peak = mean * np.exp(mode), law.log_density(mode, psi)

    def fallen(offset: Array) -> Array:
        change = claims * offset - load * np.expm1(offset) + law.log_density(mode + offset, psi) - peak
        return np.asarray(~(change > -LOG_DROP))

    guess = np.sqrt(2 * LOG_DROP / np.maximum(curvature, 2.0))
    below, above = _reach(fallen, np.stack([-guess, guess]))
    # The rule's error is the integrand's Fourier transform at 2 pi / step. It is below 1e-14 at this frequency
    # for a gamma shape of any curvature, the normal included.
    step = 2 * np.pi / np.sqrt(2 * LOG_DROP * curvature + 22.0**2)
    return IntegrationRange(mode, mode + below, mode + above, step)


def _mode(law: MixingLaw, claims: Array, mean: Array, psi: Array) -> tuple[Array, Array]:
    """Newton's method on the slope, kept inside a bracket that it bisects when progress is slow."""
    probe = np.array([[-1e-4], [0.0], [1e-4]])
    u = np.minimum(np.log((claims + 1) / (mean + 1)), 0.0)
    low, high = np.full(len(u), -np.inf), np.full(len(u), np.inf)
    stride, curvature = np.ones(len(u)), np.zeros(len(u))
    rows = np.arange(len(u))
    for _ in range(200):
        at = u[rows]
        before, centre, after = law.log_density(at + probe, psi[rows])
        load = mean[rows] * np.exp(at)
        slope = claims[rows] - load + (after - before) / 2e-4
        bend = np.maximum(load + (2 * centre - before - after) / 1e-8, 1e-9)
        curvature[rows] = bend
        low[rows], high[rows] = np.where(slope > 0, at, low[rows]), np.where(slope > 0, high[rows], at)
        newton = slope / bend
        slow = np.abs(newton) > 0.75 * stride[rows]
        bracketed = np.isfinite(high[rows] - low[rows])
        outside = (at + newton <= low[rows]) | (at + newton >= high[rows])
        move = np.where(slow, np.sign(slope) * 2 * stride[rows], newton)
        move = np.where(bracketed & (slow | outside), (low[rows] + high[rows]) / 2 - at, move)
        going = np.abs(newton) * np.sqrt(bend + 1) > 0.02
        rows, move = rows[going], move[going]
        if not len(rows):
            break
        u[rows] += move
        stride[rows] = np.abs(move)
    return u, curvature


def _reach(fallen: Callable[[Array], Array], far: Array) -> Array:
    near = np.zeros_like(far)
    for _ in range(40):
        done = fallen(far)
        if done.all():
            break
        near, far = np.where(done, near, far), np.where(done, far, 2 * far)
    for _ in range(4):
        middle = (near + far) / 2
        done = fallen(middle)
        near, far = np.where(done, near, middle), np.where(done, middle, far)
    return far
