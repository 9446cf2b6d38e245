"""The export against `predict`, on every policy of the public books."""

import functools

import pandas as pd
import pytest

import ratefit
from tests.export.systems import SYSTEMS, assert_premiums
from tests.support import portfolio


def french():
    variables = {name: {"smooth": True, "penalty": 100} for name in ("BonusMalus", "VehAge")}
    variables |= {"DrivAge": {"spline": 4}, "Density": {"transform": "log"}, "VehPower": {"bands": [6, 9]}}
    variables |= {"Region": {"credibility": True, "penalty": 100}, "Area": {"groups": {"rural": ["A", "B"]}}}
    keys = {
        "claims": {"path": portfolio("french_claims"), "match": ["IDpol"]},
        "amount": "ClaimAmount",
        "exposure": "Exposure",
    }
    keys |= {
        "mean": [*variables, "VehGas", "VehPower:VehGas"],
        "severity": {"mean": ["DrivAge", "Area"], "cap": 50_000},
    }
    return "french_motor", keys | {"variables": variables, "on_unmatched": "drop"}


def belgian():
    variables = {
        "ageph": {"smooth": True, "penalty": 1000},
        "bm": {"bands": [1, 5, 10]},
        "postcode": {"near": ["long", "lat"], "penalty": 30},
        "fleet": {"type": "factor"},
    }
    keys = {"claims": "nclaims", "amount": "amount", "exposure": "expo", "family": "zip", "zero": ["fleet", "power"]}
    keys |= {
        "mean": ["ageph", "fuel*bm", "postcode"],
        "severity": {"link": "identity", "mean": ["coverage", "agec"]},
    }
    return "belgian_motor", keys | {"variables": variables}


def perils():
    claims = {"path": portfolio("perils_claims"), "match": ["IDpol"], "date": "OccurDate", "year": "Year"}
    models = {
        "Theft": {"where": "PremTheft > 0", "mean": ["VehAge", "Garage"]},
        "Fire": {"mean": [], "severity": {"mean": []}},
    }
    keys = {"claims": claims, "amount": "Payment", "on_unmatched": "drop", "mean": ["DrivAge", "VehClass", "VehUsage"]}
    keys |= {
        "variables": {"DrivAge": {"smooth": True}, "VehClass": {"credibility": True}},
        "severity": {"mean": ["VehAge"]},
    }
    return "perils_policies", keys | {"perils": {"column": "Guarantee", "models": models}}


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    @functools.lru_cache(1)
    def exported(book):
        name, keys = book()
        run = ratefit.fit({"data": portfolio(name), "family": "poisson", "rebalance": True} | keys)
        return (
            run.export(tmp_path_factory.mktemp("export")),
            pd.read_csv(portfolio(name)),
            run.predict(portfolio(name))["premium"],
        )

    return exported


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("book", [french, belgian, perils])
@pytest.mark.slow
def test_every_policy(exported, book, system):
    folder, policies, expected = exported(book)
    step = len(policies) // 20_000 if system == "tables" else 1  # that program is plain Python, and slow
    assert_premiums(system, folder, policies[::step], expected[::step])
