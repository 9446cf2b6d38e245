"""The objective: a model's penalised log-likelihood on a dataset, with its gradient and Hessian.

Both classes are immutable. They know nothing of tolerances, caches or the size of the book, which are in `optimise/`.
They work on the scaled coefficients of `scaling.py`, and not on those that users see.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.glm.likelihood.block import HessianMode, LikelihoodBlock, LikelihoodSums
from ratefit.glm.likelihood.information import InformationKind, observed
from ratefit.glm.likelihood.penalty import PenalisedEffect, Penalty, VariancesByEffect, find_penalised_effects
from ratefit.glm.likelihood.reparameterisation import Reparameterisation
from ratefit.glm.likelihood.scaling import CoefficientScaling
from ratefit.glm.linalg.memo import Memo
from ratefit.glm.linalg.schur import SchurComplement, SparseInformation
from ratefit.glm.model import Model
from ratefit.parallel.partitions import Partitions


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model's log-likelihood on some records, as a function of its scaled coefficients."""

    model: Model
    dataset: Dataset
    scaling: CoefficientScaling
    # The mean weight of a row, but at most 1. Tolerances are multiples of it, so that tiny weights converge as well.
    record_weight: float

    @cached_property
    def blocks(self) -> Partitions[LikelihoodBlock]:
        scalings = [columns.scaling for columns in self.scaling.columns]
        return self.dataset.blocks.map(LikelihoodBlock, self.model, scalings, self.scaling.rate_unit)

    @cached_property
    def estimable(self) -> Array:
        """Which coefficients are neither fixed nor aliased."""
        return np.asarray(np.isnan(self.model.fixed) & ~self.scaling.aliased)

    @cached_property
    def penalised_effects(self) -> list[PenalisedEffect]:
        return find_penalised_effects(self.model.layouts, self.estimable)

    def sums(self, coefficients: Array, kind: InformationKind, barrier: float, mode: HessianMode) -> LikelihoodSums:
        """Return the value and its derivatives with respect to all the coefficients, by one pass over the records."""
        sums = self.blocks.total(LikelihoodBlock.sums, coefficients, kind, barrier, mode)
        return sums._replace(hessian=sums.hessian + sums.hessian.T)


class _PenalisedHessian(NamedTuple):
    """The objective's Hessian in the dense free coordinates, with any sparse effects eliminated by `schur`."""

    matrix: Array
    schur: SchurComplement | None
    is_finite: bool


@dataclass(frozen=True, eq=False)
class Objective:
    """The log-likelihood less a quadratic penalty, with derivatives in the free coordinates.

    A variant is made with `dataclasses.replace`, and shares the likelihood's designs.
    """

    likelihood: Likelihood
    free: Array  # which coefficients a solver may change
    variance_components: VariancesByEffect
    penalty: Penalty  # at those variance components
    pearson_scale: float = 1.0  # the overdispersion allowed for: each penalty is this many times a prior's precision
    barrier: float = 0.0  # the weight of the log barriers of the family and the link
    basis: Array | None = None  # if given, the dense free coordinates move only in the span of its columns

    @classmethod
    def from_likelihood(cls, likelihood: Likelihood, variance_components: VariancesByEffect) -> "Objective":
        """Return the objective over all estimable coefficients. A variance that is not given has its starting value."""
        variances = {
            effect.key: variance_components.get(effect.key) or effect.starting_variances
            for effect in likelihood.penalised_effects
        }
        penalty = Penalty(likelihood.penalised_effects, variances, len(likelihood.estimable))
        return cls(likelihood, likelihood.estimable, variances, penalty)

    def with_variance_components(self, changed: VariancesByEffect) -> "Objective":
        """Return the objective with new variance components for some or all of its effects."""
        variances = {**self.variance_components, **changed}
        penalty = Penalty(self.penalised_effects, variances, len(self.free))
        return replace(self, variance_components=variances, penalty=penalty)

    def with_dataset(self, dataset: Dataset) -> "Objective":
        """Return the same function of the same scaled coefficients, summed over other records."""
        if dataset is self.dataset:
            return self
        return replace(self, likelihood=replace(self.likelihood, dataset=dataset))

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @property
    def dataset(self) -> Dataset:
        return self.likelihood.dataset

    @property
    def blocks(self) -> Partitions[LikelihoodBlock]:
        return self.likelihood.blocks

    @property
    def scaling(self) -> CoefficientScaling:
        return self.likelihood.scaling

    @property
    def record_weight(self) -> float:
        return self.likelihood.record_weight

    @property
    def penalised_effects(self) -> list[PenalisedEffect]:
        return self.likelihood.penalised_effects

    @cached_property
    def reparameterisation(self) -> Reparameterisation:
        is_free = self.free & ~self.penalty.is_held_at_zero
        return Reparameterisation(is_free, self.model.is_sparse, self.penalised_effects, self.basis)

    @property
    def signature(self) -> tuple[object, ...]:
        """A cache key that is equal for objectives of the same model under the same penalty."""
        return self.model.signature, tuple(self.variance_components.values())

    @property
    def hessian_mode(self) -> HessianMode:
        return HessianMode.ALL if (self.free & self.model.is_sparse).any() else HessianMode.DENSE

    def __call__(self, coefficients: Array, kind: InformationKind = observed) -> LikelihoodSums:
        """Return the exact value, gradient and Hessian."""
        sums = self.likelihood.sums(coefficients, kind, self.barrier, self.hessian_mode)
        return self.with_penalty(sums, coefficients, Memo())

    def with_penalty(
        self, sums: LikelihoodSums, coefficients: Array, memo: Memo, approximate_schur: bool = False
    ) -> LikelihoodSums:
        """Return the objective's sums from the likelihood's. The value is minus infinity if any of them is not finite.

        `memo` holds what has been derived from the same Hessian of the likelihood.
        """
        reparameterisation = self.reparameterisation
        coordinates = reparameterisation.to_prior_coordinates(coefficients)
        penalty_gradient = self.penalty.gradient(coordinates)
        penalty_value = float(penalty_gradient @ coordinates) / 2
        log_likelihood = sums.log_likelihood - penalty_value
        gradient = reparameterisation.gradient_to_free(sums.gradient, penalty_gradient)
        if not (np.isfinite(sums.value) and np.isfinite(gradient).all()):
            size = reparameterisation.dense_size
            return LikelihoodSums(log_likelihood, -np.inf, gradient, np.zeros((size, size)), 0)

        basis_key = None if self.basis is None else self.basis.tobytes()
        key = (tuple(self.variance_components.values()), self.free.tobytes(), basis_key, approximate_schur)
        hessian = memo.get_or_compute("penalised Hessian", key, lambda: self._hessian(sums, memo, approximate_schur))
        value = sums.value - penalty_value if hessian.is_finite else -np.inf
        return LikelihoodSums(log_likelihood, value, gradient, hessian.matrix, sums.unbounded_rows, hessian.schur)

    def information_in_prior_coordinates(self, sums: LikelihoodSums, memo: Memo) -> Array:
        """Return the dense information matrix of the likelihood's sums, in the coordinates of the priors."""
        transform = self.reparameterisation.information_to_prior_coordinates
        return memo.get_or_compute("information in prior coordinates", None, lambda: transform(-sums.hessian))

    def penalty_value(self, coefficients: Array) -> float:
        """Return a'Sa / 2, which the penalty takes from the log-likelihood."""
        coordinates = self.reparameterisation.to_prior_coordinates(coefficients)
        return float(self.penalty.gradient(coordinates) @ coordinates) / 2

    def origin(self) -> Array:
        """Return the point with the fixed coefficients at their values, and the free ones at 0."""
        return np.where(self.free, 0.0, self.scaling.scale(np.nan_to_num(self.model.fixed)))

    def project_onto_constraints(self, coefficients: Array) -> Array:
        """Return the coefficients with each prior coordinate set to 0 that the penalty holds at 0."""
        coordinates = self.reparameterisation.to_prior_coordinates(coefficients)
        is_held = self.penalty.is_held_at_zero
        if np.abs(coordinates[is_held]).max(initial=0) < 1e-13:
            return coefficients
        return self.reparameterisation.from_prior_coordinates(np.where(is_held, 0.0, coordinates))

    def _hessian(self, sums: LikelihoodSums, memo: Memo, approximate_schur: bool) -> _PenalisedHessian:
        """Return -(A - B D^-1 B' + S) in the free coordinates, in the notation of `linalg/schur.py`.

        S is the penalty matrix of the dense coefficients.
        """
        reparameterisation = self.reparameterisation
        information = self.information_in_prior_coordinates(sums, memo)
        is_free_sparse = reparameterisation.is_free_sparse
        schur = None
        if is_free_sparse.any():
            sparse = SparseInformation.from_hessian(sums.sparse_hessian, self.model.is_sparse, is_free_sparse, memo)
            schur = sparse.eliminate(self.penalty.sparse_variances[is_free_sparse], memo)
            schur_term = schur.approximate_schur_term if approximate_schur else schur.schur_term
            information = information - reparameterisation.information_to_prior_coordinates(schur_term)
        hessian = -reparameterisation.restrict_to_free(information, self.penalty)
        return _PenalisedHessian(hessian, schur, bool(np.isfinite(hessian).all()))
