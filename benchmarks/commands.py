"""Time every command on the French portfolio against the fit, without and with a factor of 1,000 levels."""

import numpy as np
import pandas as pd

from benchmarks.harness import (
    FRENCH,
    RATEFIT,
    WORK,
    Timing,
    fit_command,
    french_csv,
    measure,
    print_table,
    run_in_subprocess,
)

COMMANDS = [
    "anova {}.yaml",
    "validate",
    "diagnose",
    "report",
    "report --folds 0",
    "impact --against BonusMalus",
    "export",
    "predict zoned.csv --output priced.parquet",
    "scale --levels 22 --up 5",
    "bonus-malus",
]


def write_zoned() -> None:
    """Write the French portfolio with a random factor of 1,000 zones."""
    records = pd.read_csv(french_csv(), engine="pyarrow")
    zones = np.char.add("Z", np.random.default_rng(0).integers(1000, size=len(records)).astype(str))
    records.assign(Zone=zones).to_csv(WORK / "zoned.csv", index=False)


def describe_timing(timing: Timing, fit_seconds: float) -> str:
    return f"{timing.seconds:.1f} s, {timing.seconds / fit_seconds:.1f} x, {timing.megabytes:,.0f} MB"


def main() -> None:
    run_in_subprocess(write_zoned)
    columns = []
    for name, extra_terms in (("plain", []), ("zoned", ["Zone"])):
        keys = {"data": "zoned.csv", "family": "piga", "mean": FRENCH["mean"] + extra_terms, "dispersion": ["DrivAge"]}
        timings = [measure(fit_command(name, **keys))]
        timings += [measure([*RATEFIT, *command.format(name).split()]) for command in COMMANDS]
        fit_seconds = timings[0].seconds
        columns.append([describe_timing(timing, fit_seconds) for timing in timings])
    names = [f"`{command if '--folds' in command else command.split()[0]}`" for command in ["fit", *COMMANDS]]
    print_table(["Command", "French terms", "With 1,000 levels more"], list(zip(names, *columns, strict=True)))


if __name__ == "__main__":
    main()
