"""Provide the records that a run's commands read: the fitted book, and any further file to price or to score."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ratefit.data.roles import CoverPeriod
from ratefit.datasets.portfolio import PortfolioSource
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError, quoted
from ratefit.io.parse.dates import iso_date, parse_unambiguous_date
from ratefit.store.results import RunResults
from ratefit.wording import argument


class NewData(NamedTuple):
    """What a caller says of a file other than the fit's: its reading keys, its claims, and their date."""

    reading: Mapping[str, Any] | None = None
    claims_file: DataInput | None = None
    as_of: object = None


def fitted_book(results: RunResults) -> PortfolioSource:
    """Return the source of the records that the run was fitted to. Raise for a model file or a plan on its own."""
    results.require_record()
    return PortfolioSource.from_provenance(results.perils.map(lambda peril: peril.provenance))


def scoring_source(results: RunResults, new_data: NewData) -> ScoringSource:
    """Return how further files are read: with the fit's own settings, wherever the caller and the file leave them open.

    For a book that is split, also warn of claims that belong to none of its perils.
    """
    from ratefit.config.load import reading_spec

    provenance = results.provenance if results.stored_record else None
    source = ScoringSource(
        reading_spec(new_data.reading), provenance, new_data.claims_file, _check_as_of(results, new_data.as_of)
    )
    if results.perils.is_split:
        source.warn_of_other_perils(results.perils.first.selected_tariff.model.roles, results.perils)
    return source


def _check_as_of(results: RunResults, as_of: object) -> str | None:
    """Return the date of some new claims as YYYY-MM-DD, or raise if it is no date, or if the run has no use for one."""
    if as_of is None:
        return None
    day = parse_unambiguous_date(str(as_of))
    if day is None:
        raise RatefitError(f"{argument('as_of')} should be a date, such as 2025-12-31, and not {quoted(str(as_of))}.")
    all_roles = [peril.selected_tariff.model.roles for peril in results.perils.values()]
    if all_roles and not any(roles.as_of or isinstance(roles.exposure, CoverPeriod) for roles in all_roles):
        raise RatefitError(
            f"{argument('as_of')} does not apply, since this run has neither `development` nor dates of cover to cut "
            "off."
        )
    return iso_date(day)
