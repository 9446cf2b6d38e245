"""Measure what development and trend add to the time of a fit, and how near they bring its premiums to the truth."""

import logging
import sys

import numpy as np

import ratefit
from benchmarks import immature_book
from benchmarks.harness import RATEFIT, WORK, fit_command, median_timings, print_table, round_count, run_in_subprocess

POLICIES = 300_000
SIMULATIONS = 8
WITH_KEYS = immature_book.CONFIG | {"data": "immature.csv", "claims": immature_book.CLAIMS | {"path": "bookings.csv"}}
WITHOUT_KEYS = {key: value for key, value in WITH_KEYS.items() if key not in ("development", "trend", "rates")} | {
    "exposure": WITH_KEYS["exposure"] | {"until": immature_book.AS_OF},
    "claims": {key: value for key, value in WITH_KEYS["claims"].items() if key not in ("reported", "booked")},
}
SMOOTH_TERMS = {"variables": {"age": {"smooth": True}}, "severity": {"mean": ["age", "region"]}, "rebalance": True}
MODELS = {
    "One Poisson, with bands": {},
    "One Poisson, with bands and a cap": {"severity": {"mean": ["region"], "cap": 10_000}},
    "Poisson and negative binomial, with bands": {"family": ["poisson", "nbi"]},
    "Five families with a smooth age, as `init` drafts": SMOOTH_TERMS
    | {"family": ["poisson", "nbi", "pig", "piga", "pln"]},
}
# This runs ratefit with the library already loaded. The library finishes loading when it makes its first triangle.
WITH_LIBRARY = """
from ratefit.cli.app import main, tune_process
tune_process()
import chainladder, pandas
cells = pandas.DataFrame({"year": ["2000", "2000", "2001"], "valued": ["2000", "2001", "2001"], "value": 1.0})
chainladder.Triangle(cells, origin="year", development="valued", columns="value", cumulative=True)
main()
"""


def write_files() -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    # With Poisson counts, development would leave the mixed families at their boundary, which takes them longer to
    # reach.
    book = immature_book.simulate(POLICIES, np.random.default_rng(0), risk_variance=0.5)
    book.policies.drop(columns="truth").to_csv(WORK / "immature.csv", index=False)
    book.transactions().to_csv(WORK / "bookings.csv", index=False)


def compare_times() -> None:
    """Print the time of each fit with and without development and trend.

    What they add besides the import is the difference between the two fits when both start by loading the library.
    """
    rows = []
    for title, keys in MODELS.items():
        fits = [fit_command("without", WITHOUT_KEYS, **keys), fit_command("with", WITH_KEYS, **keys)]
        loaded = [[sys.executable, "-c", WITH_LIBRARY, *command[len(RATEFIT) :]] for command in fits]
        timings = median_timings(dict(enumerate([*fits, *loaded])), round_count(9))
        without_keys, with_keys, loaded_without, loaded_with = (timing.seconds for timing in timings.values())
        added = (loaded_with - loaded_without) / without_keys
        rows.append([title, f"{without_keys:.2f} s", f"{with_keys / without_keys:.2f}", f"{added:+.0%}"])
    print_table(["Models", "Without", "Ratio with them", "Added, besides the import"], rows)


def compare_premiums() -> None:
    """Print the range of each region's error over several books, with and without development and trend."""
    logging.disable()
    rows = []
    for title, config in (("Without", WITHOUT_KEYS), ("With", WITH_KEYS)):
        errors = []
        for seed in range(SIMULATIONS):
            book = immature_book.simulate(POLICIES, np.random.default_rng(seed))
            run = ratefit.fit(config, book.policies, claims_file=book.transactions())
            totals = run.predict(book.policies.drop(columns="premium")).groupby("region")[["premium", "truth"]].sum()
            errors.append(totals["premium"] / totals["truth"] - 1)
        rows.append([title, *(f"{min(region):+.1%} to {max(region):+.1%}" for region in np.transpose(errors))])
    print_table(["Development and trend", "Error in the north", "Error in the south"], rows)


def main() -> None:
    run_in_subprocess(write_files)
    compare_times()
    compare_premiums()


if __name__ == "__main__":
    main()
