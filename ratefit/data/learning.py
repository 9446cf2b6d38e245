"""What variables learn from the records: a factor's levels, a slope's range and a spline's knots."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit import limits
from ratefit.arrays import Array, sum_by
from ratefit.config.models import number
from ratefit.config.spec import Config, VariableSpec, raise_together
from ratefit.data.checking import Checked, too_many_levels
from ratefit.data.partitions import Partitions
from ratefit.data.variables import MISSING, Factor, Slope, Variable, whole_spelling
from ratefit.errors import listed, nearest, quoted
from ratefit.reading.extract import TOTALS_LABEL


class _Seen(NamedTuple):
    claims: dict[str, dict[str, float]]  # factor -> label -> claims
    ungrouped: dict[str, set[str]]
    extremes: dict[str, list[float]]
    spreads: dict[str, list[Array]]  # spline -> distinct values over their exposures


def _look(checked: Checked, splines: Collection[str]) -> _Seen:
    kept = slice(None) if checked.kept.all() else checked.kept
    claims, seen = checked.claims[kept], _Seen({}, checked.ungrouped, {}, {})
    seen.extremes.update({name: extremes.tolist() for name, extremes in checked.banded.items()})
    for name, (codes, labels) in checked.factors.items():
        codes = codes[kept].astype(np.intp)
        totals: dict[str, float] = defaultdict(float)
        by_code = sum_by(codes, claims, len(labels))
        for code in np.flatnonzero(np.bincount(codes)):
            totals[labels[code]] += by_code[code]
        seen.claims[name] = dict(totals)
    for name, values in checked.slopes.items() if len(claims) else ():
        seen.extremes[name] = [values[kept].min(), values[kept].max()]
        if name in splines:
            distinct, index = np.unique(_five_figures(values[kept]), return_inverse=True)
            exposure = (checked.weight * checked.exposure)[kept]
            seen.spreads[name] = [np.array([distinct, sum_by(index, exposure, len(distinct))])]
    return seen


def _five_figures(values: Array) -> Array:
    """Rounded, so that a continuous column has few enough distinct values to be counted exactly."""
    digits = np.minimum(4 - np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values)))), 200)
    # Whole numbers stay whole: dates such as 20240131 differ only beyond the fifth figure.
    scale = 10.0 ** np.maximum(digits, 0)
    return np.asarray(np.round(values * scale) / scale)


def learn(
    config: Config, variables: dict[str, Variable], blocks: Partitions[Checked], rows: int
) -> tuple[dict[str, Variable], list[str]]:
    seen = blocks.total(_look, [name for name, spec in config.variables.items() if spec.spline])
    learned: dict[str, Variable] = {}
    warnings: list[str] = []
    faults: list[tuple[str, str, str]] = []
    for name, variable in variables.items():
        spec = config.variables[name]
        if isinstance(variable, Factor):
            _refuse_identifier(variable, seen.claims[name], rows, config.roles.policy)
            levels, extremes = variable.in_order(list(seen.claims[name])), seen.extremes.get(name, [])
            factor = replace(variable, levels=levels, low=min(extremes, default=None), high=max(extremes, default=None))
            learned[name] = _declared_levels(factor, spec, seen.ungrouped.get(name, set()), faults)
            warnings += _doubtful_levels(factor)
        else:
            slope = replace(variable, low=float(min(seen.extremes[name])), high=float(max(seen.extremes[name])))
            learned[name] = slope = _declared_shape(slope, spec, seen.spreads.get(name, []), faults)
            if slope.price_at is not None and not slope.low <= slope.price_at <= slope.high:
                warnings.append(f"{quoted(name)} is priced at {slope.price_at:g}, beyond its fitted range.")
    raise_together([f"{config.origin.at(('variables', name, key))}: {message}" for name, key, message in faults])
    return learned, warnings


def _refuse_identifier(factor: Factor, claims: dict[str, float], rows: int, policy: str | None) -> None:
    levels, claim_free = len(claims), sum(total == 0 for total in claims.values())
    if levels > limits.LEVELS:
        raise too_many_levels(factor.name, f"{levels:,} levels, past the limit of {limits.LEVELS:,}")
    if (levels > 100 and levels > rows / 2 and claim_free > levels / 4) or (factor.column == policy and levels > 100):
        raise too_many_levels(factor.name, f"{levels:,} levels in {rows:,} rows")


def _declared_levels(
    factor: Factor, spec: VariableSpec, ungrouped: set[str], faults: list[tuple[str, str, str]]
) -> Factor:
    def unknown(key: str, label: str, choices: Collection[str]) -> None:
        advice = nearest(label, sorted(filter(None, choices)))
        faults.append((factor.name, key, f"{quoted(factor.name)} has no level {quoted(label)}. {advice}"))

    for label in factor.groups:
        if label not in ungrouped and (label != MISSING or "" not in ungrouped):
            unknown("groups", label, ungrouped)
    chosen = {}
    for key, text in (("base", spec.base), ("price_at", spec.price_at)):
        chosen[key] = text and factor.level_of(text)
        if text and not chosen[key]:
            unknown(key, text, factor.levels)
    return replace(factor, base=chosen["base"], price_at=chosen["price_at"])


def _doubtful_levels(factor: Factor) -> list[str]:
    spellings = defaultdict(list)
    for level in factor.levels:
        spellings[" ".join(whole_spelling(level).casefold().split())].append(quoted(level))
    twins = [" and ".join(levels) for levels in spellings.values() if len(levels) > 1]
    totals = [quoted(level) for level in factor.levels if len(level) < 40 and TOTALS_LABEL.fullmatch(level)]
    warnings = []
    if twins:
        warnings.append(
            f"{quoted(factor.name)} has levels that differ only in case, spacing or a .0: {listed(twins)}. They are "
            "fitted apart; join them with `groups` if they are the same."
        )
    if totals:
        warnings.append(f"{quoted(factor.name)} has a level {listed(totals)}. If its rows are subtotals, delete them.")
    return warnings


def _declared_shape(
    slope: Slope, spec: VariableSpec, spreads: list[Array], faults: list[tuple[str, str, str]]
) -> Slope:
    if spec.price_at is not None:
        slope = replace(slope, price_at=number(spec.price_at))
        if not (0 if slope.transform else -limits.MAGNITUDE) < number(spec.price_at) < limits.MAGNITUDE:
            wanted = "a positive number" if slope.transform else "a number"
            faults.append((slope.name, "price_at", f"{quoted(spec.price_at)} should be {wanted}, as this is a slope."))
    if not spec.spline:
        return slope
    values, exposure = np.hstack(spreads)
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) <= spec.spline:
        faults.append((slope.name, "spline", f"{len(distinct)} distinct values are too few. Lower it, or use `bands`."))
        return slope
    share = np.cumsum(np.bincount(index, exposure)) / exposure.sum()
    picks = [0]
    for remaining in range(spec.spline, 1, -1):
        # Each knot splits the exposure above the last evenly, so a heap on one value does not use up several.
        done = share[picks[-1]]
        wanted_pick = np.searchsorted(share, done + (1 - done) / remaining - 1e-12)
        picks.append(int(np.clip(wanted_pick, picks[-1] + 1, len(distinct) - remaining)))
    return replace(slope, knots=(slope.low, *distinct[picks[1:]].tolist(), slope.high))
