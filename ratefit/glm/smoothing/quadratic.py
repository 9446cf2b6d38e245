"""The quadratic approximation of a log-likelihood. `marginal_likelihood.py` gives the notation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.information_matrix import InformationMatrix
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.likelihood.penalty import PenalisedEffect
from ratefit.glm.likelihood.reparameterisation import Reparameterisation


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood as b'a - a'Ia / 2, up to a constant, where b is `linear`.

    The vector `a` has a prior coordinate for every coefficient, and is 0 where that is not free. A penalised coordinate
    is measured from 0, where its prior is centred. Any other is measured from the point of the expansion.
    """

    information: InformationMatrix
    linear: Array
    free: Array  # with the coordinates that the present variances hold at 0
    reparameterisation: Reparameterisation
    origin: Array  # the coefficients at a = 0

    @classmethod
    def about_point(
        cls, objective: Objective, point: Array, gradient: Array, information: InformationMatrix
    ) -> "Quadratic":
        """Return the Taylor expansion about a point, from the likelihood's gradient and information there."""
        reparameterisation = objective.reparameterisation
        is_from_zero = objective.model.is_penalised & objective.free
        coordinates = np.where(is_from_zero, reparameterisation.to_prior_coordinates(point), 0.0)
        # The gradient at a = 0 is the gradient at the point, plus I times the point's own coordinates.
        linear = reparameterisation.gradient_to_prior_coordinates(gradient)
        linear += information.times(coordinates, objective.free)
        origin = point - reparameterisation.from_prior_coordinates(coordinates)
        return cls(information, linear, objective.free, reparameterisation, origin)

    @property
    def effects(self) -> Sequence[PenalisedEffect]:
        return self.information.effects

    def information_times(self, vectors: Array) -> Array:
        """Return I v for a vector, or for each column of a matrix."""
        return self.information.times(vectors, self.free)

    def coefficients(self, coordinates: Array) -> Array:
        """Return the model's scaled coefficients at these coordinates."""
        return np.asarray(self.origin + self.reparameterisation.from_prior_coordinates(coordinates))
