"""Priors, likelihoods and transforms, at ordinary and far-out points, against what PyMC gives to NUTS.

PyTensor links its functions in Python here: the rewrites are the same, and the compilers would take minutes.
"""

import zlib

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pytensor.compile.mode import Mode

from pymc_inla_sem.density.posterior import Posterior

REAL, POSITIVE, SHARE, COUNT = [-1.3, 0.2, 2.5], [0.3, 1.1, 4.0], [0.1, 0.5, 0.8], [0, 1, 4]
X = np.random.default_rng(0).normal(size=(3, 2))

# Each parameter is a number, or a letter for a free one: r is real, p positive and s a share. Degrees of freedom, d,
# grow slowly: at 1e19 a difference of log gammas is rounding error alone, in PyMC too.
CONTINUOUS = {
    "Normal": ({"mu": "r", "sigma": "p"}, REAL),
    "HalfNormal": ({"sigma": "p"}, POSITIVE),
    "StudentT": ({"nu": "d", "mu": "r", "sigma": "p"}, REAL),
    "HalfStudentT": ({"nu": 3, "sigma": "p"}, POSITIVE),
    "Cauchy": ({"alpha": "r", "beta": "p"}, REAL),
    "HalfCauchy": ({"beta": "p"}, POSITIVE),
    "Laplace": ({"mu": "r", "b": "p"}, REAL),
    "Exponential": ({"lam": "p"}, POSITIVE),
    "Gamma": ({"alpha": "p", "beta": "p"}, POSITIVE),
    "InverseGamma": ({"alpha": "p", "beta": "p"}, POSITIVE),
    "ChiSquared": ({"nu": "p"}, POSITIVE),
    "LogNormal": ({"mu": "r", "sigma": "p"}, POSITIVE),
    "Beta": ({"alpha": "p", "beta": "p"}, SHARE),
    "Uniform": ({"lower": -2, "upper": "p"}, [-1.0, 0.1, 0.3]),
    "TruncatedNormal": ({"mu": "r", "sigma": "p", "lower": 0}, POSITIVE),
    "Logistic": ({"mu": "r", "s": "p"}, REAL),
    "LogitNormal": ({"mu": "r", "sigma": "p"}, SHARE),
    "Weibull": ({"alpha": "p", "beta": "p"}, POSITIVE),
    "Gumbel": ({"mu": "r", "beta": "p"}, REAL),
    "SkewNormal": ({"mu": "r", "sigma": "p", "alpha": "r"}, REAL),
    "SkewStudentT": ({"a": "p", "b": 2}, REAL),
    "AsymmetricLaplace": ({"kappa": "p", "mu": "r", "b": 1}, REAL),
    "ExGaussian": ({"mu": "r", "sigma": 1, "nu": "p"}, REAL),
    "Kumaraswamy": ({"a": "p", "b": "p"}, SHARE),
    "Moyal": ({"mu": "r", "sigma": "p"}, REAL),
    "Pareto": ({"alpha": "p", "m": 0.2}, POSITIVE),
    "Rice": ({"nu": "p", "sigma": 1}, POSITIVE),
    "Triangular": ({"lower": 0, "c": "s", "upper": 1}, [0.1, 0.45, 0.8]),
    "VonMises": ({"mu": 0.5, "kappa": "p"}, REAL),
    "Wald": ({"mu": "p", "lam": "p"}, POSITIVE),
}
DISCRETE = {
    "Bernoulli": ({"logit_p": "r"}, [0, 1, 1]),
    "Binomial": ({"n": 5, "p": "s"}, COUNT),
    "BetaBinomial": ({"n": 5, "alpha": "p", "beta": "p"}, COUNT),
    "Poisson": ({"mu": "p"}, COUNT),
    "NegativeBinomial": ({"mu": "p", "alpha": "p"}, COUNT),
    "Geometric": ({"p": "s"}, [1, 2, 5]),
    "DiscreteWeibull": ({"q": "s", "beta": 1.5}, COUNT),
    "ZeroInflatedPoisson": ({"psi": "s", "mu": "p"}, COUNT),
    "HurdleGamma": ({"psi": "s", "alpha": 2, "beta": "p"}, [0, 1.5, 3]),
    "OrderedLogistic": ({"eta": "r", "cutpoints": np.array([-1.0, 1.0]), "compute_p": False}, [0, 1, 2]),
    "OrderedProbit": ({"eta": "r", "cutpoints": np.array([-1.0, 1.0]), "compute_p": False}, [0, 1, 2]),
}
USUAL_PRIORS = list(CONTINUOUS)[:15]


def free(name, kind="r", **keywords):
    """With no density of its own, to keep the graphs small."""
    line = pm.Flat(name, **keywords)
    return {"r": line, "p": pt.exp(line), "s": pt.sigmoid(line), "d": pt.softplus(line)}[kind]


def arguments(parameters):
    return {name: free(name, kind) if isinstance(kind, str) else kind for name, kind in parameters.items()}


def horseshoe():
    slab, local = pm.InverseGamma("slab", 2, 8), pm.HalfCauchy("local", 1, shape=2)
    scale = pm.HalfStudentT("scale", 2, 0.1)
    effects = pm.Normal("z", shape=2) * scale * local * pt.sqrt(slab / (slab + scale**2 * local**2))
    pm.Normal("y", pm.Data("x", X) @ effects, 1, observed=REAL)


def shared_variance():
    spread = pt.sqrt(pm.Dirichlet("shares", np.ones(3)) * pm.Beta("explained", 2, 2))
    pm.Normal("y", (pm.Normal("z", shape=3) * spread)[[2, 0, 0]], observed=REAL)


def rearranged():
    matrix = free("matrix", shape=(2, 3))
    steps = pt.concatenate([(matrix @ X @ matrix).sum(axis=0).cumsum(), matrix.T.reshape((-1,))[1:3]])
    steps = pt.inc_subtensor(pt.set_subtensor(steps[0], 1.0)[[1, 1]], matrix[:, 0])
    pm.Potential(
        "bend", -pt.sum(steps**2) - pt.maximum(steps[1], 0.3) - (matrix + X.T).max() + pt.minimum(steps[3], -1)
    )


def branches():
    a = free("a")
    pm.Normal("y", pt.switch(a > 0, pt.sqrt(a), 0), 3, observed=SHARE)
    pm.Potential("wall", pt.switch((a < -20) | (a > 200), -np.inf, pt.softplus(a) - pt.expm1(a / 100)))


def correlated():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2), compute_corr=False)
    pm.MvNormal("y", np.zeros(2), chol=pm.expand_packed_triangular(2, root), observed=X)


FAST = {
    "horseshoe": horseshoe,
    "shared_variance": shared_variance,
    "rearranged": rearranged,
    "branches": branches,
    "ordered": lambda: pm.Normal("x", [-1, 0, 1], transform=transforms.ordered),
    "interval": lambda: pm.Normal("x", transform=transforms.Interval(-1, 3)),
    "softplus": lambda: pm.HalfNormal("x", default_transform=transforms.log_exp_m1),
    "untransformed": lambda: pm.Gamma("x", 2, 1, default_transform=None),
    "zero_sum": lambda: pm.ZeroSumNormal("x", free("sd", "p"), shape=3),
}
OTHERS = {
    "correlated": correlated,
    "censored": lambda: pm.Censored("y", pm.Normal.dist(free("m"), free("s", "p")), 0, 100, observed=[0, 20, 100.0]),
    "truncated": lambda: pm.Truncated("x", pm.Logistic.dist(free("m"), 1), -1, 5),
    "mixture": lambda: pm.NormalMixture("y", [0.3, 0.7], free("m", shape=2), observed=REAL),
    "softmax": lambda: pm.Categorical("y", logit_p=free("m", shape=3), observed=[0, 2, 2]),
    "multinomial": lambda: pm.Multinomial("y", 5, pm.Dirichlet("p", np.ones(3)), observed=COUNT),
    "random_walk": lambda: pm.GaussianRandomWalk("x", sigma=free("s", "p"), init_dist=pm.Normal.dist(), steps=2),
}


@pytest.fixture(autouse=True)
def linked_in_python():
    mode = Mode("py", "fast_run").including("py_only").excluding("cxx_only", "fusion", "inplace", "BlasOpt")
    with pytensor.config.change_flags(mode=mode), np.errstate(all="ignore"):
        yield


def check(name, definition, is_fast):
    with pm.Model() as model:
        definition()
    posterior, rng = Posterior(model), np.random.default_rng(zlib.crc32(name.encode()))
    start = posterior.start()
    far = np.vstack([distance * np.eye(len(start)) for distance in (-800, -45, -9, 9, 45, 800)])
    ordinary = start + rng.normal(size=(6, len(start)))
    points = np.vstack([start, ordinary, start + far + 0.1 * rng.normal(size=far.shape)])
    values, gradients = posterior(points)
    assert not is_fast or all(density.plan is not None for density in posterior._densities)

    theirs = model.logp_dlogp_function(ravel_inputs=True)
    theirs.set_extra_values({})
    compared = 0
    for row, point in enumerate(points):
        value, gradient = theirs(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            compared += 1
            rounding = 1e-9 if row <= len(ordinary) else 1e-6  # far out, large terms cancel
            assert values[row] == pytest.approx(value, rel=rounding, abs=rounding), point
            assert np.abs(gradients[row] - gradient).max() <= rounding * max(1, abs(value), *np.abs(gradient)), point
        elif value == -np.inf and row <= len(ordinary):
            assert values[row] == -np.inf
    assert compared >= 3
    assert np.isfinite(gradients).all()
    assert (values < np.inf).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_as_a_prior_and_a_likelihood(name):
    def definition():
        parameters, data = CONTINUOUS[name]
        given = arguments(parameters)
        getattr(pm, name)("x", **given)
        getattr(pm, name)("y", **given, observed=data)

    check(name, definition, name in USUAL_PRIORS)


@pytest.mark.slow
@pytest.mark.parametrize("name", DISCRETE)
def test_as_a_likelihood(name):
    parameters, data = DISCRETE[name]
    check(name, lambda: getattr(pm, name)("y", **arguments(parameters), observed=data), False)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAST | OTHERS)
def test_transforms_and_structures(name):
    check(name, (FAST | OTHERS)[name], name in FAST)
