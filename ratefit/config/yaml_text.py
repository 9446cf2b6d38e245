"""This module parses YAML into a tree of text, lists and mappings, and records the line of every key.

Scalars stay as typed, since YAML's own typing would turn the labels NO, 010 and 1.10 into False, 8 and 1.1.
"""

import codecs
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from ratefit import limits
from ratefit.config import pasted
from ratefit.config.spec import ConfigOrigin, KeyPath
from ratefit.errors import RatefitError, quoted

_YAML_LINE_BREAK = "\r\n|[\r\n\x85\u2028\u2029]"


class ParsedYaml(NamedTuple):
    """The contents of a YAML document."""

    tree: Any  # This is None for an empty document.
    origin: ConfigOrigin
    faults: list[str]  # There is one for each key that is given twice.


def read_yaml(path: Path) -> ParsedYaml:
    parsed = parse_yaml(_read_text(path), str(path))
    return parsed._replace(origin=replace(parsed.origin, path=path.resolve()))


def parse_yaml(text: str, name: str) -> ParsedYaml:
    """Return the contents of YAML text, which messages refer to by `name`."""
    text = pasted.normalise_text(text)
    lines = re.split(_YAML_LINE_BREAK, text)
    try:
        _check_tags_and_size(text, name)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        location = f"{name}, line {mark.line + 1}" if mark else name
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        advice = pasted.syntax_advice(error, lines)
        raise RatefitError(f"{location}: this is not valid YAML ({problem}).\n{advice}") from None
    builder = _YamlTreeBuilder(name, lines)
    tree = builder.build(root, ()) if root is not None else None
    return ParsedYaml(tree, ConfigOrigin(name, None, builder.key_lines), builder.faults)


def _read_text(path: Path) -> str:
    """Return the text of a config file, which is in UTF-8, or in UTF-16 with a byte-order mark."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.CONFIG_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise RatefitError(f"{path}: {reason}.\nName a YAML config; `ratefit init --example` writes one.") from None
    if len(content) > limits.CONFIG_BYTES:
        raise RatefitError(f"{path}: a config is limited to {limits.CONFIG_BYTES:,} bytes. Is this the data file?")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise RatefitError(f"{path}, line {line}: this is not UTF-8 text. Save the config as UTF-8.") from None


def _check_tags_and_size(text: str, name: str) -> None:
    """Raise if YAML text has a tag, is nested too deeply or has too many values.

    The check reads the parser's stream of events, so that it can run before anything recursive does.
    """
    depth = 0
    for event_count, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        location = f"{name}, line {event.start_mark.line + 1}" if event.start_mark else name
        if getattr(event, "tag", None) not in (None, "tag:yaml.org,2002:str"):
            raise RatefitError(
                f"{location}: YAML tags are not allowed, as a config never runs code. Remove the `!` part."
            )
        if depth > limits.CONFIG_DEPTH:
            raise RatefitError(f"{location}: nesting is limited to {limits.CONFIG_DEPTH} levels.")
        if event_count > limits.CONFIG_VALUES:
            raise RatefitError(f"{location}: a config is limited to {limits.CONFIG_VALUES:,} values.")


class _YamlTreeBuilder:
    """A converter of YAML nodes to text, lists and mappings, which records the line of each key as it goes."""

    def __init__(self, name: str, text_lines: list[str]) -> None:
        self.name = name
        self.text_lines = text_lines
        self.key_lines: dict[KeyPath, int] = {}
        self.faults: list[str] = []
        self.value_count = 0

    def build(self, node: yaml.Node, key: KeyPath, depth: int = 0) -> Any:
        """Return the value of the node at a key, with aliases expanded. An empty scalar without quotes is None."""
        self.value_count += 1
        if self.value_count > limits.CONFIG_VALUES or depth > limits.CONFIG_DEPTH:
            raise RatefitError(
                f"{self._locate(node)}: aliases expand past the limit of {limits.CONFIG_VALUES:,} values or "
                f"{limits.CONFIG_DEPTH} levels. Write the values out."
            )
        if isinstance(node, yaml.ScalarNode):
            if misreading := pasted.describe_misreading(node, key, self.text_lines):
                raise RatefitError(f"{self._locate(node)}: {misreading}")
            self._check_characters(node)
            is_quoted = bool(node.style)
            return pasted.intended_value(node, key) if node.value or is_quoted else None
        if isinstance(node, yaml.SequenceNode):
            self.key_lines.update({(*key, index): item.start_mark.line + 1 for index, item in enumerate(node.value)})
            return [self.build(item, (*key, index), depth + 1) for index, item in enumerate(node.value)]
        return self._build_mapping(node, key, depth + 1)

    def _build_mapping(self, node: yaml.Node, key: KeyPath, depth: int) -> dict[str, Any]:
        """Return a mapping, in which the keys that are written out override those that `<<` merges in."""
        merged: dict[str, Any] = {}
        written: dict[str, Any] = {}
        for name_node, value_node in node.value:
            if not isinstance(name_node, yaml.ScalarNode):
                raise RatefitError(f"{self._locate(name_node)}: a key must be a word. Put it in quotes.")
            self._check_characters(name_node)
            name = str(pasted.intended_value(name_node, key=()))
            is_quoted = bool(name_node.style)
            if name == "<<" and not is_quoted:
                source_nodes = value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]
                for source_node in source_nodes:
                    source = self._build_merged(source_node, key, depth)
                    if not isinstance(source, dict):
                        raise RatefitError(f"{self._locate(name_node)}: `<<` must refer to a mapping.")
                    merged = source | merged
            elif name in written:
                self.faults.append(
                    f"{self._locate(name_node)}: the key {quoted(name)} is given twice (first on line "
                    f"{self.key_lines[*key, name]}). Keep one."
                )
            else:
                self.key_lines[*key, name] = name_node.start_mark.line + 1
                written[name] = self.build(value_node, (*key, name), depth)
        return merged | written

    def _build_merged(self, node: yaml.Node, key: KeyPath, depth: int) -> Any:
        """Return a value that `<<` merges in. A key that was met earlier overrides it, and so keeps its line."""
        earlier_lines = self.key_lines
        self.key_lines = {}
        value = self.build(node, key, depth)
        for merged_key, line in self.key_lines.items():
            earlier_lines.setdefault(merged_key, line)
        self.key_lines = earlier_lines
        return value

    def _check_characters(self, node: yaml.ScalarNode) -> None:
        """Raise an error if an escape has put a NUL or a surrogate in a scalar's text."""
        if any(character == "\0" or "\ud800" <= character <= "\udfff" for character in node.value):
            raise RatefitError(f"{self._locate(node)}: this escape is not a character. Remove it.")

    def _locate(self, node: yaml.Node) -> str:
        return f"{self.name}, line {node.start_mark.line + 1}"
