"""What to read from a file, and what each column means."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.collector import Collector, Column
from ratefit.data.checks.tags import Tag
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.conditions import Condition
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.errors import RatefitError, quoted
from ratefit.io.extract import Extract, Piece


class Variable(Protocol):
    """All that the records need to know of a rating variable's term."""

    @property
    def column(self) -> str: ...
    @property
    def coordinates(self) -> tuple[str, ...]: ...
    @property
    def reads_numbers(self) -> bool: ...
    @property
    def dated(self) -> bool: ...
    @property
    def control(self) -> float | None: ...
    def within(self, has_column: Callable[[str], bool]) -> "Variable": ...
    def read(self, rows: Collector) -> Column: ...
    def encode(self, column: Column) -> Array: ...


@dataclass(frozen=True)
class ReadPlan:
    """Which columns to read, and as what. Without `claims`, rows are only being priced."""

    roles: ColumnRoles
    variables: Mapping[str, Variable]
    offsets: tuple[str, ...] = ()
    refuse_unseen: bool = False
    claims: ClaimsTable | None = None  # under a join
    rivals: tuple[str, ...] = ()  # columns that may count the claims too, and should agree with it
    tag: Tag | None = None

    @property
    def conditions(self) -> list[Condition]:
        return [*self.roles.conditions, *(self.tag.conditions if self.tag else ())]

    @property
    def number_columns(self) -> list[str]:
        roles = [*self.roles.outcome_columns, self.roles.exposure, self.roles.weights, *self.offsets]
        rated = [each.column for each in self.variables.values() if each.reads_numbers and not each.dated]
        rated += [column for each in self.variables.values() for column in each.coordinates]
        return list(dict.fromkeys([*(role for role in roles if role and isinstance(role, str)), *rated]))

    @property
    def columns(self) -> list[str]:
        labelled = [*(variable.column for variable in self.variables.values()), *filter(None, [self.roles.policy])]
        labelled += self.roles.key_columns
        tested = [column for condition in self.conditions for column in condition.columns]
        return list(dict.fromkeys([*self.number_columns, *self.roles.exposure_columns, *labelled, *tested]))

    def within(self, extract: Extract) -> "ReadPlan":
        """For a further file, which need not have the columns that only help to place a new level."""
        return replace(self, variables={name: each.within(extract.has_column) for name, each in self.variables.items()})

    def pieces(
        self,
        extract: Extract,
        more: Sequence[str] = (),
        numeric: Sequence[str] = (),
        dated: Sequence[str] = (),
    ) -> Sequence[Piece]:
        """Readers for its columns and some `more`, of which those in `numeric` may hold numbers."""
        return extract.pieces(*self.needs(extract, more, numeric, dated))

    def needs(
        self, extract: Extract, more: Sequence[str] = (), numeric: Sequence[str] = (), dated: Sequence[str] = ()
    ) -> tuple[list[str], list[str], list[str]]:
        """The columns to read, those that may hold numbers, and those that hold dates."""
        numeric = [*self.number_columns, *numeric]
        dates = [*dated, *(each.column for each in self.variables.values() if each.dated)]
        dates += self.roles.exposure_columns if isinstance(self.roles.exposure, CoverPeriod) else []
        if self.roles.join and self.claims:
            dates += [own for own, other in self.roles.join.match if other in self.claims.dated]
        for condition in self.conditions:
            column = condition.column
            as_dates = condition.names_dates or (condition.orders and (column in dates or extract.holds_dates(column)))
            if as_dates and not condition.other and np.isnan(condition.days).any():
                raise RatefitError(
                    f"{quoted(column)} holds dates, and {quoted(condition.text)} compares it with a "
                    "number.\nGive a whole date, such as 2019-01-01."
                )
            (dates if as_dates else numeric if condition.orders else []).extend(condition.columns)
        return list(dict.fromkeys([*self.columns, *self.rivals, *more])), numeric, list(dict.fromkeys(dates))


def pieces_for(
    plans: Sequence[ReadPlan],
    extract: Extract,
    whole: bool = False,
    more: Sequence[str] = (),
    dated: Sequence[str] = (),
) -> Sequence[Piece]:
    """Readers whose cells serve each of the plans, with some `more` columns."""
    needs = zip(*(plan.needs(extract, more, dated=dated) for plan in plans), strict=True)
    columns, numeric, dates = (dict.fromkeys(name for each in own for name in each) for own in needs)
    return extract.pieces(columns, numeric, dates, whole or not columns)
