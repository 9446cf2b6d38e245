"""Choose the columns of a book by which the report tests a tariff's A/E out of sample."""

from typing import NamedTuple

import pandas as pd

from ratefit.data.columns.hints import Hint, is_cover_period, name_hints
from ratefit.data.roles import CoverPeriod
from ratefit.datasets.portfolio import PortfolioSource
from ratefit.errors import RatefitError
from ratefit.io.source import header_spelling
from ratefit.tariff.fitted import FittedPlan

_MAX_OMITTED_COLUMNS = 60
# A period is a year such as 2024, a month or a range of years such as 2024-01, or a number of one or two digits.
_PERIOD_LABEL = r"(19|20)\d\d(-\d+)?|\d\d?|missing"


class CandidateColumns(NamedTuple):
    """The columns of a book by their relation to a tariff, each spelt as in the header."""

    periods: list[str]  # to be tested, since they may give a row's period
    omitted: list[str]  # to be tested, since they have no role and are missing from some component or peril
    rated_periods: list[str]  # periods that are also factors of a frequency model
    fully_rated: set[str]  # in every component of every peril, or the coordinates of a spatial term
    partly_rated: set[str]  # in only some components or perils


def find_candidate_columns(source: PortfolioSource, fitted_plan: FittedPlan) -> CandidateColumns:
    """Return the columns to test, from their names and roles alone. Identifiers are not tested."""
    header = source.extract.header
    fully_rated = _fully_rated_columns(source, fitted_plan)
    rated = {header_spelling(header, term.column) for term in fitted_plan.plan.variables.values()}
    periods = _period_columns(source)
    skipped = {*_role_columns(source, fitted_plan), *periods, *fully_rated}
    omitted = [
        name
        for name in dict.fromkeys(source.extract.shared_columns)
        if name not in skipped and Hint.IDENTIFIER not in name_hints(name)
    ]
    periods = [name for name in periods if _is_readable(source, name)]
    omitted = [name for name in omitted[:_MAX_OMITTED_COLUMNS] if _is_readable(source, name)]

    factors = _frequency_factor_columns(source, fitted_plan)
    rated_periods = [name for name in periods if name in factors]
    # The claims of a factor's levels balance by construction, so only their cost is worth testing.
    if not fitted_plan.plan.has_severity:
        periods = [name for name in periods if name not in factors]
    return CandidateColumns(periods, omitted, rated_periods, fully_rated, partly_rated=rated - fully_rated)


def has_period_labels(table: pd.DataFrame) -> bool:
    """Return whether all the levels of an A/E table look like periods."""
    return bool(table["level"].str.fullmatch(_PERIOD_LABEL).all())


def looks_like_outcome(name: str, table: pd.DataFrame) -> bool:
    """Return whether a column's A/E table suggests that the column follows from the claims.

    That is so if it is named like an outcome and some level's A/E is surely over 2. Whatever its name, it is also so
    if a level with over a tenth of the exposure has almost no claims.
    """
    hints = name_hints(name)
    has_outcome_hint = bool(hints & {Hint.CLAIM, Hint.EVENT, Hint.AMOUNT, Hint.FREQUENCY})
    has_outcome_name = has_outcome_hint and not hints & {Hint.PAST, Hint.PREMIUM}
    is_large_level = table["exposure"] > 0.1 * table["exposure"].sum()
    has_almost_no_claims = table["upper"] < 0.15
    has_twice_expected_claims = table["lower"] > 2
    has_claim_free_level = (is_large_level & has_almost_no_claims).any()
    return bool((has_outcome_name and has_twice_expected_claims.any()) or has_claim_free_level)


def _period_columns(source: PortfolioSource) -> list[str]:
    """Return the start of cover and the year that claims are joined by, or else the columns named like a period."""
    roles = source.book_plan.roles
    names = []
    if isinstance(roles.exposure, CoverPeriod):
        names.append(roles.exposure.start)
    if roles.join and roles.join.year:
        names.append(roles.join.year)
    if not names:
        names = list(filter(is_cover_period, dict.fromkeys(source.extract.shared_columns)))
    return [header_spelling(source.extract.header, name) for name in names]


def _role_columns(source: PortfolioSource, fitted_plan: FittedPlan) -> list[str]:
    """Return the columns that give the claims, exposure, keys, policy, weights or offsets."""
    roles = source.book_plan.roles
    names = [*roles.outcome_columns, *roles.exposure_columns, *roles.key_columns]
    names += filter(None, (roles.policy, roles.weights))
    for tariff in fitted_plan.tariffs.values():
        names += tariff.offsets
    return [header_spelling(source.extract.header, name) for name in names]


def _fully_rated_columns(source: PortfolioSource, fitted_plan: FittedPlan) -> set[str]:
    """Return the columns that every component of every peril has, and the coordinates of any spatial term.

    A column that only some have may still be predictive in the others.
    """
    header = source.extract.header
    models = [model for tariff in fitted_plan.tariffs.values() for model in tariff.models]
    by_model = [{header_spelling(header, term.column) for term in model.variables.values()} for model in models]
    coordinates = [column for term in fitted_plan.plan.variables.values() for column in term.coordinates]
    return set.intersection(*by_model) | {header_spelling(header, column) for column in coordinates}


def _frequency_factor_columns(source: PortfolioSource, fitted_plan: FittedPlan) -> set[str]:
    """Return the columns that are unpenalised factors in the frequency model of some peril."""
    terms = [term for tariff in fitted_plan.tariffs.values() for term in tariff.model.variables.values()]
    return {header_spelling(source.extract.header, term.column) for term in terms if term.forms_classes}


def _is_readable(source: PortfolioSource, name: str) -> bool:
    """Return whether a column can be read, since ambiguous dates must not stop a report that never asked for them."""
    try:
        source.extract.piece_readers([name], dated=[name] if source.holds_dates(name) else [])
    except RatefitError:
        return False
    return True
