"""This module compares a tariff with the claims of a new period, segment by segment, and with the fitted book."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.actual_expected import CLAIM_AE_COLUMNS, COST_AE_COLUMNS, actual_expected_by_level
from ratefit.analysis.monitoring.alarms import TariffUncertainty, find_alarms
from ratefit.analysis.monitoring.drift import gini, mix_drift
from ratefit.analysis.monitoring.expectations import read_expectations
from ratefit.analysis.monitoring.segments import Segmentation, segmentations
from ratefit.datasets.grouping import Grouping
from ratefit.datasets.portfolio import Portfolio, PortfolioSource
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.notices import warn_of
from ratefit.tariff.fitted import FittedPlan, FittedVolume
from ratefit.wording import argument

WHOLE_BOOK = "(whole book)"
_WHOLE_BOOK_GROUPING = Grouping("years", ["all"], np.zeros(0))
# Beyond this multiple, a premium cannot be in the unit of what it is compared with.
_MAX_PLAUSIBLE_RATIO = 30
# The allowance for immature claims is taken to have this error, as a share of its own size on the log scale.
_IMMATURITY_ERROR = 0.1


class Monitoring(pd.DataFrame):
    """The table of `monitor.csv`, with the other results of monitoring as attributes."""

    _metadata: ClassVar[list[str]] = ["summary", "alarms", "mix", "folder"]
    summary: dict[str, Any]  # the options and the whole book's figures, as in `monitor.json`
    alarms: pd.DataFrame  # the segments that are significantly out, with the clearest first
    mix: pd.DataFrame  # the drift in each variable's mix
    folder: Path | None  # where the files were saved

    @property
    def ok(self) -> bool:
        """False if `fail_over` was given, and some segment is significantly further out than that."""
        return self.summary["fail_over"] is None or self.alarms.empty


class FittedBook(NamedTuple):
    """What is known of the book that a tariff was fitted to.

    Attributes:
        source: Its records, if they can be read.
        exposure: The exposure of each level, by variable, for when they cannot.
    """

    source: PortfolioSource | None = None
    volume: FittedVolume = FittedVolume()
    exposure: Mapping[str, "pd.Series[float]"] = {}


def monitor_book(
    source: PortfolioSource,
    tariff: FittedPlan,
    fitted: FittedBook,
    by: Sequence[str],
    fail_over: float | None,
    loss_ratio: float | None,
) -> Monitoring:
    """Return A/E by every rating variable and by the columns `by`, with the alarms and the drift."""
    entries = segmentations(source, tariff, by)
    with ExitStack() as stack:
        book = _rows_with_rates(stack.enter_context(read_expectations(source, tariff, entries)), source.extract.name)
        book = _in_comparable_units(book, source, tariff, loss_ratio)
        book = _with_fitted_tail(book, fitted.volume.weighted_claim).regroup_by_policy()
        measure = COST_AE_COLUMNS if book.weighted_totals("expected_cost")[0] else CLAIM_AE_COLUMNS
        fitted_rows, fitted_entries = None, []
        if fitted.source:
            extract = fitted.source.extract
            fitted_entries = [entry for entry in entries if not entry.column or extract.has_column(entry.column)]
            fitted_rows = stack.enter_context(read_expectations(fitted.source, tariff, fitted_entries))
            fitted_rows = fitted_rows.map_rows(lambda rows: rows[rows["premium"] > 0]).regroup_by_policy()
        has_cost = measure is COST_AE_COLUMNS
        tables = [
            _segment_table(entry, book, fitted_rows if entry in fitted_entries else None, fitted, has_cost)
            for entry in entries
        ]
        total = actual_expected_by_level(book, _WHOLE_BOOK_GROUPING, has_cost)
        total = total.assign(variable=WHOLE_BOOK, share=1.0, fitted_share=1.0 if fitted.source else np.nan)
        drift = _drift_figures(book, measure, "") | _drift_figures(fitted_rows, measure, "fitted_")
        uncertainty = _uncertainty(book, fitted_rows, total, tariff, fitted.volume)

    alarms = find_alarms([total, *tables], fail_over or 0.0, uncertainty)
    columns = ["model", "variable", "level", "exposure", *CLAIM_AE_COLUMNS, *(COST_AE_COLUMNS if has_cost else ())]
    total, segments = (_finished(table, tariff.plan.name) for table in (total, pd.concat(tables or [total])))
    monitoring = Monitoring(segments[[*columns, "share", "fitted_share"]].reset_index(drop=True))
    monitoring.alarms, monitoring.mix, monitoring.folder = alarms, mix_drift(monitoring), None
    monitoring.summary = {
        "model": tariff.plan.name,
        "data": source.extract.name,
        "as_of": source.peril_plans.first.roles.as_of or source.book_plan.roles.until,
        "is_developed": all(plan.roles.as_of for plan in source.peril_plans.values()),
        "fail_over": fail_over,
        "loss_ratio": loss_ratio,
        "measure": measure[0],
        **{name: float(total[name].iloc[0]) for name in columns[3:]},
        **drift,
    }
    return monitoring


def _rows_with_rates(book: Portfolio, file_name: str) -> Portfolio:
    """Return the book without the rows that the tariff does not price, and warn of any that it has no rate for."""
    unrated, claims, rows = book.rows.total(
        lambda rows: (rows["premium"].isna().sum(), rows["claims"] @ rows["premium"].isna(), len(rows))
    )
    cause = ""
    if book.job_totals:
        cause = f" Some have a level of {listed(list(map(quoted, sorted(book.job_totals))))} that it does not list."
    book = book.map_rows(lambda rows: rows[rows["premium"] > 0])
    if not book.rows.total(len):
        raise RatefitError(f"{file_name}: the tariff has no rate for any row.{cause} `ratefit predict` says why.")
    if unrated:
        warn_of(
            "rows-not-monitored",
            f"The tariff has no rate for {unrated:,} of {counted(rows, 'row')}, with {counted(claims, 'claim')}, which "
            f"are left out.{cause} `ratefit predict` names them.",
        )
    return book


def _in_comparable_units(
    book: Portfolio, source: PortfolioSource, tariff: FittedPlan, loss_ratio: float | None
) -> Portfolio:
    """Return the book with the expected cost of a tariff that holds rates alone, or else its expected claims.

    A simple file does not say whether its rates are amounts or claim frequencies, so their size has to.
    """
    claims, cost, premium, variance = book.weighted_totals("claims", "cost", "expected_cost", "cost_spread")
    if variance or not premium:
        return book
    has_amounts = bool(source.peril_plans.first.roles.amount)
    could_be_claims = premium < _MAX_PLAUSIBLE_RATIO * max(claims, 1) and not tariff.plan.is_from_fit
    if could_be_claims and not loss_ratio and (not has_amounts or cost > _MAX_PLAUSIBLE_RATIO * premium):
        return book.map_rows(lambda rows: rows.assign(expected=rows["expected_cost"], expected_cost=0.0))
    if not has_amounts:
        raise RatefitError(
            f"The tariff holds premiums alone, so it is compared with the cost of the claims. Name the column of claim "
            f"amounts with {argument('amount')}, or monitor the run folder that it came from."
        )
    # The variance of a cost is at least its mean times the mean claim, and the residuals then raise it.
    mean_claim = cost / claims if cost > 0 else premium / book.weighted_totals("size")[0]
    share = loss_ratio or 1.0
    return book.map_rows(
        lambda rows: rows.assign(
            expected_cost=share * rows["expected_cost"], cost_spread=share * mean_claim * rows["expected_cost"]
        )
    )


def _with_fitted_tail(book: Portfolio, weighted_claim: float | None) -> Portfolio:
    """Return the book with the variance of its cost raised to what the fit's own large claims imply.

    A small book often has no large claim, and its own residuals would then make a low cost look significant.
    """
    expected_cost, variance = book.weighted_totals("expected_cost", "cost_spread")
    if not weighted_claim or variance >= weighted_claim * expected_cost:
        return book
    factor = weighted_claim * expected_cost / variance
    return book.map_rows(lambda rows: rows.assign(cost_spread=factor * rows["cost_spread"]))


def _segment_table(
    entry: Segmentation, book: Portfolio, fitted_rows: Portfolio | None, fitted: FittedBook, has_cost: bool
) -> pd.DataFrame:
    """Return one variable's A/E by segment, with each segment's share of the exposure now and in the fit."""
    grouping = entry.grouping(book)
    fitted_exposure = fitted.exposure.get(entry.variable) if not entry.column else None
    if fitted_rows:
        fitted_grouping = entry.grouping(fitted_rows)
        # Both books take the same bands. The fitted book's are preferred, as they are the same in every period.
        if grouping.cuts is not None and fitted_grouping.has_bands:
            grouping = fitted_grouping
        elif fitted_grouping.cuts is not None and grouping.has_bands:
            fitted_grouping = grouping
        fitted_exposure = fitted_rows.sums_by_group(fitted_grouping, ["exposure"]).set_index("level")["exposure"]
    table = actual_expected_by_level(book, grouping, has_cost)
    table = table.assign(
        variable=entry.variable, share=table["exposure"] / table["exposure"].sum(), fitted_share=np.nan
    )
    if fitted_exposure is not None and (fitted_rows or table["level"].isin(fitted_exposure.index).any()):
        table["fitted_share"] = table["level"].map(fitted_exposure / fitted_exposure.sum()).fillna(0.0)
    return table


def _drift_figures(book: Portfolio | None, measure: Sequence[str], prefix: str) -> dict[str, float]:
    """Return a book's Gini coefficient and its mean premium, which are NaN if there is no book."""
    figures = [np.nan] * 4
    if book:
        premium, years = book.weighted_totals("earned_premium", "years")
        figures = [*gini(book, measure[0], measure[1]), float(premium / years)]
    names = ("gini", "gini_std_error", "expected_gini", "mean_premium")
    return {prefix + name: figure for name, figure in zip(names, figures, strict=True)}


def _uncertainty(
    book: Portfolio, fitted_rows: Portfolio | None, total: pd.DataFrame, tariff: FittedPlan, volume: FittedVolume
) -> TariffUncertainty:
    new_claims = float(total["expected"].iloc[0] or total["claims"].iloc[0])
    unit_variances = {"cost": volume.weighted_claim} if volume.weighted_claim else {}
    if fitted_rows:
        fitted_total = actual_expected_by_level(fitted_rows, _WHOLE_BOOK_GROUPING, "cost_ratio" in total)
        measures = [name for name in ("claims", "cost") if f"{name}_unit_variance" in fitted_total]
        unit_variances = {name: float(fitted_total[f"{name}_unit_variance"].iloc[0]) for name in measures}
    projections = [rates.roles.projection for rates in tariff.plan.adjusted.values()]
    level_variance = max((projection.level_variance for projection in projections if projection), default=0.0)
    emerged, ultimate = book.weighted_totals("emerged_premium", "earned_premium")
    level_variance += (_IMMATURITY_ERROR * np.log(emerged / ultimate)) ** 2
    return TariffUncertainty(new_claims / volume.claims if volume.claims else 0.0, unit_variances, level_variance)


def _finished(table: pd.DataFrame, model: str) -> pd.DataFrame:
    """Return a table with the model's name, and with empty expected claims if the tariff predicts none."""
    return table.assign(model=model, expected=table["expected"] if table["expected"].any() else np.nan)
