"""What can be wrong with a cluster, told by its cause: a machine without this ratefit, or a worker that has stopped."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from ratefit.errors import ClusterFault
from ratefit.notices import warn_of

CONNECT_SECONDS = 5
_LOOK_SECONDS, _SILENT_SECONDS, _WAIT_SECONDS = 2, 15, 30
_INSTALL = 'Install it there as it is here, with pip install ".[dask]" in the checkout, and start {} again.'


class VersionMismatchError(Exception):
    """Raised by a task, on a worker that joined after the first check."""


class _Worker(NamedTuple):
    address: str
    status: str
    silence: float  # seconds since its last heartbeat
    tasks: int
    results: int
    memory: int
    limit: int


def _build_probe() -> Callable[[], Any]:
    """An inner function is sent whole, so that it also runs where ratefit is not installed."""

    def probe() -> tuple[str, str] | str:
        import hashlib
        import importlib
        import pathlib

        try:
            ratefit = importlib.import_module("ratefit")
            importlib.import_module("ratefit.data.records")  # and with it the libraries that a task needs
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        # Between releases, the number alone would not tell two checkouts apart.
        folder, digest = pathlib.Path(str(ratefit.__file__)).parent, hashlib.sha256()
        for path in sorted(folder.rglob("*.py"), key=lambda each: each.parts):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return ratefit.__version__, digest.hexdigest()[:8]

    return probe


@cache
def local_build() -> tuple[str, str]:
    version, digest = _build_probe()()
    return version, digest


class ClusterMonitor:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._told = client, address, set[str]()

    def check(self) -> None:
        """Raises unless the scheduler and its workers have this very ratefit."""
        probe = _build_probe()
        self._compare("scheduler", {self._address: self._client.run_on_scheduler(probe)})
        since = time.monotonic()
        while not (workers := self._workers()):
            self._look(since, workers)
            time.sleep(0.2)
        able = [each.address for each in workers if not _is_stopped(each)]
        asked, found = {each: self._client.submit(probe, workers=[each], pure=False) for each in able}, {}
        deadline = time.monotonic() + _SILENT_SECONDS
        for address, future in asked.items():
            with suppress(TimeoutError):  # one that is busy with another job is checked by its first task of this
                found[address] = future.result(timeout=max(deadline - time.monotonic(), 0.1))
        self._compare("worker", found)

    def wait(self, future: Any) -> None:
        """For as long as the cluster is at work on it."""
        since = time.monotonic()
        while not future.done():
            try:
                future.exception(timeout=_LOOK_SECONDS)
            except TimeoutError:
                since = since if self._look(since, self._workers()) else time.monotonic()

    def _look(self, since: float, workers: list[_Worker]) -> bool:
        """Whether the job is held up. It gives a warning at once, and an error if that lasts."""
        stopped = list(filter(_is_stopped, workers))
        blocking = [each for each in stopped if each.tasks or (each.results and each.status != "paused")]
        blocking = stopped if len(stopped) == len(workers) else blocking
        overdue = time.monotonic() - since > _WAIT_SECONDS
        if overdue and not workers:
            raise ClusterFault(
                f"The scheduler has had no worker for {_WAIT_SECONDS} seconds.\nStart one with `dask worker ADDRESS`."
            )
        for worker in blocking:
            cause, advice = _why_stopped(worker)
            if overdue:
                raise ClusterFault(f"{cause}, and the job has stood still for {_WAIT_SECONDS} seconds.\n{advice}")
            if worker.address not in self._told:
                self._told.add(worker.address)
                warn_of("worker-stopped", f"{cause}. Waiting {_WAIT_SECONDS} seconds for it. {advice}")
        return bool(blocking or not workers)

    def _workers(self) -> list[_Worker]:
        def states(dask_scheduler: Any) -> list[tuple[Any, ...]]:
            import time

            def state(each: Any) -> tuple[Any, ...]:
                work = len(each.processing), len(each.has_what), each.metrics.get("memory", 0), each.memory_limit or 0
                return each.address, each.status.name, time.time() - each.last_seen, *work

            return [state(each) for each in dask_scheduler.workers.values()]

        return [_Worker(*each) for each in self._client.run_on_scheduler(states)]

    def _compare(self, role: str, builds: dict[str, Any]) -> None:
        for fault in _faults(role, builds):
            raise ClusterFault(f"{fault}.\n{_INSTALL.format(f'the {role}')}")


def _faults(role: str, builds: dict[str, Any]) -> Iterator[str]:
    def named(addresses: list[str]) -> str:
        return f"the Dask {role} at {addresses[0]}" + f" and {len(addresses) - 1} more" * (len(addresses) > 1)

    if lacking := [address for address, build in builds.items() if isinstance(build, str)]:
        absent = "No module named 'ratefit'" in (why := builds[lacking[0]])
        yield f"ratefit {'is not installed' if absent else 'cannot be imported'} on {named(lacking)} ({why})"
    if other := [address for address, build in builds.items() if tuple(build) != local_build()]:
        there, here = ("{} (build {})".format(*each) for each in (builds[other[0]], local_build()))
        yield f"There is another version of ratefit on {named(other)}: {there}, where this machine has {here}"


def _is_stopped(worker: _Worker) -> bool:
    return worker.status == "paused" or worker.silence > _SILENT_SECONDS


def _why_stopped(worker: _Worker) -> tuple[str, str]:
    name = f"The Dask worker at {worker.address}"
    if worker.silence > _SILENT_SECONDS:
        cause = f"{name} has not answered for {worker.silence:.0f} seconds, as if it were paused or cut off"
        return cause, "Resume it or end it. The others will take over the work of one that ends."
    used = f": it uses {worker.memory / 1e6:,.0f} MB of its {worker.limit / 1e6:,.0f}" * bool(worker.limit)
    return (
        f"{name} is paused, which Dask does when memory runs short{used}",
        "Raise its --memory-limit, or add workers.",
    )
