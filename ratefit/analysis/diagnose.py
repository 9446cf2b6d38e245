"""Observed against expected counts, and the randomised quantile residuals of Dunn and Smyth (1996)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.engine.block import Block
from ratefit.engine.fitted_model import FittedModel
from ratefit.families.counts.sums import Lattice, log_above, log_below
from ratefit.messages import progress

_LAST_COUNT = 30
_MOST_DRAWS = 2_000_000  # a frequency table that stands for more records than this is thinned


class Diagnosis(NamedTuple):
    counts: pd.DataFrame
    residuals: pd.DataFrame  # a column for each model, a row for each record
    quantiles: pd.DataFrame  # the points of the QQ plot

    @property
    def moments(self) -> pd.DataFrame:
        """Of the residuals. Under the right model they are near 0, 1, 0 and 0."""
        residuals = self.residuals
        moments = {"mean": residuals.mean(), "variance": residuals.var(), "skewness": residuals.skew()}
        return pd.DataFrame(moments | {"excess_kurtosis": residuals.kurt()}).rename_axis("model").reset_index()


def diagnose(models: Sequence[FittedModel], dataset: Dataset, seed: int) -> Diagnosis:
    last = int(min(max(dataset.blocks.total(lambda records: [records.response.max(initial=0)])) + 1, _LAST_COUNT))
    thinning = min(1.0, max(_MOST_DRAWS, dataset.rows) / dataset.records)
    counts, residuals = [], {}
    for model in models:
        progress("Residuals of %s", model.name)
        observed, expected, parts = dataset.blocks.total(_block, model, last, seed, thinning)
        expected[-1] = max(dataset.records - expected.sum(), 0.0)
        claims = np.arange(last + 1)
        columns = {"claims": claims, "observed": observed, "expected": expected, "or_more": claims == last}
        counts.append(pd.DataFrame({"model": model.name, **columns}))
        residuals[model.name] = np.concatenate(parts)
    quantiles = [_quantiles(name, values) for name, values in residuals.items()]
    table, points = (pd.concat(each, ignore_index=True) for each in (counts, quantiles))
    return Diagnosis(table, pd.DataFrame(residuals), points)


def _block(
    records: Records, model: FittedModel, last: int, seed: int, thinning: float
) -> tuple[Array, Array, list[Array]]:
    family, claims = model.family, records.response
    predictors = family.clip(*Block(records, model).row_predictors(model.coefficients))
    lattice = Lattice(family, *predictors)
    weight, expected = lattice.gather(records.weight), np.zeros(last + 1)
    for count in range(last):
        counts = np.full(len(weight), float(count))
        expected[count] = weight @ np.exp(family.log_probability(counts, *lattice.predictors))
    observed = sum_by(np.minimum(claims, last).astype(np.intp), records.weight, last + 1)

    below, at = log_below(family, claims, *predictors), family.log_probability(claims, *predictors)
    above = np.log(np.maximum(-np.expm1(np.logaddexp(below, at)), 0.0))
    far = np.flatnonzero(np.logaddexp(above, at) < np.log(1e-6))
    above[far] = log_above(family, claims[far], *(each[far] for each in predictors))
    # Every model gets the same draws, so that differences between their plots are not chance.
    random = records.random(seed)
    row = np.repeat(np.arange(len(records)), (records.weight * thinning + random.random(len(records))).astype(np.intp))
    draw = random.uniform(2.0**-53, 1, len(row))
    lower = np.logaddexp(below[row], at[row] + np.log(draw))
    upper = np.logaddexp(above[row], at[row] + np.log1p(-draw))
    residuals = np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))
    return observed, expected, [np.where(np.isfinite(residuals), residuals, np.nan)]


def _quantiles(model: str, residuals: Array) -> pd.DataFrame:
    """Every point in the tails, and enough of the middle to draw it."""
    ordered = np.sort(residuals[~np.isnan(residuals)])
    from_end = np.unique(np.geomspace(1, max(len(ordered) / 2, 1), 400).astype(np.intp)) - 1
    rank = np.unique(np.concatenate([from_end, len(ordered) - 1 - from_end, [len(ordered) // 2]]))[: len(ordered)]
    normal = special.ndtri((rank + 0.5) / len(ordered))
    return pd.DataFrame({"model": model, "normal": normal, "residual": ordered[rank]})
