"""A mixed Poisson family from a user's own mixing density."""

import os
import re
from collections.abc import Callable, Hashable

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

_NEAR_POISSON = 1e-5  # the variance of z below which a power law stands in for the user's formula


def mixed_poisson(name: str, log_density: LogDensity, *, start: float = 1.0) -> MixedPoisson:
    """A family to list under `family`, with both solvers, premiums and bonus-malus.

    `log_density(z, phi)` is the log of a smooth, single-peaked density on z > 0 with mean 1, for any phi > 0. It
    takes NumPy arrays that broadcast. `start` is a phi at which z has a variance of about 0.1 to 2.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]{0,40}", name) or name.lower() in FAMILIES:
        raise RatefitError(f"{quoted(name)} cannot name a mixing law. Use one word that is not a built-in family.")
    if not 0 < start < np.inf:
        raise RatefitError(f"The mixing law {quoted(name)} needs a positive `start`.")
    law = UserLaw(log_density, float(np.log(start)))
    for factor in (1.0, 0.7, 1.4):
        try:
            fault = law.validate(law.origin + np.log(factor))
        except (TypeError, ValueError) as error:
            fault = f"its log-density failed on arrays ({error})"
        if fault:
            raise RatefitError(
                f"The mixing law {quoted(name)} is refused: {fault}.\n"
                "Give the log of a smooth density on z > 0 that has mean 1 for every phi > 0."
            )
    law.find_poisson_limit()
    family = user_family(name, law)
    family.nests = ("poisson",) if np.isinf(law.parameter.null_value) else ()
    return family


def user_family(name: str, law: MixingLaw) -> MixedPoisson:
    return MixedPoisson(name, name, "mu + mu^2 Var(z)", law)


class UserLaw(MixingLaw):
    negligible_effect = _NEAR_POISSON

    def __init__(self, log_density: LogDensity, origin: float) -> None:
        self._log_density, self.origin, self._key = log_density, origin, os.urandom(16)
        self.parameter = Parameter("dispersion", LOG, null_value=np.nan, bounds=(origin - 30, origin + 30))
        self._anchor: tuple[float, float] | None = None  # a psi near the Poisson limit, and the variance there

    @property
    def key(self) -> Hashable:
        return self._key

    def log_density(self, u: Array, psi: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._log_density(np.exp(u), np.exp(psi)) + u, dtype=float)

    def variance(self, psi: Array) -> Array:
        distinct, index = np.unique(psi, return_inverse=True)
        result = np.full(len(distinct), np.nan)
        if self._anchor:
            result = self._anchor[1] * np.exp(self.variance_power * (distinct - self._anchor[0]))
        far = np.flatnonzero(~(result < _NEAR_POISSON) & np.isfinite(distinct))
        for start in range(0, len(far), 100):
            result[far[start : start + 100]] = self._moments(distinct[far[start : start + 100]])[2]
        return result[index]

    def starting_value(self, variance: float) -> float:
        candidates = self.origin + np.linspace(-6, 6, 49)
        with np.errstate(all="ignore"):
            miss = np.abs(np.log(self.variance(candidates) / variance))
        return float(candidates[np.argmin(np.nan_to_num(miss, nan=np.inf))]) if np.isfinite(miss).any() else self.origin

    def signature(self) -> list[float]:
        return [float(value) for value in self.log_density(np.array([-0.5, 0.1, 0.9]), np.array(0.0))]

    def validate(self, psi: float) -> str | None:
        at = np.array([psi])
        if self._anchor and self.variance(at)[0] < _NEAR_POISSON:
            return None
        where = f"at phi = {np.exp(psi):.4g}"
        total, mean, _ = self._moments(at)[:, 0]
        if not abs(total - 1) < 1e-6:
            return f"{where} its density integrates to {total:.6g}, not 1"
        if not abs(mean - 1) < 1e-4:
            return f"{where} its mean is {mean:.6g}, not 1"
        u, mass = (entry[0] for entry in self._nodes(at))
        for claims, log_mean in ((0.0, -2.0), (1.0, -2.0), (4.0, 0.0), (2.0, 2.0)):
            with np.errstate(all="ignore"):
                quick = quadrature.log_probability(self, np.array([claims]), np.array([log_mean]), at)[0]
            terms = mass * np.exp(claims * (u + log_mean) - np.exp(u + log_mean)) / np.prod(np.arange(1, claims + 1))
            if not abs(quick - np.log(terms.sum())) < 1e-6:
                return f"{where} it is not smooth and single-peaked enough to be integrated accurately"
        return None

    def find_poisson_limit(self) -> None:
        """Find the end of phi's range at which z loses its variance, so that a fit can end there as `boundary`."""
        for direction in (-1.0, 1.0):
            psi = self.origin + direction * np.arange(0, 30, 0.25)
            total, _, variance = self._moments(psi)
            small = np.flatnonzero((variance < _NEAR_POISSON) & (np.abs(total - 1) < 1e-6))
            if len(small) and small[0] > 0:
                last = small[0]
                self.variance_power = float(np.log(variance[last] / variance[last - 1]) / (0.25 * direction))
                self._anchor = (float(psi[last]), float(variance[last]))
                threshold = float(psi[np.argmax(variance < 0.05)])
                bounds = (self.origin - 100, self.origin + 100)
                self.parameter = Parameter("dispersion", LOG, direction * np.inf, bounds, threshold)
                return

    def _nodes(self, psi: Array) -> tuple[Array, Array]:
        """A slow, dense rule over all of u, independent of the quadrature's own step and span."""
        with np.errstate(all="ignore"):
            span = integration_range(self, np.zeros(len(psi)), np.zeros(len(psi)), psi)
            scale = np.nan_to_num(span.step, nan=0.1)[:, None]
            reach = np.arcsinh(300 / scale)
            t = reach * np.linspace(-1, 1, 4001)
            u = np.clip(np.nan_to_num(span.mode), -40, 40)[:, None] + scale * np.sinh(t)
            mass = np.exp(self.log_density(u, psi[:, None])) * scale * np.cosh(t) * reach / 2000
        return u, np.nan_to_num(mass, nan=0.0)

    def _moments(self, psi: Array) -> Array:
        """The total, mean and variance at each psi. A variance whose integrand has not died away is infinite."""
        u, mass = self._nodes(psi)
        with np.errstate(all="ignore"):
            spread = mass * np.expm1(u) ** 2
            variance = spread.sum(axis=1)
            endless = (spread * (u > 150)).sum(axis=1) > 1e-6 * variance
            return np.array([mass.sum(axis=1), (mass * np.exp(u)).sum(axis=1), np.where(endless, np.inf, variance)])


class UnloadedLaw(MixingLaw):
    """Stands in when a saved model is opened without its law: rates can be priced, but nothing that needs z."""

    is_loaded = False

    def __init__(self, name: str, parameter: Parameter, signature: list[float]) -> None:
        self.name, self.parameter, self._signature = name, parameter, signature

    def signature(self) -> list[float]:
        return self._signature

    def log_density(self, u: Array, psi: Array) -> Array:
        raise RatefitError(
            f"The mixing law {quoted(self.name)} is your own, and a saved model holds no code.\n"
            "Open the run in Python with ratefit.load(folder, families=[...]), or choose other models with "
            f"{argument('model')}."
        )

    def variance(self, psi: Array) -> Array:
        return np.full(np.shape(psi), np.nan)
