"""Scores, imputations, probabilities, replicates and reliability, against quadrature and simulation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_inla_sem as isem

import ordinal_support as ordinal
from ordinal_support import mean_of, predicted

GRID = np.linspace(-9, 9, 1801)


def chances(loading, thresholds):
    """Over the grid and the categories."""
    return np.diff(stats.norm.cdf(np.array([-np.inf, *thresholds, np.inf]) - loading * GRID[:, None]), axis=1)


def posterior_on_grid(row, loadings, thresholds, mean=0.0, sd=1.0):
    weights = stats.norm.pdf(GRID, mean, sd)
    for code, loading in zip(row, loadings, strict=False):
        weights = weights * (1 if np.isnan(code) else chances(loading, thresholds)[:, int(code)])
    return weights / weights.sum()


def assert_same_moments(draws, weights, tolerance=0.07):
    mean = weights @ GRID
    sd = np.sqrt(weights @ (GRID - mean) ** 2)
    assert abs(draws.mean() - mean) < tolerance * sd
    assert abs(draws.std() - sd) < tolerance * sd


@pytest.mark.parametrize(
    ("loadings", "thresholds"),
    [([2.5] * 20, [3.0]), ([1.0, 3.0, -1.5, 0.5, 2.0], [-2.0, -0.5, 0.0, 2.0])],
    ids=["symptoms", "likert"],
)
def test_scores_against_quadrature(loadings, thresholds):
    count = len(loadings)
    frame = ordinal.items(np.random.default_rng(0), 400, loadings, thresholds)
    model = isem.cfa(ordinal.one_factor(count), frame, ordered=True, std_lv=True)
    top, some = len(thresholds), np.arange(count) % 3
    rows = np.array([some * 0, some * 0 + top, some == 1, np.where(some, np.nan, 1), some * np.nan], dtype=float)
    idata = ordinal.draws_at(model, ordinal.item_values(loadings, thresholds), 5000)
    scores = predicted(idata, "lv", newdata=pd.DataFrame(rows, columns=frame.columns), model=model)
    for draws, row in zip(scores.values[0, :, :, 0].T, rows, strict=True):
        assert_same_moments(draws, posterior_on_grid(row, loadings, thresholds))

    summarised = isem.factor_scores(idata, newdata=pd.DataFrame([*rows, rows[0]], columns=frame.columns), model=model)
    weights = np.array([posterior_on_grid(row, loadings, thresholds) for row in rows])
    mean, sd = weights @ GRID, np.sqrt(weights @ GRID**2 - (weights @ GRID) ** 2)
    np.testing.assert_allclose(summarised[:-1], np.column_stack([mean, sd]), atol=0.02)
    assert list(summarised.iloc[-1]) == list(summarised.iloc[0])


def test_each_score_follows_its_own_draw_of_the_parameters():
    frame = ordinal.items(np.random.default_rng(0), 200, [1.0] * 6, [1.0])
    model = isem.cfa(ordinal.one_factor(6), frame, ordered=True, std_lv=True)
    settings = [([1.0] * 6, [1.0]), ([2.0] * 6, [0.0])]
    first, second = (ordinal.item_values(*setting) for setting in settings)
    idata = ordinal.draws_at(model, {name: np.tile([first[name], second[name]], 4000) for name in first}, 8000)
    rows = pd.DataFrame([[0] * 6, [1, 0, 1, 0, 0, 0]], columns=frame.columns)
    scores = predicted(idata, "lv", newdata=rows, model=model).values[0, :, :, 0]
    for turn, setting in enumerate(settings):
        for draws, row in zip(scores[turn::2].T, rows.to_numpy(), strict=True):
            assert_same_moments(draws, posterior_on_grid(row, *setting))


def test_one_new_row_is_scored_with_its_latent_mean_and_its_continuous_indicator():
    rng, loadings, thresholds = np.random.default_rng(1), [1.0, 1.5, 0.7], [-0.5, 1.0]
    frame = ordinal.items(rng, 200, loadings, thresholds).assign(z=rng.normal(size=200), x=rng.normal(size=200))
    model = isem.sem("f =~ y1 + y2 + y3 + z; f ~ x + 1.5*1", frame, ordered=ordinal.names(3))
    values = ordinal.item_values(loadings, thresholds) | {"f=~z": 0.5, "z~~z": 1, "z~1": 3, "f~x": 0.4, "f~~f": 2}
    row = pd.DataFrame({"y1": [2], "y2": [1], "y3": [2], "z": [4.2], "x": [-1.0]})
    scores = predicted(ordinal.draws_at(model, values, 4000), "lv", newdata=row, model=model)
    weights = posterior_on_grid([2, 1, 2], loadings, thresholds, 1.1, 2**0.5) * stats.norm.pdf(4.2, 3 + 0.5 * GRID)
    assert_same_moments(scores.values.ravel(), weights / weights.sum())


def test_imputations_probabilities_and_fitted_values_are_in_the_categories_of_the_data():
    loadings, thresholds, labels = [1.0, 1.5, 0.7], [-0.5, 1.0], np.array([1, 2, 5])
    frame = ordinal.items(np.random.default_rng(2), 200, loadings, thresholds).map(labels.__getitem__)
    model = isem.cfa(ordinal.one_factor(3), frame, ordered=True, std_lv=True)
    idata = ordinal.draws_at(model, ordinal.item_values(loadings, thresholds), 6000)
    row = pd.DataFrame({"y1": [5], "y2": [np.nan], "y3": [2]})
    expected = posterior_on_grid([2, np.nan, 1], loadings, thresholds) @ chances(1.5, thresholds)
    found = {kind: predicted(idata, kind, newdata=row, model=model) for kind in ("ymis", "ypred", "ov", "probability")}
    assert (found["ymis"].sel(variable=["y1", "y3"]) == [5, 2]).all()
    for kind in ("ymis", "ypred"):
        shares = (found[kind].sel(variable="y2").values.ravel()[:, None] == labels).mean(axis=0)
        np.testing.assert_allclose(shares, expected, atol=0.025)
    assert list(found["probability"].category) == [1, 2, 5]
    np.testing.assert_allclose(found["probability"].sum("category"), 1)
    np.testing.assert_allclose(mean_of(found["probability"]).sel(variable="y2")[0], expected, atol=0.015)
    assert mean_of(found["ov"]).sel(variable="y2").item() == pytest.approx(expected @ labels, abs=0.05)


def test_probabilities_of_a_probit_regression():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=50), "y": pd.Categorical.from_codes([0, 1] * 25, ["no", "yes"], True)})
    model = isem.sem("y ~ x", frame)
    found = predicted(ordinal.draws_at(model, {"y~x": 0.8, "y|t1": 0.3}), "probability", model=model)
    np.testing.assert_allclose(found.sel(category="yes").values.ravel(), stats.norm.cdf(0.8 * frame.x - 0.3))


def test_a_variable_that_a_group_lacks_has_no_probabilities_there():
    frame = pd.DataFrame(
        {"x": np.arange(40.0) % 7, "y": np.arange(40) % 2, "z": np.arange(40) % 3, "g": np.arange(40) // 20}
    )
    model = isem.sem("group: 1\ny ~ x\ngroup: 2\nz ~ x", frame, ordered=["y", "z"], group="g", group_label=["0", "1"])
    idata = ordinal.draws_at(model, {"y~x": 0, "y|t1": 0, "z~x.g2": 0, "z|t1.g2": 0, "z|t2.g2": 9})
    found = predicted(idata, "probability", model=model).values[0, 0, [0, -1]]
    half, none = [0.5, 0.5, 0], [np.nan] * 3
    np.testing.assert_allclose(found, [[half, none], [none, half]], atol=1e-12)


@pytest.mark.slow
def test_replicates_have_the_models_pattern_shares_and_the_holes_of_the_data():
    loadings, thresholds = [1.0, 1.5, 0.7], [0.5]
    frame = ordinal.items(np.random.default_rng(4), 500, loadings, thresholds).astype(float) + 1
    frame.loc[:9, "y3"] = np.nan
    model = isem.cfa(ordinal.one_factor(3), frame, ordered=True, std_lv=True, missing="ml")
    likelihood = ordinal.likelihood_of(model)
    point, rng = np.array([*loadings, *thresholds * 3]), np.random.default_rng(0)
    drawn = np.array([likelihood.simulate(point, rng) for _ in range(60)])
    assert (np.isnan(drawn) == frame.isna().to_numpy()).all()
    both = posterior_on_grid([], [], []) @ (chances(1.0, thresholds)[:, 1] * chances(1.5, thresholds)[:, 1])
    assert np.mean((drawn[..., :2] == 2).all(axis=2)) == pytest.approx(both, abs=0.008)
    prior = pm.sample_prior_predictive(20, model=model, random_seed=1).prior_predictive["observed"].values
    assert set(np.unique(prior[~np.isnan(prior)])) == {1, 2}


@pytest.mark.parametrize("thresholds", [[2.0], [-1.5, 0.0, 0.3, 2.0]], ids=["lopsided", "likert"])
def test_omega_is_the_reliability_of_the_simulated_sum_score(thresholds):
    rng, loadings, rows = np.random.default_rng(5), [3.0, 2.0, 1.0, 2.5], 100_000
    factor = rng.normal(size=rows)
    forms = [
        ordinal.items(rng, rows, loadings, thresholds, factor).assign(z=0.3 * factor + 0.5 * rng.normal(size=rows))
        for _ in range(2)
    ]
    model = isem.cfa(ordinal.one_factor(4) + " + z", forms[0], ordered=ordinal.names(4), std_lv=True)
    idata = ordinal.draws_at(model, ordinal.item_values(loadings, thresholds) | {"f=~z": 0.3, "z~~z": 0.25, "z~1": 0})
    retest = np.corrcoef([form.sum(axis=1) for form in forms])[0, 1]
    assert isem.reliability(idata, model=model).item() == pytest.approx(retest, abs=0.004)
    alpha = 5 / 4 * (1 - forms[0].var().sum() / forms[0].sum(axis=1).var())
    assert isem.reliability(idata, kind="alpha", model=model).item() == pytest.approx(alpha, abs=0.004)


def test_item_curves_are_the_normal_ogive():
    frame = ordinal.items(np.random.default_rng(6), 100, [1.0] * 3, [0.5])
    model = isem.cfa(ordinal.one_factor(3), frame, ordered=True)
    idata = ordinal.draws_at(model, ordinal.item_values([1.0, 0.6, 1.0], [0.5]) | {"f~~f": 4.0})
    panel, information = isem.plot_items(idata, "y2", model=model).axes
    grid, yes = panel.lines[1].get_data()
    z = 1.2 * grid - 0.5
    np.testing.assert_allclose(yes, stats.norm.cdf(z))
    expected = (1.2 * stats.norm.pdf(z)) ** 2 / (stats.norm.cdf(z) * stats.norm.sf(z))
    np.testing.assert_allclose(information.lines[0].get_ydata(), expected)
    with pytest.raises(isem.SemError, match="Did you mean 'y2'"):
        isem.plot_items(idata, "Y2", model=model)
