"""Everything after an ordinal fit: its measures, its comparisons, saving, and the faults that other packages had."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.checks.identification import unidentified
from pymc_inla_sem.storage import saved

import ordinal_support as ordinal
import support
from ordinal_support import mean_of, predicted

WORDS = ["never", "some days", "most days", "always"]
ITEMS = ["m1", "m2", "m3"]


def quick_fit(model, draws=300, **keywords):
    return support.unchecked_fit(model, draws, refine=False, **keywords)


@pytest.fixture(scope="module")
def clinic():
    frame = support.data("clinic")[:240]
    worded = pd.Categorical.from_codes(frame.m1, WORDS, ordered=True)
    return frame.assign(m1=worded, m3=(frame.m3 + 1).mask(frame.index % 9 == 0))


@pytest.fixture(scope="module")
def model(clinic):
    """Text and numeric categories, a continuous indicator, a covariate, holes, and groups in mixed order."""
    syntax, equal = "mood =~ score + m1 + m2 + m3; mood ~ age", ["thresholds", "loadings", "intercepts", "residuals"]
    shuffled = clinic.sample(frac=1, random_state=0)
    return isem.sem(syntax, shuffled, ordered=ITEMS, group="site", missing="ml", group_equal=equal)


@pytest.fixture(scope="module")
def fit(model):
    return quick_fit(model, 150, idata_kwargs={"log_likelihood": True})


@pytest.mark.slow
def test_a_true_model_is_not_called_poor(fit):
    measures = isem.fit_measures(fit)
    assert 0.1 < measures["ppp"] < 0.9
    assert measures["bsrmr"] < 0.08
    assert measures["p_d"] == pytest.approx(measures["npar"], rel=0.25)
    assert measures["brmsea"] < 0.04 and min(measures["bcfi"], measures["btli"]) > 0.98
    assert "some days" in " ".join(isem.summary(fit).split())


def test_standardised_thresholds_among_mixed_items_are_near_the_normal_quantiles(fit, clinic):
    found = support.estimates(fit, standardized="all")["mean"][["m2|t1", "m2|t2", "m2|t3"]]
    shares = clinic.m2.value_counts(normalize=True).sort_index().cumsum()[:-1]
    np.testing.assert_allclose(found, stats.norm.ppf(shares), atol=0.15)


def test_each_rows_likelihood_and_score_are_in_its_place(fit, model):
    likelihood = ordinal.likelihood_of(model)
    point = np.concatenate([fit.posterior[kind].values[0, 0] for kind in likelihood.table.free_by_kind])
    terms = fit.log_likelihood["observed"][0, 0]
    table = isem.parameter_table(model).query("op != ':='")
    table.loc[likelihood.table.free_rows, "value"] = point
    assert float(terms.sum()) == pytest.approx(isem.loglik(model, table), abs=1e-6)

    value = dict(zip(support.row_names(table), table.value, strict=True))
    for label in (0, 1, 239):
        assert float(terms.sel(row=label)) == pytest.approx(by_quadrature(value, label), abs=1e-3)

    step = 1e-5 * np.random.default_rng(0).normal(size=len(point))
    ahead, behind = likelihood.pointwise(np.array([point + step, point - step]), cases=slice(50, 90))
    np.testing.assert_allclose(likelihood.case_scores(point, slice(50, 90)) @ step, (ahead - behind) / 2, atol=1e-7)
    weights = np.arange(240.0) // 50 == 1
    gradient = likelihood.weighted_gradient(point, weights.astype(float))
    np.testing.assert_allclose(gradient, likelihood.case_scores(point, slice(50, 100)).sum(axis=0), atol=1e-4)


def by_quadrature(values, label):
    frame = support.data("clinic")[:240]
    row, first = frame.loc[label], frame.sample(frac=1, random_state=0).site.iloc[0]
    value = {name.removesuffix(".g2"): x for name, x in values.items() if name.endswith(".g2") == (row.site != first)}
    grid, width = np.linspace(-10, 10, 2001, retstep=True)
    terms = stats.norm.pdf(grid, value["mood~1"] + value["mood~age"] * row.age, value["mood~~mood"] ** 0.5)
    terms *= stats.norm.pdf(row.score, value["score~1"] + grid, value["score~~score"] ** 0.5)
    for item in ITEMS if label % 9 else ITEMS[:2]:
        walls = np.array([-np.inf, *(value[f"{item}|t{k}"] for k in (1, 2, 3)), np.inf])[row[item] : row[item] + 2]
        terms *= np.diff(stats.norm.cdf(walls[:, None] - value[f"mood=~{item}"] * grid), axis=0)[0]
    return np.log(terms.sum() * width)


def digest(idata):
    row = pd.DataFrame({"m1": ["always"], "m2": [1], "m3": [np.nan], "score": [3.0], "age": [0.0], "site": ["south"]})
    results = [
        isem.parameter_estimates(idata, standardized="all")["mean"],
        isem.fit_measures(idata),
        isem.residuals(idata)["covariance"],
        isem.implied_moments(idata, latent=True)["mean"],
        isem.r_squared(idata),
        isem.reliability(idata),
        isem.factor_scores(idata, newdata=row),
        isem.parameter_estimates(isem.resample(idata, 20, random_seed=0))["mean"],
        *(predicted(idata, kind, newdata=row) for kind in ("lv", "ov", "ypred", "ymis", "probability")),
    ]
    return [float(np.nansum(np.abs(values))) for values in results], str(isem.summary(idata))


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_results(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    figures, report = digest(fit)
    saved._RECENT.clear()
    again = digest(az.from_netcdf(tmp_path / "fit.nc"))
    assert min(figures) > 0
    np.testing.assert_allclose(again[0], figures)
    assert again[1] == report


@pytest.mark.slow
def test_replicates_are_in_the_categories_of_the_data(fit, model, clinic):
    drawn = pm.sample_posterior_predictive(fit, model=model, random_seed=1, progressbar=False).posterior_predictive
    for item, real in {"m1": clinic.m1.cat.codes, "m3": clinic.m3.dropna()}.items():
        values = pd.Series(drawn["observed"].sel(observed_variable=item).values.ravel())
        shares = values.value_counts(normalize=True) - real.value_counts(normalize=True)
        assert shares.abs().max(skipna=False) < 0.03


def test_new_observations_must_be_known_categories(model):
    likelihood = ordinal.likelihood_of(model)
    column, values = likelihood.observations.outcomes.index("m3"), likelihood.observations.values.copy()
    values[:, column] = 5 - values[:, column]
    np.testing.assert_array_equal(likelihood.observing(values).observations.values, values)
    values[:, column] -= 1
    with pytest.raises(isem.SemError, match="'m3' include 0, but its categories are 1, 2, 3, 4"):
        likelihood.observing(values)


def test_an_unseen_category_in_new_rows_is_refused(fit, clinic):
    with pytest.raises(isem.SemError, match="m2"):
        isem.predict(fit, newdata=clinic[:1].assign(m2=7))


def test_ordinal_and_continuous_fits_of_the_same_items_are_not_compared():
    frame = ordinal.items(np.random.default_rng(0), 200, [1.0] * 3, [0.0])
    fits = {
        str(kind): quick_fit(isem.cfa(ordinal.one_factor(3), frame, ordered=kind, meanstructure=True))
        for kind in (True, None)
    }
    with pytest.raises(isem.SemError, match="ordinal"):
        isem.compare(fits)


def test_two_rare_items_that_are_never_endorsed_together_are_fitted():
    frame = ordinal.items(np.random.default_rng(1), 400, [1.0] * 5, [0.3])
    rare = ordinal.items(np.random.default_rng(1), 400, [1.0] * 5, [2.7])
    frame = frame.assign(y4=rare.y4, y5=rare.y5 * (1 - rare.y4))
    idata = support.fit(isem.cfa(ordinal.one_factor(5), frame, ordered=True, std_lv=True), 300)
    measures = isem.fit_measures(idata)
    assert measures["ppp"] > 0.1
    assert measures["bsrmr"] < 0.15
    assert 0.3 < mean_of(isem.reliability(idata)).item() < 0.8


def test_ppp_finds_a_second_factor():
    rng = np.random.default_rng(2)
    factors = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 600).T
    halves = [ordinal.items(rng, 600, [1.2] * 3, [0.5], factor) for factor in factors]
    frame = pd.concat(halves, axis=1).set_axis(ordinal.names(6), axis=1)
    assert isem.fit_measures(quick_fit(isem.cfa(ordinal.one_factor(6), frame, ordered=True, std_lv=True)))["ppp"] < 0.02


def test_at_the_true_values_the_check_is_a_calibrated_test():
    """With a lopsided covariate, a continuous indicator, and holes that depend on the answers."""
    rng, loadings, thresholds, found = np.random.default_rng(3), [1.0, 1.3, 0.8], [0.0, 1.2], []
    values = ordinal.item_values(loadings, thresholds) | {"f~x": 2.0, "f=~z": 1.0, "z~~z": 1.0, "z~1": 0.0}
    for _ in range(20):
        x = rng.uniform(size=500) < 0.2
        factor = 2 * x + rng.normal(size=500)
        frame = ordinal.items(rng, 500, loadings, thresholds, factor).assign(x=x * 1.0, z=factor + rng.normal(size=500))
        frame["y2"] = frame.y2.mask((frame.y1 == 2) & (rng.uniform(size=500) < 0.6))
        model = isem.sem("f =~ y1 + y2 + y3 + z; f ~ x", frame, ordered=ordinal.names(3), std_lv=True, missing="ml")
        likelihood = ordinal.likelihood_of(model)
        point = [values[likelihood.table.rows[i].name] for i in likelihood.table.free_rows]
        found.append(likelihood.predictive_p_value(np.tile(point, (60, 1)), None, rng, False))
    assert stats.kstest(found, "uniform").pvalue > 0.02


@pytest.mark.parametrize(
    ("syntax", "expected"),
    [("f =~ m1 + m2 + m3", []), ("f =~ m1 + m2 + m3; m3 ~ NA*1", ["m3~1", "m3|t1", "m3|t2", "m3|t3"])],
)
def test_identification(syntax, expected):
    sem = isem.cfa(syntax, support.data("clinic"), ordered=True)["observed"].owner.op.law.sem
    assert [sem.coordinates.name(index) for index in unidentified(sem)] == expected


def test_a_weighted_fit_has_indices_but_no_ppp(clinic):
    weighted = clinic.assign(w=1.0 + clinic.index % 2)
    fit = quick_fit(isem.cfa("mood =~ m1 + m2 + m3", weighted, ordered=True, missing="ml", sampling_weights="w"), 100)
    with support.warned("pseudo_likelihood"):
        row = isem.compare({"a": fit}, indices="bsrmr").loc["a"]
    assert np.isfinite(row["bsrmr"])
    assert np.isnan(row["ppp"])


def test_predictions_say_which_words_their_numbers_stand_for(clinic):
    data = clinic.assign(m1=clinic.m1.cat.set_categories(["not asked", *WORDS], ordered=True))
    fit = quick_fit(isem.cfa("mood =~ m1 + m2 + m3", data, ordered=True, missing="ml"), 50)
    imputed = isem.predict(fit, "ymis")
    words = np.array(imputed.attrs["categories_m1"])[imputed.sel(variable="m1").values[0, 0].astype(int)]
    assert words.tolist() == data.m1.tolist()
    assert "has 'not asked' in 'm1'" in " ".join(isem.summary(fit).split())
