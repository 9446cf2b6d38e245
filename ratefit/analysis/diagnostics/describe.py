"""The claim counts as they are, in all and by each variable: Table 1 of Tzougas (2020)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records


def descriptive_table(groups: Sequence[VariableGroups], dataset: Dataset) -> pd.DataFrame:
    names = [("all", ""), *((each.variable, label) for each in groups for label in each.labels)]
    totals, parts = dataset.blocks.total(_tally, groups)
    (records, exposure, claim_free), size = totals, len(names)
    row, count, weight = np.hstack([np.array([np.arange(size), np.zeros(size), claim_free]), *parts])
    order = np.lexsort((count, row))
    order = order[weight[order] > 0]
    row, count, weight = row[order].astype(np.intp), count[order], weight[order]

    claims = sum_by(row, weight * count, size)
    squares = sum_by(row, weight * (count - (claims / records)[row]) ** 2, size)
    share = pd.Series(weight / records[row]).groupby(row).cumsum().to_numpy()
    first, last = np.searchsorted(row, np.arange(size)), np.searchsorted(row, np.arange(size), side="right") - 1
    middle = [count[first + sum_by(row, share < 0.5 + side, size).astype(np.intp)] for side in (-1e-12, 1e-12)]
    figures = {
        "records": records,
        "exposure": exposure,
        "claims": claims,
        "frequency": claims / exposure * dataset.roles.exposure_per_year,
        "minimum": count[first],
        "median": np.mean(middle, axis=0),
        "mean": claims / records,
        "variance": squares / np.where(records > 1, records - 1, np.nan),
        "maximum": count[last],
    }
    return pd.DataFrame(names, columns=["variable", "level"]).assign(**figures)


def _tally(records: Records, groups: Sequence[VariableGroups]) -> tuple[Array, list[Array]]:
    """By row of the table: records, exposure and claim-free records; and the records with each positive count."""
    claimed, start, parts = np.flatnonzero(records.response), 0, []
    columns = [records.weight * each for each in (1.0, records.exposure, records.response == 0)]
    by_class, with_claims = VariableGroups.by_class(records.covariates, columns), records.take(claimed)
    totals = [
        by_class.sum(axis=1, keepdims=True),
        *(each.totals(records.covariates, columns, by_class) for each in groups),
    ]
    codes = [np.zeros(len(claimed), dtype=np.intp), *(each.of(with_claims.covariates) for each in groups)]
    for code, own in zip(codes, totals, strict=True):
        pair, first = group_rows([code, with_claims.response], len(claimed))
        weight = sum_by(pair, with_claims.weight, len(first))
        parts.append(np.array([code[first] + float(start), with_claims.response[first], weight]))
        start += own.shape[1]
    return np.hstack(totals), parts
