"""Split model names and result tables by component (frequency or severity) or by peril, and stack them again."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import pandas as pd

from ratefit.component import Component
from ratefit.tariff.model_choice import check_model_name

# These are the values of a table's `part` column, which names the component.
FREQUENCY = Component.FREQUENCY.value
SEVERITY = Component.SEVERITY.value

# The frequency and the severity each have their own copy of these tables.
COMPONENT_TABLES = ("parameters", "comparison", "tests", "relativities", "controls", "terms")


def model_names_by_component(
    names: Sequence[str], frequency: Collection[str], severity: Collection[str], owner: str = "run"
) -> dict[str, list[str]]:
    """Return the requested model names under the component that has them, and raise an error for an unknown name.

    A component with no requested model is left out. If `names` is empty, every component that has models is returned
    with an empty list, which stands for all of its models. `owner` is what an error says lacks the model.
    """
    requested = [check_model_name(name, [*frequency, *severity], owner) for name in dict.fromkeys(names)]
    by_component = {}
    for component, available in ((FREQUENCY, frequency), (SEVERITY, severity)):
        matching = [name for name in requested if name in available]
        if available and (matching or not requested):
            by_component[component] = matching
    return by_component


def stack_tables(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """Return the tables one under another, with each table's key in a last column of the given name."""
    stacked = pd.concat([table.assign(**{column: key}) for key, table in tables.items()], ignore_index=True)
    return stacked[[*stacked.columns.drop(column), column]]


def stack_by_name(table_sets: Iterable[Mapping[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Return, for each name in any of the sets, the tables of that name one under another."""
    parts = defaultdict(list)
    for tables in table_sets:
        for name, table in tables.items():
            parts[name].append(table)
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def stack_by_peril(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return stack_tables(tables, "peril")


def stack_by_component(tables: Mapping[str, pd.DataFrame], has_severity: bool) -> pd.DataFrame:
    """Return the tables stacked with a `part` column, or just the frequency's table if the run has no severity."""
    return stack_tables(tables, "part") if has_severity else tables[FREQUENCY]


def split_by_component(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each component's rows of a table that `stack_by_component` made."""
    if "part" not in table:
        return {FREQUENCY: table}
    return {str(component): rows.reset_index(drop=True) for component, rows in table.groupby("part", sort=False)}
