"""A dataset, with a cache of all that the fits of one job compute from it and can share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ratefit.data.compact import compact_dataset
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.families.base import Family
from ratefit.glm.likelihood.objective import Likelihood, Objective
from ratefit.glm.likelihood.penalty import VariancesByEffect
from ratefit.glm.likelihood.scaling import CoefficientScaling, ScaledColumns, scale_columns
from ratefit.glm.model import Model
from ratefit.glm.optimise.evaluator import Evaluator, HessianCache

T = TypeVar("T")

_LARGE_BOOK_ROWS = 30_000  # past this, a solver may use approximations
_COSTLY_HESSIAN_COEFFICIENTS = 150  # past this, on a large book, it reuses Hessians


@dataclass(frozen=True)
class Workspace:
    """The records that a job fits its models to. It makes each model's objective and evaluator."""

    dataset: Dataset
    compact: bool = False  # whether likelihoods are summed over a copy with identical rows merged
    _kept_likelihood: dict[Any, Likelihood] = field(default_factory=dict)  # at most one, by its model's signature
    _hessian_caches: WeakKeyDictionary[Likelihood, HessianCache] = field(default_factory=WeakKeyDictionary)
    _results: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def for_models(cls, dataset: Dataset, models: Iterable[Model], again: bool = False) -> "Workspace":
        """Return a workspace that merges identical rows if that will pay. `again` says that there are many refits.

        A single fit gains only under a family that needs quadrature, and without penalised terms, whose many levels
        leave few rows identical.
        """
        gains = any(model.family.has_approximate_derivatives and not model.is_penalised.any() for model in models)
        return cls(dataset, compact=again or gains)

    @cached_property
    def likelihood_dataset(self) -> Dataset:
        """The records over which likelihoods are summed."""
        return compact_dataset(self.dataset) if self.compact else self.dataset

    def objective(self, model: Model, variance_components: VariancesByEffect | None = None) -> Objective:
        """Return a model's objective on these records."""
        likelihood = self._kept_likelihood.get(model.signature) if self._kept_likelihood else None
        return Objective.from_likelihood(likelihood or self._likelihood(model), variance_components or {})

    def objective_for_family(self, objective: Objective, family: Family) -> Objective:
        """Return the objective with the same terms and penalties for a simpler family."""
        return self.objective(objective.model.with_family(family), objective.variance_components)

    def evaluator(self, objective: Objective) -> Evaluator:
        """Return an exact evaluator, which shares its cache with all others of the same likelihood."""
        # No approximation is safe near an edge of the parameter space.
        is_large = self.likelihood_dataset.rows > _LARGE_BOOK_ROWS and not objective.model.has_edges
        is_large = is_large or objective.is_reduced
        is_whole_book = objective.dataset is self.likelihood_dataset
        hessian_is_costly = is_large and is_whole_book and len(objective.free) > _COSTLY_HESSIAN_COEFFICIENTS
        cache = self._hessian_caches.setdefault(objective.likelihood, HessianCache())
        return Evaluator(objective, cache, is_large, hessian_is_costly)

    def keep_likelihood(self, objective: Objective | None) -> None:
        """Keep one objective's designs and last Hessian for the next request about its model; or keep none."""
        self._kept_likelihood.clear()
        if objective:
            self._kept_likelihood[objective.model.signature] = objective.likelihood

    def has_result(self, key: tuple[Any, ...]) -> bool:
        return key in self._results

    def get_or_compute(self, key: tuple[Any, ...], compute: Callable[[], T]) -> T:
        """Return the result that is cached under a key, after calling `compute` if there is none."""
        if key not in self._results:
            self._results[key] = compute()
        result: T = self._results[key]
        return result

    def _likelihood(self, model: Model) -> Likelihood:
        """Return a model's likelihood. An additive model is scaled so that the book's mean rate is 1."""
        dataset = self.likelihood_dataset
        rate_unit = 1.0
        if model.link.is_additive:
            rate_unit = dataset.response / dataset.blocks.total(_total_exposure, model.offset)
        scaling = CoefficientScaling(model, [self._scaled_columns(model, name) for name in model.layouts], rate_unit)
        record_weight = min(self.dataset.total_weight / self.dataset.rows, 1.0)
        return Likelihood(model, dataset, scaling, record_weight)

    def _scaled_columns(self, model: Model, parameter: str) -> ScaledColumns:
        layout = model.layouts[parameter]
        free = np.isnan(model.fixed[model.slice_for(parameter)])
        key = ("columns", layout.signature, free.tobytes())
        return self.get_or_compute(key, lambda: scale_columns(layout, free, self.likelihood_dataset.blocks))


def _total_exposure(records: Records, offset: str | None) -> float:
    return float(records.weight @ records.exposure_with_offset(offset))
