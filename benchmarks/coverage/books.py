"""This module simulates books. Unless a case says otherwise, group a has a frequency of 0.3 and group b twice that."""

import numpy as np
import pandas as pd
from scipy import special, stats

import ratefit

Random = np.random.Generator
RATE = 0.3
# For each mixed Poisson family, a dispersion parameter and the distribution of the risk level that it gives.
LAWS = {
    "nbi": (0.5, stats.gamma(2, scale=0.5)),
    "pig": (0.5, stats.invgauss(0.5, scale=2)),
    "piga": (3.0, stats.invgamma(4, scale=3)),
    "pln": (0.6, stats.lognorm(0.6, scale=np.exp(-0.18))),
}


def risks(random: Random, policies: int, years: int = 1) -> pd.DataFrame:
    """Return a row for each year of each policy, with a group, three standard normal numbers and the group's rate."""
    table = pd.DataFrame(random.normal(size=(policies, 3)), columns=["x1", "x2", "x3"])
    table = table.assign(policy=range(policies), group=random.choice(["a", "b"], policies))
    table["rate"] = np.where(table["group"] == "a", RATE, 2 * RATE)
    return table.loc[table.index.repeat(years)].assign(year=np.tile(np.arange(years), policies))


def gamma_claims(random: Random, book: pd.DataFrame, mean: pd.Series, a: float | pd.Series) -> pd.DataFrame:
    """Return the book with negative binomial claims: each policy has one gamma risk level, with variance `a`."""
    risk_level = pd.Series(random.gamma(1 / a, a, len(book))).groupby(book["policy"].to_numpy()).transform("first")
    return book.assign(claims=random.poisson(mean * risk_level.to_numpy()))


def lagrangian_claims(random: Random, theta: np.ndarray, zeta: np.ndarray) -> np.ndarray:
    """Return Lagrangian Poisson counts, drawn by inverting the distribution function."""
    k = np.arange(40)
    theta, zeta = theta[:, None], zeta[:, None]
    mass = np.exp(np.log(theta) + (k - 1) * np.log(theta + k * zeta) - theta - k * zeta - special.gammaln(k + 1))
    return (mass.cumsum(axis=1) < random.random((len(theta), 1))).sum(axis=1)


def config(**keys: object) -> dict[str, object]:
    variables = {"group": {"base": "a"}} | keys.pop("variables", {})
    return {"claims": "claims", "family": "poisson", "mean": ["group"], "variables": variables} | keys


def fit(book: pd.DataFrame, **keys: object) -> ratefit.Run:
    return ratefit.fit(config(**keys), book, threads=1)


def fit_counts(book: pd.DataFrame, **keys: object) -> ratefit.Run:
    """Fit as `fit` does, from a table of the number of policies with each group and claim count."""
    return fit(book[["group", "claims"]].value_counts().reset_index(), weights="count", **keys)
