"""The rate table: a base rate, and a relativity for each level. Controls are folded in at their `price_at`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Z_95, Array
from ratefit.data.dataset import ClassTotals
from ratefit.data.records import Risks
from ratefit.engine.columns import PROBE_TOLERANCE
from ratefit.engine.fitted_model import FittedModel, State
from ratefit.pricing.tariff import Tariff
from ratefit.terms.design import Design
from ratefit.terms.effect import Effect, TermKey, term_name

COLUMNS = ["model", "term", "level", "exposure", "claims", "relativity", "lower", "upper", "fixed", "effect"]


class Rows(NamedTuple):
    """The rows of one term of the tariff."""

    levels: list[str]
    exposure: Array
    claims: Array
    contrasts: Array  # each row's combination of the model's coefficients
    unseen: Array


def relativities_table(tariffs: Sequence[Tariff], classes: ClassTotals) -> pd.DataFrame:
    tables = [table for tariff in tariffs if tariff.model.can_price for table in _tables(tariff, classes)]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _tables(tariff: Tariff, classes: ClassTotals) -> Iterator[pd.DataFrame]:
    model, (scale, log_scale_gradient) = tariff.model, _level(tariff, classes)
    for term, parts in tariff.tables.items():
        rows = rows_of(model, "mean", term, parts, classes)
        estimate = rows.contrasts @ model.coefficients
        estimate[undetermined(model, rows.contrasts) | rows.unseen | _never_priced(tariff, term, classes)] = np.nan
        weight = estimate[:, None] if model.link.additive else float(not term)  # how far each figure carries the scale
        variances = model.variances(rows.contrasts + weight * log_scale_gradient)
        variances += np.where(weight != 0, np.square(weight) * tariff.level_error[1], 0.0).ravel()
        margin = np.where(variances > 0, Z_95 * np.sqrt(variances), np.nan)
        with np.errstate(over="ignore"):
            limits = estimate + np.array([np.zeros(len(margin)), -margin, margin])
            value, lower, upper = scale * limits if model.link.additive else np.exp(limits) * (1 if term else scale)
        involved = rows.contrasts != 0
        fixed = involved.any(axis=1) & ~involved[:, model.states != State.FIXED].any(axis=1)
        figures = (rows.levels, rows.exposure, rows.claims, value, lower, upper, fixed, tariff.effect)
        yield pd.DataFrame(dict(zip(COLUMNS, (model.name, term_name(term), *figures), strict=True)))


def undetermined(model: FittedModel, contrasts: Array) -> Array:
    return np.asarray((np.abs(contrasts @ model.flat) > PROBE_TOLERANCE).any(axis=-1))


def _never_priced(tariff: Tariff, term: TermKey, classes: ClassTotals) -> Array | bool:
    """The levels of an additive tariff whose every class has a rate of 0."""
    if not tariff.model.zero_rate or not term or not set(term) <= set(tariff.class_factors):
        return False
    priced = np.isfinite(tariff.rates(classes.risks()).frequency)
    return np.asarray(replace(classes, response=classes.response + priced).over(term).response == 0)


def _level(tariff: Tariff, classes: ClassTotals) -> tuple[float, Array]:
    """The tariff's yearly factor, less a constant zero share; and the gradient of its log."""
    model, scale, gradient = tariff.model, tariff.yearly_factor, tariff.level_error[0]
    if "zero" not in model.layouts or tariff.zero_share_varies:
        return scale, gradient
    contrast = rows_of(model, "zero", (), list(model.layouts["zero"].effects), classes).contrasts[0]
    share = float(special.expit(contrast @ model.coefficients))
    if share > 0.5 and undetermined(model, contrast):
        return np.nan, gradient
    return scale * (1 - share), gradient - share * contrast


def rows_of(
    model: FittedModel, parameter: str, term: TermKey, parts: list[Effect], classes: ClassTotals, held: bool = True
) -> Rows:
    """`held` puts the controls at their `price_at`."""
    totals = classes.over([name for name in term if model.variables[name].levels])
    tables = {name: model.variables[name].rate_table(detailed=True) for name in term}
    if (curves := sum(table.sampled for table in tables.values())) > 1:
        tables = {name: model.variables[name].rate_table(detailed=False) for name in term}
    # Only the observed combinations of levels are listed, each at every point of the other terms.
    others = {name: len(table.labels) for name, table in tables.items() if name not in totals.codes}
    cell, *points = (each.ravel() for each in np.indices([len(totals), *others.values()]))
    rows = {name: code[cell] for name, code in totals.codes.items()} | dict(zip(others, points, strict=True))
    risks = Risks.of_classes(len(cell), {n: tables[n].encoded[rows[n]] for n in term})
    risks = risks.priced(model.variables) if held else risks

    contrasts = np.zeros((len(cell), len(model.coefficients)))
    contrasts[:, model.part(parameter)] = Design(model.layouts[parameter], risks, only=parts).dense()
    contrasts[np.abs(contrasts) < 1e-14] = 0.0  # a spline at its own knots
    words = ([tables[name].labels[row] for row in rows[name]] for name in term)
    levels = [":".join(filter(None, row)) for row in zip(*words, strict=True)] or [""]
    exposure, claims = (np.full(len(cell), np.nan) if curves else each for each in (totals.exposure, totals.response))
    unseen = np.any([part.cell_of(risks.codes, len(cell)) < 0 for part in parts], axis=0)
    return Rows(levels, exposure, claims, contrasts, np.asarray(unseen))
