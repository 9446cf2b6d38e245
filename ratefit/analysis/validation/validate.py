"""Score a run's models on records that they were not fitted to.

There are three schemes: k-fold cross-validation, a hold-out of the fitted rows that meet a condition, and a separate
hold-out file. The first two refit the models. The third scores them as they are.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.analysis.components import FREQUENCY, SEVERITY, model_names_by_component, stack_by_component
from ratefit.analysis.validation.folds import CrossValidator
from ratefit.analysis.validation.forecasts import BlockForecasts
from ratefit.analysis.validation.holdout_file import score_holdout_file
from ratefit.analysis.validation.holdout_rows import score_holdout_rows
from ratefit.analysis.validation.score_components import (
    TariffsByComponent,
    ValidationScores,
    forecast_held_out,
    score_components,
)
from ratefit.analysis.validation.scores import JOINT_SCORE, ForecastKey
from ratefit.data.checks.tags import RowTagger
from ratefit.data.conditions import parse_conditions
from ratefit.datasets.scoring import ScoringSource
from ratefit.datasets.sources import DataInput
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError, check_within
from ratefit.notices import distinct_messages, notice, warn
from ratefit.parallel.context import submit
from ratefit.parallel.partitions import Remote
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import TariffsByName, tariffs_with_likelihood, unusable_model_notices, usable_tariffs
from ratefit.wording import argument

_DEFAULT_FOLDS = 5


def validate(
    frequencies: TariffsByName,
    severities: TariffsByName,
    names: Sequence[str],
    folds: int | None,
    holdout: DataInput | None,
    where: Sequence[str],
    source: ScoringSource,
) -> pd.DataFrame:
    """Return the table of `validation.csv` for the models named, or else for all that can be scored.

    At most one of `folds`, `holdout` and `where` may be given. With none, there are five folds. The table's
    `attrs["unscored"]` names the models that a refit could not fit.
    """
    _check_one_scheme(folds, holdout, where, source)
    fold_count = _checked_fold_count(folds)
    assert source.provenance is not None
    tariffs = _tariffs_to_score(frequencies, severities, names)
    if where:
        conditions = parse_conditions(argument("holdout_where"), where)
        condition_text = " and ".join(condition.text for condition in conditions)
        scheme = f"hold-out where {condition_text}"
        with source.provenance.read(unfitted=True, tag=RowTagger(conditions)) as training:
            scores = score_holdout_rows(tariffs, training, condition_text)
    elif holdout is None:
        scheme = f"{fold_count} folds"
        with source.provenance.read(unfitted=True) as training:
            scores = _cross_validate(tariffs, training, fold_count)
    else:
        scores = score_holdout_file(tariffs, source.provenance, holdout, source)
        scheme = f"hold-out on {'a DataFrame' if isinstance(holdout, pd.DataFrame) else Path(holdout).name}"
    warn(scores.notices)

    # The table keeps the scheme and the notices, so that the report can repeat them.
    for table in scores.tables.values():
        position = list(table.columns).index(JOINT_SCORE)
        table.insert(position, "note", " ".join(distinct_messages(scores.notices)))
        table.insert(position, "scheme", scheme)
    result = stack_by_component(scores.tables, bool(severities))
    result.attrs["unscored"] = _unscored_models(scores)
    return result


def _check_one_scheme(
    folds: int | None, holdout: DataInput | None, where: Sequence[str], source: ScoringSource
) -> None:
    """Raise an error if the arguments ask for more than one scheme, or give a claims file without a hold-out."""
    if sum([folds is not None, holdout is not None, bool(where)]) > 1:
        raise RatefitError(
            f"Give one of {argument('folds')}, {argument('holdout')} and {argument('holdout_where')}, not both or all."
        )
    if holdout is None and source.as_of is not None:
        raise RatefitError(
            f"{argument('as_of')} gives the date of a {argument('holdout')}. The fit's own rows keep theirs."
        )
    if holdout is None and source.claims is not None:
        raise RatefitError(
            f"{argument('claims_file')} gives the claims of a {argument('holdout')}. The fit's own rows keep theirs."
        )


def _checked_fold_count(folds: int | None) -> int:
    fold_count = _DEFAULT_FOLDS if folds is None else folds
    if not isinstance(fold_count, int | np.integer):
        raise RatefitError("`folds` is a whole number. Give records to score as `holdout=`.")
    check_within("folds", fold_count, 2, limits.FOLDS)
    return fold_count


def _tariffs_to_score(
    frequencies: TariffsByName, severities: TariffsByName, names: Sequence[str]
) -> TariffsByComponent:
    """Return the tariffs named, or else all that have premiums and a likelihood, and warn of any that are left out."""
    tariffs = {}
    for component, component_names in model_names_by_component(names, frequencies, severities).items():
        available = frequencies if component == FREQUENCY else severities
        if component == SEVERITY and not component_names:
            available = _ranked_severities(severities)
        if available:
            candidates = tariffs_with_likelihood(available, component_names)
            tariffs[component] = usable_tariffs(candidates, component_names)
            warn(unusable_model_notices(candidates))
    return tariffs


def _ranked_severities(severities: TariffsByName) -> dict[str, FittedTariff]:
    """Return the severities that can price and are ranked, and warn of each of the others."""
    ranked = {
        name: tariff for name, tariff in severities.items() if tariff.model.can_price and tariff.model.statistics.ranked
    }
    left_out = [name for name in severities if name not in ranked]
    warn(notice("model-left-out", f"Left out: {name}, as it has no premiums or no likelihood.") for name in left_out)
    return ranked


def _cross_validate(tariffs: TariffsByComponent, book: TrainingData, fold_count: int) -> ValidationScores:
    """Return the scores of the pooled out-of-fold forecasts, for the models that every fold could fit."""
    validator = CrossValidator(tariffs, book)
    by_fold: dict[str, list[Remote[list[BlockForecasts]]]] = {component: [] for component in tariffs}
    for fold in validator.fit_folds(fold_count):
        for component, fold_forecasts in forecast_held_out(tariffs, fold, book.config.cap, {}).items():
            by_fold[component].append(fold_forecasts)
    forecasts, keys = {}, {}
    for component, component_tariffs in tariffs.items():
        forecasts[component] = submit(_join_folds, *by_fold[component])
        names = [tariff.name for tariff in component_tariffs if tariff.name in validator.remaining[component]]
        keys[component] = [ForecastKey(name, uses_experience=False) for name in names]
    return score_components(tariffs, forecasts, keys, "their training fold", validator.notices)


def _join_folds(*folds: list[BlockForecasts]) -> list[BlockForecasts]:
    return [block for blocks in folds for block in blocks]


def _unscored_models(scores: ValidationScores) -> list[str]:
    unscored = []
    for component, tariffs in scores.attempted.items():
        scored = set(scores.tables[component]["model"]) if component in scores.tables else set()
        unscored += [tariff.name for tariff in tariffs if tariff.name not in scored]
    return unscored
