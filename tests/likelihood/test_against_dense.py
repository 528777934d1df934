"""Every likelihood and its gradient, against the normal density written out in full."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.kernels import runner
from pymc_inla_sem.model.embedded import find_embedded

import support

ONE_LEVEL = [
    "f =~ y1 + y2 + y3 + y4 + y5",
    "f =~ y1 + y2 + y3; g =~ y4 + y5; g ~ f + x1; y1 ~~ y4; y2 ~~ g",
    "y1 ~ y2 + x1; y2 ~ y1 + x2; y3 ~ y1; y4 ~~ y3",
]
TWO_LEVEL = [
    support.TWO_LEVELS,
    "level: 1\nf =~ y1 + y2 + y3 + y4; f ~ x1\nlevel: 2\ng =~ y3 + y1 + z; g ~ w; y1 ~~ 0*y1",
    "level: 1\ny1 ~ x1; y2 ~ y1\nlevel: 2\ny1 ~~ y1",
    "level: 1\ny1 ~~ y1\nlevel: 2\nz ~ w; z ~~ y1",
]
DESIGNS = [
    (syntax, holes, groups) for syntax in ONE_LEVEL + TWO_LEVEL for holes, groups in ((0, 1), (0.3, 1), (0.15, 2))
]


def random_design(syntax, holes, groups, rng):
    """Shuffled clusters of unequal size, some of one member, with text ids."""
    sizes = rng.choice([1, 2, 2, 2, 4], 30)
    ids = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(rng.normal(size=(len(ids), 7)), columns=["y1", "y2", "y3", "y4", "y5", "x1", "x2"])
    z = np.where(rng.uniform(size=len(sizes)) < holes, np.nan, rng.normal(size=len(sizes)))
    frame = frame.assign(z=z[ids], w=rng.normal(size=len(sizes))[ids], id=[f"c{i}" for i in ids], site=ids % groups)
    frame = support.with_holes(frame, holes, rng).sample(frac=1, random_state=0)
    frame = frame.dropna(subset="y1") if "z ~" in syntax else frame.dropna(subset=["y1", "y2"], how="all")
    design = {"group": "site" if groups > 1 else None, "cluster": "id" if "level" in syntax else None}
    return frame, design


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "design"), list(enumerate(DESIGNS)))
def test_value_terms_and_gradient(seed, design):
    rng = np.random.default_rng(seed)
    frame, options = random_design(*design, rng)
    model = isem.sem(design[0], frame, missing="FIML", **options)
    table, sem = support.random_values(model, rng), find_embedded(model).sem
    fixed = {name for block in sem.table.blocks for name in block.fixed}
    expected = support.dense_terms(table, frame, fixed, **options)
    point = table.value.to_numpy()[sem.table.free_rows][None]
    assert isem.loglik(model, table) == pytest.approx(expected.sum(), abs=1e-8)
    np.testing.assert_allclose(sem.likelihood.pointwise(point)[0], expected, atol=1e-9)

    direction, weights = rng.normal(size=point.size), rng.choice([0.0, 1.0, -2.5], len(expected))
    moved = [table.assign(value=sem.table.row_values(point + step * direction)[0]) for step in (1e-6, -1e-6)]
    slopes = np.subtract(*(support.dense_terms(values, frame, fixed, **options) for values in moved)) / 2e-6
    assert runner.run_plan(sem.likelihood.plan, point)[1][0] @ direction == pytest.approx(slopes.sum(), rel=1e-5)
    assert sem.likelihood.weighted_gradient(point[0], weights) @ direction == pytest.approx(slopes @ weights, rel=1e-5)


@pytest.mark.parametrize("design", DESIGNS[1::3])
def test_order_and_empty_rows_change_nothing(design):
    rng = np.random.default_rng(0)
    frame, options = random_design(*design, rng)
    model = isem.sem(design[0], frame, missing="ml", **options)
    table = support.random_values(model, rng)
    empty = pd.DataFrame({"id": [frame.id.iloc[0], "an empty cluster"], "site": 0})
    for other in (frame.sample(frac=1, random_state=1), pd.concat([empty, frame], ignore_index=True)):
        value = isem.loglik(isem.sem(design[0], other, missing="ml", **options), table[table.free > 0])
        assert value == pytest.approx(isem.loglik(model, table), abs=1e-9)


@pytest.mark.parametrize("variance", [1.0, 1e-3, 1e-7, 1e-13])
def test_the_low_rank_form_stays_accurate_near_a_zero_variance(variance, holzinger):
    model = isem.cfa(support.THREE_FACTORS, holzinger, meanstructure=True)
    table, sem = support.random_values(model, np.random.default_rng(0)), find_embedded(model).sem
    table.loc[(table.lhs == "x2") & (table.op == "~~"), "value"] = variance
    mean, covariance = support.ram_moments(table)
    dense = support.stats.multivariate_normal(mean[support.ITEMS], covariance.loc[support.ITEMS, support.ITEMS])
    assert isem.loglik(model, table) == pytest.approx(dense.logpdf(holzinger[support.ITEMS]).sum(), rel=1e-11)

    point = table.value.to_numpy()[sem.table.free_rows]
    steps = 1e-6 * np.eye(len(point))
    ahead, behind = (sem.likelihood.lavaan_value(point + step) for step in (steps, -steps))
    np.testing.assert_allclose(
        runner.run_plan(sem.likelihood.plan, point[None])[1][0], (ahead - behind) / 2e-6, rtol=1e-3, atol=0.1
    )


def test_an_indefinite_covariance_spoils_only_its_own_point(cfa_model):
    sem = find_embedded(cfa_model).sem
    points = np.tile(sem.coordinates.start_values[sem.table.free_rows], (11, 1))
    points[4, -1] = 50.0
    values, gradients = runner.run_plan(sem.likelihood.plan, points)
    assert values[4] == -np.inf
    assert not gradients[4].any()
    np.testing.assert_allclose(np.delete(values, 4), values[-1])


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_rounding_makes_no_false_peak_far_out(design):
    """A line search or a divergent trajectory lands at such points. No model gives noise a density above 1."""
    rng = np.random.default_rng(0)
    frame, options = random_design(*design, rng)
    model = isem.sem(design[0], frame, missing="ml", **options)
    sem = find_embedded(model).sem
    free = isem.parameter_table(model).iloc[sem.table.free_rows]
    is_variance, is_covariance = ((free.op == "~~") & is_own for is_own in (free.lhs == free.rhs, free.lhs != free.rhs))
    points = rng.normal(size=(20_000, len(free))) * rng.uniform(1, 60, (20_000, 1))
    points = np.where(is_variance, np.exp(points), np.where(is_covariance, 0, points))
    values = runner.run_plan(sem.likelihood.plan, points)[0]
    assert np.isfinite(values).mean() > 0.05
    assert values.max() < 0


@pytest.mark.parametrize("design", [*DESIGNS, ("f =~ y1 + y2; g =~ y3; h =~ f + g; k =~ y4; k ~ h", 0, 1)])
def test_kernels_keep_within_their_workspace(design):
    frame, options = random_design(*design, np.random.default_rng(0))
    sem = find_embedded(isem.sem(design[0], frame, missing="ml", **options)).sem
    plan, point = sem.likelihood.plan, sem.coordinates.start_values[sem.table.free_rows]
    workspace, result = np.full(20 * plan.workspace, 7.25), np.empty(len(point) + 1)
    runner._function(plan.kernel)(
        plan.buffer.ctypes.data, workspace.ctypes.data, point.ctypes.data, 1, result.ctypes.data
    )
    assert np.isfinite(result).all()
    assert (workspace[plan.workspace - 8 :] == 7.25).all()


@pytest.mark.slow
def test_means_are_integrated_out_under_a_flat_prior(holzinger):
    """For one outcome the integral over the intercept is a quadrature."""
    frame = holzinger.head(20)
    without, with_means = (isem.sem("x1 ~ x2", frame, meanstructure=means) for means in (False, True))
    table = support.random_values(with_means, np.random.default_rng(0))
    grid = np.linspace(-2, 12, 200)
    densities = [
        np.exp(isem.loglik(with_means, table.assign(value=table.value.mask(support.row_names(table) == "x1~1", nu))))
        for nu in grid
    ]
    likelihood = find_embedded(without).sem.likelihood
    point = table.value.to_numpy()[None, :2]
    assert likelihood.pointwise(point).sum() == pytest.approx(np.log(np.trapezoid(densities, grid)), abs=1e-8)
    assert runner.run_plan(likelihood.plan, point)[0][0] == pytest.approx(likelihood.pointwise(point).sum())


def test_cost_does_not_grow_with_rows_or_cluster_size():
    rng = np.random.default_rng(0)
    for syntax, options in (("f =~ y1 + y2 + y3", {}), (support.TWO_LEVELS, {"cluster": "cluster"})):
        models = [isem.sem(syntax, support.clustered_data(rng, 20, size), **options) for size in (5, 5000)]
        small, large = (find_embedded(model).sem.likelihood.plan for model in models)
        assert (small.buffer.size, small.flops) == (large.buffer.size, large.flops)
