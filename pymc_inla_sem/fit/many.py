"""`fit_many`: a series of fits on any executor."""

import inspect
import multiprocessing
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sized
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from pymc_inla_sem.errors import SemError, listing, require_choice
from pymc_inla_sem.findings import collected_warnings, texts, warn
from pymc_inla_sem.fit.fitting import fit_inla_sem
from pymc_inla_sem.fit.keywords import check_sampler_keywords, checked_refine, generator, whole_number
from pymc_inla_sem.model import front
from pymc_inla_sem.runtime.progress import progress_bar
from pymc_inla_sem.runtime.threads import available_cores, serial

_IN_FLIGHT = 256  # jobs handed over at one time, so that a long series need not be in memory at once


@dataclass(frozen=True, eq=False)
class JobResult:
    """One job's outcome: its `value`, or else the `error` that stopped it and its `traceback`."""

    value: Any
    error: str | None
    warnings: tuple[str, ...]
    seed: int
    traceback: str | None = None

    @property
    def ok(self) -> bool:
        return self.error is None


Work: TypeAlias = Callable[[Any, int], Any]  # of a job and its seed
Task: TypeAlias = tuple[Any, int]
Finished: TypeAlias = Generator[tuple[int, JobResult], None, None]  # each result, after its job's position


class LocalProcesses(Executor):
    """One pool of one process for each job in flight, since a worker that dies breaks all that its pool holds."""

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


def fit_many(
    jobs: Iterable[Any],
    *,
    executor: Executor | None = None,
    random_seed: Any = None,
    reduce: Callable[[Any], Any] | None = None,
    progressbar: bool = True,
    **fit_keywords: Any,
) -> list[JobResult]:
    """Run many fits, in local processes or on a cluster, for simulation studies.

    Parameters
    ----------
    jobs : iterable
        Each is a PyMC model; or a dict of the arguments of `sem` (`syntax`, `data`, options), with an optional
        `function` such as `"growth"`; or a function that takes a `numpy.random.Generator` and returns a model,
        which lets the workers simulate their own data.
    executor : concurrent.futures.Executor, optional
        For Dask, `client.get_executor()`. By default, one new process for each core; a script must then guard
        its work with `if __name__ == "__main__":`.
    random_seed : int or numpy.random.Generator, optional
        Each job's seed follows from this and from its position, so the draws do not depend on the executor.
    reduce : callable, optional
        Applied to each fit on its worker, such as `parameter_estimates`. Only its result is sent back.
    progressbar : bool, default True
        Show how many jobs are done.
    **fit_keywords
        Passed to `fit_inla_sem`, such as `draws` and `refine`.

    Returns
    -------
    list of JobResult
        In the order of the jobs, each with `ok`, `value` (the fit, or what `reduce` made of it), `error`,
        `traceback`, `warnings`, and the `seed` that `fit_inla_sem` was given. A job that fails does not stop the
        others; one `SemWarning` at the end reports the jobs that failed or warned.
    """
    if isinstance(jobs, Mapping | str) or not isinstance(jobs, Iterable):
        raise SemError("jobs must be a list or generator of models, dicts of arguments to sem(), or functions.")
    check_executor(executor)
    _check_fit_keywords(fit_keywords)
    work, tasks = partial(_fit, reduce, fit_keywords), with_seeds(jobs, random_seed)
    with LocalProcesses() if executor is None else nullcontext(executor) as pool:
        results = gathered(on_executor(pool, work, tasks), len(jobs) if isinstance(jobs, Sized) else None, progressbar)
    _report(results)
    return results


def with_seeds(jobs: Iterable[Any], random_seed: Any) -> Iterator[Task]:
    entropy = int(generator(random_seed).integers(2**62))
    states = (np.random.SeedSequence([entropy, position]).generate_state(1, np.uint64) for position in count())
    return ((job, int(state[0])) for job, state in zip(jobs, states, strict=False))


def gathered(finished: Finished, total: int | None, progressbar: bool) -> list[JobResult]:
    """In the order of the jobs."""
    results: dict[int, JobResult] = {}
    with progress_bar("Fitting", total, progressbar) as update, closing(finished):
        for position, result in finished:
            results[position] = result
            update(advance=1)
    return [results[position] for position in range(len(results))]


def check_executor(executor: Any) -> None:
    if executor is None:
        return
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise _wrong_executor(executor)
    if hasattr(executor, "get_executor"):  # Dask's client has `submit` too, but futures of its own
        raise SemError("executor= is a Dask client. Pass executor=client.get_executor() instead.")


def _wrong_executor(executor: Any) -> SemError:
    return SemError(
        f"executor must be an open concurrent.futures.Executor, such as ThreadPoolExecutor(2), not {executor!r}. "
        "Leave it out to use one process for each core."
    )


def _check_fit_keywords(fit_keywords: Mapping[str, Any]) -> None:
    own = [name for name in inspect.signature(fit_inla_sem).parameters if name not in ("model", "sampler_keywords")]
    check_sampler_keywords({name: value for name, value in fit_keywords.items() if name not in own}, own)
    checked_refine(fit_keywords.get("refine"))
    for name in ("draws", "chains"):
        if fit_keywords.get(name) is not None:
            whole_number(name, fit_keywords[name])


def on_executor(executor: Executor, work: Work, tasks: Iterable[Task]) -> Finished:
    limit = available_cores() if isinstance(executor, LocalProcesses) else _IN_FLIGHT
    numbered = enumerate(tasks)
    running: dict[Future[Any], tuple[int, int]] = {}
    try:
        while True:
            for position, task in islice(numbered, limit - len(running)):
                running[_submit(executor, (work, *task))] = position, task[1]
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                position, seed = running.pop(future)
                try:
                    yield position, cloudpickle.loads(future.result())
                except Exception as error:  # the worker died, or the job could not be sent
                    yield position, _failure(error, seed)
    finally:
        for future in running:
            future.cancel()


def _submit(executor: Executor, task: tuple[Any, ...]) -> Future[Any]:
    """Plain pickle, which executors use, takes neither PyMC models nor local functions."""
    try:
        future = executor.submit(_run, cloudpickle.dumps(task))
    except Exception as error:
        if isinstance(error, RuntimeError) and "shutdown" in str(error):
            raise SemError("executor= has been shut down. Make this call inside its `with` block.") from None
        future = Future()
        future.set_exception(error)
    if not isinstance(future, Future):
        raise _wrong_executor(executor)
    return future


def _failure(error: Exception, seed: int, caught: tuple[str, ...] = ()) -> JobResult:
    return JobResult(None, f"{type(error).__name__}: {error}", caught, seed, "".join(traceback.format_exception(error)))


def _run(payload: bytes) -> bytes:
    return bytes(cloudpickle.dumps(run_job(*cloudpickle.loads(payload))))


def run_job(work: Work, job: Any, seed: int) -> JobResult:
    with collected_warnings() as caught, serial():
        try:
            return JobResult(work(job, seed), None, tuple(texts(caught)), seed)
        except Exception as error:
            return _failure(error, seed, tuple(texts(caught)))


def _fit(reduce: Callable[[Any], Any] | None, fit_keywords: Mapping[str, Any], job: Any, seed: int) -> Any:
    fit = fit_inla_sem(model=_model(job, seed), random_seed=seed, **{**fit_keywords, "quiet": True})
    return fit if reduce is None else reduce(fit)


def _model(job: Any, seed: int) -> Any:
    if isinstance(job, Mapping):
        arguments = dict(job)
        require_choice("function", function := arguments.pop("function", "sem"), ("sem", "cfa", "growth", "lavaan"))
        return getattr(front, function)(**arguments)
    return job(np.random.default_rng([seed, 1])) if callable(job) and not hasattr(job, "free_RVs") else job


def _report(results: list[JobResult]) -> None:
    failed = [position for position, result in enumerate(results) if not result.ok]
    warned = [position for position, result in enumerate(results) if result.ok and result.warnings]
    cause = str(results[failed[0]].error).rstrip(".") if failed else ""
    parts = [f"{len(failed)} failed (jobs {listing(failed)}), the first with {cause}"] if failed else []
    parts += [f"{len(warned)} gave warnings (jobs {listing(warned)})"] if warned else []
    if parts:
        warn("jobs_in_trouble", f"Of {len(results)} fits, {'; '.join(parts)}. Read each result's error and warnings.")
