"""Models of many shapes for the path diagram, with made-up draws so that nothing needs fitting."""

import re

import numpy as np
import pandas as pd
import xarray as xr

import pymc_inla_sem as isem

import support


def factor(name, stem, count, first=1):
    return f"{name} =~ " + " + ".join(f"{stem}{i}" for i in range(first, first + count)) + "\n"


def factors(count, items):
    return "".join(factor(name.upper(), name, items) for name in "abcdefgh"[:count])


def waves(template, first=1, last=4):
    return "".join(template.format(t=t, s=t - 1) + "\n" for t in range(first, last + 1))


GROWTH = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4\ns =~ 0*t1 + 1*t2 + 2*t3 + 3*t4\n"
LAGS = "wx{t} + wy{t} ~ wx{s} + wy{s}"
THREE = support.THREE_FACTORS + "\n"
MODELS = {
    "political_democracy": (
        factor("ind60", "x", 3) + factor("dem60", "y", 4) + factor("dem65", "y", 4, 5) + "dem60 ~ ind60\n"
        "dem65 ~ ind60 + dem60\ny1 ~~ y5\ny2 ~~ y4 + y6\ny3 ~~ y7\ny4 ~~ y8\ny6 ~~ y8",
        {},
    ),
    "three_factors": (THREE, {}),
    "five_by_five": (factors(5, 5), {}),
    "eight_factors": (factors(8, 3), {}),
    "mediation": ("m ~ x\ny ~ m + x", {}),
    "growth": (GROWTH + "i + s ~ x1 + x2\n" + waves("t{t} ~ c{t}"), {"function": "growth"}),
    "second_order": (THREE + "g =~ visual + textual + speed", {}),
    "bifactor": (factor("g", "x", 9) + THREE, {"orthogonal": True, "std_lv": True}),
    "ri_clpm": (
        "RIx =~ 1*x1 + 1*x2 + 1*x3 + 1*x4\nRIy =~ 1*y1 + 1*y2 + 1*y3 + 1*y4\nRIx ~~ RIx + RIy\nRIy ~~ RIy\n"
        + waves("wx{t} =~ 1*x{t}\nwy{t} =~ 1*y{t}\nwx{t} ~~ wx{t} + wy{t}\nwy{t} ~~ wy{t}")
        + waves(LAGS, 2),
        {"function": "lavaan"},
    ),
    "two_groups": (THREE, {"group": "school", "group_equal": ["loadings", "intercepts"]}),
    "two_levels": (
        f"level: 1\n{factor('fw', 'y', 4)}fw ~ x1 + x2\nlevel: 2\n{factor('fb', 'y', 4)}fb ~ w",
        {"cluster": "cluster"},
    ),
    "long_names": (
        "emotional_exhaustion =~ feels_drained_by_work + tired_in_the_morning + end_of_my_rope\n"
        "JobSatisfactionOverall =~ likes_the_colleagues + would_recommend_this_employer_to_a_friend + pay\n"
        "JobSatisfactionOverall ~ emotional_exhaustion + years_with_the_company",
        {},
    ),
    "mimic": (factors(2, 4) + "A + B ~ age + sex + income\na2 ~ sex", {}),
    "cross_loadings": (THREE + "visual =~ x9\ntextual =~ x1\nx7 ~~ x8\nx3 ~~ x5", {}),
    "feedback": ("y1 ~ y2 + x1\ny2 ~ y1 + x2\ny1 ~~ y2", {}),
    "many_covariates": (factors(2, 3) + "A + B ~ " + " + ".join(f"cov{i}" for i in range(1, 9)), {}),
    "parallel_mediators": ("m1 + m2 + m3 ~ x\ny ~ m1 + m2 + m3 + x\nm1 ~~ m2 + m3\nm2 ~~ m3", {}),
    "serial_mediators": ("m1 ~ x\nm2 ~ m1 + x\ny ~ m1 + m2 + x", {}),
    "latent_mediation": (factors(3, 4) + "B ~ A\nC ~ A + B", {}),
    "planned_behaviour": (factors(5, 3) + "D ~ A + B + C\nE ~ D + C", {}),
    "three_latent_mediators": (factors(5, 3) + "B + C + D ~ A\nE ~ B + C + D", {}),
    "longitudinal": (factors(3, 3) + "B ~ A\nC ~ B\n" + waves("a{t} ~~ b{t} + c{t}\nb{t} ~~ c{t}", 1, 3), {}),
    "parallel_growth": (
        GROWTH + GROWTH.replace("t", "u").replace("i =", "j =").replace("s =", "r =") + "s ~ j\nr ~ i",
        {"function": "growth"},
    ),
    "cross_lagged": (waves(LAGS, 2) + waves("wx{t} ~~ wy{t}"), {}),
    "bifactor_outcome": (factor("g", "x", 9) + THREE + "y ~ g + visual + speed", {"orthogonal": True}),
    "products": (factors(4, 3) + "C ~ A + B + A:B\nD ~ C + A + C:B + A:A", {}),
    "random_slopes": (
        'level: 1\nm ~ rv("a")*x\ny ~ rv("b")*m + rv("c")*x + z\nlevel: 2\ny + a + b ~ w\na ~~ b\nm ~~ m',
        {"cluster": "cluster"},
    ),
    "one_factor": (factor("f", "item", 14), {}),
    "covariates_in_mediation": ("m ~ x + age + sex\ny ~ m + x + age + sex", {}),
}


def made_up_fit(syntax, function="sem", **options):
    """Draws scattered about random values, and their model, as keywords for a plot."""
    rng = np.random.default_rng(0)
    names = set(re.findall(r"[A-Za-z_]\w*", syntax)) - set(re.findall(r'(\w+)(?: =~|"\))', syntax))
    frame = pd.DataFrame(rng.normal(size=(200, len(names))) + rng.normal(size=(200, 1)), columns=sorted(names))
    frame = frame.assign(school=["Pasteur", "Grant-White"] * 100, cluster=np.arange(200) // 5)
    with support.warned(maybe=["label_ties_groups"]):
        model = getattr(isem, function)(syntax, frame.assign(w=np.sin(frame.cluster)), **options)
    draws = support.constant_draws(model, support.random_values(model, rng), 40)["posterior"].to_dataset()
    draws = draws.map(lambda values: values + 0.05 * rng.normal(size=values.shape))
    return {"idata": xr.DataTree.from_dict({"posterior": draws}), "model": model}


def random_syntax(rng):
    """Factors and observed variables with random paths, and a stray loading and covariance."""
    names = list(rng.permutation(list("ABCD"[: rng.integers(1, 5)] + "uvw"[: rng.integers(4)])))
    counts = {name: rng.integers(2, 6) for name in names if name.isupper()}
    items = [f"{name.lower()}{i + 1}" for name, count in counts.items() for i in range(count)]
    lines = [factor(name, name.lower(), count) for name, count in counts.items()]
    lines += [f"{y} ~ {x}" for i, x in enumerate(names) for y in names[i + 1 :] if rng.uniform() < 0.45]
    lines.append("{} ~~ {}".format(*rng.choice(items, 2, replace=False)))
    if not (item := rng.choice(items)).startswith("a"):
        lines.append(f"A =~ {item}")
    return "\n".join(lines)
