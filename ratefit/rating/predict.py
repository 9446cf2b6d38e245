"""Pricing a file, a block at a time. A first pass checks every row, so that a fault stops it before any output."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import ReadPlan, shared_pieces
from ratefit.data.scan import scan_block
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError, counted, quoted
from ratefit.experience.history import PolicyHistories
from ratefit.io.cells import CellBlock, strip_formula_guard
from ratefit.io.parse.typed import as_text, is_numeric
from ratefit.io.source import raw_column_name
from ratefit.messages import naming_peril, progress
from ratefit.notices import Notice, notice, warn, warn_of
from ratefit.parallel.context import compute, current_executor, job_executor
from ratefit.parallel.partitions import Remote, add_results
from ratefit.rating.peril_totals import premium_columns, sum_over_perils
from ratefit.rating.rater import EXPERIENCE_COLUMNS, PRICE_COLUMNS, Rater, pricing_read_plan, unseen_cell_faults
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.tariff.intervals import INTERVAL_COLUMNS, log_premium_variance, premium_limits
from ratefit.tariff.tables.classes import COST_COLUMNS, unique_column_names
from ratefit.wording import argument


class Predictions:
    """Checked and ready. Each iteration reads the file again, and yields its rows with their prices in blocks.

    Any cluster that it was made on stays connected for as long as it is in use.
    """

    path: Path | None = None  # where they were written

    def __init__(
        self,
        fitted_plans: Sequence[FittedPlan],
        data: DataInput,
        history: DataInput | None,
        further: ScoringSource,
        intervals: bool = False,
    ) -> None:
        tariffs = [tariff for fitted_plan in fitted_plans for tariff in fitted_plan.tariffs.values()]
        first = fitted_plans[0].plan.adjusted.first
        if not tariffs and (intervals or history is not None):
            raise RatefitError(
                f"{argument('intervals' if intervals else 'history')} needs the fitted model, which a rating plan "
                "on its "
                "own does not hold.\nPrice with its run folder instead."
            )
        if history is not None and not first.roles.policy:
            raise RatefitError(
                f"{argument('history')} is matched to renewals by policy, and this run has none.\n"
                "Name the column under `policy` in the config, and fit it again."
            )
        if history is None and further.claims is not None:
            raise RatefitError(
                f"{argument('claims_file')} gives the claims of a {argument('history')}. Prices alone need none."
            )
        self._workers = current_executor()
        self.extract = further.open_extract(data, pricing_read_plan(first, history is not None))
        self._raters = [
            (fitted_plan.plan.name, self._raters_of(fitted_plan, history, further)) for fitted_plan in fitted_plans
        ]
        plans = [each.read_plan for _, own in self._raters for each in own.values()]
        labels = {each.column for plan in plans for each in plan.variables.values() if not each.reads_numbers}
        self._numeric = {name for plan in plans for name in plan.number_columns} - labels
        self.rows = sum(max(map(self._check, own.values())) for _, own in self._raters)
        warn(dict.fromkeys([*self.extract.notices, *(_doubts(tariffs) if intervals else ())]))
        own = [
            "model",
            *PRICE_COLUMNS,
            *(EXPERIENCE_COLUMNS if history is not None else ()),
            *(COST_COLUMNS if first.severity else ()),
        ]
        own += premium_columns(fitted_plans[0].plan.perils.named_perils)
        own += INTERVAL_COLUMNS * intervals
        self._intervals = intervals
        titles = [title or f"column_{position}" for position, title in enumerate(self.extract.header, 1)]
        self.columns = [*unique_column_names(titles, (*own, *EXPERIENCE_COLUMNS)), *own]

    def __iter__(self) -> Iterator[pa.Table]:
        return self.parts(typed=False)

    def parts(self, typed: bool) -> Iterator[pa.Table]:
        """With `typed`, a column keeps the type that it came with, and text that was read as numbers becomes numbers.

        Without, all but numbers are text, and only numbers with a decimal comma are rewritten.
        """
        numeric = {self.extract.sources[0].column_positions(name)[0]: name for name in self._numeric}
        for label, raters in self._raters:
            form = _Form(label, self.columns, len(self.extract.header), numeric, typed, self._intervals)
            pieces = shared_pieces([each.read_plan for each in raters.values()], self.extract, whole=True)
            yield from self._workers.stream(pieces, _part, raters, form)

    def to_frame(self, data: DataInput) -> pd.DataFrame:
        """All at once. A DataFrame's own columns and index come back untouched."""
        if not isinstance(data, pd.DataFrame):
            parts: list[pd.DataFrame] = list(map(_to_pandas, self.parts(typed=True)))
            return pd.concat(parts, ignore_index=True)
        given = data.shape[1]
        prices = pa.concat_tables(part.select(range(given, part.num_columns)) for part in self).to_pandas()
        rows = pd.concat([data.set_axis(self.columns[:given], axis=1)] * (len(prices) // len(data)))
        return rows.assign(**{name: prices[name].to_numpy() for name in prices})

    def _raters_of(self, fitted_plan: FittedPlan, history: DataInput | None, further: ScoringSource) -> ByPeril[Rater]:
        raters = {}
        for peril, rates in fitted_plan.plan.adjusted.items():
            tariff = fitted_plan.tariffs.get(peril)
            plan = pricing_read_plan(rates, history is not None).for_extract(self.extract)
            if not plan.roles.exposure_columns or not all(map(self.extract.has_column, plan.roles.exposure_columns)):
                plan = replace(plan, roles=replace(plan.roles, exposure=plan.roles.exposure_per_year))
            with naming_peril(rates.roles.peril):
                histories = _histories(tariff, history, further) if tariff and history is not None else None
            raters[peril] = Rater(rates, tariff, plan, histories)
        return fitted_plan.plan.perils.with_members(raters)

    def _check(self, rater: Rater) -> int:
        faults, findings, tally = Faults(), FileCheckStats.empty(), Counter[Any]()
        self.extract.piece_readers((), whole=True)  # files that differ in their columns are refused now
        pieces = shared_pieces([rater.read_plan], self.extract)
        for own_faults, own_findings, seen, worded in self._workers.stream(pieces, _checked, rater, self._numeric):
            faults, findings, self._numeric = (
                add_results(faults, own_faults),
                add_results(findings, own_findings),
                self._numeric - worded,
            )
            tally.update(seen)
            progress("Checked %s", counted(tally["rows"], "row"))
        raise_faults(faults)
        self.extract.notices += findings.check(rater.read_plan.roles, self.extract.spec)
        if not tally["rows"]:
            raise RatefitError(f"{self.extract.name}: there are no rows under the header, so nothing to price.")
        if rater.histories and not tally["found"]:
            example = compute(lambda own: own.policies[0], rater.histories)
            raise RatefitError(
                f"No {quoted(rater.rates.roles.policy)} of {self.extract.name} is in the history, which has such "
                "policies as "
                f"{quoted(example)}.\nIdentifiers match as text, so 007 is not 7. "
                "Check that both files spell them alike."
            )
        rater.tell(tally)
        return tally["rows"]


class _Form(NamedTuple):
    """Of the table of predictions."""

    label: str
    columns: list[str]
    given: int  # how many of those are the file's own
    numeric: Mapping[int, str]  # by position: the ones that were read as numbers
    typed: bool
    intervals: bool


def _checked(
    cells: CellBlock, rater: Rater, numeric: set[str]
) -> tuple[Faults, FileCheckStats, dict[str, float], set[str]]:
    checked, records = scan_block(cells, rater.read_plan)
    # A band's own label may stand in place of its number.
    labelled = {rater.read_plan.variables[name].column for name, each in checked.columns.items() if each.labels}
    worded = {name for name in labelled & numeric if cells.numbers(name).is_unreadable.any()}
    faults = add_results(checked.faults, unseen_cell_faults(rater.rates, checked, records))
    return faults, checked.file_stats, {} if faults else rater.observe(checked, records), worded


def _part(cells: CellBlock, raters: ByPeril[Rater], form: _Form) -> pa.Table:
    by_peril, errors = {}, []
    for peril, rater in raters.items():
        checked, records = scan_block(cells, rater.read_plan)
        by_peril[peril] = rater.figures(checked, records)
        if form.intervals and rater.tariff:
            errors.append((by_peril[peril]["premium"], log_premium_variance(rater.tariff, records.covariates)))
    own = {**raters.with_members(by_peril).combine(sum_over_perils), **(premium_limits(errors) if errors else {})}
    given = [
        pa.array(cells.numbers(name).values, from_pandas=True)
        if position in form.numeric and (form.typed or cells.decimal == ",") and not cells.is_typed_number(name)
        else _passed_through(cells, name, form.typed)
        for position, name in enumerate(map(raw_column_name, range(form.given)))
    ]
    figures = [pa.array(each, from_pandas=True) for each in own.values()]
    return pa.table([*given, pa.repeat(form.label, len(cells)), *figures], form.columns)


def _doubts(tariffs: Sequence[FittedTariff]) -> Iterator[Notice]:
    """Yield notices about the reliability of the premium intervals."""
    for tariff in tariffs:
        if np.isnan(tariff.off_balance_error[1]):
            yield notice(
                "outdated-run",
                f"{tariff.name}: an earlier ratefit stored this run, and its intervals are empty. Fit it again.",
            )
        for model in tariff.models:
            if doubt := model.understated_errors_notice("the intervals"):
                yield doubt.for_model(model.name).for_peril(tariff.model.roles.peril)


def _passed_through(cells: CellBlock, name: str, typed: bool) -> pa.Array:
    column = cells.table[name].combine_chunks()
    if pa.types.is_dictionary(column.type) and name not in cells.categorical_columns:
        return strip_formula_guard(column.dictionary).take(column.indices)
    if typed:
        return column
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    if pa.types.is_timestamp(column.type) or pa.types.is_time(column.type):
        return pc.replace_substring_regex(as_text(column), r"\.0+(\D|$)", r"\1")
    return column if is_numeric(column.type) else as_text(column)


def _to_pandas(part: pa.Table) -> pd.DataFrame:
    """Left to itself, pandas makes floats of whole numbers with gaps, and refuses a time with nanoseconds."""
    gaps = {each.type for each in part.columns if pa.types.is_integer(each.type) and each.null_count}
    nullable = {kind: pd.api.types.pandas_dtype(str(kind).replace("ui", "UI").replace("int", "Int")) for kind in gaps}
    nullable[pa.time64("ns")] = pd.ArrowDtype(pa.time64("ns"))
    frame: pd.DataFrame = part.to_pandas(types_mapper=nullable.get)
    return frame


def _histories(tariff: FittedTariff, history: DataInput, further: ScoringSource) -> Remote[PolicyHistories]:
    model = tariff.model
    plan = ReadPlan(model.roles.for_pricing(), model.variables, model.offsets, True)
    options = replace(further.options, sheet=None, header_row=None, footer_rows=None)
    extract = further._replace(options=options).open_extract(history, plan)
    held = [name for name, v in model.variables.items() if v.price_at is not None and not extract.has_column(v.column)]
    for name in held:
        warn_of(
            "history-without-control",
            f"{extract.name} has no {quoted(name)}, so its expected claims are taken at that control's `price_at`.",
        )
    plan = replace(plan, variables={name: each for name, each in model.variables.items() if name not in held})
    with job_executor() as workers:
        return PolicyHistories.from_records(tariff, further.read_dataset(plan, extract, workers.load).blocks)
