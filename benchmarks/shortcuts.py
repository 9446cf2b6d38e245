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
    """A way of saving time, with the job that shows its gain, and the edit to one file that turns it off."""

    name: str
    job: str
    file: str
    text: str
    replacement: str


def raised_threshold(name: str, job: str, file: str, assignment: str) -> Shortcut:
    """Return a shortcut that is turned off by setting a constant so high that no book reaches it."""
    constant, _ = assignment.split(" = ")
    return Shortcut(name, job, file, assignment, f"{constant} = 10**12")


SHORTCUTS = [
    raised_threshold("Tabulated integrals", "eight", "families/mixing/tabulation.py", "_MAX_DIRECT_RECORDS = 1000"),
    Shortcut(
        "No tables for few records",
        "small",
        "families/mixing/tabulation.py",
        "_MAX_DIRECT_RECORDS = 1000",
        "_MAX_DIRECT_RECORDS = 0",
    ),
    Shortcut(
        "No tile for few records",
        "diagnose",
        "families/mixing/tabulation.py",
        "= _MIN_RECORDS_PER_TILE_USED_ONCE if",
        "= 1 if True or",
    ),
    Shortcut(
        "NumPy for small matrices", "poisson", "glm/linalg/cholesky.py", "_MAX_NUMPY_SIZE = 200", "_MAX_NUMPY_SIZE = 0"
    ),
    raised_threshold("SciPy's sums for wide designs", "pairs", "design/cell_sums.py", "_MAX_COLUMNS_FOR_NUMPY = 150"),
    Shortcut("Freed memory kept", "diagnose", "cli/process.py", 'sys.platform == "linux"', "False"),
    Shortcut(
        "Small groups integrated together",
        "diagnose",
        "families/mixing/quadrature.py",
        "_MIN_LARGE_GROUP = 12",
        "_MIN_LARGE_GROUP = 2",
    ),
    Shortcut(
        "Lattice points pooled over blocks",
        "diagnose",
        "analysis/diagnostics/residuals.py",
        "_MAX_POOLED_POINTS = 10_000",
        "_MAX_POOLED_POINTS = 0",
    ),
    Shortcut("matplotlib on first use", "report", "report/plots/mpl.py", "if TYPE_CHECKING:", "if True:"),
    raised_threshold("Inexact Newton", "eight", "glm/optimise/workspace.py", "_LARGE_BOOK_ROWS = 30_000"),
    Shortcut(
        "Approximate derivatives",
        "eight",
        "families/counts/mixed_poisson.py",
        "has_approximate_derivatives = True",
        "has_approximate_derivatives = False",
    ),
    raised_threshold("Reused Hessians", "pairs", "glm/optimise/workspace.py", "_COSTLY_HESSIAN_COEFFICIENTS = 150"),
    raised_threshold("Merged identical rows", "select", "data/compact.py", "_MIN_ROWS = 50_000"),
    Shortcut(
        "Pruned candidates", "select", "glm/fit.py", "Accuracy.CRITERIA and not objective.penalised_effects", "None"
    ),
    Shortcut(
        "A candidate's last shift as its start",
        "select",
        "glm/optimise/warm_start.py",
        "if warm_start.shift and",
        "if False and",
    ),
    raised_threshold("Starts screened on a subsample", "zip", "glm/optimise/multistart.py", "FEW_ROWS = 2000"),
    Shortcut("A second subsample", "zip", "glm/optimise/multistart.py", "> 32 * size", "> 10**12"),
    Shortcut(
        "Small factors crossed first",
        "select",
        "design/matrix.py",
        "_MAX_CROSS_TABLE_CELLS = 100",
        "_MAX_CROSS_TABLE_CELLS = 1",
    ),
    Shortcut(
        "Coefficients found by a look-up table",
        "pairs",
        "design/effect.py",
        "_MAX_LOOKUP_SIZE = 2**16",
        "_MAX_LOOKUP_SIZE = 0",
    ),
    raised_threshold("Reduced rank", "pairs", "glm/model.py", "_WIDE_COEFFICIENTS = 1000"),
    Shortcut(
        "Dense slices of sparse effects", "zones", "glm/linalg/schur.py", "_DENSE_SPEEDUP = 40", "_DENSE_SPEEDUP = 0"
    ),
    raised_threshold("Binned Schur complements", "zones", "glm/linalg/schur.py", "_MIN_LEVELS_TO_APPROXIMATE = 5000"),
    raised_threshold(
        "A lattice for expected counts", "diagnose", "families/counts/base.py", "_MIN_LATTICE_RECORDS = 2000"
    ),
    raised_threshold("Charts in a second process", "report", "report/plots/background.py", "_MANY_ROWS = 100_000"),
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
    """Print the time and the memory of each job without each of its shortcuts, over those with all of them on."""
    chosen = [shortcut for shortcut in SHORTCUTS if re.search(os.environ.get("ONLY", ""), shortcut.name)]
    rows = []
    for job, (description, command, usual_rounds) in jobs().items():
        shortcuts = [shortcut for shortcut in chosen if shortcut.job == job]
        if not shortcuts:
            continue
        commands = {"as it is": command}
        for number, shortcut in enumerate(shortcuts):
            commands[shortcut.name] = ["env", f"PYTHONPATH={without(shortcut, number)}", *command]
        timings = median_timings(commands, round_count(usual_rounds))
        usual_seconds, usual_memory, *_ = timings.pop("as it is")
        for name, (seconds, memory, *_) in timings.items():
            ratios = [f"{seconds / usual_seconds:.2f}", f"{memory / usual_memory:.2f}"]
            rows.append([name, description, f"{usual_seconds:.1f}", *ratios])
    print_table(["Shortcut", "Job", "Seconds", "Time without it", "Memory without it"], rows)


if __name__ == "__main__":
    main()
