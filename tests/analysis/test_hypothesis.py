"""`hypothesis` against quadrature, closed forms and PyMC's own draws from the prior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.hypotheses.prior_draws import prior_draws
from pymc_inla_sem.model.embedded import require_embedded

import support

SDS = np.linspace(0.02, 12, 3000)
SD_PRIOR = stats.expon(scale=2).logpdf(SDS)
REGRESSION = "y ~ b1*x1 + b2*x2 + b3*x3 + 0*1; y ~~ v*y; twice := 2*b1"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(60, 3)) + 0.5 * rng.normal(size=(60, 1))
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=x @ [0.9, 0.05, 0.3] + rng.normal(size=60))


@pytest.fixture(scope="module")
def fit(data):
    return support.fit(isem.sem(REGRESSION, data))


class Regression:
    """Given the residual SD, the slopes are normal. That SD is summed over a grid."""

    def __init__(self, data, means=(0, 0, 0), sds=(10, 10, 10)):
        x, y = data[["x1", "x2", "x3"]].to_numpy(), data.y.to_numpy()
        self.prior = np.array(means, float), np.diag(np.square(sds, dtype=float))
        left, variances = y - x @ self.prior[0], SDS[:, None, None] ** 2
        self.covariance = np.linalg.inv(x.T @ x / variances + np.linalg.inv(self.prior[1]))
        shift = self.covariance @ (x.T @ left) / variances[:, 0]
        misfit = (left @ left - shift @ (x.T @ left)) / SDS**2
        weights = SD_PRIOR - len(y) * np.log(SDS) + np.linalg.slogdet(self.covariance)[1] / 2 - misfit / 2
        self.mean, self.weights = self.prior[0] + shift, weights - special.logsumexp(weights)

    def equal(self, contrasts, values):
        a = np.atleast_2d(contrasts)
        gap, spread = values - self.mean @ a.T, a @ self.covariance @ a.T
        terms = np.linalg.slogdet(2 * np.pi * spread)[1] + np.vecdot(gap, np.matvec(np.linalg.inv(spread), gap))
        prior = stats.multivariate_normal(a @ self.prior[0], a @ self.prior[1] @ a.T).logpdf(values)
        return special.logsumexp(self.weights - terms / 2) - prior

    def above(self, a, value):
        z = (self.mean @ a - value) / np.sqrt(self.covariance @ a @ a)
        prior = (self.prior[0] @ a - value) / np.sqrt(self.prior[1] @ a @ a)
        true, false = (
            special.logsumexp(self.weights + special.log_ndtr(s * z)) - special.log_ndtr(s * prior) for s in (1, -1)
        )
        return true - false


EQUALITIES = {
    "b1 == 0": ([1, 0, 0], 0),
    "`y ~ x2` == 0": ([0, 1, 0], 0),
    "b1 == b2": ([1, -1, 0], 0),
    "twice == -1": ([1, 0, 0], -0.5),
    "b1 == 2*b3 + 0.5": ([1, 0, -2], 0.5),
    "b1 + b2 == b3": ([1, 1, -1], 0),
    "b1 == b2 == b3": ([[1, -1, 0], [0, 1, -1]], [0, 0]),
    "b2 == 0 & b3 == 0": ([[0, 1, 0], [0, 0, 1]], [0, 0]),
}


@pytest.mark.parametrize(("means", "sds"), [((0, 0, 0), (10, 10, 10)), ((0.4, 0, -0.1), (0.2, 0.3, 1))])
def test_equalities_have_the_bayes_factor_of_quadrature(data, means, sds):
    priors = {f"b{i + 1}": f"normal({mean},{sd})" for i, (mean, sd) in enumerate(zip(means, sds, strict=True))}
    table = isem.hypothesis(support.fit(isem.sem(REGRESSION, data, priors=priors)), list(EQUALITIES))
    exact = [Regression(data, means, sds).equal(*equality) for equality in EQUALITIES.values()]
    assert min(exact) < -15
    np.testing.assert_allclose(table.log_bayes_factor, exact, atol=0.15)
    assert table.probability.isna().all() and table.attrs["notes"] == []


def test_inequalities_are_right_beyond_the_reach_of_the_draws(data, fit):
    cases = {
        "b1 > 0": ([1, 0, 0], 0),
        "b1 < b2": ([-1, 1, 0], 0),
        "b2 > 0.1": ([0, 1, 0], 0.1),
        "b3 > 2": ([0, 0, 1], 2),
    }
    exact = [Regression(data).above(np.array(a), value) for a, value in cases.values()]
    assert exact[0] > 12
    np.testing.assert_allclose(isem.hypothesis(fit, list(cases)).log_bayes_factor, exact, atol=0.2)


def test_an_equality_joined_to_an_inequality(fit):
    """Given b2 = 0, the data leave no doubt of the sign of b1, and the prior gives it one half."""
    joined, alone = isem.hypothesis(fit, ["b2 == 0 & b1 > 0", "b2 == 0"]).log_bayes_factor
    assert joined - alone == pytest.approx(np.log(2), abs=0.1)


def test_skewed_posteriors_and_two_variances():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=20) * np.repeat([0.6, 2.5], 10), "g": np.repeat([1, 2], 10)})
    fit = support.fit(isem.lavaan("y ~~ c(v, w)*y; y ~ c(0, 0)*1", frame, group="g", scale_priors=False))
    table = isem.hypothesis(fit, ["v == 4", "v == 0.04", "v == w"])
    own = [SD_PRIOR + stats.norm.logpdf(part.to_numpy()[:, None], 0, SDS).sum(0) for _, part in frame.groupby("g").y]
    first, second = (logs - special.logsumexp(logs) - np.log(SDS[1] - SDS[0]) for logs in own)
    both = special.logsumexp(first + second) - special.logsumexp(2 * SD_PRIOR)
    np.testing.assert_allclose(table.log_bayes_factor, [*np.interp([2, 0.2], SDS, first - SD_PRIOR), both], atol=0.15)


def test_two_variances_whose_difference_has_a_prior_density():
    frame = pd.DataFrame(
        {"y": np.random.default_rng(0).normal(size=20) * np.repeat([0.6, 2.5], 10), "g": np.repeat([1, 2], 10)}
    )
    model = isem.lavaan("y ~~ c(v, w)*y; y ~ c(0, 0)*1", frame, group="g", priors={"theta": "inv_gamma(3,4)[var]"})
    grid = np.linspace(0.02, 60, 6000)
    prior = stats.invgamma(3, scale=4).pdf(grid)
    first, second = (
        prior * stats.norm.pdf(part.to_numpy()[:, None], 0, grid**0.5).prod(0) for _, part in frame.groupby("g").y
    )
    exact = np.log(first @ second / first.sum() / second.sum() * prior.sum() ** 2 / (prior @ prior))
    assert isem.hypothesis(support.fit(model), "v == w").log_bayes_factor.item() == pytest.approx(exact, abs=0.15)


def test_an_auxiliary_variable_changes_nothing_in_complete_data(data):
    frame = data.assign(extra=data.y + np.random.default_rng(0).normal(size=len(data)))
    table = isem.hypothesis(support.fit(isem.sem(REGRESSION, frame, aux=["extra"])), "b1 == b2")
    assert table.log_bayes_factor.item() == pytest.approx(Regression(data).equal([1, -1, 0], 0), abs=0.15)


def test_a_pooled_fit_has_no_refit(data, fit):
    other = support.fit(isem.sem(REGRESSION, data.assign(y=data.y + 0.1 * data.x2)))
    table = isem.hypothesis(isem.pool([fit, other]), ["b2 > 0", "b1 == 0"])
    assert table.probability.iloc[0] == np.mean([support.draws_of(one, "y~x2") > 0 for one in (fit, other)])
    assert np.isnan(table.log_bayes_factor.iloc[1])


def test_the_figures_from_the_draws(fit):
    b1, b2, b3 = (support.draws_of(fit, f"y~x{i}") for i in (1, 2, 3))
    table = isem.hypothesis(fit, ["b2*b3 > 0", "b1 > b3 > b2"], rope=(-0.05, 0.6))
    assert list(table) == ["mean", "sd", "lower", "upper", "median", "pd", "probability", "log_bayes_factor", "in_rope"]
    product, order = table.iloc
    assert product[["mean", "median"]].tolist() == pytest.approx([np.mean(b2 * b3), np.median(b2 * b3)])
    assert product.in_rope == np.mean((b2 * b3 > -0.05) & (b2 * b3 < 0.6))
    assert order.probability == np.mean((b1 > b3) & (b3 > b2)) and np.isnan(order["mean"])
    assert order.log_bayes_factor == pytest.approx(special.logit(order.probability) - special.logit(1 / 6), abs=0.06)
    assert "priors='moderate'" in table.attrs["notes"][0]


def test_standardised_statements_and_the_remedy_for_wide_priors(data, fit):
    moderate = support.fit(isem.sem(REGRESSION, data, priors="moderate"))
    table = isem.hypothesis(moderate, ["b2 == 0", "b1 > 0.5"], standardized=True, rope=0.1)
    assert table["mean"].tolist() == pytest.approx(
        support.estimates(moderate, standardized=True)["mean"][["y~x2", "y~x1"]] - [0, 0.5]
    )
    assert table.attrs["notes"] == []
    assert table.log_bayes_factor.iloc[0] < isem.hypothesis(fit, "b2 == 0").log_bayes_factor.iloc[0] - 2


def test_an_equality_that_is_not_linear_takes_the_draws_near_it(data):
    """The sinh changes both densities by the same factor."""
    fit = support.fit(isem.sem(REGRESSION, data, priors={"regression": "normal(0,1)"}))
    table = isem.hypothesis(fit, ["sinh(b2) == 0", "sinh(b1) == 0"])
    assert table.log_bayes_factor.iloc[0] == pytest.approx(Regression(data, sds=(1, 1, 1)).equal([0, 1, 0], 0), abs=0.3)
    assert np.isnan(table.log_bayes_factor.iloc[1]) and "too far in the tail" in table.attrs["notes"][1]


@pytest.mark.parametrize(
    ("statement", "reason"),
    [("b1*b2 == 0", "any of its factors"), ("`y~1` == 0", "settles"), ("v > 0", "always"), ("v == -1", "does not let")],
)
def test_nan_comes_with_its_reason(fit, statement, reason):
    table = isem.hypothesis(fit, statement)
    assert np.isnan(table.log_bayes_factor[statement]) and reason in table.attrs["notes"][0]


def test_a_distribution_from_pymc_beside_an_unrelated_part(data, tmp_path):
    with isem.sem(REGRESSION, data, priors={"regression": pm.Normal.dist(0, 0.5)}) as model:
        pm.Normal("seen", pm.Normal("mean"), observed=[0.3, 2.0])
    fit, exact = support.fit(model), Regression(data, sds=(0.5, 0.5, 0.5)).equal([1, 0, 0], 0)
    assert isem.hypothesis(fit, "b1 == 0", model=model).log_bayes_factor.item() == pytest.approx(exact, abs=0.15)
    isem.save_fit(fit, tmp_path / "fit.nc")
    saved = isem.hypothesis(isem.load_fit(tmp_path / "fit.nc"), "b1 == 0")
    assert saved.log_bayes_factor.item() == pytest.approx(exact, abs=0.15)


def test_a_potential_hides_the_prior(data):
    with isem.sem(REGRESSION, data) as model:
        pm.Potential("shrink", -(model["regression"] ** 2).sum())
    table = isem.hypothesis(support.fit(model), ["b2 > 0", "b2 == 0"])
    assert 0 < table.probability.iloc[0] < 1 and table.log_bayes_factor.isna().all()


@pytest.mark.parametrize(
    ("statement", "said"),
    [
        ("b4 > 0", "no label"),
        ("y~x1 > 0", "backticks"),
        ("b1", "a comparison"),
        ("b1 = 0", "'=='"),
        ("b1 != 0", "opposite"),
        ("b1 > 0 &", "joined by"),
        ("b1 > 0; b2 > 0", "list"),
        ("1 > 0", "names no parameter"),
        ("__import__('os') > b1", "not supported"),
        ([], "statements must"),
        (3, "statements must"),
    ],
)
def test_a_bad_statement_is_refused(fit, statement, said):
    with pytest.raises(isem.SemError, match=said):
        isem.hypothesis(fit, statement)


@pytest.mark.parametrize("rope", [-1, 0, (1, 0), (1, 2, 3), "wide", True])
def test_a_bad_rope_is_refused(fit, rope):
    with pytest.raises(isem.SemError, match="rope must"):
        isem.hypothesis(fit, "b1 > 0", rope=rope)


def test_the_draws_of_another_sampler_and_a_saved_fit(data, fit, tmp_path):
    exact, statement = Regression(data).equal([1, -1, 0], 0), "b1 == b2"
    bare = support.result_from(dict(fit.posterior.data_vars))
    isem.save_fit(fit, tmp_path / "fit.nc")
    for draws, model in ((bare, isem.sem(REGRESSION, data)), (isem.load_fit(tmp_path / "fit.nc"), None)):
        assert isem.hypothesis(draws, statement, model=model).log_bayes_factor.item() == pytest.approx(exact, abs=0.15)


def test_a_factor_keeps_its_sign_in_the_refit():
    """With the factor turned over, a correlation of -0.45 would fit as well as one of 0.45."""
    model = isem.cfa("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; f ~~ r*g", isem.load_dataset("holzinger"), std_lv=True)
    fit = support.fit(model, 5000)
    near, turned = isem.hypothesis(fit, ["r == 0.45", "r == -0.45"]).log_bayes_factor
    density = np.mean(np.abs(support.draws_of(fit, "f~~g") - 0.45) < 0.015) / 0.03
    assert near == pytest.approx(np.log(density / 0.5), abs=0.15)
    assert turned < -15


@pytest.mark.slow
def test_the_draws_of_the_prior_are_those_of_the_pymc_model():
    syntax = "f =~ x1 + x2; g =~ x4 + x5; h =~ x7 + x8; x9 ~ a*f + b*ageyr; a > b"
    priors = {"default": "moderate", "correlation": "lkj(2)"}
    model = isem.sem(syntax, isem.load_dataset("holzinger"), priors=priors, meanstructure=True)
    part = require_embedded(model)
    theirs = np.hstack(pm.draw(part.vectors, 600, random_seed=1, mode="FAST_COMPILE"))
    rows = part.sem.table.free_rows
    ours = prior_draws(part.sem, rows.tolist(), False, np.random.default_rng(1))[:, rows]
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-4
