"""What each shortcut gains: a whole command with it turned off, over the same command as it is.

A shortcut is turned off by replacing some text in a copy of the source. `ONLY=text` runs those whose names match it.
"""

import compileall
import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from benchmarks import review
from benchmarks.harness import (
    FRENCH,
    RATEFIT,
    ROOT,
    WORK,
    fit_command,
    french_csv,
    measure,
    median_timings,
    print_table,
    round_count,
    run_in_subprocess,
)


class Shortcut(NamedTuple):
    name: str
    job: str
    file: str
    text: str
    replacement: str


_NEVER = "10**12"
SHORTCUTS = [
    Shortcut("Tabulated integrals", "eight", "families/mixing/tabulation.py", "_FEW = 1000", f"_FEW = {_NEVER}"),
    Shortcut("No tables for few records", "small", "families/mixing/tabulation.py", "_FEW = 1000", "_FEW = 0"),
    Shortcut("No tile for few records", "diagnose", "families/mixing/tabulation.py", "_ONCE = 12, 100", "_ONCE = 1, 1"),
    Shortcut("NumPy for small matrices", "poisson", "glm/linalg/cholesky.py", "_SMALL = 200", "_SMALL = 0"),
    Shortcut("SciPy's sums for wide designs", "pairs", "design/cell_sums.py", "_WIDE = 150", f"_WIDE = {_NEVER}"),
    Shortcut("Freed memory kept", "diagnose", "cli/process.py", 'sys.platform == "linux"', "False"),
    Shortcut(
        "Small groups integrated together", "diagnose", "families/mixing/quadrature.py", "_SHARED = 12", "_SHARED = 2"
    ),
    Shortcut(
        "Lattice points pooled over blocks",
        "diagnose",
        "analysis/diagnostics/residuals.py",
        "_FEW = 10_000",
        "_FEW = 0",
    ),
    Shortcut("matplotlib on first use", "report", "report/plots/mpl.py", "if TYPE_CHECKING:", "if True:"),
    Shortcut("Inexact Newton", "eight", "glm/optimise/workspace.py", "= 30_000, 150", f"= {_NEVER}, 150"),
    Shortcut(
        "Rough derivatives",
        "eight",
        "families/counts/mixed_poisson.py",
        "has_approximate_derivatives = True",
        "has_approximate_derivatives = False",
    ),
    Shortcut("Reused Hessians", "pairs", "glm/optimise/workspace.py", "= 30_000, 150", f"= 30_000, {_NEVER}"),
    Shortcut("Merged identical rows", "select", "data/compact.py", "= 50_000,", f"= {_NEVER},"),
    Shortcut(
        "Pruned candidates", "select", "glm/fit.py", "Accuracy.CRITERIA and not objective.penalised_effects", "None"
    ),
    Shortcut(
        "A move's last shift as its start",
        "select",
        "glm/optimise/warm_start.py",
        "if warm_start.shift and",
        "if False and",
    ),
    Shortcut(
        "Starts screened on a subsample", "zip", "glm/optimise/multistart.py", "FEW_ROWS = 2000", f"FEW_ROWS = {_NEVER}"
    ),
    Shortcut("A second subsample", "zip", "glm/optimise/multistart.py", "> 32 * size", f"> {_NEVER}"),
    Shortcut("Small factors crossed first", "select", "design/matrix.py", "_TABLE_CELLS = 100", "_TABLE_CELLS = 1"),
    Shortcut("Slots looked up", "pairs", "design/effect.py", "_LOOKUP = 2**16", "_LOOKUP = 0"),
    Shortcut("Traces from a diagonal", "pairs", "glm/smoothing/quadratic.py", "if len(columns) == 0 or", "if True or"),
    Shortcut("Dense slices of sparse effects", "zones", "glm/linalg/schur.py", "_QUICKER = 40", "_QUICKER = 0"),
    Shortcut("Binned Schur complements", "zones", "glm/linalg/schur.py", "= 32, 5000,", f"= 32, {_NEVER},"),
    Shortcut("A lattice for expected counts", "diagnose", "families/counts/base.py", "_FEW = 2000", f"_FEW = {_NEVER}"),
    Shortcut("Pictures in a second process", "report", "report/plots/background.py", "= 100_000", f"= {_NEVER}"),
    Shortcut(
        "scipy.special on first use",
        "compare",
        "special.py",
        "def __getattr__",
        "import scipy.special\ndef __getattr__",
    ),
    Shortcut("CSV written on threads", "predict", "store/tables.py", "parallel_map(_csv_lines", "map(_csv_lines"),
    Shortcut("Fewer garbage collections", "poisson", "cli/process.py", "gc.set_threshold(1_000_000)", "pass"),
    Shortcut("The system's allocator for Arrow", "five", "cli/process.py", '"ARROW_DEFAULT_MEMORY_POOL"', '"UNUSED"'),
]


def jobs() -> dict[str, tuple[str, list[str], int]]:
    """Return each job's description, its command, and how many rounds give a steady median."""
    french_csv()
    if not (WORK / "many_zones.csv").exists():
        run_in_subprocess(review.write_files)
    measure(fit_command("piga", **review.PIGA))
    mixed = ["pig", "piga", "pln"]
    small = {"data": str(ROOT / "sample_data" / "malaysia.csv"), "claims": "claims", "exposure": "exposure"}

    five = review.PIGA | {"family": ["poisson", "nbi", *mixed]}
    return {
        "small": ("`fit`, 240 cells", fit_command("small", small, family=mixed), 5),
        "poisson": (
            "`fit`, a Poisson on 240 cells",
            fit_command("poisson_cells", small, family="poisson", mean=["use"]),
            9,
        ),
        "eight": ("`fit`, eight dispersion terms", fit_command("eight", family="piga", dispersion=FRENCH["mean"]), 1),
        "five": ("`fit`, five families", fit_command("five", **five), 3),
        "zip": ("`fit`, `zip` with terms", fit_command("zip", family="zip", zero=["DrivAge", "VehGas"]), 3),
        "zones": ("`fit`, 30,000 levels", fit_command("zones", **review.ZONED), 1),
        "select": ("`select`", [*RATEFIT, "select", "piga.yaml"], 1),
        "pairs": ("`select --interactions`", [*RATEFIT, "select", review.drafted_config(), "--interactions"], 1),
        "diagnose": ("`diagnose`", [*RATEFIT, "diagnose", "piga.yaml"], 3),
        "report": ("`report`", [*RATEFIT, "report", "piga.yaml"], 3),
        "compare": ("`compare`", [*RATEFIT, "compare", "piga.yaml"], 9),
        "predict": (
            "`predict`",
            [*RATEFIT, "predict", FRENCH["data"], "--run", "piga.yaml", "--output", "priced.csv"],
            3,
        ),
    }


def without(shortcut: Shortcut, number: int) -> Path:
    """Return a folder with a copy of the package in which the shortcut is turned off."""
    folder = WORK / "shortcuts" / str(number)
    shutil.rmtree(folder, ignore_errors=True)
    file = shutil.copytree(ROOT / "ratefit", folder / "ratefit") / shortcut.file
    if file.read_text().count(shortcut.text) != 1:
        raise SystemExit(f"{shortcut.file} no longer has {shortcut.text!r} just once.")
    file.write_text(file.read_text().replace(shortcut.text, shortcut.replacement))
    compileall.compile_dir(folder, quiet=1)
    return folder


def main() -> None:
    rows, wanted = [], [each for each in SHORTCUTS if re.search(os.environ.get("ONLY", ""), each.name)]
    for job, (description, command, usual) in jobs().items():
        if not (own := [each for each in wanted if each.job == job]):
            continue
        commands = {each.name: ["env", f"PYTHONPATH={without(each, n)}", *command] for n, each in enumerate(own)}
        found = median_timings({"as it is": command} | commands, round_count(usual))
        usual_run = found.pop("as it is")
        for name, each in found.items():
            ratios = [f"{each[k] / usual_run[k]:.2f}" for k in (0, 1)]
            rows.append([name, description, f"{usual_run.seconds:.1f}", *ratios])
    print_table(["Shortcut", "Job", "Seconds", "Time without it", "Memory without it"], rows)


if __name__ == "__main__":
    main()
