"""Each prior family and scale, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_inla_sem as isem
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.model.embedded import find_embedded

import support

SCALES = {"sd": np.sqrt, "var": lambda v: v, "prec": lambda v: 1 / v}
VARIANCE_PRIORS = {
    "gamma(1,.5)[sd]": stats.gamma(1, scale=2),
    "gamma(3,2)[var]": stats.gamma(3, scale=0.5),
    "gamma(3,2)[prec]": stats.gamma(3, scale=0.5),
    "inv_gamma(3,2)[var]": stats.invgamma(3, scale=2),
    "lognormal(0.3,0.5)[sd]": stats.lognorm(0.5, scale=np.exp(0.3)),
    "exponential(2)[sd]": stats.expon(scale=0.5),
    "half-normal(0.7)[sd]": stats.halfnorm(scale=0.7),
    "normal(0.5,0.7)[sd]": stats.norm(0.5, 0.7),
    "student_t(3,0,0.5)[sd]": stats.t(3, 0, 0.5),
    "cauchy(0,0.5)[sd]": stats.cauchy(0, 0.5),
    "uniform(0.2,1.5)[prec]": stats.uniform(0.2, 1.3),
}


def posterior_by_quadrature(values, prior, scale):
    """The log evidence and the mean of a variance. Only SciPy's distribution function is used: no Jacobian."""
    edges = np.geomspace(1e-3, 1e3, 200_001)
    masses = np.abs(np.diff(prior.cdf(SCALES[scale](edges)))) / prior.sf(0)
    grid = np.sqrt(edges[1:] * edges[:-1])
    weights = masses * stats.norm(0, np.sqrt(grid[:, None])).pdf(values).prod(axis=1)
    return np.log(weights.sum()), weights @ grid / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize("text", VARIANCE_PRIORS)
def test_variance_priors(text):
    values = np.random.default_rng(0).normal(0, 1.2, 8)
    model = isem.sem("y ~~ y; y ~ 0*1", {"y": values}, priors={"residual_variance": text})
    expected = posterior_by_quadrature(values, VARIANCE_PRIORS[text], text[text.index("[") + 1 : -1])
    posterior, line = Posterior(model), np.linspace(-100, 100, 20_001)
    density = np.exp(posterior(line[:, None])[0])
    variance = posterior.evaluator([model["variance"]])(line[:, None])["variance"][:, 0]
    assert np.log(np.trapezoid(density, line)) == pytest.approx(expected[0], abs=1e-3)
    assert density @ variance / density.sum() == pytest.approx(expected[1], rel=1e-3)

    law, rng = model["variance"].owner.op.law, np.random.default_rng(0)
    draws, prior = (
        SCALES[text[text.index("[") + 1 : -1]](np.hstack([law.draw(rng) for _ in range(300)])),
        VARIANCE_PRIORS[text],
    )
    assert stats.kstest((prior.cdf(draws) - prior.cdf(0)) / prior.sf(0), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("text", "density"),
    [
        ("beta(5,2)", lambda r: stats.beta(5, 2).pdf((r + 1) / 2) / 2),
        ("lkj(3)", lambda r: stats.beta(3, 3).pdf((r + 1) / 2) / 2),
        ("normal(0.5,0.4)", stats.truncnorm(-3.75, 1.25, 0.5, 0.4).pdf),
    ],
)
def test_correlation_priors(text, density):
    values = np.random.default_rng(0).normal(size=(60, 2)) @ [[2, 0.4], [0, 0.9]]
    syntax = f"a ~~ 4*a + prior('{text}')*b; b ~~ 1*b; a + b ~ 0*1"
    idata = support.fit(isem.sem(syntax, dict(zip("ab", values.T, strict=True))), 4000)

    def joint(r, power=0):
        return (
            r**power
            * density(r)
            * stats.multivariate_normal([0, 0], [[4, 2 * r], [2 * r, 1]]).pdf(values).prod()
            * 1e90
        )

    mass, first = (integrate.quad(joint, -0.99, 0.99, args=(power,), epsabs=0)[0] for power in (0, 1))
    assert isem.diagnostics(idata).overall["log_evidence"] == pytest.approx(np.log(mass / 1e90), abs=0.01)
    assert support.draws_of(idata, "a~~b").mean() == pytest.approx(2 * first / mass, abs=0.01)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_each_prior_lands_on_its_own_parameter(order, holzinger):
    lines = [
        "x1 ~ prior('normal(-3,.001)')*x5",
        "x2 ~ prior('student_t(300,2,.001)')*x6",
        "x1 ~ b*x7",
        "x3 ~ prior('normal(1,.001)')*x1",
    ]
    model = isem.sem("\n".join(lines[order]), holzinger, priors={"b": "uniform(0.499,0.501)", "beta": "normal(9,1)"})
    means = support.estimates(support.unchecked_fit(model))["mean"]
    np.testing.assert_allclose(means[["x1~x5", "x2~x6", "x1~x7", "x3~x1"]], [-3, 2, 0.5, 1], atol=0.002)


def test_priors_by_group_and_class(holzinger):
    syntax = "f =~ x1 + c(prior('normal(1,1)'), prior('normal(2,2)'))*x2 + x3"
    table = isem.parameter_table(isem.cfa(syntax, holzinger, group="sex", priors={"psi": "exponential(1)[sd]"}))
    priors = table.set_index(support.row_names(table)).prior
    assert list(priors[["f=~x2", "f=~x2.g2", "f=~x3", "f~~f", "x1~~x1", "x1~1"]]) == [
        *("normal(1,1)", "normal(2,2)", "normal(0,10)", "exponential(1)[sd]", "gamma(1,.5)[sd]", "normal(0,32)")
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "own"),
    [
        ({"loading": "normal(1,0.1)"}, {"loading": pm.Normal.dist(1, 0.1)}),
        ({"theta": "gamma(9,9)[sd]"}, {"theta[sd]": pm.Gamma.dist(9, 9)}),
        ({"theta": "gamma(9,9)[var]"}, {"theta": pm.Gamma.dist(9, 9)}),
        ({"rho": "normal(0.9,0.2)"}, {"rho": pm.Normal.dist(0.9, 0.2)}),
    ],
)
def test_pymc_distributions_match_the_strings(text, own, holzinger):
    fits = [support.fit(isem.cfa(support.TWO_FACTORS, holzinger, priors=priors), 4000) for priors in (text, own)]
    first, second = (support.estimates(idata).query("free > 0") for idata in fits)
    assert ((first["mean"] - second["mean"]).abs() < 0.05 * first.sd).all()
    assert np.subtract(*(isem.diagnostics(idata).overall["log_evidence"] for idata in fits)) == pytest.approx(
        0, abs=0.05
    )


def test_a_variable_of_the_model_is_the_parameter_itself(holzinger):
    with pm.Model() as outer:
        slope = pm.Normal("slope", 0, 10)
        assert isem.sem("x1 ~ b*x2", holzinger, priors={"b": 2 * slope}) is outer
    idata = support.fit(outer)
    np.testing.assert_allclose(support.draws_of(idata, "x1~x2"), 2 * idata.posterior["slope"].values.ravel())
    assert support.draws_of(idata, "x1~x2").mean() == pytest.approx(
        np.polyfit(holzinger.x2, holzinger.x1, 1)[0], abs=0.01
    )


def test_lkj_has_the_density_and_the_marginals_of_lkj(holzinger):
    model = isem.sem(
        "x1 ~~ 1*x1 + x2 + x3 + x4; x2 ~~ 1*x2 + x3 + x4; x3 ~~ 1*x3 + x4; x4 ~~ 1*x4",
        holzinger,
        priors={"rho": "lkj(2)"},
    )
    posterior, law, rng = (Posterior(model), model["partial_correlation"].owner.op.law, np.random.default_rng(0))
    points = posterior.unconstrain({"partial_correlation": np.array([law.draw(rng) for _ in range(1000)])})
    correlations = posterior.evaluator([model["covariance"]])(points)["covariance"]
    for column in correlations.T:
        assert stats.kstest((column + 1) / 2, stats.beta(3, 3).cdf).pvalue > 0.001
    matrices = np.tile(np.eye(4), (1000, 1, 1))
    matrices[:, *np.triu_indices(4, 1)[::-1]] = correlations
    assert (np.linalg.eigvalsh(matrices) > 0).all()

    # The prior density of the correlations, by the Jacobian, is proportional to the determinant.
    likelihood, ratios = find_embedded(model).sem.likelihood, []
    for point, values, matrix in zip(points[:4], correlations, matrices, strict=False):
        jacobian = (posterior.evaluator([model["covariance"]])(point + 1e-6 * np.eye(6))["covariance"] - values) / 1e-6
        log_prior = posterior(point[None])[0][0] - likelihood.pointwise(values[None]).sum()
        ratios.append(log_prior - np.linalg.slogdet(jacobian)[1] - np.log(np.linalg.eigvalsh(matrix)).sum())
    assert np.ptp(ratios) < 1e-3


@pytest.mark.parametrize(
    ("syntax", "priors", "message"),
    [
        ("", {"theta": "gamma(1,1)"}, r"\[sd\], \[var\] or \[prec\]"),
        ("", {"loading": "normal(0,1)[sd]"}, "Only a prior on a variance"),
        ("", {"loading": "norml(0,1)"}, "Did you mean 'normal'"),
        ("", {"loading": "normal(0)"}, r"normal\(mean, sd\)"),
        ("", {"loading": "normal(0,-1)"}, "positive"),
        ("", {"loadings": "normal(0,1)"}, "Did you mean 'loading'"),
        ("", {"loading": 3}, "must be a string"),
        ("", {"loading": pm.Poisson.dist(3)}, "continuous"),
        ("", {"loading": pm.Normal.dist(shape=3)}, "covers 6"),
        ("", {"lambda": "normal(0,1)", "loading": "normal(0,2)"}, "two entries"),
        ("", {"rho": "uniform(2,3)"}, "allows no value"),
        ("visual =~ prior('normal(1,1)')*x1", {}, "fixed to 1"),
        ("visual =~ beta*x2", {"beta": "normal(0,1)"}, "both a class"),
        ("visual =~ a*x2 + a*x3 + prior('normal(1,1)')*x3", {"a": "normal(0,1)"}, "different priors"),
        ("visual ~~ 0*speed", {"rho": "lkj(2)"}, "full block"),
    ],
)
def test_refusals_leave_the_model_as_it_was(syntax, priors, message, holzinger):
    with pm.Model() as model, pytest.raises(isem.SemError, match=message):
        isem.cfa(f"{support.THREE_FACTORS}\n{syntax}", holzinger, priors=priors)
    assert not model.named_vars
    assert not model.coords
