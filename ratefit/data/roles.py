"""What the columns of a file mean: which hold the claims, the exposure and the cost, and how a claims file joins."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ratefit.component import Component
from ratefit.data.conditions import Condition
from ratefit.io.spec import MissingCodes

TARIFF_CELL_MIN_YEARS = 10  # of exposure in the average record, past which records are tariff cells
EACH_ROW = "none"


@dataclass(frozen=True)
class CoverPeriod:
    """The columns with the dates between which a record was on risk."""

    start: str
    end: str
    inclusive: bool = False  # the last day counts too
    until: str | None = None  # the date of the extract, at which cover that still runs is cut off


@dataclass(frozen=True)
class ClaimsJoin:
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
class ColumnRoles:
    """What the columns of a record mean. A saved model keeps this, to read new files the same way."""

    claims: str  # the column of counts; with a `join`, only a name for messages
    exposure: str | float | CoverPeriod = 1.0
    exposure_per_year: float = 1.0
    weights: str | None = None
    policy: str | None = None
    on_missing: str = "error"
    missing: MissingCodes = ()
    where: tuple[str, ...] = ()
    empty_claims: str = "error"
    amount: tuple[str, ...] = ()  # columns that add up to the cost; with a `join`, of the claims file
    join: ClaimsJoin | None = None
    cover: tuple[str, ...] = ()  # conditions that a policy must meet to have a peril's cover, in pricing too
    component: Component = Component.FREQUENCY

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
        if isinstance(self.exposure, CoverPeriod):
            return [self.exposure.start, self.exposure.end]
        return [self.exposure] if isinstance(self.exposure, str) else []

    @property
    def conditions(self) -> list[Condition]:
        return list(map(Condition.parse, (*self.where, *self.cover)))

    def for_pricing(self) -> "ColumnRoles":
        """Every row of a file is priced, and every row of a history counts."""
        return replace(self, weights=None, where=(), amount=())
