"""Price with a run: write predictions, measure the rate impact, and export the rating plan."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ratefit.data.by_peril import ByPeril
from ratefit.data.conditions import parse_conditions
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError, quoted
from ratefit.io.spec import DataSpec
from ratefit.messages import prefix_messages, progress
from ratefit.notice_codes import NoticeSeverity
from ratefit.notices import Notice, notice, warn, warn_of
from ratefit.rating.comparison import RateComparison
from ratefit.rating.impact import Impact, ImpactOptions, measure_impact
from ratefit.rating.predict import Predictions
from ratefit.run.plans import select_plan, select_plans
from ratefit.run.sources import NewData, fitted_book, scoring_source
from ratefit.store.prediction_files import check_destination, write_predictions
from ratefit.store.results import PlanResults, RunResults
from ratefit.store.run_folder import relative_path
from ratefit.store.run_output import COST_TABLES, FIT_TABLES, RATE_LEVEL_TABLES, SELECTION_TABLES
from ratefit.store.tables import csv_chunks
from ratefit.tariff.fitted import FittedPlan
from ratefit.tariff.model_choice import model_notices
from ratefit.wording import argument

_PREDICTIONS_FILE = "predictions.csv"


class _CurrentRun(NamedTuple):
    """What an impact's summary records of the run that gave the current premiums. For a column, all are None."""

    name: str | None = None
    # With these two, the report can open that run again and check that it has not been refitted.
    folder: str | None = None  # relative to the folder of the run that gives the proposed premiums
    fit_id: str | None = None


def predict_rows(
    results: RunResults,
    data: DataInput,
    model_names: Sequence[str],
    history: DataInput | None,
    source: ScoringSource,
    intervals: bool,
    explain: bool,
) -> Predictions:
    """Return the predictions for the rows of `data`, which are priced in blocks as they are iterated over."""
    plans = select_plans(results, model_names, needs_risk_level=history is not None)
    return Predictions(plans, data, history, source, intervals, explain)


def predict_to_file(
    results: RunResults,
    data: DataInput,
    model_names: Sequence[str],
    history: DataInput | None,
    source: ScoringSource,
    intervals: bool,
    explain: bool,
    output: Path | None,
    bom: bool,
) -> Predictions:
    """Write predictions to `output`, or else into the run folder if that can be done, and return them."""
    if output is not None:
        check_destination(output, _input_files(data, history, source), _fit_table_files(results))
    predictions = predict_rows(results, data, model_names, history, source, intervals, explain)
    progress("Writing the predictions")
    if output is None:
        _save_in_run_folder(results, predictions, bom)
    else:
        predictions.path = output
        write_predictions(output, predictions, bom or results.has_csv_bom)
    return predictions


def _input_files(data: DataInput, history: DataInput | None, source: ScoringSource) -> list[DataSpec]:
    """Return the files that the fit read, and those that this prediction reads."""
    specs = [fitted.spec for fitted in source.provenance.sources.values()] if source.provenance else []
    for file_or_frame in (data, history, source.claims):
        if isinstance(file_or_frame, str | os.PathLike):
            specs.append(DataSpec(os.fsdecode(file_or_frame)))
    return specs


def _fit_table_files(results: RunResults) -> list[Path]:
    if results.folder is None:
        return []
    names = (*FIT_TABLES, *COST_TABLES, *RATE_LEVEL_TABLES, *SELECTION_TABLES)
    return [results.folder / f"{name}.csv" for name in names]


def _save_in_run_folder(results: RunResults, predictions: Predictions, bom: bool) -> None:
    """Write `predictions.csv`, unless there is no run folder or that file is the input. A failure is only a warning."""
    folder = results.folder
    if folder is None or folder.resolve() / _PREDICTIONS_FILE in [path.resolve() for path in predictions.extract.paths]:
        return
    try:
        results.add_files({_PREDICTIONS_FILE: csv_chunks(predictions)}, bom)
        predictions.path = folder / _PREDICTIONS_FILE
    except RatefitError as error:
        warn_of("predictions-not-saved", f"The predictions are not saved. {error}")


def run_rate_impact(
    results: RunResults,
    model: str | None,
    against: str | RunResults | None,
    data: DataInput | None,
    options: ImpactOptions,
    by: Sequence[str],
    where: Sequence[str],
    new_data: NewData,
    save: bool,
) -> Impact:
    """Return the rate impact of the proposed premiums, on `data` or else on the fitted book.

    `against` gives the current premiums, as the name of a column or as another run. None stands for the config's
    `current_tariff`.
    """
    if data is None:
        _check_fitted_book_is_usable(results, new_data)
    options.validate()
    conditions = parse_conditions(argument("where"), where)
    proposed = select_plan(results, model)
    current: str | FittedPlan
    if isinstance(against, str):
        current = against
        current_run = _CurrentRun()
        if options.rate_change is not None:
            warn(_off_level_notices(results, against))
    elif against is None:
        assert results.current_tariff is not None
        current = FittedPlan(results.current_tariff.plan, ByPeril({}))
        current_run = _CurrentRun(results.current_tariff.name)
    else:
        with prefix_messages(argument("against_run")):
            current = select_plan(against, None)
        current_run = _identify_current_run(against, current, results.folder)
    source = scoring_source(results, new_data)
    if data is None:
        comparison = RateComparison(fitted_book(results), proposed, current, fitted=True)
    else:
        comparison = RateComparison.from_file(data, source, proposed, current)
    impact = measure_impact(comparison.where(conditions), options, by)
    impact.summary |= {
        "against_run": current_run.name,
        "where": [condition.text for condition in conditions],
        "against_folder": current_run.folder,
        "against_fit": current_run.fit_id,
        "against_current_tariff": against is None,
    }
    results.store_impact(impact, save)
    return impact


def _off_level_notices(results: RunResults, column: str) -> Iterator[Notice]:
    """Yield a notice if a column has the premiums as they were charged, before the config's rate changes."""
    indication = (results.record.config.get("indication") if results.stored_record else None) or {}
    premium_columns = (indication.get("annual_premium"), indication.get("earned_premium"))
    if indication.get("rate_changes") and column in premium_columns:
        yield notice(
            "premium-not-on-level",
            f"The rate change is applied to {quoted(column)} as it was charged, whereas an indicated change is to "
            "premiums at today's rates. For policies from before the last of `rate_changes`, compare with a column or "
            "a run that has today's rates.",
        )


def _check_fitted_book_is_usable(results: RunResults, new_data: NewData) -> None:
    """Raise if an impact cannot be measured on the fitted book: there is none, or options for a file were given."""
    if new_data.as_of is not None:
        raise RatefitError(f"{argument('as_of')} goes with {argument('data')}. The fit's own claims keep their date.")
    if new_data.claims_file is not None or any((new_data.reading or {}).values()):
        raise RatefitError(
            f"{argument('claims_file')} and {argument('reading')} go with {argument('data')}. The fit's own "
            "files are read as they were."
        )
    if results.stored_record is None:
        raise RatefitError(
            "A model file or a rating plan on its own has no records to compare the premiums on.\n"
            f"Name a file of policies, as {argument('data')}."
        )


def _identify_current_run(current: RunResults, current_plan: FittedPlan, proposed_folder: Path | None) -> _CurrentRun:
    """Return the name of the run that gives the current premiums, and its location if both runs are saved."""
    if isinstance(current, PlanResults):
        return _CurrentRun(str(current.file))  # Two plans of one fit have the same model name, but different files.
    if current.folder is None:
        return _CurrentRun(current_plan.plan.name)
    name = current.folder.resolve().name
    if proposed_folder is None:
        return _CurrentRun(name)
    return _CurrentRun(name, relative_path(current.folder, proposed_folder), current.fit_id)


def export_run(results: RunResults, model: str | None, digits: int | None, output: Path | None) -> Path:
    """Write the export, with its relativities rounded to `digits` decimals unless that is None. Return its folder."""
    from ratefit.export.folder import check_digits, export_files

    check_digits(digits)
    if digits is not None and isinstance(results, PlanResults):
        raise RatefitError(
            f"{argument('round')} keeps the total of the fitted book, which a plan on its own does not know.\n"
            "Add a `rounding` to the plan's adjustments instead, and then a `factor` if the total must stay the same."
        )
    fitted_plan = select_plan(results, model)
    serious_notices = _repeat_serious_notices(results, fitted_plan)
    rounding = None if digits is None else (int(digits), fitted_book(results))
    fit_id = results.fit_id if results.stored_record else None
    files = export_files(fitted_plan, fit_id, rounding, serious_notices, results.fitted_volume)
    return results.write_export(files, output)


def _repeat_serious_notices(results: RunResults, fitted_plan: FittedPlan) -> list[Notice]:
    """Return the fit's serious notices about the data and about the plan's models, and log them again."""
    if isinstance(results, PlanResults):
        warn(results.serious_notices)
        return list(results.serious_notices)
    models_by_peril = {peril or None: tariff.models for peril, tariff in fitted_plan.tariffs.labelled_items()}
    logged_notices = model_notices(model for models in models_by_peril.values() for model in models)
    fit_notices = results.notices if results.stored_record else logged_notices

    def concerns_plan(item: Notice) -> bool:
        models = models_by_peril.get(item.peril) or models_by_peril.get(None, [])
        return item.model is None or item.model in [model.name for model in models]

    serious = [item for item in fit_notices if item.severity is NoticeSeverity.SERIOUS and concerns_plan(item)]
    # Selecting the plan has already logged its models' own notices.
    warn(
        item
        for item in serious
        if not any((item.code, item.model) == (seen.code, seen.model) for seen in logged_notices)
    )
    return list({item.message: item for item in serious}.values())
