"""Score each tool on each portfolio. The environment variables BOOKS and TOOLS are patterns that select them."""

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


def score_tool(book: Book, tool: str) -> tuple[np.ndarray, float]:
    """Return 100 times each test policy's Poisson deviance, and the seconds that the tool took."""
    deviances = []
    seconds = 0.0
    for training, test in book.splits():
        started = time.perf_counter()
        expected = TOOLS[tool](book, training, test) * test[book.exposure]
        seconds += time.perf_counter() - started
        claims = test[book.claims]
        deviances.append(200 * (xlogy(claims, claims / expected) - claims + expected))
    return np.concatenate(deviances), seconds


def compare_tools(book_name: str, tools: list[str]) -> None:
    """Print each tool's mean deviance on a portfolio, and its paired difference from that of the first tool."""
    scores = {tool: score_tool(BOOKS[book_name], tool) for tool in tools}
    first_deviances, first_seconds = scores[tools[0]]
    rows = []
    for tool, (deviances, seconds) in scores.items():
        differences = deviances - first_deviances
        std_error = differences.std() / len(differences) ** 0.5
        difference = "" if tool == tools[0] else f"{differences.mean():+.3f} ({std_error:.3f})"
        rows.append([tool, f"{deviances.mean():.3f}", difference, f"{seconds / first_seconds:.1f}"])
    print_table([book_name, "Score", "Less the first's (standard error)", "Time / the first's"], rows)
    print(f"\nThe first took {first_seconds:.0f} seconds.", flush=True)


def main() -> None:
    logging.disable()
    tools = [name for name in TOOLS if re.search(os.environ.get("TOOLS", ""), name)]
    for name in BOOKS:
        if re.search(os.environ.get("BOOKS", ""), name):
            compare_tools(name, tools)
    print(", ".join(f"{package} {version(package)}" for package in ("lightgbm", "superglm", "easy-glm")))


if __name__ == "__main__":
    main()
