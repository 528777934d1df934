"""Short jobs on all cores. This process starts on them at once, and others join in if that is worth their start-up."""

import multiprocessing
import signal
import sys
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any

from pymc_inla_sem.fit.many import Finished, Task, Work, run_job
from pymc_inla_sem.runtime.memory import usable_memory
from pymc_inla_sem.runtime.threads import available_cores

_START_SECONDS, _PROCESS_BYTES = 5.0, 10**9
_AHEAD = 3  # jobs that a helper holds, so that it stays busy while this process does one of its own


def on_all_cores(work: Work, tasks: Iterable[Task]) -> Finished:
    waiting, helpers = deque(enumerate(tasks)), list[_Helper]()
    most = (
        0 if multiprocessing.current_process().daemon else min(available_cores(), usable_memory() // _PROCESS_BYTES) - 1
    )
    seconds: deque[float] = deque([0.0], maxlen=2)  # the first job also loads the kernels, so it says little
    try:
        while waiting or any(helper.held for helper in helpers):
            if waiting:
                (position, task), started = waiting.popleft(), time.perf_counter()
                result = run_job(work, *task)
                seconds.append(time.perf_counter() - started)
                yield position, result
                while len(helpers) < min(most, min(seconds) * len(waiting) // _START_SECONDS, len(waiting) - 1):
                    helpers.append(_Helper(work, task))
            else:
                wait([helper.connection for helper in helpers if helper.held])
            for helper in helpers:
                yield from helper.exchange(waiting, len(helpers))
    finally:
        for helper in helpers:
            helper.stop()


class _Helper:
    """Another process. It is given jobs once it has done one for practice, so that none waits for it to start."""

    def __init__(self, work: Work, practice: Task) -> None:
        context = multiprocessing.get_context("spawn")  # threads do not fork
        self.connection, theirs = context.Pipe()
        self.held: deque[tuple[int, Task]] = deque()
        self._is_ready = False
        self._process = context.Process(target=_serve, args=(theirs, work, practice), daemon=True)
        # A new process would run the user's script again, unless that had a guard. It needs nothing from there.
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            self._process.start()
        finally:
            sys.modules["__main__"] = script
        theirs.close()

    def exchange(self, waiting: deque[tuple[int, Task]], helpers: int) -> Finished:
        """Take the results that are ready, and hand out more jobs. Those of a process that has died go back."""
        try:
            while self.connection.poll():
                result, self._is_ready = self.connection.recv(), True
                if self.held:
                    yield self.held.popleft()[0], result
            while self._is_ready and len(self.held) < min(_AHEAD, len(waiting) / (helpers + 1)):
                self.held.append(waiting.popleft())
                self.connection.send(self.held[-1][1])
        except (EOFError, OSError):
            waiting.extend(self.held)
            self.held.clear()
            self.connection.close()

    def stop(self) -> None:
        self._process.terminate()
        self._process.join()
        self.connection.close()


def _serve(connection: Any, work: Work, task: Task) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process, which then stops this one
    with suppress(EOFError, OSError):
        while True:
            connection.send(run_job(work, *task))
            task = connection.recv()
