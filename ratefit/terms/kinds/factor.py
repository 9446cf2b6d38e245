"""A factor: a relativity for each label, or for each group of labels."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from ratefit.errors import RatefitError, listed, quoted, suggest_name
from ratefit.io.parse.dates import is_date
from ratefit.io.parse.spelling import LabelMatcher, other_spellings, standard_spelling
from ratefit.terms.base import AUTO, Declaration, LearningContext, RelativityRows, Term
from ratefit.terms.labels import MISSING, doubts, label_sort_key, no_level, one_spelling, respelt_groups
from ratefit.terms.lookup import LevelLookup
from ratefit.terms.numeric_column import Clip
from ratefit.terms.prior import TableAxis, centred, exchangeable
from ratefit.values import MAPPING, PLAIN, Text, Texts, by_shape
from ratefit.wording import argument

# The path of a file is replaced by what it holds, before a term sees it.
Groups = Annotated[Annotated[Text, Tag(PLAIN)] | Annotated[dict[Text, Texts], Tag(MAPPING)], by_shape]
IF_EMPTY = "Fill it in, or set `on_missing` to `drop` or `level`."
_SIDE = 25  # rows along one side of a two-way table


@dataclass(frozen=True)
class Factor(Term):
    kind, noun, type = "factor", "a factor", "factor"
    keys: ClassVar[Mapping[str, Any]] = {"base": Text, "groups": Groups, "unseen": Text}
    choices: ClassVar[tuple[str, ...]] = ("base", "price_at", "unseen")  # the keys that name a level
    most_levels: ClassVar[int] = limits.LEVELS
    prices_new_levels: ClassVar[bool] = False
    reads_numbers, unknown_value = False, UNSEEN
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
        seen: dict[str, str] = {}
        for group, labels in _listed_groups(keys).items():
            for label in labels:
                if seen.setdefault(label, group) != group:
                    yield "groups", f"{quoted(label)} is in both {quoted(seen[label])} and {quoted(group)}. Keep one."

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        groups = {label: group for group, labels in _listed_groups(declaration.keys).items() for label in labels}
        dated = declaration.dated and (cls.reads_numbers or declaration.date_order is not None)
        return cls(declaration.name, declaration.column, groups, dated=dated, clip=declaration.clip)

    def read(self, rows: BlockChecker) -> VariableColumn:
        codes, labels, _ = self.labels(rows)
        strict = rows.roles.on_missing != "level"
        if strict and "" in labels:
            empty = np.array([not label for label in labels])[codes]
            # A number that cannot be read has no label either, but it has its fault already.
            rows.add_fault(self.column, rows.cells.is_empty(self.column) & empty, "the cell is empty", IF_EMPTY)
        if self.levels:
            self._meet(rows, codes, [label or (MISSING if not strict else "") for label in labels])
        return VariableColumn(codes.astype(np.min_scalar_type(len(labels))), labels)

    def labels(self, rows: BlockChecker) -> VariableColumn:
        """Each row's label, before `groups`."""
        if self.reads_numbers or self.dated:
            return self._measured(rows)
        codes, texts = rows.cells.labels(self.column)
        if not self.levels and not self.groups and np.count_nonzero(np.bincount(codes)) > 2 * self.most_levels:
            raise self._identifier(f"more than the limit of {self.most_levels:,} levels", texts[0].as_py())
        return VariableColumn(codes, texts.to_pylist())

    def label_numbers(self, values: Array, empty: Array, rows: BlockChecker) -> VariableColumn:
        """For a kind that reads numbers or dates, which come checked and clipped."""
        return by_value(values, self.numeric_column.format_exact)

    def _measured(self, rows: BlockChecker) -> VariableColumn:
        """ratefit's own tables hold a level in place of its number, and such a cell keeps that level."""
        numbers, own = self.numeric_column.numbers(rows.cells), None
        if self.levels and (unread := numbers.is_unreadable).any():
            codes, texts = rows.cells.labels(self.column)
            own = np.where(
                unread, np.array([self.level_codes.get(text, UNSEEN) for text in texts.to_pylist()])[codes], UNSEEN
            )
            numbers = numbers._replace(is_empty=numbers.is_empty | (own != UNSEEN))
        column = self.label_numbers(self.numeric_column.vetted(rows, numbers, None), numbers.is_empty, rows)
        if own is None:
            return column
        return VariableColumn(
            np.where(own == UNSEEN, column.values, len(column.labels) + own), [*column.labels, *self.levels]
        )

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> tuple[dict[str, float], set[str]]:
        """The claims of each label in use, and every label."""
        codes, claims = column.values[block.used_rows].astype(np.intp), defaultdict[str, float](float)
        by_code = sum_by(codes, block.claims[block.used_rows], len(column.labels))
        for code, total in zip(
            (used := np.flatnonzero(np.bincount(codes))).tolist(), by_code[used].tolist(), strict=True
        ):
            claims[column.labels[code] or MISSING] += total
        return dict(claims), {label or MISSING for label in column.labels}

    def learn(self, summary: tuple[dict[str, float], set[str]], learning: LearningContext) -> Self:
        by_label, labels = summary
        spelt, claims = one_spelling(self.name, by_label, learning), defaultdict[str, float](float)
        groups = respelt_groups(self.name, self.groups, spelt, labels, learning)
        for label, total in by_label.items():
            claims[groups.get(label, groups.get(spelt[label], spelt[label]))] += total
        if len(claims) > self.most_levels:
            raise self._identifier(f"{len(claims):,} levels, past the limit of {self.most_levels:,}", min(claims))
        self.vet_levels(claims, learning)
        learned = replace(self, groups=groups, levels=tuple(sorted(claims, key=replace(self, groups=groups).order)))
        learning.notices += doubts(self.name, learned.levels)
        return learned.with_choices(learning)

    def vet_levels(self, claims: Mapping[str, float], learning: LearningContext) -> None:
        levels, claim_free = len(claims), sum(total == 0 for total in claims.values())
        sparse = levels > learning.row_count / 2 and claim_free > levels / 4
        if levels > 100 and (sparse or self.column == learning.policy_column):
            raise self._identifier(f"{levels:,} levels in {learning.row_count:,} rows", min(claims))

    def with_choices(self, learning: LearningContext) -> Self:
        chosen: dict[str, Any] = {}
        for key in filter(learning.keys.get, self.choices):
            chosen[key] = self.level_of(learning.keys[key])
            if not chosen[key]:
                learning.faults.append((key, no_level(self.name, learning.keys[key], self.levels)))
        return replace(self, **chosen)

    def encode(self, column: VariableColumn) -> Array:
        codes = [self._code_of(label or MISSING) for label in column.labels]
        return np.array(codes, dtype=np.int16 if len(self.levels) < 2**15 else np.int32).take(column.values)

    @property
    def control_value(self) -> int | None:
        return None if self.price_at is None else self.level_codes[self.price_at]

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        """The busiest levels keep a row each, and the rest share one."""
        axis = TableAxis.from_levels(self.levels)
        if len(self.levels) > _SIDE:
            own = np.sort(np.argsort(-np.round(exposure / exposure.sum(), 11), kind="stable")[: _SIDE - 1])
            of_code = np.full(len(self.levels), len(own))
            of_code[own] = np.arange(len(own))
            axis = TableAxis(
                [*(self.levels[code] for code in own), f"{len(self.levels) - len(own):,} other levels"], of_code
            )
        return axis, centred(exchangeable(len(axis.labels)), axis.totals(exposure))

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        # Where `auto` made the groups, it put every label in one, so a group's own name is no label of the data.
        labels = sorted(
            {*self.groups, *(() if self.chosen_by_claims and self.groups else self.levels)}, key=label_sort_key
        )
        codes = {label: code for label in labels if (code := self._code_of(label)) != UNSEEN}
        other = self.level_codes[self.unseen] if self.unseen else UNSEEN if self.prices_new_levels else None
        empty = None if not empty_is_level else other if (code := self._code_of(MISSING)) == UNSEEN else code
        if self.reads_numbers or self.dated:
            known = {label: code for label, code in codes.items() if np.isfinite(self._value_of(label))}
            return LevelLookup("value", known, empty, other)
        # A date that the file held as such has come with a time of day.
        codes = {standard_spelling(label) if is_date(label) else label: code for label, code in codes.items()}
        spelt = (each for label in (*codes, *self.levels) for each in (label, *other_spellings(label)))
        found = {
            each: self.level_codes.get(self._level(normalize("NFC", each)), UNSEEN)
            for each in spelt
            if each not in codes
        }
        return LevelLookup("label", codes, empty, other, {each: code for each, code in found.items() if code != UNSEEN})

    def relativity_rows(self, detailed: bool) -> RelativityRows:
        return RelativityRows(self.levels, np.arange(len(self.levels)))

    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Sequence[str]]:
        return encoded, self.levels

    def to_table_column(self, encoded: Array) -> Any:
        return labels_for_codes([*self.levels, ""], encoded)

    def encode_table_column(self, column: pd.Series) -> Array:
        return pd.Index(self.levels).get_indexer(pd.Index(column))

    def encode_class_values(self, texts: Sequence[str]) -> Array:
        for text in texts:
            if self.level_of(text) is None:
                advice = suggest_name(text, self.levels)
                raise RatefitError(f"{argument('classes')}: {quoted(self.name)} has no level {quoted(text)}. {advice}")
        return np.array([self.level_codes[self.level_of(text) or ""] for text in texts])

    def level_of(self, text: str) -> str | None:
        """The level that a user means by its own label, or by that of a member of its group."""
        text = self._spellings.find_likely(text) or text
        text = text if text in self.level_codes else self.groups.get(text, text)
        return text if text in self.level_codes else None

    def order(self, level: str) -> tuple[Any, ...]:
        return label_sort_key(level)

    @cached_property
    def _spellings(self) -> LabelMatcher:
        return LabelMatcher((*self.levels, *self.groups))

    @cached_property
    def _group_names(self) -> set[str]:
        return set(self.groups.values())

    def _value_of(self, label: str) -> float:
        return self.numeric_column.parse(label)

    def _level(self, label: str) -> str:
        label = self._spellings.find_likely(label) or label
        return self.groups.get(label, label)

    def _code_of(self, label: str) -> int:
        if not self.groups and label in self.level_codes:
            return self.level_codes[label]
        code = self.level_codes.get(self._level(label), UNSEEN)
        return self.level_codes[self.unseen] if code == UNSEEN and self.unseen and not self._twin(label) else code

    def _twin(self, label: str) -> str | None:
        """`north` is a slip for North, and not a new level."""
        twin = self._spellings.find_lookalike(label)
        return twin if twin and self._level(twin) in self.level_codes else None

    def _meet(self, rows: BlockChecker, codes: Array, labels: list[str]) -> None:
        """Tell of the labels that the fit did not have."""
        present = (labels[code] for code in np.flatnonzero(np.bincount(codes[rows.block.is_used])).tolist())
        seen = list(dict.fromkeys(present))
        strange = [each for each in seen if each and each not in self.level_codes]

        def rows_of(some: Iterable[str]) -> Array:
            return np.asarray(pd.Index(labels).isin(list(some))[codes])

        if respelt := [
            each for each in strange if not self._spellings.find_certain(each) and self._spellings.find_likely(each)
        ]:
            what = "{} is taken for a level that the fit spelt another way"
            rows.add_notice(
                "respelt-level",
                self.column,
                rows_of(respelt),
                what,
                f"The fit has {quoted(self._spellings.find_likely(respelt[0]))}.",
                True,
            )
        if both := [each for each in seen if each.isdigit() and each in self._group_names and each not in self.groups]:
            what = "{} is in no group, and is taken for the group of that name"
            rows.add_notice(
                "label-is-group-name",
                self.column,
                rows_of(both),
                what,
                "If it is a new level, give it a group.",
                quote=True,
            )
        new = [each for each in strange if self._level(each) not in self.level_codes]
        if placed := [each for each in new if self._code_of(each) != UNSEEN]:
            what = f"a level that the fit did not see takes the rate of {quoted(self.unseen)}"
            rows.add_notice(
                "new-level",
                self.column,
                rows_of(placed),
                what,
                f"Such levels include {listed(list(map(quoted, placed[:5])))}.",
            )
        lost = [each for each in new if self._code_of(each) == UNSEEN]
        if shrunk := [each for each in lost if self.prices_new_levels and not self._twin(each)]:
            self.tell_of_new(rows, rows_of(shrunk), shrunk)
            lost = sorted(set(lost) - set(shrunk))
        # A penalised table would quietly give such a row its base, even where new levels are let through.
        for label in lost[: 10 * (rows.refuse_unseen or self.is_penalised)]:
            level, twin = self._level(label), self._twin(label)
            advice = f"{suggest_name(twin or level, [twin] if twin else self.levels)} Recode it, or refit on data that has it."
            advice += "" if twin or self.is_penalised else " The key `unseen` names a level whose rate new ones take."
            rows.add_fault(self.column, rows_of([label]), f"the level {quoted(level)} was not seen in the fit", advice)

    def tell_of_new(self, rows: BlockChecker, own: Array, labels: list[str]) -> None:
        """For a kind that `prices_new_levels`."""

    def _identifier(self, levels: str, example: str) -> RatefitError:
        if is_date(example):
            return RatefitError(
                f"The factor {quoted(self.name)} has {levels}, and they are dates.\nFor a trend, declare "
                "`type: numeric`; for a factor, `transform: year` or `transform: month`."
            )
        return RatefitError(
            f"The factor {quoted(self.name)} has {levels}, so it looks like an identifier rather than a rating "
            "variable.\nTake it out of the terms (a policy number belongs under `policy`), merge its levels with "
            "`groups` or `bands`, or declare `credibility: true`."
        )


def by_value(values: Array, label: Callable[[float], str]) -> VariableColumn:
    """A label for each distinct number, and an empty one where there is none."""
    codes, distinct = pd.factorize(values)
    return VariableColumn(np.where(codes < 0, len(distinct), codes), [*map(label, distinct.tolist()), ""])


def _listed_groups(keys: Mapping[str, Any]) -> Mapping[str, list[str]]:
    return {} if keys.get("groups") == AUTO else keys.get("groups", {})
