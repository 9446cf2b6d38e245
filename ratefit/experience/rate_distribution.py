"""Discretises the distribution, over a portfolio, of the true claim rate: the a priori rate times the risk level z.

What a bonus-malus scale does to a driver is a smooth function of the log of that rate, and is constant at both
extremes. So the distribution is moved onto one evenly spaced grid of log rates by Lagrange interpolation, with a point
mass at rate 0 and another at infinity. Those two masses are set so that the total is 1 and E[exp(-rate)] is right. That
expectation is the probability of a claim-free year, which the family gives exactly. No tail is cut off, however heavy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, lattice_stencil, sum_by
from ratefit.families.base import Family
from ratefit.families.counts.base import MeanLattice
from ratefit.families.mixing.grid import integration_range
from ratefit.glm.likelihood.risk_process import posterior_mean

_MIN_LOG_RATE = -24.0  # below this, a driver in effect never claims
_MAX_LOG_RATE = 3.7  # above this, a driver in effect claims every year
# The grid runs a little beyond both ends, since each log rate is interpolated from the six grid points around it.
_POINTS_BELOW_GRID = 3
_EXTRA_GRID_POINTS = 8
_CLASSES_PER_CHUNK = 200  # bounds the memory of the quadrature nodes
_DEGENERATE_VARIANCE = 1e-12  # a risk level with less variance is taken to be exactly 1


@dataclass(frozen=True)
class TrueRates:
    """The distribution of the true claim rate, under three weightings of the portfolio.

    Each weighting sums to 1. It has a first entry for the rate 0, one for each of `rates`, and a last entry for an
    infinite rate. These are interpolation weights, so some may be negative.
    """

    rates: Array
    exposure_weights: Array  # drivers by their exposure
    risk_weights: Array  # drivers by their exposure times their risk level
    premium_weights: Array  # drivers by their exposure times their a priori rate


def discretise_true_rates(
    family: Family, exposure: Array, log_rate: Array, other_predictors: list[Array], level_count: int
) -> TrueRates:
    """Return the distribution of the true claim rate, on a grid that is fine enough for a scale of so many levels.

    The arrays have an entry for each risk class: its exposure, its a priori log rate per year, and the family's other
    linear predictors.
    """
    # A long scale goes from its best level to its worst over a narrow range of rates, and so needs a finer grid.
    spacing = min(0.02, 0.4 / level_count)
    lattice = MeanLattice(family, *family.clip(log_rate, *other_predictors), spacing=spacing)
    premium = exposure * np.exp(log_rate)
    exposure_shares = lattice.lattice_weights(exposure / exposure.sum())
    premium_shares = lattice.lattice_weights(premium / premium.sum())
    grid_size = int((_MAX_LOG_RATE - _MIN_LOG_RATE) / spacing) + _EXTRA_GRID_POINTS
    rates = np.exp(_MIN_LOG_RATE + (np.arange(grid_size) - _POINTS_BELOW_GRID) * spacing)

    by_exposure, by_risk, by_premium = np.zeros((3, grid_size))
    for start in range(0, len(exposure_shares), _CLASSES_PER_CHUNK):
        chunk = slice(start, start + _CLASSES_PER_CHUNK)
        class_log_rate, *class_others = (predictor[chunk] for predictor in lattice.predictors)
        log_z, probabilities = _risk_level_nodes(family, class_log_rate, class_others, max_step=5 * spacing)
        true_log_rate = class_log_rate[:, None] + log_z
        clipped = np.clip(true_log_rate, _MIN_LOG_RATE, _MAX_LOG_RATE)
        grid_points, stencil = lattice_stencil((clipped.ravel() - _MIN_LOG_RATE) / spacing + _POINTS_BELOW_GRID)
        # A node off the grid is left to the point masses.
        probabilities = probabilities * (np.abs(true_log_rate - clipped) < 1e-9)
        node_exposure = exposure_shares[chunk, None] * probabilities
        for grid_weights, node_weights in (
            (by_exposure, node_exposure),
            (by_risk, node_exposure * np.exp(log_z)),
            (by_premium, premium_shares[chunk, None] * probabilities),
        ):
            grid_weights += sum_by(grid_points.ravel(), (stencil * node_weights.ravel()).ravel(), grid_size)

    no_claims = np.zeros(len(exposure_shares))
    claim_free = np.exp(family.log_probability(no_claims, *lattice.predictors))
    risk_weighted_claim_free = claim_free * posterior_mean(family, no_claims, *lattice.predictors)
    return TrueRates(
        rates,
        _add_point_masses(rates, by_exposure, exposure_shares @ claim_free),
        _add_point_masses(rates, by_risk, exposure_shares @ risk_weighted_claim_free),
        _add_point_masses(rates, by_premium, premium_shares @ claim_free),
    )


def _add_point_masses(rates: Array, weights: Array, claim_free_probability: Array) -> Array:
    """Return the grid's weights between masses at 0 and at infinity that make E[exp(-rate)] exact and the total 1."""
    mass_at_zero = claim_free_probability - weights @ np.exp(-rates)
    mass_at_infinity = 1 - claim_free_probability + weights @ np.expm1(-rates)
    return np.concatenate([[mass_at_zero], weights, [mass_at_infinity]])


class _RiskLevelNodes(NamedTuple):
    """A quadrature rule for each class. Both arrays have shape (classes, nodes)."""

    log_z: Array
    probabilities: Array


def _risk_level_nodes(
    family: Family, log_rate: Array, other_predictors: list[Array], max_step: float
) -> _RiskLevelNodes:
    """Return evenly spaced nodes in log z with their probabilities, as far as the true rate stays on the grid."""
    zeros = np.zeros(len(log_rate))
    law = family.law
    if not law:
        return _RiskLevelNodes(zeros[:, None], np.ones((len(log_rate), 1)))
    # A `MixingLaw` has one parameter. A family with more must fail here, and not be mispriced.
    (dispersion_predictor,) = other_predictors
    is_degenerate = law.variance(dispersion_predictor) < _DEGENERATE_VARIANCE
    # A degenerate class is integrated with a harmless dispersion, and its nodes are replaced at the end.
    dispersion_predictor = np.where(is_degenerate, law.starting_value(0.01), dispersion_predictor)
    with np.errstate(all="ignore"):
        log_z_range = integration_range(law, zeros, zeros, dispersion_predictor)
        low = np.maximum(log_z_range.low, _MIN_LOG_RATE - log_rate)
        width = np.maximum(np.minimum(log_z_range.high, _MAX_LOG_RATE - log_rate) - low, 0.0)
        node_count = int(np.ceil((width / np.minimum(log_z_range.step, max_step)).max())) + 2
        log_z = low[:, None] + width[:, None] * np.linspace(0, 1, node_count)
        probabilities = (
            np.exp(law.log_density(log_z, dispersion_predictor[:, None])) * width[:, None] / (node_count - 1)
        )
    return _RiskLevelNodes(
        np.where(is_degenerate[:, None], 0.0, log_z), np.where(is_degenerate[:, None], 1 / node_count, probabilities)
    )
