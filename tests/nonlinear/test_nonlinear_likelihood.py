"""The densities, gradients, moments and scores of products and random slopes, against brute force."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.kernels.runner import _function, run_plan
from pymc_inla_sem.model.embedded import require_embedded

import nonlinear_support as brute
import support

XZ = "X =~ x1 + x2; Z =~ z1 + z2; "
PRODUCTS = {  # the syntax, its fixed covariates, and the columns with holes
    "two factors": (XZ + "y ~ X + Z + X:Z; x2 ~~ z2", "", "x1 z2"),
    "squares": (XZ + "y ~ X + X:X + Z:Z + X:Z", "", "y"),
    "three ways": (XZ + "y ~ X + Z + w + X:w + X:Z:w; X ~ w", "w", "x2"),
    "a cube": ("X =~ x1 + x2; y ~ X + X:X:X", "", ""),
    "a mediator": (XZ + "m ~ X + X:Z; y ~ m + m:Z", "", "m y"),
    "a moderator with holes": ("X =~ x1 + x2; y ~ X + w + X:w; w ~~ X", "", "w"),
    "a product of its own": (XZ + "Y =~ y + m; Y ~ X:Z; X ~ 1; x1 ~ 0*1", "", ""),
}
RV = "level: 1\n{}\nlevel: 2\n{}"
SLOPES = {
    "observed": (RV.format('y ~ rv("s")*x + m', "y ~~ s; s ~ w; z ~ s"), "x m w", "y z"),
    "no random intercept": (RV.format('y ~ rv("s")*x', "y ~~ 0*y"), "x", ""),
    "shared": (RV.format('y ~ rv("s")*x; m ~ rv("s")*x', "y ~~ s"), "x", "m"),
    "within part": (RV.format('y ~ rv("s")*m; m ~~ m', "y ~ m; m ~~ m; y ~~ s; s ~ w"), "w", "m y"),
    "factor": (RV.format('f =~ x + m; y ~ rv("s")*f', "x ~~ m; y ~~ s"), "", "x"),
    "mediation": (RV.format('m ~ rv("a")*x; y ~ rv("b")*m + x', "y ~~ m; a ~~ b"), "x", ""),
}


def with_holes(frame, names, seed=1):
    rng = np.random.default_rng(seed)
    return frame.assign(**{name: frame[name].mask(rng.uniform(size=len(frame)) < 0.3) for name in names.split()})


def product_case(name):
    syntax, fixed, holes = PRODUCTS[name]
    frame = with_holes(brute.noise_frame("x1 x2 z1 z2 y m w", 12), holes)
    model = isem.sem(syntax, frame, missing="ml")
    table = brute.drawn_values(model, 2)
    if name in ("a cube", "squares"):  # strong, but with one peak
        table.loc[table.rhs.str.contains(":"), "value"] *= 0.3
    return model, table, frame, fixed.split()


def slope_case(name):
    syntax, fixed, holes = SLOPES[name]
    ids = np.repeat(np.arange(5), [1, 2, 3, 3, 4])
    frame = with_holes(
        brute.noise_frame("x m y", len(ids)).join(brute.noise_frame("w z", 5, 1).iloc[ids].reset_index(drop=True)),
        holes.replace("z", ""),
    )
    frame.loc[ids == 2, "x"] = 0.7  # a constant covariate
    frame.loc[(ids == 3) & ("z" in holes), "z"] = np.nan
    model = isem.sem(syntax, frame.assign(id=ids), cluster="id", missing="ml")
    return model, brute.drawn_values(model, 3), [unit for _, unit in frame.groupby(ids)], fixed.split()


def likelihood_and_point(model, table):
    likelihood = require_embedded(model).sem.likelihood
    return likelihood, table.value.to_numpy()[likelihood.table.free_rows]


def check_gradient(likelihood, point):
    steps = 1e-5 * np.eye(len(point))
    ahead, behind = (run_plan(likelihood.plan, point + sign * steps)[0] for sign in (1, -1))
    gradient = run_plan(likelihood.plan, point[None])[1][0]
    check_workspace(likelihood.plan, point)
    np.testing.assert_allclose(gradient, (ahead - behind) / 2e-5, atol=2e-3)
    np.testing.assert_allclose(likelihood.case_scores(point).sum(axis=0), gradient, atol=2e-3)


def check_workspace(plan, point):
    """A kernel that outgrew its bound would write over other memory, so it gets more, and must leave that alone."""
    memory, result = np.full(plan.workspace + 100_000, -7.0), np.empty(len(point) + 1)
    _function(plan.kernel)(
        plan.buffer.ctypes.data, memory.ctypes.data + -memory.ctypes.data % 64, point.ctypes.data, 1, result.ctypes.data
    )
    assert 0 < np.flatnonzero(memory != -7).max() < plan.workspace


def weighted_moments(grid, weights):
    mean = weights @ grid
    return mean, (weights @ (grid - mean) ** 2) ** 0.5


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_against_a_dense_grid(name):
    model, table, frame, fixed = product_case(name)
    found = [brute.row_posterior(table, row, fixed) for _, row in frame.iterrows()]
    likelihood, point = likelihood_and_point(model, table)
    np.testing.assert_allclose(likelihood.pointwise(point[None])[0], [own[0] for own in found], atol=1e-4)
    assert isem.loglik(model, table) == pytest.approx(sum(own[0] for own in found), abs=1e-3)
    check_gradient(likelihood, point)

    expected = np.array([weighted_moments(grid["X"], weights) for _, grid, weights in found])
    draws = support.constant_draws(model, table, 1500)
    scores = isem.factor_scores(draws, model=model)
    np.testing.assert_allclose(scores[["X", "X_sd"]], expected, atol=1e-3)
    drawn = isem.predict(draws, "lv", model=model, random_seed=1).sel(factor="X")
    np.testing.assert_allclose(
        np.transpose([drawn.mean(["chain", "draw"]), drawn.std(["chain", "draw"])]), expected, atol=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOPES)
def test_slopes_against_a_dense_grid(name):
    model, table, units, fixed = slope_case(name)
    found = [brute.cluster_posterior(table, unit, fixed, 31 if name == "mediation" else 61) for unit in units]
    likelihood, point = likelihood_and_point(model, table)
    terms = likelihood.pointwise(point[None])[0]
    np.testing.assert_allclose(terms, [own[0] for own in found], atol=2e-3)
    assert isem.loglik(model, table) == pytest.approx(terms.sum())
    check_gradient(likelihood, point)

    slope = next(iter(found[0][1]))
    scores = isem.factor_scores(support.constant_draws(model, table, 4), level=2, model=model)
    expected = [weighted_moments(grid[slope], weights) for _, grid, weights in found]
    np.testing.assert_allclose(scores[[slope, f"{slope}_sd"]], expected, atol=5e-3)


@pytest.mark.parametrize("name", PRODUCTS)
def test_moments_and_replicates_of_products_are_those_of_the_equations(name):
    model, table, frame, fixed = product_case(name)
    rng, count = np.random.default_rng(0), 240_000
    population = brute.generated(table, {own: np.resize(frame[own], count) for own in fixed}, count, rng)
    implied = isem.implied_moments(support.constant_draws(model, table), latent=True, model=model).squeeze()
    names = [str(own) for own in implied.variable.values]
    population = population.assign(**{own: population[own.split(":")].prod(axis=1) for own in names})[names]
    sd = population.std().to_numpy()
    np.testing.assert_allclose(implied["mean"] / sd, population.mean() / sd, atol=0.01)
    np.testing.assert_allclose(implied.covariance / np.outer(sd, sd), population.corr(), atol=0.04)

    likelihood, point = likelihood_and_point(model, table)
    replicates = pd.DataFrame(
        np.vstack([likelihood.simulate(point, rng) for _ in range(400)]), columns=likelihood.observations.outcomes
    )
    assert replicates.isna().sum().equals(400 * frame[replicates.columns].isna().sum())
    np.testing.assert_allclose(
        replicates.y.quantile([0.1, 0.5, 0.9]), population.y.quantile([0.1, 0.5, 0.9]), atol=0.15
    )


@pytest.mark.parametrize("name", ["observed", "factor", "mediation"])
def test_moments_of_slopes_are_the_average_within_a_cluster(name):
    model, table, units, fixed = slope_case(name)
    rng, count, data = np.random.default_rng(0), 200_000, pd.concat(units)
    tops = {own: np.resize([unit[own].iloc[0] for unit in units], count) for own in {"w"} & {*fixed}}
    above = brute.generated(table[table.level == 2], tops, count, rng)
    known = [
        {
            **above.filter(["s", "a", "b"]),
            **data[[*{*fixed} - {"w"}]].sample(count, replace=True, random_state=rng).reset_index(drop=True),
        }
        for _ in range(2)
    ]
    first, second = (brute.generated(table[table.level == 1], own, count, rng) for own in known)
    draws = support.constant_draws(model, table)
    implied = isem.implied_moments(draws, model=model).sel(level=1, variable="y", variable_2="y").squeeze()
    within = (first.y - second.y).var() / 2
    assert implied.covariance == pytest.approx(within, rel=0.03)
    assert implied["mean"] == pytest.approx(first.y.mean(), abs=0.02)
    residual = table.query("lhs == 'y' and rhs == 'y' and level == 1").value.item()
    r_squared = isem.r_squared(draws, model=model).sel(level=1, variable="y").item()
    assert r_squared == pytest.approx(1 - residual / within, abs=0.02)


@pytest.mark.slow
def test_missing_values_and_factors_are_drawn_given_the_cluster():
    """With a slope that hardly varies, the answers are those of the linear model."""
    random, _, units, _ = slope_case("factor")
    frame = pd.concat(units, keys=range(5), names=["id"]).reset_index("id")
    table = brute.drawn_values(random, 3)
    table.loc[(table.op == "~~") & ((table.lhs == "s") | (table.rhs == "s")), "value"] = [0.0, 1e-6]
    plain = isem.sem(RV.format("f =~ x + m; y ~ f", "x ~~ m; y ~~ y"), frame, cluster="id", missing="ml")
    fixed = table.fillna({"value": table.query("lhs == 's' and op == '~1'").value.item()})
    for kind in ("lv", "ymis", "ov", "ypred"):
        ours, linear = (
            isem.predict(support.constant_draws(model, values, 3000), kind, model=model, random_seed=1)
            for model, values in ((random, table), (plain, fixed))
        )
        for moment in ("mean", "std"):
            found = (getattr(own, moment)(["chain", "draw"]) for own in (ours, linear))
            np.testing.assert_allclose(*found, atol=0.13, err_msg=kind)


@pytest.mark.parametrize("scale", [1e-5, 1e6])
def test_the_units_change_only_the_constant(scale):
    syntax, frame = XZ + "y ~ X + Z + w + X:Z + X:Z:w", brute.noise_frame("x1 x2 z1 z2 y w", 30)
    model = isem.sem(syntax, frame)
    table = brute.drawn_values(model, 0)
    powers = np.select([table.op == "~~", table.op == "~1", table.op == "~"], [2, 1, -table.rhs.str.count(":")], 0)
    scaled = isem.loglik(isem.sem(syntax, frame * scale), table.assign(value=table.value * scale**powers))
    assert scaled + 150 * np.log(scale) == pytest.approx(isem.loglik(model, table), abs=1e-6)


def test_weights_count_like_repeated_rows():
    frame = brute.noise_frame("x1 x2 z1 z2 y", 12).assign(count=[2, 0, 1] * 4)
    with support.warned(maybe=["few_clusters"]):
        weighted = isem.sem(XZ + "y ~ X:Z", frame, sampling_weights="count")
    table, repeated = brute.drawn_values(weighted, 0), frame.loc[frame.index.repeat(frame["count"])]
    assert isem.loglik(weighted, table) == pytest.approx(
        isem.loglik(isem.sem(XZ + "y ~ X:Z", repeated), table) * 8 / 12
    )


@pytest.mark.slow
@pytest.mark.parametrize(("case", "name"), [(product_case, "two factors"), (slope_case, "within part")])
def test_pymc_draws_replicates_with_the_holes_of_the_data(case, name):
    model, table = case(name)[:2]
    found = pm.sample_posterior_predictive(
        support.constant_draws(model, table, 3).posterior.to_dataset(), model, progressbar=False
    )
    (replicates,), (observed,) = (found[name].data_vars.values() for name in ("posterior_predictive", "observed_data"))
    assert (np.isnan(replicates.values) == np.isnan(observed.values)).all()
    assert np.nanmin(np.abs(np.diff(replicates.values, axis=1))) > 0
