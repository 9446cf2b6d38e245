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
from tests.data.test_policy_changes import BOOK, closed_form, rates, with_mid_term_changes, with_reversals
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
    "monitor part1.parquet --claims-file claims.csv --by current": ["monitor"],
    "impact --against current --limit 0.2 --by use": ["impact", "double_lift"],
}


def with_copies(table, copies):
    """Return the table repeated, with different policy numbers in each copy."""
    return pd.concat([table.assign(policy=table["policy"].astype(str) + "x" * copy) for copy in range(copies)])


def fit_book(copies=1, **keys):
    """Fit a book of three Parquet files and a claims file, in which each row has its own `value` and `note`."""
    policies, claims = simulate()
    policies = policies.assign(current=100.0 + policies["age"])
    random = np.random.default_rng(0)
    for number in range(3):
        part = with_copies(policies[number::3], copies)
        values = random.integers(10**7, size=len(part))
        notes = random.bytes(8 * len(part)).hex(" ", 8).split()
        part.assign(value=values, note=notes).to_parquet(f"part{number}.parquet")
    claims = with_copies(claims, copies)
    keys = {"data": "part*", "family": "nbi", "mean": ["use", "age"], "policy": "policy", "severity": SEVERITY} | keys
    cli("fit", with_files(policies, claims, **keys))


def page_without_images(page):
    return re.sub(r'data:image[^"]*', "", page.read_text())


PERILS = {
    "perils": {"column": "cover", "models": {"glass": {"where": "glass == yes"}}},
    "family": "poisson",
    "policy": None,
}
PERIL_COMMANDS = {
    "diagnose --by use": ["qq", "actual_expected"],
    "predict part*": ["predictions"],
    "monitor part0.parquet": ["monitor"],
}


@pytest.mark.parametrize(("keys", "commands"), [({}, COMMANDS), (PERILS, PERIL_COMMANDS)], ids=["panel", "perils"])
def test_each_command_writes_what_it_does_locally(address, keys, commands):
    fit_book(**keys)
    for command, tables in commands.items():
        words = command.split()
        local = cli(*words)
        local_tables = {name: read(RUN / f"{name}.csv") for name in tables}
        for name in tables:
            (RUN / f"{name}.csv").unlink()
        remote = cli(*words, "--scheduler", address)
        assert (remote.out, remote.err) == (local.out, local.err), command
        for name, table in local_tables.items():
            pd.testing.assert_frame_equal(read(RUN / f"{name}.csv"), table, rtol=1e-9, obj=command)
    report = ["report", "--folds", 0 if keys else 2]
    cli(*report)
    local_page = page_without_images(RUN / "report.html")
    cli(*report, "--scheduler", address)
    assert page_without_images(RUN / "report.html") == local_page


def test_rates_are_selected_as_they_are_locally(address):
    Path("rates.csv").write_text("variable,level,from,to,relativity\nbase,,,,90\nage,,,30,1.3\nage,,30,,1\n")
    fit_book(
        mean=["use", "age", "power"],
        variables={"age": {"smooth": True, "zones": 4}},
        current_tariff="rates.csv",
        anchor=True,
        protected=["use"],
        selections=[{"variable": "age", "max": 1.2, "refit": True}, {"max_change": 0.3}],
    )
    names = ("selections", "selection_costs", "zones", "protected", "proxies", "premiums")
    local_tables = {name: read(RUN / f"{name}.csv") for name in names}
    cli("fit", "config.yaml", "--scheduler", address)
    for name, table in local_tables.items():
        pd.testing.assert_frame_equal(read(RUN / f"{name}.csv"), table, rtol=1e-6, atol=1e-6, obj=name)


@pytest.mark.parametrize("is_reversed", [False, True], ids=["overlaps", "reversals"])
def test_the_rows_of_a_policy_are_corrected_across_files_and_workers(address, is_reversed):
    clean, rows = (BOOK, with_reversals()) if is_reversed else with_mid_term_changes()
    keys = {"exposure": {"from": "start", "to": "end", "overlaps": "trim"}}
    if is_reversed:
        keys = {"exposure": "exposure", "reversals": "net"}
    for number in range(3):
        rows[number::3].to_parquet(f"part{number}.parquet")
    keys |= {"data": "part*", "claims": "claims", "policy": "policy", "family": "poisson", "mean": ["region"]}
    assert rates(ratefit.fit(keys, scheduler=address)) == closed_form(clean)


def test_residuals_stay_with_the_workers_and_predictions_can_be_read_again(address):
    fit_book()
    run = ratefit.load()
    local, remote = run.diagnose(), run.diagnose(scheduler=address)
    assert (list(remote.residuals), len(remote.residuals), len(remote.severity_residuals)) == (["nbi"], 0, 0)
    assert remote.moments["variance"].tolist() == pytest.approx(
        [residuals.var().item() for residuals in (local.residuals, local.severity_residuals)]
    )
    priced = run.predict_file("part*", history="part1.parquet", output="priced.parquet", scheduler=address)
    again = np.concatenate([part["experience_premium"] for part in priced])
    assert again == pytest.approx(run.predict("part*", history="part1.parquet")["experience_premium"].to_numpy())


def test_nothing_that_reaches_the_client_grows_with_the_records(address, monkeypatch, tmp_path):
    """Every row has its own `value` and `note`, so with the smooth terms nearly every row is its own risk class."""
    sizes = []
    gather = cluster.DaskExecutor.gather

    def gather_and_measure(self, futures):
        results = gather(self, futures)
        sizes.extend(len(pickle.dumps(result)) for result in results)
        return results

    monkeypatch.setattr(cluster.DaskExecutor, "gather", gather_and_measure)
    monkeypatch.setattr("ratefit.glm.optimise.multistart.FEW_ROWS", 100)
    commands = ["fit config.yaml", "validate --folds 2", "diagnose --by value", "impact --against current", "report"]
    largest_bytes = {2: {}, 8: {}}  # by the number of copies, and then by command
    for copies in largest_bytes:
        folder = tmp_path / str(copies)
        folder.mkdir()
        monkeypatch.chdir(folder)
        curves = {name: {"smooth": True} for name in ("age", "value")}
        fit_book(copies, family="poisson", mean=["use", *curves], variables=curves, policy=None)
        for command in commands:
            sizes.clear()
            cli(*command.split(), "--scheduler", address)
            largest_bytes[copies][command] = max(sizes)
    rows = len(pd.read_parquet(Path("part0.parquet")))
    for command in commands:
        assert largest_bytes[8][command] < min(1.5 * largest_bytes[2][command], 30 * rows), largest_bytes
