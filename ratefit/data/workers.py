"""Who does a job's work: this machine's threads, or a Dask cluster. A job says which once, at its start."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

from ratefit import limits
from ratefit.data.partitions import Kept, Loader, Partitions, U, apply, threads
from ratefit.errors import ClusterFault, check_within

Pieces = Sequence[Callable[[], Iterable[Any]]]  # each gives the blocks of a shard


class Workers:
    """This machine's threads. They start when they are first needed."""

    remote = False
    fault: str | None = None  # that ended their work

    def __init__(self, count: int | None = None) -> None:
        self.count, self._open = count, ExitStack()
        self._load: Loader | None = None

    def load(self, pieces: Pieces) -> Partitions[Any]:
        self._load = self._load or self._open.enter_context(threads(self.count))
        return self._load(pieces)

    def keep(self, function: Callable[..., U], *arguments: Any) -> Kept[U]:
        return Kept(apply(function, *arguments))

    def stream(self, pieces: Pieces, function: Callable[..., U], *arguments: Any) -> Iterator[U]:
        """`function(block, *arguments)` for each block in turn, of which few are in memory at once."""
        return (apply(function, block, *arguments) for piece in pieces for block in piece())

    def vouch(self) -> None:
        """Raises again a fault of theirs, which a search may have taken for that of one model."""
        if self.fault:
            raise ClusterFault(self.fault)

    def close(self) -> None:
        self._load = None
        self._open.close()


_AT_WORK: ContextVar[Workers | None] = ContextVar("workers", default=None)


def hired(count: int | None, scheduler: str | None) -> Workers:
    if isinstance(count, Real) and float(count).is_integer():
        count = int(count)
    check_within("threads", 1 if count is None else count, 1, limits.THREADS, whole=True)
    if not scheduler:
        return Workers(count)
    from ratefit.data.cluster import Cluster

    return Cluster(scheduler, count)


@contextmanager
def at_work(workers: Workers) -> Iterator[Workers]:
    outer = _AT_WORK.set(workers)
    try:
        yield workers
        workers.vouch()
    finally:
        _AT_WORK.reset(outer)


@contextmanager
def working(count: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """Without either, it goes on with the workers of the job that it is part of."""
    if count is None and not scheduler and (outer := _AT_WORK.get()):
        yield outer
        return
    workers = hired(count, scheduler)
    try:
        with at_work(workers):
            yield workers
    finally:
        workers.close()


def current() -> Workers:
    return _AT_WORK.get() or Workers()


def kept(function: Callable[..., U], *arguments: Any) -> Kept[U]:
    """Worked out where the records are, and left there."""
    return current().keep(function, *arguments)


def worked_out(function: Callable[..., U], *arguments: Any) -> U:
    """Something small, from what is kept."""
    return kept(function, *arguments).fetched()
