"""What the fast path may decide alone, and what it leaves to PyTensor."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy
from pytensor.ifelse import ifelse

import pymc_inla_sem as isem
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.model.embedded import require_embedded

import support

IN_PYTHON = {"mode": "FAST_COMPILE"}


def quick(model, draws=20, **keywords):
    return isem.fit_inla_sem(draws, model=model, refine=False, compute_convergence_checks=False, quiet=True, **keywords)


@pytest.fixture
def no_pytensor_function(monkeypatch):
    monkeypatch.setattr(pm, "compile", lambda *args, **kwargs: pytest.fail("PyTensor was asked."))


@pytest.fixture
def compilations(caplog):
    caplog.set_level(logging.INFO, "pymc.inla_sem")
    return lambda: [message for message in caplog.messages if "with PyTensor" in message]


def builder_models(data):
    yield from (support.build(support.case("lavaan", name)) for name in ("political_democracy", "effect_coding_means"))
    three = support.THREE_FACTORS
    yield isem.cfa(three, data, priors={"correlation": "lkj(2)", "residual_variance": "lognormal(0,1)[prec]"})
    yield isem.cfa(three, data, priors={"loading": "student_t(3,0,2)", "correlation": "beta(0.5,3)"})
    yield isem.cfa("f =~ x4 + a*x5 + b*x6\na > b\nb > 0.2\nodd := sqrt(a - 1.1) + qnorm(b / 2) + atan2(a, b)", data)
    yield isem.cfa("f =~ x4 + x5 + x6", data[["x4", "x5", "x6"]].round().clip(1, 4), ordered=True)


def test_a_plain_sem_never_asks_pytensor(holzinger, no_pytensor_function):
    rng, impossible = np.random.default_rng(0), 0
    for model in builder_models(holzinger):
        posterior = Posterior(model)
        points = posterior.start() + rng.normal(size=(40, posterior.size)) * np.geomspace(0.1, 1e5, 40)[:, None]
        values, gradients = posterior(points)
        posterior.evaluator(model.free_RVs + model.deterministics)(points)
        posterior.terms(model.free_RVs, points)
        assert np.isfinite(values[0]) and np.isfinite(gradients).all() and (values < np.inf).all()
        assert not gradients[np.isneginf(values)].any()
        impossible += np.isneginf(values).sum()
        steps = 1e-5 * np.eye(posterior.size)
        differences = (posterior(points[0] + steps)[0] - posterior(points[0] - steps)[0]) / 2e-5
        np.testing.assert_allclose(gradients[0], differences, rtol=1e-4, atol=1e-3)
    assert impossible > 20


@pytest.mark.slow
def test_shrinkage_priors_in_an_sem_need_no_compiler(holzinger, compilations):
    with pm.Model() as model:
        local = pm.HalfCauchy("local", 1, shape=2) * pm.HalfStudentT("overall", 3, 0.1)
        priors = {"loading": pm.Normal.dist(1, local), "residual_variance": pm.Normal.dist(pm.Gamma("usual", 2, 2), 1)}
        isem.cfa("f =~ x4 + x5 + x6", holzinger, priors=priors)
    posterior = Posterior(model)
    points = posterior.start() + np.random.default_rng(0).normal(size=(5, posterior.size))
    for ours, theirs in zip(posterior(points), Posterior(model, IN_PYTHON)(points), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)
    assert len(compilations()) == 1  # that of the reference alone


def test_a_stand_in_changes_only_the_likelihood(holzinger, no_pytensor_function):
    models = []
    for rows in (301, 100):
        with isem.cfa("f =~ x4 + x5 + x6", holzinger[:rows]) as model:
            pm.Potential("pull", -(model["variance"] ** 2).sum())
        models.append(model)
    full, part = map(Posterior, models)
    plan, cheap = (require_embedded(model).sem.likelihood.plan for model in models)
    points = full.start()[None]
    same = part.unconstrain(full.evaluator(models[0].free_RVs)(points))
    gaps = [full.standing_in({plan: cheap})(points)[0] - part(same)[0], full(points)[0] - part(same)[0]]
    assert abs(gaps[0]) < 1 < abs(gaps[1]) / 500  # the first is the constants of the transforms' steps


def test_a_branch_that_is_not_taken_does_no_harm():
    with pm.Model() as model:
        a = pm.Normal("a", 0.5, 1)
        pm.Normal("y", pt.switch(a > 0, pt.sqrt(a), 0), 3, observed=[0.1, 0.5, 0.9])
    draws = support.fit(model, 2000, refine=True).posterior["a"]
    assert float((draws < 0).mean()) == pytest.approx(0.311, abs=0.03)  # by quadrature


def test_a_logistic_regression_with_an_outlier_has_its_quadrature_posterior():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=100), 13.5]
    y = np.r_[rng.random(100) < scipy.special.expit(2 * x[:-1]), 1]
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 5) * x, observed=y)
    grid = np.linspace(0, 8, 801)
    weights = scipy.special.softmax(scipy.special.log_expit(np.outer(grid, x * (2 * y - 1))).sum(1) - grid**2 / 50)
    draws, mean = support.fit(model, 2000).posterior["b"], weights @ grid
    assert (float(draws.mean()), float(draws.std())) == pytest.approx(
        (mean, (weights @ (grid - mean) ** 2) ** 0.5), abs=0.03
    )


@pytest.mark.slow
def test_no_density_is_confirmed_cheaply_and_only_then_believed(compilations, monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sigma", 1, 1), observed=[0.5, 1.0])
    posterior, points = Posterior(model), np.array([[1.0], [-1.0], [2.0]])
    values, _ = posterior(points)
    assert list(np.isfinite(values)) == [True, False, True]
    assert not compilations()

    def failing(plan, points):
        return np.full(len(points), np.nan), np.zeros_like(points)

    monkeypatch.setattr("pymc_inla_sem.density.functions.run_plan", failing)
    np.testing.assert_allclose(posterior(points)[0], values)
    assert len(compilations()) == 1


def test_deterministics_and_pointwise_terms_are_stabilised():
    with pm.Model() as model:
        a = pm.Normal("a", [-800, -801], 1)
        pm.Deterministic("shares", pt.log(pm.math.softmax(a * [1, 2], axis=0)))
        pm.Deterministic("total", pm.math.logsumexp(a))
        pm.Deterministic("precise", pt.log(1 - pt.sigmoid(a + 830)))
        pm.Bernoulli("y", logit_p=a, observed=[1, 0])
    idata = quick(model, idata_kwargs={"log_likelihood": True})
    a = idata.posterior["a"].values
    np.testing.assert_allclose(idata.posterior["shares"], scipy.special.log_softmax(a * [1, 2], axis=-1), atol=1e-12)
    np.testing.assert_allclose(idata.posterior["total"], scipy.special.logsumexp(a, axis=-1))
    np.testing.assert_allclose(idata.posterior["precise"], scipy.special.log_expit(-a - 830))
    np.testing.assert_allclose(idata.log_likelihood["y"], scipy.special.log_expit(a * [1, -1]))


def by_scan(a):
    return pytensor.scan(lambda last, a: last + a, outputs_info=[pt.zeros(())], non_sequences=[a], n_steps=2)[0][-1]


def by_dims(a):
    import pymc.dims as pmd

    return pmd.as_xtensor(pt.stack([a, a]), dims=("k",)).sum("k").values


def by_sparse(a):
    from pytensor import sparse

    return sparse.structured_dot(sparse.as_sparse(scipy.sparse.csr_matrix([[2.0]])), a.reshape((1, 1))).sum()


DOUBLINGS = {
    "scan": by_scan,
    "dims": by_dims,
    "sparse": by_sparse,
    "ifelse": lambda a: ifelse(a > -99, 2 * a, a),
    "empty": lambda a: 2 * a + pt.dot(np.ones(0), pm.Normal("none", shape=0)),
    "much data": lambda a: (
        (pt.sqr(a + np.linspace(-1, 1, 100_000)) - pt.sqr(a + np.linspace(-2, 0, 100_000))).mean() + 1
    ),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:pymc.dims")
@pytest.mark.parametrize("name", DOUBLINGS)
def test_any_graph_is_fitted_and_left_as_it_was(name):
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("y", DOUBLINGS[name](pm.Normal("a")), 1, observed=5.0)
        before = pytensor.dprint(model.basic_RVs, file="str")
        posterior = Posterior(model)
        values, gradients = posterior(np.array([[0.0], [2.0]]))
    np.testing.assert_allclose(gradients[:, 0], [10, 0], atol=1e-8)
    np.testing.assert_allclose(values, -np.log(2 * np.pi) - np.array([12.5, 2.5]))
    assert pytensor.dprint(model.basic_RVs, file="str") == before


@pytest.mark.slow
def test_an_sem_keeps_its_kernel_beside_a_term_that_is_compiled(holzinger, compilations):
    with isem.sem("x1 ~ x2", holzinger) as model:
        slope = model["regression"][0]
        pm.Potential("pull", -0.5 * ((ifelse(slope > -9, slope, -slope) - 1) / 0.05) ** 2)
    stated = isem.sem("x1 ~ prior('normal(1,0.05)')*x2", holzinger)
    fits = [isem.fit_inla_sem(model=m, random_seed=1, progressbar=False) for m in (model, stated)]
    assert float(fits[0].posterior["regression"].mean()) == pytest.approx(
        float(fits[1].posterior["regression"].mean()), abs=0.005
    )
    assert compilations() == ["Compiling the log posterior with PyTensor, as pm.sample would."]


@pytest.mark.parametrize("name", ["exp", "log", "sigmoid", "gammaln"])
def test_the_machines_functions_over_their_whole_range(name):
    function, slope = {
        "exp": (np.exp, np.exp),
        "log": (np.log, np.reciprocal),
        "sigmoid": (scipy.special.expit, lambda x: scipy.special.expit(x) * (1 - scipy.special.expit(x))),
        "gammaln": (scipy.special.gammaln, scipy.special.digamma),
    }[name]
    rng = np.random.default_rng(0)
    x = rng.uniform(-700, 709.7, 4000) if name in ("exp", "sigmoid") else np.exp(rng.uniform(-700, 700, 4000))
    x = np.r_[x, rng.uniform(0.01, 20, 4000)]
    with pm.Model() as model:
        pm.Potential("f", getattr(pt, name)(pm.Flat("x")))
    values, gradients = Posterior(model)(x[:, None])
    np.testing.assert_allclose(values, function(x), rtol=2e-15, atol=1e-14 * (name == "gammaln"))
    np.testing.assert_allclose(gradients[:, 0], slope(x), rtol=1e-13, atol=1e-13 * (name in ("gammaln", "sigmoid")))
