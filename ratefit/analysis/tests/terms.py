"""The table of terms: how large each is, and how hard its penalty drew it in."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ratefit.glm.result import CoefficientState, FitStatus, FittedModel

COLUMNS = ["model", "parameter", "term", "levels", "effective_df", "penalty", "level_std_dev"]


def terms_table(models: Sequence[FittedModel]) -> pd.DataFrame:
    rows = [row for model in models if model.status != FitStatus.FAILED for row in _rows(model)]
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[3:], float))


def _rows(model: FittedModel) -> Iterator[tuple[object, ...]]:
    shrunk = {(each.parameter, each.term): each for each in model.shrinkage}
    for parameter, layout in model.layouts.items():
        estimated = ~np.isin(
            model.states[model.slice_for(parameter)], [CoefficientState.FIXED, CoefficientState.ALIASED]
        )
        for effect in layout.effect_by_term.values():
            levels = len(effect.cells) if effect.factors else np.nan
            if own := shrunk.get((parameter, effect.name)):
                yield model.name, parameter, effect.name, levels, own.effective_df, own.penalty, own.level_std_dev
            else:
                yield model.name, parameter, effect.name, levels, estimated[effect.columns].sum(), np.nan, np.nan
