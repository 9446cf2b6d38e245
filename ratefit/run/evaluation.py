"""Evaluate a run's models: by their residuals and A/E for `diagnose`, and out of sample for `validate`."""

from collections.abc import Sequence

import pandas as pd

from ratefit.analysis.components import FREQUENCY, model_names_by_component, split_by_component, stack_by_peril
from ratefit.analysis.diagnostics.actual_expected import actual_expected_table
from ratefit.analysis.diagnostics.residuals import Diagnosis, diagnose
from ratefit.component import Component
from ratefit.data.by_peril import ByPeril
from ratefit.datasets.sources import DataInput
from ratefit.glm.result import FitStatus, FittedModel
from ratefit.run.each_peril import on_each_peril
from ratefit.run.plans import select_plans
from ratefit.run.sources import NewData, fitted_book, scoring_source
from ratefit.store.corrections import correct_for_experience_rating
from ratefit.store.results import PerilResults, RunResults
from ratefit.store.run_output import FIT_ID_KEY
from ratefit.store.tables import csv_bytes
from ratefit.tariff.model_choice import tariffs_with_likelihood


def diagnose_run(results: RunResults, model_names: Sequence[str], by: Sequence[str], save: bool) -> Diagnosis:
    """Return the observed and expected claim counts and the residuals of each peril, and A/E by the columns `by`."""
    # This comes first, so that a wrong column is refused before any peril's files are written.
    book_actual_expected = _actual_expected(results, model_names, by) if results.perils.is_split else None

    def combine_perils(diagnoses: ByPeril[Diagnosis]) -> Diagnosis:
        diagnosis = Diagnosis.from_perils(diagnoses)
        diagnosis.actual_expected = book_actual_expected
        results.save_tables(_tables_to_save(diagnosis), save)
        return diagnosis

    diagnoses = on_each_peril(results, model_names, lambda peril, names: _diagnose_peril(peril, names, by, save))
    return diagnoses.combine(combine_perils)


def validate_run(
    results: RunResults,
    model_names: Sequence[str],
    folds: int | None,
    holdout: DataInput | None,
    holdout_where: Sequence[str],
    new_data: NewData,
    save: bool,
) -> pd.DataFrame:
    """Return the out-of-sample scores of each peril's models, by cross-validation or on a hold-out."""
    from ratefit.analysis.validation.validate import validate

    def validate_peril(peril: PerilResults, names: list[str]) -> pd.DataFrame:
        corrected = peril if holdout is None else correct_for_experience_rating(peril, "history")
        source = scoring_source(peril, new_data)
        scores = validate(corrected.tariffs, corrected.severities, names, folds, holdout, holdout_where, source)
        return peril.store_for_report({"validation": scores}, save)[0]

    def combine_perils(peril_scores: ByPeril[pd.DataFrame]) -> pd.DataFrame:
        scores = stack_by_peril(peril_scores.map(lambda table: table.drop(columns=FIT_ID_KEY)))
        scores.attrs["unscored"] = [
            f"{peril}: {name}" for peril, table in peril_scores.items() for name in table.attrs["unscored"]
        ]
        return results.store_for_report({"validation": scores}, save)[0]

    if results.perils.is_split:
        # This call is made for its warning, of any claims that belong to none of the run's perils.
        scoring_source(results, new_data)
    return on_each_peril(results, model_names, validate_peril).combine(combine_perils)


def _diagnose_peril(peril: PerilResults, model_names: Sequence[str], by: Sequence[str], save: bool) -> Diagnosis:
    """Return the diagnosis of one peril, and write its tables and QQ plots if `save` is true."""
    models = _models_to_diagnose(peril, model_names)
    actual_expected = _actual_expected(peril, model_names, by)
    with peril.provenance.read() as training:
        diagnosis = diagnose(models, training)
    diagnosis.actual_expected = actual_expected
    if save:
        csv_files = {f"{name}.csv": csv_bytes(table) for name, table in _tables_to_save(diagnosis).items()}
        peril.add_files(csv_files | _draw_qq_plots(diagnosis.quantiles))
    return diagnosis


def _models_to_diagnose(peril: PerilResults, model_names: Sequence[str]) -> list[FittedModel]:
    """Return the frequency and severity models that are named, or else all that have a likelihood."""
    models: list[FittedModel] = []
    for component, names in model_names_by_component(model_names, peril.tariffs, peril.severities).items():
        tariffs = peril.tariffs if component == FREQUENCY else peril.severities
        have_all_failed = all(tariff.model.status == FitStatus.FAILED for tariff in tariffs.values())
        if component != FREQUENCY and not names and have_all_failed:
            continue  # The frequency can still be diagnosed.
        models += [tariff.model for tariff in tariffs_with_likelihood(tariffs, names).values()]
    return models


def _draw_qq_plots(quantiles: pd.DataFrame) -> dict[str, bytes]:
    """Return a PNG file for each component, by its file name."""
    from ratefit.report.plots.base import png, qq_plot

    plots = {}
    for component, points in split_by_component(quantiles).items():
        file_name = f"{Component(component).words.table_prefix}qq.png"
        if component == FREQUENCY:
            plots[file_name] = png(qq_plot, points)
        else:  # Claim amounts are continuous, so their residuals are not randomised.
            plots[file_name] = png(qq_plot, points, "Quantile residual")
    return plots


def _tables_to_save(diagnosis: Diagnosis) -> dict[str, pd.DataFrame]:
    tables = {"counts": diagnosis.counts, "qq": diagnosis.quantiles, "actual_expected": diagnosis.actual_expected}
    return {name: table for name, table in tables.items() if table is not None}


def _actual_expected(results: RunResults, model_names: Sequence[str], by: Sequence[str]) -> pd.DataFrame | None:
    """Return A/E by the columns `by`, or None if there are no such columns.

    If no model is named, the selected model is used. In a book that is not split, every other model that gives
    premiums follows it.
    """
    if not by:
        return None
    peril = results.perils.unsplit_member
    if peril and not model_names:
        selected = peril.selected_name
        others = [name for name, tariff in peril.tariffs.items() if tariff.has_premiums and name != selected]
        if others:
            model_names = [selected, *others] if selected else others
    return actual_expected_table(fitted_book(results), select_plans(results, model_names), by)
