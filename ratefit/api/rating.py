"""Experience rating from a run: the bonus-malus table and the ladder."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.api.results import Results
from ratefit.errors import RatefitError, listed
from ratefit.messages import log, warn
from ratefit.pricing.bonus_malus import MOST_CLASSES, bonus_malus_table, cells_warning, choose_classes, parse_classes
from ratefit.pricing.choice import left_out, model_warnings, named, serving
from ratefit.pricing.ladder import Ladder
from ratefit.pricing.scale import Scale, price_ladder

SCALE_TABLES = ("scale", "scale_measures", "scale_drift")


def bonus_malus(
    results: Results, years: int, claims: int, names: Sequence[str], classes: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    for flag, value, least, limit in (("years", years, 0, limits.YEARS), ("claims", claims, 0, limits.TABLE_CLAIMS)):
        if not isinstance(value, int | np.integer) or not least <= value <= limit:
            raise RatefitError(
                f"--{flag} must be a whole number from {least} to the limit of {limit:,}; it is {value}."
            )
    tariffs = named(results.tariffs, names, risk_level=True)
    columns = results.class_columns
    wanted = parse_classes(classes, columns.variables)
    observed = [columns.read(tariff, results.table("premiums")) for tariff in tariffs]
    chosen = [choose_classes(tariff, *own, wanted) for tariff, own in zip(tariffs, observed, strict=True)]
    rows = sum(map(len, chosen)) * (1 + years * (claims + 1))
    if rows > limits.TABLE_ROWS:
        raise RatefitError(
            f"The table would have {rows:,} rows, past the limit of {limits.TABLE_ROWS:,}.\n"
            "Ask for fewer --years or --claims, or narrow it with --class or --model."
        )

    warn([*(() if names else left_out(results.tariffs, True)), *model_warnings(tariff.model for tariff in tariffs)])
    warn(dict.fromkeys(cells_warning(tariff.model) for tariff in tariffs))
    if not wanted and (most := max(len(risks) for risks, _ in observed)) > MOST_CLASSES:
        log.warning(
            "The table has the %d classes with most exposure, of %s. Choose others with --class.",
            MOST_CLASSES,
            f"{most:,}",
        )
    tables = [
        bonus_malus_table(tariff, risks, years, claims, columns) for tariff, risks in zip(tariffs, chosen, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def scale(results: Results, ladder: Ladder, start: int | None, names: Sequence[str]) -> Scale:
    tariffs, scales = serving(results.tariffs, names, risk_level=True), []
    warn(dict.fromkeys(cells_warning(tariff.model) for tariff in tariffs))
    for tariff in tariffs:
        model, (risks, exposure) = tariff.model, results.class_columns.read(tariff, results.table("premiums"))
        if unpriced := int(np.isnan(model.predictors(risks)).any(axis=0).sum()):
            log.warning("%s: the ladder leaves out the classes without a rate (%s).", model.name, f"{unpriced:,}")
        if slopes := [name for name, each in tariff.rated.items() if each.curve]:
            log.warning(
                "%s: the ladder takes %s at each class's mean, so it misses how rates differ within a class. If "
                "they differ much, fit with `bands` instead.",
                *(model.name, listed(slopes)),
            )
        if model.offset:
            log.warning("%s: the ladder takes each class's rate before its offset.", model.name)
        scales.append(price_ladder(tariff, risks, exposure, ladder, start))
    return Scale(*(pd.concat(tables, ignore_index=True) for tables in zip(*scales, strict=True)))
