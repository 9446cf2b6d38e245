"""Words of a message that depend on the caller: the name of an argument, and the config's section for a file."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple


def _python_name(name: str, value: object) -> str:
    return f"`{name}`" if value is None else f"`{name}={value!r}`"


class Wording(NamedTuple):
    """How messages name arguments and config sections for the present caller.

    It is passed on with each task, since a message may be written on another thread or on a Dask worker.
    """

    name_of_argument: Callable[[str, object], str] = _python_name
    section: str | None = "data"  # the section with the file's reading keys; None for a file of groups, which has none


_DEFAULT = Wording()
_WORDING: ContextVar[Wording] = ContextVar("wording", default=_DEFAULT)


def argument(name: str, value: object = None) -> str:
    """Return an argument, with any value, as the caller would write it: in Python, or as a flag."""
    return _WORDING.get().name_of_argument(name, value)


def under_section() -> str:
    """Return a phrase such as " under `data`", for the section with the reading keys of the file being read."""
    section = _WORDING.get().section
    return f" under `{section}`" if section else ""


def current_wording() -> Wording:
    return _WORDING.get()


@contextmanager
def using_wording(wording: Wording) -> Iterator[None]:
    """Use this wording for the messages that are written in the context."""
    outer = _WORDING.set(wording)
    try:
        yield
    finally:
        _WORDING.reset(outer)


def in_section(section: str | None) -> AbstractContextManager[None]:
    """Return a context in which the reader's advice names another section of the config than `data`."""
    return using_wording(current_wording()._replace(section=section))
