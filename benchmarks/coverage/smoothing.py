"""This module holds the cases for penalised terms, `auto` bands and groups, and the search for interactions.

Each case fits one simulated book, and returns shares that are then averaged over the books.
"""

from functools import partial

import numpy as np
import pandas as pd

import ratefit
from benchmarks.coverage.books import Random

Shares = dict[str, float]

POLICIES, RATE, AGES = 20_000, 0.2, np.arange(20, 80)
BASE_INDEX = 30  # The index in AGES of the base age, 50.
SMOOTH = {"mean": ["age"], "variables": {"age": {"smooth": True, "base": 50}}}
CURVES = {
    "a U": 0.6 * ((AGES - 55) / 35) ** 2 + 0.5 * np.exp(-(AGES - 20) / 4),
    "a wave": 0.25 * np.sin(AGES / 5),
    "a faint slope": 0.003 * AGES,
    "a jump": 0.5 * (AGES < 30),
}


def simulate_book(random: Random, effect: np.ndarray, size: int = POLICIES) -> pd.DataFrame:
    """Return a book in which `age` has this effect on the log frequency. `level` is `age` with shuffled labels."""
    row = random.integers(len(effect), size=size)
    labels = np.array([f"L{number:03}" for number in random.permutation(len(effect))])
    frame = pd.DataFrame({"age": 20 + row, "level": labels[row], "effect": effect[row]})
    return frame.assign(claims=random.poisson(RATE * np.exp(frame["effect"])))


def fit(frame: pd.DataFrame, **keys: object) -> ratefit.Run:
    return ratefit.fit({"claims": "claims", "family": "poisson"} | keys, frame, threads=1)


def term_relativities(run: ratefit.Run, term: str) -> pd.DataFrame:
    return run.relativities.query("term == @term")


def share_covered(rows: pd.DataFrame, effect: np.ndarray) -> float:
    """Return the share of the relativities' intervals that cover the true effects, which are on the log scale."""
    is_covered = (np.log(rows["lower"]) <= effect) & (effect <= np.log(rows["upper"]))
    return float(is_covered[rows["lower"].notna()].mean())


def curve(effect: np.ndarray, random: Random) -> Shares:
    rows = term_relativities(fit(simulate_book(random, effect), **SMOOTH), "age")
    return {"steps covered": share_covered(rows, effect - effect[BASE_INDEX])}


def random_walk(random: Random) -> Shares:
    return curve(np.cumsum(random.normal(0, 0.07, len(AGES))), random)


def noise(random: Random) -> Shares:
    run = fit(simulate_book(random, np.zeros(len(AGES))), **SMOOTH)
    rows = term_relativities(run, "age")
    return {
        "steps within 5% of 1": float((np.abs(np.log(rows["relativity"])) < 0.05).mean()),
        "under 3 effective parameters": run.terms["effective_df"].iloc[-1] < 3,
        "steps covered": share_covered(rows, np.zeros(len(AGES))),
    }


def jump(random: Random) -> Shares:
    rows = term_relativities(fit(simulate_book(random, CURVES["a jump"]), **SMOOTH), "age")
    falls = -np.diff(np.log(rows["relativity"]))
    return {
        "steps covered": share_covered(rows, CURVES["a jump"]),
        "two thirds of it in the right step": falls[9] > 1 / 3,
    }


def monotone(random: Random) -> Shares:
    effect = -0.6 / (1 + np.exp((35 - AGES) / 4))
    keys = {"age": {"smooth": "decreasing", "base": 50}}
    rows = term_relativities(fit(simulate_book(random, effect), mean=["age"], variables=keys), "age")
    return {
        "never rises": (np.diff(rows["relativity"]) <= 0).all(),
        "steps covered": share_covered(rows, effect - effect[BASE_INDEX]),
    }


def dispersion(random: Random) -> Shares:
    frame = simulate_book(random, np.zeros(len(AGES)))
    effect = (AGES - 50) / 30
    risk_variance = np.exp(effect[frame["age"] - 20])
    frame["claims"] = random.poisson(random.gamma(1 / risk_variance, risk_variance))
    rows = fit(frame, family="nbi", dispersion=["age"], variables=SMOOTH["variables"]).parameters.query("term == 'age'")
    truth = np.delete(effect, BASE_INDEX)  # The base age has no coefficient.
    return {"steps covered": float(((rows["lower"] <= truth) & (truth <= rows["upper"])).mean())}


def credibility(levels: int, random: Random) -> Shares:
    frame = simulate_book(random, random.normal(0, 0.3, levels))
    rows = term_relativities(fit(frame, mean=["level"], variables={"level": {"credibility": True}}), "level")
    return {"levels covered": share_covered(rows, frame.groupby("level")["effect"].first().to_numpy())}


def near(random: Random) -> Shares:
    x, y = random.random((2, 150))
    effect = 0.4 * np.sin(5 * x) * np.cos(4 * y)
    frame = simulate_book(random, effect).assign(x=lambda rows: x[rows["age"] - 20], y=lambda rows: y[rows["age"] - 20])
    rows = term_relativities(fit(frame, mean=["level"], variables={"level": {"near": ["x", "y"]}}), "level")
    centred_effects = frame.groupby("level")["effect"].first().to_numpy() - frame["effect"].mean()
    return {"levels covered": share_covered(rows, centred_effects)}


def auto_bands(random: Random) -> Shares:
    keys = {"mean": ["age"], "variables": {"age": {"bands": "auto"}}}
    three_bands = np.select([AGES < 30, AGES < 60], [0.6, 0.0], -0.5)
    cuts = fit(simulate_book(random, three_bands), **keys).record["auto"]["age"]["bands"]
    binning_of_noise = fit(simulate_book(random, np.zeros(len(AGES))), **keys).record["auto"]["age"]
    return {
        "both cuts exact": cuts == [30, 60],
        "within a year": len(cuts) == 2 and np.abs(np.subtract(cuts, [30, 60])).max() <= 1,
        "one band for noise": "groups" in binning_of_noise,
    }


def auto_groups(random: Random) -> Shares:
    keys = {"mean": ["level"], "variables": {"level": {"groups": "auto"}}}
    frame = simulate_book(random, np.repeat([-0.5, 0.0, 0.5], 5))
    groups = fit(frame, **keys).record["auto"]["level"]["groups"]
    groups_of_noise = fit(simulate_book(random, np.zeros(60)), **keys).record["auto"]["level"]["groups"]
    true_groups = [sorted(set(rows["level"])) for _, rows in frame.groupby("effect")]
    return {
        "all 15 levels right": list(groups.values()) == true_groups,
        "one group for 60 levels of noise": len(groups_of_noise) == 1,
    }


def interactions(random: Random) -> Shares:
    frame = simulate_book(random, CURVES["a U"]).assign(power=random.integers(30, size=POLICIES))
    frame = frame.assign(make=random.choice(list("ABCDEFGH"), POLICIES), use=random.choice(["own", "trade"], POLICIES))
    variables = {"age": {"smooth": True}, "power": {"smooth": True}, "make": {"credibility": True}}
    config = {"claims": "claims", "family": "poisson", "mean": ["age", "power", "make", "use"], "variables": variables}
    rate_with_interaction = RATE * np.exp(frame["effect"] + 0.6 * ((frame["age"] < 32) & (frame["power"] >= 18)))

    def added_terms(policies: pd.DataFrame) -> list[str]:
        return list(ratefit.select(config, policies, interactions=True).steps["term"][1:])

    return {
        "none added where there is none": not added_terms(frame),
        "the true one, alone": added_terms(frame.assign(claims=random.poisson(rate_with_interaction))) == ["age:power"],
    }


def wide_book(random: Random, number_count: int, value_count: int) -> tuple[pd.DataFrame, np.ndarray, dict]:
    """Return a book of many related numbers, the true effect that three of them have, and the config's keys."""
    common = random.normal(size=(POLICIES, 1))
    ranks = pd.DataFrame(common + random.normal(size=(POLICIES, number_count))).rank(pct=True)
    frame = np.ceil(ranks * value_count - 1).astype(int).add_prefix("x")
    effect = 0.25 * np.sin(6 * np.arange(value_count) / value_count)
    frame["rate"] = RATE * np.exp(effect[frame[["x0", "x1", "x2"]]].sum(axis=1))
    variables = {f"x{number}": {"smooth": True, "base": value_count // 2} for number in range(number_count)}
    keys = {"mean": list(variables), "variables": variables}
    return frame.assign(claims=random.poisson(frame["rate"])), effect - effect[value_count // 2], keys


def wide_model(random: Random) -> Shares:
    frame, effect, keys = wide_book(random, number_count=12, value_count=100)
    run = fit(frame, **keys)
    quotes = run.predict(frame[:500], intervals=True)
    return {
        "steps of a wave covered": share_covered(term_relativities(run, "x0"), effect),
        "steps of noise covered": share_covered(term_relativities(run, "x5"), 0 * effect),
        "premiums covered": quotes["rate"].between(quotes["premium_lower"], quotes["premium_upper"]).mean(),
    }


def many_pairs(random: Random) -> Shares:
    frame, _, keys = wide_book(random, number_count=16, value_count=12)
    with_pair = frame["rate"] * np.exp(0.6 * ((frame["x0"] < 4) & (frame["x7"] >= 6)))

    def added_terms(policies: pd.DataFrame) -> list[str]:
        return [term for term in fit(policies, **keys, interactions="auto").terms["term"] if ":" in term]

    return {
        "none added where there is none": not added_terms(frame),
        "the true one, alone": added_terms(frame.assign(claims=random.poisson(with_pair))) == ["x0:x7"],
    }


def null_term_p_value(key: str, column: str, random: Random) -> Shares:
    """Return the p-value that `anova` gives a penalised term with no true effect."""
    config = {"claims": "claims", "family": "poisson", "mean": [column], "variables": {column: {key: True}}}
    return {
        f"`{key}`, 60 levels": ratefit.anova(config, simulate_book(random, np.zeros(len(AGES))))["p_value"].iloc[-1]
    }


CASES = {f"`smooth` of {name}": partial(curve, effect) for name, effect in CURVES.items()} | {
    "`smooth` of a jump": jump,
    "`smooth` of a random walk": random_walk,
    "`smooth` of noise": noise,
    "`smooth: decreasing`": monotone,
    "`smooth` in the dispersion of `nbi`": dispersion,
    "`credibility`, 40 levels": partial(credibility, 40),
    "`credibility`, 1,000 levels": partial(credibility, 1000),
    "`near`, 150 levels": near,
    "`bands: auto`, three true bands": auto_bands,
    "`groups: auto`, three true groups": auto_groups,
    "`select --interactions`, six pairs": interactions,
    "A wide model, 12 curves": wide_model,
    "`interactions: auto`, 120 pairs": many_pairs,
}
TESTS = {
    "`anova` of a `smooth` of noise": partial(null_term_p_value, "smooth", "age"),
    "`anova` of `credibility` on noise": partial(null_term_p_value, "credibility", "level"),
}
