"""The same fits on a real Dask scheduler with two workers, all on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import ratefit
from ratefit.data import cluster
from tests.cost.book import simulate, with_files
from tests.support import RUN, cli, motor, read, refused, saved, write

distributed = pytest.importorskip("distributed")
KEYS = {"data": "part*", "family": ["poisson", "nbi", "piga"], "exposure": "exposure", "dispersion": ["use"]}
KEYS |= {"mean": ["region", "use", "age"], "variables": {"age": {"spline": 3}}}


@contextmanager
def started(folder):
    """The processes run in a directory of their own, as they would on another machine."""
    dask, file = [sys.executable, "-m", "dask"], folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [subprocess.Popen([*dask, *each, *local], cwd=folder, stderr=subprocess.DEVNULL) for each in commands]
    try:
        with distributed.Client(scheduler_file=str(file), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with started(tmp_path_factory.mktemp("cluster")) as (address, _):
        yield address


@pytest.fixture
def parts():
    """No part has every level, and a policy's rows lie in several."""
    frame = motor(4000).assign(policy=lambda rows: rows.index % 1500).sort_values("region")
    town = frame.index % 400
    frame = frame.assign(town=town, x=town % 20, y=town // 20, size=frame.index % 30)
    frame["claims"] += (frame["x"] > 12) & (frame.index % 3 == 0) | (frame["size"] > 25)
    for number in range(3):
        frame[1000 * number :][:1000].to_parquet(f"part{number}.parquet")
    frame[3000:].to_csv("part3.csv", index=False)


LEARNED = {"age": {"smooth": True}, "town": {"near": ["x", "y"]}, "size": {"bands": "auto"}}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"policy": "policy", "std_errors": "robust"},
        {"method": "em"},
        {"family": "nbi", "mean": [*LEARNED, "use", "age:use"], "variables": LEARNED},
    ],
)
def test_the_run_folder_is_the_local_one(parts, address, keys):
    cli("fit", write(None, **KEYS | keys))
    cli("fit", "config.yaml", "--scheduler", address, "--output", "remote")
    assert sorted(path.name for path in Path("remote").rglob("*")) == sorted(path.name for path in RUN.rglob("*"))
    for name in ("comparison", "parameters", "tests", "relativities", "premiums", "terms"):
        pd.testing.assert_frame_equal(read(f"remote/{name}.csv"), saved(name), rtol=1e-9)


def test_claims_are_joined_on_the_workers_and_perils_priced_as_they_are_here(address):
    policies, claims = simulate()
    for number in range(3):
        policies[number::3].to_parquet(f"part{number}.parquet")
    severity = {"family": ["gamma", "pareto"], "mean": ["power", "age"], "cap": 5000, "std_errors": "robust"}
    keys = {"data": "part*", "mean": ["use"], "variables": {"age": {"smooth": True}}, "policy": "policy"}
    perils = {"column": "cover", "models": {"glass": {"where": "glass == yes"}}}
    cli("fit", with_files(policies, claims, **keys, severity=severity, perils=perils, rebalance=True))
    cli("fit", "config.yaml", "--scheduler", address, "--output", "remote")
    for name in ("severity_parameters", "premium_relativities", "premiums", "cost"):
        pd.testing.assert_frame_equal(read(f"remote/{name}.csv"), saved(name), rtol=1e-9)


def test_a_bad_row_is_still_located(parts, address):
    Path("part4.csv").write_text("region,use,age,exposure,claims\nEast,trade,30,1,0\nEast,trade,30,1,1.5\n")
    refused("fit", write(None, **KEYS), "--scheduler", address, words=['part4.csv, line 3, column "claims"'])


def test_a_worker_killed_mid_fit_changes_nothing(parts, tmp_path_factory, monkeypatch):
    wanted = ratefit.fit(write(None, **KEYS, policy="policy")).comparison["log_likelihood"]
    with started(tmp_path_factory.mktemp("cluster")) as (address, workers):
        passes, gather = [], cluster.Remote._get

        def killing(self, futures):
            passes.append(gather(self, futures))
            if len(passes) == 15:
                holder = min(worker for each in self.client.who_has(self.shards).values() for worker in each)
                pid = self.client.run(os.getpid, workers=[holder])[holder]
                next(worker for worker in workers if worker.pid == pid).kill()
            return passes[-1]

        monkeypatch.setattr(cluster.Remote, "_get", killing)
        found = ratefit.fit("config.yaml", scheduler=address).comparison["log_likelihood"]
        assert sorted(worker.poll() is None for worker in workers) == [False, True]
    assert len(passes) > 20
    assert found.tolist() == pytest.approx(wanted.tolist(), rel=1e-9)


def test_a_local_cluster_starts_itself_and_keeps_quiet(parts):
    command = [sys.executable, "-m", "ratefit", "fit", write(None, **KEYS), "--scheduler", "local", "--threads", "2"]
    job = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "distributed" not in job.stderr
    assert saved("comparison")["aic"].tolist() == pytest.approx(
        ratefit.fit("config.yaml").comparison["aic"].tolist(), 1e-9
    )


def test_an_unreachable_scheduler_or_a_missing_extra_is_a_clear_error(parts, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        where = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        refused("fit", write(None, **KEYS), "--scheduler", where, words=["Cannot reach", where])
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused("fit", "config.yaml", "--scheduler", "local", words=["extra `dask`"])
