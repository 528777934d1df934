"""Rotated solutions, against lavaan's and against what any rotation must leave alone."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import pymc_inla_sem as isem
from pymc_inla_sem.posterior.rotation import Search
from pymc_inla_sem.table.options import resolve_options
from pymc_inla_sem.table.rotations import METHODS

import support

FURTHER = json.loads((support.REFERENCE / "rotations.json").read_text())


def rotation(method, arguments=None):
    return resolve_options("sem", {"rotation": method, "rotation_args": arguments or {}}, True).wanted_rotation


@pytest.mark.slow
@pytest.mark.parametrize("name", support.case_names("exploratory"))
def test_the_posterior_is_near_lavaans_estimates_in_its_order_and_signs(name):
    case = support.case("exploratory", name)
    with support.warned(maybe=["rival_rotation"] * (name == "holzinger_oblimin")):
        ours = support.keyed(isem.parameter_estimates(support.fit(support.build(case)), standardized=True))
    theirs = support.keyed(case["rows"]).query("est < 0.99")  # 1 - b² has no normal posterior where b is near 0
    ours = ours.loc[theirs.index]
    assert ((ours["mean"] - theirs.est).abs() / theirs.se).max() < 0.6 * case["slack"]
    assert np.abs(np.log(ours.sd / theirs.se)).max() < np.log(1 + 0.3 * case["slack"])


@pytest.mark.parametrize("case", FURTHER, ids=lambda case: case["rotation"])
def test_each_criterion_has_lavaans_optimum(case, holzinger):
    unrotated = np.array(case["loadings"]) @ np.linalg.cholesky(case["correlations"])
    wanted = rotation(case["rotation"], dict(case["args"]))
    units = 1 if wanted.std_ov else holzinger[support.ITEMS].std(ddof=0).to_numpy()[:, None]
    transform = Search((units * unrotated)[None], wanted).transforms(np.array(case["loadings"]))[0]
    np.testing.assert_allclose(unrotated @ transform, case["loadings"], atol=2e-3)


@settings(max_examples=25)
@given(st.sampled_from([m for m in METHODS if m != "target"]), st.integers(1, 4), st.integers(0, 10**6))
def test_any_rotation_keeps_unit_variances_and_undoes_any_turning_of_the_draws(method, factors, seed):
    rng = np.random.default_rng(seed)
    simple = np.kron(np.eye(factors), rng.uniform(0.5, 0.8, (4, 1))) @ np.diag(1 - 0.1 * np.arange(factors))
    if method.startswith("bi"):
        simple[:, 0] = rng.uniform(0.4, 0.7, len(simple))
    draws = simple + 0.003 * rng.normal(size=(30, *simple.shape))
    turned = draws @ np.linalg.qr(rng.normal(size=(30, factors, factors)))[0]
    transforms = Search(turned, rotation(method)).transforms(None)
    np.testing.assert_allclose(np.linalg.norm(np.linalg.inv(transforms), axis=2), 1)
    assert (turned @ transforms).std(axis=0).max() < 0.05


def test_each_draw_is_at_its_own_optimum():
    rng = np.random.default_rng(0)
    draws = np.kron(np.eye(2), np.full((5, 1), 0.7)) @ [[1, 0], [0.4, 0.9]] + 0.04 * rng.normal(size=(20, 10, 2))
    for draw, transform in zip(draws, Search(draws, rotation("quartimin")).transforms(None), strict=True):

        def loadings(angles, draw=draw):
            return draw @ np.linalg.inv(np.column_stack([np.cos(angles), np.sin(angles)]))

        best = optimize.minimize(lambda angles: (loadings(angles).prod(axis=1) ** 2).sum(), [0, 1.1])
        np.testing.assert_allclose(draw @ transform, loadings(best.x), atol=3e-3)
