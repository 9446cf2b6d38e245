"""This module holds the executor that runs a job on this machine's threads. `dask.py` has the one for a cluster."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from ratefit.errors import ClusterFault
from ratefit.parallel.partitions import (
    PartitionLoader,
    Partitions,
    PieceReaders,
    Remote,
    U,
    call_with_values,
    thread_loader,
)


class Executor:
    """The executor for this machine's threads, which start when they are first needed."""

    is_remote = False
    fault_message: str | None = None  # The message of the `ClusterFault` that stopped the work, if any did.

    def __init__(self, thread_count: int | None = None) -> None:
        self.thread_count = thread_count
        self._resources = ExitStack()
        self._loader: PartitionLoader | None = None

    def load(self, pieces: PieceReaders) -> Partitions[Any]:
        """Read every piece, and return the blocks in partitions with one shard for each piece."""
        self._loader = self._loader or self._resources.enter_context(thread_loader(self.thread_count))
        return self._loader(pieces)

    def submit_remote(self, function: Callable[..., U], *arguments: Any) -> Remote[U]:
        """Call a function where the records are, and leave its result there."""
        return Remote(call_with_values(function, *arguments))

    def stream(self, pieces: PieceReaders, function: Callable[..., U], *arguments: Any) -> Iterator[U]:
        """Yield `function(block, *arguments)` for each block in file order, with few blocks in memory at once."""
        return (call_with_values(function, block, *arguments) for read_piece in pieces for block in read_piece())

    def raise_if_failed(self) -> None:
        """Raise any earlier fault of the cluster again, in case a model search took it for one model's failure."""
        if self.fault_message:
            raise ClusterFault(self.fault_message)

    def close(self) -> None:
        self._loader = None
        self._resources.close()
