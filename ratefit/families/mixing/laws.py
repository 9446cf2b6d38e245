"""Unit-mean mixing laws of the risk level z, as densities of u = log z. `psi` is the log of the law's parameter."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from ratefit.arrays import Array
from ratefit.families.parameters import LOG, Parameter

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_STIRLING, _FAR = 1 / np.array([12, -360, 1260, -1680, 1188, -360360 / 691]), 12


class MixingLaw(ABC):
    parameter = Parameter("dispersion", LOG, null_value=-np.inf, bounds=(-100.0, 70.0), threshold=-3.0)
    variance_power = 1.0  # near the Poisson limit, the variance of z goes as this power of the parameter
    negligible_effect = 1e-7  # below this effect on a log-probability, a first-order expansion beats the quadrature
    is_loaded = True  # false for a user's law in a saved model, which holds no code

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

    def starting_value(self, variance: float) -> float:
        return float(np.log(variance))

    def validate(self, psi: float) -> str | None:
        """Why the law cannot be trusted at this parameter, if it cannot."""
        return None

    def signature(self) -> list[float] | None:
        """A few values of a user's density, by which a saved model knows it again. A built-in law needs none."""
        return None


class GammaMixing(MixingLaw):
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


class InverseGaussianMixing(MixingLaw):
    def log_density(self, u: Array, psi: Array) -> Array:
        return np.asarray(-_LOG_ROOT_2PI - (psi + u) / 2 - 2 * np.sinh(u / 2) ** 2 * np.exp(-psi))

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        spread = 2 * np.sinh(u / 2) ** 2 * np.exp(-psi)
        return spread - 0.5, -spread


class InverseGammaMixing(MixingLaw):
    parameter = Parameter("dispersion", LOG, null_value=np.inf, threshold=3.0)
    variance_power = -1.0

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

    def starting_value(self, variance: float) -> float:
        return float(np.log1p(1 / variance))


class LognormalMixing(MixingLaw):
    # At phi = 25 a record is claim-free to 30 digits, and the quadrature still fits in floating point.
    parameter = Parameter("dispersion", LOG, null_value=-np.inf, bounds=(-100.0, float(np.log(25))), threshold=-2.0)
    variance_power = 2.0

    def log_density(self, u: Array, psi: Array) -> Array:
        phi = np.exp(psi)
        return np.asarray(-_LOG_ROOT_2PI - psi - (u / phi + phi / 2) ** 2 / 2)

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        square = np.exp(2 * psi)
        spread = u**2 / square
        return spread - 1 - square / 4, -2 * spread - square / 2

    def variance(self, psi: Array) -> Array:
        return np.asarray(np.expm1(np.exp(2 * psi)))

    def starting_value(self, variance: float) -> float:
        return float(np.log(np.log1p(variance)) / 2)


def _exp_remainder(u: Array) -> Array:
    """exp(u) - 1 - u, without the cancellation near 0."""
    series = u * u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u / 5040)))))
    return np.where(np.abs(u) < 0.02, series, np.expm1(u) - u)


def _gamma_constant(shape: Array) -> Array:
    """shape log(shape) - shape - log Gamma(shape). SciPy would take longer to load than the tables take to make."""
    far, steps = _carried(shape)
    small = 1 / far
    series = np.log(far) / 2 - _LOG_ROOT_2PI - small * np.polyval(_STIRLING[::-1], small**2)
    back = np.log((shape[..., None] + np.arange(_FAR)).prod(axis=-1, where=steps[..., None] > 0))
    return np.asarray(series + np.where(steps, shape * np.log(shape / far) + _FAR * (1 - np.log(far)) + back, 0.0))


def _gamma_constant_slopes(shape: Array) -> tuple[Array, Array]:
    """Its two derivatives with respect to log(shape)."""
    far, steps = _carried(shape)
    small, powers = 1 / far, 2 * np.arange(len(_STIRLING)) + 1
    first = 0.5 + small * np.polyval((_STIRLING * powers)[::-1], small**2)
    second = -small * np.polyval((_STIRLING * powers**2)[::-1], small**2)
    share, parts = shape / far, shape[..., None] / (shape[..., None] + np.arange(_FAR))
    carried = share * first + shape * np.log(share) + parts.sum(axis=-1)
    bend = carried + share**2 * (second - first) + _FAR * share - (parts**2).sum(axis=-1)
    return np.where(steps, carried, first), np.where(steps, bend, second)


def _carried(shape: Array) -> tuple[Array, Array]:
    """A shape at which Stirling's series is exact, and by how much it was raised to that."""
    steps = np.where(shape < _FAR, _FAR, 0)
    return shape + steps, steps
