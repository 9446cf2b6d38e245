"""This module drafts the keys for a claims file: its join to the policies, its claim amount and the rows to use."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.claims.counts import counts_claims_of_row
from ratefit.data.columns.hints import is_claim_count, name_words
from ratefit.drafting.arguments import NamedColumns
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.reading import LoadedFile
from ratefit.drafting.roles.amount import (
    amount_columns,
    amount_from_argument,
    find_amount_in_claims_file,
    recovery_columns,
)
from ratefit.drafting.roles.claim_dates import ClaimDates, find_claim_dates
from ratefit.drafting.roles.cover_dates import cover_date_candidates
from ratefit.drafting.roles.exposure import find_exposure
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.drafting.roles.joining import InferredJoin
from ratefit.drafting.text import WhereEntry, name_in_condition, where_lines, yaml_comment, yaml_line
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.extract import Extract
from ratefit.io.layout import TotalsRowError
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import Notice, notice
from ratefit.wording import in_section

_PERIL_NAME = r"peril|cover|guarantee|garanti|cause|\btype\b|section|\bkind\b|nature|sparte"
_CURRENCY_NAME = r"\b(currency|ccy|devise|wahrung|waehrung|valuta|moneda)\b"
_MAX_PERILS_SUGGESTED = 20


class ClaimsFileDraft:
    """The choices that a draft makes for a claims file.

    Attributes:
        is_included: A mask of the rows of the claims file that meet the conditions in `where`.
        count: The column with the number of claims that each row stands for, or None if each row is one.
        exposure: The exposure of the policies, which is chosen here because the join may depend on the dates of cover.
        dates: The dates of report, of booking and of the extract.
    """

    def __init__(self, spec: DataSpec, policies: LoadedFile, named: NamedColumns) -> None:
        amount_argument, exposure_argument = named.amount, named.exposure
        with in_section("claims"):
            self._spec, self._file = _read_without_totals_row(spec)
        self.join = InferredJoin(policies, self._file, _possible_covers(policies, exposure_argument), named.match)
        role_columns = [pair.claim_column for pair in self.join.rule.keys]
        if self.join.claim_number:
            role_columns.append(self.join.claim_number)
        self.count = self._find_count_column(role_columns)
        if self.count:
            role_columns.append(self.count)
        if amount_argument is None:
            self.amount = find_amount_in_claims_file(self._file, role_columns)
        else:
            self.amount = amount_from_argument(self._file, amount_argument)
        self._other_amounts = []
        if self.amount.columns:
            self._other_amounts = amount_columns(self._file, [*role_columns, *self.amount.columns])
        self.where: list[WhereEntry] = []
        self.is_included = np.ones(self._file.row_count, dtype=bool)
        if self.join.has_copies:
            self.is_included = ~pd.Series(self.join.claim_codes).duplicated().to_numpy()
        self._is_distinct = self.is_included.copy()
        self._exclude_unusable_rows()
        self.exposure = self._choose_exposure(policies, exposure_argument)
        self.dates = self._find_dates()
        for column in self._columns_in_use():
            if column.defect:
                raise RatefitError(column.defect.message)

    def _find_dates(self) -> ClaimDates:
        """Return the dates by which the claims develop. If the rows are valuations, only the latest stay included."""
        loss_date = self.join.rule.loss_date
        if not loss_date:
            return ClaimDates()
        dates = find_claim_dates(self._file.columns, loss_date, self.join.claim_codes, self.amount, self.is_included)
        if dates.are_valuations:
            is_latest = dates.latest_rows(self.join.claim_codes)
            self.is_included &= is_latest
            self._is_distinct &= is_latest
        return dates

    def claim_counts(self) -> FileColumn:
        """Return the number of claims on each row of the policies, as a column that is named after the claims file."""
        policy_rows, claim_counts, _ = self.matched_claims()
        policy_row_count = len(self.join.rule.key_codes.policies)
        return FileColumn(self._file.name, "number", sum_by(policy_rows, claim_counts, policy_row_count))

    def matched_claims(self) -> tuple[Array, Array, Array]:
        """Return the policy row, the number of claims and the amount of each claim, or of each row under `count`."""
        amounts = self.amount.values if self.amount.columns else np.zeros(self._file.row_count)
        policy_rows, amounts = self.join.matched_claims(self.is_included, amounts)
        if not self.count:
            return policy_rows, np.ones(len(policy_rows)), amounts
        return policy_rows, self.join.matched_claims(self.is_included, self.count.values)[1], amounts

    @property
    def unmatched_share(self) -> float:
        """The share of the file's rows that have no policy."""
        return float((self.join.rule.match_counts[self._is_distinct] == 0).mean())

    @property
    def excluded_share(self) -> float:
        """The share of the file's claims that `where` leaves out."""
        claims = self.count.values if self.count else np.ones(self._file.row_count)
        return float(claims[self._is_distinct & ~self.is_included].sum() / claims[self._is_distinct].sum())

    @property
    def lost_share(self) -> float:
        """The share of the file's rows that have no policy or that `where` leaves out."""
        return float(((self.join.rule.match_counts == 0) | ~self.is_included)[self._is_distinct].mean())

    def _find_count_column(self, role_columns: list[FileColumn]) -> FileColumn | None:
        if self.join.claim_number:
            return None
        policies = self.join.rule.policy_number.claim_column.codes
        for column in self._file.columns:
            is_named_count = column not in role_columns and column.is_integer and is_claim_count(column.name)
            if is_named_count and counts_claims_of_row(column.values, policies):
                return column
        return None

    def describe_join(self) -> str:
        rule = self.join.rule
        description = f"joined on {' and '.join(pair.policy_column.name for pair in rule.keys)}"
        if rule.loss_date:
            period = rule.year.name if rule.year else "dates of cover"
            description += f", with {rule.loss_date.name} within the policy's {period}"
        return description

    def claims_lines(self) -> list[str]:
        """Return the `claims` section of the draft, and `on_unmatched` if some claims have no policy."""
        keys: dict[str, Any] = {key: getattr(self._spec, key) for key in ("path", *READING_KEYS)}
        missing_codes = {column.name: column.missing_codes for column in self._columns_in_use() if column.missing_codes}
        keys["missing"] = missing_codes or None
        lines = ["claims:", *(yaml_line(key, value, indent=2) for key, value in keys.items() if value is not None)]
        lines += self._join_lines()
        lines += where_lines(self.where, indent=2)
        if unmatched_rows := int((self.join.rule.match_counts[self.is_included] == 0).sum()):
            reason = (
                f"drops {counted(unmatched_rows, 'row')} with no policy, whose cost is then in no premium. Correct the "
                "files if it should be"
            )
            lines.append(yaml_line("on_unmatched", "drop", reason))
        return lines

    def peril_lines(self) -> list[str]:
        """Return a commented-out `perils` line if a column seems to give the peril, and otherwise no lines."""
        if not self.amount.columns:
            return []
        for column in self._file.columns:
            has_few_labels = column.kind == "label" and 1 < column.distinct_count <= _MAX_PERILS_SUGGESTED
            if has_few_labels and re.search(_PERIL_NAME, name_words(column.name)):
                reason = f"would fit a frequency and a severity for each of its {column.distinct_count} values"
                return [yaml_comment(yaml_line("perils", {"column": column.name}, reason))]
        return []

    def notices(self) -> Iterator[Notice]:
        """Yield notices of amounts that the draft does not use, and of a currency that varies."""
        if self._other_amounts and not self.amount.is_total:
            names = listed([quoted(column.name) for column in self._other_amounts])
            example = ", ".join([*self.amount.config_names, self._other_amounts[0].name])
            yield notice(
                "other-money",
                f"{self._file.name} also has amounts in {names}, which the draft leaves out. If they are part of the "
                f"claim amount, list them too: `amount: [{example}]`.",
            )
        yield from self._recovery_notices()
        for column in self._file.columns:
            if column.distinct_count > 1 and re.search(_CURRENCY_NAME, name_words(column.name)):
                yield notice(
                    "mixed-currencies",
                    f"The currency in {quoted(column.name)} varies, but claim amounts are added up without conversion. "
                    "Convert them to one currency first.",
                )

    def _recovery_notices(self) -> Iterator[Notice]:
        """Yield a notice of recoveries that the draft does not subtract."""
        if not self.amount.columns:
            return
        recoveries = recovery_columns(self._file)
        if recoveries and not self.amount.is_total and not set(recoveries) & set(self.amount.columns):
            sign = "-" if np.nansum(recoveries[0].values) > 0 else ""
            yield notice(
                "other-money",
                f"{self._file.name} has recoveries in {quoted(recoveries[0].name)}, and the draft takes "
                f"{quoted(self.amount.name)} to be net of them already. If it is not, write "
                f"`amount: [{', '.join(self.amount.config_names)}, {sign}{recoveries[0].name}]`.",
            )

    def _join_lines(self) -> list[str]:
        """Return the lines for `match`, the dates, `year` and `id`."""
        rule = self.join.rule
        claim_names = {policy_column.name: claim_column.name for policy_column, claim_column in rule.keys}
        has_same_names = list(claim_names) == list(claim_names.values())
        matched_rows = (rule.match_counts[self.is_included] > 0).sum()
        reason = f"finds a policy for {matched_rows:,} of {counted(self.is_included.sum(), 'row')}"
        lines = [yaml_line("match", list(claim_names) if has_same_names else claim_names, reason, indent=2)]
        for key, column, reason in (
            ("date", rule.loss_date, "each claim goes to the policy row whose period includes this date"),
            ("reported", self.dates.reported, "the date on which the claim was reported"),
            ("booked", self.dates.booked, "the date of the row's amount"),
            ("year", rule.year, "taken as the calendar year that a policy row covers"),
            ("count", self.count, "each row stands for this many claims, and its amount is their total"),
        ):
            if column:
                lines.append(yaml_line(key, column.name, reason, indent=2))
        if self.join.has_copies:
            reason = f"leaves out {counted((~self._is_distinct).sum(), 'row')} that repeat a claim in every column"
            lines.append(yaml_line("duplicates", "drop", reason, indent=2))
        elif self.join.claim_number and self.dates.are_valuations:
            lines.append(yaml_line("id", self.join.claim_number.name, "the claim number", indent=2))
            reason = "the rows are taken as valuations, each with its claim's total so far"
            lines.append(yaml_line("duplicates", "latest", reason, indent=2))
        elif self.join.claim_number:
            reason = "it repeats, so the rows are taken as payments, and added up by claim"
            lines.append(yaml_line("id", self.join.claim_number.name, reason, indent=2))
        return lines

    def _columns_in_use(self) -> list[FileColumn]:
        """Return the keys, the dates and the amounts that the draft reads from the claims file."""
        rule = self.join.rule
        dates = filter(None, (rule.loss_date, self.dates.reported, self.dates.booked))
        return [*(pair.claim_column for pair in rule.keys), *dates, *self.amount.columns]

    def _exclude_unusable_rows(self) -> None:
        """Add conditions that leave out rows with no amount or no date of loss."""
        if len(self.amount.columns) == 1:
            (amount,) = self.amount.columns
            name = name_in_condition(amount.name)
            self._require(f"{name} != ''", amount.is_filled, f"with no {amount.name}")
        if date := self.join.rule.loss_date:
            self._require(f"{name_in_condition(date.name)} != ''", date.is_filled, f"with no {date.name}")

    def _require(self, condition: str, is_met: Array, excluded_description: str) -> None:
        """Add a condition to `where`, unless every row that is still included meets it."""
        if excluded_rows := int((self.is_included & ~is_met).sum()):
            reason = f"leaves out {counted(excluded_rows, 'row')} {excluded_description}, from the claim counts too"
            self.where.append(WhereEntry(condition, reason))
            self.is_included &= is_met

    def _choose_exposure(self, policies: LoadedFile, exposure_argument: str | None) -> ExposureCandidate:
        """Return the exposure of the policies. If it is a period of cover, also limit the join to that period."""
        if cover := self.join.rule.cover:
            return cover
        exposure = replace(find_exposure(policies, self.claim_counts(), exposure_argument, None), weights=None)
        if exposure.is_from_dates:
            self.join.restrict_to_cover(exposure)
            self._exclude_unusable_rows()
        return exposure


def _possible_covers(policies: LoadedFile, exposure_argument: str | None) -> list[ExposureCandidate]:
    """Return the pairs of dates that could be the period of cover, chosen before the claim counts are known."""
    no_claims = FileColumn("", "number", np.zeros(policies.row_count))
    if not exposure_argument:
        return cover_date_candidates(policies.columns, no_claims.values)
    exposure = find_exposure(policies, no_claims, exposure_argument, None)
    return [exposure] if exposure.is_from_dates else []


def _read_without_totals_row(spec: DataSpec) -> tuple[DataSpec, LoadedFile]:
    """Return the reading keys and the contents of a claims file, with `footer_rows: 1` if it ends in a row of totals.

    No option of `init` sets the footer of this file, so the draft has to infer it.
    """
    try:
        file = LoadedFile(Extract(spec, ()))
        if not _ends_in_totals_row(file):
            return spec, file
    except TotalsRowError:
        pass
    spec = replace(spec, footer_rows=1)
    return spec, LoadedFile(Extract(spec, ()))


def _ends_in_totals_row(file: LoadedFile) -> bool:
    """Return whether the last row has an empty cell, and a number that is the sum of the numbers above it."""
    if file.row_count <= 3 or all(column.is_filled[-1] for column in file.columns):
        return False
    for column in file.columns:
        last_value = column.values[-1]
        if column.is_number and last_value > 1 and abs(last_value - np.nansum(column.values[:-1])) < 1:
            return True
    return False
