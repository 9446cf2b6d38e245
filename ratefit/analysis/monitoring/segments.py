"""This module divides a book into the segments of each rating variable, and of any other column.

A factor has a segment for each level. A penalised factor that is grouped into zones has one for each zone instead. A
curve has about ten bands, since its steps are too thin.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.records import Covariates
from ratefit.datasets.grouping import Grouping
from ratefit.datasets.portfolio import Portfolio, PortfolioSource
from ratefit.plan.peril_rates import PerilRates
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.terms.base import Term
from ratefit.wording import argument

NEW_LEVELS = "(new levels)"
NO_COVER = "(no cover)"
_MAX_BANDS = 24  # More bands than this are the steps of a curve, in a tariff that was read from its tables.


class Segmentation(NamedTuple):
    """How one variable divides a book: by grouping the values of `column`, or else by one peril's levels."""

    variable: str
    column: str | None = None
    peril: str = ""
    labels: Sequence[str] = ()
    segment_by_level: Sequence[int] = ()

    def codes(self, covariates: Covariates) -> Array:
        """Return each row's index among `labels`."""
        codes = covariates.column(self.variable).astype(np.intp)
        is_known = (codes >= 0) & (codes < len(self.segment_by_level))
        return np.where(is_known, np.take(self.segment_by_level, codes, mode="clip"), self.labels.index(NEW_LEVELS))

    def grouping(self, book: Portfolio) -> Grouping:
        return book.grouping(self.column) if self.column else Grouping(level_key(self.variable), self.labels)


def level_key(variable: str) -> str:
    """Return the name of the column of a portfolio's rows that has a variable's segments."""
    return f"segment {variable}"


def segmentations(source: PortfolioSource, tariff: FittedPlan, by: Sequence[str]) -> list[Segmentation]:
    """Return how each rating variable divides a book, and then each further column in `by`."""
    by_variable: dict[str, Segmentation] = {}
    # A peril that every policy is covered for comes first, so that its levels divide the whole book.
    for peril, rates in sorted(tariff.plan.adjusted.items(), key=lambda item: bool(item[1].roles.cover)):
        for term in _rating_terms(rates, tariff.tariffs.get(peril)):
            if term.name in by_variable or not source.extract.has_column(term.column):
                continue  # Reading the book refuses a missing column.
            if term.levels and not term.step_count and len(term.band_cuts) <= _MAX_BANDS:
                by_variable[term.name] = _by_levels(term, peril, rates, tariff.tariffs.get(peril))
            else:
                by_variable[term.name] = Segmentation(term.name, source.resolve_column(term.name, term.column))
    for name in by:
        if name not in by_variable:
            column = source.resolve_column(argument("by"), name, tariff.plan.variables)
            by_variable.setdefault(column, Segmentation(column, column))
    return list(by_variable.values())


def _rating_terms(rates: PerilRates, tariff: FittedTariff | None) -> Iterator[Term]:
    """Yield the model's own variables that are charged, or for a tariff without a model one term for each column."""
    if tariff:
        yield from (term for name, term in tariff.rating_variables.items() if name in rates.variables)
    else:
        first_terms = {term.column: term for term in reversed(rates.rating_variables.values())}
        yield from (term for term in rates.rating_variables.values() if first_terms[term.column] is term)


def _by_levels(term: Term, peril: str, rates: PerilRates, tariff: FittedTariff | None) -> Segmentation:
    names = labels = list(term.levels)
    for table in rates.premium_parts()[0].tables:
        # The zones of a plain factor are chosen on its noise, so each would seem to revert to the mean.
        if term.is_penalised and table.name == term.name and table.keys and (key := table.keys[0]).zone_by_row:
            split = tariff and tariff.selected and tariff.selected.splits.get(term.name)
            # A level that a selection has split goes with the zone of its first part.
            codes = [int(np.argmax(split.fitted_codes == code)) if split else code for code in range(len(names))]
            names = [key.zone_by_row[key.row(code)] for code in codes]
            labels = sorted(set(names), key=lambda zone: (len(zone), zone))
            break
    labels = list(dict.fromkeys([*labels, NEW_LEVELS, NO_COVER]))
    return Segmentation(term.name, None, peril, labels, pd.Index(labels).get_indexer(pd.Index(names)).tolist())
