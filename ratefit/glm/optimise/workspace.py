"""A dataset, and the work on it that the models of a job can share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from ratefit.data.compact import compacted
from ratefit.data.dataset import Dataset
from ratefit.glm.likelihood.block import Block
from ratefit.glm.model import Model
from ratefit.glm.optimise.cache import Passes
from ratefit.parallel.partitions import Partitions

T = TypeVar("T")


@dataclass(frozen=True)
class Workspace:
    dataset: Dataset
    compact: bool = False  # whether likelihoods are summed over a `compacted` copy
    latest: dict[Any, tuple[Partitions[Block], Passes]] = field(
        default_factory=dict
    )  # of one model: see `Objective.keep`
    _done: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def for_models(cls, dataset: Dataset, models: Iterable[Model], again: bool = False) -> "Workspace":
        """`again` says that each will be fitted many times. Fine steps leave few rows to merge."""
        return cls(dataset, again or any(each.family.has_rough and not each.penalised.any() for each in models))

    @cached_property
    def summed(self) -> Dataset:
        return compacted(self.dataset) if self.compact else self.dataset

    def has(self, key: tuple[Any, ...]) -> bool:
        return key in self._done

    def once(self, key: tuple[Any, ...], work: Callable[[], T]) -> T:
        if key not in self._done:
            self._done[key] = work()
        result: T = self._done[key]
        return result
