import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support

DRAWS = 6000
ONE_LEVEL = "f =~ y1 + y2 + y3; g =~ y4; g ~ f + x1; y4 ~~ 0.3*y4; y1 ~~ y4"
TWO_LEVEL = "level: 1\nf =~ y1 + y2 + y3 + y4; f ~ x1\nlevel: 2\ng =~ y1 + y2 + y3; z1 ~ g + w1"


def conditional(table, unit, group):
    """Means and SDs of everything in one row or cluster, given what is observed, by dense algebra."""
    labels, mean, covariance, values = support.dense_unit(table, unit, group)
    seen = ~np.isnan(values)
    slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen])
    variance = np.diag(covariance - covariance[:, seen] @ slopes).clip(0)
    return dict(zip(labels, zip(mean + (values - mean)[seen] @ slopes, np.sqrt(variance), strict=True), strict=True))


def assert_matches(draws, mean, sd):
    assert float(draws.mean()) == pytest.approx(mean, abs=4.5 * sd / DRAWS**0.5 + 1e-9)
    assert float(draws.std()) == pytest.approx(sd, rel=0.045, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("syntax", "cluster"), [(ONE_LEVEL, None), (TWO_LEVEL, "cluster")])
def test_scores_and_imputations_match_brute_force(syntax, cluster):
    frame = support.data("twolevel_missing")
    model = isem.sem(syntax, frame, missing="ml", group="region", cluster=cluster)
    table = support.random_values(model, np.random.default_rng(0))
    idata = support.constant_draws(model, table, DRAWS)
    chosen = [*frame.cluster[frame.z1.isna()].unique()[:1], *frame.groupby("region").cluster.first()]
    new = frame[frame.cluster.isin(chosen)].groupby("cluster").head(4)
    scores, filled = (isem.predict(idata, kind, newdata=new, model=model, random_seed=0) for kind in ("lv", "ymis"))
    assert new.filter(like="y").isna().any(axis=None)

    for name, unit in new.groupby(new.cluster if cluster else new.index):
        expected = conditional(table, unit, 1 + (unit.region.iloc[0] != frame.region[0]))
        for row in unit.index:
            assert_matches(scores.sel(row=row, factor="f"), *expected["f", row])
            for item in ("y1", "y2", "y3", "y4"):
                assert_matches(filled.sel(row=row, variable=item), *expected[item, row])
        if cluster:
            above = isem.predict(idata, level=2, newdata=new, model=model, random_seed=0)
            assert_matches(above.sel(cluster=name, factor="g"), *expected["g", "between"])
            assert_matches(filled.sel(row=unit.index[0], variable="z1"), *expected["z1", "between"])


def test_fitted_values_and_predictive_draws(holzinger):
    model = isem.sem("f =~ x1 + x2 + x3; x4 ~ f + x5", holzinger, meanstructure=True)
    table = support.random_values(model, np.random.default_rng(0))
    value, idata = (table.set_index(support.row_names(table)).value, support.constant_draws(model, table, DRAWS))
    mean, sd = conditional(table, holzinger.head(1), 1)["f", 0]
    expected = value["x4~1"] + value["x4~f"] * mean + value["x4~x5"] * holzinger.x5[0]
    for kind, noise in (("ov", 0), ("ypred", value["x4~~x4"])):
        draws = isem.predict(idata, kind, newdata=holzinger.head(1), model=model, random_seed=0)
        assert_matches(draws.sel(variable="x4"), expected, np.hypot(value["x4~f"] * sd, noise**0.5))
        assert (draws.sel(variable="x5") == holzinger.x5[0]).all()


def test_means_that_were_integrated_out_are_drawn_back(holzinger):
    frame = holzinger.head(40)
    models = [isem.sem("x4 ~ x5", frame, meanstructure=means) for means in (False, True)]
    fits = [support.fit(model, 4000, refine=True) for model in models]  # exact, so that only the means differ
    without, with_means = (isem.predict(idata, "ov", random_seed=0).sel(variable="x4") for idata in fits)
    np.testing.assert_allclose(without.mean(["chain", "draw"]), with_means.mean(["chain", "draw"]), atol=0.02)
    np.testing.assert_allclose(without.std(["chain", "draw"]), with_means.std(["chain", "draw"]), rtol=0.05)


@pytest.mark.parametrize("index", [["id"], ["school"], ["school", "id"]])
def test_one_output_row_for_each_input_row_under_its_index(index):
    frame = support.data("holzinger_missing").set_index(index, drop=False).iloc[::-1]
    with support.warned("rows_dropped"):
        idata = support.unchecked_fit(isem.cfa(support.TWO_FACTORS, frame, std_ov=True), 200)
    scores = isem.predict(idata, random_seed=0)
    assert list(scores.indexes["row"]) == list(frame.index)
    assert np.isfinite(scores).all()
    position = np.flatnonzero(frame.x4.isna() & frame.x5.notna())[0]
    alone = isem.predict(idata, newdata=frame.iloc[[position]], random_seed=0)
    np.testing.assert_allclose(alone.mean(["chain", "draw"])[0], scores.mean(["chain", "draw"])[position], atol=0.12)


@pytest.mark.parametrize("levels", [1, 2])
def test_imputation_intervals_cover_withheld_values(levels):
    rng = np.random.default_rng(levels)
    whole = support.clustered_data(rng, 100, 8, between=0.9 * (levels - 1))
    frame, items = support.with_holes(whole, 0.25, rng), ["y1", "y2", "y3", "y4"]
    factor = "f =~ y1 + y2 + y3 + y4"
    syntax, cluster = (factor, None) if levels == 1 else (f"level: 1\n{factor}\nlevel: 2\n{factor}", "cluster")
    model = isem.sem(syntax, frame, missing="ml", cluster=cluster)
    draws = isem.predict(support.unchecked_fit(model, 400), "ymis", random_seed=0)
    lower, upper = draws.quantile([0.05, 0.95], ["chain", "draw"]).values
    covered = (lower < whole[items]) & (whole[items] < upper)
    assert covered.to_numpy()[frame[items].isna()].mean() == pytest.approx(0.9, abs=0.03)


def test_refusals(cfa_fit, holzinger):
    for keywords, message in [
        ({"kind": "eta"}, "kind"),
        ({"level": 2}, "level"),
        ({"newdata": holzinger.drop(columns="x3")}, "x3"),
    ]:
        with pytest.raises(isem.SemError, match=message):
            isem.predict(cfa_fit, **keywords)
    grouped = support.unchecked_fit(isem.cfa("f =~ x4 + x5 + x6", holzinger, group="school"), 5)
    with pytest.raises(isem.SemError, match="Eton"):
        isem.predict(grouped, newdata=pd.DataFrame({"x4": [1], "x5": [1], "x6": [1], "school": ["Eton"]}))
