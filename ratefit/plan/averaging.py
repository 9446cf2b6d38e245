"""This module averages a rate over the book's mix of its protected variables.

The result is the discrimination-free price of Lindholm, Richman, Tsanakas and Wüthrich (2022):

    h(x) = sum over d of P(d) x rate(x, d)

P(d) is the whole book's share of d, and not its share among policies like x, so x cannot stand in for d.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.records import Covariates
from ratefit.design.effect import term_name
from ratefit.errors import RatefitError, listed, quoted
from ratefit.plan.part import PRODUCT, Part, intersect_keys, multiply_tables
from ratefit.plan.rate_table import PiecewisePolynomial, RateTable, TableKey, all_cells, representative_classes
from ratefit.terms.base import Term
from ratefit.terms.from_tariff import curve_term

_CURVE_KNOTS = 65  # of the spline that interpolates an averaged curve


class ProtectedMix(NamedTuple):
    """The combinations of the protected variables' encoded values, each with its share of the book's exposure."""

    groups: Sequence[Mapping[str, float]]
    shares: Sequence[float]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.groups[0])

    def by_group(self, covariates: Covariates) -> Iterator[tuple[float, Covariates]]:
        """Yield each group's share, with the covariates that the policies would have if all were in that group."""
        for group, share in zip(self.groups, self.shares, strict=True):
            yield share, covariates.with_fixed_values(group)


def average_parts(parts: Sequence[Part], mix: ProtectedMix) -> tuple[Part, ...]:
    """Return parts whose product is the mean, over the mix, of the product of the parts that are given.

    The tables with a protected variable are replaced by one table on all their other variables. A zero share or an
    additive part with such a table goes into that one as a whole.
    """
    if parts[0].combine != PRODUCT:
        parts = (Part(parts[0].name, PRODUCT, 1.0), *parts)
    product, *other_parts = parts

    def is_protected(table: RateTable) -> bool:
        return not table.variables.isdisjoint(mix.variables)

    averaged = [part for part in other_parts if any(map(is_protected, part.tables))]
    averaged.append(replace(product, base=1.0, tables=tuple(filter(is_protected, product.tables)), drifts=()))
    if product.drifts and any(np.any(table.drifts) for table in averaged[-1].tables):
        raise RatefitError(
            "some combinations of levels have no claims, so their rates cannot be averaged. Merge those levels with "
            "`groups`, or drop the interaction."
        )
    mean = _mean_table(averaged, mix)
    tables = [table for table in product.tables if not is_protected(table)]
    base = product.base
    if mean.dimensions:
        mean = replace(mean, drifts=(np.zeros_like(mean.values),) * len(product.drifts))
        namesakes = [table for table in tables if table.variables == mean.variables]
        tables = [multiply_tables(table, mean) if table in namesakes else table for table in tables]
        if not namesakes:
            tables.append(mean)
    else:
        base *= float(mean.values[0])
    return replace(product, base=base, tables=tuple(tables)), *(part for part in other_parts if part not in averaged)


def _mean_table(parts: Sequence[Part], mix: ProtectedMix) -> RateTable:
    """Return the mean of the product of some parts over the mix, as a table on their other variables."""
    tables = [table for part in parts for table in part.tables]
    all_keys = [key for table in tables for key in table.keys if key.term.name not in mix.variables]
    key_names = dict.fromkeys(key.term.name for key in all_keys)
    keys = tuple(reduce(intersect_keys, (key for key in all_keys if key.term.name == name)) for name in key_names)
    curves = {
        polynomial.term.name: polynomial
        for table in tables
        for polynomial in table.polynomials
        if polynomial.term.name not in mix.variables
    }
    names = (*key_names, *curves)
    cell_count = prod(len(np.unique(key.row_by_code)) for key in keys) * _CURVE_KNOTS ** len(curves)
    if len(curves) > 1 or cell_count > limits.TABLE_CELLS:
        raise RatefitError(
            f"a protected variable interacts with {listed(list(map(quoted, names)))}, and the average over it needs "
            "one table of them all, which would be too large. Drop some of those interactions."
        )
    cells = all_cells(keys)
    if not curves:
        return RateTable(term_name(names), keys, (), cells, _mean_rate(parts, mix, representative_classes(keys, cells)))
    (curve,) = curves.values()
    return _mean_curves(parts, mix, keys, cells, curve)


def _mean_rate(parts: Sequence[Part], mix: ProtectedMix, risks: Covariates) -> Array:
    """Return each risk's mean rate. A group that has no rate for any risk, as it had no claims, is left out."""
    total, total_share = np.zeros(len(risks)), 0.0
    for share, covariates in mix.by_group(risks):
        rate = np.prod([part.factor(covariates) for part in parts], axis=0)
        if not np.isnan(rate).all():
            total += share * rate
            total_share += share
    return total / total_share if total_share else np.full(len(risks), np.nan)


def _mean_curves(
    parts: Sequence[Part], mix: ProtectedMix, keys: tuple[TableKey, ...], cells: Array, fitted: PiecewisePolynomial
) -> RateTable:
    """Return a table with a cubic spline for each cell, which interpolates the log of the mean rate.

    A mean of exponentials is no polynomial, so it is evaluated at many knots. Beyond the fitted range it is extended
    along its tangents.
    """
    from scipy.interpolate import CubicSpline

    term, curve = fitted.term, fitted.curve
    knots = (np.geomspace if curve.is_logarithmic else np.linspace)(curve.low, curve.high, _CURVE_KNOTS)
    x = np.log(knots) if curve.is_logarithmic else knots
    risks = representative_classes(keys, np.repeat(cells, len(knots), axis=0))
    risks = replace(risks, values={term.name: np.tile(knots, len(cells))})
    log_means = np.log(_mean_rate(parts, mix, risks)).reshape(len(cells), len(knots))
    spline = CubicSpline(x, np.nan_to_num(log_means), axis=1)

    values = np.zeros((len(cells), len(knots) + 1, 4))
    values[:, 1:-1] = spline.c[::-1].transpose(2, 1, 0)
    values[:, [0, -1], 0] = spline(x[[0, -1]])
    values[:, [0, -1], 1] = spline(x[[0, -1]], 1)
    values[np.isnan(log_means).any(axis=1)] = np.nan
    fine_term = curve_term(
        averaged_curve_name(term), term.numeric_column, curve.is_logarithmic, knots.tolist(), (curve.low, curve.high)
    )
    polynomial = PiecewisePolynomial(fine_term, fitted.input_column, fine_term.curve or curve)
    return RateTable(term_name((*(key.term.name for key in keys), fine_term.name)), keys, (polynomial,), cells, values)


def averaged_curve_name(term: Term) -> str:
    return f"{term.name} (averaged)"
