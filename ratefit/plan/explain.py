"""This module breaks a premium into a base rate and a factor for each term, whose product it is."""

from collections.abc import Mapping

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Covariates
from ratefit.plan.part import SUM
from ratefit.plan.peril_rates import PerilRates

BASE_RATE = "base_rate"
FACTOR_PREFIX = "factor_"


def factor_names(rates: PerilRates) -> list[str]:
    """Return the name of the base rate, and then those of the factors, in the order of `premium_factors`."""
    product, *other_parts = rates.premium_parts()
    terms = [table.name for table in product.tables]
    terms += [part.name if part.combine == SUM else f"{part.name}_share" for part in other_parts]
    return [BASE_RATE, *(FACTOR_PREFIX + term for term in (*terms, *rates.offsets))]


def premium_factors(rates: PerilRates, covariates: Covariates, offsets: Mapping[str, Array]) -> dict[str, Array]:
    """Return each policy's base rate and factors, by their names.

    An additive model or a zero share has one factor for all its terms. An offset is a factor too.
    """
    product, *other_parts = rates.premium_parts()
    factors = [np.full(len(covariates), product.base), *(table.relativities(covariates) for table in product.tables)]
    factors += [part.factor(covariates) for part in other_parts]
    factors += [offsets[column] for column in rates.offsets]
    by_name: dict[str, Array] = {}
    for name, factor in zip(factor_names(rates), factors, strict=True):
        by_name[name] = by_name.get(name, 1.0) * factor
    return by_name
