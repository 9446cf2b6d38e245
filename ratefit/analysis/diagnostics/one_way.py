"""The book's experience along each rating variable alone, to set beside the fitted relativities."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, sum_by
from ratefit.data.costs import ClaimAmounts
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.datasets.portfolio import BlockFigures, PortfolioBlock, PortfolioSource
from ratefit.terms.base import Curve, Term

TOTALS = ["exposure", "claims", "costed", "cost"]  # the claims with a cost, and that cost up to the cap
_BANDS = 20


class OneWay(NamedTuple):
    totals: pd.DataFrame  # by level; or by range of a number, with its `middle`
    histogram: tuple[Array, Array] | None = None  # of a number: the exposure in each bin, and the bins' edges


def one_way_tables(
    terms: Mapping[str, Term], groups: Sequence[VariableGroups], policies: Dataset, cap: float | None
) -> dict[str, OneWay]:
    own = [
        each if each.middles is not None else VariableGroups(each.variable, terms[each.variable].levels)
        for each in groups
    ]
    edges = {name: _bin_edges(curve) for name, term in terms.items() if (curve := term.curve)}
    totals, heights = policies.blocks.total(_totals, own, edges, cap)
    found = {}
    for each in own:
        table = pd.DataFrame(totals[each.variable].T, columns=TOTALS)
        found[each.variable] = OneWay(table)
        if each.middles is not None:
            found[each.variable] = OneWay(
                table.assign(middle=each.middles), (heights[each.variable], edges[each.variable])
            )
    return found


def _totals(
    records: Records, groups: Sequence[VariableGroups], edges: Mapping[str, Array], cap: float | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    risks = records.covariates
    columns = [
        records.weight * each
        for each in (records.exposure, records.response, *_costs(records.claim_amounts, len(records), cap))
    ]
    by_class = VariableGroups.by_class(risks, columns)
    bins = {name: np.searchsorted(own[1:-1], risks.values[name], side="right") for name, own in edges.items()}
    heights = {name: sum_by(own, columns[0], len(edges[name]) - 1) for name, own in bins.items()}
    return {each.variable: each.totals(risks, columns, by_class) for each in groups}, heights


def _costs(costs: ClaimAmounts | None, size: int, cap: float | None) -> tuple[Array, Array]:
    row, claims, amount = costs or (np.zeros(0, np.intp), np.zeros(0), np.zeros(0))
    return sum_by(row, claims * (amount > 0), size), sum_by(row, np.minimum(amount, claims * (cap or np.inf)), size)


def _bin_edges(curve: Curve) -> Array:
    if curve.is_logarithmic:
        return np.geomspace(curve.low, curve.high, 21)
    if curve.low % 1 or curve.high % 1 or curve.high - curve.low < 5:
        return np.linspace(curve.low, curve.high, 21)
    # Each bin holds equally many whole numbers, or the bars would be ragged.
    width = np.ceil((curve.high - curve.low + 1) / 30)
    return np.asarray(curve.low - 0.5 + width * np.arange((curve.high - curve.low) // width + 2))


def all_peril_one_ways(
    files: PortfolioSource, columns: Sequence[str], caps: Mapping[str, float | None]
) -> dict[str, pd.DataFrame]:
    """By the columns' own values, which perils may cut differently. A band has the `middle` of its numbers."""
    with files.read(columns, _capped, caps) as book:
        found = {}
        for name in columns:
            grouping = book.grouping(name, _BANDS)
            if grouping.cuts is None:
                found[name] = book.sums_by_group(grouping, ["exposure", "cost"])
            else:
                weighed = book.map_rows(
                    lambda rows, key: rows.assign(middle=rows[key] * rows["exposure"]), grouping.key
                )
                table = weighed.sums_by_group(grouping, ["exposure", "cost", "middle"])
                found[name] = table.assign(middle=table["middle"] / table["exposure"])
    return found


def _capped(block: PortfolioBlock, caps: Mapping[str, float | None]) -> BlockFigures:
    return BlockFigures(
        {
            "cost": sum(
                _costs(each.claim_amounts, len(block.cells), caps[peril])[1] for peril, each in block.perils.items()
            )
        }
    )
