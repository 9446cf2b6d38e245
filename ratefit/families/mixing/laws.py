"""Mixing laws of the risk level z, each with mean 1.

A law is given as the density of u = log z. It has one parameter, and `psi` is the log of that parameter.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from ratefit.arrays import Array
from ratefit.families.parameters import LOG, Parameter

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_STIRLING_COEFFICIENTS = 1 / np.array([12, -360, 1260, -1680, 1188, -360360 / 691])  # of 1/s, 1/s^3, and so on
_STIRLING_MIN_SHAPE = 12  # from which that series is exact to rounding


class MixingLaw(ABC):
    """The distribution of the risk level. A new law needs only `log_density`, and the rest has defaults."""

    parameter = Parameter("dispersion", LOG, null_value=-np.inf, bounds=(-100.0, 70.0), threshold=-3.0)
    variance_power = 1.0  # near the Poisson limit, the variance of z goes as this power of the parameter
    negligible_effect = 1e-7  # below this effect on a log-probability, a first-order expansion beats the quadrature
    is_loaded = True  # false for a user's law in a saved model, which holds no code

    @property
    def key(self) -> Hashable:
        """The key of this law's cached integrals. A copy of the law that is sent to a worker has the same key."""
        return type(self)

    @abstractmethod
    def log_density(self, u: Array, psi: Array) -> Array:
        """Return the log-density of u = log z. The arguments broadcast against each other."""

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        """Return the first two derivatives of the log-density with respect to psi.

        This default uses five-point central differences. The built-in laws override it with formulas.
        """
        h = 4e-3
        far_down, down, centre, up, far_up = (self.log_density(u, psi + k * h) for k in range(-2, 3))
        first = (8 * (up - down) - (far_up - far_down)) / (12 * h)
        second = (16 * (up + down) - (far_up + far_down) - 30 * centre) / (12 * h * h)
        return first, second

    def variance(self, psi: Array) -> Array:
        """Return the variance of z. By default it is the parameter itself."""
        return np.asarray(np.exp(psi))

    def starting_value(self, variance: float) -> float:
        """Return the psi at which z has this variance."""
        return float(np.log(variance))

    def validate(self, psi: float) -> str | None:
        """Return why the law cannot be used at this psi, or None if it can."""
        return None

    def signature(self) -> list[float] | None:
        """Return a few values of a user's log-density, by which a saved model recognises it; None for a built-in."""
        return None


class GammaMixing(MixingLaw):
    """The gamma law with variance a and shape s = 1 / a. The log-density of u is c(s) - s (e^u - 1 - u)."""

    def log_density(self, u: Array, psi: Array) -> Array:
        shape = np.exp(-psi)
        return np.asarray(_gamma_constant(shape) - shape * _exp_remainder(u))

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        shape = np.exp(-psi)
        d_constant, d2_constant = _gamma_constant_derivatives(shape)
        kernel = shape * _exp_remainder(u)
        return kernel - d_constant, d2_constant - kernel

    @staticmethod
    def information(psi: Array) -> Array:
        """Return the Fisher information about psi in one observation of z."""
        distinct, index = np.unique(psi, return_inverse=True)
        d_constant, d2_constant = _gamma_constant_derivatives(np.exp(-distinct))
        return np.asarray((d_constant - d2_constant)[index])


class InverseGaussianMixing(MixingLaw):
    """The inverse Gaussian law with variance phi. Its exponent (z - 1)^2 / (2 phi z) is 2 sinh(u / 2)^2 / phi."""

    def log_density(self, u: Array, psi: Array) -> Array:
        return np.asarray(-_LOG_ROOT_2PI - (psi + u) / 2 - 2 * np.sinh(u / 2) ** 2 * np.exp(-psi))

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        kernel = 2 * np.sinh(u / 2) ** 2 * np.exp(-psi)
        return kernel - 0.5, -kernel


class InverseGammaMixing(MixingLaw):
    """The inverse gamma law with shape phi + 1 and scale phi. Its variance is 1 / (phi - 1), or infinite up to 1."""

    parameter = Parameter("dispersion", LOG, null_value=np.inf, threshold=3.0)
    variance_power = -1.0

    def log_density(self, u: Array, psi: Array) -> Array:
        phi = np.exp(psi)
        return np.asarray(_gamma_constant(phi) - u - phi * _exp_remainder(-u))

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        phi = np.exp(psi)
        d_constant, d2_constant = _gamma_constant_derivatives(phi)
        kernel = phi * _exp_remainder(-u)
        return d_constant - kernel, d2_constant - kernel

    def variance(self, psi: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.maximum(np.expm1(psi), 0.0))

    def starting_value(self, variance: float) -> float:
        return float(np.log1p(1 / variance))


class LognormalMixing(MixingLaw):
    """The lognormal law: u is normal with mean -phi^2 / 2 and standard deviation phi."""

    # At phi = 25 a record is claim-free to 30 digits, and the quadrature still fits in floating point.
    parameter = Parameter("dispersion", LOG, null_value=-np.inf, bounds=(-100.0, float(np.log(25))), threshold=-2.0)
    variance_power = 2.0

    def log_density(self, u: Array, psi: Array) -> Array:
        phi = np.exp(psi)
        return np.asarray(-_LOG_ROOT_2PI - psi - (u / phi + phi / 2) ** 2 / 2)

    def scores(self, u: Array, psi: Array) -> tuple[Array, Array]:
        phi_squared = np.exp(2 * psi)
        kernel = u**2 / phi_squared
        return kernel - 1 - phi_squared / 4, -2 * kernel - phi_squared / 2

    def variance(self, psi: Array) -> Array:
        return np.asarray(np.expm1(np.exp(2 * psi)))

    def starting_value(self, variance: float) -> float:
        return float(np.log(np.log1p(variance)) / 2)


def _exp_remainder(u: Array) -> Array:
    """Return exp(u) - 1 - u. Near 0 it uses the Taylor series, since the subtraction would lose its digits."""
    series = u * u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u / 5040)))))
    return np.where(np.abs(u) < 0.02, series, np.expm1(u) - u)


def _gamma_constant(shape: Array) -> Array:
    """Return c(s) = s log(s) - s - log Gamma(s), by Stirling's series.

    A small shape is first raised by 12, and the recurrence Gamma(s + 1) = s Gamma(s) brings the result back. SciPy is
    not used, as it would take longer to load than the integrals take to tabulate.
    """
    raised, shift = _raise_shape(shape)
    reciprocal = 1 / raised
    corrections = reciprocal * np.polyval(_STIRLING_COEFFICIENTS[::-1], reciprocal**2)
    at_raised = np.log(raised) / 2 - _LOG_ROOT_2PI - corrections
    factors = shape[..., None] + np.arange(_STIRLING_MIN_SHAPE)
    log_rising_factorial = np.log(factors.prod(axis=-1, where=shift[..., None] > 0))
    recurrence = shape * np.log(shape / raised) + _STIRLING_MIN_SHAPE * (1 - np.log(raised)) + log_rising_factorial
    return np.asarray(at_raised + np.where(shift, recurrence, 0.0))


def _gamma_constant_derivatives(shape: Array) -> tuple[Array, Array]:
    """Return the first two derivatives of `_gamma_constant` with respect to log(shape), by the same method."""
    raised, shift = _raise_shape(shape)
    reciprocal = 1 / raised
    powers = 2 * np.arange(len(_STIRLING_COEFFICIENTS)) + 1
    first_at_raised = 0.5 + reciprocal * np.polyval((_STIRLING_COEFFICIENTS * powers)[::-1], reciprocal**2)
    second_at_raised = -reciprocal * np.polyval((_STIRLING_COEFFICIENTS * powers**2)[::-1], reciprocal**2)

    ratio = shape / raised
    recurrence_terms = shape[..., None] / (shape[..., None] + np.arange(_STIRLING_MIN_SHAPE))
    first = ratio * first_at_raised + shape * np.log(ratio) + recurrence_terms.sum(axis=-1)
    second = (
        first
        + ratio**2 * (second_at_raised - first_at_raised)
        + _STIRLING_MIN_SHAPE * ratio
        - (recurrence_terms**2).sum(axis=-1)
    )
    return np.where(shift, first, first_at_raised), np.where(shift, second, second_at_raised)


def _raise_shape(shape: Array) -> tuple[Array, Array]:
    """Return a shape at which Stirling's series is exact, and the whole number that was added to reach it."""
    shift = np.where(shape < _STIRLING_MIN_SHAPE, _STIRLING_MIN_SHAPE, 0)
    return shape + shift, shift
