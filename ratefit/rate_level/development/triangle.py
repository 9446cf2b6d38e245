"""A `Triangle` holds cumulative claims or costs by accident year and age."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array

# These are the measures that develop. They are the values of the column `measure` in development.csv.
CLAIMS = "claims"
COST = "cost"
CAPPED_COST = "capped_cost"
NOT_NIL = "not_nil"  # the claims that have a cost
MEASURE_NAMES = {CLAIMS: "claim count", COST: "cost", CAPPED_COST: "capped cost", NOT_NIL: "claims with a cost"}


class Triangle(NamedTuple):
    """A cumulative triangle with a step of one year, both between its rows and between its columns.

    Attributes:
        years: The accident year of each row, from the oldest.
        ages: The age of each column, in months from the start of the accident year.
        values: The cells, of shape (years, ages), with NaN where there is no valuation.
    """

    years: Array
    ages: Array
    values: Array

    @property
    def latest_columns(self) -> Array:
        """The column of each year's latest valuation."""
        return np.asarray(len(self.ages) - 1 - np.argmax(~np.isnan(self.values[:, ::-1]), axis=1))

    @property
    def latest(self) -> Array:
        """The latest diagonal."""
        return np.asarray(self.values[np.arange(len(self.years)), self.latest_columns])

    @property
    def valuation(self) -> float:
        """The calendar time at which the latest diagonal is valued."""
        return float(self.years[-1] + self.ages[self.latest_columns[-1]] / 12)
