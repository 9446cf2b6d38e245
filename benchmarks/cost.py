"""What the cost of claims adds to a fit on the French files, and how the join grows with the rows."""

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
    """Each copy of the book has policy numbers of its own."""
    (WORK / "french_claims.csv").write_bytes(gzip.decompress(portfolio("french_claims").read_bytes()))
    tables = {
        "policies": pd.read_csv(french_csv(), usecols=["IDpol", "Exposure"]),
        "claims": pd.read_csv(WORK / "french_claims.csv"),
    }
    for copies in COPIES:
        for name, table in tables.items():
            own = [table.assign(IDpol=table["IDpol"] + 10**7 * copy) for copy in range(copies)]
            pd.concat(own).to_csv(WORK / f"joined_{name}_{copies}.csv", index=False)


def main() -> None:
    french_csv()
    run_in_subprocess(write_files)
    both, rows = COST | {"data": FRENCH["data"], "claims": COST["claims"] | {"path": "french_claims.csv"}}, []
    for family in (["poisson"], ["poisson", "nbi"], ["poisson", "nbi", "pig", "piga", "pln"]):
        commands = {
            "alone": fit_command("alone", family=family, rebalance=True),
            "both": fit_command("both", both, family=family),
        }
        alone, whole = (each.seconds for each in median_timings(commands, 7).values())
        rows.append([", ".join(family), f"{alone:.2f} s", f"{whole:.2f} s", f"{whole / alone:.2f}"])
    print_table(["Frequency families", "Frequency alone", "Join and both halves", "Ratio"], rows)

    plain = {"amount": "ClaimAmount", "exposure": "Exposure", "on_unmatched": "drop", "family": "poisson"}
    files = {
        n: {"data": f"joined_policies_{n}.csv", "claims": {"path": f"joined_claims_{n}.csv", "match": "IDpol"}}
        for n in COPIES
    }
    taken = median_timings({n: fit_command(f"joined_{n}", plain | own) for n, own in files.items()}, 3)
    rows = [
        [n, f"{each.seconds:.2f} s", f"{each.seconds / taken[1].seconds:.1f}", f"{each.megabytes:,.0f} MB"]
        for n, each in taken.items()
    ]
    print_table(["Copies of both files", "Fit with no terms", "Ratio", "Memory"], rows)


if __name__ == "__main__":
    main()
