"""The table of coefficients, on the link scale."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.analysis.tests.significance import was_chosen
from ratefit.arrays import Z_95, Array
from ratefit.glm.result import CoefficientState, FitStatus, FittedModel

COLUMNS = [
    "model",
    "parameter",
    "term",
    "level",
    "estimate",
    "std_error",
    "z",
    "p_value",
    "lower",
    "upper",
    "fixed",
    "note",
]


def standard_errors(model: FittedModel) -> Array:
    variances = model.coefficient_variances
    return np.asarray(np.sqrt(np.where((model.states == CoefficientState.FREE) & (variances > 0), variances, np.nan)))


def parameters_table(models: Sequence[FittedModel]) -> pd.DataFrame:
    tables = [_table(model) for model in models if model.status != FitStatus.FAILED]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _table(model: FittedModel) -> pd.DataFrame:
    labels = model.labels
    estimate, error = (
        np.where(model.states == CoefficientState.UNDETERMINED, np.nan, model.coefficients),
        standard_errors(model),
    )
    z, margin = estimate / error, Z_95 * error
    p_value = [math.erfc(abs(each) / math.sqrt(2)) for each in z.tolist()]
    notes = [
        "approximate: penalised" if effect.is_penalised else "approximate: chosen" * was_chosen(model, name, effect.key)
        for name, layout in model.layouts.items()
        for effect in layout.effects
    ]
    sizes = [effect.size for layout in model.layouts.values() for effect in layout.effects]
    figures = (
        estimate,
        error,
        z,
        p_value,
        estimate - margin,
        estimate + margin,
        model.states == CoefficientState.FIXED,
        np.repeat(notes, sizes),
    )
    table = pd.DataFrame(dict(zip(COLUMNS, (model.name, *zip(*labels, strict=True), *figures), strict=True)))
    return table.drop(index=np.flatnonzero(model.states == CoefficientState.ALIASED).tolist())
