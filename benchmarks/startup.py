"""Time the quick commands on the demo's run, against importing the libraries that they cannot do without."""

import sys

from benchmarks.harness import RATEFIT, ROOT, measure, median_timings, print_table

TABLE_LIBRARIES = "typer, rich.table, pandas, pyarrow.csv"
COMMANDS = {"--help": "typer", "compare demo": TABLE_LIBRARIES, "bonus-malus demo": f"{TABLE_LIBRARIES}, scipy.special"}


def main() -> None:
    measure([*RATEFIT, "fit", str(ROOT / "configs" / "simulated_motor.yaml"), "--output", "demo"])
    rows = []
    for command, libraries in COMMANDS.items():
        pair = {"command": [*RATEFIT, *command.split()], "imports": [sys.executable, "-c", f"import {libraries}"]}
        seconds, import_seconds = (timing.seconds for timing in median_timings(pair, 11).values())
        ratio = seconds / import_seconds
        rows.append([f"`{command.split()[0]}`", f"{seconds:.2f}", libraries, f"{import_seconds:.2f}", f"{ratio:.2f}"])
    print_table(["Command", "Seconds", "Bare imports", "Seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
