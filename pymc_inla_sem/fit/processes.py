"""An executor of local processes in which a worker that dies takes only its own job with it."""

import multiprocessing
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any


class LocalProcesses(Executor):
    """One pool of one process for each job in flight, since a death breaks all that a pool holds."""

    def __init__(self) -> None:
        self._latest: dict[ProcessPoolExecutor, Future[Any]] = {}

    def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        idle = (pool for pool, future in self._latest.items() if future.done())
        pool = next(idle, None) or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))  # threads do not fork
        try:
            self._latest[pool] = pool.submit(function, *args, **kwargs)
        except BrokenExecutor:
            del self._latest[pool]
            return self.submit(function, *args, **kwargs)
        return self._latest[pool]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._latest:
            pool.shutdown(wait, cancel_futures=cancel_futures)
