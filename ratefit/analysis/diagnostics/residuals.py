"""Compute observed against expected claim counts, and the quantile residuals of Dunn and Smyth (1996).

The quantile residual of a response y is Phi^-1(F(y)), where F is its fitted distribution function and Phi is the
standard normal one. A count is discrete, so its residual is randomised: F(y) is replaced by a uniform draw between
F(y - 1) and F(y). Under the right model the residuals are standard normal.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.components import FREQUENCY, SEVERITY, stack_by_component, stack_by_peril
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

_MAX_TAIL_COUNT = 30  # the last row of the table of counts is at most "30 or more"
_MAX_PROBABILITIES_PER_CALL = 2**16  # counts x lattice points
# A block with fewer lattice points than this leaves them to be pooled with those of the other blocks.
_MAX_POOLED_POINTS = 10_000
_MAX_SEVERITY_COPIES = 1000  # of the residual of a severity record that has a large weight
_MAX_DRAWS = 2_000_000  # the residuals of a frequency table that stands for more records than this are thinned
_QQ_POINTS_PER_TAIL = 400

_ResidualsByModel = dict[str, Remote[Array]]


class _CountSums(NamedTuple):
    """What some blocks add to the diagnosis of a frequency model."""

    observed: Array  # the records with each count, up to and including the tail
    expected: Array  # the same under the model, without the tail
    pending_points: list[Array]  # lattice points whose expected counts are still to be added
    residuals: list[Array]


class _DiagnosisTables(NamedTuple):
    """The tables into which a `Diagnosis` unpacks."""

    counts: pd.DataFrame  # the observed and expected records with each claim count
    residuals: pd.DataFrame  # a column for each frequency model, and a row for each record
    quantiles: pd.DataFrame  # the points of the QQ plot


class Diagnosis(_DiagnosisTables):
    """The result of `Run.diagnose`."""

    severity_residuals: pd.DataFrame | None = None  # a column for each severity model, and a row for each cost
    actual_expected: pd.DataFrame | None = None  # by the columns that were asked for
    _moments: Mapping[str, pd.DataFrame]  # by component

    @classmethod
    def from_perils(cls, perils: Mapping[str, "Diagnosis"]) -> "Diagnosis":
        """Combine the diagnoses of several perils.

        Their residuals stand side by side. Each column is as long as its own peril's records, and empty from there on.
        """

        def side_by_side(attribute: str) -> pd.DataFrame:
            tables: list[pd.DataFrame] = [
                getattr(diagnosis, attribute).add_prefix(f"{peril}: ") for peril, diagnosis in perils.items()
            ]
            return pd.concat(tables, axis=1)

        combined = cls(
            counts=stack_by_peril({peril: diagnosis.counts for peril, diagnosis in perils.items()}),
            residuals=side_by_side("residuals"),
            quantiles=stack_by_peril({peril: diagnosis.quantiles for peril, diagnosis in perils.items()}),
        )
        combined.severity_residuals = side_by_side("severity_residuals")
        moments = {}
        for component in (FREQUENCY, SEVERITY):
            tables = []
            for peril, diagnosis in perils.items():
                if (table := diagnosis._moments.get(component)) is not None:
                    tables.append(table.assign(model=f"{peril}: " + table["model"]))
            if tables:
                moments[component] = pd.concat(tables, ignore_index=True)
        combined._moments = moments
        return combined

    @property
    def moments(self) -> pd.DataFrame:
        """The mean, variance, skewness and excess kurtosis of the residuals: near 0, 1, 0 and 0 for the right model."""
        copies = {component: table.copy() for component, table in self._moments.items()}
        return stack_by_component(copies, self.severity_residuals is not None)


def diagnose(models: Sequence[FittedModel], training: TrainingData) -> Diagnosis:
    """Return the counts and quantile residuals of some frequency and severity models.

    On a cluster the residuals stay with the workers, and the tables of residuals have no rows.
    """
    policies, config = training.dataset, training.config
    frequency_models = [model for model in models if model.component is Component.FREQUENCY]
    severity_models = [model for model in models if model.component is Component.SEVERITY]
    counts, frequency_residuals = _diagnose_counts(frequency_models, policies, config.seed)
    residuals = {FREQUENCY: frequency_residuals}
    if config.severity_models:
        residuals[SEVERITY] = {}
    if severity_models:
        blocks = severity_dataset(policies, config.cap).blocks
        residuals[SEVERITY] = {
            model.name: submit(np.concatenate, blocks.reduce_remote(_severity_residuals, model))
            for model in severity_models
        }

    quantiles = stack_by_component(_summarise(residuals, _qq_points), bool(config.severity_models))
    diagnosis = Diagnosis(counts, _residual_table(residuals[FREQUENCY]), quantiles)
    if SEVERITY in residuals:
        diagnosis.severity_residuals = _residual_table(residuals[SEVERITY])
    diagnosis._moments = _summarise(residuals, _residual_moments)
    return diagnosis


def _residual_table(residuals: _ResidualsByModel) -> pd.DataFrame:
    if current_executor().is_remote:
        return pd.DataFrame({name: np.zeros(0) for name in residuals})
    return pd.DataFrame({name: remote.value for name, remote in residuals.items()})


def _summarise(
    residuals: Mapping[str, _ResidualsByModel], summary: Callable[[str, Array], pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Return the stacked summaries of each component's models, computed where their residuals are."""
    return {
        component: pd.concat([compute(summary, name, remote) for name, remote in by_model.items()], ignore_index=True)
        for component, by_model in residuals.items()
        if by_model
    }


def _residual_moments(model_name: str, residuals: Array) -> pd.DataFrame:
    """Return one model's row of `Diagnosis.moments`, ignoring any NaN."""
    series = pd.Series(residuals)
    row = {
        "model": model_name,
        "mean": series.mean(),
        "variance": series.var(),
        "skewness": series.skew(),
        "excess_kurtosis": series.kurt(),
    }
    return pd.DataFrame([row])


def _qq_points(model_name: str, residuals: Array) -> pd.DataFrame:
    """Return points of the normal QQ plot: every one in the far tails, and enough of the middle to draw it."""
    ordered = np.sort(residuals[~np.isnan(residuals)])
    size = len(ordered)
    from_end = np.unique(np.geomspace(1, max(size / 2, 1), _QQ_POINTS_PER_TAIL).astype(np.intp)) - 1
    rank = np.unique(np.concatenate([from_end, size - 1 - from_end, [size // 2]]))[:size]
    return pd.DataFrame({"model": model_name, "normal": special.ndtri((rank + 0.5) / size), "residual": ordered[rank]})


def _normal_quantile(log_lower: Array, log_upper: Array) -> Array:
    """Return Phi^-1(p) from log p and log(1 - p). Using the smaller tail keeps extreme residuals finite."""
    return np.asarray(np.where(log_lower < log_upper, 1, -1) * special.ndtri_exp(np.minimum(log_lower, log_upper)))


def _fitted_predictors(records: Records, model: FittedModel) -> Sequence[Array]:
    return model.family.clip(*LikelihoodBlock(records, model).row_predictors(model.coefficients))


def _severity_residuals(records: Records, model: FittedModel) -> list[Array]:
    """Return one block's quantile residuals, each repeated by its weight. Costs are continuous, so none is random."""
    log_lower, _, log_upper = model.family.log_tails(records.response, *_fitted_predictors(records, model))
    copies = np.minimum(np.ceil(records.weight), _MAX_SEVERITY_COPIES).astype(np.intp)
    return [np.repeat(_normal_quantile(log_lower, log_upper), copies)]


def _diagnose_counts(
    models: Sequence[FittedModel], dataset: Dataset, seed: int
) -> tuple[pd.DataFrame, _ResidualsByModel]:
    """Return the table of `counts.csv`, and each frequency model's randomised quantile residuals."""
    if not models:
        return pd.DataFrame(columns=["model", "claims", "observed", "expected", "or_more"]), {}
    largest_count = max(dataset.blocks.total(lambda records: [records.response.max(initial=0)]))
    tail_count = int(min(largest_count + 1, _MAX_TAIL_COUNT))
    claims = np.arange(tail_count + 1)
    sampled_share = min(1.0, max(_MAX_DRAWS, dataset.rows) / dataset.total_weight)
    tables, residuals = [], {}
    for model in models:
        progress("Residuals of %s", model.name)
        sums = dataset.blocks.reduce_remote(_block_count_sums, model, tail_count, seed, sampled_share)
        observed, expected = compute(_observed_and_expected, sums, model.family)
        expected_in_tail = max(dataset.total_weight - expected.sum(), 0.0)
        columns = {
            "model": model.name,
            "claims": claims,
            "observed": observed,
            "expected": np.append(expected, expected_in_tail),
            "or_more": claims == tail_count,
        }
        tables.append(pd.DataFrame(columns))
        residuals[model.name] = submit(lambda totals: np.concatenate(totals.residuals), sums)
    return pd.concat(tables, ignore_index=True), residuals


def _block_count_sums(
    records: Records, model: FittedModel, tail_count: int, seed: int, sampled_share: float
) -> _CountSums:
    """Return one block's observed and expected counts, and its residuals.

    The expected counts are computed at the points of a lattice of means, which stand in for the records.
    """
    family = model.family
    predictors = _fitted_predictors(records, model)
    lattice = MeanLattice(family, *predictors)
    points = np.array([lattice.lattice_weights(records.weight), *lattice.predictors])
    # All the blocks have much the same few points, so it is quicker to pool those and integrate them once.
    is_pooled = points.shape[1] < _MAX_POOLED_POINTS
    expected = np.zeros(tail_count) if is_pooled else _expected_counts(family, tail_count, points)
    pending_points = [points] if is_pooled else []
    observed = sum_by(np.minimum(records.response, tail_count).astype(np.intp), records.weight, tail_count + 1)
    residuals = _randomised_residuals(records, family, predictors, seed, sampled_share)
    return _CountSums(observed, expected, pending_points, [residuals])


def _randomised_residuals(
    records: Records, family: Family, predictors: Sequence[Array], seed: int, sampled_share: float
) -> Array:
    """Return a randomised quantile residual for each record that the rows stand for, or for a share of those records.

    A row gets weight x `sampled_share` residuals, rounded up or down at random. An infinite residual becomes NaN.
    """
    log_below, log_equal, log_above = family.log_tails(records.response, *predictors)
    # Every model gets the same draws, so that differences between their plots are not due to chance.
    random = records.random_generator(seed)
    copies = (records.weight * sampled_share + random.random(len(records))).astype(np.intp)
    row = np.repeat(np.arange(len(records)), copies)
    uniform = random.uniform(2.0**-53, 1, len(row))
    log_lower = np.logaddexp(log_below[row], log_equal[row] + np.log(uniform))
    log_upper = np.logaddexp(log_above[row], log_equal[row] + np.log1p(-uniform))
    residuals = _normal_quantile(log_lower, log_upper)
    return np.where(np.isfinite(residuals), residuals, np.nan)


def _observed_and_expected(sums: _CountSums, family: Family) -> tuple[Array, Array]:
    """Return the observed and expected counts, after pooling the equal pending points and adding their share."""
    if not sums.pending_points:
        return sums.observed, sums.expected
    weight, *predictors = np.hstack(sums.pending_points)
    group, first = group_rows(predictors, len(weight))
    points = np.array([sum_by(group, weight, len(first)), *(predictor[first] for predictor in predictors)])
    return sums.observed, sums.expected + _expected_counts(family, len(sums.expected), points)


def _expected_counts(family: Family, tail_count: int, points: Array) -> Array:
    """Return the expected number of records with each claim count below `tail_count`.

    `points` has a column for each lattice point, which holds its weight and then its predictors.
    """
    weight, *predictors = points
    expected = np.zeros(tail_count)
    batch_count = min(1 + tail_count * len(weight) // _MAX_PROBABILITIES_PER_CALL, tail_count)
    for counts in np.array_split(np.arange(tail_count), batch_count):
        tiled_predictors = (np.tile(predictor, len(counts)) for predictor in predictors)
        log_probability = family.log_probability(np.repeat(1.0 * counts, len(weight)), *tiled_predictors)
        expected[counts] = np.exp(log_probability).reshape(len(counts), len(weight)) @ weight
    return expected
