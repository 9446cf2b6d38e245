"""Rows that are wrong, or worth a remark, in the same way. They are counted block by block, and told once."""

from dataclasses import dataclass, replace

from ratefit.errors import RatefitError, counted


@dataclass(frozen=True)
class Fault:
    """The first of some such rows."""

    where: str
    what: str
    advice: str
    rows: int

    def __add__(self, later: "Fault") -> "Fault":
        return replace(self, rows=self.rows + later.rows)

    def __str__(self) -> str:
        return f"{self.where}: {self.what} ({counted(self.rows, 'such row')}).\n{self.advice}".strip()


Faults = dict[tuple[str, str], Fault]


def raise_faults(faults: Faults | None) -> None:
    if faults:
        more = [f"... and {counted(len(faults) - 10, 'more fault')}."] if len(faults) > 10 else []
        raise RatefitError("\n".join([*map(str, list(faults.values())[:10]), *more]))
