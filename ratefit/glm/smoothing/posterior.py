"""The normal posterior of all a model's coordinates, for a quadratic log-likelihood and given variance components.

`marginal_likelihood.py` gives the notation, and `likelihood/reduction.py` that of A, J and R.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.elimination import Elimination
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect, Penalty, VariancesByEffect, matrix_times
from ratefit.glm.likelihood.reparameterisation import Reparameterisation
from ratefit.glm.linalg.cholesky import Cholesky
from ratefit.glm.smoothing.quadratic import Quadratic
from ratefit.glm.smoothing.single_effect import EffectLikelihood, traces_of_block

_RIDGE = 1e-9  # keeps the precision definite along an unpenalised direction in which the likelihood is flat
_MEMO_KIND = "posterior precision"


class _PosteriorPrecision:
    """The factorisation of I + S, and what follows from it alone.

    It is the costly part of a posterior. It does not depend on the gradient, so it is cached with the information.
    """

    def __init__(self, quadratic: Quadratic, variance_components: VariancesByEffect) -> None:
        information = quadratic.information
        self.penalty = Penalty(quadratic.effects, variance_components, len(quadratic.linear))
        # A sparse level stays in the equations at a variance of 0, since its trace is needed there too.
        is_free = quadratic.free & (information.is_sparse | ~self.penalty.is_held_at_zero)
        reparameterisation = Reparameterisation(is_free, information.is_sparse, quadratic.effects)
        self.elimination = Elimination(information, self.penalty, reparameterisation)
        self.joint_information = self.elimination.joint_information(information, approximate_schur=True)

        is_unpenalised = is_free.copy()
        for effect in quadratic.effects:
            is_unpenalised[effect.columns] = False
        self.unpenalised_rows = rows = self.elimination.row_by_coefficient[is_unpenalised]
        matrix = self.elimination.retained_matrix(self.joint_information)
        matrix[rows, rows] += _RIDGE * (1 + np.abs(matrix[rows, rows]))
        self.cholesky = Cholesky(matrix, overwrite=True)
        # This is log det(I + S) - log det(S).
        self.log_determinant = (
            self.cholesky.log_determinant + self.elimination.log_determinant + self.penalty.log_determinant
        )
        self.traces: dict[EffectKey, Array] = {}  # a cache for `Posterior.traces`
        self.marginal_information: dict[EffectKey, Array] = {}  # and one for `Posterior.marginal_information`

    @cached_property
    def whitened(self) -> Array:
        """A matrix W with a column for each joint coordinate, such that J - W'W is their marginal information."""
        by_retained = self.elimination.selection.premultiplied_by(self.joint_information)
        return self.cholesky.whiten_rows(by_retained).T


class Posterior:
    """The posterior, with its mode and its marginal likelihood.

    Unpenalised coordinates have a flat prior, so integrating them out makes `log_marginal_likelihood` the REML
    criterion, up to a constant. The constructor raises `LinAlgError` if the posterior has no mode.
    """

    def __init__(self, quadratic: Quadratic, variance_components: VariancesByEffect) -> None:
        self.quadratic = quadratic
        self.variance_components = variance_components
        key = (quadratic.free.tobytes(), *(variance_components[effect.key] for effect in quadratic.effects))
        precision = quadratic.information.memo.get_or_compute(
            _MEMO_KIND, key, lambda: _PosteriorPrecision(quadratic, variance_components)
        )
        self._precision = precision
        self._cholesky = precision.cholesky
        self._elimination = precision.elimination
        self._reparameterisation = precision.elimination.reparameterisation
        self._columns = quadratic.information.columns
        self.penalty = precision.penalty
        self.schur = precision.elimination.schur
        self.log_determinant = precision.log_determinant

        self.mode = self.solve(quadratic.linear)
        if self._elimination.effects or (self.schur and self.schur.sparse_information.can_approximate):
            # A reduced effect's elimination loses digits, and a Schur complement may be approximate. So the mode gets
            # one step of iterative refinement.
            residual = quadratic.linear - quadratic.information_times(self.mode) - self.penalty.gradient(self.mode)
            self.mode = self.mode + self.solve(residual)
        self.log_marginal_likelihood = float(quadratic.linear @ self.mode - self.log_determinant) / 2

    @property
    def effects(self) -> Sequence[PenalisedEffect]:
        return self.quadratic.effects

    def release(self) -> None:
        """Take the factorisation out of the information's cache, so that its memory is freed with this posterior."""
        self.quadratic.information.memo.discard(_MEMO_KIND)

    def with_variances(self, variance_components: VariancesByEffect) -> "Posterior":
        return Posterior(self.quadratic, variance_components)

    @cached_property
    def log_det_ratio(self) -> float:
        """Half the log of det(prior covariance) / det(posterior covariance), given the unpenalised coordinates."""
        # R'R is the block of V for the unpenalised coordinates, whose determinant is taken out.
        unit_vectors = _unit_vectors(len(self._cholesky.factor_diagonal), self._precision.unpenalised_rows)
        r = np.linalg.qr(self._cholesky.solve_triangular(unit_vectors), mode="r")
        return self.log_determinant / 2 + float(np.log(np.abs(np.diag(r))).sum())

    def solve(self, vectors: Array) -> Array:
        """Return V v for a vector, or for each column of a matrix."""
        free = self._reparameterisation.to_free(vectors)
        forward = self._cholesky.solve_triangular(self._elimination.reduce(free))
        solution = self._elimination.back_substitute(free, self._cholesky.solve_triangular(forward, back=True))
        return self._reparameterisation.pad_with_zeros(solution)

    def covariance_form(self, vectors: Array) -> Array:
        """Return v'Vv for a matrix v."""
        free = self._reparameterisation.to_free(vectors)
        whitened = self._cholesky.solve_triangular(self._elimination.reduce(free))
        return np.asarray(whitened.T @ whitened + self._elimination.eliminated_form(free))

    @cached_property
    def gradient(self) -> Array:
        """The gradient q of the log-likelihood at the mode."""
        return self.quadratic.linear - self.quadratic.information_times(self.mode)

    def marginal_information_form(self, vectors: Array) -> Array:
        """Return v'Mv for a matrix v. The sparse levels are integrated out first, and then the dense coordinates."""
        information = self.quadratic.information
        joint_product = self._precision.joint_information @ (information.projection @ vectors)
        product = information.projection.T @ joint_product + information.remainder @ vectors
        form = vectors.T @ product
        levels = vectors[self._reparameterisation.is_free_sparse]
        if self.schur and len(columns := np.flatnonzero(levels.any(axis=0))):
            sparse = self.schur.sparse_information
            unabsorbed = self.schur.unabsorbed(levels[:, columns])
            with_dense = information.projection.T @ (information.basis.T @ sparse.to_dense(unabsorbed))
            product[:, columns] += with_dense
            form[:, columns] += vectors.T @ with_dense
            form[columns] += with_dense.T @ vectors
            form[np.ix_(columns, columns)] += levels[:, columns].T @ (sparse.diagonal_block @ unabsorbed)
        dense = product[self._reparameterisation.is_free_dense]
        whitened = self._cholesky.solve_triangular(self._elimination.loading.T @ dense)
        return np.asarray(form - whitened.T @ whitened - dense.T @ (self._elimination.residual @ dense))

    def joint_marginal_information(self, effects: Sequence[PenalisedEffect]) -> Array:
        """Return the marginal information of some dense effects' joint coordinates, one effect after another."""
        rows = np.r_[tuple(self._columns.of_effect(effect.columns) for effect in effects)]
        whitened = self._precision.whitened[:, rows]
        return np.asarray(self._precision.joint_information[np.ix_(rows, rows)] - whitened.T @ whitened)

    def joint_loading(self, effect: PenalisedEffect) -> Array:
        """Return the matrix L by which `joint_marginal_information` N gives two effects' block of M, as L_i N L_j'.

        For a reduced effect it is (1 - R G) A', where G is the covariance of `EliminatedEffect`.
        """
        reduced = self.quadratic.information.reduction.effects.get(effect.key)
        if not reduced:
            return np.eye(len(effect.columns))
        return np.asarray(self._unabsorbed_share(effect) @ reduced.projection.T)

    def _unabsorbed_share(self, effect: PenalisedEffect) -> Array:
        """Return 1 - R G for a reduced effect."""
        share = np.eye(len(effect.columns))
        if eliminated := self._elimination.effects.get(effect.key):
            remainder = self.quadratic.information.reduction.effects[effect.key].remainder
            share[:, eliminated.is_free] -= remainder[:, eliminated.is_free] @ eliminated.covariance
        return share

    def marginal_information(self, effect: PenalisedEffect) -> Array:
        """Return a dense effect's diagonal block of M."""
        cache = self._precision.marginal_information
        if effect.key not in cache:
            block = self.joint_marginal_information([effect])
            if reduced := self.quadratic.information.reduction.effects.get(effect.key):
                share = self._unabsorbed_share(effect)
                loading = share @ reduced.projection.T
                block = share @ reduced.remainder + loading @ block @ loading.T
            cache[effect.key] = block
        return cache[effect.key]

    def sparse_marginal_information(self, effect: PenalisedEffect) -> Array:
        """Return the diagonal w / (1 + v w) of a sparse effect's block of M, if the dense coordinates were known.

        Here v is a level's prior variance, and w is its information.
        """
        assert self.schur
        information = self.schur.level_information
        return np.asarray((information / (1 + information * self.schur.variances))[self._is_level_of(effect)])

    def _is_level_of(self, effect: PenalisedEffect) -> Array:
        """Return which of the free sparse levels belong to an effect."""
        levels = np.flatnonzero(self._reparameterisation.is_free_sparse)
        return np.asarray((levels >= effect.columns[0]) & (levels <= effect.columns[-1]))

    def traces(self, effect: PenalisedEffect) -> Array:
        """Return tr MC for each of an effect's components."""
        cache = self._precision.traces
        if effect.key not in cache:
            cache[effect.key] = self._sparse_traces(effect) if effect.is_sparse else self._dense_traces(effect)
        return cache[effect.key]

    def _dense_traces(self, effect: PenalisedEffect) -> Array:
        estimate = self.variance_components[effect.key]
        if not effect.prior.is_independent:
            return traces_of_block(self.marginal_information(effect), effect.components(estimate))
        # Only the diagonal of M is needed.
        rows = self._columns.of_effect(effect.columns)
        whitened = self._precision.whitened[:, rows]
        diagonal = np.diag(self._precision.joint_information)[rows] - np.einsum("ij,ij->j", whitened, whitened)
        return np.array([diagonal @ effect.prior.components[0]])

    def _sparse_traces(self, effect: PenalisedEffect) -> Array:
        """Return tr M for a sparse effect: its value with the dense coordinates known, less what those absorb."""
        assert self.schur
        root = self.schur.residual_gram_root(self._is_level_of(effect))
        retained_root = self._elimination.selection.T @ (self.quadratic.information.basis.T @ root)
        absorbed = np.square(self._cholesky.solve_triangular(retained_root)).sum()
        return np.array([self.sparse_marginal_information(effect).sum() - absorbed])

    def effect_likelihood(self, effect: PenalisedEffect) -> EffectLikelihood:
        """Return the likelihood of a dense effect with no active constraints, with all the others integrated out."""
        prior_covariance = effect.covariance(self.variance_components[effect.key])
        gradient, mode = self.gradient[effect.columns], self.mode[effect.columns]
        return EffectLikelihood.from_posterior(
            effect, prior_covariance, self.marginal_information(effect), gradient, mode
        )

    def shrinkage_matrix(self, effect: PenalisedEffect) -> Array:
        """Return V S in a dense effect's free coordinates. Its eigenvalues are the shares that the penalty removes."""
        columns, prior_precision = self.penalty.blocks[effect.key]
        is_free = self._reparameterisation.is_free_dense
        positions = (np.cumsum(is_free) - 1)[columns]
        unit_vectors = _unit_vectors(int(is_free.sum()), positions)
        whitened = self._cholesky.solve_triangular(self._elimination.loading.T @ unit_vectors)
        covariance = whitened.T @ whitened + (self._elimination.residual @ unit_vectors)[positions]
        return matrix_times(prior_precision, covariance).T


def _unit_vectors(size: int, positions: Array) -> Array:
    """Return some columns of the identity matrix."""
    return np.asarray(np.arange(size)[:, None] == positions, dtype=float)
