"""Exposure and claims by risk class."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.records import Covariates, Records
from ratefit.parallel.partitions import Partitions

T = TypeVar("T")


@dataclass(frozen=True)
class ClassTotals:
    """Weighted totals for each observed combination of levels, in the order of the levels."""

    codes: Mapping[str, Array]
    exposure: Array
    response: Array
    value_sums: Mapping[str, Array]  # variable -> sum of exposure x value

    def __len__(self) -> int:
        return len(self.exposure)

    @classmethod
    def from_records(cls, records: Records) -> "ClassTotals":
        risks, exposure = records.covariates, records.weight * records.exposure
        columns = (exposure, records.weight * records.response, *(exposure * each for each in risks.values.values()))
        sums = [sum_by(risks.classes, each, risks.class_count) for each in columns]
        return cls._of(risks.codes, risks.values, sums, sums[0] > 0)

    def __add__(self, other: "ClassTotals") -> "ClassTotals":
        codes = {name: np.concatenate([code, other.codes[name]]) for name, code in self.codes.items()}
        sums = [np.concatenate(pair) for pair in zip(self._sums, other._sums, strict=True)]
        return self._of(codes, self.value_sums, sums, slice(None)).by_factors(list(codes), ordered=False)

    def by_factors(self, factors: Sequence[str], ordered: bool = True) -> "ClassTotals":
        """The totals for the combinations of these factors alone."""
        group, first = group_rows([self.codes[name] for name in factors], len(self))
        codes = {name: self.codes[name][first] for name in factors}
        order = np.lexsort(list(codes.values())[::-1]) if ordered and codes else slice(None)
        return self._of(codes, self.value_sums, [sum_by(group, each, len(first)) for each in self._sums], order)

    def covariates(self) -> Covariates:
        """One row per class, each number at the class's exposure-weighted mean."""
        means = {name: moment / self.exposure for name, moment in self.value_sums.items()}
        return Covariates.from_classes(len(self), {**self.codes, **means})

    @property
    def _sums(self) -> list[Array]:
        return [self.exposure, self.response, *self.value_sums.values()]

    @classmethod
    def _of(cls, codes: Mapping[str, Array], numbers: Iterable[str], sums: list[Array], rows: Any) -> "ClassTotals":
        exposure, response, *moments = (each[rows] for each in sums)
        codes = {name: code[rows] for name, code in codes.items()}
        return cls(codes, exposure, response, dict(zip(numbers, moments, strict=True)))


class MarginalTotals:
    """The totals of a whole book, over the factors that are asked for.

    Those of all the factors together stay with their blocks: with fine steps, nearly every record is a class.
    """

    def __init__(self, records: Partitions[Records]) -> None:
        self._blocks, self._known = records.map(ClassTotals.from_records), dict[tuple[str, ...], ClassTotals]()

    @cached_property
    def _singles(self) -> dict[str, ClassTotals]:
        return self._blocks.total(lambda each: {name: each.by_factors([name]) for name in each.codes})

    def by_factors(self, factors: Sequence[str]) -> ClassTotals:
        if (key := tuple(factors)) not in self._known:
            found = self._singles[key[0]] if len(key) == 1 else self._blocks.total(ClassTotals.by_factors, key, False)
            self._known[key] = found.by_factors(key)
        return self._known[key]

    def by_level(self, name: str, levels: int) -> Array:
        """The exposure and the response of each of a factor's levels."""
        own = self.by_factors([name])
        return np.array([sum_by(own.codes[name], each, levels) for each in (own.exposure, own.response)])

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        """Of a function of each block's classes. A class may be in several blocks."""
        return self._blocks.total(function, *arguments)
