"""Rank reduction for a wide model: the few directions in which each curve must be fitted jointly with the others.

A curve has a hundred coefficients, but its prior leaves only a few combinations of them free to move. Let P be its
prior covariance, and I its own block of the information. An eigenvalue e of P I is the ratio of signal to noise along
its eigenvector, and the estimate there keeps the share e / (1 + e) of what the claims alone would give. Where e is
small, the curve can take next to nothing from any other term, however closely their variables are related.

So only the eigenvectors with a large e, which are the columns of U, are crossed with the other effects. The
information is then taken to be

    A'JA + R,

where J is the exact information of the joint columns, A projects each effect's coefficients onto its U, and R is block
diagonal. R holds what the projection leaves of each effect's own block, so those blocks stay exact.

Only the effects of the mean are reduced. The observed information of a dispersion often has negative eigenvalues, and
its approximation could then turn a maximum into a saddle. The mean's can have some too, as in a zero-inflated family.
R's negative eigenvalues are then set to 0, so that R plus the prior precision can always be factorised.

No coefficient is dropped, and the gradient is always exact. So at given variances, Newton's steps are approximate, but
the maximum that they reach is exactly that of the full model. The estimates of the variances, the selection of
components and the covariance do depend on the approximation.

These are the coordinates of a fit, each with the attribute that gives it from the one before:

    coefficients  one for each column of the design
    prior         an effect's differences and other parts, on which its prior is simple  `Reparameterisation`
    joint         each reduced effect's projection onto its U, and all the rest whole    `InformationMatrix.projection`
    retained      the joint coordinates that are free and have a variance                `Elimination.selection`

The *free coordinates*, in which a solver steps, are the prior coordinates that are neither fixed nor held at 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratefit import limits
from ratefit.arrays import Array, principal_submatrix
from ratefit.glm.likelihood.joint_columns import JointColumns
from ratefit.glm.likelihood.penalty import (
    EffectKey,
    PenalisedEffect,
    Penalty,
    VarianceComponents,
    VariancesByEffect,
    as_matrix,
    std_error_of_first_variance,
)
from ratefit.glm.linalg.definiteness import is_positive_definite, is_semidefinite, nearest_semidefinite
from ratefit.glm.model import Model

_MIN_JOINT_RATIO = 0.08  # a direction with more signal to noise than this is crossed with the other effects
_MIN_JOINT_RATIO_IF_FEW = 0.02  # the lowest that threshold falls, while there are at most `_FEW_JOINT_COLUMNS`
_FEW_JOINT_COLUMNS = 800
_STALE_MULTIPLE = 3.0  # of the threshold, for `Reduction.stale_ratio`
_STD_ERRORS_ADDED = 4  # each is as if no other variable were related to the curve's, and so may be far too small


class EffectInformation(NamedTuple):
    """An effect's own block of the information, and the information about its parameter's intercept."""

    block: Array
    intercept: float


class ReducedEffect(NamedTuple):
    """One effect's blocks of A and R, both for its prior coordinates."""

    effect: PenalisedEffect
    projection: Array
    remainder: Array
    level_information: Array  # the diagonal of its own block, for its coefficients


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model's joint columns, with A and R. For a model that is not wide, A is the identity and R is 0."""

    columns: JointColumns
    effects: Mapping[EffectKey, ReducedEffect]
    stale_ratio: float = np.inf  # the directions are chosen again once one that was left out passes this ratio

    def suits(self, penalty: Penalty, free: Array) -> bool:
        """Return whether every direction that is left out is still held close to 0 by this penalty."""
        for key, (effect, _, remainder, _) in self.effects.items():
            if not free[effect.columns].any():
                continue
            is_included = ~penalty.is_held_at_zero[effect.columns]
            bound = self.stale_ratio * as_matrix(penalty.blocks[key].precision)
            if not is_positive_definite(bound - principal_submatrix(remainder, is_included)):
                return False
        return True


class _Spectrum(NamedTuple):
    """The eigenvalues of an effect's P I, and its eigenvectors as changes in the coefficients."""

    ratios: Array
    directions: Array


def choose_reduction(
    model: Model,
    effects: Sequence[PenalisedEffect],
    information: Sequence[EffectInformation],
    variance_components: VariancesByEffect,
    free: Array,
) -> Reduction:
    """Return the reduction of these effects, for their own information and their present variances."""
    spectra = [
        _spectrum(effect, effect_information, variance_components[effect.key], bool(free[effect.columns].any()))
        for effect, effect_information in zip(effects, information, strict=True)
    ]
    whole_count = model.dense_size - sum(len(effect.columns) for effect in effects)
    ratios = np.concatenate([spectrum.ratios for spectrum in spectra])
    min_ratio = _joint_threshold(ratios, whole_count + len(effects))  # each effect also has a column of ones

    bases, reduced = {}, {}
    for effect, effect_information, spectrum in zip(effects, information, spectra, strict=True):
        basis = spectrum.directions[:, spectrum.ratios > min_ratio]
        if free[effect.columns].any():
            basis = _orthonormal_with_level(basis, effect_information)
        bases[int(effect.columns[0])] = basis
        reduced[effect.key] = _project(effect, effect_information, basis)
    return Reduction(JointColumns(model, bases), reduced, _STALE_MULTIPLE * max(min_ratio, _MIN_JOINT_RATIO))


def _joint_threshold(ratios: Array, other_column_count: int) -> float:
    """Return the ratio of signal to noise above which a direction is crossed with the other effects.

    `ratios` has that of every direction. The threshold is lowered while the joint columns are few, and is raised if
    they would be past their limit.
    """
    descending = np.sort(ratios)[::-1]

    def threshold_for(column_count: int) -> float:
        room = max(column_count - other_column_count, 0)
        return float(descending[room:].max(initial=0))

    preferred = float(np.clip(threshold_for(_FEW_JOINT_COLUMNS), _MIN_JOINT_RATIO_IF_FEW, _MIN_JOINT_RATIO))
    return max(preferred, threshold_for(limits.JOINT_COEFFICIENTS))


def _spectrum(
    effect: PenalisedEffect, information: EffectInformation, estimate: VarianceComponents, is_free: bool
) -> _Spectrum:
    """Return the eigendecomposition of P I. An effect that is not free has no directions.

    An estimated P is first raised by a few standard errors of its first variance. So a flat curve keeps the directions
    along which REML must judge whether it is flat.
    """
    basis = effect.prior.basis
    assert basis is not None
    if not (is_free and information.intercept > 0):
        return _Spectrum(np.zeros(0), basis[:, :0])
    covariance = as_matrix(effect.covariance(estimate))
    if effect.prior.variances is None:
        with_intercept = information.block.sum(axis=1)
        centred = information.block - np.outer(with_intercept, with_intercept) / information.intercept
        std_error = std_error_of_first_variance(effect.prior, basis.T @ centred @ basis)
        covariance = covariance + _STD_ERRORS_ADDED * std_error * as_matrix(effect.prior.components[0])
    has_variance = np.diag(covariance) > 0
    root = basis[:, has_variance] @ np.linalg.cholesky(principal_submatrix(covariance, has_variance))
    ratios, vectors = np.linalg.eigh(root.T @ information.block @ root)
    return _Spectrum(ratios, root @ vectors)


def _orthonormal_with_level(directions: Array, information: EffectInformation) -> Array:
    """Return a basis U of some directions and a column of ones, such that U'IU is the intercept's information times 1.

    The ones make all that is left out orthogonal to the intercept. At this scale, a coefficient of 1 on a joint column
    moves a typical record's predictor by 1.
    """
    spanning = np.column_stack([np.ones(len(directions)), directions])
    gram = spanning.T @ information.block @ spanning
    norms = np.sqrt(np.abs(np.diag(gram))) + 1e-150
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    is_kept = (values > 1e-8) & (information.intercept > 0)
    return np.asarray(spanning / norms @ vectors[:, is_kept] * np.sqrt(information.intercept / values[is_kept]))


def _project(effect: PenalisedEffect, information: EffectInformation, basis: Array) -> ReducedEffect:
    """Return the projection onto a basis that is orthogonal under the effect's information, and what that leaves."""
    prior_basis = effect.prior.basis
    assert prior_basis is not None
    cross = basis.T @ information.block @ prior_basis
    projection = cross / information.intercept if len(cross) else cross
    remainder = prior_basis.T @ information.block @ prior_basis - cross.T @ projection
    remainder = (remainder + remainder.T) / 2
    if not is_semidefinite(information.block):
        remainder = nearest_semidefinite(remainder)
    return ReducedEffect(effect, projection, remainder, np.diag(information.block).copy())
