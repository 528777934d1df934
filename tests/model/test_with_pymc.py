"""The model is an ordinary PyMC model, in every design."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors

import pymc_inla_sem as isem
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.model.ops import CaseLogLikelihood, TotalLogLikelihood

import support

DESIGNS = {"mediation_defined": 75, "fiml_groups": 298, "twolevel_fiml_fixed_x": 64}


@pytest.fixture(params=DESIGNS)
def design(request):
    return support.build(support.case("lavaan", request.param)), DESIGNS[request.param]


@pytest.mark.slow
def test_nuts_and_the_predictive_functions(design):
    model, units = design
    prior = pm.sample_prior_predictive(10, model=model, random_seed=1)
    nuts = pm.sample(400, tune=400, chains=2, model=model, nuts_sampler="nutpie", random_seed=1, quiet=True)
    comparison = isem.compare_mcmc(support.unchecked_fit(model), nuts).drop(["share", "odd"], errors="ignore")
    assert comparison.mean_error.abs().max() < 0.45

    few = nuts.sel(draw=slice(0, 49))
    terms = pm.compute_log_likelihood(few, model=model, progressbar=False, extend_inferencedata=False)["observed"]
    assert terms.shape == (2, 50, units)
    real = nuts.observed_data["observed"].values
    replicates = (
        pm.sample_posterior_predictive(few, model=model, progressbar=False).posterior_predictive["observed"].values
    )
    for drawn in (prior.prior_predictive["observed"].values, replicates):
        assert (np.isnan(drawn) == np.isnan(real)).all()
    np.testing.assert_allclose(np.nanmean(replicates, axis=(0, 1, 2)), np.nanmean(real, axis=0), atol=0.2)
    np.testing.assert_allclose(np.nanstd(replicates, axis=(0, 1, 2)), np.nanstd(real, axis=0), rtol=0.12)
    assert np.isfinite(support.unchecked_fit(model, 10).sample_stats["lp"]).all()


@pytest.mark.slow
def test_pymcs_own_nuts_starts_well_in_any_units(holzinger):
    model = isem.cfa("f =~ x4 + x5 + x6", holzinger[support.ITEMS] * 1000 + 1e5, meanstructure=True, scale_priors=True)
    nuts = pm.sample(300, tune=300, chains=2, cores=2, model=model, nuts_sampler="pymc", random_seed=1, quiet=True)
    assert float(az.rhat(nuts)["loading"].max()) < 1.03
    assert isem.compare_mcmc(support.fit(model), nuts).mean_error.abs().max() < 0.25


def test_our_density_is_pymcs(design):
    model, _ = design
    posterior = Posterior(model)
    point = posterior.start() + np.random.default_rng(0).uniform(-1, 1, len(posterior.start()))
    named = {value.name: part[0] for value, part in zip(model.value_vars, posterior.split(point[None]), strict=True)}
    (value,), (gradient,) = posterior(point[None])
    assert model.compile_logp(mode="FAST_COMPILE")(named) == pytest.approx(value)
    unrewritten = pytensor.function(
        model.value_vars, pytensor.grad(model.logp(), model.value_vars), mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(np.concatenate(unrewritten(*named.values())), gradient, rtol=1e-7, atol=1e-9)
    steps = 1e-5 * np.eye(len(point))
    np.testing.assert_allclose((posterior(point + steps)[0] - posterior(point - steps)[0]) / 2e-5, gradient, atol=1e-5)


def test_copies_keep_the_sem(design):
    model, _ = design
    expected = support.unchecked_fit(model, 5)
    for copy in (model.copy(), cloudpickle.loads(cloudpickle.dumps(model))):
        assert isem.parameter_table(copy).equals(isem.parameter_table(model))
        assert support.unchecked_fit(copy, 5).sample_stats["lp"].mean() == pytest.approx(
            expected.sample_stats["lp"].mean(), abs=8
        )
    assert "observed" in pm.model_to_graphviz(model).source


def test_samplers_get_the_sum_from_sufficient_statistics(cfa_model):
    ops = {type(v.owner.op) for v in ancestors([rewrite_pregrad(cfa_model.logp())]) if v.owner}
    assert TotalLogLikelihood in ops
    assert CaseLogLikelihood not in ops


def test_other_observations_are_used(holzinger):
    model, doubled = isem.sem("x1 ~ x2", holzinger), 2 * holzinger[["x1"]].to_numpy()
    slopes = [
        support.unchecked_fit(m).posterior["regression"].mean()
        for m in (model, pm.observe(model, {"observed": doubled}))
    ]
    assert float(slopes[1]) == pytest.approx(2 * float(slopes[0]), rel=0.01)


def test_two_sems_in_one_model_need_names(holzinger):
    with pm.Model() as outer:
        isem.sem("x1 ~ x2", holzinger)
        with pytest.raises(isem.SemError, match="name="):
            isem.sem("x3 ~ x4", holzinger)
        with pm.Model(name="second") as inner:
            isem.sem("x3 ~ x4", holzinger)
    slope = support.estimates(support.fit(outer), model=inner)["mean"]["x3~x4"]
    assert slope == pytest.approx(np.polyfit(holzinger.x4, holzinger.x3, 1)[0], abs=0.01)
