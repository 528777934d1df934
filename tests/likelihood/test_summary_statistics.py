import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inla_sem as isem

import support

SYNTAX = "f =~ x4 + x5 + x6 + x1\nf ~ x9"


def test_one_group_gives_the_posterior_of_the_rows(holzinger):
    items = holzinger[support.ITEMS]
    lower = items.cov().where(np.tri(9, dtype=bool))
    fits = [support.fit(isem.sem(SYNTAX, items)), support.fit(isem.sem(SYNTAX, sample_cov=lower, sample_nobs=301))]
    pd.testing.assert_frame_equal(*map(isem.parameter_estimates, fits), atol=1e-5)
    pd.testing.assert_series_equal(*map(isem.fit_measures, fits), atol=1e-4)
    with pytest.raises(isem.SemError, match="rows"):
        isem.predict(fits[1])
    assert isem.predict(fits[1], newdata=items.head(2)).sizes["row"] == 2


def test_groups_give_the_posterior_of_the_rows(holzinger):
    schools = {name: rows[support.ITEMS] for name, rows in holzinger.groupby("school", sort=False)}
    given = {
        "sample_cov": {name: rows.cov() for name, rows in schools.items()},
        "sample_mean": {name: rows.mean() for name, rows in reversed(schools.items())},
        "sample_nobs": [156, 145],
    }
    models = [
        isem.sem(SYNTAX, holzinger, group="school", group_equal="loadings"),
        isem.sem(SYNTAX, group_equal="loadings", **given),
    ]
    pd.testing.assert_frame_equal(*(isem.parameter_estimates(support.unchecked_fit(m)) for m in models), atol=1e-5)
    with pytest.raises(isem.SemError, match="rows"):
        support.fit(models[1], idata_kwargs={"log_likelihood": True})


def test_replicated_moments_are_those_of_replicated_rows(holzinger):
    items = holzinger[["x1", "x2"]].head(30)
    model = isem.sem("x1 ~ 1 + x2", sample_cov=items.cov(), sample_mean=items.mean(), sample_nobs=30)
    fixed = pm.do(model, {"regression": [0.5], "variance": [2.0], "intercept": [1.0]})
    moments, spread = pm.draw(fixed["observed"], 3000, random_seed=0)[:, 0], items.x2.var(ddof=0)
    np.testing.assert_allclose(moments[:, 2, 1], spread)
    assert moments[:, 0, 0].mean() == pytest.approx(1 + 0.5 * items.x2.mean(), abs=0.02)
    assert moments[:, 1, 0].mean() == pytest.approx(0.25 * spread + 2 * 29 / 30, abs=0.04)
    assert (moments[:, 1, 1] / spread).var() == pytest.approx(2 / (30 * spread), rel=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_nobs": None}, "sample_nobs"),
        ({"sample_nobs": 1.5}, "whole number"),
        ({"sample_cov": np.eye(2)}, "DataFrame"),
        ({"sample_cov": pd.DataFrame([[1, 2], [2, 1]], columns=["a", "b"])}, "positive definite"),
        ({"meanstructure": True}, "sample_mean"),
        ({"missing": "ml"}, "rows"),
        ({"data": {"a": [1.0]}}, "not both"),
    ],
)
def test_refusals(change, message):
    given = {"sample_cov": pd.DataFrame(np.eye(2), columns=["a", "b"]), "sample_nobs": 50}
    with pytest.raises(isem.SemError, match=message):
        isem.sem("a ~ b", **{**given, **change})
