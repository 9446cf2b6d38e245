"""These types say which columns hold the claims, the exposure and the amounts, and how a claims file is joined."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

from ratefit.component import Component
from ratefit.data.conditions import Condition
from ratefit.data.projection import Projection, Timing
from ratefit.io.spec import MissingCodes

TARIFF_CELL_MIN_YEARS = 10  # Records that average more years of exposure than this are tariff cells, not policies.
EACH_ROW = "none"  # the value of `id` under `claims` which says that each row is a claim, and not a payment


@dataclass(frozen=True)
class CoverPeriod:
    """The columns with the dates on which a record's cover starts and ends.

    Attributes:
        inclusive: Whether the last day is covered too.
        until: The date of the extract, at which cover that still runs is cut off.
        further_ends: More columns of end dates, such as that of a cancellation. Cover stops at the earliest end.
        overlaps: "trim" to stop a row where its policy's next row starts, "keep" if rows may run side by side, or None
            to give a notice of any overlap.
        by: The columns that identify one insured risk, in place of the policy number and the key of the join.
    """

    start: str
    end: str
    inclusive: bool = False
    until: str | None = None
    further_ends: tuple[str, ...] = ()
    overlaps: str | None = None
    by: tuple[str, ...] = ()

    @property
    def ends(self) -> list[str]:
        return [self.end, *self.further_ends]


@dataclass(frozen=True)
class ClaimsJoin:
    """The rules that match the rows of a claims file to their policies, and select the claims to use.

    Attributes:
        match: Pairs of a column of the policies and the column of the claims that must equal it.
        date: The claims' column with the date of loss, which must fall within the row's cover.
        year: The policies' column with the calendar year that a row covers, used in place of the dates of cover.
        id: The column with the claim number if the rows are payments, or `EACH_ROW`.
        count: The column with the number of claims that a row stands for.
        duplicates: "drop" to leave out exact copies of a row, "latest" to use only the latest row of each claim,
            "keep" if equal rows are different claims, or None to give a notice of any copies.
        reported: The column with the date on which the claim was reported.
        booked: The column with the date of each transaction or valuation.
        where: Conditions that a claim must meet.
        drop: Whether unmatched claims are left out, rather than refused.
        is_holdout_or_history: Whether the policies are a hold-out or a history, rather than those of the fit.
        has_claims_of_other_policies: Whether the file is known to hold the claims of other policies too.
        peril_column: The claims' column that names the peril.
        peril_groups: The peril of each label in that column, where labels are merged.
        peril: The one peril whose claims are used, or None for all.
    """

    match: tuple[tuple[str, str], ...]
    date: str | None = None
    year: str | None = None
    id: str | None = None
    where: tuple[str, ...] = ()
    drop: bool = False
    is_holdout_or_history: bool = False
    has_claims_of_other_policies: bool = False
    peril_column: str | None = None
    peril_groups: Mapping[str, str] = field(default_factory=dict)
    peril: str | None = None
    count: str | None = None
    duplicates: str | None = None
    reported: str | None = None
    booked: str | None = None

    @property
    def policy_key_columns(self) -> list[str]:
        return [policy_column for policy_column, _ in self.match]

    @property
    def claims_key_columns(self) -> list[str]:
        return [claims_column for _, claims_column in self.match]

    @property
    def date_columns(self) -> list[str]:
        """The claims' columns with the dates of loss, of report and of booking."""
        return list(filter(None, (self.date, self.reported, self.booked)))

    def policy_columns_matching(self, claims_columns: Collection[str]) -> list[str]:
        """Return the columns of the policies that are matched to these columns of the claims."""
        return [policy_column for policy_column, claims_column in self.match if claims_column in claims_columns]


@dataclass(frozen=True)
class ColumnRoles:
    """The meaning of a record's columns. A saved model keeps it, to read new files in the same way.

    A field that has the name of a config key has that key's meaning.
    """

    claims: str  # the column of counts; with a `join`, only a name for messages; empty if rows are only being priced
    exposure: str | float | CoverPeriod = 1.0  # a column, a constant, or two columns of dates
    exposure_per_year: float = 1.0
    weights: str | None = None
    policy: str | None = None
    on_missing: str = "error"
    missing: MissingCodes = ()
    where: tuple[str, ...] = ()
    empty_claims: str = "error"
    amount: tuple[str, ...] = ()  # the columns that make up the claim amount; with a `join`, in the claims file
    join: ClaimsJoin | None = None
    cover: tuple[str, ...] = ()  # conditions that a policy must meet to be covered for the peril, in pricing too
    component: Component = Component.FREQUENCY
    subtracted: tuple[str, ...] = ()  # those columns of `amount` that are subtracted
    nets_recoveries: bool = False  # `recoveries: net`
    nets_reversals: bool = False  # `reversals: net`
    timing: Timing | None = None  # for development and trend

    @property
    def as_of(self) -> str | None:
        """The date at which the claims are valued, if they are developed."""
        return self.timing.as_of if self.timing else None

    @property
    def until(self) -> str | None:
        return self.exposure.until if isinstance(self.exposure, CoverPeriod) else None

    @property
    def projection(self) -> Projection | None:
        return self.timing.projection if self.timing else None

    @property
    def period_column(self) -> str | None:
        """The column with each row's year, which only rows with claims need."""
        return self.timing.period if self.timing and self.claims else None

    def with_timing(self, **fields: str | Projection | None) -> "ColumnRoles":
        """Return the roles with some fields of their timing set. Roles that have no timing are returned as they are."""
        return replace(self, timing=self.timing.model_copy(update=fields)) if self.timing else self

    @property
    def amount_formula(self) -> str:
        """The claim amount as a message or a condition writes it, such as "paid + reserve - recovered"."""
        terms = (f"{'-' if column in self.subtracted else '+'} {column}" for column in self.amount)
        return " ".join(terms).removeprefix("+ ")

    @property
    def outcome_columns(self) -> list[str]:
        """The columns of the policies with the claim count and amounts. There are none if a claims file has those."""
        return [] if self.join else list(filter(None, (self.claims, *self.amount)))

    @property
    def peril(self) -> str | None:
        return self.join.peril if self.join else None

    @property
    def key_columns(self) -> list[str]:
        """The columns of the policies that the join reads: those of `match`, and any `year`."""
        if not self.join:
            return []
        return [*self.join.policy_key_columns, *filter(None, [self.join.year])]

    @property
    def exposure_columns(self) -> list[str]:
        if isinstance(self.exposure, CoverPeriod):
            return [self.exposure.start, *self.exposure.ends]
        return [self.exposure] if isinstance(self.exposure, str) else []

    @property
    def risk_columns(self) -> list[str]:
        """The columns that are equal on the rows of one insured risk, or none if nothing identifies a risk."""
        if isinstance(self.exposure, CoverPeriod) and self.exposure.by:
            return list(self.exposure.by)
        columns = dict.fromkeys(filter(None, [self.policy, *self.key_columns]))
        return [column for column in columns if column not in self.exposure_columns]

    @property
    def trims_overlaps(self) -> bool:
        return isinstance(self.exposure, CoverPeriod) and self.exposure.overlaps == "trim"

    @property
    def checks_overlaps(self) -> bool:
        """Whether rows that overlap get a notice, which needs dates of cover and a way to tell one risk's rows."""
        has_no_rule = isinstance(self.exposure, CoverPeriod) and not self.exposure.overlaps
        return has_no_rule and bool(self.claims and self.risk_columns)

    def with_available_ends(self, has_column: Callable[[str], bool]) -> "ColumnRoles":
        """Return the roles without the end dates that a file lacks, as a file of quotes lacks a cancellation date."""
        if not isinstance(self.exposure, CoverPeriod) or not (ends := list(filter(has_column, self.exposure.ends))):
            return self
        return replace(self, exposure=replace(self.exposure, end=ends[0], further_ends=tuple(ends[1:])))

    @property
    def conditions(self) -> list[Condition]:
        """The conditions of `where`, followed by those of `cover`."""
        return list(map(Condition.parse, (*self.where, *self.cover)))

    def for_pricing(self) -> "ColumnRoles":
        """Return the roles without `weights`, `where` and `amount`: every row is priced, or counts in a history."""
        return replace(self, weights=None, where=(), amount=())
