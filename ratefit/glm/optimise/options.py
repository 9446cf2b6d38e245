"""What a solver is asked to do. None of it changes the objective."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np


class Accuracy(Enum):
    """How near to the maximum a solver must come, named by what the result is for. This is the only such control."""

    EXACT = auto()  # to the config's `tolerance`
    FORECASTS = auto()  # the coefficients may be out by a ten-thousandth of their standard errors
    CRITERIA = auto()  # only the log-likelihood is wanted, and it may be out by 1e-4
    # The rest are for intermediate results.
    REML_ROUND = auto()  # the variance components will change again
    SUBSAMPLE = auto()  # the records are a sample, whose own noise is far larger
    SCREENING = auto()  # enough to tell whether a local maximum could be the highest
    START = auto()  # a starting point for REML

    @property
    def is_approximate_fit(self) -> bool:
        """Whether the result is a fit that lacks only its last digits."""
        return self in (Accuracy.FORECASTS, Accuracy.CRITERIA)

    @property
    def stopping_decrement(self) -> float:
        """The Newton decrement at which an intermediate result is reached, in weights of one record; 0 for a fit."""
        return _STOPPING_DECREMENTS.get(self, 0.0)


_STOPPING_DECREMENTS = {
    Accuracy.REML_ROUND: 1e-3,
    Accuracy.SUBSAMPLE: 0.02,
    Accuracy.SCREENING: 0.05,
    Accuracy.START: 1.0,
}


@dataclass(frozen=True)
class SolverOptions:
    """The settings of one run of a solver. `tolerance` is the Newton decrement at which a fit has converged."""

    method: str = "mle"
    max_iterations: int = 500
    tolerance: float = 1e-8
    accuracy: Accuracy = Accuracy.EXACT
    cutoff: float = -np.inf  # the solver ends as PRUNED once it has no prospect of reaching this value

    def with_accuracy(self, accuracy: Accuracy) -> "SolverOptions":
        """Return the same options at another accuracy."""
        return replace(self, accuracy=accuracy)

    def after_iterations(self, iterations: int) -> "SolverOptions":
        """Return the options for going on, once some iterations are used up."""
        return replace(self, max_iterations=self.max_iterations - iterations)

    def without_cutoff(self) -> "SolverOptions":
        return replace(self, cutoff=-np.inf)
