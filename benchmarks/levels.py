"""Time a random effect with more and more levels, on simulated books of 500,000 policies with two smooth terms."""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks.harness import WORK, fit_command, measure, print_table, run_in_subprocess

POLICIES, LEVELS = 500_000, (1_000, 10_000, 100_000)
KINDS = {"credibility": {"credibility": True}, "near": {"near": ["x", "y"]}}


def write_books() -> None:
    """Write a book for each number of levels. The true effect is a smooth map plus independent noise."""
    WORK.mkdir(parents=True, exist_ok=True)
    for levels in LEVELS:
        random = np.random.default_rng(levels)
        level, age, power = (random.integers(count, size=POLICIES) for count in (levels, 60, 30))
        x, y = random.random((2, levels))
        effect = 0.3 * np.sin(5 * x) * np.cos(4 * y) + random.normal(0, 0.3, levels)
        claims = random.poisson(0.15 * np.exp(effect[level] + np.exp(-age / 8) + power / 60))
        columns = {"place": level, "x": x[level], "y": y[level], "age": age, "power": power, "claims": claims}
        pd.DataFrame(columns).to_parquet(WORK / f"levels_{levels}.parquet")


def main() -> None:
    run_in_subprocess(write_books)
    timings = {}
    for kind, levels in product(KINDS, LEVELS):
        variables = {"place": KINDS[kind], "age": {"smooth": True}, "power": {"smooth": True}}
        config = {"data": f"levels_{levels}.parquet", "claims": "claims", "family": "poisson", "mean": list(variables)}
        timings[kind, levels] = measure(fit_command("levels", config, variables=variables))
    rows = []
    for (kind, levels), timing in timings.items():
        smallest = timings[kind, LEVELS[0]]
        ratios = [f"{timing.seconds / smallest.seconds:.1f}", f"{timing.megabytes / smallest.megabytes:.1f}"]
        rows.append([f"`{kind}`", f"{levels:,}", f"{timing.seconds:.1f}", f"{timing.megabytes:,.0f}", *ratios])
    print_table(["Term", "Levels", "Seconds", "MB", "Time / that of 1,000", "MB / that of 1,000"], rows)


if __name__ == "__main__":
    main()
