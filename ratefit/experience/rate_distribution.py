"""How the true claim rate, class rate x risk level, is spread over a portfolio.

A ladder's behaviour is a smooth function of the log of that rate, and constant at either extreme. So the spread is
put on one lattice of rates, plus an atom at 0 and one at infinity. The atoms are set to reproduce E[exp(-rate)],
which the family gives exactly. No tail is cut off, however heavy.
"""

from dataclasses import dataclass

import numpy as np

from ratefit.arrays import Array, lattice_stencil, sum_by
from ratefit.families.base import Family
from ratefit.families.counts.base import MeanLattice
from ratefit.families.mixing.grid import integration_range
from ratefit.glm.likelihood.risk_process import posterior_mean

_LOW, _HIGH = -24.0, 3.7  # log rates beyond which a driver never claims, or claims every year
_CHUNK = 200


@dataclass(frozen=True)
class TrueRates:
    """Each measure has a weight for rate 0, for each of `rates`, and for an infinite rate, and sums to 1."""

    rates: Array
    drivers: Array
    risk: Array  # drivers weighted by their risk level
    premium: Array  # drivers weighted by their a priori premium


def true_rates(family: Family, exposure: Array, log_rate: Array, others: list[Array], levels: int) -> TrueRates:
    spacing = min(0.02, 0.4 / levels)  # a long ladder turns from good to bad over a narrow range of rates
    lattice = MeanLattice(family, *family.clip(log_rate, *others), spacing=spacing)
    drivers, premium = (lattice.lattice_weights(each / each.sum()) for each in (exposure, exposure * np.exp(log_rate)))
    size = int((_HIGH - _LOW) / spacing) + 8
    rates, masses = np.exp(_LOW + (np.arange(size) - 3) * spacing), np.zeros((3, size))
    for start in range(0, len(drivers), _CHUNK):
        rows = slice(start, start + _CHUNK)
        centre = lattice.predictors[0][rows]
        u, mass = _risk_levels(family, centre, [each[rows] for each in lattice.predictors[1:]], 5 * spacing)
        position = centre[:, None] + u
        points, weights = lattice_stencil((np.clip(position, _LOW, _HIGH).ravel() - _LOW) / spacing + 3)
        mass = mass * (np.abs(position - np.clip(position, _LOW, _HIGH)) < 1e-9)
        by_driver = drivers[rows, None] * mass
        for total, measure in zip(masses, (by_driver, by_driver * np.exp(u), premium[rows, None] * mass), strict=True):
            total += sum_by(points.ravel(), (weights * measure.ravel()).ravel(), size)

    none = np.zeros(len(drivers))
    claim_free = np.exp(family.log_probability(none, *lattice.predictors))
    risk_if_free = claim_free * posterior_mean(family, none, *lattice.predictors)
    measures = []
    for mass, exact in zip(masses, (drivers @ claim_free, drivers @ risk_if_free, premium @ claim_free), strict=True):
        measures.append(np.concatenate([[exact - mass @ np.exp(-rates)], mass, [1 - exact + mass @ np.expm1(-rates)]]))
    return TrueRates(rates, *measures)


def _risk_levels(family: Family, log_rate: Array, others: list[Array], widest: float) -> tuple[Array, Array]:
    """Nodes in u = log z for each class, with their probabilities, as far as they fall on the lattice."""
    zeros = np.zeros(len(log_rate))
    if not family.law:
        return zeros[:, None], np.ones((len(log_rate), 1))
    (psi,) = others  # a `Law` has one parameter, and a family with more must fail here and not be mispriced
    certain = family.law.variance(psi) < 1e-12
    psi = np.where(certain, family.law.starting_value(0.01), psi)
    with np.errstate(all="ignore"):
        span = integration_range(family.law, zeros, zeros, psi)
        low = np.maximum(span.low, _LOW - log_rate)
        width = np.maximum(np.minimum(span.high, _HIGH - log_rate) - low, 0.0)
        nodes = int(np.ceil((width / np.minimum(span.step, widest)).max())) + 2
        u = low[:, None] + width[:, None] * np.linspace(0, 1, nodes)
        mass = np.exp(family.law.log_density(u, psi[:, None])) * width[:, None] / (nodes - 1)
    return np.where(certain[:, None], 0.0, u), np.where(certain[:, None], 1 / nodes, mass)
