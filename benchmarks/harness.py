"""Timing whole processes, and the French portfolio that they run on."""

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
RATEFIT = [sys.executable, "-m", "ratefit"]
FRENCH = yaml.safe_load((ROOT / "configs" / "portfolios" / "french_motor.yaml").read_text())
FRENCH["data"] = "french_motor.csv"


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def measure(command: list[str]) -> Timing:
    WORK.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=WORK, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, status
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()}")
        return Timing(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output.read())


def median_timings(commands: dict, rounds: int) -> dict[object, Timing]:
    """Medians, from rounds that each run every command once, so that a drift in the machine hits all alike."""
    taken = [{name: measure(command) for name, command in commands.items()} for _ in range(rounds)]
    return {
        name: Timing(*(statistics.median(each[name][k] for each in taken) for k in (0, 1)), taken[-1][name].output)
        for name in commands
    }


def run_in_subprocess(work: Callable[[], None]) -> None:
    """Prepare data in another process: a child's peak memory is never reported as less than its parent's."""
    with ProcessPoolExecutor(1) as pool:
        pool.submit(work).result()


def portfolio(name: str) -> Path:
    folder = os.environ.get("RATEFIT_PORTFOLIOS")
    if not folder:
        raise SystemExit(f"Set RATEFIT_PORTFOLIOS to the folder that holds {name}.csv.gz (see docs/data.md).")
    return Path(folder, f"{name}.csv.gz").resolve()


def french_csv() -> Path:
    WORK.mkdir(parents=True, exist_ok=True)
    path = WORK / "french_motor.csv"
    if not path.exists():
        path.write_bytes(gzip.decompress(portfolio("french_motor").read_bytes()))
    return path


def fit_command(name: str, config: dict = FRENCH, **keys: object) -> list[str]:
    """`ratefit fit` on a config, with some keys changed."""
    WORK.mkdir(parents=True, exist_ok=True)
    (WORK / f"{name}.yaml").write_text(yaml.safe_dump(config | keys))
    return [*RATEFIT, "fit", f"{name}.yaml", "--format", "json"]


def peer_command(peer: str, family: str, python: str = sys.executable) -> list[str]:
    return [python, "-P", str(ROOT / "benchmarks" / "peer_fit.py"), peer, family, str(french_csv())]


def round_count(usual: int) -> int:
    return int(os.environ.get("ROUNDS", usual))


def print_table(headings: list[str], rows: list[list[object]]) -> None:
    print(f"\n{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |")
