"""Time and memory from a CSV file to factor scores, as the rows grow: python examples/benchmarks/size.py [ROWS ...]

Each size runs in a new process, on 30 items and five factors. The run fails if a process passes 2 GB, or if a step's
time or the memory grows faster than the rows. Needs Linux or macOS. Leave the machine idle meanwhile.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from cases import complete
from measuring import clock, keep_to_one_core, run_once

import pymc_inla_sem as isem

MOST_MEGABYTES = 2e9 / 2**20
# Timings of a fraction of a second vary by this factor between runs.
NOISE = 1.3


def steps(path: Path) -> dict[str, float]:
    """The seconds that each step of an analysis of the file takes."""
    seconds = {}

    @contextmanager
    def timed(step: str) -> Iterator[None]:
        start = clock()
        yield
        seconds[step] = clock() - start

    syntax, options = complete(1).syntax, {"random_seed": 1, "progressbar": False}
    with timed("read_data"):
        data = isem.read_data(path)
    with timed("fit"):
        fit = isem.fit_inla_sem(model=isem.cfa(syntax, data), **options)
    with timed("summary"):
        isem.summary(fit)
    rival = isem.fit_inla_sem(model=isem.cfa(f"{syntax}\ny0_0 ~~ y0_1", data), **options)
    with timed("compare"):
        isem.compare({"plain": fit, "rival": rival}, progressbar=False)
    with timed("factor_scores"):
        isem.factor_scores(fit)
    return seconds


def measure(sizes: list[int]) -> pd.DataFrame:
    """Seconds for each step and the peak megabytes, by rows."""
    with TemporaryDirectory() as folder:
        paths = {rows: Path(folder, f"{rows}.csv") for rows in (500, *sizes)}
        for rows, path in paths.items():
            complete(rows).data.round(3).to_csv(path, index=False)
        found = {
            rows: run_once([sys.executable, __file__, "--child", paths[500], paths[rows]], (), {}) for rows in sizes
        }
    return pd.DataFrame(found).T.rename_axis("rows")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[25_000, 50_000, 100_000])
    parser.add_argument("--one-core", action="store_true", help="CPU time on one core, which suits a busy machine")
    parser.add_argument("--child", nargs=2, type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        warm_up, path = options.child
        steps(warm_up)  # Compiling and importing do not depend on the rows, and would hide their growth.
        print(json.dumps(steps(path)))
        return
    if options.one_core:
        keep_to_one_core()
    table = measure(sorted(set(options.rows)))
    growth, more_rows = table.iloc[-1] / table.iloc[0], table.index[-1] / table.index[0]
    print(f"Seconds, and peak megabytes of the whole process:\n{table.round(2)}\n")
    print(f"With {more_rows:g} times the rows, each grew by the factor:\n{growth.round(2).to_string()}\n")
    faults = [f"{step} grows faster than the rows" for step in growth.index[growth > NOISE * more_rows]]
    faults += ["the memory passes 2 GB"] * bool(table["megabytes"].max() > MOST_MEGABYTES)
    if faults:
        sys.exit(f"Failed: {'; '.join(faults)}.")
    print("All stay under 2 GB and grow no faster than the rows.")


if __name__ == "__main__":
    main()
