"""Arguments and options that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratefit.errors import RatefitError
from ratefit.reading.spec import READING_KEYS

Format = StrEnum("Format", "table csv json")
Decimal = StrEnum("Decimal", {"point": ".", "comma": ","})


ConfigArgument = Annotated[Path, Argument(metavar="CONFIG", help="The YAML config.")]
RunArgument = Annotated[
    Path | None, Argument(metavar="[RUN]", help="A run folder, or its config. Default: the last run fitted here.")
]
FormatOption = Annotated[Format, Option("--format", help="How to print the table.")]
ModelsOption = Annotated[list[str] | None, Option("--model", metavar="NAME", help="A model to use; can be repeated.")]

Sheet = Annotated[str | None, Option(help="The workbook's sheet.")]
Encoding = Annotated[str | None, Option(help="The file's encoding, such as cp1250.")]
Separator = Annotated[str | None, Option(help="The file's separator: one character, or tab.")]
DecimalMark = Annotated[Decimal | None, Option("--decimal", help="The file's decimal mark.")]
HeaderRow = Annotated[int | None, Option(min=1, max=10**6, help="The line or row of the header.")]
FooterRows = Annotated[int | None, Option(min=0, max=1000, help="Rows at the end that are not records.")]


@contextmanager
def reading(*values: object) -> Iterator[dict[str, object]]:
    """Those six options as reading keys. The reader's messages name a key, so say which option does the same."""
    try:
        yield {key: value and str(value) for key, value in zip(READING_KEYS, values, strict=True)}
    except RatefitError as error:
        options = [f"--{key.replace('_', '-')}" for key in READING_KEYS if f"`{key}" in str(error)]
        if not options:
            raise
        raise RatefitError(f"{error}\nFor a file named on the command line, use {' and '.join(options)}.") from None
