"""The ladder's figures: against lavaan, against full fits, and on simulated data."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_inla_sem as isem

import support

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "benchmarks" / "ladder_rates.py"))
simulate, first_named = SIMULATION["simulate"], SIMULATION["first_named"]
STEPS = ["configural", "metric", "scalar", "strict"]


def ladder(*arguments, **options):
    return isem.invariance(*arguments, **options, random_seed=1, quiet=True)


@pytest.fixture(scope="module")
def schools():
    return ladder(support.THREE_FACTORS, isem.load_dataset("holzinger"), group="school")


def test_the_schools_have_lavaans_figures(schools):
    table = schools.table
    assert list(table.index) == list(schools.fits) == list(schools.syntax) == STEPS
    assert table.chisq.tolist() == pytest.approx([115.85, 124.04, 164.10, 181.51], abs=0.01)
    assert table.df.tolist() == [48, 54, 60, 69]
    assert table.cfi.tolist() == pytest.approx([0.9234, 0.9209, 0.8825, 0.8730], abs=1e-4)
    assert table.rmsea.tolist() == pytest.approx([0.0969, 0.0928, 0.1074, 0.1041], abs=1e-4)
    assert table.pvalue_diff["metric"] == pytest.approx(special.chdtrc(6, 124.044 - 115.851), abs=1e-3)
    strains = schools.strains.query("step == 'scalar'").head(3)
    assert strains.parameter.tolist() == ["x3~1", "x7~1", "x2~1"]
    assert strains.mi.tolist() == pytest.approx([19.1925, 15.0215, 6.8633], abs=0.01)


def test_the_words_follow_the_figures(schools):
    whole, _, _, scalar, strict = schools.conclusions
    assert "up to the metric step" in whole and "x3~1" in whole
    assert scalar.index("x3~1") < scalar.index("x7~1")
    assert "criteria disagree" in strict and "criteria disagree" not in scalar
    assert "164.10" in repr(schools) and "may be biased" in " ".join(repr(schools).split())


def test_the_remedy_makes_the_scalar_step_hold(holzinger):
    freed = ["x3~1", "x7 ~ 1", "textual=~x5"]
    table = ladder(support.THREE_FACTORS, holzinger, group="school", partial=freed).table
    assert table.chisq.tolist() == pytest.approx([115.851, 119.435, 126.632, 143.075], abs=0.01)
    assert table.verdict["scalar"] == "holds"


def test_robust_differences_are_scaled_as_lavaans(holzinger):
    table = ladder(support.THREE_FACTORS, holzinger, group="school", estimator="MLR").table
    assert table.chisq_diff[1:].tolist() == pytest.approx([6.57, 40.84, 15.69], abs=0.02)
    assert table.cfi_robust.tolist() == pytest.approx([0.9206, 0.9198, 0.8812, 0.8728], abs=1e-3)


def test_waves_have_lavaans_figures_and_their_syntax_runs():
    names = {f"y{i + 1}": f"y{i % 4 + 1}_{60 + 5 * (i // 4)}" for i in range(8)}
    frame = isem.load_dataset("political_democracy").rename(columns=names)
    found = ladder("dem{t} =~ y1_{t} + y2_{t} + y3_{t} + y4_{t}", frame, waves=[60, 65])
    assert found.table.chisq.tolist() == pytest.approx([23.841, 27.135, 33.131, 40.802], abs=0.01)
    assert found.table.df.tolist() == [15, 18, 21, 25]
    for step in ("configural", "strict"):
        again = isem.fit_measures(support.fit(isem.cfa(found.syntax[step], frame, priors="moderate")), classical=True)
        assert again["chisq"] == pytest.approx(found.table.chisq[step], abs=0.01)
        assert again["log_evidence"] == pytest.approx(isem.fit_measures(found.fits[step])["log_evidence"], abs=0.2)


def test_nothing_depends_on_the_units_or_the_scaling(schools, holzinger):
    rescaled = holzinger.assign(x1=holzinger.x1 * 1000 + 5e4, x5=holzinger.x5 / 1000)
    other = ladder(support.THREE_FACTORS.replace("x1 + x2", "x2 + x1"), rescaled, group="school", std_lv=True)
    for name, tolerance in {"chisq": 0.01, "log_bayes_factor": 0.01, "elpd_diff": 0.3}.items():
        np.testing.assert_allclose(other.table[name], schools.table[name], atol=tolerance)
    np.testing.assert_allclose(other.means.d, schools.means.d, atol=0.03)


@pytest.mark.slow
def test_loo_from_the_scores_is_that_of_the_fits(schools):
    with support.warned(maybe=["criteria_disagree"]):
        full = isem.compare(schools.fits, evidence=False).loc[STEPS]
    np.testing.assert_allclose(schools.table.elpd_loo, full.elpd_loo, atol=1.3)
    assert schools.table.elpd_diff_se["scalar"] == pytest.approx(full.elpd_diff_se["scalar"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 0.3])
def test_the_bayes_factor_is_that_of_models_with_differences(shift):
    """The items have SDs near 1, so `wiggle_sd` is in the standardised units of the ladder's prior."""
    design = simulate(1, shift)
    frame, items = design["data"], [f"y{i}" for i in range(1, 6)]
    frame[items] /= frame.groupby("g")[items].std().mean()
    found = ladder(design["syntax"], frame, group="g")

    def evidence(**options):
        model = isem.cfa(found.syntax["scalar"], frame, group="g", priors="moderate", **options)
        return isem.diagnostics(support.fit(model)).overall["log_evidence"]

    labels = [f"i{i}" for i in range(1, 6)]
    alone = special.logsumexp([evidence(wiggle=label, wiggle_sd=0.4) for label in labels], b=1 / 5)
    expected = evidence() - special.logsumexp([evidence(wiggle=labels, wiggle_sd=0.2), alone], b=1 / 2)
    assert found.table.log_bayes_factor["scalar"] == pytest.approx(expected, abs=0.3)


def test_one_biased_item_is_not_outweighed_by_many_sound_ones():
    loadings = np.full((30, 1), 0.7)
    first = support.exactly_correlated(loadings @ loadings.T + 0.51 * np.eye(30), 400)
    frame = pd.concat([first.assign(g=1), first.assign(g=2, y7=first.y7 + 0.3)])
    found = ladder("f =~ " + " + ".join(first), frame, group="g")
    assert found.table.verdict.tolist() == ["", "holds", "fails", "holds"]
    assert first_named(found) == "y7~1"


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"occasions": 3}, {"waves": True, "occasions": 3}], ids=["groups", "waves"])
def test_a_shifted_intercept_is_named_and_true_ties_are_kept(design):
    true, shifted = (ladder(**simulate(0, shift, rows=600, **design)) for shift in (0, 0.4))
    assert true.table.verdict[1:].tolist() == ["holds"] * 3
    assert true.means.d.tolist() == pytest.approx(
        np.array([0.4, 0.8]) / np.sqrt(np.mean([1, 1.15**2, 1.3**2])), abs=0.12
    )
    assert first_named(shifted) == "y3" + "_{t}" * ("waves" in design) + "~1"
    assert "3" in shifted.strains.query("step == 'scalar'").iloc[0][["group", "wave"]].tolist()


@pytest.mark.slow
def test_a_shifted_threshold_of_a_binary_item_is_named():
    found = ladder(**simulate(0, 0.6, cuts=[0], rows=500), draws=300)
    assert found.table.verdict.tolist() == ["", "no test", "holds", "fails", "no test"]
    assert first_named(found) == "y3|t1"
    assert found.table[["brmsea", "bcfi", "elpd_loo"]].notna().all(axis=None)
    assert found.fits["strict"] is found.fits["scalar"]


@pytest.mark.slow
def test_a_shifted_threshold_is_named_over_waves_among_mixed_items():
    design = simulate(0, 0.6, waves=True, cuts=[-0.8, 0, 0.8], rows=400)
    frame = simulate(0, waves=True, rows=400)["data"].assign(**design["data"].filter(like="y3"))
    found = ladder(design["syntax"], frame, waves=[1, 2], ordered="y3_{t}", draws=300)
    assert found.table.df_diff[1:].tolist() == [1, 4, 4, 5]
    assert first_named(found) == "y3_{t}|t1"


def test_summary_statistics_give_the_ladder_without_loo(schools, holzinger):
    parts = {name: rows[support.ITEMS] for name, rows in holzinger.groupby("school", sort=False)}
    moments = {"sample_cov": pd.DataFrame.cov, "sample_mean": pd.DataFrame.mean, "sample_nobs": len}
    given = {option: {name: function(rows) for name, rows in parts.items()} for option, function in moments.items()}
    table = ladder(support.THREE_FACTORS, **given).table
    np.testing.assert_allclose(table.log_bayes_factor, schools.table.log_bayes_factor, atol=0.01)
    assert table.elpd_diff.isna().all() and "no rows" in table.attrs["notes"][0]


def test_weights_leave_the_decision_to_the_scaled_test(holzinger):
    weighted = holzinger.assign(w=1 + holzinger.id % 3)
    table = ladder(support.THREE_FACTORS, weighted, group="school", sampling_weights="w").table
    assert table[["log_bayes_factor", "elpd_diff"]].isna().all(axis=None)
    assert table.verdict[["metric", "scalar"]].tolist() == ["holds", "fails"]


@pytest.mark.slow
def test_auxiliary_variables_change_no_test_of_complete_data(holzinger):
    plain, helped = (
        ladder(support.TWO_FACTORS, holzinger, group="school", missing="ml", **aux).table
        for aux in ({}, {"aux": ["x9"]})
    )
    names = ["chisq_diff", "df_diff", "log_bayes_factor"]
    np.testing.assert_allclose(helped[names], plain[names], atol=0.02)
