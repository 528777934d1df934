"""The worst errors against the long MCMC runs of the reference cases: python accuracy.py [FOLDER]"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import cases
import pandas as pd

import pymc_inla_sem as isem


def _keyed(table: pd.DataFrame) -> pd.DataFrame:
    """Either order of a covariance's two variables, and any spelling of a definition, give the same key."""
    names = [
        (*sorted((lhs, rhs)), op) if op == "~~" else (lhs, rhs if op in ("=~", "~", "|") else "", op)
        for lhs, op, rhs in zip(table.lhs, table.op, table.rhs, strict=True)
    ]
    return table.set_axis([str(key) for key in zip(names, table.group, table.level, strict=True)])


def errors(fit: Any, case: dict[str, Any]) -> dict[str, Any]:
    """In posterior SDs, but for the evidence."""
    truth, columns = _keyed(pd.DataFrame(case["posterior"])), ["mean", "sd", "lower", "upper"]
    gaps = _keyed(isem.parameter_estimates(fit)).loc[truth.index, columns] - truth[columns]
    worst, found = gaps.abs().div(truth.sd, axis=0).max(), isem.diagnostics(fit)
    return {
        "mean": worst["mean"],
        "sd": worst["sd"],
        "end": max(worst["lower"], worst["upper"]),
        "evidence": found.overall["log_evidence"]
        - found.overall["log_evidence_correction"]
        - case.get("log_evidence", float("nan")),
        "warned": bool(found.warnings),
    }


def main(folder: str = str(Path(__file__).parents[2] / "tests" / "reference")) -> None:
    warnings.simplefilter("ignore", isem.SemWarning)
    rows = {}
    for path in sorted(Path(folder, "posterior").glob("*.json")):
        case, model = json.loads(path.read_text("utf-8")), cases.reference(folder, path.stem).build()
        if peer := case.get("inlavaan"):
            gap = (peer["log_evidence"] or float("nan")) - case["log_evidence"]
            rows[path.stem, "INLAvaan"] = {"mean": peer["mean"], "sd": peer["sd"], "end": peer["tail"], "evidence": gap}
        for label, refine in (("refine=False", False), ("default", "auto"), ("refine=True", True)):
            fit = isem.fit_inla_sem(4000, model=model, refine=refine, random_seed=1, progressbar=False)
            rows[path.stem, label] = errors(fit, case)
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main(*sys.argv[1:])
