"""Starting a fit from the maximum of a similar one."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import VariancesByEffect
from ratefit.glm.optimise import starts
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.optimise.maximise import maximise_from
from ratefit.glm.optimise.options import SolverOptions
from ratefit.glm.optimise.solution import Solution
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import CoefficientState, FitStatus, FittedModel

CoefficientShift = Mapping[tuple[str, str, str], float]  # of coefficients, by their labels


class WarmStart(NamedTuple):
    fit: FittedModel
    variance_components: VariancesByEffect = MappingProxyType({})  # of penalties that `fit` lacks
    shift: CoefficientShift | None = None  # what the same change of terms did to another fit


def maximise_warm(
    warm_start: WarmStart, objective: Objective, workspace: Workspace, options: SolverOptions
) -> Solution | None:
    """Return the maximum, or None where a cold start is safer: a dispersion at infinity could never come back."""
    fit = warm_start.fit
    if not fit.can_price or fit.null_probes[fit.slice_for("mean").stop :].any() or objective.model.link.is_additive:
        return None
    return maximise_from(objective, _start(warm_start, workspace.evaluator(objective)), workspace, options)


def shift_to(before: FittedModel, objective: Objective, coefficients: Array) -> CoefficientShift:
    """Return the change from a fit's coefficients to some scaled ones of another model."""
    after = dict(zip(objective.model.labels, objective.scaling.unscale(coefficients), strict=True))
    return _between(_by_label(before), after)


def shift_between(before: FittedModel, after: FittedModel) -> CoefficientShift | None:
    plain = before.status == after.status == FitStatus.CONVERGED
    return _between(_by_label(before), _by_label(after)) if plain else None


def _start(warm_start: WarmStart, evaluator: Evaluator) -> Array:
    objective = evaluator.objective
    fit, known = warm_start.fit, _by_label(warm_start.fit)
    if warm_start.shift and evaluator.is_large and fit.status == FitStatus.CONVERGED:
        further = _placed(
            objective, {label: known.get(label, 0.0) + move for label, move in warm_start.shift.items()}, known
        )
        # With a term more, the fit's own coefficients reach its height, and no start should be lower.
        if len(further) < len(known) or evaluator.inexact()(further).value > fit.statistics.log_likelihood:
            return further
    start = _placed(objective, {}, known)
    # A brief fit does not know its balance.
    return (
        start
        if np.isnan(fit.balance)
        else starts.match_total_claims(objective, start, objective.dataset.response * fit.balance)
    )


def _placed(objective: Objective, moved: CoefficientShift, known: CoefficientShift) -> Array:
    values = [moved.get(label, known.get(label, 0.0)) for label in objective.model.labels]
    return objective.project_onto_constraints(
        objective.scaling.scale(np.where(objective.free, values, np.nan_to_num(objective.model.fixed)))
    )


def _by_label(fit: FittedModel) -> CoefficientShift:
    return dict(
        zip(fit.labels, np.where(fit.states == CoefficientState.UNDETERMINED, 0.0, fit.coefficients), strict=True)
    )


def _between(before: CoefficientShift, after: CoefficientShift) -> CoefficientShift:
    return {label: value - before.get(label, 0.0) for label, value in after.items()}
