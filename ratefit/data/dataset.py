"""A `Dataset` holds the checked records of a run in partitions, with their totals."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from ratefit.data.class_totals import MarginalTotals
from ratefit.data.costs import ClaimTotals
from ratefit.data.records import Records
from ratefit.data.roles import ColumnRoles
from ratefit.parallel.partitions import Partitions


class Dataset:
    """The records of a frequency or of a severity model, in blocks.

    Attributes:
        set_aside: The number of rows that were set aside, by reason.
        cost_account: The claims that the file held, and those that are not in these records, by item of cost.csv.
        claim_locations: The file and line of each of the largest claim amounts, by that amount. Only a fit has them.
        rows: The number of rows in the blocks.
        total_weight: The number of records, which is the sum of the rows' weights.
        response, exposure: Weighted totals. For a severity, they are the claim amount and the number of claims.
        claims: The weighted number of claims.
        digest: A hash that is equal for datasets with the same responses, exposures and weights.
    """

    def __init__(
        self,
        blocks: Partitions[Records],
        roles: ColumnRoles,
        set_aside: Mapping[str, int] | None = None,
        cost_account: Mapping[str, ClaimTotals] | None = None,
        policy_totals: MarginalTotals | None = None,
    ) -> None:
        self.blocks = blocks
        self.roles = roles
        self.set_aside = dict(set_aside or {})
        self.cost_account = dict(cost_account or {})
        self.claim_locations: Mapping[float, str] = {}
        self._policy_totals = policy_totals

        totals = blocks.total(_record_totals)
        self.rows = totals.rows
        self.total_weight = totals.weight
        self.response = totals.response
        self.exposure = totals.exposure
        self.claims = roles.component.claim_count(self.exposure, self.response)
        self.digest = f"{totals.digest % 2**64:016x}"

    @cached_property
    def class_totals(self) -> MarginalTotals:
        """The totals of these records by risk class."""
        return MarginalTotals(self.blocks)

    @property
    def policy_totals(self) -> MarginalTotals:
        """The totals by risk class of the policies that these records came from.

        A severity model is laid out on them, so that it has the same base levels and table rows as the frequency.
        """
        return self._policy_totals or self.class_totals


class _RecordTotals(NamedTuple):
    """The totals of a block of records. Those of several blocks add up field by field."""

    rows: int
    weight: float
    response: float
    exposure: float
    digest: int


def _record_totals(records: Records) -> _RecordTotals:
    weight, response, exposure = (
        float((records.weight * column).sum()) for column in (1, records.response, records.exposure)
    )
    return _RecordTotals(len(records), weight, response, exposure, records.digest())
