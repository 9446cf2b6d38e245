"""Define the arguments and options that several commands share."""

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
TariffOption = Annotated[
    str | None, Option(metavar="NAME", help="The model to price with. Default: the run's selected model.")
]
ByOption = Annotated[
    list[str] | None,
    Option("--by", metavar="COLUMN", help="Break the result down by any column of the data; can be repeated."),
]
RunFolderOption = Annotated[Path | None, Option(metavar="DIR", help="The run folder, in place of the config's.")]
DataFileOption = Annotated[str | None, Option(metavar="FILE", help="The data file, in place of the config's.")]
ClaimsFileOption = Annotated[str | None, Option(metavar="FILE", help="The claims file, in place of the config's.")]
AsOfOption = Annotated[
    str | None, Option(metavar="DATE", help="The date at which the new data's claims are valued. Default: the fit's.")
]
IndicatedOption = Annotated[
    bool, Option("--indicated", help="Use the model's own rates, in place of the selected ones.")
]
ThreadsOption = Annotated[int | None, Option(metavar="N", help="The number of threads. Default: one for each core.")]
SchedulerOption = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on a Dask cluster: the address of its scheduler, or `local`.")
]

_READING_OPTIONS = {
    "sheet": Annotated[str | None, Option(help="The sheet to read, if the file is a workbook.")],
    "encoding": Annotated[str | None, Option(help="The file's encoding, such as cp1250.")],
    "separator": Annotated[str | None, Option(help="The file's separator: one character, or tab.")],
    "widths": Annotated[str | None, Option(help="The widths of the columns of fixed-width text, as in 8,15,10.")],
    "decimal": Annotated[DecimalMarkChoice | None, Option(help="The file's decimal mark.")],
    "date_order": Annotated[
        DateOrderChoice | None, Option(help="The order of day, month and year in the file's dates.")
    ],
    "date_origin": Annotated[
        str | None, Option(help="The origin of dates that count days: a date, or a name such as sas or r.")
    ],
    "century_start": Annotated[int | None, Option(help="The first year that a two-digit year can stand for.")],
    "time_zone": Annotated[str | None, Option(help="The local zone of times that are in UTC, such as Europe/Paris.")],
    "header_row": Annotated[int | None, Option(min=1, max=10**6, help="The number of the header's line or row.")],
    "footer_rows": Annotated[
        int | None, Option(min=0, max=1000, help="The number of rows at the end that are not records.")
    ],
}
ReadingFlags = dict[str, object] | None  # the values of those options, by reading key


def load_run_or_model(path: Path | None) -> "ratefit.Run":
    """Open a run, or else a model file or a rating plan, for a command that can work with any of them."""
    if path and path.suffix.lower() == ".json" and path.is_file():
        return ratefit.load_model(path)
    return ratefit.load(path)


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command an option for each reading key, and pass their values to it together as `reading`."""

    @wraps(command)
    def run_command(**arguments: Any) -> None:
        """Collect the reading options, and run the command."""
        values = {key: arguments.pop(key) for key in _READING_OPTIONS}
        # The values go on as text, like those of a config. None and 0 stay as they are.
        reading = {key: str(value) if value else value for key, value in values.items()}
        try:
            command(**arguments, reading=reading)
        except RatefitError as error:
            # The reader's advice names config keys, so add the options that do the same.
            flags = [flag_for_argument(key) for key in _READING_OPTIONS if key in advised_keys(error)]
            if not flags:
                raise
            raise RatefitError(f"{error}\nFor a file named on the command line, use {' and '.join(flags)}.") from None

    # Typer builds a command's options from its signature.
    parameters = [parameter for parameter in signature(command).parameters.values() if parameter.name != "reading"]
    for key, annotation in _READING_OPTIONS.items():
        parameters.append(Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    vars(run_command)["__signature__"] = Signature(parameters)
    return run_command
