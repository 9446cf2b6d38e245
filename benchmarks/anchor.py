"""Measure how near an anchored fit comes to the truth on simulated books, beside its current tariff and a plain fit.

The error is the Poisson deviance of the premiums against the true ones, per 100 expected claims, on new policies.
It is what the deviance on new claims would exceed that of the truth by.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ratefit
from benchmarks.harness import print_table, round_count

LEVEL_COUNTS = {"region": 12, "use": 3, "make": 60}
AGE_CUTS = [21, 25, 30, 40, 55, 70]
# The power of the true relativities in the current tariff, and the standard deviation of its own log errors.
CURRENT_TARIFFS = {"Nearly right": (1, 0.05), "Rough": (1, 0.2), "Unrelated": (0, 0.3), "Reversed": (-1, 0.05)}
MODELS = {
    "Factors": {"variables": {"age": {"bands": [23, 28, 35, 45, 60, 75]}}},
    "Smooth and credibility": {"variables": {"age": {"smooth": True}, "make": {"credibility": True}}},
    "Factors, with a severity": {"variables": {"age": {"bands": AGE_CUTS}}, "amount": "cost"},
}
SIZES = (20_000, 200_000)
MEAN_CLAIM = 1000


class Market:
    """True relativities, from which books and current tariffs are drawn."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        self.effects = {name: random.normal(0, 0.25, count) for name, count in LEVEL_COUNTS.items()}

    def policies(self, size: int) -> pd.DataFrame:
        """Return policies with their claims, and their true claim frequency."""
        frame = pd.DataFrame({"age": self.random.integers(18, 85, size)})
        log_rate = np.log(0.1) + age_effect(frame["age"])
        for name, effects in self.effects.items():
            shares = 1 / np.arange(2, len(effects) + 2)
            codes = self.random.choice(len(effects), size, p=shares / shares.sum())
            frame[name] = np.array([f"{name}{code}" for code in range(len(effects))])[codes]
            log_rate += effects[codes]
        claims = self.random.poisson(np.exp(log_rate) * self.random.gamma(2, 0.5, size))
        return frame.assign(truth=np.exp(log_rate), claims=claims, cost=self.random.gamma(claims, MEAN_CLAIM))

    def current_tariff(self, power: float, error: float) -> pd.DataFrame:
        """Return the rows of a simple tariff file."""
        rows = [("base", None, None, None, 0.0)]
        for name, effects in self.effects.items():
            rows += [(name, f"{name}{code}", None, None, effect) for code, effect in enumerate(effects)]
        for start, end in zip([None, *AGE_CUTS], [*AGE_CUTS, None], strict=True):
            rows.append(("age", None, start, end, age_effect(np.arange(start or 18, end or 85)).mean()))
        tariff = pd.DataFrame(rows, columns=["variable", "level", "from", "to", "effect"])
        effects = power * tariff.pop("effect") + self.random.normal(0, error, len(tariff))
        return tariff.assign(relativity=np.exp(effects))


def age_effect(age: np.ndarray) -> np.ndarray:
    return 0.8 * np.exp(-(age - 18) / 8) - 0.004 * (age - 45)


def error_of(tariff: ratefit.Run, policies: pd.DataFrame, **options: bool) -> float:
    """Return the error of a tariff once it has the true level. A policy with no rate is given the mean premium."""
    premium = tariff.predict(policies.drop(columns="cost"), **options)["premium"]
    premium = premium.fillna(premium.mean())
    truth = policies["truth"]
    return float(200 * truth @ np.log(truth / premium * premium.sum() / truth.sum()) / truth.sum())


def errors(keys: dict, size: int, current: tuple[float, float], seed: int) -> list[float]:
    """Return the errors of the current tariff, of the plain fit and of the anchored fit, on one simulated book."""
    market = Market(np.random.default_rng(seed))
    book, new_policies = market.policies(size), market.policies(20_000)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "current.csv")
        market.current_tariff(*current).to_csv(path, index=False)
        config = {"claims": "claims", "family": "poisson", "mean": [*LEVEL_COUNTS, "age"], **keys}
        run = ratefit.fit(config | {"current_tariff": str(path), "anchor": True}, book)
        tariffs = ((ratefit.load(path), False), (run, True), (run, False))
        return [error_of(tariff, new_policies, indicated=indicated) for tariff, indicated in tariffs]


def main() -> None:
    logging.disable()
    rows = []
    for model, keys in MODELS.items():
        for size in SIZES:
            for name, current in CURRENT_TARIFFS.items():
                results = np.array([errors(keys, size, current, seed) for seed in range(round_count(10))])
                wins = (results[:, 2] < results[:, :2].min(axis=1)).sum()
                means = (f"{mean:.2f}" for mean in results.mean(axis=0))
                rows.append([model, f"{size:,}", name, *means, f"{wins} of {len(results)}"])
    print_table(["Model", "Policies", "Current tariff", "Its error", "Plain fit", "Anchored", "Beats both in"], rows)


if __name__ == "__main__":
    main()
