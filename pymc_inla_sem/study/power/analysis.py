"""`power_analysis`: how often each interval excludes 0, and how good it is, at each sample size."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.estimates.table import summary_figures
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.checks.identification import unidentified
from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.findings import Finding, collected_warnings, raise_warnings, texts, warning
from pymc_inla_sem.fit.keywords import whole_number
from pymc_inla_sem.fit.many import JobResult, check_executor, gathered, on_executor, with_seeds
from pymc_inla_sem.model.inspection import table_frame
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.noted import WideFrame, estimated_rows, naming_columns
from pymc_inla_sem.study.power.cores import on_all_cores
from pymc_inla_sem.study.power.replication import Analysis, Replicator
from pymc_inla_sem.study.power.truth import find_truth
from pymc_inla_sem.study.simulation.data import OF_THE_SAMPLE, OF_THE_VALUES, find_designs, in_snake_case
from pymc_inla_sem.study.simulation.design import Design, is_several
from pymc_inla_sem.study.simulation.population import Population
from pymc_inla_sem.syntax.parser import parse

_FIGURES = ["true", "power", "power_se", "bias", "coverage", "width"]
_FURTHER = ["group", "level", "label", "bias_se", "coverage_se", "width_se", "fits", "failed", "warned"]
_PILOT_ROWS = 2000  # in each group, so that even rare categories occur
_REFUSED = {
    "empirical": "every sample would be the same",
    "refine": "each replication is the default fit",
    "chains": "draws= is the number of draws in all",
    "seed": "the seed is random_seed=",
    "data": "the samples are simulated",
}


def power_analysis(
    population: Any,
    syntax: str,
    n: Any,
    *,
    replications: int = 200,
    random_seed: Any = None,
    function: str = "sem",
    ci_prob: float = 0.95,
    draws: int = 800,
    executor: Executor | None = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model to many samples from a population, to find the power and the precision at each sample size.

    Parameters
    ----------
    population : str, InferenceData or DataTree
        Syntax with the true values written in it, or a fit, as in `simulate_data`.
    syntax : str
        The model that you will fit, as you will write it. It may differ from the population's.
    n : int or list
        The number of rows in all, or several such numbers. An entry that is itself a list has the size of each group.
    replications : int, default 200
        Samples at each size. With 200, a power of 0.8 has a standard error of 0.03.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same table, on any executor.
    function : {"sem", "cfa", "growth", "lavaan"}
        The function that builds the model.
    ci_prob : float, default 0.95
        The probability of the intervals.
    draws : int, default 800
        Posterior draws in each replication.
    executor : concurrent.futures.Executor, optional
        As in `fit_many`; for Dask, `client.get_executor()`. By default this computer's cores are used.
    progressbar : bool, default True
        Show how many fits are done.
    **options
        Those of `simulate_data`, such as `standardized`, `cluster_size` and `missing_rate`, describe the samples. Those
        of `sem`, such as `std_lv`, `priors`, `ordered` and `missing`, describe the fit. The fit is given the
        population's groups unless you pass `group=None`, and its clusters if `syntax` has `level:` blocks.

    Returns
    -------
    pandas.DataFrame
        A row for each size and each free or defined parameter, with `n lhs op rhs true power power_se bias coverage
        width`. `power` is the share of intervals that exclude 0, `bias` the average posterior mean less `true`,
        `coverage` the share of intervals that hold `true`, and `width` their average length. `true` is in the scale of
        the fit, and NaN if the population does not settle it. Then come `group level label`, the simulation errors
        `bias_se coverage_se width_se`, and the counts of `fits` that the row rests on, of those that `failed` and are
        left out, and of those that `warned` and are kept. `attrs["notes"]` helps to read it, and `print` shows them.

    Warns
    -----
    SemWarning
        Once, if any fits failed or warned.
    """
    check_executor(executor)
    require_choice("function", function, ("sem", "cfa", "growth", "lavaan"))
    summary_figures(np.zeros((1, 1)), ci_prob)  # a wrong one is refused before any fit
    count, given = whole_number("replications", replications, 2), in_snake_case(options)
    for name in (name for name in _REFUSED if given.get(name) is not None):
        raise SemError(f"power_analysis cannot take {name}=, since {_REFUSED[name]}. Leave it out.")
    designs = _designs(population, n, given)
    analysis = _analysis(function, syntax, population, designs[0].population, given)
    pilot = _pilot(analysis, designs[0])
    sem, is_identified = pilot.reported, designs[0].is_plain and not unidentified(pilot)
    truth, keys = find_truth(designs[0].population, sem), [row.key for row in sem.table.rows]
    settings = truth.direction, is_identified, whole_number("draws", draws, 100), ci_prob
    work = Replicator(designs, analysis, keys, sem.sample.categories, *settings)

    tasks = with_seeds(np.repeat(range(len(designs)), count).tolist(), random_seed)
    finished = on_all_cores(work, tasks) if executor is None else on_executor(executor, work, tasks)
    results = gathered(finished, count * len(designs), progressbar)
    if not any(result.ok for result in results):
        raise SemError(f"All {len(results)} fits failed, the first with {results[0].error}")
    by_size = {sum(design.counts): results[i * count : (i + 1) * count] for i, design in enumerate(designs)}
    frame = pd.concat([_figures(sem, truth.values, size, own) for size, own in by_size.items()], ignore_index=True)
    notes = texts([*truth.findings, *raise_warnings(_troubles(by_size))])
    frame = frame[["n", "lhs", "op", "rhs", *_FIGURES, *_FURTHER]]
    return WideFrame(frame).showing(["n", *naming_columns(frame), *_FIGURES], notes=notes)


def _designs(population: Any, n: Any, given: Mapping[str, Any]) -> list[Design]:
    if not (sizes := list(n) if is_several(n) else [n]):
        raise SemError("n is empty. Give a sample size, or a list of them.")
    designs = find_designs(population, sizes, given)
    if len({sum(design.counts) for design in designs}) < len(designs):
        raise SemError(
            "Two entries of n have the same number of rows in all, so the table could not tell them apart. Each "
            "entry is one study: for one study with two groups of 100, write n=[[100, 100]] or n=200."
        )
    return designs


def _analysis(function: str, syntax: Any, source: Any, population: Population, given: Mapping[str, Any]) -> Analysis:
    formulas = parse(syntax).formulas
    fixed = [
        f for f in formulas if f.op == "~" and any(isinstance(m[0].value, float) and m[0].value for m in f.modifiers)
    ]
    if fixed and isinstance(source, str) and source.split() == syntax.split():
        raise SemError(
            f"The syntax is the population's own, so it holds {fixed[0].lhs}~{fixed[0].rhs} fixed at its true value. "
            "Write the model that you will fit without the values, or write them as start(0.3)*x in both."
        )
    options = {name: value for name, value in given.items() if name not in (*OF_THE_VALUES, *OF_THE_SAMPLE)}
    options = {"group": population.group, "cluster": population.cluster if formulas[0].level else None} | options
    options.pop("group_label", None)  # the samples have these groups, in this order
    priors = options.pop("priors", None)
    if isinstance(priors, Mapping) and not all(isinstance(prior, str) for prior in priors.values()):
        raise SemError("power_analysis takes priors as strings, such as 'normal(0, 0.5)'. For others, use fit_many.")
    return Analysis(function, syntax, priors, options)


def _pilot(analysis: Analysis, design: Design) -> Sem:
    """The analysis of one large sample. So a mistake in the call is raised here, and not in every replication."""
    large = replace(design, counts=tuple(max(count, _PILOT_ROWS) for count in design.counts))
    with collected_warnings():
        return analysis.on_sample(large, np.random.default_rng(0))


def _figures(sem: Sem, truth: Array, size: int, results: Sequence[JobResult]) -> pd.DataFrame:
    done = [result.value for result in results if result.ok]
    figures = np.array([one.figures for one in done]).reshape(len(done), 3, len(truth))
    mean, lower, upper = (pd.DataFrame(figures[:, i]) for i in range(3))
    each = {
        "power": ((lower > 0) | (upper < 0)).astype(float).where(mean.notna()),
        "bias": mean - truth,
        "coverage": ((lower <= truth) & (upper >= truth)).astype(float).where((mean - truth).notna()),
        "width": upper - lower,
    }
    frame = table_frame(sem).assign(n=size, true=truth, fits=mean.count())
    for name, values in each.items():
        frame[name], frame[f"{name}_se"] = values.mean(), values.sem(ddof=int(name in ("bias", "width")))
    frame = frame.assign(failed=len(results) - len(done), warned=sum(bool(one.findings) for one in done))
    return frame[estimated_rows(sem.table)]


def _troubles(by_size: Mapping[int, Sequence[JobResult]]) -> Iterator[Finding]:
    counts, errors, warned = [], list[str](), list[dict[str, str]]()
    for size, results in by_size.items():
        failed = [str(result.error) for result in results if not result.ok]
        own = [{f.code: f.text for f in r.value.findings} for r in results if r.ok and r.value.findings]
        codes = Counter(code for one in own for code in one).most_common()
        kinds = f" ({', '.join(f'{code} in {count}' for code, count in codes)})" if codes else ""
        if failed or own:
            counts.append(f"At n = {size}, {len(failed)} of {len(results)} fits failed and {len(own)} warned{kinds}.")
        errors, warned = errors + failed, warned + own
    if counts:
        parts = [*counts, "Failed fits are left out of the figures, and those that warned are kept."]
        parts += [f"The first error: {error}" for error in errors[:1]]
        for code, _ in Counter(code for one in warned for code in one).most_common(1):
            parts.append(f"The commonest warning: {next(one[code] for one in warned if code in one)}")
        yield warning("jobs_in_trouble", " ".join(parts))
