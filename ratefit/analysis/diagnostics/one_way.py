"""Make one-way tables: the book's experience by each rating variable alone, to show beside the fitted relativities."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.groups import VariableGroups, sums_by_class
from ratefit.arrays import Array, sum_by
from ratefit.data.costs import ClaimAmounts
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.datasets.portfolio import BlockFigures, PortfolioBlock, PortfolioSource
from ratefit.terms.base import Curve, Term

# `costed` counts the claims that are not nil, and `cost` is their amount up to the large-loss cap.
_TOTAL_COLUMNS = ["exposure", "effective_exposure", "claims", "costed", "cost"]
_HISTOGRAM_BINS = 20
_MAX_WHOLE_NUMBER_BINS = 30
_ALL_PERIL_BANDS = 20


class OneWay(NamedTuple):
    """The one-way table of a variable. A numeric variable also has a histogram of its exposure."""

    totals: pd.DataFrame  # a row for each level, or for each range of a number with its median as `middle`
    histogram: tuple[Array, Array] | None = None  # the exposure in each bin, and the edges of the bins


def one_way_tables(
    terms: Mapping[str, Term], groups: Sequence[VariableGroups], policies: Dataset, cap: float | None
) -> dict[str, OneWay]:
    """Return the one-way table of each variable, from one pass over the records."""
    groups = [_with_every_level(variable_groups, terms[variable_groups.variable]) for variable_groups in groups]
    edges = {name: _histogram_edges(curve) for name, term in terms.items() if (curve := term.curve)}
    totals, histograms = policies.blocks.total(_block_totals, groups, edges, cap)
    one_ways = {}
    for variable_groups in groups:
        name = variable_groups.variable
        table = pd.DataFrame(totals[name].T, columns=_TOTAL_COLUMNS)
        if variable_groups.medians is None:
            one_ways[name] = OneWay(table)
        else:
            one_ways[name] = OneWay(table.assign(middle=variable_groups.medians), (histograms[name], edges[name]))
    return one_ways


def _with_every_level(groups: VariableGroups, term: Term) -> VariableGroups:
    """Return a number's ranges unchanged, but for a factor a group for each level, however fine its steps are."""
    return VariableGroups(groups.variable, term.levels) if groups.medians is None else groups


def _block_totals(
    records: Records, groups: Sequence[VariableGroups], edges: Mapping[str, Array], cap: float | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return one block's `_TOTAL_COLUMNS` by each variable's groups, and its histogram of exposure for each number."""
    covariates = records.covariates
    columns = [
        records.weight * column
        for column in (
            records.exposure,
            records.effective_exposure,
            records.response,
            *_capped_costs(records.claim_amounts, len(records), cap),
        )
    ]
    by_class = sums_by_class(covariates, columns)
    totals = {
        variable_groups.variable: variable_groups.totals(covariates, columns, by_class) for variable_groups in groups
    }
    exposure = columns[0]
    histograms = {}
    for name, bin_edges in edges.items():
        bins = np.searchsorted(bin_edges[1:-1], covariates.values[name], side="right")
        histograms[name] = sum_by(bins, exposure, len(bin_edges) - 1)
    return totals, histograms


class _CappedCosts(NamedTuple):
    """An entry for each row of a block."""

    claims: Array  # without the nil claims
    cost: Array  # up to the large-loss cap


def _capped_costs(amounts: ClaimAmounts | None, row_count: int, cap: float | None) -> _CappedCosts:
    amounts = amounts or ClaimAmounts(np.zeros(0, np.intp), np.zeros(0), np.zeros(0))
    return _CappedCosts(
        claims=sum_by(amounts.row, amounts.claims_with_cost, row_count),
        cost=sum_by(amounts.row, amounts.capped(cap), row_count),
    )


def _histogram_edges(curve: Curve) -> Array:
    """Return the edges of equal bins over a number's range, on the log scale if the model takes its log."""
    if curve.is_logarithmic:
        return np.geomspace(curve.low, curve.high, _HISTOGRAM_BINS + 1)
    has_whole_ends = not (curve.low % 1 or curve.high % 1)
    if not has_whole_ends or curve.high - curve.low < 5:
        return np.linspace(curve.low, curve.high, _HISTOGRAM_BINS + 1)
    # Each bin holds equally many whole numbers, or the bars would be ragged.
    width = np.ceil((curve.high - curve.low + 1) / _MAX_WHOLE_NUMBER_BINS)
    return np.asarray(curve.low - 0.5 + width * np.arange((curve.high - curve.low) // width + 2))


def all_peril_one_ways(
    source: PortfolioSource, columns: Sequence[str], caps: Mapping[str, float | None]
) -> dict[str, pd.DataFrame]:
    """Return the exposure, and the capped cost of all the perils together, by each of some columns.

    The groups come from a column's own values, since the perils may band it differently. A band of a number also has
    its exposure-weighted mean, as `middle`.
    """
    tables = {}
    with source.read(columns, _all_peril_capped_cost, caps) as book:
        for name in columns:
            grouping = book.grouping(name, _ALL_PERIL_BANDS)
            if grouping.cuts is None:
                tables[name] = book.sums_by_group(grouping, ["exposure", "cost"])
            else:
                weighted = book.map_rows(_with_exposure_weighted_value, grouping.key)
                table = weighted.sums_by_group(grouping, ["exposure", "cost", "middle"])
                tables[name] = table.assign(middle=table["middle"] / table["exposure"])
    return tables


def _with_exposure_weighted_value(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    return rows.assign(middle=rows[column] * rows["exposure"])


def _all_peril_capped_cost(block: PortfolioBlock, caps: Mapping[str, float | None]) -> BlockFigures:
    costs = (
        _capped_costs(checked.claim_amounts, len(block.cells), caps[peril]).cost
        / (checked.times.claims_offset if checked.times else 1.0)
        for peril, checked in block.perils.items()
    )
    return BlockFigures({"cost": sum(costs)})
