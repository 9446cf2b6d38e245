"""A rough gain for the interaction of every pair of variables, from two passes over the records.

`score_test.py` screens a pair against the whole model, which is too slow for a thousand pairs. Here each variable is
taken to be independent of all the others. A pair's information is then the Kronecker product of its two variables', so
its eigenvalues are products too, and no pair needs a factorisation. The scores are exact.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Covariates
from ratefit.design.effect import Effect, TermKey
from ratefit.design.layout import Layout
from ratefit.design.matrix import Design
from ratefit.parallel.partitions import Partitions
from ratefit.terms.base import Term

# The variances that are tried, each as the ratio of signal to noise that it gives a pair's leading direction.
_SIGNAL_TO_NOISE_GRID = np.geomspace(0.03, 1e5, 30)


class RowScores(NamedTuple):
    """A block's rows, with each one's weighted score and information for one linear predictor."""

    covariates: Covariates
    score: Array
    information: Array


class _Directions(NamedTuple):
    """A variable's contrasts, which are independent a priori and orthogonal under the information."""

    columns: Array  # each as a combination of the design's columns, centred by the intercept's
    information: Array


def rough_pair_gains(
    blocks: Partitions[RowScores],
    variables: Sequence[Term],
    exposures: Mapping[str, Array],
    pairs: Sequence[TermKey],
    scale: float,
) -> list[float]:
    """Return each pair's gain in log marginal likelihood at its best variance, under a Pearson scale.

    `exposures` gives each factor's exposure by level.
    """
    intercept = Effect((), np.zeros((1, 0), dtype=np.intp), np.zeros(1, dtype=np.intp), 0)
    effects, contrasts = zip(*(_axis_effect(term, exposures) for term in variables), strict=True)
    layout = Layout.from_effects([intercept, *effects])
    score_table, information = blocks.total(_cross_products, layout)
    directions = {
        effect.name: _directions(effect, effect_contrasts, information)
        for effect, effect_contrasts in zip(layout.effects[1:], contrasts, strict=True)
    }
    scores_by_variable = {name: columns.T @ score_table for name, (columns, _) in directions.items()}
    gains = []
    for first, second in pairs:
        scores = (scores_by_variable[first] @ directions[second].columns).ravel() / scale
        eigenvalues = np.outer(directions[first].information, directions[second].information).ravel()
        gains.append(_best_gain(scores, eigenvalues / information[0, 0] / scale))
    return gains


def _axis_effect(term: Term, exposures: Mapping[str, Array]) -> tuple[Effect, Array]:
    """Return the columns that a variable has in a penalised interaction, and the contrasts of them in its prior."""
    if not term.levels:
        effect = Effect((term,), np.zeros((1, 0), dtype=np.intp), np.zeros(1, dtype=np.intp), 0)
        return effect, np.eye(effect.size)
    axis, basis = term.interaction_axis(exposures[term.name])
    rows = np.arange(len(axis.labels))
    return Effect((term,), rows[:, None], rows, 0, (axis,)), basis[:, 1:]


def _cross_products(rows: RowScores, layout: Layout) -> tuple[Array, Array]:
    """Return X' diag(score) X, which holds the score of every pair, and X' diag(information) X."""
    design = Design(layout, rows.covariates)
    return design.cross_product(rows.score, design), design.cross_product(rows.information, design)


def _directions(effect: Effect, contrasts: Array, information: Array) -> _Directions:
    columns = np.zeros((len(information), contrasts.shape[1]))
    columns[effect.columns] = contrasts
    columns[0] = -information[0] @ columns / information[0, 0]
    rows = np.r_[0, effect.columns]
    values, vectors = np.linalg.eigh(columns[rows].T @ information[np.ix_(rows, rows)] @ columns[rows])
    return _Directions(columns @ vectors, np.maximum(values, 0.0))


def _best_gain(scores: Array, eigenvalues: Array) -> float:
    """Return the highest sum of (v s^2 / (1 + v e) - log(1 + v e)) / 2 over a grid of variances v."""
    if not eigenvalues.max(initial=0) > 0:
        return 0.0
    variances = _SIGNAL_TO_NOISE_GRID[:, None] / eigenvalues.max()
    growth = 1 + variances * eigenvalues
    return float((variances * scores**2 / growth - np.log(growth)).sum(axis=1).max() / 2)
