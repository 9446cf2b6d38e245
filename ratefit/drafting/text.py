"""A draft as YAML, with a comment beside each choice."""

import json
import re
from collections.abc import Mapping
from typing import Any

from ratefit.messages import escape_controls
from ratefit.values import plain_number

# Any other program's YAML would take these for something other than text.
_TYPED = r"(?i)null|true|false|yes|no|on|off|y|n|[-+.\d][-+.\d_:e]*"


def line(key: str, value: Any, reason: str = "", indent: int = 0) -> str:
    return f"{' ' * indent}{flow(key)}: {flow(value)}" + (f"   {comment(reason)}" if reason else "")


def comment(text: str) -> str:
    return "# " + re.sub("[\u2028\u2029]", " ", escape_controls(text))


def flow(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{flow(key)}: {flow(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(flow, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return plain_number(value)
    plain = re.fullmatch(r"[\w./][\w./-]*", value) and not re.fullmatch(_TYPED, value)
    return value if plain else json.dumps(value, ensure_ascii=not value.isprintable())


def in_condition(name: str) -> str:
    return name if re.fullmatch(r"\w+", name) else f"`{name}`"
