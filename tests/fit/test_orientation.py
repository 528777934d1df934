"""A weak factor under priors that are not known to be symmetric, so that its mirror modes are not folded."""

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


@pytest.mark.parametrize(("syntax", "prior"), [(SYNTAX, "normal(0,1)"), (SYNTAX + "; a > 0", "normal(0.1,1)")])
def test_folding_or_a_bound_settles_the_direction(syntax, prior, weak):
    idata = support.fit(isem.cfa(syntax, weak, std_lv=True, priors={"loading": prior}), 500)
    assert support.estimates(idata)["mean"]["f=~y1"] > 0.25
