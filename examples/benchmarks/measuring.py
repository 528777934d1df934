"""Running a task in new processes, for its median figures and its peak memory. Needs Linux or macOS."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

HERE = Path(__file__).parent
ONE_CORE = "BENCHMARK_ONE_CORE"  # in the environment of the processes that are timed
_PATIENCE = 30  # seconds after which a task is not repeated again


def keep_to_one_core() -> None:
    """From now on, this process and all that it starts have one core, and report CPU time. Needs Linux."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ |= {ONE_CORE: "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def clock() -> float:
    return time.process_time() if ONE_CORE in os.environ else time.perf_counter()


def run_once(command: Sequence[Any], fresh: Sequence[str], environment: dict[str, str]) -> dict[str, Any]:
    """`fresh` names the caches, of `pytensor` and `numba`, that start empty."""
    with TemporaryDirectory() as folder, TemporaryFile("w+") as output:
        caches = {
            "pytensor": ("PYTENSOR_FLAGS", f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"),
            "numba": ("NUMBA_CACHE_DIR", folder),
        }
        settings = {**os.environ, **environment, **dict(caches[name] for name in fresh)}
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, env=settings)
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0)
        lines = output.read().splitlines()
    if status:
        raise RuntimeError("\n".join([f"This failed: {' '.join(map(str, command))}", *lines[-10:]]))
    figures = json.loads(next(line for line in reversed(lines) if line.strip().startswith("{")))
    return {**figures, "megabytes": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)}


def medians(command: Sequence[Any], repeats: int, fresh: Sequence[str] = (), **environment: str) -> dict[str, Any]:
    started, runs = time.perf_counter(), []
    while not runs or (len(runs) < repeats and time.perf_counter() - started < _PATIENCE):
        runs.append(run_once(command, fresh, environment))
    return {k: v if isinstance(v, str) else statistics.median(run[k] for run in runs) for k, v in runs[0].items()}


def time_task(
    task: str, case: Sequence[Any], repeats: int, fresh: Sequence[str] = (), source: str | None = None
) -> dict[str, Any]:
    """`case` is the name of a function in `cases.py`, and its arguments. `source` holds another version of ours."""
    command = [sys.executable, HERE / "tasks.py", task, case[0], *map(json.dumps, case[1:])]
    return medians(command, repeats, fresh, **({"PYTHONPATH": source} if source else {}))
