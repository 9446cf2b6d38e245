"""PIGA on copies of the French portfolio in Parquet parts, with exposures perturbed so that no two rows are alike."""

import os

import numpy as np
import pandas as pd

from benchmarks.harness import WORK, alternate, fit_command, french_csv, print_table

COPIES = [int(each) for each in os.environ.get("COPIES", "1 10 74").split()]


def main() -> None:
    records, commands = pd.read_csv(french_csv(), engine="pyarrow"), {}
    for copies in COPIES:
        folder = WORK / f"copies_{copies}"
        folder.mkdir(exist_ok=True)
        for part in range(copies):
            exposure = records["Exposure"] * np.random.default_rng(part).uniform(0.99, 1.01, len(records))
            records.assign(Exposure=exposure).to_parquet(folder / f"{part:03}.parquet")
        commands[copies] = fit_command(
            folder.name, data=f"{folder.name}/*.parquet", family="piga", dispersion=["DrivAge"]
        )
    found = alternate(commands, int(os.environ.get("ROUNDS", 3)))
    rows = [
        [
            f"{copies * len(records):,}",
            f"{m.seconds:.1f}",
            f"{m.seconds / found[COPIES[0]].seconds:.1f}",
            f"{m.megabytes:,.0f}",
        ]
        for copies, m in found.items()
    ]
    print_table(["Rows", "Seconds", "Time / first row's", "MB"], rows)


if __name__ == "__main__":
    main()
