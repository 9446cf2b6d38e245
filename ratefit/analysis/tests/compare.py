"""Rank models by AIC, SBC or global deviance, within one run or across several."""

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

_CAPPED_NOTE = "The likelihood is approximate: a capped claim is fitted as if it had cost just the cap."


class RunModels(NamedTuple):
    """The models that one run enters in a ranking."""

    run: str
    digest: str  # of the records that the models were fitted to
    data: DataRecord
    tariffs: TariffsByName


class _Estimate(NamedTuple):
    """An estimate and its standard error. Either is NaN where it does not exist."""

    value: float = np.nan
    std_error: float = np.nan


def compare_runs(runs: Sequence[RunModels], by: str) -> pd.DataFrame:
    """Return the models of some runs in the order of a criterion. They must have been fitted to the same records."""
    if by not in ("aic", "sbc", "deviance"):
        raise RatefitError(f"Models are ranked by aic, sbc or deviance, not {by!r}.")
    for other in runs[1:]:
        _check_same_records(runs[0], other)
    tariffs, run_names = [], []
    for run in runs:
        tariffs += list(run.tariffs.values())
        run_names += [run.run] * len(run.tariffs)
    warn(model_notices(tariff.model for tariff in tariffs))
    return comparison_table(tariffs, by, run_names if len(runs) > 1 else ())


def _check_same_records(first: RunModels, other: RunModels) -> None:
    """Raise an error if two runs were fitted to different records, since their likelihoods are then not comparable."""
    if other.digest == first.digest:
        return
    if any(tariff.model.component is Component.SEVERITY for tariff in first.tariffs.values()):
        raise RatefitError(
            f"The severities of {first.run} and {other.run} were fitted to different costs, so their "
            "likelihoods cannot be compared.\nThe claims, their amounts and the `cap` must agree."
        )
    lines = "".join(
        f"  {run.run}: {run.data.rows_used:,} rows, {run.data.claims:,.0f} claims, exposure {run.data.exposure:,.8g}\n"
        for run in (first, other)
    )
    raise RatefitError(
        f"These runs were fitted to different records, so their likelihoods cannot be compared:\n{lines}"
        "The claims, exposure and weight of every row must agree. Fit the models from one config instead."
    )


def comparison_table(tariffs: Sequence[FittedTariff], by: str = "aic", run_names: Sequence[str] = ()) -> pd.DataFrame:
    """Return the table of `comparison.csv`, with the lowest criterion first and any unranked models last."""
    table = pd.DataFrame([_leading_columns(tariff) for tariff in tariffs])
    criterion = pd.Series([tariff.model.statistics.criterion(by) for tariff in tariffs])
    table["difference"] = criterion - criterion.min()
    table["rank"] = criterion.round(6).rank(method="first")
    if run_names:
        table["run"] = list(run_names)
    table = table.join(pd.DataFrame([_trailing_columns(tariff) for tariff in tariffs]))
    return table.sort_values("rank", kind="stable", ignore_index=True)


def _leading_columns(tariff: FittedTariff) -> dict[str, object]:
    """Return the columns of one model's row that come before its rank."""
    model, statistics = tariff.model, tariff.model.statistics
    dispersion = _constant_dispersion(model)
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
        "dispersion": dispersion.value,
        "dispersion_std_error": dispersion.std_error,
        "variance_function": model.family.variance_function,
        "balance": tariff.balance,
        "rebalance_factor": tariff.rebalance_factor,
    }


def _trailing_columns(tariff: FittedTariff) -> dict[str, object]:
    """Return the columns of one model's row that come after its rank, and that differ between the components.

    `raw_balance` is expected over actual, the reciprocal of A/E, before any off-balance factor is applied.
    """
    model = tariff.model
    if model.component is Component.SEVERITY:
        return {"raw_balance": model.balance, "note": _CAPPED_NOTE if model.statistics.capped else ""}
    theta = _base_class_theta(model)
    columns: dict[str, object] = {
        "raw_balance": model.balance,
        "pearson_p_value": model.statistics.pearson_p_value,
        "deviance_p_value": model.statistics.deviance_p_value,
        "theta": theta.value,
        "theta_std_error": theta.std_error,
    }
    if tariff.cost:
        columns |= {"load": tariff.cost.load, "premium_balance": tariff.cost.balance}
    return columns


def _base_class_theta(model: FittedModel) -> _Estimate:
    """Return ter Berg's theta = mu (1 - zeta) for the base class, per unit of exposure.

    It exists only for some generalised Poisson families, with a constant dispersion. Its standard error is by the delta
    method on its log.
    """
    if np.isnan(_constant_dispersion(model).value) or model.states[0] == CoefficientState.UNDETERMINED:
        return _Estimate()
    if (theta_terms := model.family.theta(model.coefficients[-1:])) is None:
        return _Estimate()
    theta_over_mean, dispersion_slope = theta_terms
    log_rate = model.link.log_rate(model.coefficients[:1])
    gradient = np.zeros((1, len(model.coefficients)))
    with np.errstate(all="ignore"):
        gradient[:, 0] = model.link.slope(log_rate)
        gradient[:, -1] = dispersion_slope
        theta = float((np.exp(log_rate) * theta_over_mean)[0])
        std_error = float(theta * np.sqrt(model.variances(gradient)[0]))
    return _Estimate(theta or np.nan, std_error or np.nan)


def _constant_dispersion(model: FittedModel) -> _Estimate:
    """Return a dispersion that has no terms, on its natural scale, with its standard error by the delta method.

    If its maximum is at infinity on the link scale, the value is that limit, and there is no standard error.
    """
    if model.status == FitStatus.FAILED or "dispersion" not in model.layouts or model.layouts["dispersion"].size > 1:
        return _Estimate()
    parameter = model.family.parameter("dispersion")
    position = model.slice_for("dispersion").start
    predictor = model.coefficients[position]
    if model.states[position] == CoefficientState.UNDETERMINED:
        return _Estimate(float(parameter.link.inverse(np.sign(predictor - parameter.threshold) * np.inf)))
    std_error = parameter.link.slope(predictor) * standard_errors(model)[position]
    return _Estimate(float(parameter.link.inverse(predictor)), float(std_error))
