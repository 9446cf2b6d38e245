"""The executor that runs a job on this machine's threads. `dask.py` has the one for a cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from ratefit.errors import ClusterFault
from ratefit.parallel.partitions import PartitionLoader, Partitions, Remote, call_with_values, thread_loader

U = TypeVar("U")
PieceReaders = Sequence[Callable[[], Iterable[Any]]]  # each gives the blocks of a shard


class Executor:
    """This machine's threads. They start when they are first needed."""

    is_remote = False
    fault: str | None = None  # that ended their work

    def __init__(self, count: int | None = None) -> None:
        self.count, self._open = count, ExitStack()
        self._load: PartitionLoader | None = None

    def load(self, pieces: PieceReaders) -> Partitions[Any]:
        self._load = self._load or self._open.enter_context(thread_loader(self.count))
        return self._load(pieces)

    def submit_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        return Remote(call_with_values(function, *arguments))

    def stream(self, pieces: PieceReaders, function: Callable[..., U], *arguments: Any) -> Iterator[U]:
        """`function(block, *arguments)` for each block in turn, of which few are in memory at once."""
        return (call_with_values(function, block, *arguments) for piece in pieces for block in piece())

    def raise_if_failed(self) -> None:
        """Raises again a fault of theirs, which a search may have taken for that of one model."""
        if self.fault:
            raise ClusterFault(self.fault)

    def close(self) -> None:
        self._load = None
        self._open.close()
