"""Switching off bookkeeping during work that makes many lasting objects, such as imports and graphs."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import pytensor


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


@contextmanager
def untraced() -> Iterator[None]:
    """For building graphs: the stack trace on each node takes a third of the time."""
    with pytensor.config.change_flags(traceback__limit=0):
        yield
