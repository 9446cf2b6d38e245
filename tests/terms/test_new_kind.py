"""The test of the shape: a copy of ratefit gets a penalised kind of term, as one new file and one new line."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import optimize, stats

from tests import oracle
from tests.support import ROOT, RUN, motor, read, saved, write

RIDGE = """
from dataclasses import dataclass, replace

import numpy as np

from ratefit.terms.kinds.factor import Factor
from ratefit.terms.prior import Axis, Prior, PenalisedTable
from ratefit.values import Positive


@dataclass(frozen=True)
class Ridge(Factor):
    kind, keys, penalised = "ridge", {"ridge": Positive}, True
    stored_keys = {**Factor.stored_keys, "ridge": "strength"}

    strength: float = 0.0

    @classmethod
    def declared(cls, declaration):
        return replace(super().declared(declaration), strength=declaration.keys["ridge"])

    def tables(self, exposure, base):
        prior = Prior((np.ones(len(self.levels)),), variances=(1 / self.strength,))
        return [PenalisedTable(Axis.of_levels(self.levels), prior)]
"""
COMMANDS = """
from ratefit.cli.app import app

for line in ("fit config.yaml", "bonus-malus", "scale --levels 4 --up 2", "validate", "report", "predict data.csv"):
    assert not app(line.split(), standalone_mode=False), line
"""
STRENGTH, ZONES = 8.0, list("abcdef")


@pytest.mark.slow
def test_a_penalised_kind_is_one_file_and_one_line():
    terms = shutil.copytree(ROOT / "ratefit", "copy/ratefit") / Path("terms")
    (terms / "kinds" / "ridge.py").write_text(RIDGE)
    registry = (terms / "registry.py").read_text()
    (terms / "registry.py").write_text(registry.replace('"bands:Bands",', '"bands:Bands",\n    "ridge:Ridge",'))
    # Only the penalty gives zone f, which has no claims, a rate; and tells zone a from the coast that it is.
    frame = motor(300).assign(zone=np.resize(ZONES, 300), coast=np.resize(["yes", *["no"] * 5], 300))
    frame["claims"] *= frame["zone"] != "f"
    variables = {"zone": {"ridge": STRENGTH, "base": "b"}}
    write(frame, family="nbi", exposure="exposure", mean=["coast", "age", "zone"], variables=variables)
    subprocess.run([sys.executable, "-c", COMMANDS], env=os.environ | {"PYTHONPATH": "copy"}, check=True)

    # The same model, with a free effect for every zone and a plain ridge.
    design = np.column_stack([np.ones(300), frame["coast"] == "yes", frame["age"] / 50, pd.get_dummies(frame["zone"])])

    def log_likelihood(at):
        size, mean = np.exp(-at[-1]), frame["exposure"].to_numpy() * np.exp(design @ at[:-1])
        return stats.nbinom.logpmf(frame["claims"], size, size / (size + mean)).sum()

    def depth(at):
        return STRENGTH * at[3:-1] @ at[3:-1] / 2 - log_likelihood(at)

    at = optimize.minimize(depth, np.zeros(10), jac=lambda at: oracle.slopes(depth, at, 1e-6), tol=1e-9).x
    covariance = np.linalg.inv(oracle.slopes(lambda at: oracle.slopes(depth, at), at))[3:-1, 3:-1]
    against_b = np.eye(6) - np.eye(6)[1]
    effects, errors = against_b @ at[3:-1], np.sqrt(np.diag(against_b @ covariance @ against_b.T))
    zones = saved("relativities").query("term == 'zone'")
    assert saved("comparison")["status"].item() == "converged"
    assert saved("comparison")["log_likelihood"].item() == pytest.approx(log_likelihood(at), abs=1e-5)
    assert zones["relativity"].tolist() == pytest.approx(np.exp(effects), rel=1e-5)
    assert zones["upper"].fillna(1).tolist() == pytest.approx(np.exp(effects + 1.959964 * errors), rel=1e-5)
    assert read(RUN / "predictions.csv")["premium"].tolist() == pytest.approx(np.exp(design @ at[:-1]), rel=1e-5)
    listed = openpyxl.load_workbook(RUN / "tariff.xlsx")["Relativities"].iter_rows(values_only=True)
    assert [row[4] for row in listed if row[0] == "zone"] == pytest.approx(np.exp(effects), rel=1e-5)
