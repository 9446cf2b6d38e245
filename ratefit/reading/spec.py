"""Which file to read, and how."""

from dataclasses import dataclass
from pathlib import Path

READING_KEYS = ("sheet", "encoding", "separator", "decimal", "header_row", "footer_rows")


@dataclass(frozen=True)
class DataSpec:
    """A path or glob, and whatever overrules the reader's detection."""

    path: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    missing: tuple[str, ...] = ()
    folder: Path = Path()
    fallback: "DataSpec | None" = None  # settles what this file leaves open, as it was settled for the training file
