"""A simulated book with everything switched on that scales a figure: offset, weights, months, cost and rebalancing."""

import numpy as np
import pandas as pd

MONTHS, COST, PRICED_YEAR = 12, 1800, 2024
TERMS = ["region", "use", "size", "year"]
MODELS = {
    "nbi": {"family": "nbi", "mean": TERMS, "dispersion": ["use"], "offset": "discount"},
    "poisson": {"family": "poisson", "mean": TERMS, "offset": "discount"},
    "zinbi": {"family": "zinbi", "mean": TERMS, "offset": "discount"},
    "zip": {"family": "zip", "mean": TERMS, "zero": ["use"], "offset": "discount"},
    "curve": {"family": "nbi", "mean": ["region", "use", "region:use", "age"], "offset": "discount"},
    "sum": {"family": "nbi", "link": "identity", "mean": ["region", "use"], "offset": "discount"},
    "zero_sum": {"family": "zip", "link": "identity", "mean": ["region", "use"], "offset": "discount"},
    "no_offset": {"family": "poisson", "mean": ["use"]},
}
CONFIG = {
    "claims": "claims",
    "exposure": "months",
    "exposure_per_year": MONTHS,
    "weights": "count",
    "average_cost": COST,
    "rebalance": True,
    "variables": {
        "region": {"base": "North"},
        "use": {"base": "private"},
        "size": {"transform": "log"},
        "year": {"type": "factor", "base": 2023, "price_at": PRICED_YEAR},
        "age": {"spline": 2},
    },
    "models": MODELS,
}


def policies(size, seed, holders=None):
    """Simulate rows. With `holders`, so many policyholders share them, each with one risk level and one weight."""
    random = np.random.default_rng(seed)
    holder = np.arange(size) % (holders or size)
    rows = pd.DataFrame(
        {
            "policy": [f"P{number}" for number in holder],
            "region": random.choice(["East", "North", "South"], size, p=[0.2, 0.5, 0.3]),
            "use": random.choice(["private", "trade"], size, p=[0.6, 0.4]),
            "age": random.integers(18, 80, size),
            "size": random.lognormal(0.5, 0.6, size).round(2),
            "year": random.choice([2023, 2024], size),
            "months": random.uniform(2, 30, size).round(1),
            "discount": random.choice([0.6, 0.8, 1.0], size),
            "count": random.integers(1, 4, size)[holder],
        }
    )
    log_rate = 0.5 * (rows.region == "South") + 0.4 * (rows.use == "trade") + 0.2 * (rows.year == 2024)
    rate = 1.1 * np.exp(log_rate) * rows["size"] ** 0.3 * rows.discount
    risk = (random.gamma(3, 1 / 3, size) * (random.random(size) > 0.2))[holder]
    return rows.assign(claims=random.poisson(rate * rows.months / MONTHS * risk))


BOOK, LATER = policies(500, seed=1), policies(120, seed=2)
