"""What to read from a file, and what each column means."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ratefit.arrays import Array
from ratefit.data.conditions import Condition
from ratefit.errors import RatefitError, quoted
from ratefit.reading.extract import Extract, Piece
from ratefit.reading.spec import Missing

if TYPE_CHECKING:
    from ratefit.data.checks import Checker, Column


@dataclass(frozen=True)
class Period:
    """The columns with the dates between which a record was on risk."""

    start: str
    end: str
    inclusive: bool = False  # the last day counts too
    until: str | None = None  # the date of the extract, at which cover that still runs is cut off


@dataclass(frozen=True)
class Roles:
    """What the columns of a record mean. A saved model keeps this, to read new files the same way."""

    claims: str
    exposure: str | float | Period = 1.0
    exposure_per_year: float = 1.0
    weights: str | None = None
    policy: str | None = None
    on_missing: str = "error"
    missing: Missing = ()
    where: tuple[str, ...] = ()
    empty_claims: str = "error"
    of_costs: bool = False  # a record is some claims and their cost: see `costs.py`

    @property
    def exposure_columns(self) -> list[str]:
        if isinstance(self.exposure, Period):
            return [self.exposure.start, self.exposure.end]
        return [self.exposure] if isinstance(self.exposure, str) else []

    @property
    def conditions(self) -> list[Condition]:
        return list(map(Condition.parse, self.where))

    def for_pricing(self) -> "Roles":
        """Every row of a file is priced, and every row of a history counts."""
        return replace(self, weights=None, where=())


class Variable(Protocol):
    """All that the records need to know of a rating variable's term."""

    @property
    def column(self) -> str: ...
    @property
    def companions(self) -> tuple[str, ...]: ...
    @property
    def reads_numbers(self) -> bool: ...
    @property
    def dated(self) -> bool: ...
    @property
    def control(self) -> float | None: ...
    def within(self, has_column: Callable[[str], bool]) -> "Variable": ...
    def read(self, rows: "Checker") -> "Column": ...
    def encode(self, column: "Column") -> Array: ...


@dataclass(frozen=True)
class Plan:
    """Which columns to read, and as what. Without `claims`, rows are only being priced."""

    roles: Roles
    variables: Mapping[str, Variable]
    offsets: tuple[str, ...] = ()
    refuse_unseen: bool = False

    @property
    def number_columns(self) -> list[str]:
        roles = [self.roles.claims, self.roles.exposure, self.roles.weights, *self.offsets]
        rated = [each.column for each in self.variables.values() if each.reads_numbers and not each.dated]
        rated += [column for each in self.variables.values() for column in each.companions]
        return list(dict.fromkeys([*(role for role in roles if role and isinstance(role, str)), *rated]))

    @property
    def columns(self) -> list[str]:
        labelled = [*(variable.column for variable in self.variables.values()), *filter(None, [self.roles.policy])]
        tested = [column for condition in self.roles.conditions for column in condition.columns]
        return list(dict.fromkeys([*self.number_columns, *self.roles.exposure_columns, *labelled, *tested]))

    def within(self, extract: Extract) -> "Plan":
        """For a further file, which need not have the columns that only help to place a new level."""
        return replace(self, variables={name: each.within(extract.has_column) for name, each in self.variables.items()})

    def pieces(
        self,
        extract: Extract,
        more: Sequence[str] = (),
        numeric: Sequence[str] = (),
        dated: Sequence[str] = (),
        whole: bool = False,
    ) -> Sequence[Piece]:
        """Readers for its columns and some `more`, of which those in `numeric` may hold numbers."""
        numeric = [*self.number_columns, *numeric]
        dates = [*dated, *(each.column for each in self.variables.values() if each.dated)]
        dates += self.roles.exposure_columns if isinstance(self.roles.exposure, Period) else []
        for condition in self.roles.conditions:
            column = condition.column
            as_dates = condition.names_dates or (condition.orders and (column in dates or extract.holds_dates(column)))
            if as_dates and not condition.other and np.isnan(condition.days).any():
                raise RatefitError(
                    f"`where`: {quoted(column)} holds dates, and {quoted(condition.text)} compares it with a "
                    "number.\nGive a whole date, such as 2019-01-01."
                )
            (dates if as_dates else numeric if condition.orders else []).extend(condition.columns)
        return extract.pieces(dict.fromkeys([*self.columns, *more]), numeric, dict.fromkeys(dates), whole)
