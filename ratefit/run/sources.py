"""Provide the records that a run's commands read: the fitted book, and any further file to price or to score."""

from collections.abc import Mapping
from typing import Any

from ratefit.datasets.portfolio import PortfolioSource
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.store.results import RunResults


def fitted_book(results: RunResults) -> PortfolioSource:
    """Return the source of the records that the run was fitted to. Raise for a model file or a plan on its own."""
    results.require_record()
    return PortfolioSource.from_provenance(results.perils.map(lambda peril: peril.provenance))


def scoring_source(
    results: RunResults, reading: Mapping[str, Any] | None, claims_file: DataInput | None
) -> ScoringSource:
    """Return how further files are read: with the fit's own settings, wherever `reading` and the file leave them open.

    For a book that is split, also warn of claims that belong to none of its perils.
    """
    from ratefit.config.load import reading_spec

    provenance = results.provenance if results.stored_record else None
    source = ScoringSource(reading_spec(reading), provenance, claims_file)
    if results.perils.is_split:
        source.warn_of_other_perils(results.perils.first.selected_tariff.model.roles, results.perils)
    return source
