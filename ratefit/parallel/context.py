"""This module holds the executor of the current job: this machine's threads, or a Dask cluster.

A job chooses its executor once, at its start. The code that it calls finds that executor here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

from ratefit import limits
from ratefit.errors import check_within
from ratefit.parallel.executor import Executor
from ratefit.parallel.partitions import Remote, U

_CURRENT_EXECUTOR: ContextVar[Executor | None] = ContextVar("executor", default=None)


def make_executor(threads: int | None, scheduler: str | None) -> Executor:
    """Return an executor for the Dask scheduler at this address, or for local threads. The caller must close it.

    Without a scheduler, `threads=None` gives one thread for each core that the process may use.
    """
    if threads is not None:
        # A Python caller may compute the number, and pass it as a float such as 4.0.
        if isinstance(threads, Real) and float(threads).is_integer():
            threads = int(threads)
        check_within("threads", threads, 1, limits.THREADS, is_integer=True)
    if not scheduler:
        return Executor(threads)
    from ratefit.parallel.dask import DaskExecutor

    return DaskExecutor(scheduler, threads)


@contextmanager
def use_executor(executor: Executor) -> Iterator[Executor]:
    """Make an executor the current one within the context, and raise at the end if its cluster has failed."""
    token = _CURRENT_EXECUTOR.set(executor)
    try:
        yield executor
        executor.raise_if_failed()
    finally:
        _CURRENT_EXECUTOR.reset(token)


@contextmanager
def job_executor(threads: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Make a new executor the current one within the context, and close it at the end.

    If neither argument is given and this job is part of another, the outer job's executor is used and stays open.
    """
    outer_executor = _CURRENT_EXECUTOR.get()
    if threads is None and not scheduler and outer_executor:
        yield outer_executor
        return
    executor = make_executor(threads, scheduler)
    try:
        with use_executor(executor):
            yield executor
    finally:
        executor.close()


def current_executor() -> Executor:
    """Return the current job's executor, or a new local one outside any job."""
    return _CURRENT_EXECUTOR.get() or Executor()


def submit(function: Callable[..., U], *arguments: Any) -> Remote[U]:
    """Call a function where the records are, and leave its result there. `Remote` arguments become their values."""
    return current_executor().submit_remote(function, *arguments)


def compute(function: Callable[..., U], *arguments: Any) -> U:
    """Call a function as `submit` does, and bring back its result, which must be small."""
    return submit(function, *arguments).fetch()
