"""`factor_scores` against dense algebra, and what `predict` refuses."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.prediction import predict as prediction
from pymc_inla_sem.analysis.prediction import scores

import support

ONE_LEVEL = "f =~ y1 + y2 + y3; g =~ y4; g ~ f + x1; y4 ~~ 0.3*y4; y1 ~~ y4"
TWO_LEVEL = "level: 1\nf =~ y1 + y2 + y3 + y4; f ~ x1\nlevel: 2\ng =~ y1 + y2 + y3; z1 ~ g + w1"


def mixture(tables, unit, group, label):
    """The mean and SD of one element of a row or cluster, over equally likely parameters."""
    means, variances = [], []
    for table in tables:
        labels, mean, covariance, values = support.dense_unit(table, unit, group)
        seen, place = ~np.isnan(values), labels.index(label)
        slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen, place])
        means.append(mean[place] + (values - mean)[seen] @ slopes)
        variances.append(covariance[place, place] - covariance[place, seen] @ slopes)
    return pytest.approx([np.mean(means), np.sqrt(np.mean(variances) + np.var(means))], abs=1e-8)


@pytest.mark.parametrize(("syntax", "cluster"), [(ONE_LEVEL, None), (TWO_LEVEL, "cluster")])
def test_means_and_sds_are_those_of_the_mixture_over_draws(syntax, cluster, monkeypatch):
    monkeypatch.setattr(scores, "_ROWS_AT_ONCE", 7)
    frame = support.data("twolevel_missing")
    model = isem.sem(syntax, frame, missing="ml", group="region", cluster=cluster)
    tables = [support.random_values(model, np.random.default_rng(seed)) for seed in range(2)]
    both = xr.concat([support.constant_draws(model, table).posterior.to_dataset() for table in tables], "draw")
    idata = support.result_from(both.assign_coords(draw=[0, 1]).data_vars)
    chosen = [*frame.cluster[frame.z1.isna()].unique()[:1], *frame.groupby("region").cluster.first()]
    new = frame[frame.cluster.isin(chosen)].groupby("cluster").head(4).sample(frac=1, random_state=0)
    found = isem.factor_scores(idata, newdata=new, model=model)
    assert found.index.equals(new.index)
    assert list(found) == (["f", "f_sd"] if cluster else ["f", "g", "f_sd", "g_sd"])

    for name, unit in new.groupby(new.cluster if cluster else new.index):
        group = 1 + (unit.region.iloc[0] != frame.region[0])
        for row in unit.index:
            assert found.loc[row, ["f", "f_sd"]].tolist() == mixture(tables, unit, group, ("f", row))
        if cluster:
            above = isem.factor_scores(idata, level=2, newdata=new, model=model)
            assert above.loc[name].tolist() == mixture(tables, unit, group, ("g", "between"))


def test_they_summarize_the_draws_of_predict(cfa_fit):
    found, draws = isem.factor_scores(cfa_fit), isem.predict(cfa_fit, random_seed=0)
    np.testing.assert_allclose(found.iloc[:, :3], draws.mean(["chain", "draw"]), atol=0.06)
    np.testing.assert_allclose(found.iloc[:, 3:], draws.std(["chain", "draw"]), rtol=0.09)
    pd.testing.assert_frame_equal(found, isem.factor_scores(cfa_fit))


def test_memory_does_not_hold_draws_by_rows(cfa_fit, holzinger):
    new = holzinger[support.ITEMS].sample(12_000, replace=True, random_state=0)
    new.iloc[:9000] += np.random.default_rng(0).normal(0, 1e-4, (9000, 9))
    tracemalloc.start()
    found = isem.factor_scores(cfa_fit, newdata=new, progressbar=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6  # the draws would take 576 MB
    np.testing.assert_allclose(found, isem.factor_scores(cfa_fit).loc[new.index], atol=0.02)


def test_refusals(cfa_fit, holzinger, monkeypatch):
    with pytest.raises(isem.SemError, match="ordered="):
        isem.predict(cfa_fit, "probability")
    with pytest.raises(isem.SemError, match="level"):
        isem.factor_scores(cfa_fit, level=2)
    model = isem.sem("x1 ~ x2", holzinger)
    idata = support.constant_draws(model, support.random_values(model, np.random.default_rng(0)))
    with pytest.raises(isem.SemError, match="no latent variable"):
        isem.factor_scores(idata, model=model)
    monkeypatch.setattr(prediction, "usable_memory", lambda: 10**7)
    with pytest.raises(isem.SemError, match="factor_scores"):
        isem.predict(cfa_fit)
