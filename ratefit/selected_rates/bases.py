"""This module keeps each variable's base level from moving with the data, since selections are relative to it.

By default the base is the level with most exposure. With a current tariff, it is the level that has a relativity of 1
there. In cross-validation, every fold has the base of the whole book.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import UNSEEN, Covariates
from ratefit.datasets.training import TrainingData
from ratefit.errors import quoted
from ratefit.io.parse.dates import DAYS_PER_YEAR
from ratefit.notices import Notice, notice
from ratefit.plan.rate_table import RateTable
from ratefit.selected_rates.book import SelectionBook, is_one_way
from ratefit.selected_rates.current import CurrentRates
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.selected import SelectedRates
from ratefit.terms.base import Term

BASE_TOLERANCE = 1e-9
_CLOSE_EXPOSURE = 0.8  # A level with this share of the base level's exposure might overtake it in the next fit.


def has_base_level(term: Term) -> bool:
    """Return whether a variable's relativities are against one of its levels, and not against the collective."""
    return bool(term.levels) and (not term.is_penalised or bool(term.step_count or term.base))


def base_codes(book: SelectionBook, rates: SelectedRates, name: str) -> Array:
    """Return the codes that make up a variable's base level, or none if it has no base level."""
    term = book.tariff.variables.get(name)
    if term is None or not has_base_level(term):
        return np.zeros(0, dtype=np.intp)
    code = term.level_codes[book.tariff.peril_rates.base_levels[name]]
    return np.flatnonzero(rates.splits[name].fitted_codes == code) if name in rates.splits else np.array([code])


def with_current_bases(training: TrainingData) -> TrainingData:
    """Return the records with the current tariff's base level for each variable that declares none."""
    current = training.current_tariff
    if not isinstance(current, CurrentRates) or not current.is_multiplicative:
        return training
    config = training.config
    # Fixed values imply a base of their own.
    fixed_terms = {
        fixed.term for spec in (*config.models, *config.severity_models) for fixed in spec.fixed_coefficients
    }
    variables = dict(training.variables)
    for name, term in training.variables.items():
        tables = current.tables_on(frozenset([term.column.casefold()]))
        is_fixed = any(name in fixed_term.split(":") for fixed_term in fixed_terms)
        if not tables or not has_base_level(term) or term.base or term.price_at is not None or is_fixed:
            continue
        exposure, claims = training.dataset.policy_totals.by_level(name, len(term.levels))
        for code in np.argsort(-exposure, kind="stable").tolist():
            if claims[code] and abs(current_relativity(tables, term, code) - 1) < BASE_TOLERANCE:
                variables[name] = replace(term, base=term.levels[code])
                break
    return training._replace(variables=variables)


def with_bases_of(tariff: FittedTariff, terms: Mapping[str, Term]) -> dict[str, Term]:
    """Return a fold's terms, each with the level that holds the whole book's base level as its own base."""
    terms = dict(terms)
    for name, base in tariff.peril_rates.base_levels.items():
        fitted = tariff.variables[name]
        if has_base_level(fitted) and (
            level := terms[name].find_level(_example_value(fitted, fitted.level_codes[base]))
        ):
            terms[name] = replace(terms[name], base=level)
    return terms


def moving_base_notices(book: SelectionBook, names: Sequence[str]) -> Iterator[Notice]:
    """Yield a notice for each of these variables whose base level was chosen by exposure, and only just."""
    for name in dict.fromkeys(names):
        term = book.tariff.variables.get(name)
        if term is None or term.base or not has_base_level(term) or len(term.levels) < 2:
            continue
        base = book.tariff.peril_rates.base_levels[name]
        exposure, _ = book.dataset.policy_totals.by_level(name, len(term.levels))
        if np.sort(exposure)[-2] > _CLOSE_EXPOSURE * exposure[term.level_codes[base]]:
            yield notice(
                "selection-base-may-move",
                f"The selections on {quoted(name)} are relative to {quoted(base)}, which has only slightly more "
                "exposure than another level. On new data they could be relative to that one. Declare its `base` under "
                "`variables`.",
            )


def current_relativity(tables: Sequence[RateTable], term: Term, code: int) -> float:
    """Return what the current tables give a typical value of a level, or NaN if they give it nothing."""
    if code >= len(term.levels):  # This is an area of a map.
        return np.nan
    text = "" if code == UNSEEN else _example_value(term, code)
    product = 1.0
    for table in tables:
        if not is_one_way(table):
            return np.nan
        (key,) = table.keys
        level = key.term.find_level(text) if text else None
        current_code = key.term.level_codes[level] if level else key.lookup.unlisted_code
        if current_code is None:
            return np.nan
        risk = Covariates.from_classes(1, {key.term.name: np.array([current_code])})
        product *= table.relativities(risk).item()
    return product


def _example_value(term: Term, code: int) -> str:
    """Return a cell's text that falls in a level: its label, or a number in its band."""
    start = term.level_starts[code] if term.band_cuts else np.nan
    if np.isnan(start):
        return term.levels[code]
    if np.isinf(start):
        first_cut = term.band_cuts[0]
        start = first_cut - (1 / DAYS_PER_YEAR if term.dated else 1e-9 * max(abs(first_cut), 1))
    return term.numeric_column.format_exact(start)
