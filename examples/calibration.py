"""Simulation-based calibration: do intervals cover parameters that were drawn from the priors?

Parameters and data are simulated here in NumPy, so the check shares no code with the package. Name some of the
`DESIGNS` as arguments to run only those, or `counts` for how often `count_factors` is right.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import pymc_inla_sem as isem

PRIORS = {
    "loading": "normal(1, 0.3)",
    "residual_variance": "gamma(6, 8)[sd]",
    "latent_variance": "gamma(8, 9)[sd]",
    "correlation": "beta(3, 3)",
    "intercept": "normal(0, 1)",
}
FACTORS = {"f": ["y1", "y2", "y3"], "g": ["y4", "y5", "y6"]}
SYNTAX = "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6"
LEVELS = (0.5, 0.9, 0.95)
Job = dict[str, Any]
Truth = dict[str, float]


def factor_model(
    rng: np.random.Generator,
    rows: int,
    factors: dict[str, list[str]],
    residual_rate: float = 8,
    first_sd: float = 0,
    with_factors: bool = False,
) -> tuple[pd.DataFrame, Truth]:
    """Rows from one or two factors, with parameters drawn from the priors."""
    sds, correlation = rng.gamma(8, 1 / 9, len(factors)), 2 * rng.beta(3, 3) - 1
    covariance = np.outer(sds, sds) * np.where(np.eye(len(factors)), 1, correlation)
    truth = {f"{a}~~{b}": covariance[i, j] for i, a in enumerate(factors) for j, b in enumerate(factors) if i <= j}
    scores, columns = rng.multivariate_normal(np.zeros(len(factors)), covariance, rows).T, {}
    for score, (factor, items) in zip(scores, factors.items(), strict=True):
        for item in items:
            truth[f"{item}~~{item}"] = rng.gamma(6, 1 / residual_rate) ** 2
            if item == items[0] and first_sd:
                truth[f"{item}~~{item}"] = first_sd**2
            if item != items[0]:
                truth[f"{factor}=~{item}"] = rng.normal(1, 0.3)
            columns[item] = rng.normal(truth.get(f"{factor}=~{item}", 1) * score, truth[f"{item}~~{item}"] ** 0.5)
    return pd.DataFrame(columns | dict(zip(factors, scores, strict=True)) if with_factors else columns), truth


def cfa(rng: np.random.Generator, rows: int) -> tuple[Job, Truth]:
    data, truth = factor_model(rng, rows, FACTORS)
    return {"syntax": SYNTAX, "data": data, "priors": PRIORS}, truth


def holes(rng: np.random.Generator) -> tuple[Job, Truth]:
    """150 rows. A quarter of every item but the first is missing, more where the first is high."""
    job, truth = cfa(rng, 150)
    means = pd.Series(rng.normal(size=6), job["data"].columns)
    data = job["data"] + means
    chance = np.outer(0.5 * data.y1.rank(pct=True), data.columns != "y1")
    job |= {"data": data.mask(rng.uniform(size=data.shape) < chance), "missing": "ml"}
    return job, truth | {f"{item}~1": mean for item, mean in means.items()}


def two_levels(rng: np.random.Generator) -> tuple[Job, Truth]:
    """40 clusters of 3 to 12 rows, with smaller residuals between than within."""
    items, ids = ["y1", "y2", "y3", "y4"], np.repeat(np.arange(40), rng.integers(3, 13, 40))
    within, truth = factor_model(rng, len(ids), {"f": items})
    between, above = factor_model(rng, 40, {"f": items}, residual_rate=16)
    means = rng.normal(size=4)
    above |= {f"{item}~1": mean for item, mean in zip(items, means, strict=True)}
    job = {
        "syntax": "level: 1\nf =~ y1 + y2 + y3 + y4\nlevel: 2\nf =~ y1 + y2 + y3 + y4",
        "data": (within + between.to_numpy()[ids] + means).assign(cluster=ids),
        "cluster": "cluster",
        "priors": PRIORS | {f"{item}~~{item}.l2": "gamma(6, 16)[sd]" for item in items},
    }
    return job, truth | {f"{name}.l2": value for name, value in above.items()}


def variance_near_zero(rng: np.random.Generator) -> tuple[Job, Truth]:
    """100 rows of three items. The first has a residual SD of mean 0.2, and often none that the data could show."""
    data, truth = factor_model(rng, 100, {"f": ["y1", "y2", "y3"]}, first_sd=rng.gamma(1, 0.2))
    return {"syntax": "f =~ y1 + y2 + y3", "data": data, "priors": PRIORS | {"y1~~y1": "gamma(1, 5)[sd]"}}, truth


def large_units(rng: np.random.Generator) -> tuple[Job, Truth]:
    """300 rows of scores with SDs near 20, under the default priors. These are wide, so coverage need not be exact."""
    job, truth = cfa(rng, 300)
    scaled = {name: value * (225 if "~~" in name else 1) for name, value in truth.items()}
    return {"syntax": job["syntax"], "data": 100 + 15 * job["data"]}, scaled


def lopsided_items(rng: np.random.Generator) -> tuple[Job, Truth]:
    """500 rows of six yes/no items on two factors. About one in seven says yes, and loadings standardise to 0.8."""
    correlation = 2 * rng.beta(6, 2) - 1
    scores = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 500).T
    truth, columns = {"f~~g": correlation}, {}
    for score, (factor, items) in zip(scores, FACTORS.items(), strict=True):
        for item in items:
            loading, threshold = rng.normal(1.5, 0.35), rng.normal(2, 0.4)
            truth |= {f"{factor}=~{item}": loading, f"{item}|t1": threshold}
            columns[item] = (rng.normal(loading * score) > threshold).astype(int)
    priors = {"loading": "normal(1.5, 0.35)", "threshold": "normal(2, 0.4)", "correlation": "beta(6, 2)"}
    return {"syntax": SYNTAX, "data": pd.DataFrame(columns), "priors": priors, "ordered": True, "std_lv": True}, truth


def heavy_tails(rng: np.random.Generator) -> tuple[Job, Truth]:
    """1,000 rows of a multivariate t with 7 degrees of freedom, which has the model's covariances."""
    job, truth = cfa(rng, 1000)
    return job | {"data": job["data"] * np.sqrt(5 / rng.chisquare(7, (1000, 1)))}, truth


def latent_basis(rng: np.random.Generator) -> tuple[Job, Truth]:
    """300 people at five times, with free time scores and growth up or down, under the default priors."""
    items, scores = [f"y{t}" for t in range(1, 6)], np.r_[0, np.sort(rng.uniform(0.2, 1, 3)), 1]
    means, sds = [3, rng.choice([-1, 1]) * rng.uniform(0.5, 2)], rng.uniform([0.8, 0.6], [1.2, 0.9])
    covariance = np.outer(sds, sds) * np.where(np.eye(2), 1, rng.uniform(-0.3, 0.3))
    (level, slope), residuals = rng.multivariate_normal(means, covariance, 300).T, rng.uniform(0.3, 0.5, 5)
    data = pd.DataFrame(rng.normal(level[:, None] + np.outer(slope, scores), residuals**0.5), columns=items)
    truth = {"i~1": means[0], "s~1": means[1], "i~~i": sds[0] ** 2, "s~~s": sds[1] ** 2, "i~~s": covariance[0, 1]}
    truth |= {f"s=~{item}": score for item, score in zip(items[1:4], scores[1:4], strict=True)}
    truth |= {f"{item}~~{item}": variance for item, variance in zip(items, residuals, strict=True)}
    syntax = "i =~ 1*y1 + 1*y2 + 1*y3 + 1*y4 + 1*y5; s =~ 0*y1 + y2 + y3 + y4 + 1*y5"
    return {"function": "growth", "syntax": syntax, "data": data}, truth


def bifactor(rng: np.random.Generator) -> tuple[Job, Truth]:
    """500 rows of twelve items on a general factor and three specific ones, with markers and the default priors."""
    items, residuals = [f"y{i}" for i in range(1, 13)], rng.uniform(0.3, 0.5, 12)
    factors = {"g": items, "a": items[:4], "b": items[4:8], "c": items[8:]}
    data = pd.DataFrame(rng.normal(0, residuals**0.5, (500, 12)), columns=items)
    truth = {f"{item}~~{item}": variance for item, variance in zip(items, residuals, strict=True)}
    for factor, own in factors.items():
        variance = rng.uniform(0.5, 0.7) if factor == "g" else rng.uniform(0.25, 0.4)
        loadings = np.r_[1, rng.uniform(0.6, 1.4, len(own) - 1)]
        data[own] += np.outer(rng.normal(0, variance**0.5, 500), loadings)
        truth[f"{factor}~~{factor}"] = variance
        truth |= {f"{factor}=~{item}": loading for item, loading in zip(own[1:], loadings[1:], strict=True)}
    syntax = "; ".join(f"{factor} =~ {' + '.join(own)}" for factor, own in factors.items())
    return {"syntax": syntax, "data": data, "orthogonal": True}, truth


def latent_product(rng: np.random.Generator) -> tuple[Job, Truth]:
    """200 rows of two factors, and an outcome that depends on both and on their product."""
    data, truth = factor_model(rng, 200, FACTORS, with_factors=True)
    f, g, means = data.pop("f"), data.pop("g"), pd.Series(rng.normal(size=7), [*data, "z"])
    slopes, sd = rng.normal(0, 0.3, 3), rng.gamma(6, 1 / 8)
    data["z"] = rng.normal(slopes @ [f, g, f * g], sd)
    truth |= dict(zip(["z~f", "z~g", "z~f:g"], slopes, strict=True)) | {"z~~z": sd**2}
    job = {"syntax": SYNTAX + "; z ~ f + g + f:g", "data": data + means}
    return job | {"priors": PRIORS | {"regression": "normal(0, 0.3)"}}, truth | means.add_suffix("~1").to_dict()


def random_slope(rng: np.random.Generator) -> tuple[Job, Truth]:
    """50 clusters of 1 to 15 rows. The slope of a factor covaries with the intercept, and depends on a covariate."""
    ids, w = np.repeat(np.arange(50), rng.integers(1, 16, 50)), rng.normal(size=50)
    data, truth = factor_model(rng, len(ids), {"f": FACTORS["f"]}, with_factors=True)
    f, means = data.pop("f"), pd.Series(rng.normal(size=3), data.columns)
    sds, correlation = rng.gamma(6, [1 / 8, 1 / 16]), 2 * rng.beta(3, 3) - 1
    covariance, centre = np.outer(sds, sds) * np.where(np.eye(2), 1, correlation), rng.normal(0, [1, 0.5])
    (level, slope), cross, sd = (
        rng.multivariate_normal(centre, covariance, 50).T,
        rng.normal(0, 0.3),
        rng.gamma(6, 1 / 8),
    )
    data = (data + means).assign(z=rng.normal(level[ids] + (slope + cross * w)[ids] * f, sd), w=w[ids], cluster=ids)
    above = {"z~1": centre[0], "s~1": centre[1], "s~w": cross, "z~~s": covariance[0, 1]}
    above |= {"z~~z": sds[0] ** 2, "s~~s": sds[1] ** 2}
    truth |= {f"{name}.l2": value for name, value in above.items()} | means.add_suffix("~1").to_dict()
    priors = PRIORS | {"regression": "normal(0, 0.3)", "latent_mean": "normal(0, 0.5)", "s~~s.l2": "gamma(6, 16)[sd]"}
    syntax = 'level: 1\nf =~ y1 + y2 + y3\nz ~ rv("s")*f\nlevel: 2\nz ~~ s\ns ~ w'
    return {"syntax": syntax, "data": data, "cluster": "cluster", "priors": priors}, truth | {"z~~z": sd**2}


def scale_items(rng: np.random.Generator, factors: int, each: int, rows: int, cross: float) -> tuple[Any, ...]:
    """So many items for `each` factor, with loadings of 0.5 to 0.8 and cross-loadings up to `cross`.

    With the rows come the loadings on uncorrelated factors, and the root of the true factors' correlations.
    """
    is_main = np.kron(np.eye(factors), np.ones((each, 1)))
    loadings = np.where(is_main, rng.uniform(0.5, 0.8, is_main.shape), rng.uniform(-cross, cross, is_main.shape))
    root = np.linalg.cholesky(np.where(np.eye(factors), 1, rng.uniform(0, 0.5)))
    unrotated = loadings @ root
    unrotated *= np.minimum(1, 0.9 / np.linalg.norm(unrotated, axis=1))[:, None]
    values = rng.normal(rng.normal(size=(rows, factors)) @ unrotated.T, np.sqrt(1 - (unrotated**2).sum(axis=1)))
    return pd.DataFrame(values).add_prefix("y"), unrotated, root


def exploratory(rng: np.random.Generator) -> tuple[Job, Truth]:
    """500 rows on three factors, under the default priors. The truth is the geomin rotation of the population."""
    data, unrotated, root = scale_items(rng, 3, 5, 500, 0.15)

    def rotated(numbers: Any) -> Any:
        axes = numbers.reshape(root.shape)
        return unrotated @ np.linalg.inv(axes / np.linalg.norm(axes, axis=1)[:, None])

    best = optimize.minimize(lambda x: np.exp(np.log(rotated(x) ** 2 + 0.001).mean(axis=1)).sum(), root.ravel())
    truth = {f"f{j + 1}=~y{i}": loading for (i, j), loading in np.ndenumerate(rotated(best.x))}
    syntax = f'efa("e")*f1 + efa("e")*f2 + efa("e")*f3 =~ {" + ".join(data)}'
    return {"syntax": syntax, "data": data}, truth


def factor_counts(samples: int = 100) -> pd.Series:
    """How often, in per cent, each method finds the one to five factors behind 200 to 1,000 rows."""
    rng, right = np.random.default_rng(1), []
    for sample in range(samples):
        factors = sample % 5 + 1
        rows, cross = rng.choice([200, 300, 500, 1000]), 0.1 * rng.integers(2)
        data = scale_items(rng, factors, rng.integers(4, 7), rows, cross)[0]
        found = isem.count_factors(data, progressbar=False).attrs
        right.append({method: found[method] == factors for method in ("by_evidence", "by_parallel")})
    return 100 * pd.DataFrame(right).mean()


DESIGNS: dict[str, Callable[[np.random.Generator], tuple[Job, Truth]]] = {
    "CFA, 75 rows": partial(cfa, rows=75),
    "CFA, 300 rows": partial(cfa, rows=300),
    "holes": holes,
    "two levels": two_levels,
    "variance near zero": variance_near_zero,
    "large units": large_units,
    "lopsided binary items": lopsided_items,
    "heavy tails": heavy_tails,
    "latent basis": latent_basis,
    "bifactor": bifactor,
    "exploratory": exploratory,
    "product": latent_product,
    "random slope": random_slope,
}
# Beside the default call, some designs are fitted in another way: with further options of the model, and of the fit.
UNCORRECTED = ("refine=False", {}, {"refine": False, "compute_convergence_checks": False})
OTHERS: dict[str, list[tuple[str, Job, Job]]] = {
    "CFA, 75 rows": [UNCORRECTED],
    "variance near zero": [UNCORRECTED],
    "heavy tails": [('estimator="MLR"', {"estimator": "MLR"}, {})],
}


def central_intervals(fit: Any) -> pd.DataFrame:
    """Runs on the worker, so that only this small table comes back."""
    tables = [isem.parameter_estimates(fit, ci_prob=level) for level in LEVELS]
    names = tables[0].lhs + tables[0].op + tables[0].rhs + np.where(tables[0].level == 2, ".l2", "")
    return pd.concat([table[["lower", "upper"]] for table in tables], axis=1).set_axis(names)


def coverage(results: list[Any], truths: list[Truth]) -> dict[str, float]:
    """In per cent: over all parameters and fits, and for the parameter whose 95% intervals cover least."""
    done = [(result, pd.Series(truth)) for result, truth in zip(results, truths, strict=True) if result.ok]
    above = np.array([result.value.loc[truth.index].lt(truth, axis=0) for result, truth in done])
    inside = above[..., ::2] & ~above[..., 1::2]
    shares = {f"{level:.0%}": inside[..., i].mean() for i, level in enumerate(LEVELS)}
    shares["least 95%"] = inside[..., -1].mean(axis=0).min()
    shares["failed"] = 1 - len(done) / len(results)
    shares["warned"] = np.mean([bool(result.warnings) for result in results])
    return {name: 100 * share for name, share in shares.items()}


def main(fits: int = 500, draws: int = 1000, executor: Any = None, names: Sequence[str] = ()) -> pd.DataFrame:
    rows = {}
    for name in names or DESIGNS:
        rng = np.random.default_rng(list(DESIGNS).index(name))
        jobs, truths = zip(*(DESIGNS[name](rng) for _ in range(fits)), strict=True)
        for label, options, keywords in (("default", {}, {}), *OTHERS.get(name, ())):
            with warnings.catch_warnings(action="ignore", category=isem.SemWarning):  # they are counted below
                results = isem.fit_many(
                    [job | options for job in jobs],
                    executor=executor,
                    random_seed=1,
                    reduce=central_intervals,
                    draws=draws,
                    **keywords,
                )
            rows[name, label] = coverage(results, list(truths))
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(1).to_string())
    return table


if __name__ == "__main__":
    if sys.argv[1:] == ["counts"]:
        print(factor_counts().to_string())
    else:
        main(names=sys.argv[1:])
