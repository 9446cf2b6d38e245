"""A fitted model, whole: it predicts without the training data."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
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
from ratefit.glm.model import Model
from ratefit.notices import Notice, notice

FitStatus = StrEnum("FitStatus", "CONVERGED BOUNDARY FAILED")
CoefficientState = StrEnum("CoefficientState", "FREE FIXED ALIASED UNDETERMINED")  # of a coefficient

TOLERATED_PEARSON_SCALE = 1.2  # times the model's own variance, up to which overdispersion is not allowed for


@dataclass(frozen=True)
class FitStatistics:
    """For a model of costs, the exposure is their claims, and the `claims` are money."""

    n: float
    exposure: float
    actual_claims: float
    parameters: int | float  # with penalties, the effective number
    log_likelihood: float = np.nan
    residual_deviance: float = np.nan
    pearson_chi2: float = np.nan
    expected_claims: float = np.nan
    ranked: bool = False  # its likelihood is a maximum of a true distribution, so AIC and tests apply
    has_mean: bool = False
    excess_variance: float = 1.0  # over the model's, where no dispersion takes it up and chance does not explain it
    pearson_p_value: float = np.nan
    deviance_p_value: float = np.nan
    pearson_scale: float = 1.0  # the excess variance by which its estimated penalties were raised
    laplace_correction: float = (
        0.0  # the log-likelihood less the marginal one, in which the penalised effects are integrated out
    )
    capped: float = 0.0  # claims that are fitted at the cap, as if they had cost just that

    def criterion(self, name: str) -> float:
        """`aic`, `sbc` or `deviance`; NaN for a model that is not ranked."""
        penalty = {"aic": 2.0, "sbc": np.log(self.n), "deviance": 0.0}[name]
        return float(-2 * self.log_likelihood + penalty * self.parameters) if self.ranked else np.nan


@dataclass(frozen=True)
class OffBalanceError:
    """How log(actual / expected claims) errs: along with the coefficients, and by itself."""

    gradient: list[float]
    variance: float


@dataclass(frozen=True)
class Shrinkage:
    """What its penalty made of one term."""

    parameter: str
    term: str
    effective_df: float
    variances: int  # how many of its prior's the fit put above 0, jumps among them
    penalty: float
    level_std_dev: float


@dataclass(frozen=True, eq=False)
class FittedModel(Model):
    name: str
    method: str
    std_errors: str
    roles: ColumnRoles
    status: FitStatus
    iterations: int
    coefficients: Array
    states: Array  # a State for each coefficient
    covariance: Array  # of all but the sparse coefficients
    null_probes: Array  # probes of the directions in which the maximum lies at infinity
    alias_probes: Array  # probes of the directions that the training design could not tell apart
    statistics: FitStatistics
    offset_range: tuple[float, ...] = ()
    zero_rate: float = 0.0  # an additive rate up to this is zero
    off_balance_error: OffBalanceError | None = None
    shrinkage: tuple[Shrinkage, ...] = ()
    screened: tuple[str, ...] = ()  # terms of the mean that were chosen on these records
    sparse_covariance: Array = field(default_factory=lambda: np.zeros((0, 3)))  # entries: row, column and value
    variance_components: VariancesByEffect = field(
        default_factory=dict
    )  # for a similar fit to start from. A model file has none.
    is_approximate: bool = False  # it lacks the last digits, which a comparison or a forecast does not need
    # Of a robust fit, for its tests. A model file keeps neither.
    model_covariance: Array | None = None
    low_volume_terms: tuple[str, ...] = ()

    @property
    def can_price(self) -> bool:
        return self.status != FitStatus.FAILED and self.statistics.has_mean

    @property
    def has_data_driven_terms(self) -> bool:
        """Whether the claims set its penalties, levels or pairs, besides its coefficients."""
        return bool(self.screened) or any(
            term.is_penalised or term.chosen_by_claims for term in self.variables.values()
        )

    @property
    def component(self) -> Component:
        return self.roles.component

    @property
    def ignores_policies(self) -> bool:
        """Whether it treats rows as independent that are expected to share their policy's risk level."""
        return bool(self.roles.policy) and self.component.has_lasting_risk_level and not self.is_panel

    @property
    def balance(self) -> float:
        """Expected over actual claims."""
        return self.statistics.expected_claims / self.statistics.actual_claims

    @property
    def residual_df(self) -> float:
        """The residual degrees of freedom. A scale parameter is not in the deviance, and therefore takes none."""
        spare = self.statistics.n - self.statistics.parameters
        if not self.family.has_scale:
            return spare
        own = (
            ~np.isin(self.states, [CoefficientState.FIXED, CoefficientState.ALIASED])
            & ~self.is_mean
            & ~self.is_penalised
        )
        return float(spare + own.sum() + sum(each.effective_df for each in self.shrinkage if each.parameter != "mean"))

    @property
    def aic_order(self) -> float:
        """Best first, and the unranked last. Equal fits stay in the config's order."""
        return float(round(np.nan_to_num(self.statistics.criterion("aic"), nan=np.inf), 6))

    @property
    def overdispersion_text(self) -> str:
        observations = self.component.words.observations
        return f"the {observations} vary {self.statistics.excess_variance:.3g} times as much as it allows"

    def understated_errors_notice(self, figures: str) -> Notice | None:
        """A warning, if figures that trust the model's own variance should not be trusted."""
        if self.std_errors == "robust":
            return None
        if self.statistics.excess_variance > TOLERATED_PEARSON_SCALE:
            reason = self.overdispersion_text + " within a policy" * self.is_panel
        elif self.ignores_policies:
            reason = "it treats the rows of a `policy` as independent"
        else:
            return None
        return notice("errors-understated", f"{reason}, so {figures} may be far too small. Set `std_errors: robust`.")

    def without_covariance(self) -> "FittedModel":
        """A copy that is light enough to send to every worker."""
        return replace(self, covariance=np.zeros((0, 0)), sparse_covariance=np.zeros((0, 3)), model_covariance=None)

    def rows_along(self, probes: Array, designs: list[Design]) -> list[Array]:
        """For each parameter, the rows whose predictor moves along some probed direction."""
        moved = [np.zeros(len(design.classes), dtype=bool) for design in designs]
        for rows, design, part in zip(moved, designs, self.slices, strict=True):
            for probe in probes[part].T if probes[part].any() else ():
                rows |= np.abs(design.matvec(probe)) > PROBE_TOLERANCE
        return moved

    def aliased_rows(self, risks: Covariates) -> Array:
        """Rows in which terms that always moved together in the fit do not."""
        odd = (
            self.rows_along(self.alias_probes, self.designs(risks))
            if self.alias_probes.size
            else [np.zeros(len(risks), bool)]
        )
        return np.asarray(np.any(odd, axis=0))

    def linear_predictors(self, designs: list[Design]) -> list[Array]:
        """Return each parameter's design times its coefficients, whether or not the fit determines it."""
        return [design.matvec(self.coefficients[part]) for design, part in zip(designs, self.slices, strict=True)]

    def predictors(self, risks: Covariates, designs: list[Design] | None = None) -> list[Array]:
        """The log rate per unit of exposure, then the other predictors.

        One that the fit does not determine is NaN, unless it ran off to where its parameter drops out.
        """
        designs = designs or self.designs(risks)
        loose = self.rows_along(self.null_probes, designs)
        rate, *others = self.linear_predictors(designs)
        with np.errstate(all="ignore"):
            rate = self.link.log_rate(rate, self.zero_rate)
            result = [np.where(loose[0] | np.isinf(rate) | (not self.can_price), np.nan, rate)]
            for parameter, values, rows in zip(self.family.parameters, others, loose[1:], strict=True):
                gone = (values - parameter.threshold) * parameter.null_value > 0
                result.append(np.where(rows, np.where(gone, parameter.null_value, np.nan), values))
        for values, layout in zip(result, self.layouts.values(), strict=True):
            values[layout.is_in_unseen_cell(risks)] = np.nan
        return result

    @cached_property
    def coefficient_variances(self) -> Array:
        """Of each coefficient."""
        result = self._wide_matrix.diagonal() if self.is_sparse.any() else np.zeros(len(self.is_sparse))
        result[~self.is_sparse] = np.diag(self.covariance)
        return np.asarray(result)

    def contrasts(self, design: Design, parameter: str, sparse: bool = False) -> Any:
        """A design's rows as combinations of all the coefficients: always sparse if some of those are sparse."""
        part, size = self.slice_for(parameter), len(self.coefficients)
        if not sparse and not self.is_sparse.any():
            return np.pad(design.to_dense(), [(0, 0), (part.start, size - part.stop)])
        own = design.to_sparse()
        return type(own)((own.data, own.indices + part.start, own.indptr), shape=(own.shape[0], size))

    def covariance_with(self, gradient: Array) -> Array:
        """Of each coefficient with one combination of them."""
        result = self._wide_matrix @ gradient if self.is_sparse.any() else np.zeros(len(gradient))
        result[~self.is_sparse] += np.nan_to_num(self.covariance) @ gradient[~self.is_sparse]
        return np.asarray(result)

    def covariances(self, left: Any, right: Any) -> Array:
        """Between two combinations of coefficients, row by row."""
        known = np.nan_to_num(self.covariance)
        if not self.is_sparse.any():
            return np.asarray((right * (left @ known)).sum(axis=1))
        result, dense = np.asarray(((left @ self._wide_matrix) * right).sum(axis=1)), np.flatnonzero(~self.is_sparse)
        left, right = left[:, dense], right[:, dense]
        for rows in (slice(start, start + 5000) for start in range(0, len(result), 5000)):
            result[rows] += (right[rows] * (left[rows] @ known)).sum(axis=1)
        return result

    def variances(self, gradients: Any, weight: Array | float = 0.0, shared: Array | None = None) -> Array:
        """Of the combination in each row, plus `weight` times a `shared` one. NaN where a covariance is unknown."""
        variances, unknown = self.covariances(gradients, gradients), np.isnan(self.coefficient_variances) * 1.0
        needed = abs(gradients) @ unknown
        if shared is not None:
            pull = self.covariance_with(shared)
            variances = variances + weight * (2 * (gradients @ pull) + weight * (shared @ pull))
            needed = needed + np.abs(weight) * (np.abs(shared) @ unknown)
        return np.where(needed > 0, np.nan, np.maximum(variances, 0.0))

    @cached_property
    def _wide_matrix(self) -> Any:
        from scipy.sparse import csr_array

        (rows, columns), values = self.sparse_covariance[:, :2].T.astype(np.intp), self.sparse_covariance[:, 2]
        half = csr_array(
            (values * np.where(rows == columns, 0.5, 1), (rows, columns)), shape=(len(self.is_sparse),) * 2
        )
        return half + half.T
