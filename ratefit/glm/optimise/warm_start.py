"""Warm starts: starting a fit from the maximum of a similar one, whose coefficients are matched by their labels."""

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

_ByLabel = Mapping[tuple[str, str, str], float]  # by a coefficient's parameter, term and level
CoefficientShift = _ByLabel  # the change in each coefficient from one fit to another


class WarmStart(NamedTuple):
    """A similar model's fit, with any further guesses for the model that starts from it."""

    fit: FittedModel
    variance_components: VariancesByEffect = MappingProxyType({})  # of penalised effects that `fit` lacks
    shift: CoefficientShift | None = None  # what the same change of terms did to an earlier fit


def maximise_warm(
    warm_start: WarmStart, objective: Objective, workspace: Workspace, options: SolverOptions
) -> Solution | None:
    """Return the maximum from a warm start, or None where a cold start is safer."""
    fit = warm_start.fit
    # A dispersion that has run off to infinity has no gradient left, and so could never come back.
    has_dispersion_at_infinity = fit.null_probes[fit.slice_for("mean").stop :].any()
    if not fit.can_price or has_dispersion_at_infinity or objective.model.link.is_additive:
        return None
    return maximise_from(objective, _starting_point(warm_start, workspace.evaluator(objective)), workspace, options)


def shift_to(before: FittedModel, objective: Objective, coefficients: Array) -> CoefficientShift:
    """Return the change from a fit's coefficients to some scaled coefficients of another model."""
    after = dict(zip(objective.model.labels, objective.scaling.unscale(coefficients), strict=True))
    return _difference(_coefficients_by_label(before), after)


def shift_between(before: FittedModel, after: FittedModel) -> CoefficientShift | None:
    """Return the change in the coefficients between two fits, or None unless both converged to interior maxima."""
    if not before.status == after.status == FitStatus.CONVERGED:
        return None
    return _difference(_coefficients_by_label(before), _coefficients_by_label(after))


def _starting_point(warm_start: WarmStart, evaluator: Evaluator) -> Array:
    """Return the fit's coefficients plus the shift, if that helps; or else the fit's own, at its total of claims."""
    objective, fit = evaluator.objective, warm_start.fit
    known = _coefficients_by_label(fit)
    if warm_start.shift and evaluator.is_large and fit.status == FitStatus.CONVERGED:
        moved = {label: known.get(label, 0.0) + change for label, change in warm_start.shift.items()}
        shifted = _scaled_point(objective, {**known, **moved})
        # If a term is added, the fit's own coefficients already reach its log-likelihood, so the shift must beat that.
        has_fewer_terms = len(shifted) < len(known)
        if has_fewer_terms or evaluator.inexact()(shifted).value > fit.statistics.log_likelihood:
            return shifted
    start = _scaled_point(objective, known)
    if fit.family.name != objective.model.family.name:  # only the mean carries over
        return starts.from_mean(objective, start[objective.model.is_mean])
    if np.isnan(fit.balance):  # a fit that was wanted only for its criteria has no expected claims
        return start
    return starts.match_total_claims(objective, start, objective.dataset.response * fit.balance)


def _scaled_point(objective: Objective, values: _ByLabel) -> Array:
    """Return the scaled coefficients with these values, with 0 for any other that is free."""
    free_values = [values.get(label, 0.0) for label in objective.model.labels]
    coefficients = np.where(objective.free, free_values, np.nan_to_num(objective.model.fixed))
    return objective.project_onto_constraints(objective.scaling.scale(coefficients))


def _coefficients_by_label(fit: FittedModel) -> _ByLabel:
    """Return a fit's coefficients, with 0 for any that is not estimable."""
    values = np.where(fit.states == CoefficientState.UNDETERMINED, 0.0, fit.coefficients)
    return dict(zip(fit.labels, values, strict=True))


def _difference(before: _ByLabel, after: _ByLabel) -> CoefficientShift:
    return {label: value - before.get(label, 0.0) for label, value in after.items()}
