"""Estimate the sampling error in the step from the fitted book's rate level to the level at which policies are sold."""

import numpy as np

from ratefit.analysis.diagnostics.periods import period_variables
from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.tariff.fitted import FittedTariff

_SAMPLE_ROWS = 2000  # of each block, for the mean of the design matrix


def sold_level_variance(tariff: FittedTariff, policies: Dataset) -> float:
    """Return the variance of the log of the rate level that is sold, over that of the fitted book, by the delta method.

    The two differ through the control variables, and through any period whose later years take one level's rate.
    """
    sold_values = {
        name: term.control_value for name, term in tariff.variables.items() if term.control_value is not None
    }
    sold_values |= {
        period.term.name: period.sold_value for period in period_variables(tariff) if period.sold_value is not None
    }
    variance = 0.0
    for component in tariff.components if sold_values else ():
        gradient, total_weight = policies.blocks.total(_sold_level_gradient, component, sold_values)
        variance += float(component.model.variances(gradient[None, :] / total_weight)[0])
    return variance


def _sold_level_gradient(records: Records, tariff: FittedTariff, sold_values: dict[str, float]) -> tuple[Array, float]:
    """Return the sum of the change in the mean's design from observed to sold values, weighted by expected claims.

    The sum of the weights follows. Both come from an evenly spaced sample of the block's rows.
    """
    model = tariff.model
    step = len(records) // _SAMPLE_ROWS + 1
    sample = records.take_without_amounts(np.arange(0, len(records), step))
    weight = step * sample.weight * sample.exposure * np.nan_to_num(tariff.expected(sample))
    weighted_sums = []
    for covariates in (sample.covariates.with_fixed_values(sold_values), sample.covariates):
        designs = model.designs(covariates)
        slope = model.link.slope(model.predictors(covariates, designs)[0])
        weighted_sums.append(model.contrasts(designs[0], "mean", sparse=True).T @ np.nan_to_num(weight * slope))
    return weighted_sums[0] - weighted_sums[1], float(weight.sum())
