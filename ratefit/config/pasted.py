"""A config as people type it, or paste it from a web page or a word processor."""

import re

import yaml

from ratefit.config.schema import LABEL_KEYS
from ratefit.config.spec import KeyPath
from ratefit.errors import quoted

_ODD_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000"
_SLASHES = "In double quotes a backslash starts an escape: put a Windows path in single quotes, or use forward slashes."


def tidied(text: str) -> str:
    """With what pasting adds made plain, line for line. A space inside a label stays as it is."""
    text = re.sub("[\u200b\u2060\ufeff]", "", text)
    text = re.sub(r"(?m)^ *```\w* *(?=\r?$)", "", text)
    run = f"[ {_ODD_SPACES}]+"
    text = re.sub(rf"(?m)(?:^|(?<=[-:,\[{{])){run}|{run}(?=[#\]}}]|\r?$)", lambda match: " " * len(match[0]), text)
    text = re.sub(r"(?m)(?<=:)\t+|\t+(?=#|\r?$)", " ", text)
    return re.sub(f"(?m)^( *)[\u2013\u2014\u2022][ {_ODD_SPACES}]", r"\1- ", text)


def meant(node: yaml.ScalarNode, key: KeyPath) -> str | list[str]:
    text = str(node.value)
    if not node.style:
        if match := re.fullmatch("[\u201c\u201e](.*)[\u201d\u201c]|\u2018(.*)\u2019", text):
            return match[1] or match[2] or ""
        if key[:2] in (("data", "missing"), ("claims", "missing")) and isinstance(key[-1], str) and ", " in text:
            return [text, *text.split(", ")]  # a list without its brackets
    return text


def slip(node: yaml.ScalarNode, key: KeyPath, lines: list[str]) -> str | None:
    """What is valid YAML, but does not mean what it seems to."""
    line = lines[node.start_mark.line] if node.start_mark.line < len(lines) else ""
    comment = re.fullmatch(r"\s*(#[^\s,]+)(, *\S+)*\s*(# .*)?", line[node.start_mark.column :])
    if not node.value and not node.style and comment and {*LABEL_KEYS, "groups"} & set(key):
        return f"a `#` starts a comment, so this has no value. Put it in quotes: {quoted(comment[1])}."
    is_path = key[-1:] in (("data",), ("path",), ("output",), ("groups",))
    if is_path and node.style == '"' and re.search("[\x00-\x1f\x85\xa0\u2028\u2029]", node.value) and "\\" in line:
        return _SLASHES
    return None


def syntax_advice(error: yaml.YAMLError, lines: list[str]) -> str:
    marks = filter(None, (getattr(error, name, None) for name in ("context_mark", "problem_mark")))
    near = "\n".join(lines[mark.line] for mark in marks if mark.line < len(lines))
    causes = {
        r'"[^"]*\\': _SLASHES,
        r"[\[,] *#\S": 'A `#` starts a comment. Put a label that starts with one in quotes, as ["#N/A"].',
        r"(?m)^ *\t": "Indent with spaces, not tabs.",
        r"\[[^\"'\]]* in \[": 'Put each condition in quotes: ["Region in [North, South]"].',
        "[\u201c\u201d\u2018\u2019]": "Use straight quotes, not a word processor's curly ones.",
        r"(?m)^ *\w+:\S": "Put a space after each colon.",
    }
    usual = (
        "Check brackets and indentation (spaces, not tabs), and quote text that holds a colon or starts with a symbol."
    )
    return next((advice for pattern, advice in causes.items() if re.search(pattern, near)), usual)
