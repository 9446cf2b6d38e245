"""This module brings earned premium to the current rate level, by the parallelogram method.

The method takes policies to be written evenly through time, all with the same term (Werner and Modlin 2016, chapter 5).
"""

from collections.abc import Mapping

import numpy as np

from ratefit.arrays import Array


def on_level_factors(start: Array, end: Array, rate_changes: Mapping[float, float], term: float) -> Array:
    """Return the current rate level over the average level of the premium earned from each `start` to its `end`.

    All times are calendar times, and the `term` is in years. The changes are in order of time.
    """
    current_level = 1.0
    average_level = np.ones(len(start))
    for time, change in rate_changes.items():
        share_at_new_rates = (_earned_since(end - time, term) - _earned_since(start - time, term)) / (end - start)
        average_level += current_level * change * share_at_new_rates
        current_level *= 1 + change
    return current_level / average_level


def _earned_since(years: Array, term: float) -> Array:
    """Return the exposure earned within some years of a date by the policies written since, in years of the whole book.

    This is the area under their share of the book in force, which rises from 0 to 1 over one term.
    """
    rising_years = np.clip(years, 0, term)
    return np.asarray(rising_years**2 / (2 * term) + np.maximum(years - term, 0))
