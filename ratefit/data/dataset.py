"""The checked records of a run, in partitions, with what is known of them as a whole."""

from collections.abc import Mapping
from functools import cached_property

from ratefit.data.class_totals import Margins
from ratefit.data.costs import Money
from ratefit.data.partitions import Partitions
from ratefit.data.plan import Roles
from ratefit.data.records import Records


class Dataset:
    def __init__(
        self,
        blocks: Partitions[Records],
        roles: Roles,
        set_aside: Mapping[str, int] | None = None,
        money: Mapping[str, Money] | None = None,
        book: Margins | None = None,
    ) -> None:
        self.blocks, self.roles, self.set_aside = blocks, roles, dict(set_aside or {})  # rows, by the reason
        self.money = dict(money or {})  # all that the file held, and what of it is not in these records
        self.rows, self.records, self.response, self.exposure, digest = blocks.total(
            _totals
        )  # `records` is their weight
        self.digest = f"{digest % 2**64:016x}"  # equal for datasets with the same responses, exposures and weights
        self.claims, self._book = self.exposure if roles.of_costs else self.response, book

    @cached_property
    def classes(self) -> Margins:
        return Margins(self.blocks)

    @property
    def book(self) -> Margins:
        """Costs are laid out by the policies that they came from, so that both halves have the same bases and rows."""
        return self._book or self.classes


def _totals(records: Records) -> tuple[int, float, float, float, int]:
    weight, response, exposure = (
        float((records.weight * each).sum()) for each in (1, records.response, records.exposure)
    )
    return len(records), weight, response, exposure, records.digest()
