"""The ranking of models by an information criterion."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ratefit.analysis.parameters import standard_errors
from ratefit.engine.fitted_model import FittedModel, State, Status
from ratefit.pricing.tariff import Tariff


def comparison_table(tariffs: Sequence[Tariff], by: str = "aic", runs: Sequence[str] = ()) -> pd.DataFrame:
    table = pd.DataFrame([_row(tariff) for tariff in tariffs])
    score = pd.Series([tariff.model.statistics.criterion(by) for tariff in tariffs])
    table["difference"] = score - score.min()
    table["rank"] = score.round(6).rank(method="first")
    if runs:
        table["run"] = runs
    return table.sort_values("rank", kind="stable", ignore_index=True)


def _row(tariff: Tariff) -> dict[str, object]:
    model, statistics = tariff.model, tariff.model.statistics
    dispersion, error = _constant_dispersion(model)
    return {
        "model": model.name,
        "family": model.family.name,
        "method": model.method,
        "link": model.link.name,
        "status": model.status.value,
        "iterations": model.iterations,
        "n": statistics.n,
        "parameters": statistics.parameters,
        "log_likelihood": statistics.log_likelihood,
        "global_deviance": -2 * statistics.log_likelihood,
        "aic": statistics.criterion("aic"),
        "sbc": statistics.criterion("sbc"),
        "residual_deviance": statistics.residual_deviance,
        "pearson_chi2": statistics.pearson_chi2,
        "residual_df": statistics.n - statistics.parameters,
        "dispersion": dispersion,
        "dispersion_std_error": error,
        "variance_function": model.family.variance_function,
        "balance": tariff.balance,
        "rebalance_factor": tariff.rebalance_factor,
    }


def _constant_dispersion(model: FittedModel) -> tuple[float, float]:
    """On the natural scale, with its standard error by the delta method."""
    if model.status == Status.FAILED or "dispersion" not in model.layouts or model.layouts["dispersion"].size > 1:
        return np.nan, np.nan
    parameter, position = model.family.parameters[0], model.part("dispersion").start
    predictor = model.coefficients[position]
    if model.states[position] == State.UNDETERMINED:
        return float(parameter.link.inverse(np.sign(predictor - parameter.threshold) * np.inf)), np.nan
    error = parameter.link.slope(predictor) * standard_errors(model)[position]
    return float(parameter.link.inverse(predictor)), float(error)
