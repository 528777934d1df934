"""Fits with products and random slopes, as a user makes them, and all that follows a fit."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_inla_sem as isem
from pymc_inla_sem.likelihood.nonlinear.integral import Integral
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.posterior.stand_in import StandIns

import nonlinear_support as brute
import support
from nonlinear_support import MEASURED, fit_of, moderated, reference_fit

pytestmark = pytest.mark.slow
CASES = [(kind, name) for kind in ("products", "slopes") for name in support.case_names(kind)]
PRODUCT = MEASURED + "Y ~ X + Z + c*X:Z"


@pytest.fixture(scope="module")
def sample():
    return moderated(np.random.default_rng(1), 400)


@pytest.fixture(scope="module")
def product_fit(sample):
    return fit_of(PRODUCT, sample)


@pytest.fixture(scope="module")
def teams():
    """Mediation with two random paths that covary, of which the first depends on w."""
    rng, ids = np.random.default_rng(2), np.repeat(np.arange(80), 10)
    w, x = rng.normal(size=80), rng.normal(size=800)
    a, b = rng.multivariate_normal([0.5, 0.4], [[0.16, 0.1], [0.1, 0.16]], 80).T
    m = (a + 0.3 * w)[ids] * x + rng.normal(size=800)
    y = rng.normal(2 + 0.5 * w, 0.6)[ids] + b[ids] * m + 0.2 * x + rng.normal(size=800)
    return pd.DataFrame({"id": ids, "w": w[ids], "x": x, "m": m, "y": y})


MEDIATION = 'level: 1\nm ~ rv("a")*x\ny ~ rv("b")*m + x\nlevel: 2\na + y ~ w\na ~~ b'


@pytest.fixture(scope="module")
def mediation_fit(teams):
    return fit_of(MEDIATION, teams, cluster="id")


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_the_reference_likelihood_and_estimates(kind, name):
    case, (model, fit) = support.case(kind, name), reference_fit(kind, name)
    rows, table = pd.DataFrame(case["rows"]), support.keyed(isem.parameter_table(model))
    assert set(table.index[table.free > 0]) == set(support.keyed(rows).index)
    for column, expected in (("est", case["loglik"]), ("off", case["loglik_off"])):
        assert isem.loglik(model, rows.assign(value=rows[column])) == pytest.approx(expected, abs=1e-5)
    theirs = support.keyed(rows)
    ours = support.keyed(isem.parameter_estimates(fit)).reindex(theirs.index)
    assert ((ours["mean"] - theirs.est).abs() / theirs.se).max() < 0.45
    assert (ours.sd / theirs.se).between(0.9, 1.2).all()


@pytest.mark.parametrize("kind", ["product", "slope"])
def test_nuts_on_the_same_model_agrees(kind, teams):
    if kind == "product":
        data = moderated(np.random.default_rng(3), 80)
        model = isem.sem("X =~ x1 + x2 + x3\ny1 ~ X + X:X", data, priors="moderate")
    else:
        model = isem.sem('level: 1\ny ~ rv("s")*x\nlevel: 2\ny ~~ s\ns ~ w', teams[:250], cluster="id")
    nuts = pm.sample(1000, tune=300, chains=2, model=model, nuts_sampler="nutpie", random_seed=1, quiet=True)
    ours, theirs = support.estimates(support.fit(model, 2000)), support.estimates(nuts, model=model)
    varies = theirs.sd > 0
    assert ((ours["mean"] - theirs["mean"]).abs() / theirs.sd)[varies].max() < 0.15
    assert (ours.sd / theirs.sd)[varies].between(0.85, 1.15).all()


def test_standardised_values_and_r_squared_have_the_products_own_variance(product_fit):
    names = ("Y~X", "Y~Z", "Y~X:Z", "X~~X", "Z~~Z", "X~~Z", "Y~~Y")
    b, g, c, vx, vz, cxz, left = (support.draws_of(product_fit, name) for name in names)
    total = b**2 * vx + g**2 * vz + 2 * b * g * cxz + c**2 * (vx * vz + cxz**2) + left
    standard = support.estimates(product_fit, standardized=True)["mean"]
    assert standard["Y~X:Z"] == pytest.approx(np.mean(c * np.sqrt(vx * vz / total)))
    assert standard["Y~X"] == pytest.approx(np.mean(b * np.sqrt(vx / total)))
    assert isem.r_squared(product_fit).sel(variable="Y").mean() == pytest.approx(np.mean(1 - left / total))


def test_simple_slopes_of_a_latent_moderator(product_fit):
    b, c, variance = (support.draws_of(product_fit, name) for name in ("Y~X", "Y~X:Z", "Z~~Z"))
    found = isem.effects(product_fit, "X", "Y").query("effect == 'direct'")
    np.testing.assert_allclose(found.Z, np.array([-1, 0, 1]) * np.median(variance) ** 0.5, atol=1e-9)
    np.testing.assert_allclose(found["mean"], [np.mean(b + c * z) for z in found.Z])
    lines = isem.plot_effects(product_fit, "X", "Y", by="Z").axes[0].lines
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lines]
    np.testing.assert_allclose(slopes, np.median(b) + np.median(c) * found.Z)


def test_the_indirect_effect_includes_the_covariance_of_its_slopes(mediation_fit):
    a, by_w, b, both = (support.draws_of(mediation_fit, f"{name}.l2") for name in ("a~1", "a~w", "b~1", "a~~b"))
    found = isem.effects(mediation_fit, "x", "y", at={"w": [-1, 2]}).set_index("effect")
    expected = [(a + by_w * w) * b + both for w in (-1, 2)]
    np.testing.assert_allclose(found.loc["indirect", ["mean", "sd"]], [[d.mean(), d.std(ddof=1)] for d in expected])
    assert found.loc["index of moderated mediation", "mean"] == pytest.approx(np.mean(by_w * b))
    assert both.mean() == pytest.approx(0.1, abs=0.05)


def test_the_row_of_a_random_slope_shows_its_mean(mediation_fit, teams):
    a, by_w = (support.draws_of(mediation_fit, name) for name in ("a~1.l2", "a~w.l2"))
    row = support.estimates(mediation_fit).loc["m~x"]
    assert (row.free, row.prior) == (0, "mean of a")
    assert row["mean"] == pytest.approx(np.mean(a + by_w * teams.w.mean()))
    standard = support.estimates(mediation_fit, standardized=True).loc["m~x", "mean"]
    assert standard == pytest.approx(row["mean"] * teams.x.std() / teams.m.std(), abs=0.02)


def test_the_lines_of_a_cross_level_interaction_are_the_regressions():
    _, fit = reference_fit("slopes", "cross_level")
    median = support.estimates(fit)["median"]
    others = (median["t~1.l2"] + median["t~w.l2"] * support.data("teams").w.mean()) * support.data("teams").x2.mean()
    for line, w in zip(isem.plot_effects(fit, "x", "y", by="w", at={"w": [-1, 1]}).axes[0].lines, (-1, 1), strict=True):
        expected = [median["s~1.l2"] + w * median["s~w.l2"], median["y~1.l2"] + w * median["y~w.l2"] + others]
        np.testing.assert_allclose(np.polyfit(*line.get_data(), 1), expected, atol=0.05)


def test_ppp_sees_a_missing_square_and_a_missing_slope(product_fit):
    curved = fit_of(PRODUCT, moderated(np.random.default_rng(1), 400, square=0.3))
    assert isem.fit_measures(curved)["ppp"] < 0.01 < 0.15 < isem.fit_measures(product_fit)["ppp"]
    fixed, random = (
        isem.fit_measures(reference_fit("slopes", name)[1])["ppp"] for name in ("one_slope", "cross_level")
    )
    assert fixed < 0.02 < 0.15 < random


def test_the_indices_are_those_of_the_model_without_products_and_say_so(product_fit, sample):
    measures, linear = isem.fit_measures(product_fit), fit_of(MEASURED + "Y ~ X + Z", sample, meanstructure=True)
    assert measures[["brmsea", "bcfi"]].isna().all()
    assert any("no saturated model" in text for text in measures.attrs["notes"])
    for name in ("brmsea", "bcfi", "bsrmr"):
        assert measures[f"{name}_without_products"] == pytest.approx(isem.fit_measures(linear)[name], abs=0.003)
    assert "BCFI without products" in str(isem.summary(product_fit))

    table = isem.compare({"product": product_fit, "linear": linear})
    assert table.log_evidence["product"] > table.log_evidence["linear"] + 10
    assert table.elpd_loo["product"] > table.elpd_loo["linear"] + 10


def test_the_bayes_factor_of_a_weak_product_is_that_of_the_evidence():
    data = moderated(np.random.default_rng(4), 300, product=0.1)
    full, linear = fit_of(PRODUCT, data), fit_of(MEASURED + "Y ~ X + Z", data, meanstructure=True)
    by_evidence = isem.fit_measures(linear)["log_evidence"] - isem.fit_measures(full)["log_evidence"]
    assert isem.hypothesis(full, "c == 0").log_bayes_factor.item() == pytest.approx(by_evidence, abs=0.3)


def test_a_random_slope_is_compared_with_a_fixed_one(teams):
    fits = {
        name: fit_of(f"level: 1\ny ~ {term}\nlevel: 2\ny ~~ y", teams, cluster="id")
        for name, term in (("random", 'rv("s")*m'), ("fixed", "m"))
    }
    table = isem.compare(fits)
    assert table.log_evidence["random"] > table.log_evidence["fixed"] + 10
    assert table.elpd_loo["random"] > table.elpd_loo["fixed"] + 10


@pytest.mark.parametrize("name", ["product_fit", "mediation_fit"])
def test_a_saved_fit_gives_the_same_summary_and_a_report(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    isem.save_fit(fit, tmp_path / "fit.nc")
    assert str(support.reopened(tmp_path / "fit.nc", isem.summary)) == str(isem.summary(fit))
    isem.write_report(fit, tmp_path / "report.html")
    assert np.abs(isem.residuals(fit, "correlation").correlation.mean(["chain", "draw"])).max() < 0.15
    with pytest.raises(isem.SemError, match="score test"):
        isem.modification_indices(fit)


def test_with_std_lv_a_factor_turns_with_its_products(product_fit, sample):
    turned = sample.assign(x2=-sample.x2, x3=-sample.x3, x1=-sample.x1)
    ours, usual = (
        support.estimates(fit, standardized=True)["mean"] for fit in (fit_of(PRODUCT, turned, std_lv=True), product_fit)
    )
    np.testing.assert_allclose(ours[["Y~X", "Y~X:Z", "X~~Z"]], -usual[["Y~X", "Y~X:Z", "X~~Z"]], atol=0.02)
    assert ours["Y~Z"] == pytest.approx(usual["Y~Z"], abs=0.02)


@pytest.mark.parametrize("options", [{}, {"priors": "moderate"}], ids=["default", "moderate"])
def test_neither_units_nor_a_moderators_origin_change_the_answer(options, sample):
    syntax, data = (
        "X =~ x1 + x2 + x3\nY =~ y1 + y2 + y3\nY ~ X + z1 + X:z1",
        sample.assign(z1=sample.z1 - sample.z1.mean()),
    )
    found = [
        isem.effects(fit_of(syntax, own, **options), "X", "Y", standardized=True)["mean"]
        for own in (data, 50 + 10 * data)
    ]
    np.testing.assert_allclose(*found, atol=0.025)


def test_robust_spread_is_that_of_the_bootstrap():
    """With an outcome whose error grows with X, against least squares on a factor that is all but observed."""
    rng = np.random.default_rng(5)
    x, w = rng.normal(size=(2, 1500))
    data = pd.DataFrame(
        {"x1": x + 0.03 * rng.normal(size=1500), "w": w, "y": x * w + np.abs(x * w) * rng.normal(size=1500)}
    )
    fit = fit_of("X =~ x1\nx1 ~~ 0.0009*x1\ny ~ X + w + X:w", data, estimator="MLR")
    design = np.column_stack([np.ones(1500), x, w, x * w])
    slopes = [np.linalg.lstsq(design[rows], data.y[rows])[0][3] for rows in rng.integers(1500, size=(600, 1500))]
    assert support.estimates(fit).sd["y~X:w"] == pytest.approx(np.std(slopes), rel=0.15)


def test_skewed_indicators_are_warned_of_and_the_remedy_ends_the_false_product():
    rng = np.random.default_rng(6)
    data = moderated(rng, 1200, product=0.0)
    skewed = data.assign(**np.exp(0.6 * data.filter(regex="^[xz]")))
    syntax = MEASURED + "Y ~ X + Z + X:X"
    with support.warned("skewed_moderator", maybe=["heavy_tails"], saying="X .skewness"):
        assert support.estimates(fit_of(syntax, skewed)).pd["Y~X:X"] > 0.999
    mended = skewed.assign(**np.log(skewed.filter(regex="^[xz]")))
    assert support.estimates(fit_of(syntax, mended)).pd["Y~X:X"] < 0.975


def test_a_predictor_far_from_zero_is_warned_of_and_centring_mends_it(teams):
    syntax = 'level: 1\ny ~ rv("s")*m\nlevel: 2\ny ~~ s'
    with support.warned("remote_slope_origin", maybe=["correlation_at_bound"]):
        fit_of(syntax, teams.assign(m=teams.m + 15), cluster="id")
    assert support.estimates(fit_of(syntax, teams, cluster="id"))["mean"]["s~1.l2"] == pytest.approx(0.45, abs=0.15)


def strong_square(error, rows):
    rng = np.random.default_rng(7)
    x = rng.normal(size=rows)
    data = pd.DataFrame({"x1": x + rng.normal(size=rows), "y": x**2 + error * rng.normal(size=rows)})
    return isem.sem(f"X =~ x1\nx1 ~~ 1*x1\nx1 ~ 0*1\nX ~~ 1*X\ny ~ X:X\ny ~~ {error**2}*y\ny ~ 0*1", data), data


def test_a_square_that_gives_each_row_two_peaks_has_the_posterior_of_a_dense_grid():
    model, data = strong_square(0.3, 80)
    x, slopes = np.linspace(-6, 6, 1201)[:, None], np.linspace(0.4, 2.2, 121)
    measured = np.exp(-(x**2 + (data.x1.to_numpy() - x) ** 2) / 2)
    rows = [(measured * np.exp(-((data.y.to_numpy() - c * x**2) ** 2) / 0.18)).sum(axis=0) for c in slopes]
    weights = special.softmax(np.log(rows).sum(axis=1))
    mean = weights @ slopes
    sd, found = (weights @ (slopes - mean) ** 2) ** 0.5, support.estimates(support.fit(model)).loc["y~X:X"]
    np.testing.assert_allclose(found[["mean", "sd"]].astype(float), [mean, sd], atol=0.08 * sd)


def test_many_points_that_are_close_together_still_get_accurate_terms():
    """Among such points a coarse rule is steady, although it misses a peak."""
    likelihood = require_embedded(strong_square(0.3, 80)[0]).sem.likelihood
    points = 1 + 1e-6 * np.arange(100)[:, None]
    np.testing.assert_allclose(likelihood.pointwise(points)[:1], likelihood.pointwise(points[:1]), atol=0.002)


def test_an_integral_that_is_too_hard_is_warned_of_and_a_better_indicator_mends_it():
    data = strong_square(0.004, 12)[1].assign(other=np.arange(12) / 4)
    known = "X =~ x1\nx1 + y ~ 0*1\nX ~~ 1*X\ny ~ 1*X:X\ny ~~ 0.000016*y\nother ~ 1\n"
    with support.warned("inaccurate_integral", maybe=["poor_stand_in"]):
        support.fit(isem.sem(known + "x1 ~~ 1*x1", data), 100, refine=False)
    support.fit(isem.sem(known + "x1 ~~ 0.001*x1", data.assign(x1=data.y.abs() ** 0.5)), 100, refine=False)


def check_strong_slopes(seed):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(40), 8)
    f, slopes = rng.normal(0, 1.5, len(ids)), rng.normal(-0.8, 0.7, 40)
    data = pd.DataFrame(f[:, None] + rng.normal(0, 0.6, (len(ids), 3)), columns=["x1", "x2", "x3"])
    data = data.assign(id=ids, y=rng.normal(rng.normal(size=40)[ids] + slopes[ids] * f, 0.3))
    model = isem.sem('level: 1\nf =~ x1 + x2 + x3\ny ~ rv("s")*f\nlevel: 2\ny ~~ s', data, cluster="id")
    found = support.estimates(support.unchecked_fit(model, 200))
    assert found["mean"]["s~1.l2"] == pytest.approx(slopes.mean(), abs=0.1)
    assert found["median"]["s~~s.l2"] == pytest.approx(slopes.var(ddof=1), rel=0.25)


@pytest.mark.parametrize("is_rough", [False, True])
def test_strong_slopes_of_a_factor_are_found_also_if_the_stand_in_is_too_rough(is_rough, monkeypatch):
    """At the start a cluster's likelihood has a peak for each sign of its slope."""
    retried, set_aside = [], StandIns.set_aside
    monkeypatch.setattr(StandIns, "set_aside", lambda self: retried.append(True) or set_aside(self))
    if is_rough:
        monkeypatch.setattr(Integral, "stand_in", property(lambda self: self._sum(0)))
    for seed in (2, 3, 5):
        check_strong_slopes(seed)
    assert bool(retried) == is_rough


def test_what_the_data_cannot_identify_is_named(sample):
    with support.warned("unidentified", maybe=["poor_approximation"], saying="X~~X"):
        support.unchecked_fit(
            isem.sem("X =~ NA*x1 + x2 + x3\ny1 ~ X + X:z1", sample[:100]), 100, compute_convergence_checks=True
        )


@pytest.mark.parametrize("seed", range(4))
def test_true_models_with_random_values_are_recovered(seed):
    syntax = [
        "X =~ x1 + x2 + x3\nM =~ m1 + m2 + m3\nM ~ X + w + X:w\ny ~ M + X + M:w",
        "X =~ x1 + x2 + x3\nM =~ m1 + m2 + m3\ny ~ X + M + w + X:M + X:M:w",
    ][seed % 2]
    rng, template = np.random.default_rng(seed), isem.sem(syntax, brute.noise_frame("x1 x2 x3 m1 m2 m3 y w", 50))
    truth = brute.drawn_values(template, seed)
    data = brute.generated(truth, {"w": rng.normal(size=600)}, 600, rng).drop(columns=["X", "M"])
    found = isem.parameter_estimates(fit_of(syntax, data, std_lv=False))
    assert ((found["mean"] - truth.value).abs() / found.sd)[truth.free > 0].max() < 3.5
