"""A `Fault` counts the rows that share a problem, block by block, so that one message can report them all."""

from dataclasses import dataclass, replace

from ratefit.errors import counted, reading_error
from ratefit.notices import Notice, notice

MAX_LINES_LISTED = 10
_MAX_FAULTS_SHOWN = 10


@dataclass(frozen=True)
class Fault:
    """A problem that some rows share, described by the first such row. It becomes an error or a notice."""

    location: str  # the file, line and column of the first row
    problem: str
    advice: str
    row_count: int
    column: str = ""
    reading_key: str | None = None  # the reading key that the advice names
    lines: tuple[str, ...] = ()  # the line numbers of the first few rows, if the user must look at every one

    def __add__(self, later: "Fault") -> "Fault":
        lines = (*self.lines, *later.lines)[:MAX_LINES_LISTED]
        return replace(self, row_count=self.row_count + later.row_count, lines=lines)

    @property
    def description(self) -> str:
        """The problem and its number of rows, without the location and the advice."""
        rows = counted(self.row_count, "such row")
        if len(self.lines) > 1:
            rows += f", at {', '.join(self.lines)}"
            if self.row_count > len(self.lines):
                rows += " ..."
        return f"{self.problem} ({rows})"

    def __str__(self) -> str:
        return f"{self.location}: {self.description}.\n{self.advice}".strip()

    def to_notice(self, code: str) -> Notice:
        return notice(code, f"{self.location}: {self.description}. {self.advice}".strip()).with_location()


Faults = dict[tuple[str, str], Fault]  # by column and kind of problem


def without_missing_advice(faults: Faults, advice: str) -> Faults:
    """Return the faults with other advice in place of that on `missing`, for a column in which no cell may be empty."""
    return {
        key: replace(fault, advice=advice) if fault.reading_key == "missing" else fault for key, fault in faults.items()
    }


def raise_faults(faults: Faults | None) -> None:
    """Raise one error that shows the first few faults and counts the rest, if there are any."""
    if not faults:
        return
    shown = list(faults.values())[:_MAX_FAULTS_SHOWN]
    messages = list(map(str, shown))
    if len(faults) > len(shown):
        messages.append(f"... and {counted(len(faults) - len(shown), 'more fault')}.")
    reading_keys = [fault.reading_key for fault in shown if fault.reading_key]
    # Reversed, so that a column with several faults keeps the description of its first.
    description_by_column = {fault.column: fault.description for fault in reversed(shown)}
    raise reading_error("\n".join(messages), *reading_keys, columns=description_by_column)
