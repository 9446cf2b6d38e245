"""Pricing a file, a block at a time. A first pass checks every row, so that a fault stops it before any output."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ratefit.api.locating import find_run
from ratefit.api.pricer import EXPERIENCE, FIGURES, Pricer, unseen_cells
from ratefit.api.reading import Data, further_extract, read_further, training_spec
from ratefit.api.results import TABLES, Results, open_results
from ratefit.data.checks import Checked, Faults, check, raise_faults
from ratefit.data.partitions import add, threads
from ratefit.data.plan import Plan
from ratefit.data.records import Records, encode
from ratefit.engine.fitted_model import FittedModel
from ratefit.errors import RatefitError, quoted
from ratefit.messages import log, progress, warn
from ratefit.pricing.choice import serving
from ratefit.pricing.experience import Histories
from ratefit.pricing.premiums import free_names
from ratefit.reading.cells import Cells, unguarded
from ratefit.reading.extract import find_files
from ratefit.reading.spec import DataSpec
from ratefit.store.model_file import load_model
from ratefit.store.prediction_files import check_destination, write_predictions
from ratefit.store.tables import csv_chunks

_SAVED = "predictions.csv"


def open_for_pricing(run: Path | None) -> Results:
    """A run, or one model file on its own."""
    if run is None or run.suffix.lower() != ".json" or not run.is_file():
        return open_results(find_run(run))
    tariff = load_model(run.read_bytes(), str(run))
    return Results({}, {tariff.name: tariff})


class Predictions:
    """Checked and ready. Each iteration reads the file again and yields its rows with their prices."""

    def __init__(
        self,
        results: Results,
        data: Data,
        names: Sequence[str],
        history: Data | None,
        options: DataSpec,
        output: Path | None = None,
    ) -> None:
        self._results, self._output = results, output
        if output:
            check_destination(output, inputs=_files_to_keep(results, data, history))
        tariffs, training = serving(results.tariffs, names, risk_level=history is not None), training_spec(results)
        roles = tariffs[0].model.roles
        if history is not None and not roles.policy:
            raise RatefitError(
                "--history is matched to renewals by policy, and this run has none.\n"
                "Name the column under `policy` in the config, and fit it again."
            )
        roles = replace(roles, claims="", weights=None, policy=roles.policy if history is not None else None)
        plans = [Plan(roles, each.rated, each.model.offsets, refuse_unseen=True) for each in tariffs]
        self.extract = further_extract(data, options, plans[0], training)
        if not isinstance(roles.exposure, str) or not self.extract.has_column(roles.exposure):
            plans = [replace(plan, roles=replace(plan.roles, exposure=roles.exposure_per_year)) for plan in plans]
        self._pricers = [
            Pricer(tariff, plan, None if history is None else _histories(tariff.model, history, options, training))
            for tariff, plan in zip(tariffs, plans, strict=True)
        ]
        variables = [each for plan in plans for each in plan.variables.values()]
        labels = {each.column for each in variables if not each.reads_numbers}
        self._numeric = {name for plan in plans for name in plan.number_columns} - labels
        self.rows = sum(self._check(pricer) for pricer in self._pricers)
        warn(dict.fromkeys(self.extract.warnings))
        own = ("model", *FIGURES, *(EXPERIENCE if history is not None else ()))
        titles = [title or f"column_{position}" for position, title in enumerate(self.extract.header, 1)]
        self.titles = [*free_names(titles, (*own, *EXPERIENCE)), *own]

    def __iter__(self) -> Iterator[pa.Table]:
        return self.parts(typed=False)

    def parts(self, typed: bool) -> Iterator[pa.Table]:
        """The columns that were read as numbers are written as numbers if `typed`, or if they have decimal commas."""
        numeric = {str(self.extract.sources[0].positions(name)[0]) for name in self._numeric}
        for pricer in self._pricers:
            for whole, checked, records in self._blocks(pricer, every_column=True):
                with np.errstate(all="ignore"):
                    figures = [pa.array(each, from_pandas=True) for each in pricer.figures(checked, records).values()]
                given = [
                    pa.array(whole.numbers(name).values, from_pandas=True)
                    if name in numeric and (typed or whole.decimal == ",") and not whole.is_typed_number(name)
                    else _as_given(whole.table[name])
                    for name in whole.table.column_names
                ]
                yield pa.table([*given, pa.repeat(pricer.tariff.name, len(whole)), *figures], self.titles)

    def save(self) -> Path | None:
        """Write them to the output file, or else to the run folder if there is one that can take them."""
        progress("Writing the predictions")
        if self._output:
            check_destination(self._output, rows=self.rows)
            write_predictions(self._output, self.parts(typed=self._output.suffix.lower() in (".parquet", ".xlsx")))
            return self._output
        folder = self._results.folder
        if folder is None or folder.resolve() / _SAVED in [path.resolve() for path in self.extract.paths]:
            return None
        try:
            self._results.add({_SAVED: csv_chunks(self)})
        except RatefitError as error:
            log.warning("The predictions are not saved. %s", error)
            return None
        return folder / _SAVED

    def _blocks(self, pricer: Pricer, every_column: bool) -> Iterator[tuple[Cells, Checked, Records]]:
        plan, extract = pricer.plan, self.extract
        every_column = every_column or not plan.columns
        needed = extract.pieces(plan.columns, plan.number_columns)
        positions = {name: str(extract.sources[0].positions(name)[0]) for name in plan.columns}
        for piece in extract.whole_pieces() if every_column else needed:
            for cells in piece():
                named = cells
                if every_column:
                    table = cells.table.select(list(positions.values())).rename_columns(list(positions))
                    named = replace(cells, table=table if positions else cells.table, missing=plan.roles.missing)
                with np.errstate(all="ignore"):
                    checked = check(named, plan)
                yield cells, checked, encode(checked, plan.variables)

    def _check(self, pricer: Pricer) -> int:
        model, faults, tally = pricer.tariff.model, Faults(), Counter[str]()
        self.extract.whole_pieces()  # files that differ in their columns are refused now
        for cells, checked, records in self._blocks(pricer, every_column=False):
            # A band's own label may stand in place of its number.
            labelled = {pricer.plan.variables[name].column for name, each in checked.columns.items() if each.labels}
            self._numeric -= {name for name in labelled & self._numeric if cells.numbers(name).unreadable.any()}
            progress("Checking row %s", f"{tally['rows']:,}")
            faults = add(add(faults, checked.faults), unseen_cells(model, checked, records))
            if not faults:
                with np.errstate(all="ignore"):
                    tally.update(pricer.observe(checked, records))
        raise_faults(faults)
        if not tally["rows"]:
            raise RatefitError(f"{self.extract.name}: there are no rows under the header, so nothing to price.")
        if pricer.histories and not tally["found"]:
            raise RatefitError(
                f"No {quoted(model.roles.policy)} of {self.extract.name} is in the history, which has such policies as "
                f"{quoted(pricer.histories.policies[0])}.\nIdentifiers match as text, so 007 is not 7, and nor is 7.0. "
                "Check that both files spell them alike."
            )
        pricer.tell(tally)
        return tally["rows"]


def _files_to_keep(results: Results, *given: Data | None) -> Iterator[Path]:
    specs = [training_spec(results), *(DataSpec(each) for each in given if isinstance(each, str))]
    for spec in filter(None, specs):
        with suppress(RatefitError):
            yield from find_files(spec)
    yield from (results.folder / f"{name}.csv" for name in TABLES if results.folder)


def _as_given(column: pa.ChunkedArray) -> pa.Array:
    whole = column.combine_chunks()
    if pa.types.is_integer(whole.type):
        return whole if pa.types.is_uint64(whole.type) else whole.cast(pa.int64())
    if not pa.types.is_dictionary(whole.type):
        return whole
    is_text = pa.types.is_string(whole.type.value_type)
    return (unguarded(whole.dictionary) if is_text else whole.dictionary).take(whole.indices)


def _histories(model: FittedModel, history: Data, options: DataSpec, training: DataSpec | None) -> Histories:
    plan = Plan(replace(model.roles, weights=None), model.variables, model.offsets, True)
    extract = further_extract(history, replace(options, sheet=None, header_row=None, footer_rows=None), plan, training)
    held = {
        name: v for name, v in model.variables.items() if v.price_at is not None and not extract.has_column(v.column)
    }
    for name in held:
        log.warning(
            "%s has no %s, so its expected claims are taken at that control's `price_at`.", extract.name, quoted(name)
        )
    plan = replace(plan, variables={name: each for name, each in model.variables.items() if name not in held})
    with threads() as load:
        histories = Histories.of(model, read_further(plan, extract, load).blocks)
    if 0 < (dotted := histories.policies.str.fullmatch(r"\d+\.0")).sum() < len(dotted):
        log.warning(
            "%s has policies spelt like %s among others. Identifiers match as text, so 7.0 is not 7.",
            *(extract.name, quoted(histories.policies[dotted][0])),
        )
    return histories
