import numpy as np
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.fit_indices.deviance import find_deviance
from pymc_inla_sem.analysis.fitted import require_fitted

import support

FACTOR = "f =~ y1 + y2 + y3 + y4"
BOTH_LEVELS = f"level: 1\n{FACTOR}\nlevel: 2\n{FACTOR}"
DESIGNS = {
    "plain": lambda rng: (support.factor_data(rng, 200), {}),
    "holes": lambda rng: (support.with_holes(support.factor_data(rng, 200), 0.3, rng), {"missing": "ml"}),
    "groups": lambda rng: (support.factor_data(rng, 240).assign(site=np.arange(240) < 40), {"group": "site"}),
    "clusters": lambda rng: (
        support.with_holes(support.clustered_data(rng, 50, 4), 0.05, rng),
        {"missing": "ml", "cluster": "cluster"},
    ),
}
# The test statistic and degrees of freedom that lavaan 0.7-2 gives for these reference cases.
CHI_SQUARES = [
    ("mimic_fixed_x", 35.225, 16),
    ("groups_equal_regressions", 6.703, 8),
    ("fiml_groups", 40.692, 24),
    ("fiml_ml_x", 0.944, 4),
    ("twolevel_cfa", 1.141, 4),
    ("twolevel_fiml_fixed_x", 0.847, 4),
    ("twolevel_one_level_outcomes", 2.141, 4),
]


def ppp(design, seed, extra="", change=lambda frame: frame, factor=FACTOR):
    frame, options = DESIGNS[design](np.random.default_rng(seed))
    syntax = f"level: 1\n{factor}\nlevel: 2\n{factor}" if "cluster" in options else factor
    model = isem.sem(f"{syntax}\n{extra}", change(frame), **options)
    return isem.compare({"model": support.unchecked_fit(model, 100)}).ppp.iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_ppp_is_about_a_half_for_true_models(design):
    assert 0.4 < np.mean([ppp(design, seed) for seed in range(20)]) < 0.6


@pytest.mark.parametrize("design", DESIGNS)
def test_ppp_is_near_zero_for_a_wrong_model_and_for_wrong_means(design):
    assert ppp(design, 0, factor="f =~ y1 + 0*y2 + 0*y3 + y4") < 0.03
    label = "c(m,m)" if design == "groups" else "m"
    assert ppp(design, 0, f"y1 + y2 ~ {label}*1", lambda frame: frame.assign(y1=frame.y1 + 1)) < 0.03


def test_ppp_sees_misfit_that_is_only_between_clusters():
    frame = support.clustered_data(np.random.default_rng(0), 200, 4)
    model = isem.sem(f"{BOTH_LEVELS}\nf =~ 0*y2 + 0*y3", frame, cluster="cluster")
    assert isem.fit_measures(support.unchecked_fit(model, 100))["ppp"] < 0.03


def test_ppp_is_not_near_zero_on_data_from_the_fitted_two_level_model():
    idata = support.unchecked_fit(support.build(support.case("posterior", "safety")), 150)
    assert 0.2 < isem.fit_measures(idata)["ppp"] < 0.9


@pytest.mark.parametrize("means", [False, True])
def test_indices_agree_with_lavaan(means, holzinger):
    idata = support.fit(isem.cfa(support.THREE_FACTORS, holzinger, meanstructure=means))
    measures = isem.fit_measures(idata)
    assert (measures["npar"], measures["nobs"]) == (21 + 9 * means, 301)
    assert measures["brmsea"] == pytest.approx(0.092, abs=0.005)
    assert measures[["bcfi", "btli", "bnfi", "bmc"]].tolist() == pytest.approx([0.931, 0.896, 0.907, 0.903], abs=0.01)
    assert measures["p_d"] == pytest.approx(measures["npar"], abs=1.5)
    assert measures["dic"] == pytest.approx(2 * 3737.745 + 2 * measures["npar"], abs=2)

    syntax = "; ".join(f"{item} ~~ {item}" for item in support.ITEMS)
    stated = isem.fit_indices(idata, baseline=support.fit(isem.sem(syntax, holzinger, meanstructure=means)))
    assert stated["bcfi"].dims == ("chain", "draw")
    assert float(stated["bcfi"].mean()) == pytest.approx(measures["bcfi"], abs=0.001)


@pytest.mark.parametrize(("name", "chi_square", "df"), CHI_SQUARES)
def test_the_saturated_model_is_lavaans(name, chi_square, df):
    case = support.case("lavaan", name)
    idata = support.unchecked_fit(support.build(case), 5)
    likelihood = require_fitted(idata, None).sem.likelihood
    found = find_deviance(likelihood, require_fitted(idata, None).points)
    assert (found.chi_squares - found.draws)[0] - 2 * case["loglik"] == pytest.approx(chi_square, abs=0.01)
    assert found.moments - case["npar"] == df


def test_indices_that_need_degrees_of_freedom_are_nan_for_a_saturated_model(holzinger):
    measures = isem.fit_measures(support.fit(isem.sem("x1 ~ x2", holzinger)))
    assert measures[["brmsea", "btli"]].isna().all()
    assert measures["ppp"] == pytest.approx(0.5, abs=0.05)
