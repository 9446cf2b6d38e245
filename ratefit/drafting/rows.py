"""This module chooses the rows of the policies that can be fitted, and the `where` conditions that select them."""

import numpy as np

from ratefit.arrays import Array
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.drafting.text import WhereEntry, name_in_condition
from ratefit.errors import counted
from ratefit.io.parse.dates import iso_date


class FittedRows:
    """The rows that `fit` will use under a draft.

    Attributes:
        claims: The claim count of every row of the file, with 0 for an empty cell.
        is_fitted: A mask of the rows that will be fitted.
        where: The conditions that leave out the rows that `fit` would refuse.
    """

    def __init__(
        self, claims: FileColumn, exposure: ExposureCandidate, amount: FileColumn | None, empty_means_zero: bool
    ) -> None:
        self.claims = np.nan_to_num(claims.values)
        self.is_fitted = np.ones(len(self.claims), dtype=bool)
        self.where: list[WhereEntry] = []

        required_columns = [] if empty_means_zero else [claims]
        # With `until`, a row needs only the start of its cover.
        required_columns += exposure.columns if exposure.until is None else exposure.columns[:1]
        for column in required_columns:
            self._require(f"{name_in_condition(column.name)} != ''", column.is_filled, f"with no {column.name}")
        self._require(
            f"{name_in_condition(claims.name)} >= 0",
            self.claims >= 0,
            "with a negative claim count",
            advice=". Net such reversals off against their claims if you can",
        )
        if amount and (amount.values < 0).any() and amount.is_filled.all():
            self._require(f"{name_in_condition(amount.name)} >= 0", amount.values >= 0, "with a negative claim amount")

        # `fit` itself sets aside the rows with no exposure and no claims, so those need no condition.
        has_no_exposure = exposure.values == 0
        if (self.is_fitted & ((exposure.values < 0) | (has_no_exposure & (self.claims > 0)))).any():
            self._require(_positive_exposure_condition(exposure), exposure.values > 0, "with zero or negative exposure")
        self.is_fitted &= ~has_no_exposure
        if exposure.weights:
            self.is_fitted &= exposure.weights.values > 0

    def _require(self, condition: str, is_met: Array, excluded_description: str, advice: str = "") -> None:
        """Add a condition to `where`, unless every row that is still to be fitted meets it."""
        is_excluded = self.is_fitted & ~is_met
        if not is_excluded.any():
            return
        rows = counted(is_excluded.sum(), "row")
        claim_count = self.claims[is_excluded].clip(0).sum()
        claims = f"their {counted(claim_count, 'claim')}" if claim_count else "no claims"
        self.where.append(WhereEntry(condition, f"leaves out {rows} {excluded_description}, and {claims}{advice}"))
        self.is_fitted &= is_met


def _positive_exposure_condition(exposure: ExposureCandidate) -> str:
    """Return the `where` condition that keeps the rows with a positive exposure."""
    names = [name_in_condition(column.name) for column in exposure.columns]
    if not exposure.is_from_dates:
        return f"{names[0]} > 0"
    start, end = names
    if exposure.until is not None:
        # A comparison with the end date would also leave out the rows that have no end date.
        return f"{start} < {iso_date(exposure.until)}"
    return f"{end} >= {start}" if exposure.is_inclusive else f"{end} > {start}"
