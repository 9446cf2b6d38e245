"""Check the two-way tables of actual and expected claims for an interaction that a frequency model lacks.

Each table is first balanced on both of its margins by iterative proportional fitting, so that only the interaction is
left. Its Pearson statistic is then tested against the chi-squared distribution.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.analysis.diagnostics.fitted_claims import FittedClaims
from ratefit.analysis.diagnostics.groups import VariableGroups, sums_by_class
from ratefit.arrays import Array
from ratefit.errors import listed, quoted
from ratefit.notices import Notice, notice
from ratefit.parallel.partitions import Partitions
from ratefit.tariff.fitted import FittedTariff

_MAX_VARIABLES = 10  # Only those whose claim frequency varies most are crossed.
_MAX_GROUPS = 12  # Along one side of a table; the smaller levels of a factor with more are taken together.
_BALANCING_SWEEPS = 20
_EMPTY_MARGIN = 1e-100  # This keeps a row with no expected claims from dividing by 0.
_MIN_CELL_CLAIMS = 5  # expected; the chi-squared approximation is poor in a smaller cell
_SIGNIFICANCE = 1e-3  # for all the pairs together, by Bonferroni's correction
_CRITICAL_CELL_Z = 2.5
_MIN_CELL_ERROR = 1.2  # a factor on either side of 1
_MIN_MISPRICED_SHARE = 0.05  # of the expected claims


class _TableSide(NamedTuple):
    """The rows of a table along one variable."""

    groups: VariableGroups
    row_by_group: Array
    labels: list[str]


class _MissedPair(NamedTuple):
    """An interaction that the model lacks. The strongest sorts last."""

    statistic: float
    term: str
    worst_cell: str
    worst_ae: float


def missed_interaction_notices(
    tariff: FittedTariff, groups: Sequence[VariableGroups], blocks: Partitions[FittedClaims]
) -> Iterator[Notice]:
    """Yield a notice about the pairs of the model's variables whose combinations are materially mispriced."""
    model_terms = [set(effect.key) for layout in tariff.model.layouts.values() for effect in layout.effects]
    groups = [variable_groups for variable_groups in groups if {variable_groups.variable} in model_terms]
    if len(groups) < 2:
        return
    sides = _strongest_sides(groups, blocks)
    pairs = [
        (first, second)
        for first, second in combinations(range(len(sides)), 2)
        if not any({sides[first].groups.variable, sides[second].groups.variable} <= term for term in model_terms)
    ]
    if not pairs:
        return
    tables = blocks.total(_two_way_sums, sides)
    tests = (_test_pair(sides[i], sides[j], tables[i, j], _SIGNIFICANCE / len(pairs)) for i, j in pairs)
    if missed := sorted(filter(None, tests), reverse=True):
        strongest, *others = missed
        also = f" Other such pairs are {listed([quoted(pair.term) for pair in others], 3)}." if others else ""
        yield notice(
            "missed-interaction",
            f"The frequency lacks the interaction {quoted(strongest.term)}: the A/E of claims is "
            f'{strongest.worst_ae:.0%} for {strongest.worst_cell}.{also} Add `"{strongest.term}"` to `mean`, or set '
            "`interactions: auto`.",
        )


def _strongest_sides(groups: Sequence[VariableGroups], blocks: Partitions[FittedClaims]) -> list[_TableSide]:
    """Return a side for each of the variables whose one-way claim frequency varies most, in the model's order."""
    sides, strengths = [], []
    for variable_groups, (exposure, expected) in zip(groups, blocks.total(_one_way_sums, groups), strict=True):
        large_groups = np.sort(np.argsort(-expected, kind="stable")[: _MAX_GROUPS - 1])
        labels = [variable_groups.labels[group] for group in large_groups]
        row_by_group = np.full(len(expected), len(labels))
        row_by_group[large_groups] = np.arange(len(labels))
        if len(expected) > len(labels):
            labels.append("other levels")
        sides.append(_TableSide(variable_groups, row_by_group, labels))
        strengths.append(np.abs(expected / expected.sum() - exposure / exposure.sum()).sum())
    return [sides[index] for index in np.sort(np.argsort(-np.round(strengths, 9), kind="stable")[:_MAX_VARIABLES])]


def _one_way_sums(block: FittedClaims, groups: Sequence[VariableGroups]) -> tuple[Array, ...]:
    """Return, for each variable, a block's exposure and expected claims by group."""
    covariates = block.records.covariates
    columns = [block.records.weight * block.records.exposure, block.expected]
    by_class = sums_by_class(covariates, columns)
    return tuple(variable_groups.totals(covariates, columns, by_class) for variable_groups in groups)


def _two_way_sums(block: FittedClaims, sides: Sequence[_TableSide]) -> dict[tuple[int, int], Array]:
    """Return, for each pair of sides, a block's sums in each cell, with shape (3, rows, columns).

    The sides are taken two at a time, so that one pass over the records gives up to six tables as its margins.
    """
    covariates = block.records.covariates
    rows = [side.row_by_group[side.groups.row_codes(covariates)] for side in sides]
    sizes = [len(side.labels) for side in sides]
    couples = [list(range(start, min(start + 2, len(sides)))) for start in range(0, len(sides), 2)]
    couple_codes = [np.ravel_multi_index([rows[i] for i in couple], [sizes[i] for i in couple]) for couple in couples]
    tables = {}
    for chosen in combinations(range(len(couples)), min(2, len(couples))):
        members = [member for couple in chosen for member in couples[couple]]
        codes = couple_codes[chosen[0]]
        for couple in chosen[1:]:
            codes = codes * prod(sizes[i] for i in couples[couple]) + couple_codes[couple]
        shape = [sizes[i] for i in members]
        joint = block.sums_by(codes, prod(shape)).reshape(3, *shape)
        for i, j in combinations(members, 2):
            tables[i, j] = joint.sum(
                axis=tuple(1 + axis for axis, member in enumerate(members) if member not in (i, j))
            )
    return tables


def _test_pair(first: _TableSide, second: _TableSide, sums: Array, significance: float) -> _MissedPair | None:
    """Return the pair if its table shows a significant interaction that misprices a material part of the book."""
    actual, expected, variance = sums
    balanced = expected.copy()
    with np.errstate(all="ignore"):
        margins = [actual.sum(axis, keepdims=True) for axis in (0, 1)]
        for _ in range(_BALANCING_SWEEPS):
            for axis, margin in enumerate(margins):
                balanced *= margin / (balanced.sum(axis, keepdims=True) + _EMPTY_MARGIN)
        is_large = np.minimum(balanced, expected) >= _MIN_CELL_CLAIMS
        z = np.where(is_large, (actual - balanced) / np.sqrt(variance * balanced / expected), 0.0)
        is_far_out = np.abs(np.log(actual / balanced)) > np.log(_MIN_CELL_ERROR)
    degrees_of_freedom = is_large.sum() - is_large.any(axis=0).sum() - is_large.any(axis=1).sum() + 1
    mispriced_share = expected[is_far_out & (np.abs(z) > _CRITICAL_CELL_Z)].sum() / expected.sum()
    if degrees_of_freedom < 1 or mispriced_share < _MIN_MISPRICED_SHARE:
        return None
    statistic = float((z**2).sum())
    if special.approximate_chi_squared_tail(degrees_of_freedom, statistic) > significance:
        return None
    row, column = np.unravel_index(np.argmax(np.abs(z) * is_far_out), z.shape)
    names = first.groups.variable, second.groups.variable
    cell = f"{names[0]} {quoted(first.labels[row])} with {names[1]} {quoted(second.labels[column])}"
    return _MissedPair(
        statistic - degrees_of_freedom, ":".join(names), cell, actual[row, column] / expected[row, column]
    )
