"""This module defines the map and the sum over blocks by which the records are used, and runs them on threads.

`dask.py` runs the same operations on a cluster.

Blocks are grouped in shards, one for each piece of a file. Sums always go block by block within a shard and then shard
by shard, so the floating-point result does not depend on the executor, or on its number of threads or workers.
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

PieceReaders = Sequence[Callable[[], Iterable[Any]]]  # Each function gives the blocks of one shard.

_MAX_DEFAULT_THREADS = 16
_REQUESTED_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)  # by the current job


def add_results(first: Any, second: Any) -> Any:
    """Return the sum of two blocks' results.

    Tuples add entry by entry, and dictionaries key by key. Lists are concatenated, sets are united, and None adds
    nothing. Anything else adds with `+`.
    """
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, float):
        return first + second
    if isinstance(first, tuple):
        entries = map(add_results, first, second)
        return first._make(entries) if hasattr(first, "_make") else tuple(entries)
    if isinstance(first, dict):
        return first | {key: add_results(first.get(key), value) for key, value in second.items()}
    return first | second if isinstance(first, set) else first + second


def sum_results(results: Iterable[Any]) -> Any:
    """Return the sum of the results, from left to right; None if there are none."""
    with np.errstate(all="ignore"):
        return reduce(add_results, results, None)


class Remote(Generic[T]):
    """A value that grows with the records, such as a claims file. On a cluster it stays with the workers.

    Only a function that the workers run may read `value`. Such a function, when it is given a `Remote` as an argument,
    receives the value in its place.
    """

    def __init__(self, value: T) -> None:
        self.value = value

    def fetch(self) -> T:
        """Return the value, after copying it from the workers if it is on a cluster."""
        return self.value


def call_with_values(function: Callable[..., U], *arguments: Any) -> U:
    """Call a function with each `Remote` argument replaced by its value, and with NumPy's warnings off."""
    # Overflow is normal in an optimiser's trial step, and callers test their sums for it.
    with np.errstate(all="ignore"):
        return function(*(argument.value if isinstance(argument, Remote) else argument for argument in arguments))


def _with_callers_wording(function: Callable[[Any], U]) -> Callable[[Any], U]:
    """Return a wrapper under which the function's messages are worded as the caller's, on whichever thread it runs."""
    wording = current_wording()

    def run(item: Any) -> U:
        with using_wording(wording):
            return function(item)

    return run


def split_shard(split: Callable[[T, int], list[U]], buckets: int, shard: Sequence[T]) -> list[list[U]]:
    """Return, for each bucket, its part of every block of a shard. This is the first step of `regroup`."""
    parts_by_block = [split(block, buckets) for block in shard]
    return [[parts[bucket] for parts in parts_by_block] for bucket in range(buckets)]


def join_bucket(join: Callable[[list[U]], T], *parts_by_shard: list[U]) -> list[T]:
    """Return a shard of one block, joined from a bucket's parts. This is the second step of `regroup`."""
    return [join([part for parts in parts_by_shard for part in parts])]


class Partitions(ABC, Generic[T]):
    """Blocks of type T in file order, which are held in this process or by a cluster's workers."""

    @abstractmethod
    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        """Return the sum, by `add_results`, of `function(block, *arguments)` over all blocks."""

    def reduce_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        """Return the same sum as `total`, but leave it with the workers, for a sum that grows with the records."""
        return Remote(self.total(function, *arguments))

    @abstractmethod
    def map(self, function: Callable[..., U], *arguments: Any) -> "Partitions[U]":
        """Return new partitions with `function(block, *arguments)` in the place of each block."""

    @abstractmethod
    def regroup(
        self, split: Callable[[T, int], list[U]], join: Callable[[list[U]], T], buckets: int
    ) -> "Partitions[T]":
        """Return new partitions with one block for each bucket. This is a shuffle.

        `split(block, buckets)` gives a block's part for each bucket, and `join(parts)` makes a bucket's new block.
        """


PartitionLoader = Callable[[PieceReaders], Partitions[Any]]


class LocalPartitions(Partitions[T]):
    """Blocks in this process's memory. They are processed on the threads of `pool`, or in turn if there is none."""

    def __init__(self, shards: list[list[T]], pool: ThreadPoolExecutor | None = None) -> None:
        self.shards = shards
        self.pool = pool

    def _results_by_shard(self, function: Callable[..., U], arguments: Sequence[Any]) -> Iterator[Iterator[U]]:
        """Return an iterator over each shard's results. Each must be exhausted before the next is started."""
        blocks = [block for shard in self.shards for block in shard]
        mapper: Any = self.pool.map if self.pool and len(blocks) > 1 else map
        results = mapper(_with_callers_wording(lambda block: call_with_values(function, block, *arguments)), blocks)
        return (islice(results, len(shard)) for shard in self.shards)

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        total: U = sum_results(map(sum_results, self._results_by_shard(function, arguments)))
        return total

    def map(self, function: Callable[..., U], *arguments: Any) -> "LocalPartitions[U]":
        return LocalPartitions([list(shard) for shard in self._results_by_shard(function, arguments)], self.pool)

    def regroup(
        self, split: Callable[[T, int], list[U]], join: Callable[[list[U]], T], buckets: int
    ) -> "LocalPartitions[T]":
        parts_by_block = [parts for shard in self.map(split, buckets).shards for parts in shard]
        parts_by_bucket = [[parts[bucket] for parts in parts_by_block] for bucket in range(buckets)]
        return LocalPartitions([[parts] for parts in parts_by_bucket], self.pool).map(join)


def one_blas_thread() -> Any:
    """Return a context in which BLAS has one thread. More would compete with ours, and change the last digits."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        # SciPy has a BLAS of its own, which can only be limited once it is loaded.
        import scipy.linalg  # noqa: F401

    return threadpool_limits(1)


@contextmanager
def thread_loader(thread_count: int | None = None) -> Iterator[PartitionLoader]:
    """Yield a loader whose partitions run on this machine's threads until the context ends."""
    pool = ThreadPoolExecutor(thread_count or usable_cores())

    def load(pieces: PieceReaders) -> Partitions[Any]:
        shards = pool.map(_with_callers_wording(lambda read_piece: list(read_piece())), pieces)
        return LocalPartitions(list(shards), pool)

    token = _REQUESTED_THREADS.set(thread_count)
    try:
        with one_blas_thread():
            yield load
    finally:
        _REQUESTED_THREADS.reset(token)
        pool.shutdown(cancel_futures=True)


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Return `function(item)` for each item, computed on this machine's threads.

    This is for work on what has already been summed over the blocks. It gains only if the function releases the GIL.
    """
    thread_count = min(_REQUESTED_THREADS.get() or usable_cores(), len(items))
    if thread_count < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(thread_count) as pool:
        return list(pool.map(lambda item: call_with_values(function, item), items))


def usable_cores() -> int:
    """Return the default number of threads: the cores that this process may use, up to a limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MAX_DEFAULT_THREADS)
