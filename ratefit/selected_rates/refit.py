"""This module estimates the other variables again around tables that are held at their selected relativities.

The severity stays as it was fitted. So the frequency is refitted with an offset: the held relativities of the premium,
over the severity's own relativities of the same tables.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.effect import INTERCEPT, term_name
from ratefit.errors import RatefitError
from ratefit.glm.fit import fit_model
from ratefit.glm.model import Model
from ratefit.glm.optimise.workspace import Workspace
from ratefit.plan.part import PRODUCT
from ratefit.plan.rate_table import RateTable
from ratefit.selected_rates.book import SelectionBook, unselected_rates
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import unusable_reason
from ratefit.tariff.selected import SelectedRates

_OFFSET = " selected"  # No column's name starts with a space.


class HeldTables(NamedTuple):
    """Selected rates, and the names of those of their tables that a refit must not change."""

    rates: SelectedRates
    names: Collection[str]

    @property
    def tables(self) -> list[RateTable]:
        return [table for table in self.rates.tables if table.name in self.names]

    @property
    def fitted_variables(self) -> set[frozenset[str]]:
        """The model's variables of each held table, in which a table of steps counts as its slope or spline."""
        source_by_name = self.rates.variable_by_added_term
        return {frozenset(source_by_name.get(name, name) for name in table.variables) for table in self.tables}

    def relativities(self, records: Records) -> Array:
        """Return each record's product of the held tables."""
        covariates = self.rates.plan_covariates(records)
        return np.asarray(np.prod([table.relativities(covariates) for table in self.tables], axis=0))

    def put_into(self, rates: SelectedRates) -> SelectedRates:
        """Return other rates, which are split in the same way, with the held tables in place of their own."""
        direction_count = len(rates.premium[0].drifts)
        held = {
            table.name: replace(table, drifts=(np.zeros_like(table.values),) * direction_count) for table in self.tables
        }
        return rates.with_tables(tuple(held.get(table.name, table) for table in rates.tables))


def refit_around(book: SelectionBook, held: HeldTables) -> SelectedRates:
    """Return the model's rates once it is refitted around the held tables, which are left as first indicated."""
    tariff = book.tariff
    if any(model.link.is_additive for model in tariff.models):
        raise RatefitError("`refit` needs a multiplicative model, whose relativities can be an offset.")
    held_variables = held.fitted_variables
    severity = tariff.peril_rates.severity
    severity_tables = severity.parts[0].tables if severity and severity.parts[0].combine == PRODUCT else ()
    divisors = [table for table in severity_tables if table.variables in held_variables]

    # The fitted model's terms are used, since a fold may have chosen other interactions than the config lists.
    spec = next(spec for spec in book.config.models if spec.name == tariff.name)
    fitted_terms = [key for key in tariff.model.layouts["mean"].effect_by_term if key]
    terms = tuple(key for key in fitted_terms if frozenset(key) - set(tariff.controls) not in held_variables)
    term_names = {INTERCEPT, *map(term_name, terms)}
    spec = replace(
        spec,
        terms={**spec.terms, "mean": terms},
        screened=tuple(key for key in spec.screened if key in terms),
        fixed_coefficients=tuple(
            fixed for fixed in spec.fixed_coefficients if fixed.parameter != "mean" or fixed.term in term_names
        ),
        offset=_OFFSET,
    )
    blocks = book.dataset.blocks.map(_with_offset, held, divisors, tariff.model.offset)
    dataset = Dataset(blocks, book.dataset.roles)
    model = Model.from_spec(spec, tariff.variables, dataset)
    refit = fit_model(spec, model, Workspace.for_models(dataset, [model]), covariance=False)
    if reason := unusable_reason(refit):
        raise RatefitError(f"the model cannot be refitted around the selected relativities, as {reason}.")

    rates = unselected_rates(FittedTariff(refit, tariff.average_cost, cost=tariff.cost))
    direction_count = len(rates.premium[0].drifts)
    tables = [table for table in rates.tables if table.variables not in held_variables]
    for table in book.indicated.tables:
        if table.variables in held_variables:
            tables.append(replace(table, drifts=(np.zeros_like(table.values),) * direction_count))
    order = {table.variables: position for position, table in enumerate(book.indicated.tables)}
    tables.sort(key=lambda table: order.get(table.variables, len(order)))
    return replace(rates.with_tables(tuple(tables)), offsets=held.rates.offsets)


def _with_offset(records: Records, held: HeldTables, divisors: Sequence[RateTable], column: str | None) -> Records:
    """Return the records that the held tables give a rate, with those tables in their offset."""
    offset = held.relativities(records) * records.offset(column)
    for table in divisors:
        offset /= np.nan_to_num(table.relativities(records.covariates), nan=1.0)
    records = replace(records, offsets={**records.offsets, _OFFSET: offset}, extra={})
    return records.take(np.flatnonzero(~np.isnan(offset)))
