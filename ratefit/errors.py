"""The one exception ratefit raises on purpose, and the wording its messages share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral


class RatefitError(Exception):
    """The command line, config, data or run folder is wrong. The message says where, and what to try."""


class ClusterFault(RatefitError):
    """The workers failed, and not a model or a file. A job must not pass over it as it may those."""


def quoted(text: object) -> str:
    """A user's word inside a message, cut short if it is long."""
    word = str(text)
    return f'"{word if len(word) <= 60 else word[:57] + "..."}"'


def listed(words: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most:,} more"


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}" + ("" if number == 1 else "s")


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest valid name, or else lists them."""
    by_fold = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold()[:200], by_fold, n=1)
    if close:
        return f"Did you mean {quoted(by_fold[close[0]])}?"
    return f"Choose from: {listed(list(by_fold.values()), 20)}." if by_fold else ""


def raise_together(problems: Sequence[str]) -> None:
    distinct = list(dict.fromkeys(problems))
    if len(distinct) > 25:
        distinct[25:] = [f"... and {counted(len(distinct) - 25, 'more problem')}."]
    if distinct:
        raise RatefitError("\n".join(distinct))


def check_within(flag: str, value: int, least: int, limit: int, whole: bool = False) -> None:
    if (whole and not isinstance(value, Integral)) or not least <= value <= limit:
        kind = "a whole number " * whole
        raise RatefitError(f"--{flag} must be {kind}from {least} to the limit of {limit:,}; it is {value}.")
