"""BOOKS and TOOLS keep those whose names match that pattern."""

import logging
import os
import re
import time
from importlib.metadata import version

import numpy as np
from scipy.special import xlogy

from benchmarks.harness import print_table
from benchmarks.prediction.books import BOOKS, Book
from benchmarks.prediction.tools import TOOLS


def scored(book: Book, tool: str) -> tuple[np.ndarray, float]:
    """100 times each test policy's Poisson deviance, and the seconds taken."""
    deviances, seconds = [], 0.0
    for learning, test in book.splits():
        started = time.perf_counter()
        expected, claims = TOOLS[tool](book, learning, test) * test[book.exposure], test[book.claims]
        seconds += time.perf_counter() - started
        deviances.append(200 * (xlogy(claims, claims / expected) - claims + expected))
    return np.concatenate(deviances), seconds


def main() -> None:
    logging.disable()
    tools = [name for name in TOOLS if re.search(os.environ.get("TOOLS", ""), name)]
    for name in (name for name in BOOKS if re.search(os.environ.get("BOOKS", ""), name)):
        found = {tool: scored(BOOKS[name], tool) for tool in tools}
        (first, first_seconds), rows = found[tools[0]], []
        for tool, (own, seconds) in found.items():
            gap = f"{(own - first).mean():+.3f} ({(own - first).std() / len(own) ** 0.5:.3f})" * (own is not first)
            rows.append([tool, f"{own.mean():.3f}", gap, f"{seconds / first_seconds:.1f}"])
        print_table([name, "Score", "Less the first's (standard error)", "Time / the first's"], rows)
        print(f"\nThe first took {first_seconds:.0f} seconds.", flush=True)
    print(", ".join(f"{each} {version(each)}" for each in ("lightgbm", "superglm", "easy-glm")))


if __name__ == "__main__":
    main()
