"""The plain call finds the main peak of true models with random values, and tells of a second one."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.checks.identification import unidentified
from pymc_inla_sem.inference.mode import find_laplace
from pymc_inla_sem.inference.search import find_peaks
from pymc_inla_sem.posterior.joint import JointPosterior

import support

# A design is a list of (lhs, op, rhs, value, is_free). Variances are 0.4 unless it says otherwise.


def items(first, last):
    return [f"y{i}" for i in range(first, last + 1)]


def factor(rng, name, indicators, variance, reverse=0.0, size=1.0):
    loadings = size * rng.uniform(0.6, 1.4, len(indicators)) * np.where(rng.random(len(indicators)) < reverse, -1, 1)
    free = [(name, "=~", x, value, True) for x, value in zip(indicators[1:], loadings, strict=False)]
    return [(name, "=~", indicators[0], 1, False), *free, (name, "~~", name, variance, True)]


def curve_that_turns_back(rng):
    scores = [0, *rng.uniform(-1, 2.5, 4), 1]
    slope = [("s", "=~", y, score, y not in ("y1", "y6")) for y, score in zip(items(1, 6), scores, strict=True)]
    means = [("i", "~", "1", 3, True), ("s", "~", "1", rng.choice([-1, 1]) * rng.uniform(0.5, 2), True)]
    return "growth", [*(("i", "=~", y, 1, False) for y in items(1, 6)), *slope, *means]


def reverse_keyed_bifactor(rng):
    specific = [row for k in range(4) for row in factor(rng, f"s{k}", items(4 * k + 1, 4 * k + 4), 0.3, 0.3)]
    return "cfa", factor(rng, "g", items(1, 16), 0.6, 0.3) + specific


def method_factor(rng):
    return "cfa", factor(rng, "g", items(1, 8), 0.6, 0.4) + factor(rng, "m", items(4, 8), 0.3)


def traits_and_methods(rng):
    traits = [row for t in range(4) for row in factor(rng, f"t{t}", items(3 * t + 1, 3 * t + 3), 0.6)]
    return "cfa", traits + [row for m in (1, 2) for row in factor(rng, f"m{m}", items(1, 12)[m::3], 0.3)]


def states_and_trait(rng):
    states = [row for t in range(4) for row in factor(rng, f"s{t}", items(3 * t + 1, 3 * t + 3), 0.3, 0.3)]
    return "cfa", states + factor(rng, "trait", ["s0", "s1", "s2", "s3"], 0.6, 0.3)


def weak_marker(rng):
    return "cfa", factor(rng, "f", items(1, 6), 0.04, 0.5, size=3.5)


def simulated(rng, design, rows):
    names = list(dict.fromkeys(name for lhs, _, rhs, *_ in design for name in (lhs, rhs) if name != "1"))
    at, identity = names.index, np.eye(len(names))
    paths, variances, means = 0 * identity, np.full(len(names), 0.4), np.zeros(len(names))
    for lhs, op, rhs, value, _ in design:
        if rhs == "1":
            means[at(lhs)] = value
        elif op == "~~":
            variances[at(lhs)] = value
        else:
            paths[(at(rhs), at(lhs)) if op == "=~" else (at(lhs), at(rhs))] = value
    values = rng.normal(means, variances**0.5, (rows, len(names))) @ np.linalg.inv(identity - paths).T
    return pd.DataFrame(values, columns=names).filter(like="y")


def syntax_of(design, from_truth=False):
    def modifier(value, is_free):
        return f"{value:.3f}*" if not is_free else f"start({value:.3f})*" if from_truth else ""

    return "\n".join(f"{lhs} {op} {modifier(value, is_free)}{rhs}" for lhs, op, rhs, value, is_free in design)


def assert_reaches_the_true_peak(function, plain, started, data, **options):
    """The yardstick is a single climb from the truth."""
    options |= {"orthogonal": function == "cfa", "scale_priors": False}
    found, truth = (JointPosterior(getattr(isem, function)(syntax, data, **options)) for syntax in (plain, started))
    found.find_laplace({})
    assert found.peaks[0].value > find_laplace(truth.density, truth.density.start(), truth.names).value - 0.1


DESIGNS = [curve_that_turns_back, reverse_keyed_bifactor, method_factor, traits_and_methods, states_and_trait]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [*DESIGNS, weak_marker])
def test_true_models(make, seed):
    function, design = make(rng := np.random.default_rng(seed))
    assert_reaches_the_true_peak(function, syntax_of(design), syntax_of(design, True), simulated(rng, design, 400))


@pytest.mark.parametrize("make", [curve_that_turns_back, method_factor])
def test_in_groups(make):
    function, design = make(rng := np.random.default_rng(5))
    data = simulated(rng, design, 1500).assign(group=np.arange(1500) % 6)
    assert_reaches_the_true_peak(function, syntax_of(design), syntax_of(design, True), data, group="group")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_at_two_levels(seed):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(150), 8)
    within, between = method_factor(rng)[1], method_factor(rng)[1]
    data = (simulated(rng, within, len(ids)) + simulated(rng, between, 150).to_numpy()[ids]).assign(id=ids)
    plain, started = (f"level: 1\n{syntax_of(within, t)}\nlevel: 2\n{syntax_of(between, t)}" for t in (False, True))
    assert_reaches_the_true_peak("cfa", plain, started, data, cluster="id")


@pytest.mark.slow
@pytest.mark.parametrize("std_lv", [False, True])
def test_ordinal_items_recover_their_loadings(std_lv):
    design = method_factor(rng := np.random.default_rng(1))[1]
    data = simulated(rng, design, 600).apply(np.digitize, bins=[-1, 0, 1])
    syntax = f"g =~ {' + '.join(items(1, 8))}; m =~ {' + '.join(items(4, 8))}"
    joint = JointPosterior(isem.cfa(syntax, data, ordered=True, orthogonal=True, std_lv=std_lv))
    assert not unidentified(joint.single.sem)
    values, sds = joint.row_sds(joint.single, joint.find_laplace({}))
    place = {row.name: i for i, row in enumerate(joint.single.sem.table.rows)}
    for lhs, _, rhs, value, _ in (row for row in design if row[1] == "=~"):
        true, i = value * ({"g": 0.6, "m": 0.3}[lhs] / 0.4) ** (std_lv / 2), place[f"{lhs}=~{rhs}"]
        assert abs(values[i] - true) <= 3.5 * sds[i] < 2


@pytest.mark.slow
def test_a_latent_basis_curve_keeps_its_growth_whatever_start_is_stated():
    design = curve_that_turns_back(rng := np.random.default_rng(0))[1]
    data, growth = simulated(rng, design, 400), design[-1][3]
    for initvals in (None, {"loading": [-30.0, 20.0, -30.0, 20.0]}):
        idata = support.fit(isem.growth(syntax_of(design), data), 200, initvals=initvals)
        assert support.estimates(idata)["mean"]["s~1"] == pytest.approx(growth, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_loadings_that_are_the_users_own_variables(seed):
    design = method_factor(rng := np.random.default_rng(seed))[1]
    with pm.Model() as model:
        priors = {"loading": 3 * pm.Normal("z", shape=11)}
        isem.cfa(syntax_of(design), simulated(rng, design, 1000), orthogonal=True, priors=priors)
    loadings = 3 * JointPosterior(model).find_laplace({}).mode[:11]
    np.testing.assert_allclose(loadings, [row[3] for row in design if row[1] == "=~" and row[4]], atol=0.45)


def test_a_prior_with_a_sign_chooses_among_mirror_images(holzinger):
    with pm.Model() as model:
        priors = {"loading": pm.Normal("loadings", 0.7, 0.5, shape=3)}
        isem.cfa("f =~ x4 + x5 + x6", holzinger.assign(x4=-holzinger.x4), std_lv=True, priors=priors)
    means = support.estimates(support.fit(model, 200))["mean"]
    np.testing.assert_allclose(means[:3], [-0.98, 1.11, 0.91], atol=0.05)  # lavaan's, with most of them positive


def test_search_on_a_known_density():
    centres, weights = np.array([[-4.0, 1.0], [5.0, -2.0], [0.0, 9.0]]), np.array([0.1, 0.6, 0.3])

    def mixture(points):
        offsets = centres - points[:, None]
        terms = weights * np.exp(-(offsets**2).sum(axis=2) / 2) / (2 * np.pi) + 1e-300
        return np.log(terms.sum(axis=1)), np.einsum("ij,ijk->ik", terms, offsets) / terms.sum(axis=1)[:, None]

    def propose(peak, number):
        return np.random.default_rng(number).uniform(-8, 10, (8, 2))

    peaks = sorted(find_peaks(mixture, centres[:1] + 1, propose, ["a", "b"]), key=lambda peak: peak.value)
    np.testing.assert_allclose([peak.mode for peak in peaks], centres[[0, 2, 1]], atol=1e-2)
    np.testing.assert_allclose([peak.log_evidence for peak in peaks], np.log([0.1, 0.3, 0.6]), atol=1e-3)


def two_clusters(second):
    """Three items that correlate by 0.6, and three by `second`. One factor can describe either."""
    correlations = np.kron(np.diag([0.6, second]), np.ones((3, 3)))
    np.fill_diagonal(correlations, 1)
    return {"sample_cov": pd.DataFrame(correlations, items(1, 6), items(1, 6)), "sample_nobs": 300, "std_lv": True}


ONE_FACTOR = "f =~ y1 + y2 + y3 + a*y4 + y5 + y6"


def test_a_second_peak_is_named_and_a_prior_rules_it_out():
    with support.warned("second_peak", saying=r"roughly (4\d|50)%.*y\d is"):
        support.fit(isem.cfa(ONE_FACTOR, **two_clusters(0.6)), 200)
    idata = support.fit(isem.cfa(ONE_FACTOR, **two_clusters(0.6), priors={"a": "normal(0.8,0.15)"}), 200)
    assert support.estimates(idata)["mean"]["f=~y5"] == pytest.approx(0.6**0.5, abs=0.03)


def test_a_far_lower_peak_is_passed_over():
    means = support.estimates(support.fit(isem.cfa(ONE_FACTOR, **two_clusters(0.65)), 200))["mean"]
    np.testing.assert_allclose(means[["f=~y1", "f=~y5"]], [0, 0.65**0.5], atol=0.03)


@pytest.mark.parametrize("loadings", [[0.8] * 3 + [0.0] * 3, [0.0] * 3 + [0.8] * 3])
def test_a_stated_start_chooses_among_peaks_that_are_nearly_as_high(loadings):
    with support.warned("second_peak"):
        idata = support.fit(isem.cfa(ONE_FACTOR, **two_clusters(0.602)), 200, initvals={"loading": loadings})
    np.testing.assert_allclose(support.estimates(idata)["mean"][:6], loadings, atol=0.06)


def test_a_cycle_gives_its_stable_solution_and_tells_of_the_other():
    """Three equations in a ring have two solutions that fit equally well. In one, the effects grow on each round."""
    design = [(f"y{i + 1}", "~", f"y{(i + 1) % 3 + 1}", 0.5, True) for i in range(3)]
    data = simulated(np.random.default_rng(0), design, 500)
    with support.warned("second_peak"):
        support.fit(isem.sem(syntax_of(design), data), 200)
    idata = support.fit(isem.sem(syntax_of(design), data, priors={"regression": "uniform(-1,1)"}), 200)
    np.testing.assert_allclose(support.estimates(idata)["mean"][:3], 0.5, atol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("predictor", "is_split"), [("x7", True), ("x5", False)])
def test_spike_and_slab(predictor, is_split, holzinger):
    """The slope on x7 is about 3 standard errors from the spike, and that on x5 over 15."""
    prior = pm.NormalMixture.dist([0.5, 0.5], [0, 0], [0.002, 10])
    with support.warned(*["missed_spike"] * is_split):
        support.fit(isem.sem(f"x4 ~ x1 + b*{predictor}", holzinger, priors={"b": prior}), 200)


def test_two_models_give_the_weight_of_a_spike(holzinger):
    """The yardstick is the Savage-Dickey ratio."""
    slab = support.fit(isem.sem("x4 ~ x1 + b*x7", holzinger, priors={"b": "normal(0,10)"}))
    spike = support.fit(isem.sem("x4 ~ x1 + 0*x7", holzinger))
    slope = support.estimates(slab).loc["x4~x7"]
    ratio = stats.norm.logpdf(0, slope["mean"], slope["sd"]) - stats.norm.logpdf(0, 0, 10)
    evidence = [isem.fit_measures(idata)["log_evidence"] for idata in (spike, slab)]
    assert evidence[0] - evidence[1] == pytest.approx(ratio, abs=0.4)
