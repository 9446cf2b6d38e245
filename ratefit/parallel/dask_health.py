"""This module diagnoses a Dask cluster: a machine without this version of ratefit, or a worker that has stopped."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from ratefit.errors import ClusterFault
from ratefit.notices import warn_of

CONNECT_SECONDS = 5
_POLL_SECONDS = 2  # While a result is awaited, the workers are checked at this interval.
_MAX_SILENCE_SECONDS = 15  # A worker with no heartbeat for longer than this counts as stopped.
_MAX_STALL_SECONDS = 30  # A job that is held up for longer than this fails.


class VersionMismatchError(Exception):
    """A task found another build of ratefit on its worker, which the client's first check did not reach."""


class Build(NamedTuple):
    """The identity of an installation of ratefit."""

    version: str
    source_digest: str  # Between releases, the version alone would not distinguish two checkouts.

    def __str__(self) -> str:
        return f"{self.version} (build {self.source_digest})"


class _WorkerState(NamedTuple):
    """What the scheduler knows of one worker."""

    address: str
    status: str
    seconds_since_heartbeat: float
    task_count: int
    result_count: int
    memory_bytes: int
    memory_limit_bytes: int  # This is 0 if there is no limit.

    @property
    def is_silent(self) -> bool:
        return self.seconds_since_heartbeat > _MAX_SILENCE_SECONDS

    @property
    def is_stopped(self) -> bool:
        return self.status == "paused" or self.is_silent

    @property
    def is_needed(self) -> bool:
        """Whether the job must wait for this worker if it has stopped. A paused worker still serves its results."""
        return bool(self.task_count or (self.result_count and self.status != "paused"))


def _make_build_probe() -> Callable[[], Any]:
    """Return a function that gives the fields of its machine's `Build`, or the error text if ratefit fails to import.

    An inner function is pickled with its code, so the probe also runs where ratefit is not installed.
    """

    def probe() -> tuple[str, str] | str:
        """Return the version and a digest of the source files, or else the text of the import error."""
        import hashlib
        import importlib
        import pathlib

        try:
            ratefit = importlib.import_module("ratefit")
            importlib.import_module("ratefit.data.records")  # This imports the libraries that a task needs.
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        digest = hashlib.sha256()
        package_folder = pathlib.Path(str(ratefit.__file__)).parent
        for path in sorted(package_folder.rglob("*.py"), key=lambda path: path.parts):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return ratefit.__version__, digest.hexdigest()[:8]

    return probe


@cache
def local_build() -> Build:
    """Return the build of ratefit in this process."""
    probe = _make_build_probe()
    return Build(*probe())


class ClusterMonitor:
    """The checks that a cluster can run this job, and that it is still making progress."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._warned_addresses = set[str]()

    def check_builds(self) -> None:
        """Wait for a worker to join, and raise unless the scheduler and its workers have the client's build."""
        probe = _make_build_probe()
        _check_probe_results("scheduler", {self._address: self._client.run_on_scheduler(probe)})
        waiting_since = time.monotonic()
        while not (workers := self._worker_states()):
            self._check_for_stall(waiting_since, workers)
            time.sleep(0.2)
        running = [worker.address for worker in workers if not worker.is_stopped]
        futures = {address: self._client.submit(probe, workers=[address], pure=False) for address in running}
        deadline = time.monotonic() + _MAX_SILENCE_SECONDS
        results = {}
        for address, future in futures.items():
            # A worker that is busy with another job is checked later, by its first task of this job.
            with suppress(TimeoutError):
                results[address] = future.result(timeout=max(deadline - time.monotonic(), 0.1))
        _check_probe_results("worker", results)

    def wait(self, future: Any) -> None:
        """Wait until a future is done, for as long as the cluster is working. Raise if the cluster stalls."""
        last_progress = time.monotonic()
        while not future.done():
            try:
                future.exception(timeout=_POLL_SECONDS)
            except TimeoutError:
                is_stalled = self._check_for_stall(last_progress, self._worker_states())
                if not is_stalled:
                    last_progress = time.monotonic()

    def _check_for_stall(self, last_progress: float, workers: list[_WorkerState]) -> bool:
        """Return whether the job is stalled, because it has no workers or is waiting for one that has stopped.

        Warn once of each such worker, and raise if `_MAX_STALL_SECONDS` have passed since `last_progress`.
        """
        blocking = [worker for worker in workers if worker.is_stopped]
        if len(blocking) < len(workers):
            blocking = [worker for worker in blocking if worker.is_needed]
        is_overdue = time.monotonic() - last_progress > _MAX_STALL_SECONDS
        if is_overdue and not workers:
            raise ClusterFault(
                f"The scheduler has had no worker for {_MAX_STALL_SECONDS} seconds.\n"
                "Start one with `dask worker ADDRESS`."
            )
        for worker in blocking:
            cause, advice = _describe_stopped_worker(worker)
            if is_overdue:
                raise ClusterFault(f"{cause}, and the job has stood still for {_MAX_STALL_SECONDS} seconds.\n{advice}")
            if worker.address not in self._warned_addresses:
                self._warned_addresses.add(worker.address)
                warn_of("worker-stopped", f"{cause}. The job will wait {_MAX_STALL_SECONDS} seconds for it. {advice}")
        return bool(blocking or not workers)

    def _worker_states(self) -> list[_WorkerState]:
        """Return the state of each worker, as the scheduler sees it."""

        def read_states(dask_scheduler: Any) -> list[dict[str, Any]]:
            """Return the fields of each `_WorkerState`. This runs on the scheduler, and uses nothing from ratefit."""
            import time

            return [
                {
                    "address": worker.address,
                    "status": worker.status.name,
                    "seconds_since_heartbeat": time.time() - worker.last_seen,
                    "task_count": len(worker.processing),
                    "result_count": len(worker.has_what),
                    "memory_bytes": worker.metrics.get("memory", 0),
                    "memory_limit_bytes": worker.memory_limit or 0,
                }
                for worker in dask_scheduler.workers.values()
            ]

        return [_WorkerState(**fields) for fields in self._client.run_on_scheduler(read_states)]


def _check_probe_results(role: str, results: dict[str, Any]) -> None:
    """Raise unless the build probe found the client's build at every address. `role` is "scheduler" or "worker"."""
    advice = f'Install it there as it is here, with pip install ".[dask]" in the checkout, and start the {role} again.'
    if failed := [address for address, result in results.items() if isinstance(result, str)]:
        import_error = results[failed[0]]
        problem = "is not installed" if "No module named 'ratefit'" in import_error else "cannot be imported"
        raise ClusterFault(f"ratefit {problem} on {_describe_machines(role, failed)} ({import_error}).\n{advice}")
    if mismatched := [address for address, result in results.items() if Build(*result) != local_build()]:
        raise ClusterFault(
            f"There is another version of ratefit on {_describe_machines(role, mismatched)}: "
            f"{Build(*results[mismatched[0]])}, where this machine has {local_build()}.\n{advice}"
        )


def _describe_machines(role: str, addresses: list[str]) -> str:
    first = f"the Dask {role} at {addresses[0]}"
    return first if len(addresses) == 1 else f"{first} and {len(addresses) - 1} more"


def _describe_stopped_worker(worker: _WorkerState) -> tuple[str, str]:
    """Return why a worker has stopped, as a sentence without its full stop, and the remedy."""
    name = f"The Dask worker at {worker.address}"
    if worker.is_silent:
        seconds = worker.seconds_since_heartbeat
        return (
            f"{name} has not answered for {seconds:.0f} seconds, as if it were paused or cut off",
            "Resume it or end it. If you end it, the other workers will take over its work.",
        )
    cause = f"{name} is paused, which Dask does when memory runs short"
    if worker.memory_limit_bytes:
        cause += f": it uses {worker.memory_bytes / 1e6:,.0f} MB of its {worker.memory_limit_bytes / 1e6:,.0f} MB"
    return cause, "Raise its `--memory-limit`, or add workers."
