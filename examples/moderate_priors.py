"""What `priors="moderate"` does to bias, coverage and Bayes factors, beside the defaults and some other choices.

Every true variable has variance 1, so a true path is its own standardised value, and a stated prior is in nearly the
units of the moderate one that it replaces.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymc_inla_sem as isem

PRIORS: dict[str, Any] = {
    "default": None,
    "moderate": "moderate",
    "wider slopes": {"default": "moderate", "regression": "normal(0,1)"},
    "tighter slopes": {"default": "moderate", "regression": "normal(0,0.25)"},
    "SDs may vanish": {"default": "moderate", "psi": "exponential(1)[sd]", "theta": "exponential(1)[sd]"},
    "SDs held firmly": {"default": "moderate", "psi": "gamma(4,5)[sd]", "theta": "gamma(4,5)[sd]"},
}
Paths = dict[str, float]  # by lavaan's names, with every cause before its effects


@dataclass(frozen=True)
class Sample:
    syntax: str
    data: pd.DataFrame
    truth: Paths
    options: dict[str, Any] = field(default_factory=dict)
    standardized: str | None = "all"


def rows_of(rng: np.random.Generator, count: int, paths: Paths) -> pd.DataFrame:
    """Each variable is the sum of its causes, and of as much noise as brings its variance to 1."""
    arrows = {(*name.split("=~")[::-1],) if "=~" in name else (*name.split("~"),): v for name, v in paths.items()}
    effects = list(dict.fromkeys(effect for effect, _ in arrows))
    names = [*dict.fromkeys(cause for _, cause in arrows if cause not in effects), *effects]
    weights = pd.DataFrame(0.0, range(len(names)), names)
    for place, name in enumerate(names):
        weights[name] += sum(value * weights[cause] for (effect, cause), value in arrows.items() if effect == name)
        weights.loc[place, name] = np.sqrt(1 - (weights[name] ** 2).sum())
    return pd.DataFrame(rng.normal(size=(count, len(names)))) @ weights


def factor(name: str, loadings: Sequence[float], items: str = "") -> Paths:
    return {f"{name}=~{items or name}{number}": loading for number, loading in enumerate(loadings, start=1)}


def mediation(rng: np.random.Generator, count: int) -> Sample:
    truth = {"m~x": rng.uniform(0.2, 0.6), "y~m": rng.uniform(0.1, 0.5), "y~x": rng.uniform(-0.2, 0.3)}
    for name in "xmy":
        truth |= factor(name, rng.uniform(0.55, 0.85, 3))
    return Sample("\n".join(truth), rows_of(rng, count, truth).drop(columns=[*"xmy"]), truth)


def regression(rng: np.random.Generator, count: int) -> Sample:
    truth = {"y~a": rng.uniform(0.4, 0.8), "y~b": rng.uniform(-0.3, 0.3), "y~c": 0.0}
    return Sample("\n".join(truth), rows_of(rng, count, truth), truth)


def likert(rng: np.random.Generator, count: int) -> Sample:
    truth = factor("f", rng.uniform(0.5, 0.95, 5))
    data = rows_of(rng, count, truth).drop(columns="f").apply(np.digitize, bins=[-1.2, -0.4, 0.5])
    return Sample("\n".join(truth), data, truth, {"ordered": True})


def growth(rng: np.random.Generator, count: int) -> Sample:
    """The truth here is a small variance, which is where priors that keep variances from 0 do most harm."""
    variance, (level, slope) = rng.uniform(0, 0.2) ** 2, rng.normal(size=(2, count))
    data = pd.DataFrame({f"y{t}": 0.7 * (level + rng.normal(size=count)) + t * variance**0.5 * slope for t in range(4)})
    return Sample("\n".join(f"i =~ 1*y{t}; s =~ {t}*y{t}" for t in range(4)), data, {"s~~s": variance}, {}, None)


def weak_marker(rng: np.random.Generator, count: int) -> Sample:
    truth = factor("f", [0.35, *rng.uniform(0.5, 0.8, 5)])
    return Sample("\n".join(truth), rows_of(rng, count, truth).drop(columns="f"), truth)


def panel(rng: np.random.Generator, count: int) -> Sample:
    """Three waves of two variables, with random intercepts that make half of their variance."""
    truth = {}
    for t in (2, 3):
        for own, other in ("xy", "yx"):
            truth |= {
                f"w{own}{t}~w{own}{t - 1}": rng.uniform(0.2, 0.6),
                f"w{own}{t}~w{other}{t - 1}": rng.uniform(0, 0.2),
            }
    within, traits = rows_of(rng, count, truth), dict(zip("xy", rng.normal(size=(2, count)), strict=True))
    data = pd.DataFrame({name[1:]: (within[name] + traits[name[1]]) / np.sqrt(2) for name in within})
    lines = [f"i{v} =~ 1*{v}1 + 1*{v}2 + 1*{v}3; i{v} ~~ 0*wx1 + 0*wy1" for v in "xy"]
    lines += [f"w{name} =~ 1*{name}; {name} ~~ 0*{name}" for name in data]
    return Sample("\n".join([*lines, *truth, *(f"wx{t} ~~ wy{t}" for t in (1, 2, 3))]), data, truth)


def feedback(rng: np.random.Generator, count: int) -> Sample:
    """Two outcomes that may cause each other. Only `a` has causes of its own, and the way back is truly 0."""
    truth = {f"a~x{i}": 0.35 for i in range(1, 5)} | {"b~a": rng.uniform(0.3, 0.7)}
    syntax = "a ~ b + x1 + x2 + x3 + x4; b ~ a + x1"
    return Sample(syntax, rows_of(rng, count, truth), {"a~b": 0.0, "b~a": truth["b~a"]})


def schools(rng: np.random.Generator, count: int) -> Sample:
    """A factor at each level, with 10 pupils a school and 5% of the variance between the schools."""
    within, between, school = factor("w", [0.7] * 5, "y"), factor("b", [0.85] * 5, "y"), np.arange(10 * count) // 10
    data = np.sqrt(0.95) * rows_of(rng, len(school), within).drop(columns="w")
    data += np.sqrt(0.05) * rows_of(rng, count, between).drop(columns="b").to_numpy()[school]
    syntax = "\n".join(["level: 1", *within, "level: 2", *between])
    return Sample(syntax, data.assign(school=school), between, {"cluster": "school"})


DESIGNS: dict[str, Callable[[np.random.Generator], Sample]] = {
    "latent mediation, 300 rows": partial(mediation, count=300),
    "regression, 100 rows": partial(regression, count=100),
    "Likert items, 300 rows": partial(likert, count=300),
    "variance of growth, 200 rows": partial(growth, count=200),
    "weak marker, 80 rows": partial(weak_marker, count=80),
    "three-wave panel, 300 rows": partial(panel, count=300),
    "feedback loop, 50 rows": partial(feedback, count=50),
    "factor of level 2, 60 schools": partial(schools, count=60),
}
DECISIVE = ("variance", "three-wave", "feedback")  # the designs on which the choices differ most


def fitted(sample: Sample, priors: Any, draws: int, line: str = "") -> tuple[Any, bool]:
    """The fit, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", isem.SemWarning)
        model = isem.sem(f"{sample.syntax}\n{line}", sample.data, priors=priors, **sample.options)
        return isem.fit_inla_sem(draws, model=model, random_seed=1, quiet=True), bool(caught)


def errors(sample: Sample, priors: Any, draws: int) -> pd.DataFrame:
    fit, warned = fitted(sample, priors, draws)
    table, truth = isem.parameter_estimates(fit, standardized=sample.standardized), pd.Series(sample.truth)
    table = table.set_index(table.lhs + table.op + table.rhs).loc[truth.index]
    return pd.DataFrame(
        {"error": table["mean"] - truth, "covered": truth.between(table.lower, table.upper), "warned": warned}
    )


def accuracy(design: str, priors: Any, samples: int, draws: int) -> dict[str, float]:
    found = pd.concat([errors(DESIGNS[design](np.random.default_rng(seed)), priors, draws) for seed in range(samples)])
    shares = 100 * found[["covered", "warned"]].mean()
    return {"bias": found.error.mean(), "RMSE": (found.error**2).mean() ** 0.5, **shares.add_suffix(" %")}


def verdicts(slope: float, priors: Any, samples: int, draws: int) -> dict[str, float]:
    """How often the Bayes factor for a path between two factors, in 200 rows, is over 3 or under 1/3."""
    loadings, factors = factor("x", [0.7] * 3) | factor("y", [0.7] * 3), []
    for seed in range(samples):
        data = rows_of(np.random.default_rng(seed), 200, {"y~x": slope} | loadings).drop(columns=[*"xy"])
        fits = [fitted(Sample("\n".join(loadings), data, {}), priors, draws, line)[0] for line in ("y ~ x", "y ~ 0*x")]
        factors.append(np.subtract(*(isem.fit_measures(fit)["log_evidence"] for fit in fits)))
    return {"for %": 100 * np.mean(np.exp(factors) > 3), "against %": 100 * np.mean(np.exp(factors) < 1 / 3)}


def main(
    samples: int = 30,
    priors: Sequence[str] = ("default", "moderate"),
    designs: Sequence[str] = (*DESIGNS,),
    draws: int = 300,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    paths = {(design, name): accuracy(design, PRIORS[name], samples, draws) for design in designs for name in priors}
    tests = {(slope, name): verdicts(slope, PRIORS[name], samples, draws) for slope in (0, 0.25) for name in priors}
    tables = pd.DataFrame(paths).T.round(4), pd.DataFrame(tests).T.rename_axis(["true path", "priors"])
    print(*(table.to_string() for table in tables), sep="\n\n")
    return tables


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30)
    parser.add_argument("--others", action="store_true", help="try the choices that were not taken")
    arguments = parser.parse_args()
    if arguments.others:
        main(arguments.samples, [*PRIORS][1:], [name for name in DESIGNS if name.split()[0] in DECISIVE])
    else:
        main(arguments.samples)
