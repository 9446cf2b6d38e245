"""Models a bonus-malus scale as a Markov chain, for a driver whose yearly claims are Poisson with a known rate."""

from dataclasses import dataclass

import numpy as np

from ratefit import limits, special
from ratefit.arrays import Array
from ratefit.errors import RatefitError, check_within
from ratefit.wording import argument

_MAX_DIGITS = 9  # of the argument `up`


@dataclass(frozen=True)
class TransitionRules:
    """The rules of a scale with bonus-malus levels from 0, the best, to `levels` - 1.

    A claim-free year moves a driver `down` levels, and each claim moves them `up` levels, as far as the scale goes.
    """

    levels: int
    down: int
    up: int

    @classmethod
    def from_arguments(cls, levels: int, down: int, up: int | str) -> "TransitionRules":
        """Return the rules that a user asks for, or raise if they are invalid. `up` may be `top`."""
        check_within("levels", levels, 2, limits.BONUS_MALUS_LEVELS)
        top_level = levels - 1
        if up == "top":
            levels_up = top_level
        elif str(up).isdecimal() and len(str(up)) <= _MAX_DIGITS:
            levels_up = int(up)
        else:
            levels_up = 0
        if levels_up < 1 or down < 1:
            raise RatefitError(
                f"{argument('down')} must be a whole number from 1, and {argument('up')} the same or `top`, as in "
                f"{argument('up', 2)}."
            )
        return cls(levels, min(down, top_level), min(levels_up, top_level))

    @property
    def claims_to_top(self) -> int:
        """The number of claims in a year that takes a driver from any level to the highest: ceil((levels - 1) / up)."""
        return (self.levels - 2) // self.up + 1

    def next_levels(self, claims: int) -> Array:
        """Return the level to which each level leads after a year with this many claims."""
        move = claims * self.up if claims else -self.down
        return np.clip(np.arange(self.levels) + move, 0, self.levels - 1)

    def transition_matrices(self, rates: Array) -> Array:
        """Return the one-year transition probabilities at each claim rate, of shape (rates, from level, to level)."""
        matrices = np.zeros((len(rates), self.levels, self.levels))
        levels = np.arange(self.levels)
        for claims in range(self.claims_to_top):
            poisson_probability = np.exp(claims * np.log(rates) - rates - special.gammaln(claims + 1))
            matrices[:, levels, self.next_levels(claims)] += poisson_probability[:, None]
        # The regularised incomplete gamma function P(k, rate) is the Poisson probability of k claims or more.
        matrices[:, :, -1] += special.gammainc(self.claims_to_top, rates)[:, None]
        return matrices

    def stationary_distributions(self, rates: Array) -> Array:
        """Return the long-run distribution over the levels at each claim rate, of shape (rates, levels).

        This solves pi P = pi by the state reduction of Grassmann, Taksar and Heyman. That form of Gaussian elimination
        never subtracts, so even tiny probabilities stay accurate.
        """
        matrices = self.transition_matrices(rates)
        for level in range(self.levels - 1, 0, -1):
            # The chain is reduced to the lower levels. Only the nearest `down` of those can be reached in one year.
            reachable = slice(max(level - self.down, 0), level)
            matrices[:, :level, level] /= matrices[:, level, reachable].sum(axis=1)[:, None]
            matrices[:, :level, reachable] += matrices[:, :level, level, None] * matrices[:, None, level, reachable]
        probabilities = np.zeros((len(rates), self.levels))
        probabilities[:, 0] = 1.0
        for level in range(1, self.levels):
            probabilities[:, level] = (probabilities[:, :level] * matrices[:, :level, level]).sum(axis=1)
            # Normalising at every step keeps the back-substitution from overflowing.
            probabilities /= probabilities.sum(axis=1, keepdims=True)
        return probabilities

    def transient_distributions(self, rates: Array, start: int, years: int) -> Array:
        """Return the distribution over the levels, year by year from `start`, of shape (years + 1, rates, levels)."""
        matrices = self.transition_matrices(rates)
        probabilities = np.zeros((years + 1, len(rates), self.levels))
        probabilities[0, :, start] = 1.0
        for year in range(years):
            probabilities[year + 1] = (probabilities[year, :, None, :] @ matrices)[:, 0]
        return probabilities
