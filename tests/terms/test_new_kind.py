"""A new kind of term needs only one new file and one new line, as a ridge penalty added to a copy of ratefit shows."""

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
from ratefit.terms.prior import PenalisedTable, Prior, TableAxis
from ratefit.values import Positive


@dataclass(frozen=True)
class Ridge(Factor):
    kind = "ridge"
    keys = {"ridge": Positive}
    is_penalised = True
    stored_keys = {**Factor.stored_keys, "ridge": "penalty_weight"}

    penalty_weight: float = 0.0

    @classmethod
    def from_declaration(cls, declaration):
        return replace(super().from_declaration(declaration), penalty_weight=declaration.keys["ridge"])

    def penalised_tables(self, exposure, base):
        prior = Prior((np.ones(len(self.levels)),), variances=(1 / self.penalty_weight,))
        return [PenalisedTable(TableAxis.from_levels(self.levels), prior)]
"""
COMMANDS = """
from ratefit.cli.app import app

for line in ("fit config.yaml", "bonus-malus", "scale --levels 4 --up 2", "validate", "report", "predict data.csv"):
    assert not app(line.split(), standalone_mode=False), line
"""
PENALTY_WEIGHT = 8.0
ZONES = list("abcdef")


@pytest.mark.slow
def test_a_penalised_kind_is_one_file_and_one_line():
    terms = shutil.copytree(ROOT / "ratefit", "copy/ratefit") / Path("terms")
    (terms / "kinds" / "ridge.py").write_text(RIDGE)
    registry = (terms / "registry.py").read_text()
    (terms / "registry.py").write_text(registry.replace('"bands:Bands",', '"bands:Bands",\n    "ridge:Ridge",'))
    # Without the penalty, the claim-free zone f would have no rate, and zone a would be aliased with the coast.
    frame = motor(300).assign(zone=np.resize(ZONES, 300), coast=np.resize(["yes", *["no"] * 5], 300))
    frame["claims"] *= frame["zone"] != "f"
    variables = {"zone": {"ridge": PENALTY_WEIGHT, "base": "b"}}
    write(frame, family="nbi", exposure="exposure", mean=["coast", "age", "zone"], variables=variables)
    subprocess.run([sys.executable, "-c", COMMANDS], env=os.environ | {"PYTHONPATH": "copy"}, check=True)

    # The same model, with a free effect for every zone and a plain ridge.
    design = np.column_stack([np.ones(300), frame["coast"] == "yes", frame["age"] / 50, pd.get_dummies(frame["zone"])])

    def log_likelihood(coefficients):
        size = np.exp(-coefficients[-1])
        mean = frame["exposure"].to_numpy() * np.exp(design @ coefficients[:-1])
        return stats.nbinom.logpmf(frame["claims"], size, size / (size + mean)).sum()

    def penalised_loss(coefficients):
        return PENALTY_WEIGHT * coefficients[3:-1] @ coefficients[3:-1] / 2 - log_likelihood(coefficients)

    coefficients = optimize.minimize(
        penalised_loss, np.zeros(10), jac=lambda point: oracle.slopes(penalised_loss, point, 1e-6), tol=1e-9
    ).x
    covariance = np.linalg.inv(oracle.slopes(lambda point: oracle.slopes(penalised_loss, point), coefficients))[
        3:-1, 3:-1
    ]
    against_b = np.eye(6) - np.eye(6)[1]
    effects = against_b @ coefficients[3:-1]
    errors = np.sqrt(np.diag(against_b @ covariance @ against_b.T))
    zones = saved("relativities").query("term == 'zone'")
    assert saved("comparison")["status"].item() == "converged"
    assert saved("comparison")["log_likelihood"].item() == pytest.approx(log_likelihood(coefficients), abs=1e-5)
    assert zones["relativity"].tolist() == pytest.approx(np.exp(effects), rel=1e-5)
    assert zones["upper"].fillna(1).tolist() == pytest.approx(np.exp(effects + 1.959964 * errors), rel=1e-5)
    assert read(RUN / "predictions.csv")["premium"].tolist() == pytest.approx(
        np.exp(design @ coefficients[:-1]), rel=1e-5
    )
    sheet_rows = openpyxl.load_workbook(RUN / "tariff.xlsx")["Relativities"].iter_rows(values_only=True)
    assert [row[4] for row in sheet_rows if row[0] == "zone"] == pytest.approx(np.exp(effects), rel=1e-5)
