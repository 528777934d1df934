"""Sharing work between cores, for code that releases the interpreter lock."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Result = TypeVar("Result")
_state = threading.local()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(available_cores(), initializer=setattr, initargs=(_state, "is_serial", True))


def map_in_threads(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """`function` of each part. Work that is already on one of our threads stays there."""
    if len(parts) < 2 or getattr(_state, "is_serial", False) or available_cores() < 2:
        return [function(part) for part in parts]
    return list(_pool(os.getpid()).map(function, parts))


@contextmanager
def serial() -> Iterator[None]:
    """Keep to one core, when other processes have the rest."""
    previous, _state.is_serial = getattr(_state, "is_serial", False), True
    try:
        yield
    finally:
        _state.is_serial = previous


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (SciPy brings its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Idle BLAS threads spin for a while after each call, and would take the cores from ours."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
