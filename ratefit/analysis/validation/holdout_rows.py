"""Hold out the fitted rows that meet a condition, such as a later year, and score a refit to the other rows."""

import re
from dataclasses import replace

import numpy as np

from ratefit.analysis.components import FREQUENCY
from ratefit.analysis.validation.folds import CrossValidator, FoldFit
from ratefit.analysis.validation.score_components import (
    TariffsByComponent,
    ValidationScores,
    forecast_held_out,
    forecast_keys,
    score_components,
)
from ratefit.arrays import Array
from ratefit.data.checks.tags import HELD_OUT, OTHER_TRAINING
from ratefit.data.records import Records
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError, counted, quoted
from ratefit.experience.history import PolicyHistories, with_off_balance_half_life
from ratefit.io.parse.dates import parse_unambiguous_date
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.rate_level.estimate import project_dataset, reestimate_trends
from ratefit.terms.base import Term
from ratefit.terms.labels import MISSING
from ratefit.wording import argument


def score_holdout_rows(tariffs: TariffsByComponent, book: TrainingData, condition_text: str) -> ValidationScores:
    """Return the scores on the rows that a `RowTagger` tagged as held out.

    If all the training rows are earlier than those, a panel model is scored a second time, with each policy rated on
    its history in the training rows.
    """
    blocks = book.dataset.blocks
    rows_by_tag = blocks.total(lambda records: np.bincount(records.tag, minlength=3))
    _check_split(rows_by_tag[HELD_OUT], book.dataset.rows, condition_text)
    # A trend that was estimated with the held-out rows would already know how they turned out.
    projection, trend_notices = reestimate_trends(book, blocks.map(_training_rows))
    if projection:
        book = book._replace(dataset=project_dataset(book.dataset, projection))
        blocks = book.dataset.blocks
    validator = CrossValidator(tariffs, book)
    fold = validator.refit(blocks.map(_training_rows), blocks.map(_held_out_rows), "the held-out rows")
    fold, notices = _replace_new_levels(fold)

    histories = {}
    if not rows_by_tag[OTHER_TRAINING]:
        frequencies = fold.tariffs[FREQUENCY]
        training = fold.training[FREQUENCY]
        for name, tariff in frequencies.items():
            if tariff.model.is_panel:
                frequencies[name] = with_off_balance_half_life(tariff, training)
                histories[name] = PolicyHistories.from_records(frequencies[name], training.blocks)
    forecasts = forecast_held_out(tariffs, fold, book.config.cap, histories)

    # The selected severity is refitted for the premiums, but is scored only if it was asked for.
    keys = {}
    for component, component_forecasts in forecasts.items():
        requested = {tariff.name for tariff in tariffs[component]}
        keys[component] = [key for key in compute(forecast_keys, component_forecasts) if key.model in requested]
    return score_components(
        tariffs, forecasts, keys, "the fit to the other rows", [*trend_notices, *validator.notices, *notices]
    )


def _check_split(held_out_count: int, row_count: int, condition_text: str) -> None:
    """Raise an error if the condition selects no rows, or all of them."""
    if 0 < held_out_count < row_count:
        return
    selected, job = ("every one", "fit") if held_out_count else ("none", "score")
    raise RatefitError(
        f"{argument('holdout_where')} {quoted(condition_text)} selects {selected} of the {counted(row_count, 'row')} "
        f"that the run was fitted to, which leaves nothing to {job}.\nCheck the value and its spelling. "
        "All conditions must hold at once: for either of two values, write `COLUMN in [a, b]`. "
        "Rows that the config's `where` leaves out cannot be selected."
    )


def _training_rows(records: Records) -> Records:
    return records.take(np.flatnonzero(records.tag != HELD_OUT))


def _held_out_rows(records: Records) -> Records:
    return records.take(np.flatnonzero(records.tag == HELD_OUT))


def _replace_new_levels(fold: FoldFit) -> tuple[FoldFit, list[Notice]]:
    """Return the fold with each level that only held-out rows have replaced by a fitted one, and a notice of that.

    A later year is such a level. It is replaced only in a factor that has `price_at` or `unseen`, so that it is scored
    as it would have been priced beforehand.
    """
    held_out, notices = fold.held_out, []
    for name, term in fold.terms.items():
        if not (term.price_at or term.unseen) or not term.levels or term.cuts:
            continue
        fitted_codes = fold.training[FREQUENCY].class_totals.by_factors([name]).codes[name]
        all_codes = np.arange(len(term.levels))
        if len(fitted_codes) < len(all_codes):
            substitute = _substitute_code(term, fitted_codes.tolist())
            new_codes = np.where(np.isin(all_codes, fitted_codes), all_codes, substitute)
            held_out = held_out.map(_recode_factor, name, new_codes)
            message = (
                f"Levels of {quoted(name)} that only held-out rows have are scored at "
                f"{quoted(term.levels[substitute])}, so A/E shows the trend since then."
            )
            notices.append(notice("holdout-at-known-level", message))
    return fold._replace(held_out=held_out), notices


def _substitute_code(term: Term, fitted_codes: list[int]) -> int:
    """Return the code of the `price_at` or `unseen` level if that was fitted, or else of the latest fitted level."""
    declared = term.price_at or term.unseen
    return max(fitted_codes, key=lambda code: (term.levels[code] == declared, *_period_order(term.levels[code]), code))


def _period_order(level: str) -> tuple[bool, list[str], int]:
    """Return a sort key by which H1 2024 follows H2 2023, and Dec 2023 follows Oct 2023. A missing level is first."""
    day = parse_unambiguous_date(level) or parse_unambiguous_date(f"1 {level}") or 0
    return level != MISSING, re.findall(r"(?:19|20)\d\d", level), day


def _recode_factor(records: Records, name: str, new_codes: Array) -> Records:
    codes = {**records.covariates.codes, name: new_codes[records.covariates.codes[name]]}
    return replace(records, covariates=replace(records.covariates, codes=codes))
