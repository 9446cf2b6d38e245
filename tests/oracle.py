"""Textbook formulas, written independently of ratefit's own. They are slow, and good only for ordinary values."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

_LOG_Z = np.linspace(-40, 25, 2601)


def mixing_law(family, phi):
    """Return the distribution of the risk level z, which has mean 1, under a mixed Poisson family."""
    if family == "nbi":
        return stats.gamma(1 / phi, scale=phi)
    if family == "pig":
        return stats.invgauss(phi, scale=1 / phi)
    if family == "piga":
        return stats.invgamma(phi + 1, scale=phi)
    return stats.lognorm(phi, scale=np.exp(-(phi**2) / 2))


def risk_levels(family, phi):
    """Return a fine grid of the risk level z, and the probability of each point."""
    z = np.exp(_LOG_Z)
    return z, np.exp(mixing_law(family, phi).logpdf(z) + _LOG_Z) * (_LOG_Z[1] - _LOG_Z[0])


def log_pmf(family, claims, mean, dispersion=None, zero=None):
    """Return the log-probability of each claim count. `dispersion` is one number, on its natural scale."""
    claims, mean = np.broadcast_arrays(np.asarray(claims, float), np.asarray(mean, float))
    a = dispersion
    if family in ("zip", "zinbi"):
        log_uninflated = log_pmf("poisson" if family == "zip" else "nbi", claims, mean, a)
        return np.log(zero * (claims == 0) + (1 - zero) * np.exp(log_uninflated))
    if family == "poisson":
        return stats.poisson.logpmf(claims, mean)
    if family in ("nbi", "nbii"):
        size = 1 / a if family == "nbi" else mean / a
        return stats.nbinom.logpmf(claims, size, size / (size + mean))
    if family in ("gpi", "gpii", "lagrangian"):
        if family == "gpi":
            zeta = a * mean / (1 + a * mean)
            theta = mean / (1 + a * mean)
        else:
            zeta = 1 - 1 / a if family == "gpii" else a
            theta = mean * (1 - zeta)
        shifted = theta + claims * zeta
        return np.log(theta) + (claims - 1) * np.log(shifted) - shifted - special.gammaln(claims + 1)
    z, mass = risk_levels(family, a)
    distinct, index = np.unique([claims, mean], axis=1, return_inverse=True)
    z = z[mass > 1e-40]
    mass = mass[mass > 1e-40]
    k, mu = distinct[:, :, None]
    return np.log(np.exp(k * np.log(mu * z) - mu * z - special.gammaln(k + 1)) @ mass)[index.ravel()]


def natural(family, predictor):
    """Return the dispersion on its natural scale, given its linear predictor."""
    if family == "gpi":
        return predictor
    return special.expit(predictor) if family == "lagrangian" else np.exp(predictor)


def design(frame, coefficients):
    """Return the design matrix for some rows of `parameters.csv`, which must all be main effects."""
    columns = []
    for term, level in zip(coefficients["term"], coefficients["level"].fillna(""), strict=True):
        if term == "intercept":
            columns.append(np.ones(len(frame)))
        elif level:
            columns.append(frame[term] == level)
        else:
            columns.append(frame[term])
    return np.column_stack(columns).astype(float)


def log_likelihoods(family, frame, parameters, values, claims=None):
    """Return each record's log-likelihood, for a model with a constant dispersion and zero share."""
    coefficients = pd.Series(np.asarray(values), parameters["parameter"].to_numpy())
    mean_design = design(frame, parameters[parameters["parameter"] == "mean"])
    mean = frame["exposure"].to_numpy() * np.exp(mean_design @ coefficients[["mean"]])
    dispersion = natural(family, coefficients["dispersion"]) if "dispersion" in coefficients else None
    zero = special.expit(coefficients["zero"]) if "zero" in coefficients else None
    return log_pmf(family, frame["claims"] if claims is None else claims, mean, dispersion, zero)


def transitions(rates, levels, down, up):
    """Return the one-year transition matrix of a bonus-malus scale, for each Poisson rate."""
    matrices = np.zeros((len(rates), levels, levels))
    for level, claims in product(range(levels), range(levels)):
        next_level = np.clip(level + (claims * up if claims else -down), 0, levels - 1)
        matrices[:, level, next_level] += stats.poisson.pmf(claims, rates)
    matrices[:, :, -1] += stats.poisson.sf(levels - 1, rates)[:, None]
    return matrices


def slopes(function, point, step=1e-4):
    """Return the derivatives at a point by central differences, with the coordinates on the last axis."""
    point = np.asarray(point, float)
    return np.stack(
        [(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))], axis=-1
    )
