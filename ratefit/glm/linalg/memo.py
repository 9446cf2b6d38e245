"""A cache of the matrices that are derived from one Hessian, which lasts for as long as that Hessian is reused."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_MAX_RESULTS_PER_KIND = 2  # the results are large


class Memo:
    """A least-recently-used cache, with a few results of each kind."""

    def __init__(self) -> None:
        self._results_by_kind: dict[str, dict[Hashable, Any]] = {}

    def get_or_compute(self, kind: str, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the cached result of this kind and key, after calling `compute` if there is none."""
        results = self._results_by_kind.setdefault(kind, {})
        result: T = results.pop(key) if key in results else compute()
        results[key] = result  # a dict keeps its order, so the least recently used result is the first
        if len(results) > _MAX_RESULTS_PER_KIND:
            del results[next(iter(results))]
        return result
