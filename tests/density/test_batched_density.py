"""The batched log density of models with no SEM in them, against PyMC's own."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_inla_sem.density.posterior import Posterior

RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(size=(12, 3)), np.arange(12) % 4


def regression():
    slopes, x = pm.Normal("slopes", shape=3), pm.Data("x", X)
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=x @ slopes, sigma=pm.HalfNormal("sigma"), observed=X[:, 0] ** 2)


def hierarchy():
    effects = pm.Normal("effects", pm.Flat("centre"), pm.Exponential("spread", 1), shape=4)
    pm.Bernoulli("y", logit_p=effects[GROUP], observed=X[:, 0] > 0)
    pm.Poisson("counts", pt.exp(effects), observed=[1, 0, 4, 2])


def multivariate():
    root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
    pm.MvNormal("y", pm.ZeroSumNormal("mean", shape=3), chol=root, observed=X)


def shapes():
    shares, matrix = pm.Dirichlet("shares", np.ones(3)), pm.Uniform("matrix", -1, 2, shape=(2, 3))
    steps = pt.concatenate([(matrix @ shares).cumsum(), matrix.T.reshape((-1,))[1:3]])
    pm.NormalMixture("y", shares, steps[:3], observed=X[:, 0])
    pm.Potential("bend", -pt.sum(matrix.max(axis=0) ** 2) * pm.Beta("weight", 2, 2))


@pytest.mark.slow
@pytest.mark.parametrize("definition", [regression, hierarchy, multivariate, shapes])
def test_value_and_gradient(definition):
    with pm.Model() as model:
        definition()
    posterior = Posterior(model)
    points = posterior.start() + 0.3 * RNG.normal(size=(5, len(posterior.start())))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        values, gradients = posterior(points)
        back = posterior.unconstrain(posterior.evaluator(model.free_RVs)(points))
    function = model.compile_fn(
        [model.logp(), model.dlogp()], inputs=model.value_vars, mode="FAST_COMPILE", point_fn=False
    )
    for i, point in enumerate(zip(*posterior.split(points), strict=True)):
        value, gradient = function(*point)
        assert values[i] == pytest.approx(value)
        np.testing.assert_allclose(gradients[i], gradient, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(back, points, atol=1e-9)


def test_an_invalid_parameter_spoils_only_its_own_point():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sigma", 1, 1), observed=[0.5, 1.0])
    values, _ = Posterior(model)(np.array([[1.0], [-1.0], [2.0]]))
    assert list(np.isfinite(values)) == [True, False, True]
