"""Every command that reads records gives the same on a cluster, and its client holds nothing that grows with them."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from ratefit.parallel import dask as cluster
from tests.cost.book import simulate, with_files
from tests.support import RUN, cli, read

pytestmark = pytest.mark.slow

SEVERITY = {"family": "gamma", "mean": ["power"], "cap": 5000}
COMMANDS = {
    "anova config.yaml": ["anova"],
    "select config.yaml": ["selection", "selection_trials"],
    "validate --folds 2": ["validation"],
    "validate --holdout part0.parquet": ["validation"],
    "validate --holdout-where age>50": ["validation"],
    "diagnose --by age --by use": ["counts", "qq", "actual_expected"],
    "predict part* --history part1.parquet --intervals": ["predictions"],
    "impact part2.parquet --against current --claims-file claims.csv": ["impact", "double_lift"],
    "impact --against current --limit 0.2 --by use": ["impact", "double_lift"],
}


def book(copies=1, **keys):
    policies, claims = simulate()
    policies = policies.assign(current=100.0 + policies["age"])
    random = np.random.default_rng(0)
    for number in range(3):
        own = pd.concat(
            [policies[number::3].assign(policy=lambda t, n=n: t["policy"].astype(str) + "x" * n) for n in range(copies)]
        )
        own = own.assign(
            value=random.integers(10**7, size=len(own)), note=random.bytes(8 * len(own)).hex(" ", 8).split()
        )
        own.to_parquet(f"part{number}.parquet")
    claims = pd.concat([claims.assign(policy=claims["policy"].astype(str) + "x" * n) for n in range(copies)])
    keys = {"data": "part*", "family": "nbi", "mean": ["use", "age"], "policy": "policy", "severity": SEVERITY} | keys
    cli("fit", with_files(policies, claims, **keys))


def said(command):
    """Without the progress that a slow step reports."""
    return command.out, [line for line in command.err.splitlines() if not line.endswith("...")]


def figures_of(page):
    return re.sub(r'data:image[^"]*', "", page.read_text())


PERILS = {
    "perils": {"column": "cover", "models": {"glass": {"where": "glass == yes"}}},
    "family": "poisson",
    "policy": None,
}
OF_PERILS = {"diagnose --by use": ["qq", "actual_expected"], "predict part*": ["predictions"]}


@pytest.mark.parametrize(("keys", "commands"), [({}, COMMANDS), (PERILS, OF_PERILS)], ids=["panel", "perils"])
def test_each_command_writes_what_it_does_locally(address, keys, commands):
    book(**keys)
    for command, tables in commands.items():
        words = command.split()
        local = cli(*words)
        wanted = {name: read(RUN / f"{name}.csv") for name in tables}
        for name in tables:
            (RUN / f"{name}.csv").unlink()
        remote = cli(*words, "--scheduler", address)
        assert said(remote) == said(local), command
        for name, table in wanted.items():
            pd.testing.assert_frame_equal(read(RUN / f"{name}.csv"), table, rtol=1e-9, obj=command)
    cli(*(report := ["report", "--folds", 0 if keys else 2]))
    wanted = figures_of(RUN / "report.html")
    cli(*report, "--scheduler", address)
    assert figures_of(RUN / "report.html") == wanted


def test_residuals_stay_with_the_workers_and_predictions_can_be_read_again(address):
    book()
    run = ratefit.load()
    local, remote = run.diagnose(), run.diagnose(scheduler=address)
    assert (list(remote.residuals), len(remote.residuals), len(remote.severity_residuals)) == (["nbi"], 0, 0)
    assert remote.moments["variance"].tolist() == pytest.approx(
        [each.var().item() for each in (local.residuals, local.severity_residuals)]
    )
    priced = run.predict_file("part*", history="part1.parquet", output="priced.parquet", scheduler=address)
    again = np.concatenate([part["experience_premium"] for part in priced])
    assert again == pytest.approx(run.predict("part*", history="part1.parquet")["experience_premium"].to_numpy())


def test_nothing_that_reaches_the_client_grows_with_the_records(address, monkeypatch, tmp_path):
    """Every row has a `value` and a `note` of its own, and with its curves nearly a class of its own."""
    sizes, get = [], cluster.DaskExecutor.get

    def measured(self, futures):
        found = get(self, futures)
        sizes.extend(len(pickle.dumps(each)) for each in found)
        return found

    monkeypatch.setattr(cluster.DaskExecutor, "get", measured)
    monkeypatch.setattr("ratefit.glm.optimise.multistart.FEW_ROWS", 100)
    commands = ["fit config.yaml", "validate --folds 2", "diagnose --by value", "impact --against current", "report"]
    largest = []
    for copies in (2, 8):
        (folder := tmp_path / str(copies)).mkdir()
        monkeypatch.chdir(folder)
        curves = {name: {"smooth": True} for name in ("age", "value")}
        book(copies, family="poisson", mean=["use", *curves], variables=curves, policy=None)
        largest.append({})
        for command in commands:
            sizes.clear()
            cli(*command.split(), "--scheduler", address)
            largest[-1][command] = max(sizes)
    rows = len(pd.read_parquet(Path("part0.parquet")))
    assert all(largest[1][each] < min(1.5 * largest[0][each], 30 * rows) for each in commands), largest
