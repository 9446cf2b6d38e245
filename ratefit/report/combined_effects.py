"""Each column's effect on the total premium of a book with perils.

A peril's relativities are rescaled to a mean of 1 over the book's exposure, and the perils are then averaged with their
fitted costs as weights. Perils may band one column differently, so all are read at a common set of labels or bands.
The interval takes the perils as independent, and is by the delta method on the log scale.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.drivers import Driver, rank_drivers
from ratefit.analysis.diagnostics.one_way import all_peril_one_ways
from ratefit.arrays import Z_95, Array
from ratefit.errors import RatefitError
from ratefit.io.source import header_spelling
from ratefit.report.data import ReportData
from ratefit.report.effects import RELATIVITY_COLUMNS, EffectGroup, TermEffect, effect_groups
from ratefit.report.tables import cost_tables


class _PerilEffect(NamedTuple):
    """A main effect in one peril."""

    peril: str
    effect: TermEffect


def combine_peril_effects(report: ReportData) -> tuple[EffectGroup, list[Driver]]:
    """Return each column's effect on the total premium, and the same columns as drivers, with the strongest first."""
    costs = {name: cost_tables.fitted_totals(peril.tables["cost"]).cost for name, peril in report.perils.items()}
    caps = {name: peril.severity.cap if peril.severity else None for name, peril in report.perils.items()}
    main_effects = _main_effects_by_column(report)
    one_ways = all_peril_one_ways(report.portfolio_source, list(main_effects), caps) if main_effects else {}
    tables = {column: _combine_effects(totals, main_effects[column], costs) for column, totals in one_ways.items()}
    drivers = rank_drivers(
        [
            Driver.from_log_effects(column, np.log(rows["relativity"].to_numpy()), rows["exposure"].to_numpy())
            for column, rows in tables.items()
        ]
    )
    terms = [TermEffect(driver.term, tables[driver.term]) for driver in drivers]
    return EffectGroup("premium", is_additive=False, terms=terms), drivers


def _main_effects_by_column(report: ReportData) -> dict[str, list[_PerilEffect]]:
    """Return the perils' multiplicative main effects, under the heading of the column that each reads."""
    header = report.portfolio_source.extract.header
    main_effects: dict[str, list[_PerilEffect]] = {}
    for name, peril in report.perils.items():
        effects = [effect for group in effect_groups(peril) if not group.is_additive for effect in group.terms]
        for effect in effects:
            if len(effect.terms) == 1:
                column = header_spelling(header, effect.terms[0].column)
                main_effects.setdefault(column, []).append(_PerilEffect(name, effect))
    return main_effects


def _combine_effects(
    totals: pd.DataFrame, main_effects: list[_PerilEffect], costs: Mapping[str, float]
) -> pd.DataFrame:
    """Return a column's one-way totals with the combined relativity, its 95% limits and the observed relativity."""
    weights = totals["exposure"].to_numpy() / totals["exposure"].sum()
    relativities = {peril: np.ones(len(totals)) for peril in costs}
    log_variances = {peril: np.zeros(len(totals)) for peril in costs}
    for peril, effect in main_effects:
        fitted, lower, upper = _relativities_by_row(effect, totals)
        is_known = ~np.isnan(fitted)
        if is_known.any():
            rescaled = fitted / (weights[is_known] @ fitted[is_known]) * weights[is_known].sum()
            relativities[peril] *= np.where(is_known, rescaled, 1.0)
            log_variances[peril] += np.nan_to_num(np.log(upper / lower) / 2 / Z_95) ** 2
    contributions = {peril: relativities[peril] * cost / sum(costs.values()) for peril, cost in costs.items()}
    relativity = sum(contributions.values())
    variance = sum(contributions[peril] ** 2 * log_variances[peril] for peril in costs)
    margin = np.exp(Z_95 * np.sqrt(variance) / relativity)
    observed = totals["cost"] / totals["exposure"] * totals["exposure"].sum() / totals["cost"].sum()
    table = totals.assign(
        relativity=relativity, lower=relativity / margin, upper=relativity * margin, observed=observed
    )
    return table.reset_index(drop=True)


def _relativities_by_row(effect: TermEffect, totals: pd.DataFrame) -> Array:
    """Return a peril's relativity and limits at each label or band's middle, with shape (3, rows of `totals`)."""
    fitted = effect.rows[RELATIVITY_COLUMNS].to_numpy(float)
    middles = totals.get("middle", [np.nan] * len(totals))
    places = zip(totals["level"], middles, strict=True)
    return np.transpose([_look_up_relativity(effect, fitted, label, middle) for label, middle in places])


def _look_up_relativity(effect: TermEffect, fitted: Array, label: str, middle: float) -> Array:
    """Return the relativity and limits at a band's middle or else a label, or NaN if the peril has no such level."""
    (term,) = effect.terms
    try:
        text = label if np.isnan(middle) else term.numeric_column.format_exact(float(f"{middle:.12g}"))
        encoded = term.encode_class_values([text])[0]  # a curve's value, or a factor's level code
        if term.curve:
            return np.array([np.interp(encoded, effect.rows["at"], column) for column in fitted.T])
        return np.asarray(fitted[encoded])
    except (RatefitError, IndexError):
        return np.full(len(RELATIVITY_COLUMNS), np.nan)
