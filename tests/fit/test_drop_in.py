"""`fit_inla_sem` where `pm.sample` would stand."""

import logging
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_inla_sem as isem
from pymc_inla_sem.density import instructions
from pymc_inla_sem.runtime import threads

import support


def test_the_result_is_that_of_pm_sample(cfa_fit, cfa_nuts):
    assert type(cfa_fit) is type(cfa_nuts)
    assert set(cfa_fit.posterior.data_vars) == {name for name in cfa_nuts.posterior.data_vars if name[-2:] != "__"}
    assert cfa_fit.posterior["loading"].dims == cfa_nuts.posterior["loading"].dims
    np.testing.assert_array_equal(cfa_fit.observed_data["observed"], cfa_nuts.observed_data["observed"])
    assert cfa_fit.fit["covariance_matrix"].shape == (21, 21)
    assert cfa_fit.marginals["profile"].shape == (21, 21)


def test_arviz_reads_it(cfa_fit):
    table = az.summary(cfa_fit)
    assert len(table) == 24
    assert {"loading[visual=~x2]", "variance[x1~~x1]", "covariance[visual~~speed]"} <= set(table.index)
    assert table["r_hat"].astype(float).max() < 1.02
    az.plot_forest(cfa_fit, var_names=["loading"])
    az.plot_trace(cfa_fit, var_names=["covariance"])
    plt.close("all")


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(cfa_model, cfa_fit):
    with cfa_model, threads.serial():
        again = isem.fit_inla_sem(random_seed=1, progressbar=False, tune=5, cores=1, target_accept=0.99, step=None)
    assert again.posterior.equals(cfa_fit.posterior)
    plain = support.unchecked_fit(cfa_model).posterior
    assert support.fit(cfa_model, refine=False).posterior.equals(plain)
    assert not support.unchecked_fit(cfa_model, random_seed=2).posterior.equals(plain)


def test_output_keywords(cfa_model):
    extras = {"include_transformed": True, "log_prior": True}
    idata = support.unchecked_fit(cfa_model, 7, chains=3, var_names=["loading"], idata_kwargs=extras)
    assert idata.posterior["loading"].shape == (3, 7, 6)
    assert "variance_log__" in idata.posterior
    assert "variance" not in idata.posterior
    np.testing.assert_allclose(idata.log_prior["loading"], stats.norm(0, 10).logpdf(idata.posterior["loading"]))
    with pytest.raises(isem.SemError, match="variance"):
        isem.summary(idata)


@pytest.mark.parametrize(
    "keywords",
    [
        {"step": "metropolis"},
        {"callback": print},
        {"return_inferencedata": False},
        {"refin": True},
        {"draws": 0},
        {"marginal": "t"},
        {"grid_points": 2},
        {"var_names": ["loadings"]},
        {"initvals": {"lodaing": 1}},
        {"idata_kwargs": {"save_warmup": True}},
        {"random_seed": -1},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_refused_keywords_are_named(keywords, cfa_model):
    with pytest.raises(isem.SemError, match=next(iter(keywords))):
        support.fit(cfa_model, **keywords)


@pytest.mark.slow
def test_progress_is_shown_unless_quiet():
    """In a process of its own, since PyMC's console keeps the stream that it found on import."""
    script = (
        "import sys, pymc_inla_sem as isem; model = isem.sem('x1 ~ x2', isem.load_dataset('holzinger'));"
        "isem.fit_inla_sem(model=model, quiet=True); print('#', file=sys.stderr); isem.fit_inla_sem(model=model)"
    )
    run = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    quiet, shown = run.stdout.split("#")
    assert "Done" not in quiet
    assert "Done" in shown


@pytest.mark.parametrize("quiet", [True, False])
def test_quiet_covers_a_kernel_that_is_compiled_before_the_first_stage(quiet, holzinger, monkeypatch, caplog):
    """Ordinal items on two factors ask for theirs that early. The line stands for that of a first compilation."""
    kernel_address = instructions.kernel_address

    def announced(*arguments):
        logging.getLogger("pymc.inla_sem").info("Compiling")
        return kernel_address(*arguments)

    monkeypatch.setattr(instructions, "kernel_address", announced)
    caplog.set_level(logging.INFO, "pymc.inla_sem")
    items = holzinger[["x1", "x2", "x3", "x4", "x5", "x6"]].round().clip(2, 5)
    model = isem.cfa("f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6", items, ordered=True)
    support.fit(model, refine=False, compute_convergence_checks=False, quiet=quiet)
    assert ("Compiling" in caplog.messages) != quiet


@pytest.fixture(scope="module")
def poisson():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=[1, 0, 3])
    return model


@pytest.mark.slow
def test_a_model_with_no_sem_has_its_conjugate_posterior(poisson):
    idata = support.fit(poisson, 5000)
    assert stats.kstest(idata.posterior["rate"].values.ravel(), stats.gamma(6, scale=1 / 4).cdf).statistic < 0.02
    evidence = special.gammaln(6) - 6 * np.log(4) - np.log(6)
    assert isem.diagnostics(idata).overall["log_evidence"] == pytest.approx(evidence, abs=0.005)
    assert isem.resample(idata, 3, model=poisson).posterior["rate"].shape == (2, 3)
    with pytest.raises(isem.SemError, match="model="):
        isem.resample(idata)


def test_the_papers_switches(poisson):
    """In log(rate) the mode is log(6/4), the Laplace variance 1/6, and the variational shift -1/12."""
    for shifted in (False, True):
        idata = support.unchecked_fit(poisson, marginal="gaussian", vb_correction=shifted, grid_points=9, grid_width=3)
        assert float(idata.marginals["location"][0]) == pytest.approx(np.log(1.5) - shifted / 12, abs=0.005)
        assert float(idata.marginals["scale"][0]) == pytest.approx(6**-0.5, rel=1e-3)
        np.testing.assert_allclose(idata.marginals["scan"], np.linspace(-3, 3, 9))


@pytest.mark.slow
def test_a_backend_gives_the_same_fit(poisson):
    plain, compiled = (
        support.unchecked_fit(poisson, 50, **k) for k in ({}, {"compile_kwargs": {"mode": "FAST_COMPILE"}})
    )
    np.testing.assert_allclose(plain.posterior["rate"], compiled.posterior["rate"], rtol=1e-4)


def test_initvals_choose_the_mode():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [-20, 20], 1)
    for start in (-15.0, 15.0):
        assert float(support.fit(model, initvals={"x": start}).posterior["x"].mean()) == pytest.approx(
            start * 4 / 3, abs=0.1
        )


def test_discrete_variables_and_minibatches_are_refused():
    with pm.Model() as discrete:
        pm.Bernoulli("switch", 0.5)
    with pm.Model() as batched:
        pm.Normal("y", pm.Normal("mean"), observed=pm.Minibatch(np.arange(50.0), batch_size=5), total_size=50)
    for model, message in ((discrete, "discrete: switch"), (batched, "Minibatch"), (None, "no PyMC model")):
        with pytest.raises(isem.SemError, match=message):
            support.fit(model)


def test_a_potential_counts_as_a_prior_would(holzinger):
    with isem.sem("x1 ~ x2", holzinger) as model:
        pm.Potential("pull", -0.5 * ((model["regression"][0] - 1) / 0.05) ** 2)
    stated = isem.sem("x1 ~ prior('normal(1,0.05)')*x2", holzinger)
    means = [support.estimates(support.fit(m))["mean"]["x1~x2"] for m in (model, stated)]
    assert means[0] == pytest.approx(means[1], abs=0.002)


@pytest.mark.slow
def test_a_learnt_shrinkage_prior_agrees_with_nuts(holzinger):
    with pm.Model() as model:
        shrunk = pm.Normal.dist(0, pm.HalfNormal("spread", 0.2))
        isem.cfa(
            support.THREE_FACTORS + "\nvisual =~ a*x4 + b*x6 + c*x8\nspeed =~ d*x2 + e*x5",
            holzinger,
            priors=dict.fromkeys("abcde", shrunk),
        )
        nuts = pm.sample(1000, chains=2, nuts_sampler="nutpie", target_accept=0.9, random_seed=1, quiet=True)
    comparison = isem.compare_mcmc(support.fit(model, refine=True), nuts)
    assert "spread" in comparison.index
    assert comparison.mean_error.abs().max() < 0.2


def test_a_density_with_no_mode_is_refused_by_name():
    with pm.Model() as model:
        pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=8)
    with pytest.raises(isem.SemError, match="spread"):
        support.fit(model)


@pytest.mark.slow
def test_a_kink_at_the_mode_is_corrected_for():
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("slopes", 0, 0.1, shape=3), 1, observed=[0.3, -0.5, 0.1])
    sd = float(support.fit(model).posterior["slopes"].std())
    assert sd == pytest.approx(0.139, rel=0.2)
    assert float(support.fit(model, refine=True).posterior["slopes"].std()) == pytest.approx(0.139, rel=0.1)


@pytest.mark.slow
def test_two_thousand_parameters():
    items = support.factor_data(np.random.default_rng(0), 1500, np.linspace(1, 0.6, 667))
    model = isem.cfa("f =~ " + " + ".join(items), items, meanstructure=True)
    means = support.unchecked_fit(model, 50, grid_points=7).posterior.mean(["chain", "draw"])
    assert sum(value.type.shape[0] for value in model.value_vars) == 2001
    # So many wide priors on loadings outweigh one marker in setting the scale, so compare proportions.
    ratios = means["loading"] / np.linspace(1, 0.6, 667)[1:]
    assert np.abs(ratios / ratios.mean() - 1).max() < 0.12
    assert np.abs(means["variance"][:-1] - 0.36).max() < 0.06


ENDLESS = """
import pymc_inla_sem as isem
model = isem.cfa("f =~ x4 + x5 + x6", isem.load_dataset("holzinger"))
isem.fit_inla_sem(model=model, quiet=True)
print("ready", flush=True)
while True:
    isem.fit_inla_sem(200_000, model=model, refine=True, quiet=True)
"""


@pytest.mark.slow
def test_an_interrupt_stops_a_fit():
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", restore + ENDLESS], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_the_kernel_is_compiled_once_even_if_the_installation_is_read_only(tmp_path):
    """A file where the cache folder should be stops even root from writing there."""
    package = shutil.copytree(
        Path(isem.__file__).parent, tmp_path / "pymc_inla_sem", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "likelihood" / "kernels" / "__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "XDG_CACHE_HOME": str(tmp_path / "cache")
    }
    script = ENDLESS.split("print")[0].replace("quiet=True", "progressbar=False")
    runs = [
        subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    ]
    assert ["Compiling the numerical routines" in run.stderr for run in runs] == [True, False]


def test_a_hard_wall_truncates_the_posterior_without_a_long_run():
    with pm.Model():
        pm.Potential("wall", pm.math.switch(pm.Normal("x", 0.3, 1) > 0, 0, -np.inf))
        idata = isem.fit_inla_sem(random_seed=1, quiet=True)
    draws, truth = idata.posterior["x"].values, stats.truncnorm(-0.3, np.inf, 0.3)
    assert (draws.mean(), draws.std()) == pytest.approx((truth.mean(), truth.std()), abs=0.05)
    assert isem.diagnostics(idata).overall["refine_gradients"] < 200
