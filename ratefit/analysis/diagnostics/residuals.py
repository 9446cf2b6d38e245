"""Observed against expected counts, and the quantile residuals of Dunn and Smyth (1996) for counts and for costs."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.components import FREQUENCY, SEVERITY, stack_by_component, stack_tables
from ratefit.arrays import Array, group_rows, sum_by
from ratefit.component import Component
from ratefit.data.claims.severity_records import severity_dataset
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.datasets.training import TrainingData
from ratefit.families.base import Family
from ratefit.families.counts.base import MeanLattice
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.result import FittedModel
from ratefit.messages import progress
from ratefit.parallel.context import compute, current_executor, submit
from ratefit.parallel.partitions import Remote

_LAST_COUNT = 30
_CELLS = 2**16  # counts x records, in one call
_FEW = 10_000  # points
_MOST_COPIES = 1000  # of the residual of a cost that stands for many
_MOST_DRAWS = 2_000_000  # a frequency table that stands for more records than this is thinned


class _Tally(NamedTuple):
    observed: Array
    expected: Array
    waiting: list[Array]  # points whose expected counts are still to be added
    residuals: list[Array]


class _Tables(NamedTuple):
    counts: pd.DataFrame
    residuals: pd.DataFrame  # a column for each model, a row for each record
    quantiles: pd.DataFrame  # the points of the QQ plot


class Diagnosis(_Tables):
    severity_residuals: pd.DataFrame | None = None  # a row for each record with a cost
    actual_expected: pd.DataFrame | None = None  # by the columns that were asked for
    _moments: Mapping[str, pd.DataFrame]  # by half

    @classmethod
    def from_perils(cls, perils: Mapping[str, "Diagnosis"]) -> "Diagnosis":
        """A column of residuals is as long as its own peril's records, and empty from there on."""

        def side_by_side(name: str) -> pd.DataFrame:
            own: dict[str, pd.DataFrame] = {peril: getattr(each, name) for peril, each in perils.items()}
            return pd.concat([table.add_prefix(f"{peril}: ") for peril, table in own.items()], axis=1)

        def moments(part: str) -> list[pd.DataFrame]:
            own = ((peril, each._moments[part]) for peril, each in perils.items() if part in each._moments)
            return [table.assign(model=f"{peril}: " + table["model"]) for peril, table in own]

        counts, quantiles = (
            stack_tables({peril: each[at] for peril, each in perils.items()}, "peril") for at in (0, 2)
        )
        whole = cls(counts, side_by_side("residuals"), quantiles)
        whole.severity_residuals = side_by_side("severity_residuals")
        whole._moments = {p: pd.concat(own, ignore_index=True) for p in (FREQUENCY, SEVERITY) if (own := moments(p))}
        return whole

    @property
    def moments(self) -> pd.DataFrame:
        """Of the residuals. Under the right model they are near 0, 1, 0 and 0."""
        return stack_by_component(
            {part: each.copy() for part, each in self._moments.items()}, self.severity_residuals is not None
        )


def diagnose(models: Sequence[FittedModel], training: TrainingData) -> Diagnosis:
    """For models of either half. On a cluster the residuals stay with the workers, and their tables have no rows."""
    policies, config = training.dataset, training.config
    counts, residuals = _of_counts(
        [each for each in models if each.component is Component.FREQUENCY], policies, config.seed
    )
    halves: dict[str, dict[str, Remote[Array]]] = {FREQUENCY: residuals} | (
        {SEVERITY: {}} if config.severity_models else {}
    )
    if severities := [each for each in models if each.component is Component.SEVERITY]:
        costs = severity_dataset(policies, config.cap).blocks
        halves[SEVERITY] = {
            m.name: submit(np.concatenate, costs.reduce_remote(_continuous_residuals, m)) for m in severities
        }

    def summarised(summary: Callable[[str, Array], pd.DataFrame]) -> dict[str, pd.DataFrame]:
        tables = {part: [compute(summary, *each) for each in own.items()] for part, own in halves.items()}
        return {part: pd.concat(own, ignore_index=True) for part, own in tables.items() if own}

    whole = {
        part: pd.DataFrame(
            {name: np.zeros(0) if current_executor().is_remote else each.value for name, each in own.items()}
        )
        for part, own in halves.items()
    }
    found = Diagnosis(
        counts, whole[FREQUENCY], stack_by_component(summarised(_quantiles), bool(config.severity_models))
    )
    found.severity_residuals, found._moments = whole.get(SEVERITY), summarised(_moments)
    return found


def _moments(model: str, residuals: Array) -> pd.DataFrame:
    own = pd.Series(residuals)
    moments = {"mean": own.mean(), "variance": own.var(), "skewness": own.skew(), "excess_kurtosis": own.kurt()}
    return pd.DataFrame([{"model": model, **moments}])


def _continuous_residuals(records: Records, model: FittedModel) -> list[Array]:
    """A cost is continuous, so nothing is drawn at random."""
    family = model.family
    predictors = family.clip(*LikelihoodBlock(records, model).row_predictors(model.coefficients))
    lower, _, upper = family.log_tails(records.response, *predictors)
    residuals = np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))
    return [np.repeat(residuals, np.minimum(np.ceil(records.weight), _MOST_COPIES).astype(np.intp))]


def _of_counts(
    models: Sequence[FittedModel], dataset: Dataset, seed: int
) -> tuple[pd.DataFrame, dict[str, Remote[Array]]]:
    if not models:
        return pd.DataFrame(columns=["model", "claims", "observed", "expected", "or_more"]), {}
    last = int(min(max(dataset.blocks.total(lambda records: [records.response.max(initial=0)])) + 1, _LAST_COUNT))
    thinning = min(1.0, max(_MOST_DRAWS, dataset.rows) / dataset.total_weight)
    counts, residuals = [], {}
    for model in models:
        progress("Residuals of %s", model.name)
        found = dataset.blocks.reduce_remote(_block, model, last, seed, thinning)
        observed, expected = compute(_counts, found, model.family)
        expected = np.append(expected, max(dataset.total_weight - expected.sum(), 0.0))
        claims = np.arange(last + 1)
        columns = {"claims": claims, "observed": observed, "expected": expected, "or_more": claims == last}
        counts.append(pd.DataFrame({"model": model.name, **columns}))
        residuals[model.name] = submit(lambda own: np.concatenate(own.residuals), found)
    return pd.concat(counts, ignore_index=True), residuals


def _counts(tally: _Tally, family: Family) -> tuple[Array, Array]:
    if not tally.waiting:
        return tally.observed, tally.expected
    weight, *predictors = np.hstack(tally.waiting)
    group, first = group_rows(predictors, len(weight))
    points = np.array([sum_by(group, weight, len(first)), *(each[first] for each in predictors)])
    return tally.observed, tally.expected + _expected(family, len(tally.expected), points)


def _expected(family: Family, last: int, points: Array) -> Array:
    """Records with each count below `last`. A point is a weight, and its predictors."""
    (weight, *predictors), expected = points, np.zeros(last)
    for counts in np.array_split(np.arange(last), min(1 + last * len(weight) // _CELLS, last)):
        repeated = (np.tile(each, len(counts)) for each in predictors)
        values = family.log_probability(np.repeat(1.0 * counts, len(weight)), *repeated)
        expected[counts] = np.exp(values).reshape(len(counts), len(weight)) @ weight
    return expected


def _block(records: Records, model: FittedModel, last: int, seed: int, thinning: float) -> _Tally:
    family, claims = model.family, records.response
    predictors = family.clip(*LikelihoodBlock(records, model).row_predictors(model.coefficients))
    lattice = MeanLattice(family, *predictors)
    points = np.array([lattice.lattice_weights(records.weight), *lattice.predictors])
    # Blocks have much the same few stand-ins, which are better integrated once for them all.
    expected, waiting = (np.zeros(last), [points]) if points.shape[1] < _FEW else (_expected(family, last, points), [])
    observed = sum_by(np.minimum(claims, last).astype(np.intp), records.weight, last + 1)

    below, at, above = family.log_tails(claims, *predictors)
    # Every model gets the same draws, so that differences between their plots are not chance.
    random = records.random_generator(seed)
    row = np.repeat(np.arange(len(records)), (records.weight * thinning + random.random(len(records))).astype(np.intp))
    draw = random.uniform(2.0**-53, 1, len(row))
    lower = np.logaddexp(below[row], at[row] + np.log(draw))
    upper = np.logaddexp(above[row], at[row] + np.log1p(-draw))
    residuals = np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))
    return _Tally(observed, expected, waiting, [np.where(np.isfinite(residuals), residuals, np.nan)])


def _quantiles(model: str, residuals: Array) -> pd.DataFrame:
    """Every point in the tails, and enough of the middle to draw it."""
    ordered = np.sort(residuals[~np.isnan(residuals)])
    from_end = np.unique(np.geomspace(1, max(len(ordered) / 2, 1), 400).astype(np.intp)) - 1
    rank = np.unique(np.concatenate([from_end, len(ordered) - 1 - from_end, [len(ordered) // 2]]))[: len(ordered)]
    normal = special.ndtri((rank + 0.5) / len(ordered))
    return pd.DataFrame({"model": model, "normal": normal, "residual": ordered[rank]})
