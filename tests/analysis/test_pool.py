"""`pool`, against Rubin's rules, the full-information likelihood, and each data set's own answers."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.compat.stacks import make_result, result_groups
from pymc_inla_sem.fit.many import JobResult
from pymc_inla_sem.storage import saved

import support

SYNTAX = "f =~ y1 + a*y2 + y3 + y4 + y5 + y6; f ~ b*x; ab := a*b"
COUNT = 20


def imputed(frame, count, rng):
    """Proper imputations under a multivariate normal, by data augmentation. It shares no code with the package."""
    holes, values, sets = frame.isna().to_numpy(), frame.fillna(frame.mean()).to_numpy(copy=True), []
    patterns = [(gone, (holes == gone).all(axis=1)) for gone in np.unique(holes, axis=0) if gone.any()]
    for step in range(1, 6 * count + 7):
        covariance = stats.invwishart.rvs(len(values) - 1, np.cov(values.T) * (len(values) - 1), random_state=rng)
        mean = rng.multivariate_normal(values.mean(axis=0), covariance / len(values))
        precision = np.linalg.inv(covariance)
        for gone, rows in patterns:
            spread = np.linalg.inv(precision[np.ix_(gone, gone)])
            centre = mean[gone] - (values[rows][:, ~gone] - mean[~gone]) @ precision[np.ix_(~gone, gone)] @ spread
            values[np.ix_(rows, gone)] = centre + rng.standard_normal(centre.shape) @ np.linalg.cholesky(spread).T
        sets += [pd.DataFrame(values.copy(), columns=frame.columns)] * (step % 6 == 0)
    return sets[1:]


def study(rows, rng, shared=0.0):
    """Complete data, and the same with holes whose chance depends on `y1`. `shared` is misfit between y2 and y3."""
    x = rng.normal(size=rows)
    factor, extra = 0.5 * x + rng.normal(size=rows), shared * rng.normal(size=rows)
    items = {f"y{i}": 0.8 * factor + 0.7 * rng.normal(size=rows) + extra * (i in (2, 3)) for i in range(1, 7)}
    whole = pd.DataFrame(items).assign(x=x)
    is_gone = rng.uniform(size=whole.shape) < np.where(whole.y1 > 0, 0.4, 0.2)[:, None] * [0, 1, 1, 0, 1, 0, 1]
    return whole, whole.mask(is_gone)


def fits_of(sets, syntax=SYNTAX, draws=250, **options):
    return [support.fit(isem.sem(syntax, data, **options), draws, random_seed=seed) for seed, data in enumerate(sets)]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    holed = study(400, rng)[1]
    return holed, imputed(holed, COUNT, rng)


@pytest.fixture(scope="module")
def fits(data):
    return fits_of(data[1])


@pytest.fixture(scope="module")
def pooled(fits):
    return isem.pool(fits)


@pytest.mark.slow
def test_estimates_follow_rubins_rules(fits, pooled):
    tables = [support.estimates(fit).query("free > 0 or op == ':='") for fit in fits]
    means, sds = (np.array([table[name] for table in tables]) for name in ("mean", "sd"))
    rubin = np.sqrt((sds**2).mean(axis=0) + (1 + 1 / COUNT) * means.var(axis=0, ddof=1))
    found = support.estimates(pooled).loc[tables[0].index]
    np.testing.assert_allclose(found["mean"], means.mean(axis=0), rtol=1e-9)
    assert (found.sd < rubin).all() and (found.sd > 0.96 * rubin).all()
    shown = isem.diagnostics(pooled).parameters
    np.testing.assert_allclose(shown.rubin_sd, pd.Series(rubin, found.index)[shown.index], rtol=0.005)
    fractions = pd.Series(1 - (sds**2).mean(axis=0) / rubin**2, found.index)
    np.testing.assert_allclose(shown.fraction_missing, fractions[shown.index], atol=0.005)


def test_estimates_agree_with_the_full_information_likelihood(data, pooled):
    direct = support.estimates(support.fit(isem.sem(SYNTAX, data[0], missing="ml", fixed_x=False)))
    found = support.estimates(pooled).query("free > 0")
    direct = direct.loc[found.index]
    assert ((found["mean"] - direct["mean"]).abs() < 0.5 * direct.sd).all()
    assert np.abs(np.log(found.sd / direct.sd)).mean() < 0.08


@pytest.mark.parametrize(
    "figures",
    [
        lambda fit: isem.parameter_estimates(fit, standardized="all")["mean"],
        lambda fit: isem.effects(fit, "x", "y2", standardized=True)["mean"],
        lambda fit: isem.hypothesis(fit, "b > 0.4", standardized=True)["probability"],
        lambda fit: isem.r_squared(fit).mean(["chain", "draw"]),
        lambda fit: isem.implied_moments(fit)["covariance"].mean(["chain", "draw"]),
        lambda fit: isem.residuals(fit)["covariance"].mean(["chain", "draw"]),
    ],
)
def test_each_draw_has_its_own_data_sets_covariates(figures, fits):
    some = fits[:8]
    np.testing.assert_allclose(figures(isem.pool(some)), np.mean([figures(fit) for fit in some], axis=0), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "rows"), [(0.0, 600), (0.55, 3000)])
def test_indices_are_those_of_the_complete_data(shared, rows):
    rng = np.random.default_rng(1)
    whole, holed = study(rows, rng, shared)
    own = fits_of(imputed(holed, 12, rng), draws=100)
    found, complete = (isem.fit_measures(fit) for fit in (isem.pool(own), *fits_of([whole])))
    for name, tolerance in {"brmsea": 0.015, "bcfi": 0.006, "bsrmr": 0.004}.items():
        assert found[name] == pytest.approx(complete[name], abs=tolerance)
    averaged = np.mean([isem.fit_indices(fit)["brmsea"].mean() for fit in own])
    assert complete["brmsea"] > 0.07 if shared else averaged > found["brmsea"] + 0.02


def test_what_cannot_be_pooled_is_nan_with_the_reason(pooled):
    measures = isem.fit_measures(pooled, classical=True)
    assert measures[["log_evidence", "ppp", "dic", "p_d", "chisq", "aic"]].isna().all() and measures["nobs"] == 400
    assert sum('missing="ml"' in text for text in measures.attrs["notes"]) == 2
    assert isem.fit_indices(pooled).sizes == {"chain": COUNT, "draw": 500}


ANSWERED = """apa_table diagnostics effects fit_indices fit_measures hypothesis implied_moments modification_indices
parameter_estimates plot_diagram plot_effects plot_marginals plot_paths r_squared reliability residuals save_fit summary
write_report"""


def test_every_other_function_refuses_it(pooled, fits):
    calls = [
        lambda: isem.compare({"pooled": pooled, "one": fits[0]}),
        lambda: isem.compare_mcmc(pooled, fits[0]),
        lambda: isem.compare_mcmc(fits[0], pooled),
        lambda: isem.plot_compare_mcmc(fits[0], pooled),
        lambda: isem.fit_indices(fits[0], baseline=pooled),
    ]
    for function in (getattr(isem, name) for name in isem.__all__ if name not in ANSWERED.split()):
        if inspect.isfunction(function) and next(iter(inspect.signature(function).parameters)) == "idata":
            calls.append(lambda function=function: function(pooled))
    assert len(calls) > 9
    for call in calls:
        with pytest.raises(isem.SemError, match="pooled"):
            call()


@pytest.mark.slow
def test_it_saves_opens_and_is_reported(pooled, tmp_path):
    expected = str(isem.summary(pooled, standardized=True))
    again = isem.load_fit(isem.save_fit(pooled, tmp_path / "pooled.nc"))
    saved._RECENT.clear()
    assert str(isem.summary(again, standardized=True)) == expected and "20 imputed data sets" in expected
    page = isem.write_report(again, tmp_path / "report.html").read_text("utf-8")
    assert "imputed 20 times" in page and "Markov chain" not in page


def mirrored(fit):
    """As another sampler's draws, in the other mode."""
    posterior = result_groups(fit)["posterior"]
    return make_result({"posterior": posterior.assign(loading=-posterior.loading, regression=-posterior.regression)})


def test_other_samplers_draws_come_to_share_one_orientation(data):
    models = [isem.sem(SYNTAX, frame, std_lv=True) for frame in data[1][:6]]
    own = [support.fit(model, 100 + 50 * (place == 2)) for place, model in enumerate(models)]
    with pytest.raises(isem.SemError, match="model="):
        isem.pool([mirrored(fit) for fit in own])
    found = isem.pool([mirrored(fit) if place % 2 else fit for place, fit in enumerate(own)], model=models)
    assert found.posterior["loading"].equals(isem.pool(own).posterior["loading"])
    assert found.posterior["loading"].shape == (6, 200, 6) and (found.posterior["loading"] > 0).all()


def test_a_weak_first_item_does_not_turn_some_data_sets(data):
    """Its loading is clearly positive in some and clearly negative in others, so each fit points its own way."""
    sets = [frame.assign(y1=frame.y1 * (-1) ** place) for place, frame in enumerate(data[1][:4])]
    own = fits_of(sets, std_lv=True, draws=50)
    assert {np.sign(support.estimates(fit)["mean"]["f=~y4"]) for fit in own} == {-1, 1}
    with support.warned("imputations_disagree") as said:
        found = isem.pool(own)
    assert support.estimates(found).lower["f=~y4"] > 0.5 and "on f=~y1 far" in said["imputations_disagree"]


@pytest.mark.slow
def test_robust_fits_and_own_variables_are_kept(data):
    own = []
    for frame in data[1][:8]:
        with pm.Model():
            isem.sem(SYNTAX, frame, estimator="MLR", priors={"loading": pm.Normal.dist(pm.Normal("typical", 1), 0.5)})
            own.append(support.fit(None, 100))
    found = isem.pool(own)
    assert found.posterior["typical"].mean() == pytest.approx(np.mean([f.posterior["typical"].mean() for f in own]))
    np.testing.assert_array_equal(found.model_based["point"][3], own[3].model_based["point"].values.reshape(200, -1))
    assert isem.fit_measures(found)["brmsea"] < 0.05


def test_fits_that_do_not_belong_together_are_refused(data, fits, pooled):
    frame = data[1][1]
    for other, message in [
        (isem.sem(SYNTAX + "; y1 ~~ y2", frame), "parameters"),
        (isem.sem(SYNTAX.replace("a*b", "a+b"), frame), "definitions"),
        (isem.sem(SYNTAX, frame, priors={"b": "normal(0,1)"}), "priors"),
        (isem.sem(SYNTAX, frame, std_ov=True), "options"),
        (isem.sem(SYNTAX, frame[:300]), "number of rows"),
    ]:
        with pytest.raises(isem.SemError, match=f"data sets 0 and 1 differ in their .*{message}"):
            isem.pool([fits[0], support.unchecked_fit(other, 10)])
    failed = JobResult(None, "SemError: no variance.", (), 1)
    for given, message in [
        (fits[0], "at least two"),
        (fits[:1], "at least two"),
        ([pooled, fits[0]], "pooled already"),
        ([JobResult(fits[0], None, (), 0), failed], "data sets 1 failed"),
        (data[1], "Expected posterior draws"),
    ]:
        with pytest.raises(isem.SemError, match=message):
            isem.pool(given)


def test_too_few_data_sets_are_named_and_the_fits_warnings_are_kept(data, fits):
    with support.warned("few_imputations"):
        isem.pool(fits[:2])
    with support.warned("unidentified"):
        own = fits_of(data[1][:2], "f =~ y1 + y4", 50)
    findings = isem.diagnostics(isem.pool(own)).findings.set_index("code")
    assert findings.text["unidentified"].startswith("In 2 of the 2 data sets")
