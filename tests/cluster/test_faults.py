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
from tests.cluster.processes import KEYS, started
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
    (own := folder / "ratefit" / "version.py").write_text(edit(own.read_text()))
    return folder


@pytest.fixture
def hurried(monkeypatch):
    for name, seconds in (("_LOOK_SECONDS", 0.2), ("_SILENT_SECONDS", 4), ("_WAIT_SECONDS", 2)):
        monkeypatch.setattr(cluster_health, name, seconds)


def after_results(monkeypatch, count, act):
    """Returns the list that counts them."""
    seen, get = [], cluster.DaskExecutor.get

    def counting(self, futures):
        seen.append(len(found := get(self, futures)))
        if len(seen) == count:
            act(self._client)
        return found

    monkeypatch.setattr(cluster.DaskExecutor, "get", counting)
    return seen


def busiest(client, workers):
    address = max(client.has_what().items(), key=lambda each: len(each[1]))[0]
    pid = client.run(os.getpid, workers=[address])[address]
    return next(each for each in workers if each.pid == pid)


def test_a_worker_killed_part_of_the_way_through_changes_nothing(tmp_path_factory, monkeypatch):
    policies, claims = simulate()
    for number in range(3):
        policies[number::3].to_parquet(f"part{number}.parquet")
    config = with_files(policies, claims, data="part*", family="nbi", mean=["use", "age"], policy="policy")
    run = ratefit.fit(config, save=True)
    jobs = [
        (20, lambda **on: ratefit.fit(config, **on).comparison),
        (40, lambda **on: run.validate(2, **on)),
        (9, lambda **on: run.predict("part*", history="part*", **on)),
    ]
    with started(tmp_path_factory.mktemp("cluster")) as processes:
        workers = processes.add_workers(len(jobs) + 1)
        for killed, (results, job) in enumerate(jobs, 1):
            with monkeypatch.context() as patch:
                seen = after_results(patch, results, lambda client: busiest(client, workers).kill())
                found = job(scheduler=processes.address)
            assert len(seen) > results and sum(each.poll() is not None for each in workers) == killed
            pd.testing.assert_frame_equal(found, job(), rtol=1e-9)


def test_a_scheduler_without_ratefit_is_named(parts, tmp_path_factory, without_ratefit):
    with started(tmp_path_factory.mktemp("cluster"), without_ratefit) as processes:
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
    with started(tmp_path_factory.mktemp("cluster")) as processes:
        (good,), command = processes.add_workers(1), ["fit", write(None, **KEYS), "--scheduler", processes.address]
        for path, words in cases.items():
            (bad,) = processes.add_workers(1, path=path)
            refused(*command, words=words)
            bad.kill(), bad.wait()
        after_results(monkeypatch, 5, lambda _: (good.kill(), good.wait(), processes.add_workers(1, path=edited)))
        refused(*command, words=[other])


def test_a_worker_that_pauses_for_memory_is_named(parts, tmp_path_factory, hurried):
    with started(tmp_path_factory.mktemp("cluster")) as processes:
        processes.add_workers(1, "--memory-limit", "40MB")
        words = ["is paused", "memory", "of its 40", "stood still", "--memory-limit"]
        refused("fit", write(None, **KEYS), "--scheduler", processes.address, words=words)


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="no way to suspend a process")
def test_a_suspended_worker_is_named_and_the_others_serve_once_it_ends(parts, tmp_path_factory, hurried, monkeypatch):
    with started(tmp_path_factory.mktemp("cluster")) as processes:
        workers, stopped = processes.add_workers(2), []
        command = ["fit", write(None, **KEYS), "--scheduler", processes.address]
        after_results(
            monkeypatch,
            8,
            lambda client: (stopped.append(each := busiest(client, workers)), each.send_signal(signal.SIGSTOP)),
        )
        refused(*command, words=["has not answered", "paused", "Resume it or end it"])
        stopped[0].kill()
        cli(*command)


def test_an_unreachable_scheduler_a_missing_extra_or_a_dataframe_is_a_clear_error(parts, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        where = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        refused("fit", write(None, **KEYS), "--scheduler", where, words=["Cannot reach", where])
    run = ratefit.fit("config.yaml", frame := pd.read_parquet("part0.parquet"))
    for job in (lambda: run.predict(frame, scheduler=where), lambda: run.validate(scheduler=where)):
        with pytest.raises(ratefit.RatefitError, match="needs files, not a DataFrame"):
            job()
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused("fit", "config.yaml", "--scheduler", "local", words=["extra `dask`"])


@pytest.mark.parametrize(
    "change", [Path.unlink, lambda path: path.write_bytes(path.read_bytes().replace(b"South", b"North"))]
)
def test_a_file_that_the_workers_lack_or_have_another_of_is_named(parts, address, monkeypatch, change):
    load = cluster.DaskExecutor.load
    monkeypatch.setattr(
        cluster.DaskExecutor, "load", lambda *arguments: (change(Path("part3.csv")), load(*arguments))[1]
    )
    with pytest.raises(ratefit.RatefitError, match=r"(?s)part3\.csv.*every worker must find the same file"):
        ratefit.fit(write(None, **KEYS), scheduler=address)


def test_a_search_does_not_take_a_fault_of_the_cluster_for_that_of_a_model(parts, address, monkeypatch):
    def failing(*_):
        raise MemoryError

    def trial(*arguments, fit=StepwiseSearch._fit):
        with monkeypatch.context() as patch:
            patch.setattr(cluster_health.ClusterMonitor, "wait", failing)
            return fit(*arguments)

    monkeypatch.setattr(StepwiseSearch, "_fit", trial)
    refused("select", write(None, **KEYS | {"family": "poisson"}), "--scheduler", address, words=["out of memory"])
    assert not Path("results").exists()
