"""This module holds the config's statement of which file to read, and how."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

READING_KEYS = (
    "sheet",
    "encoding",
    "separator",
    "widths",
    "decimal",
    "date_order",
    "date_origin",
    "century_start",
    "time_zone",
    "header_row",
    "footer_rows",
)

# The codes that stand for a missing value: one tuple for every column, or a tuple for each named column.
MissingCodes = tuple[str, ...] | dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class DataSpec:
    """A path, folder or glob, with the reading keys that override what the reader detects. None means "detect it"."""

    path: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    widths: list[int] | dict[str, int] | None = None  # by name if the file has no header
    decimal: str | None = None
    date_order: str | None = None
    date_origin: str | None = None
    century_start: int | dict[str, int] | None = None  # for every column, or by column
    time_zone: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    missing: MissingCodes = ()
    folder: Path = Path()  # A relative path starts from here.
    fallback: "DataSpec | None" = None  # The training file's keys, which decide whatever this file leaves ambiguous.

    @classmethod
    def from_config(cls, keys: Mapping[str, Any], folder: Path) -> "DataSpec":
        """Return the specification for the keys under `data`, in a config that lies in `folder`."""
        declared = keys.get("missing", ())
        missing: MissingCodes
        if isinstance(declared, Mapping):
            missing = {column: tuple(map(str.strip, codes)) for column, codes in declared.items()}
        else:
            missing = tuple(map(str.strip, declared))
        return cls(**{**keys, "missing": missing}, folder=folder)
