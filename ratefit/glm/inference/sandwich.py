"""A floor under the sandwich, where too few records stand behind a level for their residuals to show its noise.

A level that is fitted exactly has no residual at all, and the plain sandwich would give it no variance.
"""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array, group_rows, sum_by
from ratefit.design.effect import NO_SLOT, Effect
from ratefit.design.layout import Layout
from ratefit.design.matrix import Design
from ratefit.errors import quoted
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective

_FEW = np.array([[20.0], [3.0]])  # independent records: by their count, and by how evenly they share expected claims
_FEW_IN_A_CONTRAST, _MOST_CONTRASTS = 10, 20

Key = tuple[int, int]  # an effect: its parameter, and its place in that layout


def small_cell_floor(
    objective: Objective, at: Array, information: Array, meat: Array
) -> tuple[Array, dict[str, list[str]]]:
    """The meat, with no less than the model's own variance for each thin level; and those levels, by term.

    The model's variance is raised by as much as the whole book's exceeds it.
    """
    model, raised = objective.model, dict[str, list[str]]()
    sums = objective.blocks.total(_counts, at)
    intercepts = _inner(objective, 1.0 * (np.arange(len(at))[:, None] == [part.start for part in model.slices]))
    excesses = np.fmax(_variances(meat, intercepts) / _variances(information, intercepts), 1.0)
    # An interaction goes before its main effects, which its floor may already cover.
    for key in sorted(sums, key=lambda key: -len(_effect(objective, key).terms)):
        effect, first, second = _effect(objective, key), *sums[key]
        thin = np.flatnonzero((first**2 < (_FEW - 1e-6) * objective.record_weight * second).any(axis=0))
        if not len(thin) or not effect.size:
            continue
        directions = _inner(objective, _directions(objective, key, thin))
        meat, short = _raised(meat, information, directions, excesses[key[0]])
        if short.any() and not effect.is_penalised:  # thin levels are what a penalty is for
            labels = (effect.label(cell) for cell in thin[short] // effect.basis_size)
            raised.setdefault(effect.name, []).extend(map(quoted, filter(None, labels)))
    directions = _thin_contrasts(objective, information, meat)
    meat, short = _raised(meat, information, directions, excesses[0])
    for direction in np.abs(objective.reparameterisation.from_free(directions[:, short]).T):
        for position in np.flatnonzero(direction > direction.max() / 2).tolist():
            if not model.is_penalised[position]:
                raised.setdefault(model.labels[position][1], [])
    return meat, raised


def _inner(objective: Objective, moves: Array) -> Array:
    directions = objective.reparameterisation
    dense = directions.to_prior_coordinates(moves)[directions.dense]
    return dense if directions.basis is None else np.asarray(directions.basis.T @ dense)


def _variances(matrix: Array, directions: Array) -> Array:
    return np.asarray((directions * (matrix @ directions)).sum(axis=0))


def _raised(meat: Array, information: Array, directions: Array, excess: float) -> tuple[Array, Array]:
    """The meat, with at least `excess` times the information along each direction; and where it had less."""
    pull = information @ directions
    own = (directions * pull).sum(axis=0)
    lack = np.where(own > 1e-6 * np.abs(own).max(initial=0).clip(max=1), excess - _variances(meat, directions) / own, 0)
    short = lack > 1e-6
    return meat + (pull[:, short] * (lack / own)[short]) @ pull[:, short].T, short


def _thin_contrasts(objective: Objective, information: Array, meat: Array) -> Array:
    """Directions that no one level shows: two factors that all but coincide differ in a few records."""
    size = np.sqrt(np.maximum(np.diag(information), objective.record_weight))
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    whitened = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]) / size[:, None]
    ratios, turned = np.linalg.eigh(whitened.T @ meat @ whitened)
    quiet = (whitened @ turned)[:, ratios < 0.8][:, :_MOST_CONTRASTS]
    if not quiet.shape[1]:
        return np.asarray(quiet)
    first, second = objective.blocks.total(_spreads, objective.reparameterisation.from_free(quiet))
    return np.asarray(quiet[:, first**2 < _FEW_IN_A_CONTRAST * objective.record_weight * second])


def _spreads(block: LikelihoodBlock, directions: Array) -> Array:
    records, parts, sums = block.records, list(zip(block.designs, block.model.slices, strict=True)), []
    for direction in directions.T:
        square = np.sum([design.matvec(direction[part]) ** 2 for design, part in parts], axis=0)
        share = records.sum_by_unit(square) / records.sum_by_unit(np.ones(len(records)))
        sums.append([records.unit_weight() @ share, records.unit_weight() @ share**2])
    return np.array(sums).T


def _effect(objective: Objective, key: Key) -> Effect:
    return list(objective.model.layouts.values())[key[0]].effects[key[1]]


def _counts(block: LikelihoodBlock, coefficients: Array) -> dict[Key, Array]:
    """For each column of each cell: sums whose ratio is Kish's effective number of independent records."""
    records, risks, result = block.records, block.records.covariates, {}
    mean = np.exp(block.family.clip(*block.row_predictors(coefficients))[0])
    for parameter, (layout, scaling) in enumerate(zip(block.model.layouts.values(), block.scalings, strict=True)):
        for place, effect in enumerate(layout.effects):
            # A sparse table takes the book's excess throughout, and a table that pools levels is coarse.
            if effect.is_sparse or (
                effect.prior and not effect.prior.is_independent and not effect.prior.difference_count
            ):
                continue
            cell = effect.find_cells(risks.codes, risks.class_count)[risks.classes]
            unit, weight = None, records.weight
            if records.policy is not None:
                unit, row = group_rows([records.policy, cell], len(records))
                cell, weight = cell[row], weight[row]
            sums = np.zeros((2, 2, len(effect.cells), effect.basis_size))
            for column, values in enumerate(effect.basis_columns(risks) if effect.size else ()):
                square = (
                    np.ones(len(records))
                    if values is None
                    else (values - scaling.centre[effect.first_column + column]) ** 2
                )
                shares = (square, square * mean)
                if unit is not None:
                    shares = (np.bincount(unit, square) / np.bincount(unit), np.bincount(unit, shares[1]))
                for power in (1, 2):
                    for kind, share in enumerate(shares):
                        total = sum_by(cell, weight * share**power, len(effect.cells))
                        sums[power - 1, kind, :, column] = total
            result[parameter, place] = sums.reshape(2, 2, -1)
    return result


def _directions(objective: Objective, key: Key, thin: Array) -> Array:
    """The change in the coefficients that moves one cell's column alone; 0 if there is none."""
    effect, part = _effect(objective, key), objective.model.slices[key[0]]
    slots, result = effect.slots[thin // effect.basis_size], np.zeros((len(objective.free), len(thin)))
    own = np.flatnonzero(slots != NO_SLOT)
    result[part.start + effect.first_column + slots[own] * effect.basis_size + thin[own] % effect.basis_size, own] = 1.0
    if len(bases := np.flatnonzero(slots == NO_SLOT)):
        every_cell = Layout((replace(effect, slots=np.arange(len(effect.cells)), first_column=0),))
        gram, overlap, squares = objective.blocks.total(_overlaps, key[0], every_cell)
        plain = np.flatnonzero(~objective.model.is_penalised[part])
        free, wanted = np.flatnonzero(objective.free[part][plain]), thin[bases]
        found = np.linalg.lstsq(gram[np.ix_(free, free)], overlap[np.ix_(free, wanted)], rcond=None)[0]
        spanned = (found * overlap[np.ix_(free, wanted)]).sum(axis=0) > (1 - 1e-6) * squares[wanted]
        result[np.ix_(part.start + plain[free], bases)] = found * spanned
    return result


def _overlaps(block: LikelihoodBlock, parameter: int, cells: Layout) -> tuple[Array, Array, Array]:
    design, other, ones = (
        block.unpenalised_design(parameter),
        Design(cells, block.records.covariates),
        np.ones(len(block.records)),
    )
    return (
        design.cross_product(ones, design),
        design.cross_product(ones, other),
        np.diag(other.cross_product(ones, other)),
    )
