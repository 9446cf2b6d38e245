"""A factor: a relativity for each label, or for each group of labels."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.arrays import Array, labelled, sum_by
from ratefit.data.checks import Checked, Checker, Column
from ratefit.data.records import UNSEEN
from ratefit.errors import RatefitError, listed, nearest, quoted
from ratefit.reading.extract import TOTALS_LABEL
from ratefit.terms.base import Declaration, Learning, RateTable, Term
from ratefit.values import Text, Texts

MISSING = "missing"


@dataclass(frozen=True)
class Factor(Term):
    kind, noun, type = "factor", "a factor", "factor"
    keys: ClassVar[Mapping[str, Any]] = {"base": Text, "groups": dict[Text, Texts]}
    reads_numbers, unknown = False, UNSEEN

    name: str
    column: str
    groups: Mapping[str, str] = field(default_factory=dict)  # label -> its group
    levels: tuple[str, ...] = ()
    base: str | None = None
    price_at: str | None = None

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        seen: dict[str, str] = {}
        for group, labels in keys.get("groups", {}).items():
            for label in labels:
                if seen.setdefault(label, group) != group:
                    yield "groups", f"{quoted(label)} is in both {quoted(seen[label])} and {quoted(group)}. Keep one."

    @classmethod
    def declared(cls, declaration: Declaration) -> Self:
        groups = {label: group for group, labels in declaration.keys.get("groups", {}).items() for label in labels}
        return cls(declaration.name, declaration.column, groups)

    def read(self, rows: Checker) -> Column:
        codes, labels = self.labels(rows)
        strict = rows.roles.on_missing != "level"
        if strict and "" in labels:
            advice = "Fill it in, or set `on_missing` to `drop` or `level`."
            rows.fault(self.column, np.array([not label for label in labels])[codes], "the cell is empty", advice)
        if rows.plan.refuse_unseen:
            self._refuse_unseen(rows, codes, ["" if strict and not label else self._level(label) for label in labels])
        return Column(codes.astype(np.min_scalar_type(len(labels))), labels)

    def labels(self, rows: Checker) -> Column:
        """Each row's label, before `groups`."""
        codes, texts = rows.cells.labels(self.column)
        if not self.levels and not self.groups and np.count_nonzero(np.bincount(codes)) > 2 * limits.LEVELS:
            raise self._identifier(f"more than the limit of {limits.LEVELS:,} levels")
        return Column(codes, list(map(self._respelt, texts.to_pylist())) if self.levels else texts.to_pylist())

    def summary(self, column: Column, block: Checked) -> tuple[dict[str, float], set[str]]:
        """The claims in each level, and every label."""
        codes, claims = column.values[block.in_use].astype(np.intp), defaultdict[str, float](float)
        by_code = sum_by(codes, block.claims[block.in_use], len(column.labels))
        for code in np.flatnonzero(np.bincount(codes)).tolist():
            claims[self._level(column.labels[code])] += by_code[code]
        return dict(claims), set(column.labels)

    def learn(self, summary: tuple[dict[str, float], set[str]], learning: Learning) -> Self:
        claims, labels = summary
        levels, claim_free = len(claims), sum(total == 0 for total in claims.values())
        if levels > limits.LEVELS:
            raise self._identifier(f"{levels:,} levels, past the limit of {limits.LEVELS:,}")
        sparse = levels > learning.rows / 2 and claim_free > levels / 4
        if levels > 100 and (sparse or self.column == learning.policy):
            raise self._identifier(f"{levels:,} levels in {learning.rows:,} rows")

        def unknown(key: str, label: str, choices: Iterable[str]) -> None:
            advice = nearest(label, sorted(filter(None, choices)))
            learning.faults.append((key, f"{quoted(self.name)} has no level {quoted(label)}. {advice}"))

        for label in self.groups:
            if label not in labels and (label != MISSING or "" not in labels):
                unknown("groups", label, labels)
        learned = replace(self, levels=tuple(sorted(claims, key=self.order)))
        learning.warnings += learned._doubts()
        chosen: dict[str, Any] = {}
        for key in filter(learning.keys.get, ("base", "price_at")):
            chosen[key] = learned.level_of(learning.keys[key])
            if not chosen[key]:
                unknown(key, learning.keys[key], claims)
        return replace(learned, **chosen)

    def encode(self, column: Column) -> Array:
        codes = [self.code.get(self._level(label), UNSEEN) for label in column.labels]
        return np.array(codes, dtype=np.int16).take(column.values)

    @property
    def control(self) -> int | None:
        return None if self.price_at is None else self.code[self.price_at]

    def rate_table(self, detailed: bool) -> RateTable:
        return RateTable(self.levels, np.arange(len(self.levels)))

    def one_way(self, encoded: Array, exposure: Array) -> tuple[Array, Sequence[str]]:
        return encoded, self.levels

    def to_table(self, encoded: Array) -> Any:
        return labelled([*self.levels, ""], encoded)

    def from_table(self, column: pd.Series) -> Array:
        return pd.Index(self.levels).get_indexer(pd.Index(column))

    def chosen(self, texts: Sequence[str]) -> Array:
        for text in texts:
            if self.level_of(text) is None:
                advice = nearest(text, self.levels)
                raise RatefitError(f"--class: {quoted(self.name)} has no level {quoted(text)}. {advice}")
        return np.array([self.code[self.level_of(text) or ""] for text in texts])

    def level_of(self, text: str) -> str | None:
        """The level that a user means by its own label, or by that of a member of its group."""
        text = self._respelt(text)
        text = text if text in self.code else self.groups.get(text, text)
        return text if text in self.code else None

    def order(self, level: str) -> tuple[Any, ...]:
        """Numbers by size, words by alphabet, and `missing` last."""
        parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", level.casefold())
        return level == MISSING, [float(part) if index % 2 else part for index, part in enumerate(parts)], level

    def _level(self, label: str) -> str:
        return self.groups.get(label or MISSING, label or MISSING)

    @cached_property
    def _by_spelling(self) -> dict[str, set[str]]:
        known = defaultdict(set)
        for label in (*self.levels, *self.groups):
            known[_whole_spelling(label)].add(label)
        return dict(known)

    def _respelt(self, label: str) -> str:
        """The fit's own spelling of a whole number, if it has just one."""
        same = self._by_spelling.get(_whole_spelling(label), ())
        return min(same) if len(same) == 1 else label

    def _refuse_unseen(self, rows: Checker, codes: Array, levels: list[str]) -> None:
        present = np.flatnonzero(np.bincount(codes[rows.out.kept])).tolist()
        strange = dict.fromkeys(levels[code] for code in present if levels[code] and levels[code] not in self.code)
        for level in list(strange)[:10]:
            advice = f"{nearest(level, self.levels)} Recode it, or refit on data that has it."
            own = np.array([each == level for each in levels])[codes]
            rows.fault(self.column, own, f"the level {quoted(level)} was not seen in the fit", advice)

    def _identifier(self, levels: str) -> RatefitError:
        return RatefitError(
            f"The factor {quoted(self.name)} has {levels}, so it looks like an identifier rather than a rating "
            "variable.\nTake it out of the terms (a policy number belongs under `policy`), or merge its levels with "
            "`groups` or `bands`."
        )

    def _doubts(self) -> Iterator[str]:
        spellings = defaultdict(list)
        for level in self.levels:
            spellings[" ".join(_whole_spelling(level).casefold().split())].append(quoted(level))
        if twins := [" and ".join(levels) for levels in spellings.values() if len(levels) > 1]:
            yield (
                f"{quoted(self.name)} has levels that differ only in case, spacing or a .0: {listed(twins)}. They are "
                "fitted apart; join them with `groups` if they are the same."
            )
        if totals := [quoted(level) for level in self.levels if len(level) < 40 and TOTALS_LABEL.fullmatch(level)]:
            yield f"{quoted(self.name)} has a level {listed(totals)}. If its rows are subtotals, delete them."


def _whole_spelling(label: str) -> str:
    """1000.0 as 1000: programs differ in how they write a whole number. Zero-padded codes are left alone."""
    match = re.fullmatch(r"(-?(?:0|[1-9]\d*))[.,]00?", label)
    return match[1] if match else label
