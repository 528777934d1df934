import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.comparison.against_mcmc import similarity

import support

POINTWISE = {"idata_kwargs": {"log_likelihood": True}}


def elpd(result):
    return float(result.elpd_loo if hasattr(result, "elpd_loo") else result.elpd)


@pytest.mark.parametrize("means", [False, True])
def test_loo_matches_exact_refits(means, holzinger):
    """Each refit has the means in it, so this also tests the terms of a model that integrates them out."""
    frame, exact = holzinger.head(25), 0.0
    for row in frame.index:
        refit = support.unchecked_fit(isem.sem("x4 ~ 1 + x5", frame.drop(row)), 2000)
        slope, intercept, variance = (support.draws_of(refit, name) for name in ("x4~x5", "x4~1", "x4~~x4"))
        exact += np.log(stats.norm(intercept + slope * frame.x5[row], variance**0.5).pdf(frame.x4[row]).mean())
    idata = support.unchecked_fit(isem.sem("x4 ~ x5", frame, meanstructure=means), 4000, **POINTWISE)
    assert elpd(az.loo(idata)) == pytest.approx(exact, abs=0.2)


def test_the_unit_is_the_cluster_in_two_level_models():
    frame = support.data("twolevel_unequal")
    model = isem.sem("level: 1\ny1 ~ x1\nlevel: 2\ny1 ~~ y1", frame, cluster="cluster")
    idata = support.fit(model, 5, **POINTWISE)
    terms, table = idata.log_likelihood["observed"], isem.parameter_table(model)
    assert list(terms["cluster"].values) == list(frame.cluster.unique())
    free = [support.draws_of(idata, name)[0] for name in support.row_names(table)[table.free > 0]]
    table.loc[table.free > 0, "value"] = free
    np.testing.assert_allclose(terms[0, 0], support.dense_terms(table, frame, ["x1"], cluster="cluster"))


@pytest.fixture(scope="module")
def rivals():
    frame = isem.load_dataset("holzinger")
    syntaxes = {"one": "f =~ x4 + x1 + x2 + x3 + x5 + x6", "two": support.TWO_FACTORS}
    return {name: support.unchecked_fit(isem.cfa(syntax, frame), **POINTWISE) for name, syntax in syntaxes.items()}


def test_compare_agrees_with_arviz(rivals):
    table = isem.compare(rivals, indices=["bcfi"])
    assert list(table.index) == list(az.compare(rivals).index) == ["two", "one"]
    assert table.log_bayes_factor["one"] == pytest.approx(table.log_evidence["one"] - table.log_evidence["two"])
    assert table.bcfi["two"] > 0.95 > table.bcfi["one"]
    for name, idata in rivals.items():
        terms = idata.log_likelihood["observed"].values.reshape(2000, -1)
        assert table.elpd_loo[name] == pytest.approx(elpd(az.loo(idata)), abs=0.05)
        assert table.elpd_waic[name] == pytest.approx((special.logsumexp(terms, 0, 1 / 2000) - terms.var(axis=0)).sum())


def test_arviz_finds_the_sensitive_prior(holzinger):
    model = isem.sem("x1 ~ prior('normal(0,0.03)')*x2; x4 ~ x5; x1 ~~ 0*x4", holzinger)
    idata = support.fit(model, idata_kwargs={"log_likelihood": True, "log_prior": True})
    sensitivity = az.psense(idata, group="prior") if hasattr(az, "psense") else az.psens(idata, component="prior")
    assert float(sensitivity["regression"][0]) > 0.1 > float(sensitivity["regression"][1])


@pytest.mark.parametrize(
    ("syntax", "change", "options", "message"),
    [
        ("x1 ~ x2", lambda d: d.head(300), {}, r"different rows \(301 and 300\)"),
        ("x1 ~ x2", lambda d: d.assign(x1=d.x1 * 2), {}, "data differ"),
        ("x3 ~ x2", lambda d: d, {}, "variables x1, x3"),
        ("x1 ~ x2", lambda d: d, {"fixed_x": False}, "x2 as fixed covariates"),
        ("x1 ~ x2", lambda d: d, {"meanstructure": True}, "treat the means"),
    ],
)
def test_what_is_not_comparable_is_refused(syntax, change, options, message, holzinger):
    models = {"a": isem.sem("x1 ~ x2", holzinger), "b": isem.sem(syntax, change(holzinger), **options)}
    with pytest.raises(isem.SemError, match=message):
        isem.compare({name: support.unchecked_fit(model, 20) for name, model in models.items()})


def test_loo_compares_models_with_and_without_means(holzinger):
    models = {"without": isem.sem("x1 ~ x2", holzinger), "with": isem.sem("x1 ~ 1 + x2", holzinger[::-1])}
    table = isem.compare({name: support.fit(model) for name, model in models.items()}, evidence=False)
    assert "log_evidence" not in table
    assert np.ptp(table.elpd_loo) < 0.3


@pytest.mark.parametrize("shift", [0, 1, 3, 30])
def test_similarity_is_that_of_the_densities(shift):
    grid, rng = np.linspace(-8, 40, 20_000), np.random.default_rng(0)
    first, second = stats.norm.pdf(grid), stats.norm.pdf(grid, shift)
    divergence = np.trapezoid(special.rel_entr(first, (first + second) / 2 + 1e-300), grid)
    found = similarity(np.exp(rng.normal(size=20_000)), np.exp(rng.normal(shift, size=20_000)))
    assert found == pytest.approx(100 * (1 - divergence / np.log(2)), abs=1.5)


def test_loo_from_a_single_draw_is_marked_unreliable(cfa_model):
    assert isem.compare({"model": support.unchecked_fit(cfa_model, 1, chains=1)}).pareto_k_bad.item() == 301
