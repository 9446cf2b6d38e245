"""Starting a fit from the maximum of a similar one, and giving it up if it cannot match a rival."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.engine import starts
from ratefit.engine.fitted_model import FittedModel, State, Statistics, Status
from ratefit.engine.maximum import maximise_from
from ratefit.engine.objective import Objective
from ratefit.engine.penalty import Strengths
from ratefit.engine.solution import Beaten, Search, Solution

Shift = Mapping[tuple[str, str, str], float]  # of coefficients, by their labels


class Near(NamedTuple):
    fit: FittedModel
    strengths: Strengths = MappingProxyType({})  # of penalties that `fit` lacks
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


def climb_from(near: Near, objective: Objective, search: Search) -> Solution | None:
    """None where a cold start is safer: a dispersion that starts at infinity could never come back."""
    fit = near.fit
    if not fit.can_price or fit.flat[fit.part("mean").stop :].any() or objective.model.link.additive:
        return None
    if not near.rival or not search.brief or objective.penalised:
        start = _start(near, objective)
        if near.hessian and objective.model.labels[: len(fit.labels)] == fit.labels:
            objective.lend(near.hessian(), start)
        return maximise_from(objective, start, search)
    name, rival = near.rival
    price = Statistics(objective.dataset.records, 0, 0, int(objective.free.sum()), 0.0, ranked=True).criterion(name)
    try:
        return maximise_from(objective, _start(near, objective), search, (price - rival) / 2)
    except Beaten as beaten:
        reached = dict(zip(objective.model.labels, objective.unscaled(beaten.coefficients), strict=True))
        gain, shift = beaten.height - fit.statistics.log_likelihood, _between(_by_label(fit), reached)
        raise Outrun(Foreseen(gain, shift, price - 2 * beaten.height, price - 2 * beaten.reach)) from None


def shift_between(before: FittedModel, after: FittedModel) -> Shift | None:
    plain = before.status == after.status == Status.CONVERGED
    return _between(_by_label(before), _by_label(after)) if plain else None


def _start(near: Near, objective: Objective) -> Array:
    fit, known = near.fit, _by_label(near.fit)
    if near.shift and objective.large and fit.status == Status.CONVERGED:
        further = _placed(objective, {label: known.get(label, 0.0) + move for label, move in near.shift.items()}, known)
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
