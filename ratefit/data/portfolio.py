"""A portfolio: the checked records of a run, in partitions, with what is known of them as a whole."""

from collections.abc import Mapping
from dataclasses import dataclass

from ratefit.config.spec import Roles
from ratefit.data.partitions import Partitions
from ratefit.data.records import ClassTotals, Records
from ratefit.data.variables import Variable


@dataclass(frozen=True)
class Portfolio:
    blocks: Partitions[Records]
    roles: Roles
    variables: Mapping[str, Variable]
    classes: ClassTotals
    rows: int  # rows in use
    records: float  # their total weight
    digest: str  # equal for two portfolios with the same claims, exposures and weights

    @classmethod
    def of(cls, blocks: Partitions[Records], roles: Roles, variables: Mapping[str, Variable]) -> "Portfolio":
        classes, rows, records, digest = blocks.total(_totals)
        return cls(blocks, roles, variables, classes, rows, records, f"{digest % 2**64:016x}")

    @property
    def claims(self) -> float:
        return float(self.classes.claims.sum())

    @property
    def exposure(self) -> float:
        return float(self.classes.exposure.sum())


def _totals(records: Records) -> tuple[ClassTotals, int, float, int]:
    return ClassTotals.of(records), len(records), float(records.weight.sum()), records.digest()
