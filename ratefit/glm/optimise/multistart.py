"""Other peaks of a likelihood: where to start for them, and which are worth a climb over a large book."""

from collections.abc import Iterator
from dataclasses import replace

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
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace
from ratefit.parallel.partitions import LocalPartitions

FEW_ROWS = 2000
_HEAVY = StartingMoments(quadratic=2.0, linear=4.0, zeros=0.6, mean=1.0)
# A zero share that follows the claim-free records, gently or steeply, or runs against them: (steepness, intercept).
_TILTS = ((1.0, 0.0), (3.0, -2.0), (6.0, -4.0), (-3.0, -3.0))
_MOST_CORNERS, _MOST_CLIMBS = 6, 3
_FAR = 5.0


def sample_size(objective: Objective) -> int:
    """The rows on which rivals are tried. A zero share's terms show only faintly in each record."""
    return FEW_ROWS * (4 if _varying_probabilities(objective) else 1)


def heavy_start(objective: Objective, mean: Array) -> Array:
    return starts.from_moments(objective, mean, _HEAVY)


def _varying_probabilities(objective: Objective) -> list[str]:
    """Return the names of the class probabilities, such as a zero share, that have free terms."""
    names = [each.name for each in objective.model.family.parameters if each.is_class_probability]
    return [name for name in names if _terms(objective, name).any()]


def class_starts(objective: Objective, first: Array) -> Iterator[Array]:
    """Yield starts for each class probability with terms, which can settle on any end of the book with few claims."""
    for name in _varying_probabilities(objective):
        yield from _tilted_starts(objective, name, first)


def _tilted_starts(objective: Objective, name: str, first: Array) -> Iterator[Array]:
    own, part, layout = _terms(objective, name), objective.model.slice_for(name), objective.model.layouts[name]
    plain = ~layout.is_penalised
    free, tilt = objective.free[part] & plain, np.zeros(layout.size)
    gram, totals = objective.blocks.total(_claim_free, name)
    share = np.clip(totals[0] / gram[0, 0], 0.02, 0.98)
    # One Newton step of the logistic regression of having no claims.
    tilt[free] = np.linalg.lstsq(
        gram[np.ix_(free[plain], free[plain])], (totals - share * gram[0])[free[plain]], rcond=None
    )[0]
    shapes = [(steepness * tilt / share / (1 - share), intercept) for steepness, intercept in _TILTS]
    single = [
        column for e in layout.effects if e.size == e.basis_size for column in range(e.first_column, e.columns.stop)
    ]
    corners = sorted((column for column in single if own[part][column]), key=lambda column: -abs(tilt[column]))
    shapes += [(side * np.eye(1, layout.size, j)[0], -4.0) for j in corners[:_MOST_CORNERS] for side in (5, -5)]
    for shape, intercept in shapes:
        start = first.copy()
        start[part] = np.where(free, shape + intercept * np.eye(1, layout.size)[0], first[part])
        yield start


def second_sample_size(objective: Objective) -> int | None:
    """Most of a small sample's peaks are its own noise. For a very large book, a second sample sifts them cheaply."""
    size = sample_size(objective)
    return 8 * size if objective.dataset.rows > 32 * size else None


def sample_of(objective: Objective, size: int, best: Solution, workspace: Workspace) -> Objective:
    """The same objective on a weighted sample, half of it drawn by claims."""
    dataset = objective.dataset

    def draw() -> Dataset:
        parts = dataset.blocks.total(_draw, size / 2 / dataset.total_weight, size / 2 / dataset.response)
        return Dataset(LocalPartitions([[concatenate_records(parts)]]), dataset.roles)

    sample = objective.with_dataset(workspace.get_or_compute(("sample", size), draw))
    return replace(sample, free=objective.free & ~objective.model.is_penalised & ~_unseen(objective, size, best))


def _unseen(objective: Objective, size: int, best: Solution) -> Array:
    """Terms that the sample would know to no better than a half. It would be slow to fit them, and invent peaks."""
    names = ["mean", *(each.name for each in objective.model.family.parameters if not each.is_class_probability)]
    terms = np.any([_terms(objective, name) for name in names], axis=0)
    information = np.full(len(objective.free), np.inf)
    if best.termination is Termination.MAXIMUM and best.basis is None:
        information[objective.reparameterisation.dense] = np.abs(np.diag(best.sums.hessian)) / objective.record_weight
    return np.asarray(terms & (information < 4 * (objective.dataset.rows / size - 1)))


def promising(
    evaluator: Evaluator, sample: Objective, best: Solution, home: Solution, local_maxima: list[Solution]
) -> Iterator[Array]:
    """Starts over the whole book, from the sample's peaks other than `home`, which it reached from `best`."""
    objective = evaluator.objective
    weight, others = objective.dataset.total_weight / sample.dataset.rows, objective.free & ~objective.model.is_mean
    strayed = _strayed(objective, best, home.coefficients, weight)
    values = [np.inf if strayed else home.sums.log_likelihood]
    for local_maximum in sorted([*local_maxima, home], key=lambda local_maximum: -local_maximum.sums.log_likelihood):
        value = local_maximum.sums.log_likelihood
        known = np.abs(np.array(values) - value).min() < 0.05 * weight
        if local_maximum.termination is not Termination.MAXIMUM or known or len(values) > _MOST_CLIMBS:
            continue
        noise = np.sqrt(sample.blocks.total(_squared_gaps, local_maximum.coefficients, home.coefficients))
        if value < home.sums.log_likelihood - 10 * weight - 3 * noise:
            continue
        values.append(value)
        # The sample's noise in the mean is much the same at both of its peaks, and cancels.
        moved = best.coefficients + np.clip(local_maximum.coefficients - home.coefficients, -3, 3)
        start = starts.make_feasible(
            objective, np.where(objective.model.is_mean & (not strayed), moved, local_maximum.coefficients)
        )
        if (sums := evaluator.inexact()(start)).value > -np.inf:
            predicted_gain = sums.gradient @ evaluator.factorise(sums).solve(sums.gradient)
            if sums.value + 2 * predicted_gain > best.sums.log_likelihood - 10:
                yield start
                # What ran off to infinity in the sample may not in the book, and could never come back.
                if (furthest := np.abs(start[others]).max(initial=0)) > 2 * _FAR:
                    yield np.where(others, start * _FAR / furthest, start)


def _strayed(objective: Objective, best: Solution, home: Array, weight: float) -> bool:
    """Whether the sample lacks the book's peak, and slid from it further than its noise could take it."""
    if best.termination is not Termination.MAXIMUM or best.basis is not None:
        return False
    # The mean is left to follow the other parameters as best it can.
    hessian, mean = best.sums.hessian, objective.model.is_mean[objective.reparameterisation.dense]
    gap = np.where(mean, 0.0, (home - best.coefficients)[objective.reparameterisation.dense])
    pull = -hessian @ gap
    regained = pull[mean] @ HessianFactor(hessian[np.ix_(mean, mean)], pull[mean], objective.record_weight).solve(
        pull[mean]
    )
    return bool(
        (gap @ pull - regained) / weight
        > 20 + 3 * (~mean & ~objective.model.is_penalised[objective.reparameterisation.dense]).sum()
    )


def _squared_gaps(block: LikelihoodBlock, first: Array, second: Array) -> float:
    gaps = block.records.unit_weight() * (block.log_likelihoods(first) - block.log_likelihoods(second))
    return float(gaps @ gaps)


def _terms(objective: Objective, parameter: str) -> Array:
    """A parameter's free coefficients, beyond its intercept and its penalised terms."""
    own = np.zeros(len(objective.free), dtype=bool)
    if parameter in objective.model.layouts:
        own[objective.model.slice_for(parameter)][1:] = True
    return np.asarray(own & objective.free & ~objective.model.is_penalised)


def _claim_free(block: LikelihoodBlock, parameter: str) -> tuple[Array, Array]:
    design, records = block.unpenalised_design(block.family.parameter_names.index(parameter)), block.records
    return design.cross_product(records.weight, design), design.rmatvec(records.weight * (records.response == 0))


def _draw(records: Records, by_record: float, by_claim: float) -> list[Records]:
    """A policy goes whole."""
    chance = np.minimum(records.unit_weight() * records.sum_by_unit(by_record + by_claim * records.response), 1.0)
    chance = np.where(records.random_generator(0).random(len(chance)) < chance, chance, 0.0)
    chance = chance if records.policy is None else chance[records.policy]
    rows = np.flatnonzero(chance)
    return [replace(records.take(rows), weight=records.weight[rows] / chance[rows])]
