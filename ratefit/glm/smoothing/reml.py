"""The strengths of a model's penalties, by marginal likelihood.

Each round climbs to the penalised maximum, takes the likelihood there as quadratic, and moves the strengths on that.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.families.registry import pilot_family
from ratefit.glm.inference.overdispersion import pearson_scale_between_units
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.information import InformationKind, expected, observed
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import EffectKey, PenalisedEffect, VariancesByEffect
from ratefit.glm.linalg.memo import Memo
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.evaluator import Evaluator, HessianCache
from ratefit.glm.optimise.maximise import maximise, solve
from ratefit.glm.optimise.options import Accuracy, SolverOptions
from ratefit.glm.optimise.solution import Solution, Termination
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.smoothing import monotone
from ratefit.glm.smoothing.components import select_components
from ratefit.glm.smoothing.marginal_likelihood import Posterior, maximise_marginal_likelihood
from ratefit.glm.smoothing.quadratic import Quadratic

_ROUNDS, _SETTLED, _NEARLY = 40, 1e-4, 0.5  # the last two are gains in evidence
_UNDAMPED = 8  # rounds
# A Hessian from so near moves the strengths by less than `_SETTLED` leaves them open. The second is for approximate
# fits.
_RECENT, APPROXIMATE_RADIUS = 0.01, 0.04
_TRUSTED = 0.25  # a step up to which the quadratic's maximum needs no climb
_MANY_LEVELS, _ENOUGH = 30, 1.0  # levels, and the information in a typical one


class Learned(NamedTuple):
    objective: Objective
    solution: Solution
    settled: bool = True


def estimate_variance_components(
    objective: Objective, workspace: Workspace, options: SolverOptions, warm: Solution | None = None
) -> Learned:
    """Return the objective at the REML estimates, and its maximum. `warm` is a maximum under its present variances."""
    if objective.model.family.sensitive_to_large_values:
        objective = _allowing_for_tails(objective, workspace)
        return _learn(objective, warm or maximise(objective, workspace, options), workspace, options)
    if warm:
        return _learn(objective, warm, workspace, options)
    if not (pilot := pilot_family(objective.model.family)):
        return _of_poisson(objective, workspace, options)
    simpler = _of_poisson(workspace.objective_for_family(objective, pilot), workspace, SolverOptions())
    objective = objective.with_variance_components(simpler.objective.variance_components)
    return _learn(objective, maximise(objective, workspace, options), workspace, options)


def _allowing_for_tails(objective: Objective, workspace: Workspace) -> Objective:
    """Measured without the penalised terms, which would take up the largest claims and so hide their scatter."""
    if all(each.prior.variances for each in objective.penalised_effects):
        return objective
    plain = replace(objective, free=objective.free & ~objective.model.is_penalised)
    found = solve(plain, starts.from_flat_rate(plain), workspace, SolverOptions())
    return (
        replace(objective, pearson_scale=pearson_scale_between_units(plain, found.coefficients))
        if found.termination is Termination.MAXIMUM
        else objective
    )


def _of_poisson(poisson: Objective, workspace: Workspace, options: SolverOptions) -> Learned:
    """Every family of counts starts from it."""

    def work() -> tuple[VariancesByEffect, float, Solution, bool]:
        objective, solution, settled = _learn(poisson, _roughly(poisson, workspace, options), workspace, options)
        workspace.get_or_compute(("maximum", objective.signature, options), lambda: solution)
        return objective.variance_components, objective.pearson_scale, solution, settled

    variance_components, excess, solution, settled = workspace.get_or_compute(
        ("strengths", poisson.signature, options), work
    )
    objective = replace(poisson.with_variance_components(variance_components), pearson_scale=excess)
    return Learned(objective, solution, settled)


def _roughly(poisson: Objective, workspace: Workspace, options: SolverOptions) -> Solution:
    """Return a starting point for REML.

    If the Hessian is costly, the sparse random effects are held at 0. The first REML step estimates them.
    """
    options, start = options.with_accuracy(Accuracy.START), starts.flat_rate_start(poisson)
    if workspace.evaluator(poisson).hessian_is_costly and poisson.model.is_sparse.any():
        found = solve(replace(poisson, free=poisson.free & ~poisson.model.is_sparse), start, workspace, options)
        if found.termination is Termination.MAXIMUM:
            return found
        start = found.coefficients
    return solve(poisson, start, workspace, options)


def _learn(objective: Objective, solution: Solution, workspace: Workspace, options: SolverOptions) -> Learned:
    """An overfitted term hides some of the excess variance, so that is measured again after each time it is used."""
    found = _alternate(objective, solution, workspace, options)
    for _ in range(3):
        if (
            all(each.prior.variances for each in objective.penalised_effects)
            or found.solution.termination is not Termination.MAXIMUM
        ):
            break
        excess = pearson_scale_between_units(found.objective, found.solution.coefficients)
        if excess < 1.02 * found.objective.pearson_scale:
            break
        found = _alternate(replace(found.objective, pearson_scale=excess), found.solution, workspace, options)
    return found


def _alternate(objective: Objective, solution: Solution, workspace: Workspace, options: SolverOptions) -> Learned:
    newton, iterations, settled, damper = replace(options, method="mle"), 0, not objective.penalised_effects, _Damper()
    approximate, costly = options.accuracy.is_approximate_fit, workspace.evaluator(objective).hessian_is_costly
    # An approximate fit starts from a similar fit's curves, so one search for jumps will do.
    searches, reuse_radius = int(approximate and costly), APPROXIMATE_RADIUS if approximate else _RECENT
    # A variance between many thin levels moves by far more than the information does, so that must be fresh.
    if delicate := any(
        each.prior.is_independent and len(each.columns) >= _MANY_LEVELS for each in objective.penalised_effects
    ):
        reuse_radius /= 20
    for number in range(0 if settled else _ROUNDS):
        at, barrier = solution.coefficients, solution.barrier
        recent = workspace.evaluator(objective).reusing_hessians(reuse_radius)
        if solution.termination is not Termination.MAXIMUM or not (
            found := posterior_at(recent, at, barrier, tied=False)
        ):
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
        start = _best_start(workspace.evaluator(objective).with_barrier(barrier), at, quadratic.coefficients(mode))
        move = np.abs(quadratic.coefficients(mode) - at).max()
        if costly and move < (_TRUSTED / 50 if delicate else _TRUSTED) and start is not at:
            # That was a Newton step already, and the next round takes another.
            solution, settled = replace(solution, coefficients=start, iterations=1), settled and move < reuse_radius
        else:
            solution = solve(
                objective, starts.make_feasible(objective, start), workspace, newton.with_accuracy(Accuracy.REML_ROUND)
            )
        if settled:
            break
    while objective.penalised_effects and solution.termination is Termination.MAXIMUM:
        iterations += solution.iterations
        solution = solve(objective, objective.project_onto_constraints(solution.coefficients), workspace, newton)
        if not (stricter := monotone.with_more_ties(objective, solution.coefficients)):
            break
        objective = stricter
    return Learned(objective, replace(solution, iterations=iterations + solution.iterations), settled)


def _climbed(
    evaluator: Evaluator, solution: Solution, posterior: Posterior, kind: InformationKind
) -> tuple[Posterior, float]:
    objective = evaluator.objective
    if objective.pearson_scale == 1:
        unseen = posterior.quadratic.memo.get_or_compute(
            "unseen", None, lambda: _unseen_slopes(evaluator, solution, posterior, kind)
        )
        return maximise_marginal_likelihood(
            posterior,
            4,
            _SETTLED,
            unseen,
            last=not (evaluator.hessian_is_costly and evaluator.hessian_reuse_radius >= APPROXIMATE_RADIUS),
        )
    # This has the evidence of the whole log-likelihood divided by the excess, as in a quasi-Poisson.
    tempered = replace(posterior.quadratic, linear=posterior.quadratic.linear / objective.pearson_scale**0.5)
    return maximise_marginal_likelihood(Posterior(tempered, posterior.variance_components), 4, _SETTLED)


class _Damper:
    """Where the quadratic is a poor guide, the rounds swing to and fro. Each swing halves that variance's steps."""

    def __init__(self) -> None:
        self._last: dict[EffectKey, tuple[Array, Array]] = {}  # each variance's move, and its share of a full step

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


def _best_start(evaluator: Evaluator, *candidates: Array) -> Array:
    """A new tie can put both outside a generalized Poisson's support, where the Poisson's dispersion never is."""
    objective = evaluator.objective
    values = [(evaluator.value(each), each) for each in map(objective.project_onto_constraints, candidates)]
    value, start = max(values, key=lambda each: each[0])
    return start if value > -np.inf else np.where(objective.free & ~objective.model.is_mean, 0.0, start)


def posterior_at(
    evaluator: Evaluator, at: Array, barrier: float = 0.0, tied: bool = True
) -> tuple[Posterior, InformationKind] | None:
    """With the rule for its information. A thin level's observed information is negative beyond the mean as often as
    not, and the evidence would then grow without end.
    """
    objective, model = evaluator.objective, evaluator.objective.model
    variance_components = {
        key: each if tied else replace(each, active_set=()) for key, each in objective.variance_components.items()
    }
    has_classes = any(each.is_class_probability for each in model.family.parameters)
    regular = not model.is_penalised[~model.is_mean].any() and not has_classes and not model.link.is_additive
    for kind in (observed, expected) if regular else (expected,):
        with suppress(np.linalg.LinAlgError):
            return Posterior(_quadratic(evaluator, at, kind, barrier), variance_components), kind
    with suppress(np.linalg.LinAlgError):  # at a limit, the expected information may be past computing
        quadratic = _quadratic(evaluator, at, observed, barrier)
        values, vectors = np.linalg.eigh(quadratic.information)
        concave = replace(quadratic, information=vectors * np.maximum(values, 0) @ vectors.T, memo=Memo())
        return Posterior(concave, variance_components), observed
    return None


def _quadratic(evaluator: Evaluator, at: Array, kind: InformationKind, barrier: float) -> Quadratic:
    evaluator = evaluator.with_barrier(barrier)
    gradient = evaluator.unpenalised(at, observed).sums.gradient
    sums, memo, _ = evaluator.unpenalised(at, kind)
    if not np.isfinite(sums.hessian).all():
        raise np.linalg.LinAlgError
    return Quadratic.of(evaluator.objective, at, sums._replace(gradient=gradient), memo)


def _composed(posterior: Posterior) -> Posterior:
    for effect in posterior.quadratic.effects:
        if effect.prior.difference_count and effect.prior.variances is None:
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
    evaluator: Evaluator, solution: Solution, posterior: Posterior, kind: InformationKind
) -> dict[object, float]:
    """A variance moves the mode, and so the information. That part of Laplace's approximation tells over many levels.

    Where a typical level expects hardly a claim, the approximation runs away, and the quadratic alone is the safer.
    """
    objective, slopes = evaluator.objective, dict[object, float]()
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
                objective.blocks.total(LikelihoodBlock.information_diagonal, each, kind)[objective.model.is_sparse]
                for each in ends
            )
            variances = objective.penalty.wide_variances[objective.model.is_sparse]
            slopes[effect.key] = (
                -float(np.log1p(variances * (after - before) / (1 + variances * before)).sum()) * size / 2
            )
        else:
            try:
                at = solution.coefficients
                if evaluator.hessian_is_costly:
                    at = evaluator.unpenalised(at, kind).hessian_at
                # This pass is not on the way, and must neither use the last Hessian nor replace it.
                moved = _quadratic(replace(evaluator, cache=HessianCache()), at + move / size, kind, solution.barrier)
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


def _needs_laplace(effect: PenalisedEffect, quadratic: Quadratic) -> bool:
    if not effect.prior.is_independent or effect.prior.variances or len(effect.columns) < _MANY_LEVELS:
        return False
    own = np.concatenate(
        [np.diag(quadratic.information), quadratic.sparse_information.own if quadratic.sparse_information else []]
    )
    return bool(np.median(own[effect.columns]) > _ENOUGH)
