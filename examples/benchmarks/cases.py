"""The models that are timed: reference cases, and simulated ones of any size."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_inla_sem as isem


@dataclass(frozen=True)
class Case:
    syntax: str
    data: pd.DataFrame
    options: dict[str, Any]
    function: str = "cfa"

    def build(self) -> pm.Model:
        return getattr(isem, self.function)(self.syntax, self.data, **self.options)


def reference(folder: str, name: str) -> Case:
    case = json.loads(Path(folder, "posterior", f"{name}.json").read_text("utf-8"))
    data = pd.read_csv(Path(folder, "data", case["data"]))
    return Case(case["syntax"], data, {**(case["options"] or {}), "scale_priors": False}, case["function"])


def _items(rng: np.random.Generator, rows: int, factors: int, items: int) -> pd.DataFrame:
    scores = 0.5 * rng.normal(size=(rows, 1)) + rng.normal(size=(rows, factors))
    values = np.repeat(scores, items, axis=1) + rng.normal(size=(rows, factors * items))
    return pd.DataFrame(values, columns=[f"y{f}_{i}" for f in range(factors) for i in range(items)])


def _syntax(factors: int, items: int) -> str:
    return "\n".join(f"f{f} =~ " + " + ".join(f"y{f}_{i}" for i in range(items)) for f in range(factors))


def complete(rows: int, factors: int = 5, items: int = 6) -> Case:
    return Case(_syntax(factors, items), _items(np.random.default_rng(1), rows, factors, items), {})


def with_holes(patterns: int) -> Case:
    """2,800 rows of 25 items, whose holes form exactly so many patterns."""
    rng = np.random.default_rng(1)
    holes = rng.permutation(np.unique(rng.uniform(size=(20 * patterns, 25)) < 0.1, axis=0))[:patterns]
    data = _items(rng, 2800, 5, 5).mask(holes[np.arange(2800) % patterns])
    return Case(_syntax(5, 5), data, {"missing": "ml"})


def dropout(rows: int = 850) -> Case:
    """Sixty items, which nearly half of the people stop answering somewhere."""
    rng = np.random.default_rng(1)
    ends = np.where(rng.uniform(size=rows) < 0.45, rng.integers(5, 60, rows), 60)
    return Case(_syntax(6, 10), _items(rng, rows, 6, 10).mask(np.arange(60) >= ends[:, None]), {"missing": "ml"})


def clustered(clusters: int, missing_share: float = 0.0) -> Case:
    """Six items in clusters of 2 to 20 rows."""
    rng = np.random.default_rng(1)
    ids = np.repeat(np.arange(clusters), rng.integers(2, 21, clusters))
    data = _items(rng, len(ids), 1, 6) + 0.7 * _items(rng, clusters, 1, 6).to_numpy()[ids]
    data = data.mask(rng.uniform(size=data.shape) < missing_share).assign(cluster=ids)
    syntax = f"level: 1\n{_syntax(1, 6)}\nlevel: 2\n{_syntax(1, 6)}"
    return Case(syntax, data, {"cluster": "cluster", "missing": "ml"})


def grouped(groups: int, *ties: str) -> Case:
    """Nine items on three factors, with 200 rows in each group."""
    data = _items(np.random.default_rng(1), 200 * groups, 3, 3).assign(group=np.repeat(np.arange(groups), 200))
    return Case(_syntax(3, 3), data, {"group": "group", "group_equal": list(ties)})


def wide(parameters: int) -> Case:
    """Five factors, with two parameters for each item."""
    return complete(2000, 5, (parameters - 10) // 10)


def moderated_mediation(rows: int = 500) -> Case:
    rng = np.random.default_rng(1)
    x, w, m, y = rng.normal(size=(4, rows))
    m += (0.5 + 0.2 * w) * x
    y += 0.5 * m
    items = {f"{name}{i}": factor + rng.normal(size=rows) for name, factor in (("m", m), ("y", y)) for i in range(4)}
    syntax = "m =~ m0 + m1 + m2 + m3; y =~ y0 + y1 + y2 + y3; m ~ a*x + w + x:w; y ~ b*m + c*x"
    return Case(syntax, pd.DataFrame({"x": x, "w": w, **items}), {"priors": "moderate"}, "sem")


def bfi(folder: str) -> Case:
    syntax = "\n".join(f"{f} =~ " + " + ".join(f"{f}{i}" for i in (3, 1, 2, 4, 5)) for f in "ACENO")
    return Case(syntax, pd.read_csv(Path(folder, "data", "bfi.csv")), {"missing": "ml"})


def warm_up(case: Case) -> Case:
    """Another model that needs the same kernel."""
    return clustered(50) if "cluster" in case.options else complete(200, 1, 5)
