"""Starting a fit from the maximum of a similar one, and giving it up if it cannot match a rival."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import VariancesByEffect
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.maximise import maximise_from
from ratefit.glm.optimise.solution import Beaten, Search, Solution
from ratefit.glm.result import FittedModel, State, Statistics, Status

Shift = Mapping[tuple[str, str, str], float]  # of coefficients, by their labels


class WarmStart(NamedTuple):
    fit: FittedModel
    variance_components: VariancesByEffect = MappingProxyType({})  # of penalties that `fit` lacks
    hessian: Callable[[], Array] | None = None  # of the new model, near the coefficients of `fit`
    shift: Shift | None = None  # what the same change of terms did to another fit
    rival: tuple[str, float] | None = None  # a criterion, and the value to get under


class Foreseen(NamedTuple):
    gain: float  # in the log-likelihood
    shift: Shift
    likely: float  # its criterion
    at_best: float


class Outrun(Exception):
    """On a large book, a brief fit was given up as it could not match its `rival`."""

    def __init__(self, foreseen: Foreseen) -> None:
        self.foreseen = foreseen


def climb_from(warm_start: WarmStart, objective: Objective, search: Search) -> Solution | None:
    """None where a cold start is safer: a dispersion that starts at infinity could never come back."""
    fit = warm_start.fit
    if not fit.can_price or fit.flat[fit.part("mean").stop :].any() or objective.model.link.additive:
        return None
    if not warm_start.rival or not search.brief or objective.penalised:
        start = _start(warm_start, objective)
        if warm_start.hessian and objective.model.labels[: len(fit.labels)] == fit.labels:
            objective.lend(warm_start.hessian(), start)
        return maximise_from(objective, start, search)
    name, rival = warm_start.rival
    price = Statistics(objective.dataset.records, 0, 0, int(objective.free.sum()), 0.0, ranked=True).criterion(name)
    try:
        return maximise_from(objective, _start(warm_start, objective), search, (price - rival) / 2)
    except Beaten as beaten:
        reached = dict(zip(objective.model.labels, objective.unscaled(beaten.coefficients), strict=True))
        gain, shift = beaten.value - fit.statistics.log_likelihood, _between(_by_label(fit), reached)
        raise Outrun(Foreseen(gain, shift, price - 2 * beaten.value, price - 2 * beaten.reach)) from None


def shift_between(before: FittedModel, after: FittedModel) -> Shift | None:
    plain = before.status == after.status == Status.CONVERGED
    return _between(_by_label(before), _by_label(after)) if plain else None


def _start(warm_start: WarmStart, objective: Objective) -> Array:
    fit, known = warm_start.fit, _by_label(warm_start.fit)
    if warm_start.shift and objective.large and fit.status == Status.CONVERGED:
        further = _placed(
            objective, {label: known.get(label, 0.0) + move for label, move in warm_start.shift.items()}, known
        )
        # With a term more, the fit's own coefficients reach its height, and no start should be lower.
        if len(further) < len(known) or objective.hasty(0.0)(further).value > fit.statistics.log_likelihood:
            return further
    start = _placed(objective, {}, known)
    # A brief fit does not know its balance.
    return (
        start if np.isnan(fit.balance) else starts.levelled(objective, start, objective.dataset.response * fit.balance)
    )


def _placed(objective: Objective, moved: Shift, known: Shift) -> Array:
    values = [moved.get(label, known.get(label, 0.0)) for label in objective.model.labels]
    return objective.admitted(objective.scaled(np.where(objective.free, values, np.nan_to_num(objective.model.fixed))))


def _by_label(fit: FittedModel) -> Shift:
    return dict(zip(fit.labels, np.where(fit.states == State.UNDETERMINED, 0.0, fit.coefficients), strict=True))


def _between(before: Shift, after: Shift) -> Shift:
    return {label: value - before.get(label, 0.0) for label, value in after.items()}
