"""This module runs partitions on Dask distributed. Workers read the files and keep the blocks; only sums come back.

Everything that a worker holds is the result of a task, and never scattered data, so the scheduler can compute it again
if the worker is lost.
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
from ratefit.parallel.dask_health import CONNECT_SECONDS, Build, ClusterMonitor, VersionMismatchError, local_build
from ratefit.parallel.executor import Executor
from ratefit.parallel.partitions import (
    Partitions,
    PieceReaders,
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

_MAX_RESULTS_ON_CLIENT = 32  # The shards' sums are fetched and added in batches of this size.
_PREFETCHED_SHARDS_PER_WORKER = 2
_MAX_ERROR_CHARS = 200
# Ctrl-C reaches a local cluster's workers too, but only the client should handle it.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"


class DaskExecutor(Executor):
    """The executor for a Dask cluster, which connects when it is first needed.

    The address `local` starts a cluster on this machine, with `thread_count` workers of one thread each.
    """

    is_remote = True

    def __init__(self, address: str, thread_count: int | None = None) -> None:
        super().__init__(thread_count)
        self.address = address

    def load(self, pieces: PieceReaders) -> "RemotePartitions[Any]":
        return RemotePartitions(self, [self.submit_task(_read_shard, [read_piece]) for read_piece in pieces])

    def submit_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        return _RemoteFuture(self, self.submit_task(call_with_values, [function, *arguments]))

    def stream(self, pieces: PieceReaders, function: Callable[..., U], *arguments: Any) -> Iterator[U]:
        """Yield `function(block, *arguments)` for each block in file order, with the workers a few shards ahead."""
        with self._translate_errors():
            max_pending = _PREFETCHED_SHARDS_PER_WORKER * len(self._client.nthreads())
        pending_shards = deque[Any]()
        for read_piece in pieces:
            pending_shards += self.load([read_piece]).map(function, *arguments).shards
            while len(pending_shards) > max_pending:
                yield from self._fetch_blocks(pending_shards.popleft())
        while pending_shards:
            yield from self._fetch_blocks(pending_shards.popleft())

    def submit_tasks(
        self, function: Callable[..., Any], arguments: Sequence[Any], futures_by_task: Iterable[Sequence[Any]]
    ) -> list[Any]:
        """Submit `function(*arguments, *futures)` for each list of futures, and return a future for each task."""
        pickled_call, remote_futures = _pickle_with_futures((function, arguments, current_wording()))
        with self._translate_errors(), warnings.catch_warnings():
            # Dask's warning advises scattering the data, which could then not be computed again.
            warnings.filterwarnings("ignore", "Sending large graph")
            inputs = [[*remote_futures, *futures] for futures in futures_by_task]
            if not inputs:
                return []
            return list(self._client.map(_Task(local_build(), pickled_call, len(remote_futures)), inputs, pure=False))

    def submit_task(self, function: Callable[..., Any], arguments: Sequence[Any], futures: Sequence[Any] = ()) -> Any:
        """Submit one task of `function(*arguments, *futures)`, and return its future."""
        return self.submit_tasks(function, arguments, [futures])[0]

    def gather(self, futures: Sequence[Any]) -> list[Any]:
        """Wait for these futures, and return their results."""
        with self._translate_errors():
            # Waiting in order means that the fault raised is the first in the file, whichever worker met one first.
            for future in futures:
                self._monitor.wait(future)
                if future.status == "error":
                    future.result()
            return [result.value for result in self._client.gather(futures)]

    def _fetch_blocks(self, shard: Any) -> Iterator[Any]:
        """Yield a shard's blocks, fetched one at a time because a compressed file of any length is one shard."""
        [block_count] = self.gather([self.submit_task(len, [], [shard])])
        for index in range(block_count):
            yield self.gather([self.submit_task(_item_at, [index], [shard])])[0]

    @cached_property
    def _client(self) -> Any:
        """The Dask client. Its first use connects to the scheduler, and checks the cluster's version of ratefit."""
        try:
            import distributed
        except ImportError:
            raise ClusterFault(
                f"{argument('scheduler')} needs Dask, which is not installed.\n"
                'Install ratefit with its extra `dask`: pip install ".[dask]" in the checkout.'
            ) from None
        self._resources.enter_context(one_blas_thread())
        target = self._start_local_cluster() if self.address == "local" else self.address
        try:
            client = distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ClusterFault(
                f"Cannot reach a Dask scheduler at {self.address} ({error}).\n"
                f"Check that `dask scheduler` is running there, or use {argument('scheduler', 'local')}."
            ) from None
        self._silence_client_log()
        self._resources.callback(client.close)
        self._monitor = ClusterMonitor(client, self.address)
        self._monitor.check_builds()
        return client

    def _start_local_cluster(self) -> Any:
        """Start a cluster on this machine's loopback address, which runs until the executor is closed."""
        import distributed

        cluster = distributed.LocalCluster(
            n_workers=self.thread_count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL,
        )
        return self._resources.enter_context(cluster)

    def _silence_client_log(self) -> None:
        """Drop the Dask client's log until the executor is closed, since ratefit reports each fault itself."""

        def reject(_: logging.LogRecord) -> bool:
            return False

        logger = logging.getLogger("distributed.client")
        logger.addFilter(reject)
        self._resources.callback(logger.removeFilter, reject)

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Turn a failure of the cluster into a `ClusterFault`, and remember it so that all later work fails too."""
        self.raise_if_failed()
        try:
            try:
                yield
            except RatefitError:
                raise
            except Exception as error:
                raise self._diagnose_error(error) from None
        except ClusterFault as fault:
            self.fault_message = str(fault)
            raise

    def _diagnose_error(self, error: Exception) -> Exception:
        """Return a `ClusterFault` with the likely cause of an error, or the error itself if none is known."""
        from distributed import KilledWorker

        has_connected = "_client" in vars(self)
        if has_connected and self._client.status != "running":
            return ClusterFault(
                f"The connection to the Dask scheduler at {self.address} was lost.\nCheck that it is still up."
            )
        if isinstance(error, KilledWorker | MemoryError):
            advice = (
                "Workers ran out of memory, or crashed while running a task. Give them more memory, or add workers."
            )
        elif isinstance(error, OSError | CancelledError) or not has_connected:
            advice = "Check that the scheduler is still up, and that every worker can reach the data."
        else:
            self._monitor.check_builds()  # A worker may have joined since the first check.
            if not isinstance(error, VersionMismatchError | ImportError):
                return error
            advice = "Check that every worker has this version of ratefit, and the packages that it needs."
        description = f"{type(error).__name__}: {str(error)[:_MAX_ERROR_CHARS]}"
        return ClusterFault(f"The cluster at {self.address} could not finish ({description}).\n{advice}")


class RemotePartitions(Partitions[T]):
    """Blocks that a cluster's workers hold. Each shard is a Dask future for a list of blocks."""

    def __init__(self, executor: DaskExecutor, shards: list[Any]) -> None:
        self.executor = executor
        self.shards = shards

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        futures = self._submit_for_each_shard(_sum_over_shard, function, arguments)
        total: U = sum_results(self._fetch_in_batches(futures))
        return total

    def reduce_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        shard_totals = self._submit_for_each_shard(_sum_over_shard, function, arguments)
        return _RemoteFuture(self.executor, self.executor.submit_task(_sum_arguments, [], shard_totals))

    def map(self, function: Callable[..., U], *arguments: Any) -> "RemotePartitions[U]":
        return RemotePartitions(self.executor, self._submit_for_each_shard(_map_over_shard, function, arguments))

    def regroup(
        self, split: Callable[[T, int], list[U]], join: Callable[[list[U]], T], buckets: int
    ) -> "RemotePartitions[T]":
        split_shards = [[future] for future in self._submit_for_each_shard(split_shard, split, buckets)]
        parts_by_bucket = [self.executor.submit_tasks(_item_at, [bucket], split_shards) for bucket in range(buckets)]
        return RemotePartitions(self.executor, self.executor.submit_tasks(join_bucket, [join], parts_by_bucket))

    def _submit_for_each_shard(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return a future of `function(*arguments, shard)` for each shard."""
        return self.executor.submit_tasks(function, arguments, [[shard] for shard in self.shards])

    def _fetch_in_batches(self, futures: list[Any]) -> Iterator[Any]:
        for start in range(0, len(futures), _MAX_RESULTS_ON_CLIENT):
            yield from self.executor.gather(futures[start : start + _MAX_RESULTS_ON_CLIENT])


class _RemoteFuture(Remote[T]):
    """The client's handle on a value that a worker holds. A task that is given one receives a `Remote` in its place."""

    def __init__(self, executor: DaskExecutor, future: Any) -> None:
        self.executor = executor
        self.future = future

    def fetch(self) -> T:
        value: T = self.executor.gather([self.future])[0]
        return value


def _pickle_with_futures(call: Any) -> tuple[bytes, list[Any]]:
    """Return a call as bytes, and the future of each `_RemoteFuture` in it, which the bytes refer to by its index.

    Dask would search any other kind of argument for its own keys, but leaves bytes alone.
    """
    import cloudpickle

    buffer = io.BytesIO()
    future_indices: dict[Any, int] = {}

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        """A pickler that writes an index in the place of each `_RemoteFuture`."""

        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, _RemoteFuture):
                return future_indices.setdefault(value.future, len(future_indices))
            return None

    Pickler(buffer).dump(call)
    return buffer.getvalue(), list(future_indices)


class _TaskResult:
    """The value that a task returns, wrapped so that Dask pickles it whole.

    Dask sends a bare dictionary entry by entry, and a key that is a named tuple or an enum then loses its type.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        """Return the size of the value, which Dask uses to manage a worker's memory."""
        from dask.sizeof import sizeof

        return int(sizeof(self.value))


class _Task:
    """A pickled call that a worker runs, once it has checked that its build of ratefit is the client's."""

    def __init__(self, client_build: Build, pickled_call: bytes, remote_count: int) -> None:
        # A tuple can be unpickled by any version of ratefit, so the check below is always reached.
        self.build = tuple(client_build)
        self.pickled_call = pickled_call
        self.remote_count = remote_count

    def __call__(self, earlier_results: list[_TaskResult]) -> _TaskResult:
        """Run the call. The first `remote_count` inputs fill its `Remote`s, and the rest are further arguments."""
        if self.build != local_build():
            raise VersionMismatchError("a worker has another version of ratefit")
        _limit_blas_once()
        inputs = [result.value for result in earlier_results]

        class Unpickler(pickle.Unpickler):
            """An unpickler that turns each index from `_pickle_with_futures` into a `Remote` with its value."""

            def persistent_load(self, index: int) -> Remote[Any]:
                return Remote(inputs[index])

        function, arguments, wording = Unpickler(io.BytesIO(self.pickled_call)).load()
        with using_wording(wording):
            return _TaskResult(function(*arguments, *inputs[self.remote_count :]))


@cache
def _limit_blas_once() -> Any:
    """Limit BLAS to one thread for the rest of a worker's life."""
    return one_blas_thread()


def _read_shard(read_piece: Callable[[], Iterable[Any]]) -> list[Any]:
    return list(read_piece())


def _map_over_shard(function: Callable[..., Any], arguments: Sequence[Any], shard: list[Any]) -> list[Any]:
    return [call_with_values(function, block, *arguments) for block in shard]


def _sum_over_shard(function: Callable[..., Any], arguments: Sequence[Any], shard: list[Any]) -> Any:
    return sum_results(call_with_values(function, block, *arguments) for block in shard)


def _sum_arguments(*results: Any) -> Any:
    return sum_results(results)


def _item_at(index: int, items: list[Any]) -> Any:
    return items[index]
