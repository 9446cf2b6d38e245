"""The quadratic approximation of a log-likelihood, and the posterior precision that it has under a penalty.

`marginal_likelihood.py` gives the notation.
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

_RIDGE = 1e-9  # keeps the precision definite along an unpenalised direction in which the likelihood is flat
_MIN_CREDIBILITY = 1e-4  # below this, 1 - S V is the difference of two nearly equal numbers and loses its digits


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood as b'a - a'Ia / 2, up to a constant, where b is `linear`.

    The coordinates `a` are the free prior coordinates, the dense ones first. A penalised coordinate is measured from 0,
    where its prior is centred. Any other is measured from the point at which the expansion was taken.
    """

    information: Array  # the dense block of I
    linear: Array
    effects: Sequence[PenalisedEffect]  # with their columns as positions in `a`
    reparameterisation: Reparameterisation | None = None
    sparse_information: SparseInformation | None = None
    origin: Array | None = None  # the coefficients at a = 0
    memo: Memo = field(default_factory=Memo)  # quadratics with the same information share one

    @classmethod
    def from_sums(cls, objective: Objective, point: Array, sums: LikelihoodSums, memo: Memo) -> "Quadratic":
        """Return the Taylor expansion about a point, from the likelihood's sums there, which have no penalty."""
        is_sparse = objective.model.is_sparse
        # Unlike the objective's own, this keeps free the coordinates that the present variances hold at 0.
        reparameterisation = Reparameterisation(objective.free, is_sparse, objective.penalised_effects)
        order = np.concatenate(
            [np.flatnonzero(reparameterisation.is_free_dense), np.flatnonzero(reparameterisation.is_free_sparse)]
        )
        position = np.zeros(len(point), dtype=np.intp)
        position[order] = np.arange(len(order))
        effects = [effect._replace(columns=position[effect.columns]) for effect in objective.penalised_effects]

        sparse_information = None
        if reparameterisation.is_free_sparse.any():
            sparse_information = SparseInformation.from_hessian(sums.sparse_hessian, is_sparse, objective.free, memo)
        information = memo.get_or_compute(
            "free information",
            objective.free.tobytes(),
            lambda: reparameterisation.restrict_to_free(objective.information_in_prior_coordinates(sums, memo)),
        )
        gradient = reparameterisation.gradient_to_free(sums.gradient)
        about_point = cls(information, gradient, effects, reparameterisation, sparse_information, memo=memo)

        # The gradient at a = 0 is the gradient at the point, plus I times the point's own coordinates.
        coordinates = np.where(objective.model.is_penalised, reparameterisation.to_prior_coordinates(point), 0.0)[order]
        linear = gradient + about_point.information_times(coordinates)
        return replace(about_point, linear=linear, origin=point - reparameterisation.from_free(coordinates))

    def information_times(self, vectors: Array) -> Array:
        """Return I v for a vector, or for each column of a matrix."""
        dense, sparse = np.split(vectors, [len(self.information)])
        if self.sparse_information is None:
            return np.asarray(self.information @ dense)
        dense_rows = self.information @ dense + self.sparse_to_dense(sparse)
        sparse_rows = self.dense_to_sparse(dense) + self.sparse_information.diagonal_block @ sparse
        return np.concatenate([dense_rows, sparse_rows])

    def sparse_to_dense(self, sparse: Array) -> Array:
        """Return B v, where B is the block of I with the dense rows and the sparse columns."""
        assert self.reparameterisation and self.sparse_information
        return np.asarray(self.reparameterisation.jacobian.T @ (self.sparse_information.cross_block.T @ sparse))

    def dense_to_sparse(self, dense: Array) -> Array:
        """Return B'v, for the same block B."""
        assert self.reparameterisation and self.sparse_information
        return np.asarray(self.sparse_information.cross_block @ (self.reparameterisation.jacobian @ dense))

    def coefficients(self, coordinates: Array) -> Array:
        """Return the model's scaled coefficients at these coordinates."""
        assert self.reparameterisation and self.origin is not None
        return np.asarray(self.origin + self.reparameterisation.from_free(coordinates))


class PosteriorPrecision:
    """The factorisation of I + S, with the sparse effects eliminated.

    It is the costly part of a posterior. It does not depend on the gradient, so it is cached with the Hessian.
    """

    def __init__(self, quadratic: Quadratic, variance_components: VariancesByEffect) -> None:
        dense_size = len(quadratic.information)
        self.penalty = Penalty(quadratic.effects, variance_components, len(quadratic.linear))
        self.is_free = ~self.penalty.is_held_at_zero[:dense_size]  # of the dense coordinates
        self.row_by_coordinate = np.cumsum(self.is_free) - 1  # in the factorised matrix
        is_unpenalised = np.ones(len(quadratic.linear), dtype=bool)
        for effect in quadratic.effects:
            is_unpenalised[effect.columns] = False
        self.unpenalised_rows = self.row_by_coordinate[is_unpenalised[:dense_size]]

        self.information = quadratic.information
        self.schur = None
        if quadratic.sparse_information and quadratic.reparameterisation:
            self.schur = quadratic.sparse_information.eliminate(
                self.penalty.sparse_variances[dense_size:], quadratic.memo
            )
            schur_term = quadratic.reparameterisation.information_to_free(self.schur.approximate_schur_term)
            self.information = self.information - schur_term
            matrix = principal_submatrix(self.information, self.is_free)
        else:  # copying a cached matrix is quicker than selecting its rows and columns again
            matrix = quadratic.memo.get_or_compute(
                "free submatrix", self.is_free.tobytes(), lambda: principal_submatrix(self.information, self.is_free)
            ).copy()

        self.penalty.add_to(matrix, self.row_by_coordinate)
        rows = self.unpenalised_rows
        matrix[rows, rows] += _RIDGE * (1 + np.abs(matrix[rows, rows]))
        self.cholesky = Cholesky(matrix, overwrite=True)
        # This is log det(I + S) - log det(S).
        self.log_determinant = 2 * float(np.log(self.cholesky.factor_diagonal).sum()) + self.penalty.log_determinant
        self.log_determinant += self.schur.log_determinant if self.schur else 0.0
        self.traces: dict[EffectKey, Array] = {}  # a cache for `Posterior.traces`
        self._marginal_information: dict[EffectKey, Array] = {}

    def marginal_information(self, effect: PenalisedEffect) -> Array:
        """Return a dense effect's diagonal block of M = I - I V I."""
        if effect.key not in self._marginal_information:
            whitened = self.cholesky.solve_triangular(self.information[effect.columns].compress(self.is_free, axis=1).T)
            block = self.information[np.ix_(effect.columns, effect.columns)]
            self._marginal_information[effect.key] = block - whitened.T @ whitened
        return self._marginal_information[effect.key]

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
        credibility = 1 - prior_precision * self.cholesky.inverse_diagonal[self.row_by_coordinate[columns]]
        if credibility.mean() <= _MIN_CREDIBILITY:
            return None
        return np.array([(component[component != 0] * prior_precision) @ credibility])
