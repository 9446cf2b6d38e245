"""The parts of a run that are judged apart: its two halves, and its perils."""

from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from ratefit.component import Component
from ratefit.tariff.model_choice import check_model_name

FREQUENCY, SEVERITY = Component.FREQUENCY.value, Component.SEVERITY.value  # as the `part` column of a table has them
COMPONENT_TABLES = (
    "parameters",
    "comparison",
    "tests",
    "relativities",
    "controls",
    "terms",
)  # tables that both halves have


def model_names_by_component(
    names: Sequence[str], frequency: Collection[str], severity: Collection[str], owner: str = "run"
) -> dict[str, list[str]]:
    """The halves that have some of the models named, with those. If none is named: both, with no names."""
    names = [check_model_name(name, [*frequency, *severity], owner) for name in dict.fromkeys(names)]
    own = {FREQUENCY: frequency, SEVERITY: severity}
    found = {part: [name for name in names if name in models] for part, models in own.items() if models}
    return {part: own for part, own in found.items() if own or not names}


def stack_tables(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """One under another, told apart by a last column."""
    whole = pd.concat([table.assign(**{column: name}) for name, table in tables.items()], ignore_index=True)
    return whole[[*whole.columns.drop(column), column]]


def stack_by_peril(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return stack_tables(tables, "peril")


def stack_by_component(tables: Mapping[str, pd.DataFrame], with_cost: bool) -> pd.DataFrame:
    return stack_tables(tables, "part") if with_cost else tables[FREQUENCY]


def split_by_component(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """What `by_part` stacked."""
    if "part" not in table:
        return {FREQUENCY: table}
    return {str(part): own.reset_index(drop=True) for part, own in table.groupby("part", sort=False)}
