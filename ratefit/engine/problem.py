"""A model set up on a dataset, in the scaled coefficients that the solvers work in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.partitions import Partitions
from ratefit.data.records import Records
from ratefit.engine.columns import Columns, condition
from ratefit.engine.likelihood import Block, Form
from ratefit.engine.objective import Objective
from ratefit.families.base import Family
from ratefit.terms.layout import Layout

T = TypeVar("T")


@dataclass(frozen=True)
class Workspace:
    """A dataset, and the work on it that the models of a run can share."""

    dataset: Dataset
    _done: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: tuple[Any, ...], work: Callable[[], T]) -> T:
        if key not in self._done:
            self._done[key] = work()
        result: T = self._done[key]
        return result


@dataclass(frozen=True, eq=False)
class Problem:
    workspace: Workspace
    family: Family
    layouts: Mapping[str, Layout]
    fixed: Mapping[str, Array]  # NaN where free
    link: str
    offset: str | None
    by_policy: bool

    def under(self, family: Family) -> "Problem":
        """The same terms for a family with some of this one's parameters."""
        return replace(self, family=family, by_policy=self.by_policy and bool(self.family.law))

    @property
    def dataset(self) -> Dataset:
        return self.workspace.dataset

    @property
    def names(self) -> tuple[str, ...]:
        return self.family.parameter_names

    @cached_property
    def key(self) -> tuple[Any, ...]:
        terms = tuple((self.layouts[name].signature, self.fixed[name].tobytes()) for name in self.names)
        return (self.family.name, terms, self.link, self.offset, self.form.panel)

    @cached_property
    def columns(self) -> list[Columns]:
        def conditioned(layout: Layout, free: Array) -> Columns:
            key = ("columns", layout.signature, free.tobytes())
            return self.workspace.once(key, lambda: condition(layout, free, self.dataset.blocks))

        return [conditioned(self.layouts[name], np.isnan(self.fixed[name])) for name in self.names]

    @cached_property
    def mean_rate(self) -> float:
        offset = self.offset
        size = self.dataset.blocks.total(_total_size, offset) if offset else self.dataset.exposure
        return self.dataset.response / size

    @cached_property
    def form(self) -> Form:
        return Form(
            self.family,
            tuple(self.layouts[name] for name in self.names),
            self.link,
            self.offset,
            self.by_policy and bool(self.family.law),
            tuple(columns.scaling for columns in self.columns),
            self.mean_rate if self.link == "identity" else 1.0,
        )

    @cached_property
    def blocks(self) -> Partitions[Block]:
        return self.dataset.blocks.map(Block, self.form)

    @cached_property
    def held(self) -> Array:
        return np.concatenate([self.fixed[name] for name in self.names])

    @cached_property
    def aliased(self) -> Array:
        return np.concatenate([columns.aliased for columns in self.columns])

    @cached_property
    def free(self) -> Array:
        return np.asarray(np.isnan(self.held) & ~self.aliased)

    def part(self, name: str) -> slice:
        return self.form.slices[self.names.index(name)]

    def objective(self, free: Array | None = None) -> Objective:
        dataset = self.dataset
        positions = np.flatnonzero(self.free if free is None else free)
        return Objective(self.blocks, positions, min(dataset.records / dataset.rows, 1.0), dataset.response)

    def origin(self) -> Array:
        """The fixed coefficients in place, and the free ones at 0."""
        return np.where(self.free, 0.0, self.scaled(np.nan_to_num(self.held)))

    def scaled(self, coefficients: Array) -> Array:
        parts = [columns.rescale(coefficients[self.part(name)]) for name, columns in self._named()]
        parts[0] /= self.form.rate_unit
        return np.concatenate(parts)

    def unscaled(self, scaled: Array, in_rate_units: bool = False) -> Array:
        """Back to the coefficients that users see, along the first axis."""
        parts = [columns.unscale(scaled[self.part(name)]) for name, columns in self._named()]
        parts[0] *= 1.0 if in_rate_units else self.form.rate_unit
        return np.concatenate(parts)

    def _named(self) -> "zip[tuple[str, Columns]]":
        return zip(self.names, self.columns, strict=True)


def _total_size(records: Records, offset: str) -> float:
    return float(records.weight @ records.size(offset))
