"""This module times whole processes, and provides the French portfolio on which most benchmarks run."""

import gzip
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import yaml

ROOT = Path(__file__).resolve().parent.parent
WORK = Path(os.environ.get("RATEFIT_BENCH_WORK", ROOT / "benchmarks" / "work"))
PEER_PROGRAMS = Path(os.environ.get("RATEFIT_BENCH_PEERS", WORK / "peers")) / "bin"
RATEFIT = [sys.executable, "-m", "ratefit"]
FRENCH = yaml.safe_load((ROOT / "configs" / "portfolios" / "french_motor.yaml").read_text())
FRENCH["data"] = "french_motor.csv"


class Timing(NamedTuple):
    """The elapsed time, the peak memory and the standard output of a process."""

    seconds: float
    megabytes: float
    output: str


def measure(command: list[str]) -> Timing:
    """Run a command in the work folder, and return its timing. Exit if the command fails."""
    WORK.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=WORK, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = status
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()}")
        return Timing(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output.read())


def median_timings(commands: dict, rounds: int) -> dict[object, Timing]:
    """Return each command's median timing.

    Each round runs every command once, so that any change in the machine's speed affects all of them alike.
    """
    timings = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            timings[name].append(measure(command))
    return {name: _median_timing(repeats) for name, repeats in timings.items()}


def _median_timing(repeats: list[Timing]) -> Timing:
    seconds = statistics.median(timing.seconds for timing in repeats)
    megabytes = statistics.median(timing.megabytes for timing in repeats)
    return Timing(seconds, megabytes, repeats[-1].output)


def run_in_subprocess(work: Callable[[], None]) -> None:
    """Prepare data in another process, since a child's peak memory is never reported as less than its parent's."""
    with ProcessPoolExecutor(1) as pool:
        pool.submit(work).result()


def portfolio(name: str) -> Path:
    """Return the path of a public portfolio."""
    folder = os.environ.get("RATEFIT_PORTFOLIOS")
    if not folder:
        raise SystemExit(f"Set RATEFIT_PORTFOLIOS to the folder that holds {name}.csv.gz (see docs/data.md).")
    return Path(folder, f"{name}.csv.gz").resolve()


def french_csv() -> Path:
    """Return the path of the French portfolio as an uncompressed CSV file, which is written on first use."""
    WORK.mkdir(parents=True, exist_ok=True)
    path = WORK / "french_motor.csv"
    if not path.exists():
        path.write_bytes(gzip.decompress(portfolio("french_motor").read_bytes()))
    return path


def fit_command(name: str, config: dict = FRENCH, **keys: object) -> list[str]:
    """Write a config with some keys changed, and return the command that fits it."""
    WORK.mkdir(parents=True, exist_ok=True)
    (WORK / f"{name}.yaml").write_text(yaml.safe_dump(config | keys))
    return [*RATEFIT, "fit", f"{name}.yaml", "--format", "json"]


def peer_command(peer: str, family: str, python: str = sys.executable) -> list[str]:
    """Return the command that fits the French portfolio with another package."""
    return [python, "-P", str(ROOT / "benchmarks" / "peer_fit.py"), peer, family, str(french_csv())]


def round_count(default: int) -> int:
    """Return the number of rounds, which the environment variable ROUNDS can override."""
    return int(os.environ.get("ROUNDS", default))


def print_table(headings: list[str], rows: list[list[object]]) -> None:
    """Print a Markdown table, under a description of the machine."""
    print(f"\n{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |")
