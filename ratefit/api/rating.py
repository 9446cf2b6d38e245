"""Experience rating from a run: the bonus-malus table and the ladder."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.api.results import Results, repeat_warnings
from ratefit.engine.fitted_model import FittedModel
from ratefit.errors import RatefitError, listed
from ratefit.messages import log
from ratefit.pricing.bonus_malus import MOST_CLASSES, bonus_malus_table, cells_warning, choose_classes, parse_classes
from ratefit.pricing.ladder import Ladder
from ratefit.pricing.scale import Scale, price_ladder
from ratefit.pricing.tariff import able, named, why_not

SCALE_TABLES = ("scale", "scale_measures", "scale_drift")


def bonus_malus(
    results: Results, years: int, claims: int, names: Sequence[str], classes: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    for flag, value, least, limit in (("years", years, 0, limits.YEARS), ("claims", claims, 0, limits.TABLE_CLAIMS)):
        if not isinstance(value, int | np.integer) or not least <= value <= limit:
            raise RatefitError(
                f"--{flag} must be a whole number from {least} to the limit of {limit:,}; it is {value}."
            )
    models = named(results.models, names, risk_level=True) if names else able(results.models, risk_level=True)
    columns = results.class_columns
    wanted = parse_classes(classes, columns.variables)
    observed = [columns.read(model, results.table("premiums")) for model in models]
    chosen = [choose_classes(model, *own, wanted) for model, own in zip(models, observed, strict=True)]
    rows = sum(map(len, chosen)) * (1 + years * (claims + 1))
    if rows > limits.TABLE_ROWS:
        raise RatefitError(
            f"The table would have {rows:,} rows, past the limit of {limits.TABLE_ROWS:,}.\n"
            "Ask for fewer --years or --claims, or narrow it with --class or --model."
        )

    for name, model in results.models.items() if not names else ():
        if reason := why_not(model, risk_level=True):
            log.warning("Left out: %s, as %s.", name, reason)
    repeat_warnings(models)
    _warn_of_cells(models)
    if not wanted and (most := max(len(risks) for risks, _ in observed)) > MOST_CLASSES:
        log.warning(
            "The table has the %d classes with most exposure, of %s. Choose others with --class.",
            MOST_CLASSES,
            f"{most:,}",
        )
    tables = [
        bonus_malus_table(model, risks, years, claims, columns) for model, risks in zip(models, chosen, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def scale(results: Results, ladder: Ladder, start: int | None, names: Sequence[str]) -> Scale:
    models, scales = results.serving(names, risk_level=True), []
    _warn_of_cells(models)
    for model in models:
        risks, exposure = results.class_columns.read(model, results.table("premiums"))
        if unpriced := int(np.isnan(model.predictors(risks)).any(axis=0).sum()):
            log.warning("%s: the ladder leaves out the classes without a rate (%s).", model.name, f"{unpriced:,}")
        if slopes := [name for name, each in model.variables.items() if each.curve and each.price_at is None]:
            log.warning(
                "%s: the ladder takes %s at each class's mean, so it misses how rates differ within a class. If "
                "they differ much, fit with `bands` instead.",
                *(model.name, listed(slopes)),
            )
        if model.offset:
            log.warning("%s: the ladder takes each class's rate before its offset.", model.name)
        scales.append(price_ladder(model, risks, exposure, ladder, start))
    return Scale(*(pd.concat(tables, ignore_index=True) for tables in zip(*scales, strict=True)))


def _warn_of_cells(models: Sequence[FittedModel]) -> None:
    for warning in dict.fromkeys(filter(None, map(cells_warning, models))):
        log.warning("%s", warning)
