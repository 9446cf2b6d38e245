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
        nets_reversals: Whether the file has rows of negative exposure, which are to be netted off.
        is_left_out: A mask of the rows that `where` leaves out.
    """

    def __init__(self, claims: FileColumn, exposure: ExposureCandidate, empty_means_zero: bool) -> None:
        self.claims = np.nan_to_num(claims.values)
        self.is_fitted = np.ones(len(self.claims), dtype=bool)
        self.where: list[WhereEntry] = []
        self.is_left_out = ~self.is_fitted
        self.nets_reversals = exposure.has_reversals or (len(exposure.columns) == 1 and bool((self.claims < 0).any()))
        self._claims_name = claims.name

        required_columns = [] if empty_means_zero else [claims]
        # With `until`, a row needs only the start of its cover.
        required_columns += exposure.columns if exposure.until is None else exposure.columns[:1]
        for column in required_columns:
            self._require(f"{name_in_condition(column.name)} != ''", column.is_filled, f"with no {column.name}")
        if exposure.cancellation:
            column, label = exposure.cancellation
            is_cover = column.values != column.labels.index(label)
            self._require(f'{name_in_condition(column.name)} != "{label}"', is_cover, "that only end a policy's cover")
            self.is_left_out &= is_cover  # The other rows hold nothing that could be lost.
        has_no_exposure = exposure.values == 0
        if self.nets_reversals:
            # The roles of the other columns are judged on the rows that are not reversals.
            self.is_fitted &= (exposure.values >= 0) & (self.claims >= 0)
        else:
            self.leave_out_negative_counts()
        # `fit` itself sets aside the rows with no exposure and no claims, so those need no condition.
        if (self.is_fitted & ((exposure.values < 0) | (has_no_exposure & (self.claims > 0)))).any():
            if self.nets_reversals:
                self._require(
                    f"{name_in_condition(exposure.columns[0].name)} != 0", ~has_no_exposure, "with no exposure"
                )
            else:
                self._require(
                    _positive_exposure_condition(exposure), exposure.values > 0, "with zero or negative exposure"
                )
        self.is_fitted &= ~has_no_exposure
        if exposure.weights:
            self.is_fitted &= exposure.weights.values > 0

    def leave_out_negative_counts(self) -> bool:
        """Add the condition that leaves out negative claim counts, and return whether it was needed and is new."""
        is_negative = (self.claims < 0) & ~self.is_left_out
        if is_negative.any():
            self.where.append(
                WhereEntry(
                    f"{name_in_condition(self._claims_name)} >= 0",
                    f"leaves out {counted(is_negative.sum(), 'row')} with a negative claim count. Any claims that "
                    "they reverse are still counted, so take those out of the file",
                )
            )
        self.is_fitted &= ~is_negative
        self.is_left_out |= is_negative
        return bool(is_negative.any())

    def _require(self, condition: str, is_met: Array, excluded_description: str) -> None:
        """Add a condition to `where`, unless every row that is still to be fitted meets it."""
        is_excluded = self.is_fitted & ~is_met
        if not is_excluded.any():
            return
        rows = counted(is_excluded.sum(), "row")
        claim_count = self.claims[is_excluded].clip(0).sum()
        claims = f"their {counted(claim_count, 'claim')}" if claim_count else "no claims"
        self.where.append(WhereEntry(condition, f"leaves out {rows} {excluded_description}, and {claims}"))
        self.is_fitted &= is_met
        self.is_left_out |= is_excluded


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
