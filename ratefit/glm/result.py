"""A fitted model, with all that it needs to predict without the training data."""

from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cached_property
from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.data.records import Covariates
from ratefit.data.roles import ColumnRoles
from ratefit.design.matrix import Design
from ratefit.glm.likelihood.penalty import VariancesByEffect
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.glm.linalg.reduced_covariance import ReducedCovariance
from ratefit.glm.model import Model
from ratefit.notices import Notice, notice

TOLERATED_PEARSON_SCALE = 1.2  # overdispersion up to this multiple of the model's variance is ignored


class FitStatus(StrEnum):
    """How a fit ended."""

    CONVERGED = auto()  # at a maximum inside the parameter space
    BOUNDARY = auto()  # the maximum lies on an edge of the parameter space, or at infinity
    FAILED = auto()


class CoefficientState(StrEnum):
    """Whether a coefficient was estimated, and if not, why."""

    FREE = auto()
    FIXED = auto()  # by the config
    ALIASED = auto()  # its column is a combination of earlier ones
    UNDETERMINED = auto()  # not estimable: the likelihood is flat along it at the maximum, as under separation


@dataclass(frozen=True)
class FitStatistics:
    """The totals and the goodness of a fit. For a severity, `exposure` counts claims, and the `claims` are amounts."""

    n: float  # the number of records, which is the sum of their weights
    exposure: float
    actual_claims: float
    parameters: int | float  # with penalties, the effective degrees of freedom
    log_likelihood: float = np.nan
    residual_deviance: float = np.nan
    pearson_chi2: float = np.nan
    expected_claims: float = np.nan
    ranked: bool = False  # the likelihood is the maximum for a proper distribution, so AIC and tests apply
    has_mean: bool = False  # the fitted distribution has a finite mean
    # The observed variance over the model's, if no dispersion absorbs the difference and it is significant; else 1.
    excess_variance: float = 1.0
    pearson_p_value: float = np.nan
    deviance_p_value: float = np.nan
    pearson_scale: float = 1.0  # the overdispersion that REML allowed for, by raising each penalty this many times
    # The log-likelihood less the log marginal likelihood, in which the penalised effects are integrated out.
    laplace_correction: float = 0.0
    capped: float = 0.0  # the number of claims that were limited to the large-loss cap

    def criterion(self, name: str) -> float:
        """Return the `aic`, the `sbc` or the global `deviance`; or NaN for a model that is not ranked."""
        penalty = {"aic": 2.0, "sbc": np.log(self.n), "deviance": 0.0}[name]
        return float(-2 * self.log_likelihood + penalty * self.parameters) if self.ranked else np.nan


@dataclass(frozen=True)
class OffBalanceError:
    """The sampling error of the log off-balance factor, log(actual / expected claims).

    That error is `gradient` times the error of the coefficients, plus an uncorrelated part with this `variance`.
    """

    gradient: list[float]
    variance: float


@dataclass(frozen=True)
class Shrinkage:
    """The effect of its penalty on one term, as `terms.csv` reports it."""

    parameter: str
    term: str
    effective_df: float
    variances: int  # how many of its variance components are above 0, counting each jump as one
    penalty: float  # the penalty weight
    level_std_dev: float  # the standard deviation between levels under the fitted prior


@dataclass(frozen=True, eq=False)
class FittedModel(Model):
    """A model with its estimates, their covariance, its statistics and its notices.

    A probe is a generic vector in a null space: see `linalg/null_space.py`. A linear combination of the coefficients is
    estimable only if it is orthogonal to the probes. Each array of probes has a row for each coefficient.
    """

    name: str
    method: str
    std_errors: str
    roles: ColumnRoles
    status: FitStatus
    iterations: int
    coefficients: Array
    states: Array  # a CoefficientState for each coefficient
    dense_covariance: ReducedCovariance
    null_probes: Array  # of the null space of the Hessian, along which the maximum lies at infinity
    alias_probes: Array  # of the null space of the training design
    statistics: FitStatistics
    offset_range: tuple[float, ...] = ()  # the lowest and the highest offset in the training data
    zero_rate: float = 0.0  # an additive rate up to this is taken as zero
    off_balance_error: OffBalanceError | None = None
    shrinkage: tuple[Shrinkage, ...] = ()
    screened: tuple[str, ...] = ()  # interactions of the mean that were selected on these records
    # The covariances that are kept for sparse coefficients. Each row has two positions and their covariance.
    sparse_covariance: Array = field(default_factory=lambda: np.zeros((0, 3)))

    # A model file stores none of the fields below.
    variance_components: VariancesByEffect = field(default_factory=dict)  # for a warm start of a similar fit
    is_approximate: bool = False  # it lacks the last digits, which a comparison or a forecast does not need
    model_covariance: ReducedCovariance | None = None  # the model-based covariance of a robust fit, for its tests
    low_volume_terms: tuple[str, ...] = ()  # of a robust fit: those with too few records for the sandwich

    @property
    def can_price(self) -> bool:
        return self.status != FitStatus.FAILED and self.statistics.has_mean

    @property
    def has_data_driven_terms(self) -> bool:
        """Whether its penalties, levels or interactions were chosen from the claims, as well as its coefficients."""
        terms = self.variables.values()
        return bool(self.screened) or any(term.is_penalised or term.chosen_by_claims for term in terms)

    @property
    def component(self) -> Component:
        return self.roles.component

    @property
    def ignores_policies(self) -> bool:
        """Whether it treats rows as independent that are expected to share their policy's risk level."""
        return bool(self.roles.policy) and self.component.has_lasting_risk_level and not self.is_panel

    @property
    def balance(self) -> float:
        """Expected over actual claims, which is the reciprocal of A/E."""
        return self.statistics.expected_claims / self.statistics.actual_claims

    @property
    def residual_df(self) -> float:
        """The residual degrees of freedom. A scale parameter is not in the deviance, and therefore takes none."""
        residual_df = self.statistics.n - self.statistics.parameters
        if not self.family.has_scale:
            return residual_df
        is_estimated = ~np.isin(self.states, [CoefficientState.FIXED, CoefficientState.ALIASED])
        unpenalised_scale_df = (is_estimated & ~self.is_mean & ~self.is_penalised).sum()
        penalised_scale_df = sum(term.effective_df for term in self.shrinkage if term.parameter != "mean")
        return float(residual_df + unpenalised_scale_df + penalised_scale_df)

    @property
    def aic_order(self) -> float:
        """A sort key that puts the lowest AIC first and unranked models last. It is rounded, so that equal fits tie."""
        return float(round(np.nan_to_num(self.statistics.criterion("aic"), nan=np.inf), 6))

    @property
    def overdispersion_text(self) -> str:
        """A clause for a notice, which says how overdispersed the records are about this model."""
        observations = self.component.words.observations
        return f"the variance of the {observations} is {self.statistics.excess_variance:.3g} times the model's"

    def understated_errors_notice(self, figures: str) -> Notice | None:
        """Return a notice if `figures`, such as "these p-values", rely on a model variance that is too low."""
        if self.std_errors == "robust":
            return None
        if self.statistics.excess_variance > TOLERATED_PEARSON_SCALE:
            reason = self.overdispersion_text
            if self.is_panel:
                reason += " within a policy"
        elif self.ignores_policies:
            reason = "the model treats the rows of a policy as independent"
        else:
            return None
        return notice("errors-understated", f"{reason}, so {figures} may be far too small. Set `std_errors: robust`.")

    def without_covariance(self) -> "FittedModel":
        """Return a copy that is small enough to send to every worker."""
        empty = ReducedCovariance(np.zeros((0, 0)))
        return replace(self, dense_covariance=empty, sparse_covariance=np.zeros((0, 3)), model_covariance=None)

    def rows_along(self, probes: Array, designs: list[Design]) -> list[Array]:
        """Return, for each parameter, which rows have a predictor that changes along a probe, so is not estimable."""
        result = []
        for design, part in zip(designs, self.slices, strict=True):
            changes = np.zeros(len(design.class_by_row), dtype=bool)
            if probes[part].any():
                for probe in probes[part].T:
                    changes |= np.abs(design.matvec(probe)) > PROBE_TOLERANCE
            result.append(changes)
        return result

    def aliased_rows(self, covariates: Covariates) -> Array:
        """Return which rows break a linear relation between terms that held in all the training data."""
        if not self.alias_probes.size:
            return np.zeros(len(covariates), bool)
        return np.asarray(np.any(self.rows_along(self.alias_probes, self.designs(covariates)), axis=0))

    def linear_predictors(self, designs: list[Design]) -> list[Array]:
        """Return each parameter's design times its coefficients, whether or not that is estimable."""
        return [design.matvec(self.coefficients[part]) for design, part in zip(designs, self.slices, strict=True)]

    def predictors(
        self, covariates: Covariates, designs: list[Design] | None = None, linear: list[Array] | None = None
    ) -> list[Array]:
        """Return each row's log rate per unit of exposure, and then its other predictors.

        A predictor that is not estimable is NaN, unless it has run off to its parameter's null value, as a dispersion
        does at the Poisson limit. It then has that value. `linear` replaces the `linear_predictors`.
        """
        designs = designs or self.designs(covariates)
        mean_not_estimable, *others_not_estimable = self.rows_along(self.null_probes, designs)
        mean_predictor, *others = linear or self.linear_predictors(designs)
        with np.errstate(all="ignore"):
            log_rate = self.link.log_rate(mean_predictor, self.zero_rate)
            result = [np.where(mean_not_estimable | np.isinf(log_rate) | (not self.can_price), np.nan, log_rate)]
            for parameter, values, rows in zip(self.family.parameters, others, others_not_estimable, strict=True):
                is_at_null = (values - parameter.threshold) * parameter.null_value > 0
                result.append(np.where(rows, np.where(is_at_null, parameter.null_value, np.nan), values))
        for values, layout in zip(result, self.layouts.values(), strict=True):
            values[layout.is_in_unseen_cell(covariates)] = np.nan
        return result

    @property
    def covariance(self) -> Array:
        """The covariance matrix of the dense coefficients."""
        return self.dense_covariance.to_matrix()

    @cached_property
    def coefficient_variances(self) -> Array:
        """The variance of each coefficient, dense or sparse."""
        result = self._sparse_covariance_matrix.diagonal() if self.is_sparse.any() else np.zeros(len(self.is_sparse))
        result[~self.is_sparse] = self.dense_covariance.diagonal()
        return np.asarray(result)

    def contrasts(self, design: Design, parameter: str, sparse: bool = False) -> Any:
        """Return a parameter's design matrix, padded with zeros to the shape (rows, all coefficients).

        It is a SciPy sparse matrix if `sparse` is set or the model has sparse effects, and otherwise a NumPy array.
        """
        part = self.slice_for(parameter)
        size = len(self.coefficients)
        if not sparse and not self.is_sparse.any():
            return np.pad(design.to_dense(), [(0, 0), (part.start, size - part.stop)])
        matrix = design.to_sparse()
        return type(matrix)((matrix.data, matrix.indices + part.start, matrix.indptr), shape=(matrix.shape[0], size))

    def covariance_with(self, gradient: Array) -> Array:
        """Return each coefficient's covariance with a linear combination g of them: V g, for their covariance V."""
        result = self._sparse_covariance_matrix @ gradient if self.is_sparse.any() else np.zeros(len(gradient))
        result[~self.is_sparse] += self.dense_covariance.times(gradient[~self.is_sparse])
        return np.asarray(result)

    def covariances(self, left: Any, right: Any) -> Array:
        """Return the covariance of each row's two linear combinations of the coefficients.

        This is the diagonal of L V R', where V is the coefficients' covariance matrix, and L and R hold the left and
        the right combinations.
        """
        if not self.is_sparse.any():
            return self.dense_covariance.paired_forms(left, right)
        dense = np.flatnonzero(~self.is_sparse)
        through_levels = ((left @ self._sparse_covariance_matrix) * right).sum(axis=1)
        return np.asarray(through_levels + self.dense_covariance.paired_forms(left[:, dense], right[:, dense]))

    def variances(self, gradients: Any, weight: Array | float = 0.0, shared: Array | None = None) -> Array:
        """Return the variance of each row's linear combination of the coefficients, as the delta method needs.

        The combination is that row of `gradients`, plus its `weight` times the vector `shared`, if one is given. The
        variance is NaN if it involves a coefficient whose own variance is unknown.
        """
        variances = self.covariances(gradients, gradients)
        is_unknown = np.isnan(self.coefficient_variances) * 1.0
        reliance_on_unknown = abs(gradients) @ is_unknown
        if shared is not None:
            with_shared = self.covariance_with(shared)
            variances = variances + weight * (2 * (gradients @ with_shared) + weight * (shared @ with_shared))
            reliance_on_unknown = reliance_on_unknown + np.abs(weight) * (np.abs(shared) @ is_unknown)
        return np.where(reliance_on_unknown > 0, np.nan, np.maximum(variances, 0.0))

    @cached_property
    def _sparse_covariance_matrix(self) -> Any:
        """`sparse_covariance` as a symmetric sparse matrix over all the coefficients."""
        from scipy.sparse import csr_array

        rows, columns = self.sparse_covariance[:, :2].T.astype(np.intp)
        values = self.sparse_covariance[:, 2] * np.where(rows == columns, 0.5, 1)  # the diagonal is added twice below
        triangle = csr_array((values, (rows, columns)), shape=(len(self.is_sparse),) * 2)
        return triangle + triangle.T
