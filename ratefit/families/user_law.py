"""A mixed Poisson family from a user's own mixing density."""

import os
import re
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.errors import RatefitError, quoted
from ratefit.families.counts.mixed_poisson import MixedPoisson
from ratefit.families.mixing import quadrature
from ratefit.families.mixing.grid import integration_range
from ratefit.families.mixing.laws import MixingLaw
from ratefit.families.parameters import LOG, Parameter
from ratefit.families.registry import FAMILIES
from ratefit.wording import argument

LogDensity = Callable[[Array, Array], Array]

_NEAR_POISSON_VARIANCE = 1e-5  # below this variance of z, a power of phi is used in place of the user's formula
# These are the errors allowed in the integral of the density, in its mean, and in a log probability by quadrature.
_INTEGRAL_TOLERANCE = 1e-6
_MEAN_TOLERANCE = 1e-4
_LOG_PROBABILITY_TOLERANCE = 1e-6
_SMALL_VARIANCE = 0.05  # A dispersion that is not estimable, with a variance of z below this, is at the Poisson limit.
_SEARCH_STEP = 0.25  # in psi, in the search for the Poisson limit
_BATCH_SIZE = 100  # values of psi that are integrated together
_TEST_RECORDS = ((0.0, -2.0), (1.0, -2.0), (4.0, 0.0), (2.0, 2.0))  # claims and log mean, to check the quadrature at


def mixed_poisson(name: str, log_density: LogDensity, *, start: float = 1.0) -> MixedPoisson:
    """Return a mixed Poisson family to list under `family`. It works with both solvers, premiums and bonus-malus.

    `log_density(z, phi)` is the log of a smooth density on z > 0 with a single mode and mean 1, for any phi > 0. It
    takes NumPy arrays that broadcast. `start` is a phi at which z has a variance of about 0.1 to 2.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]{0,40}", name) or name.lower() in FAMILIES:
        raise RatefitError(f"{quoted(name)} cannot name a new family. Use one word that is not a built-in family.")
    if not 0 < start < np.inf:
        raise RatefitError(f"The mixing distribution {quoted(name)} needs a positive `start`.")
    law = UserLaw(log_density, float(np.log(start)))
    for factor in (1.0, 0.7, 1.4):
        try:
            fault = law.validate(law.start_psi + np.log(factor))
        except (TypeError, ValueError) as error:
            fault = f"its log-density failed on arrays ({error})"
        if fault:
            raise RatefitError(
                f"The mixing distribution {quoted(name)} is refused: {fault}.\n"
                "Give the log of a smooth density on z > 0 that has mean 1 for every phi > 0."
            )
    law.find_poisson_limit()
    family = user_family(name, law)
    family.nests = ("poisson",) if np.isinf(law.parameter.null_value) else ()
    return family


def user_family(name: str, law: MixingLaw) -> MixedPoisson:
    return MixedPoisson(name, name, "mu + mu^2 Var(z)", law)


class _LawMoments(NamedTuple):
    """The integral of a density, and the mean and variance of z, at each of some values of psi."""

    total: Array
    mean: Array
    variance: Array


class _PointNearPoisson(NamedTuple):
    """A value of psi at which z hardly varies, from which smaller variances are extrapolated."""

    psi: float
    variance: float


class UserLaw(MixingLaw):
    """A mixing law that is known only by its log-density. Its variance and its Poisson limit are found numerically."""

    negligible_effect = _NEAR_POISSON_VARIANCE

    def __init__(self, log_density: LogDensity, start_psi: float) -> None:
        self._log_density = log_density
        self._key = os.urandom(16)
        self._near_poisson: _PointNearPoisson | None = None
        self.start_psi = start_psi
        self.parameter = Parameter("dispersion", LOG, null_value=np.nan, bounds=(start_psi - 30, start_psi + 30))

    @property
    def key(self) -> Hashable:
        return self._key

    def log_density(self, u: Array, psi: Array) -> Array:
        # The user gives the density of z = e^u, so the Jacobian adds u.
        with np.errstate(all="ignore"):
            return np.asarray(self._log_density(np.exp(u), np.exp(psi)) + u, dtype=float)

    def variance(self, psi: Array) -> Array:
        """Return the variance of z by numerical integration, or by extrapolation where it is nearly 0."""
        distinct, index = np.unique(psi, return_inverse=True)
        result = np.full(len(distinct), np.nan)
        if self._near_poisson:
            result = self._near_poisson.variance * np.exp(self.variance_power * (distinct - self._near_poisson.psi))
        to_integrate = np.flatnonzero(~(result < _NEAR_POISSON_VARIANCE) & np.isfinite(distinct))
        for start in range(0, len(to_integrate), _BATCH_SIZE):
            batch = to_integrate[start : start + _BATCH_SIZE]
            result[batch] = self._moments(distinct[batch]).variance
        return result[index]

    def starting_value(self, variance: float) -> float:
        """Return the psi, on a grid around the user's start, at which the variance of z is closest to this one."""
        candidates = self.start_psi + np.linspace(-6, 6, 49)
        with np.errstate(all="ignore"):
            distance = np.abs(np.log(self.variance(candidates) / variance))
        if not np.isfinite(distance).any():
            return self.start_psi
        return float(candidates[np.argmin(np.nan_to_num(distance, nan=np.inf))])

    def signature(self) -> list[float]:
        return [float(value) for value in self.log_density(np.array([-0.5, 0.1, 0.9]), np.array(0.0))]

    def validate(self, psi: float) -> str | None:
        """Return a fault unless the density integrates to 1, has mean 1, and is integrated well by the quadrature."""
        psi_array = np.array([psi])
        if self._near_poisson and self.variance(psi_array)[0] < _NEAR_POISSON_VARIANCE:
            return None
        where = f"at phi = {np.exp(psi):.4g}"
        (total,), (mean,), _ = self._moments(psi_array)
        if not abs(total - 1) < _INTEGRAL_TOLERANCE:
            return f"{where} its density integrates to {total:.6g}, not 1"
        if not abs(mean - 1) < _MEAN_TOLERANCE:
            return f"{where} its mean is {mean:.6g}, not 1"
        (u,), (mass,) = self._reference_rule(psi_array)
        for claims, log_mean in _TEST_RECORDS:
            with np.errstate(all="ignore"):
                (by_quadrature,) = quadrature.log_probability(self, np.array([claims]), np.array([log_mean]), psi_array)
            terms = mass * np.exp(claims * (u + log_mean) - np.exp(u + log_mean)) / np.prod(np.arange(1, claims + 1))
            if not abs(by_quadrature - np.log(terms.sum())) < _LOG_PROBABILITY_TOLERANCE:
                return f"{where} it is not smooth and single-peaked enough to be integrated accurately"
        return None

    def find_poisson_limit(self) -> None:
        """Find at which end of phi's range the variance of z falls to 0, and set `parameter` to that limit.

        A fit can then end there with the status `boundary`. If neither end is such a limit, nothing changes.
        """
        for direction in (-1.0, 1.0):
            psi = self.start_psi + direction * np.arange(0, 30, _SEARCH_STEP)
            total, _, variance = self._moments(psi)
            integrates_to_one = np.abs(total - 1) < _INTEGRAL_TOLERANCE
            near_poisson = np.flatnonzero((variance < _NEAR_POISSON_VARIANCE) & integrates_to_one)
            if len(near_poisson) and near_poisson[0] > 0:
                first = near_poisson[0]
                self.variance_power = float(np.log(variance[first] / variance[first - 1]) / (_SEARCH_STEP * direction))
                self._near_poisson = _PointNearPoisson(float(psi[first]), float(variance[first]))
                threshold = float(psi[np.argmax(variance < _SMALL_VARIANCE)])
                bounds = (self.start_psi - 100, self.start_psi + 100)
                self.parameter = Parameter("dispersion", LOG, direction * np.inf, bounds, threshold)
                return

    def _reference_rule(self, psi: Array) -> tuple[Array, Array]:
        """Return nodes u and their probability masses, each of the shape (values of psi, 4001).

        This is the trapezoid rule after the substitution u = mode + scale sinh(t). It is slow, but it covers 300 on
        either side of the mode, whatever range the quadrature would choose, and so can check that quadrature.
        """
        with np.errstate(all="ignore"):
            prior_range = integration_range(self, np.zeros(len(psi)), np.zeros(len(psi)), psi)
            scale = np.nan_to_num(prior_range.step, nan=0.1)[:, None]
            largest_t = np.arcsinh(300 / scale)
            t = largest_t * np.linspace(-1, 1, 4001)
            u = np.clip(np.nan_to_num(prior_range.mode), -40, 40)[:, None] + scale * np.sinh(t)
            mass = np.exp(self.log_density(u, psi[:, None])) * scale * np.cosh(t) * largest_t / 2000
        return u, np.nan_to_num(mass, nan=0.0)

    def _moments(self, psi: Array) -> _LawMoments:
        """Return the moments by the reference rule. A variance whose integrand has not died away is infinite."""
        u, mass = self._reference_rule(psi)
        with np.errstate(all="ignore"):
            variance_terms = mass * np.expm1(u) ** 2
            variance = variance_terms.sum(axis=1)
            variance_in_far_tail = (variance_terms * (u > 150)).sum(axis=1)
            diverges = variance_in_far_tail > 1e-6 * variance
            return _LawMoments(mass.sum(axis=1), (mass * np.exp(u)).sum(axis=1), np.where(diverges, np.inf, variance))


class UnloadedLaw(MixingLaw):
    """A placeholder for a user's law, in a saved model that is opened without it.

    The model can give a priori premiums, but nothing that needs the distribution of z.
    """

    is_loaded = False

    def __init__(self, name: str, parameter: Parameter, signature: list[float]) -> None:
        self.name = name
        self.parameter = parameter
        self._signature = signature

    def signature(self) -> list[float]:
        return self._signature

    def log_density(self, u: Array, psi: Array) -> Array:
        raise RatefitError(
            f"The mixing distribution {quoted(self.name)} is your own, and a saved model holds no code.\n"
            "Open the run in Python with ratefit.load(folder, families=[...]), or choose other models with "
            f"{argument('model')}."
        )

    def variance(self, psi: Array) -> Array:
        return np.full(np.shape(psi), np.nan)
