"""A seeded simulation: how often 95% intervals cover the truth, and how often tests reject a true Poisson."""

import logging
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import stats

import ratefit
from benchmarks.harness import print_table

REPLICATES, POLICIES = int(os.environ.get("REPLICATES", 4000)), 10_000
RATES = {"a": 0.3, "b": 0.6}
LAWS = {
    "nbi": (0.5, stats.gamma(2, scale=0.5)),
    "pig": (0.5, stats.invgauss(0.5, scale=2)),
    "piga": (3.0, stats.invgamma(4, scale=3)),
    "pln": (0.6, stats.lognorm(0.6, scale=np.exp(-0.18))),
}
RIVALS = {name: {"family": name} for name in ("poisson", *LAWS, "nbii", "zip", "gpii", "zinbi")}
RIVALS["nbi with a dispersion factor"] = {"family": "nbi", "dispersion": ["group"]}


def fitted(random: np.random.Generator, risk: np.ndarray | float, **keys: object) -> ratefit.Run:
    logging.disable()
    group = random.choice(list(RATES), POLICIES)
    claims = random.poisson(np.where(group == "a", *RATES.values()) * risk)
    table = pd.DataFrame({"group": group, "claims": claims}).value_counts().reset_index()
    config = {"claims": "claims", "weights": "count", "mean": ["group"], "variables": {"group": {"base": "a"}}}
    return ratefit.fit(config | keys, table)


def true_index(family: str) -> float:
    """After three years and one claim in group a, by direct integration."""
    below, above = (LAWS[family][1].expect(lambda z, k=k: z**k * np.exp(-3 * RATES["a"] * z)) for k in (1, 2))
    return 100 * above / below


def covers(family: str, index: float, seed: int) -> np.ndarray:
    random, (dispersion, law) = np.random.default_rng([1, seed]), LAWS[family]
    run = fitted(random, law.rvs(POLICIES, random_state=random), family=family)
    intervals = pd.concat([run.parameters, run.bonus_malus(3, 1, classes={"group": "a"}).tail(1)])
    truth = [*np.log([RATES["a"], RATES["b"] / RATES["a"], dispersion]), index]
    return ((intervals["lower"] <= truth) & (truth <= intervals["upper"])).to_numpy()


def p_values(seed: int) -> pd.DataFrame:
    return fitted(np.random.default_rng([2, seed]), 1.0, models=RIVALS).tests.query("against == 'poisson'")


def main() -> None:
    with ProcessPoolExecutor() as pool:
        rows = []
        for family in LAWS:
            hits = pool.map(covers, [family] * REPLICATES, [true_index(family)] * REPLICATES, range(REPLICATES))
            rows.append([f"`{family}`", *(f"{share:.1%}" for share in np.mean(list(hits), axis=0))])
        print_table(["Family", "Base rate", "Relativity", "Dispersion", "Bonus-malus index"], rows)
        tests = pd.concat(pool.map(p_values, range(REPLICATES))).query("test != 'vuong'")
    rows = [
        [model, f"`{test}`", len(p), *(f"{(p < level).mean():.1%}" for level in (0.05, 0.01))]
        for (model, test), p in tests.groupby(["model", "test"], sort=False)["p_value"]
    ]
    print_table(["Model", "Test", "Replicates", "Rejects at 5%", "At 1%"], rows)


if __name__ == "__main__":
    main()
