"""The probability of all of a policy's held-out claims together, when its rows share one risk level."""

from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.analysis.validation.scores import Outcomes
from ratefit.arrays import Array
from ratefit.families.base import Family
from ratefit.families.log_gamma import log_factorial


class Shared(NamedTuple):
    """For each row: its own mean and dispersion predictor, and its policy's history, if that is to be used."""

    mean: Array
    dispersion: Array
    past_claims: Array
    past_mean: Array


def joint_log_probability(family: Family, rows: Outcomes, shared: Shared) -> Array:
    """Given the history: the total's probability times a multinomial for its split. A policy's rows share it evenly."""
    _, first, unit, size = np.unique(rows.unit, return_index=True, return_inverse=True, return_counts=True)
    past, before = shared.past_claims[first], shared.past_mean[first]
    claims, mean = np.bincount(unit, rows.claims) + past, np.bincount(unit, shared.mean) + before
    dispersion = np.bincount(unit, rows.exposure * shared.dispersion) / np.bincount(unit, rows.exposure)

    split = np.bincount(unit, special.xlogy(rows.claims, shared.mean / mean[unit]) - log_factorial(rows.claims))
    split = split + log_factorial(claims) - log_factorial(past) + special.xlogy(past, before / mean)
    value = family.log_probability(claims, *family.clip(np.log(mean), dispersion)) + split
    old = before > 0
    value[old] -= family.log_probability(past[old], *family.clip(np.log(before[old]), dispersion[old]))
    return np.asarray((value / size)[unit])
