"""ratefit against other packages on the French portfolio: whole processes, from the CSV to standard errors."""

import json
import math
import os
import sys
from importlib.metadata import version

from benchmarks.harness import ROOT, alternate, fit_command, french_csv, print_table

PEERS = [("glum", "poisson"), ("rustystats", "poisson"), ("statsmodels", "poisson")]
PEERS += [("rustystats", "nbi"), ("statsmodels", "nbi")]


def main() -> None:
    data, script = french_csv(), ROOT / "benchmarks" / "peer_fit.py"
    commands = {(peer, family): [sys.executable, str(script), peer, family, str(data)] for peer, family in PEERS}
    for family in ("poisson", "nbi", "piga", "pln"):
        dispersion = ["DrivAge"] if family in ("piga", "pln") else []
        commands["ratefit", family] = fit_command(family, family=family, dispersion=dispersion)
    found = alternate(commands, int(os.environ.get("ROUNDS", 5)))

    heights = {
        key: json.loads(each.output)[0]["log_likelihood"] if key[0] == "ratefit" else float(each.output.split()[-1])
        for key, each in found.items()
    }
    fastest = min(found[key].seconds for key in PEERS if key[1] == "poisson")
    rows = []
    for (tool, family), each in found.items():
        gap = heights[tool, family] - heights["ratefit", family]
        height = f"{heights[tool, family]:,.2f}" + ("" if abs(gap) < 0.01 else " (differs)")
        ratios = (each.seconds / fastest, each.megabytes / found["glum", "poisson"].megabytes)
        figures = [f"{each.seconds:.2f}", f"{each.megabytes:,.0f}", *(f"{ratio:.2f}" for ratio in ratios)]
        rows.append([f"{tool} {version(tool)}", family, *figures, "no result" if math.isnan(gap) else height])
    print_table(["Tool", "Family", "Seconds", "MB", "Time / fastest peer Poisson", "MB / glum", "Log-likelihood"], rows)
    print(
        f"\nratefit's nbi over rustystats': {found['ratefit', 'nbi'].seconds / found['rustystats', 'nbi'].seconds:.2f}"
    )


if __name__ == "__main__":
    main()
