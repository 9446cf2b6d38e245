"""How much care the rounds of REML take: when they compute a Hessian, select components, and stop."""

from typing import NamedTuple

import numpy as np

from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.optimise.evaluator import (
    APPROXIMATE_REDUCED_REUSE_RADIUS,
    APPROXIMATE_REUSE_RADIUS,
    Evaluator,
    reduced_reuse_radius,
)
from ratefit.glm.optimise.options import Accuracy
from ratefit.glm.smoothing.laplace import MANY_LEVELS

# Predicted gains in log marginal likelihood: at which REML has converged, and at which it is near enough to select the
# components a second time.
_TOLERANCE = 1e-4
_NEARLY_CONVERGED = 0.5
_REUSE_RADIUS = 0.01  # a Hessian from this near moves the variances by less than `_TOLERANCE` leaves them uncertain
TRUST_RADIUS = 0.25  # the quadratic's maximum is taken as the true one if it moves no coefficient by more than this

# A reduced model's gain is a sum over many more variances, and each of its steps costs far more. So its tolerance
# grows with the cube of its size, from the usual one to this maximum.
_MAX_REDUCED_TOLERANCE = 5e-3
_ROUGH_REDUCED_TOLERANCE = 0.1
_REDUCED_TRUST_RADIUS = 2.0


class Care(NamedTuple):
    """The accuracy of one round."""

    reuse_radius: float  # how far the coefficients may move before a costly Hessian is computed again
    tolerance: float  # the predicted gain at which its steps end


class Schedule(NamedTuple):
    """The plan of one run of rounds. Components are selected twice at most, so that none can come and go for ever."""

    early: Care  # until the components have been selected for the last time
    final: Care
    trust_radius: float
    selections: tuple[float, ...]  # for each selection of components, the predicted gain below which it is made
    is_from_flat: bool = False  # the first round is at flat curves

    @classmethod
    def for_evaluator(cls, evaluator: Evaluator, accuracy: Accuracy) -> "Schedule":
        objective = evaluator.objective
        if objective.is_reduced:
            return cls._for_reduced(objective, accuracy)
        selections: tuple[float, ...] = (np.inf, _NEARLY_CONVERGED)
        if accuracy.is_approximate_fit and evaluator.hessian_is_costly:
            selections = selections[1:]  # it starts from the curves of a similar fit
        reuse_radius = APPROXIMATE_REUSE_RADIUS if accuracy.is_approximate_fit else _REUSE_RADIUS
        trust_radius = TRUST_RADIUS
        effects = objective.penalised_effects
        # The variance between many low-volume levels changes by far more than the information does.
        if any(effect.prior.is_independent and len(effect.columns) >= MANY_LEVELS for effect in effects):
            reuse_radius, trust_radius = reuse_radius / 20, trust_radius / 50
        care = Care(reuse_radius, _TOLERANCE)
        return cls(care, care, trust_radius, selections)

    @classmethod
    def _for_reduced(cls, objective: Objective, accuracy: Accuracy) -> "Schedule":
        """Return a schedule that spends no Hessian on a maximum whose variances are about to change.

        A fit that is only to be ranked keeps the components that it starts with, if they have been selected.
        """
        estimates = objective.variance_components
        reducible = objective.likelihood.reducible_effects
        is_from_flat = not any(any(estimates[effect.key].variances) for effect in reducible)
        # A curve that is still at its starting variances has not had its components selected.
        has_new_curve = any(
            estimates[effect.key] == effect.starting_variances
            for effect in objective.penalised_effects
            if effect.prior.difference_count and not effect.prior.variances
        )
        first_selection = (np.inf,) if is_from_flat or has_new_curve else ()
        if accuracy is Accuracy.CRITERIA:
            care = Care(APPROXIMATE_REDUCED_REUSE_RADIUS, _NEARLY_CONVERGED)
            return cls(care, care, _REDUCED_TRUST_RADIUS, first_selection, is_from_flat)
        rough = Care(APPROXIMATE_REDUCED_REUSE_RADIUS, _ROUGH_REDUCED_TOLERANCE)
        tolerance = min(_TOLERANCE * objective.model.relative_width**3, _MAX_REDUCED_TOLERANCE)
        final = rough if accuracy.is_approximate_fit else Care(reduced_reuse_radius(objective), tolerance)
        return cls(rough, final, _REDUCED_TRUST_RADIUS, (*first_selection, _NEARLY_CONVERGED), is_from_flat)
