"""YAML text to a tree of text, lists and mappings, with the line of every key.

Scalars stay as typed, since YAML's own typing would turn the labels NO, 010 and 1.10 into False, 8 and 1.1.
"""

import codecs
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from ratefit import limits
from ratefit.config import pasted
from ratefit.config.spec import ConfigOrigin, KeyPath
from ratefit.errors import RatefitError, quoted


def read_yaml(path: Path) -> tuple[Any, ConfigOrigin, list[str]]:
    """The tree, its origin, and any keys given twice."""
    tree, origin, problems = parse_yaml(_read_text(path), str(path))
    return tree, replace(origin, path=path.resolve()), problems


def parse_yaml(text: str, name: str) -> tuple[Any, ConfigOrigin, list[str]]:
    text = pasted.tidied(text)
    lines = re.split("\r\n|[\r\n\x85\u2028\u2029]", text)
    try:
        _screen(text, name)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{name}, line {mark.line + 1}" if mark else name
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        advice = pasted.syntax_advice(error, lines)
        raise RatefitError(f"{where}: this is not valid YAML ({problem}).\n{advice}") from None
    builder = _Builder(name, lines)
    tree = builder.build(root, ()) if root is not None else None
    return tree, ConfigOrigin(name, None, builder.lines), builder.problems


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.CONFIG_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise RatefitError(f"{path}: {reason}.\nName a YAML config; `ratefit init --example` writes one.") from None
    if len(raw) > limits.CONFIG_BYTES:
        raise RatefitError(f"{path}: a config is limited to {limits.CONFIG_BYTES:,} bytes. Is this the data file?")
    try:
        return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise RatefitError(f"{path}, line {line}: this is not UTF-8 text. Save the config as UTF-8.") from None


def _screen(text: str, name: str) -> None:
    """Refuse tags and deep nesting from the event stream, before anything recursive runs."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        where = f"{name}, line {event.start_mark.line + 1}" if event.start_mark else name
        if getattr(event, "tag", None) not in (None, "tag:yaml.org,2002:str"):
            raise RatefitError(f"{where}: YAML tags are not allowed, as a config never runs code. Remove the `!` part.")
        if depth > limits.CONFIG_DEPTH:
            raise RatefitError(f"{where}: nesting is limited to {limits.CONFIG_DEPTH} levels.")
        if count > limits.CONFIG_VALUES:
            raise RatefitError(f"{where}: a config is limited to {limits.CONFIG_VALUES:,} values.")


class _Builder:
    def __init__(self, name: str, text: list[str]) -> None:
        self.name, self.text = name, text
        self.lines: dict[KeyPath, int] = {}
        self.problems: list[str] = []
        self.values = 0

    def build(self, node: yaml.Node, key: KeyPath, depth: int = 0) -> Any:
        self.values += 1
        if self.values > limits.CONFIG_VALUES or depth > limits.CONFIG_DEPTH:
            raise RatefitError(
                f"{self._at(node)}: aliases expand past the limit of {limits.CONFIG_VALUES:,} values or "
                f"{limits.CONFIG_DEPTH} levels. Write the values out."
            )
        if isinstance(node, yaml.ScalarNode):
            if slip := pasted.slip(node, key, self.text):
                raise RatefitError(f"{self._at(node)}: {slip}")
            return pasted.meant(node, key) if self._text(node) or node.style else None
        if isinstance(node, yaml.SequenceNode):
            self.lines.update({(*key, index): item.start_mark.line + 1 for index, item in enumerate(node.value)})
            return [self.build(item, (*key, index), depth + 1) for index, item in enumerate(node.value)]
        return self._mapping(node, key, depth + 1)

    def _mapping(self, node: yaml.Node, key: KeyPath, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name, value in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise RatefitError(f"{self._at(name)}: a key must be a word. Put it in quotes.")
            word = self._text(name) and str(pasted.meant(name, ()))
            if word == "<<" and not name.style:
                for part in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    shared = self.build(part, key, depth)
                    if not isinstance(shared, dict):
                        raise RatefitError(f"{self._at(name)}: `<<` must refer to a mapping.")
                    merged = shared | merged
            elif word in own:
                twice = f"the key {quoted(word)} is given twice (first on line {self.lines[*key, word]})"
                self.problems.append(f"{self._at(name)}: {twice}. Keep one.")
            else:
                self.lines[*key, word] = name.start_mark.line + 1
                own[word] = self.build(value, (*key, word), depth)
        return merged | own

    def _text(self, node: yaml.ScalarNode) -> str:
        if any(letter == "\0" or "\ud800" <= letter <= "\udfff" for letter in node.value):
            raise RatefitError(f"{self._at(node)}: this escape is not a character. Remove it.")
        return str(node.value)

    def _at(self, node: yaml.Node) -> str:
        return f"{self.name}, line {node.start_mark.line + 1}"
