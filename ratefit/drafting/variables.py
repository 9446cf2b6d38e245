"""How each rating variable is declared, with a word on why."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.survey import FEW
from ratefit.drafting.book import Column
from ratefit.drafting.names import Hint
from ratefit.reading.dates import to_years
from ratefit.reading.spelling import lookalike, standard
from ratefit.values import plain_number


class Variable(NamedTuple):
    keys: dict[str, Any]
    reason: str


def declare(column: Column, size: Array, claims: Array, is_period: bool, others: list[Column]) -> Variable:
    """`is_period` says that it tells a policy's rows apart."""
    distinct = column.distinct
    if column.kind == "label":
        groups = _twins(column)
        joined = "; spellings of one label are joined" * bool(groups)
        return Variable({"type": "factor"} | ({"groups": groups} if groups else {}), f"{len(distinct)} levels{joined}")
    if column.kind == "date":
        years = np.floor(to_years(column.values + 0.75))
        return Variable({"bands": _cuts(years, size, claims)}, "dates, cut at the start of these years")
    calendar = column.is_whole and distinct[0] >= 1950 and distinct[-1] <= 2100 and len(distinct) <= 2 * FEW
    timely = column.named(Hint.YEAR) and not column.named(Hint.ORIGIN, Hint.NOT_TIME)
    if column.is_whole and len(distinct) > 1 and ((calendar and (timely or is_period)) or (timely and is_period)):
        latest = column.values[(claims > 0) & column.filled].max(initial=distinct[0])
        reason = "the period of cover; a later one takes the latest's rate. `price_at` would make it a control"
        return Variable({"type": "factor", "unseen": latest}, reason)
    if len(distinct) <= 2 or (column.is_whole and (len(distinct) <= FEW or column.named(Hint.CODE))):
        reason, claimed = (
            f"{len(distinct)} values, taken as codes",
            np.unique(column.values[(claims > 0) & column.filled]),
        )
        if len(claimed) < 2 or column.named(Hint.CODE) or (claimed[[0, -1]] == distinct[[0, -1]]).all():
            return Variable({"type": "factor"}, reason)
        clip = claimed[[0, -1]].tolist()
        return Variable({"type": "factor", "clip": clip}, f"{reason}; those at an end with no claims are pooled")
    if banding := next((each for each in others if _is_banding(each, column)), None):
        reason = f"{banding.name} is already a banding of it"
        if not column.filled.all():  # a slope has no place for an empty cell
            return Variable({"bands": _cuts(column.values, size, claims)[:1]}, f"one cut, as {reason}")
        skewed = 0 < 20 * distinct[0] < distinct[-1] and np.median(column.values) < distinct[-1] / 5
        return Variable({"transform": "log"} if skewed else {"type": "numeric"}, f"a slope, as {reason}")
    reason = f"{distinct[0]:.6g} to {distinct[-1]:.6g}" + "; or try `spline: 4`" * bool(
        len(distinct) > FEW and column.filled.all()
    )
    return Variable({"bands": _cuts(column.values, size, claims)}, reason)


def _is_banding(factor: Column, number: Column) -> bool:
    """Two sets of bands of one number would leave slivers between their cuts, some with no claims."""
    if factor is number or not 2 < len(factor.distinct) <= min(2 * FEW, len(number.distinct) / 2):
        return False
    spans = pd.Series(number.values).groupby(factor.values).agg(["min", "max"]).dropna().sort_values("min").to_numpy()
    return len(spans) > 2 and bool((spans[1:, 0] >= spans[:-1, 1]).all())


def _twins(column: Column) -> dict[str, list[str]]:
    """Under the commonest spelling. Short codes such as a and A may well differ."""
    alike = defaultdict(list)
    for place in np.argsort(-column.counts, kind="stable"):
        label = column.labels[int(column.distinct[place])]
        alike[lookalike(label)].append(label)
    twins = (same for key, same in alike.items() if len(set(map(standard, same))) > 1)
    return {same[0]: same for same in twins if sum(map(str.isalpha, same[0])) > 2}


def _cuts(values: Array, size: Array, claims: Array) -> list[float]:
    """Round cuts near some quantiles of the exposure, each band with some claims."""
    known = ~np.isnan(values)
    distinct, index = np.unique(values[known], return_inverse=True)
    share = np.cumsum(np.bincount(index, size[known])) / (size[known].sum() or 1.0)
    picks = np.searchsorted(share, [0.005, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.995])
    points, whole = distinct[np.minimum(picks, len(distinct) - 1)], bool((distinct % 1 == 0).all())
    cuts: list[float] = []
    for before, point, after in zip(points, points[1:], points[2:], strict=False):
        cut = _round(point, min(filter(None, (point - before, after - point)), default=0), whole)
        band = (values >= (cuts[-1] if cuts else -np.inf)) & (values < cut)
        if min(claims[band].sum(), claims[values >= cut].sum()) >= min(10, claims.sum() / 10):
            cuts.append(cut)
    return cuts or [float(plain_number(distinct[min(int(np.searchsorted(share, 0.5)) + 1, len(distinct) - 1)]))]


def _round(value: float, room: float, whole: bool) -> float:
    """The roundest number that is well within `room` of the value."""
    steps = [unit * 10.0**power for power in range(12, -10, -1) for unit in (5, 1) if power >= 0 or not whole]
    near = (rounded for step in steps if abs((rounded := round(value / step) * step) - value) <= room / 2.5)
    return float(plain_number(next(near, value)))
