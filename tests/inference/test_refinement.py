"""The correction by HMC, on densities whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.inference.approximation import Draws, Method, approximate, draw_feasible
from pymc_inla_sem.inference.correction import refinement, walk
from pymc_inla_sem.inference.correction.geometry import Geometry, Warp, whitening
from pymc_inla_sem.inference.correction.hmc import Chains, Tuning, advance, leapfrog
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.discrepancy import memory, summarize
from pymc_inla_sem.inference.mode import find_laplace
from pymc_inla_sem.numerics.noise import normals
from pymc_inla_sem.posterior.joint import JointPosterior

import support
from known_densities import funnel, normal


def refined(density, size, effort=refinement.AUTO, count=4000):
    found = approximate(density, find_laplace(density, np.ones(size), list("abc") * size), Method())
    rng = np.random.default_rng(0)
    starts, _ = draw_feasible(density, found.copula, 1000, rng)
    return refinement.refine(Problem(density, found.laplace, lambda x: x), found.copula, starts, count, effort, rng)


def random_covariance(rng, size):
    mixing = np.eye(size) + rng.normal(size=(size, size)) / np.sqrt(2 * size)
    return mixing @ mixing.T + 0.1 * np.eye(size)


def test_no_trajectory_is_run_after_the_last_that_is_kept(monkeypatch):
    ends = []
    monkeypatch.setattr(walk, "advance", lambda *arguments: (ends.append(advance(*arguments)), ends[-1])[1])
    for count in (2000, 5000):
        assert refined(funnel, 3, count=count).gradients == round(ends[-1].gradients)


def test_one_leap_is_given_up_when_it_is_often_rejected():
    """Log-gamma coordinates that two leaps cross nearly always, and one leap only two times in three."""

    def skewed(x):
        return 100 * (x / 10 - np.exp(x / 10)).sum(axis=1), 10 * (1 - np.exp(x / 10))

    rng, geometry = np.random.default_rng(0), Geometry(Warp(np.zeros(60), np.full(60, 1e3)), np.eye(60) / 1e3)
    points = 10 * np.log(rng.gamma(100, 1 / 100, (500, 60)))
    chains, found = Chains(geometry.warp.apply(Draws(points, *skewed(points))), 1.6), []
    for _ in range(4):
        found.append(chains := advance(skewed, chains, geometry, Tuning(1.6, retraces=False), rng))
    assert [state.gradients for state in found] == [1, 3, 5, 7]
    assert found[0].acceptance < 0.75 and found[-1].acceptance > 0.9


def test_the_check_names_what_is_off():
    assert set(refinement.poor_quantities(refined(funnel, 3, refinement.CHECK).moved)) == {1, 2}


@pytest.mark.parametrize("effort", [refinement.AUTO, refinement.THOROUGH])
def test_a_funnel_is_mended(effort):
    found = refined(funnel, 3, effort)
    points = found.draws.points[::4]  # one state of each chain, so that they are independent
    assert not len(found.unsettled)
    assert stats.kstest(points[:, 0], "norm").pvalue > 0.01
    assert stats.kstest(points[:, 1] * np.exp(-points[:, 0] / 2), "norm").pvalue > 0.01


def test_a_run_that_is_cut_short_names_what_has_not_arrived():
    assert set(refined(funnel, 3, replace(refinement.THOROUGH, least_gap=1, most_gap=1)).unsettled) >= {1, 2}


def test_an_easy_posterior_costs_next_to_nothing_however_many_parameters_it_has():
    covariance = random_covariance(np.random.default_rng(0), 150)
    found = refined(normal(np.zeros(150), covariance), 150, count=2000)
    assert found.gradients <= 12 < refined(funnel, 3, count=2000).gradients / 4
    np.testing.assert_allclose(found.draws.points.var(axis=0), np.diag(covariance), rtol=0.15)
    assert (found.draws.points.var(axis=0) / np.diag(covariance)).mean() == pytest.approx(1, abs=0.02)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.floats(0.1, 1.5), st.integers(1, 4))
def test_a_trajectory_can_be_retraced_and_is_exact_for_a_normal(seed, angle, leaps):
    rng = np.random.default_rng(seed)
    covariance, warp = random_covariance(rng, 4), Warp(np.zeros(4), np.full(4, 1e4))
    density, geometry = normal(np.zeros(4), covariance), Geometry(warp, np.linalg.cholesky(covariance) / 1e4)
    points, momenta, angles = rng.normal(size=(5, 4)), rng.normal(size=(5, 4)), np.full(5, angle)
    starts = warp.apply(Draws(points, *density(points)))
    there = leapfrog(density, geometry, starts, momenta, angles, leaps)
    back = leapfrog(density, geometry, there.draws, -there.momenta, angles, leaps)
    np.testing.assert_allclose(there.gains, 0, atol=1e-4)
    np.testing.assert_allclose(warp.undo(back.draws).points, points, atol=1e-7)


def test_retracing_leaves_exact_draws_exact():
    """The steps are so long that a third of the trajectories fail."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40_000, 3))
    points[:, 1:] *= np.exp(points[:, :1] / 2)
    geometry = Geometry(Warp(np.zeros(3), np.full(3, 100.0)), np.eye(3) / 60)
    draws = geometry.warp.apply(Draws(points, *funnel(points)))
    for _ in range(6):
        draws = advance(funnel, Chains(draws, 0.7), geometry, Tuning(2.1, retraces=True), rng).draws
    moved = geometry.warp.undo(draws).points
    assert (moved != points).mean() > 0.99
    assert stats.kstest(moved[:, 0], "norm").pvalue > 0.01
    assert stats.kstest(moved[:, 1] * np.exp(-moved[:, 0] / 2), "norm").pvalue > 0.01


def test_whitening_finds_a_normal_from_few_draws():
    rng = np.random.default_rng(0)
    covariance = random_covariance(rng, 60)
    density = normal(np.zeros(60), covariance)
    points = rng.multivariate_normal(np.zeros(60), covariance, 300)
    root = whitening(Draws(points, *density(points)), find_laplace(normal(np.zeros(60), np.eye(60)), points[0], []))
    inverse = np.linalg.inv(root)
    ours, plain = (
        np.linalg.cond(m) for m in (inverse @ covariance @ inverse.T, np.linalg.solve(np.cov(points.T), covariance))
    )
    assert ours < 2 < plain / 2


@pytest.mark.parametrize("share", [0.0, 0.6])
def test_memory_is_that_of_an_autoregression(share):
    states = np.random.default_rng(0).normal(size=(4, 20_000, 2))
    for time in range(1, 4):
        states[time] = share * states[time - 1] + np.sqrt(1 - share**2) * states[time]
    states[..., 1] = 7.0
    by_quantity = np.moveaxis(states, -1, 0)
    np.testing.assert_allclose(memory(by_quantity, summarize(by_quantity.reshape(2, -1), 1e4)), [share, 0], atol=0.03)


@pytest.mark.parametrize("leaps", [1, 3])
def test_compiled_trajectories_are_those_of_numpy(leaps, cfa_model):
    joint, rng = JointPosterior(cfa_model), np.random.default_rng(0)
    laplace = joint.find_laplace({})
    warp = Warp(laplace.mode + laplace.sd * rng.normal(size=21), 3 * laplace.sd)
    geometry = Geometry(warp, np.linalg.cholesky(laplace.covariance) / warp.width[:, None])
    points = laplace.mode + rng.normal(size=(13, 21)) @ laplace.root.T
    arguments = geometry, warp.apply(Draws(points, *joint.density(points))), rng.normal(size=(13, 21))
    compiled, plain = (
        leapfrog(density, *arguments, np.linspace(0.1, 0.6, 13), leaps)
        for density in (joint.density, lambda x: joint.density(x))
    )
    assert joint.density.leapfrog_steps is not None
    np.testing.assert_allclose(compiled.gains, plain.gains, atol=1e-8)
    np.testing.assert_allclose(compiled.draws.points, plain.draws.points, atol=1e-10)
    np.testing.assert_allclose(compiled.draws.gradients, plain.draws.gradients, atol=1e-7)


def test_interval_ends_from_blocks_are_the_quantiles():
    found = summarize(np.random.default_rng(0).exponential(size=(1, 200_000)), 200_000)
    exact = [1, 1, -np.log(0.975), -np.log(0.025)]
    assert (np.abs(found.values[:, 0] - exact) < 3 * found.errors[:, 0]).all()
    assert found.errors[3, 0] == pytest.approx(np.sqrt(0.975 / 0.025 / 200_000), rel=0.25)


def test_bulk_normals_are_independent_standard_normals():
    noise = normals(np.random.default_rng(0), 100_001, 3)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    pairs = noise.ravel()[:150_001], noise.ravel()[150_002:]  # which share a radius
    assert abs(np.corrcoef(*np.square(pairs))[0, 1]) < 0.01
    assert np.abs(np.corrcoef(noise.T) - np.eye(3)).max() < 0.01


@pytest.mark.parametrize("ties", [[], ["loadings", "intercepts"]])
def test_many_groups_move_in_blocks(ties, holzinger):
    data = holzinger.sample(1600, replace=True, random_state=0).assign(g=np.arange(1600) % 8)
    joint = JointPosterior(isem.cfa(support.THREE_FACTORS, data, group="g", group_equal=ties))
    laplace, rng = joint.find_laplace({}), np.random.default_rng(0)
    shared, *blocks = laplace.blocks
    assert (len(shared), len(blocks)) == (15 if ties else 0, 8)

    points = laplace.mode + rng.normal(size=(4000, len(laplace.mode))) @ laplace.root.T
    root = whitening(Draws(points, np.zeros(4000), (laplace.mode - points) @ laplace.precision), laplace)
    assert np.abs(np.linalg.eigvalsh(root.T @ laplace.precision @ root) - 1).max() < 0.15
    order = np.concatenate(laplace.blocks)
    assert not np.triu(root[np.ix_(order, order)], 1).any()

    warp = Warp(laplace.mode, 3 * laplace.sd)
    starts = warp.apply(Draws(points[:11], *joint.density(points[:11])))
    arguments = Geometry(warp, root / warp.width[:, None], laplace.blocks), starts, rng.normal(size=(11, len(root)))
    compiled, plain = (
        leapfrog(density, *arguments, np.full(11, 0.3), 2) for density in (joint.density, lambda x: joint.density(x))
    )
    np.testing.assert_allclose(compiled.draws.points, plain.draws.points, atol=1e-9)
    np.testing.assert_allclose(compiled.gains, plain.gains, atol=1e-7)
