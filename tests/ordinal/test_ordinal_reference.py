"""Ordinal models against lavaan's tables, a separate integral, long MCMC and NUTS."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inla_sem as isem

import ordinal_support as ordinal
import support
from support import KEY, keyed


@pytest.mark.parametrize("name", support.case_names("ordinal_lavaan"))
def test_reference_case(name):
    case = support.case("ordinal_lavaan", name)
    model, theirs = support.build(case), keyed(case["table"])
    ours = keyed(isem.parameter_table(model))
    assert list(ours.index) == list(theirs.index)
    assert list(ours.free > 0) == list(theirs.free > 0)
    assert sum(value.type.shape[0] for value in model.value_vars) == case["npar"]

    rows = pd.DataFrame(case["table"]).query("op != ':='")
    for column, expected in (("est", case["loglik"]), ("off", case["loglik_off"])):
        assert isem.loglik(model, rows[KEY].assign(value=rows[column])) == pytest.approx(expected, abs=0.1)

    at_estimates = ordinal.draws_at(model, ordinal.values_of(case))
    standardized = keyed(isem.parameter_estimates(at_estimates, standardized="all", model=model))
    np.testing.assert_allclose(standardized["mean"], theirs.std_all, atol=2e-3)  # lavaan's covariates divide by N - 1


@pytest.mark.slow
def test_posterior_and_evidence_against_long_mcmc():
    case = support.case("ordinal_posterior", "groups_scalar")
    idata, truth = support.fit(support.build(case, scale_priors=False), 4000), keyed(case["posterior"])
    columns = ["mean", "sd", "lower", "upper"]
    gaps = (keyed(isem.parameter_estimates(idata)).loc[truth.index, columns] - truth[columns]).div(truth.sd, axis=0)
    assert (gaps.abs().max(skipna=False) < [0.15, 0.15, 0.35, 0.35]).all()
    assert support.integral(isem.fit_measures(idata)) == pytest.approx(case["log_evidence"], abs=0.5)


@pytest.mark.slow
def test_nuts_on_the_same_model_agrees():
    frame = ordinal.items(np.random.default_rng(0), 600, [1.0, 0.8, 1.2, 0.6], [0.6])
    model = isem.cfa(ordinal.one_factor(4), frame, ordered=True, std_lv=True)
    fit = support.fit(model, 2000)
    nuts = pm.sample(1500, tune=500, chains=2, cores=1, model=model, nuts_sampler="nutpie", random_seed=1, quiet=True)
    assert isem.compare_mcmc(fit, nuts).mean_error.abs().max() < 0.2
    ours, theirs = isem.fit_measures(fit), isem.fit_measures(nuts, model=model)
    for name, tolerance in {"log_evidence": 0.15, "dic": 1.0, "ppp": 0.1, "bsrmr": 0.005}.items():
        assert ours[name] == pytest.approx(theirs[name], abs=tolerance), name
    scores = isem.factor_scores(fit), isem.factor_scores(nuts, model=model)
    np.testing.assert_allclose(*scores, atol=0.12)
