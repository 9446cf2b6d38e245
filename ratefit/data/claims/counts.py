"""This module recognises a column of a claims file that gives the number of claims that each row stands for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.errors import counted, quoted
from ratefit.notices import Notice, notice

_MIN_SHARE_EQUAL_TO_ROWS = 0.8  # of the policies


def counts_claims_of_row(values: Array, policies: Array) -> bool:
    """Return whether a column that is named as a claim count says that some rows are not single claims.

    `policies` has a code for each row's policy. The column may instead number a policy's claims 1, 2, 3, or repeat the
    policy's total on each of its rows, and each row is then one claim.
    """
    if np.isnan(values).any() or (values % 1 != 0).any() or (values < 0).any() or (values == 1).all():
        return False
    # Under both of those meanings, a policy's highest value is its number of rows.
    policy_summaries = pd.Series(values).groupby(policies).agg(["max", "size"])
    informative = policy_summaries[(policy_summaries != 1).any(axis=1)]
    return bool((informative["max"] == informative["size"]).mean() < _MIN_SHARE_EQUAL_TO_ROWS)


def uncounted_claim_notices(column: str, values: Array, policies: Array) -> Iterator[Notice]:
    """Yield a notice if a column that the config does not name seems to count the claims of each row."""
    if counts_claims_of_row(values, policies):
        yield notice(
            "claim-count-ignored",
            f"The claims file's column {quoted(column)} totals {values.sum():,.0f}, but each of its "
            f"{counted(len(values), 'row')} is counted as one claim. If the column counts the claims of its row, the "
            f"frequency and the severity are wrong. Under `claims`, set `count: {column}`, or else `id: none` to say "
            "that each row is one claim.",
        )
