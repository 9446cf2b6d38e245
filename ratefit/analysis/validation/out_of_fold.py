"""How a tariff does on policies that it has not seen: each is priced by a fit to the other folds."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.components import FREQUENCY
from ratefit.analysis.diagnostics.actual_expected import (
    CLAIM_AE_COLUMNS,
    COST_AE_COLUMNS,
    actual_expected_by_level,
    expectation_columns,
    fitted_expectations,
    select_model_columns,
)
from ratefit.analysis.validation.folds import CrossValidator
from ratefit.arrays import Z_95, Array
from ratefit.data.columns.hints import Hint, is_cover_period, name_hints
from ratefit.data.records import Records
from ratefit.data.roles import CoverPeriod
from ratefit.datasets.grouping import Grouping, GroupingColumn
from ratefit.datasets.portfolio import Portfolio, PortfolioSource
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError
from ratefit.io.source import header_spelling
from ratefit.parallel.context import submit
from ratefit.parallel.partitions import Remote, add_results
from ratefit.tariff.fitted import FittedPlan, FittedTariff

_MOST_COLUMNS, _FEW_ROWS = 60, 300
_SURE, _MATTERS = 1e-3, 0.03  # a p-value, since many columns are looked at; and a gap beyond the noise
_DURATION = Grouping(
    "years",
    ["under 3 months", "3 to 6 months", "6 to 9 months", "9 to 12 months", "a year or more"],
    np.array([0.25, 0.5, 0.75, 0.995]),
)

OutOfFoldPredictions = dict[str, Array]  # figures by name, in the order of the `row` numbers


class HeterogeneityTest(NamedTuple):
    """Between actual and expected, over a column's levels."""

    column: str
    table: pd.DataFrame
    measure: str  # claims or cost, whichever shows it more surely
    p_value: float
    effect_size: float  # the root mean square of the log ratios, less their noise

    @property
    def is_flagged(self) -> bool:
        return self.p_value < _SURE and self.effect_size > _MATTERS

    @classmethod
    def from_table(cls, column: str, table: pd.DataFrame) -> "HeterogeneityTest":
        gaps = [cls(column, table, "claims", 1.0, 0.0)]
        for actual, expected, *figures in (names for names in (CLAIM_AE_COLUMNS, COST_AE_COLUMNS) if names[2] in table):
            own = table[(table["expected"] >= 5) & (table[expected] > 0)]
            ratio, lower, upper = own[figures].to_numpy().T
            whole, share = own[actual].sum() / (own[expected].sum() or 1.0), own[expected].to_numpy()
            # On the side that faces the whole book's ratio, since a count's interval is skew.
            error = np.where(ratio > whole, ratio - lower, upper - ratio) / Z_95
            if len(own) > 1 and whole > 0:
                p_value = special.chdtrc(len(own) - 1, (((ratio - whole) / error) ** 2).sum())
                size = np.sqrt(max(share @ ((ratio - whole) ** 2 - error**2) / share.sum(), 0)) / whole
                gaps.append(cls(column, table, actual, float(p_value), float(size)))
        return min(gaps, key=lambda each: (not each.is_flagged, each.p_value))


class OutOfFoldResults(NamedTuple):
    folds: int
    margin: float  # of the level, at 95%. It is from the fit's own residuals, since the folds' errors are no chance
    overall: pd.DataFrame  # one row of actual against expected
    lift: pd.DataFrame  # the same, by premium
    period_tests: list[HeterogeneityTest]
    rated_period_columns: list[str]  # columns of periods that are factors, whose claims balance by construction
    exposure_test: (
        HeterogeneityTest | None
    )  # by a policy's time on risk, to which the tariff takes its claims to be in proportion
    omitted_tests: list[HeterogeneityTest]  # the surest first
    outcome_columns: list[str]  # columns that seem to follow from the claims
    partly_rated_columns: set[str]  # columns that only some halves or perils have
    averaged_share: float  # the share of the exposure for which some fit had no rate

    @property
    def ae_columns(self) -> list[str]:
        """Of the figures that the tariff is judged on: those of the cost, or else of the claims."""
        return COST_AE_COLUMNS if COST_AE_COLUMNS[2] in self.overall else CLAIM_AE_COLUMNS

    @property
    def lift_ratio(self) -> float:
        """Of the lift's actual cost, or else claims, for each unit of exposure."""
        least, most = (self.lift[self.ae_columns[0]] / self.lift["exposure"]).iloc[[0, -1]]
        return float(most / least) if len(self.lift) > 1 and least > 0 else np.nan

    @property
    def flagged_omissions(self) -> list[HeterogeneityTest]:
        """The columns left out that matter. Current premiums all tell much the same, so only one is among them."""
        own = [each for each in self.omitted_tests if each.is_flagged]
        premiums = [each.column for each in own if Hint.PREMIUM in name_hints(each.column)]
        return [each for each in own if each.column not in premiums[1:]]


def default_folds(rows: int) -> int:
    """Half of a few tariff cells cannot stand for the whole, and they are quick to refit."""
    return 2 if rows > _FEW_ROWS else max(min(rows, 10), 2)


def predict_out_of_fold(tariff: FittedTariff, training: TrainingData, folds: int) -> Remote[OutOfFoldPredictions]:
    """By row number, from records that are `unfitted` and tagged with that."""
    refitting, parts = CrossValidator({FREQUENCY: [tariff]}, training), []
    for split in refitting.folds(folds):
        if refitting.notices:
            raise RatefitError(refitting.notices[0])
        parts.append(split.held_out.reduce_remote(_foreseen, split.tariffs[FREQUENCY][tariff.name]))
    return submit(_by_row, *parts)


def _by_row(*folds: list[OutOfFoldPredictions]) -> OutOfFoldPredictions:
    """A row that stands for many records is shared among the folds, and gets the mean."""
    parts = list(chain(*folds))
    order = np.argsort(np.concatenate([each["row"] for each in parts]), kind="stable")
    own = {name: np.concatenate([each[name] for each in parts]).take(order) for name in parts[0]}
    row, weight = own.pop("row"), own.pop("weight")
    if len(first := np.flatnonzero(np.diff(row, prepend=-1))) < len(row):
        own = {
            name: np.add.reduceat(each * weight, first) / np.add.reduceat(weight, first) for name, each in own.items()
        }
    return own | {"row": row[first]}


def _foreseen(records: Records, tariff: FittedTariff) -> list[OutOfFoldPredictions]:
    """Where a half has no rate, it takes its average. Leaving those rows out would select on their claims."""
    halves, averaged = [], np.zeros(len(records), dtype=bool)
    for half in tariff.components:
        model, statistics = half.model, half.model.statistics
        priced = half.peril_rates.frequency.rate(records.covariates, records.offsets) / model.roles.exposure_per_year
        rates = np.where(model.aliased_rows(records.covariates), np.nan, [half.expected(records), priced])
        averaged |= np.isnan(rates).any(axis=0)
        halves.append(np.where(np.isnan(rates), statistics.actual_claims / statistics.exposure, rates))
    claims, (cost, premium) = halves[0][0] * records.exposure, np.prod(halves, axis=0) * tariff.load
    figures = {
        **expectation_columns(tariff, records, claims, cost * records.exposure),
        "premium": premium,
        "averaged": 1.0 * averaged,
    }
    assert records.tag is not None
    known = {name: np.where(np.isnan(each), 0.0, each) for name, each in figures.items()}
    return [known | {"weight": records.weight, "row": records.tag}]


def join_out_of_fold(book: Portfolio, parts: Sequence[Remote[OutOfFoldPredictions]]) -> Portfolio:
    """From each peril's. A row with no cover at all expects nothing."""

    def joined(rows: pd.DataFrame, *perils: OutOfFoldPredictions) -> pd.DataFrame:
        wanted, total = rows["row"].to_numpy(), dict[str, Any]()
        for figures in perils:
            place = np.minimum(figures["row"].searchsorted(wanted), len(figures["row"]) - 1)
            found = figures["row"][place] == wanted
            total = add_results(
                total, {name: np.where(found, figures[name][place], 0.0) for name in figures if name != "row"}
            )
        return rows.assign(**total)

    return book.map_rows(joined, *parts)


def summarise_out_of_fold(
    files: PortfolioSource, fitted_plan: FittedPlan, parts: Sequence[Remote[OutOfFoldPredictions]], folds: int
) -> OutOfFoldResults:
    years, others = _columns(files, fitted_plan)
    plain = (
        term for each in fitted_plan.tariffs.values() for term in each.model.variables.values() if term.forms_classes
    )
    factors = {header_spelling(files.extract.header, each.column) for each in plain}
    rated = [name for name in years if name in factors]
    years = [
        name for name in years if fitted_plan.plan.has_severity or name not in rated
    ]  # the cost does not balance as claims do
    with files.read([*years, *others], fitted_expectations, files.peril_plans, [fitted_plan]) as book:
        book, everything = (
            book.regroup_by_policy().map_rows(select_model_columns, 0),
            Grouping("row", [""], np.zeros(0)),
        )
        ratio, lower, upper = actual_expected_by_level(book, everything, fitted_plan.plan.has_severity).iloc[0][
            (COST_AE_COLUMNS if fitted_plan.plan.has_severity else CLAIM_AE_COLUMNS)[2:]
        ]
        book = join_out_of_fold(book, parts).map_rows(_tidied)
        averaged = (
            book.rows.total(lambda rows: float(rows["size"] @ (rows["averaged"] > 0)))
            / book.weighted_totals("years")[0]
        )

        def table(grouping: Grouping) -> pd.DataFrame:
            return actual_expected_by_level(book, grouping, fitted_plan.plan.has_severity)

        covered = book.map_rows(lambda rows: rows[rows["premium"] > 0])
        lift = actual_expected_by_level(
            covered,
            Grouping.from_rows(covered.rows, "premium", GroupingColumn("", "numbers")),
            fitted_plan.plan.has_severity,
        )
        whole, duration = (
            table(everything),
            None if book.has_tariff_cells else HeterogeneityTest.from_table("time on risk", table(_DURATION)),
        )
        most = max(book.rows.total(len) / 10, 30)
        tables = {name: table(book.grouping(name)) for name in (*years, *others) if book.has_few_groups(name, most)}
    outcomes = [name for name in others if name in tables and _is_outcome(name, tables[name])]
    gaps = [
        HeterogeneityTest.from_table(name, own) for name, own in tables.items() if len(own) > 1 and name not in outcomes
    ]
    dated = [each for each in gaps if each.column in years and _are_periods(each)]
    left_out = sorted(
        (each for each in gaps if each.column not in _used(files, fitted_plan) and not any(each is d for d in dated)),
        key=lambda each: (not each.is_flagged, -each.effect_size * each.is_flagged, each.p_value),
    )
    partly = {
        header_spelling(files.extract.header, each.column) for each in fitted_plan.plan.variables.values()
    } - _used(files, fitted_plan)
    return OutOfFoldResults(
        folds, (upper - lower) / 2 / ratio, whole, lift, dated, rated, duration, left_out, outcomes, partly, averaged
    )


def _tidied(rows: pd.DataFrame) -> pd.DataFrame:
    """Premiums that differ only by rounding must fall in one group."""
    mantissa, power = np.frexp(rows["premium"].to_numpy())
    return rows.assign(premium=np.ldexp(mantissa.round(9), power))


def _used(files: PortfolioSource, fitted_plan: FittedPlan) -> set[str]:
    """The columns of every half of every peril. One that only some have may still be missed by the others."""
    header, models = files.extract.header, [model for each in fitted_plan.tariffs.values() for model in each.models]
    own = [{header_spelling(header, term.column) for term in model.variables.values()} for model in models]
    coordinates = {
        header_spelling(header, column) for term in fitted_plan.plan.variables.values() for column in term.coordinates
    }
    return set.intersection(*own) | coordinates


def _columns(files: PortfolioSource, fitted_plan: FittedPlan) -> tuple[list[str], list[str]]:
    """Those that may tell a row's period; and the others that are not in the whole tariff and have no role."""
    roles, header = files.book_plan.roles, files.extract.header
    periods = [roles.exposure.start] if isinstance(roles.exposure, CoverPeriod) else []
    periods += [roles.join.year] if roles.join and roles.join.year else []
    named = {name: name_hints(name) for name in files.extract.shared_columns}
    periods = periods or list(filter(is_cover_period, named))
    taken = [
        *roles.outcome_columns,
        *roles.exposure_columns,
        *roles.key_columns,
        *filter(None, (roles.policy, roles.weights)),
    ]
    offsets = [column for tariff in fitted_plan.tariffs.values() for column in tariff.offsets]
    taken = [header_spelling(header, each) for each in (*taken, *offsets)]
    periods = [header_spelling(header, each) for each in periods]
    skipped = {*taken, *periods, *_used(files, fitted_plan)}
    others = [name for name, own in named.items() if name not in skipped and Hint.IDENTIFIER not in own]
    return [each for each in periods if _is_readable(files, each)], [
        each for each in others[:_MOST_COLUMNS] if _is_readable(files, each)
    ]


def _is_readable(files: PortfolioSource, name: str) -> bool:
    """Dates that could be in either order must not stop a report that never asked for them."""
    with suppress(RatefitError):
        files.extract.piece_readers([name], dated=[name] * files.holds_dates(name))
        return True
    return False


def _are_periods(gap: HeterogeneityTest) -> bool:
    return bool(gap.table["level"].str.fullmatch(r"(19|20)\d\d(-\d+)?|\d\d?|missing").all())


def _is_outcome(name: str, table: pd.DataFrame) -> bool:
    own, large = name_hints(name), table["exposure"] > 0.1 * table["exposure"].sum()
    named = bool(own & {Hint.CLAIM, Hint.EVENT, Hint.AMOUNT, Hint.FREQUENCY}) and not own & {Hint.PAST, Hint.PREMIUM}
    return bool((named and (table["lower"] > 2).any()) or (large & (table["upper"] < 0.15)).any())
