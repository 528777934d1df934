"""Which way a factor points: a weak one whose mirror images may or may not be folded, and one of factors."""

import numpy as np
import pymc as pm
import pytest

import pymc_inla_sem as isem

import support

SYNTAX = "f =~ a*y1 + y2 + y3 + y4"


@pytest.fixture
def weak():
    return support.factor_data(np.random.default_rng(2), 50, (0.45, 0.4, 0.4, 0.4), 1.0)


def test_a_factor_that_points_both_ways_is_named(weak):
    model = isem.cfa(SYNTAX, weak, std_lv=True, priors={"loading": pm.Normal.dist(1e-6, 1)})
    with support.warned("mixed_orientation", saying=r"'f' points the other way in [45]\d%"):
        support.fit(model, 500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("syntax", "prior"),
    [
        (SYNTAX, "normal(0,1)"),
        (SYNTAX, pm.Normal.dist(0, 1)),
        (SYNTAX, pm.Logistic.dist(0, 0.6)),
        (SYNTAX + "; a > 0", "normal(0.1,1)"),
    ],
)
def test_folding_or_a_bound_settles_the_direction(syntax, prior, weak):
    idata = support.fit(isem.cfa(syntax, weak, std_lv=True, priors={"loading": prior}), 500)
    assert support.estimates(idata)["mean"]["f=~y1"] > 0.25


def test_a_factor_whose_first_indicator_is_a_factor_follows_it(holzinger):
    data = holzinger.assign(x4=-holzinger.x4)
    model = isem.cfa("f =~ x1 + x2 + x3; g =~ f + x4 + x5 + x6", data, std_lv=True)
    means = support.estimates(support.fit(model, 200))["mean"]
    assert np.sign(means[["f=~x1", "g=~f", "g=~x4", "g=~x5"]]).tolist() == [1, 1, -1, 1]
