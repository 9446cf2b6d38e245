"""Turns the labels in a column into a factor's levels: one spelling is chosen for each value, and then its group."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ratefit.errors import listed, quoted, suggest_name
from ratefit.io.layout import TOTALS_LABEL
from ratefit.io.parse.spelling import LabelMatcher, lookalike_key, standard_spelling
from ratefit.notices import Notice, notice
from ratefit.terms.base import LearningContext

MISSING = "missing"  # the level of empty cells, under `on_missing: level`
_TOTALS_LABEL_LENGTH = 40  # characters; only a shorter level may be the label of a subtotal


def label_sort_key(label: str) -> tuple[Any, ...]:
    """Return a key for natural order: numbers by size, words alphabetically, and `missing` last."""
    # The pieces alternate between text and numbers, and start with text.
    pieces = re.split(r"((?:^-)?\d+(?:\.\d+)?)", standard_spelling(label).casefold())
    return label == MISSING, [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)], label


def choose_spellings(name: str, labels: Iterable[str], learning: LearningContext) -> dict[str, str]:
    """Return, for each label, the one label that stands for all the spellings of its value, such as 1 and 1.0.

    The standard spelling is preferred, and then the shortest. A value with several spellings gets a notice.
    """
    spellings_by_value = defaultdict(list)
    for label in sorted(labels, key=lambda label: (label != standard_spelling(label), len(label), label)):
        spellings_by_value[standard_spelling(label)].append(label)
    merged = [" and ".join(map(quoted, spellings)) for spellings in spellings_by_value.values() if len(spellings) > 1]
    if merged:
        message = f"{quoted(name)} spells a value in two ways, which are fitted as one level: {listed(merged)}."
        learning.notices.append(notice("two-spellings", message))
    return {label: spellings[0] for spellings in spellings_by_value.values() for label in spellings}


def match_groups_to_data(
    name: str,
    declared_groups: Mapping[str, str],
    chosen_spellings: Mapping[str, str],
    all_labels: set[str],
    learning: LearningContext,
) -> dict[str, str]:
    """Return the group of each label, with the declared labels respelt as the data spells them.

    `chosen_spellings` covers the rows in use, and `all_labels` also the rows that were set aside. A declared label
    that the data lacks is a fault, unless it comes from a file of groups, which may list more labels than one book has.
    """
    used_labels = LabelMatcher(chosen_spellings.values())
    known_labels = LabelMatcher(all_labels)
    find_in_data = used_labels.find_certain if learning.groups_file else used_labels.find_typed
    groups = {}
    for label, group in declared_groups.items():
        data_label = label if label in chosen_spellings else find_in_data(label)
        if data_label is None or data_label in declared_groups:
            groups[label] = group
        else:
            groups[data_label] = group
        if data_label is None and known_labels.find_typed(label) is None and not learning.groups_file:
            learning.faults.append(("groups", no_level_message(name, label, all_labels)))
    groups = _with_all_spellings(groups, chosen_spellings)
    if learning.groups_file:
        _check_groups_file(name, groups, chosen_spellings, learning)
    return groups


def _with_all_spellings(groups: Mapping[str, str], chosen_spellings: Mapping[str, str]) -> dict[str, str]:
    """Return the groups, extended so that every spelling of a grouped value is in that value's group."""
    extended = dict(groups)
    for label, group in groups.items():
        if chosen_spellings.get(label, label) not in groups:
            extended[chosen_spellings[label]] = group
    for label, spelling in chosen_spellings.items():
        if spelling in extended and label not in extended:
            extended[label] = extended[spelling]
    return extended


def _check_groups_file(
    name: str, groups: Mapping[str, str], chosen_spellings: Mapping[str, str], learning: LearningContext
) -> None:
    """Add a notice if the file of groups leaves out some of the data's labels, and a fault if it lists none."""
    ungrouped = sorted(set(chosen_spellings.values()) - {MISSING, *groups, *groups.values()})
    if not ungrouped:
        return
    if not set(groups) & set(chosen_spellings):
        advice = "Its first column holds the old level, and its second the new one."
        learning.faults.append(("groups", f"the file lists no level of {quoted(name)}. {advice}"))
    learning.notices.append(
        notice(
            "ungrouped-levels",
            f"The file of groups gives no group for {listed(list(map(quoted, ungrouped)))} of {quoted(name)}. "
            f"Each stays a level of its own. To group them, add them to `{learning.groups_file}`.",
        )
    )


def no_level_message(name: str, label: str, choices: Iterable[str]) -> str:
    return f"{quoted(name)} has no level {quoted(label)}. {suggest_name(label, sorted(choices))}"


def suspect_level_notices(name: str, levels: Sequence[str]) -> Iterator[Notice]:
    """Yield notices of levels that look like misspellings of one another, or like the labels of subtotals."""
    levels_by_appearance = defaultdict(list)
    for level in levels:
        levels_by_appearance[lookalike_key(level)].append(quoted(level))
    if lookalikes := [" and ".join(similar) for similar in levels_by_appearance.values() if len(similar) > 1]:
        yield notice(
            "lookalike-levels",
            f"{quoted(name)} has levels that differ only in case, spacing, accents, punctuation or leading zeros: "
            f"{listed(lookalikes)}. They are fitted apart; join them with `groups` if they are the same.",
        )
    totals = [quoted(level) for level in levels if len(level) < _TOTALS_LABEL_LENGTH and TOTALS_LABEL.fullmatch(level)]
    if totals:
        yield notice(
            "totals-label", f"{quoted(name)} has a level {listed(totals)}. If its rows are subtotals, delete them."
        )
