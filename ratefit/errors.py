"""The exception that ratefit raises for wrong input, and the phrases that its messages share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral
from types import MappingProxyType
from typing import Any

from ratefit.wording import argument

_MAX_QUOTED_CHARACTERS = 60
_MAX_PROBLEMS_SHOWN = 25


class RatefitError(Exception):
    """The command line, config, data or run folder is wrong. The message says where, and what to try."""

    # These say what the message is about, so that code which can mend the fault need not parse its wording.
    _reading_keys: Sequence[str] = ()  # the reading keys, such as `decimal`, that the message advises
    _columns: Mapping[str, str] = MappingProxyType({})  # what is wrong with each column that the message names


def reading_error(message: str, *keys: str, columns: Mapping[str, str] | None = None) -> RatefitError:
    """Return the error for a file that cannot be read, with the reading keys and the columns that it names."""
    error = RatefitError(message)
    error._reading_keys = keys
    error._columns = dict(columns or {})
    return error


def advised_keys(error: RatefitError) -> Sequence[str]:
    """Return the reading keys that an error's message advises the user to set."""
    return error._reading_keys


def faulty_columns(error: RatefitError) -> Mapping[str, str]:
    """Return what is wrong with each column that an error's message names."""
    return error._columns


def with_message(error: RatefitError, message: str) -> RatefitError:
    """Return an error about the same keys and columns, with another message."""
    return reading_error(message, *error._reading_keys, columns=error._columns)


class ClusterFault(RatefitError):
    """A failure of the Dask cluster. A job may go on without a failed model or an optional file, but not after this."""


def quoted(text: object) -> str:
    """Return a user's text in double quotes for a message, cut short if it is long."""
    word = str(text)
    if len(word) > _MAX_QUOTED_CHARACTERS:
        word = word[: _MAX_QUOTED_CHARACTERS - 3] + "..."
    return f'"{word}"'


def listed(words: Sequence[str], most: int = 12) -> str:
    """Return the first `most` words joined by commas, with a count of any others, as in "a, b and 3 more"."""
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most:,} more"


def counted(number: float, noun: str) -> str:
    """Return a number with its noun in the singular or the plural, as in "1 row" and "1,200 rows"."""
    return f"{number:,.0f} {noun}" + ("" if number == 1 else "s")


def suggest_name(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the valid name closest to a misspelt one, or lists the names if none is close."""
    choice_by_lower_case = {choice.casefold(): choice for choice in choices}
    close_matches = get_close_matches(word.casefold()[:200], choice_by_lower_case, n=1)
    if close_matches:
        return f"Did you mean {quoted(choice_by_lower_case[close_matches[0]])}?"
    if not choice_by_lower_case:
        return ""
    return f"Choose from: {listed(list(choice_by_lower_case.values()), 20)}."


def pydantic_requirement(fault: Mapping[str, Any]) -> str:
    """Return what one of pydantic's validation errors asks of a value, as in "should be greater than 0"."""
    _subject, _, requirement = str(fault["msg"]).partition(" ")
    for bound in fault.get("ctx", {}).values():
        if isinstance(bound, float):  # pydantic writes 1e-30 with every one of its zeros
            requirement = re.sub(r"[\d.]{20,}$", f"{bound:g}", requirement)
    return requirement.replace(" after validation", "")


def raise_together(problems: Sequence[str]) -> None:
    """Raise one error that lists the distinct problems, if there are any, so that a user can mend them all at once."""
    distinct = list(dict.fromkeys(problems))
    if len(distinct) > _MAX_PROBLEMS_SHOWN:
        not_shown = counted(len(distinct) - _MAX_PROBLEMS_SHOWN, "more problem")
        distinct[_MAX_PROBLEMS_SHOWN:] = [f"... and {not_shown}."]
    if distinct:
        raise RatefitError("\n".join(distinct))


def check_within(name: str, value: int, least: int, limit: int, is_integer: bool = False) -> None:
    """Raise unless the argument called `name` is from `least` to `limit`, and is an integer if `is_integer` is set."""
    if (is_integer and not isinstance(value, Integral)) or not least <= value <= limit:
        kind = "a whole number " if is_integer else ""
        raise RatefitError(f"{argument(name)} must be {kind}from {least} to the limit of {limit:,}; it is {value}.")
