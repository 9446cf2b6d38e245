"""How each rating variable is declared, with a word on why."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import Hint
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES
from ratefit.drafting.columns import Column
from ratefit.drafting.variables.leave_out import is_coded
from ratefit.drafting.variables.places import Map
from ratefit.errors import counted
from ratefit.io.parse.spelling import lookalike_key, standard_spelling

_FEW_LEVELS, _FEW_CLAIMS = 5, 10


class Variable(NamedTuple):
    keys: dict[str, Any]
    reason: str


def declare(column: Column, claims: Array, is_period: bool, places: Map | None) -> Variable:
    """`is_period` says that it tells a policy's rows apart."""
    distinct = column.distinct
    if places and column is places.factor:
        near = {"near": [each.name for each in places.coordinates]}
        return _factor(column, near, "levels with coordinates, each drawn towards its neighbours")
    if column.kind == "date":
        return Variable({"smooth": True}, "dates, in steps that are drawn towards their neighbours")
    calendar = (
        column.is_whole and distinct[0] >= 1950 and distinct[-1] <= 2100 and len(distinct) <= 2 * FEW_DISTINCT_VALUES
    )
    timely = column.named(Hint.YEAR) and not column.named(Hint.ORIGIN, Hint.NOT_TIME)
    if column.is_whole and len(distinct) > 1 and ((calendar and (timely or is_period)) or (timely and is_period)):
        latest = column.values[(claims > 0) & column.filled].max(initial=distinct[0])
        reason = "the period of cover; a later one takes the latest's rate. `price_at` would make it a control"
        return Variable({"type": "factor", "unseen": latest}, reason)
    if not is_coded(column) and len(distinct) > (_FEW_LEVELS - 1 if column.is_whole else 2):
        codes = ". If they are codes with no order, use `credibility`" * (
            column.is_whole and len(distinct) <= FEW_DISTINCT_VALUES
        )
        return Variable({"smooth": True}, f"{distinct[0]:.6g} to {distinct[-1]:.6g}{codes}")
    what = "levels" if column.kind == "label" else "values, taken as codes"
    least = np.bincount(column.codes, claims).min()
    if len(distinct) > _FEW_LEVELS:
        return _factor(column, {"credibility": True}, f"{what}, each drawn towards the collective")
    if least < (_FEW_CLAIMS if len(distinct) > 2 else 1):
        # So few levels say little of where their collective lies, and relativities to it would share that doubt.
        busiest = distinct[np.argmax(column.counts)]
        keys = {"credibility": True, "base": column.labels[int(busiest)] if column.kind == "label" else busiest}
        return _factor(column, keys, f"{what}, of which one has only {counted(least, 'claim')}")
    return _factor(column, {"type": "factor"}, what)


def _factor(column: Column, keys: dict[str, Any], what: str) -> Variable:
    groups = _twins(column) if column.kind == "label" else {}
    joined = "; spellings of one label are joined" * bool(groups)
    return Variable(keys | ({"groups": groups} if groups else {}), f"{len(column.distinct):,} {what}{joined}")


def _twins(column: Column) -> dict[str, list[str]]:
    """Under the commonest spelling. Short codes such as a and A may well differ."""
    alike = defaultdict(list)
    for place in np.argsort(-column.counts, kind="stable"):
        label = column.labels[int(column.distinct[place])]
        alike[lookalike_key(label)].append(label)
    twins = (same for key, same in alike.items() if len(set(map(standard_spelling, same))) > 1)
    return {same[0]: same for same in twins if sum(map(str.isalpha, same[0])) > 2}
