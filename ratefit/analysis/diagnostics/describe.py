"""Describe the observed claim counts, in total and by each variable, as in Table 1 of Tzougas (2020)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.groups import VariableGroups, sums_by_class
from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records


def descriptive_table(groups: Sequence[VariableGroups], dataset: Dataset) -> pd.DataFrame:
    """Return the table of `descriptive.csv`: a row for the whole book, and then one for each group of each variable."""
    labels = [("all", "")]
    for variable_groups in groups:
        labels += [(variable_groups.variable, label) for label in variable_groups.labels]
    row_count = len(labels)
    (records, exposure, claim_free), positive_counts = dataset.blocks.total(_block_frequencies, groups)

    # These three arrays are a frequency table: in table row `row`, `weight` records have `count` claims.
    zero_counts = np.array([np.arange(row_count), np.zeros(row_count), claim_free])
    row, count, weight = np.hstack([zero_counts, *positive_counts])
    order = np.lexsort((count, row))
    order = order[weight[order] > 0]
    row = row[order].astype(np.intp)
    count, weight = count[order], weight[order]
    first = np.searchsorted(row, np.arange(row_count))
    last = np.searchsorted(row, np.arange(row_count), side="right") - 1

    claims = sum_by(row, weight * count, row_count)
    squared_deviations = sum_by(row, weight * (count - (claims / records)[row]) ** 2, row_count)
    cumulative_share = pd.Series(weight / records[row]).groupby(row).cumsum().to_numpy()
    # The lower and upper medians differ if the records split exactly in half between two counts.
    medians = [
        count[first + sum_by(row, cumulative_share < 0.5 + nudge, row_count).astype(np.intp)]
        for nudge in (-1e-12, 1e-12)
    ]
    return pd.DataFrame(labels, columns=["variable", "level"]).assign(
        records=records,
        exposure=exposure,
        claims=claims,
        frequency=claims / exposure * dataset.roles.exposure_per_year,
        minimum=count[first],
        median=np.mean(medians, axis=0),
        mean=claims / records,
        variance=squared_deviations / np.where(records > 1, records - 1, np.nan),
        maximum=count[last],
    )


def _block_frequencies(records: Records, groups: Sequence[VariableGroups]) -> tuple[Array, list[Array]]:
    """Return one block's totals, and its frequency tables of the positive claim counts.

    The totals have shape (3, table rows): the records, the exposure and the claim-free records. Each frequency table
    has shape (3, entries): the table row, a claim count, and the number of records with that count.
    """
    columns = [records.weight * column for column in (1.0, records.exposure, records.response == 0)]
    by_class = sums_by_class(records.covariates, columns)
    claimants = records.take(np.flatnonzero(records.response))
    totals = [by_class.sum(axis=1, keepdims=True)]
    codes = [np.zeros(len(claimants), dtype=np.intp)]
    for variable_groups in groups:
        totals.append(variable_groups.totals(records.covariates, columns, by_class))
        codes.append(variable_groups.row_codes(claimants.covariates))

    frequency_tables, first_table_row = [], 0
    for code, group_totals in zip(codes, totals, strict=True):
        entry, example = group_rows([code, claimants.response], len(claimants))
        weight = sum_by(entry, claimants.weight, len(example))
        frequency_tables.append(np.array([code[example] + float(first_table_row), claimants.response[example], weight]))
        first_table_row += group_totals.shape[1]
    return np.hstack(totals), frequency_tables
