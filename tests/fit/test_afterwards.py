"""What a fit leaves behind: a result for the functions that people call next, and an unchanged process."""

import gc
import inspect
import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats
from threadpoolctl import threadpool_info

import pymc_inla_sem as isem
from pymc_inla_sem.compat.stacks import IS_PYMC_6, result_groups
from pymc_inla_sem.fit.keywords import check_sampler_keywords

import support

IN_PYTHON = {"mode": "FAST_COMPILE"}


def regression(rng):
    with pm.Model(coords={"case": list("abcdefghijklmnopqrst")}) as model:
        x = pm.Data("x", rng.normal(size=20), dims="case")
        mean = pm.Normal("slope", 0, pm.Data("prior_sd", 10.0)) * x
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=5 * x.get_value() + rng.normal(size=20), dims="case")
        pm.Normal("one", model["slope"], 5, observed=4.0)
    return model


def test_the_data_groups_are_those_of_pymc():
    model = regression(np.random.default_rng(0))
    idata = isem.fit_inla_sem(100, model=model, random_seed=1, quiet=True, idata_kwargs={"log_likelihood": True})
    ours, theirs = result_groups(idata), result_groups(pm.sample_prior_predictive(1, model, compile_kwargs=IN_PYTHON))
    for name in ("observed_data", "constant_data"):
        assert ours[name].equals(theirs[name])
    drawn = pm.sample_posterior_predictive(idata, model=model, progressbar=False, compile_kwargs=IN_PYTHON)
    assert np.abs(drawn.posterior_predictive["y"].mean(["chain", "draw"]) - ours["observed_data"]["y"]).max() < 3
    idata.update(drawn) if IS_PYMC_6 else idata.extend(drawn)
    assert np.shape(az.loo_pit(idata, var_names="y")["y"] if IS_PYMC_6 else az.loo_pit(idata, y="y")) == (20,)


@pytest.mark.slow
def test_arviz_checks_the_predictions_of_an_sem(holzinger):
    model = isem.cfa("f =~ x4 + x5 + x6", holzinger[:60], meanstructure=True)
    idata = isem.fit_inla_sem(200, model=model, random_seed=1, quiet=True, idata_kwargs={"log_likelihood": True})
    pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True, progressbar=False, random_seed=1)
    by_cell = idata.log_likelihood["observed"].broadcast_like(idata.posterior_predictive["observed"])
    idata.log_likelihood["observed"] = by_cell
    shares = az.loo_pit(idata)["observed"] if IS_PYMC_6 else az.loo_pit(idata, y="observed")
    assert np.shape(shares) == (60, 3)
    assert np.mean(shares) == pytest.approx(0.5, abs=0.05)
    (az.plot_ppc_dist if IS_PYMC_6 else az.plot_ppc)(idata)
    plt.close("all")


def test_every_keyword_that_tunes_a_sampler_is_accepted():
    own = list(inspect.signature(isem.fit_inla_sem).parameters)
    names = {*inspect.signature(pm.sample).parameters, "target_accept", "max_treedepth", "step_scale", "nuts"}
    check_sampler_keywords(dict.fromkeys(names - {*own, "kwargs", "step", "trace", "callback"}, 1), own)
    with pytest.raises(isem.SemError, match="Did you mean 'max_treedepth'"):
        check_sampler_keywords({"max_tree_depth": 12}, own)


def test_the_default_fit_has_a_time_for_its_check(cfa_fit):
    timing = isem.diagnostics(cfa_fit).timing
    assert timing["check"] == 0 < timing["refine"]


def test_resample_says_what_it_cannot_rebuild_and_keeps_its_warnings(holzinger, monkeypatch):
    with isem.cfa("f =~ x4 + x5 + x6", holzinger) as model:
        pm.Deterministic("twice", 2 * model["loading"])
    idata = isem.fit_inla_sem(10, model=model, random_seed=1, quiet=True)
    with support.warned("variables_lost", saying="lack twice.*model="):
        isem.resample(idata, 10, progressbar=False)
    monkeypatch.setattr("pymc_inla_sem.inference.correction.refinement._FAR_FROM_ARRIVED", -np.inf)
    with pytest.warns(isem.SemWarning, match="did not settle") as caught:
        again = isem.resample(idata, 10, model=model, progressbar=False)
    assert "twice" in again.posterior
    assert isem.diagnostics(again).warnings == (str(caught[0].message),)


def test_mistaken_calls_name_their_cause(cfa_model):
    with pytest.raises(isem.SemError, match=r"'loading' the shape \(2,\)"):
        isem.fit_inla_sem(model=cfa_model, initvals={"loading": [1, 1]})
    with pytest.raises(isem.SemError, match="idata_kwargs must be a dict"):
        isem.fit_inla_sem(model=cfa_model, idata_kwargs=True)
    with pytest.raises(isem.SemError, match="model=model"):
        isem.fit_inla_sem(cfa_model)
    for keywords in ({"draws": 10**12}, {"chains": 10**400}):
        with pytest.raises(isem.SemError, match="memory"):
            isem.fit_inla_sem(model=cfa_model, **keywords)
    with pytest.raises(isem.SemError, match="refine"):
        isem.fit_many([cfa_model], refine="always")
    with pytest.raises(isem.SemError, match="backend"):
        isem.fit_inla_sem(model=cfa_model, backend="fortran")


def test_fits_in_threads_leave_the_process_as_it_was():
    def state():
        threads = {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
        log = logging.getLogger("pymc.inla_sem")
        return (
            threads,
            pytensor.config.traceback__limit,
            log.disabled,
            log.level,
            gc.isenabled(),
            sys.stdout,
            sys.stderr,
        )

    def fit(seed):
        model = regression(np.random.default_rng(seed // 2))
        return isem.fit_inla_sem(50, model=model, random_seed=1, quiet=bool(seed % 2)).posterior

    before = state()
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(fit, range(6)))
    assert state() == before
    assert all(fits[i].equals(fits[i + 1]) for i in (0, 2, 4))


def test_arviz_checks_the_predictions_of_a_two_level_model():
    rng, ids = np.random.default_rng(0), np.tile(np.arange(100, 140), 4)
    data = pd.DataFrame(rng.normal(size=(160, 2)) + rng.normal(size=(40, 2))[ids - 100], columns=["a", "b"])
    model = isem.sem("level: 1\n a ~~ b\nlevel: 2\n a ~~ b", data.assign(school=ids), cluster="school")
    idata = isem.fit_inla_sem(200, model=model, random_seed=1, quiet=True, idata_kwargs={"log_likelihood": True})
    pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True, progressbar=False, random_seed=1)
    by_row = idata.log_likelihood["observed"].sel(cluster=xr.DataArray(ids, dims="observed_dim_0"))
    idata.log_likelihood["observed"] = by_row.broadcast_like(idata.posterior_predictive["observed"])
    shares = az.loo_pit(idata)["observed"] if IS_PYMC_6 else az.loo_pit(idata, y="observed")
    np.testing.assert_allclose(shares, stats.norm.cdf((data - data.mean()) / data.std()), atol=0.15)


def test_a_fit_leaves_a_model_that_lists_its_data_twice_alone_and_counts_them_once(holzinger):
    """As PyMC 5's `sample_posterior_predictive` leaves it."""
    with isem.cfa("f =~ x4 + x5 + x6", holzinger) as model:
        pm.Normal("extra", pm.Normal("mean"), 1, observed=[1.0, 2.0])
    once = isem.fit_inla_sem(50, model=model, random_seed=1, quiet=True, idata_kwargs={"log_likelihood": True})
    list.extend(model.observed_RVs, list(model.observed_RVs))
    twice = isem.fit_inla_sem(50, model=model, random_seed=1, quiet=True, idata_kwargs={"log_likelihood": True})
    assert len(model.observed_RVs) == 4
    assert twice.posterior.equals(once.posterior)
    assert twice.log_likelihood.equals(once.log_likelihood)
