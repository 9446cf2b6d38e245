"""Rows that are wrong, or worth a remark, in the same way. They are counted block by block, and told once."""

from dataclasses import dataclass, replace

from ratefit.errors import counted, reading_error
from ratefit.notices import Notice, notice

LISTED = 10


@dataclass(frozen=True)
class Fault:
    """The first of some such rows."""

    location: str
    problem: str
    advice: str
    row_count: int
    column: str = ""
    reading_key: str | None = None  # that its advice names
    lines: tuple[str, ...] = ()  # of the first few, where each must be looked at

    def __add__(self, later: "Fault") -> "Fault":
        return replace(self, row_count=self.row_count + later.row_count, lines=(*self.lines, *later.lines)[:LISTED])

    @property
    def description(self) -> str:
        """What is wrong and in how many rows, without the place and the advice."""
        which = ""
        if len(self.lines) > 1:
            which = f", at {', '.join(self.lines)}{' ...' if self.row_count > len(self.lines) else ''}"
        return f"{self.problem} ({counted(self.row_count, 'such row')}{which})"

    def __str__(self) -> str:
        return f"{self.location}: {self.description}.\n{self.advice}".strip()

    def to_notice(self, code: str) -> Notice:
        return replace(notice(code, f"{self.location}: {self.description}. {self.advice}".strip()), has_location=True)


Faults = dict[tuple[str, str], Fault]


def raise_faults(faults: Faults | None) -> None:
    if faults:
        more = [f"... and {counted(len(faults) - 10, 'more fault')}."] if len(faults) > 10 else []
        shown = list(faults.values())[:10]
        keys = (each.reading_key for each in shown if each.reading_key)
        columns = {each.column: each.description for each in reversed(shown)}
        raise reading_error("\n".join([*map(str, shown), *more]), *keys, columns=columns)
