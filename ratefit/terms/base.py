"""Defines `Term`, the interface that every kind of rating variable implements.

To the rest of ratefit a term is one of two things:

- A factor has `levels`, and its encoded values are level codes. A factor may be penalised, and then gives a normal
  prior for the effects of its levels.
- A continuous term has a `curve`, and its encoded values are the numbers themselves.

A fit builds a term in five steps: `from_declaration`, `read` and `summarise_block` on each block of records, `learn`
from the summaries, and `encode` on each block.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock, VariableColumn
from ratefit.data.records import Covariates
from ratefit.errors import raise_together
from ratefit.notices import Notice
from ratefit.terms.lookup import LevelLookup
from ratefit.terms.numeric_column import Clip, NumericColumn
from ratefit.terms.prior import PenalisedTable, Prior, TableAxis

AUTO = "auto"  # the value of `bands` or `groups` that lets the claims choose the levels


@dataclass(frozen=True)
class Declaration:
    """A rating variable as the config declares it."""

    name: str
    column: str
    kind: "type[Term] | None" = None  # None if the kind is to be inferred from the data
    keys: Mapping[str, Any] = field(default_factory=dict)  # the variable's entry under `variables`
    locate_key: Callable[[str], str] = str  # gives a key's place in the config, for a message
    dated: bool = False  # whether the column holds dates
    date_order: str | None = None  # as the config gives it
    is_listed: bool = False  # whether the variable has an entry under `variables`
    groups_file: str | None = None  # the file that the key `groups` was read from

    @property
    def clip(self) -> Clip:
        """The bounds under the key `clip`. Reading them raises if they are out of order or do not suit the column."""
        bounds = tuple(self.keys.get("clip", ()))
        numeric_column = NumericColumn(self.column, self.dated, bounds)
        self.raise_faults(numeric_column.type_faults("clip", bounds))
        low, high = numeric_column.clip_bounds
        if low >= high:
            self.raise_faults([("clip", "the lower bound comes first, as in [18, 85].")])
        return bounds

    def raise_faults(self, faults: Sequence[tuple[str, str]]) -> None:
        """Raise any faults, given as (key, message), each with its key's place in the config."""
        raise_together([f"{self.locate_key(key)}: {message}" for key, message in faults])


@dataclass
class LearningContext:
    """What `Term.learn` may consult, and the lists to which it adds its notices and faults."""

    config_entry: Mapping[str, Any]  # the variable's entry under `variables`
    extremes: Sequence[float]  # the minimum and maximum of the variable in each block
    row_count: int
    policy_column: str | None
    notices: list[Notice]
    groups_file: str | None = None
    faults: list[tuple[str, str]] = field(default_factory=list)  # (key, message)


class RelativityRows(NamedTuple):
    """The rows in which a term's relativities are listed: a label and an encoded value for each."""

    labels: Sequence[str]
    encoded: Array
    is_sampled: bool = False  # whether the rows are points along a curve, and so have no exposure


class Curve(NamedTuple):
    """The basis of a continuous term, in a form that a spreadsheet can evaluate.

    With x the number or its log, the basis is either the one column x - `origin`, or a piecewise cubic in x for each
    column. The first and last pieces extend beyond the fitted range.

    Attributes:
        low, high: The fitted range of the number.
        middle: A central value of the number, which serves as a reference point.
        is_logarithmic: Whether x is the log of the number.
        starts: The x at which each piece starts. Empty for a straight line.
        cubics: Indexed [column][power][piece], the coefficients of (x - start) cubed, squared, itself and 1.
        origin: The x from which a straight line is measured.
    """

    low: float
    high: float
    middle: float
    is_logarithmic: bool
    starts: Sequence[float] = ()
    cubics: Sequence[Sequence[Array]] = ()
    origin: float = 0.0


class FusedFactor(NamedTuple):
    """An unpenalised factor that was made by merging the levels of a finer one."""

    term: "Term"
    new_codes: Array  # the code in `term` of each level of the finer factor
    config_keys: dict[str, Any]  # the keys under `variables` that would declare `term`


class SplitTerm(NamedTuple):
    """A factor whose levels are parts of those of a fitted one, so that the parts can be given different rates."""

    term: "Term"
    fitted_codes: Array  # the fitted term's code for each of its codes; `UNSEEN` for a level that the fit did not have


class Term(ABC):
    """One rating variable of a model.

    Each kind of term is a frozen dataclass, whose fields are all that a model file stores of it. The class variables
    describe the kind. The attributes after them have defaults here, so that any term can be asked for them.
    """

    kind: ClassVar[str]  # the kind's name in a model file
    marker_key: ClassVar[str] = "kind"  # the stored key that distinguishes kinds with the same name
    stored_keys: ClassVar[Mapping[str, str]]  # key of a model file -> the field that it fills
    noun: ClassVar[str]  # the kind's name in a message
    type: ClassVar[str]  # the value of the config's `type` that goes with the kind
    keys: ClassVar[Mapping[str, Any]]  # key under `variables` that belongs to the kind -> its type
    excluded_keys: ClassVar[tuple[str, ...]] = ()  # keys of a parent kind that this kind does not accept
    column_keys: ClassVar[tuple[str, ...]] = ()  # keys whose values name further columns
    reads_numbers: ClassVar[bool]  # whether the column is read as numbers or dates, and not as labels
    is_penalised: ClassVar[bool] = False
    has_collective: ClassVar[bool] = False  # whether levels are shrunk towards the collective rate and nothing else
    needs_fusing: ClassVar[bool] = False  # whether the term is fitted only as a step towards `fuse_levels`
    unknown_value: ClassVar[float]  # the encoded value that stands for no value
    __dataclass_fields__: ClassVar[dict[str, Any]]

    name: str
    column: str
    price_at: Any = None  # the value at which a control variable is priced; None for any other variable
    levels: tuple[str, ...] = ()
    base: str | None = None  # the base level, if the config declares one
    unseen: str | None = None  # the level whose rate a new level takes
    low: float | None = None  # the fitted range of the numbers
    high: float | None = None
    dated: bool = False  # whether the column holds dates, which are read as years
    clip: Clip = ()
    stretch: tuple[float, float] = (1.0, 1.0)  # multipliers that put both coordinates of `points` in one unit
    direction: int = 0  # 1 if the effect must increase, -1 if it must decrease, and 0 if it is free
    has_jitter: bool = False  # whether a step of a smoothed curve may move against both of its neighbours
    coordinates: tuple[str, ...] = ()  # the further columns of numbers that the term reads
    chosen_by_claims: bool = False  # whether the claims chose the levels, which makes tests on the term optimistic

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        """Return those of a variable's config keys that call for this kind."""
        return [key for key in cls.keys if key in keys]

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        """Yield (key, message) for each fault in the kind's config keys that shows before any data is read."""
        return iter(())

    @classmethod
    @abstractmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        """Return a term that can read its column, but has yet to learn from the records."""

    @classmethod
    def unfitted(cls, term: "Term", declaration: Declaration) -> "Term":
        """Return a fitted term without whatever each fold of a cross-validation must learn for itself."""
        return term

    def with_available_columns(self, has_column: Callable[[str], bool]) -> Self:
        """Return the term as it should read a file that may lack the columns of its `coordinates`."""
        return self

    @abstractmethod
    def read(self, rows: BlockChecker) -> VariableColumn:
        """Return the variable's values in one block, and record any faults and notices in `rows`."""

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> Any:
        """Return what `learn` needs from one block. `partitions.add_results` combines the summaries."""
        return None

    def summarise_records(self, encoded: Array, exposure: Array) -> Any:
        """Return what `learn` needs from a fold's records, or None if the `unfitted` term has nothing to learn."""
        return None

    @abstractmethod
    def learn(self, summary: Any, learning: LearningContext) -> Self:
        """Return the term with the levels, range or knots that the combined summary of the records gives."""

    @abstractmethod
    def encode(self, column: VariableColumn) -> Array:
        """Return each row's level code, or its number for a continuous term."""

    @property
    @abstractmethod
    def control_value(self) -> float | None:
        """The encoded value of `price_at`, or None if the term is not a control variable."""

    @property
    def numeric_column(self) -> NumericColumn:
        """The reader and formatter of the term's numbers or dates."""
        return NumericColumn(self.column, self.dated, self.clip)

    @cached_property
    def level_codes(self) -> dict[str, int]:
        """The code of each level, which is its position in `levels`."""
        return {level: index for index, level in enumerate(self.levels)}

    @property
    def code_count(self) -> int:
        """The number of codes that `encode` can give, apart from `UNSEEN`."""
        return len(self.levels)

    @property
    def curve(self) -> Curve | None:
        """The basis of a continuous term, or None for a factor."""
        return None

    @property
    def forms_classes(self) -> bool:
        """Whether the levels define risk classes.

        A penalised factor defines none, since it is so fine that nearly every policy would be a class of its own.
        """
        return bool(self.levels) and not self.is_penalised

    @property
    def takes_collective(self) -> bool:
        """Whether a level that the fit did not see is priced at the collective rate."""
        return False

    @property
    def cuts(self) -> tuple[float, ...]:
        """The start of each step of a smooth but the first. Empty for any other term."""
        return ()

    @property
    def step_count(self) -> int:
        """The number of levels, from the first, that are the steps of a smoothed curve. It is 0 for any other term."""
        return len(self.cuts) + 1 if self.cuts else 0

    @property
    def points(self) -> Array | None:
        """The coordinates of a spatial term's levels, of shape (levels, 2). None for any other term."""
        return None

    @property
    def basis_labels(self) -> list[str]:
        """A label for each column of the basis. The label is empty where there is only one column."""
        return [""]

    def basis(self, risks: Covariates) -> Sequence[Array | None]:
        """Return the columns of the basis, each with a value for every row. None stands for a column of ones."""
        return [None]

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        """Return the tables, with their priors, whose sum is the main effect of a penalised term.

        `exposure` has an entry for each level, and `base` is the code of the base level.
        """
        raise NotImplementedError

    def independent_prior(self, count: int) -> Prior:
        """Return the prior of `count` independent effects with this term's variance, if it `has_collective`."""
        raise NotImplementedError

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        """Return a factor's axis in a penalised interaction, and a basis for the rows of that axis.

        `exposure` has an entry for each level. The basis has shape (rows, rows): a column of ones, and then
        contrasts whose coefficients are independent and identically distributed under the prior.
        """
        raise NotImplementedError

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        """Return, as plain data, the rule by which a factor's `read` and `encode` give a cell its level."""
        raise NotImplementedError

    def fuse_levels(self, group: Array) -> FusedFactor:
        """Return the factor that merges the levels of a term that `needs_fusing`.

        `group` gives the group of each level, numbered from 0.
        """
        raise NotImplementedError

    @property
    def band_cuts(self) -> tuple[float, ...]:
        """The start of each band or step but the first. Empty for a term that has neither."""
        return ()

    @property
    def grouped_labels(self) -> list[str]:
        """The labels of the data that belong to a group with another name."""
        return []

    @property
    def level_starts(self) -> Array:
        """The lowest number in each level, or NaN for a level that is not a number."""
        return np.zeros(0)

    def parse_level_start(self, config_value: float | str) -> float:
        """Return a number or a date of a config on the scale of `level_starts`, or NaN if it does not suit the term."""
        return self.numeric_column.parse(config_value)

    def find_level(self, text: str) -> str | None:
        """Return the level that a user names, or None if there is none."""
        return None

    def label_for(self, codes: Sequence[int]) -> str:
        """Return one label for some levels, whose codes are in increasing order."""
        label = self.levels[codes[0]]
        return f"{label} and {len(codes) - 1} more" if len(codes) > 1 else label

    def split(self, cuts: Collection[float], labels: Collection[str]) -> SplitTerm:
        """Return the factor with its bands cut at more points, or with each of these labels as a level of its own."""
        raise NotImplementedError

    def read_raw(self, rows: BlockChecker, column: VariableColumn) -> Array | None:
        """Return each row's number or label before any clip, band or group, or None if the term loses nothing."""
        return self.numeric_column.read_numbers(rows.cells).values

    def encode_raw(self, raw: Array) -> Array:
        """Return a factor's level code for each value that `read_raw` gave, or `UNSEEN` where it has none."""
        raise NotImplementedError

    @abstractmethod
    def relativity_rows(self, detailed: bool) -> RelativityRows:
        """Return the rows of the term's table of relativities. `detailed` asks for many points along a curve."""

    @abstractmethod
    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Sequence[str]]:
        """Return each row's group in a one-way table, and the labels of the groups."""

    @abstractmethod
    def to_table_column(self, encoded: Array) -> Any:
        """Return encoded values as a column of `premiums.csv`."""

    @abstractmethod
    def encode_table_column(self, column: pd.Series) -> Array:
        """Return the encoded values of a column of `premiums.csv`."""

    @abstractmethod
    def encode_class_values(self, texts: Sequence[str]) -> Array:
        """Return the encoded form of the values by which a user picks risk classes. Raise if one is not valid."""
