"""This module infers how a claims file joins to the policies.

It first finds the policy number in both files. If a policy has several rows, it then tries further shared columns,
or the date of loss within the year or the dates of cover, and takes the rule that gives most claims exactly one row.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array
from ratefit.data.claims.keys import normalise_keys
from ratefit.data.columns.hints import Hint, is_claim_number, name_words
from ratefit.drafting.column_stats import has_calendar_year_values, is_serial_number
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.reading import LoadedFile
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.errors import RatefitError, listed, quoted
from ratefit.io.parse.dates import DAYS_PER_YEAR, year_and_month
from ratefit.wording import argument

# More than this share of the claims must find a policy by a key. Less is needed if the names also suggest a key.
_MIN_MATCHED_SHARE, _MIN_MATCHED_SHARE_IF_NAMED = 0.6, 0.05
_MIN_SHARE_STILL_MATCHED = 0.95


class KeyColumnPair(NamedTuple):
    """A column of the policies, and the column of the claims file that must equal it."""

    policy_column: FileColumn
    claim_column: FileColumn


class _KeyCodes(NamedTuple):
    """An integer for the key of each row of the two files. A claim whose key is on no policy may have -1."""

    policies: Array
    claims: Array


class _MatchedRows(NamedTuple):
    """The indices of every pair of a policy row and a claims-file row that match."""

    policy_rows: Array
    claim_rows: Array


@dataclass(frozen=True, eq=False)
class JoinRule:
    """One way to join the claims to the policies.

    Attributes:
        keys: The columns that must be equal. The first pair is the policy number.
        loss_date: A date of the claims file, which must fall in the policy row's `year` or in its `cover`.
    """

    keys: tuple[KeyColumnPair, ...]
    loss_date: FileColumn | None = None
    year: FileColumn | None = None
    cover: ExposureCandidate | None = None

    @property
    def policy_number(self) -> KeyColumnPair:
        return self.keys[0]

    @cached_property
    def key_codes(self) -> _KeyCodes:
        """The keys of both files as integers, which are equal where all the columns of the key are."""
        policy_codes = np.zeros(len(self.policy_number.policy_column.values), np.int64)
        claim_codes = np.zeros(len(self.policy_number.claim_column.values), np.int64)
        for policy_column, claim_column in self.keys:
            text_codes, texts = pd.factorize(_normalised_texts(policy_column))
            radix = len(texts) + 1
            # The appended items are for rows with an empty key, which must match nothing in the other file.
            policy_codes = policy_codes * radix + np.append(text_codes, len(texts))[policy_column.codes]
            claim_text_codes = pd.Index(texts).get_indexer(pd.Index(_normalised_texts(claim_column)))
            claim_digits = np.append(claim_text_codes, -1)[claim_column.codes]
            claim_codes = np.where((claim_codes < 0) | (claim_digits < 0), -1, claim_codes * radix + claim_digits)
            # Renumbering after each column keeps a key of many columns within 64 bits.
            policy_codes, distinct_keys = pd.factorize(policy_codes)
            claim_codes = pd.Index(distinct_keys).get_indexer(pd.Index(claim_codes))
        return _KeyCodes(policy_codes, claim_codes)

    @cached_property
    def matched_rows(self) -> _MatchedRows:
        """The pairs of rows with equal keys and, if the rule has a date of loss, with that date in the row's period."""
        policies, claims = (pd.DataFrame({"key": codes, "row": np.arange(len(codes))}) for codes in self.key_codes)
        policy_rows, claim_rows = policies.merge(claims, on="key")[["row_x", "row_y"]].to_numpy().T
        if self.loss_date is None:
            return _MatchedRows(policy_rows, claim_rows)
        loss_day = self.loss_date.values[claim_rows]
        if self.year:
            is_in_period = year_and_month(np.nan_to_num(loss_day))[0] == self.year.values[policy_rows]
            is_in_period &= ~np.isnan(loss_day)
        else:
            assert self.cover is not None
            start_day = self.cover.columns[0].values[policy_rows]
            is_in_period = (start_day <= loss_day) & (
                loss_day < start_day + np.rint(self.cover.values[policy_rows] * DAYS_PER_YEAR)
            )
        return _MatchedRows(policy_rows[is_in_period], claim_rows[is_in_period])

    @cached_property
    def match_counts(self) -> Array:
        """The number of policy rows that each row of the claims file matches."""
        if self.loss_date is None:
            # Counting the rows of each key avoids listing every pair, of which a poor key has very many.
            return np.asarray(np.append(np.bincount(self.key_codes.policies), 0)[self.key_codes.claims])
        return np.bincount(self.matched_rows.claim_rows, minlength=len(self.key_codes.claims))

    @property
    def score(self) -> int:
        """The number of claims-file rows that match exactly one policy row, less the number that match several."""
        return int((self.match_counts == 1).sum() - (self.match_counts > 1).sum())


class InferredJoin:
    """The best join of a claims file to the policies, and the grouping of its rows into claims.

    Attributes:
        claim_number: The column of claim numbers, if the rows are payments and so a claim may have several.
        claim_codes: An integer for each row of the claims file, which the rows of one claim share.
        has_copies: Whether the rows that repeat a claim number are exact copies, and so are not payments.
    """

    def __init__(
        self, policies: LoadedFile, claims: LoadedFile, covers: list[ExposureCandidate], match: Mapping[str, str]
    ) -> None:
        """Infer the join, where `covers` are the policies' pairs of dates that could be the period of cover.

        `match` has the claims' column for each column of the policies that the user named, and is otherwise empty.
        """
        self._claims = claims
        self.rule = (
            _join_by_named_columns(policies, claims, match) if match else _join_by_policy_number(policies, claims)
        )
        policy_number = self.rule.policy_number
        self.claim_number, self.claim_codes = _group_payments(claims, policy_number.claim_column)
        self.has_copies = bool(self.claim_number) and _repeats_are_copies(claims, self.claim_codes)
        if (self.rule.match_counts > 1).any():
            rules = (
                self._dated_rules(self.rule.keys, policies, covers) if match else self._refined_rules(policies, covers)
            )
            self.rule = _best_rule(rules, default=self.rule)
        if self.rule.score < 0:
            raise RatefitError(
                f"{policies.name}: {quoted(policy_number.policy_column.name)} has several rows for a policy, and "
                f"nothing says which one a claim of {claims.name} belongs to.\nName all the columns of the key with "
                f"{argument('match')}. Or give the claims their date of loss, and the policies their year or their "
                "dates of cover."
            )

    def restrict_to_cover(self, cover: ExposureCandidate) -> None:
        """Add the date of loss to a rule that has none, provided that it still matches claims to single rows.

        The key may be enough for the join, but only the date can show that a claim is outside the cover.
        """
        if self.rule.loss_date is None:
            dated_rules = (replace(self.rule, loss_date=date, cover=cover) for date in self._loss_dates)
            best = _best_rule(dated_rules, default=self.rule)
            if best.score > 0:
                self.rule = best

    def matched_claims(self, is_included: Array, values: Array) -> tuple[Array, Array]:
        """Return the policy row of each matched claim, and the sum of `values` over the claim's included rows."""
        matched = self.rule.matched_rows
        policy_rows, claim_rows = (rows[is_included[matched.claim_rows]] for rows in matched)
        _, first_match, claim_index = np.unique(self.claim_codes[claim_rows], return_index=True, return_inverse=True)
        return policy_rows[first_match], np.bincount(claim_index, np.nan_to_num(values[claim_rows]), len(first_match))

    @cached_property
    def _loss_dates(self) -> list[FileColumn]:
        """The column that is most likely the date of loss, in a list that is empty if there is none.

        The date of loss is the same on all rows of a claim, and is earlier on average than its report or its payments.
        """
        _, first_rows = np.unique(self.claim_codes, return_index=True)
        first_row_of_claim = first_rows[self.claim_codes]
        dates = []
        for column in self._claims.columns:
            if column.kind != "date" or column.has_hint(Hint.ORIGIN, Hint.START, Hint.END):
                continue
            is_constant_in_claim = np.array_equal(column.values, column.values[first_row_of_claim], equal_nan=True)
            if is_constant_in_claim and column.is_filled.mean() > 0.5:
                dates.append(column)
        return sorted(dates, key=lambda column: np.nanmean(column.values))[:1]

    def _refined_rules(self, policies: LoadedFile, covers: list[ExposureCandidate]) -> Iterator[JoinRule]:
        """Yield the rules that might tell a policy's rows apart, in order of preference for when their scores tie."""
        policy_number = self.rule.policy_number
        shared = _shared_columns(policies, self._claims, policy_number.claim_column)
        shared_periods = [pair for pair in shared if _could_be_period(pair.policy_column)]
        for pair in shared_periods:
            yield JoinRule((policy_number, pair))
        yield from self._dated_rules((policy_number,), policies, covers)
        policy_years = filter(_is_calendar_year, policies.columns)
        for policy_year, claim_year in product(policy_years, filter(_is_calendar_year, self._claims.columns)):
            yield JoinRule((policy_number, KeyColumnPair(policy_year, claim_year)))
        others = [pair for pair in shared if pair not in shared_periods]
        for pair in others:
            yield JoinRule((policy_number, pair))
        yield _add_key_columns(self.rule, [*shared_periods, *others])
        # A fleet's claim needs its vehicle from the key, and its period from the date.
        if others:
            yield from self._dated_rules(_add_key_columns(self.rule, others).keys, policies, covers)

    def _dated_rules(
        self, keys: tuple[KeyColumnPair, ...], policies: LoadedFile, covers: list[ExposureCandidate]
    ) -> Iterator[JoinRule]:
        """Yield the rules with these keys in which the date of loss falls within the cover, or within the year."""
        for loss_date in self._loss_dates:
            for cover in covers:
                yield JoinRule(keys, loss_date, cover=cover)
            for year in filter(_is_calendar_year, policies.columns):
                yield JoinRule(keys, loss_date, year=year)


def _add_key_columns(rule: JoinRule, pairs: list[KeyColumnPair]) -> JoinRule:
    """Return the rule with shared columns added one by one, while each leaves the claims fewer rows to choose from.

    A column is not added if it costs many claims their only match, as one with another meaning in each file would.
    """

    def surplus_rows(candidate: JoinRule) -> int:
        return int((candidate.match_counts - 1).clip(min=0).sum())

    while surplus_rows(rule):
        extended = [JoinRule((*rule.keys, pair)) for pair in pairs if pair not in rule.keys]
        min_matched = _MIN_SHARE_STILL_MATCHED * np.count_nonzero(rule.match_counts)
        usable = [candidate for candidate in extended if np.count_nonzero(candidate.match_counts) >= min_matched]
        best = min(usable, key=surplus_rows, default=rule)
        if surplus_rows(best) == surplus_rows(rule):
            break
        rule = best
    return rule


def _join_by_named_columns(policies: LoadedFile, claims: LoadedFile, match: Mapping[str, str]) -> JoinRule:
    """Return the join on the columns that the user named, of which the first is taken for the policy number."""
    pairs = [
        KeyColumnPair(policies.find_column(name, argument("match")), claims.find_column(claims_name, argument("match")))
        for name, claims_name in match.items()
    ]
    return JoinRule(tuple(pairs))


def _repeats_are_copies(claims: LoadedFile, claim_codes: Array) -> bool:
    """Return whether every row that repeats a claim number equals an earlier row in all its columns."""
    is_copy = pd.DataFrame({index: column.codes for index, column in enumerate(claims.columns)}).duplicated()
    return bool((is_copy | ~pd.Series(claim_codes).duplicated()).all())


def _best_rule(rules: Iterator[JoinRule], default: JoinRule) -> JoinRule:
    return max(rules, key=lambda rule: rule.score, default=default)


def _join_by_policy_number(policies: LoadedFile, claims: LoadedFile) -> JoinRule:
    """Return the join on the one pair of columns that is most likely the policy number, or raise if there is none.

    Claim numbers and whole amounts may all be among the policy numbers too. So the pairs are ranked by their names
    first, then by the share of claims that they match, and then by the number of distinct keys.
    """
    policy_keys = [column for column in policies.columns if _could_be_policy_number(column, policies.row_count)]
    claim_keys = [
        column
        for column in claims.columns
        if _could_be_key(column) and column.kind != "date" and not column.has_hint(Hint.AMOUNT)
    ]
    ranks: dict[JoinRule, tuple[int, float, int]] = {}
    for pair in map(KeyColumnPair._make, product(policy_keys, claim_keys)):
        rule = JoinRule((pair,))
        name_score = _score_key_names(pair)
        matched_share = (rule.key_codes.claims >= 0).mean()
        if matched_share > (_MIN_MATCHED_SHARE_IF_NAMED if name_score > 1 else _MIN_MATCHED_SHARE):
            ranks[rule] = (name_score, round(matched_share, 1), pair.policy_column.distinct_count)
    best_rank = max(ranks.values(), default=None)
    best_rules = [rule for rule, rank in ranks.items() if rank == best_rank]
    # Columns with the same names in both files, such as a policy and a vehicle number, are parts of one key.
    if len(best_rules) > 1 and all(_have_same_name(*rule.policy_number) for rule in best_rules):
        return best_rules[0]
    if not best_rules and (shared := _shared_columns(policies, claims, None)):
        # No column identifies a policy alone, as when the rows are tariff cells.
        finest = JoinRule((max(shared, key=lambda pair: pair.policy_column.distinct_count),))
        if (_add_key_columns(finest, shared).match_counts == 1).mean() > _MIN_MATCHED_SHARE:
            return finest
    if len(best_rules) != 1:
        raise _no_clear_key_error(policies, claims, [rule.policy_number for rule in best_rules])
    return best_rules[0]


def _no_clear_key_error(policies: LoadedFile, claims: LoadedFile, tied_pairs: list[KeyColumnPair]) -> RatefitError:
    if tied_pairs:
        pairs = listed([f"{quoted(policy.name)} with {quoted(claim.name)}" for policy, claim in tied_pairs])
        finding = f"it could join {policies.name} by any of {pairs}"
    else:
        finding = f"no column has the keys of {policies.name}"
    return RatefitError(
        f"{claims.name}: {finding}.\nName the columns of the key with {argument('match')}, or give the policy number "
        "one name, and one spelling, in both files."
    )


def _score_key_names(pair: KeyColumnPair) -> int:
    """Return 1 for equal names, plus 1 for each that suggests a policy number, less 3 for a claim number."""
    score = _have_same_name(*pair) + sum(map(_is_named_policy_number, pair))
    return score - 3 if is_claim_number(pair.claim_column.name) else score


def _group_payments(claims: LoadedFile, policy_number: FileColumn) -> tuple[FileColumn | None, Array]:
    """Return the column of claim numbers, and a code for the claim of each row.

    If no claim number repeats, each row is a claim of its own and the column is None. A row with an empty claim
    number is always a claim of its own.
    """
    for column in claims.columns:
        if column is policy_number or not _could_be_claim_number(column, policy_number):
            continue
        pair_codes = policy_number.codes * (column.distinct_count + 1) + column.codes
        claim_codes, _ = pd.factorize(np.where(column.is_filled, pair_codes, -1 - np.arange(len(pair_codes))))
        has_repeats = claim_codes.max() + 1 < len(claim_codes)
        if has_repeats and 2 * column.distinct_count > policy_number.distinct_count:
            return column, claim_codes
    return None, np.arange(claims.row_count)


def _could_be_claim_number(column: FileColumn, policy_number: FileColumn) -> bool:
    """Return whether a column is named as a claim number, or has the values of one.

    Those are labels or serial numbers, of which each belongs to one policy, while a policy may have several.
    """
    if is_claim_number(column.name):
        return True
    if column.has_hint(Hint.AMOUNT, Hint.DATE, Hint.NOT_TIME) or not column.is_filled.all():
        return False
    if column.kind != "label" and not is_serial_number(column):
        return False
    pair_count = len(pd.unique(column.codes * (policy_number.distinct_count + 1) + policy_number.codes))
    return pair_count == column.distinct_count > max(policy_number.distinct_count, 20)


def _shared_columns(policies: LoadedFile, claims: LoadedFile, policy_number: FileColumn | None) -> list[KeyColumnPair]:
    """Return the pairs of columns with the same name that could be part of the key, apart from the policy number."""
    claim_columns = [column for column in claims.columns if column is not policy_number]
    pairs = map(KeyColumnPair._make, product(policies.columns, claim_columns))
    return [pair for pair in pairs if _have_same_name(*pair) and all(map(_could_be_key, pair))]


def _could_be_policy_number(column: FileColumn, row_count: int) -> bool:
    """Return whether a column of the policies has enough distinct keys, of which fewer are needed if it is so named."""
    if not _could_be_key(column) or column.kind == "date" or _is_calendar_year(column):
        return False
    if column.distinct_count <= max(row_count / 150, min(row_count / 6, 12)):
        return False
    return _is_named_policy_number(column) or column.distinct_count > row_count / 12


def _is_named_policy_number(column: FileColumn) -> bool:
    return column.has_hint(Hint.IDENTIFIER) or "pol" in name_words(column.name)


def _could_be_key(column: FileColumn) -> bool:
    is_discrete = column.kind != "number" or column.is_integer
    return is_discrete and not column.has_currency_sign and not column.has_hint(Hint.PREMIUM)


def _could_be_period(column: FileColumn) -> bool:
    return column.has_hint(Hint.YEAR, Hint.START) or column.kind == "date"


def _is_calendar_year(column: FileColumn) -> bool:
    return has_calendar_year_values(column) and not column.has_hint(Hint.ORIGIN, Hint.IDENTIFIER)


def _have_same_name(first: FileColumn, second: FileColumn) -> bool:
    return name_words(first.name).replace(" ", "") == name_words(second.name).replace(" ", "")


def _normalised_texts(column: FileColumn) -> Array:
    """Return a column's distinct values as text in a normal spelling. `fit` reports keys that differ in spelling."""
    integers = column.distinct.astype(np.int64)
    if column.kind == "label":
        texts = pa.array(column.labels, pa.string()).take(integers)
    else:
        texts = pa.array(integers).cast(pa.string())
    return np.asarray(normalise_keys(texts).to_numpy(zero_copy_only=False))
