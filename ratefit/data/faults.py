"""Rows that are wrong, or worth a remark, in the same way. They are counted block by block, and told once."""

from dataclasses import dataclass, replace

from ratefit.errors import RatefitError, counted

LISTED = 10


@dataclass(frozen=True)
class Fault:
    """The first of some such rows."""

    where: str
    what: str
    advice: str
    rows: int
    lines: tuple[str, ...] = ()  # of the first few, where each must be looked at

    def __add__(self, later: "Fault") -> "Fault":
        return replace(self, rows=self.rows + later.rows, lines=(*self.lines, *later.lines)[:LISTED])

    def __str__(self) -> str:
        which = f", at {', '.join(self.lines)}{' ...' * (self.rows > len(self.lines))}" * (len(self.lines) > 1)
        return f"{self.where}: {self.what} ({counted(self.rows, 'such row')}{which}).\n{self.advice}".strip()


Faults = dict[tuple[str, str], Fault]


def raise_faults(faults: Faults | None) -> None:
    if faults:
        more = [f"... and {counted(len(faults) - 10, 'more fault')}."] if len(faults) > 10 else []
        raise RatefitError("\n".join([*map(str, list(faults.values())[:10]), *more]))
