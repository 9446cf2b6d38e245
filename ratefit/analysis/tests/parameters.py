"""Tabulate the coefficients on the link scale, with Wald tests and 95% Wald intervals."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.analysis.tests.significance import is_chosen_from_claims
from ratefit.arrays import Z_95, Array
from ratefit.design.effect import Effect
from ratefit.glm.result import CoefficientState, FitStatus, FittedModel

_COLUMNS = [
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
    """Return each coefficient's standard error, or NaN if it is fixed, aliased or not estimable."""
    variances = model.coefficient_variances
    return np.asarray(np.sqrt(np.where((model.states == CoefficientState.FREE) & (variances > 0), variances, np.nan)))


def parameters_table(models: Sequence[FittedModel]) -> pd.DataFrame:
    """Return the table of `parameters.csv`. Models whose fit failed have no rows."""
    tables = [_model_table(model) for model in models if model.status != FitStatus.FAILED]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS)


def _model_table(model: FittedModel) -> pd.DataFrame:
    """Return a row for each coefficient that is not aliased. A coefficient that is not estimable has no figures."""
    parameters, terms, levels = zip(*model.labels, strict=True)
    estimate = np.where(model.states == CoefficientState.UNDETERMINED, np.nan, model.coefficients)
    std_error = standard_errors(model)
    z = estimate / std_error
    margin = Z_95 * std_error
    notes, sizes = [], []
    for parameter, layout in model.layouts.items():
        for effect in layout.effects:
            notes.append(_approximation_note(model, parameter, effect))
            sizes.append(effect.size)
    table = pd.DataFrame(
        {
            "model": model.name,
            "parameter": parameters,
            "term": terms,
            "level": levels,
            "estimate": estimate,
            "std_error": std_error,
            "z": z,
            "p_value": [math.erfc(abs(value) / math.sqrt(2)) for value in z.tolist()],
            "lower": estimate - margin,
            "upper": estimate + margin,
            "fixed": model.states == CoefficientState.FIXED,
            "note": np.repeat(notes, sizes),
        }
    )
    return table.drop(index=np.flatnonzero(model.states == CoefficientState.ALIASED).tolist())


def _approximation_note(model: FittedModel, parameter: str, effect: Effect) -> str:
    if effect.is_penalised:
        return "approximate: penalised"
    if is_chosen_from_claims(model, parameter, effect.key):
        return "approximate: chosen"
    return ""
