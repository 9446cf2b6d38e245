"""This module holds the cases that check the intervals of the trends, and of a developed and trended premium."""

from functools import partial

import pandas as pd

import ratefit
from benchmarks import immature_book
from benchmarks.coverage.books import Random
from benchmarks.coverage.intervals import Coverage, covers


def developed_book(policies: int, first_year: int, keys: dict, random: Random) -> Coverage:
    """Return whether the intervals hold the true trends, and the true premium of an older driver in each region."""
    book = immature_book.simulate(policies, random, first_year)
    run = ratefit.fit(immature_book.CONFIG | keys, book.policies, claims_file=book.transactions())
    risks = book.policies[book.policies["age"] > 26].drop_duplicates("region").sort_values("region")
    priced = run.predict(risks.drop(columns="premium"), intervals=True)
    is_covered = priced["truth"].between(priced["premium_lower"], priced["premium_upper"])
    coverage = {
        f"premium in the {region.lower()}": float(value)
        for region, value in zip(priced["region"], is_covered, strict=True)
    }
    trends: pd.DataFrame = run.trend
    return coverage | {"frequency trend": covers(trends[:1], -0.01), "severity trend": covers(trends, 0.05)}


CASES = {
    "Immature claims, 30,000 policies over 9 years, estimated trends": partial(developed_book, 30_000, 2017, {}),
    "The same with a cap": partial(developed_book, 30_000, 2017, {"severity": {"mean": ["region"], "cap": 6000}}),
    "The same with the true trends selected": partial(
        developed_book, 30_000, 2017, {"trend": {"frequency": -0.01, "severity": 0.05}}
    ),
    "Immature claims, 10,000 policies over 5 years, estimated trends": partial(developed_book, 10_000, 2021, {}),
}
