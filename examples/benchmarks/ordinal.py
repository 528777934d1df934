"""Time ordinal fits beside lavaan's WLSMV and NUTS: python examples/benchmarks/ordinal.py [--bfi FILE]

Each figure is the CPU time on one core, as a median over new processes, which have fitted another model before. Ours
is building the model, the default fit and `summary`. NUTS samples the factors of a model written by hand, in four
chains of 1,000 draws. Needs Linux.
"""

import argparse
import importlib.util
import json
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from measuring import HERE, keep_to_one_core, medians

import pymc_inla_sem as isem


@dataclass(frozen=True)
class Case:
    """Correlated factors, each with items of its own."""

    factors: dict[str, list[str]]
    path: str
    rows: int | None = None
    std_lv: bool = False
    keeps_holes: bool = False

    @property
    def syntax(self) -> str:
        return "; ".join(f"{factor} =~ {' + '.join(items)}" for factor, items in self.factors.items())

    @property
    def data(self) -> pd.DataFrame:
        return pd.read_csv(self.path, nrows=self.rows)[[item for items in self.factors.values() for item in items]]

    def fit(self) -> Any:
        missing = "ml" if self.keeps_holes else "listwise"
        model = isem.cfa(self.syntax, self.data, ordered=True, std_lv=self.std_lv, missing=missing)
        return isem.fit_inla_sem(model=model, random_seed=1, quiet=True)


def _scales(**numbers: str) -> dict[str, list[str]]:
    return {f"{letter}_factor": [f"{letter}{digit}" for digit in digits] for letter, digits in numbers.items()}


def simulated(path: Path, seed: int, rows: int, factors: int, items: int, thresholds: list[float]) -> Case:
    """Standardised loadings of 0.55 to 0.8, on factors that correlate 0.35."""
    rng = np.random.default_rng(seed)
    loadings = np.eye(factors).repeat(items, axis=0) * rng.uniform(0.55, 0.8, (factors * items, 1))
    correlation = loadings @ (0.35 + 0.65 * np.eye(factors)) @ loadings.T
    np.fill_diagonal(correlation, 1)
    responses = rng.multivariate_normal(rng.normal(0, 0.15, len(loadings)), correlation, rows, method="cholesky")
    names = {f"f{j}": [f"y{j}_{i}" for i in range(items)] for j in range(factors)}
    columns = [item for own in names.values() for item in own]
    pd.DataFrame(np.digitize(responses, thresholds), columns=columns).to_csv(path, index=False)
    return Case(names, str(path))


def find_cases(bfi: str | None, folder: Path) -> dict[str, Case]:
    symptoms = str(HERE.parents[1] / "tests" / "reference" / "data" / "symptoms.csv")
    cases = {"symptoms": Case(_scales(a="1234", b="1234", c="1234"), symptoms, std_lv=True)}
    designs = {f"items_{items}": (500, 1, items, [-1.2, -0.4, 0.4, 1.2]) for items in (15, 60)}
    designs |= {"skewed_likert": (100, 2, 4, [0.5, 1.2, 1.8]), "skewed_binary": (120, 3, 4, [0.9])}
    for seed, (name, design) in enumerate(designs.items()):
        cases[name] = simulated(folder / f"{name}.csv", seed, *design)
    if bfi:
        cases["three_factors"] = Case(_scales(A="2135", E="4123", N="1234"), bfi, 300)
        whole = Case(_scales(**dict.fromkeys("ACENO", "31245")), bfi, keeps_holes=True)
        cases |= {"bfi_700": replace(whole, rows=700), "bfi_1400": replace(whole, rows=1400), "bfi": whole}
    return cases


def sampled_factors(case: Case) -> pm.Model:
    """The model as a PyMC user would write it, with the factors in non-centred form and unit variances."""
    data, size = case.data.dropna(), len(case.factors)
    codes = np.column_stack([pd.factorize(data[item], sort=True)[0] for item in data])
    owners, steps = np.repeat(np.arange(size), [len(items) for items in case.factors.values()]), codes.max()
    signs = np.sign([data[item].corr(data[items[0]]) for items in case.factors.values() for item in items])
    with pm.Model() as model:
        loadings = pm.Normal("loadings", 0, 3, shape=len(owners), initval=signs)
        start = np.tile(np.linspace(-1, 1, steps), (len(owners), 1))
        ordered = pm.distributions.transforms.ordered if steps > 1 else None
        thresholds = pm.Normal("thresholds", 0, 3, shape=start.shape, transform=ordered, initval=start)
        root = pm.LKJCholeskyCov("root", n=size, eta=1, sd_dist=pm.LogNormal.dist(0, 0.1, shape=size))[0]
        root /= pt.sqrt((root**2).sum(axis=1, keepdims=True))
        means = (pm.Normal("noise", shape=(len(data), size)) @ root.T)[:, owners] * loadings
        walls = pt.concatenate([np.full((len(owners), 1), -50.0), thresholds, np.full((len(owners), 1), 50.0)], axis=1)
        lower, upper = (walls[np.arange(len(owners)), codes + end] - means for end in (0, 1))
        pm.Potential("answers", pt.log(pm.math.invprobit(upper) - pm.math.invprobit(lower) + 1e-300).sum())
    return model


def _timed(function: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    started = time.process_time()
    result = function()
    return {"cpu": time.process_time() - started}, result


def ours(case: Case) -> dict[str, float]:
    isem.summary(replace(case, factors={"first": next(iter(case.factors.values()))[:5]}, rows=2000).fit())
    figures, fitted = _timed(case.fit)
    summary = _timed(lambda: str(isem.summary(fitted)))[0]["cpu"]
    return {"cpu": figures["cpu"] + summary, "summary": summary}


def nuts(case: Case, draws: int = 1000) -> dict[str, float]:
    sampler = "nutpie" if importlib.util.find_spec("nutpie") else "pymc"
    settings = {"tune": draws, "chains": 4, "cores": 1, "nuts_sampler": sampler, "random_seed": 1, "progressbar": False}
    figures, sampled = _timed(lambda: pm.sample(draws, model=sampled_factors(case), **settings))
    return {**figures, "sampling": float(sampled.posterior.attrs["sampling_time"])}  # the rest is compilation


def _lavaan(case: Case, repeats: int) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        case.data.to_csv(path := Path(folder, "data.csv"), index=False)
        missing = "pairwise" if case.keeps_holes else "listwise"
        return medians(["Rscript", HERE / "ordinal.R", case.syntax, path, str(case.std_lv).upper(), missing], repeats)


def compare(name: str, case: Case, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    command = [sys.executable, __file__, "--task", json.dumps(asdict(case))]
    found = {"fit_inla_sem": medians([*command, "ours"], options.repeats)}
    if options.earlier:
        found["earlier commit"] = medians([*command, "ours"], options.repeats, PYTHONPATH=options.earlier)
    if "lavaan" not in options.skip and shutil.which("Rscript"):
        try:
            found["lavaan WLSMV"] = _lavaan(case, options.repeats)
        except RuntimeError as error:
            print(error, file=sys.stderr)
    if "nuts" not in options.skip and name in ("symptoms", "three_factors"):  # the larger would take hours
        found["NUTS"] = medians([*command, "nuts"], 1, fresh=["pytensor"])
    for contender, figures in found.items():
        yield {"case": name, "by": contender, "ratio": figures["cpu"] / found["fit_inla_sem"]["cpu"], **figures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bfi", help="the data set bfi of the R package psych, as a CSV file")
    parser.add_argument("--cases", nargs="+", help="by default all for which there are data")
    parser.add_argument("--earlier", help="a checkout of an earlier commit, to time as well")
    parser.add_argument("--repeats", type=int, default=3, help="at most; slow tasks are repeated less")
    parser.add_argument("--skip", nargs="+", default=[], choices=["nuts", "lavaan"])
    parser.add_argument("--task", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.task:
        warnings.simplefilter("ignore")
        print(json.dumps({"ours": ours, "nuts": nuts}[options.task[1]](Case(**json.loads(options.task[0])))))
        return
    keep_to_one_core()
    with TemporaryDirectory() as folder:
        cases = find_cases(options.bfi, Path(folder))
        if unknown := set(options.cases or ()) - cases.keys():
            parser.error(f"there are no data for {', '.join(unknown)}; the cases are {', '.join(cases)}")
        rows = [row for name in options.cases or cases for row in compare(name, cases[name], options)]
    print(f"PyMC {pm.__version__}. Ratios are to our times.")
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
