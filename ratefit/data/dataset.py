"""The checked records of a run, in partitions, with what is known of them as a whole."""

from collections.abc import Mapping
from functools import cached_property

from ratefit.data.class_totals import MarginalTotals
from ratefit.data.costs import ClaimTotals
from ratefit.data.records import Records
from ratefit.data.roles import ColumnRoles
from ratefit.parallel.partitions import Partitions


class Dataset:
    def __init__(
        self,
        blocks: Partitions[Records],
        roles: ColumnRoles,
        set_aside: Mapping[str, int] | None = None,
        money: Mapping[str, ClaimTotals] | None = None,
        book: MarginalTotals | None = None,
    ) -> None:
        self.blocks, self.roles, self.set_aside = blocks, roles, dict(set_aside or {})  # rows, by the reason
        self.cost_account = dict(money or {})  # all that the file held, and what of it is not in these records
        self.rows, self.total_weight, self.response, self.exposure, digest = blocks.total(
            _totals
        )  # `records` is their weight
        self.digest = f"{digest % 2**64:016x}"  # equal for datasets with the same responses, exposures and weights
        self.claims = roles.component.claim_count(self.exposure, self.response)
        self._book = book

    @cached_property
    def class_totals(self) -> MarginalTotals:
        return MarginalTotals(self.blocks)

    @property
    def policy_totals(self) -> MarginalTotals:
        """Costs are laid out by the policies that they came from, so that both halves have the same bases and rows."""
        return self._book or self.class_totals


def _totals(records: Records) -> tuple[int, float, float, float, int]:
    weight, response, exposure = (
        float((records.weight * each).sum()) for each in (1, records.response, records.exposure)
    )
    return len(records), weight, response, exposure, records.digest()
