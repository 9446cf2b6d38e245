"""Each step of a rate review on the French portfolio, against a peer's one plain Poisson; and penalised fits."""

import gzip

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


def write_files() -> None:
    """The copies have policy numbers of their own, and exposures perturbed so that no two rows are alike."""
    random, policies = np.random.default_rng(0), pd.read_csv(french_csv(), engine="pyarrow")
    zones = np.char.add("Z", random.integers(LEVELS, size=len(policies)).astype(str))
    policies.assign(Zone=zones).to_csv(WORK / "many_zones.csv", index=False)
    (WORK / "claims_1.csv").write_bytes(gzip.decompress(portfolio("french_claims").read_bytes()))
    claims = pd.read_csv(WORK / "claims_1.csv")
    for name, table in (("policies", policies), ("claims", claims)):
        whole = pd.concat(table.assign(IDpol=table["IDpol"] + 10**7 * copy) for copy in range(COPIES))
        if name == "policies":
            whole["Exposure"] = (whole["Exposure"] * random.uniform(0.99, 1.01, len(whole))).round(5)
        whole.to_csv(WORK / f"{name}_{COPIES}.csv", index=False)


def drafted_config() -> str:
    (WORK / "config.yaml").unlink(missing_ok=True)
    measure([*RATEFIT, "init", french_csv().name])
    fit_command("drafted", yaml.safe_load((WORK / "config.yaml").read_text()), family="poisson")
    return "drafted.yaml"


def with_cost(policies: str, claims: str) -> list[str]:
    keys = {"data": policies, "claims": {"path": claims, "match": ["IDpol"]}, "amount": "ClaimAmount"}
    severity = {"family": "gamma", "mean": FRENCH["mean"], "cap": 50_000}
    return fit_command(claims.removesuffix(".csv"), **SMOOTH, **keys, on_unmatched="drop", severity=severity)


def main() -> None:
    french_csv()
    run_in_subprocess(write_files)
    five = ["poisson", "nbi", "pig", "piga", "pln"]
    peer, smooth, cost = (
        "the faster peer",
        "Poisson, five `smooth` terms and three factors",
        "The same with a severity from a claims file",
    )
    # Each with its command, what it is set against, and the aim.
    jobs = {
        "glum's plain Poisson": (peer_command("glum", "poisson"), peer, ""),
        "rustystats' plain Poisson": (peer_command("rustystats", "poisson"), peer, ""),
        "`piga`, `dispersion: [DrivAge]`": (fit_command("piga", **PIGA), peer, 0.55),
        "`pln`, the same": (fit_command("pln", **PIGA | {"family": "pln"}), peer, 0.55),
        "Five families, the same": (fit_command("five", **PIGA | {"family": five}), peer, 1.0),
        "`piga`, all eight terms in the dispersion": (
            fit_command("eight", family="piga", dispersion=FRENCH["mean"]),
            peer,
            1.0,
        ),
        "`select` on the first `piga`": ([*RATEFIT, "select", "piga.yaml"], peer, 3.0),
        "`validate`": ([*RATEFIT, "validate", "piga.yaml"], peer, 1.0),
        "`report`": ([*RATEFIT, "report", "piga.yaml"], peer, 1.0),
        "`select --interactions` on the drafted Poisson": (
            [*RATEFIT, "select", drafted_config(), "--interactions"],
            peer,
            6.0,
        ),
        "superglm's `fit_reml`, `discrete=True`": (peer_command("superglm", "poisson"), peer, ""),
        smooth: (fit_command("smooth", **SMOOTH), "superglm's `fit_reml`, `discrete=True`", 0.5),
        f"The same with {LEVELS:,} `credibility` levels": (fit_command("zones", **ZONED), smooth, 3.0),
        cost: (with_cost(FRENCH["data"], "claims_1.csv"), peer, ""),
        f"That on {COPIES} times the rows": (with_cost(f"policies_{COPIES}.csv", f"claims_{COPIES}.csv"), cost, 11.0),
    }
    found = median_timings({name: command for name, (command, *_) in jobs.items()}, round_count(3))
    seconds = {name: each.seconds for name, each in found.items()}
    seconds[peer] = min(list(seconds.values())[:2])
    short = {peer: "peer", smooth: "without them", cost: "one copy"}
    rows = [
        [
            name,
            f"{seconds[name]:.1f}",
            f"{found[name].megabytes:,.0f}",
            short.get(base, "superglm"),
            f"{seconds[name] / seconds[base]:.2f}",
            aim,
        ]
        for name, (_, base, aim) in jobs.items()
    ]
    print_table(["Job", "Seconds", "MB", "Against", "Ratio", "Aim"], rows)


if __name__ == "__main__":
    main()
