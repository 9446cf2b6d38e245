"""The one exception ratefit raises on purpose, and the wording its messages share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral
from types import MappingProxyType
from typing import Any

from ratefit.wording import argument


class RatefitError(Exception):
    """The command line, config, data or run folder is wrong. The message says where, and what to try."""

    # What the message is about, for code that can mend the fault and must not depend on its wording.
    _reading_keys: Sequence[str] = ()  # that its advice names
    _columns: Mapping[str, str] = MappingProxyType({})  # what is wrong with each


def reading_error(message: str, *keys: str, columns: Mapping[str, str] | None = None) -> RatefitError:
    """Return the error for a file that cannot be read, with the reading keys and the columns that it names."""
    error = RatefitError(message)
    error._reading_keys, error._columns = keys, dict(columns or {})
    return error


def advised_keys(error: RatefitError) -> Sequence[str]:
    return error._reading_keys


def faulty_columns(error: RatefitError) -> Mapping[str, str]:
    return error._columns


def with_message(error: RatefitError, message: str) -> RatefitError:
    """Return the same fault under another message."""
    return reading_error(message, *error._reading_keys, columns=error._columns)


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


def suggest_name(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest valid name, or else lists them."""
    by_fold = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold()[:200], by_fold, n=1)
    if close:
        return f"Did you mean {quoted(by_fold[close[0]])}?"
    return f"Choose from: {listed(list(by_fold.values()), 20)}." if by_fold else ""


def pydantic_requirement(fault: Mapping[str, Any]) -> str:
    """Return what one of pydantic's faults asks of a value, as in "should be greater than 0"."""
    _subject, _, requirement = str(fault["msg"]).partition(" ")
    for bound in fault.get("ctx", {}).values():
        if isinstance(bound, float):  # pydantic writes 1e-30 with every one of its zeros
            requirement = re.sub(r"[\d.]{20,}$", f"{bound:g}", requirement)
    return requirement.replace(" after validation", "")


def raise_together(problems: Sequence[str]) -> None:
    distinct = list(dict.fromkeys(problems))
    if len(distinct) > 25:
        distinct[25:] = [f"... and {counted(len(distinct) - 25, 'more problem')}."]
    if distinct:
        raise RatefitError("\n".join(distinct))


def check_within(name: str, value: int, least: int, limit: int, whole: bool = False) -> None:
    """Raise unless the argument of that name is within its limits."""
    if (whole and not isinstance(value, Integral)) or not least <= value <= limit:
        kind = "a whole number " if whole else ""
        raise RatefitError(f"{argument(name)} must be {kind}from {least} to the limit of {limit:,}; it is {value}.")
