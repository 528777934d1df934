"""Short jobs on all cores. This process starts on them at once, and others join in if that is worth their start-up.

It never waits for another. At the end it does whatever they still hold, so one that dies or hangs loses nothing.
"""

import multiprocessing
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from types import ModuleType
from typing import Any

from pymc_inla_sem.fit.many import Finished, Task, Work, run_job
from pymc_inla_sem.runtime.memory import usable_memory
from pymc_inla_sem.runtime.threads import available_cores

_START_SECONDS, _PROCESS_BYTES = {"fork": 0.3, "spawn": 5.0}, 10**9
_AHEAD = 3  # jobs that a helper holds, so that it stays busy while this process does one of its own


def on_all_cores(work: Work, tasks: Iterable[Task]) -> Finished:
    waiting, helpers, method = deque(enumerate(tasks)), list[_Helper](), _start_method()
    unfinished, most = dict(waiting), min(available_cores(), usable_memory() // _PROCESS_BYTES) - 1
    most *= not multiprocessing.current_process().daemon  # which may start no other
    seconds = deque([0.0], maxlen=2)  # the first job also loads the kernels, so it says little
    try:
        while unfinished:
            position, task = waiting.popleft() if waiting else next(reversed(unfinished.items()))
            started = time.perf_counter()
            results = [(position, run_job(work, *task))]
            seconds.append(time.perf_counter() - started)
            while len(helpers) < min(most, min(seconds) * len(waiting) // _START_SECONDS[method], len(waiting) - 1):
                helpers.append(_Helper(work, method))
            results += [found for helper in helpers for found in helper.exchange(waiting, len(helpers))]
            yield from ((place, result) for place, result in results if unfinished.pop(place, None))
    finally:
        for helper in helpers:
            helper.stop()


def _start_method() -> str:
    """A fork has the libraries and the kernels loaded already. It is not safe on macOS, or beside JAX."""
    return "fork" if sys.platform == "linux" and "jax" not in sys.modules else "spawn"


class _Helper:
    """Another process."""

    def __init__(self, work: Work, method: str) -> None:
        context: Any = multiprocessing.get_context(method)
        self._connection, theirs = context.Pipe()
        self._held = 0
        self._process = context.Process(target=_serve, args=(theirs, self._connection, work), daemon=True)
        # A spawned process would run the user's script again, unless that had a guard. It needs nothing from there.
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # that a fork can hang
                self._process.start()
        finally:
            sys.modules["__main__"] = script
        theirs.close()

    def exchange(self, waiting: deque[tuple[int, Task]], helpers: int) -> Finished:
        """Take the results that are ready, and hand out more jobs."""
        with suppress(EOFError, OSError):
            while self._connection.poll():
                yield self._connection.recv()
                self._held -= 1
            while self._held < min(_AHEAD, len(waiting) / (helpers + 1)):
                self._connection.send(waiting.popleft())
                self._held += 1

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._connection.close()


def _serve(connection: Any, other_end: Any, work: Work) -> None:
    other_end.close()  # so that this process ends if the main one does
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process, which then stops this one
    with suppress(EOFError, OSError):
        while True:
            position, task = connection.recv()
            connection.send((position, run_job(work, *task)))
