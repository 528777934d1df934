"""Each stage on densities whose answers are known."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_inla_sem import SemError
from pymc_inla_sem.inference.approximation import Method, approximate, draw_feasible
from pymc_inla_sem.inference.copula import fit_copula
from pymc_inla_sem.inference.correction import refinement
from pymc_inla_sem.inference.correction.walk import Problem
from pymc_inla_sem.inference.evidence import bridge_evidence, importance_evidence, pareto_smoothed
from pymc_inla_sem.inference.mode import find_laplace
from pymc_inla_sem.inference.quantiles import quantile_table
from pymc_inla_sem.inference.scans import scan, scan_directions, volume_tilts
from pymc_inla_sem.inference.skew_normal import SkewNormal, fit_profiles
from pymc_inla_sem.inference.variational import variational_shift

from known_densities import MIXING, NAMES, SHAPES, mixed_log_gammas, normal


@pytest.fixture(scope="module")
def laplace():
    return find_laplace(mixed_log_gammas, np.array([8.0, -9.0, 3.0]), NAMES)


@given(st.integers(0, 1000))
def test_a_normal_is_reproduced_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    sd = 10 ** rng.uniform(-5, 5, 3)
    covariance, mean = MIXING @ MIXING.T * np.outer(sd, sd), 100 * sd * rng.normal(size=3)
    found = approximate(normal(mean, covariance), find_laplace(normal(mean, covariance), np.zeros(3), NAMES), Method())
    np.testing.assert_allclose(found.laplace.mode / sd, mean / sd, atol=2e-3)
    np.testing.assert_allclose(found.laplace.covariance, covariance, rtol=1e-5)
    assert found.laplace.log_evidence == pytest.approx(0, abs=1e-5)
    assert np.abs(found.shift.delta / sd).max() < 1e-2
    np.testing.assert_allclose(
        found.copula.table(np.ones((3, 1)))[0][:, 0] / sd, (mean + found.laplace.sd) / sd, atol=3e-3
    )


def test_mode_and_hessian(laplace):
    np.testing.assert_allclose(MIXING @ laplace.mode, np.log(SHAPES), atol=1e-3)
    np.testing.assert_allclose(laplace.precision, MIXING.T @ np.diag(SHAPES) @ MIXING, rtol=2e-3)


def counted(density, counts):
    return lambda points: (counts.append(len(points)), density(points))[1]


def many_log_gammas(seed, size):
    """Its mode and Hessian have closed forms."""
    rng = np.random.default_rng(seed)
    mixing, shapes = np.eye(size) + rng.normal(size=(size, size)) / size**0.5 / 3, rng.uniform(3, 300, size)

    def density(x):
        mixed = x @ mixing.T
        return (shapes * mixed - np.exp(mixed)).sum(axis=1), (shapes - np.exp(mixed)) @ mixing

    return density, np.linalg.solve(mixing, np.log(shapes)), mixing.T * shapes @ mixing


@given(st.integers(0, 1000))
def test_with_many_parameters_a_hessian_serves_for_several_steps(seed):
    (density, mode, precision), counts = many_log_gammas(seed, 80), []
    start = mode + np.random.default_rng(seed).normal(size=80) / 3
    found = find_laplace(counted(density, counts), start, ["x"] * 80)
    assert found.converged
    assert (found.mode - mode) @ precision @ (found.mode - mode) < 2e-3**2
    np.testing.assert_allclose(found.precision, precision, atol=0.05)
    assert found.iterations <= 4 < counts.count(8)


def test_the_search_ends_soon_when_the_gradient_is_a_little_off_the_slope():
    """As that of the quick ordinal likelihood is."""

    def rough(x):
        return -(x**2).sum(axis=1) / 2, np.array([0.02, 0.01, 0.0]) - x

    found = find_laplace(rough, np.array([3.0, -2.0, 1.0]), NAMES)
    assert found.converged
    assert found.iterations <= 2
    assert np.linalg.norm(found.mode) < 0.05


def test_dear_scans_are_interpolated_unless_they_are_rough():
    smooth, mode, _ = many_log_gammas(0, 12)

    def density(x):  # the two last coordinates have a wall and a kink, 3 SDs and 1 SD from the mode
        (values, gradients), (walled, kinked) = smooth(x[:, :-2]), x[:, -2:].T
        values += np.where(walled < 3, -(walled**2) / 2, -np.inf) - kinked**2 / 2 - 2 * (kinked - 1).clip(0)
        return values, np.column_stack([gradients, -walled, -kinked - 2 * (kinked > 1)])

    found, grid, counts = find_laplace(density, np.r_[mode, 0, 0], ["x"] * 14), Method().grid, []
    exact, quick = scan(density, found, grid), scan(counted(density, counts), found, grid, flops=1e9)
    assert counts == [14 * 4, 2 * 21]
    np.testing.assert_allclose(quick, exact, atol=1e-3)


def test_the_search_leaves_a_saddle():
    def double_well(x):
        return -((x**2 - 1) ** 2).sum(axis=1), -4 * x * (x**2 - 1)

    np.testing.assert_allclose(np.abs(find_laplace(double_well, np.zeros(3), NAMES).mode), 1, atol=1e-3)


def test_a_flat_direction_is_named():
    def ridge(x):
        gap = x[:, 0] - x[:, 2]
        return -(gap**2 + x[:, 1] ** 2) / 2, np.column_stack([-gap, -x[:, 1], gap])

    with pytest.raises(SemError, match=r"not positive definite.* along (a, c|c, a)\."):
        find_laplace(ridge, np.array([1.0, 2.0, 3.0]), NAMES)


def test_variational_shift_has_its_closed_form(laplace):
    """E[a u - exp(u)] under a normal of variance 1/a is largest at log a - 1/(2a)."""
    np.testing.assert_allclose(MIXING @ variational_shift(mixed_log_gammas, laplace).delta, -0.5 / SHAPES, atol=0.01)


def test_volume_tilts_equal_their_slow_definition(laplace):
    def log_volume(point, j):
        hessian = MIXING.T @ np.diag(np.exp(MIXING @ point)) @ MIXING
        return -np.linalg.slogdet(np.delete(np.delete(hessian, j, 0), j, 1))[1] / 2

    steps = 1e-4 * scan_directions(laplace)
    slow = [(log_volume(laplace.mode + s, j) - log_volume(laplace.mode - s, j)) / 2e-4 for j, s in enumerate(steps)]
    np.testing.assert_allclose(volume_tilts(mixed_log_gammas, laplace), slow, atol=1e-4)


def test_the_volume_correction_finds_the_true_means(laplace):
    truth, errors = np.linalg.solve(MIXING, special.digamma(SHAPES)), []
    for corrected in (True, False):
        marginals = approximate(mixed_log_gammas, laplace, Method(volume_correction=corrected)).copula.marginals
        errors.append(
            np.abs(stats.skewnorm(marginals.shape, marginals.location, marginals.scale).mean() - truth) / laplace.sd
        )
    assert errors[0].max() < 0.025 < errors[1].max()


def test_skew_normal_profiles_are_recovered_and_others_show_in_nmad():
    grid, shapes = np.linspace(-4, 4, 21), np.array([-6, -1, 0.7, 3])
    profiles = stats.skewnorm.logpdf(grid, shapes[:, None], 0.3, 1.4) + 5
    fitted, nmad = fit_profiles(
        grid, np.vstack([profiles, np.logaddexp(-2 * (grid - 1.5) ** 2, -2 * (grid + 1.5) ** 2)])
    )
    np.testing.assert_allclose(
        np.array([fitted.shape, fitted.location, fitted.scale])[:, :4], [shapes, [0.3] * 4, [1.4] * 4], atol=2e-3
    )
    assert nmad[:4].max() < 1e-4
    assert nmad[4] > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("largest", [0.5, 1, 1.4, 2, 3, 4, 7, 10, 28])
def test_quantiles_agree_with_scipy(largest):
    shapes = np.array([-28, -10, -2.5, -0.3, 0, 1e-4, 1, 4, 15, 28]) * largest / 28
    scores = np.tile(np.linspace(-7, 7, 1999), (len(shapes), 1))
    quantiles, slopes = quantile_table(SkewNormal(np.full(10, 3.0), np.full(10, 0.5), shapes))(scores)
    distribution = stats.skewnorm(shapes[:, None], 3, 0.5)
    assert np.abs(distribution.cdf(quantiles[:, ::7]) - stats.norm.cdf(scores[:, ::7])).max() < 1e-7
    np.testing.assert_allclose(slopes * distribution.pdf(quantiles), stats.norm.pdf(scores), rtol=1e-3)


def test_norta_gives_the_target_correlations():
    target = np.array([[1, 0.8, -0.5], [0.8, 1, -0.4], [-0.5, -0.4, 1]])
    copula = fit_copula(SkewNormal(np.zeros(3), np.ones(3), np.array([8.0, -5.0, 3.0])), target)
    assert np.abs(copula.correlation - target).max() > 0.04
    np.testing.assert_allclose(np.corrcoef(copula.draw(400_000, np.random.default_rng(0))[0].T), target, atol=0.004)


def test_both_estimates_of_the_evidence_find_a_mass_of_one(laplace):
    rng = np.random.default_rng(0)
    copula = approximate(mixed_log_gammas, laplace, Method()).copula
    draws, ratios = draw_feasible(mixed_log_gammas, copula, 4000, rng)
    problem = Problem(mixed_log_gammas, laplace, lambda x: x)
    refined = refinement.refine(problem, copula, draws, 4000, refinement.AUTO, rng).draws
    for evidence in (
        importance_evidence(pareto_smoothed(ratios)[0]),
        bridge_evidence(mixed_log_gammas, refined, laplace, rng),
    ):
        assert abs(evidence.log_value) < 4 * evidence.standard_error < 0.04


def test_pareto_k_agrees_with_arviz():
    ratios = stats.genpareto(0.6).rvs(4000, random_state=0)
    array = xr.DataArray(-np.log(ratios).reshape(1, -1), dims=["chain", "draw"])
    theirs = az.psislw(np.log(ratios))[1] if hasattr(az, "psislw") else array.azstats.psislw(dim=["chain", "draw"])[1]
    assert pareto_smoothed(np.log(ratios))[1] == pytest.approx(float(theirs), abs=0.01)
