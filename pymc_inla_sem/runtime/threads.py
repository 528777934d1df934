"""Sharing work between cores, for code that releases the interpreter lock."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import copy_context
from functools import cache, wraps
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
    return ThreadPoolExecutor(available_cores())


def map_in_threads(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """`function` of each part. Work that is already on one of our threads stays there.

    The caller takes parts too, so a helper that is slow to wake costs nothing.
    """
    if len(parts) < 2 or getattr(_state, "is_serial", False) or (cores := available_cores()) < 2:
        return [function(part) for part in parts]
    waiting, results = deque(enumerate(parts)), {}

    def take() -> Iterator[tuple[int, Part]]:
        with suppress(IndexError):
            while True:
                yield waiting.popleft()

    def work() -> None:
        try:
            with serial():
                for position, part in take():
                    results[position] = function(part)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    helpers = [_pool(os.getpid()).submit(copy_context().run, work) for _ in range(min(cores, len(parts)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[position] for position in range(len(parts))]


@contextmanager
def serial() -> Iterator[None]:
    """Keep to one core, when other processes have the rest."""
    previous, _state.is_serial = getattr(_state, "is_serial", False), True
    try:
        yield
    finally:
        _state.is_serial = previous


def process_wide(setting: Callable[[], AbstractContextManager[object]]) -> Callable[[], AbstractContextManager[None]]:
    """For a context that changes the whole process: the first thread in applies it, and the last one out undoes it."""
    lock, applied, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    @wraps(setting)
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                applied.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    applied.close()

    return shared


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (SciPy brings its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


def _blas_limit() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@cache
def _keeper(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)


@process_wide
@contextmanager
def _kept_blas_limit() -> Iterator[None]:
    """On a thread of its own, since threadpoolctl lets only the thread that set a shared limit lift it."""
    _controller()
    keeper, limit = _keeper(os.getpid()), ExitStack()
    try:
        keeper.submit(lambda: limit.enter_context(_blas_limit())).result()
        yield
    finally:
        keeper.submit(limit.close).result()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Idle BLAS threads spin for a while after each call, and would take the cores from ours.

    Some libraries have one limit for the process, and others one for each thread.
    """
    with _kept_blas_limit(), _blas_limit():
        yield
