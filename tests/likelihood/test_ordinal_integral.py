"""The ordinal kernel against SciPy's normal probabilities, quadrature, closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_inla_sem as isem
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.integrated.integral import Integral

import ordinal_support
import support

ITEMS = ordinal_support.names(6)
TWO = "f =~ y1 + y2 + y3\n g =~ y4 + y5 + y6\n"
MODELS = {
    "one factor": ("f =~ y1 + y2 + y3 + y4", {}),
    "two factors": (TWO, {}),
    "cross-loading": (TWO + "f =~ y4", {}),
    "bifactor": (TWO + "h =~ y1 + y2 + y3 + y4 + y5 + y6", {"orthogonal": True, "std_lv": True}),
    "second order": ("f =~ y1 + y2\n g =~ y3 + y4\n h =~ y5 + y6\n top =~ f + g + h\n h ~~ 0*h", {}),
    "residual covariances": (TWO + "y1 ~~ -0.6*y4\n y2 ~~ 0.5*y5 + y3", {}),
    "saturated": ("y1 ~~ -0.5*y2 + y3 + y4\n y2 ~~ y3 + y4\n y3 ~~ 0.8*y4", {}),
    "mixed": ("f =~ y1 + y2 + y3 + c1\n g =~ c2 + y4 + y5\n g ~ f\n y1 ~~ c2", {}),
    "covariates": ("f =~ y1 + y2 + y3 + y4\n f ~ x1 + x2\n y2 ~ x1", {}),
    "covariates with holes": ("f =~ y1 + y2 + y3\n f ~ x1 + x2\n y2 ~ x1", {"missing": "ml.x"}),
    "probit": ("y1 ~ x1 + x2", {}),
    "mediators": ("y1 ~ x1\n c1 ~ y1\n y2 ~ y1 + c1\n y3 ~ y2 + x2", {}),
    "item causes a factor": ("f =~ y2 + y3 + y4\n f ~ y1\n y1 ~ x1", {}),
    "single indicator": ("f =~ y1 + y2 + y3\n g =~ y4\n y4 ~~ 0*y4\n g ~~ 1*g\n y5 ~ g", {}),
    "composite": ("f =~ y1 + y2 + y3\n f ~ x1 + x2\n f ~~ 0*f", {}),
    "free scales": ("f =~ y1 + y2 + y3\n y2 | -0.5*t1 + 0.5*t2\n y2 ~~ NA*y2\n y2 ~ NA*1\n f ~ 0.4*1", {}),
    "groups": (TWO, {"group": "site", "group_equal": ["thresholds", "loadings"]}),
}


def survey(rows=60, seed=0):
    """Items of two to four categories and continuous variables, with holes and some equal rows."""
    rng = np.random.default_rng(seed)
    responses = rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 10))
    frame = pd.DataFrame(responses, columns=[*ITEMS, "c1", "c2", "x1", "x2"])
    for name, cuts in zip(ITEMS, [[0.5], [-1, 0, 1], [-0.5, 0.5]] * 2, strict=True):
        frame[name] = np.searchsorted(cuts, frame[name])
    frame = support.with_holes(frame, 0.08, rng).assign(site=np.arange(rows) % 2)
    frame.loc[frame.site == 1, "y3"] = frame.y3.clip(upper=1)  # a category that is empty in one group
    return pd.concat([frame, frame[:4]], ignore_index=True)


def setting(name):
    """The model's likelihood, its table with random values, and those as a point."""
    syntax, options = MODELS[name]
    model = isem.sem(syntax, survey(), ordered=[y for y in ITEMS if y in syntax], **{"missing": "ml", **options})
    table, likelihood = support.random_values(model, np.random.default_rng(1)), ordinal_support.likelihood_of(model)
    free = (table.op == "|") & (table.free > 0)
    table.loc[free, "value"] = table.value[free] / 2 + 0.9 * table.rhs[free].str[1:].astype(int) - 1.4
    values = dict(zip(support.row_names(table), table.value, strict=True))
    return likelihood, table, np.array([values[likelihood.table.rows[i].name] for i in likelihood.table.free_rows])


def dense_value(table, block, row):
    """The density of a row's continuous outcomes, times the probability of its box given those and the covariates."""
    mean, covariance = support.ram_moments(table[table.op != "|"], block.group)
    row = row.dropna()
    items, known = [n for n in row.index if n in block.ordinal], [n for n in row.index if n not in block.ordinal]
    total = 0.0
    for sign, names in ((1, known), (-1, [name for name in known if name in block.fixed])):
        if names:
            total += sign * stats.multivariate_normal(mean[names], covariance.loc[names, names]).logpdf(row[names])
    if not items:
        return total
    slopes = np.linalg.solve(covariance.loc[known, known], covariance.loc[known, items]).T
    centre = mean[items].to_numpy() + slopes @ (row[known] - mean[known]).to_numpy()
    spread = covariance.loc[items, items].to_numpy() - slopes @ covariance.loc[known, items].to_numpy()
    cuts = table[(table.op == "|") & (table.group == block.group)]
    walls = np.array([np.r_[-np.inf, cuts.value[cuts.lhs == n], np.inf][int(row[n]) :][:2] for n in items])
    law = stats.multivariate_normal(centre, spread, seed=0, maxpts=20_000, abseps=1e-9, releps=1e-9)
    return total + np.log(law.cdf(walls[:, 1], lower_limit=walls[:, 0]))


@pytest.mark.parametrize("name", MODELS)
def test_rows_have_their_normal_probabilities(name):
    likelihood, table, point = setting(name)
    integral = likelihood.integral
    rows = [(g.blocks[0], pd.Series(values, g.variables)) for g in integral.groups for values in g.values]
    chosen = [i for i, (_, row) in enumerate(rows) if i % 12 == 0 or (i % 3 == 0 and row.isna().any())]
    values = integral.pointwise(point[None])[0]
    expected = [dense_value(table, *rows[i]) for i in chosen]
    np.testing.assert_allclose(values[chosen], expected, atol=1e-5 if name == "probit" else 5e-3)
    assert run_plan(integral.plan, point[None])[0][0] == pytest.approx(values.sum(), abs=1e-8)
    assert integral.error(point) < 0.03


@pytest.mark.parametrize("name", MODELS)
def test_gradients_are_the_slopes_of_the_values(name):
    likelihood, _, point = setting(name)
    integral, steps = likelihood.integral, 1e-5 * np.eye(len(point))
    slopes = (integral.pointwise(point + steps) - integral.pointwise(point - steps)).T / 2e-5
    tolerance = 1e-4 if integral.is_exact else 0.03  # in SDs of a score
    scale, weights = np.sqrt((slopes**2).sum(axis=0)) + 1e-2, np.random.default_rng(0).normal(size=len(slopes))
    assert (np.linalg.norm(integral.scores(point) - slopes, axis=0) / scale).max() < tolerance
    assert (np.abs(run_plan(integral.plan, point[None])[1][0] - slopes.sum(axis=0)) / scale).max() < tolerance
    assert (np.abs(integral.weighted(point[None], weights)[0] - weights @ slopes) / scale).max() < tolerance
    if not integral.is_exact:
        values, gradients = run_plan(integral.stand_in, np.vstack([point + steps, point - steps, point]))
        differences = np.subtract(*np.split(values[:-1], 2)) / 2e-5
        assert (np.abs(gradients[-1] - differences) / scale).max() < tolerance
        assert values[-1] == pytest.approx(run_plan(integral.plan, point[None])[0][0], abs=0.5)


@pytest.mark.parametrize("name", ["one factor", "covariates", "residual covariances", "mixed"])
def test_a_point_does_not_feel_the_others_in_its_batch(name):
    likelihood, _, point = setting(name)
    integral = likelihood.integral
    batch = np.vstack([point * 3, point, point, -point, point * np.nan, point * 1e6, point * 0.3, point, point])
    for plan in (integral.plan, integral.stand_in):
        (value,), (gradient,) = run_plan(plan, point[None])
        values, gradients = run_plan(plan, batch)
        np.testing.assert_allclose(values[[1, 2, 7, 8]], value, atol=1e-7, rtol=0)
        np.testing.assert_allclose(gradients[[1, 2, 7, 8]], np.tile(gradient, (4, 1)), atol=1e-6)
        assert np.isneginf(values[[3, 4]]).all()
    some = integral.pointwise(point[None], slice(20, 31))
    np.testing.assert_allclose(some, integral.pointwise(point[None])[:, 20:31], atol=1e-5)


@pytest.mark.parametrize("change", [{"y3|t2": -5.0}, {"f~~g": 5.0}, {"f~~f": -0.1}], ids=str)
def test_impossible_points_have_no_density(change):
    likelihood, _, point = setting("groups")
    names = [likelihood.table.rows[i].name for i in likelihood.table.free_rows]
    for name, value in change.items():  # in the second group, where the last category of y3 is empty
        point[names.index(f"{name}.g2")] = value
    for plan in (likelihood.plan, likelihood.quick_plan):
        values, gradients = run_plan(plan, point[None])
        assert np.isneginf(values[0]) and not gradients.any()


def test_probit_terms_are_right_far_into_the_tails():
    x = np.r_[np.linspace(-8, 8, 33), -300, -45, 45, 300].repeat(3)
    frame = pd.DataFrame({"x": x, "y": np.arange(len(x)) % 3})
    integral = ordinal_support.likelihood_of(isem.sem("y ~ x", frame, ordered="y")).integral
    walls = np.array([-np.inf, -0.2, 0.1, np.inf])
    lower, upper = walls[frame.y] - x, walls[frame.y + 1] - x
    far, near = special.log_ndtr(np.where(lower + upper > 0, (-upper, -lower), (lower, upper)))
    expected = near + np.log1p(-np.exp(far - near))
    np.testing.assert_allclose(integral.pointwise(np.array([[1.0, -0.2, 0.1]]))[0], expected, rtol=1e-9, atol=1e-8)


def test_a_long_scale_neither_underflows_nor_outruns_its_grid():
    count, cuts = 70, np.array([-5.0, 5.0])
    frame = ordinal_support.items(np.random.default_rng(0), 200, np.full(count, 2.0), cuts)
    frame.iloc[0] = np.arange(count) % 2 * 2  # someone who ticks the two ends in turn
    frame.iloc[1] = 2 - frame.iloc[0]
    with support.warned("collinear_columns"):
        model = isem.cfa(ordinal_support.one_factor(count), frame, ordered=True, std_lv=True)
    likelihood = ordinal_support.likelihood_of(model)
    values = ordinal_support.item_values(np.full(count, 2.0), cuts)
    point = np.array([values[likelihood.table.rows[i].name] for i in likelihood.table.free_rows])
    nodes = np.linspace(-8, 8, 3201)
    low, high = special.ndtr(-5 - 2 * nodes), special.ndtr(2 * nodes - 5)
    chances = np.log([low, (1 - low - high).clip(1e-300), high])
    terms = chances[frame.to_numpy()[:5]].sum(axis=1) + stats.norm.logpdf(nodes) + np.log(0.005)
    expected = special.logsumexp(terms, axis=1)
    assert expected[0] < -750
    np.testing.assert_allclose(likelihood.integral.pointwise(point[None], slice(5))[0], expected, atol=1e-4)


def test_lopsided_items_on_three_factors_match_a_product_grid():
    """Where expectation propagation alone is off by several units."""
    case = support.case("ordinal_lavaan", "symptoms")
    likelihood, values = ordinal_support.likelihood_of(support.build(case)), ordinal_support.values_of(case)
    point = np.array([values[likelihood.table.rows[i].name] for i in likelihood.table.free_rows])
    frame, nodes = support.data("symptoms"), np.linspace(-6, 6, 41)
    shapes = []
    for factor in "ABC":
        names = [f"{factor.lower()}{i}" for i in range(1, 5)]
        above = np.array([values[f"{factor}=~{name}"] * nodes - values[f"{name}|t1"] for name in names])
        shapes.append(special.ndtr(np.where(frame[names].to_numpy()[..., None] > 0, above, -above)).prod(axis=1))
    ab, ac, bc = values["A~~B"], values["A~~C"], values["B~~C"]
    law = stats.multivariate_normal(cov=[[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
    masses = law.pdf(np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), axis=-1)) * 0.3**3
    expected = np.log(np.einsum("abc,ia,ib,ic->i", masses, *shapes, optimize=True)).sum()
    assert run_plan(likelihood.plan, point[None])[0][0] == pytest.approx(expected, abs=0.03)


def test_a_weight_counts_like_copies_of_a_row():
    likelihood, _, point = setting("one factor")
    (rows,) = likelihood.integral.groups
    copies = np.arange(len(rows.values)) % 3 + 1
    weighted = Integral(likelihood.table, [replace(rows, weights=copies.astype(float))])
    repeated = Integral(likelihood.table, [replace(rows, values=rows.values.repeat(copies, axis=0))])
    for ours, expected in zip(run_plan(weighted.plan, point[None]), run_plan(repeated.plan, point[None]), strict=True):
        np.testing.assert_allclose(ours, expected)


@pytest.mark.parametrize("name", ["two factors", "mixed", "saturated", "bifactor", "probit"])
def test_the_kernel_keeps_within_its_workspace(name):
    from pymc_inla_sem.kernels.runner import _function

    likelihood, _, point = setting(name)
    for plan in (likelihood.plan, likelihood.quick_plan):
        memory, results = np.full(2 * plan.workspace, 7.0), np.empty((2, len(point) + 1))
        points = np.vstack([point, point * 1e3])  # the second needs the finest grid
        start = -(-memory.ctypes.data // 64) * 64
        _function(plan.kernel)(plan.buffer.ctypes.data, start, points.ctypes.data, 2, results.ctypes.data)
        assert (memory[plan.workspace :] == 7.0).all() and np.isfinite(results[0]).all()
