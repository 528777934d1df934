"""Progress bars in PyMC's style, and the time that each stage takes."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.runtime.threads import map_in_threads, single_threaded_blas

Result = TypeVar("Result")
_PART_ELEMENTS = 2**19
_LONG = 2**25  # elements: about a second's work
_ONE_BAR = threading.Lock()  # a bar takes over the standard streams, and two that overlap would not give them back
_is_quiet = ContextVar("is_quiet", default=False)
logging.getLogger("pymc.inla_sem").addFilter(lambda record: not _is_quiet.get())


@contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    """Hold back our log messages from this call alone, and not those of other threads."""
    token = _is_quiet.set(quiet or _is_quiet.get())
    try:
        yield
    finally:
        _is_quiet.reset(token)


@contextmanager
def progress_bar(description: str, total: int | None, show: bool, theme: Any = None) -> Iterator[Callable[..., None]]:
    """Yields a function that takes `advance=` and `description=`."""
    if not (show and _ONE_BAR.acquire(blocking=False)):
        yield lambda **changes: None
        return
    try:
        from pymc_inla_sem.compat.pymc_internals import simple_progress  # the likelihoods know no PyMC

        with simple_progress(theme) as progress:
            task = progress.add_task(description, total=total, completed=0)
            yield lambda **changes: progress.update(task, **changes)
    finally:
        _ONE_BAR.release()


class Stages:
    """Call it with a stage's name for a context that shows and times that stage."""

    def __init__(self, update: Callable[..., None], descriptions: dict[str, str]) -> None:
        self.seconds: dict[str, float] = {}
        self._update, self._descriptions = update, descriptions

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._update(description=self._descriptions[name])
        started = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started
        self._update(advance=1)


def over_draws(
    function: Callable[[slice], Result], draws: int, elements_each: int, description: str | None = None
) -> list[Result]:
    """`function` of slices of the draws, on all cores and in bounded memory. A long run shows its `description`."""
    parts = chunks(draws, _PART_ELEMENTS // max(elements_each, 1))
    show = description is not None and draws * elements_each > _LONG
    with progress_bar(description or "", len(parts), show) as update, single_threaded_blas():

        def run(part: slice) -> Result:
            result = function(part)
            update(advance=1)
            return result

        return map_in_threads(run, parts)
