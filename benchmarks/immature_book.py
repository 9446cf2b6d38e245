"""Simulate a book whose recent claims are unreported or under-reserved, whose costs inflate, and whose north grows.

The benchmark, the coverage study and the tests of the rate level all use it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

AS_OF = "2025-12-31"
RATES = {"effective": "2026-07-01", "months_in_force": 12, "term_months": 12}
AVERAGE_LOSS_DATE = "2027-07-01"
CLAIMS = {"match": "policy", "date": "loss_date", "id": "claim", "reported": "report_date", "booked": "booked_date"}
CONFIG = {
    "claims": CLAIMS,
    "amount": "change",
    "exposure": {"from": "start", "to": "end"},
    "family": "poisson",
    "mean": ["age", "region"],
    "severity": {"mean": ["region"]},
    "variables": {"age": {"bands": [26]}},
    "development": {"as_of": AS_OF},
    "trend": {"frequency": "auto", "severity": "auto"},
    "rates": RATES,
}
_YEAR = 365.25
_NIL_SHARE = 0.1


class ImmatureBook(NamedTuple):
    """The policies, with their true premium under `truth`, and every transaction, including those still to come."""

    policies: pd.DataFrame
    all_transactions: pd.DataFrame

    def transactions(self, as_of: str = AS_OF) -> pd.DataFrame:
        return self.all_transactions[self.all_transactions["booked_date"] <= as_of]


def simulate(
    policies: int,
    random: np.random.Generator,
    first_year: int = 2017,
    frequency_trend: float = -0.01,
    severity_trend: float = 0.05,
    north_from: str | None = None,
    risk_variance: float = 0.0,
) -> ImmatureBook:
    """Return a book of annual policies. The north's share rises from 10% to 70%, or it starts on `north_from`.

    A claim is reported after 0.35 years on average. It is first reserved at about 60% of its size, is raised to 80%,
    and closes after a further 1.2 years on average, at its size or else at nil. The claim counts are Poisson, or
    negative binomial with a `risk_variance`.
    """
    origin = pd.Timestamp(f"{first_year}-01-01")

    def days_to(date: str) -> int:
        return (pd.Timestamp(date) - origin).days

    def date_of(days: np.ndarray) -> pd.DatetimeIndex:
        return origin + pd.to_timedelta(np.floor(days), "D")

    start = random.integers(0, days_to(AS_OF), policies)
    north_share = 0.1 + 0.6 * start / days_to(AS_OF) if north_from is None else 0.7 * (start >= days_to(north_from))
    is_north = random.random(policies) < north_share
    age = random.integers(18, 80, policies)
    frequency = 0.15 * np.where(age < 26, 1.8, 1.0) * np.where(is_north, 1.3, 1.0)
    severity = 2000 * np.where(is_north, 1.15, 1.0)
    growth = ((1 + frequency_trend) * (1 + severity_trend)) ** (days_to(AVERAGE_LOSS_DATE) / _YEAR)
    book = pd.DataFrame(
        {
            "policy": np.arange(policies),
            "start": date_of(start),
            "end": date_of(start + 365),
            "age": age,
            "region": np.where(is_north, "North", "South"),
            "premium": 700 * np.where(age < 26, 1.4, 1.0) * np.where(is_north, 1.2, 1.0),
            "truth": (1 - _NIL_SHARE) * frequency * severity * growth,
        }
    )

    risk_level = random.gamma(1 / risk_variance, risk_variance, policies) if risk_variance else 1.0
    counts = random.poisson(risk_level * frequency * 365 / _YEAR * (1 + frequency_trend) ** ((start + 182.5) / _YEAR))
    policy = np.repeat(np.arange(policies), counts)
    claim_count = len(policy)
    loss = start[policy] + random.integers(0, 365, claim_count)
    report = loss + random.exponential(0.35 * _YEAR, claim_count)
    settlement = random.gamma(2, 0.6 * _YEAR, claim_count)
    size = random.gamma(2, severity[policy] / 2) * (1 + severity_trend) ** (loss / _YEAR)
    first_reserve = 0.6 * size * random.lognormal(-0.045, 0.3, claim_count)
    final_cost = size * (random.random(claim_count) >= _NIL_SHARE)
    values = np.column_stack([first_reserve, 0.8 * size, final_cost]).round(2)
    transactions = pd.DataFrame(
        {
            "claim": np.repeat(np.arange(claim_count), 3),
            "policy": np.repeat(policy, 3),
            "loss_date": date_of(np.repeat(loss, 3)),
            "report_date": date_of(np.repeat(report, 3)),
            "booked_date": date_of((report[:, None] + np.outer(settlement, [0, 0.5, 1])).ravel()),
            "change": np.diff(values, prepend=0).round(2).ravel(),
        }
    )
    return ImmatureBook(book, transactions)
