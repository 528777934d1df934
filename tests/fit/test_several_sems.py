"""An SEM beside another in one PyMC model gets the care that it would get alone."""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_inla_sem as isem

import support

VERBAL = "f =~ x4 + x5 + x6"


def beside_another(holzinger, syntax, data, **options):
    with pm.Model() as whole:
        with pm.Model(name="sound"):
            isem.cfa(VERBAL, holzinger, std_lv=True)
        with pm.Model(name="odd") as odd:
            isem.cfa(syntax, data, **options)
    return whole, odd


def test_draws_that_cross_to_a_mirror_mode_are_turned_back(holzinger):
    weak = support.factor_data(np.random.default_rng(2), 50, (0.45, 0.4, 0.4, 0.4), 1.0)
    syntax = "f =~ " + " + ".join(weak)
    whole, odd = beside_another(holzinger, syntax, weak, std_lv=True)
    together = support.estimates(support.unchecked_fit(whole, 2000), model=odd)
    alone = support.estimates(support.unchecked_fit(isem.cfa(syntax, weak, std_lv=True), 2000))
    loadings = alone.index[alone.op == "=~"]
    for figure in ("mean", "sd"):
        assert ((together[figure] - alone[figure]) / alone["sd"])[loadings].abs().max() < 0.2


def test_priors_that_clash_are_named_with_their_model_and_the_move(holzinger):
    large = holzinger[["x4", "x5", "x6"]] * 15 + 150
    whole, _ = beside_another(holzinger, VERBAL, large, meanstructure=True, scale_priors=False)
    with pytest.warns(isem.SemWarning, match="In the model 'odd': The default priors have moved x.~1") as caught:
        support.fit(whole, 100)
    (message,) = (str(warning.message) for warning in caught)
    before, after = map(float, re.search(r"from about ([\d.]+) to ([\d.]+),", message).groups())
    assert 0.3 < before - after < 1


def test_one_that_is_not_identified_is_named(holzinger):
    whole, _ = beside_another(holzinger, "f =~ x4 + x5", holzinger)
    with support.warned("unidentified", maybe=["poor_approximation"]) as said:
        support.fit(whole, 100, refine=False)
    assert re.match("In the model 'odd': ", said["unidentified"])
