"""The marginal likelihood of the strengths, or evidence, where the log-likelihood is taken to be quadratic.

Nothing here reads a record. With I for the information, V for the posterior covariance and C for a component, let
M = I - I V I, and let q be the log-likelihood's gradient at the mode. The evidence's slope in that component's
variance is then (q'Cq - tr MC) / 2, which holds at a variance of 0 too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.penalty import PenalisedEffect, VariancesByEffect, matrix_times
from ratefit.glm.smoothing.quadratic import Precision, Quadratic

WIDEST = 25.0  # the variance between levels that one component may have


class Posterior:
    """Raises LinAlgError where the quadratic has no maximum under these strengths."""

    def __init__(self, quadratic: Quadratic, variance_components: VariancesByEffect) -> None:
        self.quadratic, self.variance_components = quadratic, variance_components
        key = (len(quadratic.linear), *(variance_components[each.key] for each in quadratic.effects))
        self._precision = own = quadratic.memo.get_or_compute(
            "precision", key, lambda: Precision(quadratic, variance_components)
        )
        self.penalty, self.schur, self.log_determinant = own.penalty, own.schur, own.log_determinant
        self._moving, self._root = own.moving, own.root
        self.mode = self.solve(quadratic.linear)
        if self.schur and quadratic.sparse_information and quadratic.sparse_information.approximates:
            rest = quadratic.linear - quadratic.times(self.mode) - self.penalty.gradient(self.mode)
            self.mode = self.mode + self.solve(rest)
        self.log_marginal_likelihood = float(quadratic.linear @ self.mode - self.log_determinant) / 2

    @cached_property
    def log_det_ratio(self) -> float:
        """The log of how far the records narrow the penalised coordinates' law, if the others are known."""
        others = np.linalg.qr(self._root.solve_triangular(self._units(self._precision.plain)), mode="r")
        return self.log_determinant / 2 + float(np.log(np.abs(np.diag(others))).sum())

    def solve(self, vectors: Array) -> Array:
        """V v"""
        dense, sparse_part = np.split(vectors, [len(self._moving)])
        if self.schur:
            dense = dense - self.quadratic.pulled(self.schur.solve(sparse_part))
        result = np.zeros_like(dense)
        result[self._moving] = self._root.solve_triangular(self._root.solve_triangular(dense[self._moving]), back=True)
        if not self.schur:
            return result
        return np.concatenate([result, self.schur.solve(sparse_part - self.quadratic.pushed(result))])

    def gram(self, vectors: Array) -> Array:
        """v'Vv"""
        (dense, sparse_part), own = np.split(vectors, [len(self._moving)]), 0.0
        if self.schur:
            given = self.schur.solve(sparse_part)
            dense, own = dense - self.quadratic.pulled(given), sparse_part.T @ given
        half = self._root.solve_triangular(dense[self._moving])
        return np.asarray(half.T @ half + own)

    @cached_property
    def gradient(self) -> Array:
        """q"""
        return self.quadratic.linear - self.quadratic.times(self.mode)

    def residual(self, vectors: Array) -> Array:
        """v'Mv"""
        image = self.quadratic.times(vectors)
        return np.asarray(vectors.T @ image - self.gram(image))

    def residual_of(self, effect: PenalisedEffect) -> Array:
        """A dense effect's own block of M."""
        return self._precision.residual_of(effect)

    def traces(self, effect: PenalisedEffect) -> Array:
        """tr MC, for each of an effect's components."""
        if effect.key not in (known := self._precision.traces):
            known[effect.key] = self._traces(effect)
        return known[effect.key]

    def _traces(self, effect: PenalisedEffect) -> Array:
        if not effect.is_sparse:
            if (trace := self._precision.trace_from_diagonal(effect)) is not None:
                return trace
            own, components = self.residual_of(effect), effect.components(self.variance_components[effect.key])
            return np.array([((own if c.ndim == 2 else np.diag(own)) * c).sum() for c in components])
        assert self.schur and self.quadratic.directions
        levels = np.isin(np.arange(len(self._moving), len(self.mode)), effect.columns)
        left = principal_submatrix(
            self.quadratic.directions.information_to_free(self.schur.left_over(levels)), self._moving
        )
        return np.array([self.wide_residuals(effect).sum() - np.trace(self._root.solve(left))])

    def wide_residuals(self, effect: PenalisedEffect) -> Array:
        """The diagonal of a sparse effect's block of M, if the dense coordinates were known."""
        assert self.schur
        own = effect.columns - len(self._moving)
        return np.asarray(self.schur.information[own] / (1 + (self.schur.information * self.schur.variances)[own]))

    def alone(self, effect: PenalisedEffect) -> Quadratic:
        """The likelihood of one dense effect, with all the others integrated out. It must have no ties."""
        residual, covariance = self.residual_of(effect), effect.covariance(self.variance_components[effect.key])
        information = np.linalg.solve(np.eye(len(residual)) - matrix_times(covariance, residual).T, residual)
        information = (information + information.T) / 2
        linear = self.gradient[effect.columns] + information @ self.mode[effect.columns]
        return Quadratic(information, linear, [effect._replace(columns=np.arange(len(residual)))])

    def shrinking(self, effect: PenalisedEffect) -> Array:
        """V S, in a dense effect's moving coordinates. Its eigenvalues are the shares that the penalty takes."""
        index, precision = self.penalty.blocks[effect.key]
        half = self._root.solve_triangular(self._units(self._precision.place[index]))
        return matrix_times(precision, half.T @ half).T

    def _units(self, places: Array) -> Array:
        return np.asarray(np.arange(len(self._root.diagonal))[:, None] == places, dtype=float)


def maximise_marginal_likelihood(
    posterior: Posterior, steps: int, tolerance: float, bias: dict[object, float] | None = None, last: bool = True
) -> tuple[Posterior, float]:
    """Towards the variances with most evidence. Also gives what the first step hoped to gain.

    `bias` adds to the slope of an effect's variance what the quadratic cannot see.
    Without `last`, a step that hopes for less than the tolerance is not taken.
    """
    predicted_gains: list[float] = []
    effects = [each for each in posterior.quadratic.effects if each.prior.variances is None]
    while effects and len(predicted_gains) < steps and (not predicted_gains or predicted_gains[-1] > tolerance):
        now = np.concatenate([posterior.variance_components[each.key].variances for each in effects])
        extra = np.concatenate(
            [
                np.full(len(posterior.variance_components[e.key].variances), (bias or {}).get(e.key, 0.0))
                for e in effects
            ]
        )
        step, predicted_gain = _scoring_step(posterior, effects, now, extra)
        predicted_gains.append(predicted_gain)
        if predicted_gain <= tolerance and not last:
            break
        for length in 0.5 ** np.arange(8):
            trial = _with_variances(posterior, effects, np.maximum(now + length * step, 0.0))
            if (
                trial
                and trial.log_marginal_likelihood + length * extra @ step
                > posterior.log_marginal_likelihood - tolerance / 100
            ):
                posterior = trial
                break
        else:
            predicted_gains[-1] = 0.0
    return posterior, predicted_gains[0] if predicted_gains else 0.0


def _scoring_step(
    posterior: Posterior, effects: Sequence[PenalisedEffect], now: Array, extra: Array
) -> tuple[Array, float]:
    """By the average information of Gilmour, Thompson and Cullis (1995), kept to variances of 0 or more.

    Each row of it is scaled by tr MC / q'Cq. That is 1 at the maximum, and far from it takes one step for ten.
    """
    from scipy.optimize import nnls

    images, spreads = [], []
    for effect in effects:
        estimate = posterior.variance_components[effect.key]
        for place, component in enumerate(effect.components(estimate)):
            images.append(np.zeros(len(posterior.mode)))
            images[-1][effect.columns] = matrix_times(component, posterior.gradient[effect.columns]) * (
                place not in estimate.dropped
            )
            spreads.append(effect.prior.between_level_variance(component) or 1.0)
    vectors, traces = np.transpose(images), np.concatenate([posterior.traces(each) for each in effects])
    squares, metric = posterior.gradient @ vectors, posterior.residual(vectors) / 2
    slope, step = (squares - traces) / 2 + extra, -now
    # What the claims say nothing of, or speak wholly against, has no variance.
    live = (traces > 1e-6 * np.array(spreads)) & (squares > 1e-9 * traces) & (np.diag(metric) > 0)
    if live.any():
        size = np.sqrt(np.diag(metric)[live])
        values, turned = np.linalg.eigh((metric + metric.T)[np.ix_(live, live)] / 2 / size / size[:, None])
        root, scale = (
            np.sqrt(np.maximum(values, 1e-4))[:, None] * turned.T,
            size * np.sqrt(traces[live] / squares[live]),
        )
        target = root @ (now[live] * scale) + np.linalg.solve(root.T, slope[live] / scale)
        wanted = nnls(root, target, maxiter=100 * len(root))[0] / scale
        step[live] = np.minimum(wanted, WIDEST / np.array(spreads)[live]) - now[live]
    return step, float(slope @ step) / 2


def _with_variances(posterior: Posterior, effects: Sequence[PenalisedEffect], variances: Array) -> Posterior | None:
    variance_components, values = dict(posterior.variance_components), iter(variances.tolist())
    for effect in effects:
        old = variance_components[effect.key]
        variance_components[effect.key] = replace(old, variances=tuple(next(values) for _ in old.variances))
    try:
        return Posterior(posterior.quadratic, variance_components)
    except np.linalg.LinAlgError:
        return None
