"""Unit-mean mixing laws of the risk level z, as densities of u = log z. `psi` is the log of the law's parameter."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.base import LOG, Parameter

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Law(ABC):
    parameter = Parameter("dispersion", LOG, absent=-np.inf, bounds=(-100.0, 70.0), threshold=-3.0)
    power = 1.0  # near the Poisson limit, the variance of z goes as this power of the parameter
    negligible = 1e-7  # below this effect on a log-probability, a first-order expansion beats the quadrature
    at_hand = True  # false for a user's law in a saved model, which holds no code

    @property
    def key(self) -> Hashable:
        """By which its tables are found again, also from a copy that was sent to a worker."""
        return type(self)

    @abstractmethod
    def log_density(self, u: Array, psi: Array) -> Array: ...

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        """The first two derivatives of the log-density with respect to psi: by differences, for want of formulas."""
        h = 4e-3
        far_down, down, centre, up, far_up = (self.log_density(u, psi + k * h) for k in range(-2, 3))
        first = (8 * (up - down) - (far_up - far_down)) / (12 * h)
        return first, (16 * (up + down) - (far_up + far_down) - 30 * centre) / (12 * h * h)

    def variance(self, psi: Array) -> Array:
        return np.asarray(np.exp(psi))

    def start(self, variance: float) -> float:
        return float(np.log(variance))

    def fault(self, psi: float) -> str | None:
        """Why the law cannot be trusted at this parameter, if it cannot."""
        return None

    def signature(self) -> list[float] | None:
        """A few values of a user's density, by which a saved model knows it again. A built-in law needs none."""
        return None


class Gamma(Law):
    def log_density(self, u: Array, psi: Array) -> Array:
        shape = np.exp(-psi)
        return np.asarray(_gamma_constant(shape) - shape * _exp_remainder(u))

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        shape = np.exp(-psi)
        first, second = _gamma_constant_slopes(shape)
        spread = shape * _exp_remainder(u)
        return spread - first, second - spread

    @staticmethod
    def information(psi: Array) -> Array:
        """Fisher information about psi in one observed z."""
        distinct, index = np.unique(psi, return_inverse=True)
        first, second = _gamma_constant_slopes(np.exp(-distinct))
        return np.asarray((first - second)[index])


class InverseGaussian(Law):
    def log_density(self, u: Array, psi: Array) -> Array:
        return np.asarray(-_LOG_ROOT_2PI - (psi + u) / 2 - 2 * np.sinh(u / 2) ** 2 * np.exp(-psi))

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        spread = 2 * np.sinh(u / 2) ** 2 * np.exp(-psi)
        return spread - 0.5, -spread


class InverseGamma(Law):
    parameter = Parameter("dispersion", LOG, absent=np.inf, threshold=3.0)
    power = -1.0

    def log_density(self, u: Array, psi: Array) -> Array:
        phi = np.exp(psi)
        return np.asarray(_gamma_constant(phi) - u - phi * _exp_remainder(-u))

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        phi = np.exp(psi)
        first, second = _gamma_constant_slopes(phi)
        spread = phi * _exp_remainder(-u)
        return first - spread, second - spread

    def variance(self, psi: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.maximum(np.expm1(psi), 0.0))

    def start(self, variance: float) -> float:
        return float(np.log1p(1 / variance))


class Lognormal(Law):
    # At phi = 25 a record is claim-free to 30 digits, and the quadrature still fits in floating point.
    parameter = Parameter("dispersion", LOG, absent=-np.inf, bounds=(-100.0, float(np.log(25))), threshold=-2.0)
    power = 2.0

    def log_density(self, u: Array, psi: Array) -> Array:
        phi = np.exp(psi)
        return np.asarray(-_LOG_ROOT_2PI - psi - (u / phi + phi / 2) ** 2 / 2)

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        square = np.exp(2 * psi)
        spread = u**2 / square
        return spread - 1 - square / 4, -2 * spread - square / 2

    def variance(self, psi: Array) -> Array:
        return np.asarray(np.expm1(np.exp(2 * psi)))

    def start(self, variance: float) -> float:
        return float(np.log(np.log1p(variance)) / 2)


def _exp_remainder(u: Array) -> Array:
    """exp(u) - 1 - u, without the cancellation near 0."""
    series = u * u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u / 5040)))))
    return np.where(np.abs(u) < 0.02, series, np.expm1(u) - u)


def _gamma_constant(shape: Array) -> Array:
    """shape log(shape) - shape - log Gamma(shape); by Stirling's series where that would cancel."""
    small = 1 / np.maximum(shape, 50.0)
    series = np.log(shape) / 2 - _LOG_ROOT_2PI - small * (1 / 12 - small**2 * (1 / 360 - small**2 / 1260))
    exact: Array = shape * (np.log(shape) - 1) - special.gammaln(shape)
    return np.where(shape > 50, series, exact)


def _gamma_constant_slopes(shape: Array) -> tuple[Array, Array]:
    """Its two derivatives with respect to log(shape)."""
    small = 1 / np.maximum(shape, 50.0)
    first = 1 + shape * (np.log(shape) - special.digamma(shape + 1))
    second = first + shape - 1 - shape**2 * special.zeta(2, shape + 1)
    return (
        np.where(shape > 50, 0.5 + small / 12 - small**3 / 120 + small**5 / 252, first),
        np.where(shape > 50, -small / 12 + small**3 / 40 - 5 * small**5 / 252, second),
    )
