"""Exploratory factors as users meet them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_inla_sem as isem

import support

ITEMS = [f"q{i}" for i in range(1, 11)]
BLOCK = 'efa("e")*f1 + efa("e")*f2 =~ ' + " + ".join(ITEMS)


@pytest.fixture(scope="module")
def inventory():
    return support.data("inventory").head(500)


@pytest.fixture(scope="module")
def model(inventory):
    return isem.efa(inventory[ITEMS], 2)


@pytest.fixture(scope="module")
def fit(model):
    return support.fit(model)


def simulated(loadings, rows, seed=0):
    rng, loadings = np.random.default_rng(seed), np.array(loadings, dtype=float)
    noise = rng.normal(0, np.sqrt(1 - (loadings**2).sum(axis=1)), (rows, len(loadings)))
    return pd.DataFrame(rng.normal(size=(rows, loadings.shape[1])) @ loadings.T + noise).add_prefix("y")


def test_the_order_and_the_units_of_the_items_do_not_matter(inventory, fit):
    units = pd.Series(10.0 ** np.linspace(-2, 2, 10), ITEMS)  # whose product is 1, so the evidence stays
    other = support.fit(isem.efa((inventory[ITEMS] * units + 50)[ITEMS[3::-1] + ITEMS[:3:-1]], 2))
    ours, theirs = (support.estimates(idata, standardized=True).query("op == '=~'") for idata in (fit, other))
    assert ((ours["mean"] - theirs["mean"]) / ours.sd).abs().max() < 0.15
    assert isem.fit_measures(other)["log_evidence"] == pytest.approx(isem.fit_measures(fit)["log_evidence"], abs=0.1)


@pytest.mark.slow
def test_the_evidence_is_that_of_a_full_matrix_of_normal_loadings():
    """By plain Monte Carlo over the prior, which so few rows allow."""
    frame, rng, count = simulated([[0.7, 0]] * 3 + [[0, 0.7]] * 2, 8), np.random.default_rng(0), 400_000
    fixed = "; ".join(f"{y} ~~ 0.6*{y}; {y} ~ 0*1" for y in frame)
    syntax = f'efa("e")*f1 + efa("e")*f2 =~ {" + ".join(frame)}; {fixed}'
    with support.warned(maybe=["vague_factor", "rival_rotation", "mixed_orientation", "second_peak"]):
        idata = support.fit(isem.sem(syntax, frame, priors={"loading": "normal(0,0.4)"}), refine=True)
    loadings = rng.normal(0, 0.4, (count, 5, 2))
    covariance, scatter = loadings @ loadings.mT + 0.6 * np.eye(5), frame.T.to_numpy() @ frame.to_numpy()
    terms = (
        -4 * np.linalg.slogdet(2 * np.pi * covariance)[1] - np.einsum("dij,ij", np.linalg.inv(covariance), scatter) / 2
    )
    expected = np.logaddexp.reduce(terms) - np.log(count)
    assert isem.diagnostics(idata).overall["log_evidence"] == pytest.approx(expected, abs=0.15)


def test_rotated_draws_imply_the_same_moments_and_label_nothing_unrotated(model, fit):
    assert not [name for name in fit.posterior["loading_name"].values if not name.startswith("unrotated_")]
    table = isem.parameter_estimates(fit).assign(value=lambda t: t["mean"])
    assert isem.loglik(model, table) == pytest.approx(-isem.fit_measures(fit)[["dic", "p_d"]] @ [0.5, -1], abs=1.5)
    assert list(isem.parameter_table(model).lhs) == list(table.lhs)


def test_scores_and_reliability_are_of_the_rotated_factors():
    frame = simulated(np.kron([[1, 0], [0.5, 0.87]], np.full((4, 1), 0.7)), 800)
    idata = support.fit(isem.efa(frame, 2), 200)
    sums = pd.DataFrame({"f1": frame.iloc[:, :4].sum(axis=1), "f2": frame.iloc[:, 4:].sum(axis=1)})
    assert isem.factor_scores(idata)[["f1", "f2"]].corrwith(sums).min() > 0.97
    np.testing.assert_allclose(isem.reliability(idata).mean(["chain", "draw"]), 2.8**2 / (2.8**2 + 4 * 0.51), atol=0.04)


@pytest.mark.slow
def test_nuts_draws_are_rotated_in_the_same_way(model, fit):
    draws = pm.sample(600, chains=2, model=model, nuts_sampler="nutpie", random_seed=1, quiet=True)
    ours, theirs = (support.estimates(idata, model=model).query("free > 0") for idata in (fit, draws))
    assert ((ours["mean"] - theirs["mean"]) / ours.sd).abs().max() < 0.2
    assert isem.compare_mcmc(fit, draws).mean_error.abs().max() < 0.2


def test_labels_effects_and_hypotheses_turn_with_the_factors(inventory):
    syntax = BLOCK + "; out =~ o1 + o2 + o3; f1 ~ a*age; f2 ~ age; out ~ b*f1 + f2; through := a*b"
    idata = support.fit(isem.sem(syntax, inventory, estimator="MLR"), 500)
    table, paths = support.estimates(idata), isem.effects(idata, "age", "out").set_index("path")
    assert table["mean"]["through"] == pytest.approx(paths["mean"]["age -> f1 -> out"])
    assert table["mean"]["through"] == pytest.approx(table["mean"]["f1~age"] * table["mean"]["out~f1"], rel=0.05)
    assert isem.hypothesis(idata, ["b > 0", "`out~f2` < 0"]).probability.min() > 0.99


def test_the_summary_the_diagram_and_a_saved_fit(fit, tmp_path):
    report = isem.summary(fit, classical=True)
    table = report[report.index("Standardised Loadings") : report.index("Rotation: geomin (oblique)")]
    name, main, _, communality = table.splitlines()[2].split()
    assert name == "q1" and main.endswith("*") and "Variance explained" in table
    assert float(communality) == pytest.approx(float(isem.r_squared(fit).sel(variable="q1").mean()), abs=0.01)
    assert isem.fit_measures(fit, classical=True)[["npar", "df"]].tolist() == [29, 26]
    page = isem.write_report(fit, tmp_path / "fit.html").read_text()
    assert "are left out" in page and "rotated by geomin" in page
    isem.save_fit(fit, tmp_path / "fit.nc")
    assert support.reopened(tmp_path / "fit.nc", isem.parameter_estimates).equals(isem.parameter_estimates(fit))


def test_a_covariance_matrix_gives_the_same_solution(inventory, fit):
    other = support.fit(isem.efa(nfactors=2, sample_cov=inventory[ITEMS].cov(), sample_nobs=500))
    ours, theirs = support.estimates(fit).query("free > 0"), support.estimates(other)
    assert ((ours["mean"] - theirs["mean"]) / ours.sd).abs().max() < 0.15


@pytest.mark.slow
def test_two_blocks_in_groups_with_a_residual_covariance_and_missing_values():
    frame = support.data("inventory")
    frame = frame.assign(q2=frame.q2.mask(frame.index % 5 == 0))
    second = 'efa("d")*g1 + efa("d")*g2 =~ q11 + q12 + q13 + q14 + q15 + o1 + o2 + o3'
    idata = support.fit(isem.sem(f"{BLOCK}; {second}; q1 ~~ q2", frame, group="site", missing="ml"), 300)
    means = support.estimates(idata, standardized=True)["mean"]
    for suffix in ("", ".g2"):
        assert min(means[name + suffix] for name in ("f1=~q3", "f2=~q8", "g1=~q12", "g2=~o2", "f1~~g2")) > 0.3


def test_too_many_factors_are_warned_of_and_fewer_mend_it():
    frame = simulated(np.kron(np.eye(2), np.full((4, 1), 0.7)), 400)
    with support.warned("vague_factor", maybe=["unsettled", "second_peak", "heywood_case", "mixed_orientation"]):
        support.fit(isem.efa(frame, 3), 200)
    assert not isem.diagnostics(support.fit(isem.efa(frame, 2), 200)).warnings


def test_a_rival_optimum_is_warned_of_and_a_target_settles_it():
    """Three equal clusters of items in a plane: any two can be the factors."""
    angles = np.repeat([0, np.pi / 3, 2 * np.pi / 3], 3)
    loadings = 0.75 * np.column_stack([np.cos(angles), np.sin(angles)])
    frame = support.exactly_correlated(loadings @ loadings.T + (1 - 0.75**2) * np.eye(9), 500)
    with support.warned("rival_rotation"):
        support.fit(isem.efa(frame, 2), 200)
    target = [[None, 0]] * 3 + [[0, None]] * 3 + [[None, None]] * 3
    idata = support.fit(isem.efa(frame, 2, rotation="target", rotation_args={"target": target}), 200)
    assert support.estimates(idata)["mean"][["f1=~y1", "f2=~y4"]].tolist() == pytest.approx([0.75, 0.75], abs=0.03)


@pytest.mark.parametrize(
    ("syntax", "options", "words"),
    [
        ('efa("e")*f1 + efa("e")*f2 =~ q1 + q2 + q3 + q4', {}, "4 items cannot identify 2.*at most 1"),
        (BLOCK + "; f1 =~ q11", {}, "same items"),
        (BLOCK + "; f1 ~ age", {}, "singles out"),
        (BLOCK + "; f1 ~ f2", {}, "singles out"),
        (BLOCK + "; f1 ~~ 0.3*f2", {}, "survive"),
        (BLOCK + "; f1 ~ a*age; f2 ~ a*age", {}, "survive"),
        (BLOCK + "; f1 ~ a*age; f2 ~ age; a > 0", {}, "constrained"),
        (BLOCK + "; f1 ~ a*age; f2 ~ age", {"priors": {"a": "normal(1,1)"}}, "survive"),
        (BLOCK.replace("q3", "0*q3"), {}, "is fixed"),
        (BLOCK, {"group": "site", "group_equal": "loadings", "group_partial": "f1=~q2"}, "survive"),
        (BLOCK, {"group": "site", "group_equal": ["loadings", "lv.variances"]}, "lv.covariances"),
        (BLOCK, {"priors": {"loading": "normal(1,1)"}}, "normal prior about 0"),
        (BLOCK, {"rotation": "varimx"}, "Did you mean 'varimax'"),
        (BLOCK, {"rotation": "target"}, "needs rotation_args"),
        (BLOCK, {"rotation": "target", "rotation_args": {"target": [[0, 1]]}}, "a row for each item"),
        (BLOCK, {"rotation": "oblimin", "rotation_args": {"geomin.epsilon": 0.1}}, "no effect"),
        (BLOCK, {"rotation": "promax", "orthogonal": True}, "always oblique"),
        ('f =~ efa("e")*q1 + q2 + q3', {}, "on the left"),
    ],
)
def test_what_no_rotation_survives_is_refused(syntax, options, words, inventory):
    with pytest.raises(isem.SemError, match=words):
        isem.sem(syntax, inventory, **options)


def test_the_short_way_refuses_an_identifier_and_a_range(holzinger):
    with pytest.raises(isem.SemError, match="'id' looks like an identifier"):
        isem.efa(holzinger, 3)
    with pytest.raises(isem.SemError, match="count_factors"):
        isem.efa(holzinger[support.ITEMS], [1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "matrix", "ordinal"])
def test_both_methods_count_clear_factors(kind):
    frame = simulated(np.kron(np.eye(2), np.full((4, 1), 0.7)), 400)
    given = {
        "rows": {"data": frame},
        "matrix": {"sample_cov": frame.cov(), "sample_nobs": 400},
        "ordinal": {"data": (frame > -0.5) * 1 + (frame > 0.5), "ordered": True, "max_factors": 3},
    }
    found = isem.count_factors(**given[kind], progressbar=False)
    assert list(found.columns) == ["eigenvalue", "parallel", "log_evidence", "probability", "brmsea", "bcfi"]
    assert found.attrs["by_evidence"] == found.attrs["by_parallel"] == found.probability.idxmax() == 2
    assert found.eigenvalue[1] == pytest.approx(np.linalg.eigvalsh(frame.corr())[-1], rel=0.05)
    chance = [np.linalg.eigvalsh(np.corrcoef(x))[-1] for x in stats.norm.rvs(size=(300, 8, 400), random_state=0)]
    assert found.parallel[1] == pytest.approx(np.quantile(chance, 0.95) + 0.07 * (kind == "ordinal"), abs=0.05)
    assert found.brmsea[1] > 0.1 > 0.05 > found.brmsea[2]


def test_a_disagreement_is_said(holzinger):
    found = isem.count_factors(holzinger[support.ITEMS], max_factors=2, progressbar=False)
    assert "disagree" in repr(found) and "Raise max_factors" in " ".join(found.attrs["notes"])
    with pytest.raises(isem.SemError, match="max_factors=5 or less"):
        isem.count_factors(holzinger[support.ITEMS], max_factors=6)
