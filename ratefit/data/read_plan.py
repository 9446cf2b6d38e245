"""A `ReadPlan` says which columns to read from a file, and what each of them means."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, VariableColumn
from ratefit.data.checks.tags import RowTagger
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.conditions import Condition
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.data.row_corrections import RowCorrections
from ratefit.errors import RatefitError, quoted
from ratefit.io.extract import Extract, PieceReader
from ratefit.parallel.partitions import Remote


class VariableReader(Protocol):
    """The members of a rating variable's term that reading needs. `terms.base.Term` describes them."""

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
    def with_available_columns(self, has_column: Callable[[str], bool], /) -> "VariableReader": ...
    def read(self, checker: BlockChecker, /) -> VariableColumn: ...
    def encode(self, column: VariableColumn, /) -> Array: ...

    def read_raw(self, checker: BlockChecker, column: VariableColumn, /) -> Array | None: ...


class TariffReader(Protocol):
    """A reader of the variables of a second tariff, for the same rows as those of a plan."""

    @property
    def read_plan(self) -> "ReadPlan": ...

    def read(self, checker: BlockChecker, /) -> dict[str, Array]:
        """Return some columns for `Records.extra`, and add any faults to those of the checker's block."""


class ColumnRequest(NamedTuple):
    """The columns to ask a file's reader for."""

    columns: list[str]
    numeric: list[str]  # those that may hold numbers
    dated: list[str]  # those that hold dates


@dataclass(frozen=True)
class ReadPlan:
    """The columns to read, and how to interpret each. If `roles.claims` is empty, the rows are only being priced."""

    roles: ColumnRoles
    variables: Mapping[str, VariableReader]
    offsets: tuple[str, ...] = ()
    refuse_unseen: bool = False  # a level that the fit did not see is a fault
    claims_table: ClaimsTable | None = None  # the claims file, if the policies are joined to one
    count_columns: tuple[str, ...] = ()  # columns that may count the claims too, and should agree with the claims file
    tag: RowTagger | None = None
    corrections: Remote[RowCorrections] | None = None  # from `overlaps: trim` or `reversals: net`
    possible_end_columns: tuple[str, ...] = ()  # dates that are named like a cancellation, and are not under `to`
    possible_recovery_columns: tuple[str, ...] = ()  # amounts that are named as recoveries, and are not under `amount`
    start_column: str | None = None  # the start of cover, if the latest year's claims are to be checked by it
    has_listed_levels: bool = False  # the levels are those of a tariff's tables, so a message speaks of no fit
    raw_variables: tuple[str, ...] = ()  # the variables whose bands or groups a selection may split
    current_tariff: TariffReader | None = None

    @property
    def rating_columns(self) -> list[str]:
        """The columns of the variables and of the offsets."""
        return [*(variable.column for variable in self.variables.values()), *self.offsets]

    @property
    def conditions(self) -> list[Condition]:
        tag_conditions = self.tag.conditions if self.tag else ()
        return [*self.roles.conditions, *tag_conditions]

    @property
    def number_columns(self) -> list[str]:
        """The columns that must hold numbers."""
        roles, variables = self.roles, self.variables.values()
        role_values = [*roles.outcome_columns, roles.exposure, roles.weights, roles.period_column, *self.offsets]
        columns = [value for value in role_values if value and isinstance(value, str)]
        columns += [variable.column for variable in variables if variable.reads_numbers and not variable.dated]
        columns += [column for variable in variables for column in variable.coordinates]
        return list(dict.fromkeys(columns))

    @property
    def columns(self) -> list[str]:
        """Every column that a file must have, each named once."""
        columns = [*self.number_columns, *self.roles.exposure_columns]
        columns += [variable.column for variable in self.variables.values()]
        if self.roles.policy:
            columns.append(self.roles.policy)
        columns += self.roles.key_columns
        if self.roles.checks_overlaps:
            columns += self.roles.risk_columns
        columns += [column for condition in self.conditions for column in condition.columns]
        return list(dict.fromkeys(columns))

    def for_extract(self, extract: Extract) -> "ReadPlan":
        """Return the plan for a file other than the fit's, which may lack the coordinates that locate a new level.

        A file to price may also lack some of the end dates of cover.
        """
        variables = {name: term.with_available_columns(extract.has_column) for name, term in self.variables.items()}
        roles = self.roles if self.roles.claims else self.roles.with_available_ends(extract.has_column)
        return replace(self, roles=roles, variables=variables)

    def pieces(
        self, extract: Extract, more: Sequence[str] = (), numeric: Sequence[str] = (), dated: Sequence[str] = ()
    ) -> Sequence[PieceReader]:
        """Return a reader for each piece of the extract. The arguments are those of `column_request`."""
        return extract.piece_readers(*self.column_request(extract, more, numeric, dated))

    def column_request(
        self, extract: Extract, more: Sequence[str] = (), numeric: Sequence[str] = (), dated: Sequence[str] = ()
    ) -> ColumnRequest:
        """Return the plan's columns and some `more`. Of those, `numeric` may hold numbers and `dated` hold dates."""
        if self.current_tariff:
            more, numeric, dated = self.current_tariff.read_plan.column_request(extract, more, numeric, dated)
        numeric_columns = [*self.number_columns, *numeric]
        date_columns = [*dated, *self._date_columns()]
        for condition in self.conditions:
            if _compares_dates(condition, date_columns, extract):
                _check_date_values(condition)
                date_columns += condition.columns
            elif condition.is_ordering:
                numeric_columns += condition.columns
        checked_columns = [*self.count_columns, *self.possible_end_columns, *self.possible_recovery_columns]
        columns = list(dict.fromkeys([*self.columns, *checked_columns, *filter(None, [self.start_column]), *more]))
        return ColumnRequest(columns, numeric_columns, list(dict.fromkeys(date_columns)))

    def _date_columns(self) -> list[str]:
        """Return the columns that hold dates as a rating variable, as the period of cover, or in the join's key."""
        columns = [variable.column for variable in self.variables.values() if variable.dated]
        if isinstance(self.roles.exposure, CoverPeriod):
            columns += [*self.roles.exposure_columns, *self.possible_end_columns]
        if self.start_column:
            columns.append(self.start_column)
        if self.roles.join and self.claims_table:
            columns += self.roles.join.policy_columns_matching(self.claims_table.date_key_columns)
        return columns


def _compares_dates(condition: Condition, date_columns: Sequence[str], extract: Extract) -> bool:
    if condition.has_date_values:
        return True
    return condition.is_ordering and (condition.column in date_columns or extract.is_date_column(condition.column))


def _check_date_values(condition: Condition) -> None:
    """Raise if a condition compares a column of dates with a number that is not a date, such as a year."""
    if not condition.other_column and np.isnan(condition.days).any():
        raise RatefitError(
            f"{quoted(condition.column)} holds dates, and {quoted(condition.text)} compares it with a number.\n"
            "Give a whole date, such as 2019-01-01."
        )


def shared_pieces(
    plans: Sequence[ReadPlan],
    extract: Extract,
    with_raw_columns: bool = False,
    more: Sequence[str] = (),
    dated: Sequence[str] = (),
) -> Sequence[PieceReader]:
    """Return readers whose cells have the columns of every plan, and some `more`, of which `dated` hold dates.

    With `with_raw_columns`, or if no column is needed, the cells also have every column of the file as it stands.
    """
    requests = [plan.column_request(extract, more, dated=dated) for plan in plans]
    columns = dict.fromkeys(name for request in requests for name in request.columns)
    numeric_columns = dict.fromkeys(name for request in requests for name in request.numeric)
    date_columns = dict.fromkeys(name for request in requests for name in request.dated)
    return extract.piece_readers(columns, numeric_columns, date_columns, with_raw_columns or not columns)
