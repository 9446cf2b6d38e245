"""The same partitions on Dask distributed. Workers read the files and keep the blocks; only sums come back.

Every shard is the result of a task, never scattered data, so the scheduler can rebuild what a lost worker held.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from operator import getitem
from typing import Any

from threadpoolctl import threadpool_limits

from ratefit.data.partitions import Loader, Partitions, T, U, add_all, apply, join_bucket, split_shard
from ratefit.errors import RatefitError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30


class _Sealed:
    """Keeps Dask from walking through a task's arguments in search of keys."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any] = ()) -> None:
        self.function, self.arguments = function, arguments

    def read(self) -> list[Any]:
        _limit_blas()
        return list(self.function())

    def map(self, shard: list[Any]) -> list[Any]:
        return [apply(self.function, block, self.arguments) for block in shard]

    def total(self, shard: list[Any]) -> Any:
        return add_all(apply(self.function, block, self.arguments) for block in shard)


@cache
def _limit_blas() -> Any:
    return threadpool_limits(1)


class Remote(Partitions[T]):
    def __init__(self, client: Any, shards: list[Any]) -> None:
        self.client, self.shards = client, shards

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        futures = self.client.map(_Sealed(function, arguments).total, self.shards, pure=False)
        result: U = add_all(part for start in range(0, len(futures), 32) for part in self._get(futures[start:][:32]))
        return result

    def map(self, function: Callable[..., U], *arguments: Any) -> "Remote[U]":
        return Remote(self.client, self.client.map(_Sealed(function, arguments).map, self.shards, pure=False))

    def regroup(self, split: Callable[[T, int], list[U]], join: Callable[[list[U]], T], buckets: int) -> "Remote[T]":
        parts = self.client.map(split_shard, self.shards, split=split, buckets=buckets, pure=False)
        by_bucket = (self.client.map(getitem, parts, [bucket] * len(parts), pure=False) for bucket in range(buckets))
        return Remote(self.client, [self.client.submit(join_bucket, join, *each, pure=False) for each in by_bucket])

    def _get(self, futures: list[Any]) -> list[Any]:
        # In order, so that the fault raised is the first in the file, whichever worker met one first.
        for future in futures:
            while not future.done():
                try:
                    future.exception(timeout=_CONNECT_SECONDS)
                except TimeoutError:
                    _await_worker(self.client)
            if future.status == "error":
                future.result()
        return list(self.client.gather(futures))


def _await_worker(client: Any) -> None:
    deadline = time.monotonic() + _WORKER_SECONDS
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise RatefitError(
                f"The scheduler has had no worker for {_WORKER_SECONDS} seconds.\nStart one with `dask worker ADDRESS`."
            )
        time.sleep(0.2)


@contextmanager
def cluster(address: str, workers: int | None = None) -> Iterator[Loader]:
    """A loader whose partitions live on a Dask cluster. The address `local` starts one on this machine."""
    try:
        import distributed
    except ImportError:
        raise RatefitError(
            "--scheduler needs Dask, which is not installed.\n"
            'Install ratefit with its extra `dask`: pip install ".[dask]" in the checkout.'
        ) from None
    from concurrent.futures import CancelledError

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        target = address
        if address == "local":
            options = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            target = stack.enter_context(distributed.LocalCluster(**options, silence_logs=logging.CRITICAL))
        try:
            client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise RatefitError(
                f"Cannot reach a Dask scheduler at {address} ({error}).\n"
                "Check that `dask scheduler` is running there, or use `--scheduler local`."
            ) from None
        _await_worker(client)

        def load(pieces: Sequence[Callable[[], Iterable[Any]]]) -> Remote[Any]:
            return Remote(client, client.map(_Sealed.read, [_Sealed(piece) for piece in pieces], pure=False))

        try:
            yield load
        except (distributed.KilledWorker, distributed.comm.CommClosedError, CancelledError, ImportError) as error:
            raise RatefitError(
                f"The cluster at {address} could not finish ({type(error).__name__}: {error}).\n"
                "Check that the scheduler is up, and that the workers have this version of ratefit and enough memory."
            ) from None
