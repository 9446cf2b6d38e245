"""What to read from a file, and what each column means."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from ratefit.arrays import Array

if TYPE_CHECKING:
    from ratefit.data.checks import Checker, Column


@dataclass(frozen=True)
class Roles:
    """What the columns of a record mean. A saved model keeps this, to read new files the same way."""

    claims: str
    exposure: str | float = 1.0
    exposure_per_year: float = 1.0
    weights: str | None = None
    policy: str | None = None
    on_missing: str = "error"
    missing: tuple[str, ...] = ()


class Variable(Protocol):
    """All that the records need to know of a rating variable's term."""

    @property
    def column(self) -> str: ...
    @property
    def reads_numbers(self) -> bool: ...
    @property
    def control(self) -> float | None: ...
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
        rated = [each.column for each in self.variables.values() if each.reads_numbers]
        return list(dict.fromkeys([*(role for role in roles if role and isinstance(role, str)), *rated]))

    @property
    def columns(self) -> list[str]:
        labelled = [*(variable.column for variable in self.variables.values()), *filter(None, [self.roles.policy])]
        return list(dict.fromkeys([*self.number_columns, *labelled]))
