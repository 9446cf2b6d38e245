"""The records in groups by each variable: a factor's levels, or about ten ranges of a number."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, equal_exposure_groups, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.design.layout import exposures_by_level
from ratefit.terms.base import Curve, Term
from ratefit.terms.prior import TableAxis
from ratefit.values import short_number

# Numbers are counted in bins that widen from the least, so that an outlier does not crowd the rest into one.
_OCTAVES, _STEPS = 30, 128


class VariableGroups(NamedTuple):
    variable: str
    labels: Sequence[str]
    ends: Array | None = None  # of each range: its least value, over its greatest
    shown: Callable[[float], str] = short_number
    axis: TableAxis | None = None  # where fine steps are taken in runs
    middles: Array | None = None  # of each range: its median

    def of(self, risks: Covariates) -> Array:
        if self.ends is None:
            return self._by_class(risks).take(risks.classes)
        # Several times quicker than a search.
        return np.asarray((risks.values[self.variable] >= self.ends[0, 1:, None]).sum(axis=0, dtype=np.int8))

    @staticmethod
    def by_class(risks: Covariates, columns: Sequence[Array]) -> Array:
        return np.array([sum_by(risks.classes, each, risks.class_count) for each in columns])

    def totals(self, risks: Covariates, columns: Sequence[Array], by_class: Array) -> Array:
        """Of each column in each group. A factor needs only their sums by class."""
        if self.ends is None:
            codes = self._by_class(risks)
            return np.array([sum_by(codes, each, len(self.labels)) for each in by_class])
        codes = self.of(risks).astype(np.intp)
        return np.array([sum_by(codes, each, len(self.labels)) for each in columns])

    def label(self, first: int, last: int) -> str:
        """Of some neighbouring ranges together, or of one level."""
        return self.labels[first] if self.ends is None else _span(self.ends[0, first], self.ends[1, last], self.shown)

    def _by_class(self, risks: Covariates) -> Array:
        codes = np.maximum(risks.codes[self.variable], 0).astype(np.intp)  # a class with no record may have no level
        return self.axis.rows(codes) if self.axis else codes


def group_variables(terms: Mapping[str, Term], dataset: Dataset) -> list[VariableGroups]:
    curves = {name: curve for name, term in terms.items() if (curve := term.curve)}
    binned = dataset.blocks.total(_binned, curves) if curves else {}
    return [_ranges(t, binned[name]) if name in curves else _levels(t, dataset) for name, t in terms.items()]


def _levels(term: Term, dataset: Dataset) -> VariableGroups:
    if not term.cuts:
        return VariableGroups(term.name, term.levels)
    axis = term.interaction_axis(exposures_by_level([term.name], {term.name: term}, dataset.policy_totals)[term.name])[
        0
    ]
    return VariableGroups(term.name, axis.labels, axis=axis)


def _binned(records: Records, curves: Mapping[str, Curve]) -> dict[str, list[Array]]:
    """The exposure, least value and greatest value of each bin."""
    result, size = {}, _OCTAVES * _STEPS + 1
    for name, curve in curves.items():
        values = records.covariates.values[name]
        place = np.maximum((values - curve.low) / (curve.high - curve.low or 1.0), 2.0**-_OCTAVES)
        bins = ((np.log2(place) + _OCTAVES) * _STEPS).astype(np.intp)
        least, greatest = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(least, bins, values)
        np.maximum.at(greatest, bins, values)
        result[name] = [np.array([sum_by(bins, records.weight * records.exposure, size), least, greatest])]
    return result


def _ranges(term: Term, blocks: list[Array]) -> VariableGroups:
    exposure, least, greatest = np.swapaxes(blocks, 0, 1)
    used = np.flatnonzero(exposure.sum(axis=0))
    group, first, last = equal_exposure_groups(used, sizes := exposure.sum(axis=0)[used])
    totals = np.bincount(group, sizes)
    medians = used[np.searchsorted(np.cumsum(sizes), np.cumsum(totals) - totals / 2 * (1 + 1e-9))]
    middles = least.min(axis=0)[medians]
    ends = np.array([least.min(axis=0)[first], greatest.max(axis=0)[last]])
    return VariableGroups(
        term.name,
        [_span(low, high, term.numeric_column.format_short) for low, high in ends.T],
        ends,
        term.numeric_column.format_short,
        middles=middles,
    )


def _span(least: float, greatest: float, shown: Callable[[float], str]) -> str:
    return " to ".join(map(shown, dict.fromkeys((least, greatest))))
