"""This module takes one model's indicated rates to the selected ones.

The steps are:

1. `anchor` shrinks the relativities towards the current tariff's.
2. `protected` averages the premium over the protected variables.
3. `zones` groups the levels of a variable.
4. The `selections` apply in order.
5. If one has `refit`, the other variables are estimated again around its table, and go through steps 1 to 4 again.
6. The base rate is reset, so that the book's total premium is that of the indicated rates.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.config.spec import SelectionSpec
from ratefit.data.records import Records
from ratefit.errors import ClusterFault, RatefitError, counted, listed, quoted, raise_together, suggest_name
from ratefit.messages import prefix_messages, progress
from ratefit.notices import Notice, notice
from ratefit.plan.part import PRODUCT, Part
from ratefit.plan.rate_table import RateTable
from ratefit.selected_rates.anchor import anchor_rates
from ratefit.selected_rates.bases import base_codes, moving_base_notices
from ratefit.selected_rates.book import SelectionBook, is_one_way
from ratefit.selected_rates.costs import Step, step_costs
from ratefit.selected_rates.exhibit import protected_tables, relativity_exhibit, zone_exhibit
from ratefit.selected_rates.figures import CellFigures, cell_figures
from ratefit.selected_rates.protected import average_over_protected, proxy_notices
from ratefit.selected_rates.refit import HeldTables, refit_around
from ratefit.selected_rates.selections import AppliedSelections, UnmatchedNames, apply_selections, describe_selection
from ratefit.selected_rates.splitting import merge_equal_parts, split_for_selections
from ratefit.selected_rates.zones import with_current_by_zone, zone_table
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.selected import SelectedRates


class RateSelection:
    """The steps from one model's indicated rates to its selected ones. Making one raises for a bad selection.

    Attributes:
        unmatched: The names in the selections that this model or peril lacks.
    """

    def __init__(self, book: SelectionBook) -> None:
        progress("Selecting the rates of %s", book.tariff.name)
        self._book = book
        self._steps: list[Step] = []
        self.notices: list[Notice] = []
        rates, self._figures, applied = self._select(book.indicated, self._steps)
        self.unmatched = applied.unmatched
        if applied.held_tables:
            rates = self._refit(rates, applied.held_tables)
        self._rates = rates
        if book.needs_exhibits:
            absolute = [name for entry, name, _ in applied.steps if entry.keys.set or entry.keys.min or entry.keys.max]
            self.notices += [*moving_base_notices(book, absolute), *proxy_notices(book)]
        needs_costs = book.needs_exhibits and book.config.selection.changes_rates
        self._costs = step_costs(book, self._steps) if needs_costs else None

    @property
    def tariff(self) -> FittedTariff:
        """The tariff with its selected rates, which it lacks if no step applies to it."""
        if not self._steps:
            return self._book.tariff
        rates = merge_equal_parts(self._rates)
        off_balance = self._costs.off_balance if self._costs else self._book.off_balance(rates, self._book.indicated)
        notes = tuple(f"{step.description}{f' ({step.why})' if step.why else ''}." for step in self._steps)
        return replace(self._book.tariff, selected=replace(rates.scaled(off_balance), notes=notes))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the relativities side by side, the cost of each step, and any zones, by the names of their files."""
        tables = {"selections": relativity_exhibit(self._book, self._rates, self._figures)}
        if self._costs:
            tables["selection_costs"] = self._costs.table
        if self._book.config.selection.zones:
            tables["zones"] = zone_exhibit(self._rates, self._figures)
        return tables

    def _select(
        self, rates: SelectedRates, steps: list[Step], held: HeldTables | None = None
    ) -> tuple[SelectedRates, dict[str, CellFigures], AppliedSelections]:
        """Return the rates after steps 1 to 4, which are added to `steps`, with the figures of their tables."""
        book, spec = self._book, self._book.config.selection
        if spec.anchor:
            with prefix_messages(book.config.origin.locate(("anchor",))):
                anchored, notices = anchor_rates(book, rates, held)
            self.notices += notices
            if anchored is not rates:
                rates = self._add_rescaled(steps, "anchor", "Relativities weighted with the current ones", anchored)
        with prefix_messages(book.config.origin.locate(("protected",))):
            averaged = average_over_protected(book, rates)
            if averaged.mix:
                _check_rates_are_kept(book, rates, averaged)
                description = f"Premiums averaged over {listed(sorted(averaged.mix.variables))}"
                rates = self._add_rescaled(steps, "protected", description, averaged)

        rates = split_for_selections(book, rates)
        skipped = held.names if held else ()
        if held:
            rates = held.put_into(rates)
        figures = {}
        if book.needs_exhibits or spec.needs_exposure:
            figures = cell_figures(book, rates, [*rates.tables, *protected_tables(book, rates)])
        if figures and book.current:
            rates = rates.with_tables(tuple(_with_current_for_added_levels(rates, figures, skipped)))
        for name, count in spec.zones.items():
            if name in book.tariff.variables and name not in skipped:
                rates = self._zone(rates, figures, name, count)
                steps.append(Step("zones", f"{name}: grouped into {count} zones", "", rates, name))

        applied = apply_selections(book, rates, figures, skipped)
        self.notices += applied.notices
        for entry, variable, selected in applied.steps:
            steps.append(Step(str(entry.number), describe_selection(entry), entry.keys.why, selected, variable))
        if applied.steps:
            rates = applied.steps[-1].rates
        return rates, figures, applied

    def _add_rescaled(
        self, steps: list[Step], name: str, description: str, rates: SelectedRates, base_change: float = 1.0
    ) -> SelectedRates:
        """Add a step that changes every premium, with the total of the step before it, and return its rates.

        `base_change` is any factor by which the step has already moved the base rate.
        """
        previous = steps[-1].rates if steps else self._book.indicated
        factor = self._book.off_balance(rates, previous)
        steps.append(Step(name, description, "", rates.scaled(factor), rescaled_by=factor * base_change))
        return steps[-1].rates

    def _zone(self, rates: SelectedRates, figures: dict[str, CellFigures], name: str, count: int) -> SelectedRates:
        """Return the rates with one variable in zones, and put the zones' current relativities into `figures`."""
        location = self._book.config.origin.locate(("variables", name, "zones"))
        table = next((table for table in rates.tables if table.name == name and is_one_way(table)), None)
        in_other_parts = any(name in other.variables for part in rates.premium[1:] for other in part.tables)
        if table is None or in_other_parts or np.any(table.drifts):
            raise RatefitError(
                f"{location}: {quoted(name)} has no table of relativities by level to group. Fit it as a factor, or "
                "with `smooth`, `credibility` or `near`, in a multiplicative model."
            )
        zoned = zone_table(table, figures[name], count, base_codes(self._book, rates, name))
        figures[name] = with_current_by_zone(zoned, figures[name])
        if (zone_count := len(set(zoned.keys[0].zone_by_row))) < count:
            message = f"{quoted(name)} has only {counted(zone_count, 'zone')}, as it has no more distinct relativities."
            self.notices.append(notice("fewer-zones", message))
        # Putting the base level's zone at 1 moves every relativity, which the base rate makes up for.
        volume = figures[name].volume
        factor = float(np.nansum(volume * table.values) / (volume @ zoned.values))
        return rates.with_tables(tuple(zoned if other is table else other for other in rates.tables)).scaled(factor)

    def _refit(self, rates: SelectedRates, held_names: set[str]) -> SelectedRates:
        """Return the rates with the other tables estimated and selected again, and add that as the last step."""
        book, spec = self._book, self._book.config.selection
        held = HeldTables(rates, held_names)
        location = next(entry.location for entry in spec.entries if entry.keys.refit)
        with prefix_messages(location):
            # Anchoring is itself a fit of the other tables.
            start = book.indicated if spec.anchor and book.current else refit_around(book, held)
        # The other tables go through every step again, which repeats the notices. The costs list it all as one step.
        self.notices.clear()
        refitted, self._figures, _ = self._select(start, [], held)
        names = dict.fromkeys(entry.keys.variable or "" for entry in spec.entries if entry.keys.refit)
        description = f"Other variables estimated again around {listed(list(names))}"
        return self._add_rescaled(
            self._steps, "refit", description, refitted, refitted.premium[0].base / rates.premium[0].base
        )


def _with_current_for_added_levels(
    rates: SelectedRates, figures: Mapping[str, CellFigures], skipped: Collection[str]
) -> Iterator[RateTable]:
    """Yield the tables, in which each level that only the current tariff has keeps its current relativity."""
    for table in rates.tables:
        if is_one_way(table) and table.name in rates.splits and table.name not in skipped:
            added = np.flatnonzero(rates.splits[table.name].fitted_codes < 0)
            values = table.values.copy()
            values[added] = figures[table.name].current[added]
            table = replace(table, values=values)
        yield table


def _check_rates_are_kept(book: SelectionBook, before: SelectedRates, after: SelectedRates) -> None:
    if row_count := book.dataset.blocks.total(_rows_losing_rate, before, after):
        raise RatefitError(
            f"{counted(row_count, 'row')} would have no premium, because the model has no rate for such a policy in "
            "some protected group. An interaction with the protected variable has a cell with no policies or no "
            "claims. Merge its levels, or fit its other variable with `smooth` or `credibility`."
        )


def _rows_losing_rate(records: Records, before: SelectedRates, after: SelectedRates) -> int:
    had_no_rate, has_no_rate = (
        np.isnan(rates.premiums(rates.plan_covariates(records), {})) for rates in (before, after)
    )
    return int((has_no_rate & ~had_no_rate).sum())


def with_selected_rates(book: SelectionBook) -> FittedTariff:
    """Return a tariff with its selected rates. Selections that name what this model lacks are passed over.

    If the selections cannot be applied to this model, its selected rates have that fault in place of premiums.
    """
    if not book.config.selection.changes_rates or not book.tariff.has_premiums:
        return book.tariff
    try:
        return RateSelection(book).tariff
    except ClusterFault:
        raise
    except RatefitError as error:
        no_premium = Part("premium", PRODUCT, np.nan)
        return replace(book.tariff, selected=SelectedRates((no_premium,), fault=" ".join(str(error).splitlines())))


def check_every_name_is_matched(entries: Sequence[SelectionSpec], by_peril: Mapping[str, UnmatchedNames]) -> None:
    """Raise for each peril, variable or level in the selections that none of the perils that it applies to has."""
    faults = []
    for entry in entries:
        if entry.keys.peril and entry.keys.peril not in by_peril:
            advice = suggest_name(entry.keys.peril, by_peril)
            faults.append(f"{entry.location}: the book has no peril {quoted(entry.keys.peril)}. {advice}")
            continue
        perils = [by_peril[entry.keys.peril]] if entry.keys.peril else list(by_peril.values())
        for level in ("", *entry.named_levels):
            messages = [
                unmatched.get((entry.number, level)) or unmatched.get((entry.number, "")) for unmatched in perils
            ]
            if all(messages):
                specific = [
                    unmatched[entry.number, level] for unmatched in perils if (entry.number, level) in unmatched
                ]
                faults += specific[:1]
    raise_together(faults)
