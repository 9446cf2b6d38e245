"""A floor under the sandwich estimator, for levels with too few records for their residuals to show their variance.

A level that is fitted exactly has no residual at all, and the plain sandwich would give it no variance. The number of
records behind a level is Kish's effective sample size, (sum of x)^2 / (sum of x^2), where x is each unit's share in it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows, sum_by
from ratefit.design.effect import NO_SLOT, Effect
from ratefit.design.layout import Layout
from ratefit.design.matrix import ColumnScaling, Design
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.elimination import Elimination
from ratefit.glm.likelihood.objective import Objective

# The smallest effective size of a level: with its units counted equally, and with them weighted by expected claims.
_MIN_EFFECTIVE_SIZES = np.array([[20.0], [3.0]])
_MIN_EFFECTIVE_SIZE_OF_CONTRAST = 10
_MAX_CONTRASTS = 20
_MAX_MEAT_RATIO = 0.8  # The meat is clearly below the information if their ratio is under this.


class _EffectPosition(NamedTuple):
    """Which effect of a model is meant."""

    parameter: int
    effect: int  # in that parameter's layout


def small_cell_floor(
    objective: Objective, point: Array, elimination: Elimination, information: Array, meat: Array
) -> tuple[Array, dict[str, list[str]]]:
    """Return the meat with a floor for each low-volume level, and the labels of the levels it was raised for, by term.

    The floor is the model-based variance, times the whole book's ratio of the meat to the information if that is over
    1. Both matrices are in the retained coordinates.
    """
    model = objective.model
    floored_levels: dict[str, list[str]] = {}
    kish_sums = objective.blocks.total(_kish_sums, point)
    is_intercept = np.arange(len(point))[:, None] == [part.start for part in model.slices]
    intercepts = elimination.change_from_coefficients(1.0 * is_intercept)
    book_ratios = np.fmax(_quadratic_forms(meat, intercepts) / _quadratic_forms(information, intercepts), 1.0)

    # An interaction goes before its main effects, which its floor may already cover.
    for position in sorted(kish_sums, key=lambda position: -len(_effect_at(objective, position).terms)):
        effect = _effect_at(objective, position)
        totals, squares = kish_sums[position]
        is_low_volume = totals**2 < (_MIN_EFFECTIVE_SIZES - 1e-6) * objective.record_weight * squares
        columns = np.flatnonzero(is_low_volume.any(axis=0))
        if not len(columns) or not effect.size:
            continue
        directions = elimination.change_from_coefficients(_cell_directions(objective, position, columns))
        meat, was_raised = _raise_to_floor(meat, information, directions, book_ratios[position.parameter])
        if was_raised.any() and not effect.is_penalised:  # a penalised effect is expected to have low-volume levels
            labels = (effect.label(cell) for cell in columns[was_raised] // effect.basis_size)
            floored_levels.setdefault(effect.name, []).extend(filter(None, labels))

    directions = _low_volume_contrasts(objective, elimination, information, meat)
    meat, was_raised = _raise_to_floor(meat, information, directions, book_ratios[0])
    for term in _main_terms(objective, elimination.change_to_coefficients(directions[:, was_raised])):
        floored_levels.setdefault(term, [])
    return meat, floored_levels


def _quadratic_forms(matrix: Array, directions: Array) -> Array:
    """Return d'Md for each column d."""
    return np.asarray((directions * (matrix @ directions)).sum(axis=0))


def _raise_to_floor(meat: Array, information: Array, directions: Array, ratio: float) -> tuple[Array, Array]:
    """Return the meat with at least `ratio` times the information along each direction, and where it had less.

    For a direction d with too little, a multiple of (I d)(I d)' is added, which leaves the variance of every contrast
    that is uncorrelated with d as it was.
    """
    information_columns = information @ directions
    information_along = (directions * information_columns).sum(axis=0)
    has_information = information_along > 1e-6 * np.abs(information_along).max(initial=0).clip(max=1)
    shortfall = np.where(has_information, ratio - _quadratic_forms(meat, directions) / information_along, 0)
    is_short = shortfall > 1e-6
    columns = information_columns[:, is_short]
    return meat + (columns * (shortfall / information_along)[is_short]) @ columns.T, is_short


def _low_volume_contrasts(objective: Objective, elimination: Elimination, information: Array, meat: Array) -> Array:
    """Return directions that rest on few records, although no single level does.

    Two factors that nearly coincide, for example, differ in only a few records. The candidates are the generalised
    eigenvectors along which the meat is clearly below the information.
    """
    scale = np.sqrt(np.maximum(np.diag(information), objective.record_weight))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    has_information = values > 1e-9
    whitening = vectors[:, has_information] / np.sqrt(values[has_information]) / scale[:, None]
    ratios, rotation = np.linalg.eigh(whitening.T @ meat @ whitening)
    candidates = (whitening @ rotation)[:, ratios < _MAX_MEAT_RATIO][:, :_MAX_CONTRASTS]
    if not candidates.shape[1]:
        return np.asarray(candidates)
    totals, squares = objective.blocks.total(_contrast_kish_sums, elimination.change_to_coefficients(candidates))
    return np.asarray(candidates[:, totals**2 < _MIN_EFFECTIVE_SIZE_OF_CONTRAST * objective.record_weight * squares])


def _main_terms(objective: Objective, directions: Array) -> list[str]:
    """Return the unpenalised terms that have a large part in any of these changes in the coefficients."""
    model = objective.model
    terms = []
    for sizes in np.abs(directions.T):
        for position in np.flatnonzero(sizes > sizes.max() / 2).tolist():
            if not model.is_penalised[position]:
                _, term, _ = model.labels[position]
                terms.append(term)
    return terms


def _contrast_kish_sums(block: LikelihoodBlock, directions: Array) -> Array:
    """Return a block's sums of x and of x^2 for each direction. x is a unit's mean squared change in its predictors."""
    records = block.records
    parts = list(zip(block.designs, block.model.slices, strict=True))
    sums = []
    for direction in directions.T:
        squared_change = np.sum([design.matvec(direction[part]) ** 2 for design, part in parts], axis=0)
        share = records.sum_by_unit(squared_change) / records.sum_by_unit(np.ones(len(records)))
        sums.append([records.unit_weight() @ share, records.unit_weight() @ share**2])
    return np.array(sums).T


def _effect_at(objective: Objective, position: _EffectPosition) -> Effect:
    return list(objective.model.layouts.values())[position.parameter].effects[position.effect]


def _kish_sums(block: LikelihoodBlock, coefficients: Array) -> dict[_EffectPosition, Array]:
    """Return a block's sums for the effective size of each column of each cell, by effect."""
    log_mean, *_ = block.family.clip(*block.row_predictors(coefficients))
    mean = np.exp(log_mean)
    result = {}
    for parameter, (layout, scaling) in enumerate(zip(block.model.layouts.values(), block.scalings, strict=True)):
        for number, effect in enumerate(layout.effects):
            # A sparse effect takes the book's overdispersion throughout. A map's areas and a two-way table pool many
            # levels in each cell.
            pools_levels = effect.prior and not effect.prior.is_independent and not effect.prior.difference_count
            if not effect.is_sparse and not pools_levels:
                result[_EffectPosition(parameter, number)] = _effect_kish_sums(block, effect, scaling, mean)
    return result


def _effect_kish_sums(block: LikelihoodBlock, effect: Effect, scaling: ColumnScaling, mean: Array) -> Array:
    """Return the sums of x and of x^2 over the units, in the shape (2 powers, 2 weightings, cells times basis size).

    In the first weighting, x is the square of the unit's centred column. In the second, it is that times its mean.
    """
    records = block.records
    covariates = records.covariates
    cell = effect.find_cells(covariates.codes, covariates.class_count)[covariates.class_by_row]
    weight = records.weight
    unit = None
    if records.policy is not None:  # a policy's rows in one cell are then one unit
        unit, row = group_rows([records.policy, cell], len(records))
        cell, weight = cell[row], weight[row]
    sums = np.zeros((2, 2, len(effect.cells), effect.basis_size))
    for column, values in enumerate(effect.basis_columns(covariates) if effect.size else ()):
        square = (
            np.ones(len(records)) if values is None else (values - scaling.centre[effect.first_column + column]) ** 2
        )
        shares = (square, square * mean)
        if unit is not None:
            shares = (np.bincount(unit, square) / np.bincount(unit), np.bincount(unit, square * mean))
        for power in (1, 2):
            for weighting, share in enumerate(shares):
                sums[power - 1, weighting, :, column] = sum_by(cell, weight * share**power, len(effect.cells))
    return sums.reshape(2, 2, -1)


def _cell_directions(objective: Objective, position: _EffectPosition, columns: Array) -> Array:
    """Return, for each of some columns of an effect's cells, the change in the coefficients that moves it alone.

    A base cell has no coefficient of its own, so its change is found by regressing its column on the design. Where the
    design does not span that column, the change is 0.
    """
    effect = _effect_at(objective, position)
    part = objective.model.slices[position.parameter]
    cells, basis_functions = np.divmod(columns, effect.basis_size)
    slots = effect.slots[cells]
    result = np.zeros((len(objective.free), len(columns)))
    with_slot = np.flatnonzero(slots != NO_SLOT)
    first_of_slot = part.start + effect.first_column + slots[with_slot] * effect.basis_size
    result[first_of_slot + basis_functions[with_slot], with_slot] = 1.0

    bases = np.flatnonzero(slots == NO_SLOT)
    if len(bases):
        every_cell = Layout((replace(effect, slots=np.arange(len(effect.cells)), first_column=0),))
        gram, cross, squares = objective.blocks.total(_regression_sums, position.parameter, every_cell)
        unpenalised = np.flatnonzero(~objective.model.is_penalised[part])
        free = np.flatnonzero(objective.free[part][unpenalised])
        targets = cross[np.ix_(free, columns[bases])]
        regression = np.linalg.lstsq(gram[np.ix_(free, free)], targets, rcond=None)[0]
        is_spanned = (regression * targets).sum(axis=0) > (1 - 1e-6) * squares[columns[bases]]
        result[np.ix_(part.start + unpenalised[free], bases)] = regression * is_spanned
    return result


def _regression_sums(block: LikelihoodBlock, parameter: int, cells: Layout) -> tuple[Array, Array, Array]:
    """Return X'X, X'Z and the diagonal of Z'Z, for a parameter's unpenalised design X and the design Z of `cells`."""
    design = block.unpenalised_design(parameter)
    cell_design = Design(cells, block.records.covariates)
    ones = np.ones(len(block.records))
    cell_squares = np.diag(cell_design.cross_product(ones, cell_design))
    return design.cross_product(ones, design), design.cross_product(ones, cell_design), cell_squares
