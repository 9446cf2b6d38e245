"""How often a clean book gets a serious notice, from `init` or from a fit of its unedited draft.

The books are simulated from a multiplicative model, and differ in size, layout, overdispersion and tail. BOOKS sets
their number. If BASELINE names another checkout, the fits of some books are also timed against that checkout's.
"""

import contextlib
import logging
import os
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import ratefit
from benchmarks.harness import RATEFIT, ROOT, WORK, median_timings, print_table, round_count
from ratefit.drafting.arguments import NamedColumns
from ratefit.drafting.draft import Draft
from ratefit.io.spec import DataSpec

BOOKS = int(os.environ.get("BOOKS", 400))
TIMED_SIZES = (2_000, 30_000, 300_000)


def simulate_policies(random: np.random.Generator, size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the policy rows, of one year or of three for each policy, and the mean cost of each row's claims."""
    years = random.choice([1, 3])
    count = size // years
    policies = pd.DataFrame(
        {
            "policy_id": random.permutation(count) + 100_000,
            "region": random.choice(list("ABCDEFGH"), count, p=random.dirichlet(np.full(8, 3))),
            "fuel": random.choice(["diesel", "petrol"], count),
            "make": np.char.add("M", np.minimum(random.geometric(0.08, count), 60).astype(str)),
            "driver_age": random.integers(18, 85, count),
            "vehicle_value": random.lognormal(9.5, 0.5, count).round(-2),
        }
    )
    log_rate = (
        pd.Series(random.normal(0, 0.2, 8), list("ABCDEFGH"))[policies["region"]].to_numpy()
        + random.normal(0, 0.15, 61)[policies["make"].str[1:].astype(int)]
        + 0.8 * np.exp(-(policies["driver_age"] - 18) / 8)
        + 0.15 * (policies["fuel"] == "diesel")
    )
    variance = random.choice([1e-6, 0.3, 1.0])
    policies["rate"] = random.uniform(0.05, 0.4) * np.exp(log_rate) * random.gamma(1 / variance, variance, count)
    rows = pd.concat([policies.assign(year=2022 + year) for year in range(years)], ignore_index=True)
    days = np.where(random.random(len(rows)) < 0.35, random.integers(10, 365, len(rows)), 365)
    if random.random() < 0.4:
        offsets = pd.to_timedelta(rows["policy_id"] % 365 + 365 * (rows["year"] - 2022), "D")
        rows["start_date"] = pd.Timestamp("2022-01-01") + offsets
        rows["end_date"] = rows["start_date"] + pd.to_timedelta(days, "D")
    else:
        rows["exposure"] = (days / 365).round(4)
    rows["claims"] = random.poisson(rows.pop("rate") * days / 365)
    return rows, 1500 * (rows["vehicle_value"].to_numpy() / 13_000) ** random.choice([0, 0.2])


def write_book(seed: int, size: int | None = None) -> str | None:
    """Write `policies.csv` in the working directory, and return the name of the claims file if the book has one."""
    random = np.random.default_rng(seed)
    rows, mean_cost = simulate_policies(random, size or int(np.exp(random.uniform(np.log(1500), np.log(60_000)))))
    claim_rows = rows.index.repeat(rows["claims"])
    sigma = random.choice([0.6, 1.0, 1.4])
    spread = random.lognormal(-(sigma**2) / 2, sigma, len(claim_rows))
    if random.random() < 0.4:
        spread = random.gamma(1 / sigma, sigma, len(claim_rows))
    paid = (mean_cost[claim_rows] * spread).round(2)
    layout = "claims file" if size else random.choice(["counts", "row totals", "claims file"])
    if layout == "claims file":
        paid *= random.random(len(paid)) > random.choice([0, 0.15])
        rows.loc[claim_rows, ["policy_id", "year"]].assign(paid=paid).to_csv("claims.csv", index=False)
        rows = rows.drop(columns="claims")
    elif layout == "row totals":
        rows["paid"] = np.bincount(claim_rows, paid, len(rows)).round(2)
    rows.to_csv("policies.csv", index=False)
    return "claims.csv" if layout == "claims file" else None


def notice_codes(seed: int) -> set[tuple[str, str]]:
    """Return the severity and the code of each notice that a book gets from its draft and its fit."""
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        claims_file = write_book(seed)
        draft = Draft(DataSpec("policies.csv"), NamedColumns(), claims_file and DataSpec(claims_file))
        Path("config.yaml").write_text(draft.to_yaml())
        fit_notices = ratefit.fit("config.yaml", threads=1).notices
    return {(str(item.severity), item.code) for item in draft.notices} | {
        (item["severity"], item["code"]) for item in fit_notices
    }


def print_notice_rates() -> None:
    with ProcessPoolExecutor() as pool:
        codes_by_book = list(pool.map(notice_codes, range(BOOKS)))
    serious_count = sum(any(severity == "serious" for severity, _ in codes) for codes in codes_by_book)
    print(f"{serious_count} of {BOOKS} clean books got a serious notice.\n")
    counts = Counter(code for codes in codes_by_book for code in codes)
    print_table(["Severity", "Code", "Books"], [[*code, count] for code, count in sorted(counts.items())])


def print_times(baseline: Path) -> None:
    rows = []
    for size in TIMED_SIZES:
        folder = WORK / f"clean_{size}"
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder):
            Path("config.yaml").unlink(missing_ok=True)
            ratefit.init("policies.csv", claims_file=write_book(0, size))
        fit = [*RATEFIT, "fit", str(folder / "config.yaml"), "--output"]
        commands = {
            checkout: ["env", f"PYTHONPATH={checkout}", *fit, str(folder / name)]
            for checkout, name in ((ROOT, "current"), (baseline, "baseline"))
        }
        timings = median_timings(commands, round_count(7))
        rows.append([f"{size:,}", f"{timings[ROOT].seconds / timings[baseline].seconds:.2f}"])
    print_table(["Rows", "Time of `fit`, over the baseline's"], rows)


if __name__ == "__main__":
    print_notice_rates()
    if baseline_checkout := os.environ.get("BASELINE"):
        print_times(Path(baseline_checkout).resolve())
