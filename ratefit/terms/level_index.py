"""Finds the level of a fitted factor for each label of a file, and reports the labels that the fit did not see."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.records import UNSEEN
from ratefit.errors import listed, quoted, suggest_name
from ratefit.io.parse.spelling import LabelMatcher

_MAX_EXAMPLES = 5  # the new levels that a notice names
_MAX_FAULTS = 10  # the new levels of a block that each get a fault


@dataclass(frozen=True)
class LevelIndex:
    """The levels and groups of a factor, searchable under any spelling of a label."""

    level_codes: Mapping[str, int]
    groups: Mapping[str, str]  # label -> its group
    unseen: str | None  # the level whose rate a new level takes

    @cached_property
    def matcher(self) -> LabelMatcher:
        return LabelMatcher((*self.level_codes, *self.groups))

    @cached_property
    def group_names(self) -> set[str]:
        return set(self.groups.values())

    def level_name(self, label: str) -> str:
        """Return the label as the fit spelt it, or its group if it has one. The result need not be a fitted level."""
        label = self.matcher.find_likely(label) or label
        return self.groups.get(label, label)

    def code(self, label: str) -> int:
        """Return the code of a label's level, or `UNSEEN`.

        A new level takes the code of the level `unseen`, if there is one, unless it looks like a typing error.
        """
        if not self.groups and label in self.level_codes:
            return self.level_codes[label]
        code = self.level_codes.get(self.level_name(label), UNSEEN)
        if code == UNSEEN and self.unseen and not self.find_lookalike(label):
            return self.level_codes[self.unseen]
        return code

    def find_lookalike(self, label: str) -> str | None:
        """Return the fitted label for which this one is probably a typing error, as `north` is for `North`."""
        lookalike = self.matcher.find_lookalike(label)
        return lookalike if lookalike and self.level_name(lookalike) in self.level_codes else None


class BlockLabels:
    """The labels of a fitted factor in one block, with the notices and faults for those that are not its levels.

    `codes` gives each row's position in `labels`. An empty label is that of a cell which already has a fault.
    """

    def __init__(self, index: LevelIndex, column: str, rows: BlockChecker, codes: Array, labels: Sequence[str]) -> None:
        self._index = index
        self._column = column
        self._rows = rows
        self._codes = codes
        self._labels = labels
        used_codes = np.flatnonzero(np.bincount(codes[rows.block.is_used])).tolist()
        self._used_labels = list(dict.fromkeys(labels[code] for code in used_codes))
        self._non_levels = [label for label in self._used_labels if label and label not in index.level_codes]

    def new_labels(self) -> list[str]:
        """Return the labels in use that lead to no fitted level, under any spelling or group."""
        return [label for label in self._non_levels if self._index.level_name(label) not in self._index.level_codes]

    def rows_with(self, labels: Iterable[str]) -> Array:
        """Return a mask of the rows that have one of these labels."""
        return np.asarray(pd.Index(self._labels).isin(list(labels))[self._codes])

    def warn_of_respellings(self) -> None:
        """Warn of labels that are probably, but not certainly, another spelling of a fitted label."""
        matcher = self._index.matcher
        respelt = [
            label for label in self._non_levels if not matcher.find_certain(label) and matcher.find_likely(label)
        ]
        if respelt:
            problem = "{} is taken for a level that the fit spelt another way"
            advice = f"The fit has {quoted(matcher.find_likely(respelt[0]))}."
            self._rows.add_notice("respelt-level", self._column, self.rows_with(respelt), problem, advice, quote=True)

    def warn_of_group_names(self) -> None:
        """Warn of numeric labels that are in no group, but happen to be the name of one."""
        index = self._index
        ambiguous = [
            label
            for label in self._used_labels
            if label.isdigit() and label in index.group_names and label not in index.groups
        ]
        if ambiguous:
            problem = "{} is in no group, and is taken for the group of that name"
            advice = "If it is a new level, give it a group."
            is_ambiguous = self.rows_with(ambiguous)
            self._rows.add_notice("label-is-group-name", self._column, is_ambiguous, problem, advice, quote=True)

    def warn_of_substitute_rate(self, new_labels: Sequence[str]) -> None:
        """Warn that these new labels take the rate of the level `unseen`."""
        problem = f"{self._rows.new_level_phrase} takes the rate of {quoted(self._index.unseen)}"
        advice = f"Such levels include {list_examples(new_labels)}."
        self._rows.add_notice("new-level", self._column, self.rows_with(new_labels), problem, advice)

    def add_unseen_faults(self, new_labels: Sequence[str], suggest_unseen_key: bool) -> None:
        """Add a fault for each of the first few of these new labels, with the level that was probably meant."""
        for label in new_labels[:_MAX_FAULTS]:
            level = self._index.level_name(label)
            lookalike = self._index.find_lookalike(label)
            if lookalike:
                suggestion = suggest_name(lookalike, [lookalike])
            else:
                suggestion = suggest_name(level, self._index.level_codes)
            if self._rows.has_listed_levels:
                problem = f"the tariff has no rate for {quoted(level)}"
                advice = (
                    f"{suggestion} Add a row to the tariff, or correct the cell. A band of numbers needs `from` and "
                    "`to`, and the level `(any other)` prices every label that has no row."
                )
            else:
                problem = f"the level {quoted(level)} was not seen in the fit"
                advice = f"{suggestion} Recode it, or refit on data that has it."
                if suggest_unseen_key and not lookalike:
                    advice += " The key `unseen` names a level whose rate new ones take."
            self._rows.add_fault(self._column, self.rows_with([label]), problem, advice)


def list_examples(labels: Sequence[str]) -> str:
    """Return the first few labels, quoted and joined for a notice."""
    return listed([quoted(label) for label in labels[:_MAX_EXAMPLES]])
