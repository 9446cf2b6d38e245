"""Forecast and score the frequency and the severity apart, in the steps that every validation scheme shares."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.components import SEVERITY
from ratefit.analysis.validation.folds import FoldFit
from ratefit.analysis.validation.forecasts import BlockForecasts, forecast_block, score_forecasts
from ratefit.analysis.validation.scores import ForecastKey
from ratefit.component import Component
from ratefit.data.claims.severity_records import to_severity_records
from ratefit.data.records import Records
from ratefit.experience.history import PolicyHistories
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import Remote
from ratefit.tariff.fitted import FittedTariff

TariffsByComponent = Mapping[str, list[FittedTariff]]
ForecastsByComponent = dict[str, Remote[list[BlockForecasts]]]


class ValidationScores(NamedTuple):
    """The result of one validation scheme."""

    attempted: TariffsByComponent  # the tariffs that were to be scored
    tables: dict[str, pd.DataFrame]  # by component
    notices: list[Notice]


def forecast_held_out(
    tariffs: TariffsByComponent, fold: FoldFit, cap: float | None, histories: Mapping[str, Remote[PolicyHistories]]
) -> ForecastsByComponent:
    """Return a refit's forecasts of its held-out records, for each component that is in `tariffs`."""
    forecasts = {}
    for component in tariffs:
        if component not in fold.tariffs:
            continue
        refits = list(fold.tariffs[component].values())
        levels_with_claims = fold.training[component].blocks.total(_levels_with_claims)
        if component == SEVERITY:
            blocks = fold.held_out.map(to_severity_records, cap)
            forecasts[component] = blocks.reduce_remote(forecast_block, refits, {}, levels_with_claims)
        else:
            forecasts[component] = fold.held_out.reduce_remote(forecast_block, refits, histories, levels_with_claims)
    return forecasts


def forecast_keys(blocks: list[BlockForecasts]) -> list[ForecastKey]:
    """Return the keys of the forecasts that were made, or none if there are no rows to score."""
    return list(blocks[0].forecasts) if _has_rows(blocks) else []


def score_components(
    tariffs: TariffsByComponent,
    forecasts: ForecastsByComponent,
    keys: Mapping[str, list[ForecastKey]],
    fit_name: str,
    earlier_notices: Sequence[Notice],
) -> ValidationScores:
    """Return each component's scores, for the forecasts in `keys`.

    It is an error if the first component has nothing to score. A severity that has nothing to score is only left out,
    so that the frequency keeps its scores.
    """
    tables = {}
    notices = list(earlier_notices)
    for position, (component, blocks) in enumerate(forecasts.items()):
        if keys[component] or position == 0:
            table, unscored_rows = compute(score_forecasts, blocks, keys[component], fit_name, Component(component))
            tables[component] = table
            notices += unscored_rows
    if SEVERITY in forecasts and not compute(_has_rows, forecasts[SEVERITY]):
        notices.append(notice("rows-not-scored", "The severity is not scored, as no held-out claim has a cost."))
    return ValidationScores(tariffs, tables, notices)


def _levels_with_claims(records: Records) -> dict[str, set[int]]:
    classes = records.covariates.class_by_row[records.response > 0]
    return {name: set(np.unique(codes[classes]).tolist()) for name, codes in records.covariates.codes.items()}


def _has_rows(blocks: list[BlockForecasts]) -> bool:
    return any(len(block.outcomes.unit) for block in blocks)
