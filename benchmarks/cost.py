"""Measure what a severity model adds to a fit on the French files, and how the join of claims grows with the rows."""

import gzip

import pandas as pd
import yaml

from benchmarks.harness import (
    FRENCH,
    ROOT,
    WORK,
    fit_command,
    french_csv,
    median_timings,
    portfolio,
    print_table,
    run_in_subprocess,
)

COST = yaml.safe_load((ROOT / "configs" / "portfolios" / "french_cost.yaml").read_text())
COPIES = (1, 2, 4, 8)


def write_files() -> None:
    """Write the policies and the claims in several copies, each with its own policy numbers."""
    (WORK / "french_claims.csv").write_bytes(gzip.decompress(portfolio("french_claims").read_bytes()))
    tables = {
        "policies": pd.read_csv(french_csv(), usecols=["IDpol", "Exposure"]),
        "claims": pd.read_csv(WORK / "french_claims.csv"),
    }
    for copies in COPIES:
        for name, table in tables.items():
            renumbered = [table.assign(IDpol=table["IDpol"] + 10**7 * copy) for copy in range(copies)]
            pd.concat(renumbered).to_csv(WORK / f"joined_{name}_{copies}.csv", index=False)


def compare_with_frequency_alone() -> None:
    """Print the time of a fit with a claims file and a severity, against that of the frequency alone."""
    with_severity = COST | {"data": FRENCH["data"], "claims": COST["claims"] | {"path": "french_claims.csv"}}
    rows = []
    for family in (["poisson"], ["poisson", "nbi"], ["poisson", "nbi", "pig", "piga", "pln"]):
        commands = {
            "alone": fit_command("alone", family=family, rebalance=True),
            "both": fit_command("both", with_severity, family=family),
        }
        alone, both = (timing.seconds for timing in median_timings(commands, 7).values())
        rows.append([", ".join(family), f"{alone:.2f} s", f"{both:.2f} s", f"{both / alone:.2f}"])
    print_table(["Frequency families", "Frequency alone", "Join, frequency and severity", "Ratio"], rows)


def measure_join_growth() -> None:
    """Print the time and memory of a fit with no terms, which is mostly the join, on more and more rows."""
    config = {"amount": "ClaimAmount", "exposure": "Exposure", "on_unmatched": "drop", "family": "poisson"}
    commands = {}
    for copies in COPIES:
        claims = {"path": f"joined_claims_{copies}.csv", "match": "IDpol"}
        commands[copies] = fit_command(f"joined_{copies}", config, data=f"joined_policies_{copies}.csv", claims=claims)
    timings = median_timings(commands, 3)
    rows = [
        [copies, f"{seconds:.2f} s", f"{seconds / timings[1].seconds:.1f}", f"{megabytes:,.0f} MB"]
        for copies, (seconds, megabytes, _) in timings.items()
    ]
    print_table(["Copies of both files", "Fit with no terms", "Ratio", "Memory"], rows)


def main() -> None:
    french_csv()
    run_in_subprocess(write_files)
    compare_with_frequency_alone()
    measure_join_growth()


if __name__ == "__main__":
    main()
