"""Evaluating an objective for a solver, as cheaply as the accuracy allows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import HessianMode, LikelihoodSums
from ratefit.glm.likelihood.information import InformationKind, approximate, observed
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.hessian import NULL_EIGENVALUE, HessianFactor, SchurHessianFactor
from ratefit.glm.linalg.memo import Memo

EXACT_RADIUS = 1e-5  # a Hessian from this near is as good as a new one


class Evaluation(NamedTuple):
    """The result of one pass over the records."""

    sums: LikelihoodSums  # of the likelihood, with no penalty
    memo: Memo
    hessian_at: Array  # where its Hessian was taken


class HessianCache:
    """The last pass over one likelihood's records, and the last factorisation of a Hessian."""

    def __init__(self) -> None:
        self._last: tuple[tuple[InformationKind, float, HessianMode], Array, Evaluation] | None = None
        self.factorised: tuple[Array, HessianFactor] | None = None

    def evaluate(
        self, objective: Objective, coefficients: Array, kind: InformationKind, reuse_radius: float
    ) -> Evaluation:
        """Return a pass, which has the last Hessian if no coefficient has since moved by more than `reuse_radius`."""
        request = (kind, objective.barrier, objective.hessian_mode)
        last_request, last_point, last = self._last or (None, coefficients, None)
        if last and last_request == request and np.abs(coefficients - last.hessian_at).max(initial=0) <= reuse_radius:
            if not np.array_equal(last_point, coefficients):
                sums = objective.likelihood.sums(coefficients, kind, objective.barrier, HessianMode.NONE)
                last = last._replace(
                    sums=sums._replace(hessian=last.sums.hessian, sparse_hessian=last.sums.sparse_hessian)
                )
        else:
            self._last = last = None  # frees its matrices first
            last = Evaluation(objective.likelihood.sums(coefficients, *request), Memo(), coefficients.copy())
        # A Hessian from where the likelihood overflows must not serve at the next, shorter step.
        self._last = (request, coefficients.copy(), last) if np.isfinite(last.sums.value) else None
        return last


@dataclass(frozen=True)
class Evaluator:
    """An objective, with its cache and the approximations that a solver may make. `Workspace.evaluator` makes one."""

    objective: Objective
    cache: HessianCache
    is_large: bool  # a pass over the records takes most of a fit's time
    hessian_is_costly: bool  # a Hessian costs far more than a gradient
    hessian_reuse_radius: float = EXACT_RADIUS  # it applies only where the Hessian is costly
    uses_approximate_derivatives: bool = False

    def __call__(self, coefficients: Array, kind: InformationKind = observed) -> LikelihoodSums:
        """Return the objective's value, gradient and Hessian."""
        sums, memo, _ = self.unpenalised(coefficients, kind)
        approximate = self.hessian_is_costly and self.hessian_reuse_radius > EXACT_RADIUS
        return self.objective.with_penalty(sums, coefficients, memo, approximate)

    def value(self, coefficients: Array) -> float:
        """Return the objective's value, without a new Hessian where that is costly."""
        if not self.hessian_is_costly:
            return self(coefficients).value
        sums = self.reusing_hessians(np.inf).unpenalised(coefficients, observed).sums
        usable = np.isfinite(sums.value) and np.isfinite(sums.gradient).all()
        return sums.value - self.objective.penalty_value(coefficients) if usable else -np.inf

    def unpenalised(self, coefficients: Array, kind: InformationKind) -> Evaluation:
        """Return the likelihood's own sums."""
        kind = approximate if kind is observed and self.uses_approximate_derivatives else kind
        radius = self.hessian_reuse_radius if self.hessian_is_costly else 0.0
        return self.cache.evaluate(self.objective, coefficients, kind, radius)

    def factorise(self, sums: LikelihoodSums) -> HessianFactor:
        """Return the factorised Hessian of some sums that this evaluator gave."""
        objective, last = self.objective, self.cache.factorised
        if last and last[0] is sums.hessian and last[1].whatever_the_slope:
            return last[1]
        # A barrier's own curvature dwarfs the rest, which must not be mistaken for flat beside it.
        flat = NULL_EIGENVALUE / 1e3 if objective.barrier else NULL_EIGENVALUE
        if sums.sparse_hessian is None:
            factor = HessianFactor(sums.hessian, sums.gradient[: len(sums.hessian)], objective.record_weight, flat)
        else:
            matrix = objective.reparameterisation.matrix
            factor = SchurHessianFactor(
                sums.hessian, sums.gradient, objective.record_weight, flat, sums.sparse_hessian, matrix
            )
        self.cache.factorised = sums.hessian, factor
        return factor

    def rounding_error(self, sums: LikelihoodSums) -> float:
        """Return how far rounding alone can move the value."""
        claims, unit = self.objective.dataset.claims, self.objective.record_weight
        noise = 1e-7 * float(np.sqrt(claims * unit)) if self.uses_approximate_derivatives else 0.0
        return noise + 4e-15 * (abs(sums.value) + 50 * claims) + 1e-12 * unit

    def reusing_hessians(self, radius: float) -> "Evaluator":
        return replace(self, hessian_reuse_radius=radius)

    def inexact(self, radius: float = 0.15) -> "Evaluator":
        """Return an evaluator for steps whose end will be checked, or is only wanted roughly.

        A step on a Hessian from within `radius` leaves at most that share of the way to go.
        """
        rough_derivatives = self.is_large and self.objective.model.family.has_approximate_derivatives
        return replace(self, hessian_reuse_radius=radius, uses_approximate_derivatives=rough_derivatives)

    def with_barrier(self, barrier: float) -> "Evaluator":
        return replace(self, objective=replace(self.objective, barrier=barrier))
