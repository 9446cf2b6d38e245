"""Evaluating an objective for a solver, as cheaply as the accuracy allows.

On a large book with many coefficients, a Hessian is reused until some coefficient has moved by more than a *reuse
radius* from where it was computed. The value and the gradient are always computed afresh.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.information import InformationKind, approximate, observed
from ratefit.glm.likelihood.objective import Expansion, Objective, ObjectiveSums
from ratefit.glm.linalg.hessian import NULL_EIGENVALUE, EliminatedHessianFactor, HessianFactor

EXACT_REUSE_RADIUS = 1e-5  # a Hessian from this near is as good as a new one
APPROXIMATE_REUSE_RADIUS = 0.04  # for the variance components and the scores of an approximate fit
APPROXIMATE_REDUCED_REUSE_RADIUS = 0.2  # the same for a reduced Hessian
_MIN_REDUCED_REUSE_RADIUS = 0.01
_MAX_REDUCED_REUSE_RADIUS = 0.06


def reduced_reuse_radius(objective: Objective) -> float:
    """Return the smallest reuse radius of a reduced Hessian. A wider model's is larger, as its Hessian costs more."""
    return min(_MIN_REDUCED_REUSE_RADIUS * objective.model.relative_width**2, _MAX_REDUCED_REUSE_RADIUS)


def approximate_reuse_radius(objective: Objective) -> float:
    return APPROXIMATE_REDUCED_REUSE_RADIUS if objective.is_reduced else APPROXIMATE_REUSE_RADIUS


class Evaluation(NamedTuple):
    """The result of one pass over the records."""

    expansion: Expansion
    hessian_point: Array  # the coefficients at which its information was computed


class _Request(NamedTuple):
    """All but the coefficients and the variances that an evaluation depends on."""

    kind: InformationKind
    barrier: float
    has_sparse_rows: bool
    is_reduced: bool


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
        request = _Request(kind, objective.barrier, objective.has_free_sparse_effects, objective.is_reduced)
        evaluation = self._with_last_hessian(objective, coefficients, request, reuse_radius)
        if evaluation is None:
            self.clear()  # frees their matrices before the new ones are made
            evaluation = Evaluation(objective.expand(coefficients, kind), coefficients.copy())
        # A Hessian from where the likelihood overflows must not be reused at the next, shorter step.
        is_finite = np.isfinite(evaluation.expansion.sums.value)
        self._last = _CachedEvaluation(request, coefficients.copy(), evaluation) if is_finite else None
        return evaluation

    def clear(self) -> None:
        self._last = self.last_factorisation = None

    def _with_last_hessian(
        self, objective: Objective, coefficients: Array, request: _Request, reuse_radius: float
    ) -> Evaluation | None:
        """Return the value and the gradient here with the last Hessian, or None if that cannot be reused."""
        if self._last is None or self._last.request != request:
            return None
        last = self._last.evaluation
        information = last.expansion.information
        if not information or not objective.distance(coefficients - last.hessian_point, information) <= reuse_radius:
            return None
        if reuse_radius < np.inf and not information.reduction.suits(objective.penalty, objective.free):
            return None
        if np.array_equal(self._last.point, coefficients):
            return last
        sums = objective.likelihood.sums(coefficients, request.kind, request.barrier)
        return last._replace(expansion=Expansion(sums, information))


@dataclass(frozen=True)
class Evaluator:
    """An objective, with its cache and the approximations that a solver may make. `Workspace.evaluator` makes one."""

    objective: Objective
    cache: HessianCache
    is_large: bool  # a pass over the records takes most of a fit's time
    hessian_is_costly: bool  # a Hessian costs far more than a gradient
    hessian_reuse_radius: float = EXACT_REUSE_RADIUS  # it applies only where the Hessian is costly
    uses_approximate_derivatives: bool = False

    def __call__(self, coefficients: Array, kind: InformationKind = observed) -> ObjectiveSums:
        """Return the objective's value, gradient and Hessian."""
        expansion = self.unpenalised(coefficients, kind).expansion
        approximate_schur = self._reuse_radius > EXACT_REUSE_RADIUS
        return self.objective.with_penalty(expansion, coefficients, approximate_schur)

    def value(self, coefficients: Array) -> float:
        """Return the objective's value, without a new Hessian where that is costly."""
        if not self.hessian_is_costly:
            return self(coefficients).value
        sums = self.reusing_hessians(np.inf).unpenalised(coefficients, observed).expansion.sums
        is_finite = np.isfinite(sums.value) and np.isfinite(sums.gradient).all()
        return sums.value - self.objective.penalty_value(coefficients) if is_finite else -np.inf

    def unpenalised(self, coefficients: Array, kind: InformationKind) -> Evaluation:
        """Return the likelihood's value and derivatives, with no penalty."""
        if kind is observed and self.uses_approximate_derivatives:
            kind = approximate
        return self.cache.evaluate(self.objective, coefficients, kind, self._reuse_radius)

    @property
    def _reuse_radius(self) -> float:
        if self.objective.is_reduced:
            return max(self.hessian_reuse_radius, reduced_reuse_radius(self.objective))
        return self.hessian_reuse_radius if self.hessian_is_costly else 0.0

    def factorise(self, sums: ObjectiveSums) -> HessianFactor:
        """Return the factorised Hessian of some sums that this evaluator gave."""
        last = self.cache.last_factorisation
        if last and last[0] is sums.hessian and last[1].has_full_rank:
            return last[1]
        last = self.cache.last_factorisation = None  # frees its matrices before the new ones are made
        objective = self.objective
        weight = objective.record_weight
        # A barrier's curvature is far larger than the rest, which must not be mistaken for zero beside it.
        null_eigenvalue = NULL_EIGENVALUE / 1e3 if objective.barrier else NULL_EIGENVALUE
        elimination = sums.elimination
        if elimination and (elimination.schur or elimination.effects):
            factor: HessianFactor = EliminatedHessianFactor(
                sums.hessian, sums.gradient, weight, null_eigenvalue, elimination
            )
        else:
            factor = HessianFactor(sums.hessian, sums.gradient[: len(sums.hessian)], weight, null_eigenvalue)
        self.cache.last_factorisation = sums.hessian, factor
        return factor

    def rounding_error(self, sums: ObjectiveSums) -> float:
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
        radius = max(radius, approximate_reuse_radius(self.objective))
        return replace(self, hessian_reuse_radius=radius, uses_approximate_derivatives=can_approximate)

    def with_barrier(self, barrier: float) -> "Evaluator":
        return replace(self, objective=replace(self.objective, barrier=barrier))
