"""Time exploratory factor models with their standardised estimates, beside lavaan's with standard errors.

The argument is a folder of reference cases. Those on the `bfi` data run only if that folder has them.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from ladder import clocks

import pymc_inla_sem as isem


def beside_lavaan(case: dict, file: Path, repeats: int) -> str:
    data, options, times = pd.read_csv(file), {"rotation": "geomin", "missing": "listwise"} | case["options"], []
    command = ["Rscript", Path(__file__).with_suffix(".R"), case["syntax"], file, *options.values()]
    for seed in range(repeats):
        started = clocks()
        fit = isem.fit_inla_sem(model=isem.sem(case["syntax"], data, **options), random_seed=seed, quiet=True)
        isem.parameter_estimates(fit, standardized=True)
        ours = clocks() - started
        *theirs, version = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
        times.append([ours, np.array(theirs, dtype=float)])
    ours, theirs = np.median(times, axis=0)
    ratios = ", ".join(f"{ratio:.2f}" for ratio in ours / theirs)
    return f"| {case['name']} | {ours[1]:.2f} | {theirs[1]:.2f} ({version}) | {ratios} |"


def main(folder: Path, repeats: int = 3) -> None:
    isem.fit_inla_sem(model=isem.efa(isem.load_dataset("holzinger").filter(regex=r"^x\d"), 3), quiet=True)
    print("| Case | Our seconds | lavaan's | Ratio of CPU time, of elapsed time |\n|---|---|---|---|")
    for name in ("inventory_geomin", "personality_oblimin_holes"):
        if (path := folder / "exploratory" / f"{name}.json").exists():
            case = json.loads(path.read_text("utf-8"))
            print(beside_lavaan(case | {"options": case["options"] or {}}, folder / "data" / case["data"], repeats))
    if (path := folder / "data" / "bfi.csv").exists():
        items, started = pd.read_csv(path).filter(regex=r"^[ACENO]\d"), clocks()
        isem.count_factors(items, max_factors=8, missing="ml", progressbar=False)
        print(f"Counting up to eight factors of bfi took {(clocks() - started)[1]:.1f} s.")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[2] / "tests" / "reference")
