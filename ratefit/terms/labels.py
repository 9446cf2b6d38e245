"""From the labels that a column has to a factor's levels: one spelling for each value, and then its group."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ratefit.errors import listed, quoted, suggest_name
from ratefit.io.layout import TOTALS_LABEL
from ratefit.io.parse.spelling import LabelMatcher, lookalike_key, standard_spelling
from ratefit.notices import Notice, notice
from ratefit.terms.base import LearningContext

MISSING = "missing"


def label_sort_key(label: str) -> tuple[Any, ...]:
    """Numbers by size, words by alphabet, and `missing` last."""
    parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", standard_spelling(label).casefold())
    return label == MISSING, [float(part) if index % 2 else part for index, part in enumerate(parts)], label


def one_spelling(name: str, labels: Iterable[str], learning: LearningContext) -> dict[str, str]:
    """Each label, and the one that stands for all the spellings of its value."""
    alike = defaultdict(list)
    for label in sorted(labels, key=lambda each: (each != standard_spelling(each), len(each), each)):
        alike[standard_spelling(label)].append(label)
    if joined := [" and ".join(map(quoted, same)) for same in alike.values() if len(same) > 1]:
        learning.notices.append(
            notice("two-spellings", f"{quoted(name)} spells a value in two ways, taken as one: {listed(joined)}.")
        )
    return {label: same[0] for same in alike.values() for label in same}


def respelt_groups(
    name: str, given: Mapping[str, str], spelt: Mapping[str, str], labels: set[str], learning: LearningContext
) -> dict[str, str]:
    """Each label's group, under the data's spellings. A file of groups may list more labels than this data has."""
    in_use, every, groups = LabelMatcher(spelt.values()), LabelMatcher(labels), {}
    for label, group in given.items():
        own = (
            label
            if label in spelt
            else in_use.find_certain(label)
            if learning.groups_file
            else in_use.find_likely(label)
        )
        groups[label if own is None or own in given else own] = group
        if own is None and every.find_likely(label) is None and not learning.groups_file:
            learning.faults.append(("groups", no_level(name, label, labels)))
    # So that every spelling of a value is in its group.
    groups |= {spelt[label]: group for label, group in groups.items() if spelt.get(label, label) not in groups}
    groups |= {label: groups[one] for label, one in spelt.items() if one in groups and label not in groups}
    if learning.groups_file and (unlisted := sorted(set(spelt.values()) - {MISSING, *groups, *groups.values()})):
        if not set(groups) & set(spelt):
            advice = "Its first column holds the old level, and its second the new one."
            learning.faults.append(("groups", f"the file lists no level of {quoted(name)}. {advice}"))
        learning.notices.append(
            notice(
                "ungrouped-levels",
                f"{learning.groups_file} gives no group for {listed(list(map(quoted, unlisted)))} of {quoted(name)}. "
                "Each stays a level of its own.",
            )
        )
    return groups


def no_level(name: str, label: str, choices: Iterable[str]) -> str:
    return f"{quoted(name)} has no level {quoted(label)}. {suggest_name(label, sorted(choices))}"


def doubts(name: str, levels: Sequence[str]) -> Iterator[Notice]:
    alike = defaultdict(list)
    for level in levels:
        alike[lookalike_key(level)].append(quoted(level))
    if twins := [" and ".join(same) for same in alike.values() if len(same) > 1]:
        yield (
            notice(
                "lookalike-levels",
                f"{quoted(name)} has levels that differ only in case, spacing, accents, punctuation or leading zeros: "
                f"{listed(twins)}. They are fitted apart; join them with `groups` if they are the same.",
            )
        )
    if totals := [quoted(level) for level in levels if len(level) < 40 and TOTALS_LABEL.fullmatch(level)]:
        yield notice(
            "totals-label", f"{quoted(name)} has a level {listed(totals)}. If its rows are subtotals, delete them."
        )
