"""Judging a run's models: by their residuals, and out of sample."""

from collections.abc import Mapping, Sequence
from typing import Any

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
from ratefit.run.sources import fitted_book, scoring_source
from ratefit.store.corrections import correct_for_experience_rating
from ratefit.store.results import PerilResults, RunResults
from ratefit.store.run_output import FIT_ID_KEY
from ratefit.store.tables import csv_bytes
from ratefit.tariff.model_choice import tariffs_with_likelihood


def diagnose_run(results: RunResults, names: Sequence[str], by: Sequence[str], save: bool) -> Diagnosis:
    """Return the counts and residuals of each peril, and actual against expected by the columns `by`."""

    def of_book(diagnoses: ByPeril[Diagnosis]) -> Diagnosis:
        found = Diagnosis.from_perils(diagnoses)
        found.actual_expected = whole_book
        results.save_tables(_tables(found), save)
        return found

    # This comes first, so that a wrong column is refused before any peril's files are written.
    whole_book = _actual_expected(results, names, by) if results.perils.is_split else None
    return on_each_peril(results, names, lambda peril, own: _diagnosis(peril, own, by, save)).combine(of_book)


def validate_run(
    results: RunResults,
    names: Sequence[str],
    folds: int | None,
    holdout: DataInput | None,
    holdout_where: Sequence[str],
    reading: Mapping[str, Any] | None,
    claims_file: DataInput | None,
    save: bool,
) -> pd.DataFrame:
    """Return the scores of each peril's models out of sample."""
    from ratefit.analysis.validation.validate import validate

    def of_peril(peril: PerilResults, own_names: list[str]) -> pd.DataFrame:
        run = peril if holdout is None else correct_for_experience_rating(peril, "history")
        source = scoring_source(peril, reading, claims_file)
        table = validate(run.tariffs, run.severities, own_names, folds, holdout, holdout_where, source)
        return peril.store_for_report({"validation": table}, save)[0]

    def of_book(tables: ByPeril[pd.DataFrame]) -> pd.DataFrame:
        table = stack_by_peril(tables.map(lambda each: each.drop(columns=FIT_ID_KEY)))
        table.attrs["unscored"] = [
            f"{peril}: {name}" for peril, own in tables.items() for name in own.attrs["unscored"]
        ]
        return results.store_for_report({"validation": table}, save)[0]

    if results.perils.is_split:  # this tells of the claims that no peril would read
        scoring_source(results, reading, claims_file)
    return on_each_peril(results, names, of_peril).combine(of_book)


def _diagnosis(peril: PerilResults, names: Sequence[str], by: Sequence[str], save: bool) -> Diagnosis:
    models = list[FittedModel]()
    for part, own in model_names_by_component(names, peril.tariffs, peril.severities).items():
        tariffs = peril.tariffs if part == FREQUENCY else peril.severities
        if part == FREQUENCY or own or any(each.model.status != FitStatus.FAILED for each in tariffs.values()):
            models += [tariff.model for tariff in tariffs_with_likelihood(tariffs, own).values()]
    by_column = _actual_expected(peril, names, by)
    with peril.provenance.read() as training:
        found = diagnose(models, training)
    found.actual_expected = by_column
    if save:
        from ratefit.report.plots.base import png, qq_plot

        files = {f"{name}.csv": csv_bytes(table) for name, table in _tables(found).items()}
        for part, points in split_by_component(found.quantiles).items():
            label = [] if part == FREQUENCY else ["Quantile residual"]
            files[f"{Component(part).words.table_prefix}qq.png"] = png(qq_plot, points, *label)
        peril.add_files(files)
    return found


def _tables(found: Diagnosis) -> dict[str, pd.DataFrame]:
    tables = {"counts": found.counts, "qq": found.quantiles, "actual_expected": found.actual_expected}
    return {name: table for name, table in tables.items() if table is not None}


def _actual_expected(results: RunResults, names: Sequence[str], by: Sequence[str]) -> pd.DataFrame | None:
    """Return the table for the models named; or else for the one that prices, and then any others that can."""
    if not by:
        return None
    if not names and (peril := results.perils.unsplit_member):
        chosen = peril.selected_name
        others = [name for name, each in peril.tariffs.items() if each.has_premiums and name != chosen]
        if others:
            names = [chosen, *others] if chosen else others
    return actual_expected_table(fitted_book(results), select_plans(results, names), by)
