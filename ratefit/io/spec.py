"""Which file to read, and how."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

READING_KEYS = ("sheet", "encoding", "separator", "decimal", "date_order", "header_row", "footer_rows")

MissingCodes = tuple[str, ...] | dict[str, tuple[str, ...]]  # codes for no value: in every column, or by column


@dataclass(frozen=True)
class DataSpec:
    """A path or glob, and whatever overrules the reader's detection."""

    path: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    missing: MissingCodes = ()
    folder: Path = Path()
    fallback: "DataSpec | None" = None  # settles what this file leaves open, as it was settled for the training file

    @classmethod
    def from_config(cls, keys: Mapping[str, Any], folder: Path) -> "DataSpec":
        """From the keys under `data`."""
        given = keys.get("missing", ())
        missing: MissingCodes = tuple(map(str.strip, given))
        if isinstance(given, Mapping):
            missing = {column: tuple(map(str.strip, codes)) for column, codes in given.items()}
        return cls(**{**keys, "missing": missing}, folder=folder)
