"""Products with a factor and random slopes: a default fit with its summary, beside NUTS with sampled factors.

Each case runs in a new process, after a fit of a small model of its kind. Name cases to run only those; `nuts` is the
hand-written model of `two_factors`, and `rows` repeats that case's data. With LAVAAN_07 set to a library that holds
lavaan 0.7, the slopes are also fitted there.
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import HERE, clock, medians

REFERENCE = HERE.parents[1] / "tests" / "reference"
CASES = {path.stem: path for kind in ("products", "slopes") for path in sorted((REFERENCE / kind).glob("*.json"))}
LAVAAN = """
library(lavaan); arguments <- commandArgs(TRUE); data <- read.csv(arguments[1])
seconds <- system.time(sem(arguments[2], data, cluster = "team", missing = arguments[3]))[["elapsed"]]
cat(sprintf('{"seconds": %f}', seconds), "\\n")
"""


def read_case(path: Path) -> tuple[str, Path, dict[str, Any]]:
    case = json.loads(path.read_text("utf-8"))
    return case["syntax"], REFERENCE / "data" / case["data"], case["options"] or {}


def ours(name: str, copies: int) -> float:
    import pymc_inla_sem as isem

    syntax, path, options = read_case(CASES[name])
    data = pd.read_csv(path)
    small = 'level: 1\nv ~ rv("k")*x\nlevel: 2\nv ~~ v' if "cluster" in options else "M =~ m1 + m2 + m3; y1 ~ M + M:M"
    for text, rows in ((small, data), (syntax, pd.concat([data] * copies, ignore_index=True))):
        started = clock()
        model = isem.sem(text, rows, **(options if text == syntax else {"cluster": options.get("cluster")}))
        str(isem.summary(isem.fit_inla_sem(model=model, random_seed=1, quiet=True)))
    return clock() - started


def sampled_factors() -> float:
    """`two_factors` with the same priors, as one writes it by hand, under `pm.sample`'s defaults."""
    import pymc as pm

    data, started = pd.read_csv(read_case(CASES["two_factors"])[1]), clock()
    with pm.Model():
        sd, r = pm.Gamma("sd", 1, 0.5, shape=3), pm.Uniform("r", -1, 1)
        noise, b = pm.Normal("noise", shape=(3, len(data))), pm.Normal("b", 0, 10, shape=3)
        x, z = sd[0] * noise[0], sd[1] * (r * noise[0] + (1 - r**2) ** 0.5 * noise[1])
        for name, factor in (("x", x), ("z", z), ("y", b[0] * x + b[1] * z + b[2] * x * z + sd[2] * noise[2])):
            loadings = pm.math.concatenate([[1.0], pm.Normal(f"{name}_loadings", 0, 10, shape=2, initval=[1, 1])])
            means = pm.Normal(f"{name}_intercepts", 0, 32, shape=3) + factor[:, None] * loadings
            pm.Normal(name, means, pm.Gamma(f"{name}_sd", 1, 0.5, shape=3), observed=data.filter(regex=rf"^{name}\d$"))
        pm.sample(chains=2, cores=2, random_seed=1, quiet=True, compute_convergence_checks=False)
    return clock() - started


def lavaan(name: str) -> float:
    syntax, path, options = read_case(CASES[name])
    if "LAVAAN_07" not in os.environ or "cluster" not in options:
        return float("nan")
    command = ["Rscript", "-e", LAVAAN, path, syntax, options.get("missing", "listwise")]
    return float(medians(command, 1, R_LIBS=os.environ["LAVAAN_07"])["seconds"])


def main(names: list[str]) -> pd.DataFrame:
    def timed(*arguments: Any) -> dict[str, Any]:
        return medians([sys.executable, __file__, "--task", *arguments], 1)

    rows = {name: timed(name, 1) | {"lavaan": lavaan(name)} for name in names if name in CASES}
    rows |= {f"two_factors, rows x {k}": timed("two_factors", k) for k in ((4, 16) if "rows" in names else ())}
    rows |= {"two_factors by NUTS": timed("nuts", 1)} if "nuts" in names else {}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.assign(lavaan_over_ours=table.get("lavaan", float("nan")) / table.seconds).round(2).to_string())
    return table


if __name__ == "__main__":
    if sys.argv[1:2] == ["--task"]:
        print(
            json.dumps({"seconds": sampled_factors() if sys.argv[2] == "nuts" else ours(sys.argv[2], int(sys.argv[3]))})
        )
    else:
        main(sys.argv[1:] or [*CASES, "rows", "nuts"])
