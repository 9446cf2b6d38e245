"""Time ratefit on a simulated book of 50 rating variables, against LightGBM and mgcv's `bam` in the same run.

`bam` needs the environment that `make bench-peers` makes, and is left out without it.
"""

import json
import sys
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml
from scipy.special import xlogy

from benchmarks.harness import (
    PEER_PROGRAMS,
    RATEFIT,
    ROOT,
    WORK,
    Timing,
    measure,
    median_timings,
    print_table,
    round_count,
    run_in_subprocess,
)
from benchmarks.wide_book import TRUE_PAIRS, wide_book

ROWS, COLUMN_COUNTS, ROWS_WITH_MANY_COLUMNS = 500_000, (250, 500, 1000, 2000), 20_000
LIGHTGBM = [sys.executable, "-P", str(ROOT / "benchmarks" / "wide_lightgbm.py"), "wide/learn.parquet"]
BAM = [str(PEER_PROGRAMS / "Rscript"), str(ROOT / "benchmarks" / "wide_bam.R"), "wide/learn.csv"]
FOLDER = WORK / "wide"

PEER, POISSON, DRAFT = "LightGBM", "One Poisson, main effects", "The unedited draft"


class Job(NamedTuple):
    """A command, the job that it is compared with, and the ratio of their times that it aims to stay under."""

    command: list[str]
    baseline: str = PEER
    aim: float | str = ""
    run: str | None = None  # the folder of a fit that is scored on the test policies


def write_books() -> None:
    """Write the book with its test policies, one twice as wide, one ten times as long, and some with many columns."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    book = wide_book(ROWS + ROWS // 5)
    for name, policies in (("learn", book[:ROWS].drop(columns="frequency")), ("test", book[ROWS:])):
        policies.to_parquet(FOLDER / f"{name}.parquet", index=False)
        policies.to_csv(FOLDER / f"{name}.csv", index=False)
    wide_book(ROWS, width=2).drop(columns="frequency").to_parquet(FOLDER / "wider.parquet", index=False)
    wide_book(10 * ROWS).drop(columns="frequency").to_parquet(FOLDER / "longer.parquet", index=False)
    for count in COLUMN_COUNTS:
        book = wide_book(ROWS_WITH_MANY_COLUMNS, width=count // 48 + 1).drop(columns="frequency")
        # Its claims would be absurd under so many effects, so they are drawn afresh.
        book["claims"] = np.random.default_rng(count).poisson(0.1 * book["exposure"])
        book.iloc[:, -count:].to_parquet(FOLDER / f"columns_{count}.parquet", index=False)


def draft_command(book: str) -> list[str]:
    """Return the command that drafts a book's config afresh, in a folder of that name."""
    (FOLDER / book).mkdir(exist_ok=True)
    script = f'cd wide/{book} && rm -f config.yaml && exec "$@"'
    return ["sh", "-c", script, "sh", *RATEFIT, "init", f"../{book}.parquet"]


def fit_draft(name: str, book: str, data: str | None = None, **edits: str) -> list[str]:
    """Write a book's draft with some keys changed, and return the command that fits it."""
    config = yaml.safe_load((FOLDER / book / "config.yaml").read_text()) | edits
    (FOLDER / f"{name}.yaml").write_text(yaml.safe_dump(config | {"data": f"{data or book}.parquet", "output": name}))
    return [*RATEFIT, "fit", f"wide/{name}.yaml"]


def deviance(frequency: np.ndarray) -> str:
    """Return 100 times the mean Poisson deviance of the test policies."""
    test = pd.read_parquet(FOLDER / "test.parquet", columns=["claims", "exposure"])
    claims, expected = test["claims"], np.asarray(frequency) * test["exposure"]
    return f"{200 * (xlogy(claims, claims / expected) - claims + expected).mean():.3f}"


def run_deviance(run: str) -> str:
    measure([*RATEFIT, "predict", "wide/test.parquet", "--run", f"wide/{run}", "--output", "wide/predicted.parquet"])
    return deviance(pd.read_parquet(FOLDER / "predicted.parquet")["premium"].to_numpy())


def print_jobs(jobs: dict[str, Job], timings: dict[str, Timing], deviances: dict[str, str]) -> None:
    rows = []
    for name, job in jobs.items():
        seconds, megabytes, _ = timings[name]
        against = "LightGBM" if job.baseline == PEER else "one Poisson"
        ratio = f"{seconds / timings[job.baseline].seconds:.2f}"
        rows.append([name, f"{seconds:.1f}", f"{megabytes:,.0f}", against, ratio, job.aim, deviances.get(name, "")])
    print_table(["Job", "Seconds", "MB", "Against", "Ratio", "Aim", "Test deviance"], rows)


def main() -> None:
    run_in_subprocess(write_books)
    for book in ("learn", "wider"):
        measure(draft_command(book))
    one_poisson = partial(fit_draft, family="poisson", interactions="none")
    jobs = {
        PEER: Job(LIGHTGBM),
        "`init`": Job(draft_command("learn"), aim=0.7),
        POISSON: Job(one_poisson("poisson", "learn"), aim=1.5, run="poisson"),
        DRAFT: Job(fit_draft("draft", "learn"), aim=5, run="draft"),
        "`report` on the draft": Job([*RATEFIT, "report", "wide/draft"], aim=4),
        "One Poisson, twice the variables": Job(one_poisson("twice", "wider"), POISSON, 2.5),
        "One Poisson, ten times the rows": Job(one_poisson("ten_times", "learn", "longer"), POISSON, 11),
    }
    timings = median_timings({name: job.command for name, job in jobs.items()}, round_count(3))
    by_count = {count: measure(draft_command(f"columns_{count}")).seconds for count in COLUMN_COUNTS}
    peer_output = measure([*LIGHTGBM, "wide/test.parquet"]).output
    outputs = {PEER: peer_output}
    if PEER_PROGRAMS.exists():
        name = "mgcv's `bam`, `discrete = TRUE`"
        jobs[name], timings[name] = Job(BAM), measure([*BAM, "wide/test.csv"])
        outputs[name] = timings[name].output

    deviances = {name: deviance(json.loads(output)) for name, output in outputs.items()}
    deviances |= {name: run_deviance(job.run) for name, job in jobs.items() if job.run}
    print_jobs(jobs, timings, deviances)
    pairs = {term for term in pd.read_csv(FOLDER / "draft" / "terms.csv")["term"] if ":" in term}
    print(f"\nThe true frequencies score {deviance(pd.read_parquet(FOLDER / 'test.parquet')['frequency'])}.")
    print(f"The draft finds {len(pairs & TRUE_PAIRS)} of the 3 true pairs, and {len(pairs - TRUE_PAIRS)} false ones.")
    print(f"The Poisson's model file has {(FOLDER / 'poisson/models/poisson.json').stat().st_size / 1e6:.1f} MB.")
    print_table(["Columns", "Seconds of `init`"], [[f"{count:,}", f"{time:.1f}"] for count, time in by_count.items()])


if __name__ == "__main__":
    main()
