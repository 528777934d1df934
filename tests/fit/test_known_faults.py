"""Faults that users of other packages meet."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support
from support import ITEMS, THREE_FACTORS, TWO_FACTORS

UNITS = {
    "large": lambda d: d[ITEMS] * 1000,
    "small": lambda d: d[ITEMS] / 1000,
    "shifted": lambda d: d[ITEMS] + 500,
    "income": lambda d: d.assign(x5=d.x5 * 15_000 + 1e4),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"meanstructure": True}, {"std_lv": True, "group": "school", "group_equal": "loadings"}]
)
@pytest.mark.parametrize("units", UNITS)
def test_scaled_priors_give_one_standardised_solution_in_any_units(units, options, holzinger):
    frames = holzinger, holzinger.assign(**UNITS[units](holzinger))
    fits = [support.unchecked_fit(isem.cfa(THREE_FACTORS, frame, scale_priors=True, **options)) for frame in frames]
    plain, changed = (isem.parameter_estimates(idata, standardized="all").query("op != '~1'") for idata in fits)
    np.testing.assert_allclose(changed[["mean", "sd"]], plain[["mean", "sd"]], atol=1e-3)


def test_scaled_priors_leave_room_for_the_intercept_of_a_distant_covariate(holzinger):
    idata = support.fit(isem.sem("x1 ~ 1 + year", holzinger.assign(year=holzinger.x2 + 2000), scale_priors=True))
    slope, intercept = np.polyfit(holzinger.x2 + 2000, holzinger.x1, 1)
    np.testing.assert_allclose(support.estimates(idata)["mean"][["x1~year", "x1~1"]], [slope, intercept], rtol=0.02)


@pytest.fixture(scope="module")
def mirrored():
    """A first loading near zero, loadings tied across groups, free latent means, and a path between factors."""
    frame = isem.load_dataset("holzinger").assign(weak=np.random.default_rng(3).normal(size=301))
    syntax = "textual =~ weak + x4 + x5 + x6; speed =~ x7 + x8 + x9; speed ~ c(a, b)*textual; twice := 2*a"
    return isem.sem(syntax, frame, std_lv=True, group="school", group_equal=["loadings", "intercepts"])


def test_one_orientation_for_every_seed_and_start(mirrored):
    flipped = {"loading_free": -np.ones(7) / 2}
    for seed, keywords in enumerate([{}, {"initvals": flipped}, {"refine": True}]):
        idata = support.unchecked_fit(mirrored, 500, random_seed=seed, **keywords)
        assert all((support.draws_of(idata, name) > 0).all() for name in ("textual=~x4", "textual=~x5.g2", "speed=~x8"))
        assert support.estimates(idata)["mean"][["speed~textual", "textual~1.g2", "twice"]].gt(0).all()
    assert isem.fit_measures(idata)["log_evidence_correction"] == pytest.approx(np.log(4))


def test_nuts_in_mirror_modes_is_turned_as_a_whole(mirrored):
    """Start from draws that are known, and send one chain to the mirror image by hand."""
    idata = support.unchecked_fit(mirrored)
    posterior = {name: variable.copy(deep=True) for name, variable in idata.posterior.data_vars.items()}
    for name in ("loading", "regression", "intercept"):
        changes = np.array([label.count("textual") == 1 for label in mirrored.coords[f"{name}_name"]])
        posterior[name][1] *= np.where(changes, -1, 1)
    chains = support.result_from(posterior)
    assert isem.compare_mcmc(idata, chains).drop(columns="similarity").filter(like="error").abs().max(axis=None) < 1e-9
    pd.testing.assert_frame_equal(isem.parameter_estimates(chains, model=mirrored), isem.parameter_estimates(idata))
    np.testing.assert_allclose(isem.predict(chains, model=mirrored, random_seed=0), isem.predict(idata, random_seed=0))


def test_no_flip_against_an_asymmetric_prior(holzinger):
    idata = support.fit(isem.cfa("f =~ x4 + prior('normal(-1,0.5)')*x5 + x6", holzinger, std_lv=True))
    assert (idata.posterior["loading"] < 0).all()
    assert isem.diagnostics(idata).overall["mirror_modes"] == 1


@pytest.mark.parametrize(
    ("syntax", "reversed_items"), [("visual =~ -1*x1 + x2 + x3", []), ("visual =~ x1 + x2 + x3", ["x1"])]
)
def test_a_negative_or_reversed_marker_gives_the_mirrored_main_mode(syntax, reversed_items, holzinger, cfa_fit):
    rest = THREE_FACTORS.split("\n", 1)[1]
    idata = support.fit(isem.cfa(f"{syntax}\n{rest}", holzinger.assign(**-holzinger[reversed_items])))
    names = ["visual=~x2", "visual=~x3", "visual~~speed"]
    np.testing.assert_allclose(
        support.estimates(idata)["mean"][names], -support.estimates(cfa_fit)["mean"][names], atol=0.015
    )


def test_a_large_fixed_covariance_gets_a_feasible_start(holzinger):
    model = isem.cfa("f =~ x4 + x5 + x6 + x1; x4 ~~ 0.6*x5; x6 ~~ -3*x1", holzinger)
    with support.warned("heywood_case"):
        idata = support.fit(model)
    assert isem.diagnostics(idata).overall["converged"]
    assert (idata.posterior["loading"].mean(["chain", "draw"]) > 0).all()


def test_a_heywood_case():
    frame = support.exactly_correlated([[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]], 60)
    with support.warned("heywood_case", saying="y1~~y1"):
        idata = support.fit(isem.cfa("f =~ y1 + y2 + y3", frame))
    assert (idata.posterior["variance"] > 0).all()
    assert np.isfinite(isem.parameter_estimates(idata, standardized="all")[["mean", "sd"]]).all(axis=None)


@pytest.mark.parametrize(
    ("syntax", "named", "innocent"),
    [
        ("f =~ x4 + x5", ["f=~x5", "x4~~x4", "x5~~x5", "f~~f"], "x6"),
        ("f =~ NA*x4 + x5 + x6", ["f=~x4", "f=~x5", "f=~x6", "f~~f"], "x4~~x4"),
        ("f =~ x4 + x5 + x6; f ~ 1", ["f~1", "x4~1"], "f=~x5"),
    ],
)
def test_what_the_data_do_not_identify_is_named(syntax, named, innocent, holzinger):
    with support.warned("unidentified", maybe=["poor_approximation"]) as said:
        support.fit(isem.cfa(syntax, holzinger), refine=False)
    assert all(name in said["unidentified"] for name in named)
    assert innocent not in said["unidentified"]


def test_a_mean_at_both_levels_is_not_identified():
    model = isem.sem("level: 1\ny1 ~ 1\nlevel: 2\ny1 ~ 1", support.data("twolevel_unequal"), cluster="cluster")
    with support.warned("unidentified", saying="do not identify y1~1, y1~1.l2"):
        support.fit(model)


CROSS_LOADINGS = "; visual =~ {0}x4 + {0}x5 + {0}x6; textual =~ {0}x1 + {0}x2 + {0}x3".format("prior('normal(0,0.1)')*")


@pytest.mark.parametrize(
    ("syntax", "options"),
    [(TWO_FACTORS, {"effect_coding": True}), (TWO_FACTORS + CROSS_LOADINGS, {}), ("f =~ x4 + x5; g =~ x1 + x3", {})],
)
def test_identified_models_are_not_accused(syntax, options, holzinger):
    with support.warned(maybe=["heywood_case", "poor_approximation"]) as said:
        support.fit(isem.cfa(syntax, holzinger, **options), refine=False)
    assert "unidentified" not in said


def test_the_funnel_of_a_weak_marker():
    case = support.case("posterior", "safety")
    with support.warned("weak_marker", maybe=["poor_approximation", "second_peak"]) as said:  # the funnel is one
        wide = support.build({**case, "syntax": case["syntax"].replace("prior('normal(1,0.5)')*", "")})
        support.fit(wide, refine=False)
    funnel = said["weak_marker"]
    assert all(words in funnel for words in ("'PS' at level 2", "std_lv", "tighter priors"))


AT_THE_EDGE = ["heywood_case", "weak_marker", "correlation_at_bound", "inadmissible_draws"]


def near_collinear_factors():
    loadings = np.kron(np.eye(3), np.full((3, 1), 0.8))
    correlation = loadings @ (0.95 + 0.05 * np.eye(3)) @ loadings.T + 0.36 * np.eye(9)
    return isem.cfa(
        THREE_FACTORS.replace("x", "y").replace("teyt", "text"), support.exactly_correlated(correlation, 150)
    )


def few_alike_clusters():
    return isem.sem(
        support.TWO_LEVELS, support.clustered_data(np.random.default_rng(0), 10, 6, 0.02), cluster="cluster"
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [near_collinear_factors, few_alike_clusters])
def test_no_nan_at_the_edge_of_the_parameter_space(make):
    with support.warned(maybe=AT_THE_EDGE):
        idata = support.fit(make())
    with support.warned(maybe=AT_THE_EDGE):
        errors = isem.compare_mcmc(idata, support.fit(make(), refine=True)).filter(like="error")
    assert errors.abs().max(axis=None) < 0.7
    assert np.isfinite(isem.parameter_estimates(idata, standardized="all")[["mean", "sd"]]).all(axis=None)
    assert np.isfinite(isem.fit_measures(idata)[["log_evidence", "ppp", "dic", "bcfi"]]).all()
    for result in (isem.predict(idata), isem.predict(idata, "ypred"), isem.r_squared(idata), idata.sample_stats["lp"]):
        assert np.isfinite(result).all()


def test_inadmissible_draws_are_counted():
    with support.warned(maybe=AT_THE_EDGE):
        idata = support.fit(near_collinear_factors())
    factors = ["visual", "textual", "speed"]
    psi = isem.implied_moments(idata, latent=True)["covariance"].sel(variable=factors, variable_2=factors)
    assert isem.diagnostics(idata).overall["inadmissible_draws"] == (np.linalg.eigvalsh(psi)[..., 0] < 0).sum() > 0


def test_names_that_are_keywords_elsewhere(holzinger):
    frame = holzinger.rename(columns={"x4": "lambda", "x5": "in", "x6": "NA.score"})
    idata = support.fit(
        isem.cfa("f =˜ lambda + if*in + prior(“normal(1, 1)”)*NA.score # it’s 'odd\nelse := 2*if", frame)
    )
    np.testing.assert_allclose(support.draws_of(idata, "else"), 2 * support.draws_of(idata, "f=~in"))
