"""A simulated book and a current tariff, for the tests of selected rates."""

import functools
import io
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support import fit_frame

REGIONS = {"East": 1.0, "North": 1.5, "South": 0.7, "West": 1.2}
AGE_BANDS = {"bands": [25, 40, 60], "base": 50}
KEYS = {
    "family": "poisson",
    "mean": ["region", "use", "age"],
    "variables": {"region": {"base": "East"}, "use": {"base": "private"}, "age": AGE_BANDS},
}
# Its bands are not those of the model.
TARIFF = """variable,level,from,to,relativity
base,,,,0.25
region,East,,,1
region,North,,,1.2
region,South,,,0.9
region,West,,,1.1
use,private,,,1
use,work,,,1.1
age,,,30,1.4
age,,30,65,1
age,,65,,0.9
"""


@functools.cache
def _book(size, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "region": random.choice(list(REGIONS), size, p=[0.4, 0.3, 0.2, 0.1]),
            "age": random.integers(18, 90, size),
            "make": [f"M{code:02}" for code in random.integers(0, 30, size)],
            "exposure": random.uniform(0.3, 1, size).round(3),
        }
    )
    frame["use"] = np.where(random.random(size) < 0.2 + 0.4 * (frame["region"] == "North"), "work", "private")
    rate = 0.25 * frame["region"].map(REGIONS) * np.where(frame["use"] == "work", 1.3, 1)
    rate *= np.exp(-0.015 * (frame["age"] - 50) + 0.02 * (frame["make"].str[1:].astype(int) - 15))
    claims = random.poisson(rate * frame["exposure"])
    size_of_claim = 1000 * np.where(frame["region"] == "South", 1.5, 1)
    return frame.assign(claims=claims, cost=(random.gamma(2 * claims, 0.5) * size_of_claim).round(2))


def book(size=8000, seed=0):
    return _book(size, seed).copy()


def fit_book(frame=None, **keys):
    return fit_frame(book() if frame is None else frame, **(KEYS | keys))


def write_tariff(text=TARIFF, name="rates.csv"):
    Path(name).write_text(text)
    return name


def tariff_premiums(frame, text=TARIFF):
    """The premiums of a simple tariff file, worked out row by row."""
    rows = pd.read_csv(io.StringIO(text)).fillna({"from": -np.inf, "to": np.inf})
    premiums = np.ones(len(frame))
    for variable, level, start, end, relativity in rows.itertuples(index=False):
        if variable == "base":
            premiums *= relativity
        elif pd.isna(level):
            premiums[frame[variable].between(start, end, inclusive="left")] *= relativity
        else:
            premiums[frame[variable] == level] *= relativity
    return premiums


def premiums(run, frame=None, **options):
    return run.predict(book() if frame is None else frame, **options)["premium"].to_numpy()


def relativities(run, variable, column="selected"):
    table = run.selections
    return table[table["variable"] == variable].set_index("level")[column]


def profile(run, variable, values, **options):
    """The premiums of one risk at several values of a variable."""
    risk = {"region": "East", "use": "private", "age": 50, "make": "M10", "exposure": 1.0}
    return premiums(run, pd.DataFrame(risk | {variable: values}), **options)
