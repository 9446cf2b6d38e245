"""What can go wrong with a cluster. Each fault is named by its cause, and a lost worker changes nothing."""

import os
import shutil
import signal
import socket
import sys
from pathlib import Path

import pandas as pd
import pytest

import ratefit
from ratefit.analysis.selection.stepwise import StepwiseSearch
from ratefit.parallel import dask as cluster
from ratefit.parallel import dask_health as cluster_health
from tests.cluster.processes import KEYS, running_cluster
from tests.cost.book import simulate, with_files
from tests.support import cli, refused, write

pytestmark = pytest.mark.slow


@pytest.fixture
def without_ratefit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    (folder / "ratefit.py").write_text("raise ModuleNotFoundError(\"No module named 'ratefit'\")")
    return folder


def copy_of_ratefit(folder, edit):
    shutil.copytree(Path(ratefit.__file__).parent, folder / "ratefit")
    version_file = folder / "ratefit" / "version.py"
    version_file.write_text(edit(version_file.read_text()))
    return folder


@pytest.fixture
def short_timeouts(monkeypatch):
    for name, seconds in (("_POLL_SECONDS", 0.2), ("_MAX_SILENCE_SECONDS", 4), ("_MAX_STALL_SECONDS", 2)):
        monkeypatch.setattr(cluster_health, name, seconds)


def act_after_gathers(monkeypatch, count, action):
    """Call `action(client)` after `count` calls of `gather`, and return a list that gains an entry at each call."""
    result_counts = []
    gather = cluster.DaskExecutor.gather

    def gather_and_count(self, futures):
        results = gather(self, futures)
        result_counts.append(len(results))
        if len(result_counts) == count:
            action(self._client)
        return results

    monkeypatch.setattr(cluster.DaskExecutor, "gather", gather_and_count)
    return result_counts


def busiest_worker(client, workers):
    """Return the process of the worker that holds the most results."""
    results_by_address = client.has_what()
    address = max(results_by_address, key=lambda address: len(results_by_address[address]))
    pid = client.run(os.getpid, workers=[address])[address]
    return next(worker for worker in workers if worker.pid == pid)


def kill_and_wait(process):
    process.kill()
    process.wait()


def test_a_worker_killed_part_of_the_way_through_changes_nothing(tmp_path_factory, monkeypatch):
    policies, claims = simulate()
    for number in range(3):
        policies[number::3].to_parquet(f"part{number}.parquet")
    config = with_files(policies, claims, data="part*", family="nbi", mean=["use", "age"], policy="policy")
    run = ratefit.fit(config, save=True)
    jobs = [
        (20, lambda **options: ratefit.fit(config, **options).comparison),
        (40, lambda **options: run.validate(2, **options)),
        (9, lambda **options: run.predict("part*", history="part*", **options)),
    ]
    with running_cluster(tmp_path_factory.mktemp("cluster")) as processes:
        workers = processes.add_workers(len(jobs) + 1)
        for killed, (gathers_before_kill, job) in enumerate(jobs, 1):
            with monkeypatch.context() as patch:
                gathers = act_after_gathers(
                    patch, gathers_before_kill, lambda client: busiest_worker(client, workers).kill()
                )
                table = job(scheduler=processes.address)
            assert len(gathers) > gathers_before_kill
            assert sum(worker.poll() is not None for worker in workers) == killed
            pd.testing.assert_frame_equal(table, job(), rtol=1e-9)


def test_a_scheduler_without_ratefit_is_named(parts, tmp_path_factory, without_ratefit):
    with running_cluster(tmp_path_factory.mktemp("cluster"), without_ratefit) as processes:
        words = [f"ratefit is not installed on the Dask scheduler at {processes.address}", "start the scheduler again"]
        refused("fit", write(None, **KEYS), "--scheduler", processes.address, words=words)


def test_a_worker_without_this_ratefit_is_named_whenever_it_joins(
    parts, tmp_path_factory, without_ratefit, monkeypatch
):
    renumbered = copy_of_ratefit(
        tmp_path_factory.mktemp("old"), lambda text: text.replace(ratefit.__version__, "0.0.7")
    )
    edited = copy_of_ratefit(tmp_path_factory.mktemp("edited"), lambda text: text + "\n")
    other = "another version of ratefit on the Dask worker at tcp://127.0.0.1"
    cases = {
        without_ratefit: ["ratefit is not installed on the Dask worker at tcp://127.0.0.1", "start the worker again"],
        renumbered: [other, "0.0.7", f"this machine has {ratefit.__version__}"],
    }
    with running_cluster(tmp_path_factory.mktemp("cluster")) as processes:
        (good,) = processes.add_workers(1)
        command = ["fit", write(None, **KEYS), "--scheduler", processes.address]
        for path, words in cases.items():
            (bad,) = processes.add_workers(1, path=path)
            refused(*command, words=words)
            kill_and_wait(bad)

        def replace_good_worker(_):
            kill_and_wait(good)
            processes.add_workers(1, path=edited)

        act_after_gathers(monkeypatch, 5, replace_good_worker)
        refused(*command, words=[other])


def test_a_worker_that_pauses_for_memory_is_named(parts, tmp_path_factory, short_timeouts):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as processes:
        processes.add_workers(1, "--memory-limit", "40MB")
        words = ["is paused", "memory", "of its 40", "stood still", "--memory-limit"]
        refused("fit", write(None, **KEYS), "--scheduler", processes.address, words=words)


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="no way to suspend a process")
def test_a_suspended_worker_is_named_and_the_others_take_over_once_it_ends(
    parts, tmp_path_factory, short_timeouts, monkeypatch
):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as processes:
        workers = processes.add_workers(2)
        stopped = []
        command = ["fit", write(None, **KEYS), "--scheduler", processes.address]

        def suspend_busiest_worker(client):
            worker = busiest_worker(client, workers)
            stopped.append(worker)
            worker.send_signal(signal.SIGSTOP)

        act_after_gathers(monkeypatch, 8, suspend_busiest_worker)
        refused(*command, words=["has not answered", "paused", "Resume it or end it"])
        stopped[0].kill()
        cli(*command)


def test_an_unreachable_scheduler_a_missing_extra_or_a_dataframe_is_a_clear_error(parts, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        unreachable = f"tcp://127.0.0.1:{not_listening.getsockname()[1]}"
        refused("fit", write(None, **KEYS), "--scheduler", unreachable, words=["Cannot reach", unreachable])
    frame = pd.read_parquet("part0.parquet")
    run = ratefit.fit("config.yaml", frame)
    for job in (lambda: run.predict(frame, scheduler=unreachable), lambda: run.validate(scheduler=unreachable)):
        with pytest.raises(ratefit.RatefitError, match="needs files, not a DataFrame"):
            job()
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused("fit", "config.yaml", "--scheduler", "local", words=["extra `dask`"])


@pytest.mark.parametrize(
    "change", [Path.unlink, lambda path: path.write_bytes(path.read_bytes().replace(b"South", b"North"))]
)
def test_a_file_that_is_missing_or_different_on_the_workers_is_named(parts, address, monkeypatch, change):
    load = cluster.DaskExecutor.load

    def change_file_and_load(*arguments):
        change(Path("part3.csv"))
        return load(*arguments)

    monkeypatch.setattr(cluster.DaskExecutor, "load", change_file_and_load)
    with pytest.raises(ratefit.RatefitError, match=r"(?s)part3\.csv.*every worker must find the same file"):
        ratefit.fit(write(None, **KEYS), scheduler=address)


def test_a_search_does_not_take_a_fault_of_the_cluster_for_that_of_a_model(parts, address, monkeypatch):
    def run_out_of_memory(*_):
        raise MemoryError

    def trial(*arguments, fit=StepwiseSearch._fit):
        with monkeypatch.context() as patch:
            patch.setattr(cluster_health.ClusterMonitor, "wait", run_out_of_memory)
            return fit(*arguments)

    monkeypatch.setattr(StepwiseSearch, "_fit", trial)
    refused("select", write(None, **KEYS | {"family": "poisson"}), "--scheduler", address, words=["out of memory"])
    assert not Path("results").exists()
