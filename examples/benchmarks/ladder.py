"""Time the invariance ladder of Holzinger's tests by school, beside lavaan's four fits and their comparison.

Both have first run the ladder by sex, so neither pays for loading. They take turns, and each figure is a median.
"""

import subprocess
import time
from pathlib import Path

import numpy as np

import pymc_inla_sem as isem

SYNTAX = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"


def clocks() -> np.ndarray:
    return np.array([time.process_time(), time.perf_counter()])


def main(repeats: int = 5) -> None:
    data, times = isem.load_dataset("holzinger"), []
    str(isem.invariance(SYNTAX, data, group="sex", quiet=True))
    for seed in range(repeats):
        started = clocks()
        ladder = isem.invariance(SYNTAX, data, group="school", random_seed=seed, quiet=True)
        str(ladder)
        printed = clocks()
        dict(ladder.fits)
        fitted = clocks()
        command = ["Rscript", Path(__file__).with_suffix(".R"), SYNTAX]
        *theirs, version = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
        times.append([np.array(theirs, dtype=float), printed - started, fitted - started])
    medians = np.median(times, axis=0)
    print("| Task | CPU seconds | Elapsed | Ratios to lavaan |\n|---|---|---|---|")
    for name, own in zip((f"lavaan {version}", "Ours, printed", "With all four fits"), medians, strict=True):
        print(f"| {name} | {own[0]:.2f} | {own[1]:.2f} | {own[0] / medians[0, 0]:.2f}, {own[1] / medians[0, 1]:.2f} |")


if __name__ == "__main__":
    main()
