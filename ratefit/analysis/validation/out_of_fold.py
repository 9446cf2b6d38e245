"""Assess a tariff out of sample for the report: each policy is priced by a refit to the other folds.

The out-of-fold predictions give the overall A/E and the lift. They also give a test of whether A/E differs by period,
by a policy's exposure, or by any column that the tariff omits.
"""

from collections.abc import Sequence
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
    at_selected_rates,
    expectation_columns,
    fitted_expectations,
    select_model_columns,
)
from ratefit.analysis.validation.candidate_columns import find_candidate_columns, has_period_labels, looks_like_outcome
from ratefit.analysis.validation.folds import CrossValidator
from ratefit.arrays import Z_95, Array
from ratefit.data.columns.hints import Hint, name_hints
from ratefit.data.records import Records
from ratefit.datasets.grouping import Grouping, GroupingColumn
from ratefit.datasets.portfolio import Portfolio, PortfolioSource
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError
from ratefit.parallel.context import submit
from ratefit.parallel.partitions import Remote, add_results
from ratefit.tariff.fitted import FittedPlan, FittedTariff

_MAX_ROWS_FOR_TEN_FOLDS = 300
# A column is flagged only if it is both significant and material. The p-value is small because many are tested.
_MAX_FLAGGED_P_VALUE = 1e-3
_MIN_FLAGGED_EFFECT_SIZE = 0.03
_MIN_EXPECTED_CLAIMS = 5  # for a level to count in the chi-squared test

_WHOLE_BOOK = Grouping("row", [""], np.zeros(0))
_EXPOSURE_BANDS = Grouping(
    "years",
    ["under 3 months", "3 to 6 months", "6 to 9 months", "9 to 12 months", "a year or more"],
    np.array([0.25, 0.5, 0.75, 0.995]),
)

# These are columns by name, all in the ascending order of the column `row`, which holds the rows' numbers.
OutOfFoldPredictions = dict[str, Array]


class HeterogeneityTest(NamedTuple):
    """A chi-squared test of whether A/E is the same in all the levels of a column."""

    column: str
    table: pd.DataFrame  # the A/E of each level
    measure: str  # "claims" or "cost", whichever gives the stronger result
    p_value: float
    effect_size: float  # the root mean square relative deviation of a level's A/E from the overall, net of noise

    @property
    def is_flagged(self) -> bool:
        return self.p_value < _MAX_FLAGGED_P_VALUE and self.effect_size > _MIN_FLAGGED_EFFECT_SIZE

    @classmethod
    def from_table(cls, column: str, table: pd.DataFrame) -> "HeterogeneityTest":
        """Test the claims and any cost, and return a flagged test if there is one, or else the more significant.

        The statistic is the sum over the levels of ((A/E - overall A/E) / standard error)^2, on levels - 1 degrees of
        freedom. The effect size weights the levels by their expected claims or cost.
        """
        tests = [cls(column, table, "claims", 1.0, 0.0)]
        for actual_name, expected_name, ratio_name, lower_name, upper_name in (CLAIM_AE_COLUMNS, COST_AE_COLUMNS):
            if ratio_name not in table:
                continue
            levels = table[(table["expected"] >= _MIN_EXPECTED_CLAIMS) & (table[expected_name] > 0)]
            ratio, lower, upper = levels[[ratio_name, lower_name, upper_name]].to_numpy().T
            weight = levels[expected_name].to_numpy()
            overall = levels[actual_name].sum() / (levels[expected_name].sum() or 1.0)
            # The interval of a count is skewed, so the standard error is from the side that faces the overall A/E.
            std_error = np.where(ratio > overall, ratio - lower, upper - ratio) / Z_95
            if len(levels) > 1 and overall > 0:
                p_value = special.chdtrc(len(levels) - 1, (((ratio - overall) / std_error) ** 2).sum())
                between_variance = max(weight @ ((ratio - overall) ** 2 - std_error**2) / weight.sum(), 0)
                effect_size = np.sqrt(between_variance) / overall
                tests.append(cls(column, table, actual_name, float(p_value), float(effect_size)))
        return min(tests, key=lambda test: (not test.is_flagged, test.p_value))


class OutOfFoldResults(NamedTuple):
    """What the report shows of a tariff out of sample.

    Attributes:
        folds: The number of folds.
        margin: The relative half-width of the 95% interval of the overall A/E. It comes from the in-sample residuals,
            since the errors of the refits are not chance in the claims.
        overall: The out-of-fold A/E of the whole book, as a table of one row.
        lift: The same table in about ten groups of out-of-fold premium, with the lowest first.
        period_tests: The tests by each column that gives a row's period.
        rated_period_columns: The columns of periods that are factors, whose claims balance by construction.
        exposure_test: The test by a policy's exposure, to which the tariff takes its claims to be proportional. It is
            None for tariff cells.
        omitted_tests: The tests by each column that the tariff omits: the flagged ones by effect size, and then the
            rest by p-value.
        outcome_columns: The columns that are not tested, because they seem to follow from the claims.
        partly_rated_columns: The columns that only some components or perils have.
        averaged_share: The share of the exposure for which some refit had no rate, and used its average instead.
    """

    folds: int
    margin: float
    overall: pd.DataFrame
    lift: pd.DataFrame
    period_tests: list[HeterogeneityTest]
    rated_period_columns: list[str]
    exposure_test: HeterogeneityTest | None
    omitted_tests: list[HeterogeneityTest]
    outcome_columns: list[str]
    partly_rated_columns: set[str]
    averaged_share: float

    @property
    def ae_columns(self) -> list[str]:
        """The columns on which the tariff is assessed: those of the cost if it is modelled, or else of the claims."""
        return COST_AE_COLUMNS if "cost_ratio" in self.overall else CLAIM_AE_COLUMNS

    @property
    def lift_ratio(self) -> float:
        """The actual cost (or claims) per unit of exposure in the top premium group, over that in the bottom group."""
        actual_name, *_ = self.ae_columns
        bottom, top = (self.lift[actual_name] / self.lift["exposure"]).iloc[[0, -1]]
        return float(top / bottom) if len(self.lift) > 1 and bottom > 0 else np.nan

    @property
    def flagged_omissions(self) -> list[HeterogeneityTest]:
        """The flagged tests of omitted columns, with only the first current premium, since those are all much alike."""
        flagged = [test for test in self.omitted_tests if test.is_flagged]
        premium_columns = [test.column for test in flagged if Hint.PREMIUM in name_hints(test.column)]
        return [test for test in flagged if test.column not in premium_columns[1:]]


def default_folds(rows: int) -> int:
    """Return the number of folds for the report: 2, or up to 10 for a book of few rows.

    Half of a few tariff cells cannot stand for the whole book, and they are quick to refit.
    """
    return 2 if rows > _MAX_ROWS_FOR_TEN_FOLDS else max(min(rows, 10), 2)


def predict_out_of_fold(tariff: FittedTariff, training: TrainingData, folds: int) -> Remote[OutOfFoldPredictions]:
    """Return each row's predictions from the refit without its fold, or raise an error if a refit cannot price.

    The records must be coded in `unfitted` terms, and tagged with their row numbers.
    """
    validator = CrossValidator({FREQUENCY: [tariff]}, training)
    fold_predictions = []
    for fold in validator.fit_folds(folds):
        if validator.notices:
            raise RatefitError(validator.notices[0].message)
        fold_predictions.append(fold.held_out.reduce_remote(_predict_block, fold.tariffs[FREQUENCY][tariff.name]))
    return submit(_merge_by_row, *fold_predictions)


def _predict_block(records: Records, tariff: FittedTariff) -> list[OutOfFoldPredictions]:
    """Return one held-out block's expected claims and cost, and its premium per unit of exposure.

    Where a component has no rate, it takes its average, and `averaged` is 1. Leaving those rows out would select rows
    by their own claims.
    """
    # Each component has two rows of rates: with the control variables at their observed values, and as priced.
    component_rates = []
    is_averaged = np.zeros(len(records), dtype=bool)
    for component in tariff.components:
        model = component.model
        priced = component.peril_rates.frequencies(records.covariates, records.offsets)
        priced = priced / model.roles.exposure_per_year
        rates = np.where(model.aliased_rows(records.covariates), np.nan, [component.expected(records), priced])
        is_averaged |= np.isnan(rates).any(axis=0)
        average_rate = model.statistics.actual_claims / model.statistics.exposure
        component_rates.append(np.where(np.isnan(rates), average_rate, rates))
    frequency, _ = component_rates[0]
    cost_rate, premium = np.prod(component_rates, axis=0) * tariff.load
    cost_rate = cost_rate * records.severity_offset
    claims, cost = at_selected_rates(tariff, records, frequency * records.exposure, cost_rate * records.exposure)
    columns = {
        **expectation_columns(tariff, records, claims, cost),
        "premium": premium * tariff.selection_factor(records),
        "averaged": 1.0 * is_averaged,
    }
    columns = {name: np.where(np.isnan(values), 0.0, values) for name, values in columns.items()}
    assert records.tag is not None
    return [columns | {"weight": records.weight, "row": records.tag}]


def _merge_by_row(*folds: list[OutOfFoldPredictions]) -> OutOfFoldPredictions:
    """Return the predictions of all the folds, sorted by row number.

    A row that stands for many records is shared among the folds, and gets the weighted mean of their predictions.
    """
    blocks = list(chain(*folds))
    order = np.argsort(np.concatenate([block["row"] for block in blocks]), kind="stable")
    columns = {name: np.concatenate([block[name] for block in blocks]).take(order) for name in blocks[0]}
    row, weight = columns.pop("row"), columns.pop("weight")
    first = np.flatnonzero(np.diff(row, prepend=-1))
    if len(first) < len(row):
        row_weight = np.add.reduceat(weight, first)
        columns = {name: np.add.reduceat(values * weight, first) / row_weight for name, values in columns.items()}
    return columns | {"row": row[first]}


def join_out_of_fold(book: Portfolio, peril_predictions: Sequence[Remote[OutOfFoldPredictions]]) -> Portfolio:
    """Return the book with each row's out-of-fold predictions, summed over the perils. A row with no cover gets 0."""
    return book.map_rows(_join_block, *peril_predictions)


def _join_block(rows: pd.DataFrame, *peril_predictions: OutOfFoldPredictions) -> pd.DataFrame:
    """Return one block of the book with the predictions for its rows, which are matched by row number."""
    row_numbers = rows["row"].to_numpy()
    totals: dict[str, Any] = {}
    for predictions in peril_predictions:
        position = np.minimum(predictions["row"].searchsorted(row_numbers), len(predictions["row"]) - 1)
        is_covered = predictions["row"][position] == row_numbers
        names = [name for name in predictions if name != "row"]
        totals = add_results(totals, {name: np.where(is_covered, predictions[name][position], 0.0) for name in names})
    return rows.assign(**totals)


def summarise_out_of_fold(
    source: PortfolioSource,
    fitted_plan: FittedPlan,
    peril_predictions: Sequence[Remote[OutOfFoldPredictions]],
    folds: int,
) -> OutOfFoldResults:
    """Read the book again, and compare its actual claims and cost with the out-of-fold predictions."""
    has_severity = fitted_plan.plan.has_severity
    columns = find_candidate_columns(source, fitted_plan)
    names = [*columns.periods, *columns.omitted]
    with source.read(names, fitted_expectations, source.peril_plans, [fitted_plan]) as book:
        book = book.regroup_by_policy().map_rows(select_model_columns, 0)
        margin = _overall_margin(book, has_severity)
        # The out-of-fold predictions replace the in-sample ones here.
        book = join_out_of_fold(book, peril_predictions).map_rows(_round_premiums)
        averaged_years = book.rows.total(lambda rows: float(rows["size"] @ (rows["averaged"] > 0)))
        (total_years,) = book.weighted_totals("years")
        lift = _lift_table(book, has_severity)
        overall = actual_expected_by_level(book, _WHOLE_BOOK, has_severity)
        exposure_test = None
        if not book.has_tariff_cells:
            by_exposure = actual_expected_by_level(book, _EXPOSURE_BANDS, has_severity)
            exposure_test = HeterogeneityTest.from_table("exposure", by_exposure)
        tables = _tables_by_column(book, names, has_severity)

    outcome_columns = [name for name in columns.omitted if name in tables and looks_like_outcome(name, tables[name])]
    period_tests, omitted_tests = [], []
    for name, table in tables.items():
        if len(table) <= 1 or name in outcome_columns:
            continue
        test = HeterogeneityTest.from_table(name, table)
        if name in columns.periods and has_period_labels(table):
            period_tests.append(test)
        elif name not in columns.fully_rated:
            omitted_tests.append(test)
    return OutOfFoldResults(
        folds=folds,
        margin=margin,
        overall=overall,
        lift=lift,
        period_tests=period_tests,
        rated_period_columns=columns.rated_periods,
        exposure_test=exposure_test,
        omitted_tests=sorted(omitted_tests, key=_importance_order),
        outcome_columns=outcome_columns,
        partly_rated_columns=columns.partly_rated,
        averaged_share=averaged_years / total_years,
    )


def _overall_margin(book: Portfolio, has_severity: bool) -> float:
    """Return half the width of the 95% interval of the book's A/E, as a share of that A/E."""
    _, _, *ratio_names = COST_AE_COLUMNS if has_severity else CLAIM_AE_COLUMNS
    ratio, lower, upper = actual_expected_by_level(book, _WHOLE_BOOK, has_severity).iloc[0][ratio_names]
    margin: float = (upper - lower) / 2 / ratio
    return margin


def _round_premiums(rows: pd.DataFrame) -> pd.DataFrame:
    """Round the premiums to about nine figures, so that those that differ only by rounding error fall in one group."""
    mantissa, exponent = np.frexp(rows["premium"].to_numpy())
    return rows.assign(premium=np.ldexp(mantissa.round(9), exponent))


def _lift_table(book: Portfolio, has_severity: bool) -> pd.DataFrame:
    covered = book.map_rows(lambda rows: rows[rows["premium"] > 0])
    by_premium = Grouping.from_rows(covered.rows, "premium", GroupingColumn("", "numbers"))
    return actual_expected_by_level(covered, by_premium, has_severity)


def _tables_by_column(book: Portfolio, names: Sequence[str], has_severity: bool) -> dict[str, pd.DataFrame]:
    """Return the A/E by each column, except one with over 30 labels and fewer than ten rows for each label."""
    max_levels = max(book.rows.total(len) / 10, 30)
    return {
        name: actual_expected_by_level(book, book.grouping(name), has_severity)
        for name in names
        if book.has_few_groups(name, max_levels)
    }


def _importance_order(test: HeterogeneityTest) -> tuple[bool, float, float]:
    """Return a sort key that puts flagged tests first, by effect size, and then the others by p-value."""
    return not test.is_flagged, -test.effect_size if test.is_flagged else 0.0, test.p_value
