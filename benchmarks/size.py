"""PIGA on copies of the French portfolio in Parquet parts, with exposures perturbed so that no two rows are alike."""

import json
import os

import numpy as np
import pandas as pd

from benchmarks.harness import WORK, fit_command, french_csv, measure, median_timings, print_table, run_in_subprocess

COPIES = [int(each) for each in os.environ.get("COPIES", "1 10 74").split()]


def write_parts() -> None:
    records = pd.read_csv(french_csv(), engine="pyarrow")
    for copies in COPIES:
        (WORK / f"copies_{copies}").mkdir(exist_ok=True)
        for part in range(copies):
            exposure = records["Exposure"] * np.random.default_rng(part).uniform(0.99, 1.01, len(records))
            records.assign(Exposure=exposure).to_parquet(WORK / f"copies_{copies}" / f"{part:03}.parquet")


def main() -> None:
    run_in_subprocess(write_parts)
    keys = {"family": "piga", "dispersion": ["DrivAge"]}
    commands = {n: fit_command(f"copies_{n}", data=f"copies_{n}/*.parquet", **keys) for n in COPIES}
    found = median_timings(commands, int(os.environ.get("ROUNDS", 1)))
    rows = [
        [
            f"{json.loads(m.output)[0]['n']:,.0f}",
            f"{m.seconds:.1f}",
            f"{m.seconds / found[COPIES[0]].seconds:.1f}",
            f"{m.megabytes:,.0f}",
        ]
        for m in found.values()
    ]
    middle = COPIES[len(COPIES) // 2]
    on_dask = measure([*commands[middle], "--scheduler", "local"]).seconds
    print(f"With --scheduler local, {middle} copies take {on_dask / found[middle].seconds:.1f} times as long.")
    print_table(["Rows", "Seconds", "Time / first row's", "MB"], rows)


if __name__ == "__main__":
    main()
