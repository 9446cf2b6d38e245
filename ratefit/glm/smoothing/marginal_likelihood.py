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
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect, VariancesByEffect, matrix_times

_MAX_BETWEEN_LEVEL_VARIANCE = 25.0  # that one component may have
_MAX_HALVINGS = 8
_MAX_FORGONE_GAIN = 1.0  # in log marginal likelihood: a failed step that predicted no more counts as convergence


class NormalPosterior(Protocol):
    """What REML needs of a posterior, whether it is that of a whole model or of one effect."""

    @property
    def effects(self) -> Sequence[PenalisedEffect]: ...

    @property
    def variance_components(self) -> VariancesByEffect: ...

    @property
    def log_marginal_likelihood(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    def traces(self, effect: PenalisedEffect) -> Array:
        """Return tr MC for each of an effect's components."""

    def marginal_information_form(self, vectors: Array) -> Array:
        """Return v'Mv for a matrix v."""

    def with_variances(self, variance_components: VariancesByEffect) -> Self:
        """Return the posterior for the same likelihood at other variances, or raise `LinAlgError` if it has no mode."""


P = TypeVar("P", bound=NormalPosterior)


class VarianceUpdate(NamedTuple, Generic[P]):
    """The result of some steps on the variance components."""

    posterior: P  # at the new variances
    # The gain in log marginal likelihood that the first step predicted shows how far from converged the variances were.
    predicted_gain: float


def maximise_marginal_likelihood(
    posterior: P,
    max_steps: int,
    tolerance: float,
    gradient_corrections: Mapping[EffectKey, float] | None = None,
    takes_last_step: bool = True,
) -> VarianceUpdate[P]:
    """Return the posterior after some average-information REML steps on the variances, and the first predicted gain.

    The steps end once one predicts a gain within `tolerance`. Without `takes_last_step`, that step is not taken.
    `gradient_corrections` allow for the information changing as the mode moves (see `laplace.py`). They are added to
    the derivative for each of an effect's variances.
    """
    # A prior has variances only if the config fixed them. The others are estimated here.
    effects = [effect for effect in posterior.effects if effect.prior.variances is None]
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
            if not improved:
                # No length of the step helped. If it predicted a small gain, that is within the error of the
                # approximations, and the variances have converged. A large gain is reported, since they have not.
                predicted_gains.append(predicted_gain if predicted_gain > _MAX_FORGONE_GAIN else 0.0)
                break
            posterior = improved
        predicted_gains.append(predicted_gain)
        if predicted_gain <= tolerance or np.isnan(predicted_gain):
            break
    return VarianceUpdate(posterior, predicted_gains[0])


def _halve_step(
    posterior: P,
    effects: Sequence[PenalisedEffect],
    variances: Array,
    step: Array,
    corrections: Array,
    slack: float,
) -> P | None:
    """Return the posterior after the step, halved until the corrected criterion does not fall; or None."""
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        trial = _with_variances(posterior, effects, np.maximum(variances + length * step, 0.0))
        if trial:
            corrected = trial.log_marginal_likelihood + length * corrections @ step
            if corrected > posterior.log_marginal_likelihood - slack:
                return trial
    return None


def _average_information_step(
    posterior: NormalPosterior, effects: Sequence[PenalisedEffect], variances: Array, corrections: Array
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
    # A step that was cut at a limit can predict a loss, which must not pass for convergence.
    return step, abs(float(gradient @ step)) / 2


def _working_vectors(posterior: NormalPosterior, effects: Sequence[PenalisedEffect]) -> tuple[Array, Array]:
    """Return a column C q for each component, and the variance between levels that each has at a variance of 1.

    A dropped component's column is 0.
    """
    vectors, between_level_variances = [], []
    for effect in effects:
        estimate = posterior.variance_components[effect.key]
        for index, component in enumerate(effect.components(estimate)):
            vector = np.zeros(len(posterior.gradient))
            if index not in estimate.dropped:
                vector[effect.columns] = matrix_times(component, posterior.gradient[effect.columns])
            vectors.append(vector)
        between_level_variances += [scale or 1.0 for scale in effect.component_scales(estimate)]
    return np.transpose(vectors), np.array(between_level_variances)


def _with_variances(posterior: P, effects: Sequence[PenalisedEffect], variances: Array) -> P | None:
    """Return the posterior with new variances for these effects, in their order; or None if it has no mode."""
    variance_components = dict(posterior.variance_components)
    values = iter(variances.tolist())
    for effect in effects:
        estimate = variance_components[effect.key]
        variance_components[effect.key] = replace(estimate, variances=tuple(next(values) for _ in estimate.variances))
    try:
        return posterior.with_variances(variance_components)
    except np.linalg.LinAlgError:
        return None
