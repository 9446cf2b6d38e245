"""The marginal likelihood of the strengths, or evidence, where the log-likelihood is taken to be quadratic.

Nothing here reads a record. With I for the information, V for the posterior covariance and C for a component, let
M = I - I V I, and let q be the log-likelihood's gradient at the mode. The evidence's slope in that component's
variance is then (q'Cq - tr MC) / 2, which holds at a variance of 0 too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ratefit.arrays import Array, principal
from ratefit.engine.penalty import Penalised, Strengths, times
from ratefit.engine.quadratic import Precision, Quadratic

WIDEST = 25.0  # the variance between levels that one component may have


class Posterior:
    """Raises LinAlgError where the quadratic has no maximum under these strengths."""

    def __init__(self, quadratic: Quadratic, strengths: Strengths) -> None:
        self.quadratic, self.strengths = quadratic, strengths
        key = (len(quadratic.linear), *(strengths[each.key] for each in quadratic.effects))
        self._precision = own = quadratic.memo.once("precision", key, lambda: Precision(quadratic, strengths))
        self.penalty, self.elimination, self.log_determinant = own.penalty, own.elimination, own.log_determinant
        self._moving, self._root = own.moving, own.root
        self.mode = self.solve(quadratic.linear)
        if self.elimination and quadratic.border and quadratic.border.approximates:
            rest = quadratic.linear - quadratic.times(self.mode) - self.penalty.pull(self.mode)
            self.mode = self.mode + self.solve(rest)
        self.evidence = float(quadratic.linear @ self.mode - self.log_determinant) / 2

    @cached_property
    def narrowing(self) -> float:
        """The log of how far the records narrow the penalised coordinates' law, if the others are known."""
        others = np.linalg.qr(self._root.halved(self._units(self._precision.plain)), mode="r")
        return self.log_determinant / 2 + float(np.log(np.abs(np.diag(others))).sum())

    def solve(self, vectors: Array) -> Array:
        """V v"""
        inner, wide = np.split(vectors, [len(self._moving)])
        if self.elimination:
            inner = inner - self.quadratic.pulled(self.elimination.solve(wide))
        result = np.zeros_like(inner)
        result[self._moving] = self._root.halved(self._root.halved(inner[self._moving]), back=True)
        if not self.elimination:
            return result
        return np.concatenate([result, self.elimination.solve(wide - self.quadratic.pushed(result))])

    def gram(self, vectors: Array) -> Array:
        """v'Vv"""
        (inner, wide), own = np.split(vectors, [len(self._moving)]), 0.0
        if self.elimination:
            given = self.elimination.solve(wide)
            inner, own = inner - self.quadratic.pulled(given), wide.T @ given
        half = self._root.halved(inner[self._moving])
        return np.asarray(half.T @ half + own)

    @cached_property
    def gradient(self) -> Array:
        """q"""
        return self.quadratic.linear - self.quadratic.times(self.mode)

    def residual(self, vectors: Array) -> Array:
        """v'Mv"""
        image = self.quadratic.times(vectors)
        return np.asarray(vectors.T @ image - self.gram(image))

    def residual_of(self, effect: Penalised) -> Array:
        """An inner effect's own block of M."""
        return self._precision.residual_of(effect)

    def traces(self, effect: Penalised) -> Array:
        """tr MC, for each of an effect's components."""
        if effect.key not in (known := self._precision.traces):
            known[effect.key] = self._traces(effect)
        return known[effect.key]

    def _traces(self, effect: Penalised) -> Array:
        if not effect.wide and (trace := self._precision.table_trace(effect)) is not None:
            return trace
        if not effect.wide:
            own, components = self.residual_of(effect), effect.components(self.strengths[effect.key])
            return np.array([((own if c.ndim == 2 else np.diag(own)) * c).sum() for c in components])
        assert self.elimination and self.quadratic.directions
        levels = np.isin(np.arange(len(self._moving), len(self.mode)), effect.columns)
        left = principal(self.quadratic.directions.narrow(self.elimination.left_over(levels)), self._moving)
        return np.array([self.wide_residuals(effect).sum() - np.trace(self._root.solve(left))])

    def wide_residuals(self, effect: Penalised) -> Array:
        """The diagonal of a wide effect's block of M, if the inner coordinates were known."""
        assert self.elimination
        own = effect.columns - len(self._moving)
        return np.asarray(
            self.elimination.information[own] / (1 + (self.elimination.information * self.elimination.variances)[own])
        )

    def alone(self, effect: Penalised) -> Quadratic:
        """The likelihood of one inner effect, with all the others integrated out. It must have no ties."""
        residual, covariance = self.residual_of(effect), effect.covariance(self.strengths[effect.key])
        information = np.linalg.solve(np.eye(len(residual)) - times(covariance, residual).T, residual)
        information = (information + information.T) / 2
        linear = self.gradient[effect.columns] + information @ self.mode[effect.columns]
        return Quadratic(information, linear, [effect._replace(columns=np.arange(len(residual)))])

    def shrinking(self, effect: Penalised) -> Array:
        """V S, in an inner effect's moving coordinates. Its eigenvalues are the shares that the penalty takes."""
        index, precision = self.penalty.blocks[effect.key]
        half = self._root.halved(self._units(self._precision.place[index]))
        return times(precision, half.T @ half).T

    def _units(self, places: Array) -> Array:
        return np.asarray(np.arange(len(self._root.diagonal))[:, None] == places, dtype=float)


def climb(
    posterior: Posterior, steps: int, tolerance: float, bias: dict[object, float] | None = None, last: bool = True
) -> tuple[Posterior, float]:
    """Towards the variances with most evidence. Also gives what the first step hoped to gain.

    `bias` adds to the slope of an effect's variance what the quadratic cannot see.
    Without `last`, a step that hopes for less than the tolerance is not taken.
    """
    hopes: list[float] = []
    effects = [each for each in posterior.quadratic.effects if each.prior.variances is None]
    while effects and len(hopes) < steps and (not hopes or hopes[-1] > tolerance):
        now = np.concatenate([posterior.strengths[each.key].variances for each in effects])
        extra = np.concatenate(
            [np.full(len(posterior.strengths[e.key].variances), (bias or {}).get(e.key, 0.0)) for e in effects]
        )
        step, hope = _scoring_step(posterior, effects, now, extra)
        hopes.append(hope)
        if hope <= tolerance and not last:
            break
        for length in 0.5 ** np.arange(8):
            trial = _with_variances(posterior, effects, np.maximum(now + length * step, 0.0))
            if trial and trial.evidence + length * extra @ step > posterior.evidence - tolerance / 100:
                posterior = trial
                break
        else:
            hopes[-1] = 0.0
    return posterior, hopes[0] if hopes else 0.0


def _scoring_step(posterior: Posterior, effects: Sequence[Penalised], now: Array, extra: Array) -> tuple[Array, float]:
    """By the average information of Gilmour, Thompson and Cullis (1995), kept to variances of 0 or more.

    Each row of it is scaled by tr MC / q'Cq. That is 1 at the maximum, and far from it takes one step for ten.
    """
    from scipy.optimize import nnls

    images, spreads = [], []
    for effect in effects:
        strength = posterior.strengths[effect.key]
        for place, component in enumerate(effect.components(strength)):
            images.append(np.zeros(len(posterior.mode)))
            images[-1][effect.columns] = times(component, posterior.gradient[effect.columns]) * (
                place not in strength.absent
            )
            spreads.append(effect.prior.spread(component) or 1.0)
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


def _with_variances(posterior: Posterior, effects: Sequence[Penalised], variances: Array) -> Posterior | None:
    strengths, values = dict(posterior.strengths), iter(variances.tolist())
    for effect in effects:
        old = strengths[effect.key]
        strengths[effect.key] = replace(old, variances=tuple(next(values) for _ in old.variances))
    try:
        return Posterior(posterior.quadratic, strengths)
    except np.linalg.LinAlgError:
        return None
