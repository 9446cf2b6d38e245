"""The ranking of models by an information criterion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.tests.parameters import standard_errors
from ratefit.component import Component
from ratefit.datasets.run_record import DataRecord
from ratefit.errors import RatefitError
from ratefit.glm.result import CoefficientState, FitStatus, FittedModel
from ratefit.notices import warn
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import TariffsByName, model_notices

CAPPED = "The likelihood is approximate: a capped claim is fitted as if it had cost just the cap."


class RunModels(NamedTuple):
    """The models that one run enters for a ranking."""

    run: str
    digest: str  # of the records that they were fitted to
    data: DataRecord
    tariffs: TariffsByName


def compare_runs(entries: Sequence[RunModels], by: str) -> pd.DataFrame:
    """Return the models of some runs in the order of a criterion. They must have been fitted to the same records."""
    if by not in ("aic", "sbc", "deviance"):
        raise RatefitError(f"Models are ranked by aic, sbc or deviance, not {by!r}.")
    first = entries[0]
    for other in (each for each in entries if each.digest != first.digest):
        if any(each.model.component is Component.SEVERITY for each in first.tariffs.values()):
            raise RatefitError(
                f"The severities of {first.run} and {other.run} were fitted to different costs, so their "
                "likelihoods cannot be compared.\nThe claims, their amounts and the `cap` must agree."
            )
        lines = "".join(
            f"  {run}: {data.rows_used:,} rows, {data.claims:,.0f} claims, exposure {data.exposure:,.8g}\n"
            for run, _, data, _ in (first, other)
        )
        raise RatefitError(
            f"These runs were fitted to different records, so their likelihoods cannot be compared:\n{lines}"
            "The claims, exposure and weight of every row must agree. Fit the models from one config instead."
        )
    names, tariffs = zip(*((each.run, tariff) for each in entries for tariff in each.tariffs.values()), strict=True)
    warn(model_notices(tariff.model for tariff in tariffs))
    return comparison_table(tariffs, by, names if len(entries) > 1 else ())


def comparison_table(tariffs: Sequence[FittedTariff], by: str = "aic", runs: Sequence[str] = ()) -> pd.DataFrame:
    table = pd.DataFrame([_row(tariff) for tariff in tariffs])
    score = pd.Series([tariff.model.statistics.criterion(by) for tariff in tariffs])
    table["difference"] = score - score.min()
    table["rank"] = score.round(6).rank(method="first")
    if runs:
        table["run"] = list(runs)
    table = table.join(pd.DataFrame([_further(tariff) for tariff in tariffs]))
    return table.sort_values("rank", kind="stable", ignore_index=True)


def _row(tariff: FittedTariff) -> dict[str, object]:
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
        "residual_df": model.residual_df,
        "dispersion": dispersion,
        "dispersion_std_error": error,
        "variance_function": model.family.variance_function,
        "balance": tariff.balance,
        "rebalance_factor": tariff.rebalance_factor,
    }


def _further(tariff: FittedTariff) -> dict[str, object]:
    if (model := tariff.model).component is Component.SEVERITY:
        return {"raw_balance": model.balance, "note": CAPPED * bool(model.statistics.capped)}
    theta, error = _theta(model)
    cost = {"load": tariff.cost.load, "premium_balance": tariff.cost.balance} if tariff.cost else {}
    fit = {"pearson_p_value": model.statistics.pearson_p_value, "deviance_p_value": model.statistics.deviance_p_value}
    return {"raw_balance": model.balance, **fit, "theta": theta, "theta_std_error": error, **cost}


def _theta(model: FittedModel) -> tuple[float, float]:
    """Of the base class, per unit of exposure, where the dispersion is constant."""
    if np.isnan(_constant_dispersion(model)[0]) or model.states[0] == CoefficientState.UNDETERMINED:
        return np.nan, np.nan
    if (form := model.family.theta(model.coefficients[-1:])) is None:
        return np.nan, np.nan
    log_rate, gradient = model.link.log_rate(model.coefficients[:1]), np.zeros((1, len(model.coefficients)))
    with np.errstate(all="ignore"):
        gradient[:, 0], gradient[:, -1] = model.link.slope(log_rate), form[1]
        theta = float((np.exp(log_rate) * form[0])[0])
        return theta or np.nan, float(theta * np.sqrt(model.variances(gradient)[0])) or np.nan


def _constant_dispersion(model: FittedModel) -> tuple[float, float]:
    """On the natural scale, with its standard error by the delta method."""
    if model.status == FitStatus.FAILED or "dispersion" not in model.layouts or model.layouts["dispersion"].size > 1:
        return np.nan, np.nan
    parameter, position = model.family.parameter("dispersion"), model.slice_for("dispersion").start
    predictor = model.coefficients[position]
    if model.states[position] == CoefficientState.UNDETERMINED:
        return float(parameter.link.inverse(np.sign(predictor - parameter.threshold) * np.inf)), np.nan
    error = parameter.link.slope(predictor) * standard_errors(model)[position]
    return float(parameter.link.inverse(predictor)), float(error)
