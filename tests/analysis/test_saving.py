"""A saved fit opens whole, in a new process and in every later release."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.storage import saved

import support

SAVED = Path(__file__).parents[1] / "saved_fits"


def digest(idata):
    results = {
        "estimates": isem.parameter_estimates(idata, standardized="all")["mean"],
        "measures": isem.fit_measures(idata),
        "errors": isem.diagnostics(idata).parameters.upper_error,
        "resampled": isem.parameter_estimates(isem.resample(idata, 20, random_seed=0))["mean"],
        "residuals": isem.residuals(idata)["covariance"],
    }
    labels = []
    if "input_values" in idata.sem:
        results["imputed"] = isem.predict(idata, "ymis", random_seed=0)
        labels = [str(label) for label in results["imputed"].indexes["row"]]
    return (
        {name: float(np.nansum(np.abs(values))) for name, values in results.items()},
        labels,
        str(isem.summary(idata)),
    )


def reopened(path):
    saved._RECENT.clear()
    return az.from_netcdf(path)


@pytest.mark.slow
def test_every_design_reads_back_in_a_new_process(tmp_path, holzinger):
    clustered = support.data("twolevel_missing").assign(cluster=lambda d: "ward " + d.cluster.astype(str))
    items = holzinger[support.ITEMS]
    models = [
        isem.cfa("f =~ x4 + a*x5 + b*x6; a > b; d := a - b", holzinger.set_index(["school", "id"]), std_ov=True),
        isem.sem(
            support.TWO_LEVELS + "\nfb ~ w1",
            clustered,
            cluster="cluster",
            group="region",
            missing="ml",
            scale_priors=True,
        ),
        support.build(support.case("lavaan", "names_dots_unicode")),
        isem.cfa("f =~ x4 + x5 + x6 + x1", sample_cov={"a": items.cov(), "b": 2 * items.cov()}, sample_nobs=[200, 300]),
    ]
    fits = [support.fit(model, 50) for model in models]
    for number, idata in enumerate(fits):
        idata.to_netcdf(tmp_path / f"{number}.nc")
    script = "import json, arviz as az, numpy as np, pymc_inla_sem as isem\n" + inspect.getsource(digest)
    script += "print(json.dumps([digest(az.from_netcdf(f'{n}.nc')) for n in range(4)]))"
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    for idata, (numbers, labels, report) in zip(fits, json.loads(output), strict=True):
        expected = digest(idata)
        assert numbers == pytest.approx(expected[0], rel=1e-6)
        assert (labels, report) == expected[1:]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_fits_saved_by_earlier_releases_open(path):
    idata, expected = reopened(path), pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(isem.parameter_estimates(idata, standardized="all")["mean"], expected["mean"], atol=1e-9)
    assert list(isem.parameter_estimates(idata).prior) == list(expected.prior.fillna(""))
    numbers, _, report = digest(idata)
    assert np.isfinite(list(numbers.values())).all()
    assert "Log evidence" in report


def test_a_later_format_is_refused(cfa_fit, tmp_path):
    cfa_fit.to_netcdf(tmp_path / "fit.nc")
    idata = reopened(tmp_path / "fit.nc")
    assert idata.attrs["format_version"] == saved.FORMAT_VERSION
    idata.sem.attrs["format_version"] += 1
    with pytest.raises(isem.SemError, match="Upgrade"):
        isem.summary(idata)


def test_pymc_parts_ask_for_the_model_only_where_they_are_needed(holzinger, tmp_path):
    def make(centre):
        with pm.Model() as model:
            isem.cfa(
                "f =~ x4 + x5 + x6", holzinger, priors={"loading": pm.Normal.dist(pm.Normal("centre", centre, 1), 0.3)}
            )
        return model

    support.fit(make(1), 50).to_netcdf(tmp_path / "fit.nc")
    idata = reopened(tmp_path / "fit.nc")
    assert np.isfinite(isem.fit_measures(idata)["log_evidence"])
    assert isem.predict(idata).sizes["row"] == 301
    for model in (None, make(2)):
        with pytest.raises(isem.SemError, match="model="):
            isem.resample(idata, model=model)
    assert isem.resample(idata, 7, model=make(1)).posterior["centre"].shape == (2, 7)


def test_resampling_gives_the_same_distribution_and_leaves_the_fit_alone(cfa_fit):
    fresh = isem.resample(cfa_fit, 3000, random_seed=9)
    assert (fresh.posterior.sizes["draw"], cfa_fit.posterior.sizes["draw"]) == (3000, 1000)
    assert isem.compare_mcmc(fresh, cfa_fit).mean_error.abs().max() < 0.1
    assert isem.diagnostics(fresh).overall["draws"] == 6000


@pytest.mark.slow
def test_resampling_a_refined_fit_refines():
    case = support.case("posterior", "holzinger_small")
    fresh = isem.resample(support.fit(support.build(case), 5, refine=True), 1000, random_seed=0, progressbar=False)
    truth = support.keyed(case["posterior"])
    assert ((support.keyed(isem.parameter_estimates(fresh)).upper - truth.upper) / truth.sd).min() > -0.7
