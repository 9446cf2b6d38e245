"""Every use of the records is a map over blocks and a sum. Threads run it here; `cluster` runs it on Dask.

Blocks are grouped in shards, one per piece of a file. Sums always go block by block within a shard and then shard
by shard, so the result does not depend on who computed it, or on how many did.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ratefit.wording import current_wording, using_wording

T = TypeVar("T")
U = TypeVar("U")

_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)  # that the job in hand was given


def add_results(first: Any, second: Any) -> Any:
    """Tuples add entry by entry and mappings key by key. Lists join, and None adds nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, float):
        return first + second
    if isinstance(first, tuple):
        parts = map(add_results, first, second)
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    if isinstance(first, dict):
        return first | {key: add_results(first.get(key), value) for key, value in second.items()}
    return first | second if isinstance(first, set) else first + second


def sum_results(parts: Iterable[Any]) -> Any:
    with np.errstate(all="ignore"):
        return reduce(add_results, parts, None)


class Remote(Generic[T]):
    """Something that grows with the records, such as a claims file. On a cluster it stays with the workers.

    Only a function that they run may read its `value`. One that is given it as an argument gets that in its place.
    """

    def __init__(self, value: T) -> None:
        self.value = value

    def fetch(self) -> T:
        return self.value


def call_with_values(function: Callable[..., U], *arguments: Any) -> U:
    # Overflow is an ordinary event in a trial step; callers test their sums for it.
    with np.errstate(all="ignore"):
        return function(*(each.value if isinstance(each, Remote) else each for each in arguments))


def _in_this_wording(function: Callable[[Any], U]) -> Callable[[Any], U]:
    """Return the function so that its messages are worded as the caller's, though another thread runs it."""
    wording = current_wording()

    def run(item: Any) -> U:
        with using_wording(wording):
            return function(item)

    return run


def split_shard(split: Callable[[T, int], list[U]], buckets: int, shard: Sequence[T]) -> list[list[U]]:
    parts = [split(block, buckets) for block in shard]
    return [[part[bucket] for part in parts] for bucket in range(buckets)]


def join_bucket(join: Callable[[list[U]], T], *shards: list[U]) -> list[T]:
    return [join([part for shard in shards for part in shard])]


class Partitions(ABC, Generic[T]):
    @abstractmethod
    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        """The sum of `function(block, *arguments)` over all blocks."""

    def reduce_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        """The same, for a sum that grows with the records."""
        return Remote(self.total(function, *arguments))

    @abstractmethod
    def map(self, function: Callable[..., U], *arguments: Any) -> "Partitions[U]": ...

    @abstractmethod
    def regroup(
        self, split: Callable[[T, int], list[U]], join: Callable[[list[U]], T], buckets: int
    ) -> "Partitions[T]":
        """Split every block into buckets, and join each bucket into a new block."""


PartitionLoader = Callable[[Sequence[Callable[[], Iterable[Any]]]], Partitions[Any]]


class LocalPartitions(Partitions[T]):
    def __init__(self, shards: list[list[T]], pool: ThreadPoolExecutor | None = None) -> None:
        self.shards, self.pool = shards, pool

    def _results(self, function: Callable[..., U], arguments: Sequence[Any]) -> Iterator[Iterator[U]]:
        blocks = [block for shard in self.shards for block in shard]
        mapper: Any = self.pool.map if self.pool and len(blocks) > 1 else map
        results = mapper(_in_this_wording(lambda block: call_with_values(function, block, *arguments)), blocks)
        return (islice(results, len(shard)) for shard in self.shards)

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        result: U = sum_results(map(sum_results, self._results(function, arguments)))
        return result

    def map(self, function: Callable[..., U], *arguments: Any) -> "LocalPartitions[U]":
        return LocalPartitions([list(shard) for shard in self._results(function, arguments)], self.pool)

    def regroup(
        self, split: Callable[[T, int], list[U]], join: Callable[[list[U]], T], buckets: int
    ) -> "LocalPartitions[T]":
        parts = [block for shard in self.map(split, buckets).shards for block in shard]
        return LocalPartitions([[[part[bucket] for part in parts]] for bucket in range(buckets)], self.pool).map(join)


def one_blas_thread() -> Any:
    """Return a context in which BLAS has one thread. More would compete with ours, and change the last digits."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        # SciPy has a BLAS of its own, which can only be limited once it is loaded.
        import scipy.linalg  # noqa: F401

    return threadpool_limits(1)


@contextmanager
def thread_loader(count: int | None = None) -> Iterator[PartitionLoader]:
    """A loader whose partitions run on this machine's threads."""
    pool, outer = ThreadPoolExecutor(count or usable_cores()), _THREADS.set(count)
    try:
        with one_blas_thread():
            yield lambda pieces: LocalPartitions(
                list(pool.map(_in_this_wording(lambda piece: list(piece())), pieces)), pool
            )
    finally:
        _THREADS.reset(outer)
        pool.shutdown(cancel_futures=True)


def parallel_map(function: Callable[[T], U], pieces: Sequence[T]) -> list[U]:
    """For work on what the blocks have already summed, in pieces that let go of the interpreter."""
    if (count := min(_THREADS.get() or usable_cores(), len(pieces))) < 2:
        return list(map(function, pieces))
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda piece: call_with_values(function, piece), pieces))


def usable_cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 16)
