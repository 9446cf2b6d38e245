"""The rate table: a base rate, and a relativity for each level. Controls are folded in at their `price_at`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Z_95, Array
from ratefit.config.spec import Term, term_name
from ratefit.data.design import Design
from ratefit.data.layout import Layout, TermLayout
from ratefit.data.records import ClassTotals
from ratefit.data.variables import Factor, Risks, Slope, plain_number
from ratefit.engine.columns import PROBE_TOLERANCE
from ratefit.engine.model import FIXED, FittedModel
from ratefit.pricing.tariff import effect, has_varying_zero_share

COLUMNS = ["model", "term", "level", "exposure", "claims", "relativity", "lower", "upper", "fixed", "effect"]


@dataclass(frozen=True)
class _Rows:
    """The rows of one term of the tariff."""

    term: Term
    levels: list[str]
    exposure: Array
    claims: Array
    contrasts: Array  # each row's combination of the model's coefficients
    unseen: Array


def relativities_table(models: Sequence[FittedModel], classes: ClassTotals) -> pd.DataFrame:
    tables = [table for model in models if model.can_price for table in _tables(model, classes)]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def tariff_terms(layout: Layout) -> dict[Term, list[TermLayout]]:
    """The model's terms, gathered by what is left of them once the controls are held."""
    gathered: dict[frozenset[str], tuple[Term, list[TermLayout]]] = {}
    for term in layout.terms:
        left = tuple(variable.name for variable in term.variables if variable.price_at is None)
        gathered.setdefault(frozenset(left), (left, []))[1].append(term)
    return dict(gathered.values())


def _tables(model: FittedModel, classes: ClassTotals) -> Iterator[pd.DataFrame]:
    scale, log_scale_gradient = _level(model, classes)
    for term, parts in tariff_terms(model.layouts["mean"]).items():
        rows = _rows(model, "mean", term, parts, classes)
        estimate = rows.contrasts @ model.coefficients
        estimate[_undetermined(model, rows.contrasts) | rows.unseen | _never_priced(model, term, classes)] = np.nan
        with np.errstate(over="ignore"):
            if model.link == "identity":
                margin = _margin(model, rows.contrasts + estimate[:, None] * log_scale_gradient)
                value, lower, upper = (scale * (estimate + shift) for shift in (0, -margin, margin))
            else:
                margin = _margin(model, rows.contrasts if term else rows.contrasts + log_scale_gradient)
                value, lower, upper = (np.exp(estimate + s) * (1 if term else scale) for s in (0, -margin, margin))
        involved = rows.contrasts != 0
        fixed = involved.any(axis=1) & ~involved[:, model.states != FIXED].any(axis=1)
        figures = (rows.levels, rows.exposure, rows.claims, value, lower, upper, fixed, effect(model))
        yield pd.DataFrame(dict(zip(COLUMNS, (model.name, term_name(term), *figures), strict=True)))


def _undetermined(model: FittedModel, contrasts: Array) -> Array:
    return np.asarray((np.abs(contrasts @ model.flat) > PROBE_TOLERANCE).any(axis=-1))


def _never_priced(model: FittedModel, term: Term, classes: ClassTotals) -> Array | bool:
    """The levels of an additive tariff whose every class has a rate of 0."""
    if not model.zero_rate or not term or any(isinstance(model.variables[name], Slope) for name in term):
        return False
    priced = np.isfinite(model.rates(classes.risks()).frequency)
    return np.asarray(replace(classes, claims=classes.claims + priced).over(term).claims == 0)


def _margin(model: FittedModel, gradients: Array) -> Array:
    variances = model.variances(gradients)
    return np.where(variances > 0, Z_95 * np.sqrt(variances), np.nan)


def _level(model: FittedModel, classes: ClassTotals) -> tuple[float, Array]:
    """What takes a rate per unit of exposure to the tariff's rate per policy-year, and the gradient of its log."""
    scale, gradient = model.roles.exposure_per_year * model.rebalance_factor, np.zeros(len(model.coefficients))
    if "zero" not in model.layouts or has_varying_zero_share(model):
        return scale, gradient
    contrast = _rows(model, "zero", (), list(model.layouts["zero"].terms), classes).contrasts[0]
    share = float(special.expit(contrast @ model.coefficients))
    if share > 0.5 and _undetermined(model, contrast):
        return np.nan, gradient
    return scale * (1 - share), -share * contrast


def _rows(model: FittedModel, parameter: str, term: Term, parts: list[TermLayout], classes: ClassTotals) -> _Rows:
    variables = [model.variables[name] for name in term]
    totals = classes.over([each.name for each in variables if isinstance(each, Factor)])
    slopes = [each for each in variables if isinstance(each, Slope)]
    splines = sum(bool(slope.knots) for slope in slopes)
    points = np.array(list(product(*(_points(slope, detailed=splines == 1) for slope in slopes))))
    cell, point = np.divmod(np.arange(len(totals) * len(points)), len(points))
    codes = {name: code[cell] for name, code in totals.codes.items()}
    values = {slope.name: points[point, position] for position, slope in enumerate(slopes)}
    risks = Risks.of_classes(len(cell), codes, values).priced(model.variables)

    contrasts = np.zeros((len(cell), len(model.coefficients)))
    contrasts[:, model.part(parameter)] = Design(model.layouts[parameter], risks, terms=parts).dense()
    contrasts[np.abs(contrasts) < 1e-14] = 0.0  # a spline at its own knots
    words = [
        [each.levels[code] for code in codes[each.name]]
        if isinstance(each, Factor)
        else map(plain_number, values[each.name])
        for each in variables
        if isinstance(each, Factor) or each.knots
    ]
    levels = [":".join(row) for row in zip(*words, strict=True)] or [""]
    exposure, claims = (np.full(len(cell), np.nan) if splines else each for each in (totals.exposure, totals.claims))
    unseen = np.any([part.cell_of(risks.codes, len(cell)) < 0 for part in parts], axis=0)
    return _Rows(term, levels, exposure, claims, contrasts, np.asarray(unseen))


def _points(slope: Slope, detailed: bool) -> list[float]:
    """A straight slope is shown per unit of its transformed value, and a spline along its curve."""
    if not slope.knots:
        return [np.e if slope.transform else 1.0]
    if not detailed:
        return list(slope.knots)
    if all(knot.is_integer() for knot in slope.knots) and 10 <= slope.high - slope.low <= 120:
        return list(map(float, range(int(slope.low), int(slope.high) + 1)))
    grid = (np.geomspace if slope.transform else np.linspace)(slope.low, slope.high, 41)
    digits = 1 - np.floor(np.log10(np.diff(grid)))
    rounded = (round(value, int(places)) for value, places in zip(grid[1:-1].tolist(), digits, strict=False))
    return sorted({*slope.knots, *rounded})
