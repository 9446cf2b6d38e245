"""This module holds five public portfolios, and splits each into training and test policies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import portfolio

FOLDS = 5


class Book(NamedTuple):
    """A portfolio, with the roles of its columns for the other tools. ratefit is given the whole file."""

    file: str
    claims: str
    exposure: str
    numbers: list[str]
    labels: list[str]
    coordinates: tuple[str, ...] = ()
    other_covers: str | None = None  # a pattern for the columns of other benefits, which no tool is given

    def splits(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Return each pair of training and test policies: the published French split, or else random folds."""
        policies = pd.read_csv(portfolio(self.file))
        policies = policies[policies[self.exposure] > 0]
        if self.other_covers:
            policies = policies.drop(columns=policies.filter(regex=self.other_covers).columns.drop(self.claims))
        if self.file == "french_motor":
            policies = _prepare_as_published(policies)
            test_masks = [policies["IDpol"].isin(pd.read_csv(portfolio("french_test_ids")).iloc[:, 0]).to_numpy()]
        else:
            fold = np.random.default_rng(2026).permutation(len(policies)) % FOLDS
            test_masks = [fold == number for number in range(FOLDS)]
        return ((policies[~test], policies[test]) for test in test_masks)


def _prepare_as_published(policies: pd.DataFrame) -> pd.DataFrame:
    """Prepare the French policies as Wüthrich and Merz (2023) do, who count each policy's rows in the claims file."""
    counts = pd.read_csv(portfolio("french_claims"))["IDpol"].value_counts()
    claims = policies["IDpol"].map(counts).fillna(0).astype(int)
    return policies.assign(ClaimNb=claims, Exposure=policies["Exposure"].clip(upper=1))[claims <= 5]


BOOKS = {
    "French": Book(
        "french_motor",
        "ClaimNb",
        "Exposure",
        ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"],
        ["Area", "VehBrand", "VehGas", "Region"],
    ),
    "Belgian": Book(
        "belgian_motor",
        "nclaims",
        "expo",
        ["ageph", "bm", "power", "agec"],
        ["coverage", "sex", "fuel", "use", "fleet"],
        ("long", "lat"),
    ),
    "Swedish": Book(
        "swedish_motorcycle", "antskad", "duration", ["agarald", "fordald"], ["kon", "zon", "mcklass", "bonuskl"]
    ),
    "Australian": Book(
        "australian_motor", "numclaims", "exposure", ["veh_value"], ["veh_body", "veh_age", "gender", "area", "agecat"]
    ),
    "Health": Book(
        "health", "num_visits", "policy_years", ["age_at_inception"], ["relation", "gender"], other_covers="^(num|amt)_"
    ),
}
