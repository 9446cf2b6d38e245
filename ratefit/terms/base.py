"""What every kind of term provides.

To the rest of ratefit a term has `levels`, and is a table of them, or it has a `curve`, and is a function of a
number. Its encoded values are level codes in the first case and the numbers themselves in the second. A table may be
`penalised`, and then gives the priors of its levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock, VariableColumn
from ratefit.data.records import Covariates
from ratefit.errors import raise_together
from ratefit.notices import Notice
from ratefit.terms.lookup import LevelLookup
from ratefit.terms.numeric_column import Clip, NumericColumn
from ratefit.terms.prior import PenalisedTable, TableAxis

AUTO = "auto"


@dataclass(frozen=True)
class Declaration:
    """A variable as the config gives it."""

    name: str
    column: str
    kind: "type[Term] | None" = None  # None: the data decides
    keys: Mapping[str, Any] = field(default_factory=dict)
    locate_key: Callable[[str], str] = str  # the place of one of its keys, for a message
    dated: bool = False  # its column holds dates
    date_order: str | None = None  # as the config gives it
    is_listed: bool = False  # it stands under `variables`
    groups_file: str | None = None  # where the `groups` among its keys were read from

    @property
    def clip(self) -> Clip:
        ends = tuple(self.keys.get("clip", ()))
        measure = NumericColumn(self.column, self.dated, ends)
        self.raise_faults(measure.misfits("clip", ends))
        if measure.clip_bounds[0] >= measure.clip_bounds[1]:
            self.raise_faults([("clip", "the least value comes first, as in [18, 85].")])
        return ends

    def raise_faults(self, faults: Sequence[tuple[str, str]]) -> None:
        """For what is wrong with its keys, given what its column holds."""
        raise_together([f"{self.locate_key(key)}: {message}" for key, message in faults])


@dataclass
class LearningContext:
    """What a term may consult as it learns, and where it leaves what the user must be told."""

    keys: Mapping[str, Any]
    extremes: Sequence[float]  # of its numbers, block by block
    row_count: int
    policy_column: str | None
    notices: list[Notice]
    groups_file: str | None = None
    faults: list[tuple[str, str]] = field(default_factory=list)  # (key, message)


class RelativityRows(NamedTuple):
    """The rows under which a term's relativities are listed."""

    labels: Sequence[str]
    encoded: Array
    is_sampled: bool = False  # they are points along a curve, and hold no exposure


class Curve(NamedTuple):
    """How a number becomes a term's columns, in a form that a spreadsheet can follow. The end pieces run on."""

    low: float
    high: float
    middle: float
    is_logarithmic: bool  # the number is taken by its log
    starts: Sequence[float] = ()  # of the pieces of a piecewise cubic; none if the number is its own column
    cubics: Sequence[Sequence[Array]] = ()  # for each column, each power from the third down, by piece
    origin: float = 0.0  # what a straight line is measured from


class FusedFactor(NamedTuple):
    """A plain factor, made by joining the levels of a finer one."""

    term: "Term"
    new_codes: Array
    config_keys: dict[str, Any]  # that declare it in a config


class Term(ABC):
    """A kind is a frozen dataclass, whose fields are all that a model file keeps of it."""

    kind: ClassVar[str]  # its name in a model file
    marker_key: ClassVar[str] = "kind"  # the field that tells it there from a kind of the same name
    stored_keys: ClassVar[Mapping[str, str]]  # each key of a model file, and the field that it fills
    noun: ClassVar[str]  # its name in a message
    type: ClassVar[str]  # the config's `type` that it goes with
    keys: ClassVar[Mapping[str, Any]]  # the keys under `variables` that ask for it, with their types
    excluded_keys: ClassVar[tuple[str, ...]] = ()  # keys of a kind that it extends, which it cannot take
    column_keys: ClassVar[tuple[str, ...]] = ()  # those of its keys that name further columns
    reads_numbers: ClassVar[bool]  # or dates
    is_penalised: ClassVar[bool] = False
    has_collective: ClassVar[bool] = False  # its levels are drawn towards that, and towards nothing else
    needs_fusing: ClassVar[bool] = False  # it is fitted only to be `fused`
    unknown_value: ClassVar[float]  # the encoded value that stands for none
    __dataclass_fields__: ClassVar[dict[str, Any]]

    name: str
    column: str
    price_at: Any = None  # set for a control
    levels: tuple[str, ...] = ()
    base: str | None = None  # the level declared as such
    unseen: str | None = None  # the level whose rate a new one takes
    low: float | None = None  # the range of the numbers that it learned from
    high: float | None = None
    dated: bool = False  # it reads dates, as years
    clip: Clip = ()
    stretch: tuple[float, float] = (1.0, 1.0)  # what puts its `points` in one unit of distance
    direction: int = 0  # the way that its effect must run, if any
    coordinates: tuple[str, ...] = ()  # further columns of numbers that it reads
    chosen_by_claims: bool = False  # its levels were, so tests on it flatter it

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        """Those of a variable's keys that ask for this kind."""
        return [key for key in cls.keys if key in keys]

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        """What is wrong with the values of its keys, before any data is read: (key, message)."""
        return iter(())

    @classmethod
    @abstractmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        """The term before it has learned, which can already read."""

    @classmethod
    def unfitted(cls, term: "Term", declaration: Declaration) -> "Term":
        """A fitted term of this declaration, taken back to before whatever each fold must learn for itself."""
        return term

    def with_available_columns(self, has_column: Callable[[str], bool]) -> Self:
        """For a file that may lack its `coordinates`."""
        return self

    @abstractmethod
    def read(self, rows: BlockChecker) -> VariableColumn: ...

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> Any:
        """What `learn` needs of one block. Summaries are added up as `partitions.add` does."""
        return None

    def summarise_records(self, encoded: Array, exposure: Array) -> Any:
        """The same of records, for a term that is `unfitted`. None if it has nothing more to learn."""
        return None

    @abstractmethod
    def learn(self, summary: Any, learning: LearningContext) -> Self: ...

    @abstractmethod
    def encode(self, column: VariableColumn) -> Array: ...

    @property
    @abstractmethod
    def control_value(self) -> float | None:
        """`price_at`, encoded."""

    @property
    def numeric_column(self) -> NumericColumn:
        return NumericColumn(self.column, self.dated, self.clip)

    @cached_property
    def level_codes(self) -> dict[str, int]:
        return {level: index for index, level in enumerate(self.levels)}

    @property
    def code_count(self) -> int:
        """How many codes `encode` can give, besides that of a new level."""
        return len(self.levels)

    @property
    def curve(self) -> Curve | None:
        return None

    @property
    def forms_classes(self) -> bool:
        """Penalised tables are so fine that nearly every policy would be a class of its own."""
        return bool(self.levels) and not self.is_penalised

    @property
    def takes_collective(self) -> bool:
        """Whether a level that the fit did not see is priced at that."""
        return False

    @property
    def cuts(self) -> tuple[float, ...]:
        """Where its levels are fine steps of a number: the start of each but the first."""
        return ()

    @property
    def points(self) -> Array | None:
        """Where its levels lie on a map: the two coordinates of each."""
        return None

    @property
    def basis_labels(self) -> list[str]:
        """One for each of its columns, in each level."""
        return [""]

    def basis(self, risks: Covariates) -> Sequence[Array | None]:
        """Those columns; None stands for 1."""
        return [None]

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        """If it is penalised: those whose sum is its main effect. `exposure` is by level."""
        raise NotImplementedError

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        """If it has levels: its side of a penalised two-way table.

        With it comes a basis for the rows: ones, and then contrasts that are alike and independent beforehand.
        """
        raise NotImplementedError

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        """If it has levels: what `read` and `encode` come to."""
        raise NotImplementedError

    def fuse_levels(self, group: Array) -> FusedFactor:
        """If it fuses: with each level in a group, numbered from 0."""
        raise NotImplementedError

    @abstractmethod
    def relativity_rows(self, detailed: bool) -> RelativityRows: ...

    @abstractmethod
    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Sequence[str]]:
        """Each row's group in a one-way table, and the groups' labels."""

    @abstractmethod
    def to_table_column(self, encoded: Array) -> Any:
        """As a column of `premiums.csv`."""

    @abstractmethod
    def encode_table_column(self, column: pd.Series) -> Array: ...

    @abstractmethod
    def encode_class_values(self, texts: Sequence[str]) -> Array:
        """Return the values that a user names for a class, encoded."""
