"""Write the simulated samples again. The seeds are fixed, so the files do not change."""

from pathlib import Path

import numpy as np
import pandas as pd

from ratefit.drafting.example import DATA_NAME, YEARS, factors, mean, risk_level, simulate_motor
from ratefit.store.tables import csv_bytes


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
    return pd.DataFrame(identity | factors(*classes) | {"exposure": exposure, "claims": claims})


def samples() -> dict[str, bytes]:
    panel = simulate_panel()
    return {
        DATA_NAME: csv_bytes(simulate_motor()),
        "simulated_panel.csv": csv_bytes(panel[panel["year"] < 2025]),
        "simulated_renewals.csv": csv_bytes(panel[panel["year"] == 2025]),
    }


if __name__ == "__main__":
    for name, content in samples().items():
        (Path(__file__).parent / name).write_bytes(content)
