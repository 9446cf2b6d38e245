"""Pricing with a run: predictions, the impact of a change of rates, and the export."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ratefit.data.conditions import parse_conditions
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError
from ratefit.io.spec import DataSpec
from ratefit.messages import naming_peril, progress
from ratefit.notices import warn_of
from ratefit.rating.comparison import RateComparison
from ratefit.rating.impact import Impact, ImpactOptions, measure_impact
from ratefit.rating.predict import Predictions
from ratefit.run.plans import select_plan, select_plans
from ratefit.run.sources import fitted_book, scoring_source
from ratefit.store.prediction_files import check_destination, write_predictions
from ratefit.store.results import PlanResults, RunResults
from ratefit.store.run_folder import relative_path
from ratefit.store.run_output import COST_TABLES, FIT_TABLES
from ratefit.store.tables import csv_chunks
from ratefit.wording import argument


def predict_rows(
    results: RunResults,
    data: DataInput,
    names: Sequence[str],
    history: DataInput | None,
    source: ScoringSource,
    intervals: bool,
) -> Predictions:
    return Predictions(select_plans(results, names, history is not None), data, history, source, intervals)


def predict_to_file(
    results: RunResults,
    data: DataInput,
    names: Sequence[str],
    history: DataInput | None,
    source: ScoringSource,
    intervals: bool,
    output: Path | None,
    bom: bool,
) -> Predictions:
    """Return predictions that have been written to `output`, or else into the run folder if that can be done."""
    folder = results.folder
    if output is not None:
        paths = [each for each in (data, history, source.claims) if isinstance(each, str | os.PathLike)]
        inputs = [each.spec for each in source.provenance.sources.values()] if source.provenance else []
        tables = [folder / f"{name}.csv" for name in (*FIT_TABLES, *COST_TABLES) if folder]
        check_destination(output, [*inputs, *(DataSpec(os.fsdecode(each)) for each in paths)], tables)
    predictions, name = predict_rows(results, data, names, history, source, intervals), "predictions.csv"
    progress("Writing the predictions")
    if output is not None:
        predictions.path = output
        write_predictions(output, predictions, bom or results.has_csv_bom)
    elif folder and folder.resolve() / name not in [path.resolve() for path in predictions.extract.paths]:
        try:
            results.add_files({name: csv_chunks(predictions)}, bom)
            predictions.path = folder / name
        except RatefitError as error:
            warn_of("predictions-not-saved", f"The predictions are not saved. {error}")
    return predictions


def run_rate_impact(
    results: RunResults,
    model: str | None,
    against: str | RunResults,
    data: DataInput | None,
    options: ImpactOptions,
    by: Sequence[str],
    where: Sequence[str],
    reading: Mapping[str, Any] | None,
    claims_file: DataInput | None,
    save: bool,
) -> Impact:
    """Return the new premiums against those of a column or of another run, on `data` or else on the fitted book."""
    if data is None and (claims_file is not None or any((reading or {}).values())):
        raise RatefitError(
            f"{argument('claims_file')} and {argument('reading')} go with {argument('data')}. The fit's own "
            "files are read as they were."
        )
    if data is None and results.stored_record is None:
        raise RatefitError(
            "A model file or a rating plan on its own has no records to compare the premiums on.\n"
            f"Name a file of policies, as {argument('data')}."
        )
    options.validate()
    conditions, new = parse_conditions(argument("where"), where), select_plan(results, model)
    with naming_peril(argument("against_run")):
        old = against if isinstance(against, str) else select_plan(against, None)
    source = scoring_source(results, reading, claims_file)
    if data is None:
        comparison = RateComparison(fitted_book(results), new, old, True)
    else:
        comparison = RateComparison.from_file(data, source, new, old)
    found = measure_impact(comparison.where(conditions), options, by)

    name = place = fit_id = None
    if not isinstance(against, str) and not isinstance(old, str):
        if isinstance(against, PlanResults):
            name = str(against.file)  # two plans of one fit have the same model's name
        elif against.folder:
            name = against.folder.resolve().name
        else:
            name = old.plan.name
        if against.folder and results.folder:
            place, fit_id = relative_path(against.folder, results.folder), against.fit_id
    found.summary |= {"against_run": name, "where": [each.text for each in conditions]}
    found.summary |= {"against_folder": place, "against_fit": fit_id}
    results.store_impact(found, save)
    return found


def export_run(results: RunResults, model: str | None, digits: int | None, output: Path | None) -> Path:
    """Write the export, and return its folder."""
    from ratefit.export.folder import check_digits, export_files

    check_digits(digits)
    if digits is not None and isinstance(results, PlanResults):
        raise RatefitError(
            f"{argument('round')} keeps the total of the fitted book, which a plan on its own does not know.\n"
            "Add a `rounding` to the plan's adjustments instead, and then a `factor` if the total must stay the same."
        )
    fitted_plan = select_plan(results, model)
    rounding = None if digits is None else (int(digits), fitted_book(results))
    files = export_files(fitted_plan, results.fit_id if results.stored_record else None, rounding)
    return results.write_export(files, output)
