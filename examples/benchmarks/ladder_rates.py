"""How often the invariance ladder keeps true ties, and how often it names a shifted item first.

python ladder_rates.py [SAMPLES [DESIGN ...]]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import pymc_inla_sem as isem

ITEMS, SHIFT = 5, 0.5
DESIGNS: dict[str, dict[str, Any]] = {
    "groups": {},
    "waves": {"waves": True, "occasions": 3},
    "likert_groups": {"cuts": (-0.8, 0, 0.8)},
    "binary_groups": {"cuts": (0,)},
    "likert_waves": {"waves": True, "cuts": (-0.8, 0, 0.8)},
}


def simulate(
    seed: int, shift: float = 0, waves: bool = False, occasions: int = 2, cuts: Sequence[float] = (), rows: int = 300
) -> dict[str, Any]:
    """The arguments of `invariance` for one factor, whose mean rises by 0.4 and SD by 0.15 at each occasion.

    At the last, `shift` moves the intercept of y3, or its lowest threshold if it is ordinal.
    """
    rng, frames = np.random.default_rng(seed), []
    loadings, intercepts = rng.uniform(0.6, 0.85, ITEMS), rng.normal(0, 0.3, ITEMS)
    lasting = rng.normal(size=(rows, ITEMS + 1))
    kept = np.array([0.7] + [0.45] * ITEMS) * waves
    for occasion in range(occasions):
        factor, *residuals = (kept * lasting + np.sqrt(1 - kept**2) * rng.normal(size=lasting.shape)).T
        values = intercepts + np.outer(0.4 * occasion + (1 + 0.15 * occasion) * factor, loadings)
        values += np.transpose(residuals) * np.sqrt(1 - loadings**2)
        moved = shift * (np.arange(ITEMS) == 2) * (occasion == occasions - 1)
        values = 1 + sum(values + moved * (cut == cuts[0]) > cut for cut in cuts) if cuts else values + moved
        frames.append(pd.DataFrame(values, columns=[f"y{i + 1}" + f"_{occasion + 1}" * waves for i in range(ITEMS)]))
    syntax = "f" + "{t}" * waves + " =~ " + " + ".join(f"y{i + 1}" + "_{t}" * waves for i in range(ITEMS))
    if waves:
        design = {"data": pd.concat(frames, axis=1), "waves": range(1, occasions + 1)}
    else:
        design = {"data": pd.concat(frames, keys=range(1, occasions + 1), names=["g"]).reset_index("g"), "group": "g"}
    return {"syntax": syntax, "ordered": bool(cuts), **design}


def first_named(ladder: Any) -> str:
    """The most strained tie of the first step that fails."""
    failed = ladder.table.query("verdict == 'fails'").index
    return ladder.strains.query("step in @failed").parameter.iloc[0] if len(failed) else ""


def rates(design: dict[str, Any], samples: int) -> dict[str, Any]:
    true, shifted = (
        [
            isem.invariance(**simulate(2 * i + bool(shift), shift, **design), random_seed=i, quiet=True)
            for i in range(samples)
        ]
        for shift in (0, SHIFT)
    )
    tested = pd.concat([ladder.table for ladder in true]).query("df_diff > 0")
    return {
        "true steps that hold": (tested.verdict == "holds").mean(),
        "that fail": (tested.verdict == "fails").mean(),
        "with p < 0.05": (tested.pvalue_diff < 0.05).mean(),
        "true ladders with no failure": np.mean(["fails" not in ladder.table.verdict.values for ladder in true]),
        "shifted ladders that fail": np.mean(["fails" in ladder.table.verdict.values for ladder in shifted]),
        "that name y3 first": np.mean(["y3" in first_named(ladder) for ladder in shifted]),
    }


def main(samples: int = 50, designs: Sequence[str] = ()) -> None:
    for name in designs or DESIGNS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = pd.Series(rates(DESIGNS[name], samples))
        codes = Counter(getattr(each.message, "code", each.category.__name__) for each in caught)
        print(f"\n{name}, with the warnings {dict(codes)}:\n{found.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), designs=sys.argv[2:])
