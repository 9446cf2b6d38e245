"""Evaluating an objective for a solver, as cheaply as the accuracy allows.

On a large book with many coefficients, a Hessian is reused until some coefficient has moved by more than a *reuse
radius* from where it was computed. The value and the gradient are always computed afresh.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import HessianMode, LikelihoodSums
from ratefit.glm.likelihood.information import InformationKind, approximate, observed
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.hessian import NULL_EIGENVALUE, HessianFactor, SchurHessianFactor
from ratefit.glm.linalg.memo import Memo

EXACT_REUSE_RADIUS = 1e-5  # a Hessian from this near is as good as a new one
APPROXIMATE_REUSE_RADIUS = 0.04  # for the variance components and the scores of an approximate fit


class Evaluation(NamedTuple):
    """The result of one pass over the records."""

    sums: LikelihoodSums  # of the likelihood, with no penalty
    memo: Memo  # of what has been derived from its Hessian
    hessian_point: Array  # the coefficients at which that Hessian was computed


class _Request(NamedTuple):
    """All but the coefficients that an evaluation depends on."""

    kind: InformationKind
    barrier: float
    hessian_mode: HessianMode


class _CachedEvaluation(NamedTuple):
    """An evaluation, with what it was asked for and at which coefficients."""

    request: _Request
    point: Array
    evaluation: Evaluation


class HessianCache:
    """The last evaluation of one likelihood, and the last factorisation of a Hessian."""

    def __init__(self) -> None:
        self._last: _CachedEvaluation | None = None
        self.last_factorisation: tuple[Array, HessianFactor] | None = None  # with the matrix that was factorised

    def evaluate(
        self, objective: Objective, coefficients: Array, kind: InformationKind, reuse_radius: float
    ) -> Evaluation:
        """Return the likelihood's sums, with the last Hessian if it is from within `reuse_radius`."""
        request = _Request(kind, objective.barrier, objective.hessian_mode)
        evaluation = self._with_last_hessian(objective, coefficients, request, reuse_radius)
        if evaluation is None:
            self._last = None  # frees its matrices before the new ones are made
            evaluation = Evaluation(objective.likelihood.sums(coefficients, *request), Memo(), coefficients.copy())
        # A Hessian from where the likelihood overflows must not be reused at the next, shorter step.
        is_finite = np.isfinite(evaluation.sums.value)
        self._last = _CachedEvaluation(request, coefficients.copy(), evaluation) if is_finite else None
        return evaluation

    def _with_last_hessian(
        self, objective: Objective, coefficients: Array, request: _Request, reuse_radius: float
    ) -> Evaluation | None:
        """Return the value and the gradient here with the last Hessian, or None if that cannot be reused."""
        if self._last is None or self._last.request != request:
            return None
        last = self._last.evaluation
        if not np.abs(coefficients - last.hessian_point).max(initial=0) <= reuse_radius:
            return None
        if np.array_equal(self._last.point, coefficients):
            return last
        sums = objective.likelihood.sums(coefficients, request.kind, request.barrier, HessianMode.NONE)
        return last._replace(sums=sums._replace(hessian=last.sums.hessian, sparse_hessian=last.sums.sparse_hessian))


@dataclass(frozen=True)
class Evaluator:
    """An objective, with its cache and the approximations that a solver may make. `Workspace.evaluator` makes one."""

    objective: Objective
    cache: HessianCache
    is_large: bool  # a pass over the records takes most of a fit's time
    hessian_is_costly: bool  # a Hessian costs far more than a gradient
    hessian_reuse_radius: float = EXACT_REUSE_RADIUS  # it applies only where the Hessian is costly
    uses_approximate_derivatives: bool = False

    def __call__(self, coefficients: Array, kind: InformationKind = observed) -> LikelihoodSums:
        """Return the objective's value, gradient and Hessian."""
        sums, memo, _ = self.unpenalised(coefficients, kind)
        approximate_schur = self.hessian_is_costly and self.hessian_reuse_radius > EXACT_REUSE_RADIUS
        return self.objective.with_penalty(sums, coefficients, memo, approximate_schur)

    def value(self, coefficients: Array) -> float:
        """Return the objective's value, without a new Hessian where that is costly."""
        if not self.hessian_is_costly:
            return self(coefficients).value
        sums = self.reusing_hessians(np.inf).unpenalised(coefficients, observed).sums
        is_finite = np.isfinite(sums.value) and np.isfinite(sums.gradient).all()
        return sums.value - self.objective.penalty_value(coefficients) if is_finite else -np.inf

    def unpenalised(self, coefficients: Array, kind: InformationKind) -> Evaluation:
        """Return the likelihood's value and derivatives, with no penalty."""
        if kind is observed and self.uses_approximate_derivatives:
            kind = approximate
        radius = self.hessian_reuse_radius if self.hessian_is_costly else 0.0
        return self.cache.evaluate(self.objective, coefficients, kind, radius)

    def factorise(self, sums: LikelihoodSums) -> HessianFactor:
        """Return the factorised Hessian of some sums that this evaluator gave."""
        if self.cache.last_factorisation:
            last_hessian, last_factor = self.cache.last_factorisation
            if last_hessian is sums.hessian and last_factor.has_full_rank:
                return last_factor
        objective = self.objective
        weight = objective.record_weight
        # A barrier's curvature is far larger than the rest, which must not be mistaken for zero beside it.
        null_eigenvalue = NULL_EIGENVALUE / 1e3 if objective.barrier else NULL_EIGENVALUE
        if sums.sparse_hessian is None:
            factor = HessianFactor(sums.hessian, sums.gradient[: len(sums.hessian)], weight, null_eigenvalue)
        else:
            schur = sums.sparse_hessian
            jacobian = objective.reparameterisation.jacobian
            factor = SchurHessianFactor(sums.hessian, sums.gradient, weight, null_eigenvalue, schur, jacobian)
        self.cache.last_factorisation = sums.hessian, factor
        return factor

    def rounding_error(self, sums: LikelihoodSums) -> float:
        """Return how far rounding, and any approximation of the derivatives, can move the objective's value."""
        claims = self.objective.dataset.claims
        weight = self.objective.record_weight
        approximation_error = 1e-7 * float(np.sqrt(claims * weight)) if self.uses_approximate_derivatives else 0.0
        return approximation_error + 4e-15 * (abs(sums.value) + 50 * claims) + 1e-12 * weight

    def reusing_hessians(self, radius: float) -> "Evaluator":
        return replace(self, hessian_reuse_radius=radius)

    def inexact(self, radius: float = 0.15) -> "Evaluator":
        """Return an evaluator for steps whose end will be checked, or is only wanted roughly.

        A step with a Hessian from within `radius` leaves at most about that share of the distance to the maximum.
        """
        can_approximate = self.is_large and self.objective.model.family.has_approximate_derivatives
        return replace(self, hessian_reuse_radius=radius, uses_approximate_derivatives=can_approximate)

    def with_barrier(self, barrier: float) -> "Evaluator":
        return replace(self, objective=replace(self.objective, barrier=barrier))
