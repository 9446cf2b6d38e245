"""Builds the bonus-malus table: the Bayesian premium of each risk class, by years observed and claims made.

A policyholder with the yearly a priori rate m, who made K claims in t years, has the premium index 100 E[z | K, t m],
where z is their risk level under the family's mixing law. The 95% limits come from the delta method.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.arrays import Z_95, Array
from ratefit.data.records import Covariates
from ratefit.data.roles import TARIFF_CELL_MIN_YEARS
from ratefit.errors import RatefitError, check_within, listed, quoted
from ratefit.experience.double_counting import double_counting_notice
from ratefit.families.base import Family
from ratefit.glm.likelihood.risk_process import posterior_mean, posterior_mean_with_slopes
from ratefit.glm.result import FittedModel
from ratefit.notices import Notice, notice, warn, warn_of
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import TariffsByName, model_notices, unusable_model_notices, usable_tariffs
from ratefit.tariff.tables.classes import (
    MAX_CLASSES_BY_DEFAULT,
    ClassColumns,
    ClassFilter,
    DatasetOpener,
    RiskClasses,
    choose_classes,
    parse_classes,
)
from ratefit.wording import argument

# The shifts of the dispersion's linear predictor that are tried in order to reach a confidence limit, likeliest first.
_DISPERSION_SHIFTS = (1, 0, 0.5, 2, 3, 4, 6, 9, 14, -0.5, -1, -2, -4, -8)
_CLASSES_PER_CHUNK = 1000  # bounds the memory of the gradients


def tabulate_bonus_malus(
    all_tariffs: TariffsByName,
    premiums: pd.DataFrame,
    open_dataset: DatasetOpener,
    years: int,
    claims: int,
    model_names: Sequence[str],
    class_values: Mapping[str, list[str]],
) -> pd.DataFrame:
    """Return the bonus-malus tables of a run's models one below another, and log the notices that apply to them.

    Arguments:
        premiums: The run's table of premiums by risk class.
        open_dataset: Opens the fitted records, if the choice of classes needs them.
        years, claims: The highest numbers of years and of claims in the table.
        model_names: The models to tabulate. If empty, all those that have a risk level.
        class_values: The values of each variable that the user asks for. If empty, the classes with most exposure.
    """
    check_within("years", years, 0, limits.YEARS, is_integer=True)
    check_within("claims", claims, 0, limits.TABLE_CLAIMS, is_integer=True)
    tariffs = usable_tariffs(all_tariffs, model_names, risk_level=True)
    columns = ClassColumns(all_tariffs.values())
    class_filter = parse_classes(class_values, columns.variables)
    observed_classes = [columns.read(tariff, premiums) for tariff in tariffs]
    chosen_classes = [
        choose_classes(tariff, classes, class_filter, open_dataset)
        for tariff, classes in zip(tariffs, observed_classes, strict=True)
    ]
    _check_table_size(sum(len(classes.covariates) for classes in chosen_classes), years, claims)

    left_out_notices = [] if model_names else unusable_model_notices(all_tariffs, risk_level=True)
    warn([*left_out_notices, *model_notices(model for tariff in tariffs for model in tariff.models)])
    warn(experience_notices(tariffs))
    for tariff in tariffs:
        _warn_of_dispersion_at_base(tariff, class_filter)
    observed_count = max(len(classes.covariates) for classes in observed_classes)
    if not class_filter and observed_count > MAX_CLASSES_BY_DEFAULT:
        warn_of(
            "classes-limited",
            f"The table has the {MAX_CLASSES_BY_DEFAULT} classes with most exposure, of {observed_count:,}. "
            f"Choose others with {argument('classes')}.",
        )
    tables = [
        bonus_malus_table(tariff, classes, years, claims, columns)
        for tariff, classes in zip(tariffs, chosen_classes, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def _check_table_size(class_count: int, years: int, claims: int) -> None:
    row_count = class_count * (1 + years * (claims + 1))
    if row_count > limits.TABLE_ROWS:
        raise RatefitError(
            f"The table would have {row_count:,} rows, past the limit of {limits.TABLE_ROWS:,}.\n"
            f"Ask for fewer {argument('years')} or {argument('claims')}, or narrow it with {argument('classes')} "
            f"or {argument('model')}."
        )


def _warn_of_dispersion_at_base(tariff: FittedTariff, class_filter: ClassFilter) -> None:
    """Warn if the dispersion depends on a penalised variable, which forms no classes, and the user named no value."""
    model = tariff.model
    effects = [effect for parameter in model.family.parameters for effect in model.layouts[parameter.name].effects]
    names = dict.fromkeys(name for effect in effects for name in effect.key if name in tariff.rating_variables)
    at_base = [
        quoted(name) for name in names if tariff.rating_variables[name].is_penalised and name not in class_filter
    ]
    if at_base:
        warn_of(
            "class-at-base",
            f"{tariff.name}: the dispersion depends on {listed(at_base)}, so the indices are for its base level or "
            f"collective. Name another with {argument('classes')}.",
        )


def experience_notices(tariffs: Iterable[FittedTariff]) -> list[Notice]:
    """Return the distinct notices that apply to any kind of experience rating under these tariffs."""
    notices = []
    for tariff in tariffs:
        notices.append(_tariff_cells_notice(tariff.model))
        if tariff.model.family.law:
            notices.append(double_counting_notice(tariff))
    return list(dict.fromkeys(filter(None, notices)))


def _tariff_cells_notice(model: FittedModel) -> Notice | None:
    """Return a notice if the records have so much exposure each that they must be tariff cells, and not policies."""
    years_per_record = model.statistics.exposure / model.statistics.n / model.roles.exposure_per_year
    if years_per_record <= TARIFF_CELL_MIN_YEARS or not model.family.parameters:
        return None
    return notice(
        "fitted-to-cells",
        f"A record holds {years_per_record:,.0f} policy-years on average. When it is fitted to tariff cells, the "
        "dispersion measures differences between cells and not between policyholders, so these bonus-malus figures "
        "understate what claims say about a driver. If exposure is in days or months, set `exposure_per_year`.",
    )


def bonus_malus_table(
    tariff: FittedTariff, classes: RiskClasses, years: int, claims: int, columns: ClassColumns
) -> pd.DataFrame:
    """Return one tariff's premium index, its 95% limits and the premium, by class, years observed and claims made.

    Each class has one row for year 0, and then a row for each year from 1 to `years` and each count from 0 to `claims`.
    """
    model = tariff.model
    risks = classes.covariates
    # The grid starts at the last count of year 0, and that row is then set to no claims.
    grid_years, grid_claims = np.divmod(np.arange(claims, (years + 1) * (claims + 1)), claims + 1)
    grid_claims[0] = 0
    row_class = np.repeat(np.arange(len(risks)), len(grid_years))
    row_years = np.tile(grid_years, len(risks))
    row_claims = np.tile(grid_claims, len(risks))

    log_rate = np.log(classes.frequency)
    other_predictors = tariff.priced_predictors(risks)[1:]
    has_rate = np.asarray(~np.isnan([log_rate, *other_predictors]).any(axis=0))
    # The a priori rate includes the whole off-balance factor. This takes out the part that has faded.
    fading = tariff.off_balance_after(row_years) / tariff.rebalance_factor
    # The three rows are the posterior mean of the risk level, its lower limit and its upper limit.
    risk_levels = np.tile(np.where(has_rate[row_class], 1.0, np.nan), (3, 1))
    if other_predictors:
        # Where the dispersion is at the Poisson limit, the index is 100 and has no interval.
        is_poisson = np.isinf(other_predictors[model.family.parameter_names.index("dispersion") - 1])
        risk_levels[1:, is_poisson[row_class] & (row_years > 0)] = np.nan
        rated_rows = np.flatnonzero((has_rate & ~is_poisson)[row_class] & (row_years > 0))
        rated_classes = row_class[rated_rows]
        risk_levels[:, rated_rows] = _posterior_mean_with_limits(
            model.family,
            row_claims[rated_rows],
            log_rate[rated_classes] + np.log(row_years[rated_rows] * fading[rated_rows]),
            np.array(other_predictors)[:, rated_classes],
            _predictor_covariances(tariff, risks)[..., rated_classes],
        )
    index, lower, upper = 100 * risk_levels * fading
    figures = {
        "years": row_years,
        "claims": row_claims,
        "premium_index": index,
        "lower": lower,
        "upper": upper,
        "premium": classes.premium[row_class] * risk_levels[0] * fading,
    }
    return pd.DataFrame(columns.write(tariff, risks, len(grid_years)) | figures)


def _posterior_mean_with_limits(
    family: Family, claims: Array, log_mean: Array, other_predictors: Array, covariances: Array
) -> Array:
    """Return the posterior mean of the risk level and its lower and upper 95% limits, of shape (3, rows).

    By the delta method on the log scale, the limits are the mean times exp(+-1.96 sqrt(g' V g)). Here g is the gradient
    of the log of the mean in the predictors, and V is `covariances`, of shape (predictors, predictors, rows).

    A limit is then cut back to the furthest value that the posterior mean is found to take. The value 1 is always
    possible, at no dispersion. For others, the rate is put at the end of its own interval, and a range of dispersions
    is tried.
    """
    estimate, gradient = posterior_mean_with_slopes(family, claims, log_mean, *other_predictors)
    log_margin = Z_95 * np.sqrt(np.maximum(np.einsum("jn,jkn,kn->n", gradient, covariances, gradient), 0))
    log_rate_margin = Z_95 * np.sqrt(np.maximum(covariances[0, 0], 0))
    confidence_limits = []
    with np.errstate(all="ignore"):
        for sign, more_extreme in ((-1, np.fmin), (1, np.fmax)):
            limit = estimate * np.exp(sign * log_margin)
            attained = more_extreme(estimate, 1.0)
            # The posterior mean falls as the rate rises.
            extreme_log_mean = log_mean - sign * log_rate_margin
            # Without claims the posterior mean cannot exceed 1, so those rows need no search for an upper limit.
            rows = np.flatnonzero((claims > 0) | (sign < 0))
            for shift in _DISPERSION_SHIFTS:
                rows = rows[sign * (limit - attained)[rows] > 0]
                shifted = other_predictors[:, rows] + shift * np.where(sign * gradient[1:, rows] < 0, -1, 1)
                candidate = posterior_mean(family, claims[rows], extreme_log_mean[rows], *shifted)
                attained[rows] = more_extreme(attained[rows], candidate)
            confidence_limits.append(np.where(sign * (limit - attained) > 0, attained, limit))
    return np.array([estimate, *confidence_limits])


def _predictor_covariances(tariff: FittedTariff, risks: Covariates) -> Array:
    """Return the covariances of each class's log rate and other predictors, of shape (predictors, predictors, classes).

    The log rate includes the log of the off-balance factor, which is estimated from the same claims as the
    coefficients. A predictor whose variance the fit does not give has NaN in its row and column.
    """
    model = tariff.model
    off_balance_gradient, off_balance_variance = tariff.off_balance_error
    covariance_with_off_balance = model.covariance_with(off_balance_gradient)  # for each coefficient
    log_rate = model.predictors(risks)[0]
    predictor_count = len(model.layouts)
    covariances = np.empty((predictor_count, predictor_count, len(risks)))
    for start in range(0, len(log_rate), _CLASSES_PER_CHUNK):
        chunk = slice(start, start + _CLASSES_PER_CHUNK)
        designs = model.designs(risks.take(chunk))
        gradients = [model.contrasts(design, name) for design, name in zip(designs, model.layouts, strict=True)]
        gradients[0] = gradients[0] * model.link.slope(log_rate[chunk, None])
        for j, k in combinations_with_replacement(range(predictor_count), 2):
            covariances[j, k, chunk] = covariances[k, j, chunk] = model.covariances(gradients[j], gradients[k])
        cross_covariances = np.array([gradient @ covariance_with_off_balance for gradient in gradients])
        covariances[0, :, chunk] += cross_covariances
        covariances[:, 0, chunk] += cross_covariances
    covariances[0, 0] += off_balance_gradient @ covariance_with_off_balance + np.nan_to_num(off_balance_variance)
    # A fit by moments has no variance for its dispersion, and a fit with no covariance matrix has none at all.
    is_unknown = np.array([np.isnan(model.coefficient_variances[columns]).any() for columns in model.slices])
    covariances[is_unknown] = np.nan
    covariances[:, is_unknown] = np.nan
    return covariances
