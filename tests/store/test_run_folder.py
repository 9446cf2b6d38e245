"""The run folder under refits, kills, full disks, second jobs and damage."""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import COMMAND, RUN, cli, fit, motor, refused, saved, table_of, write

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

# This runs the real command in each folder, in a child that signals itself just before its nth change to the file
# system. The n grows from one folder to the next, and the children's exit codes are printed.
KILLED_FITS_SCRIPT = """
import json, os, signal, sys
import pyarrow.csv, scipy.special, ratefit.config.load
import ratefit.api, ratefit.report.tables.summaries
from ratefit.cli import app, terminal

def run(step, signal_number, folder):
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    def hook(event, arguments):
        nonlocal step
        writing = event == "open" and "w" in str(arguments[1])
        if writing or event in ("os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir", "ctypes.dlsym"):
            step -= 1
            if not step:
                os.kill(os.getpid(), signal_number)
    sys.addaudithook(hook)
    os.dup2(2, 1)
    os.chdir(folder)
    app.app(["fit", config, "--output", output])

# A job that was started in the background inherits an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
config, output, signal_number, *folders = sys.argv[1:]
print(json.dumps([run(5 * step + 1, int(signal_number), folder) for step, folder in enumerate(folders)]))
"""


def models_of_intact_run(folder):
    """Assert that the folder holds exactly the files of one run and the user's notes, and return the run's models."""
    files = json.loads((folder / "manifest.json").read_text())["files"]
    top_level = {path.name for path in folder.glob("[!.]*") if path.is_file()}
    nested = {path.relative_to(folder).as_posix() for path in folder.glob("[!.]*/*")}
    assert top_level | nested == {*files, "manifest.json", "notes.txt"}
    for name, entry in files.items():
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == entry["sha256"]
    return tuple(json.loads((folder / "run.json").read_text())["models"])


@pytest.fixture
def old_run():
    fit(motor(200), family=["poisson", "nbi"])
    cli("bonus-malus")
    (RUN / "notes.txt").write_text("mine")
    write(None, family="nbii")


@posix_only
@pytest.mark.parametrize(("signal_name", "inside"), [("SIGKILL", False), ("SIGINT", False), ("SIGKILL", True)])
@pytest.mark.slow
def test_a_fit_killed_at_any_point_of_its_writing_leaves_one_whole_run(old_run, signal_name, inside):
    """A command that runs inside the folder cannot swap it, so the next command finishes the change from a journal."""
    copies = [shutil.copytree(RUN, Path(f"copy{step}", "run")).resolve() for step in range(30 if inside else 17)]
    arguments = [Path("config.yaml").resolve(), "." if inside else "run", getattr(signal, signal_name).value]
    arguments += [copy if inside else copy.parent for copy in copies]
    child = subprocess.run(
        [sys.executable, "-c", KILLED_FITS_SCRIPT, *map(str, arguments)], capture_output=True, text=True
    )
    codes = json.loads(child.stdout)
    models_after_kills = set()
    assert "Traceback" not in child.stderr
    assert sum(code != 0 for code in codes) >= 8
    assert codes[-1] == 0
    for copy, code in zip(copies, codes, strict=True):
        if inside:
            cli("compare", copy)
        models = models_of_intact_run(copy)
        if code:
            models_after_kills.add(models)
        cli("fit", "config.yaml", "--output", copy)
        assert not [*copy.parent.glob(".run*"), *copy.glob(".ratefit-[sj]*")]
    assert models_after_kills == {("poisson", "nbi"), ("nbii",)}


@posix_only
def test_a_full_disk_leaves_the_old_run(old_run):
    import resource

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    command = [*COMMAND, "fit", "config.yaml"]
    child = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_file_size)
    assert child.returncode == 2
    assert "The folder is as it was" in child.stderr
    assert models_of_intact_run(RUN) == ("poisson", "nbi")


@pytest.mark.slow
def test_two_jobs_on_one_folder_leave_one_whole_run(old_run):
    script = "import sys, ratefit; run = ratefit.fit(dict(data='data.csv', claims='claims', family=sys.argv[1]))\n"
    script += "print(flush=True); input()\nfor _ in range(25): run.save('results/config')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    jobs = [subprocess.Popen([sys.executable, "-c", script, family], **pipes) for family in ("nbii", "zip")]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        job.stdin.write(b"\n")
        job.stdin.flush()
    assert [job.wait() for job in jobs] == [0, 0]
    assert models_of_intact_run(RUN) in (("nbii",), ("zip",))


def test_a_refit_with_fewer_models_leaves_nothing_stale_and_keeps_the_users_files(old_run):
    cli("fit", "config.yaml")
    assert models_of_intact_run(RUN) == ("nbii",)
    assert not (RUN / "bonus_malus.csv").exists()
    assert (RUN / "notes.txt").read_text() == "mine"


def test_a_users_file_is_never_overwritten_nor_another_configs_folder_taken():
    Path("mine").mkdir()
    Path("mine/premiums.csv").write_text("mine")
    refused("fit", write(motor(50)), "--output", "mine", words=["premiums.csv", "did not write"])
    cli("fit", "config.yaml")
    Path("mine/config.yaml").write_text("{data: ../data.csv, claims: claims, family: nbi}")
    refused("fit", "mine/config.yaml", words=["another config", "`output`"])


@pytest.mark.parametrize("command", ["diagnose", "validate", "report"])
def test_changed_data_stops_the_commands_that_read_it_again(command):
    fit(motor(200), family="nbi")
    write(motor(200, seed=2), family="nbi")
    refused(command, words=["has changed since the fit"])
    assert len(table_of("bonus-malus")) == 26


def test_a_project_folder_can_be_moved():
    Path("old").mkdir()
    os.chdir("old")
    fit(motor(200))
    os.chdir("..")
    Path("old").rename("new")
    assert table_of("diagnose", "new/results/config")["observed"].sum() == 200


def test_runs_are_compared_only_on_the_same_records():
    frame = motor(200)
    for name, rows, family in (("a", frame, "poisson"), ("b", frame[::-1], "nbi"), ("c", frame[1:], "nbi")):
        cli("fit", write(rows, family=family), "--output", name)
    assert table_of("compare", "a", "b")[["model", "run"]].to_numpy().tolist() == [["nbi", "b"], ["poisson", "a"]]
    refused("compare", "a", "c", words=["different records", "200 rows", "199 rows"])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace('"average_cost": 1.0', '"average_cost": 2.0'), "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 99'), "newer format"),
    ],
)
@pytest.mark.parametrize("name", ["models/nbi.json", "run.json"])
def test_a_damaged_or_newer_file_is_refused_saying_which(name, damage, words):
    fit(motor(200), family="nbi")
    (RUN / name).write_text(damage((RUN / name).read_text()))
    refused("predict", "data.csv", words=[str(RUN / name), words])


def test_checks_turn_a_low_volume_level_or_an_unbalanced_tariff_into_exit_1():
    keys = {"family": "piga", "mean": ["use"], "exposure": "exposure"}
    assert '"use" has fewer than 900' in fit(motor(), checks={"min_level_claims": 900}, code=1, **keys).err
    assert "max_balance_error" in fit(None, checks={"max_balance_error": 0.001}, code=1, **keys).err
    assert len(saved("premiums")) == 2
    fit(None, checks={"max_balance_error": 0, "min_level_claims": 10}, rebalance=True, **keys)
