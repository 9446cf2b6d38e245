"""This module prices a file, one block of rows at a time.

A first pass checks every row, so that a fault stops the job before there is any output. A second pass gives the prices.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import ReadPlan, shared_pieces
from ratefit.data.records import Records
from ratefit.data.scan import scan_block
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError, counted, quoted
from ratefit.experience.history import PolicyHistories
from ratefit.io.cells import CellBlock, strip_formula_guard
from ratefit.io.parse.typed import as_text, is_numeric
from ratefit.io.source import raw_column_name
from ratefit.messages import prefix_messages, progress
from ratefit.notices import Notice, notice, warn, warn_of
from ratefit.parallel.context import compute, current_executor, job_executor
from ratefit.parallel.partitions import Remote, add_results
from ratefit.plan.explain import BASE_RATE, factor_names, premium_factors
from ratefit.plan.loadings import GROSS_PREMIUM, Loadings
from ratefit.rating.peril_totals import premium_columns, sum_over_perils
from ratefit.rating.rater import (
    EXPERIENCE_COLUMNS,
    PRICE_COLUMNS,
    PricingTally,
    Rater,
    pricing_read_plan,
    unpriced_value,
    unseen_cell_faults,
)
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.tariff.intervals import INTERVAL_COLUMNS, log_premium_variance, premium_limits
from ratefit.tariff.tables.classes import COST_COLUMNS, unique_column_names
from ratefit.wording import argument

_GROSS_COLUMNS = {"premium": GROSS_PREMIUM, "experience_premium": "gross_experience_premium"}


class _ModelRaters(NamedTuple):
    """The raters of one rating plan."""

    model_name: str
    by_peril: ByPeril[Rater]
    loadings: Loadings | None


class _OutputLayout(NamedTuple):
    """What a worker needs to lay out one block of the table of predictions."""

    model_name: str
    columns: list[str]
    input_column_count: int  # the file's own columns, which come first
    number_columns: Mapping[int, str]  # the name of each column that was read as numbers, by its position in the file
    keep_types: bool
    has_intervals: bool
    loadings: Loadings | None
    factor_columns: Sequence[str]  # those that explain the premium, of all the models


class _BlockCheck(NamedTuple):
    """The result of the first pass over one or more blocks. These add up with `add_results`."""

    faults: Faults
    file_stats: FileCheckStats
    tally: PricingTally | None  # None if there are faults, or no blocks
    columns_with_labels: set[str]  # numeric columns in which the label of a band stands in place of some number


class Predictions:
    """The prices of a file that has been checked. Each iteration reads the file again, and yields priced blocks.

    If the object was made on a cluster, that cluster stays connected for as long as the object is in use.

    Attributes:
        path: Where the predictions were written, if they were.
        rows: The number of rows of output, which is the file's number once for each model.
        columns: The names of the file's own columns, followed by those of the prices.
    """

    path: Path | None = None

    def __init__(
        self,
        fitted_plans: Sequence[FittedPlan],
        data: DataInput,
        history: DataInput | None,
        source: ScoringSource,
        intervals: bool = False,
        explain: bool = False,
    ) -> None:
        has_history = history is not None
        _check_options(fitted_plans, has_history, source, intervals)
        self._executor = current_executor()
        self._has_intervals = intervals
        self.extract = source.open_extract(data, pricing_read_plan(fitted_plans[0].plan.adjusted.first, has_history))
        self._models = [
            _ModelRaters(
                fitted_plan.plan.name, self._make_raters(fitted_plan, history, source), fitted_plan.plan.loadings
            )
            for fitted_plan in fitted_plans
        ]
        self._number_columns = _number_columns(
            [rater.read_plan for model in self._models for rater in model.by_peril.values()]
        )
        self.rows = sum(max(map(self._check_file, model.by_peril.values())) for model in self._models)

        notices = list(self.extract.notices)
        if intervals:
            notices += _interval_notices(fitted_plans)
        warn(dict.fromkeys(notices))

        self.factor_columns = _factor_column_names(self._models) if explain else []
        price_columns = [*_price_column_names(fitted_plans[0], has_history, intervals), *self.factor_columns]
        header = [name or f"column_{position}" for position, name in enumerate(self.extract.header, 1)]
        self.columns = [*unique_column_names(header, (*price_columns, *EXPERIENCE_COLUMNS)), *price_columns]

    def __iter__(self) -> Iterator[pa.Table]:
        return self.parts(typed=False)

    def parts(self, typed: bool) -> Iterator[pa.Table]:
        """Yield the file's blocks with their prices: all the blocks for the first model, and then for the next.

        With `typed`, a column keeps the type that it came with, and text that was read as numbers becomes numbers.
        Without it, every column that is not numeric is text, and only numbers with a decimal comma are rewritten.
        """
        first_file = self.extract.sources[0]
        number_columns = {first_file.column_positions(name)[0]: name for name in self._number_columns}
        for model_name, raters, loadings in self._models:
            layout = _OutputLayout(
                model_name,
                self.columns,
                len(self.extract.header),
                number_columns,
                typed,
                self._has_intervals,
                loadings,
                self.factor_columns,
            )
            pieces = shared_pieces([rater.read_plan for rater in raters.values()], self.extract, with_raw_columns=True)
            yield from self._executor.stream(pieces, _price_block, raters, layout)

    def to_frame(self, data: DataInput) -> pd.DataFrame:
        """Return all the predictions at once. If `data` is a DataFrame, its columns and index come back unchanged."""
        if not isinstance(data, pd.DataFrame):
            blocks: list[pd.DataFrame] = list(map(_to_pandas, self.parts(typed=True)))
            return pd.concat(blocks, ignore_index=True)
        input_column_count = data.shape[1]
        price_blocks = (block.select(range(input_column_count, block.num_columns)) for block in self)
        prices = pa.concat_tables(price_blocks).to_pandas()
        model_count = len(prices) // len(data)
        rows = pd.concat([data.set_axis(self.columns[:input_column_count], axis=1)] * model_count)
        return rows.assign(**{name: prices[name].to_numpy() for name in prices})

    def _make_raters(self, fitted_plan: FittedPlan, history: DataInput | None, source: ScoringSource) -> ByPeril[Rater]:
        """Return a rater for each peril. If the file has no exposure, each row is taken as one policy-year."""
        raters = {}
        for peril, rates in fitted_plan.plan.adjusted.items():
            tariff = fitted_plan.tariffs.get(peril)
            read_plan = pricing_read_plan(rates, history is not None).for_extract(self.extract)
            roles = read_plan.roles
            if not roles.exposure_columns or not all(map(self.extract.has_column, roles.exposure_columns)):
                read_plan = replace(read_plan, roles=replace(roles, exposure=roles.exposure_per_year))
            with prefix_messages(rates.roles.peril):
                histories = _read_histories(tariff, history, source) if tariff and history is not None else None
            raters[peril] = Rater(rates, tariff, read_plan, histories)
        return fitted_plan.plan.perils.with_members(raters)

    def _check_file(self, rater: Rater) -> int:
        """Check every row for one rater, raise any faults, log any warnings, and return the number of rows."""
        # This raises an error now, before any output, if the files differ in their columns.
        self.extract.piece_readers((), with_raw_columns=True)
        pieces = shared_pieces([rater.read_plan], self.extract)
        check = _BlockCheck(Faults(), FileCheckStats.empty(), None, set())
        for block_check in self._executor.stream(pieces, _check_block, rater, self._number_columns):
            check = add_results(check, block_check)
            progress("Checked %s", counted(check.tally.rows if check.tally else 0, "row"))
        self._number_columns = self._number_columns - check.columns_with_labels

        raise_faults(check.faults)
        self.extract.notices += check.file_stats.check(rater.read_plan.roles, self.extract.spec)
        if not check.tally or not check.tally.rows:
            raise RatefitError(f"{self.extract.name}: there are no rows under the header, so nothing to price.")
        if rater.histories and not check.tally.rows_with_history:
            example = compute(lambda histories: histories.policies[0], rater.histories)
            raise RatefitError(
                f"No {quoted(rater.rates.roles.policy)} of {self.extract.name} is in the history, which has such "
                f"policies as {quoted(example)}.\n"
                "Identifiers match as text, so 007 is not 7. Check that both files spell them alike."
            )
        rater.report(check.tally)
        return check.tally.rows


def _check_options(
    fitted_plans: Sequence[FittedPlan], has_history: bool, source: ScoringSource, intervals: bool
) -> None:
    """Raise an error if the options of `predict` do not suit the plan, or one another."""
    has_fitted_model = any(fitted_plan.tariffs for fitted_plan in fitted_plans)
    if not has_fitted_model and (intervals or has_history):
        raise RatefitError(
            f"{argument('intervals' if intervals else 'history')} needs the fitted model, which a rating plan on its "
            "own does not hold.\nPrice with the plan's run folder instead."
        )
    if has_history and not fitted_plans[0].plan.adjusted.first.roles.policy:
        raise RatefitError(
            f"{argument('history')} is matched to renewals by policy number, and this run has none.\n"
            "Name that column under `policy` in the config, and fit it again."
        )
    if not has_history and source.as_of is not None:
        raise RatefitError(
            f"{argument('as_of')} gives the date of a {argument('history')}. A policy to price needs no date."
        )
    if not has_history and source.claims is not None:
        raise RatefitError(
            f"{argument('claims_file')} gives the claims of a {argument('history')}. Without a history, pricing needs "
            "no claims."
        )


def _number_columns(read_plans: Sequence[ReadPlan]) -> set[str]:
    """Return the columns that some plan reads as numbers, and that no variable reads as labels."""
    variables = [variable for read_plan in read_plans for variable in read_plan.variables.values()]
    label_columns = {variable.column for variable in variables if not variable.reads_numbers}
    return {name for read_plan in read_plans for name in read_plan.number_columns} - label_columns


def _price_column_names(fitted_plan: FittedPlan, has_history: bool, has_intervals: bool) -> list[str]:
    """Return the names of the columns that follow the file's own, in the order in which `_price_block` gives them."""
    names = ["model", *PRICE_COLUMNS]
    if has_history:
        names += EXPERIENCE_COLUMNS
    if fitted_plan.plan.adjusted.first.severity:
        names += COST_COLUMNS
    names += premium_columns(fitted_plan.plan.perils.named_perils)
    if has_intervals:
        names += INTERVAL_COLUMNS
    if fitted_plan.plan.loadings:
        names += [gross for pure, gross in _GROSS_COLUMNS.items() if pure in names]
    return names


def _factor_column_names(models: Sequence[_ModelRaters]) -> list[str]:
    names = [
        _for_peril(name, peril)
        for model in models
        for peril, rater in model.by_peril.labelled_items()
        for name in factor_names(rater.rates)
    ]
    return list(dict.fromkeys(names))


def _for_peril(column: str, peril: str) -> str:
    return f"{column}_{peril}" if peril else column


def _factor_columns(rater: Rater, checked: CheckedBlock, records: Records, peril: str) -> dict[str, Array]:
    """Return one peril's base rate and factors. Without its cover, the base rate is 0 and every factor is 1."""
    columns = {}
    for name, factor in premium_factors(rater.rates, records.covariates, records.offsets).items():
        without_cover = unpriced_value(checked) + (0.0 if name == BASE_RATE else 1.0)
        columns[_for_peril(name, peril)] = np.where(checked.is_used, factor, without_cover)
    return columns


def _check_block(cells: CellBlock, rater: Rater, number_columns: set[str]) -> _BlockCheck:
    checked, records = scan_block(cells, rater.read_plan)
    # A row may give the label of a band in place of a number. That column must then stay text in the output.
    has_labels = {rater.read_plan.variables[name].column for name, column in checked.columns.items() if column.labels}
    columns_with_labels = {name for name in has_labels & number_columns if cells.numbers(name).is_unreadable.any()}
    faults = add_results(checked.faults, unseen_cell_faults(rater.rates, checked, records))
    tally = None if faults else rater.tally(checked, records)
    return _BlockCheck(faults, checked.file_stats, tally, columns_with_labels)


def _price_block(cells: CellBlock, raters: ByPeril[Rater], layout: _OutputLayout) -> pa.Table:
    """Return one block of the output: the file's own columns, the model's name, and the prices of all perils."""
    prices_by_peril = {}
    premiums_and_variances = []
    # A term that this model lacks has a factor of 1.
    factors = dict.fromkeys(layout.factor_columns, np.ones(len(cells)))
    for peril, rater in raters.items():
        checked, records = scan_block(cells, rater.read_plan)
        prices_by_peril[peril] = rater.prices_with_variance(checked, records)
        if layout.has_intervals and rater.tariff:
            premiums_and_variances.append(_estimate_and_variance(rater, checked, records))
        if layout.factor_columns:
            factors |= _factor_columns(rater, checked, records, peril if raters.is_split else "")
    prices = dict(raters.with_members(prices_by_peril).combine(sum_over_perils))
    if premiums_and_variances:
        prices |= premium_limits(premiums_and_variances)
    if layout.loadings:
        prices |= {
            gross: layout.loadings.gross_premium(prices[pure])
            for pure, gross in _GROSS_COLUMNS.items()
            if pure in prices
        }
    input_columns = [_input_column(cells, position, layout) for position in range(layout.input_column_count)]
    price_columns = [pa.array(values, from_pandas=True) for values in (*prices.values(), *factors.values())]
    return pa.table([*input_columns, pa.repeat(layout.model_name, len(cells)), *price_columns], layout.columns)


def _estimate_and_variance(rater: Rater, checked: CheckedBlock, records: Records) -> tuple[Array, Array]:
    """Return the model's premiums before any selection, and the variances of their logs.

    An interval is centred on the model's estimate, since a selection adds no information about the risk.

    With protected variables, the premium is their average, and the variance is that in the largest protected group.
    """
    tariff = rater.tariff
    assert tariff is not None
    premium = replace(rater.rates, premium=None).premiums(records.covariates, records.offsets)
    _, covariates = max(tariff.over_protected_mix(tariff.model_covariates(records.covariates)), key=itemgetter(0))
    return np.where(checked.is_used, premium, unpriced_value(checked)), log_premium_variance(tariff, covariates)


def _input_column(cells: CellBlock, position: int, layout: _OutputLayout) -> pa.Array:
    """Return one of the file's own columns for the output, with the type that `Predictions.parts` describes."""
    name = raw_column_name(position)
    converts_to_numbers = position in layout.number_columns and (layout.keep_types or cells.decimal == ",")
    if converts_to_numbers and not cells.is_typed_number(name):
        return pa.array(cells.numbers(name).values, from_pandas=True)

    column = cells.table[name].combine_chunks()
    if pa.types.is_dictionary(column.type) and name not in cells.categorical_columns:
        return strip_formula_guard(column.dictionary).take(column.indices)
    if layout.keep_types:
        return column
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_timestamp(column.type) or pa.types.is_time(column.type):
        # A fraction of a second that is all zeros is dropped.
        return pc.replace_substring_regex(as_text(column), r"\.0+(\D|$)", r"\1")
    return column if is_numeric(column.type) else as_text(column)


def _interval_notices(fitted_plans: Sequence[FittedPlan]) -> Iterator[Notice]:
    """Yield warnings about the reliability of the premium intervals."""
    tariffs = [tariff for fitted_plan in fitted_plans for tariff in fitted_plan.tariffs.values()]
    for tariff in tariffs:
        if np.isnan(tariff.off_balance_error.variance):
            yield notice(
                "outdated-run",
                f"{tariff.name}: an earlier ratefit stored this run, and its intervals are empty. Fit it again.",
            )
        for model in tariff.models:
            if understated_errors := model.understated_errors_notice("the intervals"):
                yield understated_errors.for_model(model.name).for_peril(tariff.model.roles.peril)


def _to_pandas(block: pa.Table) -> pd.DataFrame:
    """Convert a block to a DataFrame without losing its types.

    By default, pandas would turn integers with missing values into floats, and would refuse a time with nanoseconds.
    """
    integer_types = {column.type for column in block.columns if pa.types.is_integer(column.type) and column.null_count}
    # The nullable pandas types for Arrow's int32 and uint8 are named Int32 and UInt8, and so on.
    pandas_types = {
        arrow_type: pd.api.types.pandas_dtype(str(arrow_type).replace("ui", "UI").replace("int", "Int"))
        for arrow_type in integer_types
    }
    pandas_types[pa.time64("ns")] = pd.ArrowDtype(pa.time64("ns"))
    frame: pd.DataFrame = block.to_pandas(types_mapper=pandas_types.get)
    return frame


def _read_histories(tariff: FittedTariff, history: DataInput, source: ScoringSource) -> Remote[PolicyHistories]:
    """Read the file of past experience, and return each policy's history under the tariff's frequency model."""
    model = tariff.model
    mix = tariff.selected and tariff.selected.mix
    variables = {name: term for name, term in model.variables.items() if not (mix and name in mix.variables)}
    read_plan = ReadPlan(model.roles.for_pricing(), variables, model.offsets, refuse_unseen=True)
    # The options that locate a table within its file are for the renewals, and not for the history.
    options = replace(source.options, sheet=None, header_row=None, footer_rows=None)
    extract = source._replace(options=options).open_extract(history, read_plan)
    missing_controls = [
        name
        for name, term in model.variables.items()
        if term.price_at is not None and not extract.has_column(term.column)
    ]
    for name in missing_controls:
        warn_of(
            "history-without-control",
            f"{extract.name} has no column {quoted(model.variables[name].column)}, so the expected claims of the "
            "history are computed at the value at which that control variable is priced. Add the column to use its "
            "actual values in place of `price_at`.",
        )
    variables = {name: term for name, term in variables.items() if name not in missing_controls}
    read_plan = replace(read_plan, variables=variables)
    with job_executor() as executor:
        return PolicyHistories.from_records(tariff, source.read_dataset(read_plan, extract, executor.load).blocks)
