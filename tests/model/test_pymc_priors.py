"""A prior from PyMC behaves as the same string does: truncated, normalised, and under inequalities."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import integrate, stats

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.model.transforms import Range, Standardized
from pymc_inla_sem.storage import saved

import support

DATA = isem.load_dataset("holzinger")
VERBAL = "v =~ x4 + x5 + x6"
SLOPES = "x4 ~ a*x1 + b*x7"
LOWER = "x4 ~ a*x1 + b*x7; b < 0.1"


def built(syntax, priors, data=DATA, **options):
    with pm.Model() as model:
        isem.sem(syntax, data, priors=priors() if callable(priors) else priors, **options)
    return model


def evidence(fit):
    return isem.diagnostics(fit).overall["log_evidence"]


@pytest.mark.parametrize(
    ("source", "law"),
    [
        (pm.Normal.dist(0.3, 2), stats.norm(0.3, 2)),
        (pm.StudentT.dist(3, mu=0.3, sigma=2), stats.t(3, 0.3, 2)),
        (pm.Cauchy.dist(0.3, 2), stats.cauchy(0.3, 2)),
        (pm.Gamma.dist(3, 2), stats.gamma(3, scale=0.5)),
        (pm.InverseGamma.dist(3, 2), stats.invgamma(3, scale=2)),
        (pm.LogNormal.dist(0.3, 2), stats.lognorm(2, scale=np.exp(0.3))),
        (pm.Exponential.dist(4), stats.expon(scale=0.25)),
        (pm.HalfNormal.dist(2), stats.halfnorm(scale=2)),
        (pm.HalfCauchy.dist(2), stats.halfcauchy(scale=2)),
        (pm.Beta.dist(2, 3), stats.beta(2, 3)),
        (pm.Uniform.dist(-1, 2), stats.uniform(-1, 3)),
        (pm.TruncatedNormal.dist(0.3, 2, upper=1), stats.truncnorm(-np.inf, 0.35, 0.3, 2)),
    ],
)
def test_a_known_family_is_read_as_its_string(source, law):
    item = require_embedded(built(SLOPES, {"b": source})).sem.coordinates.items[1]
    density = item.prior.log_density(0.4) - np.log(item.prior.mass(item.lower, item.upper))
    assert density == pytest.approx(law.logpdf(0.4), abs=1e-6) and item.prior.text == "PyMC(b)"
    assert (item.lower, item.upper) == pytest.approx(law.support()) and item.lower < item.start < item.upper


SAME_AS_STRINGS = {
    "uniform beyond a variance": (VERBAL, {"theta": "uniform(-5,5)[var]"}, {"theta": pm.Uniform.dist(-5, 5)}),
    "support without the start": (VERBAL, {"theta": "uniform(0,.4)[var]"}, {"theta": pm.Uniform.dist(0, 0.4)}),
    "half a line, cut": (LOWER, {"b": "half_normal(1)"}, {"b": pm.HalfNormal.dist(1)}),
    "gamma on a correlation": ("x1 ~~ x4", {"rho": "gamma(2,1)"}, {"rho": pm.Gamma.dist(2, 1)}),
    "flat on a correlation": ("x1 ~~ x4", {"rho": "beta(1,1)"}, {"rho": pm.Flat.dist()}),
    "a vector that is split": (
        LOWER,
        {"a": "normal(.3,.5)", "b": "normal(.1,.5)"},
        {"beta": pm.Normal.dist([0.3, 0.1], 0.5)},
    ),
    "one above the other": (SLOPES + "; b > a", {"beta": "normal(.2,1)"}, {"beta": pm.Normal.dist(0.2, 1)}),
    "a mixture, cut": (LOWER, {"b": "normal(.3,1)"}, {"b": pm.NormalMixture.dist([0.5, 0.5], [0.3, 0.3], [1, 1])}),
    "a variable as a correlation": ("x4 ~~ x5", {"rho": "normal(1,1)"}, lambda: {"rho": pm.Normal("r", 1, 1)}),
    "a variable as an SD": (VERBAL, {"psi": "normal(0,1)[sd]"}, lambda: {"psi[sd]": pm.Normal("s")}),
    "a vector variable, cut": (LOWER, {"beta": "normal(.5,1)"}, lambda: {"beta": pm.Normal("slope", 0.5, 1, shape=2)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAME_AS_STRINGS)
def test_the_posterior_and_the_evidence_are_those_of_the_string(name):
    syntax, *priors = SAME_AS_STRINGS[name]
    with support.warned(maybe=["priors_move_peak"]):
        fits = [support.fit(built(syntax, stated), 2000) for stated in priors]
    string, own = (support.estimates(fit).query("free > 0") for fit in fits)
    for column in ("mean", "lower", "upper"):
        assert ((string[column] - own[column]).abs() < (0.1 if column == "mean" else 0.3) * string.sd).all()
    assert evidence(fits[1]) == pytest.approx(evidence(fits[0]), abs=0.06)
    assert not saved.read_sem_group(fits[1].sem).unnormalised


@pytest.mark.slow
@pytest.mark.parametrize("law", ["Normal", "LogNormal"])
@pytest.mark.parametrize("is_variable", [False, True])
def test_a_learnt_scale_on_sds_has_the_posterior_of_quadrature(law, is_variable):
    """Three variances of 12 rows each, about a known centre: given the scale, each is an integral in one dimension."""
    data = support.exactly_correlated(np.eye(3), 12) * [0.4, 0.9, 1.6]
    centre = {"Normal": 0.3, "LogNormal": -0.2}[law]

    def priors():
        family, scale = getattr(pm, law), pm.HalfNormal("scale", 1)
        return {"theta[sd]": family("sd", centre, scale, shape=3) if is_variable else family.dist(centre, scale)}

    fit = support.fit(built("y1 ~~ y1; y2 ~~ y2; y3 ~~ y3", priors, data), 4000)
    scale, sd = np.linspace(0.01, 6, 300)[:, None], np.linspace(0.005, 10, 2000)
    prior = stats.lognorm.pdf(sd, scale, scale=np.exp(centre))
    prior = stats.norm.pdf(sd, centre, scale) / stats.norm.cdf(centre / scale) if law == "Normal" else prior
    terms = [prior * sd**-11.0 * np.exp(-6 * own**2 / sd**2) for own in (0.4, 0.9, 1.6)]  # the means cost one row
    weights = stats.halfnorm.pdf(scale[:, 0]) * np.prod([term.sum(axis=1) for term in terms], axis=0)
    assert fit.posterior["scale"].mean() == pytest.approx(np.average(scale[:, 0], weights=weights), abs=0.03)
    first = np.average(terms[0] @ sd / terms[0].sum(axis=1), weights=weights)
    assert np.sqrt(support.draws_of(fit, "y1~~y1")).mean() == pytest.approx(first, abs=0.01)


def test_the_bent_transform_inverts_and_leaves_a_density_of_mass_one():
    variable, line = pm.Normal.dist(0.5, 2.0, shape=(1, 4)), np.linspace(-150, 250, 4001)[:, None] + np.zeros(4)
    lower, upper = np.array([-np.inf, 0, -np.inf, -1]), np.array([np.inf, np.inf, 1, 1])
    transform = Standardized(Range(lower, upper, np.full(4, 0.3), np.full(4, 0.1)), 2, False, variable.owner.op, True)
    values, slopes = (
        method(line, *variable.owner.inputs).eval(mode="FAST_COMPILE")
        for method in (transform.backward, transform.log_jac_det)
    )
    np.testing.assert_allclose(integrate.trapezoid(stats.norm.pdf(values, 0.5, 2) * np.exp(slopes), dx=0.1, axis=0), 1)
    back = transform.forward(values[1300:1700], *variable.owner.inputs).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(back, line[1300:1700], atol=1e-8)


def test_thresholds_keep_their_order_and_prior_draws_their_range():
    data = DATA.assign(x4=(DATA.x4 // 2).clip(0, 2))
    priors = {"threshold": pm.Normal.dist(0, 2), "theta": pm.Normal.dist(0, 1)}
    with built(VERBAL, priors, data, ordered="x4") as model:
        thresholds, variances = pm.draw([model["threshold"], model["variance"]], 50, 1, mode="FAST_COMPILE")
    assert (np.diff(thresholds) > 0).all() and (variances > 0).all()


@pytest.mark.slow
def test_an_expression_that_leaves_its_range_is_named_and_the_remedy_holds():
    syntax = "a =~ x4 + x5; b =~ x6 + x1"
    with support.warned("prior_out_of_range", maybe=["correlation_at_bound"]) as said:
        support.fit(built(syntax, lambda: {"rho": 2 * pm.Normal("z", 0, 0.5)}))
    assert "a~~b" in said["prior_out_of_range"]
    with support.warned(maybe=["correlation_at_bound"]):
        fit = support.fit(built(syntax, lambda: {"rho": pm.math.tanh(pm.Normal("z"))}))
    assert support.estimates(fit, standardized="all").upper["a~~b"] < 1


@pytest.mark.parametrize(
    ("syntax", "priors", "message"),
    [
        (LOWER, lambda: {"b": 2 * pm.Normal("z")}, "an expression"),
        (LOWER, lambda: {"beta": pm.MvNormal.dist(np.zeros(2), np.eye(2))}, "multivariate"),
        (SLOPES + "; a > b", lambda: {"beta": pm.Normal.dist(0, pm.HalfNormal("s"))}, "An inequality among"),
        (SLOPES + "; a > 0; b < 0", lambda: dict.fromkeys("ab", pm.Normal("z")), "do not meet"),
        (VERBAL, lambda: {"theta": pm.Uniform.dist(-2, -1)}, "allows no value"),
        (SLOPES + "; b < 0", lambda: {"b": pm.HalfNormal.dist(1)}, "cannot hold"),
    ],
)
def test_what_cannot_be_truncated_is_refused(syntax, priors, message):
    with pytest.raises(isem.SemError, match=message):
        built(syntax, priors)


@pytest.mark.parametrize(
    ("make", "is_normalised"),
    [
        (lambda: pm.Flat("z"), False),
        (lambda: pm.HalfFlat("z"), False),
        (lambda: pm.Normal("z", shape=2, transform=transforms.ordered)[0], False),
        (lambda: pm.Normal("z", transform=transforms.log), False),
        (lambda: pm.HalfNormal("z", transform=transforms.Interval(0, 1)), False),
        (lambda: pm.Uniform("z", 0, 2, default_transform=transforms.logodds), False),
        (lambda: pm.CustomDist("z", logp=lambda value: -(value**2)), False),
        (lambda: pm.GaussianRandomWalk("z", init_dist=pm.Flat.dist(), steps=2)[0], False),
        (lambda: pm.HalfNormal("z", default_transform=transforms.log_exp_m1), True),
        (lambda: pm.Uniform("z", 0, pm.HalfNormal("end")), True),
        (lambda: pm.Dirichlet("z", np.ones(3))[0], True),
        (lambda: pm.ZeroSumNormal("z", shape=3)[0], True),
        (lambda: pm.TruncatedNormal("z", 0, 1, lower=0), True),
    ],
)
def test_priors_without_a_constant_are_found(make, is_normalised):
    assert require_embedded(built(SLOPES, lambda: {"b": make()})).unnormalised == (() if is_normalised else ("z",))


def test_a_saved_fit_keeps_what_is_known_of_its_priors():
    def priors():
        tied = dict.fromkeys(["v=~x5", "v=~x6"], pm.Flat("tie"))
        return tied | {"theta[sd]": pm.HalfNormal.dist(1), "b": pm.Laplace.dist(0, 1)}

    before = require_embedded(built(VERBAL + "; v ~ b*x1", priors))
    group = saved.sem_group(before)
    saved._RECENT.clear()
    after = saved.read_sem_group(group)

    def facts(part):
        items = part.sem.coordinates.items
        return [(i.prior.text, i.lower, i.upper, i.start, i.own_symmetric, i.own_spread) for i in items]

    assert facts(after) == facts(before) and after.unnormalised == ("tie",)
    assert [fact[4] for fact in facts(after)[:3]] == [False, False, True]
    assert facts(after)[2][5] == pytest.approx((0, stats.laplace.ppf(0.84)), abs=0.3)


@pytest.mark.slow
def test_a_saved_vector_prior_gives_the_bayes_factor_of_the_string():
    fits = [support.fit(built(SLOPES, {"beta": prior}), 500) for prior in ("normal(0,.3)", pm.Normal.dist([0, 0], 0.3))]
    saved._RECENT.clear()
    string, own = (isem.hypothesis(fit, ["b == 0", "a == b"]).log_bayes_factor for fit in fits)
    np.testing.assert_allclose(own, string, atol=0.1, equal_nan=False)


def test_replaced_data_are_named_as_the_cause():
    model = isem.cfa(VERBAL, DATA, meanstructure=True)
    model = pm.observe(model, {"observed": DATA[["x1", "x2", "x3"]].to_numpy()})
    fit = support.fit(model, 200)
    assert fit.posterior["loading"].mean(["chain", "draw"])[0] == pytest.approx(0.8, abs=0.1)
    for given in (None, model):
        with pytest.raises(isem.SemError, match="pm.observe"):
            isem.parameter_estimates(fit, model=given)
