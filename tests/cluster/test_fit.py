"""The same fits on a real Dask scheduler with two workers, all on loopback."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from ratefit.component import Component
from ratefit.parallel.context import compute, job_executor
from tests.cluster.processes import KEYS
from tests.cost.book import simulate, with_files
from tests.glm.test_wide import keys as wide_keys
from tests.glm.test_wide import wide_book
from tests.support import RUN, cli, read, refused, saved, write

pytestmark = pytest.mark.slow

PENALISED_OR_AUTO_TERMS = {"age": {"smooth": True}, "town": {"near": ["x", "y"]}, "size": {"bands": "auto"}}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"policy": "policy", "std_errors": "robust"},
        {"method": "em"},
        {"family": "nbi", "mean": [*PENALISED_OR_AUTO_TERMS, "use", "age:use"], "variables": PENALISED_OR_AUTO_TERMS},
    ],
)
def test_the_run_folder_is_the_local_one(parts, address, keys):
    cli("fit", write(None, **KEYS | keys))
    cli("fit", "config.yaml", "--scheduler", address, "--output", "remote")
    assert sorted(path.name for path in Path("remote").rglob("*")) == sorted(path.name for path in RUN.rglob("*"))
    for name in ("comparison", "parameters", "tests", "relativities", "premiums", "terms"):
        pd.testing.assert_frame_equal(read(f"remote/{name}.csv"), saved(name), rtol=1e-9)


def test_claims_are_joined_on_the_workers_and_perils_priced_as_they_are_locally(address):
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


def test_a_local_cluster_starts_itself_and_keeps_quiet(parts):
    command = [sys.executable, "-m", "ratefit", "fit", write(None, **KEYS), "--scheduler", "local", "--threads", "2"]
    job = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "distributed" not in job.stderr
    cluster_aics = saved("comparison")["aic"].tolist()
    assert cluster_aics == pytest.approx(ratefit.fit("config.yaml").comparison["aic"].tolist(), 1e-9)


def test_the_keys_of_a_result_keep_their_type(address):
    with job_executor(scheduler=address):
        (key,) = compute(lambda: {Component.SEVERITY: np.ones(2)})
    assert key is Component.SEVERITY


def test_a_wide_model_and_its_pairs_are_the_local_ones(address):
    frame = wide_book()
    frame["claims"] += (frame["x5"] > 50) & (frame["x6"] > 50) & (frame.index % 2 == 0)
    for number in range(3):
        frame[number::3].to_parquet(f"part{number}.parquet")
    cli("fit", write(None, data="part*", **wide_keys(family=["poisson", "nbi"], interactions="auto")))
    cli("fit", "config.yaml", "--scheduler", address, "--output", "remote")
    assert "x5:x6" in set(saved("terms")["term"])
    for name in ("comparison", "parameters", "terms"):
        pd.testing.assert_frame_equal(read(f"remote/{name}.csv"), saved(name), rtol=1e-9)
