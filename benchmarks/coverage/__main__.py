"""REPLICATES sets the size, and CASES keeps the cases whose titles match that pattern."""

import logging
import os
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from zlib import crc32

import numpy as np
import pandas as pd

from benchmarks.coverage import intervals, shapes, tests
from benchmarks.harness import print_table

REPLICATES = int(os.environ.get("REPLICATES", 1000))
CASES = intervals.CASES | shapes.CASES | tests.CASES | shapes.TESTS


def replicate(title: str, seed: int) -> dict[str, float]:
    logging.disable()
    return CASES[title](np.random.default_rng([crc32(title.encode()), seed]))


def outcomes(pool: ProcessPoolExecutor, titles: dict) -> list[tuple[str, pd.DataFrame]]:
    found = []
    for title in (title for title in titles if re.search(os.environ.get("CASES", ""), title)):
        seeds = range(REPLICATES // 2 if title in shapes.CASES | shapes.TESTS else REPLICATES)  # those fits are slower
        found.append((title, pd.DataFrame(pool.map(partial(replicate, title), seeds, chunksize=10), dtype=float)))
    return found


def given(values: pd.Series) -> str:
    return "" if values.notna().all() else f" (of {values.count():,})"


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for cases, heading in (
            (intervals.CASES, "How often each 95% interval held the truth"),
            (shapes.CASES, "Share"),
        ):
            rows = [
                [title, "; ".join(f"{name} {held.mean():.1%}{given(held)}" for name, held in table.items())]
                for title, table in outcomes(pool, cases)
            ]
            print_table(["Book", heading], rows)
        rows = [
            [title * (not place), name, f"{p.count():,}", *(f"{(p < level).mean():.1%}" for level in (0.05, 0.01))]
            for title, table in outcomes(pool, tests.CASES | shapes.TESTS)
            for place, (name, p) in enumerate(table.items())
        ]
        print_table(["Book", "Test of a true null", "p-values given", "Rejects at 5%", "At 1%"], rows)


if __name__ == "__main__":
    main()
