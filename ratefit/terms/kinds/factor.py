"""Defines the factor, a categorical variable with a relativity for each label or group of labels.

Bands, smooths, credibility and spatial terms all extend it, since each is a table with a row for every level.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self
from unicodedata import normalize

import numpy as np
import pandas as pd
from pydantic import Tag

from ratefit import limits
from ratefit.arrays import Array, labels_for_codes, sum_by
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock, VariableColumn
from ratefit.data.records import UNSEEN
from ratefit.errors import RatefitError, quoted, suggest_name
from ratefit.io.parse.dates import is_date
from ratefit.io.parse.spelling import other_spellings, standard_spelling
from ratefit.terms.base import AUTO, Declaration, LearningContext, RelativityRows, SplitTerm, Term
from ratefit.terms.labels import (
    MISSING,
    choose_spellings,
    label_sort_key,
    match_groups_to_data,
    no_level_message,
    suspect_level_notices,
)
from ratefit.terms.level_index import BlockLabels, LevelIndex
from ratefit.terms.lookup import LevelLookup
from ratefit.terms.numeric_column import Clip
from ratefit.terms.prior import TableAxis, centred_basis, exchangeable_contrasts
from ratefit.values import MAPPING, PLAIN, Text, Texts, by_shape, parse_number
from ratefit.wording import argument

# The config's `groups` is `auto`, a path or a mapping. A path is replaced by the file's mapping before a term sees it.
ConfigGroups = Annotated[Annotated[Text, Tag(PLAIN)] | Annotated[dict[Text, Texts], Tag(MAPPING)], by_shape]
EMPTY_CELL_ADVICE = "Fill it in, or set `on_missing` to `drop` or `level`."
IDENTIFIER_LEVELS = 100  # only a factor with more levels than this is suspected of being an identifier
_MAX_INTERACTION_ROWS = 25  # along a factor's axis of a penalised interaction


_RANGE_LABEL = re.compile(r"[<>]=? ?[\d.]+|[\d.]+ ?(\+|(-|\u2013|to) ?[\d.]+)")


@dataclass(frozen=True)
class Factor(Term):
    """A categorical variable, with an unpenalised effect for each level."""

    kind = "factor"
    noun = "a factor"
    type = "factor"
    reads_numbers = False
    unknown_value = UNSEEN
    keys: ClassVar[Mapping[str, Any]] = {"base": Text, "groups": ConfigGroups, "unseen": Text}
    level_keys: ClassVar[tuple[str, ...]] = ("base", "price_at", "unseen")  # the config keys that name a level
    max_levels: ClassVar[int] = limits.LEVELS
    can_price_new_levels: ClassVar[bool] = False  # whether a new level has a rate even without `unseen`
    stored_keys: ClassVar[Mapping[str, str]] = {
        "name": "name",
        "column": "column",
        "groups": "groups",
        "levels": "levels",
        "base": "base",
        "price_at": "price_at",
        "unseen": "unseen",
        "dated": "dated",
        "clip": "clip",
        "chosen_by_claims": "chosen_by_claims",
    }

    name: str
    column: str
    groups: Mapping[str, str] = field(default_factory=dict)  # label -> its group
    levels: tuple[str, ...] = ()
    base: str | None = None
    price_at: str | None = None
    unseen: str | None = None
    dated: bool = False
    clip: Clip = ()
    chosen_by_claims: bool = False

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        first_groups: dict[str, str] = {}
        for group, labels in _declared_groups(keys).items():
            for label in labels:
                first_group = first_groups.setdefault(label, group)
                if first_group != group:
                    yield "groups", f"{quoted(label)} is in both {quoted(first_group)} and {quoted(group)}. Keep one."

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        groups = {label: group for group, labels in _declared_groups(declaration.keys).items() for label in labels}
        dated = declaration.dated and (cls.reads_numbers or declaration.date_order is not None)
        return cls(declaration.name, declaration.column, groups, dated=dated, clip=declaration.clip)

    def read(self, rows: BlockChecker) -> VariableColumn:
        """Return each row's label before grouping. A fitted factor also reports the labels that it does not know."""
        codes, labels, _ = self._read_labels(rows)
        is_empty_a_level = rows.roles.on_missing == "level"
        if not is_empty_a_level and "" in labels:
            has_no_label = np.array([not label for label in labels])[codes]
            # An unreadable number has no label either, but it already has its fault.
            is_empty = rows.cells.is_empty(self.column) & has_no_label
            rows.add_fault(self.column, is_empty, "the cell is empty", EMPTY_CELL_ADVICE)
        if self.levels:
            empty_label = MISSING if is_empty_a_level else ""
            self._report_new_labels(rows, codes, [label or empty_label for label in labels])
        return VariableColumn(codes.astype(np.min_scalar_type(len(labels))), labels)

    def _read_labels(self, rows: BlockChecker) -> VariableColumn:
        if self.reads_numbers or self.dated:
            return self._read_numeric_labels(rows)
        codes, texts = rows.cells.labels(self.column)
        if not self.levels and not self.groups and np.count_nonzero(np.bincount(codes)) > 2 * self.max_levels:
            raise self._too_many_levels_error(f"more than the limit of {self.max_levels:,} levels", texts[0].as_py())
        return VariableColumn(codes, texts.to_pylist())

    def _read_numeric_labels(self, rows: BlockChecker) -> VariableColumn:
        """Return the labels that `label_numbers` gives to a column of numbers or dates.

        ratefit's own tables hold a level, such as a band, in place of the number. A cell like that keeps its level.
        """
        numbers = self.numeric_column.read_numbers(rows.cells)
        named_codes = None  # the level that each cell names, or UNSEEN
        if self.levels and numbers.is_unreadable.any():
            text_codes, texts = rows.cells.labels(self.column)
            code_by_text = np.array([self.level_codes.get(text, UNSEEN) for text in texts.to_pylist()])
            named_codes = np.where(numbers.is_unreadable, code_by_text[text_codes], UNSEEN)
            numbers = numbers._replace(is_empty=numbers.is_empty | (named_codes != UNSEEN))
        column = self.label_numbers(self.numeric_column.check_and_clip(rows, numbers, None), numbers.is_empty, rows)
        if named_codes is None:
            return column
        codes = np.where(named_codes == UNSEEN, column.values, len(column.labels) + named_codes)
        return VariableColumn(codes, [*column.labels, *self.levels])

    def label_numbers(self, values: Array, is_empty: Array, rows: BlockChecker) -> VariableColumn:
        """Return labels for numbers or dates that are already checked and clipped: by default, one for each value."""
        return label_distinct_values(values, self.numeric_column.format_exact)

    def _report_new_labels(self, rows: BlockChecker, codes: Array, labels: list[str]) -> None:
        """Add a notice for labels that are priced although the fit did not see them, and faults for the others."""
        index = self._level_index
        block_labels = BlockLabels(index, self.column, rows, codes, labels)
        block_labels.warn_of_respellings()
        block_labels.warn_of_group_names()
        new_labels = block_labels.new_labels()
        if substituted := [label for label in new_labels if index.code(label) != UNSEEN]:
            block_labels.warn_of_substitute_rate(substituted)
        unpriced = [label for label in new_labels if index.code(label) == UNSEEN]
        priced = [label for label in unpriced if self.can_price_new_levels and not index.find_lookalike(label)]
        if rows.has_listed_levels and any(map(_RANGE_LABEL.fullmatch, self.levels)):
            # A typed table has labels such as 18-24, which a number does not match, and must not pass as any other.
            priced = [label for label in priced if np.isnan(parse_number(label))]
        if priced:
            self.warn_of_new_levels(rows, block_labels.rows_with(priced), priced)
            unpriced = sorted(set(unpriced) - set(priced))
        # A penalised table would silently give such a row its base rate, so it refuses the row even in a job that
        # lets new levels through.
        if rows.refuse_unseen or self.is_penalised:
            block_labels.add_unseen_faults(unpriced, suggest_unseen_key=not self.is_penalised)

    def warn_of_new_levels(self, rows: BlockChecker, is_new: Array, new_labels: list[str]) -> None:
        """Add a notice of how the rows with new levels are priced, for a kind that `can_price_new_levels`."""

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> tuple[dict[str, float], set[str]]:
        """Return the claims of each label in use, and the set of all labels, in use or not."""
        codes = column.values[block.used_rows].astype(np.intp)
        claims_by_code = sum_by(codes, block.claims[block.used_rows], len(column.labels))
        used_codes = np.flatnonzero(np.bincount(codes))
        claims_by_label = defaultdict[str, float](float)
        for code, claims in zip(used_codes.tolist(), claims_by_code[used_codes].tolist(), strict=True):
            claims_by_label[column.labels[code] or MISSING] += claims
        return dict(claims_by_label), {label or MISSING for label in column.labels}

    def learn(self, summary: tuple[dict[str, float], set[str]], learning: LearningContext) -> Self:
        """Return the factor with a sorted level for each group, and for each value that is in no group."""
        claims_by_label, all_labels = summary
        spellings = choose_spellings(self.name, claims_by_label, learning)
        groups = match_groups_to_data(self.name, self.groups, spellings, all_labels, learning)
        claims_by_level = defaultdict[str, float](float)
        for label, claims in claims_by_label.items():
            spelling = spellings[label]
            claims_by_level[groups.get(label, groups.get(spelling, spelling))] += claims
        if len(claims_by_level) > self.max_levels:
            description = f"{len(claims_by_level):,} levels, past the limit of {self.max_levels:,}"
            raise self._too_many_levels_error(description, min(claims_by_level))
        self.check_for_identifier(claims_by_level, learning)
        grouped = replace(self, groups=groups)
        learned = replace(grouped, levels=tuple(sorted(claims_by_level, key=grouped.sort_key)))
        learning.notices += suspect_level_notices(self.name, learned.levels)
        return learned.with_declared_levels(learning)

    def check_for_identifier(self, claims_by_level: Mapping[str, float], learning: LearningContext) -> None:
        """Raise if the factor has many levels, and is the policy number or has hardly more rows than levels."""
        level_count = len(claims_by_level)
        claim_free_count = sum(claims == 0 for claims in claims_by_level.values())
        is_sparse = level_count > learning.row_count / 2 and claim_free_count > level_count / 4
        if level_count > IDENTIFIER_LEVELS and (is_sparse or self.column == learning.policy_column):
            description = f"{level_count:,} levels in {learning.row_count:,} rows"
            raise self._too_many_levels_error(description, min(claims_by_level))

    def _too_many_levels_error(self, description: str, example_label: str) -> RatefitError:
        """Return the error for a factor with too many levels, with advice that suits dates or identifiers."""
        if is_date(example_label):
            return RatefitError(
                f"The factor {quoted(self.name)} has {description}, and they are dates.\nFor a trend, declare "
                "`type: numeric`; for a factor, `transform: year` or `transform: month`."
            )
        return RatefitError(
            f"The factor {quoted(self.name)} has {description}, so it looks like an identifier rather than a rating "
            "variable.\nTake it out of the terms (a policy number belongs under `policy`), merge its levels with "
            "`groups` or `bands`, or declare `credibility: true`."
        )

    def with_declared_levels(self, learning: LearningContext) -> Self:
        """Return the factor with `base`, `price_at` and `unseen` set to the levels that the config names."""
        declared_levels: dict[str, Any] = {}
        for key in self.level_keys:
            if text := learning.config_entry.get(key):
                declared_levels[key] = self.find_level(text)
                if not declared_levels[key]:
                    learning.faults.append((key, no_level_message(self.name, text, self.levels)))
        return replace(self, **declared_levels)

    def encode(self, column: VariableColumn) -> Array:
        index = self._level_index
        codes = [index.code(label or MISSING) for label in column.labels]
        return np.array(codes, dtype=np.int16 if len(self.levels) < 2**15 else np.int32).take(column.values)

    @property
    def control_value(self) -> int | None:
        return None if self.price_at is None else self.level_codes[self.price_at]

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        """Return an axis of exchangeable rows: one for each level with most exposure, and one for all the rest."""
        axis = TableAxis.from_levels(self.levels)
        if len(self.levels) > _MAX_INTERACTION_ROWS:
            # The shares are rounded so that a tie does not depend on the order in which the exposure was summed.
            codes_by_exposure = np.argsort(-np.round(exposure / exposure.sum(), 11), kind="stable")
            large_codes = np.sort(codes_by_exposure[: _MAX_INTERACTION_ROWS - 1])
            row_by_code = np.full(len(self.levels), len(large_codes))
            row_by_code[large_codes] = np.arange(len(large_codes))
            pooled_label = f"{len(self.levels) - len(large_codes):,} other levels"
            axis = TableAxis([*(self.levels[code] for code in large_codes), pooled_label], row_by_code)
        return axis, centred_basis(exchangeable_contrasts(len(axis.labels)), axis.sum_by_row(exposure))

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        """Return a lookup by value if the column is read as numbers or dates, and otherwise by label."""
        index = self._level_index
        labels = set(self.groups)
        # Where `auto` made the groups it put every label in one, so a group's own name is not a label of the data.
        if not (self.chosen_by_claims and self.groups):
            labels.update(self.levels)
        all_codes = {label: index.code(label) for label in sorted(labels, key=label_sort_key)}
        codes = {label: code for label, code in all_codes.items() if code != UNSEEN}
        empty_code = None
        if empty_is_level:
            missing_code = index.code(MISSING)
            empty_code = self._unlisted_code if missing_code == UNSEEN else missing_code
        if self.reads_numbers or self.dated:
            codes = {label: code for label, code in codes.items() if np.isfinite(self._label_value(label))}
            return LevelLookup("value", codes, empty_code, self._unlisted_code)
        # A date that the file stored as a date has come with a time of day, which the standard spelling drops.
        codes = {standard_spelling(label) if is_date(label) else label: code for label, code in codes.items()}
        return LevelLookup("label", codes, empty_code, self._unlisted_code, self._alias_codes(codes))

    @property
    def _unlisted_code(self) -> int | None:
        """The code of a new level in a lookup: that of `unseen`, `UNSEEN` for the collective, or None to refuse it."""
        if self.unseen:
            return self.level_codes[self.unseen]
        return UNSEEN if self.can_price_new_levels else None

    def _alias_codes(self, codes: Mapping[str, int]) -> dict[str, int]:
        """Return the code of each further spelling that a database may give to a level, or to a label in `codes`."""
        aliases = {}
        for label in (*codes, *self.levels):
            for spelling in (label, *other_spellings(label)):
                if spelling in codes:
                    continue
                level = self._level_index.level_name(normalize("NFC", spelling))
                if level in self.level_codes:
                    aliases[spelling] = self.level_codes[level]
        return aliases

    def _label_value(self, label: str) -> float:
        """Return the number that a label stands for, or NaN for a label such as the name of a group."""
        return self.numeric_column.parse(label)

    def relativity_rows(self, detailed: bool) -> RelativityRows:
        return RelativityRows(self.levels, np.arange(len(self.levels)))

    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Sequence[str]]:
        return encoded, self.levels

    def to_table_column(self, encoded: Array) -> Any:
        return labels_for_codes([*self.levels, ""], encoded)

    def encode_table_column(self, column: pd.Series) -> Array:
        return pd.Index(self.levels).get_indexer(pd.Index(column))

    def encode_class_values(self, texts: Sequence[str]) -> Array:
        codes = []
        for text in texts:
            level = self.find_level(text)
            if level is None:
                advice = suggest_name(text, self.levels)
                raise RatefitError(f"{argument('classes')}: {quoted(self.name)} has no level {quoted(text)}. {advice}")
            codes.append(self.level_codes[level])
        return np.array(codes)

    def find_level(self, text: str) -> str | None:
        """Return the level that a user names by its own label or by a member of its group, or None if there is none."""
        label = self._level_index.matcher.find_typed(text) or text
        level = label if label in self.level_codes else self.groups.get(label, label)
        return level if level in self.level_codes else None

    @property
    def grouped_labels(self) -> list[str]:
        codes = self.level_codes
        return [label for label, group in self.groups.items() if group in codes and label not in codes]

    @property
    def level_starts(self) -> Array:
        return np.array(list(map(self._label_value, self.levels)))

    def split(self, cuts: Collection[float], labels: Collection[str]) -> SplitTerm:
        """Return the factor with these labels taken out of their groups, or added if it does not know them."""
        matcher = self._level_index.matcher
        separated = {standard_spelling(matcher.find_typed(label) or label) for label in labels}
        groups = dict(self.groups)
        members_by_group = defaultdict[str, dict[str, str]](dict)  # the new level of each value, by its old group
        for label in self.grouped_labels:
            if (value := standard_spelling(label)) in separated:
                groups[label] = members_by_group[self.groups[label]].setdefault(value, label)
        fitted_codes: dict[str, int] = {}
        for code, level in enumerate(self.levels):
            fitted_codes |= dict.fromkeys([level, *members_by_group[level].values()], code)
        for label in labels:
            if not matcher.find_typed(label) and not matcher.find_lookalike(label):
                fitted_codes[label] = UNSEEN
        term = replace(self, groups=groups, levels=tuple(fitted_codes))
        return SplitTerm(term, np.array([*fitted_codes.values(), *range(len(self.levels), self.code_count)]))

    def read_raw(self, rows: BlockChecker, column: VariableColumn) -> Array | None:
        if not self.groups and not self.needs_fusing:
            return None
        return np.array(column.labels, dtype=object).take(column.values)

    def encode_raw(self, raw: Array) -> Array:
        codes, labels = pd.factorize(raw)
        return Factor.encode(self, VariableColumn(codes, labels.tolist()))

    def sort_key(self, level: str) -> tuple[Any, ...]:
        """Return the key by which the levels are put in order."""
        return label_sort_key(level)

    @cached_property
    def _level_index(self) -> LevelIndex:
        return LevelIndex(self.level_codes, self.groups, self.unseen)


def label_distinct_values(values: Array, format_value: Callable[[float], str]) -> VariableColumn:
    """Return a column with a label for each distinct number, and the empty label for NaN."""
    codes, distinct = pd.factorize(values)
    return VariableColumn(np.where(codes < 0, len(distinct), codes), [*map(format_value, distinct.tolist()), ""])


def _declared_groups(keys: Mapping[str, Any]) -> Mapping[str, list[str]]:
    """Return the labels of each group that the config lists. `groups: auto` lists none."""
    return {} if keys.get("groups") == AUTO else keys.get("groups", {})
