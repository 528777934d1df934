"""The coordinates that take out the funnel of a slope: they leave the posterior as it is, and shorten the run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.fit.stages import staged
from pymc_inla_sem.inference.approximation import Method, approximate
from pymc_inla_sem.inference.correction.coordinates import better_coordinates
from pymc_inla_sem.inference.sampling import sample
from pymc_inla_sem.posterior.joint import JointPosterior

MEDIATION = "m =~ m1 + m2 + m3\nm ~ x\ny ~ m + x"


def weak_mediator(rows=120):
    """Little of the mediator is its own, and the covariate is far from 0."""
    rng = np.random.default_rng(4)
    x = 2 + rng.normal(size=rows)
    m = 0.8 * x + 0.2 * rng.normal(size=rows)
    items = {f"m{i}": m + 0.6 * rng.normal(size=rows) for i in (1, 2, 3)}
    return pd.DataFrame({"x": x, "y": 0.5 * m + 0.2 * x + rng.normal(size=rows), **items})


def problem_of(syntax, data, **options):
    joint = JointPosterior(isem.sem(syntax, data, **options))
    return joint.problem(joint.find_laplace({}))


@pytest.mark.parametrize("options", [{}, {"meanstructure": True}, {"meanstructure": True, "scale_priors": True}])
def test_the_new_density_has_the_jacobian_and_the_right_gradient(options):
    problem = problem_of(MEDIATION, weak_mediator(), **options)
    better, laplace = better_coordinates(problem), problem.laplace
    np.testing.assert_allclose(better.plain_points(laplace.mode[None])[0], laplace.mode, atol=1e-12)
    point = laplace.mode + laplace.root @ np.random.default_rng(0).standard_normal(len(laplace.mode))
    np.testing.assert_allclose(better.change.inverse(better.plain_points(point[None])[0]), point, atol=1e-10)
    ahead, behind = (point + side * 1e-5 * np.eye(len(point)) for side in (1, -1))
    log_jacobian = np.linalg.slogdet((better.plain_points(ahead) - better.plain_points(behind)) / 2e-5)[1]
    (value,), (gradient,) = better.density(point[None])
    assert abs(log_jacobian) > 0.01
    assert value == pytest.approx(problem.density(better.plain_points(point[None]))[0][0] + log_jacobian, abs=1e-6)
    np.testing.assert_allclose(gradient, (better.density(ahead)[0] - better.density(behind)[0]) / 2e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("syntax", "rows"),
    [(MEDIATION, 5000), ("m =~ m1 + m2 + m3\nm ~ x\ny ~ m", 120), ("m =~ m1 + m2 + m3\nm ~ x\ny ~ b*m + b*x", 120)],
    ids=["certain variance", "instrument", "tied slope"],
)
def test_no_funnel_no_change(syntax, rows):
    assert better_coordinates(problem_of(syntax, weak_mediator(rows))) is None


@pytest.mark.slow
def test_the_same_posterior_in_fewer_gradients():
    problem = problem_of(MEDIATION, weak_mediator(), priors={"regression": "normal(0,3)"})
    with staged(0, progressbar=False) as stage:
        copula = approximate(problem.density, problem.laplace, Method()).copula
        changed = sample(problem, copula, 4000, "auto", np.random.default_rng(1), stage)
        plain = sample(replace(problem, change=None), copula, 4000, "auto", np.random.default_rng(1), stage)
    ours, theirs = (problem.report(found.draws.points) for found in (changed, plain))
    for share in (0.05, 0.5, 0.95):
        below = (ours < np.quantile(theirs, share, axis=0)).mean(axis=0)
        assert np.abs(below - share).max() < 5 * np.sqrt(2 * share * (1 - share) / 4000)
    assert changed.evidence.log_value == pytest.approx(plain.evidence.log_value, abs=0.1)
    assert changed.refine_gradients < 0.7 * plain.refine_gradients
    np.testing.assert_allclose(changed.draws.values, problem.density(changed.draws.points)[0])
