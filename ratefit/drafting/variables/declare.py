"""This module chooses how a draft models each rating variable: as a smooth, a credibility factor or a plain factor."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.periods import latest_year_shortfall, year_groups, year_sums
from ratefit.arrays import Array, sum_by
from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.column_stats import has_calendar_year_values, is_categorical
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.variables.places import GeographicFactor
from ratefit.drafting.variables.severity import SeverityRecords
from ratefit.errors import counted
from ratefit.io.parse.spelling import lookalike_key, standard_spelling

# A number with more distinct values than this is smoothed. The limit is lower if it has fractions.
_MAX_INTEGER_LEVELS, _MAX_FRACTIONAL_LEVELS = 4, 2
# A factor gets credibility if it has more levels than this, or if it has over two and one has too few claims.
_MAX_PLAIN_LEVELS = 5
_MIN_LEVEL_CLAIMS = 10
_MIN_SEVERITY_LEVEL_CLAIMS = 30  # with a cost; a factor of the severity with fewer in some level gets credibility
_COST_CAP_QUANTILE = 0.995
_LONGEST_ANNUAL_TERM = 1.01  # years; 366 days over 365 is within this


class VariableDraft(NamedTuple):
    """The keys of a variable under `variables`, with the reason for them."""

    keys: dict[str, Any]
    reason: str


class Experience(NamedTuple):
    """The experience of the fitted rows, by which their variables are declared."""

    claims: Array  # for each row, with its weight
    exposure: Array
    severity: SeverityRecords
    severity_has_terms: bool
    exposure_is_activity: bool  # such as payroll, which may be stated for a whole year whatever the term

    def fewest_claims_with_cost(self, column: FileColumn) -> float:
        """Return the fewest claims with a cost in any level of a factor, or infinity if the severity has no terms."""
        if not self.severity_has_terms:
            return np.inf
        paid = self.severity.with_cost
        return float(sum_by(column.codes[paid.rows], paid.claims, column.level_count).min())


def declare_variable(
    column: FileColumn, experience: Experience, is_panel_period: bool, geography: GeographicFactor | None
) -> VariableDraft:
    """Return the declaration of a rating variable. `is_panel_period` says that it tells a policy's rows apart."""
    if geography and column is geography.factor:
        keys = {"near": [coordinate.name for coordinate in geography.coordinates]}
        return _factor_draft(column, keys, "levels with coordinates, each smoothed towards its neighbours")
    if column.kind == "date":
        return VariableDraft({"smooth": True}, "dates, in steps that are smoothed towards their neighbours")
    if experience.exposure_is_activity and _is_term_of_cover(column):
        reason = "the time on risk, which is fitted so that every premium is for a whole year"
        return VariableDraft({"transform": "log", "price_at": 1}, reason)
    if is_period_of_cover(column, is_panel_period):
        return _declare_period(column, experience)
    if is_smoothed(column):
        reason = f"numbers from {column.minimum:.6g} to {column.maximum:.6g}"
        if column.is_integer and column.distinct_count <= FEW_DISTINCT_VALUES:
            reason += ". If they are codes with no order, use `credibility`"
        return VariableDraft({"smooth": True}, reason)
    return _declare_factor(column, experience)


def is_smoothed(column: FileColumn) -> bool:
    """Return whether a column has dates, or numbers with enough distinct values to be drafted as a curve."""
    max_levels = _MAX_INTEGER_LEVELS if column.is_integer else _MAX_FRACTIONAL_LEVELS
    return column.kind == "date" or (not is_categorical(column) and column.distinct_count > max_levels)


def _is_term_of_cover(column: FileColumn) -> bool:
    """Return whether a column is named as a time, and holds positive parts of a year."""
    if not column.has_hint(Hint.TIME, Hint.EXPOSURE) or not column.is_number or not column.is_filled.all():
        return False
    return column.minimum > 0 and column.maximum <= _LONGEST_ANNUAL_TERM and not column.has_hint(Hint.SHARE)


def _declare_period(column: FileColumn, experience: Experience) -> VariableDraft:
    """Return a factor for the year, in which later years take the rate of the latest that does not look immature."""
    years = np.unique(column.values[(experience.claims > 0) & column.is_filled]).tolist() or [column.minimum]
    keys: dict[str, Any] = {"type": "factor", "unseen": years[-1]}
    reason = "the period of cover; a new period takes the latest one's rate. `price_at` makes it a control variable"
    if len(years) > 1 and _looks_immature(column, years[-1], experience):
        keys["unseen"] = years[-2]
        reason = (
            f"the period of cover. The claims of {years[-1]:.0f} look incomplete, so a new period takes the rate of "
            f"{years[-2]:.0f}. Check that those are complete"
        )
    if experience.fewest_claims_with_cost(column) < _MIN_SEVERITY_LEVEL_CLAIMS:
        keys = {"credibility": True, "base": keys["unseen"], "unseen": keys["unseen"]}
    return VariableDraft(keys, reason)


def _looks_immature(column: FileColumn, latest_year: float, experience: Experience) -> bool:
    """Return whether the latest year's claims or cost, for its exposure, are significantly below earlier years'."""
    claims, exposure, severity, *_ = experience
    paid = severity.with_cost
    # Capping the largest amounts keeps one large claim in an earlier year from hiding, or from making, a shortfall.
    cap = np.quantile(paid.amounts, _COST_CAP_QUANTILE) if len(paid.amounts) else 0.0
    cost = sum_by(paid.rows, np.minimum(paid.amounts, cap), len(claims))
    groups = year_groups(column.values, latest_year)
    weight = np.ones(len(claims))
    return any(latest_year_shortfall(year_sums(groups, weight, claims, actual, exposure)) for actual in (claims, cost))


def is_period_of_cover(column: FileColumn, is_panel_period: bool) -> bool:
    """Return whether whole numbers have two of three signs: calendar years, a name for a year, or a panel's period."""
    if not column.is_integer or column.distinct_count <= 1:
        return False
    has_few_calendar_years = has_calendar_year_values(column) and column.distinct_count <= 2 * FEW_DISTINCT_VALUES
    is_named_year = column.has_hint(Hint.YEAR) and not column.has_hint(Hint.ORIGIN, Hint.NOT_TIME)
    return sum([has_few_calendar_years, is_named_year, is_panel_period]) >= 2


def _declare_factor(column: FileColumn, experience: Experience) -> VariableDraft:
    """Return a factor with credibility if it has many levels or one with few claims, and otherwise a plain factor."""
    noun = "levels" if column.kind == "label" else "values, taken as codes"
    if column.distinct_count > _MAX_PLAIN_LEVELS:
        return _factor_draft(column, {"credibility": True}, f"{noun}, each shrunk towards the overall mean")
    fewest_claims = np.bincount(column.codes, experience.claims).min()
    fewest_with_cost = experience.fewest_claims_with_cost(column)
    suits_frequency = fewest_claims >= (_MIN_LEVEL_CLAIMS if column.distinct_count > 2 else 1)
    if suits_frequency and fewest_with_cost >= _MIN_SEVERITY_LEVEL_CLAIMS:
        return _factor_draft(column, {"type": "factor"}, noun)
    # So few levels give a poor estimate of their overall mean, and relativities to that mean would share its error.
    commonest = column.distinct[np.argmax(column.counts)]
    base = column.labels[int(commonest)] if column.kind == "label" else commonest
    volume = f"only {counted(fewest_claims, 'claim')}" if fewest_claims else "no claims"
    if suits_frequency:
        volume = f"only {counted(fewest_with_cost, 'claim')} with a cost"
    return _factor_draft(column, {"credibility": True, "base": base}, f"{noun}, of which one has {volume}")


def _factor_draft(column: FileColumn, keys: dict[str, Any], description: str) -> VariableDraft:
    """Return a factor's keys, with `groups` added if some of its labels differ only in spelling."""
    reason = f"{column.distinct_count:,} {description}"
    groups = _spelling_groups(column) if column.kind == "label" else {}
    if not groups:
        return VariableDraft(keys, reason)
    return VariableDraft(keys | {"groups": groups}, f"{reason}; different spellings of one label are grouped")


def _spelling_groups(column: FileColumn) -> dict[str, list[str]]:
    """Return the labels that look like spellings of one word, each group under its commonest spelling.

    Labels of one or two letters are not grouped, since short codes such as a and A may well differ.
    """
    lookalikes = defaultdict(list)
    for index in np.argsort(-column.counts, kind="stable"):
        label = column.labels[int(column.distinct[index])]
        lookalikes[lookalike_key(label)].append(label)
    groups = {}
    for spellings in lookalikes.values():
        commonest = spellings[0]
        if len(set(map(standard_spelling, spellings))) > 1 and sum(map(str.isalpha, commonest)) > 2:
            groups[commonest] = spellings
    return groups
