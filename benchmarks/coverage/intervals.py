"""Each case fits one simulated book, and says whether each interval held the truth: NaN where there is none."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import ratefit
from benchmarks.coverage.books import LAWS, RATE, Random, fit, fit_counts, gamma_claims, lagrangian_claims, risks

Held = dict[str, float]


def holds(rows: pd.DataFrame, truth: float) -> float:
    lower, upper = rows[["lower", "upper"]].iloc[-1]
    return np.nan if np.isnan(lower) else float(lower <= truth <= upper)


def within(value: float, error: float, truth: float) -> float:
    return np.nan if np.isnan(error) else float(abs(value - truth) <= 1.96 * error)


def rates(run: ratefit.Run, base: float = RATE, relativity: float = 2.0) -> Held:
    table = run.relativities
    return {"base rate": holds(table[:1], base), "relativity": holds(table[table["level"] == "b"], relativity)}


def coefficient(run: ratefit.Run, parameter: str, truth: float, term: str = "intercept") -> float:
    table = run.parameters
    return holds(table[(table["parameter"] == parameter) & (table["term"] == term)], truth)


def index(run: ratefit.Run, truth: float, years: int = 3, claims: int = 1, **classes: object) -> float:
    return holds(run.bonus_malus(years, claims, classes={"group": "a"} | classes), truth)


def gamma_index(a: float, rate: float, years: int = 3, claims: int = 1) -> float:
    return 100 * (1 + a * claims) / (1 + a * years * rate)


@cache
def true_index(family: str) -> float:
    below, above = (LAWS[family][1].expect(lambda z, k=k: z**k * np.exp(-3 * RATE * z)) for k in (1, 2))
    return 100 * above / below


def mixed(family: str, random: Random) -> Held:
    book, (dispersion, law) = risks(random, 10_000), LAWS[family]
    run = fit_counts(
        book.assign(claims=random.poisson(book["rate"] * law.rvs(len(book), random_state=random))), family=family
    )
    return rates(run) | {
        "dispersion": coefficient(run, "dispersion", np.log(dispersion)),
        "index": index(run, true_index(family)),
    }


def generalized(random: Random) -> Held:
    book, zeta = risks(random, 5000), np.full(5000, 0.2)
    book["claims"] = lagrangian_claims(random, book["rate"].to_numpy() * (1 - zeta), zeta)
    run = fit_counts(book, family="lagrangian", std_errors="expected")
    row = run.comparison.iloc[0]
    spread = {"zeta": within(row["dispersion"], row["dispersion_std_error"], 0.2)}
    return rates(run) | spread | {"theta": within(row["theta"], row["theta_std_error"], RATE * 0.8)}


def inflated(random: Random) -> Held:
    book = risks(random, 10_000)
    run = fit_counts(
        book.assign(claims=random.poisson(book["rate"] / 0.7 * (random.random(10_000) > 0.3))), family="zip"
    )
    return rates(run) | {"zero share": coefficient(run, "zero", special.logit(0.3))}


def by_moments(random: Random) -> Held:
    book = risks(random, 2000)
    return rates(fit_counts(gamma_claims(random, book, book["rate"], 1 / book["rate"]), family="nbii", method="moment"))


def additive(random: Random) -> Held:
    book = risks(random, 5000)
    return rates(
        fit_counts(gamma_claims(random, book, book["rate"], 0.5), family="nbi", link="identity"), relativity=RATE
    )


def slopes(random: Random) -> Held:
    book = risks(random, 2000)
    book = gamma_claims(random, book, book["rate"] * np.exp(0.6 * book["x1"]), np.exp(0.4 * book["x2"]))
    run, own = fit(book, family="nbi", mean=["group", "x1"], dispersion=["x2"]), book[book["group"] == "a"]
    return {
        "slope": holds(run.relativities, np.exp(0.6)),
        "dispersion's slope": coefficient(run, "dispersion", 0.4, "x2"),
        "class's index": index(run, gamma_index(np.exp(0.4 * own["x2"].mean()), RATE * np.exp(0.6 * own["x1"]).mean())),
        "named risk's index": index(run, gamma_index(1.0, RATE * np.exp(0.6)), x1=1, x2=0),
    }


def curves(random: Random) -> Held:
    book = risks(random, 500, years=4).assign(age=random.integers(20, 81, 2000))
    book["claims"] = random.poisson(book["rate"] * 1.1 ** book["year"] * 0.99 ** book["age"] * 2)
    run = fit(
        book, mean=["group", "age", "year"], variables={"age": {"spline": 3}, "year": {"type": "factor", "price_at": 3}}
    )
    ages = run.relativities.query("term == 'age'")
    middle = int(ages["level"][ages["relativity"] == 1].item())
    return {"spline at its end": holds(ages, 0.99 ** (80 - middle)), "control": holds(run.controls[:1], 1.1**-3)}


def panel(random: Random) -> Held:
    book = risks(random, 600, years=5)
    book = gamma_claims(random, book, book["rate"], 1.0)
    run, robust = fit(book, family="nbi", policy="policy"), fit(book, policy="policy", std_errors="robust")
    own = {"dispersion": coefficient(run, "dispersion", 0.0), "index": index(run, gamma_index(1.0, RATE))}
    return rates(run) | own | {"robust Poisson's relativity": rates(robust)["relativity"]}


def thin(random: Random) -> Held:
    sizes = {"a": 1000, "1": 1, "2": 2, "5": 5, "10": 10, "20": 20, "50": 50}
    book = risks(random, sum(sizes.values())).assign(group=np.repeat(list(sizes), list(sizes.values())))
    table = fit_counts(gamma_claims(random, book, book["rate"] * 0 + 2, 0.5), std_errors="robust").relativities
    return {f"level of {level}": holds(table[table["level"] == level], 1.0) for level in list(sizes)[1:]}


def rebalanced(random: Random) -> Held:
    book = risks(random, 3000)
    book["claims"] = random.poisson(book["rate"] * random.lognormal(-0.72, 1.2, 3000))
    table = fit_counts(book, family=["pln", "piga"], rebalance=True).relativities
    return {f"`{name}` base rate": holds(rows[:1], RATE) for name, rows in table.groupby("model", sort=False)}


def rebalanced_panel(random: Random) -> Held:
    book = risks(random, 500, years=4)
    book = gamma_claims(random, book, book["rate"] * np.exp(book["x1"]), 1.0)
    run = fit(book, family="nbi", policy="policy", mean=["group", "x1"], rebalance=True)
    return {"base rate": rates(run)["base rate"]}


def nearly_poisson(random: Random) -> Held:
    book = risks(random, 500)
    run = fit_counts(gamma_claims(random, book, book["rate"], 0.2), family="nbi")
    indices = {f"index after {k} claims": index(run, gamma_index(0.2, RATE, 5, k), 5, k) for k in (0, 4)}
    return indices | {"dispersion": coefficient(run, "dispersion", np.log(0.2))}


def later(random: Random, policies: int) -> pd.DataFrame:
    book = risks(random, policies, years=3)
    return gamma_claims(random, book, book["rate"] * np.exp(book["x1"] / 2), 1.0)


@cache
def scored() -> tuple[ratefit.Run, pd.Series]:
    """A panel model, and its scores on so many newcomers that they are known."""
    random = np.random.default_rng(0)
    first = later(random, 300).assign(policy=lambda rows: -1 - rows["policy"])
    run = fit(first, family="nbi", mean=["group", "x1"], policy="policy")
    return run, run.validate(holdout=later(random, 200_000)).iloc[0]


def scores(random: Random) -> Held:
    run, truth = scored()
    row, names = run.validate(holdout=later(random, 1000)).iloc[0], ("log_score", "joint_log_score", "poisson_deviance")
    return {f"`{n}`": within(row[n], row[f"{n}_std_error"], truth[n]) for n in (*names, "gini", "balance")}


CASES = {f"`{family}`, 10,000 policies": partial(mixed, family) for family in LAWS} | {
    "`zip`, 10,000": inflated,
    "`lagrangian`, 5,000, `expected` errors": generalized,
    "Quasi-Poisson, 2,000": by_moments,
    "Additive `nbi`, 5,000": additive,
    "`nbi` with slopes, 2,000": slopes,
    "Poisson with a spline and a control, 2,000": curves,
    "Panel, 600 over 5 years": panel,
    "Robust Poisson on thin levels, at a mean of 2 and a variance of 4": thin,
    "Rebalanced, 3,000 Poisson-lognormal": rebalanced,
    "Rebalanced panel with a steep slope, 500 over 4 years": rebalanced_panel,
    "`nbi` at a = 0.2, 500": nearly_poisson,
    "Hold-out scores, 1,000 over 3 years": scores,
}
