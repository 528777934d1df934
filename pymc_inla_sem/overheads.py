"""Switching off bookkeeping during work that makes many lasting objects, such as imports and graphs."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pytensor

from pymc_inla_sem.threads import process_wide

_GRAPH_WORK = threading.RLock()
_IMPORT_OBJECTS = 50_000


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
