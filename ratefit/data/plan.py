"""What to read from a file, and what each column means."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ratefit.arrays import Array
from ratefit.data.conditions import Condition
from ratefit.data.tags import Tag
from ratefit.errors import RatefitError, quoted
from ratefit.reading.extract import Extract, Piece
from ratefit.reading.spec import Missing

if TYPE_CHECKING:
    from ratefit.data.checks import Checker, Column
    from ratefit.data.ledger import Ledger

EACH_ROW = "none"


@dataclass(frozen=True)
class Period:
    """The columns with the dates between which a record was on risk."""

    start: str
    end: str
    inclusive: bool = False  # the last day counts too
    until: str | None = None  # the date of the extract, at which cover that still runs is cut off


@dataclass(frozen=True)
class Join:
    """How the rows of a claims file find their policies, and which of them are wanted."""

    match: tuple[tuple[str, str], ...]  # a column of the policies, and the claims' column for it
    date: str | None = None
    year: str | None = None  # a column of the policies
    id: str | None = None  # the claim's number, where rows are payments; or EACH_ROW
    where: tuple[str, ...] = ()
    drop: bool = False  # claims with no policy are left out, and not refused
    further: bool = False  # the policies are a hold-out or a history
    partial: bool = False  # the file is known to hold the claims of other policies too
    peril_column: str | None = None
    peril_groups: Mapping[str, str] = field(default_factory=dict)  # label -> its peril
    peril: str | None = None  # the one that is wanted


@dataclass(frozen=True)
class Roles:
    """What the columns of a record mean. A saved model keeps this, to read new files the same way."""

    claims: str  # the column of counts; with a `join`, only a name for messages
    exposure: str | float | Period = 1.0
    exposure_per_year: float = 1.0
    weights: str | None = None
    policy: str | None = None
    on_missing: str = "error"
    missing: Missing = ()
    where: tuple[str, ...] = ()
    empty_claims: str = "error"
    amount: tuple[str, ...] = ()  # columns that add up to the cost; with a `join`, of the claims file
    join: Join | None = None
    cover: tuple[str, ...] = ()  # conditions that a policy must meet to have a peril's cover, in pricing too
    of_costs: bool = False  # a record is some claims and their cost: see `severity.py`

    @property
    def outcome_columns(self) -> list[str]:
        """Those of the policies' own that tell of their claims."""
        return [] if self.join else list(filter(None, (self.claims, *self.amount)))

    @property
    def peril(self) -> str | None:
        return self.join.peril if self.join else None

    @property
    def key_columns(self) -> list[str]:
        return [*(own for own, _ in self.join.match), *filter(None, [self.join.year])] if self.join else []

    @property
    def exposure_columns(self) -> list[str]:
        if isinstance(self.exposure, Period):
            return [self.exposure.start, self.exposure.end]
        return [self.exposure] if isinstance(self.exposure, str) else []

    @property
    def conditions(self) -> list[Condition]:
        return list(map(Condition.parse, (*self.where, *self.cover)))

    def for_pricing(self) -> "Roles":
        """Every row of a file is priced, and every row of a history counts."""
        return replace(self, weights=None, where=(), amount=())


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
    claims: "Ledger | None" = None  # under a join
    rivals: tuple[str, ...] = ()  # columns that may count the claims too, and should agree with it
    tag: Tag | None = None

    @property
    def conditions(self) -> list[Condition]:
        return [*self.roles.conditions, *(self.tag.conditions if self.tag else ())]

    @property
    def number_columns(self) -> list[str]:
        roles = [*self.roles.outcome_columns, self.roles.exposure, self.roles.weights, *self.offsets]
        rated = [each.column for each in self.variables.values() if each.reads_numbers and not each.dated]
        rated += [column for each in self.variables.values() for column in each.companions]
        return list(dict.fromkeys([*(role for role in roles if role and isinstance(role, str)), *rated]))

    @property
    def columns(self) -> list[str]:
        labelled = [*(variable.column for variable in self.variables.values()), *filter(None, [self.roles.policy])]
        labelled += self.roles.key_columns
        tested = [column for condition in self.conditions for column in condition.columns]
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
    ) -> Sequence[Piece]:
        """Readers for its columns and some `more`, of which those in `numeric` may hold numbers."""
        return extract.pieces(*self.needs(extract, more, numeric, dated))

    def needs(
        self, extract: Extract, more: Sequence[str] = (), numeric: Sequence[str] = (), dated: Sequence[str] = ()
    ) -> tuple[list[str], list[str], list[str]]:
        """The columns to read, those that may hold numbers, and those that hold dates."""
        numeric = [*self.number_columns, *numeric]
        dates = [*dated, *(each.column for each in self.variables.values() if each.dated)]
        dates += self.roles.exposure_columns if isinstance(self.roles.exposure, Period) else []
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
    plans: Sequence[Plan], extract: Extract, whole: bool = False, more: Sequence[str] = (), dated: Sequence[str] = ()
) -> Sequence[Piece]:
    """Readers whose cells serve each of the plans, with some `more` columns."""
    needs = zip(*(plan.needs(extract, more, dated=dated) for plan in plans), strict=True)
    columns, numeric, dates = (dict.fromkeys(name for each in own for name in each) for own in needs)
    return extract.pieces(columns, numeric, dates, whole or not columns)
