"""`SelectionBook` holds the records on which rates are selected, and totals them under any candidate rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import Config
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.datasets.training import TrainingData
from ratefit.plan.part import PRODUCT, Part, multiply_tables
from ratefit.plan.rate_table import NO_ROW, RateTable, TableKey, all_cells, representative_classes
from ratefit.selected_rates.current import CurrentRates
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.selected import SelectedRates, premiums_under_each
from ratefit.terms.base import Term
from ratefit.terms.numeric_column import exposure_by_value


@dataclass(frozen=True, eq=False)
class SelectionBook:
    """One peril's records, with the tariff that was fitted to them and any current rates."""

    config: Config
    dataset: Dataset
    tariff: FittedTariff  # without selected rates
    current: CurrentRates | None
    # Where the exhibits cut each slope or spline into ranges. None for a model whose rates are all that is wanted.
    exhibit_cuts: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def from_training(
        cls, training: TrainingData, tariff: FittedTariff, exhibit_cuts: Mapping[str, Sequence[float]] | None = None
    ) -> "SelectionBook":
        current = training.current_tariff
        assert current is None or isinstance(current, CurrentRates)
        return cls(training.config, training.dataset, replace(tariff, selected=None), current, exhibit_cuts)

    @property
    def needs_exhibits(self) -> bool:
        return self.exhibit_cuts is not None

    @cached_property
    def indicated(self) -> SelectedRates:
        return unselected_rates(self.tariff)

    def off_balance(self, rates: SelectedRates, target: SelectedRates) -> float:
        """Return the factor on the base rate that gives some rates the total premium of the `target` ones."""
        target_total, total = self.dataset.blocks.total(_total_premiums, [target, rates])
        return float(target_total / total)


def unselected_rates(tariff: FittedTariff) -> SelectedRates:
    """Return a tariff's own premium in the form that selections change.

    A zero share or an additive part that depends on only one factor is a table of relativities in effect, and becomes
    one.
    """
    rates = tariff.peril_rates
    product, *other_parts = rates.premium_parts()
    for part in list(other_parts):
        table, *other_tables = part.tables
        if len(table.keys) == 1 and not table.polynomials and not other_tables and not product.drifts:
            product = _with_part_as_table(product, part, rates.base_levels[table.keys[0].term.name])
            other_parts.remove(part)
    return SelectedRates((product, *other_parts), tuple(rates.offsets))


def _with_part_as_table(product: Part, part: Part, base_level: str) -> Part:
    assert product.combine == PRODUCT
    (table,) = part.tables
    term = table.keys[0].term
    base = float(part.factor(Covariates.from_classes(1, {term.name: np.array([term.level_codes[base_level]])}))[0])
    base = base if base > 0 else 1.0
    table = replace(table, values=part.factor(representative_classes(table.keys, table.cells)) / base, drifts=())
    tables = [
        multiply_tables(other, table) if other.variables == table.variables else other for other in product.tables
    ]
    if not any(other.variables == table.variables for other in product.tables):
        tables.append(table)
    return replace(product, base=product.base * base, tables=tuple(tables))


def with_row_per_level(table: RateTable) -> RateTable:
    """Return a one-way table of levels with a cell for each level code. Any other table is returned as it is."""
    if not is_one_way(table):
        return table
    (key,) = table.keys
    keys = (TableKey.with_row_per_level(key.term, key.reading, key.row_by_code[-1] != NO_ROW),)
    cells = all_cells(keys)
    classes = representative_classes(keys, cells)
    drifts = tuple(np.nan_to_num(table.by_class(drift, classes)) for drift in table.drifts)
    return replace(table, keys=keys, cells=cells, values=table.by_class(table.values, classes), drifts=drifts)


def is_one_way(table: RateTable) -> bool:
    """Return whether a table has one variable, and that has levels."""
    return len(table.keys) == 1 and not table.polynomials


def block_exposure_by_value(records: Records, term: Term) -> list[Array]:
    """Return a block's exposure at each value of a slope or a spline, in a list that joins those of other blocks."""
    values = records.covariates.values[term.name]
    return [exposure_by_value(values, records.weight * records.exposure, term.dated, down=True)]


def _total_premiums(records: Records, all_rates: Sequence[SelectedRates]) -> Array:
    """Return a block's sum of premium x exposure under each of the rates. A row without a rate counts as 0."""
    exposure = records.weight * records.exposure
    return np.array([exposure @ premiums for premiums in premiums_under_each(all_rates, records)])
