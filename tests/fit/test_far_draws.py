"""Wide priors can carry the draws far from the peak. The fit says so, and its remedy leads to a sensible answer."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import pymc_inla_sem as isem

import support

pytestmark = pytest.mark.slow
DESIGNS = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "moderate_priors.py"))


def sample(design, count, seed):
    return DESIGNS[design](np.random.default_rng(seed), count)


def fitted(drawn, **options):
    return support.fit(isem.sem(drawn.syntax, drawn.data, **drawn.options | options))


def assert_sensible(drawn, **options):
    with support.warned(maybe=["heywood_case"]):
        found = isem.parameter_estimates(fitted(drawn, **options), standardized="all")
    found = found.set_index(found.lhs + found.op + found.rhs).loc[list(drawn.truth)]
    assert (abs(found["mean"] - list(drawn.truth.values())) < np.maximum(2.5 * found.sd, 0.15)).all() and (
        found.sd < 0.45
    ).all()


def test_a_feedback_loop_names_its_path_and_both_values():
    drawn = sample("feedback", 50, 4)
    with support.warned("priors_move_draws", saying='priors="moderate"', maybe=["unsettled", "second_peak"]) as said:
        mean = support.draws_of(fitted(drawn), "a~b").mean()
    peak, told = map(float, re.search(r"a~b is (\S+) .* the mean (\S+) ", said["priors_move_draws"]).groups())
    assert abs(peak) < 0.3 and told == pytest.approx(mean, rel=0.1) and abs(mean) > 3
    assert_sensible(drawn, priors="moderate")


def test_a_wide_prior_of_ones_own_is_judged_too():
    with support.warned("priors_move_draws", saying="prior of your own", maybe=["unsettled", "second_peak"]):
        fitted(sample("feedback", 50, 4), priors={"regression": "normal(0,20)"})


@pytest.mark.slow
def test_a_panel_whose_first_state_may_vanish():
    drawn = sample("panel", 300, 4)
    with support.warned("priors_move_draws", saying="wy2~wy1 is 0.6", maybe=["unsettled"]):
        fitted(drawn)
    assert_sensible(drawn, priors="moderate")


@pytest.mark.slow
def test_a_factor_of_level_2_that_collapses():
    drawn = sample("schools", 60, 2)
    with support.warned("weak_marker", saying="'b' at level 2.* at the peak", maybe=["heywood_case", "unsettled"]):
        fitted(drawn)
    assert_sensible(drawn, priors="moderate")
    assert_sensible(drawn, std_lv=True)


def test_a_robust_spread_that_stretches_a_variance_beyond_the_data():
    rng = np.random.default_rng(2)
    drawn = DESIGNS["mediation"](rng, 100)
    drawn.data[:] /= np.sqrt(rng.chisquare(5, (100, 1)) / 5)
    with support.warned("robust_overstretched", saying="m1~~m1", maybe=["heywood_case"]):
        assert support.estimates(fitted(drawn, estimator="MLR")).upper["m1~~m1"] > 1.5 * drawn.data.m1.var()
    with support.warned(maybe=["heywood_case"]):
        found = support.estimates(fitted(drawn, estimator="MLR", priors="moderate"))
    assert found.upper["m1~~m1"] < 1.5 * drawn.data.m1.var()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "count"),
    [("mediation", 150), ("regression", 12), ("growth", 60), ("panel", 1000), ("feedback", 300), ("likert", 200)],
)
def test_sound_fits_are_not_accused(design, count):
    with support.warned(maybe=["heywood_case"]):
        fitted(sample(design, count, 0), estimator="MLR" if count > 100 else "ML")
