"""The strengths of a model's penalties, by marginal likelihood.

Each round climbs to the penalised maximum, takes the likelihood there as quadratic, and moves the strengths on that.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.registry import POISSON
from ratefit.glm.inference.overdispersion import excess_between_units
from ratefit.glm.likelihood.block import Block
from ratefit.glm.likelihood.information import InformationKind, expected, observed
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import Key, Penalised, VariancesByEffect
from ratefit.glm.linalg.memo import Memo
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.maximise import maximise, solve
from ratefit.glm.optimise.solution import End, Search, Solution
from ratefit.glm.smoothing import monotone
from ratefit.glm.smoothing.components import select_components
from ratefit.glm.smoothing.marginal_likelihood import Posterior, maximise_marginal_likelihood
from ratefit.glm.smoothing.quadratic import Quadratic

_ROUNDS, _SETTLED, _NEARLY = 40, 1e-4, 0.5  # the last two are gains in evidence
_UNDAMPED = 8  # rounds
_ROUGH = 1e-3  # a Newton decrement
# A Hessian from so near moves the strengths by less than `_SETTLED` leaves them open. The second is for a sketch.
_RECENT, SKETCHY = 0.01, 0.04
_TRUSTED = 0.25  # a step up to which the quadratic's maximum needs no climb
_MANY_LEVELS, _ENOUGH = 30, 1.0  # levels, and the information in a typical one


class Learned(NamedTuple):
    objective: Objective
    solution: Solution
    settled: bool = True


def estimate_variance_components(objective: Objective, search: Search, warm: Solution | None = None) -> Learned:
    """`warm` is a maximum under the objective's present strengths."""
    if objective.model.family.sensitive_to_large_values:
        objective = _allowing_for_tails(objective)
        return _learn(objective, warm or maximise(objective, search), search)
    if warm:
        return _learn(objective, warm, search)
    if objective.model.family.parameters:
        objective = objective.with_variance_components(
            _of_poisson(objective.under(POISSON), Search()).objective.variance_components
        )
        return _learn(objective, maximise(objective, search), search)
    return _of_poisson(objective, search)


def _allowing_for_tails(objective: Objective) -> Objective:
    """Measured without the penalised terms, which would take up the largest claims and so hide their scatter."""
    if all(each.prior.variances for each in objective.penalised):
        return objective
    plain = objective.restricted(free=objective.free & ~objective.model.penalised)
    found = solve(plain, starts.from_one_rate(plain), Search())
    return (
        objective.restricted(excess=excess_between_units(plain, found.coefficients))
        if found.end is End.MAXIMUM
        else objective
    )


def _of_poisson(poisson: Objective, search: Search) -> Learned:
    """Every family of counts starts from it."""

    def work() -> tuple[VariancesByEffect, float, Solution, bool]:
        objective, solution, settled = _learn(poisson, _roughly(poisson, search), search)
        poisson.workspace.once(("maximum", objective.signature, search), lambda: solution)
        return objective.variance_components, objective.excess, solution, settled

    variance_components, excess, solution, settled = poisson.workspace.once(
        ("strengths", poisson.signature, search), work
    )
    return Learned(poisson.with_variance_components(variance_components).restricted(excess=excess), solution, settled)


def _roughly(poisson: Objective, search: Search) -> Solution:
    """Where they are dear, the sparse levels stay at 0, for the first round's quadratic to place."""
    rough, start = poisson.restricted(near_enough=poisson.unit), starts.level_start(poisson)
    if poisson.dear and poisson.model.is_sparse.any():
        found = solve(rough.restricted(free=poisson.free & ~poisson.model.is_sparse), start, search)
        if found.end is End.MAXIMUM:
            return found
        start = found.coefficients
    return solve(rough, start, search)


def _learn(objective: Objective, solution: Solution, search: Search) -> Learned:
    """An overfitted term hides some of the excess variance, so that is measured again after each time it is used."""
    found = _alternate(objective, solution, search)
    for _ in range(3):
        if all(each.prior.variances for each in objective.penalised) or found.solution.end is not End.MAXIMUM:
            break
        excess = excess_between_units(found.objective, found.solution.coefficients)
        if excess < 1.02 * found.objective.excess:
            break
        found = _alternate(found.objective.restricted(excess=excess), found.solution, search)
    return found


def _alternate(objective: Objective, solution: Solution, search: Search) -> Learned:
    newton, iterations, settled, damper = replace(search, method="mle"), 0, not objective.penalised, _Damper()
    # A sketch starts from a neighbour's curves, so one search will do.
    searches, stale = int(search.sketch and objective.dear), SKETCHY if search.sketch else _RECENT
    # A variance between many thin levels moves by far more than the information does, so that must be fresh.
    if delicate := any(each.prior.independent and len(each.columns) >= _MANY_LEVELS for each in objective.penalised):
        stale /= 20
    for number in range(0 if settled else _ROUNDS):
        at, barrier = solution.coefficients, solution.barrier
        recent = objective.restricted(stale=stale)
        if solution.end is not End.MAXIMUM or not (found := posterior_at(recent, at, barrier, tied=False)):
            break
        quadratic, (posterior, predicted_gain) = found[0].quadratic, _climbed(recent, solution, *found)
        # Twice at most, so that a jump or a component on the margin cannot come and go for ever.
        if searches == 0 or (searches == 1 and predicted_gain < _NEARLY):
            searches, before, posterior = searches + 1, posterior.variance_components, _composed(posterior)
            predicted_gain = predicted_gain if posterior.variance_components == before else np.inf
        variance_components = posterior.variance_components
        if number >= _UNDAMPED and predicted_gain < np.inf:
            variance_components, predicted_gain = damper.moved(
                objective.variance_components, variance_components, predicted_gain
            )
        if variance_components is not posterior.variance_components or posterior.quadratic is not quadratic:
            posterior = Posterior(quadratic, variance_components)
        variance_components, mode = monotone.tied(posterior)
        settled = predicted_gain < _SETTLED and all(
            variance_components[key].active_set == own.active_set for key, own in objective.variance_components.items()
        )
        objective, iterations = (
            objective.with_variance_components(variance_components),
            iterations + solution.iterations,
        )
        start = _best_start(objective.restricted(barrier=barrier), at, quadratic.coefficients(mode))
        move = np.abs(quadratic.coefficients(mode) - at).max()
        if objective.dear and move < (_TRUSTED / 50 if delicate else _TRUSTED) and start is not at:
            # That was a Newton step already, and the next round takes another.
            solution, settled = replace(solution, coefficients=start, iterations=1), settled and move < stale
        else:
            solution = solve(
                objective.restricted(near_enough=_ROUGH * objective.unit), starts.inside(objective, start), newton
            )
        if settled:
            break
    while objective.penalised and solution.end is End.MAXIMUM:
        iterations += solution.iterations
        last = objective.restricted(stale=stale) if search.sketch else objective
        solution = solve(last, objective.admitted(solution.coefficients), newton)
        if not (stricter := monotone.with_more_ties(objective, solution.coefficients)):
            break
        objective = stricter
    return Learned(objective, replace(solution, iterations=iterations + solution.iterations), settled)


def _climbed(
    objective: Objective, solution: Solution, posterior: Posterior, kind: InformationKind
) -> tuple[Posterior, float]:
    if objective.excess == 1:
        unseen = posterior.quadratic.memo.once(
            "unseen", None, lambda: _unseen_slopes(objective, solution, posterior, kind)
        )
        return maximise_marginal_likelihood(
            posterior, 4, _SETTLED, unseen, last=not (objective.dear and objective.stale >= SKETCHY)
        )
    # This has the evidence of the whole log-likelihood divided by the excess, as in a quasi-Poisson.
    tempered = replace(posterior.quadratic, linear=posterior.quadratic.linear / objective.excess**0.5)
    return maximise_marginal_likelihood(Posterior(tempered, posterior.variance_components), 4, _SETTLED)


class _Damper:
    """Where the quadratic is a poor guide, the rounds swing to and fro. Each swing halves that variance's steps."""

    def __init__(self) -> None:
        self._last: dict[Key, tuple[Array, Array]] = {}  # each variance's move, and its share of a full step

    def moved(
        self, old: VariancesByEffect, wanted: VariancesByEffect, predicted_gain: float
    ) -> tuple[VariancesByEffect, float]:
        """With what is left of the hope."""
        result, least = dict(wanted), 1.0
        for key, own in wanted.items():
            move = np.subtract(own.variances, old[key].variances)
            last, share = self._last.get(key, (move[:0], move[:0]))
            share = np.where(move * last < 0, share / 2, share) if len(last) == len(move) else np.ones(len(move))
            self._last[key], least = (move, share), min(least, share.min())
            result[key] = replace(own, variances=tuple((old[key].variances + share * move).tolist()))
        return result, predicted_gain * least**2


def _best_start(objective: Objective, *candidates: Array) -> Array:
    """A new tie can put both outside a generalized Poisson's support, where the Poisson's dispersion never is."""
    values = [(objective.value(each), each) for each in map(objective.admitted, candidates)]
    value, start = max(values, key=lambda each: each[0])
    return start if value > -np.inf else np.where(objective.free & ~objective.model.of_mean, 0.0, start)


def posterior_at(
    objective: Objective, at: Array, barrier: float = 0.0, tied: bool = True
) -> tuple[Posterior, InformationKind] | None:
    """With the rule for its information. A thin level's observed information is negative beyond the mean as often as
    not, and the evidence would then grow without end.
    """
    model = objective.model
    variance_components = {
        key: each if tied else replace(each, active_set=()) for key, each in objective.variance_components.items()
    }
    has_classes = any(each.is_class_probability for each in model.family.parameters)
    regular = not model.penalised[~model.of_mean].any() and not has_classes and not model.link.additive
    for kind in (observed, expected) if regular else (expected,):
        with suppress(np.linalg.LinAlgError):
            return Posterior(_quadratic(objective, at, kind, barrier), variance_components), kind
    with suppress(np.linalg.LinAlgError):  # at a limit, the expected information may be past computing
        quadratic = _quadratic(objective, at, observed, barrier)
        values, vectors = np.linalg.eigh(quadratic.information)
        concave = replace(quadratic, information=vectors * np.maximum(values, 0) @ vectors.T, memo=Memo())
        return Posterior(concave, variance_components), observed
    return None


def _quadratic(objective: Objective, at: Array, kind: InformationKind, barrier: float) -> Quadratic:
    objective = objective.restricted(barrier=barrier)
    gradient = objective.unpenalised(at, observed).sums.gradient
    sums, memo, _ = objective.unpenalised(at, kind)
    if not np.isfinite(sums.hessian).all():
        raise np.linalg.LinAlgError
    return Quadratic.of(objective, at, sums._replace(gradient=gradient), memo)


def _composed(posterior: Posterior) -> Posterior:
    for effect in posterior.quadratic.effects:
        if effect.prior.steps and effect.prior.variances is None:
            old = posterior.variance_components[effect.key]
            try:
                if replace(new := select_components(posterior.alone(effect), old), variances=()) != replace(
                    old, variances=()
                ):
                    posterior = Posterior(posterior.quadratic, {**posterior.variance_components, effect.key: new})
            except np.linalg.LinAlgError:
                continue
    return posterior


def _unseen_slopes(
    objective: Objective, solution: Solution, posterior: Posterior, kind: InformationKind
) -> dict[object, float]:
    """A variance moves the mode, and so the information. That part of Laplace's approximation tells over many levels.

    Where a typical level expects hardly a claim, the approximation runs away, and the quadratic alone is the safer.
    """
    slopes: dict[object, float] = {}
    for effect in posterior.quadratic.effects:
        if not _needs_laplace(effect, posterior.quadratic):
            continue
        image = np.zeros(len(posterior.mode))
        image[effect.columns] = posterior.gradient[effect.columns]
        move = image - posterior.solve(posterior.quadratic.times(image))
        move = posterior.quadratic.coefficients(move) - posterior.quadratic.coefficients(0 * move)
        if not (size := 1e4 * np.abs(move).max()):
            continue
        if effect.is_sparse and _is_all_diagonal(objective, posterior):
            ends = (solution.coefficients, solution.coefficients + move / size)
            before, after = (
                objective.blocks.total(Block.own_information, each, kind)[objective.model.is_sparse] for each in ends
            )
            variances = objective.penalty.wide_variances[objective.model.is_sparse]
            slopes[effect.key] = (
                -float(np.log1p(variances * (after - before) / (1 + variances * before)).sum()) * size / 2
            )
        else:
            try:
                at = (
                    objective.unpenalised(solution.coefficients, kind).hessian_at
                    if objective.dear
                    else solution.coefficients
                )
                moved = _quadratic(objective.aside(), at + move / size, kind, solution.barrier)
                change = Posterior(moved, posterior.variance_components).log_determinant - posterior.log_determinant
            except np.linalg.LinAlgError:
                continue
            slopes[effect.key] = -change * size / 2
    return slopes


def _is_all_diagonal(objective: Objective, posterior: Posterior) -> bool:
    """Beside very many levels, the mean's other coefficients add next to nothing to the change. A dispersion's do."""
    sparse_information = posterior.quadratic.sparse_information
    return bool(
        sparse_information
        and sparse_information.approximates
        and sparse_information.coupling is None
        and not objective.model.family.parameters
    )


def _needs_laplace(effect: Penalised, quadratic: Quadratic) -> bool:
    if not effect.prior.independent or effect.prior.variances or len(effect.columns) < _MANY_LEVELS:
        return False
    own = np.concatenate(
        [np.diag(quadratic.information), quadratic.sparse_information.own if quadratic.sparse_information else []]
    )
    return bool(np.median(own[effect.columns]) > _ENOUGH)
