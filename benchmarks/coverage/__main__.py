"""Run the simulation study, and print its tables.

The environment variable REPLICATES sets the number of books in a case, and CASES is a pattern that selects cases by
their titles. A case's title also seeds its random numbers, so rewording a title changes that case's figures.
"""

import logging
import os
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from zlib import crc32

import numpy as np
import pandas as pd

from benchmarks.coverage import intervals, rate_level, smoothing, tests
from benchmarks.harness import print_table

REPLICATES = int(os.environ.get("REPLICATES", 1000))
CASES = intervals.CASES | rate_level.CASES | smoothing.CASES | tests.CASES | smoothing.TESTS


def replicate(title: str, seed: int) -> dict[str, float]:
    """Simulate one book of a case, and return its outcomes."""
    logging.disable()
    return CASES[title](np.random.default_rng([crc32(title.encode()), seed]))


def simulate_cases(pool: ProcessPoolExecutor, cases: dict) -> dict[str, pd.DataFrame]:
    """Return a table for each selected case, with a row for each book and a column for each outcome."""
    tables = {}
    for title in cases:
        if re.search(os.environ.get("CASES", ""), title):
            is_slow = title in rate_level.CASES | smoothing.CASES | smoothing.TESTS
            seeds = range(REPLICATES // 2 if is_slow else REPLICATES)
            tables[title] = pd.DataFrame(pool.map(partial(replicate, title), seeds, chunksize=10), dtype=float)
    return tables


def describe_share(name: str, outcomes: pd.Series) -> str:
    """Return an outcome's mean as a percentage, with the number of books that gave it if some did not."""
    text = f"{name} {outcomes.mean():.1%}"
    return text if outcomes.notna().all() else f"{text} (of {outcomes.count():,})"


def print_shares(tables: dict[str, pd.DataFrame], heading: str) -> None:
    rows = []
    for title, table in tables.items():
        rows.append([title, "; ".join(describe_share(name, outcomes) for name, outcomes in table.items())])
    print_table(["Book", heading], rows)


def print_rejection_rates(tables: dict[str, pd.DataFrame]) -> None:
    """Print the share of all books in which each test rejects its true null hypothesis."""
    rows = []
    for title, table in tables.items():
        for index, (name, p_values) in enumerate(table.items()):
            rejection_rates = [f"{(p_values < alpha).mean():.1%}" for alpha in (0.05, 0.01)]
            rows.append([title if index == 0 else "", name, f"{p_values.count():,}", *rejection_rates])
    print_table(["Book", "Test of a true null", "p-values given", "Rejects at 5%", "At 1%"], rows)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        print_shares(
            simulate_cases(pool, intervals.CASES | rate_level.CASES), "How often each 95% interval held the truth"
        )
        print_shares(simulate_cases(pool, smoothing.CASES), "Share")
        print_rejection_rates(simulate_cases(pool, tests.CASES | smoothing.TESTS))


if __name__ == "__main__":
    main()
