"""Time pymc_inla_sem beside each peer that is installed: python examples/benchmarks/run.py [SECTION ...]

Each figure is a median over new processes. Leave the machine idle meanwhile, or pass --one-core for CPU time.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import HERE, keep_to_one_core, medians, time_task

CASES = ["political_democracy", "scalar_invariance", "bfi_fiml", "safety", "circumplex"]
HAS_NUTPIE = importlib.util.find_spec("nutpie") is not None
_COLUMNS = ("seconds", "megabytes")
Rows = Iterator[dict[str, Any]]


def _has_r_package(package: str, library: str) -> bool:
    command = ["Rscript", "-e", f"library({package}); library(jsonlite)"]
    environment = {**os.environ, "R_LIBS": library}
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(command, env=environment, capture_output=True).returncode
    )


def _contenders(options: argparse.Namespace, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    case, default = ("reference", options.folder, name), os.environ.get("R_LIBS", "")
    yield "fit_inla_sem", time_task("report", case, options.repeats)
    if "refined" not in options.skip:
        yield "refine=True", time_task("refined", case, options.repeats)
    if options.earlier:
        yield "earlier version", time_task("report", case, options.repeats, source=options.earlier)
    if HAS_NUTPIE and "nuts" not in options.skip:
        yield "NUTS", time_task("nuts", case, options.repeats, fresh=["pytensor"])
    for package, library in [("lavaan", default), *(("INLAvaan", path) for path in options.r_library or [default])]:
        if package not in options.skip and _has_r_package(package, library):
            command = ["Rscript", HERE / "peers.R", package, options.folder, name]
            try:
                found = medians(command, options.repeats if package == "lavaan" else 1, R_LIBS=library)
            except RuntimeError as error:
                print(error, file=sys.stderr)
            else:
                yield f"{package} {found['version']}", found


def peers(options: argparse.Namespace) -> Rows:
    """A model that the process has not seen: building, fit, estimates, PPP and DIC. Ratios are to our times."""
    for name in options.cases:
        found = dict(_contenders(options, name))
        for contender, figures in found.items():
            ratio = figures["seconds"] / found["fit_inla_sem"]["seconds"]
            yield {"case": name, "by": contender, "ratio": ratio, **{k: figures.get(k) for k in _COLUMNS}}


def _versions(options: argparse.Namespace) -> dict[str, str | None]:
    return {"this": None} | ({"earlier": options.earlier} if options.earlier else {})


def startup(options: argparse.Namespace) -> Rows:
    """Seconds to import, and to build and fit for the first time."""
    script = "import time, pymc; t = time.process_time(); import pymc_inla_sem; t = time.process_time() - t"
    script += "; print('{\"seconds\": %f}' % t)"
    yield {
        "what": "import, after pymc",
        "first in a process": medians([sys.executable, "-c", script], options.repeats)["seconds"],
    }
    for name, (version, source) in product(options.cases, _versions(options).items()):
        case = ("reference", options.folder, name)
        cached = time_task("first_fit", case, options.repeats, source=source)
        cold = time_task("first_fit", case, 1, ["pytensor", "numba"], source)
        times = {"first in a process": cached["seconds"], "later": cached["later"], "first ever": cold["seconds"]}
        yield {"what": name, "version": version, **times}


def sampler(options: argparse.Namespace) -> Rows:
    """NUTS on Political Democracy, on our model and on a plain pm.MvNormal."""
    case = ("reference", options.folder, "political_democracy")
    if HAS_NUTPIE:
        ours, plain = (time_task(task, case, options.repeats, ["pytensor"]) for task in ("nuts_twice", "plain_nuts"))
        for key, label in {"seconds": "new model", "later": "model compiled before"}.items():
            yield {"what": label, "ours": ours[key], "pm.MvNormal": plain[key], "ratio": plain[key] / ours[key]}


def kernels(options: argparse.Namespace) -> Rows:
    """Microseconds for one log-likelihood with its gradient, in a batch of 4,096."""
    for name in options.cases:
        found = time_task("kernel", ("reference", options.folder, name), 1)
        times = {"one core": found["one_core"], "all cores": found["all_cores"]}
        yield {
            "case": name,
            "kflop": found["flops"] / 1e3,
            **times,
            "Gflop/s": found["flops"] / found["one_core"] / 1e3,
        }


def scale(options: argparse.Namespace) -> Rows:
    """Building and fitting, and then the summary, at a usual size and at ten times it."""
    tasks = {f"{n:,} complete rows, 30 items": ("fit", "complete", n) for n in (100_000, 1_000_000)}
    tasks |= {f"{n:,} patterns of holes, 25 items": ("fit", "with_holes", n) for n in (200, 2000)}
    tasks["60 items, 850 rows with dropout"] = ("fit", "dropout")
    tasks |= {f"{n:,} clusters": ("fit", "clustered", n) for n in (500, 5000)}
    tasks |= {f"{n:,} clusters, 5% holes": ("fit", "clustered", n, 0.05) for n in (500, 5000)}
    tasks |= {f"{n:,} parameters": ("fit", "wide", n) for n in (100, 1000)}
    tasks |= {f"{n} groups": ("fit", "grouped", n) for n in (4, 40)}
    tasks |= {f"{n} groups, scalar invariance": ("fit", "grouped", n, "loadings", "intercepts") for n in (4, 40)}
    tasks |= {f"compare of two fits, {n:,} rows": ("compare", "complete", n) for n in (10_000, 100_000)}
    if Path(options.folder, "data", "bfi.csv").exists():
        tasks["bfi, 2,800 rows with holes"] = ("fit", "bfi", options.folder)
    if "circumplex" in options.cases:
        tasks["2,000 draws of the circumplex scores"] = ("scores", "reference", options.folder, "circumplex")
    for label, (task, *case) in tasks.items():
        if options.matching is None or re.search(options.matching, label):
            versions = _versions(options).items()
            found = {name: time_task(task, case, min(options.repeats, 3), source=source) for name, source in versions}
            for version, figures in found.items():
                yield {"what": label, "version": version, "ratio": _total(figures) / _total(found["this"]), **figures}


def _total(figures: dict[str, Any]) -> float:
    return figures["seconds"] + figures.get("summary", 0.0)


def questions(options: argparse.Namespace) -> Rows:
    """A moderated mediation of factors: seconds for `effects` and for `hypothesis`, and their ratios to the fit."""
    found = time_task("questions", ("moderated_mediation",), options.repeats)
    for name in ("effects", "a*b > 0", "c == 0", "a == b"):
        yield {"what": name, "seconds": found[name], "ratio": found[name] / found["seconds"]}


SECTIONS = {section.__name__: section for section in (peers, startup, sampler, kernels, scale, questions)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--folder", default=str(HERE.parents[1] / "tests" / "reference"), help="where the cases are")
    parser.add_argument("--repeats", type=int, default=5, help="at most; slow tasks are repeated less")
    parser.add_argument("--r-library", action="append", help="an R library with INLAvaan; repeat it for each version")
    parser.add_argument("--earlier", help="a checkout of an earlier commit, to time beside this one")
    parser.add_argument("--matching", help="a pattern that chooses among the rows of the section scale")
    parser.add_argument("--one-core", action="store_true", help="CPU time on one core, which suits a busy machine")
    parser.add_argument("--skip", nargs="+", default=[], choices=["refined", "nuts", "lavaan", "INLAvaan"])
    options = parser.parse_args()
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"no such section: {', '.join(unknown)}")
    absent = [name for name in options.cases if not Path(options.folder, "posterior", f"{name}.json").exists()]
    options.cases = [name for name in options.cases if name not in absent]
    if options.one_core:
        keep_to_one_core()
    manner = "CPU time on one core" if options.one_core else f"wall time on {os.cpu_count()} cores"
    print(f"PyMC {importlib.metadata.version('pymc')}, {manner}")
    if absent:
        print(f"Left out, since --folder lacks them: {', '.join(absent)}")
    for section in map(SECTIONS.__getitem__, options.sections):
        table = pd.DataFrame(section(options)).to_string(index=False, na_rep="", float_format=_three_digits)
        print(f"\n{section.__doc__}\n{table}", flush=True)


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


if __name__ == "__main__":
    main()
