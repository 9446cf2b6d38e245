"""This module holds the cases that check the coverage of confidence intervals.

Each case fits one simulated book. For each interval it returns 1 if that covers the truth, 0 if it does not, and NaN if
the fit gave no interval.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import ratefit
from benchmarks.coverage.books import LAWS, RATE, Random, fit, fit_counts, gamma_claims, lagrangian_claims, risks

Coverage = dict[str, float]


def covers(rows: pd.DataFrame, truth: float) -> float:
    """Return whether the interval in the last of these rows covers the truth."""
    lower, upper = rows[["lower", "upper"]].iloc[-1]
    return np.nan if np.isnan(lower) else float(lower <= truth <= upper)


def wald_covers(value: float, std_error: float, truth: float) -> float:
    """Return whether the 95% Wald interval of an estimate covers the truth."""
    return np.nan if np.isnan(std_error) else float(abs(value - truth) <= 1.96 * std_error)


def rate_coverage(run: ratefit.Run, base: float = RATE, relativity: float = 2.0) -> Coverage:
    """Return whether the intervals of the base rate and of group b's relativity cover the truth."""
    table = run.relativities
    return {"base rate": covers(table[:1], base), "relativity": covers(table[table["level"] == "b"], relativity)}


def coefficient_covers(run: ratefit.Run, parameter: str, truth: float, term: str = "intercept") -> float:
    table = run.parameters
    return covers(table[(table["parameter"] == parameter) & (table["term"] == term)], truth)


def index_covers(run: ratefit.Run, truth: float, years: int = 3, claims: int = 1, **classes: object) -> float:
    """Return whether the interval of group a's bonus-malus index covers the truth."""
    return covers(run.bonus_malus(years, claims, classes={"group": "a"} | classes), truth)


def gamma_index(a: float, rate: float, years: int = 3, claims: int = 1) -> float:
    """Return the true bonus-malus index for a gamma risk level with variance `a`."""
    return 100 * (1 + a * claims) / (1 + a * years * rate)


@cache
def true_index(family: str) -> float:
    """Return group a's true bonus-malus index after three years and one claim, by numerical integration."""
    first_moment, second_moment = (LAWS[family][1].expect(lambda z, k=k: z**k * np.exp(-3 * RATE * z)) for k in (1, 2))
    return 100 * second_moment / first_moment


def mixed_poisson(family: str, random: Random) -> Coverage:
    book = risks(random, 10_000)
    dispersion, law = LAWS[family]
    risk_levels = law.rvs(len(book), random_state=random)
    run = fit_counts(book.assign(claims=random.poisson(book["rate"] * risk_levels)), family=family)
    return rate_coverage(run) | {
        "dispersion": coefficient_covers(run, "dispersion", np.log(dispersion)),
        "index": index_covers(run, true_index(family)),
    }


def lagrangian(random: Random) -> Coverage:
    book = risks(random, 5000)
    zeta = np.full(5000, 0.2)
    book["claims"] = lagrangian_claims(random, book["rate"].to_numpy() * (1 - zeta), zeta)
    run = fit_counts(book, family="lagrangian", std_errors="expected")
    row = run.comparison.iloc[0]
    return rate_coverage(run) | {
        "zeta": wald_covers(row["dispersion"], row["dispersion_std_error"], 0.2),
        "theta": wald_covers(row["theta"], row["theta_std_error"], RATE * 0.8),
    }


def zero_inflated(random: Random) -> Coverage:
    book = risks(random, 10_000)
    can_claim = random.random(10_000) > 0.3
    run = fit_counts(book.assign(claims=random.poisson(book["rate"] / 0.7 * can_claim)), family="zip")
    return rate_coverage(run) | {"zero share": coefficient_covers(run, "zero", special.logit(0.3))}


def quasi_poisson(random: Random) -> Coverage:
    book = risks(random, 2000)
    book = gamma_claims(random, book, book["rate"], 1 / book["rate"])
    return rate_coverage(fit_counts(book, family="nbii", method="moment"))


def additive(random: Random) -> Coverage:
    book = risks(random, 5000)
    run = fit_counts(gamma_claims(random, book, book["rate"], 0.5), family="nbi", link="identity")
    return rate_coverage(run, relativity=RATE)


def slopes(random: Random) -> Coverage:
    book = risks(random, 2000)
    book = gamma_claims(random, book, book["rate"] * np.exp(0.6 * book["x1"]), np.exp(0.4 * book["x2"]))
    run = fit(book, family="nbi", mean=["group", "x1"], dispersion=["x2"])
    group_a = book[book["group"] == "a"]
    class_index = gamma_index(np.exp(0.4 * group_a["x2"].mean()), RATE * np.exp(0.6 * group_a["x1"]).mean())
    return {
        "slope": covers(run.relativities, np.exp(0.6)),
        "dispersion's slope": coefficient_covers(run, "dispersion", 0.4, "x2"),
        "class's index": index_covers(run, class_index),
        "named risk's index": index_covers(run, gamma_index(1.0, RATE * np.exp(0.6)), x1=1, x2=0),
    }


def spline_and_control(random: Random) -> Coverage:
    book = risks(random, 500, years=4).assign(age=random.integers(20, 81, 2000))
    book["claims"] = random.poisson(book["rate"] * 1.1 ** book["year"] * 0.99 ** book["age"] * 2)
    run = fit(
        book, mean=["group", "age", "year"], variables={"age": {"spline": 3}, "year": {"type": "factor", "price_at": 3}}
    )
    ages = run.relativities.query("term == 'age'")
    base_age = int(ages["level"][ages["relativity"] == 1].item())
    return {"spline at its end": covers(ages, 0.99 ** (80 - base_age)), "control": covers(run.controls[:1], 1.1**-3)}


def panel(random: Random) -> Coverage:
    book = risks(random, 600, years=5)
    book = gamma_claims(random, book, book["rate"], 1.0)
    run = fit(book, family="nbi", policy="policy")
    robust = fit(book, policy="policy", std_errors="robust")
    return rate_coverage(run) | {
        "dispersion": coefficient_covers(run, "dispersion", 0.0),
        "index": index_covers(run, gamma_index(1.0, RATE)),
        "robust Poisson's relativity": rate_coverage(robust)["relativity"],
    }


def low_volume_levels(random: Random) -> Coverage:
    sizes = {"a": 1000, "1": 1, "2": 2, "5": 5, "10": 10, "20": 20, "50": 50}
    book = risks(random, sum(sizes.values())).assign(group=np.repeat(list(sizes), list(sizes.values())))
    table = fit_counts(gamma_claims(random, book, book["rate"] * 0 + 2, 0.5), std_errors="robust").relativities
    return {f"level of {level}": covers(table[table["level"] == level], 1.0) for level in list(sizes)[1:]}


def rebalanced(random: Random) -> Coverage:
    book = risks(random, 3000)
    book["claims"] = random.poisson(book["rate"] * random.lognormal(-0.72, 1.2, 3000))
    table = fit_counts(book, family=["pln", "piga"], rebalance=True).relativities
    return {f"`{name}` base rate": covers(rows[:1], RATE) for name, rows in table.groupby("model", sort=False)}


def rebalanced_panel(random: Random) -> Coverage:
    book = risks(random, 500, years=4)
    book = gamma_claims(random, book, book["rate"] * np.exp(book["x1"]), 1.0)
    run = fit(book, family="nbi", policy="policy", mean=["group", "x1"], rebalance=True)
    return {"base rate": rate_coverage(run)["base rate"]}


def nearly_poisson(random: Random) -> Coverage:
    book = risks(random, 500)
    run = fit_counts(gamma_claims(random, book, book["rate"], 0.2), family="nbi")
    indices = {f"index after {k} claims": index_covers(run, gamma_index(0.2, RATE, 5, k), 5, k) for k in (0, 4)}
    return indices | {"dispersion": coefficient_covers(run, "dispersion", np.log(0.2))}


def simulate_panel(random: Random, policies: int) -> pd.DataFrame:
    """Return a panel of three years for each policy, with a slope in `x1`."""
    book = risks(random, policies, years=3)
    return gamma_claims(random, book, book["rate"] * np.exp(book["x1"] / 2), 1.0)


@cache
def model_and_true_scores() -> tuple[ratefit.Run, pd.Series]:
    """Return a panel model, and its scores on so many new policies that they can be taken as the truth."""
    random = np.random.default_rng(0)
    training = simulate_panel(random, 300).assign(policy=lambda rows: -1 - rows["policy"])
    run = fit(training, family="nbi", mean=["group", "x1"], policy="policy")
    return run, run.validate(holdout=simulate_panel(random, 200_000)).iloc[0]


def holdout_scores(random: Random) -> Coverage:
    run, truth = model_and_true_scores()
    row = run.validate(holdout=simulate_panel(random, 1000)).iloc[0]
    names = ("log_score", "joint_log_score", "poisson_deviance", "gini", "balance")
    return {f"`{name}`": wald_covers(row[name], row[f"{name}_std_error"], truth[name]) for name in names}


CASES = {f"`{family}`, 10,000 policies": partial(mixed_poisson, family) for family in LAWS} | {
    "`zip`, 10,000": zero_inflated,
    "`lagrangian`, 5,000, `expected` errors": lagrangian,
    "Quasi-Poisson, 2,000": quasi_poisson,
    "Additive `nbi`, 5,000": additive,
    "`nbi` with slopes, 2,000": slopes,
    "Poisson with a spline and a control, 2,000": spline_and_control,
    "Panel, 600 over 5 years": panel,
    "Robust Poisson on thin levels, at a mean of 2 and a variance of 4": low_volume_levels,
    "Rebalanced, 3,000 Poisson-lognormal": rebalanced,
    "Rebalanced panel with a steep slope, 500 over 4 years": rebalanced_panel,
    "`nbi` at a = 0.2, 500": nearly_poisson,
    "Hold-out scores, 1,000 over 3 years": holdout_scores,
}
