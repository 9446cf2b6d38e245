"""This module corrects or explains common slips in a config that was typed by hand or pasted from a document."""

import re

import yaml

from ratefit.config.section import LABEL_KEYS
from ratefit.config.spec import KeyPath
from ratefit.errors import quoted

_ANY_SPACE = "[ \u00a0\u2002\u2003\u2007\u2009\u202f\u3000]"
_ZERO_WIDTH_CHARACTER = "[\u200b\u2060\ufeff]"
_CODE_FENCE = r"(?m)^ *```\w* *(?=\r?$)"
# These spaces belong to YAML's syntax: at either end of a line, after one of -:,[{ or before one of #]}.
_SYNTAX_SPACES = rf"(?m)(?:^|(?<=[-:,\[{{])){_ANY_SPACE}+|{_ANY_SPACE}+(?=[#\]}}]|\r?$)"
_TABS_AROUND_VALUE = r"(?m)(?<=:)\t+|\t+(?=#|\r?$)"
_DASH_OR_BULLET = f"(?m)^( *)[\u2013\u2014\u2022]{_ANY_SPACE}"
_IN_CURLY_QUOTES = "[\u201c\u201e](.*)[\u201d\u201c]|\u2018(.*)\u2019"
# A backslash in double quotes gives one of these characters, as in "C:\new".
_ESCAPED_CHARACTER = "[\x00-\x1f\x85\xa0\u2028\u2029]"

_BACKSLASH_ADVICE = (
    "In double quotes a backslash starts an escape: put a Windows path in single quotes, or use forward slashes."
)
# The first pattern that matches the lines of a syntax error gives the advice.
_SYNTAX_ADVICE = {
    r'"[^"]*\\': _BACKSLASH_ADVICE,
    r"[\[,] *#\S": 'A `#` starts a comment. Put a label that starts with one in quotes, as ["#N/A"].',
    r"(?m)^ *\t": "Indent with spaces, not tabs.",
    r"\[[^\"'\]]* in \[": 'Put each condition in quotes: ["Region in [North, South]"].',
    "[\u201c\u201d\u2018\u2019]": "Use straight quotes, not a word processor's curly ones.",
    r"(?m)^ *\w+:\S": "Put a space after each colon.",
}
_GENERAL_SYNTAX_ADVICE = (
    "Check brackets and indentation (spaces, not tabs), and quote text that holds a colon or starts with a symbol."
)


def normalise_text(text: str) -> str:
    """Return YAML text without the invisible characters, code fences, special spaces and bullets that pasting adds.

    Line numbers do not change, and a space inside a label stays as it is.
    """
    text = re.sub(_ZERO_WIDTH_CHARACTER, "", text)
    text = re.sub(_CODE_FENCE, "", text)
    text = re.sub(_SYNTAX_SPACES, lambda match: " " * len(match[0]), text)
    text = re.sub(_TABS_AROUND_VALUE, " ", text)
    return re.sub(_DASH_OR_BULLET, r"\1- ", text)


def intended_value(node: yaml.ScalarNode, key: KeyPath) -> str | list[str]:
    """Return the text of a scalar, allowing for curly quotes and for a list of `missing` codes without its brackets."""
    text = str(node.value)
    is_quoted = bool(node.style)
    if is_quoted:
        return text
    if match := re.fullmatch(_IN_CURLY_QUOTES, text):
        return match[1] or match[2] or ""
    if key[:2] in (("data", "missing"), ("claims", "missing")) and isinstance(key[-1], str) and ", " in text:
        return [text, *text.split(", ")]
    return text


def describe_misreading(node: yaml.ScalarNode, key: KeyPath, lines: list[str]) -> str | None:
    """Return a message if a scalar is valid YAML but does not mean what it seems to, and otherwise None.

    The two cases are a label that starts with `#`, and a Windows path in double quotes.
    """
    line = lines[node.start_mark.line] if node.start_mark.line < len(lines) else ""
    label_as_comment = re.fullmatch(r"\s*(#[^\s,]+)(, *\S+)*\s*(# .*)?", line[node.start_mark.column :])
    takes_labels = not {*LABEL_KEYS, "groups"}.isdisjoint(key)
    if not node.value and not node.style and label_as_comment and takes_labels:
        return f"a `#` starts a comment, so this has no value. Put it in quotes: {quoted(label_as_comment[1])}."
    is_path = key[-1:] in (("data",), ("path",), ("output",), ("groups",))
    if is_path and node.style == '"' and re.search(_ESCAPED_CHARACTER, node.value) and "\\" in line:
        return _BACKSLASH_ADVICE
    return None


def syntax_advice(error: yaml.YAMLError, lines: list[str]) -> str:
    """Return advice on a YAML syntax error, chosen by the text of the lines that the error points to."""
    marks = filter(None, (getattr(error, name, None) for name in ("context_mark", "problem_mark")))
    marked_text = "\n".join(lines[mark.line] for mark in marks if mark.line < len(lines))
    for pattern, advice in _SYNTAX_ADVICE.items():
        if re.search(pattern, marked_text):
            return advice
    return _GENERAL_SYNTAX_ADVICE
