"""A bonus-malus ladder as a Markov chain, for a driver whose yearly claims are Poisson at a known rate."""

from dataclasses import dataclass

import numpy as np

from ratefit import limits, special
from ratefit.arrays import Array
from ratefit.errors import RatefitError, check_within
from ratefit.wording import argument


@dataclass(frozen=True)
class TransitionRules:
    """Level 0 is the best. A claim-free year moves `down` levels; each claim moves `up`."""

    levels: int
    down: int
    up: int

    @classmethod
    def from_arguments(cls, levels: int, down: int, up: int | str) -> "TransitionRules":
        check_within("levels", levels, 2, limits.BONUS_MALUS_LEVELS)
        steps = levels - 1 if up == "top" else int(up) if str(up).isdecimal() and len(str(up)) < 10 else 0
        if steps < 1 or down < 1:
            raise RatefitError(
                f"{argument('down')} must be a whole number from 1, and {argument('up')} the same or `top`, as in "
                f"{argument('up', 2)}."
            )
        return cls(levels, min(down, levels - 1), min(steps, levels - 1))

    @property
    def claims_to_top(self) -> int:
        return -(-(self.levels - 1) // self.up)

    def after(self, claims: int) -> Array:
        """The level that each level leads to."""
        return np.clip(np.arange(self.levels) + (claims * self.up if claims else -self.down), 0, self.levels - 1)

    def transitions(self, rates: Array) -> Array:
        matrix, level = np.zeros((len(rates), self.levels, self.levels)), np.arange(self.levels)
        for claims in range(self.claims_to_top):
            chance = np.exp(claims * np.log(rates) - rates - special.gammaln(claims + 1))
            matrix[:, level, self.after(claims)] += chance[:, None]
        matrix[:, :, -1] += special.gammainc(self.claims_to_top, rates)[:, None]
        return matrix

    def stationary(self, rates: Array) -> Array:
        """By the elimination of Grassmann, Taksar and Heyman, which never subtracts and so keeps tiny shares."""
        matrix = self.transitions(rates)
        for top in range(self.levels - 1, 0, -1):
            below = slice(max(top - self.down, 0), top)
            matrix[:, :top, top] /= matrix[:, top, below].sum(axis=1)[:, None]
            matrix[:, :top, below] += matrix[:, :top, top, None] * matrix[:, None, top, below]
        shares = np.zeros((len(rates), self.levels))
        shares[:, 0] = 1.0
        for level in range(1, self.levels):
            shares[:, level] = (shares[:, :level] * matrix[:, :level, level]).sum(axis=1)
            shares /= shares.sum(axis=1, keepdims=True)
        return shares

    def by_year(self, rates: Array, start: int, years: int) -> Array:
        """The distribution over levels at each rate, for each year from 0."""
        matrix, shares = self.transitions(rates), np.zeros((years + 1, len(rates), self.levels))
        shares[0, :, start] = 1.0
        for year in range(years):
            shares[year + 1] = (shares[year, :, None, :] @ matrix)[:, 0]
        return shares
