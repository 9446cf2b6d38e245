"""Time a PIGA fit on more and more copies of the French portfolio, in Parquet files."""

import json
import os

import numpy as np
import pandas as pd

from benchmarks.harness import WORK, fit_command, french_csv, measure, median_timings, print_table, run_in_subprocess

COPIES = [int(count) for count in os.environ.get("COPIES", "1 10 74").split()]


def write_parts() -> None:
    """Write a folder for each number of copies, with exposures perturbed so that no two rows are alike."""
    records = pd.read_csv(french_csv(), engine="pyarrow")
    for copies in COPIES:
        (WORK / f"copies_{copies}").mkdir(exist_ok=True)
        for part in range(copies):
            exposure = records["Exposure"] * np.random.default_rng(part).uniform(0.99, 1.01, len(records))
            records.assign(Exposure=exposure).to_parquet(WORK / f"copies_{copies}" / f"{part:03}.parquet")


def main() -> None:
    run_in_subprocess(write_parts)
    keys = {"family": "piga", "dispersion": ["DrivAge"]}
    commands = {copies: fit_command(f"copies_{copies}", data=f"copies_{copies}/*.parquet", **keys) for copies in COPIES}
    timings = median_timings(commands, int(os.environ.get("ROUNDS", 1)))
    rows = [
        [
            f"{json.loads(timing.output)[0]['n']:,.0f}",
            f"{timing.seconds:.1f}",
            f"{timing.seconds / timings[COPIES[0]].seconds:.1f}",
            f"{timing.megabytes:,.0f}",
        ]
        for timing in timings.values()
    ]
    middle = COPIES[len(COPIES) // 2]
    on_dask = measure([*commands[middle], "--scheduler", "local"]).seconds
    print(f"With --scheduler local, {middle} copies take {on_dask / timings[middle].seconds:.1f} times as long.")
    print_table(["Rows", "Seconds", "Time / first row's", "MB"], rows)


if __name__ == "__main__":
    main()
