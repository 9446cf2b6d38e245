"""A cache of the matrices that are derived from one Hessian, which lasts for as long as that Hessian is reused."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """A least-recently-used cache. The results are large, so it has room for only a few of each kind."""

    def __init__(self, results_per_kind: int) -> None:
        self._results_per_kind = results_per_kind
        self._results_by_kind: dict[str, dict[Hashable, Any]] = {}

    def get_or_compute(self, kind: str, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the cached result of this kind and key, after calling `compute` if there is none."""
        results = self._results_by_kind.setdefault(kind, {})
        if key not in results and len(results) == self._results_per_kind:
            del results[next(iter(results))]  # a dict keeps its order, so the least recently used result is the first
        result: T = results.pop(key) if key in results else compute()
        results[key] = result
        return result

    def discard(self, kind: str) -> None:
        """Forget the results of one kind."""
        self._results_by_kind.pop(kind, None)
