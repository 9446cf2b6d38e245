"""The marginal likelihood of the variance components, where the log-likelihood is taken to be quadratic.

Nothing here reads a record. The notation is:

    I   the information matrix of the likelihood
    S   the prior precision, which is the matrix of the penalty
    V   the posterior covariance, (I + S)^-1
    M   the marginal information, I - I V I
    q   the gradient of the log-likelihood at the posterior mode
    C   the matrix that one variance component multiplies in the prior covariance

The derivative of the log marginal likelihood with respect to that variance is (q'Cq - tr MC) / 2. This form holds at a
variance of 0 too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect, VariancesByEffect, matrix_times
from ratefit.glm.smoothing.quadratic import PosteriorPrecision, Quadratic

_MAX_BETWEEN_LEVEL_VARIANCE = 25.0  # that one component may have
_MAX_HALVINGS = 8


class Posterior:
    """The normal posterior of the prior coordinates, for a quadratic log-likelihood and given variance components.

    Unpenalised coordinates have a flat prior, so integrating them out makes `log_marginal_likelihood` the REML
    criterion, up to a constant. The constructor raises `LinAlgError` if the posterior has no mode.
    """

    def __init__(self, quadratic: Quadratic, variance_components: VariancesByEffect) -> None:
        self.quadratic = quadratic
        self.variance_components = variance_components
        key = (len(quadratic.linear), *(variance_components[effect.key] for effect in quadratic.effects))
        precision = quadratic.memo.get_or_compute(
            "posterior precision", key, lambda: PosteriorPrecision(quadratic, variance_components)
        )
        self._precision = precision
        self._cholesky = precision.cholesky
        self._is_free = precision.is_free
        self._dense_size = len(precision.is_free)
        self.penalty = precision.penalty
        self.schur = precision.schur
        self.log_determinant = precision.log_determinant

        self.mode = self.solve(quadratic.linear)
        if self.schur and quadratic.sparse_information and quadratic.sparse_information.can_approximate:
            # The Schur complement may be approximate, so the mode gets one step of iterative refinement.
            residual = quadratic.linear - quadratic.information_times(self.mode) - self.penalty.gradient(self.mode)
            self.mode = self.mode + self.solve(residual)
        self.log_marginal_likelihood = float(quadratic.linear @ self.mode - self.log_determinant) / 2

    @cached_property
    def log_det_ratio(self) -> float:
        """Half the log of det(prior covariance) / det(posterior covariance), given the unpenalised coordinates."""
        # R'R is the block of V for the unpenalised coordinates, whose determinant is taken out.
        unit_vectors = self._unit_vectors(self._precision.unpenalised_rows)
        r = np.linalg.qr(self._cholesky.solve_triangular(unit_vectors), mode="r")
        return self.log_determinant / 2 + float(np.log(np.abs(np.diag(r))).sum())

    def solve(self, vectors: Array) -> Array:
        """Return V v for a vector, or for each column of a matrix. Sparse coordinates are solved by elimination."""
        dense, sparse = np.split(vectors, [self._dense_size])
        if self.schur:
            dense = dense - self.quadratic.sparse_to_dense(self.schur.solve(sparse))
        result = np.zeros_like(dense)
        forward = self._cholesky.solve_triangular(dense[self._is_free])
        result[self._is_free] = self._cholesky.solve_triangular(forward, back=True)
        if not self.schur:
            return result
        return np.concatenate([result, self.schur.solve(sparse - self.quadratic.dense_to_sparse(result))])

    def covariance_form(self, vectors: Array) -> Array:
        """Return v'Vv for a matrix v."""
        dense, sparse = np.split(vectors, [self._dense_size])
        sparse_form = 0.0
        if self.schur:
            solved = self.schur.solve(sparse)
            dense = dense - self.quadratic.sparse_to_dense(solved)
            sparse_form = sparse.T @ solved
        whitened = self._cholesky.solve_triangular(dense[self._is_free])
        return np.asarray(whitened.T @ whitened + sparse_form)

    @cached_property
    def gradient(self) -> Array:
        """The gradient q of the log-likelihood at the mode."""
        return self.quadratic.linear - self.quadratic.information_times(self.mode)

    def marginal_information_form(self, vectors: Array) -> Array:
        """Return v'Mv for a matrix v."""
        product = self.quadratic.information_times(vectors)
        return np.asarray(vectors.T @ product - self.covariance_form(product))

    def marginal_information(self, effect: PenalisedEffect) -> Array:
        """Return a dense effect's diagonal block of M."""
        return self._precision.marginal_information(effect)

    def sparse_marginal_information(self, effect: PenalisedEffect) -> Array:
        """Return the diagonal w / (1 + v w) of a sparse effect's block of M, if the dense coordinates were known.

        Here v is a level's prior variance, and w is its information.
        """
        assert self.schur
        levels = effect.columns - self._dense_size
        information = self.schur.level_information
        return np.asarray(information[levels] / (1 + (information * self.schur.variances)[levels]))

    def traces(self, effect: PenalisedEffect) -> Array:
        """Return tr MC for each of an effect's components."""
        cache = self._precision.traces
        if effect.key not in cache:
            cache[effect.key] = self._sparse_traces(effect) if effect.is_sparse else self._dense_traces(effect)
        return cache[effect.key]

    def _dense_traces(self, effect: PenalisedEffect) -> Array:
        traces = self._precision.trace_from_diagonal(effect)
        if traces is not None:
            return traces
        block = self.marginal_information(effect)
        components = effect.components(self.variance_components[effect.key])
        return np.array([((block if c.ndim == 2 else np.diag(block)) * c).sum() for c in components])

    def _sparse_traces(self, effect: PenalisedEffect) -> Array:
        """Return tr M for a sparse effect: its value with the dense coordinates known, less what those absorb."""
        assert self.schur and self.quadratic.reparameterisation
        is_in_effect = np.isin(np.arange(self._dense_size, len(self.mode)), effect.columns)
        residual_gram = self.quadratic.reparameterisation.information_to_free(self.schur.residual_gram(is_in_effect))
        absorbed = np.trace(self._cholesky.solve(principal_submatrix(residual_gram, self._is_free)))
        return np.array([self.sparse_marginal_information(effect).sum() - absorbed])

    def marginal_quadratic(self, effect: PenalisedEffect) -> Quadratic:
        """Return the likelihood of one dense effect with all the others integrated out.

        The effect must have no active constraints. With P for its prior covariance, its information is (1 - M P)^-1 M.
        """
        block = self.marginal_information(effect)
        prior_covariance = effect.covariance(self.variance_components[effect.key])
        information = np.linalg.solve(np.eye(len(block)) - matrix_times(prior_covariance, block).T, block)
        information = (information + information.T) / 2
        linear = self.gradient[effect.columns] + information @ self.mode[effect.columns]
        return Quadratic(information, linear, [effect._replace(columns=np.arange(len(block)))])

    def shrinkage_matrix(self, effect: PenalisedEffect) -> Array:
        """Return V S in a dense effect's free coordinates. Its eigenvalues are the shares that the penalty removes."""
        columns, prior_precision = self.penalty.blocks[effect.key]
        whitened = self._cholesky.solve_triangular(self._unit_vectors(self._precision.row_by_coordinate[columns]))
        return matrix_times(prior_precision, whitened.T @ whitened).T

    def _unit_vectors(self, rows: Array) -> Array:
        """Return some columns of the identity matrix of the factorised precision's size."""
        return np.asarray(np.arange(len(self._cholesky.factor_diagonal))[:, None] == rows, dtype=float)


class VarianceUpdate(NamedTuple):
    """The result of some steps on the variance components."""

    posterior: Posterior  # at the new variances
    # The gain in log marginal likelihood that the first step predicted shows how far from converged the variances were.
    predicted_gain: float


def maximise_marginal_likelihood(
    posterior: Posterior,
    max_steps: int,
    tolerance: float,
    gradient_corrections: Mapping[EffectKey, float] | None = None,
    takes_last_step: bool = True,
) -> VarianceUpdate:
    """Return the posterior after some average-information REML steps on the variances, and the first predicted gain.

    The steps end once one predicts a gain within `tolerance`. Without `takes_last_step`, that step is not taken.
    `gradient_corrections` allow for the information changing as the mode moves (see `laplace.py`). They are added to
    the derivative for each of an effect's variances.
    """
    # A prior has variances only if the config fixed them. The others are estimated here.
    effects = [effect for effect in posterior.quadratic.effects if effect.prior.variances is None]
    if not effects:
        return VarianceUpdate(posterior, 0.0)
    corrections = np.repeat(
        [(gradient_corrections or {}).get(effect.key, 0.0) for effect in effects],
        [len(posterior.variance_components[effect.key].variances) for effect in effects],
    )
    predicted_gains = []
    for _ in range(max_steps):
        variances = np.concatenate([posterior.variance_components[effect.key].variances for effect in effects])
        step, predicted_gain = _average_information_step(posterior, effects, variances, corrections)
        has_converged = predicted_gain <= tolerance
        if takes_last_step or not has_converged:
            improved = _halve_step(posterior, effects, variances, step, corrections, slack=tolerance / 100)
            if improved:
                posterior = improved
            else:
                predicted_gain = 0.0  # nothing more can be gained
        predicted_gains.append(predicted_gain)
        if predicted_gain <= tolerance or np.isnan(predicted_gain):
            break
    return VarianceUpdate(posterior, predicted_gains[0])


def _halve_step(
    posterior: Posterior,
    effects: Sequence[PenalisedEffect],
    variances: Array,
    step: Array,
    corrections: Array,
    slack: float,
) -> Posterior | None:
    """Return the posterior after the step, halved until the corrected criterion does not fall; or None."""
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        trial = _with_variances(posterior, effects, np.maximum(variances + length * step, 0.0))
        if trial:
            corrected = trial.log_marginal_likelihood + length * corrections @ step
            if corrected > posterior.log_marginal_likelihood - slack:
                return trial
    return None


def _average_information_step(
    posterior: Posterior, effects: Sequence[PenalisedEffect], variances: Array, corrections: Array
) -> tuple[Array, float]:
    """Return the step in the variances, and the gain that it predicts.

    The average information of Gilmour, Thompson and Cullis (1995) has the entries (C_i q)' M (C_j q) / 2. Each of its
    rows and columns is scaled here by sqrt(tr MC / q'Cq). That is 1 at the maximum, and far from the maximum it makes
    one step do the work of ten. The variances are kept at 0 or more by non-negative least squares.
    """
    from scipy.optimize import nnls

    working_vectors, between_level_variances = _working_vectors(posterior, effects)
    traces = np.concatenate([posterior.traces(effect) for effect in effects])
    quadratic_forms = posterior.gradient @ working_vectors
    information = posterior.marginal_information_form(working_vectors) / 2
    gradient = (quadratic_forms - traces) / 2 + corrections

    # A variance goes to 0 if the claims hold no information about it, or give it no support at all.
    step = -variances
    is_supported = (
        (traces > 1e-6 * between_level_variances) & (quadratic_forms > 1e-9 * traces) & (np.diag(information) > 0)
    )
    if is_supported.any():
        norm = np.sqrt(np.diag(information)[is_supported])
        symmetric = (information + information.T)[np.ix_(is_supported, is_supported)] / 2
        values, vectors = np.linalg.eigh(symmetric / norm / norm[:, None])
        root = np.sqrt(np.maximum(values, 1e-4))[:, None] * vectors.T  # root' root is that matrix, made definite
        scale = norm * np.sqrt(traces[is_supported] / quadratic_forms[is_supported])
        target = root @ (variances[is_supported] * scale) + np.linalg.solve(root.T, gradient[is_supported] / scale)
        solution, _ = nnls(root, target, maxiter=100 * len(root))
        upper_limits = _MAX_BETWEEN_LEVEL_VARIANCE / between_level_variances[is_supported]
        step[is_supported] = np.minimum(solution / scale, upper_limits) - variances[is_supported]
    return step, float(gradient @ step) / 2


def _working_vectors(posterior: Posterior, effects: Sequence[PenalisedEffect]) -> tuple[Array, Array]:
    """Return a column C q for each component, and the variance between levels that each has at a variance of 1.

    A dropped component's column is 0.
    """
    vectors, between_level_variances = [], []
    for effect in effects:
        estimate = posterior.variance_components[effect.key]
        for index, component in enumerate(effect.components(estimate)):
            vector = np.zeros(len(posterior.mode))
            if index not in estimate.dropped:
                vector[effect.columns] = matrix_times(component, posterior.gradient[effect.columns])
            vectors.append(vector)
            between_level_variances.append(effect.prior.between_level_variance(component) or 1.0)
    return np.transpose(vectors), np.array(between_level_variances)


def _with_variances(posterior: Posterior, effects: Sequence[PenalisedEffect], variances: Array) -> Posterior | None:
    """Return the posterior with new variances for these effects, in their order; or None if it has no mode."""
    variance_components = dict(posterior.variance_components)
    values = iter(variances.tolist())
    for effect in effects:
        estimate = variance_components[effect.key]
        variance_components[effect.key] = replace(estimate, variances=tuple(next(values) for _ in estimate.variances))
    try:
        return Posterior(posterior.quadratic, variance_components)
    except np.linalg.LinAlgError:
        return None
