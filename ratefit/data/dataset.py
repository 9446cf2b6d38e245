"""The checked records of a run, in partitions, with what is known of them as a whole."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.costs import Money
from ratefit.data.partitions import Partitions
from ratefit.data.plan import Roles
from ratefit.data.records import Records, Risks


@dataclass(frozen=True)
class ClassTotals:
    """Weighted totals for each observed combination of levels, in the order of the levels."""

    codes: Mapping[str, Array]
    exposure: Array
    response: Array
    moments: Mapping[str, Array]  # variable -> sum of exposure x value

    def __len__(self) -> int:
        return len(self.exposure)

    @classmethod
    def of(cls, records: Records) -> "ClassTotals":
        risks, exposure = records.risks, records.weight * records.exposure
        columns = (exposure, records.weight * records.response, *(exposure * each for each in risks.values.values()))
        sums = [sum_by(risks.classes, each, risks.class_count) for each in columns]
        return cls._of(risks.codes, risks.values, sums, sums[0] > 0)

    def __add__(self, other: "ClassTotals") -> "ClassTotals":
        codes = {name: np.concatenate([code, other.codes[name]]) for name, code in self.codes.items()}
        sums = [np.concatenate(pair) for pair in zip(self._sums, other._sums, strict=True)]
        return self._of(codes, self.moments, sums, slice(None)).over(list(codes), ordered=False)

    def over(self, factors: Sequence[str], ordered: bool = True) -> "ClassTotals":
        """The totals for the combinations of these factors alone."""
        group, first = group_rows([self.codes[name] for name in factors], len(self))
        codes = {name: self.codes[name][first] for name in factors}
        order = np.lexsort(list(codes.values())[::-1]) if ordered and codes else slice(None)
        return self._of(codes, self.moments, [sum_by(group, each, len(first)) for each in self._sums], order)

    def risks(self) -> Risks:
        """One row per class, each number at the class's exposure-weighted mean."""
        means = {name: moment / self.exposure for name, moment in self.moments.items()}
        return Risks.of_classes(len(self), {**self.codes, **means})

    @property
    def _sums(self) -> list[Array]:
        return [self.exposure, self.response, *self.moments.values()]

    @classmethod
    def _of(cls, codes: Mapping[str, Array], numbers: Iterable[str], sums: list[Array], rows: Any) -> "ClassTotals":
        exposure, response, *moments = (each[rows] for each in sums)
        codes = {name: code[rows] for name, code in codes.items()}
        return cls(codes, exposure, response, dict(zip(numbers, moments, strict=True)))


class Dataset:
    def __init__(
        self,
        blocks: Partitions[Records],
        roles: Roles,
        set_aside: Mapping[str, int] | None = None,
        money: Mapping[str, Money] | None = None,
        book: ClassTotals | None = None,
    ) -> None:
        self.blocks, self.roles, self.set_aside = blocks, roles, dict(set_aside or {})  # rows, by the reason
        self.money = dict(money or {})  # all that the file held, and what of it is not in these records
        totals = blocks.total(lambda each: (ClassTotals.of(each), len(each), float(each.weight.sum()), each.digest()))
        self.classes, self.rows, self.records, digest = totals  # `records` is the rows' total weight
        self.digest = f"{digest % 2**64:016x}"  # equal for datasets with the same responses, exposures and weights
        self.response, self.exposure = float(self.classes.response.sum()), float(self.classes.exposure.sum())
        self.claims = self.exposure if roles.of_costs else self.response
        # Costs are laid out by the policies that they came from, so that both halves have the same bases and rows.
        self.book: ClassTotals = self.classes if book is None else book
