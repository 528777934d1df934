"""Time a power analysis of a mediation among three factors, beside lavaan's simulation and point estimates.

Each side has made a first fit, so neither pays for loading in its main process. Both fork any others.
The arguments are the number of replications, and of those that then show whether memory grows.
Needs Linux.
"""

import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import pymc_inla_sem as isem

POPULATION = """
X =~ 1*x1 + 0.8*x2 + 0.9*x3; M =~ 1*m1 + 0.8*m2 + 0.9*m3; Y =~ 1*y1 + 0.8*y2 + 0.9*y3
M ~ 0.4*X; Y ~ 0.25*M + 0.1*X
"""
SYNTAX = "X =~ x1 + x2 + x3; M =~ m1 + m2 + m3; Y =~ y1 + y2 + y3; M ~ a*X; Y ~ b*M + c*X; ab := a*b"


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def ours(replications: int, **options: Any) -> list[float]:
    started = clocks()
    options |= {"replications": replications, "random_seed": 1, "progressbar": False}
    table = isem.power_analysis(POPULATION, SYNTAX, 300, **options)
    return [*(clocks() - started), table.power.iloc[-1]]


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def main(replications: int = 200, further: int = 600) -> None:
    ours(2)
    print("| Cores | Our seconds | lavaan's | Ratio of elapsed time, of CPU time | Power, ours and lavaan's |")
    print("|---|---|---|---|---|")
    with ThreadPoolExecutor(1) as serial:
        for cores, executor in ({len(os.sched_getaffinity(0)): None} | {1: serial}).items():
            own = ours(replications, executor=executor)
            command = ["Rscript", Path(__file__).with_suffix(".R"), POPULATION, SYNTAX, str(replications), str(cores)]
            *printed, version = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
            theirs = np.array(printed, dtype=float)
            ratios = f"{own[0] / theirs[0]:.2f}, {own[1] / theirs[1]:.2f}"
            print(
                f"| {cores} | {own[0]:.1f} | {theirs[0]:.1f} ({version}) | {ratios} | {own[2]:.2f}, {theirs[2]:.2f} |"
            )
        if further:
            before = megabytes()
            ours(further, executor=serial)
            print(f"Peak memory: {before:.0f} MB, and {megabytes():.0f} MB after {further} further replications.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
