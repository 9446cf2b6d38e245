"""The multi-start search: where to start for other local maxima, and which starts are worth trying on a large book."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records, concatenate_records
from ratefit.families.base import StartingMoments
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.hessian import HessianFactor
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.solution import Solution
from ratefit.glm.optimise.workspace import Workspace
from ratefit.parallel.partitions import LocalPartitions


class _Tilt(NamedTuple):
    """A start for a zero share: this multiple of the logistic regression of being claim-free, plus an intercept."""

    steepness: float
    intercept: float


FEW_ROWS = 2000  # a book up to this size is searched whole, and a larger one on a subsample of this size
_OVERDISPERSED_MOMENTS = StartingMoments(quadratic=2.0, linear=4.0, zeros=0.6, mean=1.0)
_TILTS = (_Tilt(1.0, 0.0), _Tilt(3.0, -2.0), _Tilt(6.0, -4.0), _Tilt(-3.0, -3.0))
_MAX_SINGLE_COLUMN_STARTS = 6  # columns, each of which gets a start in both directions
_MAX_MAXIMA_TRIED = 3  # of a subsample, on the whole book
_LARGE_COEFFICIENT = 5.0


def sample_size(objective: Objective) -> int:
    """Return the rows of the subsample. A zero share with terms needs more, as each record says little about it."""
    return 4 * FEW_ROWS if _class_probabilities_with_terms(objective) else FEW_ROWS


def second_sample_size(objective: Objective) -> int | None:
    """Return the rows of a larger subsample for a very large book, and None for any other book.

    Most of a small sample's local maxima are its own noise, and a second sample rules them out cheaply.
    """
    size = sample_size(objective)
    return 8 * size if objective.dataset.rows > 32 * size else None


def overdispersed_start(objective: Objective, mean: Array) -> Array:
    """Return a start with these coefficients of the mean, a large dispersion and a large zero share."""
    return starts.from_moments(objective, mean, _OVERDISPERSED_MOMENTS)


def class_probability_starts(objective: Objective, first_start: Array) -> Iterator[Array]:
    """Yield starts for each zero share with terms, which can have a local maximum at any end of the book."""
    for parameter in _class_probabilities_with_terms(objective):
        yield from _tilted_starts(objective, parameter, first_start)


def _class_probabilities_with_terms(objective: Objective) -> list[str]:
    """Return the names of the latent class probabilities, such as a zero share, that have free terms."""
    names = [parameter.name for parameter in objective.model.family.parameters if parameter.is_class_probability]
    return [name for name in names if _is_free_term(objective, name).any()]


def _tilted_starts(objective: Objective, parameter: str, first_start: Array) -> Iterator[Array]:
    """Yield `first_start` with other coefficients for one class probability.

    Four starts follow the claim-free records, gently or steeply, or run against them. Two more for each slope or
    two-level factor put the class at either end of that one column.
    """
    part = objective.model.slice_for(parameter)
    layout = objective.model.layouts[parameter]
    is_unpenalised = ~layout.is_penalised
    is_free = objective.free[part] & is_unpenalised

    # This is one Newton step of the logistic regression of being claim-free, from its overall share.
    gram, claim_free_totals = objective.blocks.total(_claim_free_regression_sums, parameter)
    claim_free_share = np.clip(claim_free_totals[0] / gram[0, 0], 0.02, 0.98)
    score = claim_free_totals - claim_free_share * gram[0]
    used = is_free[is_unpenalised]
    slopes = np.zeros(layout.size)
    slopes[is_free] = np.linalg.lstsq(gram[np.ix_(used, used)], score[used], rcond=None)[0]

    def start_with(coefficients: Array, intercept: float) -> Array:
        start = first_start.copy()
        start[part] = np.where(is_free, coefficients + intercept * _unit_vector(layout.size, 0), first_start[part])
        return start

    for steepness, intercept in _TILTS:
        yield start_with(steepness * slopes / claim_free_share / (1 - claim_free_share), intercept)

    is_free_term = _is_free_term(objective, parameter)[part]
    single_columns = [
        column
        for effect in layout.effects
        if effect.size == effect.basis_size
        for column in range(effect.first_column, effect.columns.stop)
        if is_free_term[column]
    ]
    single_columns.sort(key=lambda column: -abs(slopes[column]))
    for column in single_columns[:_MAX_SINGLE_COLUMN_STARTS]:
        for value in (_LARGE_COEFFICIENT, -_LARGE_COEFFICIENT):
            yield start_with(value * _unit_vector(layout.size, column), -4.0)


def subsample(objective: Objective, size: int, best: Solution, workspace: Workspace) -> Objective:
    """Return the objective on a weighted subsample of about `size` rows, half of which are drawn by their claims.

    Penalised coefficients, and those that the sample could not estimate, are not free in it.
    """
    dataset = objective.dataset

    def draw() -> Dataset:
        blocks = dataset.blocks.total(_draw_units, size / 2 / dataset.total_weight, size / 2 / dataset.response)
        return Dataset(LocalPartitions([[concatenate_records(blocks)]]), dataset.roles)

    sample = objective.with_dataset(workspace.get_or_compute(("sample", size), draw))
    is_held = objective.model.is_penalised | _is_too_weak_for_sample(objective, size, best)
    return replace(sample, free=objective.free & ~is_held)


def _is_too_weak_for_sample(objective: Objective, size: int, best: Solution) -> Array:
    """Return which coefficients of the mean and the dispersion a sample would get wrong by 1/2 or more.

    The variance of a sample's estimate about the book's is (rows / size - 1) / information. Fitting such coefficients
    would be slow, and would create local maxima that the book does not have.
    """
    parameters = objective.model.family.parameters
    names = ["mean", *(parameter.name for parameter in parameters if not parameter.is_class_probability)]
    is_term = np.any([_is_free_term(objective, name) for name in names], axis=0)
    information = np.full(len(objective.free), np.inf)
    if best.is_maximum and best.basis is None and best.sums.elimination:
        rows = best.sums.elimination.row_by_coefficient
        information[rows >= 0] = np.abs(np.diag(best.sums.hessian))[rows[rows >= 0]] / objective.record_weight
    return np.asarray(is_term & (information < 4 * (objective.dataset.rows / size - 1)))


def promising_starts(
    evaluator: Evaluator, sample: Objective, best: Solution, from_best: Solution, sample_maxima: list[Solution]
) -> Iterator[Array]:
    """Yield starts for the whole book, from those local maxima of a sample that might beat the book's `best`.

    `from_best` is the sample's maximum that is reached from `best`. It is normally the same maximum, and is skipped.
    """
    objective = evaluator.objective
    row_weight = objective.dataset.total_weight / sample.dataset.rows
    sample_lacks_best = _sample_lacks_best(objective, best, from_best.coefficients, row_weight)
    values_tried = [np.inf if sample_lacks_best else from_best.sums.log_likelihood]
    for candidate in sorted([*sample_maxima, from_best], key=lambda solution: -solution.sums.log_likelihood):
        value = candidate.sums.log_likelihood
        is_repeat = np.abs(np.array(values_tried) - value).min() < 0.05 * row_weight
        if not candidate.is_maximum or is_repeat or len(values_tried) > _MAX_MAXIMA_TRIED:
            continue
        std_error = np.sqrt(sample.blocks.total(_variance_of_log_ratio, candidate.coefficients, from_best.coefficients))
        if value < from_best.sums.log_likelihood - 10 * row_weight - 3 * std_error:
            continue
        values_tried.append(value)

        start = candidate.coefficients
        if not sample_lacks_best:
            # The sample's error in the mean is much the same at both of its maxima, so it cancels in their difference.
            shifted = best.coefficients + np.clip(candidate.coefficients - from_best.coefficients, -3, 3)
            start = np.where(objective.model.is_mean, shifted, start)
        start = starts.make_feasible(objective, start)
        if _may_reach(evaluator, start, best.sums.log_likelihood - 10):
            yield start
            # A coefficient that ran off to infinity in the sample may be finite in the book, but could not come back.
            is_other = objective.free & ~objective.model.is_mean
            largest = np.abs(start[is_other]).max(initial=0)
            if largest > 2 * _LARGE_COEFFICIENT:
                yield np.where(is_other, start * _LARGE_COEFFICIENT / largest, start)


def _may_reach(evaluator: Evaluator, start: Array, value: float) -> bool:
    """Return whether the objective would pass a value with four times the gain that a Newton step predicts."""
    sums = evaluator.inexact()(start)
    if not sums.value > -np.inf:
        return False
    decrement = sums.gradient @ evaluator.factorise(sums).solve(sums.gradient)
    return bool(sums.value + 2 * decrement > value)


def _sample_lacks_best(objective: Objective, best: Solution, sample_estimate: Array, row_weight: float) -> bool:
    """Return whether the sample's fit moved further from the book's maximum than sampling error explains.

    The test is a Wald statistic for the parameters beyond the mean, with the mean's coefficients profiled out.
    """
    elimination, hessian = best.sums.elimination, best.sums.hessian
    if not best.is_maximum or best.basis is not None or not elimination:
        return False
    model = objective.model
    is_mean = np.arange(len(hessian)) < elimination.rows_before(model.slices[0].stop)
    difference = elimination.change_from_coefficients(np.where(model.is_mean, 0.0, sample_estimate - best.coefficients))
    score = -hessian @ difference
    mean_factor = HessianFactor(hessian[np.ix_(is_mean, is_mean)], score[is_mean], objective.record_weight)
    wald = (difference @ score - score[is_mean] @ mean_factor.solve(score[is_mean])) / row_weight
    df = (objective.free & ~model.is_mean & ~model.is_penalised).sum()
    return bool(wald > 20 + 3 * df)


def _variance_of_log_ratio(block: LikelihoodBlock, first: Array, second: Array) -> float:
    """Return a block's share of the sampling variance of the log-likelihood ratio between two sets of coefficients."""
    differences = block.records.unit_weight() * (block.log_likelihoods(first) - block.log_likelihoods(second))
    return float(differences @ differences)


def _is_free_term(objective: Objective, parameter: str) -> Array:
    """Return which coefficients are a parameter's free and unpenalised ones, apart from its intercept."""
    is_term = np.zeros(len(objective.free), dtype=bool)
    if parameter in objective.model.layouts:
        is_term[objective.model.slice_for(parameter)][1:] = True
    return np.asarray(is_term & objective.free & ~objective.model.is_penalised)


def _claim_free_regression_sums(block: LikelihoodBlock, parameter: str) -> tuple[Array, Array]:
    """Return X'WX and X'Wy for a parameter's unpenalised design, where y is 1 for a claim-free record."""
    design = block.unpenalised_design(block.family.parameter_names.index(parameter))
    records = block.records
    return design.cross_product(records.weight, design), design.rmatvec(records.weight * (records.response == 0))


def _draw_units(records: Records, chance_per_record: float, chance_per_claim: float) -> list[Records]:
    """Return a Poisson sample of a block's units, each weighted by 1 over its chance. A policy is drawn whole."""
    unit_size = records.sum_by_unit(chance_per_record + chance_per_claim * records.response)
    chance = np.minimum(records.unit_weight() * unit_size, 1.0)
    chance_if_drawn = np.where(records.random_generator(0).random(len(chance)) < chance, chance, 0.0)
    if records.policy is not None:
        chance_if_drawn = chance_if_drawn[records.policy]
    rows = np.flatnonzero(chance_if_drawn)
    return [replace(records.take(rows), weight=records.weight[rows] / chance_if_drawn[rows])]


def _unit_vector(size: int, position: int) -> Array:
    return np.asarray(np.eye(1, size, position)[0])
