"""Keeping the garbage collector out of work that makes many lasting objects, such as imports and graphs."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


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
