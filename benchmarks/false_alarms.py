"""Count how often `monitor` raises an alarm on simulated books: when nothing has changed, and when a segment has."""

import logging
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import ratefit
from benchmarks import immature_book
from benchmarks.anchor import AGE_CUTS, LEVEL_COUNTS, Market
from benchmarks.harness import print_table, round_count

MARGINS = (0.0, 0.1)
BOOK_SIZE = 30_000
CONFIG = {"claims": "claims", "family": "poisson", "mean": [*LEVEL_COUNTS, "age"]}
SMOOTHED = {"variables": {"age": {"smooth": True}, "make": {"credibility": True}}}
BANDED = {"variables": {"age": {"bands": AGE_CUTS}}}
WITH_COST = BANDED | {"amount": "cost"}

Monitor = Callable[..., pd.DataFrame]


def with_lognormal_claims(frame: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Return the policies with heavy-tailed claims, whose coefficient of variation is about 3."""
    rows = np.repeat(np.arange(len(frame)), frame["claims"])
    return frame.assign(cost=np.bincount(rows, random.lognormal(6, 1.5, len(rows)), len(frame)).round(2))


def market_monitor(seed: int, keys: dict, growth: float = 1, is_export: bool = False, shift: float = 1) -> Monitor:
    """Return the monitor of a fit on a new book. `shift` multiplies the claims of the largest region."""
    random = np.random.default_rng(seed)
    market = Market(random)
    run = ratefit.fit(CONFIG | keys, with_lognormal_claims(market.policies(BOOK_SIZE), random))
    new = market.policies(int(growth * BOOK_SIZE))
    new["claims"] += random.poisson((shift - 1) * new["truth"] * (new["region"] == "region0"))
    if is_export:
        with tempfile.TemporaryDirectory() as folder:
            run = ratefit.load(run.export(f"{folder}/export"))
    return partial(run.monitor, with_lognormal_claims(new, random))


def immature_monitor(seed: int) -> Monitor:
    """Return the monitor of a developed and trended fit, on another book's latest and least mature year."""
    random = np.random.default_rng(seed)
    fitted, new = (immature_book.simulate(BOOK_SIZE, random) for _ in range(2))
    run = ratefit.fit(immature_book.CONFIG, fitted.policies, claims_file=fitted.transactions())
    policies = new.policies[new.policies["start"] >= "2025-01-01"]
    claims = new.transactions()
    return partial(
        run.monitor, policies, claims_file=claims[claims["policy"].isin(policies["policy"])], as_of=immature_book.AS_OF
    )


CASES = {
    "Claim counts, factors": partial(market_monitor, keys=BANDED),
    "Claim counts, smooth and credibility": partial(market_monitor, keys=SMOOTHED),
    "Claim counts, a new book three times the size": partial(market_monitor, keys=BANDED, growth=3),
    "Heavy-tailed costs": partial(market_monitor, keys=WITH_COST),
    "Heavy-tailed costs, from an export": partial(market_monitor, keys=WITH_COST, is_export=True),
    "Heavy-tailed costs, a new book a tenth of the size": partial(market_monitor, keys=WITH_COST, growth=0.1),
    "Immature claims": immature_monitor,
    "Claim counts, with the largest region up 40%": partial(market_monitor, keys=BANDED, shift=1.4),
}


def main() -> None:
    logging.disable()
    rows = []
    for title, make_monitor in CASES.items():
        monitors = map(make_monitor, range(round_count(200)))
        alarms = [[not monitor(fail_over=margin).ok for margin in MARGINS] for monitor in monitors]
        rows.append([title, *(f"{share:.1%}" for share in np.mean(alarms, axis=0))])
    print_table(["Books", *(f"Alarms with a margin of {margin:.0%}" for margin in MARGINS)], rows)


if __name__ == "__main__":
    main()
