"""Terms that learn their shape. Each case fits one simulated book, and gives shares that are averaged over books."""

from functools import partial

import numpy as np
import pandas as pd

import ratefit
from benchmarks.coverage.books import Random

Shares = dict[str, float]

POLICIES, RATE, AGES = 20_000, 0.2, np.arange(20, 80)
SMOOTH = {"mean": ["age"], "variables": {"age": {"smooth": True, "base": 50}}}
CURVES = {
    "a U": 0.6 * ((AGES - 55) / 35) ** 2 + 0.5 * np.exp(-(AGES - 20) / 4),
    "a wave": 0.25 * np.sin(AGES / 5),
    "a faint slope": 0.003 * AGES,
    "a jump": 0.5 * (AGES < 30),
}


def book(random: Random, effect: np.ndarray, size: int = POLICIES) -> pd.DataFrame:
    """`age` has the effect, and so has `level`, which is the same with no order."""
    row = random.integers(len(effect), size=size)
    labels = np.array([f"L{each:03}" for each in random.permutation(len(effect))])
    frame = pd.DataFrame({"age": 20 + row, "level": labels[row], "effect": effect[row]})
    return frame.assign(claims=random.poisson(RATE * np.exp(frame["effect"])))


def fit(frame: pd.DataFrame, **keys: object) -> ratefit.Run:
    return ratefit.fit({"claims": "claims", "family": "poisson"} | keys, frame, threads=1)


def rows_of(run: ratefit.Run, term: str) -> pd.DataFrame:
    return run.relativities.query("term == @term")


def covered(rows: pd.DataFrame, effect: np.ndarray) -> float:
    held = (np.log(rows["lower"]) <= effect) & (effect <= np.log(rows["upper"]))
    return float(held[rows["lower"].notna()].mean())


def curve(effect: np.ndarray, random: Random) -> Shares:
    return {"steps covered": covered(rows_of(fit(book(random, effect), **SMOOTH), "age"), effect - effect[30])}


def drawn(random: Random) -> Shares:
    return curve(np.cumsum(random.normal(0, 0.07, len(AGES))), random)


def noise(random: Random) -> Shares:
    run = fit(book(random, np.zeros(len(AGES))), **SMOOTH)
    rows = rows_of(run, "age")
    return {
        "steps within 5% of 1": float((np.abs(np.log(rows["relativity"])) < 0.05).mean()),
        "under 3 effective parameters": run.terms["effective_df"].iloc[-1] < 3,
        "steps covered": covered(rows, np.zeros(len(AGES))),
    }


def jump(random: Random) -> Shares:
    rows = rows_of(fit(book(random, CURVES["a jump"]), **SMOOTH), "age")
    falls = -np.diff(np.log(rows["relativity"]))
    return {"steps covered": covered(rows, CURVES["a jump"]), "two thirds of it in the right step": falls[9] > 1 / 3}


def monotone(random: Random) -> Shares:
    effect, keys = -0.6 / (1 + np.exp((35 - AGES) / 4)), {"age": {"smooth": "decreasing", "base": 50}}
    rows = rows_of(fit(book(random, effect), mean=["age"], variables=keys), "age")
    return {
        "never rises": (np.diff(rows["relativity"]) <= 0).all(),
        "steps covered": covered(rows, effect - effect[30]),
    }


def dispersion(random: Random) -> Shares:
    frame, effect = book(random, np.zeros(len(AGES))), (AGES - 50) / 30
    spread = np.exp(effect[frame["age"] - 20])
    frame["claims"] = random.poisson(random.gamma(1 / spread, spread))
    rows = fit(frame, family="nbi", dispersion=["age"], variables=SMOOTH["variables"]).parameters.query("term == 'age'")
    return {
        "steps covered": float(
            ((rows["lower"] <= np.delete(effect, 30)) & (np.delete(effect, 30) <= rows["upper"])).mean()
        )
    }


def credibility(levels: int, random: Random) -> Shares:
    frame = book(random, random.normal(0, 0.3, levels))
    rows = rows_of(fit(frame, mean=["level"], variables={"level": {"credibility": True}}), "level")
    return {"levels covered": covered(rows, frame.groupby("level")["effect"].first().to_numpy())}


def near(random: Random) -> Shares:
    x, y = random.random((2, 150))
    effect = 0.4 * np.sin(5 * x) * np.cos(4 * y)
    frame = book(random, effect).assign(x=lambda rows: x[rows["age"] - 20], y=lambda rows: y[rows["age"] - 20])
    rows = rows_of(fit(frame, mean=["level"], variables={"level": {"near": ["x", "y"]}}), "level")
    return {
        "levels covered": covered(rows, frame.groupby("level")["effect"].first().to_numpy() - frame["effect"].mean())
    }


def auto_bands(random: Random) -> Shares:
    keys = {"mean": ["age"], "variables": {"age": {"bands": "auto"}}}
    true, none = (
        fit(book(random, effect), **keys).record["auto"]["age"]
        for effect in (np.select([AGES < 30, AGES < 60], [0.6, 0.0], -0.5), np.zeros(len(AGES)))
    )
    close = len(true["bands"]) == 2 and np.abs(np.subtract(true["bands"], [30, 60])).max() <= 1
    return {
        "both cuts exact": true["bands"] == [30, 60],
        "within a year": close,
        "one band for noise": "groups" in none,
    }


def auto_groups(random: Random) -> Shares:
    keys = {"mean": ["level"], "variables": {"level": {"groups": "auto"}}}
    frame, none = book(random, np.repeat([-0.5, 0.0, 0.5], 5)), book(random, np.zeros(60))
    found, idle = (fit(each, **keys).record["auto"]["level"]["groups"] for each in (frame, none))
    true = [sorted(set(rows["level"])) for _, rows in frame.groupby("effect")]
    return {"all 15 levels right": list(found.values()) == true, "one group for 60 levels of noise": len(idle) == 1}


def pairs(random: Random) -> Shares:
    frame = book(random, CURVES["a U"]).assign(power=random.integers(30, size=POLICIES))
    frame = frame.assign(make=random.choice(list("ABCDEFGH"), POLICIES), use=random.choice(["own", "trade"], POLICIES))
    variables = {"age": {"smooth": True}, "power": {"smooth": True}, "make": {"credibility": True}}
    config = {"claims": "claims", "family": "poisson", "mean": ["age", "power", "make", "use"], "variables": variables}
    rate = RATE * np.exp(frame["effect"] + 0.6 * ((frame["age"] < 32) & (frame["power"] >= 18)))
    none, true = (
        list(ratefit.select(config, each, interactions=True).steps["term"][1:])
        for each in (frame, frame.assign(claims=random.poisson(rate)))
    )
    return {"none added where there is none": not none, "the true one, alone": true == ["age:power"]}


def tested(key: str, column: str, random: Random) -> Shares:
    config = {"claims": "claims", "family": "poisson", "mean": [column], "variables": {column: {key: True}}}
    return {f"`{key}`, 60 levels": ratefit.anova(config, book(random, np.zeros(len(AGES))))["p_value"].iloc[-1]}


CASES = {f"`smooth` of {name}": partial(curve, effect) for name, effect in CURVES.items()} | {
    "`smooth` of a jump": jump,
    "`smooth` of a random walk": drawn,
    "`smooth` of noise": noise,
    "`smooth: decreasing`": monotone,
    "`smooth` in the dispersion of `nbi`": dispersion,
    "`credibility`, 40 levels": partial(credibility, 40),
    "`credibility`, 1,000 levels": partial(credibility, 1000),
    "`near`, 150 levels": near,
    "`bands: auto`, three true bands": auto_bands,
    "`groups: auto`, three true groups": auto_groups,
    "`select --interactions`, six pairs": pairs,
}
TESTS = {
    "`anova` of a `smooth` of noise": partial(tested, "smooth", "age"),
    "`anova` of `credibility` on noise": partial(tested, "credibility", "level"),
}
