"""Time each step of a rate review, and the penalised fits, on the French portfolio against a peer's one Poisson fit."""

import gzip
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

from benchmarks.harness import (
    FRENCH,
    RATEFIT,
    WORK,
    fit_command,
    french_csv,
    measure,
    median_timings,
    peer_command,
    portfolio,
    print_table,
    round_count,
    run_in_subprocess,
)

PIGA = {"family": "piga", "dispersion": ["DrivAge"]}
CURVES = {name: {"smooth": True} for name in ("VehPower", "VehAge", "DrivAge", "BonusMalus", "Density")}
SMOOTH = {"family": "poisson", "variables": CURVES}
ZONED = SMOOTH | {
    "data": "many_zones.csv",
    "mean": [*FRENCH["mean"], "Zone"],
    "variables": CURVES | {"Zone": {"credibility": True}},
}
LEVELS, COPIES = 30_000, 10

GLUM_JOB = "glum's plain Poisson"
RUSTYSTATS_JOB = "rustystats' plain Poisson"
SUPERGLM_JOB = "superglm's `fit_reml`, `discrete=True`"
SMOOTH_JOB = "Poisson, five `smooth` terms and three factors"
SEVERITY_JOB = "The same with a severity from a claims file"
FASTER_PEER = "the faster of glum and rustystats"
BASELINE_LABELS = {FASTER_PEER: "peer", SUPERGLM_JOB: "superglm", SMOOTH_JOB: "without them", SEVERITY_JOB: "one copy"}


class Job(NamedTuple):
    """A command, the job that it is compared with, and the ratio of their times that it aims to stay under."""

    command: list[str]
    baseline: str = FASTER_PEER
    aim: float | str = ""


def write_files() -> None:
    """Write the French portfolio with many zones, and in several copies with its claims.

    The copies have policy numbers of their own, and exposures perturbed so that no two rows are alike.
    """
    random = np.random.default_rng(0)
    policies = pd.read_csv(french_csv(), engine="pyarrow")
    zones = np.char.add("Z", random.integers(LEVELS, size=len(policies)).astype(str))
    policies.assign(Zone=zones).to_csv(WORK / "many_zones.csv", index=False)
    (WORK / "claims_1.csv").write_bytes(gzip.decompress(portfolio("french_claims").read_bytes()))
    claims = pd.read_csv(WORK / "claims_1.csv")
    for name, table in (("policies", policies), ("claims", claims)):
        copies = pd.concat(table.assign(IDpol=table["IDpol"] + 10**7 * copy) for copy in range(COPIES))
        if name == "policies":
            copies["Exposure"] = (copies["Exposure"] * random.uniform(0.99, 1.01, len(copies))).round(5)
        copies.to_csv(WORK / f"{name}_{COPIES}.csv", index=False)


def drafted_config() -> str:
    """Return the name of the config that `init` drafts for the French portfolio, with only the Poisson family."""
    (WORK / "config.yaml").unlink(missing_ok=True)
    measure([*RATEFIT, "init", french_csv().name])
    fit_command("drafted", yaml.safe_load((WORK / "config.yaml").read_text()), family="poisson")
    return "drafted.yaml"


def fit_with_severity_command(policies: str, claims: str) -> list[str]:
    """Return the command that fits the smooth Poisson and a gamma severity to these two files."""
    keys = {"data": policies, "claims": {"path": claims, "match": ["IDpol"]}, "amount": "ClaimAmount"}
    severity = {"family": "gamma", "mean": FRENCH["mean"], "cap": 50_000}
    return fit_command(claims.removesuffix(".csv"), **SMOOTH, **keys, on_unmatched="drop", severity=severity)


def review_jobs() -> dict[str, Job]:
    """Return the jobs by their names in the table, in the order in which they must run."""
    five_families = ["poisson", "nbi", "pig", "piga", "pln"]
    return {
        GLUM_JOB: Job(peer_command("glum", "poisson")),
        RUSTYSTATS_JOB: Job(peer_command("rustystats", "poisson")),
        "`piga`, `dispersion: [DrivAge]`": Job(fit_command("piga", **PIGA), aim=0.55),
        "`pln`, the same": Job(fit_command("pln", **PIGA | {"family": "pln"}), aim=0.55),
        "Five families, the same": Job(fit_command("five", **PIGA | {"family": five_families}), aim=1.0),
        "`piga`, all eight terms in the dispersion": Job(
            fit_command("eight", family="piga", dispersion=FRENCH["mean"]), aim=1.0
        ),
        "`select` on the first `piga`": Job([*RATEFIT, "select", "piga.yaml"], aim=3.0),
        "`validate`": Job([*RATEFIT, "validate", "piga.yaml"], aim=1.0),
        "`report`": Job([*RATEFIT, "report", "piga.yaml"], aim=1.0),
        "`select --interactions` on the drafted Poisson": Job(
            [*RATEFIT, "select", drafted_config(), "--interactions"], aim=6.0
        ),
        SUPERGLM_JOB: Job(peer_command("superglm", "poisson")),
        SMOOTH_JOB: Job(fit_command("smooth", **SMOOTH), SUPERGLM_JOB, aim=0.5),
        f"The same with {LEVELS:,} `credibility` levels": Job(fit_command("zones", **ZONED), SMOOTH_JOB, aim=3.0),
        SEVERITY_JOB: Job(fit_with_severity_command(FRENCH["data"], "claims_1.csv")),
        f"That on {COPIES} times the rows": Job(
            fit_with_severity_command(f"policies_{COPIES}.csv", f"claims_{COPIES}.csv"), SEVERITY_JOB, aim=11.0
        ),
    }


def main() -> None:
    french_csv()
    run_in_subprocess(write_files)
    jobs = review_jobs()
    timings = median_timings({name: job.command for name, job in jobs.items()}, round_count(3))
    seconds = {name: timing.seconds for name, timing in timings.items()}
    seconds[FASTER_PEER] = min(seconds[GLUM_JOB], seconds[RUSTYSTATS_JOB])
    rows = []
    for name, job in jobs.items():
        ratio = seconds[name] / seconds[job.baseline]
        figures = [f"{seconds[name]:.1f}", f"{timings[name].megabytes:,.0f}"]
        rows.append([name, *figures, BASELINE_LABELS[job.baseline], f"{ratio:.2f}", job.aim])
    print_table(["Job", "Seconds", "MB", "Against", "Ratio", "Aim"], rows)


if __name__ == "__main__":
    main()
