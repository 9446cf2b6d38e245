"""This module gives a 95% confidence interval for each policy's premium, by the delta method on the log premium.

The interval is for the expected cost under the model, and not for the policy's own claims.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from ratefit.arrays import Z_95, Array, scale_rows
from ratefit.data.records import Covariates
from ratefit.glm.result import FittedModel
from ratefit.tariff.fitted import FittedTariff

INTERVAL_COLUMNS = ("premium_lower", "premium_upper")
_ROWS_PER_BATCH = 4000  # this bounds the memory of the gradients, which have a column for each coefficient


def log_premium_variance(tariff: FittedTariff, covariates: Covariates) -> Array:
    """Return the variance of the estimated log premium of each policy.

    The likelihoods of the frequency and the severity share no parameter, so their variances are added, along with those
    of the large-loss load and of any development and trend.
    """
    covariates = tariff.at_controls(covariates)
    # Without numeric variables, all the policies in a risk class have the same variance.
    is_by_class = not covariates.values and covariates.class_count <= len(covariates)
    distinct = Covariates.from_classes(covariates.class_count, covariates.codes) if is_by_class else covariates
    starts = range(0, len(distinct), _ROWS_PER_BATCH)
    batches = (distinct.take(slice(start, start + _ROWS_PER_BATCH)) for start in starts)
    variance = np.concatenate([np.zeros(0), *(_log_rate_variance(tariff, batch) for batch in batches)])
    if is_by_class:
        variance = variance.take(covariates.class_by_row)
    if tariff.cost:
        variance = variance + log_premium_variance(tariff.cost.severity, covariates) + tariff.cost.load_variance
    return np.asarray(variance + tariff.level_variance)


def premium_limits(perils: Iterable[tuple[Array, Array]]) -> Mapping[str, Array]:
    """Return the limits of the total premium, from each peril's premiums and the variances of their logs.

    Perils are fitted separately and taken as independent, so Var(total) = sum(premium^2 x Var(log premium)).
    """
    premiums, log_variances = np.swapaxes(list(perils), 0, 1)
    total = premiums.sum(axis=0)
    total_variance = np.where(premiums == 0, 0.0, premiums**2 * log_variances).sum(axis=0)
    margin = np.exp(Z_95 * np.sqrt(total_variance) / np.where(total == 0, 1.0, total))
    return dict(zip(INTERVAL_COLUMNS, (total / margin, total * margin), strict=True))


@np.errstate(over="ignore")
def _log_rate_variance(tariff: FittedTariff, covariates: Covariates) -> Array:
    """Return the variance of the log of one component's rate, including the error of its off-balance factor."""
    model = tariff.model
    designs = model.designs(covariates)
    log_rate, *other_predictors = model.predictors(covariates, designs)
    # A slope is the derivative of the log rate with respect to one linear predictor.
    slopes = model.family.expected_value_slopes(np.exp(log_rate) * tariff.yearly_factor, *other_predictors)
    slopes["mean"] = slopes["mean"] * model.link.slope(log_rate)
    slopes = {parameter: np.nan_to_num(slope) for parameter, slope in slopes.items()}
    design_by_parameter = dict(zip(model.layouts, designs, strict=True))
    gradients = sum(
        scale_rows(model.contrasts(design_by_parameter[parameter], parameter, sparse=True), slope)
        for parameter, slope in slopes.items()
    )
    new_level_variance = sum(
        slope**2 * _new_level_variance(model, parameter, covariates) for parameter, slope in slopes.items()
    )
    off_balance = tariff.off_balance_error
    return np.asarray(model.variances(gradients, 1.0, off_balance.gradient) + off_balance.variance + new_level_variance)


def _new_level_variance(model: FittedModel, parameter: str, covariates: Covariates) -> Array:
    """Return the variance that new levels of penalised terms add to one linear predictor.

    A level that the fit did not see has no coefficient, so its effect is as uncertain as the variance between levels.
    """
    variance = np.zeros(len(covariates))
    nested = {effect.name: effect for effect in model.layouts[parameter].effects if effect.is_nested}
    for shrinkage in model.shrinkage:
        if shrinkage.parameter == parameter and (effect := nested.get(shrinkage.term)):
            is_new = effect.find_slots(covariates.codes, covariates.class_count) == effect.slot_count
            variance += is_new.take(covariates.class_by_row) * shrinkage.level_std_dev**2
        term = model.variables.get(shrinkage.term)
        if shrinkage.parameter == parameter and term and term.levels:
            codes = covariates.column(term.name)
            is_new = (codes < 0) | (codes >= len(term.levels))
            variance += is_new * shrinkage.level_std_dev**2
    return variance
