"""Constraints hold in every draw, and give the posterior that rejection or quadrature gives."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_inla_sem as isem

import support

LABELLED = """
visual =~ x1 + a*x2 + b*x3
textual =~ x4 + c*x5 + d*x6
x1 ~~ u*x1
x2 ~~ v*x2
visual ~~ r*textual
"""
ROWS = {
    "a": "visual=~x2",
    "b": "visual=~x3",
    "c": "textual=~x5",
    "d": "textual=~x6",
    "u": "x1~~x1",
    "v": "x2~~x2",
    "r": "visual~~textual",
}


def labelled_draws(idata):
    return {label: support.draws_of(idata, name) for label, name in ROWS.items()}


@pytest.mark.parametrize(
    ("lines", "holds"),
    [
        ("a + b == 2; d == c / 2", lambda a, b, c, d, **_: np.isclose(a + b, 2) & np.isclose(2 * d, c)),
        ("gap := a - b; gap == 0.1", lambda a, b, **_: np.isclose(a - b, 0.1)),
        ("u + v == 1", lambda u, v, **_: np.isclose(u + v, 1) & (u > 0) & (v > 0)),
        ("r == a / 2", lambda r, a, **_: np.isclose(2 * r, a)),
        ("a > b; d > c", lambda a, b, c, d, **_: (a > b) & (d > c)),
        ("a > b; b > c; a < 0.9", lambda a, b, c, **_: (a > b) & (b > c) & (a < 0.9)),
        ("u > v", lambda u, v, **_: (u > v) & (v > 0)),
        ("a + b < 1", lambda a, b, **_: a + b < 1),
        ("r < 0", lambda r, **_: r < 0),
        ("a == b; 1 < b", lambda a, b, **_: (a == b) & (a > 1)),
        ("visual =~ upper(0.3)*x2", lambda a, **_: a < 0.3),
    ],
)
def test_constraints_hold_in_every_draw(lines, holds, holzinger):
    model = isem.cfa(LABELLED + lines, holzinger)
    assert holds(**labelled_draws(support.unchecked_fit(model))).all()


def test_a_bound_that_the_data_oppose_gives_a_posterior_just_inside_it(holzinger):
    a = labelled_draws(support.fit(isem.cfa(LABELLED + "a > 2", holzinger)))["a"]
    assert a.min() > 2
    assert np.median(a) < 2.25


@pytest.mark.slow
def test_an_order_restricts_the_joint_prior(holzinger):
    """The posterior is the free one with the other side cut away, and the evidence follows from the two shares."""
    priors = {"a": "normal(0.9,0.2)", "b": "normal(0.6,0.1)"}
    models = [isem.cfa(LABELLED + line, holzinger, priors=priors) for line in ("", "a > b")]
    fits = [support.fit(model, 6000, refine=True) for model in models]
    free, ordered = map(labelled_draws, fits)
    kept = free["a"] > free["b"]
    for label in "abu":
        assert ordered[label].mean() == pytest.approx(free[label][kept].mean(), abs=0.006)
    prior_share = stats.norm.cdf(0.3 / np.hypot(0.2, 0.1))
    gain = -np.subtract(*(isem.diagnostics(idata).overall["log_evidence"] for idata in fits))
    assert gain == pytest.approx(np.log(kept.mean() / prior_share), abs=0.06)

    rng = np.random.default_rng(0)
    draws = np.array([models[1]["constrained"].owner.op.law.draw(rng) for _ in range(500)])
    pairs = rng.normal([0.9, 0.6], [0.2, 0.1], (100_000, 2))
    np.testing.assert_allclose(draws.mean(axis=0), pairs[pairs[:, 0] > pairs[:, 1]].mean(axis=0), atol=0.025)


@pytest.mark.slow
def test_nuts_respects_constraints_and_lkj(holzinger):
    syntax = LABELLED + "speed =~ x7 + x8 + x9\na > b\nc + d == 2"
    model = isem.cfa(syntax, holzinger, priors={"correlation": "lkj(2)"})
    nuts = pm.sample(2500, tune=600, chains=2, model=model, nuts_sampler="nutpie", random_seed=1, quiet=True)
    draws = labelled_draws(nuts)
    assert (draws["a"] > draws["b"]).all()
    np.testing.assert_allclose(draws["c"] + draws["d"], 2)
    assert isem.compare_mcmc(support.fit(model, refine=True), nuts).mean_error.abs().max() < 0.2


def test_effect_coding_holds_in_every_draw_without_a_warning(holzinger):
    idata = support.fit(isem.cfa(support.THREE_FACTORS, holzinger, effect_coding=True, meanstructure=True))
    np.testing.assert_allclose(sum(support.draws_of(idata, f"visual=~x{i}") for i in (1, 2, 3)), 3)
    np.testing.assert_allclose(sum(support.draws_of(idata, f"x{i}~1") for i in (4, 5, 6)), 0, atol=1e-12)


def test_wiggle_is_a_normal_prior_on_the_difference(holzinger):
    """With known variances the posterior of a difference in means has a closed form."""
    model = isem.sem("x3 ~~ 1*x3", holzinger, group="school", wiggle="intercepts", wiggle_sd=0.08)
    idata, means = support.fit(model, 4000), holzinger.groupby("school", sort=False).x3.mean()
    difference = support.draws_of(idata, "x3~1.g2") - support.draws_of(idata, "x3~1")
    information = 1 / (1 / 156 + 1 / 145)
    precision = information + 1 / 0.08**2
    assert difference.mean() == pytest.approx(information / precision * np.diff(means)[0], abs=0.003)
    assert difference.std() == pytest.approx(precision**-0.5, rel=0.03)


def test_wiggle_by_label_leaves_other_ties_alone(holzinger):
    model = isem.cfa(
        "f =~ x4 + a*x5 + x6", holzinger, group="school", group_equal="loadings", wiggle="a", wiggle_sd=0.01
    )
    idata = support.fit(model)
    assert np.std(support.draws_of(idata, "f=~x5.g2") - support.draws_of(idata, "f=~x5")) == pytest.approx(
        0.01, rel=0.1
    )
    np.testing.assert_array_equal(support.draws_of(idata, "f=~x6.g2"), support.draws_of(idata, "f=~x6"))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a * b == 1", r"a\*b==1 is not linear"),
        ("sqrt(a) > 1", "not linear"),
        ("a == 1; a == 2", "a==2 cannot hold"),
        ("a > b; b > c; c > a", "cannot hold"),
        ("u < 0", "u<0 cannot hold"),
        ("a == b; a > b", "a>b cannot hold"),
        ("r > 0.2", "r>0.2 cannot be imposed"),
        ("a + b == 2; visual =~ prior('normal(1,1)')*x2 + prior('normal(1,2)')*x3", "own prior"),
    ],
)
def test_what_cannot_be_imposed_is_refused_by_name(lines, message, holzinger):
    with pytest.raises(isem.SemError, match=message):
        isem.cfa(LABELLED + lines, holzinger)
