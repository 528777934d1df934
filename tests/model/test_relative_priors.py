"""Priors that follow other parameters have the law that the manual states, however PyMC is asked for it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.stats

import pymc_inla_sem as isem
from pymc_inla_sem.density.posterior import Posterior

import support
from ordinal_support import items

CHAIN = "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6; g ~ f + x; f ~ x"
WAVES = "i =~ 1*y1 + 1*y2 + 1*y3; s =~ 20*y1 + 21*y2 + 22*y3; i ~ 0*1; s ~ 1; y1 + y2 + y3 | a*t1 + b*t2"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, factor = rng.normal(size=(2, 120))
    return items(rng, 120, [1.0] * 6, [-0.5, 0.5], 0.5 * x + factor).assign(x=50 + 2 * x, site=[1, 2] * 60)


def prior_tables(model, count):
    """The parameter table, with each of some draws from the prior as its values."""
    table = isem.parameter_table(model)
    table.index = support.row_names(table)
    kinds = [kind for kind in support.KINDS if kind in model.named_vars]
    draws = pm.draw([model[kind] for kind in kinds], count, random_seed=1, mode="FAST_COMPILE")
    names = [name for kind in kinds for name in model.coords[f"{kind}_name"]]
    for values in np.hstack(draws):
        yield table.assign(value=pd.Series(values, names).reindex(table.index).fillna(table.value))


def moments(table):
    means, covariance = support.ram_moments(table[table.op != "|"])
    return means, pd.Series(np.diag(covariance), means.index)


def is_normal(values, sd):
    return scipy.stats.kstest(np.ravel(values) / sd, "norm").pvalue > 0.001


@pytest.mark.slow
def test_thresholds_follow_their_response_and_loadings_their_factor(frame):
    thresholds, loadings = [], []
    for table in prior_tables(isem.sem(CHAIN, frame, ordered=True), 60):
        means, variances = moments(table)
        cuts, free = table[table.op == "|"], table[(table.op == "=~") & (table.free > 0)]
        thresholds.append((cuts.value - cuts.lhs.map(means)) / cuts.lhs.map(variances) ** 0.25)
        loadings.append(free.value * free.lhs.map(variances) ** 0.5)
    assert is_normal(thresholds, 4.5) and is_normal(loadings, 3)


@pytest.mark.slow
def test_tied_thresholds_follow_the_average_of_their_responses(frame):
    thresholds = []
    for table in prior_tables(isem.sem(WAVES, frame, ordered=True), 100):
        means, variances = (part[["y1", "y2", "y3"]].mean() for part in moments(table))
        thresholds.append((table.value[["y1|t1", "y1|t2"]] - means) / variances**0.25)
    assert is_normal(thresholds, 4.5)


@pytest.mark.slow
def test_moderate_intercepts_put_the_implied_means_around_those_of_the_data(frame):
    model, outcomes = isem.sem(CHAIN, frame, meanstructure=True, priors="moderate"), frame.filter(like="y")
    means = pd.DataFrame([moments(table)[0][outcomes.columns] for table in prior_tables(model, 60)])
    assert is_normal((means - outcomes.mean()) / outcomes.std(), 1)


def test_the_density_is_that_of_the_closed_form(frame):
    model = isem.sem("y1 ~ x", frame, ordered="y1")
    slope, cuts = 0.3, np.array([14.0, 15.5])
    found = pm.logp(model["threshold"], cuts).eval({model["regression"]: [slope]}, mode="FAST_COMPILE")
    sd = np.sqrt(1 + slope**2 * frame.x.var(ddof=0))
    assert found == pytest.approx(
        np.log(2) + scipy.stats.norm.logpdf(cuts, slope * frame.x.mean(), 4.5 * sd**0.5).sum()
    )


CASES = {
    "chain": (CHAIN, {}),
    "second order": ("f =~ y1 + y2; g =~ y3 + y4; h =~ y5 + y6; top =~ f + g + h", {}),
    "partly tied": (CHAIN, {"group": "site", "group_equal": ["thresholds", "loadings"], "group_partial": "y2|t1"}),
    "wiggle": ("f =~ y1 + y2 + y3; f ~ x", {"group": "site", "wiggle": ["thresholds", "loadings"]}),
    "loop": ("y1 ~ y2 + x; y2 ~ y1 + site", {}),
    "from PyMC": (CHAIN, {"priors": {"regression": pm.Normal.dist(0, 1)}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_fit_and_pymc_see_the_same_priors(name, frame):
    model = isem.sem(CASES[name][0], frame, ordered=True, **CASES[name][1])
    posterior = Posterior(model)
    point = posterior.start() + 0.05 * np.random.default_rng(1).normal(size=posterior.size)
    values = {v.name: part[0] for v, part in zip(model.value_vars, posterior.split(point[None]), strict=True)}
    assert posterior(point[None])[0][0] == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(values))
    drawn = posterior.evaluator(model.free_RVs)(point[None])
    np.testing.assert_allclose(posterior.unconstrain(drawn)[0], point, atol=1e-7)


def test_the_variables_keep_their_names_and_take_starts_on_the_usual_scale(frame):
    model = isem.cfa("f =~ y1 + y2 + y3", frame, ordered=True)
    posterior, given = Posterior(model), {"loading": [0.5, 2.0], "threshold": [-1.0, 1.0] * 3, "variance": [4.0]}
    found = posterior.evaluator(model.free_RVs)(posterior.start(given)[None])
    assert {name: values[0].round(6).tolist() for name, values in found.items()} == given
