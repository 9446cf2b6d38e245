"""The quick commands on the demo's run, against importing the libraries that they cannot do without."""

import sys

from benchmarks.harness import RATEFIT, ROOT, measure, median_timings, print_table

TABLES = "typer, rich.table, pandas, pyarrow.csv"
COMMANDS = {"--help": "typer", "compare demo": TABLES, "bonus-malus demo": f"{TABLES}, scipy.special"}


def main() -> None:
    measure([*RATEFIT, "fit", str(ROOT / "configs" / "simulated_motor.yaml"), "--output", "demo"])
    rows = []
    for command, libraries in COMMANDS.items():
        pair = {"own": [*RATEFIT, *command.split()], "bare": [sys.executable, "-c", f"import {libraries}"]}
        own, bare = (each.seconds for each in median_timings(pair, 11).values())
        rows.append([f"`{command.split()[0]}`", f"{own:.2f}", libraries, f"{bare:.2f}", f"{own / bare:.2f}"])
    print_table(["Command", "Seconds", "Bare imports", "Seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
