"""This module finds the book's mix of its protected variables, and averages the premium over that mix."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.arrays import Array, equal_exposure_groups, sum_by
from ratefit.data.records import Records
from ratefit.errors import RatefitError, listed, quoted
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.plan.averaging import ProtectedMix, average_parts, averaged_curve_name
from ratefit.selected_rates.bases import base_codes
from ratefit.selected_rates.book import SelectionBook, block_exposure_by_value
from ratefit.tariff.selected import SelectedRates

_MAX_NUMERIC_GROUPS = 100  # A slope with more distinct values is averaged over this many groups of equal exposure.


def average_over_protected(book: SelectionBook, rates: SelectedRates) -> SelectedRates:
    """Return the discrimination-free rates, before they are rescaled to the book's total."""
    variables = book.tariff.rating_variables
    names = [name for name in book.config.selection.protected if name in variables]
    if not names:
        return rates
    mix = protected_mix(book, names)
    averaged = replace(rates, premium=average_parts(rates.premium, mix), mix=mix)
    source_by_name = {averaged_curve_name(term): name for name, term in variables.items()}
    curves = {polynomial.term.name: polynomial.term for table in averaged.tables for polynomial in table.polynomials}
    added_terms = tuple((source_by_name[name], term) for name, term in curves.items() if name not in variables)
    return _with_base_levels_at_one(book, replace(averaged, added_terms=added_terms), rates)


def proxy_notices(book: SelectionBook) -> Iterator[Notice]:
    """Yield a notice for each component whose mean has rating variables, but lacks a protected one."""
    for model in book.tariff.models:
        names = {name for term in model.layouts["mean"].effect_by_term for name in term}
        lacking = [quoted(name) for name in book.config.selection.protected if name not in names]
        if lacking and names - set(book.config.selection.protected):
            yield notice(
                "protected-not-fitted",
                f"The {model.component.value} model does not have {listed(lacking)}, so its other variables may stand "
                "in for that, and the price may not be discrimination-free. Add it to that model's `mean`.",
            )


def protected_mix(book: SelectionBook, names: Sequence[str]) -> ProtectedMix:
    """Return each observed combination of some variables, with its share of the exposure."""
    blocks = book.dataset.blocks
    groups = {}
    for name in names:
        if not (term := book.tariff.variables[name]).levels:
            groups[name] = compute(_numeric_groups, blocks.reduce_remote(block_exposure_by_value, term))
    exposure = pd.concat(blocks.total(_exposure_by_group, names, groups)).groupby(list(names), sort=True).sum()
    if len(exposure) > limits.PROTECTED_GROUPS:
        raise RatefitError(
            f"the protected variables have {len(exposure):,} combinations of levels, past the limit of "
            f"{limits.PROTECTED_GROUPS:,}. Give them fewer levels, with `groups` or `bands`."
        )
    combinations = exposure.index.to_frame().to_dict("records")
    shares = exposure.to_numpy().ravel() / exposure.to_numpy().sum()
    return ProtectedMix([{str(name): value for name, value in row.items()} for row in combinations], shares.tolist())


def _numeric_groups(by_block: Sequence[Array]) -> Array:
    """Return the lowest and the mean value of each group of a number, of shape (2, groups)."""
    values, exposure = np.hstack(by_block)
    distinct, group = np.unique(values, return_inverse=True)
    if len(distinct) > _MAX_NUMERIC_GROUPS:
        group, distinct, _ = equal_exposure_groups(values, exposure, _MAX_NUMERIC_GROUPS)
    means = sum_by(group, exposure * values, len(distinct)) / sum_by(group, exposure, len(distinct))
    return np.array([distinct, means])


def _exposure_by_group(records: Records, names: Sequence[str], groups: Mapping[str, Array]) -> list[pd.DataFrame]:
    columns = {name: records.covariates.column(name) for name in names}
    for name, (lowest, means) in groups.items():
        columns[name] = means[np.searchsorted(lowest[1:], columns[name], side="right")]
    # A variable's name has no leading space, so it cannot be that of this column.
    rows = pd.DataFrame(columns | {" exposure": records.weight * records.exposure})
    return [rows.groupby(list(names), as_index=False).sum()]


def _with_base_levels_at_one(book: SelectionBook, averaged: SelectedRates, before: SelectedRates) -> SelectedRates:
    """Return the same premiums, with each table that the averaging changed at 1 in its base levels."""
    tables, base_factor = [], 1.0
    for table in averaged.tables:
        if table not in before.tables and not table.polynomials:
            rows = [key.row_by_code[base_codes(book, averaged, key.term.name)] for key in table.keys]
            is_base = np.all([np.isin(column, row) for column, row in zip(table.cells.T, rows, strict=True)], axis=0)
            at_base = table.values[is_base] if is_base.any() else table.values
            if not np.isnan(at_base).all():
                divisor = float(np.nanmedian(at_base))
                table = replace(table, values=table.values / divisor)
                base_factor *= divisor
        tables.append(table)
    return averaged.with_tables(tuple(tables)).scaled(base_factor)
