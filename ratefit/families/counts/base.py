"""What the families of claim counts share."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from ratefit.arrays import Array, group_rows, lattice_stencil, sum_by
from ratefit.families.base import Family, OverdispersionTerms, StartingMoments, SumByUnit, Support
from ratefit.families.counts.summation import log_lower_tail, log_upper_tail, score_expectations

_MIN_LATTICE_RECORDS = 2000  # for fewer, a lattice saves no time, and would only cost the last digits
_MAX_LATTICE_LOG_MEAN = 3  # past a mean of 20, probabilities change too fast to be interpolated
_FAR_TAIL = 1e-6  # an upper tail below this has lost its digits when it is taken as 1 - F


class MeanLattice:
    """Evenly spaced values of the log mean, from which a smooth function is interpolated to many records.

    There is one such lattice for each distinct value of the other predictors. Evaluate the function at `predictors`,
    and pass the values to `interpolate`. Where a lattice would be no quicker, or would be inaccurate, `predictors` are
    those of the records themselves.
    """

    def __init__(self, family: Family, log_mean: Array, *others: Array, spacing: float = 0.04) -> None:
        record_count = len(log_mean)
        self.predictors: list[Array] = [log_mean, *others]
        self._stencil: tuple[Array, Array] | None = None  # the six points around each record, and their weights
        if record_count < _MIN_LATTICE_RECORDS or log_mean.max() > _MAX_LATTICE_LOG_MEAN:
            return
        # Where the support ends, the probabilities are not smooth in the mean.
        is_truncated = family.truncated_rows(*others)
        if is_truncated is not None and is_truncated.any():
            return
        group, group_row = group_rows(others, record_count)
        points, weights = lattice_stencil(log_mean / spacing)
        first_point = points.min()
        point_count = np.ptp(points) + 1
        if len(group_row) * point_count < record_count:
            self._stencil = (group * point_count + points - first_point, weights)
            log_means = np.tile((first_point + np.arange(point_count)) * spacing, len(group_row))
            self.predictors = [log_means, *(np.repeat(other[group_row], point_count) for other in others)]

    def interpolate(self, values: Array) -> Array:
        """Return a function's value for each record, from its values at `predictors`."""
        if self._stencil is None:
            return values
        index, weights = self._stencil
        return np.asarray((values[index] * weights).sum(axis=0))

    def lattice_weights(self, weight: Array) -> Array:
        """Return weights for the lattice's points that give the same weighted sums as `weight` does for the records."""
        if self._stencil is None:
            return weight
        index, weights = self._stencil
        return sum_by(index.ravel(), (weights * weight).ravel(), len(self.predictors[0]))


class CountFamily(Family):
    """A distribution of claim counts, whose fit starts from the Poisson's."""

    support = Support.COUNTS
    pilot: str | None = "poisson"
    needs_multistart = True
    absorbs_overdispersion = True

    def moment_terms(self, claims: Array, exposure: Array, mean: Array) -> Array:
        extra_variance = (claims - mean) ** 2 - claims  # its expectation is Var(Y) - mu
        extra_zeros = (claims == 0) - np.exp(-mean)
        return np.array([extra_variance, mean**2, mean, extra_zeros, np.ones(len(mean))])

    def starting_moments(self, sums: Array) -> StartingMoments:
        extra_variance, squared_means, means, extra_zeros, record_count = sums
        with np.errstate(all="ignore"):
            quadratic = extra_variance / squared_means
            linear = extra_variance / means
            return StartingMoments(
                *np.nan_to_num([quadratic, linear, extra_zeros / record_count, squared_means / means])
            )

    def overdispersion_terms(
        self, claims: Array, predictors: Sequence[Array], sum_by_unit: SumByUnit
    ) -> OverdispersionTerms:
        log_mean, *others = predictors
        mean = np.exp(log_mean)
        residual = sum_by_unit(claims - self.expected_value(mean, *others))
        return count_overdispersion_terms(residual, sum_by_unit(self.variance(mean, *others)))

    def log_tails(self, claims: Array, *predictors: Array) -> tuple[Array, Array, Array]:
        log_below = log_lower_tail(self, claims, *predictors)
        log_equal = self.log_probability(claims, *predictors)
        log_above = np.log(np.maximum(-np.expm1(np.logaddexp(log_below, log_equal)), 0.0))
        far = np.flatnonzero(np.logaddexp(log_above, log_equal) < np.log(_FAR_TAIL))
        log_above[far] = log_upper_tail(self, claims[far], *(predictor[far] for predictor in predictors))
        return log_below, log_equal, log_above

    def expected_information(self, *predictors: Array) -> dict[tuple[int, int], Array]:
        """Return the Fisher information as the expected outer product of the score, by summing over the counts."""
        pairs = list(combinations_with_replacement(range(len(predictors)), 2))
        lattice = MeanLattice(self, *predictors)
        _total_probability, *expectations = score_expectations(self, lattice.predictors, pairs)
        return {pair: lattice.interpolate(values) for pair, values in zip(pairs, expectations, strict=True)}

    def normalisation_error(self, *predictors: Array) -> float:
        is_truncated = self.truncated_rows(*predictors[1:])
        if is_truncated is None or not is_truncated.any():
            return 0.0
        # Nearly equal records are represented by one of them, since a lattice's points might lie outside the support.
        log_mean, dispersion = (predictor[is_truncated] for predictor in predictors)
        rounded = [np.round(values / 0.002) for values in (log_mean, np.log(-dispersion))]
        _, rows = group_rows(rounded, len(log_mean))
        (total_probability,) = score_expectations(self, [log_mean[rows], dispersion[rows]], pairs=[])
        return float(np.abs(total_probability - 1).max())


def count_overdispersion_terms(residual: Array, variance: Array) -> OverdispersionTerms:
    """Return the terms of the test for overdispersion of counts.

    If a Poisson count has the variance v, its squared residual has the variance v + 2 v^2. Twice that is used, so that
    the test is conservative.
    """
    return OverdispersionTerms(residual**2, variance, 2 * (variance + 2 * variance**2))
