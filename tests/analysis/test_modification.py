import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inla_sem as isem

import support

# The largest of lavaan 0.6-14's modindices() and lavTestScore() for some of the reference cases.
LAVAAN = json.loads((Path(__file__).parent / "lavaan_modindices.json").read_text("utf-8"))
FIGURES = ["mi", "epc", "epc_std"]
SIX = "f =~ y1 + y2 + y3 + y4 + y5 + y6"


def quick(model, draws=50):
    return support.unchecked_fit(model, draws, refine=False)


def named(idata, **keywords):
    found = isem.modification_indices(idata, **{"top": None, **keywords})
    return found.set_index(support.row_names(found))


def evidence(model):
    return isem.fit_measures(support.unchecked_fit(model, refine="auto"))["log_evidence"]


def six_items(rng, rows):
    return support.factor_data(rng, rows, (1.0, 0.8, 0.7, 0.9, 0.8, 1.0), noise=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAVAAN)
def test_indices_are_lavaans(name):
    theirs = support.keyed(pd.DataFrame(LAVAAN[name], columns=support.KEY + FIGURES)).astype(float)
    ours = support.keyed(named(quick(support.build(support.case("lavaan", name))))).loc[theirs.index, FIGURES]
    np.testing.assert_allclose(ours.where(theirs.notna()), theirs, rtol=2e-3, atol=1e-3)


def test_the_table(cfa_fit):
    found = isem.modification_indices(cfa_fit)
    assert list(found) == [*support.KEY, *FIGURES, "log_bayes_factor", "refitted", "tied_to"]
    assert len(found) == 10 and found.mi.is_monotonic_decreasing and not found.refitted.any()
    assert len(named(cfa_fit)) == 18 + 36  # every cross-loading and residual covariance, and no marker


@pytest.mark.slow
def test_mcmc_draws_and_summary_statistics_give_the_same(cfa_fit, cfa_nuts, cfa_model, holzinger):
    summary = isem.cfa(support.THREE_FACTORS, sample_cov=holzinger[support.ITEMS].cov(), sample_nobs=301)
    for other in (named(cfa_nuts, model=cfa_model), named(quick(summary))):
        np.testing.assert_allclose(other.mi, named(cfa_fit).mi, atol=0.01)


@pytest.mark.parametrize(("units", "origin"), [([1e-3, 1.0, 1e3, 1.0, 1e3, 1e-3], 0.0), ([1.0] * 6, 2000.0)])
def test_nothing_depends_on_units_or_origins(units, origin):
    frame = six_items(np.random.default_rng(0), 200).assign(x=lambda d: d.y1 + np.arange(200) % 7)
    other = frame * [*units, 1.0] + origin * np.array([*units, 1.0])
    with support.warned(maybe=["remote_covariate"]):
        first, second = (named(quick(isem.sem(f"{SIX}; f ~ x + 0*1", d, scale_priors=True))) for d in (frame, other))
    assert set(first.index) == set(second.index)
    columns = ["mi", "epc_std", "log_bayes_factor"]
    np.testing.assert_allclose(second.loc[first.index, columns], first[columns], rtol=0.01, atol=0.01)


def test_what_would_not_be_identified_is_left_out(holzinger):
    assert named(quick(isem.cfa("f =~ x1 + x2 + x3", holzinger)), refit=2).empty
    pair = named(quick(isem.cfa("f =~ x1 + x3; g =~ x4 + x5 + x6", holzinger)))
    assert "x1~~x4" in pair.index and {"x1~~x3", "g=~x1", "f=~x1"}.isdisjoint(pair.index)
    tight = named(quick(isem.cfa(f'{support.THREE_FACTORS}; visual =~ prior("normal(0,0.1)")*x9', holzinger)))
    assert "visual=~x1" not in tight.index


def test_a_tight_prior_counts_as_part_of_the_model(holzinger):
    held = named(quick(isem.cfa(f'{support.THREE_FACTORS}; visual =~ prior("normal(0,0.001)")*x9', holzinger)))
    assert held.mi["x7~~x8"] == pytest.approx(34.145, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"priors": {"correlation": "lkj(4)", "loading": "normal(0,0.7)"}}, {"priors": {"correlation": "beta(60,60)"}}],
)
def test_bayes_factors_are_those_of_the_larger_models(options, holzinger):
    idata = support.unchecked_fit(model := isem.cfa(support.TWO_FACTORS, holzinger, **options), refine="auto")
    rough, exact = named(idata, top=3), named(idata, top=3, refit=2)
    assert exact.refitted.tolist() == [True, True, False]
    for line in exact.index[:2]:
        gain = evidence(isem.cfa(f"{support.TWO_FACTORS}; {line}", holzinger, **options)) - evidence(model)
        assert exact.log_bayes_factor[line] == pytest.approx(gain, abs=0.25)
        assert rough.log_bayes_factor[line] == pytest.approx(gain, abs=0.8)


def test_a_covariance_that_joins_an_lkj_block_keeps_its_approximation(holzinger):
    syntax = "f =~ x4 + x5 + x6 + x1 + x2 + x3 + x9; x1 ~~ x2 + x3; x2 ~~ x3"
    idata = support.unchecked_fit(isem.cfa(syntax, holzinger, priors={"correlation": "lkj(2)"}), 200)
    with support.warned("rough_refit", saying="x9 could not be refitted.*full block"):
        found = named(idata, top=1, refit=1)
    assert found.log_bayes_factor.item() > 0 and not found.refitted.item()


@pytest.mark.parametrize(
    ("syntax", "options"),
    [("x1 ~ x7", {"group_equal": "regressions"}), ("x1 ~ c(b,b)*x7", {}), ("x1 ~ c(a,b)*x7; a == b", {})],
)
def test_an_equality_across_groups_is_released(syntax, options, holzinger):
    model, free = (isem.sem(s, holzinger, group="school", **o) for s, o in ((syntax, options), ("x1 ~ x7", {})))
    found, slopes = named(support.unchecked_fit(model), refit=1), support.estimates(quick(free, 2000))["mean"]
    assert list(found.index) == ["x1~x7.g2"]
    assert found.epc.item() == pytest.approx(slopes["x1~x7.g2"] - slopes["x1~x7"], abs=0.01)
    assert found.log_bayes_factor.item() == pytest.approx(evidence(free) - evidence(model), abs=0.1)


def test_among_three_groups_the_first_can_be_the_odd_one():
    frame = six_items(np.random.default_rng(0), 600).assign(site=np.arange(600) % 3)
    frame.loc[frame.site == 0, "y3"] += 0.7
    found = named(quick(isem.cfa(SIX, frame, group="site", group_equal=["loadings", "intercepts"])))
    assert found.index[0] == "y3~1" and found.epc.iloc[0] == pytest.approx(0.7, abs=0.15)


def test_ignored_clusters_get_a_robust_index_and_no_bayes_factor():
    """Each row stands four times in its cluster, which multiplies lavaan's index by four and tells nothing more."""
    frame = six_items(np.random.default_rng(1), 500).assign(person=np.arange(500))
    once = named(quick(isem.cfa(SIX, frame, estimator="MLR")))
    idata = quick(isem.cfa(SIX, pd.concat([frame] * 4, ignore_index=True), cluster="person"))
    with support.warned("pseudo_likelihood"):
        copied = named(idata, refit=1).loc[once.index]
    np.testing.assert_allclose(copied[["mi", "mi_robust"]], once[["mi", "mi_robust"]] * [4, 1], rtol=0.01, atol=0.01)
    assert once.mi_robust.sum() == pytest.approx(once.mi.sum(), rel=0.15)
    assert once.log_bayes_factor.notna().all() and copied.log_bayes_factor.isna().all()


def test_the_robust_index_is_the_square_of_a_clustered_t_statistic():
    """The score of a mean that is fixed at 0 is each cluster's total."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": 1 + rng.normal(size=60), "school": np.arange(60) % 12})
    totals = frame.groupby("school").y.sum()
    found = named(quick(isem.sem("y ~ 0*1; y ~~ y", frame, cluster="school")))
    assert found.mi_robust["y~1"] == pytest.approx(12 * totals.mean() ** 2 / totals.var(), rel=1e-3)


def ordinal_items(rng, rows, shared=0.0):
    frame = six_items(rng, rows)
    frame[["y2", "y5"]] += shared * rng.normal(size=(rows, 1))
    return frame.apply(np.digitize, bins=[0.2, 1.3])


def test_an_ordinal_model_finds_its_missing_covariance():
    found = named(quick(isem.cfa(SIX, ordinal_items(np.random.default_rng(0), 1500, 0.55), ordered=True), 200))
    assert len(found) == 15 and found.index[0] == "y2~~y5"
    assert found.epc_std.iloc[0] == pytest.approx(0.55**2 / (0.55**2 + 0.64), abs=0.12)


@pytest.mark.slow
def test_ordinal_indices_of_a_true_model_are_chi_squares():
    frames = [ordinal_items(np.random.default_rng(seed), 400) for seed in range(6)]
    indices = np.concatenate([named(quick(isem.cfa(SIX, frame, ordered=True))).mi for frame in frames])
    assert 0.65 < indices.mean() < 1.4


def test_a_threshold_that_differs_between_groups_is_found():
    frame = six_items(np.random.default_rng(0), 1200).assign(site=np.arange(1200) % 2)
    codes = frame.drop(columns="site").apply(np.digitize, bins=[-0.8, 0.2, 1.3]).assign(site=frame.site)
    codes.loc[codes.site == 1, "y4"] = np.digitize(frame.y4[frame.site == 1], [-0.8, 0.8, 1.3])
    model = isem.cfa(
        SIX, codes, ordered=True, group="site", group_equal=["thresholds", "loadings", "intercepts", "residuals"]
    )
    found = isem.modification_indices(quick(model), top=1)
    assert found[support.KEY].to_numpy().tolist() == [["y4", "|", "t2", 2, 1]]
    assert found.epc.item() == pytest.approx(0.6 / 0.8, abs=0.2)


def test_a_model_with_parts_of_the_users_own(holzinger):
    with pm.Model():
        isem.cfa(support.TWO_FACTORS, holzinger, priors={"loading": pm.Normal.dist(0, 2)})
        idata = quick(None)
    found = named(idata)
    assert (found.log_bayes_factor.isna() == (found.op == "=~")).all()
    assert "from PyMC" in isem.modification_indices(idata).attrs["notes"][0]
    with pytest.raises(isem.SemError, match="compare"):
        named(idata, refit=1)


@pytest.mark.parametrize("keywords", [{"top": 0}, {"top": 2.5}, {"refit": -1}, {"refit": True}, {"top": 2, "refit": 3}])
def test_counts_are_checked(keywords, cfa_fit):
    with pytest.raises(isem.SemError, match=list(keywords)[-1]):
        isem.modification_indices(cfa_fit, **keywords)


def test_auxiliary_variables_bring_no_candidates(holzinger):
    data = holzinger.assign(x2=holzinger.x2.mask(holzinger.x5 > 5))
    plain, helped = (
        named(quick(isem.cfa("f =~ x1 + x2 + x3 + x4", data, missing="ml", **o))) for o in ({}, {"aux": ["x5"]})
    )
    assert set(helped.index) == set(plain.index)


def test_a_covariance_beside_exploratory_factors_is_refitted(holzinger):
    syntax = 'efa("e")*a + efa("e")*b =~ x1 + x2 + x3 + x4 + x5 + x6'
    found = named(support.unchecked_fit(model := isem.sem(syntax, holzinger), refine="auto"), top=1, refit=1)
    gain = evidence(isem.sem(f"{syntax}; {found.index[0]}", holzinger)) - evidence(model)
    assert found.refitted.item() and found.log_bayes_factor.item() == pytest.approx(gain, abs=0.25)


def test_the_scores_of_imputations_are_pooled():
    """The score of a mean that is fixed at 0, beside a variance of 1, is the total; so this is Rubin's z squared."""
    rng = np.random.default_rng(0)
    sets = np.hstack([np.tile(0.3 + rng.normal(size=60), (6, 1)), 0.3 + rng.normal(size=(6, 20))])
    models = [isem.sem("y ~ 0*1; y ~~ 1*y; z ~~ z; y ~~ 0*z", {"y": y, "z": np.arange(80) % 7}) for y in sets]
    with support.warned(maybe=["few_imputations"]):
        found = named(isem.pool([quick(model) for model in models])).loc["y~1"]
    means = sets.mean(axis=1)
    assert found.mi == pytest.approx(means.mean() ** 2 / (1 / 80 + (1 + 1 / 6) * means.var(ddof=1)), rel=1e-3)
    assert found.epc == pytest.approx(means.mean(), rel=1e-3) and np.isnan(found.log_bayes_factor)
