"""The same partitions on Dask distributed. Workers read the files and keep the blocks; only sums come back.

All that a worker holds is the result of a task, never scattered data, so the scheduler can rebuild it if it is lost.
"""

import io
import logging
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

from ratefit.errors import ClusterFault, RatefitError
from ratefit.parallel.dask_health import CONNECT_SECONDS, ClusterMonitor, VersionMismatchError, local_build
from ratefit.parallel.executor import Executor, PieceReaders
from ratefit.parallel.partitions import (
    Partitions,
    Remote,
    T,
    U,
    call_with_values,
    join_bucket,
    one_blas_thread,
    split_shard,
    sum_results,
)
from ratefit.wording import argument, current_wording, using_wording

_AT_ONCE = 32  # results on the client


class DaskExecutor(Executor):
    """The address `local` starts one on this machine."""

    is_remote = True

    def __init__(self, address: str, count: int | None = None) -> None:
        super().__init__(count)
        self.address = address

    def load(self, pieces: PieceReaders) -> "RemotePartitions[Any]":
        return RemotePartitions(self, [self.submit(_read, [piece], [()])[0] for piece in pieces])

    def submit_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        return _Held(self, self.submit(call_with_values, [function, *arguments], [()])[0])

    def stream(self, pieces: PieceReaders, function: Callable[..., U], *arguments: Any) -> Iterator[U]:
        with self._guarded():
            started, ahead = deque[Any](), 2 * len(self._client.nthreads())
        for number, piece in enumerate(pieces, 1):
            started += self.load([piece]).map(function, *arguments).shards
            while len(started) > (ahead if number < len(pieces) else 0):
                shard = started.popleft()
                # A packed file is one shard, however long it is.
                for block in range(self.get(self.submit(len, [], [[shard]]))[0]):
                    yield self.get(self.submit(_entry, [block], [[shard]]))[0]

    def submit(
        self, function: Callable[..., Any], arguments: Sequence[Any], inputs: Iterable[Sequence[Any]]
    ) -> list[Any]:
        """A task of `function(*arguments, *each)` for each of the inputs, which are futures."""
        sealed, held = _sealed((function, arguments, current_wording()))
        with self._guarded(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # its advice is to scatter
            tasks = [[*held, *each] for each in inputs]
            return list(self._client.map(_Task(local_build(), sealed, len(held)), tasks, pure=False)) if tasks else []

    def get(self, futures: Sequence[Any]) -> list[Any]:
        with self._guarded():
            # In order, so that the fault raised is the first in the file, whichever worker met one first.
            for future in futures:
                self._health.wait(future)
                if future.status == "error":
                    future.result()
            return list(self._client.lattice_weights(futures))

    @cached_property
    def _client(self) -> Any:
        try:
            import distributed
        except ImportError:
            raise ClusterFault(
                f"{argument('scheduler')} needs Dask, which is not installed.\n"
                'Install ratefit with its extra `dask`: pip install ".[dask]" in the checkout.'
            ) from None
        self._open.enter_context(one_blas_thread())
        target = self.address
        if target == "local":
            options = {"n_workers": self.count, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            # Ctrl-C reaches the workers too, and is the client's to handle.
            deaf = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
            target = self._open.enter_context(
                distributed.LocalCluster(**options, preload=[deaf], silence_logs=logging.CRITICAL)
            )
        try:
            client = distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ClusterFault(
                f"Cannot reach a Dask scheduler at {self.address} ({error}).\n"
                f"Check that `dask scheduler` is running there, or use {argument('scheduler', 'local')}."
            ) from None
        (logger := logging.getLogger("distributed.client")).addFilter(quiet := lambda _: False)  # faults are told here
        self._open.callback(logger.removeFilter, quiet)
        self._open.callback(client.close)
        self._health = ClusterMonitor(client, self.address)
        self._health.check()
        return client

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        self.raise_if_failed()
        try:
            try:
                yield
            except RatefitError:
                raise
            except Exception as error:
                raise self._explained(error) from None
        except ClusterFault as fault:
            self.fault = str(fault)
            raise

    def _explained(self, error: Exception) -> Exception:
        from distributed import KilledWorker

        if "_client" in vars(self) and self._client.status != "running":
            return ClusterFault(
                f"The connection to the Dask scheduler at {self.address} was lost.\nCheck that it is still up."
            )
        if isinstance(error, KilledWorker | MemoryError):
            cause = "Workers ran out of memory, or died of one of its tasks. Give them more memory, or add workers."
        elif isinstance(error, OSError | CancelledError) or "_client" not in vars(self):
            cause = "Check that the scheduler is still up, and that every worker can reach the data."
        else:
            self._health.check()  # a worker may have joined since the start
            if not isinstance(error, VersionMismatchError | ImportError):
                return error
            cause = "Check that every worker has this version of ratefit, and the packages that it needs."
        said = f"{type(error).__name__}: {str(error)[:200]}"
        return ClusterFault(f"The cluster at {self.address} could not finish ({said}).\n{cause}")


class RemotePartitions(Partitions[T]):
    def __init__(self, cluster: DaskExecutor, shards: list[Any]) -> None:
        self.cluster, self.shards = cluster, shards

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        futures = self._each(_total, function, arguments)
        batches = (futures[start : start + _AT_ONCE] for start in range(0, len(futures), _AT_ONCE))
        result: U = sum_results(part for batch in batches for part in self.cluster.get(batch))
        return result

    def reduce_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        parts = self._each(_total, function, arguments)
        return _Held(self.cluster, self.cluster.submit(_sum, [], [parts])[0])

    def map(self, function: Callable[..., U], *arguments: Any) -> "RemotePartitions[U]":
        return RemotePartitions(self.cluster, self._each(_map, function, arguments))

    def regroup(
        self, split: Callable[[T, int], list[U]], join: Callable[[list[U]], T], buckets: int
    ) -> "RemotePartitions[T]":
        parts = [[each] for each in self._each(split_shard, split, buckets)]
        by_bucket = [self.cluster.submit(_entry, [bucket], parts) for bucket in range(buckets)]
        return RemotePartitions(self.cluster, self.cluster.submit(join_bucket, [join], by_bucket))

    def _each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.cluster.submit(function, arguments, [[shard] for shard in self.shards])


class _Held(Remote[T]):
    """On the client it is only a future. A task that is given one finds a plain `Remote` in its place."""

    def __init__(self, cluster: DaskExecutor, future: Any) -> None:
        self.cluster, self.future = cluster, future

    def fetch(self) -> T:
        result: T = self.cluster.get([self.future])[0]
        return result


def _sealed(work: Any) -> tuple[bytes, list[Any]]:
    """As bytes, which Dask will not walk through in search of keys; with the futures of all that is held within."""
    import cloudpickle

    buffer, held = io.BytesIO(), dict[Any, int]()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: Any) -> int | None:
            return held.setdefault(part.future, len(held)) if isinstance(part, _Held) else None

    Pickler(buffer).dump(work)
    return buffer.getvalue(), list(held)


class _Task:
    def __init__(self, build: tuple[str, str], sealed: bytes, held: int) -> None:
        self.build, self.sealed, self.held = build, sealed, held

    def __call__(self, inputs: list[Any]) -> Any:
        if self.build != local_build():
            raise VersionMismatchError("a worker has another version of ratefit")
        _limit_blas()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Remote[Any]:
                return Remote(inputs[place])

        function, arguments, wording = Unpickler(io.BytesIO(self.sealed)).load()
        with using_wording(wording):
            return function(*arguments, *inputs[self.held :])


@cache
def _limit_blas() -> Any:
    return one_blas_thread()


def _read(piece: Callable[[], Iterable[Any]]) -> list[Any]:
    return list(piece())


def _map(function: Callable[..., Any], arguments: Sequence[Any], shard: list[Any]) -> list[Any]:
    return [call_with_values(function, block, *arguments) for block in shard]


def _total(function: Callable[..., Any], arguments: Sequence[Any], shard: list[Any]) -> Any:
    return sum_results(call_with_values(function, block, *arguments) for block in shard)


def _sum(*parts: Any) -> Any:
    return sum_results(parts)


def _entry(place: int, parts: list[Any]) -> Any:
    return parts[place]
