"""Arguments and options that several commands share."""

from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ratefit
from ratefit.cli.console import flag_for_argument
from ratefit.errors import RatefitError, advised_keys

OutputFormat = StrEnum("OutputFormat", "table csv json")
DecimalMarkChoice = StrEnum("DecimalMarkChoice", {"point": ".", "comma": ","})
DateOrderChoice = StrEnum("DateOrderChoice", "dmy mdy ymd")


ConfigArgument = Annotated[Path, Argument(metavar="CONFIG", help="The YAML config.")]
RunArgument = Annotated[
    Path | None, Argument(metavar="[RUN]", help="A run folder, or its config. Default: the last run fitted here.")
]
FormatOption = Annotated[OutputFormat, Option("--format", help="How to print the table.")]
ModelsOption = Annotated[list[str] | None, Option("--model", metavar="NAME", help="A model to use; can be repeated.")]
ByOption = Annotated[
    list[str] | None, Option("--by", metavar="COLUMN", help="Any column of the file; can be repeated.")
]
ThreadsOption = Annotated[int | None, Option(metavar="N", help="Threads to use. Default: every core.")]
SchedulerOption = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler, or `local`.")]
TariffOption = Annotated[str | None, Option(metavar="NAME", help="The tariff's model. Default: the run's own.")]

_READING = {
    "sheet": Annotated[str | None, Option(help="The workbook's sheet.")],
    "encoding": Annotated[str | None, Option(help="The file's encoding, such as cp1250.")],
    "separator": Annotated[str | None, Option(help="The file's separator: one character, or tab.")],
    "decimal": Annotated[DecimalMarkChoice | None, Option(help="The file's decimal mark.")],
    "date_order": Annotated[DateOrderChoice | None, Option(help="The order of day, month and year in its dates.")],
    "header_row": Annotated[int | None, Option(min=1, max=10**6, help="The line or row of the header.")],
    "footer_rows": Annotated[int | None, Option(min=0, max=1000, help="Rows at the end that are not records.")],
}
ReadingFlags = dict[str, object] | None


def load_run_or_model(run: Path | None) -> "ratefit.Run":
    """For a command that one model file can serve too."""
    return ratefit.load_model(run) if run and run.suffix.lower() == ".json" and run.is_file() else ratefit.load(run)


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the reading keys as options, and hand them to the command together as `reading`."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        reading = {key: (value := arguments.pop(key)) and str(value) for key in _READING}
        try:
            command(**arguments, reading=reading)
        except RatefitError as error:
            # The reader's messages name config keys, so say which option does the same.
            if options := " and ".join(flag_for_argument(key) for key in _READING if key in advised_keys(error)):
                raise RatefitError(f"{error}\nFor a file named on the command line, use {options}.") from None
            raise

    own = [each for each in signature(command).parameters.values() if each.name != "reading"]
    more = [Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=kind) for key, kind in _READING.items()]
    vars(run)["__signature__"] = Signature([*own, *more])
    return run
