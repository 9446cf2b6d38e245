"""ratefit against other packages on the French portfolio: whole processes, from the CSV to standard errors.

gamlss and `SuperLSS` need environments of their own, which `make bench-peers` makes. Without them they are left out.
"""

import json
import math
import os
from pathlib import Path

from benchmarks.harness import (
    ROOT,
    WORK,
    fit_command,
    french_csv,
    median_timings,
    peer_command,
    print_table,
    round_count,
)

OTHERS = Path(os.environ.get("RATEFIT_BENCH_PEERS", WORK / "peers")) / "bin"
PLAIN = [("glum", "poisson"), ("rustystats", "poisson"), ("statsmodels", "poisson")]
PLAIN += [("rustystats", "nbi"), ("statsmodels", "nbi")]


def main() -> None:
    commands = {(peer, family, ""): peer_command(peer, family) for peer, family in PLAIN}
    for family, dispersion in [("poisson", ""), ("nbi", ""), ("nbi", "DrivAge"), ("pig", "DrivAge")]:
        commands["ratefit", family, dispersion] = fit_command(
            family + dispersion, family=family, dispersion=dispersion.split()
        )
    found, slow = median_timings(commands, round_count(3)), {}
    if (OTHERS / "Rscript").exists():
        script = [str(OTHERS / "Rscript"), str(ROOT / "benchmarks" / "peer_fit.R")]
        slow = {("gamlss", family, "DrivAge"): [*script, family, str(french_csv())] for family in ("nbi", "pig")}
        slow["superglm", "nbi", "DrivAge"] = peer_command("superglm", "nbi", str(OTHERS / "python"))
    else:
        print("gamlss and SuperLSS are left out: run `make bench-peers` first.")
    found |= median_timings(slow, 1)

    rows = []
    for (tool, *model), each in sorted(
        found.items(), key=lambda item: (item[0][2], item[0][1] != "poisson", item[0][1])
    ):
        own = found[("ratefit", *model)]
        best = json.loads(own.output)[0]["log_likelihood"]
        version, height = ("", best) if tool == "ratefit" else each.output.split()[-2:]
        said = "no result" if math.isnan(float(height)) else f"{float(height):,.2f}"
        figures = [f"{each.seconds:.2f}", f"{each.megabytes:,.0f}", f"{own.seconds / each.seconds:.2f}", said]
        rows.append([f"`{model[0]}`", model[1], f"{tool} {version}".strip(), *figures])
    print_table(["Family", "Dispersion", "Tool", "Seconds", "MB", "ratefit's time / this", "Log-likelihood"], rows)


if __name__ == "__main__":
    main()
