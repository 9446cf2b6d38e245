"""The objective: a model's penalised log-likelihood on a dataset, with its gradient and Hessian.

Both classes are immutable. They know nothing of tolerances, caches or the number of records, which are in `optimise/`.
They work on the scaled coefficients of `scaling.py`, and not on those that users see.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.glm.likelihood.block import LikelihoodBlock, LikelihoodSums
from ratefit.glm.likelihood.elimination import Elimination
from ratefit.glm.likelihood.gram_passes import GramPasses, WeightedBlock
from ratefit.glm.likelihood.information import InformationKind, observed
from ratefit.glm.likelihood.information_matrix import InformationMatrix
from ratefit.glm.likelihood.joint_columns import JointColumns
from ratefit.glm.likelihood.penalty import PenalisedEffect, Penalty, VariancesByEffect, find_penalised_effects
from ratefit.glm.likelihood.reduction import Reduction, choose_reduction
from ratefit.glm.likelihood.reparameterisation import Reparameterisation
from ratefit.glm.likelihood.scaling import CoefficientScaling
from ratefit.glm.linalg.schur import SparseBlocks
from ratefit.glm.model import Model
from ratefit.parallel.partitions import Partitions

_WEIGHT_OF_OVERALL_LEVEL = 20  # in `Objective.distance`
_MAX_CLAIMS_TO_START_FLAT = 1e6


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

    @cached_property
    def reducible_effects(self) -> list[PenalisedEffect]:
        """The effects whose rank is reduced, of which there are some only in a wide model."""
        return [effect for effect in self.penalised_effects if effect.is_reducible and self.model.is_wide]

    @property
    def starts_flat(self) -> bool:
        """Whether REML starts any reducible effects at variances of 0, where their rank is lowest.

        A severity does not: with its curves flat, the variation in its mean would be fitted as a heavy tail. Nor does a
        book with very many claims. There, the signal in the directions that a flat curve does not cross with other
        effects is strong enough to be attributed to other variables.
        """
        return not self.model.family.sensitive_to_large_values and self.dataset.claims <= _MAX_CLAIMS_TO_START_FLAT

    @cached_property
    def no_reduction(self) -> Reduction:
        return Reduction(JointColumns(self.model), {})

    def sums(self, coefficients: Array, kind: InformationKind, barrier: float) -> LikelihoodSums:
        """Return the value and the gradient with respect to all the coefficients, by one pass over the records."""
        return self.blocks.total(LikelihoodBlock.sums, coefficients, kind, barrier)


class Expansion(NamedTuple):
    """The likelihood's value and gradient, with its information. That is None wherever they are not finite."""

    sums: LikelihoodSums
    information: InformationMatrix | None


class ObjectiveSums(NamedTuple):
    """The penalised log-likelihood, and its derivatives."""

    log_likelihood: float  # less the penalty
    value: float  # the function that is maximised: `log_likelihood`, plus the barrier if there is one
    gradient: Array  # in the free coordinates
    unbounded_rows: int  # the number of records at which the likelihood is growing without bound
    hessian: Array  # in the retained coordinates
    elimination: Elimination | None  # of all the other coordinates; None where the value is minus infinity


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
        """Return the objective over all estimable coefficients.

        A variance that is not given has its starting value, or 0 if its effect starts flat.
        """
        starts = {effect.key: effect.starting_variances for effect in likelihood.penalised_effects}
        if likelihood.starts_flat:
            starts |= {effect.key: effect.flat_variances for effect in likelihood.reducible_effects}
        variances = {key: variance_components.get(key) or start for key, start in starts.items()}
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
    def has_free_sparse_effects(self) -> bool:
        return bool((self.free & self.model.is_sparse).any())

    @property
    def is_reduced(self) -> bool:
        """Whether its information has the reduced form of `reduction.py`, which a `basis` rules out."""
        return bool(self.likelihood.reducible_effects) and self.basis is None

    def __call__(self, coefficients: Array, kind: InformationKind = observed) -> ObjectiveSums:
        """Return the value, the gradient and the Hessian."""
        return self.with_penalty(self.expand(coefficients, kind), coefficients)

    def expand(self, coefficients: Array, kind: InformationKind) -> Expansion:
        """Return the likelihood's value, gradient and information, with no penalty."""
        if self.is_reduced:
            return self._expand_reduced(coefficients, kind)
        reduction = self.likelihood.no_reduction
        sums, half_hessian, sparse_blocks = self.blocks.total(
            LikelihoodBlock.sums_with_information,
            coefficients,
            kind,
            self.barrier,
            reduction.columns,
            self.has_free_sparse_effects,
        )
        return self._expansion(sums, -(half_hessian + half_hessian.T), sparse_blocks, reduction)

    def _expand_reduced(self, coefficients: Array, kind: InformationKind) -> Expansion:
        """Return the expansion under the reduction that suits this point and these variances."""
        sums_and_blocks = self.blocks.map(_sums_and_weighted_block, coefficients, kind)
        sums = sums_and_blocks.total(itemgetter(0))
        passes = GramPasses(self.model, sums_and_blocks.map(itemgetter(1)))
        effects = self.likelihood.reducible_effects
        effect_blocks = passes.effect_blocks(effects)
        if not (np.isfinite(sums.value) and all(np.isfinite(block).all() for block, _ in effect_blocks)):
            return Expansion(sums, None)
        reduction = choose_reduction(self.model, effects, effect_blocks, self.variance_components, self.free)
        sparse_blocks = passes.sparse_blocks(reduction.columns) if self.has_free_sparse_effects else None
        return self._expansion(sums, passes.joint_block(reduction.columns), sparse_blocks, reduction)

    def _expansion(
        self, sums: LikelihoodSums, joint: Array, sparse_blocks: SparseBlocks | None, reduction: Reduction
    ) -> Expansion:
        if not (np.isfinite(sums.value) and np.isfinite(joint).all()):
            return Expansion(sums, None)
        is_sparse = self.model.is_sparse
        return Expansion(sums, InformationMatrix(joint, sparse_blocks, reduction, self.penalised_effects, is_sparse))

    def with_penalty(self, expansion: Expansion, coefficients: Array, approximate_schur: bool = False) -> ObjectiveSums:
        """Return the objective's sums from the likelihood's, with a value of minus infinity if any is not finite."""
        sums, information = expansion
        reparameterisation = self.reparameterisation
        coordinates = reparameterisation.to_prior_coordinates(coefficients)
        penalty_gradient = self.penalty.gradient(coordinates)
        penalty_value = float(penalty_gradient @ coordinates) / 2
        log_likelihood = sums.log_likelihood - penalty_value
        gradient = reparameterisation.gradient_to_prior_coordinates(sums.gradient) - penalty_gradient
        gradient = reparameterisation.to_free(gradient)
        hessian = None
        if information and np.isfinite(sums.value) and np.isfinite(gradient).all():
            basis_key = None if self.basis is None else self.basis.tobytes()
            key = (tuple(self.variance_components.values()), self.free.tobytes(), basis_key, approximate_schur)
            hessian = information.memo.get_or_compute(
                "penalised Hessian", key, lambda: self._hessian(information, approximate_schur)
            )
        if hessian is None:
            return ObjectiveSums(log_likelihood, -np.inf, gradient, 0, np.zeros((0, 0)), None)
        return ObjectiveSums(log_likelihood, sums.value - penalty_value, gradient, sums.unbounded_rows, *hessian)

    def distance(self, change: Array, information: InformationMatrix) -> float:
        """Return how far a change in the coefficients takes them from where some information was computed.

        That is the largest change. A reduced model has thousands of nearly empty levels, whose information hardly
        matters beside their prior's. So there each penalised level's change is multiplied by its credibility. A change
        in the overall level counts for far more, since a small variance is a small excess over the information.
        """
        sizes = np.abs(change)
        if not self.is_reduced:
            return float(sizes.max(initial=0))
        for effect in self.penalised_effects:
            variance = effect.level_variance(self.variance_components[effect.key])
            growth = np.exp(np.minimum(sizes[effect.columns], 50))  # the most that a level's information can have risen
            signal_to_noise = variance * np.abs(information.diagonal[effect.columns]) * growth
            sizes[effect.columns] *= signal_to_noise / (1 + signal_to_noise)
        is_level = self.model.is_mean & self.model.is_in_table
        mean_change = information.diagonal[is_level] @ change[is_level] / information.diagonal[0]
        # Beyond the reuse radii, which are below 1/2, the overall level is no more important than any other.
        return float(max(sizes.max(), min(_WEIGHT_OF_OVERALL_LEVEL * abs(mean_change), 0.5)))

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

    def _hessian(self, information: InformationMatrix, approximate_schur: bool) -> tuple[Array, Elimination] | None:
        """Return the Hessian of the retained coordinates with its elimination, or None if there is no finite one."""
        try:
            elimination = Elimination(information, self.penalty, self.reparameterisation)
        except np.linalg.LinAlgError:
            return None
        hessian = elimination.retained_matrix(elimination.joint_information(information, approximate_schur))
        hessian *= -1
        return (hessian, elimination) if np.isfinite(hessian).all() else None


def _sums_and_weighted_block(
    block: LikelihoodBlock, coefficients: Array, kind: InformationKind
) -> tuple[LikelihoodSums, WeightedBlock]:
    """Return a block's value and gradient, and the block with the weights of its information."""
    sums, weights = block.sums_and_weights(coefficients, kind, barrier=0.0, needs_hessian=True)
    return sums, WeightedBlock(block, weights.negated())
