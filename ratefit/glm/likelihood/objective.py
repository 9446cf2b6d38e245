"""The objective: a model's penalised log-likelihood on a dataset, with its gradient and Hessian.

Both classes are immutable. They know nothing of tolerances, caches or the size of the book, which are in `optimise/`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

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
    record_weight: float  # the weight of one record, against which a change in the log-likelihood counts as small

    @cached_property
    def blocks(self) -> Partitions[LikelihoodBlock]:
        columns = [each.scaling for each in self.scaling.columns]
        return self.dataset.blocks.map(LikelihoodBlock, self.model, columns, self.scaling.rate_unit)

    @cached_property
    def estimable(self) -> Array:
        """Which coefficients are neither fixed nor aliased."""
        return np.asarray(np.isnan(self.model.fixed) & ~self.scaling.aliased)

    @cached_property
    def penalised_effects(self) -> list[PenalisedEffect]:
        return find_penalised_effects(self.model.layouts, self.estimable)

    def sums(self, coefficients: Array, kind: InformationKind, barrier: float, mode: HessianMode) -> LikelihoodSums:
        """Return the value and its derivatives along all the coefficients, by one pass over the records."""
        sums = self.blocks.total(LikelihoodBlock.sums, coefficients, kind, barrier, mode)
        return sums._replace(hessian=sums.hessian + sums.hessian.T)


@dataclass(frozen=True, eq=False)
class Objective:
    """The log-likelihood less a penalty, with derivatives in the directions that may move.

    A variant is made with `dataclasses.replace`, and shares the likelihood's designs.
    """

    likelihood: Likelihood
    free: Array
    variance_components: VariancesByEffect
    penalty: Penalty  # at those variance components
    pearson_scale: float = 1.0  # the excess variance allowed for: each penalty is this many times a prior's precision
    barrier: float = 0.0  # the weight of the log-distance to the edge of what the family or the link allows
    basis: Array | None = None  # if given, the free coefficients move only in these directions

    @classmethod
    def from_likelihood(cls, likelihood: Likelihood, variance_components: VariancesByEffect) -> "Objective":
        """Return the objective over all estimable coefficients. A variance that is not given starts from a guess."""
        variances = {
            each.key: variance_components.get(each.key) or each.starting_variances
            for each in likelihood.penalised_effects
        }
        penalty = Penalty(likelihood.penalised_effects, variances, len(likelihood.estimable))
        return cls(likelihood, likelihood.estimable, variances, penalty)

    def with_variance_components(self, changed: VariancesByEffect) -> "Objective":
        variances = {**self.variance_components, **changed}
        return replace(
            self, variance_components=variances, penalty=Penalty(self.penalised_effects, variances, len(self.free))
        )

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
        return Reparameterisation(
            self.free & ~self.penalty.held, self.model.is_sparse, self.penalised_effects, self.basis
        )

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for objectives of the same model under the same penalty."""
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
        """Return the objective's sums from the likelihood's. `memo` holds what was derived from the same Hessian."""
        directions = self.reparameterisation
        coordinates = directions.to_prior_coordinates(coefficients)
        pull = self.penalty.gradient(coordinates)
        gradient, cost = directions.gradient_to_free(sums.gradient, pull), float(pull @ coordinates) / 2
        if not (np.isfinite(sums.value) and np.isfinite(gradient).all()):
            return LikelihoodSums(sums.log_likelihood - cost, -np.inf, gradient, np.zeros((directions.size,) * 2), 0)
        basis = None if self.basis is None else self.basis.tobytes()
        key = (tuple(self.variance_components.values()), self.free.tobytes(), basis, approximate_schur)
        hessian, schur, finite = memo.get_or_compute(
            "penalised", key, lambda: self._hessian(sums, memo, approximate_schur)
        )
        value = sums.value - cost if finite else -np.inf
        return LikelihoodSums(sums.log_likelihood - cost, value, gradient, hessian, sums.unbounded_rows, schur)

    def information_in_prior_coordinates(self, sums: LikelihoodSums, memo: Memo) -> Array:
        """Return the information matrix of the likelihood's sums, in the coordinates of the priors."""
        return memo.get_or_compute(
            "turned", None, lambda: self.reparameterisation.information_to_prior_coordinates(-sums.hessian)
        )

    def penalty_value(self, coefficients: Array) -> float:
        """Return what the penalty takes from the log-likelihood."""
        coordinates = self.reparameterisation.to_prior_coordinates(coefficients)
        return float(self.penalty.gradient(coordinates) @ coordinates) / 2

    def origin(self) -> Array:
        """Return the point with the fixed coefficients in place, and the free ones at 0."""
        return np.where(self.free, 0.0, self.scaling.scale(np.nan_to_num(self.model.fixed)))

    def project_onto_constraints(self, coefficients: Array) -> Array:
        """Return the coefficients, with whatever the penalty holds at 0 put there."""
        coordinates = self.reparameterisation.to_prior_coordinates(coefficients)
        if np.abs(coordinates[self.penalty.held]).max(initial=0) < 1e-13:
            return coefficients
        return self.reparameterisation.from_prior_coordinates(np.where(self.penalty.held, 0.0, coordinates))

    def _hessian(
        self, sums: LikelihoodSums, memo: Memo, approximate_schur: bool
    ) -> tuple[Array, SchurComplement | None, bool]:
        """Return the Hessian with any sparse effects eliminated, that elimination, and whether the result is finite."""
        directions, schur = self.reparameterisation, None
        information = self.information_in_prior_coordinates(sums, memo)
        if directions.is_sparse.any():
            sparse_information = SparseInformation.of(
                sums.sparse_hessian, self.model.is_sparse, directions.is_sparse, memo
            )
            schur = sparse_information.eliminated(self.penalty.wide_variances[directions.is_sparse], memo)
            schur_term = schur.approximate_schur_term if approximate_schur else schur.schur_term
            information = information - directions.information_to_prior_coordinates(schur_term)
        hessian = -directions.restrict_to_free(information, self.penalty)
        return hessian, schur, bool(np.isfinite(hessian).all())
