"""The strengths of a model's penalties, by marginal likelihood.

Each round climbs to the penalised maximum, takes the likelihood there as quadratic, and moves the strengths on that.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.engine import monotone, starts
from ratefit.engine.block import Block
from ratefit.engine.curves import composed
from ratefit.engine.evidence import Posterior, climb
from ratefit.engine.information import Rule, expected, observed
from ratefit.engine.maximum import maximise, solve
from ratefit.engine.memo import Memo
from ratefit.engine.objective import Objective
from ratefit.engine.penalty import Key, Penalised, Strengths
from ratefit.engine.quadratic import Quadratic
from ratefit.engine.scatter import excess_between_units
from ratefit.engine.solution import End, Search, Solution
from ratefit.families.registry import POISSON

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


def learn_strengths(objective: Objective, search: Search, warm: Solution | None = None) -> Learned:
    """`warm` is a maximum under the objective's present strengths."""
    if objective.model.family.of_costs:
        objective = _allowing_for_tails(objective)
        return _learn(objective, warm or maximise(objective, search), search)
    if warm:
        return _learn(objective, warm, search)
    if objective.model.family.parameters:
        objective = objective.with_strengths(_of_poisson(objective.under(POISSON), Search()).objective.strengths)
        return _learn(objective, maximise(objective, search), search)
    return _of_poisson(objective, search)


def _allowing_for_tails(objective: Objective) -> Objective:
    """Measured without the penalised terms, which would take up the largest claims and so hide their scatter."""
    if all(each.prior.variances for each in objective.penalised):
        return objective
    plain = objective.restricted(free=objective.free & ~objective.model.penalised)
    found = solve(plain, starts.level_costs(plain), Search())
    return (
        objective.restricted(excess=excess_between_units(plain, found.coefficients))
        if found.end is End.MAXIMUM
        else objective
    )


def _of_poisson(poisson: Objective, search: Search) -> Learned:
    """Every family of counts starts from it."""

    def work() -> tuple[Strengths, float, Solution, bool]:
        objective, solution, settled = _learn(poisson, _roughly(poisson, search), search)
        poisson.workspace.once(("maximum", objective.signature, search), lambda: solution)
        return objective.strengths, objective.excess, solution, settled

    strengths, excess, solution, settled = poisson.workspace.once(("strengths", poisson.signature, search), work)
    return Learned(poisson.with_strengths(strengths).restricted(excess=excess), solution, settled)


def _roughly(poisson: Objective, search: Search) -> Solution:
    """Where they are dear, the wide levels stay at 0, for the first round's quadratic to place."""
    rough, start = poisson.restricted(near_enough=poisson.unit), starts.level_start(poisson)
    if poisson.dear and poisson.model.wide.any():
        found = solve(rough.restricted(free=poisson.free & ~poisson.model.wide), start, search)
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
        quadratic, (posterior, hope) = found[0].quadratic, _climbed(recent, solution, *found)
        # Twice at most, so that a jump or a component on the margin cannot come and go for ever.
        if searches == 0 or (searches == 1 and hope < _NEARLY):
            searches, before, posterior = searches + 1, posterior.strengths, _composed(posterior)
            hope = hope if posterior.strengths == before else np.inf
        strengths = posterior.strengths
        if number >= _UNDAMPED and hope < np.inf:
            strengths, hope = damper.moved(objective.strengths, strengths, hope)
        if strengths is not posterior.strengths or posterior.quadratic is not quadratic:
            posterior = Posterior(quadratic, strengths)
        strengths, mode = monotone.tied(posterior)
        settled = hope < _SETTLED and all(strengths[key].ties == own.ties for key, own in objective.strengths.items())
        objective, iterations = objective.with_strengths(strengths), iterations + solution.iterations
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


def _climbed(objective: Objective, solution: Solution, posterior: Posterior, rule: Rule) -> tuple[Posterior, float]:
    if objective.excess == 1:
        unseen = posterior.quadratic.memo.once(
            "unseen", None, lambda: _unseen_slopes(objective, solution, posterior, rule)
        )
        return climb(posterior, 4, _SETTLED, unseen, last=not (objective.dear and objective.stale >= SKETCHY))
    # This has the evidence of the whole log-likelihood divided by the excess, as in a quasi-Poisson.
    tempered = replace(posterior.quadratic, linear=posterior.quadratic.linear / objective.excess**0.5)
    return climb(Posterior(tempered, posterior.strengths), 4, _SETTLED)


class _Damper:
    """Where the quadratic is a poor guide, the rounds swing to and fro. Each swing halves that variance's steps."""

    def __init__(self) -> None:
        self._last: dict[Key, tuple[Array, Array]] = {}  # each variance's move, and its share of a full step

    def moved(self, old: Strengths, wanted: Strengths, hope: float) -> tuple[Strengths, float]:
        """With what is left of the hope."""
        result, least = dict(wanted), 1.0
        for key, own in wanted.items():
            move = np.subtract(own.variances, old[key].variances)
            last, share = self._last.get(key, (move[:0], move[:0]))
            share = np.where(move * last < 0, share / 2, share) if len(last) == len(move) else np.ones(len(move))
            self._last[key], least = (move, share), min(least, share.min())
            result[key] = replace(own, variances=tuple((old[key].variances + share * move).tolist()))
        return result, hope * least**2


def _best_start(objective: Objective, *candidates: Array) -> Array:
    """A new tie can put both outside a generalized Poisson's support, where the Poisson's dispersion never is."""
    heights = [(objective.height(each), each) for each in map(objective.admitted, candidates)]
    height, start = max(heights, key=lambda each: each[0])
    return start if height > -np.inf else np.where(objective.free & ~objective.model.of_mean, 0.0, start)


def posterior_at(
    objective: Objective, at: Array, barrier: float = 0.0, tied: bool = True
) -> tuple[Posterior, Rule] | None:
    """With the rule for its information. A thin level's observed information is negative beyond the mean as often as
    not, and the evidence would then grow without end.
    """
    model = objective.model
    strengths = {key: each if tied else replace(each, ties=()) for key, each in objective.strengths.items()}
    regular = not model.penalised[~model.of_mean].any() and "zero" not in model.layouts and not model.link.additive
    for rule in (observed, expected) if regular else (expected,):
        with suppress(np.linalg.LinAlgError):
            return Posterior(_quadratic(objective, at, rule, barrier), strengths), rule
    with suppress(np.linalg.LinAlgError):  # at a limit, the expected information may be past computing
        quadratic = _quadratic(objective, at, observed, barrier)
        values, vectors = np.linalg.eigh(quadratic.information)
        concave = replace(quadratic, information=vectors * np.maximum(values, 0) @ vectors.T, memo=Memo())
        return Posterior(concave, strengths), observed
    return None


def _quadratic(objective: Objective, at: Array, rule: Rule, barrier: float) -> Quadratic:
    objective = objective.restricted(barrier=barrier)
    gradient = objective.unpenalised(at, observed).sums.gradient
    sums, memo, _ = objective.unpenalised(at, rule)
    if not np.isfinite(sums.hessian).all():
        raise np.linalg.LinAlgError
    return Quadratic.of(objective, at, sums._replace(gradient=gradient), memo)


def _composed(posterior: Posterior) -> Posterior:
    for effect in posterior.quadratic.effects:
        if effect.prior.steps and effect.prior.variances is None:
            old = posterior.strengths[effect.key]
            try:
                if replace(new := composed(posterior.alone(effect), old), variances=()) != replace(old, variances=()):
                    posterior = Posterior(posterior.quadratic, {**posterior.strengths, effect.key: new})
            except np.linalg.LinAlgError:
                continue
    return posterior


def _unseen_slopes(objective: Objective, solution: Solution, posterior: Posterior, rule: Rule) -> dict[object, float]:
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
        if effect.wide and _is_all_diagonal(objective, posterior):
            ends = (solution.coefficients, solution.coefficients + move / size)
            before, after = (
                objective.blocks.total(Block.own_information, each, rule)[objective.model.wide] for each in ends
            )
            variances = objective.penalty.wide_variances[objective.model.wide]
            slopes[effect.key] = (
                -float(np.log1p(variances * (after - before) / (1 + variances * before)).sum()) * size / 2
            )
        else:
            try:
                at = (
                    objective.unpenalised(solution.coefficients, rule).bent_at
                    if objective.dear
                    else solution.coefficients
                )
                moved = _quadratic(objective.aside(), at + move / size, rule, solution.barrier)
                change = Posterior(moved, posterior.strengths).log_determinant - posterior.log_determinant
            except np.linalg.LinAlgError:
                continue
            slopes[effect.key] = -change * size / 2
    return slopes


def _is_all_diagonal(objective: Objective, posterior: Posterior) -> bool:
    """Beside very many levels, the mean's other coefficients add next to nothing to the change. A dispersion's do."""
    border = posterior.quadratic.border
    return bool(border and border.approximates and border.coupling is None and not objective.model.family.parameters)


def _needs_laplace(effect: Penalised, quadratic: Quadratic) -> bool:
    if not effect.prior.independent or effect.prior.variances or len(effect.columns) < _MANY_LEVELS:
        return False
    own = np.concatenate([np.diag(quadratic.information), quadratic.border.own if quadratic.border else []])
    return bool(np.median(own[effect.columns]) > _ENOUGH)
