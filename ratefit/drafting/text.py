"""This module writes single lines of YAML for a draft, each of which may end in a comment with its reason."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ratefit.messages import escape_controls
from ratefit.values import plain_number

# Other YAML parsers would read these texts as null, a boolean or a number, so they are written in quotes.
_NON_TEXT_SCALAR = r"(?i)null|true|false|yes|no|on|off|y|n|[-+.\d][-+.\d_:e]*"


class WhereEntry(NamedTuple):
    """A condition under `where`, with the reason for it."""

    condition: str
    reason: str


def yaml_line(key: str, value: Any, reason: str = "", indent: int = 0) -> str:
    line = f"{' ' * indent}{_flow_style(key)}: {_flow_style(value)}"
    return f"{line}   {yaml_comment(reason)}" if reason else line


def yaml_comment(text: str) -> str:
    """Return text as a comment, with anything that would end the line escaped or replaced."""
    return "# " + re.sub("[\u2028\u2029]", " ", escape_controls(text))


def where_lines(entries: Iterable[WhereEntry], indent: int = 0) -> list[str]:
    """Return the key `where` and a line for each condition, or no lines if there is no condition."""
    margin = " " * indent
    lines = [f"{margin}  - {_flow_style(condition)}   {yaml_comment(reason)}" for condition, reason in entries]
    return [f"{margin}where:", *lines] if lines else []


def name_in_condition(name: str) -> str:
    """Return a column's name as a `where` condition needs it, in backticks unless it is a single word."""
    return name if re.fullmatch(r"\w+", name) else f"`{name}`"


def _flow_style(value: Any) -> str:
    """Return a value in YAML's flow style, which puts lists and mappings on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_flow_style(key)}: {_flow_style(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_flow_style, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return plain_number(value)
    if re.fullmatch(r"[\w./][\w./-]*", value) and not re.fullmatch(_NON_TEXT_SCALAR, value):
        return value
    # JSON's own escapes would split a character beyond U+FFFF in two, which YAML does not allow.
    return "".join(
        character if character.isprintable() else f"\\U{ord(character):08X}"
        for character in json.dumps(value, ensure_ascii=False)
    )
