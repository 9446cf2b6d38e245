"""This module estimates a peril's projection from its records, and puts the records on that basis.

Development comes first, then the trends of the developed claims. Under a cap the two depend on each other, since the
capped triangle needs the severity trend.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import pandas as pd

from ratefit import limits
from ratefit.arrays import Z_95
from ratefit.component import Component
from ratefit.config.rate_level_schema import Rates
from ratefit.config.spec import Config, ModelSpec, RateLevelSpec
from ratefit.data.calendar_time import date_ending_at, end_of, start_of
from ratefit.data.columns.hints import is_cover_period
from ratefit.data.dataset import Dataset
from ratefit.data.projection import DevelopmentPattern, Projection, Timing, Trend
from ratefit.data.records import Records
from ratefit.data.roles import ColumnRoles
from ratefit.data.times import project_amounts, project_rows
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError, quoted
from ratefit.messages import progress
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import Partitions
from ratefit.rate_level import checks, tables
from ratefit.rate_level.development import factors
from ratefit.rate_level.development.chain_ladder import DevelopmentFactors
from ratefit.rate_level.development.developer import Developer
from ratefit.rate_level.pooled_records import PooledRecords
from ratefit.rate_level.trend import MIN_YEARS, frequency_trend, has_enough_years, severity_trend
from ratefit.rate_level.trend_regression import TrendFit


class _Task(NamedTuple):
    """What the estimation needs of a config. It is small, so that it can be sent to a worker."""

    spec: RateLevelSpec
    roles: ColumnRoles
    timing: Timing
    models: dict[Component, Sequence[ModelSpec]]
    cap: float | None
    supplied: dict[str, DevelopmentFactors]
    has_booking_dates: bool
    time_variable: str | None  # a rating variable that is itself the year or the start of cover
    locations: dict[str, str]  # where some keys are in the config, for messages

    def selected_trend(self, component: Component) -> Trend | None:
        return self.spec.frequency_trend if component is Component.FREQUENCY else self.spec.severity_trend


class _Estimate(NamedTuple):
    """A projection, with the tables and the notices of its estimation."""

    projection: Projection
    tables: dict[str, pd.DataFrame]
    notices: list[Notice]


def with_projection(training: TrainingData) -> TrainingData:
    """Return a peril's training data with its claims developed and trended, if its config asks for either."""
    timing = training.config.roles.timing
    if timing is None:
        return training
    progress("Developing and trending the claims")
    development = training.config.rate_level.development
    supplied = {}
    if development and timing.as_of:
        supplied = factors.supplied_factors(development, timing.as_of, bool(training.config.roles.amount))
    claims = training.claims.claims_table if training.claims else None
    blocks = training.dataset.blocks.reduce_remote(lambda records: [records])
    estimate = compute(
        _estimate, _task(training, timing, supplied), blocks, claims and claims.claims, claims and claims.history
    )
    roles = training.config.roles.with_timing(projection=estimate.projection)
    return training._replace(
        config=replace(training.config, roles=roles),
        dataset=project_dataset(training.dataset, estimate.projection),
        plan_without_variables=replace(training.plan_without_variables, roles=roles),
        notices=[*training.notices, *estimate.notices],
        rate_level_tables=estimate.tables,
    )


def project_dataset(dataset: Dataset, projection: Projection) -> Dataset:
    """Return the records with the offsets and the factors of a projection, in place of any that they have."""
    roles = dataset.roles.with_timing(projection=projection)
    projected = Dataset(
        dataset.blocks.map(project_records, roles.timing), roles, dataset.set_aside, dataset.cost_account
    )
    projected.claim_locations = dataset.claim_locations
    return projected


def project_records(records: Records, timing: Timing) -> Records:
    """Return one block with the offsets and the factors of a timing's projection."""
    assert records.times is not None
    amounts = records.claim_amounts
    if amounts and amounts.times:
        amounts = amounts._replace(times=project_amounts(amounts.times, timing))
    return replace(records, times=project_rows(records.times, timing), claim_amounts=amounts)


def reestimate_trends(book: TrainingData, blocks: Partitions[Records]) -> tuple[Projection | None, list[Notice]]:
    """Return a fitted book's projection with its `auto` trends estimated from only some of its records.

    The projection is None if no trend is `auto`, or with a notice if those records cannot give one.
    """
    spec, timing = book.config.rate_level, book.config.roles.timing
    if timing is None or (spec.frequency_trend and spec.severity_trend):
        return None, []
    task = _task(book, timing, supplied={})
    if projection := compute(_with_new_trends, task, blocks.reduce_remote(lambda records: [records])):
        return projection, []
    message = (
        "The other rows cannot give a trend, so that of the whole book is used. It was estimated with the held-out "
        "claims, which brings their A/E nearer to 1."
    )
    return None, [notice("trend-saw-holdout", message)]


def _with_new_trends(task: _Task, blocks: Sequence[Records]) -> Projection | None:
    fitted = task.timing.projection
    assert fitted is not None
    fits = _fit_trends(
        task,
        PooledRecords.from_blocks(blocks),
        lambda severity: fitted.model_copy(update={"frequency": Trend(), "severity": severity}),
    )
    trends = {}
    for component, fit in fits.items():
        if task.selected_trend(component) is None:
            if fit is None:
                return None
            trends[component.value] = Trend(rates=(fit.rate,))
    return fitted.model_copy(update=trends)


def _task(training: TrainingData, timing: Timing, supplied: dict[str, DevelopmentFactors]) -> _Task:
    config = training.config
    keys = (("rates", "effective"), ("trend", "frequency"), ("trend", "severity"))
    return _Task(
        spec=config.rate_level,
        roles=config.roles,
        timing=timing,
        models={Component.FREQUENCY: config.models, Component.SEVERITY: config.severity_models},
        cap=config.cap,
        supplied=supplied,
        has_booking_dates=bool(training.claims and training.claims.claims_table.has_booking_dates),
        time_variable=_time_variable(config),
        locations={key[-1]: config.origin.locate(key) for key in keys},
    )


def _time_variable(config: Config) -> str | None:
    """Return the name of a variable that reads the year or the start of cover, if the models have one."""
    time_columns = [*config.roles.exposure_columns, config.roles.period_column]
    for name, variable in config.variables.items():
        is_dated_cover = variable.column in time_columns and not isinstance(config.roles.exposure, str)
        if is_dated_cover or variable.column == config.roles.period_column:
            return name
        if is_cover_period(variable.column) and {"price_at", "unseen"} & variable.keys.keys():
            return name
    return None


def _estimate(
    task: _Task, blocks: Sequence[Records], claims: pd.DataFrame | None, bookings: pd.DataFrame | None
) -> _Estimate:
    """Return the projection of a book's records. This runs where the records are."""
    records = PooledRecords.from_blocks(blocks)
    loss_time = _loss_time(task, records)
    developer = None
    if task.spec.development:
        claims_file = None if claims is None or bookings is None else (claims, bookings)
        developer = Developer(
            task.spec.development,
            task.roles,
            task.supplied,
            records,
            claims_file,
            has_booking_dates=task.has_booking_dates,
        )

    @cache
    def projection_under(severity: Trend) -> Projection:
        pattern = developer.pattern(task.cap, severity, loss_time) if developer else DevelopmentPattern()
        return Projection(loss_time=loss_time, development=pattern, severity=severity)

    fits = _fit_trends(task, records, projection_under)
    estimated = {
        component: _required_fit(fit, component, task, records)
        for component, fit in fits.items()
        if task.selected_trend(component) is None
    }
    trends = {
        component: task.selected_trend(component) or Trend(rates=(estimated[component].rate,)) for component in fits
    }
    projection_under.cache_clear()  # The developer must end with the factors of the trend that is used.
    projection = projection_under(trends.get(Component.SEVERITY, Trend()))

    result_tables = tables.trend_tables(fits, trends)
    notices, development_variance = [], 0.0
    if developer:
        developer.add_errors()
        result_tables = tables.development_tables(developer.development) | result_tables
        notices += developer.notices
        # The errors of the count cancel in the cost, so it is the last component's trend that passes them on.
        development_variance = developer.level_variance(loss_time, is_trend_estimated=list(fits)[-1] in estimated)
    trend_variance = sum((fit.margin / Z_95 * (loss_time - fit.mean_time)) ** 2 for fit in estimated.values())
    notices += checks.uncertainty_notices(development_variance, trend_variance)
    notices += _trend_notices(task, records, fits, trends, projection)
    update = {"frequency": trends[Component.FREQUENCY], "level_variance": float(development_variance + trend_variance)}
    return _Estimate(projection.model_copy(update=update), result_tables, notices)


def _trend_notices(
    task: _Task,
    records: PooledRecords,
    fits: dict[Component, TrendFit | None],
    trends: dict[Component, Trend],
    projection: Projection,
) -> Iterator[Notice]:
    """Yield a notice for each reason to doubt the trends that are used."""
    estimated = [component for component in fits if task.selected_trend(component) is None]
    if checks.lacks_late_claims(projection, fits[Component.FREQUENCY]):
        # The two estimates are then wrong in opposite ways, so neither is a check on a selected trend.
        if len(estimated) == 1:
            yield checks.undeveloped_counts_notice(estimated[0])
    else:
        for component, fit in fits.items():
            if fit and component not in estimated:
                yield from checks.rejected_trend_notices(
                    component, fit, trends[component], projection.loss_time, task.spec.has_trend
                )
    if task.spec.has_trend and task.time_variable:
        yield checks.year_with_trend_notice(task.time_variable)
    if task.spec.has_trend and task.timing.period is None:
        yield from checks.term_notices(records.stop - records.start, task.spec.rates)


def _fit_trends(
    task: _Task, records: PooledRecords, projection_under: Callable[[Trend], Projection]
) -> dict[Component, TrendFit | None]:
    """Return the estimated trend of the frequency and of any severity, or None for one that the records cannot give.

    `projection_under` gives the projection with a severity trend, and with no frequency trend.
    """
    components = list(Component) if task.roles.amount else [Component.FREQUENCY]
    fits: dict[Component, TrendFit | None] = dict.fromkeys(components)
    if not has_enough_years(records) or task.time_variable:
        return fits
    models = task.models[Component.FREQUENCY]
    fits[Component.FREQUENCY] = frequency_trend(
        records, models, task.timing, projection_under(Trend()), task.roles.exposure_per_year
    )
    if task.roles.amount:
        models = task.models[Component.SEVERITY]
        fits[Component.SEVERITY] = severity_trend(records, models, task.timing, task.cap, projection_under)
    return fits


def effective_time(rates: Rates, as_of: str | None, last_time: float) -> float:
    """Return the calendar time at which the new rates start, given that at which the exposure ends."""
    if rates.effective:
        return start_of(rates.effective)
    return end_of(as_of) if as_of else last_time


def _loss_time(task: _Task, records: PooledRecords) -> float:
    """Return the calendar time of the average loss under the new rates, if policies are written evenly."""
    rates = task.spec.rates
    effective = effective_time(rates, task.timing.as_of, records.last_time)
    if rates.effective:
        last_day = date_ending_at(records.last_time)
        if effective < records.last_time:
            raise RatefitError(
                f"{task.locations['effective']}: the new rates take effect on {rates.effective}, which is before the "
                f"data ends on {last_day}.\nGive a later date, or end the data sooner with `as_of` under `development`."
            )
        if effective > records.last_time + limits.TREND_YEARS:
            raise RatefitError(
                f"{task.locations['effective']}: {rates.effective} is over {limits.TREND_YEARS} years after the data "
                f"ends on {last_day}, which is too far to trend.\nCheck the date."
            )
    return effective + rates.years_to_average_loss


def _required_fit(fit: TrendFit | None, component: Component, task: _Task, records: PooledRecords) -> TrendFit:
    """Return a trend that the config leaves to be estimated, or raise with the reason why it cannot be."""
    if fit:
        return fit
    select = f"select the trend instead, as `{component.value}: 0.03`"
    if not has_enough_years(records):
        problem = (
            f"the data span {records.last_time - records.first_time:.1f} years, which is too few years for a trend"
        )
        advice = f"An estimate needs {MIN_YEARS}. Add older years, or {select}."
    elif task.time_variable:
        problem = f"the trend cannot be told apart from the variable {quoted(task.time_variable)}, which is time itself"
        advice = f"Leave that variable out of the models, since the trend replaces it, or {select}."
    else:
        problem = "the trend cannot be told apart from the rating variables, since one of them moves with time"
        advice = f"Leave any year or date out of the models, or {select}."
    raise RatefitError(f"{task.locations[component.value]}: {problem}.\n{advice}")
