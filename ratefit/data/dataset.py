"""The checked records of a run, in partitions, with what is known of them as a whole."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from ratefit.data.partitions import Partitions
from ratefit.data.plan import Roles
from ratefit.data.records import ClassTotals, Records


@dataclass(frozen=True)
class Dataset:
    blocks: Partitions[Records]
    roles: Roles
    classes: ClassTotals
    rows: int  # rows in use
    records: float  # their total weight
    digest: str  # equal for two datasets with the same responses, exposures and weights
    rows_read: int
    set_aside: Mapping[str, int]  # rows, by the reason

    @classmethod
    def of(
        cls, blocks: Partitions[Records], roles: Roles, rows_read: int = 0, set_aside: Mapping[str, int] | None = None
    ) -> "Dataset":
        classes, rows, records, digest = blocks.total(_totals)
        return cls(blocks, roles, classes, rows, records, f"{digest % 2**64:016x}", rows_read or rows, set_aside or {})

    @cached_property
    def response(self) -> float:
        return float(self.classes.response.sum())

    @property
    def exposure(self) -> float:
        return float(self.classes.exposure.sum())


def _totals(records: Records) -> tuple[ClassTotals, int, float, int]:
    return ClassTotals.of(records), len(records), float(records.weight.sum()), records.digest()
