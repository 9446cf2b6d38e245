"""This module applies a config's selections, in order, to the tables of the premium. It reads no records."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import SelectionSpec
from ratefit.errors import RatefitError, listed, quoted, suggest_name
from ratefit.messages import prefix_messages
from ratefit.notices import Notice, notice
from ratefit.plan.rate_table import BOUND_TOLERANCE, RateTable
from ratefit.selected_rates import actions
from ratefit.selected_rates.book import SelectionBook, is_one_way
from ratefit.selected_rates.cells import CellFinder, Unmatched, cell_label
from ratefit.selected_rates.current import table_columns
from ratefit.selected_rates.figures import CellFigures
from ratefit.selected_rates.splitting import find_variables, steps_name
from ratefit.tariff.selected import SelectedRates
from ratefit.terms.base import Term
from ratefit.values import plain_number

# The faults of the selections that name something absent, by the number of the selection and the absent level. The
# level is empty if the whole selection does not apply.
UnmatchedNames = dict[tuple[int, str], str]


class AppliedSelection(NamedTuple):
    """One selection, with the rates after it."""

    entry: SelectionSpec
    variable: str  # the name of its table in `selections.csv`, if it has one
    rates: SelectedRates


class AppliedSelections(NamedTuple):
    """The rates after each selection that applies, and what was noticed on the way."""

    steps: list[AppliedSelection]
    held_tables: set[str]  # those that a `refit` holds
    unmatched: UnmatchedNames
    notices: list[Notice]


def apply_selections(
    book: SelectionBook, rates: SelectedRates, figures: Mapping[str, CellFigures], skipped: Collection[str] = ()
) -> AppliedSelections:
    """Return the rates after each selection in turn, or raise for a bad one with its line. `skipped` tables stay."""
    applier = _Applier(book, rates, figures, skipped)
    steps = []
    order_faults: dict[str, str] = {}
    for entry in book.config.selection.entries:
        with prefix_messages(entry.location):
            if not applier.apply(entry):
                continue
        selected = rates.with_tables(tuple(applier.tables.values()))
        steps.append(AppliedSelection(entry, applier.changed_variable, selected))
        # A later selection may put a curve back in order, so only one that leaves it out of order is at fault.
        broken = {
            name: fault for name, table in applier.tables.items() if (fault := actions.describe_broken_order(table))
        }
        order_faults = {name: order_faults.get(name, f"{entry.location}: {fault}") for name, fault in broken.items()}
    if order_faults:
        raise RatefitError("\n".join(order_faults.values()))
    return AppliedSelections(
        steps, applier.held_tables, applier.unmatched, [*applier.notices, *applier.limit_notices()]
    )


class _Applier:
    """The premium's tables as the selections so far have left them."""

    def __init__(
        self, book: SelectionBook, rates: SelectedRates, figures: Mapping[str, CellFigures], skipped: Collection[str]
    ) -> None:
        self._book = book
        self._rates = rates
        self._figures = figures
        self._skipped = skipped
        self._finder = CellFinder(book.tariff.variables, rates.splits)
        self._step_names = rates.step_table_names
        self.tables = {table.name: table for table in rates.tables}
        self.changed_variable = ""  # by the last selection, if it named one
        self._limited_tables: dict[int, list[str]] = {}  # by the number of each selection that has `max_change`
        self.held_tables: set[str] = set()
        self.unmatched: UnmatchedNames = {}
        self.notices: list[Notice] = []

    def apply(self, entry: SelectionSpec) -> bool:
        """Carry out one selection, and return whether it applies to this model and peril at all."""
        if entry.limits_change:
            self._check_current_tariff()
        self.changed_variable = ""
        if not entry.variables:
            self._apply_to_every_table(entry)
            return True
        try:
            names, table = self._find_table(entry)
            self._check_actions_suit(entry, names, table)
            if table.name not in self._skipped:
                self.tables[table.name] = self._changed_table(
                    entry, table, list(self._choose_cells(entry, names, table))
                )
        except Unmatched as unmatched:
            self.unmatched[entry.number, ""] = f"{entry.location}: {unmatched}"
            return False
        self.changed_variable = names[0] if len(names) == 1 else table.name
        if entry.keys.refit:
            self.held_tables |= self._tables_containing(names)
        return True

    def _check_current_tariff(self) -> None:
        current = self._book.current
        if current is None:
            raise RatefitError(
                "the current tariff has no rates for this peril alone, or is split into perils where this config is "
                "not. So it has no relativities to measure the change from. Limit this selection to a `peril` that "
                "both have, or limit the change in `impact`."
            )
        if not current.is_multiplicative:
            raise RatefitError(
                f"the current tariff {current.name} is not a plain product of relativities, so their changes cannot be "
                "limited. `impact` can limit the change of each premium."
            )

    def _apply_to_every_table(self, entry: SelectionSpec) -> None:
        for name, table in self.tables.items():
            if not table.polynomials and name not in self._skipped:
                self.tables[name] = self._changed_table(entry, table, [(np.ones(len(table.cells), dtype=bool), None)])

    def limit_notices(self) -> Iterator[Notice]:
        """Yield a notice of the tables in which some policy's relativity may change by more than a `max_change`."""
        names: list[str] = []
        for entry in self._book.config.selection.entries:
            if entry.number in self._limited_tables:
                names += self._unbounded_tables(entry, self._limited_tables[entry.number])
        if names:
            yield notice(
                "change-not-limited",
                "The limit on changes does not hold policy by policy for "
                f"{listed(list(map(quoted, dict.fromkeys(names))))}. A zone, or a level that holds several current "
                "rates, has one relativity for all of them. There is no limit on a table that only the current tariff "
                "has, or that is not of plain relativities. `impact` can limit the change of each premium.",
            )

    def _unbounded_tables(self, entry: SelectionSpec, limited_names: Collection[str]) -> Iterator[str]:
        """Yield the tables, of either tariff, that one `max_change` is meant to limit and cannot."""
        assert self._book.current is not None and entry.keys.max_change is not None
        limit = entry.keys.max_change
        limited = [self.tables[name] for name in limited_names]
        for table in limited:
            lowest, highest = self._figures[table.name].current_range
            is_zoned = is_one_way(table) and table.keys[0].zone_by_row
            if is_zoned or np.any(highest * (1 - limit) > lowest * (1 + limit + BOUND_TOLERANCE)):
                yield table.name
        limited_columns = list(map(table_columns, limited))
        others = self._book.current.tables
        if entry.variables:
            others = tuple(table for table in others if table_columns(table) > limited_columns[0])
            limited_columns = list(map(table_columns, self.tables.values()))
        else:
            others += (*self.tables.values(), *(table for part in self._rates.premium[1:] for table in part.tables))
        yield from (
            table.name for table in others if not any(table_columns(table) <= columns for columns in limited_columns)
        )

    def _find_table(self, entry: SelectionSpec) -> tuple[list[str], RateTable]:
        """Return the variables that a selection names, and the table that it changes."""
        tariff = self._book.tariff
        names = find_variables(entry, tariff.variables)
        if names is None:
            advice = suggest_name(
                entry.keys.variable or "", [name for name in self.tables if name not in self._step_names]
            )
            raise Unmatched(f"the model has no variable {quoted(entry.keys.variable)}. {advice}")
        for name in names:
            if name in tariff.controls or name in self._book.config.selection.protected:
                kind = "a control variable" if name in tariff.controls else "protected"
                raise RatefitError(f"{quoted(name)} is {kind}, so the premium has no relativities of it to select.")
        if len(names) == 1 and steps_name(names[0]) in self.tables:
            return names, self.tables[steps_name(names[0])]
        for table in self.tables.values():
            if table.variables == set(names):
                return names, table
        raise Unmatched(
            f"the premium has no table of {quoted(entry.keys.variable)}. Add that interaction to the terms."
        )

    def _check_actions_suit(self, entry: SelectionSpec, names: list[str], table: RateTable) -> None:
        """Raise if a table has no relativities that a selection's actions could change as they say."""
        keys = entry.keys
        needs_relativities = keys.set or keys.shape or keys.min or keys.max
        if table.name in self._step_names and (needs_relativities or keys.levels):
            raise RatefitError(
                f"{quoted(names[0])} is a slope or a spline, which takes only `scale` with `from` or `to`. To set or "
                "bound its relativities, fit it with `smooth: true` or `bands`."
            )
        only_scales = not needs_relativities and keys.max_change is None and keys.round is None
        if table.polynomials and not (only_scales and keys.levels and table.keys):
            raise RatefitError(f"{quoted(table.name)} has a slope or a spline, so it takes only `scale` with `levels`.")
        in_other_parts = any(set(names) <= other.variables for part in self._rates.premium[1:] for other in part.tables)
        if in_other_parts and (needs_relativities or keys.max_change is not None):
            raise RatefitError(
                f"{quoted(table.name)} is in an additive model or a zero share, so it has no relativity of its own, "
                "and takes only `scale`."
            )
        if not is_one_way(table) and (entry.range_ends or keys.shape == "linear"):
            raise RatefitError("an interaction has no range or order. Name its cells under `levels`.")
        if keys.shape == "linear" and not _has_order(self._book, table.keys[0].term):
            raise RatefitError(
                f"the levels of {quoted(names[0])} have no order for a line to follow. Declare its `order`."
            )
        if np.any(table.drifts):
            raise RatefitError(
                f"some combinations of levels with {quoted(table.name)} have no claims, so its relativities are not "
                "determined. Merge those levels with `groups`, or drop the interaction."
            )

    def _choose_cells(
        self, entry: SelectionSpec, names: list[str], table: RateTable
    ) -> Iterator[tuple[Array, float | None]]:
        """Yield a mask of cells for each level that a selection names, or else for its range, with any value to set."""
        to_set = entry.keys.set
        for level in entry.named_levels:
            try:
                yield self._finder.by_level(table, names, level), to_set[level] if isinstance(to_set, dict) else to_set
            except Unmatched as unmatched:
                self.unmatched[entry.number, level] = f"{entry.location}: {unmatched}"
        if not entry.named_levels:
            assert not isinstance(to_set, dict)
            is_chosen = (
                self._finder.by_range(table, entry) if entry.range_ends else np.ones(len(table.cells), dtype=bool)
            )
            yield is_chosen, to_set

    def _changed_table(
        self, entry: SelectionSpec, table: RateTable, choices: list[tuple[Array, float | None]]
    ) -> RateTable:
        """Return the table after a selection's actions, which go in the order: set, scale, shape, bound and round."""
        if not choices:
            return table
        keys = entry.keys
        is_chosen = np.any([cells for cells, _ in choices], axis=0)
        for cells, value in choices:
            table = table if value is None else actions.set_cells(table, cells, value)
        if keys.scale is not None:
            table = actions.scale_cells(table, is_chosen, keys.scale)
        if table.polynomials:
            return table
        if keys.shape == "flat":
            table = actions.flatten_cells(table, is_chosen, self._figures[table.name])
        elif keys.shape == "linear":
            table = actions.interpolate_cells(table, is_chosen)
        table = self._release_bounds(entry, table)
        if keys.min is not None or keys.max is not None:
            table = actions.bound_cells(table, is_chosen, keys.min or np.nan, keys.max or np.nan)
        if keys.max_change is not None:
            self._limited_tables.setdefault(entry.number, []).append(table.name)
            table = actions.bound_changes(table, is_chosen, self._figures[table.name], keys.max_change)
        # Steps multiply a formula, so rounding them would not round the relativity.
        if keys.round is not None and table.name not in self._step_names:
            if np.any(table.drifts):
                raise RatefitError(f"{quoted(table.name)} cannot be rounded, as some of its cells have no claims.")
            table = actions.round_cells(table, is_chosen, keys.round)
        return table

    def _release_bounds(self, entry: SelectionSpec, table: RateTable) -> RateTable:
        """Return the table without the earlier bounds that this selection has overruled, and give a notice of those."""
        table, cells = actions.release_bounds(table)
        if len(cells):
            self.notices.append(
                notice(
                    "bound-overruled",
                    f"Selection {entry.number} takes {quoted(cell_label(table, int(cells[0])))} of "
                    f"{quoted(table.name)} to {table.values[cells[0]]:.4g}, outside an earlier selection's bounds. "
                    "Selections apply in order, so to keep those bounds, put them later under `selections`.",
                )
            )
        return table

    def _tables_containing(self, names: list[str]) -> set[str]:
        """Return the tables that have all these variables. Left free, an interaction would undo a held main effect."""
        source_by_name = self._rates.variable_by_added_term
        return {
            table.name
            for table in self.tables.values()
            if set(names) <= {source_by_name.get(name, name) for name in table.variables}
        }


def _has_order(book: SelectionBook, term: Term) -> bool:
    declaration = book.config.variables.get(term.name)
    return bool(declaration and "order" in declaration.keys) or not np.isnan(term.level_starts).all()


def describe_selection(entry: SelectionSpec) -> str:
    """Return what a selection does, in words, such as "age from 80: scaled by 0.9"."""
    keys = entry.keys

    def as_text(value: float | str) -> str:
        return value if isinstance(value, str) else plain_number(value)

    subject = keys.variable or "Every relativity"
    if keys.levels:
        subject += f" at {listed(keys.levels, 5)}"
    if keys.start is not None:
        subject += f" from {as_text(keys.start)}"
    if keys.end is not None:
        subject += f"{'' if keys.start is None else ' to'} under {as_text(keys.end)}"
    effects = []
    if isinstance(keys.set, dict):
        effects.append(listed([f"{level} set to {as_text(value)}" for level, value in keys.set.items()], 5))
    elif keys.set is not None:
        effects.append(f"set to {as_text(keys.set)}")
    phrases = {
        "scaled by {}": keys.scale,
        "at least {}": keys.min,
        "at most {}": keys.max,
        "within {}% of the current one": None if keys.max_change is None else 100 * keys.max_change,
        "rounded to {} decimal" + ("" if keys.round == 1 else "s"): keys.round,
    }
    if keys.shape:
        effects.append("made flat" if keys.shape == "flat" else "made a straight line")
    effects += [phrase.format(as_text(value)) for phrase, value in phrases.items() if value is not None]
    return f"{subject}: {', '.join(effects)}"
