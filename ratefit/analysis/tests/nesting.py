"""Decide whether one fitted model is nested in another, and find the null hypothesis that makes it so.

Nesting is decided by the space that the design's columns span, and not by the names of the terms. So a model with
coarse bands is nested in one with finer bands of the same column.
"""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.layout import Layout
from ratefit.design.matrix import Design
from ratefit.glm.result import CoefficientState, FittedModel

_MIN_Z_FROM_BOUNDARY = 4.0  # standard errors, at which a dispersion or a zero share is clearly not 0


def count_boundary_coefficients(smaller: FittedModel, larger: FittedModel, dataset: Dataset) -> int | None:
    """Return how many of the larger model's coefficients the smaller puts on a boundary, or None if it is not nested.

    For example, a Poisson puts the one dispersion coefficient of a negative binomial on its boundary.
    """
    is_nested_family = smaller.family is larger.family or smaller.family.name in larger.family.nests
    has_same_risk_process = smaller.is_panel == larger.is_panel or not smaller.family.parameters
    if not (is_nested_family and has_same_risk_process and smaller.offset == larger.offset):
        return None
    for parameter_name in smaller.layouts:
        has_same_link = _link_name(smaller, parameter_name) == _link_name(larger, parameter_name)
        if not (has_same_link or _is_link_invariant(smaller, parameter_name)):
            return None
        if not _spans_smaller(larger, smaller, parameter_name, dataset):
            return None

    boundary_count = 0
    for parameter in larger.family.parameters:
        if parameter.name in smaller.layouts:
            continue
        vanishes_at_boundary = np.isinf(parameter.null_value)
        is_fixed = larger.states[larger.slice_for(parameter.name)] == CoefficientState.FIXED
        # A free intercept can run to a boundary whatever else is fixed, but an interior null needs every term free.
        if is_fixed[0] or (is_fixed.any() and not vanishes_at_boundary):
            return None
        if vanishes_at_boundary:
            boundary_count += int(_is_estimated(larger, parameter.name).sum())
    return boundary_count


def find_unidentified_parameter(smaller: FittedModel, larger: FittedModel, dataset: Dataset) -> str | None:
    """Return the name of a parameter whose terms in the larger model are not identified under the null, or None.

    The terms of a dispersion or a zero share mean nothing where it is 0, as it may be under the smaller model. The
    likelihood ratio is then a maximum over those terms (Davies 1977). A chi-squared still bounds it for one table of
    levels, but not for slopes or a sum of tables.
    """
    for parameter in larger.family.parameters:
        name = parameter.name
        is_estimated = _is_estimated(larger, name)
        effects = [effect for effect in larger.layouts[name].effects if is_estimated[effect.columns].any()]
        variables = {variable for effect in effects for variable in effect.key}
        has_only_tables = all(effect.is_table for effect in effects)
        is_one_table = has_only_tables and any(set(effect.key) == variables for effect in effects)
        if not np.isinf(parameter.null_value) or is_one_table or not effects:
            continue
        if name not in smaller.layouts:
            return name
        has_further_terms = is_estimated.sum() > _is_estimated(smaller, name).sum()
        if has_further_terms and not _is_clear_of_boundary(smaller, name, dataset):
            return name
    return None


def null_hypothesis(smaller: FittedModel, larger: FittedModel, dataset: Dataset) -> tuple[Array, Array]:
    """Return the smaller model as linear restrictions R b = r on the larger model's coefficients b.

    The results are R, with shape (restrictions, coefficients), and the discrepancy R b - r at the larger model's fit.
    Both models must be of the same family.
    """
    matrices, discrepancies = [], []
    for name, layout in larger.layouts.items():
        coefficients = larger.coefficients[larger.slice_for(name)]
        if _is_nested_by_label(larger, smaller, name):
            shared_labels = _estimated_labels(smaller, name)
            estimated = np.flatnonzero(_is_estimated(larger, name))
            contrasts = np.eye(layout.size)[[index for index in estimated if layout.labels[index] not in shared_labels]]
            discrepancies.append(contrasts @ coefficients)
        else:
            contrasts, null_point = _contrasts_by_projection(larger, smaller, name, dataset)
            discrepancies.append(contrasts @ (coefficients - null_point))
        matrix = np.zeros((len(contrasts), len(larger.coefficients)))
        matrix[:, larger.slice_for(name)] = contrasts
        matrices.append(matrix)
    return np.vstack(matrices), np.concatenate(discrepancies)


def _contrasts_by_projection(
    larger: FittedModel, smaller: FittedModel, name: str, dataset: Dataset
) -> tuple[Array, Array]:
    """Return the contrasts of one parameter's coefficients that the smaller model fixes, and a point that meets them.

    The smaller model's columns are regressed on the larger model's. The contrasts span the orthogonal complement of
    the resulting coefficients.
    """
    layout = larger.layouts[name]
    estimated = np.flatnonzero(_is_estimated(larger, name))
    smaller_rank = _is_estimated(smaller, name).sum()
    gram = dataset.blocks.total(_joint_gram, layout, smaller.layouts[name])
    targets = _span_targets(larger, smaller, name)
    # The columns are scaled to unit length, for numerical stability.
    norm = np.sqrt(np.diag(gram))[estimated, None]
    regression = np.linalg.solve(gram[np.ix_(estimated, estimated)] / norm / norm.T, gram[estimated] @ targets / norm)
    smaller_basis = regression[:, :-1]
    fixed_shift = regression[:, -1]

    left_vectors, _, _ = np.linalg.svd(smaller_basis / np.linalg.norm(smaller_basis, axis=0))
    complement = left_vectors[:, smaller_rank:]
    contrasts = np.zeros((len(estimated) - smaller_rank, layout.size))
    contrasts[:, estimated] = (np.where(np.abs(complement) < 1e-9, 0.0, complement) * norm).T
    null_point = np.zeros(layout.size)
    null_point[estimated] = fixed_shift / norm[:, 0]
    return contrasts, null_point


def _is_clear_of_boundary(model: FittedModel, name: str, dataset: Dataset) -> bool:
    """Return whether a parameter is several standard errors from 0, at the book's average risk.

    The standard error on the link scale is taken as the relative error of the variance that the parameter adds.
    """
    layout, columns = model.layouts[name], model.slice_for(name)
    if (model.states[columns] == CoefficientState.UNDETERMINED).any():
        return False
    totals = dataset.blocks.total(
        lambda records: Design(layout, records.covariates).rmatvec(records.weight * records.exposure)
    )
    average_risk = np.zeros((1, len(model.coefficients)))
    average_risk[0, columns] = totals / dataset.exposure
    power = abs(model.family.law.variance_power) if model.family.law else 1.0
    relative_error = power * np.sqrt(model.variances(average_risk)[0])
    return bool(relative_error < 1 / _MIN_Z_FROM_BOUNDARY)


def _link_name(model: FittedModel, name: str) -> str:
    return model.link.name if name == "mean" else model.family.parameter(name).link.name


def _is_link_invariant(model: FittedModel, name: str) -> bool:
    """Return whether a parameter has a free value in each cell of one table, which is the same model under any link."""
    effects = model.layouts[name].effects  # the intercept is the first
    has_fixed_value = (model.states[model.slice_for(name)] == CoefficientState.FIXED).any()
    return len(effects) <= 2 and effects[-1].is_table and not has_fixed_value


def _is_estimated(model: FittedModel, name: str) -> Array:
    """Return a mask of one parameter's coefficients that are neither fixed nor aliased."""
    return ~np.isin(model.states[model.slice_for(name)], [CoefficientState.FIXED, CoefficientState.ALIASED])


def _estimated_labels(model: FittedModel, name: str) -> set[object]:
    labels = model.layouts[name].labels
    return {labels[index] for index in np.flatnonzero(_is_estimated(model, name))}


def _fixed_values(model: FittedModel, name: str) -> Array:
    """Return the fixed value of each of one parameter's coefficients, or 0 for a coefficient that is not fixed."""
    return np.asarray(np.nan_to_num(model.fixed[model.slice_for(name)]))


def _is_nested_by_label(larger: FittedModel, smaller: FittedModel, name: str) -> bool:
    """Return whether the larger model estimates every coefficient that the smaller one estimates.

    This is the usual kind of nesting, and needs no pass over the records. If either model fixes a coefficient at a
    value other than 0, the labels cannot show nesting, so the result is False.
    """
    if _fixed_values(larger, name).any() or _fixed_values(smaller, name).any():
        return False
    return _estimated_labels(larger, name) >= _estimated_labels(smaller, name)


def _span_targets(larger: FittedModel, smaller: FittedModel, name: str) -> Array:
    """Return the vectors that the larger model must span, as combinations of the columns of `_joint_gram`.

    There is one for each estimated column of the smaller model. The last is the difference between the fixed parts of
    the two linear predictors.
    """
    fixed_difference = np.append(-_fixed_values(larger, name), _fixed_values(smaller, name))
    smaller_columns = np.eye(len(fixed_difference))[:, larger.layouts[name].size :]
    return np.column_stack([smaller_columns[:, _is_estimated(smaller, name)], fixed_difference])


def _spans_smaller(larger: FittedModel, smaller: FittedModel, name: str, dataset: Dataset) -> bool:
    """Return whether the larger model can reproduce every linear predictor of the smaller, for one parameter.

    Unless the labels decide it, each of the `_span_targets` must leave no residual when it is regressed on the larger
    model's estimated columns. Penalised terms are nested only by label.
    """
    if _is_nested_by_label(larger, smaller, name):
        return True
    if larger.layouts[name].is_penalised.any() or smaller.layouts[name].is_penalised.any():
        return False
    estimated = np.flatnonzero(_is_estimated(larger, name))
    if _is_estimated(smaller, name).sum() > len(estimated):
        return False
    gram = dataset.blocks.total(_joint_gram, larger.layouts[name], smaller.layouts[name])
    targets = _span_targets(larger, smaller, name)
    norm = np.sqrt(np.diag(gram))
    scaled_gram = gram[np.ix_(estimated, estimated)] / norm[estimated] / norm[estimated, None]
    cross_products = gram[estimated] @ targets / norm[estimated, None]
    explained_squares = (cross_products * np.linalg.solve(scaled_gram, cross_products)).sum(axis=0)
    residual_squares = (targets * (gram @ targets)).sum(axis=0) - explained_squares
    return bool((residual_squares <= 1e-10 * (norm @ np.abs(targets)) ** 2).all())


def _joint_gram(records: Records, first: Layout, second: Layout) -> Array:
    """Return one block's Gram matrix X'X, where X is the two design matrices side by side."""
    left = Design(first, records.covariates)
    right = Design(second, records.covariates)
    ones = np.ones(len(records))
    between = left.cross_product(ones, right)
    return np.block([[left.cross_product(ones, left), between], [between.T, right.cross_product(ones, right)]])
