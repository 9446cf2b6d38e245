"""Simulated portfolios from the PIGA model of Tzougas (2020), Tables 1 and 3. No real policy is in them."""

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.store.tables import csv_bytes

DATA_NAME = "simulated_motor.csv"
POLICIES, YEARS = 14_143, 3.5

CONFIG = """\
# The policies are SIMULATED from the PIGA model of Tzougas (2020), Risks 8(3), 97.
data: {data}
claims: claims
exposure: exposure          # in years
family: [poisson, nbi, pig, piga, pln]
mean: [driver_age, power, car_age]
dispersion: [driver_age]
variables:
  driver_age: {{base: 18-25}}
  power: {{base: low}}
  car_age: {{base: 0-5}}
"""

PANEL_NAME, CLAIMS_NAME = "simulated_panel.csv", "simulated_claims.csv"
COST_CONFIG = """\
# The policies and their claims are SIMULATED. A powerful car's claims cost 30% more, and an old car's 20% less.
data: {data}
claims: {{path: {claims}, match: [policy], date: loss_date, year: year}}
amount: paid
exposure: exposure
policy: policy
family: [poisson, nbi]
mean: [driver_age, power, car_age]
rebalance: true
severity:
  family: [gamma, lognormal, pareto]
  mean: [power, car_age]
  cap: 20000
variables:
  driver_age: {{base: 18-25}}
  power: {{base: low}}
  car_age: {{base: 0-5}}
"""


def example_files() -> dict[str, bytes]:
    """The first two give claim frequencies, and the rest premiums in money."""
    panel = simulate_panel().query("year < 2025")
    return {
        DATA_NAME: csv_bytes(simulate_motor()),
        "config.yaml": CONFIG.format(data=DATA_NAME).encode(),
        PANEL_NAME: csv_bytes(panel),
        CLAIMS_NAME: csv_bytes(simulate_claims(panel)),
        "cost.yaml": COST_CONFIG.format(data=PANEL_NAME, claims=CLAIMS_NAME).encode(),
    }


def simulate_motor() -> pd.DataFrame:
    """The paper gives each factor's totals but not their joint counts, so the factors are independent here."""
    # RandomState, because NumPy promises that its streams will never change.
    random = np.random.RandomState(2020)
    older, powerful, old_car = (random.permutation(POLICIES) >= first for first in (3238, 5042, 4318))
    claims = random.poisson(mean(older, powerful, old_car) * risk_level(older, random))
    return pd.DataFrame(factors(older, powerful, old_car) | {"exposure": YEARS, "claims": claims})


def simulate_panel(policies: int = 3000) -> pd.DataFrame:
    """Five years of the same model, with three times its claim rate. Cars age, and policies come and go."""
    random = np.random.RandomState(2022)
    age, powerful, car = random.randint(18, 56, policies), random.rand(policies) < 0.64, random.randint(0, 14, policies)
    risk, first = (
        risk_level(age > 25, random),
        np.where(random.rand(policies) < 0.75, 0, random.randint(1, 5, policies)),
    )
    policy, year = np.nonzero(np.arange(5) >= first[:, None])
    exposure = np.where((year == first[policy]) & (year > 0), random.randint(1, 13, len(year)) / 12, 1.0).round(3)
    classes = (age[policy] + year > 25, powerful[policy], car[policy] + year > 5)
    claims = random.poisson(3 * mean(*classes) / YEARS * exposure * risk[policy])
    identity = {"policy": [f"P{number + 1:04d}" for number in policy], "year": 2021 + year}
    current = 400.0 * np.where(classes[0], 1.0, 1.5) * np.where(classes[1], 1.25, 1.0)  # a made-up old tariff
    figures = {"exposure": exposure, "claims": claims, "current_premium": current}
    return pd.DataFrame(identity | factors(*classes) | figures)


def simulate_claims(panel: pd.DataFrame) -> pd.DataFrame:
    """A row for each claim. The costs are lognormal, and not from any paper; one in twenty is nil."""
    random, rows = np.random.RandomState(2026), panel.loc[panel.index.repeat(panel["claims"])]
    expected = 2000 * np.where(rows["power"] == "high", 1.3, 1.0) * np.where(rows["car_age"] == "6+", 0.8, 1.0)
    paid = random.lognormal(np.log(expected) - 1.1**2 / 2, 1.1) * (random.rand(len(rows)) > 0.05)
    # A part year is the end of its year, since that is when the policy came.
    day = (365 * (1 - rows["exposure"].to_numpy() * random.rand(len(rows)))).astype("timedelta64[D]")
    date = ((rows["year"].to_numpy() - 1970).astype("datetime64[Y]") + day).astype(str)
    claims = pd.DataFrame({"policy": rows["policy"].to_numpy(), "loss_date": date, "paid": paid.round(2)})
    claims = claims.sort_values(["loss_date", "policy"], ignore_index=True, kind="stable")
    return claims.assign(claim=[f"C{number + 1:04d}" for number in claims.index])[["claim", *claims.columns]]


def mean(older: Array, powerful: Array, old_car: Array) -> Array:
    # The paper prints -2.6608 for car age; its own premiums need -0.6487.
    return np.asarray(np.exp(-0.4114 - 1.2654 * older + 0.9752 * powerful - 0.6487 * old_car))


def risk_level(older: Array, random: np.random.RandomState) -> Array:
    phi = np.exp(2.1639 - 0.7704 * older)
    return np.asarray(phi / random.gamma(phi + 1))


def factors(older: Array, powerful: Array, old_car: Array) -> dict[str, Array]:
    age, power = np.where(older, "26+", "18-25"), np.where(powerful, "high", "low")
    return {"driver_age": age, "power": power, "car_age": np.where(old_car, "6+", "0-5")}
