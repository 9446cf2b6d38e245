"""Group the records by each variable: by the levels of a factor, or in about ten equal-exposure ranges of a number."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, equal_exposure_groups, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.design.layout import exposures_by_level
from ratefit.terms.base import Curve, Term
from ratefit.terms.prior import TableAxis
from ratefit.terms.steps import roundest_between
from ratefit.values import short_number

# A number is first counted in fine bins, on the log scale of its distance from the minimum. An outlier then does not
# crowd all the other values into one bin.
_DOUBLINGS = 30
_BINS_PER_DOUBLING = 128


class VariableGroups(NamedTuple):
    """The groups of one variable. A factor has no `bounds` and no `medians`."""

    variable: str
    labels: Sequence[str]
    bounds: Array | None = None  # shape (2, ranges): the lowest value in each range, and the highest
    format_number: Callable[[float], str] = short_number
    axis: TableAxis | None = None  # joins adjacent steps of a factor that has fine steps
    medians: Array | None = None  # the exposure-weighted median of each range

    def row_codes(self, covariates: Covariates) -> Array:
        """Return the group of each row."""
        if self.bounds is None:
            return self._class_codes(covariates).take(covariates.class_by_row)
        # Counting the lower bounds that a value reaches is several times quicker than a binary search.
        reaches_bound = covariates.values[self.variable] >= self.bounds[0, 1:, None]
        return np.asarray(reaches_bound.sum(axis=0, dtype=np.int8))

    def totals(self, covariates: Covariates, columns: Sequence[Array], by_class: Array) -> Array:
        """Return the sum of each column in each group, with shape (columns, groups).

        `by_class` is the result of `sums_by_class` for the same columns, which is all that a factor needs.
        """
        if self.bounds is None:
            codes = self._class_codes(covariates)
            return np.array([sum_by(codes, class_sums, len(self.labels)) for class_sums in by_class])
        codes = self.row_codes(covariates).astype(np.intp)
        return np.array([sum_by(codes, column, len(self.labels)) for column in columns])

    def range_label(self, first: int, last: int) -> str:
        """Return one label for a number's ranges from `first` to `last` inclusive."""
        assert self.bounds is not None
        lowest, highest = self.bounds
        return _format_range(lowest[first], highest[last], self.format_number)

    def _class_codes(self, covariates: Covariates) -> Array:
        # A risk class with no records may have no level, and so a negative code.
        codes = np.maximum(covariates.codes[self.variable], 0).astype(np.intp)
        return self.axis.rows(codes) if self.axis else codes


def range_cuts(groups: Iterable[VariableGroups], terms: Mapping[str, Term]) -> dict[str, list[float]]:
    """Return the cuts between the ranges of each number among the terms, at round values unless it is a date."""
    cuts = {}
    for variable in groups:
        if variable.bounds is not None and variable.variable in terms:
            lowest, highest = variable.bounds.tolist()
            is_date = terms[variable.variable].dated
            cuts[variable.variable] = lowest[1:] if is_date else list(map(roundest_between, highest, lowest[1:]))
    return cuts


def sums_by_class(covariates: Covariates, columns: Sequence[Array]) -> Array:
    """Return the sum of each column in each risk class, with shape (columns, classes)."""
    return np.array([sum_by(covariates.class_by_row, column, covariates.class_count) for column in columns])


def group_variables(terms: Mapping[str, Term], dataset: Dataset) -> list[VariableGroups]:
    """Return the groups of each variable, in at most one pass over the records for all the numbers."""
    curves = {name: curve for name, term in terms.items() if (curve := term.curve)}
    histograms = dataset.blocks.total(_fine_histograms, curves) if curves else {}
    return [
        _numeric_groups(term, histograms[name]) if name in curves else _factor_groups(term, dataset)
        for name, term in terms.items()
    ]


def _factor_groups(term: Term, dataset: Dataset) -> VariableGroups:
    """Return a group for each level or, for the steps of a number, the same groups as its two-way tables have."""
    if not term.cuts:
        return VariableGroups(term.name, term.levels)
    exposure = exposures_by_level([term.name], {term.name: term}, dataset.policy_totals)[term.name]
    axis, _ = term.interaction_axis(exposure)
    return VariableGroups(term.name, axis.labels, axis=axis)


def _fine_histograms(records: Records, curves: Mapping[str, Curve]) -> dict[str, list[Array]]:
    """Return, for each number in one block, the exposure, lowest value and highest value of each bin, as (3, bins)."""
    bin_count = _DOUBLINGS * _BINS_PER_DOUBLING + 1
    histograms = {}
    for name, curve in curves.items():
        values = records.covariates.values[name]
        position = np.maximum((values - curve.low) / (curve.high - curve.low or 1.0), 2.0**-_DOUBLINGS)
        bins = ((np.log2(position) + _DOUBLINGS) * _BINS_PER_DOUBLING).astype(np.intp)
        lowest = np.full(bin_count, np.inf)
        highest = np.full(bin_count, -np.inf)
        np.minimum.at(lowest, bins, values)
        np.maximum.at(highest, bins, values)
        histograms[name] = [np.array([sum_by(bins, records.weight * records.exposure, bin_count), lowest, highest])]
    return histograms


def _numeric_groups(term: Term, block_histograms: list[Array]) -> VariableGroups:
    """Join the fine bins of all the blocks into about ten ranges of equal exposure."""
    block_exposure, block_lowest, block_highest = np.swapaxes(block_histograms, 0, 1)
    lowest = block_lowest.min(axis=0)
    highest = block_highest.max(axis=0)
    exposure = block_exposure.sum(axis=0)
    used_bins = np.flatnonzero(exposure)
    exposure = exposure[used_bins]
    group, first_bin, last_bin = equal_exposure_groups(used_bins, exposure)

    group_exposure = np.bincount(group, exposure)
    exposure_to_median = np.cumsum(group_exposure) - group_exposure / 2 * (1 + 1e-9)
    median_bin = used_bins[np.searchsorted(np.cumsum(exposure), exposure_to_median)]

    bounds = np.array([lowest[first_bin], highest[last_bin]])
    format_number = term.numeric_column.format_short
    labels = [_format_range(low, high, format_number) for low, high in bounds.T]
    return VariableGroups(term.name, labels, bounds, format_number, medians=lowest[median_bin])


def _format_range(low: float, high: float, format_number: Callable[[float], str]) -> str:
    if low == high:
        return format_number(low)
    return f"{format_number(low)} to {format_number(high)}"
