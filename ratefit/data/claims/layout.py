"""This module decides what each column of a claims file is read for, from the config and the columns' names."""

import re
from dataclasses import replace
from typing import NamedTuple

from ratefit.data.checks.amounts import unused_recovery_columns
from ratefit.data.columns.hints import Hint, is_claim_count, is_claim_number, name_hints, name_words
from ratefit.data.conditions import Condition
from ratefit.data.roles import EACH_ROW, ClaimsJoin, ColumnRoles
from ratefit.io.extract import Extract
from ratefit.io.source import header_spelling

# These names describe the extract, and not the claim, so they may differ between two copies of a row.
_EXTRACT_DETAIL = r"extract|snapshot|\bas (of|at)\b|\b(load(ed)?|batch|run|file|source|export(ed)?|row|index|unnamed)\b"
_VALUATION_DATE = r"valuation|evaluat|\beval\b|\bval\b|extract|snapshot|\bas ?(of|at)\b|stichtag|arrete|peildatum"
_TYPE_OF_ROW = r"\b(trans\w*|txn|trx|pay\w*|movement|entry|record|buchung\w*) ?(type|code|kind|art)\b|^(type|movement)$"
_MAX_COMPARED_COLUMNS = 30


class ClaimsLayout(NamedTuple):
    """The columns and the conditions of a claims file.

    Attributes:
        roles: The book's roles, for the columns of the amount.
        join: The join, whose `where` has only the conditions that are tested on each row.
        number_columns: The column that `id` names, or else those that are named like a claim number.
        total_conditions: The limits on the amount that are tested on each claim's total.
        possible_count_columns: Columns that are named like a count of claims, if the config names none.
        possible_recovery_columns: Columns that are named as recoveries, and that the amount ignores.
        type_columns: Columns that may say whether a row is a payment or a recovery.
        valuation_column: The date at which each row values its claim, if a column is named so.
        compared_columns: The columns that no other field reads, in which a copy of a row must equal that row.
        claim_date_columns: Those of the compared columns that hold a date of the claim, and not of its policy.
    """

    roles: ColumnRoles
    join: ClaimsJoin
    number_columns: list[str]
    date_key_columns: list[str]
    total_conditions: list[Condition]
    possible_count_columns: list[str]
    possible_recovery_columns: list[str]
    type_columns: list[str]
    valuation_column: str | None
    compared_columns: list[str]
    claim_date_columns: list[str]

    @property
    def sums_payments(self) -> bool:
        """Whether the rows that share a claim number are added up."""
        return bool(self.join.id and self.number_columns)

    @property
    def checked_columns(self) -> list[str]:
        """The columns whose cells go into the claims, and so must have no defects."""
        join = self.join
        return [*join.claims_key_columns, *self.summed_columns, *join.date_columns, *filter(None, [join.peril_column])]

    @property
    def booking_column(self) -> str | None:
        """The column that dates each change in a claim's cost: `booked`, or else the date of each valuation."""
        return self.join.booked or (self.valuation_column if self.join.duplicates == "latest" else None)

    @property
    def has_booking_dates(self) -> bool:
        return self.booking_column is not None

    @property
    def summed_columns(self) -> list[str]:
        return [*self.roles.amount, *filter(None, [self.join.count])]


def is_valuation_date(name: str) -> bool:
    """Return whether a column is named as the date of a valuation or of an extract."""
    return bool(re.search(_VALUATION_DATE, name_words(name)))


def is_limit_on_amount(condition: Condition, roles: ColumnRoles) -> bool:
    """Return whether a condition bounds the claim amount, which for several columns is named as `paid + reserve`."""

    def signed_names(formula: str) -> list[str]:
        parts = [formula] if len(roles.amount) == 1 else re.sub(r"\s-\s*", "+-", f" {formula}").split("+")
        return sorted(filter(None, (part.strip().casefold() for part in parts)))

    names_amount = signed_names(condition.column) == signed_names(roles.amount_formula)
    return condition.is_ordering and not condition.other_column and names_amount


def resolve_layout(extract: Extract, roles: ColumnRoles) -> ClaimsLayout:
    """Return the layout of a claims file under the book's roles."""
    join = roles.join
    assert join is not None
    named_columns = (
        *roles.amount,
        *join.claims_key_columns,
        *join.date_columns,
        *filter(None, (join.count, join.peril_column)),
    )
    used_titles = {header_spelling(extract.header, column) for column in named_columns}
    other_columns = [column for column in extract.shared_columns if column not in used_titles]
    if join.id:
        number_columns = [] if join.id in (EACH_ROW, *named_columns) else [join.id]
    else:
        number_columns = [] if join.count else list(filter(is_claim_number, other_columns))

    conditions = list(map(Condition.parse, join.where))
    total_conditions = []
    if len(roles.amount) > 1 or roles.subtracted or (join.id and number_columns):
        # A limit on the amount applies to the claim's total, because a recovery is not a negative claim.
        total_conditions = [condition for condition in conditions if is_limit_on_amount(condition, roles)]
    row_conditions = tuple(condition.text for condition in conditions if condition not in total_conditions)

    compared_columns = [column for column in other_columns if not re.search(_EXTRACT_DETAIL, name_words(column))]
    if join.duplicates in ("keep", "latest") or (join.peril and not join.duplicates):
        compared_columns = []  # Either no copies are sought, or the whole book has been checked for them.
    elif not join.duplicates:
        compared_columns = compared_columns[:_MAX_COMPARED_COLUMNS]
    may_have_counts = not join.count and not join.id and not join.peril
    checked_columns = [] if join.peril else other_columns
    valuation_columns = [
        column
        for column in other_columns
        if is_valuation_date(column) and extract.is_date_column(column) and extract.can_read(column)
    ]
    if join.booked and (join.duplicates == "latest" or is_valuation_date(join.booked)):
        valuation_columns = [join.booked]
    return ClaimsLayout(
        roles=roles,
        join=replace(join, where=row_conditions),
        number_columns=number_columns,
        date_key_columns=list(filter(extract.is_date_column, join.claims_key_columns)),
        total_conditions=total_conditions,
        possible_count_columns=list(filter(is_claim_count, other_columns)) if may_have_counts else [],
        possible_recovery_columns=unused_recovery_columns(checked_columns, roles),
        type_columns=[
            column for column in checked_columns if roles.amount and re.search(_TYPE_OF_ROW, name_words(column))
        ],
        valuation_column=next(iter(valuation_columns), None),
        compared_columns=compared_columns,
        claim_date_columns=[
            column
            for column in compared_columns
            if extract.is_date_column(column) and not name_hints(column) & {Hint.START, Hint.END, Hint.ORIGIN}
        ],
    )
