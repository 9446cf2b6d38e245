"""The textbook formulas, written apart from ratefit's own: slow, and good for ordinary values only."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

_U = np.linspace(-40, 25, 2601)


def mixing_law(family, phi):
    if family == "nbi":
        return stats.gamma(1 / phi, scale=phi)
    if family == "pig":
        return stats.invgauss(phi, scale=1 / phi)
    if family == "piga":
        return stats.invgamma(phi + 1, scale=phi)
    return stats.lognorm(phi, scale=np.exp(-(phi**2) / 2))


def risk_levels(family, phi):
    """A fine grid of z, and the probability of each point."""
    z = np.exp(_U)
    return z, np.exp(mixing_law(family, phi).logpdf(z) + _U) * (_U[1] - _U[0])


def log_pmf(family, claims, mean, dispersion=None, zero=None):
    """`dispersion` is one number, on its natural scale."""
    claims, mean, a = *np.broadcast_arrays(np.asarray(claims, float), np.asarray(mean, float)), dispersion
    if family in ("zip", "zinbi"):
        counts = log_pmf("poisson" if family == "zip" else "nbi", claims, mean, a)
        return np.log(zero * (claims == 0) + (1 - zero) * np.exp(counts))
    if family == "poisson":
        return stats.poisson.logpmf(claims, mean)
    if family in ("nbi", "nbii"):
        size = 1 / a if family == "nbi" else mean / a
        return stats.nbinom.logpmf(claims, size, size / (size + mean))
    if family in ("gpi", "gpii", "lagrangian"):
        zeta = a * mean / (1 + a * mean) if family == "gpi" else 1 - 1 / a if family == "gpii" else a
        theta = mean / (1 + a * mean) if family == "gpi" else mean * (1 - zeta)
        load = theta + claims * zeta
        return np.log(theta) + (claims - 1) * np.log(load) - load - special.gammaln(claims + 1)
    z, mass = risk_levels(family, a)
    distinct, index = np.unique([claims, mean], axis=1, return_inverse=True)
    z, mass, (k, mu) = z[mass > 1e-40], mass[mass > 1e-40], distinct[:, :, None]
    return np.log(np.exp(k * np.log(mu * z) - mu * z - special.gammaln(k + 1)) @ mass)[index.ravel()]


def natural(family, predictor):
    return predictor if family == "gpi" else special.expit(predictor) if family == "lagrangian" else np.exp(predictor)


def design(frame, coefficients):
    """The columns that some rows of `parameters.csv` stand for; main effects only."""
    columns = [
        np.ones(len(frame)) if term == "intercept" else frame[term] == level if level else frame[term]
        for term, level in zip(coefficients["term"], coefficients["level"].fillna(""), strict=True)
    ]
    return np.column_stack(columns).astype(float)


def log_likelihoods(family, frame, parameters, values, claims=None):
    """Each record's, for a model with constant dispersion and zero share."""
    own = pd.Series(np.asarray(values), parameters["parameter"].to_numpy())
    mean = frame["exposure"].to_numpy() * np.exp(
        design(frame, parameters[parameters["parameter"] == "mean"]) @ own[["mean"]]
    )
    dispersion = natural(family, own["dispersion"]) if "dispersion" in own else None
    zero = special.expit(own["zero"]) if "zero" in own else None
    return log_pmf(family, frame["claims"] if claims is None else claims, mean, dispersion, zero)


def transitions(rates, levels, down, up):
    """A ladder's matrix of yearly moves, for each Poisson rate."""
    matrices = np.zeros((len(rates), levels, levels))
    for level, claims in product(range(levels), range(levels)):
        after = np.clip(level + (claims * up if claims else -down), 0, levels - 1)
        matrices[:, level, after] += stats.poisson.pmf(claims, rates)
    matrices[:, :, -1] += stats.poisson.sf(levels - 1, rates)[:, None]
    return matrices


def slopes(function, at, step=1e-4):
    """Central differences along each coordinate, stacked on the last axis."""
    at = np.asarray(at, float)
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))], axis=-1)
