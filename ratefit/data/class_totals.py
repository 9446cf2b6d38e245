"""This module sums exposure and claims by risk class."""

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
    """Weighted totals for each risk class that has exposure. Every array has one entry for each class."""

    codes: Mapping[str, Array]  # factor -> the level of each class
    exposure: Array
    response: Array
    value_sums: Mapping[str, Array]  # numeric variable -> the sum of exposure x value

    def __len__(self) -> int:
        return len(self.exposure)

    @classmethod
    def from_records(cls, records: Records) -> "ClassTotals":
        covariates = records.covariates
        exposure = records.weight * records.exposure
        weighted_values = [exposure * values for values in covariates.values.values()]
        columns = (exposure, records.weight * records.response, *weighted_values)
        sums = [sum_by(covariates.class_by_row, column, covariates.class_count) for column in columns]
        has_exposure = sums[0] > 0
        return cls._from_sums(covariates.codes, covariates.values, sums, has_exposure)

    def __add__(self, other: "ClassTotals") -> "ClassTotals":
        codes = {name: np.concatenate([code, other.codes[name]]) for name, code in self.codes.items()}
        sums = [np.concatenate(pair) for pair in zip(self._sums, other._sums, strict=True)]
        return self._from_sums(codes, self.value_sums, sums, slice(None)).by_factors(list(codes), ordered=False)

    def by_factors(self, factors: Sequence[str], ordered: bool = True) -> "ClassTotals":
        """Return the totals for each combination of these factors alone, sorted by their levels if `ordered`."""
        group, example_class = group_rows([self.codes[name] for name in factors], len(self))
        codes = {name: self.codes[name][example_class] for name in factors}
        order = np.lexsort(list(codes.values())[::-1]) if ordered and codes else slice(None)
        sums = [sum_by(group, column, len(example_class)) for column in self._sums]
        return self._from_sums(codes, self.value_sums, sums, order)

    def covariates(self) -> Covariates:
        """Return one row for each class, with each numeric variable at the class's exposure-weighted mean."""
        means = {name: value_sum / self.exposure for name, value_sum in self.value_sums.items()}
        return Covariates.from_classes(len(self), {**self.codes, **means})

    @property
    def _sums(self) -> list[Array]:
        return [self.exposure, self.response, *self.value_sums.values()]

    @classmethod
    def _from_sums(
        cls, codes: Mapping[str, Array], numeric_names: Iterable[str], sums: list[Array], classes: Any
    ) -> "ClassTotals":
        """Return the totals of the `classes` (a mask, a slice or indices), from arrays in the order of `_sums`."""
        exposure, response, *value_sums = (column[classes] for column in sums)
        codes = {name: code[classes] for name, code in codes.items()}
        return cls(codes, exposure, response, dict(zip(numeric_names, value_sums, strict=True)))


class MarginalTotals:
    """The totals of a whole book by any subset of its factors, computed on request and cached.

    The totals by all the factors together stay with their blocks, because with fine bands nearly every record is a
    risk class of its own.
    """

    def __init__(self, records: Partitions[Records]) -> None:
        self._blocks = records.map(ClassTotals.from_records)
        self._cache: dict[tuple[str, ...], ClassTotals] = {}

    @cached_property
    def _one_way_totals(self) -> dict[str, ClassTotals]:
        """The totals by each single factor, all from one pass over the blocks."""
        return self._blocks.total(lambda totals: {name: totals.by_factors([name]) for name in totals.codes})

    def by_factors(self, factors: Sequence[str]) -> ClassTotals:
        """Return the totals for each observed combination of these factors, sorted by their levels."""
        key = tuple(factors)
        if key not in self._cache:
            if len(key) == 1:
                unsorted = self._one_way_totals[key[0]]
            else:
                unsorted = self._blocks.total(lambda totals: totals.by_factors(key, ordered=False))
            self._cache[key] = unsorted.by_factors(key)
        return self._cache[key]

    def by_level(self, name: str, level_count: int) -> Array:
        """Return the exposure and the response of each level of a factor, with shape (2, level_count)."""
        totals = self.by_factors([name])
        columns = (totals.exposure, totals.response)
        return np.array([sum_by(totals.codes[name], column, level_count) for column in columns])

    def total(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return the sum over blocks of `function(class_totals, *arguments)`. A class may occur in several blocks."""
        return self._blocks.total(function, *arguments)
