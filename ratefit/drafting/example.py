"""This module simulates the example portfolios, which contain no real policy.

The claim counts follow the Poisson-inverse gamma (PIGA) model of Tzougas (2020), Tables 1 and 3. Each simulation uses
`RandomState`, because NumPy promises that its streams will never change.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.store.tables import csv_bytes

_MOTOR_FILE = "simulated_motor.csv"
_PANEL_FILE = "simulated_panel.csv"
_CLAIMS_FILE = "simulated_claims.csv"

# These are the size of the paper's portfolio, and the years for which each of its policies was observed.
_POLICY_COUNT = 14_143
_YEARS_OBSERVED = 3.5
# These are the paper's numbers of policies with a young driver, with low power and with a new car.
_BASE_LEVEL_POLICIES = (3238, 5042, 4318)

_PANEL_FIRST_YEAR = 2021
_PANEL_YEARS = 5
_LOG_AMOUNT_SD = 1.1
_NIL_CLAIM_SHARE = 0.05
_INFLATION = 0.04
_EXTRACT_DATE = np.datetime64("2025-03-31")
_MEAN_REPORT_DAYS, _MAX_REPORT_DAYS = 15, 80
_MEAN_SETTLEMENT_DAYS = 200
_FIRST_PAYMENT_SHARE = 0.4

_FREQUENCY_CONFIG = """\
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

_COST_CONFIG = """\
# The policies and their claims are SIMULATED. A powerful car's claims cost 30% more, and an old car's 20% less.
data: {data}
claims:
  path: {claims}
  match: [policy]
  date: loss_date
  year: year
  id: claim                 # each row is a payment
  reported: report_date
  booked: payment_date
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

development: {{as_of: 2025-03-31}}
trend: {{frequency: 0, severity: 0.04}}
rates: {{effective: 2025-07-01}}
loadings: {{claims_handling: 0.06, fixed: 40, variable: 0.18, profit: 0.05, minimum: 90, round: 1}}
indication: {{annual_premium: current_premium}}
"""


def example_files() -> dict[str, bytes]:
    """Return the files of two examples by name: `config.yaml` is of claim frequency, and `cost.yaml` a rate review."""
    panel = simulate_panel().query("year < 2025")
    return {
        _MOTOR_FILE: csv_bytes(_simulate_motor()),
        "config.yaml": _FREQUENCY_CONFIG.format(data=_MOTOR_FILE).encode(),
        _PANEL_FILE: csv_bytes(panel),
        _CLAIMS_FILE: csv_bytes(_simulate_claims(panel)),
        "cost.yaml": _COST_CONFIG.format(data=_PANEL_FILE, claims=_CLAIMS_FILE).encode(),
    }


def simulate_panel(policy_count: int = 3000) -> pd.DataFrame:
    """Return a row for each policy and year, over five years, with three times the paper's claim frequency.

    Drivers and cars age, and each policy keeps its risk level. A quarter of the policies join after the first year,
    with some whole months of exposure in the year that they join.
    """
    random = np.random.RandomState(2022)
    initial_driver_age = random.randint(18, 56, policy_count)
    has_high_power = random.rand(policy_count) < 0.64
    initial_car_age = random.randint(0, 14, policy_count)
    risk_levels = _draw_risk_levels(initial_driver_age > 25, random)
    first_year = np.where(random.rand(policy_count) < 0.75, 0, random.randint(1, _PANEL_YEARS, policy_count))

    # From here on, the arrays have an item for each row, and years are counted from 0.
    policy, year = np.nonzero(np.arange(_PANEL_YEARS) >= first_year[:, None])
    is_joining = (year == first_year[policy]) & (year > 0)
    exposure = np.where(is_joining, random.randint(1, 13, len(year)) / 12, 1.0).round(3)
    risks = _ExampleRisks(
        is_older_driver=initial_driver_age[policy] + year > 25,
        has_high_power=has_high_power[policy],
        is_old_car=initial_car_age[policy] + year > 5,
    )
    claims = random.poisson(3 * risks.expected_claims() / _YEARS_OBSERVED * exposure * risk_levels[policy])
    # The current tariff is made up.
    current_premium = 800.0 * np.where(risks.is_older_driver, 1.0, 1.5) * np.where(risks.has_high_power, 1.25, 1.0)
    return pd.DataFrame(
        {
            "policy": [f"P{number + 1:04d}" for number in policy],
            "year": _PANEL_FIRST_YEAR + year,
            **risks.factor_columns(),
            "exposure": exposure,
            "claims": claims,
            "current_premium": current_premium,
        }
    )


class _ExampleRisks(NamedTuple):
    """The paper's three rating factors, each as a mask over the rows."""

    is_older_driver: Array
    has_high_power: Array
    is_old_car: Array

    def expected_claims(self) -> Array:
        """Return the paper's expected claim count for each row, over its 3.5 years."""
        # The paper prints -2.6608 for car age; its own premiums need -0.6487.
        eta = -0.4114 - 1.2654 * self.is_older_driver + 0.9752 * self.has_high_power - 0.6487 * self.is_old_car
        return np.asarray(np.exp(eta))

    def factor_columns(self) -> dict[str, Array]:
        return {
            "driver_age": np.where(self.is_older_driver, "26+", "18-25"),
            "power": np.where(self.has_high_power, "high", "low"),
            "car_age": np.where(self.is_old_car, "6+", "0-5"),
        }


def _simulate_motor() -> pd.DataFrame:
    """Return a portfolio like the paper's, with a row for each policy.

    The paper gives each factor's totals but not their joint counts, so the factors are independent here.
    """
    random = np.random.RandomState(2020)
    risks = _ExampleRisks(*(random.permutation(_POLICY_COUNT) >= count for count in _BASE_LEVEL_POLICIES))
    claims = random.poisson(risks.expected_claims() * _draw_risk_levels(risks.is_older_driver, random))
    return pd.DataFrame(risks.factor_columns() | {"exposure": _YEARS_OBSERVED, "claims": claims})


def _simulate_claims(panel: pd.DataFrame) -> pd.DataFrame:
    """Return the payments on the panel's claims. A claim's cost is lognormal or nil, and is not from any paper."""
    random = np.random.RandomState(2027)
    rows = panel.loc[panel.index.repeat(panel["claims"])]
    severity = 2000 * np.where(rows["power"] == "high", 1.3, 1.0) * np.where(rows["car_age"] == "6+", 0.8, 1.0)
    paid = random.lognormal(np.log(severity) - _LOG_AMOUNT_SD**2 / 2, _LOG_AMOUNT_SD)
    paid *= random.rand(len(rows)) > _NIL_CLAIM_SHARE
    # A policy with part of a year joined during that year, so its cover runs to the year's end.
    day_of_year = (365 * (1 - rows["exposure"].to_numpy() * random.rand(len(rows)))).astype("timedelta64[D]")
    loss_date = (rows["year"].to_numpy() - 1970).astype("datetime64[Y]") + day_of_year
    paid *= (1 + _INFLATION) ** ((loss_date - _EXTRACT_DATE).astype(float) / 365.25)
    claims = pd.DataFrame({"policy": rows["policy"].to_numpy(), "loss_date": loss_date, "paid": paid.round(2)})
    claims = claims.sort_values(["loss_date", "policy"], ignore_index=True, kind="stable")
    return _simulate_payments(claims.assign(claim=[f"C{number + 1:04d}" for number in claims.index]), random)


def _simulate_payments(claims: pd.DataFrame, random: np.random.RandomState) -> pd.DataFrame:
    """Return the payments up to the extract: a part of each claim when it is reported, and the rest when it settles."""
    report_days = np.minimum(random.exponential(_MEAN_REPORT_DAYS, len(claims)), _MAX_REPORT_DAYS)
    claims = claims.assign(report_date=claims["loss_date"] + report_days.astype("timedelta64[D]"))
    settlement_days = 1 + random.gamma(2, _MEAN_SETTLEMENT_DAYS / 2, len(claims))
    first = claims.assign(payment_date=claims["report_date"], paid=(_FIRST_PAYMENT_SHARE * claims["paid"]).round(2))
    last = claims.assign(
        payment_date=claims["report_date"] + settlement_days.astype("timedelta64[D]"),
        paid=(claims["paid"] - first["paid"]).round(2),
    )
    payments = pd.concat([first, last[(last["payment_date"] <= _EXTRACT_DATE) & (last["paid"] > 0)]])
    dates = ["loss_date", "report_date", "payment_date"]
    payments = payments.assign(**{name: payments[name].dt.strftime("%Y-%m-%d") for name in dates})
    return payments.sort_values(["claim", "payment_date"], ignore_index=True)[["claim", "policy", *dates, "paid"]]


def _draw_risk_levels(is_older_driver: Array, random: np.random.RandomState) -> Array:
    """Return a risk level for each policy, from the inverse gamma with shape phi + 1 and scale phi, whose mean is 1."""
    phi = np.exp(2.1639 - 0.7704 * is_older_driver)
    return np.asarray(phi / random.gamma(phi + 1))
