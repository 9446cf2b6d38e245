"""Time ratefit against other packages on the French portfolio, as whole processes from the CSV to standard errors.

gamlss and `SuperLSS` need environments of their own, which `make bench-peers` makes. Without them they are left out.
"""

import json
import math
from typing import NamedTuple

from benchmarks.harness import (
    PEER_PROGRAMS,
    ROOT,
    Timing,
    fit_command,
    french_csv,
    median_timings,
    peer_command,
    print_table,
    round_count,
)


class Fit(NamedTuple):
    """A tool, and the model that it fits."""

    tool: str
    family: str
    dispersion: str = ""  # The variable in the dispersion, if there is one.


QUICK_PEER_FITS = [
    Fit("glum", "poisson"),
    Fit("rustystats", "poisson"),
    Fit("statsmodels", "poisson"),
    Fit("rustystats", "nbi"),
    Fit("statsmodels", "nbi"),
]
RATEFIT_FITS = [
    Fit("ratefit", "poisson"),
    Fit("ratefit", "nbi"),
    Fit("ratefit", "nbi", "DrivAge"),
    Fit("ratefit", "pig", "DrivAge"),
]


def slow_peer_commands() -> dict[Fit, list[str]]:
    """Return the commands for gamlss and `SuperLSS`, or none if their environment has not been made."""
    if not (PEER_PROGRAMS / "Rscript").exists():
        print("gamlss and SuperLSS are left out: run `make bench-peers` first.")
        return {}
    script = [str(PEER_PROGRAMS / "Rscript"), str(ROOT / "benchmarks" / "peer_fit.R")]
    commands = {Fit("gamlss", family, "DrivAge"): [*script, family, str(french_csv())] for family in ("nbi", "pig")}
    commands[Fit("superglm", "nbi", "DrivAge")] = peer_command("superglm", "nbi", str(PEER_PROGRAMS / "python"))
    return commands


def table_row(fit: Fit, timing: Timing, ratefit_timing: Timing) -> list[str]:
    """Return a fit's row of the table. `ratefit_timing` is that of the same model in ratefit."""
    if fit.tool == "ratefit":
        version = ""
        log_likelihood = json.loads(timing.output)[0]["log_likelihood"]
    else:
        version, log_likelihood = timing.output.split()[-2:]
    return [
        f"`{fit.family}`",
        fit.dispersion,
        f"{fit.tool} {version}".strip(),
        f"{timing.seconds:.2f}",
        f"{timing.megabytes:,.0f}",
        f"{ratefit_timing.seconds / timing.seconds:.2f}",
        "no result" if math.isnan(float(log_likelihood)) else f"{float(log_likelihood):,.2f}",
    ]


def main() -> None:
    commands = {fit: peer_command(fit.tool, fit.family) for fit in QUICK_PEER_FITS}
    for fit in RATEFIT_FITS:
        commands[fit] = fit_command(fit.family + fit.dispersion, family=fit.family, dispersion=fit.dispersion.split())
    timings = median_timings(commands, round_count(3))
    timings |= median_timings(slow_peer_commands(), 1)
    fits = sorted(timings, key=lambda fit: (fit.dispersion, fit.family != "poisson", fit.family))
    rows = [table_row(fit, timings[fit], timings[fit._replace(tool="ratefit")]) for fit in fits]
    print_table(["Family", "Dispersion", "Tool", "Seconds", "MB", "ratefit's time / this", "Log-likelihood"], rows)


if __name__ == "__main__":
    main()
