"""This module gives the rate indication of a book, and of each of its perils."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ratefit.config.rate_level_schema import Indication as IndicationKeys
from ratefit.config.spec import Config, IndicationSpec
from ratefit.data.by_peril import ByPeril
from ratefit.data.calendar_time import date_at
from ratefit.data.projection import Projection, Trend
from ratefit.data.read_plan import ReadPlan
from ratefit.datasets.run_record import NoticeRecord
from ratefit.errors import RatefitError, quoted
from ratefit.io.extract import Extract
from ratefit.messages import progress
from ratefit.notices import Notice, notice
from ratefit.plan.loadings import Loadings
from ratefit.rate_level.estimate import effective_time
from ratefit.rate_level.indication.exhibit import (
    LOSS_RATIO,
    RERATED,
    Exhibit,
    project_losses,
    project_premium,
    summarise,
)
from ratefit.rate_level.indication.experience import read_experience
from ratefit.rate_level.tables import ALL_YEARS
from ratefit.selected_rates.current import CurrentTariff, Rerater

_PREMIUM_COLUMNS = ["earned_premium", "on_level_premium", "projected_premium"]
_LOSS_COLUMNS = ["claims", "reported_losses", "developed_losses", "trended_losses", "projected_losses"]
COLUMNS = [
    *("peril", "year", "exposure", "earned_premium", "on_level_factor", "premium_trend_factor", "projected_premium"),
    *("claims", "reported_losses", "development_factor", "developed_losses", "loss_trend_factor", "trended_losses"),
    *("projected_losses", "loss_ratio", "pure_premium", "credibility", "complement", "indicated_change"),
]
_MIN_LOSS_RATIO, _MAX_LOSS_RATIO = 0.1, 3.0  # A book's loss ratio outside this range suggests the wrong column or unit.
_MAX_PREMIUM_DRIFT = 0.03  # a year, in the average premium once it is on-levelled and trended
_MIN_YEARS_FOR_DRIFT = 1.5
_MIN_COMPLEMENT_SHARE = 0.05  # of the book's pure premium


class PerilSource(NamedTuple):
    """A peril's config, and the plan that reads its records with their projection."""

    config: Config
    plan: ReadPlan


class RateIndication(NamedTuple):
    """The exhibit of a whole book, those of its perils if it is split, and the notices about them."""

    book: Exhibit
    perils: dict[str, Exhibit]
    notices: list[Notice]

    @property
    def table(self) -> pd.DataFrame:
        """The table of `indication.csv`: each peril's rows, and then those of the whole book, whose peril is empty."""
        exhibits = [*self.perils.items(), ("", self.book)]
        return pd.concat(
            [exhibit_table(exhibit).assign(peril=peril) for peril, exhibit in exhibits], ignore_index=True
        )[COLUMNS]

    def to_document(self) -> dict[str, Any]:
        """Return the content of `indication.json`."""
        perils = {peril: exhibit.summary._asdict() for peril, exhibit in self.perils.items()}
        return self.book.summary._asdict() | {
            "perils": perils,
            "notices": [NoticeRecord.from_notice(item).to_document() for item in self.notices],
        }


class Indication(pd.DataFrame):
    """The table of `indication.csv`, with the content of `indication.json` as its attribute `summary`."""

    _metadata: ClassVar[list[str]] = ["summary", "folder"]
    summary: dict[str, Any]
    folder: Any  # the path where the files were saved, or None


def exhibit_table(exhibit: Exhibit) -> pd.DataFrame:
    """Return an exhibit's row for each year and for all of them, in which each factor is the ratio of two columns."""
    years = exhibit.years[["exposure", *_PREMIUM_COLUMNS, *_LOSS_COLUMNS]]
    table = pd.concat([years.set_axis(years.index.astype(str)), years.sum(min_count=1).to_frame(ALL_YEARS).T])

    def ratio(numerator: str, denominator: str) -> "pd.Series[float]":
        return table[numerator] / table[denominator].where(table[denominator] != 0)

    table = table.assign(
        year=table.index,
        claims=table["claims"].round(6),
        on_level_factor=ratio("on_level_premium", "earned_premium"),
        premium_trend_factor=ratio("projected_premium", "on_level_premium"),
        development_factor=ratio("developed_losses", "reported_losses"),
        loss_trend_factor=ratio("trended_losses", "developed_losses"),
        loss_ratio=ratio("projected_losses", "projected_premium"),
        pure_premium=ratio("projected_losses", "exposure"),
    )
    for column in ("credibility", "complement", "indicated_change"):
        table[column] = np.where(table["year"] == ALL_YEARS, getattr(exhibit.summary, column), np.nan)
    return table.reset_index(drop=True)


def indicate(
    book: Config, perils: ByPeril[PerilSource], extract: Extract, current: CurrentTariff | None
) -> RateIndication:
    """Return the indication of a book, on-levelled by re-rating if it has a current tariff.

    Call this within `job_executor`.
    """
    rerater = Rerater(current.plan, current.readers(book, extract)) if current else None
    progress("Totalling the accident years")
    loadings = Loadings.from_settings(book.settings) or Loadings()
    spec = _spec(book)
    notices: list[Notice] = []
    years_by_peril = {}
    for peril, source in perils.items():
        # A peril that names no column of its own shares the book's premium, and so has no rate change of its own.
        has_premium = not perils.is_split or _spec(source.config).premium_column != spec.premium_column
        peril_rerater = rerater
        if rerater and perils.is_split:
            peril_rerater = rerater._replace(peril=peril) if peril in rerater.plan.perils.named_perils else None
        experience, premium_notices = read_experience(
            source.plan, extract, _spec(source.config) if has_premium else None, peril_rerater
        )
        losses = project_losses(experience, _projection(source), loadings)
        years_by_peril[peril] = _with_premium(losses, source.config, _projection(source).loss_time)
        notices += [item.for_peril(source.config.roles.peril) for item in premium_notices]

    years = years_by_peril[next(iter(perils))]
    loss_time = _projection(perils.first).loss_time
    if perils.is_split:
        years, loss_time, premium_notices = _book_years(book, perils, years_by_peril, extract, rerater)
        notices += premium_notices
    years = _latest(years, spec)
    summary = summarise(years, spec, loadings, loss_time)
    exhibit = Exhibit(
        years,
        summary,
        spec,
        None if perils.is_split else _projection(perils.first),
        loss_time,
        spec.keys.fixed_expense_ratio is not None,
        book.rate_level.rates.term_months / 12,
    )
    _check_is_complete(exhibit, book)

    peril_exhibits = {}
    for peril, source in perils.named_perils.items():
        peril_spec, projection = _spec(source.config), _projection(source)
        peril_years = _latest(years_by_peril[peril], peril_spec)
        # The fixed expenses are the policy's, so the perils share them in proportion to their premiums.
        peril_summary = summarise(peril_years, peril_spec, loadings, projection.loss_time, summary.fixed_expense_ratio)
        term = source.config.rate_level.rates.term_months / 12
        peril_exhibits[peril] = Exhibit(
            peril_years, peril_summary, peril_spec, projection, projection.loss_time, fixed_is_ratio=True, term=term
        )
    return RateIndication(exhibit, peril_exhibits, [*notices, *_indication_notices(exhibit, perils, loadings)])


def _spec(config: Config) -> IndicationSpec:
    return config.rate_level.indication or IndicationSpec(IndicationKeys(), {}, Trend())


def _projection(source: PerilSource) -> Projection:
    assert source.plan.roles.projection is not None
    return source.plan.roles.projection


def _latest(years: pd.DataFrame, spec: IndicationSpec) -> pd.DataFrame:
    return years.tail(spec.keys.years) if spec.keys.years else years


def _with_premium(years: pd.DataFrame, config: Config, loss_time: float) -> pd.DataFrame:
    """Return the years with their premium projected under a config, or raise if it has a rate change still to come."""
    spec, rates = _spec(config), config.rate_level.rates
    effective = loss_time - rates.years_to_average_loss
    if late_changes := [time for time in spec.rate_changes if time > effective + 1e-9]:
        raise RatefitError(
            f"{config.origin.locate(('indication', 'rate_changes'))}: the change of {date_at(late_changes[0])} comes "
            f"after the new rates take effect on {date_at(effective)}.\nList only the changes that led to the current "
            "rates, and check `effective` under `rates`."
        )
    return project_premium(years, spec, rates.term_months / 12, loss_time)


def _book_years(
    book: Config,
    perils: ByPeril[PerilSource],
    years_by_peril: dict[str, pd.DataFrame],
    extract: Extract,
    rerater: Rerater | None,
) -> tuple[pd.DataFrame, float, list[Notice]]:
    """Return the years of a book, its own average time of loss under the new rates, and the notices on its premium.

    The years have its perils' losses, against its own premium or else the sum of theirs.
    """
    if _spec(book).latest_premium and not _spec(book).premium_column and not rerater:
        raise RatefitError(
            f"{book.origin.locate(('indication', 'latest_premium'))}: the book names no premium of its own.\n"
            "Give this key under each peril that names one."
        )
    if len({source.plan.roles.as_of or source.config.roles.until for source in perils.values()}) > 1:
        raise RatefitError(
            f"{book.origin.name}: the perils' claims are valued at different dates, so their losses cannot be set "
            "against one premium.\nGive one `as_of` for the whole book, under `development`."
        )
    plan = perils.first.plan
    plan = replace(plan, roles=replace(plan.roles, cover=()), variables={}, offsets=())
    years, notices = read_experience(plan, extract, _spec(book), rerater)
    rates = book.rate_level.rates
    loss_time = effective_time(rates, plan.roles.as_of, years["end"].max()) + rates.years_to_average_loss
    years = _with_premium(years, book, loss_time)
    tables = [table.reindex(years.index, fill_value=0.0) for table in years_by_peril.values()]
    summed_columns = _LOSS_COLUMNS if _spec(book).premium_column or rerater else [*_LOSS_COLUMNS, *_PREMIUM_COLUMNS]
    return (
        years.assign(**{column: sum(table[column] for table in tables) for column in summed_columns}),
        loss_time,
        notices,
    )


def _check_is_complete(exhibit: Exhibit, config: Config) -> None:
    """Raise if the book's indication lacks the premium or the complement that its method needs."""
    summary = exhibit.summary
    location = config.origin.locate(("indication",))
    is_pure_premium = not exhibit.complement_is_change
    if is_pure_premium and summary.complement_pure_premium < _MIN_COMPLEMENT_SHARE * summary.pure_premium:
        raise RatefitError(
            f"{location}: `complement` is read as a pure premium of {summary.complement_pure_premium:g}, beside the "
            f"book's {summary.pure_premium:,.2f}.\nWrite a rate change as a share, such as 0.05 for 5%."
        )
    if not np.isnan(summary.current_rate):
        return
    name_premium = "Name its column under `indication`, as `annual_premium` or `earned_premium`"
    if config.peril_config:
        name_premium += ", for the book or for every peril"
    if summary.method == LOSS_RATIO:
        raise RatefitError(
            f"{location}: the loss-ratio method needs the current premium.\n"
            f"{name_premium}, or give a `current_tariff`. Without either, `method: pure_premium` gives the average "
            "rate that is needed."
        )
    if exhibit.spec.keys.fixed_expense_ratio is not None:
        raise RatefitError(
            f"{location}: `fixed_expense_ratio` needs the current premium.\n{name_premium}, or give `fixed` under "
            "`loadings`."
        )
    if np.isnan(summary.indicated_rate):
        raise RatefitError(
            f"{location}: the claims have a credibility of {summary.credibility:.0%}, and there is nothing to give the "
            f"rest of the weight to.\nGive a pure premium under `complement`, or the current premium. {name_premium}."
        )


def _indication_notices(exhibit: Exhibit, perils: ByPeril[PerilSource], loadings: Loadings) -> Iterator[Notice]:
    """Yield a notice for each thing that the indication lacks, or that makes its premium doubtful."""
    summary = exhibit.summary
    if not any((summary.claims_handling, summary.fixed_expense, summary.variable, summary.profit)):
        yield notice(
            "indication-without-expenses",
            "The indication allows for no expenses and no profit, so it is too low. Give them under `loadings`.",
        )
    yield from loadings.fixed_expense_notices(summary.pure_premium)
    if not all(source.plan.roles.as_of for source in perils.values()):
        yield notice(
            "indication-without-development",
            "The indication takes the losses as they stand, so it is too low unless they are already at ultimate. "
            "`development` allows for claims that are still to come.",
        )
    if np.isnan(summary.current_rate):
        return
    if not _MIN_LOSS_RATIO < summary.loss_ratio < _MAX_LOSS_RATIO:
        column = exhibit.spec.premium_column
        yield notice(
            "implausible-loss-ratio",
            f"The loss ratio is {summary.loss_ratio:.0%}. Check that {quoted(column) if column else 'the premium'} is "
            "for the same cover as the claims, in the same unit, and for the period that the config says.",
        )
    years = exhibit.years[exhibit.years["projected_premium"] > 0]
    span = years["time"].iloc[-1] - years["time"].iloc[0]
    average = years["projected_premium"] / years["exposure"]
    drift = (average.iloc[-1] / average.iloc[0]) ** (1 / max(span, 1.0)) - 1
    if span >= _MIN_YEARS_FOR_DRIFT and abs(drift) > _MAX_PREMIUM_DRIFT and RERATED not in years:
        yield notice(
            "premium-drifts",
            f"The average premium at current rates moves by {drift:+.1%} a year over the years of the indication. "
            "Unless the mix of business has changed, a rate change or a premium trend is missing. List them under "
            "`rate_changes` and `premium_trend`.",
        )
