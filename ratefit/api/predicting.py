"""Pricing a file, a block at a time. A first pass checks every row, so that a fault stops it before any output."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ratefit.api.locating import find_run
from ratefit.api.reading import Data, further_extract, read_further, training_spec
from ratefit.api.results import Results, open_results
from ratefit.arrays import Array
from ratefit.config.spec import DataSpec
from ratefit.data.cells import Cells
from ratefit.data.checking import BLANK, EMPTY_CELL, Checked, Fault, Faults, Plan, check, raise_faults
from ratefit.data.files.extract import Extract
from ratefit.data.partitions import add, threads
from ratefit.data.records import Records, encode
from ratefit.data.variables import Slope
from ratefit.engine.model import FittedModel
from ratefit.errors import RatefitError, counted, quoted
from ratefit.messages import log, progress
from ratefit.output.model_file import load_model
from ratefit.output.prediction_files import check_destination, write_predictions
from ratefit.output.tables import csv_chunks, unguarded
from ratefit.pricing.bonus_malus import cells_warning
from ratefit.pricing.experience import Histories
from ratefit.pricing.premiums import free_names

FIGURES = ("frequency", "expected_claims", "variance", "premium")
EXPERIENCE = ("experience_factor", "experience_premium")
_SAVED = "predictions.csv"


def open_for_pricing(run: Path | None) -> Results:
    """A run, or one model file on its own."""
    if run is None or run.suffix.lower() != ".json" or not run.is_file():
        return open_results(find_run(run))
    model = load_model(run.read_bytes(), str(run))
    return Results({}, {model.name: model})


@dataclass(frozen=True)
class _Pricer:
    model: FittedModel
    plan: Plan
    histories: Histories | None

    def figures(self, checked: Checked, records: Records) -> dict[str, Array]:
        model = self.model
        rates = model.rates(records.risks, records.offsets[model.offset] if model.offset else 1.0)
        years = records.exposure / model.roles.exposure_per_year
        figures = dict(
            zip(FIGURES, (rates.frequency, rates.frequency * years, rates.variance, rates.premium), strict=True)
        )
        if self.histories:
            factor = self.histories.factors(self.histories.find(records))
            figures |= dict(zip(EXPERIENCE, (factor, factor * rates.premium), strict=True))
        return {name: np.where(checked.kept, values, np.nan) for name, values in figures.items()}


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
            check_destination(output, inputs=[each for each in (data, history) if isinstance(each, str)])
        models, training = results.serving(names, risk_level=history is not None), training_spec(results)
        roles = models[0].roles
        if history is not None and not roles.policy:
            raise RatefitError(
                "--history is matched to renewals by policy, and this run has none.\n"
                "Name the column under `policy` in the config, and fit it again."
            )
        roles = replace(roles, claims="", weights=None, policy=roles.policy if history is not None else None)
        plans = [
            Plan(
                roles,
                {name: each for name, each in model.variables.items() if each.price_at is None},
                (model.offset,) if model.offset else (),
                refuse_unseen=True,
            )
            for model in models
        ]
        self.extract = further_extract(data, options, plans[0], training)
        if not isinstance(roles.exposure, str) or not self.extract.has_column(roles.exposure):
            plans = [replace(plan, roles=replace(plan.roles, exposure=roles.exposure_per_year)) for plan in plans]
        self._pricers = [
            _Pricer(model, plan, None if history is None else _histories(model, history, options, training))
            for model, plan in zip(models, plans, strict=True)
        ]
        self.rows = sum(self._check(pricer) for pricer in self._pricers)
        own = ("model", *FIGURES, *(EXPERIENCE if history is not None else ()))
        titles = [title or f"column_{position}" for position, title in enumerate(self.extract.header, 1)]
        self.titles = [*free_names(titles, own), *own]

    def __iter__(self) -> Iterator[pa.Table]:
        for pricer in self._pricers:
            for whole, checked, records in self._blocks(pricer, every_column=True):
                with np.errstate(all="ignore"):
                    figures = pricer.figures(checked, records)
                columns = [*map(_as_given, whole.table.columns), pa.repeat(pricer.model.name, len(whole))]
                yield pa.table(
                    [*columns, *(pa.array(each, from_pandas=True) for each in figures.values())], self.titles
                )

    def save(self) -> Path | None:
        """Write them to the output file, or else to the run folder if there is one that can take them."""
        progress("Writing the predictions")
        if self._output:
            check_destination(self._output, rows=self.rows)
            write_predictions(self._output, self)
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

    def _blocks(self, pricer: _Pricer, every_column: bool) -> Iterator[tuple[Cells, Checked, Records]]:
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

    def _check(self, pricer: _Pricer) -> int:
        model, faults, tally = pricer.model, Faults(), Counter[str]()
        self.extract.whole_pieces()  # files that differ in their columns are refused now
        for _, checked, records in self._blocks(pricer, every_column=False):
            progress("Checking row %s", f"{tally['rows']:,}")
            faults = add(add(faults, checked.faults), _unseen_cells(model, checked, records))
            if not faults:
                with np.errstate(all="ignore"):
                    tally.update(_observations(pricer, checked, records))
        raise_faults(faults)
        if not tally["rows"]:
            raise RatefitError(f"{self.extract.name}: there are no rows under the header, so nothing to price.")
        if pricer.histories and not tally["found"]:
            raise RatefitError(
                f"No {quoted(model.roles.policy)} of {self.extract.name} is in the history, which has such policies as "
                f"{quoted(pricer.histories.policies[0])}.\nIdentifiers match as text, so 007 is not 7. Check that both "
                "files keep their leading zeros."
            )
        _tell(pricer, tally, self.extract)
        return tally["rows"]


def _as_given(column: pa.ChunkedArray) -> pa.Array:
    whole = column.combine_chunks()
    if pa.types.is_integer(whole.type):
        return whole if pa.types.is_uint64(whole.type) else whole.cast(pa.int64())
    if not pa.types.is_dictionary(whole.type):
        return whole
    is_text = pa.types.is_string(whole.type.value_type)
    return (unguarded(whole.dictionary) if is_text else whole.dictionary).take(whole.indices)


def _histories(model: FittedModel, history: Data, options: DataSpec, training: DataSpec | None) -> Histories:
    plan = Plan(replace(model.roles, weights=None), model.variables, (model.offset,) if model.offset else (), True)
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
        return Histories.of(model, read_further(plan, extract, load).blocks)


def _unseen_cells(model: FittedModel, checked: Checked, records: Records) -> Faults:
    faults: Faults = {}
    risks = records.risks.priced(model.variables)
    for term in (term for layout in model.layouts.values() for term in layout.terms if len(term.factors) > 1):
        known = np.all([risks.codes[factor.name] >= 0 for factor in term.factors], axis=0)
        rows = (known & (term.cell_of(risks.codes, risks.class_count) < 0))[risks.classes] & checked.kept
        if rows.any():
            first = int(rows.argmax())
            level = ":".join(factor.levels[risks.row_codes(factor.name)[first]] for factor in term.factors)
            what = f"the combination {quoted(level)} was not seen in the fit"
            advice = "To price it, merge levels with `groups` or drop the interaction, and refit."
            faults[term.name, ""] = Fault(
                f"{checked.place.at(first)}, {quoted(term.name)}", what, advice, int(rows.sum())
            )
    return faults


def _observations(pricer: _Pricer, checked: Checked, records: Records) -> dict[str, float]:
    model, figures = pricer.model, pricer.figures(checked, records)
    unpriced = np.isnan(figures["premium"])
    seen = {"rows": len(records), "unpriced": int((unpriced & checked.kept).sum()), **checked.set_aside}
    for name, slope in pricer.plan.variables.items():
        if isinstance(slope, Slope):
            values = records.risks.values[name]
            seen[f"beyond {name}"] = int((((values < slope.low) | (values > slope.high)) & checked.kept).sum())
    if model.aliases.size:
        odd = np.any(model.reaches(model.aliases, model.designs(records.risks.priced(model.variables))), axis=0)
        seen["aliased"] = int((odd & ~unpriced).sum())
    if not pricer.histories:
        return dict(seen)
    rated = ~np.isnan(figures["experience_premium"])
    return seen | {
        "found": int((pricer.histories.find(records) >= 0).sum()),
        "unrated": int((~rated & ~unpriced).sum()),
        "before": float(figures["premium"][rated].sum()),
        "after": float(figures["experience_premium"][rated].sum()),
    }


def _tell(pricer: _Pricer, tally: Counter[str], extract: Extract) -> None:
    model = pricer.model
    warnings = {
        BLANK: "Passed over {} with nothing in them.",
        EMPTY_CELL: "{} with an empty rating variable got empty cells, as `on_missing` is `drop`.",
        "unpriced": "{} got an empty premium: the model has no valid rate there (no claims in the level, or a rate "
        "of 0 or less).",
        "aliased": "In {}, terms that always moved together in the fit do not. The aliased term is ignored there.",
        "unrated": "{} got an empty experience factor, as the model has no rate for part of their history.",
    }
    for key, text in warnings.items():
        if tally[key]:
            log.warning("%s: %s", model.name, text.format(counted(tally[key], "row")))
    for name, slope in pricer.plan.variables.items():
        if isinstance(slope, Slope) and tally[f"beyond {name}"]:
            log.warning(
                "%s: %s is beyond the fitted range of %s to %s in %s, whose premiums are extrapolated.",
                *(
                    model.name,
                    quoted(name),
                    f"{slope.low:.10g}",
                    f"{slope.high:.10g}",
                    counted(tally[f"beyond {name}"], "row"),
                ),
            )
    for warning in dict.fromkeys([*extract.warnings, *filter(None, [pricer.histories and cells_warning(model)])]):
        log.warning("%s", warning)
    if pricer.histories:
        before, after = tally["before"], tally["after"]
        log.info(
            "%s: %s of %s found a history. Total premium moves from %s to %s (%s).",
            *(model.name, f"{tally['found']:,}", counted(tally["rows"], "renewal"), f"{before:,.2f}", f"{after:,.2f}"),
            f"{after / before - 1:+.2%}" if before else "no premium",
        )
