"""A dataset, and everything that the fits of one job compute from it and keep for one another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ratefit.data.compact import compact_dataset
from ratefit.data.dataset import Dataset
from ratefit.families.base import Family
from ratefit.glm.likelihood.objective import Likelihood, Objective
from ratefit.glm.likelihood.penalty import VariancesByEffect
from ratefit.glm.likelihood.scaling import CoefficientScaling, ScaledColumns, scale_columns
from ratefit.glm.model import Model
from ratefit.glm.optimise.evaluator import Evaluator, HessianCache

T = TypeVar("T")
_MANY_ROWS, _MANY_COEFFICIENTS = 30_000, 150


@dataclass(frozen=True)
class Workspace:
    dataset: Dataset
    compact: bool = False  # whether likelihoods are summed over a `compacted` copy
    _kept: dict[Any, Likelihood] = field(default_factory=dict)  # see `keep`
    _caches: WeakKeyDictionary[Likelihood, HessianCache] = field(default_factory=WeakKeyDictionary)
    _done: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def for_models(cls, dataset: Dataset, models: Iterable[Model], again: bool = False) -> "Workspace":
        """`again` says that each will be fitted many times. Fine steps leave few rows to merge."""
        return cls(
            dataset,
            again or any(each.family.has_approximate_derivatives and not each.is_penalised.any() for each in models),
        )

    @cached_property
    def likelihood_dataset(self) -> Dataset:
        return compact_dataset(self.dataset) if self.compact else self.dataset

    def objective(self, model: Model, variance_components: VariancesByEffect | None = None) -> Objective:
        """Return a model's objective on these records."""
        likelihood = self._kept.get(model.signature) if self._kept else None
        return Objective.from_likelihood(likelihood or self._likelihood(model), variance_components or {})

    def objective_for_family(self, objective: Objective, family: Family) -> Objective:
        """Return the objective of the same terms and penalties, for a family with some of the same parameters."""
        return self.objective(objective.model.with_family(family), objective.variance_components)

    def evaluator(self, objective: Objective) -> Evaluator:
        """Return an exact evaluator, which shares its cache with all others of the same likelihood."""
        model = objective.model
        # Near an edge, the shortest step can change everything, so no approximation is safe there.
        is_large = self.likelihood_dataset.rows > _MANY_ROWS and not (
            model.link.is_additive or model.family.has_barrier
        )
        is_costly = (
            is_large and objective.dataset is self.likelihood_dataset and len(objective.free) > _MANY_COEFFICIENTS
        )
        return Evaluator(objective, self._caches.setdefault(objective.likelihood, HessianCache()), is_large, is_costly)

    def keep_likelihood(self, objective: Objective | None) -> None:
        """Keep one objective's designs and last Hessian for whoever next asks about its model; or keep none."""
        self._kept.clear()
        if objective:
            self._kept[objective.model.signature] = objective.likelihood

    def has_result(self, key: tuple[Any, ...]) -> bool:
        return key in self._done

    def get_or_compute(self, key: tuple[Any, ...], work: Callable[[], T]) -> T:
        if key not in self._done:
            self._done[key] = work()
        result: T = self._done[key]
        return result

    def _likelihood(self, model: Model) -> Likelihood:
        dataset, rate_unit = self.likelihood_dataset, 1.0
        if model.link.is_additive:
            size = dataset.blocks.total(
                lambda records: float(records.weight @ records.exposure_with_offset(model.offset))
            )
            rate_unit = dataset.response / size
        scaling = CoefficientScaling(model, [self._conditioned(model, name) for name in model.layouts], rate_unit)
        return Likelihood(model, dataset, scaling, min(self.dataset.total_weight / self.dataset.rows, 1.0))

    def _conditioned(self, model: Model, parameter: str) -> ScaledColumns:
        layout, free = model.layouts[parameter], np.isnan(model.fixed[model.slice_for(parameter)])
        key = ("columns", layout.signature, free.tobytes())
        return self.get_or_compute(key, lambda: scale_columns(layout, free, self.likelihood_dataset.blocks))
