"""A quadratic approximation of a log-likelihood, and its precision under a penalty.

`marginal_likelihood.py` explains the letters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.block import LikelihoodSums
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect, Penalty, VariancesByEffect
from ratefit.glm.likelihood.reparameterisation import Reparameterisation
from ratefit.glm.linalg.cholesky import Cholesky
from ratefit.glm.linalg.memo import Memo
from ratefit.glm.linalg.schur import SparseInformation

_ANCHOR = 1e-9  # holds an unpenalised direction in which the likelihood is flat
_LEAST_CREDIBILITY = 1e-4  # below this, 1 - S V is the difference of two nearly equal numbers and loses its digits


@dataclass(frozen=True, eq=False)
class Quadratic:
    """b'a - a'Ia / 2. A penalised coordinate is measured from 0, and any other from where it was taken."""

    information: Array  # of the dense coordinates
    linear: Array
    effects: Sequence[PenalisedEffect]
    directions: Reparameterisation | None = None
    sparse_information: SparseInformation | None = None
    origin: Array | None = None
    memo: Memo = field(default_factory=Memo)  # quadratics with the same information share one

    @classmethod
    def of(cls, objective: Objective, at: Array, sums: LikelihoodSums, memo: Memo) -> "Quadratic":
        """From sums with no penalty in them."""
        sparse_part = objective.model.is_sparse
        directions = Reparameterisation(objective.free, sparse_part, objective.penalised_effects)
        place = np.zeros(len(at), dtype=np.intp)
        order = np.concatenate([np.flatnonzero(directions.dense), np.flatnonzero(directions.is_sparse)])
        place[order] = np.arange(len(order))
        effects = [each._replace(columns=place[each.columns]) for each in objective.penalised_effects]
        sparse_information = (
            SparseInformation.of(sums.sparse_hessian, sparse_part, objective.free, memo)
            if directions.is_sparse.any()
            else None
        )
        start = np.where(objective.model.is_penalised, directions.to_prior_coordinates(at), 0.0)[order]
        free = objective.free.tobytes()
        information = memo.get_or_compute(
            "information",
            free,
            lambda: directions.restrict_to_free(objective.information_in_prior_coordinates(sums, memo)),
        )
        bare = cls(
            information, directions.gradient_to_free(sums.gradient), effects, directions, sparse_information, memo=memo
        )
        return replace(bare, linear=bare.linear + bare.times(start), origin=at - directions.from_free(start))

    def times(self, vectors: Array) -> Array:
        """I v"""
        dense, sparse_part = np.split(vectors, [len(self.information)])
        if self.sparse_information is None:
            return np.asarray(self.information @ dense)
        return np.concatenate(
            [
                self.information @ dense + self.pulled(sparse_part),
                self.pushed(dense) + self.sparse_information.diagonal_block @ sparse_part,
            ]
        )

    def pulled(self, sparse_part: Array) -> Array:
        assert self.directions and self.sparse_information
        return np.asarray(self.directions.matrix.T @ (self.sparse_information.cross_block.T @ sparse_part))

    def pushed(self, dense: Array) -> Array:
        assert self.directions and self.sparse_information
        return np.asarray(self.sparse_information.cross_block @ (self.directions.matrix @ dense))

    def coefficients(self, coordinates: Array) -> Array:
        assert self.directions and self.origin is not None
        return np.asarray(self.origin + self.directions.from_free(coordinates))


class Precision:
    """The information plus the penalty, factorised. It is the costly part of a posterior, and needs no gradient."""

    def __init__(self, quadratic: Quadratic, variance_components: VariancesByEffect) -> None:
        size = len(quadratic.information)
        self.penalty = Penalty(quadratic.effects, variance_components, len(quadratic.linear))
        self.moving, self.information, self.schur = ~self.penalty.held[:size], quadratic.information, None
        if quadratic.sparse_information and quadratic.directions:
            self.schur = quadratic.sparse_information.eliminated(self.penalty.wide_variances[size:], quadratic.memo)
            self.information = self.information - quadratic.directions.information_to_free(
                self.schur.approximate_schur_term
            )
        self.place, plain = np.cumsum(self.moving) - 1, np.ones(len(quadratic.linear), dtype=bool)
        for effect in quadratic.effects:
            plain[effect.columns] = False
        self.plain = self.place[plain[:size]]
        if self.schur:
            matrix = principal_submatrix(self.information, self.moving)
        else:  # a copy is quicker than a choice of columns
            matrix = quadratic.memo.get_or_compute(
                "moving", self.moving.tobytes(), lambda: principal_submatrix(self.information, self.moving)
            ).copy()
        self.penalty.add_to(matrix, self.place)
        matrix[self.plain, self.plain] += _ANCHOR * (1 + np.abs(matrix[self.plain, self.plain]))
        self.root = Cholesky(matrix, overwrite=True)
        self.log_determinant = 2 * float(np.log(self.root.diagonal).sum()) + self.penalty.log_determinant
        self.log_determinant += self.schur.log_determinant if self.schur else 0.0
        self.traces, self._residuals = dict[EffectKey, Array](), dict[EffectKey, Array]()

    def residual_of(self, effect: PenalisedEffect) -> Array:
        if effect.key not in self._residuals:
            explained = self.root.solve_triangular(self.information[effect.columns].compress(self.moving, axis=1).T)
            self._residuals[effect.key] = (
                self.information[np.ix_(effect.columns, effect.columns)] - explained.T @ explained
            )
        return self._residuals[effect.key]

    def trace_from_diagonal(self, effect: PenalisedEffect) -> Array | None:
        """Return tr MC for a dense effect whose levels are independent a priori, or None if M must be formed in full.

        The prior precision S and the component C are then diagonal. The posterior covariance is V = (I + S)^-1, so
        M = I - I V I = S - S V S, and the trace needs only the diagonal of V. That is computed once for all effects.
        """
        columns, prior_precision = self.penalty.blocks[effect.key]
        component = effect.prior.components[0]
        if len(effect.prior.components) > 1 or component.ndim > 1 or effect.prior.difference_count:
            return None
        # At a variance of 0 the levels are held at 0, and have no rows in V.
        if len(columns) == 0 or len(columns) != np.count_nonzero(component):
            return None
        credibility = 1 - prior_precision * self.root.inverse_diagonal[self.place[columns]]
        if credibility.mean() <= _LEAST_CREDIBILITY:
            return None
        return np.array([(component[component != 0] * prior_precision) @ credibility])
