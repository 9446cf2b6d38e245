"""Open a config's current tariff, and select the rates of every model that a fit has made."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ratefit.analysis.components import stack_by_name
from ratefit.analysis.diagnostics.groups import VariableGroups, range_cuts
from ratefit.analysis.diagnostics.protected_groups import protected_exhibits
from ratefit.config.spec import Config
from ratefit.datasets.training import TrainingData
from ratefit.design.effect import term_name
from ratefit.errors import RatefitError, listed, quoted, raise_together
from ratefit.messages import prefix_messages
from ratefit.notices import Notice, notice
from ratefit.run.plans import select_plan
from ratefit.selected_rates.book import SelectionBook
from ratefit.selected_rates.current import CurrentTariff
from ratefit.selected_rates.reconcile import unmatched_row_notices
from ratefit.selected_rates.selections import UnmatchedNames
from ratefit.selected_rates.selector import RateSelection, with_selected_rates
from ratefit.store.opening import open_tariff
from ratefit.store.results import PerilResults
from ratefit.tariff.fitted import FittedTariff
from ratefit.wording import in_section


class SelectedModels(NamedTuple):
    """One peril's tariffs with their selected rates, and the tables and notices of the selected model's."""

    tariffs: Mapping[str, FittedTariff]
    tables: Mapping[str, pd.DataFrame] = {}
    notices: Sequence[Notice] = ()
    unmatched: UnmatchedNames = {}  # noqa: RUF012


def current_tariff_path(config: Config) -> Path | None:
    spec = config.selection.current_tariff
    return Path(os.path.normpath(spec.folder / os.path.expanduser(spec.path))) if spec and spec.path else None


def open_current_tariff(config: Config) -> CurrentTariff | None:
    """Return the rates that the config's `current_tariff` names, or None if it has no such key."""
    path = current_tariff_path(config)
    if path is None:
        return None
    location = config.origin.locate(("current_tariff",))
    try:
        with prefix_messages(location), in_section("current_tariff"):
            if not os.path.exists(path):
                raise RatefitError(f"there is no {path}. Name a run folder, an export folder or a tariff file.")
            results = open_tariff(path, config.selection.current_tariff, config.variables)
            plan = select_plan(results, None).plan.premium_only()
    except RatefitError as error:
        raise_together([*config.faults, str(error)])
    name = f"{path.parent.name}/{path.name}" if path.name == "export" and path.parent.name else path.name
    return CurrentTariff(name, plan)


def check_current_tariff_is_safe(config: Config, run_folder: Path) -> None:
    """Raise if saving a fit in a folder would replace the tariff that it starts from."""
    path = current_tariff_path(config)
    if path is None:
        return
    inside = path.resolve().is_relative_to(run_folder.resolve())
    is_typed = path.is_file() and path.suffix.lower() not in (".json", ".yaml", ".yml")
    if (inside and not is_typed) or path.resolve() == config.origin.path:
        raise RatefitError(
            f"{config.origin.locate(('current_tariff',))}: this fit would replace {path}, which holds the current "
            "tariff.\nGive the new run another `output`, or copy the current tariff elsewhere."
        )


def select_model_rates(
    training: TrainingData,
    tariffs: Mapping[str, FittedTariff],
    selected: FittedTariff,
    groups: Sequence[VariableGroups],
) -> SelectedModels:
    """Return every model with its selected rates. A fault stops the fit only if it is in the selected model's."""
    spec = training.config.selection
    if not (spec.changes_rates or spec.current_tariff) or not selected.has_premiums:
        return SelectedModels(tariffs)
    selection = RateSelection(SelectionBook.from_training(training, selected, range_cuts(groups, selected.variables)))
    tables, notices = selection.tables(), [*unmatched_row_notices(training), *selection.notices]
    with_rates = {}
    for name, tariff in tariffs.items():
        is_selected = name == selected.name
        with_rates[name] = (
            selection.tariff if is_selected else with_selected_rates(SelectionBook.from_training(training, tariff))
        )
        if (rates := with_rates[name].selected) and rates.fault:
            message = f"it has no premiums, as the selections cannot be applied to it. {rates.fault}"
            notices.append(notice("selections-not-applied", message).for_model(name))
    if spec.protected:
        tables |= protected_exhibits(with_rates[selected.name], spec.protected, groups, training.dataset)
    notices += _unselected_pair_notices(training.config, selected)
    if "selection_costs" in tables:
        notices += _idle_selection_notices(tables["selection_costs"])
    return SelectedModels(with_rates, tables, notices, selection.unmatched)


def book_selection_tables(perils: Mapping[str, PerilResults]) -> dict[str, pd.DataFrame]:
    """Return the perils' tables of selected rates, one below another."""
    return stack_by_name(
        {name: results.tables[name] for name in results.record.selection_tables} for results in perils.values()
    )


def _unselected_pair_notices(config: Config, tariff: FittedTariff) -> Iterator[Notice]:
    """Yield a notice for each variable with a selection or zones that a search put in a pair without a selection."""
    entries = [entry for entry in config.selection.entries if entry.keys.peril in (None, config.roles.peril)]
    selected_tables = {frozenset(entry.variables) for entry in entries}
    selected_tables |= {frozenset([name]) for name, variable in config.variables.items() if "zones" in variable.keys}
    names = {model.name for model in tariff.models}
    specs = [spec for spec in config.all_models if spec.finds_interactions and spec.name in names]
    pairs = [pair for spec in specs for pair in spec.screened if frozenset(pair) not in selected_tables]
    for name in dict.fromkeys(name for pair in pairs for name in pair):
        if frozenset([name]) in selected_tables:
            tables = listed(list(dict.fromkeys(quoted(term_name(pair)) for pair in pairs if name in pair)))
            yield notice(
                "pair-outside-selection",
                f"The rates of {quoted(name)} are selected, but its premiums also vary by {tables}, which "
                "`interactions: auto` chose. Select those relativities too, or list the pairs that you want under "
                "`mean` in place of `auto`.",
            )


def _idle_selection_notices(costs: pd.DataFrame) -> Iterator[Notice]:
    for step, description, policies in costs[["step", "selection", "policies"]].to_numpy():
        if step.isdigit() and not policies:
            yield notice(
                "selection-affects-nothing", f"Selection {step} changes no premium of the fitted book ({description})."
            )
