"""Robust posteriors. `lavaan_mlr.json` has lavaan 0.7's results under MLR for the simulated `survey.csv`."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.fit_indices.deviance import free_steps, scaling_factor
from pymc_inla_sem.analysis.fitted import read_groups, require_fitted
from pymc_inla_sem.robust.notes import robust_advice

import support

CASES = json.loads((Path(__file__).parent / "lavaan_mlr.json").read_text("utf-8"))
SURVEY = pd.read_csv(Path(__file__).parent / "survey.csv")
FACTOR = CASES["plain"]["syntax"]
QUICK = {"refine": False, "compute_convergence_checks": False}


@cache
def robust_fit(name):
    return support.fit(isem.sem(CASES[name]["syntax"], SURVEY, estimator="MLR", **CASES[name]["options"]))


@pytest.mark.parametrize("name", CASES)
def test_spread_is_lavaans(name):
    theirs = pd.DataFrame.from_dict(CASES[name]["rows"], orient="index", columns=["est", "se"])
    ours = support.estimates(robust_fit(name)).loc[theirs.index]
    is_between = theirs.index.str.endswith(".l2")  # 120 clusters leave those posteriors skewed
    np.testing.assert_allclose(ours.sd[~is_between], theirs.se[~is_between], rtol=0.1)
    np.testing.assert_allclose(ours.sd, theirs.se, rtol=0.2)
    assert ((ours["mean"] - theirs.est).abs() < 0.5 * theirs.se).all()


@pytest.mark.parametrize("name", CASES)
def test_indices_have_lavaans_correction(name):
    theirs, fitted = CASES[name]["measures"], require_fitted(robust_fit(name), None)
    scale = scaling_factor(fitted.sem, fitted.sem.likelihood, fitted.points.mean(axis=0), free_steps(fitted.sem))
    assert scale == pytest.approx(theirs["chisq.scaling.factor"], rel=0.04)
    ours = isem.fit_indices(robust_fit(name)).median()
    assert float(ours["bcfi"]) == pytest.approx(theirs["cfi.robust"], abs=0.002)
    assert float(ours["brmsea"]) == pytest.approx(theirs["rmsea.robust"], abs=0.008)


def test_a_mean_gets_the_textbook_standard_error():
    """Of a ratio estimator, by linearisation (Lohr, Sampling)."""
    idata = support.fit(isem.sem("y1 ~ 1", SURVEY, cluster="id", sampling_weights="weight"), 4000)
    mean = np.average(SURVEY.y1, weights=SURVEY.weight)
    totals = (SURVEY.weight * (SURVEY.y1 - mean)).groupby(SURVEY.id).sum()
    error = totals.std() * len(totals) ** 0.5 / SURVEY.weight.sum()
    assert support.estimates(idata).loc["y1~1", ["mean", "sd"]].tolist() == pytest.approx([mean, error], abs=0.003)


def test_copies_of_rows_in_one_cluster_add_nothing():
    once = SURVEY.head(400).assign(person=np.arange(400))
    single = support.fit(isem.sem(FACTOR, once, estimator="MLR", meanstructure=True))
    copied = support.fit(isem.sem(FACTOR, pd.concat([once] * 4, ignore_index=True), cluster="person"))
    np.testing.assert_allclose(support.estimates(copied).sd, support.estimates(single).sd, rtol=0.1, atol=1e-12)
    one, other = isem.fit_measures(single), isem.fit_measures(copied)
    assert other["bcfi"] == pytest.approx(one["bcfi"], abs=0.005)


def test_the_users_own_terms_count_as_prior():
    """With H = h + p and J = j, the variance of the mean is (j + p)/(h + p)²."""
    with pm.Model() as model:
        isem.sem("y1 ~ 1; y1 ~~ 2*y1", SURVEY, cluster="id")
        pm.Normal("earlier", model["intercept"][0], 0.05, observed=SURVEY.y1.mean())
        pm.Normal("apart", 0, 3)
    idata, prior, own = support.fit(model, 4000), 0.05**-2, len(SURVEY) / 2
    scatter = ((SURVEY.y1 - SURVEY.y1.mean()) / 2).groupby(SURVEY.id).sum().var() * SURVEY.id.nunique()
    assert float(idata.posterior["intercept"].std()) == pytest.approx(
        (scatter + prior) ** 0.5 / (own + prior), rel=0.04
    )
    assert float(idata.posterior["apart"].std()) == pytest.approx(3, rel=0.04)


def test_of_two_sems_only_the_robust_one_is_spread():
    with pm.Model() as model:
        for name, options in {"plain": {}, "robust": {"cluster": "id"}}.items():
            with pm.Model(name):
                isem.sem("w ~ 1", SURVEY, **options)
    posterior, totals = support.fit(model, 2000).posterior, (SURVEY.w - SURVEY.w.mean()).groupby(SURVEY.id).sum()
    assert float(posterior["plain::intercept"].std()) == pytest.approx(SURVEY.w.sem(), rel=0.05)
    assert float(posterior["robust::intercept"].std()) == pytest.approx(np.linalg.norm(totals) / len(SURVEY), rel=0.05)


def test_bounds_hold_and_a_variance_near_zero_keeps_its_spread():
    rng = np.random.default_rng(0)
    frame = support.factor_data(rng, 200, noise=np.array([0.02, 0.7, 0.7, 0.7]))
    syntax = "f =~ y1 + a*y2 + y3 + y4; a < 0.8"
    plain, robust = (support.fit(isem.sem(syntax, frame, estimator=e), **QUICK) for e in ("ML", "MLR"))
    assert support.draws_of(robust, "f=~y2").max() < 0.8
    assert support.draws_of(robust, "y1~~y1").min() > 0
    spreads = [np.log(support.draws_of(idata, "y1~~y1")).std() for idata in (plain, robust)]
    assert spreads[1] == pytest.approx(spreads[0], rel=0.15)


def test_criteria_of_prediction_use_the_draws_before_the_spread():
    plain = support.fit(isem.sem(FACTOR, SURVEY))
    table = isem.compare({"plain": plain, "robust": robust_fit("plain")})
    columns = ["log_evidence", "dic", "p_d", "elpd_loo", "p_waic"]
    np.testing.assert_allclose(table.loc["robust", columns].astype(float), table.loc["plain", columns].astype(float))


@pytest.mark.parametrize(("name", "column"), [("weights", "weight"), ("clusters", "id")])
def test_what_a_pseudo_likelihood_cannot_give_is_nan_with_its_reason(name, column):
    measures = isem.fit_measures(robust_fit(name))
    assert measures[["log_evidence", "log_evidence_laplace", "dic"]].isna().all()
    assert 0.02 < measures["ppp"] < 0.5
    assert any("NaN" in note and column in note for note in measures.attrs["notes"])
    assert "sandwich" in str(isem.summary(robust_fit(name)))


def test_another_samplers_draws_are_spread_by_the_analyses():
    """A plain fit has the draws that any sampler would give the robust model."""
    posterior = read_groups(support.fit(isem.sem(FACTOR, SURVEY)))["posterior"]
    model, sampled = isem.sem(FACTOR, SURVEY, estimator="MLR"), support.result_from(posterior.data_vars)
    expected = support.estimates(robust_fit("plain")).sd
    np.testing.assert_allclose(support.estimates(sampled, model=model).sd, expected, rtol=0.01, atol=1e-12)
    with model:
        pm.Normal("unsampled")
    with support.warned("spread_not_applied", saying="not robust. That needs draws of unsampled"):
        support.estimates(sampled, model=model)


def test_resampled_and_saved_fits_stay_robust(tmp_path):
    idata = robust_fit("weights_clusters")
    again = isem.resample(idata, random_seed=2, progressbar=False)
    np.testing.assert_allclose(support.estimates(again).sd, support.estimates(idata).sd, rtol=0.1, atol=1e-12)
    assert np.isnan(isem.diagnostics(again).overall["log_evidence"])
    idata.to_netcdf(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(isem.fit_measures(xr.open_datatree(tmp_path / "fit.nc")), isem.fit_measures(idata))


@pytest.mark.parametrize("clusters", [2, 12])
def test_few_clusters_warn_and_do_not_collapse(clusters):
    model = isem.sem(FACTOR, SURVEY.assign(id=SURVEY.id % clusters), cluster="id")
    with support.warned("few_clusters", saying=f"too few clusters .* {clusters},"):
        idata = support.fit(model)
    assert isem.diagnostics(idata).overall["robust_ratio_min"] > 0.5
    assert np.linalg.eigvalsh(np.corrcoef(require_fitted(idata, None).points.T))[0] > 0.005


def test_an_ordinary_fit_says_when_robust_intervals_would_be_wider():
    idata = support.fit(isem.sem(FACTOR, SURVEY))
    overall = isem.diagnostics(idata).overall
    ratios = support.estimates(robust_fit("plain")).sd / support.estimates(idata).sd
    assert overall["robust_ratio_max"] == pytest.approx(ratios[ratios.index.str.contains("y")].max(), rel=0.05)
    assert "MLR" in str(isem.diagnostics(idata))
    assert "MLR" in str(isem.summary(idata))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [30, 60, 150])
def test_it_does_not_say_so_of_normal_data(rows):
    for seed in range(5):
        model = isem.cfa("f =~ y1 + y2 + y3 + y4", support.factor_data(np.random.default_rng(seed), rows))
        with support.warned(maybe=["poor_approximation"]):
            overall = isem.diagnostics(support.fit(model, 10, refine=False)).overall
        assert overall["robust_ratio_max"] > 0
        assert not list(robust_advice(overall))


def test_the_origin_and_units_of_the_data_do_not_matter():
    moved = SURVEY.assign(y2=SURVEY.y2 * 1e3 + 1e4, x=SURVEY.x / 100)
    fits = [support.fit(isem.sem(FACTOR, frame, cluster="id", scale_priors=True), **QUICK) for frame in (SURVEY, moved)]
    first, second = (isem.diagnostics(idata).overall[["robust_ratio_min", "robust_ratio_max"]] for idata in fits)
    assert second.tolist() == pytest.approx(first.tolist(), rel=0.02)


def test_an_ordinal_threshold_gets_the_standard_error_of_a_clustered_share():
    frame = SURVEY.assign(high=(SURVEY.y1 + SURVEY.w > 1.5).astype(int))
    idata = support.fit(isem.sem("high | t1", frame, ordered="high", cluster="id"), 2000)
    shares, totals = support.stats.norm.sf(support.draws_of(idata, "high|t1")), frame.high - frame.high.mean()
    assert shares.std() == pytest.approx(np.linalg.norm(totals.groupby(frame.id).sum()) / len(frame), rel=0.06)


@pytest.mark.parametrize("name", ["weights_clusters", "two_levels"])
def test_chunks_of_units_change_nothing(name, monkeypatch):
    def figures():
        model = isem.sem(CASES[name]["syntax"], SURVEY, estimator="MLR", **CASES[name]["options"])
        fitted = require_fitted(support.fit(model, 20, **QUICK), None)
        sem = fitted.sem
        return [*fitted.points[0], scaling_factor(sem, sem.likelihood, fitted.model_points[0], free_steps(sem))]

    whole = figures()
    monkeypatch.setattr("pymc_inla_sem.likelihood.observations._CHUNK_ELEMENTS", 2**12)
    monkeypatch.setattr("pymc_inla_sem.likelihood.normal.misfit._CHUNK_ELEMENTS", 2**12)
    assert figures() == pytest.approx(whole)
