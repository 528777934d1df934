"""The surrogate is close to the ordinal likelihood, and fits that draw on it end at the real posterior."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.fitted import read_groups
from pymc_inla_sem.checks.identification import unidentified
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.integrated import surrogate
from pymc_inla_sem.likelihood.integrated.ordinal.likelihood import OrdinalLikelihood
from pymc_inla_sem.model.embedded import embedded_sems
from pymc_inla_sem.posterior import route
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.posterior.stand_in import _axes
from pymc_inla_sem.storage.stored_method import read_record

import ordinal_support
import support

LSAT = pd.read_csv(Path(__file__).parents[1] / "reference" / "data" / "lsat6.csv")
ITEMS = ordinal_support.names(6)
TWO = "f =~ y1 + y2 + y3; h =~ y4 + y5 + y6"


def survey(seed, rows=800):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    f = 0.5 * x + rng.normal(size=rows)
    h, cuts = 0.5 * f + rng.normal(size=rows), np.sort(rng.uniform(-0.3, 0.3, 3) + np.array([-1, 0.2, 1.3]))
    parts = [ordinal_support.items(rng, rows, rng.uniform(0.7, 1.3, 3), cuts, factor) for factor in (f, h)]
    frame = pd.DataFrame(np.hstack(parts), columns=ITEMS).assign(x=x, score=20 + 3 * h + 2 * rng.normal(size=rows))
    return frame.assign(g=np.arange(rows) % 2, w=rng.uniform(0.5, 2, rows))


def with_holes(frame):
    is_hole = np.random.default_rng(0).random((len(frame), 3)) < 0.3
    return frame.assign(**frame[["y1", "y5", "score"]].mask(is_hole))


DESIGNS = {
    "plain": lambda frame: isem.cfa(TWO, frame, ordered=ITEMS),
    "binary": lambda frame: isem.cfa(TWO, (frame[ITEMS] > 1) * 1, ordered=ITEMS, std_lv=True),
    "covariate": lambda frame: isem.sem(TWO + " + score; f ~ x; h ~ f; y1 ~~ y4", frame, ordered=ITEMS),
    "holes": lambda frame: isem.cfa(TWO + " + score", with_holes(frame), ordered=ITEMS, missing="ml"),
    "groups": lambda frame: isem.cfa(TWO, frame, ordered=ITEMS, group="g", group_equal=["thresholds", "loadings"]),
    "weights": lambda frame: isem.cfa(TWO + "; y2 | 0.2*t2", frame, ordered=ITEMS, sampling_weights="w"),
}


def around_the_mode(model, count):
    """The likelihood, its mode, steps of one SD, and points of the Laplace approximation."""
    joint = JointPosterior(model)
    laplace = joint.find_laplace({})
    noise = np.random.default_rng(1).normal(size=(count, len(laplace.mode)))
    points = joint.free_rows(joint.single, laplace.mode + np.vstack([0 * noise[0], noise]) @ laplace.root.T)
    axes = _axes(lambda some: joint.free_rows(joint.single, some), laplace)
    return joint.single.likelihood, points[0], axes, points[1:]


@pytest.mark.parametrize(("seed", "design"), list(enumerate(DESIGNS)))
def test_it_is_close_over_the_posterior_and_its_gradient_is_its_slope(seed, design):
    likelihood, mode, axes, points = around_the_mode(DESIGNS[design](survey(seed)), 48)
    plan = likelihood.surrogate(likelihood.quick_plan, mode, axes)
    real, (values, gradients) = run_plan(likelihood.quick_plan, points)[0], run_plan(plan, points)
    assert real.std() > 2 and np.sqrt(np.mean((real - values) ** 2)) < 0.25
    ahead, behind = (run_plan(plan, points[0] + step * axes)[0] for step in (1e-4, -1e-4))
    assert (ahead - behind) / 2e-4 == pytest.approx(axes @ gradients[0], abs=1e-5)


def test_its_cost_does_not_grow_with_the_rows():
    flops = []
    for rows in (300, 3000):
        likelihood, mode, axes, _ = around_the_mode(DESIGNS["plain"](survey(0, rows)), 1)
        flops.append(likelihood.surrogate(likelihood.quick_plan, mode, axes).flops)
    assert flops[0] == flops[1]


def test_values_among_draws_have_the_real_mean(monkeypatch):
    monkeypatch.setattr(surrogate, "_CHEAP_FLOPS", 0)
    likelihood, _, _, points = around_the_mode(DESIGNS["plain"](survey(7, 250)), 600)
    gaps = likelihood.values_among(likelihood.quick_plan, points) - run_plan(likelihood.quick_plan, points)[0]
    assert 0 < gaps.std() < 0.4 and abs(gaps.mean()) < 0.1


ANSWERS = ordinal_support.items(np.random.default_rng(3), 100, np.full(5, 0.9), [0.6])


def tied(frame):
    syntax = "f =~ " + " + ".join(f"l*y{i}" for i in range(1, 6)) + "".join(f"; y{i} | t*t1" for i in range(1, 6))
    return isem.cfa(syntax, frame, ordered=True, std_lv=True, scale_priors=False)


@pytest.fixture(scope="module")
def truth():
    """The posterior's means and SDs and the evidence, on a grid of the two parameters and one of the factor."""
    axes, nodes = (np.linspace(0.05, 3, 60), np.linspace(-0.5, 2.5, 61)), np.linspace(-6, 6, 201)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    yes, values = special.ndtr(points[:, :1] * nodes - points[:, 1:]), stats.norm.logpdf(points, scale=3).sum(axis=1)
    for total, count in ANSWERS.sum(axis=1).value_counts().items():
        values += count * np.log(yes**total * (1 - yes) ** (5 - total) @ stats.norm.pdf(nodes) * 0.06)
    weights = special.softmax(values)
    return (
        weights @ points,
        np.sqrt(weights @ (points - weights @ points) ** 2),
        special.logsumexp(values) + 2 * np.log(0.05),
    )


def fitted(monkeypatch, truth, spoil=None):
    """The diagnostics of a fit that has passed the test. Its surrogate is of the data that `spoil` makes."""
    monkeypatch.setattr(surrogate, "_LEAST_SAVING", 0)
    if spoil:
        other, own = ordinal_support.likelihood_of(tied(spoil(ANSWERS))), OrdinalLikelihood.surrogate
        monkeypatch.setattr(OrdinalLikelihood, "surrogate", lambda _, plan, *place: own(other, other.plan, *place))
    idata, (mean, sd, evidence) = support.fit(tied(ANSWERS), 2000), truth
    draws, overall = [support.draws_of(idata, name) for name in ("f=~y1", "y1|t1")], isem.diagnostics(idata).overall
    assert np.abs([(np.ravel(x).mean() - m) / s for x, m, s in zip(draws, mean, sd, strict=True)]).max() < 0.07
    assert [np.ravel(x).std() for x in draws] == pytest.approx(sd, rel=0.07)
    assert read_record(read_groups(idata), "overall")["log_evidence"] == pytest.approx(evidence, abs=0.06)
    return overall


def halved(frame):
    return frame.loc[frame.sum(axis=1).sort_values(kind="stable").index[::2]]


@pytest.mark.slow
def test_a_fit_on_the_surrogate_has_the_posterior_of_a_grid(monkeypatch, truth):
    assert fitted(monkeypatch, truth)["surrogate_share"] > 0.95


def test_close_draws_are_kept_without_weights(monkeypatch, truth):
    monkeypatch.setattr(route, "_CHEAP_FLOPS", 0)
    assert fitted(monkeypatch, truth)["surrogate_share"] == 1


def test_the_draws_of_a_surrogate_that_is_off_are_weighed(monkeypatch, truth):
    monkeypatch.setattr(route, "_CHEAP_FLOPS", 0)
    assert 0.5 < fitted(monkeypatch, truth, halved)["surrogate_share"] < 0.9


def test_draws_with_poor_weights_are_moved_on(monkeypatch, truth):
    monkeypatch.setattr(route, "_GOOD_SHARE", 1.0)
    assert "surrogate_share" not in fitted(monkeypatch, truth, halved)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil", [lambda frame: 1 - frame, lambda frame: pd.concat([frame] * 6)], ids=["far", "narrow"]
)
def test_a_surrogate_that_is_far_off_or_lacks_the_tails_is_given_up(monkeypatch, truth, spoil):
    assert "surrogate_share" not in fitted(monkeypatch, truth, spoil)


@pytest.mark.slow
def test_a_far_tail_is_filled():
    """Importance sampling of 400,000 points gave the third loading an SD of 0.295, and 0.45% of its mass beyond 2."""
    model = isem.cfa("f =~ Q1 + Q2 + Q3 + Q4 + Q5", LSAT, ordered=True, std_lv=True, scale_priors=False)
    loadings = np.ravel(support.draws_of(support.fit(model, 6000), "f=~Q3"))
    assert loadings.std() == pytest.approx(0.295, rel=0.2) and (loadings > 2).mean() > 0.0025


@pytest.mark.parametrize("count", [13, 40, 150])
def test_a_long_scale_has_the_likelihood_of_a_fine_grid(count):
    """Also in rows that give the lowest answer throughout, or turn from it to the highest half way."""
    rng, cuts = np.random.default_rng(count), np.array([-1.5, 0.0, 1.0])
    loadings = rng.uniform(0.5, 2.5, count)
    frame = ordinal_support.items(rng, 200, loadings, cuts)
    frame.loc[:3] = np.array([[0, 0], [3, 3], [0, 3], [1, 2]]).repeat([count // 2, count - count // 2], axis=1)
    frame.loc[4:5] = np.array([[2], [1]]).repeat(count, axis=1)
    likelihood = ordinal_support.likelihood_of(
        isem.cfa(ordinal_support.one_factor(count), frame, ordered=True, std_lv=True)
    )
    values, rows = ordinal_support.item_values(loadings, cuts), likelihood.table.rows
    point = np.array([values[rows[i].lhs + rows[i].op + rows[i].rhs] for i in likelihood.table.free_rows])
    nodes, walls = np.linspace(-8, 8, 801), np.r_[-np.inf, cuts, np.inf]
    lower, upper = (walls[frame[:20].to_numpy() + end][..., None] - np.outer(loadings, nodes) for end in (0, 1))
    chances = special.ndtr(np.minimum(upper, -lower)) - special.ndtr(np.minimum(lower, -upper))
    expected = special.logsumexp(np.log(chances).sum(axis=1) + stats.norm.logpdf(nodes), axis=1) + np.log(0.02)
    assert likelihood.pointwise(point[None])[0, :20] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("has_origin", [True, False])
def test_growth_far_from_the_zero_of_time_is_judged_as_any_other(has_origin):
    frame = ordinal_support.items(np.random.default_rng(0), 200, np.ones(4), [-1, 0, 1])
    lines = [f"i =~ 1*y{t}; s =~ {64 + t}*y{t}; y{t} | a*t1 + b*t2 + c*t3" for t in range(1, 5)]
    sem = embedded_sems(isem.growth("\n".join(lines + ["i ~ 0*1"] * has_origin), frame, ordered=True))[0].sem
    expected = set() if has_origin else {"y1|t1", "y1|t2", "y1|t3", "i~1"}
    assert {sem.coordinates.name(index) for index in unidentified(sem)} == expected
