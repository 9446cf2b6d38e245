"""What has been worked out from one Hessian, for as long as that Hessian serves."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Only the latest few of each kind are kept, as they are large."""

    def __init__(self) -> None:
        self._kinds: dict[str, dict[Hashable, Any]] = {}

    def get_or_compute(self, kind: str, key: Hashable, work: Callable[[], T]) -> T:
        kept = self._kinds.setdefault(kind, {})
        result: T = kept.pop(key) if key in kept else work()
        kept[key] = result
        if len(kept) > 2:
            del kept[next(iter(kept))]
        return result
