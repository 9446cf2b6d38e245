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
    """A term's columns, by the level that parameters.csv gives each."""
    if term == "age":
        heights = np.asarray(patsy.cr(rows["age"], knots=KNOTS[1:2], lower_bound=KNOTS[0], upper_bound=KNOTS[2]))
        return {str(KNOTS[0]): heights[:, 0], str(KNOTS[2]): heights[:, 2]}
    if ":" in term:
        left, right = (columns(rows, each).items() for each in term.split(":"))
        return {f"{first}:{second}": one & other for first, one in left for second, other in right}
    if term in CONTRASTS:
        return {str(level): rows[term] == level for level in CONTRASTS[term]}
    return {"": np.log(rows["size"]) if term == "size" else np.ones(len(rows))}


class Fit:
    def __init__(self, keys, rows=BOOK, panel=False):
        self.keys, self.rows, self.panel, self.family = keys, rows, panel, keys["family"]
        self.additive = keys.get("link") == "identity"
        self.terms = {name: ["intercept", *keys.get(name, [])] for name in ["mean", *PARAMETERS[self.family]]}
        self.labels = [
            (name, term, level) for name, terms in self.terms.items() for term in terms for level in columns(rows, term)
        ]
        self.unit_weight = (rows.groupby("policy")["count"].first() if panel else rows["count"]).to_numpy()
        self.by_unit = self.log_likelihoods(rows, panel=panel)
        start = np.zeros(len(self.labels))
        start[0] = 0.1 if self.additive else -2.3
        with np.errstate(all="ignore"):
            self.at = optimize.minimize(lambda at: -np.nan_to_num(self.height(at), nan=-1e12), start).x
        hessian = oracle.slopes(lambda at: oracle.slopes(self.height, at), self.at)
        for _ in range(3):
            self.at = self.at - np.linalg.solve(hessian, oracle.slopes(self.height, self.at, 1e-6))
        self.covariance = np.linalg.inv(-hessian)
        self.rebalancing = rows["count"] @ rows["claims"] / (rows["count"] @ self.expected(rows))

    def height(self, at):
        return self.unit_weight @ self.by_unit(at)

    def parts(self, rows):
        """A function from the coefficients to each row's monthly mean with its offset, dispersion and zero share."""
        matrices = {
            name: np.column_stack([each for term in terms for each in columns(rows, term).values()]).astype(float)
            for name, terms in self.terms.items()
        }
        own = {name: np.array([label[0] == name for label in self.labels]) for name in self.terms}
        offset = rows["discount"].to_numpy() if "offset" in self.keys else 1.0

        def parts(at):
            linear = {name: matrix @ at[own[name]] for name, matrix in matrices.items()}
            absent = np.full(len(rows), -np.inf)
            mean = offset * (linear["mean"] if self.additive else np.exp(linear["mean"]))
            return mean, np.exp(linear.get("dispersion", absent)), special.expit(linear.get("zero", absent))

        return parts

    def log_likelihoods(self, rows, scale=1.0, panel=False):
        """A function from the coefficients to the log-probability of each row, or of each policy in a panel."""
        parts, claims, months = self.parts(rows), rows["claims"].to_numpy(), rows["months"].to_numpy()
        policy = rows.groupby("policy").ngroup().to_numpy()

        def each(at):
            mean, dispersion, zero = parts(at)
            mean = scale * mean * months
            if not panel:
                return oracle.log_pmf(self.family, claims, mean, dispersion, zero)
            shape = np.exp(-np.bincount(policy, months * np.log(dispersion)) / np.bincount(policy, months))
            total, load = np.bincount(policy, claims), np.bincount(policy, mean)
            split = np.bincount(policy, claims * np.log(mean) - special.gammaln(claims + 1))
            gammas = special.gammaln(shape + total) - special.gammaln(shape)
            return split + gammas + shape * np.log(shape) - (shape + total) * np.log(shape + load)

        return each

    def moments(self, rows, months):
        """The mean and variance of each row's claims over some months, by summing its probabilities."""
        mean, dispersion, zero = (each[:, None] for each in self.parts(rows)(self.at))
        counts = np.arange(400)
        with np.errstate(divide="ignore"):
            mass = np.exp(
                oracle.log_pmf(self.family, counts, mean * np.asarray(months).reshape(-1, 1), dispersion, zero)
            )
        return mass @ counts, mass @ counts**2 - (mass @ counts) ** 2

    def expected(self, rows):
        """The fit's own expected claims, before rebalancing."""
        mean, _, zero = self.parts(rows)(self.at)
        return mean * (1 - zero) * rows["months"].to_numpy()

    def tariff(self, rows):
        """The mean and variance of a year's claims as priced: rebalanced, with the control held."""
        return self.moments(rows.assign(year=PRICED_YEAR), MONTHS * self.rebalancing)

    @cached_property
    def level_error(self):
        """Each unit's influence on the log rebalancing factor, regressed on its influence on the coefficients."""
        rows, root = self.rows, np.sqrt(self.unit_weight)
        parts, months, count = self.parts(rows), rows["months"].to_numpy(), rows["count"].to_numpy()
        on_coefficients = oracle.slopes(self.by_unit, self.at, 1e-6) @ self.covariance
        on_total = oracle.slopes(lambda at: np.log(count @ (parts(at)[0] * (1 - parts(at)[2]) * months)), self.at, 1e-6)
        direct = (rows["claims"].to_numpy() - self.expected(rows) * self.rebalancing) / (count @ rows["claims"])
        influence = root * (direct - on_coefficients @ on_total)
        slopes = np.linalg.lstsq(root[:, None] * on_coefficients, influence)[0]
        return slopes, np.sum((influence - root * (on_coefficients @ slopes)) ** 2)

    def interval(self, figure, on_log=True):
        """A function of the coefficients and the rebalancing factor, with limits by the delta method if it varies."""
        link, inverse = (np.log, np.exp) if on_log else (np.asarray, np.asarray)
        slopes, variance = self.level_error

        def linked(at):
            return link(figure(at[:-1], self.rebalancing * np.exp(slopes @ (at[:-1] - self.at) + at[-1])))

        at, covariance = np.append(self.at, 0), linalg.block_diag(self.covariance, variance)
        gradient = np.atleast_2d(oracle.slopes(linked, at, 1e-6))
        margin = Z * np.sqrt((gradient @ covariance * gradient).sum(axis=1))
        margin[margin < 1e-8] = np.nan
        return [inverse(linked(at) + shift) for shift in (0 * np.nan_to_num(margin), -margin, margin)]

    @cached_property
    def statistics(self):
        rows, height, size = self.rows, self.height(self.at), len(self.at)
        count, claims = rows["count"].to_numpy(), rows["claims"].to_numpy()
        expected, variance = self.moments(rows, rows["months"])
        claimed, dispersion = claims > 0, self.parts(rows)(self.at)[1]
        counts = "nbi" if "dispersion" in self.terms else "poisson"
        saturated = count[claimed] @ oracle.log_pmf(counts, claims[claimed], claims[claimed], dispersion[claimed])
        return pd.Series(
            {
                "n": count.sum(),
                "parameters": size,
                "log_likelihood": height,
                "global_deviance": -2 * height,
                "aic": -2 * height + 2 * size,
                "sbc": -2 * height + np.log(count.sum()) * size,
                "residual_deviance": 2 * (saturated - height),
                "pearson_chi2": count @ ((claims - expected) ** 2 / variance),
                "residual_df": count.sum() - size,
            }
        )


@cache
def fitted(name):
    return Fit(MODELS[name])
