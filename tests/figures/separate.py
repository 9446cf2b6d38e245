"""The book's models, fitted from the textbook likelihood by numerical derivatives. Nothing here imports ratefit."""

from functools import cache, cached_property

import numpy as np
import pandas as pd
import patsy
from scipy import linalg, optimize, special, stats

from tests import oracle
from tests.figures.book import BOOK, MODELS, MONTHS, PRICED_YEAR

Z = stats.norm.ppf(0.975)
PARAMETERS = {"poisson": [], "nbi": ["dispersion"], "zip": ["zero"], "zinbi": ["dispersion", "zero"]}
CONTRASTS = {"region": ["East", "South"], "use": ["trade"], "year": [2024]}
_BY_AGE = (BOOK["count"] * BOOK["months"]).groupby(BOOK["age"]).sum().cumsum()
KNOTS = [BOOK["age"].min(), (_BY_AGE.iloc[-1] / 2 <= _BY_AGE).idxmax(), BOOK["age"].max()]


def columns(rows, term):
    """Return a term's columns of the design matrix, by the level that parameters.csv gives each."""
    if term == "age":
        basis = np.asarray(patsy.cr(rows["age"], knots=KNOTS[1:2], lower_bound=KNOTS[0], upper_bound=KNOTS[2]))
        return {str(KNOTS[0]): basis[:, 0], str(KNOTS[2]): basis[:, 2]}
    if ":" in term:
        left, right = (columns(rows, factor) for factor in term.split(":"))
        return {f"{first}:{second}": left[first] & right[second] for first in left for second in right}
    if term in CONTRASTS:
        return {str(level): rows[term] == level for level in CONTRASTS[term]}
    return {"": np.log(rows["size"]) if term == "size" else np.ones(len(rows))}


class Fit:
    """A model fitted by maximum likelihood. A unit is a row, or in a panel a policy. `beta` is any coefficients."""

    def __init__(self, keys, rows=BOOK, panel=False):
        self.keys = keys
        self.rows = rows
        self.family = keys["family"]
        self.additive = keys.get("link") == "identity"
        self.terms = {name: ["intercept", *keys.get(name, [])] for name in ["mean", *PARAMETERS[self.family]]}
        self.labels = [
            (name, term, level) for name, terms in self.terms.items() for term in terms for level in columns(rows, term)
        ]
        self.unit_weights = (rows.groupby("policy")["count"].first() if panel else rows["count"]).to_numpy()
        self.unit_log_likelihoods = self.log_likelihoods(rows, panel=panel)
        start = np.zeros(len(self.labels))
        start[0] = 0.1 if self.additive else -2.3
        with np.errstate(all="ignore"):
            self.coefficients = optimize.minimize(
                lambda beta: -np.nan_to_num(self.total_log_likelihood(beta), nan=-1e12), start
            ).x
        hessian = oracle.slopes(lambda beta: oracle.slopes(self.total_log_likelihood, beta), self.coefficients)
        for _ in range(3):
            self.coefficients = self.coefficients - np.linalg.solve(
                hessian, oracle.slopes(self.total_log_likelihood, self.coefficients, 1e-6)
            )
        self.covariance = np.linalg.inv(-hessian)
        self.rebalancing = rows["count"] @ rows["claims"] / (rows["count"] @ self.expected(rows))

    def total_log_likelihood(self, beta):
        return self.unit_weights @ self.unit_log_likelihoods(beta)

    def parameter_function(self, rows):
        """Return a function from the coefficients to each row's monthly mean, dispersion and zero share."""
        matrices = {
            name: np.column_stack([column for term in terms for column in columns(rows, term).values()]).astype(float)
            for name, terms in self.terms.items()
        }
        masks = {name: np.array([parameter == name for parameter, _, _ in self.labels]) for name in self.terms}
        offset = rows["discount"].to_numpy() if "offset" in self.keys else 1.0

        def parameters_at(beta):
            linear = {name: matrix @ beta[masks[name]] for name, matrix in matrices.items()}
            absent = np.full(len(rows), -np.inf)
            mean = offset * (linear["mean"] if self.additive else np.exp(linear["mean"]))
            return mean, np.exp(linear.get("dispersion", absent)), special.expit(linear.get("zero", absent))

        return parameters_at

    def log_likelihoods(self, rows, scale=1.0, panel=False):
        """Return a function from the coefficients to the log-probability of each row, or of each policy in a panel."""
        parameters_at, claims, months = (
            self.parameter_function(rows),
            rows["claims"].to_numpy(),
            rows["months"].to_numpy(),
        )
        policy = rows.groupby("policy").ngroup().to_numpy()

        def log_probabilities(beta):
            mean, dispersion, zero = parameters_at(beta)
            mean = scale * mean * months
            if not panel:
                return oracle.log_pmf(self.family, claims, mean, dispersion, zero)
            shape = np.exp(-np.bincount(policy, months * np.log(dispersion)) / np.bincount(policy, months))
            total, expected = np.bincount(policy, claims), np.bincount(policy, mean)
            poisson_terms = np.bincount(policy, claims * np.log(mean) - special.gammaln(claims + 1))
            gammas = special.gammaln(shape + total) - special.gammaln(shape)
            return poisson_terms + gammas + shape * np.log(shape) - (shape + total) * np.log(shape + expected)

        return log_probabilities

    def moments(self, rows, months):
        """Return the mean and variance of each row's claims over some months, by summing its probabilities."""
        mean, dispersion, zero = (values[:, None] for values in self.parameter_function(rows)(self.coefficients))
        counts = np.arange(400)
        with np.errstate(divide="ignore"):
            mass = np.exp(
                oracle.log_pmf(self.family, counts, mean * np.asarray(months).reshape(-1, 1), dispersion, zero)
            )
        return mass @ counts, mass @ counts**2 - (mass @ counts) ** 2

    def expected(self, rows):
        """Return the expected claims, before the off-balance factor."""
        mean, _, zero = self.parameter_function(rows)(self.coefficients)
        return mean * (1 - zero) * rows["months"].to_numpy()

    def tariff(self, rows):
        """Return the mean and variance of a year's claims as priced: rebalanced, and at the control's fixed value."""
        return self.moments(rows.assign(year=PRICED_YEAR), MONTHS * self.rebalancing)

    @cached_property
    def level_error(self):
        """The slopes of the log off-balance factor on the coefficients, and its residual variance.

        They come from regressing each unit's influence on that factor on its influence on the coefficients.
        """
        rows, root = self.rows, np.sqrt(self.unit_weights)
        parameters_at, months, count = (
            self.parameter_function(rows),
            rows["months"].to_numpy(),
            rows["count"].to_numpy(),
        )
        on_coefficients = oracle.slopes(self.unit_log_likelihoods, self.coefficients, 1e-6) @ self.covariance
        on_total = oracle.slopes(
            lambda beta: np.log(count @ (parameters_at(beta)[0] * (1 - parameters_at(beta)[2]) * months)),
            self.coefficients,
            1e-6,
        )
        direct = (rows["claims"].to_numpy() - self.expected(rows) * self.rebalancing) / (count @ rows["claims"])
        influence = root * (direct - on_coefficients @ on_total)
        slopes = np.linalg.lstsq(root[:, None] * on_coefficients, influence)[0]
        return slopes, np.sum((influence - root * (on_coefficients @ slopes)) ** 2)

    def interval(self, figure, on_log=True):
        """Return a function of the coefficients and the off-balance factor, with any limits by the delta method."""
        link, inverse = (np.log, np.exp) if on_log else (np.asarray, np.asarray)
        slopes, variance = self.level_error

        def linked(beta):
            return link(
                figure(beta[:-1], self.rebalancing * np.exp(slopes @ (beta[:-1] - self.coefficients) + beta[-1]))
            )

        beta, covariance = np.append(self.coefficients, 0), linalg.block_diag(self.covariance, variance)
        gradient = np.atleast_2d(oracle.slopes(linked, beta, 1e-6))
        margin = Z * np.sqrt((gradient @ covariance * gradient).sum(axis=1))
        margin[margin < 1e-8] = np.nan
        return [inverse(linked(beta) + shift) for shift in (0 * np.nan_to_num(margin), -margin, margin)]

    @cached_property
    def statistics(self):
        rows, size = self.rows, len(self.coefficients)
        log_likelihood = self.total_log_likelihood(self.coefficients)
        count, claims = rows["count"].to_numpy(), rows["claims"].to_numpy()
        expected, variance = self.moments(rows, rows["months"])
        claimed, dispersion = claims > 0, self.parameter_function(rows)(self.coefficients)[1]
        counts = "nbi" if "dispersion" in self.terms else "poisson"
        saturated = count[claimed] @ oracle.log_pmf(counts, claims[claimed], claims[claimed], dispersion[claimed])
        return pd.Series(
            {
                "n": count.sum(),
                "parameters": size,
                "log_likelihood": log_likelihood,
                "global_deviance": -2 * log_likelihood,
                "aic": -2 * log_likelihood + 2 * size,
                "sbc": -2 * log_likelihood + np.log(count.sum()) * size,
                "residual_deviance": 2 * (saturated - log_likelihood),
                "pearson_chi2": count @ ((claims - expected) ** 2 / variance),
                "residual_df": count.sum() - size,
            }
        )


@cache
def fitted(name):
    return Fit(MODELS[name])
