"""What is timed in a process of its own: `python tasks.py TASK CASE [ARGUMENT ...]` prints the figures as JSON."""

import json
import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cases
import numpy as np
import pymc as pm
from measuring import clock
from plain_pymc import plain_model

import pymc_inla_sem as isem

_MOST_SEEDS, _PATIENCE = 15, 4  # a fit is repeated with so many seeds, but not after so many seconds


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    started = clock()
    function(*arguments)
    return clock() - started


def _over_seeds(function: Callable[[int], Any]) -> float:
    """The median. The package keeps nothing from one model to the next, so each is as if it were new."""
    times: list[float] = []
    while len(times) < _MOST_SEEDS and sum(times) < _PATIENCE:
        times.append(_seconds(function, len(times)))
    return statistics.median(times)


def _fit(case: cases.Case, seed: int = 0, **keywords: Any) -> Any:
    return isem.fit_inla_sem(model=case.build(), random_seed=seed, progressbar=False, **keywords)


def _report(case: cases.Case, seed: int = 0, **keywords: Any) -> None:
    """All that a call of INLAvaan does: the summary holds the estimates, PPP and DIC."""
    isem.summary(_fit(case, seed, **keywords))


def _nuts(model: pm.Model) -> Any:
    return pm.sample(1000, tune=1000, chains=4, model=model, nuts_sampler="nutpie", random_seed=1, quiet=True)


def report(case: cases.Case) -> dict[str, float]:
    _report(cases.warm_up(case))
    return {"seconds": _over_seeds(lambda seed: _report(case, seed))}


def refined(case: cases.Case) -> dict[str, float]:
    _report(cases.warm_up(case), refine=True)
    return {"seconds": _over_seeds(lambda seed: _report(case, seed, refine=True))}


def fit(case: cases.Case) -> dict[str, float]:
    _report(cases.warm_up(case))
    started, fitted = clock(), _fit(case)
    return {"seconds": clock() - started, "summary": _seconds(isem.summary, fitted)}


def compare(case: cases.Case) -> dict[str, float]:
    fits = {"plain": _fit(case), "rival": _fit(replace(case, syntax=f"{case.syntax}\ny0_0 ~~ y0_1"))}
    return {"seconds": _seconds(lambda: isem.compare(fits, progressbar=False))}


def first_fit(case: cases.Case) -> dict[str, float]:
    return {"seconds": _seconds(_fit, case), "later": _seconds(_fit, case)}


def nuts(case: cases.Case) -> dict[str, float]:
    _nuts(cases.warm_up(case).build())
    return {"seconds": _seconds(lambda: _nuts(case.build()))}


def nuts_twice(case: cases.Case) -> dict[str, float]:
    return {**nuts(case), "later": _seconds(lambda: _nuts(case.build()))}


def plain_nuts(case: cases.Case) -> dict[str, float]:
    _nuts(cases.warm_up(case).build())
    table = isem.parameter_table(case.build())
    return {key: _seconds(lambda: _nuts(plain_model(table, case.data))) for key in ("seconds", "later")}


def scores(case: cases.Case) -> dict[str, float]:
    fitted = _fit(case)
    return {"seconds": _seconds(lambda: isem.predict(fitted, progressbar=False))}


def questions(case: cases.Case) -> dict[str, float]:
    _report(cases.warm_up(case))
    started, fitted = clock(), _fit(case)
    return {
        "seconds": clock() - started,
        "effects": _seconds(lambda: isem.effects(fitted, "x", "y", standardized=True)),
        **{text: _seconds(isem.hypothesis, fitted, text) for text in ("a*b > 0", "c == 0", "a == b")},
    }


def kernel(case: cases.Case) -> dict[str, float]:
    # An earlier version, which runs the other tasks too, need not have these.
    from pymc_inla_sem.kernels.runner import run_plan
    from pymc_inla_sem.model.embedded import require_embedded
    from pymc_inla_sem.runtime.threads import serial

    sem = require_embedded(case.build()).sem
    start = sem.coordinates.row_values(np.array([item.start for item in sem.coordinates.items]))
    plan, points = sem.likelihood.plan, np.tile(start[sem.table.free_rows], (4096, 1))

    def microseconds() -> float:
        return float(np.median([_seconds(run_plan, plan, points) for _ in range(51)])) / len(points) * 1e6

    with serial():
        alone = microseconds()
    return {"flops": plan.flops, "one_core": alone, "all_cores": microseconds()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task, maker, *arguments = sys.argv[1:]
    print(json.dumps(globals()[task](getattr(cases, maker)(*map(json.loads, arguments)))))
