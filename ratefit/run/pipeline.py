"""Do the jobs that start from a config: a fit, and the refits of `anova` and `select`.

A fit reads the records, develops and trends their claims, fits and reviews the frequency models and then any severity
models, combines the two into premiums, selects the rates, and tabulates the risk classes. For a book that is split into
perils, it does all that for each peril.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from ratefit.analysis.batch_checks import component_check_failures, premium_check_failures
from ratefit.analysis.diagnostics.drivers import tariff_drivers
from ratefit.analysis.fitting import build_models, fit_models, timed
from ratefit.analysis.premium import combine_components
from ratefit.analysis.review import ComponentReview, class_tables, review_tariffs
from ratefit.analysis.selection.auto_interactions import apply_auto_interactions
from ratefit.analysis.selection.binning import apply_auto_binning
from ratefit.analysis.selection.refit import TermRefitter
from ratefit.analysis.tariff_checks import selected_tariff_notices
from ratefit.config.spec import Config, ModelSpec
from ratefit.data.by_peril import ByPeril
from ratefit.data.claims.severity_records import book_cost_account, cost_table, severity_dataset
from ratefit.data.dataset import Dataset
from ratefit.data.read_plan import ReadPlan
from ratefit.datasets.perils import for_each_peril
from ratefit.datasets.run_record import DriverRecord, RunRecord, SeverityRecord
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import DataSources, TrainingData
from ratefit.errors import RatefitError
from ratefit.glm.model import Model
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.messages import prefix_messages, stage
from ratefit.notices import Notice, distinct_messages, notice, warn
from ratefit.parallel.context import job_executor
from ratefit.parallel.partitions import PartitionLoader
from ratefit.plan.loadings import GROSS_PREMIUM, Loadings
from ratefit.rate_level.adjustments import book_adjustments, peril_adjustments
from ratefit.rate_level.estimate import with_projection
from ratefit.rate_level.tables import with_peril_column
from ratefit.rating.peril_totals import total_premiums_table
from ratefit.run.selection import book_selection_tables, open_current_tariff, select_model_rates
from ratefit.selected_rates.bases import with_current_bases
from ratefit.selected_rates.reconcile import reconcile_current_tariff
from ratefit.selected_rates.selections import UnmatchedNames
from ratefit.selected_rates.selector import check_every_name_is_matched
from ratefit.store.results import BookResults, PerilResults, RunResults
from ratefit.store.run_output import new_run_record
from ratefit.tariff.fitted import ClaimCost, FittedTariff
from ratefit.tariff.load import cost_moments, load_factors
from ratefit.tariff.model_choice import (
    check_model_name,
    known_bias,
    model_notices,
    select_tariff,
    select_tariff_or_fallback,
)
from ratefit.tariff.tables.selected_classes import selected_premiums_table, with_indicated_columns

T = TypeVar("T")

_MAX_OVERDISPERSION = 2  # The selected model gets warnings if the data vary more than this many times as it allows.


class _ComponentInput(NamedTuple):
    """The models that a config declares for the frequency or for the severity, and the records to fit them to."""

    specs: Sequence[ModelSpec]
    dataset: Dataset


class _ComponentFit(NamedTuple):
    """The reviewed fits of the frequency or of the severity."""

    review: ComponentReview
    likelihood_dataset: Dataset  # gives the same sums as the records that were fitted, from what may be fewer rows


def fit_config(config: Config, overrides: DataOverrides) -> RunResults:
    """Read a config's records, fit all its models, and return the results without saving them."""
    start_time = time.perf_counter()
    current = open_current_tariff(config)
    overrides = overrides._replace(current_tariff=current.peril_reader if current else None)
    sources = DataSources(config, overrides)
    with job_executor() as executor:
        book = sources.read(executor.load)
        tables = {}
        if current:
            reconciliation, notices = reconcile_current_tariff(current, book.config, book.plan, book.extract)
            book = book._replace(notices=[*book.notices, *notices])
            tables = {} if reconciliation is None else {"reconciliation": reconciliation}
        results: RunResults
        if book.config.peril_config:
            results = _fit_book(book, overrides, executor.load)
        else:
            _, results, unmatched = _prepare_and_fit(book, overrides, {"reading": time.perf_counter() - start_time})
            check_every_name_is_matched(config.selection.entries, {"": unmatched})
    results.add_selection_tables(tables)
    if current:
        results.set_current_tariff(current)
    return results


def _prepare(training: TrainingData, with_interactions: bool = True) -> TrainingData:
    """Return one peril's records ready to fit: developed and trended, binned, and on any current tariff's bases.

    With `with_interactions`, its models also have the pairs that `interactions: auto` chooses.
    """
    training = with_current_bases(apply_auto_binning(with_projection(training)))
    return apply_auto_interactions(training) if with_interactions else training


def _prepare_and_fit(
    training: TrainingData, overrides: DataOverrides, timings: dict[str, float]
) -> tuple[TrainingData, PerilResults, UnmatchedNames]:
    """Return one peril's prepared records, with what `_fit_peril` returns for them."""
    # These shares of the time are only rough, and are for the progress bar.
    preparation_ends = 0.5 if any(spec.finds_interactions for spec in training.config.all_models) else 0.1
    with stage(0.1, preparation_ends), timed(timings, "preparing"):
        training = _prepare(training)
    with stage(preparation_ends, 1):
        return training, *_fit_peril(training, overrides, timings)


def run_with_refitters(
    config: Config,
    overrides: DataOverrides,
    model_names: Sequence[str],
    job: Callable[[Config, Sequence[TermRefitter]], T],
    with_interactions: bool = True,
) -> tuple[TrainingData, ByPeril[T]]:
    """Read a config's records, and return them with the result of a job for each peril.

    The job is given the peril's config, and a refitter for each model that is named, or for all if none is named.
    A job that searches for pairs itself can do without those of `interactions: auto`.
    """

    def run_job(training: TrainingData, already_logged: Sequence[Notice]) -> T:
        training = _prepare(training, with_interactions)
        refitters = _build_refitters(training, model_names)
        warn(data_notice for data_notice in training.notices if data_notice not in already_logged)
        return job(training.config, refitters)

    def run_job_on_peril(training: TrainingData) -> T:
        with prefix_messages(training.config.roles.peril, raising=False):
            return run_job(training, already_logged=book.notices)

    with job_executor() as executor:
        book = DataSources(config, overrides).read(executor.load)
        _check_model_names(model_names, config, book)
        if not config.peril_config:
            return book, ByPeril.from_unsplit_book(run_job(book, already_logged=()))
        warn(book.notices)
        return book, ByPeril(for_each_peril(book, overrides, executor.load, run_job_on_peril))


def _check_model_names(model_names: Sequence[str], config: Config, book: TrainingData) -> None:
    """Raise if a name is not that of a model in the config, for any peril."""
    configs = [config]
    if config.peril_config and book.claims:
        configs = [config.peril_config(peril) for peril in book.claims.claims_table.perils]
    declared_names = dict.fromkeys(spec.name for peril_config in configs for spec in peril_config.all_models)
    for name in model_names:
        check_model_name(name, declared_names, "config")


def _build_refitters(training: TrainingData, model_names: Sequence[str]) -> list[TermRefitter]:
    """Return a refitter for each of the named models that this peril has, or for all its models if none is named."""
    refitters = []
    for specs, dataset in _component_inputs(training):
        spec_by_name = {spec.name: spec for spec in specs}
        named_specs = [
            spec_by_name[name] for name in dict.fromkeys(model_names or spec_by_name) if name in spec_by_name
        ]
        # Building the models here lets a fault in any of them stop the job before the first fit.
        models = build_models(named_specs, training.variables, dataset)
        workspace = Workspace.for_models(dataset, models, again=True)
        refitters += [TermRefitter(spec, training.variables, workspace) for spec in named_specs]
    return refitters


def _component_inputs(training: TrainingData) -> list[_ComponentInput]:
    """Return the input of the frequency, and then that of the severity if the config has one."""
    config = training.config
    inputs = [_ComponentInput(config.models, training.dataset)]
    if config.severity_models:
        inputs.append(_ComponentInput(config.severity_models, severity_dataset(training.dataset, config.cap)))
    return inputs


def _fit_peril(
    training: TrainingData, overrides: DataOverrides, timings: dict[str, float]
) -> tuple[PerilResults, UnmatchedNames]:
    """Return the reviewed models of one peril, and the names in the selections that it lacks.

    The seconds that each step takes are added to `timings`.
    """
    config = training.config
    inputs = _component_inputs(training)
    # All models are built first, so that a fault in any of them stops the job before the first fit.
    models = [build_models(specs, training.variables, dataset) for specs, dataset in inputs]
    frequency_share = 0.8 if config.severity_models else 1.0
    with stage(0, frequency_share):
        frequency, policies = _fit_component(training, inputs[0], models[0], timings, "tables")
    severity = None
    if config.severity_models:
        with stage(frequency_share, 1):
            severity = _fit_component(training, inputs[1], models[1], timings, "severity tables").review

    tariffs, tables = frequency.tariffs, frequency.tables
    record = new_run_record(training)
    failures = component_check_failures(config.checks, frequency, training.dataset)
    notices = [*training.notices, *config.notices, *_component_notices(frequency, config.settings.get("tariff"))]
    if severity is not None:
        claims = inputs[1].dataset
        failures += component_check_failures(config.checks, severity, claims)
        tariffs, costs, cost_tables, premium_notices = combine_components(
            training, frequency, severity, claims.cost_account
        )
        tables |= cost_tables
        notices += [*_component_notices(severity, config.severity_tariff), *premium_notices]
        failures += premium_check_failures(config.checks, tariffs.values())
        record = record.with_fields(severity=_severity_record(training, claims, costs))

    with timed(timings, "classes"):
        tables |= class_tables(list(tariffs.values()), frequency.groups, policies)
    selected = select_tariff_or_fallback(tariffs, config.settings.get("tariff"))
    with timed(timings, "checks"):
        notices += selected_tariff_notices(selected, training, frequency.groups, policies)
    with timed(timings, "selections"):
        selection = select_model_rates(training, tariffs, selected, frequency.groups)
    tariffs = dict(selection.tariffs)
    selected = tariffs[selected.name]
    notices += selection.notices
    record = _with_drivers(record, selected, training.dataset if selected.selected else policies)
    selection_tables = {name: with_peril_column(table, config.roles.peril) for name, table in selection.tables.items()}
    with timed(timings, "selected classes"):
        tables["premiums"] = _charged_premiums(tables["premiums"], list(tariffs.values()), training)
    if rate_level_tables := _rate_level_tables(training, selected):
        tables |= rate_level_tables
        record = record.with_fields(rate_level_tables=list(rate_level_tables))
    if not config.roles.peril:
        notices += _loadings_notices(tables, config)
    notices = [replace(fit_notice, peril=config.roles.peril) for fit_notice in (*notices, *failures)]
    record = record.with_notices([*notices, *config.notice_policy.failures(notices)], config.notice_policy)
    results = PerilResults(
        record.with_fields(timings=timings),
        tables,
        frames=overrides.frames,
        tariffs=tariffs,
        severities={} if severity is None else severity.tariffs,
    )
    results.add_selection_tables(selection_tables)
    return results, selection.unmatched


def _rate_level_tables(training: TrainingData, selected: FittedTariff) -> dict[str, pd.DataFrame]:
    """Return one peril's tables of development, trend and adjustments, if its config has any key for the rate level."""
    roles = training.config.roles
    loadings = Loadings.from_settings(training.config.settings)
    tables = dict(training.rate_level_tables)
    if (roles.timing or loadings) and selected.has_premiums:
        # A peril has no loadings of its own, since they apply to the sum over the perils.
        tables["adjustments"] = peril_adjustments(selected, training.dataset, None if roles.peril else loadings)
    return {name: with_peril_column(table, roles.peril) for name, table in tables.items()}


def _loadings_notices(tables: Mapping[str, pd.DataFrame], config: Config) -> list[Notice]:
    loadings = Loadings.from_settings(config.settings)
    if loadings is None or "adjustments" not in tables:
        return []
    steps = tables["adjustments"]
    return list(loadings.fixed_expense_notices(steps["per_policy_year"][steps["step"] == "premium"].item()))


def _charged_premiums(indicated: pd.DataFrame, tariffs: Sequence[FittedTariff], training: TrainingData) -> pd.DataFrame:
    """Return one peril's table of `premiums.csv`, given that of the models' own rates without any loadings."""
    if not any(tariff.selected for tariff in tariffs):
        return _with_gross_premium(indicated, training.config)
    selected = selected_premiums_table(indicated, tariffs, training.dataset)
    return with_indicated_columns(*(_with_gross_premium(table, training.config) for table in (selected, indicated)))


def _with_gross_premium(premiums: pd.DataFrame, config: Config) -> pd.DataFrame:
    """Return the table of `premiums.csv` with the gross premium of each class, if the whole book has loadings."""
    loadings = Loadings.from_settings(config.settings)
    if loadings is None or config.roles.peril:
        return premiums
    return premiums.assign(**{GROSS_PREMIUM: loadings.gross_premium(premiums["premium"].to_numpy(float))})


def _fit_component(
    training: TrainingData,
    component: _ComponentInput,
    models: Sequence[Model],
    timings: dict[str, float],
    review_step: str,
) -> _ComponentFit:
    """Fit the models of the frequency or of the severity, and review them. The review is timed as `review_step`."""
    config = training.config
    workspace = Workspace.for_models(component.dataset, models)
    with stage(0, 0.85):
        fits = fit_models(component.specs, models, workspace, training.starts, timings)
    tariffs = [FittedTariff.from_model(fit, config.average_cost, config.rebalance) for fit in fits]
    likelihood_dataset = workspace.likelihood_dataset
    del workspace  # This frees what the fits cached, before the review needs memory of its own.
    with stage(0.85, 1), timed(timings, review_step):
        return _ComponentFit(review_tariffs(tariffs, training.variables, likelihood_dataset), likelihood_dataset)


def _severity_record(
    training: TrainingData, claims: Dataset, costs: Mapping[str, Mapping[str, ClaimCost]]
) -> SeverityRecord:
    """Return the severity's entry in `run.json`, with a load for each pair of a severity and a frequency model."""
    loads: dict[str, Any] = {}
    for severity_name, cost_by_frequency in costs.items():
        loads[severity_name] = {frequency_name: cost.load for frequency_name, cost in cost_by_frequency.items()}
    moments = training.dataset.blocks.total(cost_moments)
    record = SeverityRecord(records_digest=claims.digest, loads=loads, cost_moments=moments.tolist())
    if training.config.roles.projection:
        return record.with_fields(projected_load_factors=load_factors(training.dataset, training.config.cap))
    return record


def _with_drivers(record: RunRecord, selected: FittedTariff, policies: Dataset) -> RunRecord:
    """Return the record with how widely each term spreads the selected tariff's premiums, if it has premiums."""
    if not selected.has_premiums:
        return record
    drivers = [
        DriverRecord(term=driver.term, spread=driver.spread, low=driver.low, high=driver.high)
        for driver in tariff_drivers(selected, policies)
    ]
    return record.with_fields(drivers=drivers)


def _component_notices(review: ComponentReview, declared_model: str | None) -> Iterator[Notice]:
    """Yield the notices of each model of one component, and then those on the choice of its selected model."""
    yield from model_notices(tariff.model for tariff in review.tariffs.values())
    try:
        selected, _, selection_notices = select_tariff(review.tariffs, declared_model)
    except RatefitError:
        return  # The models' own notices already say why none can price.
    yield from selection_notices
    if reason := known_bias(selected.model):
        message = (
            f"it is selected, although it {reason}, so some premiums are materially wrong. Its own notice has the "
            "remedy."
        )
        yield notice("biased-model-selected", message).for_model(selected.name)
    if _is_strongly_overdispersed(selected.model):
        for model_notice in _overdispersion_notices(selected.model):
            yield model_notice.for_model(selected.name)


def _is_strongly_overdispersed(model: FittedModel) -> bool:
    statistics = model.statistics
    if statistics.excess_variance > _MAX_OVERDISPERSION:
        return True
    return model.family.sensitive_to_large_values and statistics.pearson_scale > _MAX_OVERDISPERSION


def _overdispersion_notices(model: FittedModel) -> Iterator[Notice]:
    """Yield warnings of what strong overdispersion may do to a model's standard errors and relativities."""
    if understated_errors := model.understated_errors_notice("its standard errors"):
        yield understated_errors
    has_terms = len(model.layouts["mean"].effects) > 1  # The first effect is the intercept.
    if model.family.sensitive_to_large_values and not model.statistics.capped and has_terms:
        yield notice(
            "heavy-tail",
            "the claim amounts have so heavy a tail that a few large claims may determine its relativities. "
            "Set a `cap` under `severity`.",
        )
    if model.is_panel and model.shrinkage:
        yield notice(
            "scatter-within-policy",
            "the claim counts are overdispersed within a policy, so a term that varies within policies may be fitting "
            "noise. Use `validate` to compare that term with a straight line or with fewer levels.",
        )


def _fit_book(book: TrainingData, overrides: DataOverrides, load: PartitionLoader) -> BookResults:
    """Fit each peril of a book in turn, and return their results with the book's totals.

    Only a peril's results and its read plan are kept, so its records are freed before those of the next are read.
    """

    def fit_one_peril(training: TrainingData) -> tuple[PerilResults, UnmatchedNames, ReadPlan]:
        training, results, unmatched = _prepare_and_fit(training, overrides, timings={})
        return results, unmatched, training.plan

    fits = for_each_peril(book, overrides, load, fit_one_peril)
    perils = {name: results for name, (results, _, _) in fits.items()}
    read_plans = {name: read_plan for name, (_, _, read_plan) in fits.items()}
    check_every_name_is_matched(book.config.selection.entries, {name: fit[1] for name, fit in fits.items()})
    record = new_run_record(book).with_fields(perils=list(perils))
    record = record.with_notices(_book_notices(book, perils), book.config.notice_policy)
    tariffs = {name: results.selected_tariff for name, results in perils.items()}
    premiums = total_premiums_table(book, tariffs, read_plans, load)
    peril_costs = [results.tables["cost"] for results in perils.values()]
    cost = cost_table(book_cost_account(book.dataset.cost_account, peril_costs))
    tables = {"premiums": _with_gross_premium(premiums, book.config), "cost": cost}
    if rate_level_tables := _book_rate_level_tables(book, perils, read_plans, load):
        tables |= rate_level_tables
        record = record.with_fields(rate_level_tables=list(rate_level_tables))
    if any(tariff.selected for tariff in tariffs.values()):
        indicated = {name: replace(tariff, selected=None) for name, tariff in tariffs.items()}
        premiums = total_premiums_table(book, indicated, read_plans, load)
        tables["premiums"] = with_indicated_columns(tables["premiums"], _with_gross_premium(premiums, book.config))
    results = BookResults(record, tables, frames=overrides.frames, members=perils)
    results.add_selection_tables(book_selection_tables(perils))
    return results


def _book_rate_level_tables(
    book: TrainingData, perils: Mapping[str, PerilResults], read_plans: Mapping[str, ReadPlan], load: PartitionLoader
) -> dict[str, pd.DataFrame]:
    """Return the perils' rate-level tables one below another. The adjustments end with those of the whole book."""
    parts = defaultdict(list)
    for results in perils.values():
        for name in results.record.rate_level_tables:
            parts[name].append(results.tables[name])
    if len(parts.get("adjustments", ())) == len(perils):
        rates = [(results.selected_tariff, read_plans[name]) for name, results in perils.items()]
        loadings = Loadings.from_settings(book.config.settings)
        totals = book_adjustments(book, parts["adjustments"], rates, loadings, load)
        parts["adjustments"].append(with_peril_column(totals, None))
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def _book_notices(book: TrainingData, perils: Mapping[str, PerilResults]) -> list[Notice]:
    """Return the notices on the whole book's data, and then each peril's notices that do not repeat one of those."""
    notices = [*book.notices, *book.config.notice_policy.failures(book.notices)]
    book_messages = distinct_messages(notices)
    for name, results in perils.items():
        for peril_notice in results.notices:
            if peril_notice.message not in book_messages:
                notices.append(peril_notice.for_peril(name))
    return notices
