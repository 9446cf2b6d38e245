"""The covariances that a model keeps for its sparse levels, since their full covariance matrix would be too large.

With V for the covariance of the joint columns' coefficients and R = D^-1 B' as in `linalg/schur.py`, the sparse levels
have the covariance D^-1 + R V R', and their covariance with the dense coefficients is -R V. These entries of that are
kept:

- each level's variance;
- its covariance with its *partner*, which is its area's coefficient if the term is on a map;
- all the covariances of a *reference* level, which is a `base` or a `price_at`, since relativities are ratios to it;
- the covariances of a very large level with all the dense coefficients;
- for any other level, one entry at the intercept, which stands for its covariance with its own records' predictor.
"""

from itertools import permutations

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.elimination import Elimination
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.reduced_covariance import ReducedCovariance
from ratefit.glm.linalg.schur import SchurComplement
from ratefit.glm.model import Model
from ratefit.parallel.partitions import parallel_map

_LARGE_LEVEL_SHARE = 0.05  # of the information of all the sparse levels
_NO_PARTNER = -1


def sparse_covariance_entries(
    objective: Objective, dense_covariance: ReducedCovariance, elimination: Elimination, overdispersion: float | None
) -> Array:
    """Return the kept entries, each as a row of two positions and a covariance, for the coefficients that users see.

    `dense_covariance` is that of the scaled coefficients. `overdispersion` is given only for a robust covariance.
    """
    model, schur = objective.model, elimination.schur
    assert schur
    levels = np.flatnonzero(objective.reparameterisation.is_free_sparse)
    partner_by_coefficient = _partners(model)
    partners = partner_by_coefficient[levels]
    intercepts = np.concatenate([np.full(part.stop - part.start, part.start) for part in model.slices])[levels]
    joint_column = elimination.columns.column_by_coefficient

    variances = _conditional_variances(schur, objective.pearson_scale, overdispersion)
    with_partner = np.zeros(len(levels))
    with_predictor = np.zeros(len(levels))
    schur.sensitivity_of(slice(1))  # anything that it caches is computed once, before the threads start
    joint_covariance = dense_covariance.joint.astype(schur.sparse_information.cross_block.dtype, copy=False)

    def add_dense_uncertainty(rows: slice) -> None:
        """Add the terms in V for a slice of the levels."""
        sensitivity = schur.sensitivity_of(rows)
        minus_covariances = sensitivity @ joint_covariance
        row_numbers = np.arange(len(minus_covariances))
        added_variance = (sensitivity * minus_covariances).sum(axis=1)
        variances[rows] += added_variance
        # A level's row of R, over its entry at the intercept, is the mean design row of that level's records.
        intercept_columns = joint_column[intercepts[rows]]
        intercept_entry = sensitivity[row_numbers, intercept_columns]
        with_predictor[rows] = -added_variance / np.where(intercept_entry > 1e-12, intercept_entry, np.inf)
        partner_columns = joint_column[np.maximum(partners[rows], 0)]
        with_partner[rows] = -minus_covariances[row_numbers, partner_columns]

    parallel_map(add_dense_uncertainty, list(schur.sparse_information.level_slices()))

    has_partner = partners != _NO_PARTNER
    units = np.where(model.is_mean[levels], objective.scaling.rate_unit**2, 1.0)
    entries = [
        np.column_stack([levels, levels, variances * units]),
        np.column_stack([levels, partners, with_partner * units])[has_partner],
    ]
    for reference in _reference_coefficients(model, partner_by_coefficient):
        entries.append(_column_entries(reference, objective, dense_covariance, schur))
    is_large = schur.level_information > _LARGE_LEVEL_SHARE * schur.level_information.sum()
    for level in levels[is_large].tolist():
        column = _column_entries(level, objective, dense_covariance, schur)
        other_coefficients = column[:, 1].astype(np.intp)
        entries.append(column[~model.is_sparse[other_coefficients]])
    entries.append(np.column_stack([levels, intercepts, (with_predictor - with_partner * has_partner) * units]))
    return _first_entry_of_each_pair(np.vstack(entries), len(model.is_sparse))


def _conditional_variances(schur: SchurComplement, pearson_scale: float, overdispersion: float | None) -> Array:
    """Return each level's variance if the dense coefficients were known.

    For the prior variance v and the information w, that is v / (1 + v w). The robust one is the sandwich
    v (pearson_scale + overdispersion v w) / (1 + v w)^2.
    """
    vw = schur.variances * schur.level_information
    meat = 1 + vw if overdispersion is None else pearson_scale + overdispersion * vw
    return np.asarray(schur.variances * meat / (1 + vw) ** 2)


def _partners(model: Model) -> Array:
    """Return, for each coefficient, the position of the same level's coefficient in the other effect of its term."""
    partners = np.full(len(model.is_sparse), _NO_PARTNER)
    for part, layout in zip(model.slices, model.layouts.values(), strict=True):
        for effect, other in permutations(layout.effects, 2):
            if effect.is_sparse and effect.key == other.key:
                cell = other.find_cells({effect.name: np.arange(effect.size)}, effect.size)
                partners[part][effect.columns] = np.where(cell < 0, _NO_PARTNER, part.start + other.first_column + cell)
    return partners


def _reference_coefficients(model: Model, partners: Array) -> list[int]:
    """Return the positions of each sparse effect's `base` and `price_at` levels, and then those of their partners."""
    references = []
    for part, layout in zip(model.slices, model.layouts.values(), strict=True):
        for effect in layout.effects:
            if effect.is_sparse and len(effect.factors) == 1:
                (factor,) = effect.factors
                for level in filter(None, (factor.base, factor.price_at)):
                    references.append(part.start + effect.first_column + factor.level_codes[level])
    return [position for position in (*references, *partners[references].tolist()) if position >= 0]


def _column_entries(
    position: int, objective: Objective, dense_covariance: ReducedCovariance, schur: SchurComplement
) -> Array:
    """Return the entries of one coefficient's column of the covariance that the dense covariance lacks."""
    model = objective.model
    is_dense = ~model.is_sparse
    is_level = objective.reparameterisation.is_free_sparse
    unit_vector = 1.0 * (np.arange(len(is_level)) == position)
    column = np.zeros(len(is_level))
    sparse_information, loading = schur.sparse_information, dense_covariance.loading
    through_levels = sparse_information.to_dense(schur.solve(unit_vector[is_level]))
    with_joint = dense_covariance.joint @ (loading.T @ unit_vector[is_dense] - through_levels)
    column[is_dense] = loading @ with_joint
    column[is_level] = schur.solve(unit_vector[is_level] - sparse_information.from_dense(with_joint))
    column = objective.scaling.unscale(column) * (objective.scaling.rate_unit if model.is_mean[position] else 1.0)
    others = np.flatnonzero(model.is_sparse | model.is_sparse[position])
    return np.column_stack([np.full(len(others), position), others, column[others]])


def _first_entry_of_each_pair(entries: Array, size: int) -> Array:
    """Return the entries without repeats of a pair of positions, in either order. The first entry is the one kept."""
    pair_numbers = np.sort(entries[:, :2], axis=1) @ [size, 1]
    _, first = np.unique(pair_numbers, return_index=True)
    return np.asarray(entries[np.sort(first)])
