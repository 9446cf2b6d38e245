"""Who does a job's work: this machine's threads, or a Dask cluster. A job says which once, at its start."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

from ratefit import limits
from ratefit.errors import check_within
from ratefit.parallel.executor import Executor
from ratefit.parallel.partitions import Remote, U

_AT_WORK: ContextVar[Executor | None] = ContextVar("workers", default=None)


def make_executor(count: int | None, scheduler: str | None) -> Executor:
    if isinstance(count, Real) and float(count).is_integer():
        count = int(count)
    check_within("threads", 1 if count is None else count, 1, limits.THREADS, whole=True)
    if not scheduler:
        return Executor(count)
    from ratefit.parallel.dask import DaskExecutor

    return DaskExecutor(scheduler, count)


@contextmanager
def use_executor(workers: Executor) -> Iterator[Executor]:
    outer = _AT_WORK.set(workers)
    try:
        yield workers
        workers.raise_if_failed()
    finally:
        _AT_WORK.reset(outer)


@contextmanager
def job_executor(count: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Without either, it goes on with the workers of the job that it is part of."""
    if count is None and not scheduler and (outer := _AT_WORK.get()):
        yield outer
        return
    workers = make_executor(count, scheduler)
    try:
        with use_executor(workers):
            yield workers
    finally:
        workers.close()


def current_executor() -> Executor:
    return _AT_WORK.get() or Executor()


def submit(function: Callable[..., U], *arguments: Any) -> Remote[U]:
    """Worked out where the records are, and left there."""
    return current_executor().submit_remote(function, *arguments)


def compute(function: Callable[..., U], *arguments: Any) -> U:
    """Something small, from what is kept."""
    return submit(function, *arguments).fetch()
