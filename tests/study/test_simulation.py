"""Simulated data against implied moments, closed forms and lavaan's conventions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_inla_sem as isem

import support

MANY = 200_000


def exact(syntax, n=200, **options):
    return isem.simulate_data(syntax, n, empirical=True, random_seed=0, **options)


def many(source, n=MANY, **options):
    return isem.simulate_data(source, n, random_seed=0, **options)


def lower_triangle(frame):
    return frame.cov(ddof=0).to_numpy()[np.tril_indices(frame.shape[1])]


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_moments_are_the_implied_ones(seed):
    syntax = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f + x7 + x8; x7 ~ g; x1 ~~ x4; x8 ~~ f; f ~ 1"
    model = isem.sem(syntax, isem.load_dataset("holzinger"))
    table = support.random_values(model, np.random.default_rng(seed))
    lines = (f"{r.lhs} {r.op.removesuffix('1')} {r.value!r}*{r.rhs or 1}" for r in table.itertuples())
    frame, (mean, covariance) = exact("\n".join(lines)), support.ram_moments(table)
    np.testing.assert_allclose(frame.mean(), mean[frame.columns], atol=1e-9)
    np.testing.assert_allclose(frame.cov(ddof=0), covariance.loc[frame.columns, frame.columns], atol=1e-9)


def test_a_random_sample_is_normal_about_the_implied_moments():
    frame = many("f =~ 0.7*x1 + 0.8*x2; x1 ~~ 0.5*x1; x2 ~ 3*1")
    assert lower_triangle(frame) == pytest.approx([0.99, 0.56, 1.64], abs=0.02)
    assert frame.mean().tolist() == pytest.approx([0, 3], abs=0.01)
    assert stats.kstest(frame.x1, stats.norm(0, 0.99**0.5).cdf).pvalue > 0.01
    assert many("y ~ 0.3*x", 5).equals(many("y ~ 0.3*x", 5))


# The covariances are those of lavaan 0.6-14's simulateData(..., empirical = TRUE).
@pytest.mark.parametrize(
    ("syntax", "options", "expected"),
    [
        ("f =~ x1 + .8*x2 + x3", {}, [2, 0.8, 1.64, 1, 0.8, 2]),
        ("f =~ x1 + x2 + .5*x3", {"standardized": True}, [1, 0.49, 1, 0.35, 0.35, 1]),
        ("f =~ .7*x1; y ~ .5*f", {"std.lv": True}, [1.49, 0.35, 1.25]),
        ("y ~ a*x + .3*x + start(.4)*z; u ~ a*x", {}, [1.25, 0.09, 1.09, 0.3, 0.3, 1, 0.4, 0, 0, 1]),
        (
            "f =~ .7*x1 + .8*x2; g =~ .6*y1 + .5*y2; h =~ .9*f + .7*g",
            {"standardized": True},
            [1, 0.56, 1, 0.2646, 0.3024, 1, 0.2205, 0.252, 0.3, 1],
        ),
    ],
)
def test_values_are_read_as_lavaan_reads_them(syntax, options, expected):
    assert lower_triangle(exact(syntax, **options)) == pytest.approx(expected, abs=1e-9)


def test_a_path_without_a_value_is_zero_and_warned_of():
    with support.warned("unstated_value", saying="y~x"):
        assert lower_triangle(exact("y ~ b*x")) == pytest.approx([1, 0, 1], abs=1e-9)
    assert lower_triangle(exact("y ~ b*0.3*x; twice := 2*b; twice > 0.5")) == pytest.approx([1.09, 0.3, 1])


def test_standardized_values_in_a_loop_and_beside_a_stated_variance():
    frame = exact("a ~ 0.3*b + 0.4*x; b ~ 0.2*a + 0.4*z; x ~~ 0.3*z; y ~ 0.5*a; y ~~ 2*y", standardized=True)
    assert frame.var(ddof=0).to_dict() == pytest.approx({"a": 1, "b": 1, "x": 1, "z": 1, "y": 2.25})


def test_groups():
    frame = exact("f =~ c(.7, .5)*x1 + .8*x2; f ~ c(0, .5)*1", [100, 200])
    assert frame.group.value_counts().to_dict() == {1: 100, 2: 200}
    np.testing.assert_allclose(frame.groupby("group").mean(), [[0, 0], [0.25, 0.4]], atol=1e-9)
    blocks = exact("group: north\ny ~ .2*x\ngroup: south\ny ~ .6*x", 301, group="site")
    assert blocks.groupby("site").cov(ddof=0).x[:, "y"].to_dict() == pytest.approx({"north": 0.2, "south": 0.6})
    assert len(blocks) == 301
    assert many("y ~ .2*x", 6, group_label=["a", "b", "c"]).group.tolist() == [*"aabbcc"]


@pytest.mark.parametrize(("form", "sds"), [(None, [1, 1]), ("theta", [1.49**0.5, 1.64**0.5])])
def test_thresholds(form, sds):
    frame = many("f =~ .7*a + .8*b; a | -1*t1 + .5*t2; b | 0*t1", parameterization=form, ordered=True)
    shares = np.diff(stats.norm.cdf([-np.inf, -1, 0.5, np.inf], scale=sds[0]))
    assert frame.a.value_counts(normalize=True)[[1, 2, 3]].tolist() == pytest.approx(shares, abs=0.004)
    both = stats.multivariate_normal(cov=[[sds[0] ** 2, 0.56], [0.56, sds[1] ** 2]]).cdf([0.5, 0])
    assert ((frame.a < 3) & (frame.b == 1)).mean() == pytest.approx(both, abs=0.004)


def test_two_levels():
    syntax = "level: 1\ny ~ .3*x + .2*x:w\nlevel: 2\ny ~ .5*w + 2*1; y ~~ .2*y"
    frame = many(syntax, cluster_size=10)
    assert frame.cluster.nunique() == MANY / 10 and (frame.groupby("cluster").w.nunique() == 1).all()
    design = np.column_stack([np.ones(MANY), frame.x, frame.w, frame.x * frame.w])
    slopes = np.linalg.lstsq(design, frame.y)[0]
    assert slopes == pytest.approx([2, 0.3, 0.5, 0.2], abs=0.015)
    residuals = (frame.y - design @ slopes).groupby(frame.cluster)
    assert [residuals.var().mean(), residuals.mean().var()] == pytest.approx([1, 0.2 + 1 / 10], abs=0.015)
    assert many(syntax, 20, cluster_size=[3, 5]).groupby("cluster").size().tolist() == [3, 5, 3, 5, 3, 1]
    assert many(syntax, [20, 40], clusters=6).groupby("group").cluster.unique().map(list).tolist() == [
        [1, 2],
        [3, 4, 5, 6],
    ]


def test_products_of_factors_and_of_outcomes():
    frame = many("X =~ 1*x; Z =~ 1*z; x ~~ 0*x; z ~~ 0*z; X ~~ .4*Z; m ~ .3*X + .5*X:Z; y ~ .4*m:Z + .2*X:X")
    for residual in (
        frame.m - 0.3 * frame.x - 0.5 * frame.x * frame.z,
        frame.y - 0.4 * frame.m * frame.z - 0.2 * frame.x**2,
    ):
        assert [residual.mean(), residual.var()] == pytest.approx([0, 1], abs=0.012)
    frame = many("m ~ .3*x + .3*x:z; y ~ .3*m + .3*m:z; x ~~ .4*z", standardized=True)
    assert frame.var().tolist() == pytest.approx([1] * 4, abs=0.015)


SLOPES = 'level: 1\ny ~ rv("s")*x\nlevel: 2\ns ~ .3*1 + .2*w; s ~~ .1*s + .05*y; y ~~ .4*y'


def cluster_lines(frame):
    """The intercept and the slope of y on x in each cluster, with its w."""
    means = frame.assign(xy=frame.x * frame.y, xx=frame.x**2).groupby("cluster").mean()
    slopes = (means.xy - means.x * means.y) / (means.xx - means.x**2)
    return pd.DataFrame({"intercept": means.y - slopes * means.x, "slope": slopes, "w": means.w})


def test_random_slopes():
    frame = many(SLOPES, 400_000, cluster_size=40)
    lines, noise = cluster_lines(frame), 1 / 37  # the variance of a slope from 40 rows
    assert list(frame) == ["y", "x", "w", "cluster"] and lines.slope.mean() == pytest.approx(0.3, abs=0.015)
    assert lines.cov().slope.tolist() == pytest.approx([0.05, 0.1 + 0.2**2 + noise, 0.2], abs=0.013)


@pytest.mark.slow
def test_from_fits_with_a_random_slope_and_with_a_product_of_factors():
    syntax = 'level: 1\ny ~ rv("s")*x\nlevel: 2\ns ~ w; s ~~ y'
    fit = support.fit(isem.sem(syntax, many(SLOPES, 1200, cluster_size=12), cluster="cluster"))
    lines, means = cluster_lines(many(fit, 400_000, cluster_size=48)), support.estimates(fit)["mean"]
    assert np.polyfit(lines.w, lines.slope, 1) == pytest.approx(means[["s~w.l2", "s~1.l2"]], abs=0.02)

    data = many("X =~ x1 + x2 + x3; Z =~ z1 + z2 + z3; y ~ .3*X + .3*Z + .4*X:Z; X ~~ .5*Z", 400)
    fit = support.fit(isem.sem("X =~ x1 + x2 + x3; Z =~ z1 + z2 + z3; y ~ X + Z + X:Z", data))
    frame, means = many(fit), support.estimates(fit)["mean"]
    third = (frame.y - frame.y.mean()) * (frame.x1 - frame.x1.mean()) * (frame.z1 - frame.z1.mean())
    expected = means["y~X:Z"] * (means["X~~X"] * means["Z~~Z"] + means["X~~Z"] ** 2)
    assert [frame.y.mean(), third.mean()] == pytest.approx(
        [means["y~1"] + means["y~X:Z"] * means["X~~Z"], expected], abs=0.03
    )


def test_given_covariates_are_balanced():
    frame = many("y ~ .5*arm + .3*age", covariates={"arm": [0, 1]}, standardized=True)
    assert frame.arm.sum() == MANY / 2
    assert [frame.y.var(), *frame.groupby("arm").y.mean()] == pytest.approx([1, 0, 0.5], abs=0.012)
    table = {"time": [0, 1, 2, 3], "arm": [0, 1, 0, 1]}
    frame = many("level: 1\ny ~ .3*time\nlevel: 2\ny ~ .5*arm", 32, cluster_size=4, covariates=table)
    assert frame.time.tolist() == [0, 1, 2, 3] * 8 and frame.groupby("cluster").arm.mean().sum() == 4


def test_missing_values():
    frame = many("y + u ~ .3*x; u | 0*t1", missing_rate=0.2)
    assert frame.isna().mean().to_dict() == pytest.approx({"y": 0.2, "u": 0.2, "x": 0}, abs=0.004)
    frame = many("level: 1\ny ~~ 1*y\nlevel: 2\ny ~ .5*w", 1000, cluster_size=5, missing_rate={"w": 0.5})
    assert set(frame.groupby("cluster").w.count()) == {0, 5} and frame.y.notna().all()


def test_from_a_fit_without_means(cfa_fit, holzinger):
    frame, table = exact(cfa_fit), isem.parameter_estimates(cfa_fit).rename(columns={"mean": "value"})
    names = list(frame.columns)
    np.testing.assert_allclose(frame.cov(ddof=0), support.ram_moments(table)[1].loc[names, names], atol=1e-9)
    np.testing.assert_allclose(frame.mean(), holzinger[names].mean())


def test_from_a_fit_with_groups_covariates_and_a_product(holzinger):
    fit = support.fit(isem.sem("x1 ~ sex + x2 + sex:x2", holzinger, group="school"))
    frame = many(fit, 301 * 300)
    assert list(frame) == ["x1", "sex", "x2", "school"]
    for number, (school, own) in enumerate(holzinger.groupby("school", sort=False), start=1):
        drawn = frame[frame.school == school]
        pd.testing.assert_series_equal(
            drawn.value_counts(["sex", "x2"]).sort_index(),
            300 * own.value_counts(["sex", "x2"]).sort_index(),
            check_index_type=False,
        )
        values = isem.parameter_estimates(fit).query(f"group == {number} and lhs == 'x1'")["mean"].tolist()
        residual = drawn.x1 - np.column_stack([drawn.sex, drawn.x2, drawn.sex * drawn.x2]) @ values[:3]
        assert [residual.var(), residual.mean()] == pytest.approx(values[3:], abs=0.03)


@pytest.mark.slow
def test_from_a_fit_with_two_levels():
    population = "level: 1\ny ~ .3*x\nlevel: 2\ny ~ .5*w; y ~~ .3*y"
    data = many(population, 400, cluster_size=[5, 15], cluster="ward")
    fit = support.fit(isem.sem("level: 1\ny ~ x\nlevel: 2\ny ~ w", data, cluster="ward"))
    frame = many(fit, 800)
    summaries = [d.groupby("ward").agg({"x": "sum", "w": "first", "y": "size"}).to_numpy() for d in (data, frame)]
    np.testing.assert_allclose(np.sort(summaries[1], axis=0)[::2], np.sort(summaries[0], axis=0))
    assert many(fit, 90, cluster_size=30).ward.nunique() == 3


def test_a_fit_whose_design_is_not_in_its_model_warns(holzinger):
    fit = support.unchecked_fit(isem.sem("x1 ~ x2", holzinger.assign(w=holzinger.ageyr), sampling_weights="w"))
    with support.warned("design_not_simulated"):
        many(fit, 10)
    with pytest.raises(isem.SemError, match="standardized= cannot be applied"):
        many(support.fit(isem.sem("x1 ~ x2", holzinger)), 10, standardized=True)


@pytest.mark.parametrize(
    ("syntax", "options", "message"),
    [
        ("x ~~ 1.2*y", {}, "x~~y = 1.2 is a correlation beyond 1"),
        ("x ~~ .9*y + .9*z; y ~~ -.9*z; u ~~ .1*v", {}, r"x~~y = 0.9, x~~z = 0.9, y~~z = -0.9 contradict"),
        ("y ~ .3*x; y ~~ c(1, -1)*y", {}, "y~~y = -1 in group 2"),
        ("y ~ .8*x + .7*z", {"standardized": True}, r"y \(1.13\)"),
        ("f =~ a + b; a | 0*t1", {}, r"a \(1\).*parameterization='theta'"),
        ("a ~ 2*b; b ~ .5*a", {}, "loop among a, b"),
        ("y ~ .3*x:y", {}, "one of its own members"),
        ("y ~ .3*x:z; x:z ~~ 2*x:z", {}, "follows from its members"),
        ('y ~ rv("s")*x', {}, "below 'level: 1'"),
        ('level: 1\ny ~ rv("s")*0.3*x\nlevel: 2\ny ~~ 1*y', {}, "s ~ 0.3"),
        (SLOPES, {"standardized": True, "clusters": 10}, "State the variances"),
        ("y ~ .3*x; y | 1*t1 + 0*t2", {}, "must rise"),
        ("y ~ .3*x; y | 1*t2", {}, "none left out"),
        ("y ~ .3*x; y | t1", {}, "has no value"),
        ("y ~ .3*x", {"ordered": ["y"]}, "only thresholds"),
        ("y ~ a*.3*x + b*.4*z; a == b", {}, "0.3 and 0.4"),
        ("y ~ c(.1, .2, .3)*x", {"n": [50, 50]}, "number of groups"),
        ("y ~ .3*x", {"group": "sex"}, "only one"),
        ("y ~ c(.1, .2)*group", {}, "Two columns"),
        ("level: 1\ny ~ .3*x\nlevel: 2\ny ~~ 1*y", {}, "either cluster_size= or clusters="),
        ("y ~ .3*x", {"cluster_size": 5}, "'level: 1'"),
        ("y ~ .3*x", {"covariates": {"x": [0, 1], "y": [1, 2]}}, "holds y"),
        ("y ~ .3*x", {"covariates": {"arm": [0, 1]}}, "none of"),
        ("y ~ .3*x", {"missing": 0.1}, "missing_rate="),
        ("y ~ .3*x", {"missing_rate": 10}, "share from 0"),
        ("y ~ .3*x", {"skewness": 2}, "residuals are normal"),
        ("y ~ .3*x", {"standardize": True}, "Did you mean 'standardized'"),
        ("y ~ .3*x", {"n": 10.5}, "whole number"),
        ("y ~ .3*x", {"n": 10**13}, "memory"),
        ("y ~ .3*x", {"empirical": True, "missing_rate": 0.1}, "empirical=True needs"),
    ],
)
def test_refusals(syntax, options, message):
    with pytest.raises(isem.SemError, match=message):
        isem.simulate_data(syntax, **{"n": 100, **options})
