"""The jobs that start from a config: the records, each half of the premium, and with perils all that for each."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from ratefit.analysis.batch_checks import component_check_failures, premium_check_failures
from ratefit.analysis.diagnostics.drivers import tariff_drivers
from ratefit.analysis.premium import combine_components
from ratefit.analysis.review import ComponentReview, build_models, class_tables, fit_models, review_tariffs, timed
from ratefit.analysis.selection.binning import apply_auto_binning
from ratefit.analysis.selection.refit import TermRefitter
from ratefit.component import Component
from ratefit.config.spec import Config, ModelSpec
from ratefit.data.by_peril import ByPeril
from ratefit.data.claims.severity_records import book_cost_account, cost_table, severity_dataset
from ratefit.data.dataset import Dataset
from ratefit.datasets.perils import for_each_peril
from ratefit.datasets.run_record import DriverRecord, SeverityRecord
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import DataSources, TrainingData
from ratefit.errors import RatefitError
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.messages import naming_peril
from ratefit.notices import Notice, distinct_messages, notice, warn
from ratefit.parallel.context import job_executor
from ratefit.parallel.partitions import PartitionLoader
from ratefit.rating.peril_totals import total_premiums_table
from ratefit.store.results import BookResults, PerilResults, RunResults
from ratefit.store.run_output import new_run_record
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import check_model_name, model_notices, select_tariff, select_tariff_or_fallback

T = TypeVar("T")


def fit_config(config: Config, given: DataOverrides) -> RunResults:
    started, opened = time.perf_counter(), DataSources(config, given)
    with job_executor() as workers:
        book = opened.read(workers.load)
        if book.config.peril_config:
            return _of_perils(book, given, workers.load)
        return _fitted(apply_auto_binning(book), given, {"reading": time.perf_counter() - started})


def run_with_refitters(
    config: Config, given: DataOverrides, names: Sequence[str], job: Callable[[Config, Sequence[TermRefitter]], T]
) -> tuple[TrainingData, ByPeril[T]]:
    """Return the book, and for each peril the result of a job on the models named, or else on all."""

    def done(training: TrainingData, told: Sequence[Notice]) -> T:
        own, refitters = (training := apply_auto_binning(training)).config, []
        for specs, dataset in _halves(training):
            by_name = {spec.name: spec for spec in specs}
            chosen = [by_name[name] for name in dict.fromkeys(names or by_name) if name in by_name]
            models = build_models(chosen, training.variables, dataset)  # a fault stops the job before any fit
            workspace = Workspace.for_models(dataset, models, again=True)
            refitters += [TermRefitter(spec, training.variables, workspace) for spec in chosen]
        warn(each for each in training.notices if each not in told)
        return job(own, refitters)

    def of_peril(training: TrainingData) -> T:
        with naming_peril(training.config.roles.peril, raising=False):
            return done(training, book.notices)

    with job_executor() as workers:
        book = DataSources(config, given).read(workers.load)
        configs = (
            list(map(config.peril_config, book.claims.claims_table.perils))
            if config.peril_config and book.claims
            else [config]
        )
        for name in names:
            check_model_name(name, dict.fromkeys(spec.name for each in configs for spec in each.all_models), "config")
        if not config.peril_config:
            return book, ByPeril.from_unsplit_book(done(book, ()))
        warn(book.notices)
        return book, ByPeril(for_each_peril(book, given, workers.load, of_peril))


def _halves(training: TrainingData) -> list[tuple[Sequence[ModelSpec], Dataset]]:
    config, policies = training.config, training.dataset
    return [
        (config.models, policies),
        *([(config.severity_models, severity_dataset(policies, config.cap))] if config.severity_models else []),
    ]


def _fitted(training: TrainingData, given: DataOverrides, seconds: dict[str, float]) -> PerilResults:
    config, policies, terms = training.config, training.dataset, training.variables
    halves = _halves(training)
    models = [build_models(specs, terms, dataset) for specs, dataset in halves]  # a fault stops the job before any fit
    reviews: list[ComponentReview] = []
    for (specs, dataset), own in zip(halves, models, strict=True):
        fits = fit_models(specs, own, workspace := Workspace.for_models(dataset, own), seconds)
        unreviewed = [FittedTariff.from_model(each, config.average_cost, config.rebalance) for each in fits]
        dataset = workspace.likelihood_dataset  # the same sums, from what may be fewer rows
        del workspace
        with timed(seconds, "severity tables" if reviews else "tables"):
            reviews.append(review_tariffs(unreviewed, terms, dataset))
        if dataset.roles.component is Component.FREQUENCY:
            policies = dataset
    failures = [
        line
        for (_, dataset), own in zip(halves, reviews, strict=True)
        for line in component_check_failures(config.checks, own, dataset)
    ]
    tariffs, tables, record = reviews[0].tariffs, reviews[0].tables, new_run_record(training)
    notices = [*training.notices, *config.notices, *_warnings(reviews[0], config.settings.get("tariff"))]
    if config.severity_models:
        claims = halves[1][1]
        tariffs, costs, own_tables, own_warnings = combine_components(
            training, reviews[0], reviews[1], claims.cost_account
        )
        tables |= own_tables
        notices += [*_warnings(reviews[1], config.severity_tariff), *own_warnings]
        failures += premium_check_failures(config.checks, tariffs.values())
        loads: dict[str, Any] = {name: {key: each.load for key, each in own.items()} for name, own in costs.items()}
        record = record.with_fields(severity=SeverityRecord(records_digest=claims.digest, loads=loads))
    with timed(seconds, "classes"):
        tables |= class_tables(list(tariffs.values()), reviews[0].groups, policies)
    if (priced := select_tariff_or_fallback(tariffs, config.settings.get("tariff"))).has_premiums:
        record = record.with_fields(
            drivers=[
                DriverRecord(term=each.term, spread=each.spread, low=each.low, high=each.high)
                for each in tariff_drivers(priced, policies)
            ]
        )
    notices = [replace(each, peril=config.roles.peril) for each in (*notices, *failures)]
    record = record.with_notices([*notices, *config.notice_policy.failures(notices)], config.notice_policy)
    severities = reviews[1].tariffs if config.severity_models else {}
    return PerilResults(
        record.with_fields(timings=seconds), tables, frames=given.frames, tariffs=tariffs, severities=severities
    )


def _warnings(half: ComponentReview, declared: str | None) -> Iterator[Notice]:
    yield from model_notices(tariff.model for tariff in half.tariffs.values())
    with suppress(RatefitError):  # the models' own warnings say why none can price
        chosen, _, passed_over = select_tariff(half.tariffs, declared)
        yield from passed_over
        found = chosen.model.statistics
        if found.excess_variance > 2 or (chosen.model.family.sensitive_to_large_values and found.pearson_scale > 2):
            yield from (doubt.for_model(chosen.name) for doubt in _scatter(chosen.model) if doubt)


def _scatter(model: FittedModel) -> Iterator[Notice | None]:
    yield model.understated_errors_notice("its standard errors")
    if (
        model.family.sensitive_to_large_values
        and not model.statistics.capped
        and len(model.layouts["mean"].effects) > 1
    ):
        yield notice(
            "heavy-tail", "with so heavy a tail, a few claims may set its relativities. Set a `cap` under `severity`."
        )
    if model.is_panel and model.shrinkage:
        yield (
            notice(
                "scatter-within-policy",
                "the counts scatter too much within a policy, so a term that changes within policies may follow noise. "
                "Check it with `validate` against a slope or fewer levels.",
            )
        )


def _of_perils(book: TrainingData, given: DataOverrides, load: PartitionLoader) -> RunResults:
    """Only each peril's results and its plan are kept, so the records of one are gone before the next is read."""
    done = for_each_peril(
        book, given, load, lambda own: (_fitted(ready := apply_auto_binning(own), given, {}), ready.plan)
    )
    perils = {name: results for name, (results, _) in done.items()}
    policy = book.config.notice_policy
    notices = [*book.notices, *policy.failures(book.notices)]
    shared = distinct_messages(notices)
    for name, results in perils.items():
        notices += [each.for_peril(name) for each in results.notices if each.message not in shared]
    record = new_run_record(book).with_fields(perils=list(perils)).with_notices(notices, policy)
    tariffs, plans = (
        {name: each.selected_tariff for name, each in perils.items()},
        {name: plan for name, (_, plan) in done.items()},
    )
    tables = {"premiums": total_premiums_table(book, tariffs, plans, load)}
    tables["cost"] = cost_table(
        book_cost_account(book.dataset.cost_account, [each.tables["cost"] for each in perils.values()])
    )
    return BookResults(record, tables, frames=given.frames, members=perils)
