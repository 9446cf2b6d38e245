"""Likelihood-ratio tests between nested models, and Vuong's test between the best model and its other rivals."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.nesting import boundary_coefficients
from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.engine.block import Block
from ratefit.engine.fitted_model import FittedModel

COLUMNS = ["model", "against", "test", "statistic", "df", "p_value"]


def likelihood_ratio(gain: float, df: int, on_boundary: int = 0) -> tuple[str, float, float]:
    """The test's name, its statistic and its p-value, from the gain in log-likelihood."""
    # A loss beyond rounding means that the larger model stopped at a lower peak: there is no test.
    statistic = 0.0 if abs(gain) < 1e-6 else 2 * gain if gain > 0 else np.nan
    if df < 1:
        return "likelihood_ratio", statistic, np.nan
    if on_boundary != 1:
        return "likelihood_ratio" + "_conservative" * bool(on_boundary), statistic, special.chdtrc(df, statistic)
    # Self and Liang (1987): an even mixture of chi-squares, the smaller of which is all at 0 when df is 1.
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    return "likelihood_ratio_boundary", statistic, (special.chdtrc(df, statistic) + fewer) / 2


def tests_table(models: Sequence[FittedModel], dataset: Dataset) -> pd.DataFrame:
    at_hand = [model for model in models if not model.family.law or model.family.law.at_hand]
    ranked = [model for model in at_hand if model.statistics.ranked]
    rows: list[tuple[object, ...]] = []
    related = set()
    for large, small in permutations(ranked, 2):
        df = large.statistics.parameters - small.statistics.parameters
        on_boundary = boundary_coefficients(small, large, dataset) if df >= 0 else None
        if on_boundary is not None:
            related.add(frozenset((large.name, small.name)))
        if on_boundary is not None and df > 0:
            gain = large.statistics.log_likelihood - small.statistics.log_likelihood
            test, statistic, p_value = likelihood_ratio(gain, df, on_boundary)
            rows.append((large.name, small.name, test, statistic, df, p_value))
    if ranked:
        best, *rest = sorted(ranked, key=lambda model: model.aic_order)
        rivals = [model for model in rest if frozenset((best.name, model.name)) not in related]
        light = [model.without_covariance() for model in (best, *rivals)]
        for rival, sums in zip(rivals, dataset.blocks.total(_differences, light) if rivals else (), strict=True):
            statistic = _vuong(*sums)
            rows.append((best.name, rival.name, "vuong", statistic, np.nan, 2 * special.ndtr(-abs(statistic))))
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[3:], float))


def _differences(records: Records, models: list[FittedModel]) -> Array:
    best, *rivals = (Block(records, model).log_likelihoods(model.coefficients) for model in models)
    weight = records.unit_weight()
    return np.array([[weight.sum(), weight @ (best - rival), weight @ (best - rival) ** 2] for rival in rivals])


def _vuong(units: float, total: float, squares: float) -> float:
    """Two fits that give every record the same probability cannot be told apart."""
    spread = squares - total**2 / units
    return float(total / np.sqrt(spread)) if spread > 1e-14 * units else np.nan
