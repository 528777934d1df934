"""The plain call gives the posterior, in any units, and says so where a prior or a marker has moved it."""

import re
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.inference import sampling
from pymc_inla_sem.reports.methods import method_sentences

import support
from support import ITEMS, THREE_FACTORS


def congeneric(loadings, rows):
    """One factor's items, whose maximum-likelihood loadings are exactly these."""
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    frame = support.exactly_correlated(correlation, rows)
    return "f =~ " + " + ".join(frame), frame


def warning_of(model, code):
    with support.warned(code) as said:
        support.fit(model)
    return said[code]


def priors_of(model):
    return set(isem.parameter_table(model).prior) - {""}


def test_a_small_regression_has_its_exact_posterior():
    """With 9 rows and a flat prior on the log variance, the slope is Student's t on 7 degrees of freedom."""
    frame = support.exactly_correlated([[1, 0.5], [0.5, 1]], 9)
    priors = {"residual_variance": "gamma(0.001, 0.001)[prec]", "regression": "normal(0, 1000)"}
    idata = support.fit(isem.sem("y1 ~ y2", frame, priors=priors), 10_000)
    exact, shares = stats.t(7, 0.5, np.sqrt(0.75 / 7)), [0.025, 0.25, 0.75, 0.975]
    np.testing.assert_allclose(np.quantile(support.draws_of(idata, "y1~y2"), shares), exact.ppf(shares), atol=0.03)


def test_silencing_the_warnings_changes_no_draw(cfa_model, cfa_fit):
    assert (
        support.fit(cfa_model, compute_convergence_checks=False)
        .posterior["loading"]
        .equals(cfa_fit.posterior["loading"])
    )


def test_the_recorded_seed_gives_the_draws_again(cfa_model):
    first = support.fit(cfa_model, 50, random_seed=None)
    again = support.fit(cfa_model, 50, random_seed=isem.diagnostics(first).overall["random_seed"])
    assert again.posterior["loading"].equals(first.posterior["loading"])


def test_the_draws_are_close_to_independent(cfa_fit):
    assert float(az.ess(cfa_fit, var_names=["loading"])["loading"].min()) > 1000


def test_the_diagnostics_say_how_far_the_draws_moved(cfa_model, cfa_fit):
    found, plain = isem.diagnostics(cfa_fit), support.unchecked_fit(cfa_model, 10_000)
    ours, theirs = support.estimates(cfa_fit), support.estimates(plain)
    moved = ((ours.upper - theirs.upper) / ours.sd).reindex(found.parameters.index)
    np.testing.assert_allclose(found.parameters.upper_moved, moved, atol=0.3)
    assert found.parameters.upper_moved["speed=~x9"] > 0.25
    assert f"{found.overall['moved_max']:.1f} posterior SDs" in method_sentences(found.overall)[-1]
    assert "neither corrected" in method_sentences(isem.diagnostics(plain).overall)[-1]


@pytest.mark.slow
def test_resampling_corrects_as_the_fit_did():
    case = support.case("posterior", "holzinger_small")
    again = isem.resample(support.fit(support.build(case), 100), 2000, random_seed=2, progressbar=False)
    truth = support.keyed(case["posterior"])
    gaps = (support.keyed(isem.parameter_estimates(again)).upper - truth.upper) / truth.sd
    assert gaps.abs().max() < 0.7 < isem.diagnostics(again).overall["moved_max"]


def test_a_posterior_that_was_not_reached_is_warned_of(monkeypatch):
    monkeypatch.setitem(sampling._EFFORTS, "auto", replace(sampling.AUTO, most_gap=1))
    message = warning_of(support.build(support.case("posterior", "holzinger_small")), "unsettled")
    assert all(words in message for words in ("speed=~x", "std_lv=True"))


def test_heritability_where_a_variance_component_is_near_zero():
    """Quadrature over (a, c, e) gives the mean of the heritability."""
    syntax = """
        A1 =~ c(a,a)*y1; A2 =~ c(a,a)*y2; C1 =~ c(c,c)*y1; C2 =~ c(c,c)*y2
        y1 ~~ c(e,e)*y1; y2 ~~ c(e,e)*y2; A1 + A2 ~~ 0*C1 + 0*C2
        A1 ~~ c(1,1)*A1 + c(1,0.5)*A2; A2 ~~ c(1,1)*A2; C1 ~~ c(1,1)*C1 + c(1,1)*C2; C2 ~~ c(1,1)*C2
        h2 := a^2/(a^2 + c^2 + e)
    """
    pairs = {1.0: 0.6, 0.5: 0.29}
    frame = pd.concat([support.exactly_correlated([[1, r], [r, 1]], 300).assign(pair=r) for r in pairs.values()])
    idata = support.fit(isem.sem(syntax, frame, group="pair", auto_fix_first=False), 2000)
    a, c, e = np.meshgrid(np.arange(0.2, 1, 0.01), np.arange(0.005, 0.8, 0.01), np.arange(0.5, 0.85, 0.01))
    log_density = -(a**2 + c**2) / 200 - e / 2
    for share, r in pairs.items():
        for side in (-1, 1):  # the sum and the difference of a pair are independent
            variance = a**2 + c**2 + e**2 + side * (share * a**2 + c**2)
            log_density -= (299 * np.log(variance) + 300 * (1 + side * r) / variance) / 2
    weights, heritability = np.exp(log_density - log_density.max()), a**2 / (a**2 + c**2 + e**2)
    assert support.draws_of(idata, "h2").mean() == pytest.approx(np.average(heritability, weights=weights), abs=0.01)


# The kind of default priors


@pytest.mark.parametrize(
    "change", [lambda d: d * 15, lambda d: d / 50, lambda d: d + 100, lambda d: d.assign(x5=d.x5 * 15_000)]
)
def test_priors_are_scaled_if_any_column_is_outside_the_papers_range(change, holzinger):
    frame = change(holzinger[ITEMS])
    for syntax in (THREE_FACTORS, "f =~ " + " + ".join(ITEMS)):
        assert priors_of(isem.cfa(syntax, frame)) == priors_of(isem.cfa(syntax, frame, scale_priors=True))
        assert priors_of(isem.cfa(syntax, frame, scale_priors=False)) == priors_of(isem.cfa(syntax, holzinger))


def test_the_papers_own_example_keeps_the_papers_priors():
    case = support.case("posterior", "political_democracy")
    assert priors_of(support.build(case)) == {"normal(0,10)", "gamma(1,.5)[sd]", "beta(1,1)"}


def test_summary_statistics_choose_as_their_rows_do(holzinger):
    covariance = holzinger[ITEMS].cov()
    assert "normal(0,10)" in priors_of(isem.cfa(THREE_FACTORS, sample_cov=covariance, sample_nobs=301))
    assert "gamma(1,.5)[sd]" not in priors_of(isem.cfa(THREE_FACTORS, sample_cov=225 * covariance, sample_nobs=301))


def test_iq_units_give_the_same_standardised_solution():
    syntax, frame = congeneric([0.7] * 4, 150)
    fits = [support.fit(isem.cfa(syntax, scores)) for scores in (frame, 100 + 15 * frame)]
    plain, changed = (isem.parameter_estimates(idata, standardized="all")["mean"] for idata in fits)
    np.testing.assert_allclose(changed, plain, atol=0.015)


def test_scale_priors_takes_three_values(holzinger):
    with pytest.raises(isem.SemError, match="'auto', True or False"):
        isem.cfa(THREE_FACTORS, holzinger, scale_priors="yes")


# Priors that move the answer


def test_the_warning_gives_the_move_that_quadrature_gives():
    """An SD of 40 from 60 rows: the mode of its logarithm, with and without the prior's pull."""
    frame = 40 * support.exactly_correlated(np.eye(2), 60)
    message = warning_of(isem.sem("y1 ~~ y1", frame, scale_priors=False), "priors_move_peak")
    sd = np.linspace(20, 60, 4001)
    free, held = (sd[np.argmax(-58 * np.log(sd) - 60 * 1600 / sd**2 / 2 - rate * sd)] ** 2 for rate in (0, 0.5))
    spread = 2 / np.sqrt(2 * 60 * 1600 / held + 0.5 * held**0.5)  # of the log variance, from the curvature
    figures = re.search(r"moved y1~~y1 by (\S+) posterior SDs, from about (\S+) to (\S+)\. ", message).groups()
    np.testing.assert_allclose(np.array(figures, float), [np.log(free / held) / spread, free, held], rtol=0.05)
    assert all(words in message for words in ("of y1:", "scale_priors=True"))


@pytest.mark.parametrize("change", [lambda d: 25 * d, lambda d: d / 1000, lambda d: d + 60])
def test_no_warning_where_the_papers_priors_do_nothing(change):
    frame = change(support.exactly_correlated([[1, 0.3], [0.3, 1]], 3000))
    assert not isem.diagnostics(
        support.fit(isem.sem("y1 ~ y2; y2 ~~ y2", frame, meanstructure=True, scale_priors=False))
    ).warnings


def test_a_prior_that_the_user_chose_is_meant_to_move_the_answer(holzinger):
    assert not isem.diagnostics(
        support.fit(isem.cfa("f =~ x4 + prior('normal(0.8, 0.05)')*x5 + x6", holzinger), refine=False)
    ).warnings


def test_a_scaled_prior_that_moves_the_answer_is_named():
    """Nearly collinear predictors with slopes of 20 and -20 in standard units."""
    first, gap, noise = support.exactly_correlated(np.eye(3), 50).to_numpy().T
    frame = pd.DataFrame({"a": 50 * first, "b": 50 * (first + 0.02 * gap), "y": 0.5 * gap + noise})
    message = warning_of(isem.sem("y ~ a + b", frame), "priors_move_peak")
    assert "moved y~" in message and "'regression'" in message and "scale_priors" not in message


def test_the_data_are_not_blamed_for_a_variance_that_the_prior_has_crushed(holzinger):
    model = isem.cfa("f =~ x4 + x5 + x6", holzinger, priors={"x4~~x4": "gamma(1, 400)[sd]"})
    assert not isem.diagnostics(support.fit(model, refine=False)).warnings


def test_a_modest_marker_under_many_indicators():
    message = warning_of(isem.cfa(*congeneric([0.3] + [0.6] * 19, 1000)), "weak_marker")
    assert all(words in message for words in ("marker 'y1'", "inflate", "is 1.9", "std_lv=True"))
    assert not isem.diagnostics(support.fit(isem.cfa(*congeneric([0.6] * 20, 1000)))).warnings
    assert not isem.diagnostics(support.fit(isem.cfa(*congeneric([0.3] + [0.6] * 19, 1000), std_lv=True))).warnings


# Orientation


@pytest.mark.parametrize(("first", "sign"), [(-0.35, -1), (-0.01, 1)])
def test_a_clear_first_loading_is_positive_as_in_lavaan(first, sign):
    model = isem.cfa(*congeneric([first, 0.75, 0.75, 0.75], 2000), std_lv=True)
    idata = support.fit(model)
    assert (sign * support.draws_of(idata, "f=~y2") > 0).all()
    posterior = {name: variable.copy(deep=True) for name, variable in idata.posterior.data_vars.items()}
    posterior["loading"][0] *= -1
    pd.testing.assert_frame_equal(
        isem.parameter_estimates(support.result_from(posterior), model=model), isem.parameter_estimates(idata)
    )


def test_a_second_order_factor_is_turned_after_those_below_it(holzinger):
    frame = holzinger.assign(x1=-holzinger.x1)
    model = isem.cfa(THREE_FACTORS + "; g =~ visual + textual + speed", frame, std_lv=True)
    means = support.estimates(support.unchecked_fit(model))["mean"]
    assert (means[["visual=~x1", "textual=~x4", "speed=~x7"]] > 0).all()
    assert means["g=~visual"] * means["g=~textual"] < 0 < means["g=~textual"] * means["g=~speed"]
    assert means["g=~visual"] > 0


def test_an_uncentred_predictor_of_an_ordinal_variable_keeps_its_slope():
    frame = support.data("clinic")
    fits = [support.fit(isem.sem("m1 ~ age", frame.assign(age=frame.age + shift), ordered=True)) for shift in (0, 15)]
    centred, shifted = (support.estimates(idata)["mean"]["m1~age"] for idata in fits)
    assert shifted == pytest.approx(centred, abs=0.01)


def test_a_calendar_year_behind_a_factor_is_named(holzinger):
    frame, syntax = holzinger.assign(year=2000 + holzinger.x1), "f =~ x4 + x5 + x6; f ~ year"
    with support.warned("remote_covariate", saying="The mean of year .* Subtract the mean"):
        isem.sem(syntax, frame, meanstructure=True)
    slopes = [
        support.estimates(support.fit(isem.sem(s, frame)))["mean"].filter(like="f~").iloc[0]
        for s in (syntax, syntax.replace("year", "x1"))
    ]
    assert slopes[0] == pytest.approx(slopes[1], abs=0.01)  # with no intercepts the year's origin does not matter
