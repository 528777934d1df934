"""Polychoric and polyserial correlations, which `residuals` sets against the model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.likelihood.integrated.ordinal.probabilities import step_covariance

import ordinal_support as ordinal
import support


@settings(max_examples=40)
@given(st.floats(-4, 4), st.floats(-4, 4), st.floats(-0.995, 0.995))
def test_the_bivariate_normal(a, b, correlation):
    joint = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], abseps=1e-10).cdf([a, b])
    expected = joint - stats.norm.cdf(a) * stats.norm.cdf(b)
    assert step_covariance(np.array(a), np.array(b), correlation) == pytest.approx(expected, abs=1e-7)


def sample_correlations(syntax, frame, **options):
    """The residuals of a model in which nothing correlates."""
    model = isem.sem(syntax, frame, std_lv=True, **options)
    table = isem.parameter_table(model)
    start = np.where(table.op == "|", table.index / 10, table.lhs == table.rhs)
    values = dict(zip(support.row_names(table), start, strict=True))
    return isem.residuals(ordinal.draws_at(model, values), "correlation", model=model).correlation[0, 0]


def below_diagonal(matrix):
    return matrix.values[np.tril_indices(len(matrix), -1)]


def test_correlations_are_lavaans():
    found = sample_correlations("f =~ m1 + m2 + quit + score", support.data("clinic"), ordered=["m1", "m2", "quit"])
    np.testing.assert_allclose(below_diagonal(found), [0.7884, 0.4301, 0.4975, 0.7353, 0.7970, 0.4776], atol=1e-3)


def test_correlations_with_covariates_are_lavaans():
    syntax = "f =~ m1 + m2 + quit + score; f ~ age + arm"
    found = sample_correlations(syntax, support.data("clinic"), ordered=["m1", "m2", "quit"])
    outcomes = [0.7879, 0.4307, 0.5009, 0.7285, 0.7901, 0.4780]
    age, arm = [0.2723, 0.2744, 0.0942, 0.1768], [-0.1434, -0.1605, -0.3725, -0.2075]
    np.testing.assert_allclose(below_diagonal(found), [*outcomes, *age, *arm, 0], atol=2e-3)


def test_two_rare_items_that_are_never_endorsed_together():
    frame = pd.DataFrame({"y1": np.arange(300) < 12, "y2": np.arange(300) >= 285, "y3": np.arange(300) % 2}).astype(int)
    found = sample_correlations(ordinal.one_factor(3), frame, ordered=True)
    assert float(found[0, 1]) == pytest.approx(-0.04, abs=0.03)  # lavaan's; the likelihood's own maximum is -1


@pytest.mark.slow
def test_holes_that_depend_on_other_answers_leave_no_bias():
    rng = np.random.default_rng(0)
    whole = ordinal.items(rng, 3000, [1.3] * 4, [-1.0, 0.0, 1.0])
    is_hole = (whole[["y1"]].to_numpy() % 3 == 0) & (rng.uniform(size=whole.shape) < [0, 0.7, 0.7, 0])
    complete = sample_correlations(ordinal.one_factor(4), whole, ordered=True)
    holed = sample_correlations(ordinal.one_factor(4), whole.mask(is_hole), ordered=True, missing="ml")
    assert np.abs(holed - complete).max() < 0.03
    seen = sample_correlations(ordinal.one_factor(4), whole[~is_hole[:, 1]], ordered=True)
    assert np.abs(seen - complete).max() > 0.1  # what pairs alone would give


@pytest.mark.slow
def test_pairs_that_are_never_seen_together_are_nan_and_disturb_no_others():
    frame = ordinal.items(np.random.default_rng(3), 2000, [1.5] * 4, [-0.5, 0.7])
    first = frame.index < 1000
    linked = frame.assign(y1=frame.y1.mask(first), y4=frame.y4.mask(~first))
    found = sample_correlations(ordinal.one_factor(4), linked, ordered=True, missing="ml")
    np.testing.assert_allclose(below_diagonal(found), np.array([1, 1, 1, np.nan, 1, 1]) * 2.25 / 3.25, atol=0.05)


def test_weights_count_like_repeated_rows():
    frame = support.data("clinic").assign(weight=np.arange(500) % 3 + 1)
    syntax, ordered = "f =~ m1 + m2 + score; f ~ age", ["m1", "m2"]
    weighted = isem.sem(syntax, frame, ordered=ordered, sampling_weights="weight")
    repeated = isem.sem(syntax, frame.loc[frame.index.repeat(frame.weight)], ordered=ordered)
    one, other = (ordinal.likelihood_of(model).observations.groups[0].responses for model in (weighted, repeated))
    np.testing.assert_allclose(one.moments.covariance, other.moments.covariance, atol=1e-3)
    np.testing.assert_allclose(one.thresholds[0], other.thresholds[0], atol=1e-3)


def test_groups_with_empty_categories():
    frame = ordinal.items(np.random.default_rng(1), 4000, [1.0] * 4, [-1.0, 0.0, 1.0]).assign(g=["a", "b"] * 2000)
    in_b = frame.g == "b"
    frame.loc[in_b, "y1"], frame.loc[in_b, "y4"] = frame.y1[in_b].replace({0: 1}), 2
    frame.loc[in_b, "y2"] = frame.y2[in_b].replace({1: 2})
    found = sample_correlations(ordinal.one_factor(4), frame, ordered=True, group="g")
    np.testing.assert_allclose(below_diagonal(found.sel(group="a")), 0.5, atol=0.07)
    np.testing.assert_allclose(below_diagonal(found.sel(group="b")), [0.5] * 3 + [np.nan] * 3, atol=0.07)


def test_a_true_model_leaves_none_and_a_shifted_threshold_shows_in_the_mean():
    loadings, thresholds = [0.6, 1.0, 2.0], [0.0, 1.0]
    frame = ordinal.items(np.random.default_rng(2), 20_000, loadings, thresholds)
    model = isem.cfa(ordinal.one_factor(3), frame, ordered=True, std_lv=True)
    values = ordinal.item_values(loadings, thresholds) | {"y2|t1": 0.5, "y2|t2": 1.5}
    found = isem.residuals(ordinal.draws_at(model, values), model=model)
    assert np.abs(found.covariance).max() < 0.025
    np.testing.assert_allclose(found["mean"][0, 0], [0, 0.5 / np.sqrt(2), 0], atol=0.025)
