"""Less bookkeeping by Python, PyTensor and the allocator, which can take longer than a small fit itself."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytensor

from pymc_inla_sem.runtime.threads import process_wide

_GRAPH_WORK = threading.RLock()
_IMPORT_OBJECTS = 50_000
_LARGE_BYTES = 2**25 - 2**16  # just under the most that glibc adapts to


@cache
def reuse_freed_memory() -> None:
    """Free one large array that was never touched, as any program that works with large arrays soon does.

    Until then, glibc hands the memory of mid-sized arrays back to the system, and faults it in again for the next.
    """
    np.empty(_LARGE_BYTES, dtype=np.uint8)


@process_wide
@contextmanager
def paused_collection() -> Iterator[None]:
    """With PyMC loaded, one full pass takes as long as a whole fit, and would find nothing to free."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
            if gc.get_count()[0] > _IMPORT_OBJECTS:  # a first fit has imported Numba; a later one should not pay for it
                gc.collect(1)


@contextmanager
def untraced() -> Iterator[None]:
    """For all work on graphs: the stack trace on each node takes a third of the time.

    One thread at a time, since PyTensor itself changes and restores its global settings as it works.
    """
    with _GRAPH_WORK, pytensor.config.change_flags(traceback__limit=0):
        yield
