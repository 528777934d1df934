"""The terms and scores of single rows and clusters, in chunks and under weights."""

import numpy as np
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.normal import group
from pymc_inla_sem.likelihood.normal.rowwise import inverted
from pymc_inla_sem.model.embedded import find_embedded

import support

ONE_LEVEL = "f =~ y1 + y2 + y3; y4 ~ f + x; f ~ x; y1 ~~ y4"
TWO_LEVELS = "level: 1\nf =~ y1 + y2 + y3 + y4; f ~ x\nlevel: 2\ng =~ y3 + y1 + z"
DESIGNS = {
    "no means": (ONE_LEVEL, 0, {}),
    "weights, no means": (ONE_LEVEL, 0, {"sampling_weights": "weight", "meanstructure": False}),
    "weights, holes": (ONE_LEVEL, 0.2, {"sampling_weights": "weight", "missing": "ml"}),
    "groups": (ONE_LEVEL, 0.2, {"group": "half", "group_equal": ["loadings", "intercepts"], "missing": "ml"}),
    "two levels": (TWO_LEVELS, 0.2, {"cluster": "cluster", "group": "half", "missing": "ml"}),
}


def simulated(holes, rng):
    frame = support.clustered_data(rng, 30, 4)
    z = np.where(rng.uniform(size=30) < holes, np.nan, rng.normal(size=30))[frame.cluster]
    frame = frame.assign(x=rng.normal(size=120), z=z, half=frame.cluster % 2, weight=rng.integers(1, 4, 120))
    return support.with_holes(frame, holes, rng).dropna(subset=["y1", "y2"], how="all").sample(frac=1, random_state=0)


def at_random_points(model, count, rng):
    likelihood = find_embedded(model).sem.likelihood
    point = support.random_values(model, rng).value.to_numpy()[likelihood.table.free_rows]
    return likelihood, point * rng.uniform(0.9, 1.1, (count, len(point)))


@pytest.mark.parametrize("name", DESIGNS)
def test_terms_and_scores_add_up_and_come_in_chunks(name, monkeypatch):
    monkeypatch.setattr(group, "_ROWS_AT_ONCE", 25)
    (syntax, holes, options), rng = DESIGNS[name], np.random.default_rng(0)
    likelihood, points = at_random_points(isem.sem(syntax, simulated(holes, rng), **options), 250, rng)
    (values, gradients), scores = run_plan(likelihood.plan, points), likelihood.case_scores(points[0])
    np.testing.assert_allclose(likelihood.pointwise(points).sum(axis=1), values)
    np.testing.assert_allclose(scores.sum(axis=0), gradients[0], atol=1e-8)
    steps = 1e-5 * np.maximum(np.abs(points[0]), 1e-2)
    ahead, behind = (likelihood.pointwise(points[0] + sign * np.diag(steps)) for sign in (1, -1))
    np.testing.assert_allclose(scores, (ahead - behind).T / (2 * steps), atol=1e-5)
    whole = likelihood.pointwise(points, leave_out=True)
    for units in (slice(0, 1), slice(7, 19), slice(25, 1000)):
        np.testing.assert_allclose(likelihood.pointwise(points[:2], True, units), whole[:2, units])
        np.testing.assert_allclose(likelihood.case_scores(points[0], units), scores[units], atol=1e-12)


@pytest.mark.parametrize("holes", [0, 0.2])
def test_a_whole_weight_is_that_many_copies(holes):
    rng = np.random.default_rng(1)
    frame, options = simulated(holes, rng), {"missing": "ml"} if holes else {}
    weighted, points = at_random_points(isem.sem(ONE_LEVEL, frame, sampling_weights="weight", **options), 3, rng)
    options["meanstructure"] = weighted.table.meanstructure
    copied = find_embedded(isem.sem(ONE_LEVEL, frame.loc[frame.index.repeat(frame.weight)], **options)).sem.likelihood
    np.testing.assert_allclose(weighted.lavaan_value(points) * frame.weight.mean(), copied.lavaan_value(points))
    assert weighted.saturated.value * frame.weight.mean() == pytest.approx(copied.saturated.value)
    assert (weighted.moment_count, weighted.observations.row_count) == (copied.moment_count, len(frame))


@pytest.mark.parametrize("size", [1, 2, 5, 8])
def test_long_stacks_of_tiny_matrices_are_inverted(size):
    roots = np.random.default_rng(size).normal(size=(3, 100, size, size + 2))
    inverse, log_determinant = inverted(roots @ roots.mT)
    np.testing.assert_allclose(inverse, np.linalg.inv(roots @ roots.mT), rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(roots @ roots.mT)[1], atol=1e-10)
