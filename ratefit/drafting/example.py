"""Simulated portfolios from the PIGA model of Tzougas (2020), Tables 1 and 3. No real policy is in them."""

import numpy as np
import pandas as pd

from ratefit.arrays import Array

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


def simulate_motor() -> pd.DataFrame:
    """The paper gives each factor's totals but not their joint counts, so the factors are independent here."""
    # RandomState, because NumPy promises that its streams will never change.
    random = np.random.RandomState(2020)
    older, powerful, old_car = (random.permutation(POLICIES) >= first for first in (3238, 5042, 4318))
    claims = random.poisson(mean(older, powerful, old_car) * risk_level(older, random))
    return pd.DataFrame(factors(older, powerful, old_car) | {"exposure": YEARS, "claims": claims})


def mean(older: Array, powerful: Array, old_car: Array) -> Array:
    # The paper prints -2.6608 for car age; its own premiums need -0.6487.
    return np.asarray(np.exp(-0.4114 - 1.2654 * older + 0.9752 * powerful - 0.6487 * old_car))


def risk_level(older: Array, random: np.random.RandomState) -> Array:
    phi = np.exp(2.1639 - 0.7704 * older)
    return np.asarray(phi / random.gamma(phi + 1))


def factors(older: Array, powerful: Array, old_car: Array) -> dict[str, Array]:
    age, power = np.where(older, "26+", "18-25"), np.where(powerful, "high", "low")
    return {"driver_age": age, "power": power, "car_age": np.where(old_car, "6+", "0-5")}
