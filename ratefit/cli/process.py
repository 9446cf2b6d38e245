"""Tune the interpreter and its libraries for a short-lived process.

Only the command line does this. As a library, ratefit leaves its host's process as it is.
"""

import ctypes
import gc
import os
import sys

# These are the numbers of two parameters of glibc's `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def tune_process() -> None:
    """Set the output encoding's error handler, the garbage collector, the BLAS threads and the memory allocators."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Imports make many objects and no garbage, and the collector would walk those objects again and again.
    gc.set_threshold(1_000_000)
    # With more threads, the last digits of a matrix product would depend on the number of cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator would hold on to the memory that is freed after reading, so NumPy could not reuse it.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # By default glibc returns each freed array to the kernel, and then pays a page fault per 4 kB to get it again.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
