import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.fit_indices.deviance import independence_deviance
from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.reports.fit_figures import fit_figures

import support

# From lavaan 0.6-14: SRMR, and the chi-square and degrees of freedom of the baseline.
LAVAAN = [
    ("cfa_marker", 0.0652, 918.8516, 36),
    ("groups_scalar_partial", 0.0726, 957.7691, 72),
    ("fiml_groups", 0.0671, 522.8025, 30),
    ("mimic_random_x", 0.0183, 125.9229, 12),
    ("mimic_fixed_x", 0.0453, 705.4594, 27),
    ("groups_growth", 0.055, 768.0845, 18),
    ("twolevel_cfa", 0.0111, 1014.6429, 12),
    ("twolevel_one_level_outcomes", 0.0254, 1034.6049, 12),
]
FACTOR = "f =~ y1 + y2 + y3 + y4 + y5 + y6"
BOTH_LEVELS = f"level: 1\n{FACTOR}\nlevel: 2\n{FACTOR}"


@pytest.mark.parametrize(("name", "srmr", "chi_square", "df"), LAVAAN)
def test_srmr_and_the_baseline_are_lavaans(name, srmr, chi_square, df):
    case = support.case("lavaan", name)
    model, table = support.build(case), pd.DataFrame(case["table"]).query("op != ':='").fillna({"rhs": ""})
    idata = support.constant_draws(model, table.assign(value=table.est), 4000)
    assert float(isem.fit_indices(idata, model=model)["bsrmr"].mean()) == pytest.approx(srmr, abs=3e-4)
    baseline = independence_deviance(require_fitted(idata, model), np.random.default_rng(0))
    assert baseline.chi_squares.mean() - baseline.p_d == pytest.approx(chi_square, abs=0.4)
    assert baseline.moments - baseline.p_d == df


def test_the_spread_of_a_small_samples_posterior_is_not_taken_for_misfit():
    draws = isem.fit_indices(support.unchecked_fit(support.build(support.case("lavaan", "political_democracy"))))[
        "bsrmr"
    ]
    assert float(draws.mean()) == pytest.approx(0.056, abs=0.01)
    assert draws.quantile(0.025) < 0.056 < draws.quantile(0.975)


def two_levels(seed, clusters, sizes, within, between):
    """Two factors at each level, which correlate 1 less `within` or `between`."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(clusters), rng.choice(sizes, clusters))

    def level(count, gap):
        factors = rng.normal(size=(count, 2))
        factors[:, 1] = (1 - gap) * factors[:, 0] + np.sqrt(1 - (1 - gap) ** 2) * factors[:, 1]
        return 0.8 * factors[:, [0, 0, 0, 1, 1, 1]] + 0.6 * rng.normal(size=(count, 6))

    values = level(len(ids), within) + 0.6 * level(clusters, between)[ids]
    return pd.DataFrame(values, columns=[f"y{i}" for i in range(1, 7)]).assign(cluster=ids)


@pytest.mark.parametrize(
    ("design", "wrong", "rmsea", "cfi"),
    [((0, 100, [5, 10, 20, 30], 0.0, 1.0), 2, 0.356, 0.482), ((1, 200, [2, 3, 4], 0.4, 0.0), 1, 0.256, 0.780)],
)
def test_misfit_shows_at_its_own_level_alone(design, wrong, rmsea, cfi):
    """The figures are lavaan's, for the model with the other level saturated."""
    idata = support.unchecked_fit(isem.sem(BOTH_LEVELS, two_levels(*design), cluster="cluster"), 200, refine=False)
    poor, sound = isem.fit_measures(idata, level=wrong), isem.fit_indices(idata, level=3 - wrong).mean()
    assert poor["brmsea"] == pytest.approx(rmsea, rel=0.05) and poor["bcfi"] == pytest.approx(cfi, abs=0.04)
    assert poor["bsrmr"] > 0.1 and sound["brmsea"] < 0.03 and sound["bcfi"] > 0.97
    assert fit_figures(require_fitted(idata, None)).levels[wrong]["brmsea"].mean == pytest.approx(poor["brmsea"])


def test_a_saturated_level_has_no_brmsea():
    model = isem.sem(
        "level: 1\nf =~ y1 + a*y2 + a*y3\nlevel: 2\nf =~ y1 + y2 + y3", two_levels(0, 60, [6], 0, 0), cluster="cluster"
    )
    idata = support.unchecked_fit(model, 100, refine=False)
    between = isem.fit_measures(idata, level=2)
    assert np.isnan(between["brmsea"]) and "level 2 is saturated" in between.attrs["notes"][0]
    assert "60 clusters" in between.attrs["notes"][1]
    assert isem.fit_measures(idata, level=1)["brmsea"] < 0.1


def test_levels_are_checked(cfa_fit):
    assert isem.fit_indices(cfa_fit, level=1).equals(isem.fit_indices(cfa_fit))
    for level in (2, 3, "between"):
        with pytest.raises(isem.SemError, match="level"):
            isem.fit_measures(cfa_fit, level=level)


@pytest.mark.parametrize("rows", [15, 30])
@pytest.mark.parametrize("priors", [{}, {"loading": "normal(1,2)"}])
def test_a_saturated_model_of_few_rows_has_no_brmsea(rows, priors, holzinger):
    idata = support.unchecked_fit(isem.cfa("f =~ x4 + x5 + x6", holzinger.head(rows), priors=priors), 300)
    found = isem.fit_measures(idata)
    assert np.isnan(found["brmsea"]) and np.isfinite(found["bcfi"]) and "saturated" in " ".join(found.attrs["notes"])


def test_tight_priors_give_degrees_of_freedom(holzinger):
    model = isem.sem('x1 ~ x4 + prior("normal(0,0.001)")*x3 + prior("normal(0,0.001)")*x2', holzinger)
    fixed = isem.sem("x1 ~ x4 + 0*x3 + 0*x2", holzinger)
    first, second = (isem.fit_measures(support.unchecked_fit(m))["brmsea"] for m in (model, fixed))
    assert first == pytest.approx(second, rel=0.1)


def test_the_headline_has_the_public_figures(cfa_fit):
    found, measures = fit_figures(require_fitted(cfa_fit, None), 0.9), isem.fit_measures(cfa_fit)
    figures = {**found.indices, "ppp": found.ppp, "dic": found.dic, "p_d": found.p_d}
    assert {name: figure.mean for name, figure in figures.items()} == pytest.approx(dict(measures[list(figures)]))
    assert found.indices["bcfi"].lower == pytest.approx(float(isem.fit_indices(cfa_fit)["bcfi"].quantile(0.05)))
    assert found.r_squared[1, 1, "x5"].mean == pytest.approx(float(isem.r_squared(cfa_fit).sel(variable="x5").mean()))


def test_robust_indices_are_lavaans():
    """Heavy tails inflate the chi-square: lavaan's plain RMSEA is 0.144."""
    rng = np.random.default_rng(0)
    frame = two_levels(0, 800, [1], 0.15, 0.15).drop(columns="cluster") * np.exp(0.55 * rng.normal(size=(800, 1)))
    measures = isem.fit_measures(support.unchecked_fit(isem.cfa(FACTOR, frame, estimator="MLR")))
    assert measures[["brmsea", "bcfi", "btli"]].tolist() == pytest.approx([0.136, 0.946, 0.911], abs=0.004)
    assert "corrected" in measures.attrs["notes"][-1] and np.isfinite(measures["log_evidence"])


def test_weights_leave_the_indices_and_void_the_evidence(holzinger):
    idata = support.unchecked_fit(isem.cfa(support.TWO_FACTORS, holzinger, sampling_weights="ageyr"), 200)
    measures = isem.fit_measures(idata)
    assert measures[["log_evidence", "log_evidence_laplace", "dic"]].isna().all()
    assert measures[["ppp", "brmsea", "bsrmr"]].notna().all() and "weights" in measures.attrs["notes"][0]


def test_the_summary_of_a_large_model_whose_srmr_has_fewer_draws():
    fit = support.unchecked_fit(support.build(support.case("posterior", "circumplex")), 1000)
    assert f"{isem.fit_measures(fit)['bsrmr']:.3f}" in str(isem.summary(fit))
