"""What to read from a file, and what each column means."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, VariableColumn
from ratefit.data.checks.tags import RowTagger
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.conditions import Condition
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.errors import RatefitError, quoted
from ratefit.io.extract import Extract, PieceReader


class VariableReader(Protocol):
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
    def control_value(self) -> float | None: ...
    def with_available_columns(self, has_column: Callable[[str], bool]) -> "VariableReader": ...
    def read(self, rows: BlockChecker) -> VariableColumn: ...
    def encode(self, column: VariableColumn) -> Array: ...


@dataclass(frozen=True)
class ReadPlan:
    """Which columns to read, and as what. Without `claims`, rows are only being priced."""

    roles: ColumnRoles
    variables: Mapping[str, VariableReader]
    offsets: tuple[str, ...] = ()
    refuse_unseen: bool = False
    claims_table: ClaimsTable | None = None  # under a join
    count_columns: tuple[str, ...] = ()  # columns that may count the claims too, and should agree with it
    tag: RowTagger | None = None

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

    def for_extract(self, extract: Extract) -> "ReadPlan":
        """For a further file, which need not have the columns that only help to place a new level."""
        return replace(
            self,
            variables={name: each.with_available_columns(extract.has_column) for name, each in self.variables.items()},
        )

    def pieces(
        self,
        extract: Extract,
        more: Sequence[str] = (),
        numeric: Sequence[str] = (),
        dated: Sequence[str] = (),
    ) -> Sequence[PieceReader]:
        """Readers for its columns and some `more`, of which those in `numeric` may hold numbers."""
        return extract.piece_readers(*self.needs(extract, more, numeric, dated))

    def needs(
        self, extract: Extract, more: Sequence[str] = (), numeric: Sequence[str] = (), dated: Sequence[str] = ()
    ) -> tuple[list[str], list[str], list[str]]:
        """The columns to read, those that may hold numbers, and those that hold dates."""
        numeric = [*self.number_columns, *numeric]
        dates = [*dated, *(each.column for each in self.variables.values() if each.dated)]
        dates += self.roles.exposure_columns if isinstance(self.roles.exposure, CoverPeriod) else []
        if self.roles.join and self.claims_table:
            dates += [own for own, other in self.roles.join.match if other in self.claims_table.dated]
        for condition in self.conditions:
            column = condition.column
            as_dates = condition.has_date_values or (
                condition.is_ordering and (column in dates or extract.is_date_column(column))
            )
            if as_dates and not condition.other_column and np.isnan(condition.days).any():
                raise RatefitError(
                    f"{quoted(column)} holds dates, and {quoted(condition.text)} compares it with a "
                    "number.\nGive a whole date, such as 2019-01-01."
                )
            (dates if as_dates else numeric if condition.is_ordering else []).extend(condition.columns)
        return list(dict.fromkeys([*self.columns, *self.count_columns, *more])), numeric, list(dict.fromkeys(dates))


def shared_pieces(
    plans: Sequence[ReadPlan],
    extract: Extract,
    whole: bool = False,
    more: Sequence[str] = (),
    dated: Sequence[str] = (),
) -> Sequence[PieceReader]:
    """Readers whose cells serve each of the plans, with some `more` columns."""
    needs = zip(*(plan.needs(extract, more, dated=dated) for plan in plans), strict=True)
    columns, numeric, dates = (dict.fromkeys(name for each in own for name in each) for own in needs)
    return extract.piece_readers(columns, numeric, dates, whole or not columns)
