"""Moves under other priors, against closed forms and against fits that are built with those priors."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.study.sensitivity.alternatives import widened
from pymc_inla_sem.table.priors.strings import read_prior

import support

DATA = isem.load_dataset("holzinger")
FEW = DATA[:40].assign(x=lambda d: d.x4 - d.x4.mean(), y=lambda d: d.x1 - d.x1.mean())
SLOPE = 'y ~ b*prior("normal(0, 0.3)")*x + 0*1; y ~~ 1*y'
TWO = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"
NARROWER = {"lambda": "normal(0,10/3)", "theta": "gamma(1,1.5)[sd]", "psi": "gamma(1,1.5)[sd]", "rho": "beta(3,3)"}


def sensitivity(fit, **options):
    return isem.prior_sensitivity(fit, progressbar=False, **options)


def conjugate(centre, width):
    """The mean, the SD and the log evidence of the model `SLOPE`."""
    x, y = FEW.x.to_numpy(), FEW.y.to_numpy()
    precision = x @ x + width**-2
    evidence = stats.multivariate_normal(centre * x, np.eye(40) + width**2 * np.outer(x, x)).logpdf(y)
    return (x @ y + centre / width**2) / precision, precision**-0.5, evidence


@pytest.fixture(scope="module")
def slope_fit():
    return support.fit(isem.sem(SLOPE, FEW), 4000)


@pytest.mark.parametrize(
    ("priors", "name", "centre", "width", "method"),
    [
        (None, "narrower", 0, 0.1, "refitted"),
        (None, "wider", 0, 0.9, "reweighted"),
        ({"b": "normal(0.1, 0.22)"}, "alternative", 0.1, 0.22, "reweighted"),
        ({"far": {"y~x": "normal(-1, 0.1)"}}, "far", -1, 0.1, "refitted"),
    ],
)
def test_a_conjugate_slope(slope_fit, priors, name, centre, width, method):
    table, old, new = sensitivity(slope_fit, priors=priors), conjugate(0, 0.3), conjugate(centre, width)
    assert table.attrs["method"][name] == method
    assert table[name].item() == pytest.approx((new[0] - old[0]) / old[1], abs=0.04, rel=0.03)
    ends = table[[f"{name}_lower", f"{name}_upper"]].iloc[0].tolist()
    assert ends == pytest.approx(stats.norm.ppf([0.025, 0.975], *new[:2]), abs=0.15 * new[1])
    assert table.attrs["log_evidence_change"][name] == pytest.approx(new[2] - old[2], abs=0.05)


def test_the_sentence_says_what_the_table_holds(slope_fit):
    table = sensitivity(slope_fit, priors={"b": "normal(0,0.02)"})
    sentence, move = table.attrs["sentence"], np.ceil(100 * abs(table.alternative.item())) / 100
    assert sentence.startswith("Under other priors (normal(0,0.02) for b), the estimates moved by at most")
    assert f"{move:.2f} posterior standard deviations (y~x)" in sentence and "same intervals" in sentence
    assert "on the priors for y~x" in sensitivity(slope_fit, priors={"b": "normal(1,0.1)"}).attrs["sentence"]
    assert " ".join(str(table).split()).endswith(sentence)
    columns = ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(table[columns], isem.parameter_estimates(slope_fit).query("free > 0")[columns])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("syntax", "options", "other", "own"),
    [
        (support.THREE_FACTORS, {}, NARROWER, False),
        (support.THREE_FACTORS, {"std_lv": True, "priors": {"rho": "lkj(1)"}}, {"correlation": "lkj(4)"}, True),
        (f"{TWO}; g ~ a*f + b*ageyr; d := a*b", {"meanstructure": True}, {"default": "moderate"}, True),
        ("f =~ x4 + a*x5 + b*x6; a > b", {}, {"loading": "normal(1,.25)"}, True),
        (TWO, {"group": "school", "wiggle": "loadings"}, {"theta": "half_normal(1)[var]"}, True),
    ],
)
def test_reweighting_agrees_with_a_fit_under_those_priors(syntax, options, other, own):
    fit = support.fit(isem.sem(syntax, DATA, **options), 3000)
    table, name = sensitivity(fit, priors=other if own else None), "alternative" if own else "narrower"
    refit = support.fit(isem.sem(syntax, DATA, **options | {"priors": other}), 3000, random_seed=7)
    exact = isem.parameter_estimates(refit).query("free > 0 or op == ':='").reset_index()
    assert table.attrs["method"][name] == "reweighted" and table[name].abs().max() > 0.1
    np.testing.assert_allclose(table[name], (exact["mean"] - table["mean"]) / table.sd, atol=0.08)
    change = isem.fit_measures(refit)["log_evidence"] - isem.fit_measures(fit)["log_evidence"]
    assert table.attrs["log_evidence_change"][name] == pytest.approx(change, abs=0.1)


@pytest.mark.slow
def test_a_standardised_solution_under_several_alternatives(cfa_fit):
    table = sensitivity(cfa_fit, priors=["moderate", {"loading": pm.Normal.dist(0.5, 0.1)}], standardized=True)
    refit = support.fit(isem.cfa(support.THREE_FACTORS, DATA, priors={"loading": "normal(.5,.1)"}))
    exact = isem.parameter_estimates(refit, standardized=True).query("free > 0")["mean"]
    np.testing.assert_allclose(table.alternative_2_mean, exact, atol=0.01)
    assert table.alternative_1.isna().sum() == 3 and "standardised estimates" in table.attrs["sentence"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: isem.efa(DATA[["x1", "x2", "x3", "x4", "x5", "x6"]], 2),
        lambda: isem.sem(f"{TWO}; x9 ~ f + g + f:g", DATA, std_lv=True),
        lambda: isem.cfa(TWO, DATA, estimator="MLR", std_lv=True),
        lambda: isem.cfa(TWO, DATA, priors={"loading": pm.Normal.dist(1, 2)}, aux=["x7"]),
        lambda: isem.cfa(
            "f =~ x1 + x2 + x3",
            DATA[["x1", "x2", "x3"]].rank(pct=True) * 2.99 // 1,
            ordered=True,
            std_lv=True,
            priors="moderate",
        ),
    ],
)
def test_priors_that_hardly_change_move_nothing(build, tmp_path):
    isem.save_fit(support.fit(build()), tmp_path / "fit.nc")
    table = sensitivity(isem.load_fit(tmp_path / "fit.nc"), factor=1.01)
    assert table[["narrower", "wider"]].abs().max(axis=None) < 0.13
    assert 0 < table.attrs["log_evidence_change"]["narrower"] - table.attrs["log_evidence_change"]["wider"] < 0.5


@pytest.mark.slow
def test_draws_of_mcmc(cfa_model, cfa_fit, cfa_nuts):
    ours, theirs = sensitivity(cfa_fit), sensitivity(cfa_nuts, model=cfa_model)
    np.testing.assert_allclose(theirs.narrower, ours.narrower, atol=0.1)
    assert theirs.attrs["log_evidence_change"] == pytest.approx(ours.attrs["log_evidence_change"], abs=0.15)


@pytest.mark.parametrize(
    "text", ["normal(1,2)", "student_t(5,1,2)", "half_normal(2)", "exponential(2)", "gamma(1,.5)", "gamma(9,4)"]
)
@pytest.mark.parametrize("factor", [1 / 3, 3])
def test_a_widened_prior_keeps_its_peak(text, factor):
    grid, found = np.linspace(-300, 300, 300_001), []
    for prior in (old := read_prior(text, "loading", ""), widened(old, factor)):
        density = np.exp(prior.log_density(grid))
        found.append([grid[np.argmax(density)], np.cov(grid, aweights=density) ** 0.5])
    assert found[1] == pytest.approx([found[0][0], factor * found[0][1]], rel=0.01, abs=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"regression": "normal(0,1)"}}, "name that one by its label"),
        ({"priors": {"bb": "normal(0,1)"}}, "Did you mean 'b'"),
        ({"priors": "wide"}, "takes 'moderate'"),
        ({"priors": {"mean": {"b": "normal(0,1)"}}}, "Rename"),
        ({"factor": 0.5}, "above 1"),
        ({"factor": 2, "priors": "moderate"}, "one of the two"),
    ],
)
def test_refusals(slope_fit, options, message):
    with pytest.raises(isem.SemError, match=message):
        sensitivity(slope_fit, **options)


def test_a_term_of_the_users_own_is_refused():
    with isem.sem("y ~ x", FEW) as model:
        pm.Potential("pull", -(model["regression"] ** 2).sum())
    with pytest.raises(isem.SemError, match="Parts of your own"):
        sensitivity(support.fit(model), model=model)


def test_priors_are_drawn_on_the_scale_of_each_parameter():
    priors = {"a": "normal(.3,.2)", "b": "normal(.2,.1)", "theta": "half_normal(1)[sd]", "rho": "beta(3,3)"}
    fit = support.fit(isem.sem("x1 ~ a*x4; x2 ~ b*x4; d := a + b", DATA, priors=priors))
    laws = {"a": stats.norm(0.3, 0.2), "x1~~x1": stats.chi2(1), "d": stats.norm(0.5, 0.05**0.5)}
    for axes, law in zip(isem.plot_marginals(fit, list(laws), prior=True).axes, laws.values(), strict=True):
        (grid, density), (own, _) = (line.get_data() for line in axes.lines[::-1])
        assert grid[0] < own[3] and grid[-1] > own[-4]
        np.testing.assert_allclose(density, law.pdf(grid), atol=0.07 * law.pdf(grid).max())
    rotated = support.unchecked_fit(isem.efa(DATA[["x4", "x5", "x6"]], 1))
    loading, variance = isem.plot_marginals(rotated, ["f1=~x4", "x4~~x4"], prior=True).axes
    assert (loading.texts[0].get_text(), len(variance.lines)) == ("prior not known", 2)
    plt.close("all")
