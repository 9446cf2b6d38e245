"""A last pass over the records, for a fit's deviance, its Pearson statistic, and the checks that it is sound."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.arrays import Array, extremes
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import counted
from ratefit.glm.fit_notices import (
    RowsAtLimits,
    affected_rows,
    aliasing_notices,
    describe_row_count,
    failure_notice,
    limit_notices,
    no_mean_notice,
)
from ratefit.glm.inference.overdispersion import overdispersion_sums, pearson_scale_from_sums
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FitStatistics, FitStatus, FittedModel
from ratefit.notices import Notice, notice

_MAX_NORMALISATION_ERROR = 1e-3  # past this, a truncated distribution's likelihood is not ranked


class _FitTotals(NamedTuple):
    """Sums over the records at the fitted coefficients. Those of several blocks can be added."""

    log_likelihood: float  # only of a moment fit, whose solver gave none
    deviance: float  # for a family without a scale, twice the saturated log-likelihood alone
    pearson_chi2: float
    expected_response: float
    reciprocal_means: float  # the sum of 1 / mu, or infinity if any mu is below 1
    overdispersion_sums: Array
    rows_without_mean: int  # with a positive response, although their mean is not estimable
    degenerate_rows: int  # whose cost is fitted with no variance
    out_of_range_rows: int  # with a predictor beyond what can be computed
    infinite_variance_rows: int
    normalisation_errors: list[float]  # the largest in each block
    dispersion_extremes: list[float]  # of each block's estimable dispersion predictors
    rows_at_limits: RowsAtLimits

    @property
    def has_row_counts(self) -> bool:
        """Whether a notice will quote a number of rows."""
        counts = (self.rows_without_mean, self.degenerate_rows, self.out_of_range_rows, self.infinite_variance_rows)
        return any(counts) or bool(self.rows_at_limits)

    @property
    def normalisation_error(self) -> float:
        return max(self.normalisation_errors, default=0.0)


def goodness_of_fit(model: FittedModel, workspace: Workspace) -> FittedModel:
    """Return the model with its statistics and its last notices; or as a failed fit, if it cannot be trusted."""
    dataset = workspace.dataset
    light_model = model.without_covariance()
    totals = workspace.likelihood_dataset.blocks.total(_fit_totals, light_model)
    if workspace.likelihood_dataset is not dataset and totals.has_row_counts:
        totals = dataset.blocks.total(_fit_totals, light_model)  # a notice counts the user's rows, and not merged ones

    if failure := _find_failure(model, totals):
        statistics = replace(model.statistics, log_likelihood=np.nan)
        return replace(model, status=FitStatus.FAILED, statistics=statistics, notices=(*model.notices, failure))

    log_likelihood = totals.log_likelihood if model.method == "moment" else model.statistics.log_likelihood
    notices = [*model.notices, *aliasing_notices(model)]
    if totals.rows_without_mean:
        notices.append(no_mean_notice(model))
    else:
        notices += limit_notices(model, totals.rows_at_limits, dataset)
    notices += _distribution_notices(model, totals, log_likelihood, dataset)
    return replace(model, statistics=_statistics(model, totals, log_likelihood), notices=tuple(notices))


def _statistics(model: FittedModel, totals: _FitTotals, log_likelihood: float) -> FitStatistics:
    """Return the fit's statistics, with NaN for each that does not exist."""
    has_likelihood = bool(np.isfinite(log_likelihood))
    has_maximum = has_likelihood and not totals.degenerate_rows
    has_mean = not totals.rows_without_mean
    is_proper = totals.normalisation_error <= _MAX_NORMALISATION_ERROR
    deviance = totals.deviance if model.family.has_scale else totals.deviance - 2 * log_likelihood
    statistics = replace(
        model.statistics,
        log_likelihood=log_likelihood if has_maximum else np.nan,
        residual_deviance=deviance if has_likelihood and has_mean else np.nan,
        pearson_chi2=totals.pearson_chi2 if has_likelihood and not totals.infinite_variance_rows else np.nan,
        expected_claims=totals.expected_response if has_mean else np.nan,
        ranked=has_maximum and is_proper and model.method != "moment",
        has_mean=has_mean,
        excess_variance=pearson_scale_from_sums(totals.overdispersion_sums),
    )
    # A fitted dispersion absorbs the very lack of fit that the two statistics measure, so only a Poisson is tested.
    return statistics if model.family.parameters else _with_p_values(statistics, totals.reciprocal_means)


def _with_p_values(statistics: FitStatistics, reciprocal_means: float) -> FitStatistics:
    """Return a Poisson's statistics with chi-square p-values for its lack of fit, if its cells are large enough.

    A record adds 1 / mu to the variance of Pearson's statistic, and 1 / (6 mu) to the mean of the deviance. The
    chi-square approximation needs both sums to be small.
    """
    df = statistics.n - statistics.parameters
    if df < 1 or reciprocal_means > statistics.n / 5:
        return statistics
    pearson_p, deviance_p = special.chdtrc(df, np.maximum([statistics.pearson_chi2, statistics.residual_deviance], 0))
    deviance_is_unbiased = reciprocal_means / 6 < 0.1 * np.sqrt(2 * df)
    return replace(
        statistics,
        pearson_p_value=float(pearson_p),
        deviance_p_value=float(deviance_p if deviance_is_unbiased else np.nan),
    )


def _find_failure(model: FittedModel, totals: _FitTotals) -> Notice | None:
    """Return the notice of a failed fit, if the maximum lies where the family cannot be computed accurately."""
    if totals.out_of_range_rows:
        cause = f"{counted(totals.out_of_range_rows, 'row')} would need parameters beyond what can be computed"
        return failure_notice(cause, "Use fewer terms, or check `fixed`.")
    if model.family.law and totals.dispersion_extremes:
        for psi in (min(totals.dispersion_extremes), max(totals.dispersion_extremes)):
            if fault := model.family.law.validate(psi):
                return failure_notice(f"the mixing distribution does not hold where the fit ended: {fault}")
    return None


def _distribution_notices(
    model: FittedModel, totals: _FitTotals, log_likelihood: float, dataset: Dataset
) -> list[Notice]:
    """Return notices of a fitted distribution that cannot be ranked, has no variance, or ignores the policies."""
    notices = []
    if not np.isfinite(log_likelihood):
        message = "some records have probability 0 under this model, so it has no likelihood and is not ranked."
        notices.append(notice("no-likelihood", message))
    elif totals.degenerate_rows:
        message = (
            f"the model fits the costs of {describe_row_count(totals.degenerate_rows, dataset)} exactly, as for a "
            "fixed benefit. The dispersion there is 0 and the likelihood has no maximum, so the model gives premiums "
            "but is not ranked."
        )
        notices.append(notice("exact-costs", message))
    elif totals.normalisation_error > _MAX_NORMALISATION_ERROR:
        message = (
            "under this much underdispersion its probabilities miss a sum of 1 by up to "
            f"{totals.normalisation_error:.2g}, so its likelihood is not that of a distribution, and it is not ranked."
        )
        notices.append(notice("improper-probabilities", message))
    if totals.infinite_variance_rows and not totals.rows_without_mean:
        message = (
            f"the variance is infinite for {describe_row_count(totals.infinite_variance_rows, dataset)}. Premiums "
            "exist, but a tail this heavy makes them unstable."
        )
        notices.append(notice("infinite-variance", message))
    if model.ignores_policies:
        notices.append(notice("policy-rows-independent", "the model treats the rows of a policy as independent."))
    return notices


def _fit_totals(records: Records, model: FittedModel) -> _FitTotals:
    """Return one block's share of the totals."""
    # Whether the mean exists is what this pass finds out. Until then, `predictors` would give NaN for every row.
    model = replace(model, statistics=replace(model.statistics, has_mean=True))
    family = model.family
    block = LikelihoodBlock(records, model)
    unclipped = block.row_predictors(model.coefficients)
    predictors = family.clip(*unclipped)
    log_mean, *others = predictors
    mean = np.exp(log_mean)
    expected = family.expected_value(mean, *others)
    not_estimable = model.rows_along(model.null_probes, block.designs)

    log_likelihood = 0.0
    if model.method == "moment":
        log_likelihood = float(records.unit_weight() @ block.log_likelihoods(model.coefficients))
    if family.has_scale:
        deviance = block.process.deviance_with_scale(predictors)
    else:
        deviance = 2 * float(records.unit_weight() @ block.process.log_likelihoods(predictors, saturated=True))
    return _FitTotals(
        log_likelihood=log_likelihood,
        deviance=deviance,
        pearson_chi2=float(records.weight @ family.pearson_terms(records.response, records.exposure, *predictors)),
        expected_response=float((records.weight * expected).sum()),
        reciprocal_means=float(records.weight @ np.where(expected < 1, np.inf, 1 / expected)),
        overdispersion_sums=overdispersion_sums(block, model, predictors),
        rows_without_mean=int((not_estimable[0] & (records.response > 0)).sum()),
        degenerate_rows=int(family.degenerate_rows(*predictors).sum()),
        out_of_range_rows=_count_out_of_range(model, unclipped, predictors, not_estimable),
        infinite_variance_rows=int(np.isinf(family.variance(mean, *others)).sum()),
        normalisation_errors=[family.normalisation_error(*predictors)],
        dispersion_extremes=extremes(others[0][~not_estimable[1]]) if others else [],
        rows_at_limits=_rows_at_limits(model, block),
    )


def _count_out_of_range(
    model: FittedModel, unclipped: list[Array], clipped: list[Array], not_estimable: list[Array]
) -> int:
    """Return how many rows have an estimable predictor that had to be clipped.

    Clipping is harmless on the side of a parameter's null value, and for a mean that is nearly 0.
    """
    harmless_sides = (-1.0, *(parameter.null_value for parameter in model.family.parameters))
    is_out_of_range = []
    for before, after, is_exempt, side in zip(unclipped, clipped, not_estimable, harmless_sides, strict=True):
        is_harmless = (before - after) * side > 0
        is_out_of_range.append((before != after) & ~is_exempt & ~is_harmless)
    return int(np.any(is_out_of_range, axis=0).sum())


def _rows_at_limits(model: FittedModel, block: LikelihoodBlock) -> RowsAtLimits:
    """Return, for each parameter, the block's rows in which it is not estimable, and those at its null value."""
    if not (model.null_probes.size or model.link.is_additive):
        return {}
    records = block.records
    predictors = model.predictors(records.covariates, block.designs)
    result = {}
    for name, values in zip(model.family.parameter_names, predictors, strict=True):
        for limit, is_affected in (("not estimable", np.isnan(values)), ("null", np.isinf(values))):
            if is_affected.any():
                result[name, limit] = affected_rows(model.layouts[name], records, is_affected)
    return result
