"""Fits that use a cheap stand-in for an ordinal likelihood end at the accurate posterior, or say that they do not."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.fitted import read_groups
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.integrated import bias_weights as tilts
from pymc_inla_sem.likelihood.integrated import integral, lattices, plans
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.storage.stored_method import read_record

import ordinal_support
import support

# The covariate's direct effects leave each item a site of its own, which is where propagation is most biased.
SYNTAX = "f =~ l*y1 + l*y2 + l*y3 + l*y4\n" + "\n".join(f"y{i} ~ b*x\n y{i} | t*t1" for i in range(1, 5))


def lopsided(rows=200):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows).round(1)
    return ordinal_support.items(rng, rows, np.full(4, 2.0), [1.8], 0.3 * x + rng.normal(size=rows)).assign(x=x)


def build(frame=None):
    return isem.sem(SYNTAX, lopsided() if frame is None else frame, ordered=True, std_lv=True, scale_priors=False)


def overall(idata):
    return read_record(read_groups(idata), "overall")


@pytest.fixture(scope="module")
def truth():
    """The posterior's means and SDs and the evidence, on a grid of the three parameters and one of the factor."""
    rows = lopsided().assign(total=lambda d: d.filter(like="y").sum(axis=1)).value_counts(["x", "total"]).reset_index()
    axes = np.linspace(1.4, 5.4, 17), np.linspace(-0.6, 2.2, 12), np.linspace(1.2, 5.2, 21)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    nodes, values = np.linspace(-5, 5, 67), stats.norm.logpdf(points, scale=[3, 10, 3]).sum(axis=1)
    for x, same in rows.groupby("x"):
        yes = special.ndtr(points[:, :1] * nodes + points[:, 1:2] * x - points[:, 2:])
        for total, count in zip(same.total, same["count"], strict=True):
            values += count * np.log(yes**total * (1 - yes) ** (4 - total) @ stats.norm.pdf(nodes) * 10 / 66)
    weights = special.softmax(values)
    mean, cell = weights @ points, np.prod([axis[1] - axis[0] for axis in axes])
    return mean, np.sqrt(weights @ (points - mean) ** 2), special.logsumexp(values) + np.log(cell)


def errors(idata, truth):
    """Of the means and the SDs in posterior SDs, and of the evidence."""
    draws = np.column_stack([support.draws_of(idata, name).ravel() for name in ("f=~y1", "y1~x", "y1|t1")])
    mean, sd, evidence = truth
    worst = np.abs([(draws.mean(axis=0) - mean) / sd, draws.std(axis=0) / sd - 1]).max()
    return worst, abs(overall(idata)["log_evidence"] - evidence)


@pytest.mark.slow
def test_the_corrected_stand_in_gives_the_accurate_posterior(truth):
    idata = support.fit(build())
    moments, evidence = errors(idata, truth)
    assert moments < 0.08 and evidence < 0.1
    assert overall(idata)["stand_in_share"] > 0.9 and overall(idata)["integration_error"] < 0.02
    assert errors(isem.resample(idata, 2000, random_seed=2, progressbar=False), truth)[0] < 0.08


@pytest.mark.slow
def test_the_check_weighs_the_draws_of_a_stand_in_that_is_off(truth, monkeypatch):
    monkeypatch.setattr(tilts, "_RIDGES", (10.0,))  # which corrects only a part of the bias
    idata = support.fit(build(), 3000)
    moments, evidence = errors(idata, truth)
    assert overall(idata)["stand_in_gap"] > 0.2 and overall(idata)["stand_in_share"] < 0.97
    assert moments < 0.1 and evidence < 0.1


def test_a_stand_in_beyond_repair_is_warned_of(monkeypatch):
    def far_off(self, points, axes):
        return self._sum(integral.Rule(0.0), np.where(self.groups[0].values[:, 0] > 0, 2.0, 1.0))

    monkeypatch.setattr(integral.Integral, "stand_in_near", far_off)
    with support.warned("poor_stand_in"):
        support.fit(build(), 100)


def test_an_inaccurate_integral_is_warned_of(monkeypatch):
    monkeypatch.setattr(lattices, "_MOST_NODES", 8)
    monkeypatch.setattr(plans, "_COMMON_COUNT", np.inf)  # so that the stand-in takes none of these lattices
    with support.warned("inaccurate_integral", maybe=["poor_stand_in"]):
        support.fit(isem.sem("y1 ~~ y2 + y3\n y2 ~~ y3", lopsided(), ordered=True), 20, refine=False)


def test_each_sem_of_a_model_gets_its_stand_in():
    with pm.Model() as model:
        for name, rows in (("a", 200), ("b", 150)):
            with pm.Model(name):
                build(lopsided(rows))
    joint = JointPosterior(model)
    laplace = joint.find_laplace({})
    points = laplace.mode + np.random.default_rng(0).normal(size=(8, 6)) @ laplace.root.T
    before, after = (JointPosterior(model).density, joint.density)
    raw, left = (joint.accurate(points)[0] - posterior(points)[0] for posterior in (before, after))
    assert raw.min() > 5 and np.abs(left).max() < raw.min() / 10 and left.std() < raw.std() / 3


def test_values_at_many_draws_come_from_the_stand_in_and_are_close(monkeypatch):
    ours = ordinal_support.likelihood_of(build(pd.concat([lopsided()] * 2))).integral
    kinds = np.array(
        [["loading", "regression", "threshold"].index(ours.table.rows[i].kind) for i in ours.table.free_rows]
    )
    points = (np.array([2.0, 0.6, 1.8]) + np.random.default_rng(0).normal(size=(80, 3)) * 0.1)[:, kinds]
    accurate, rows = run_plan(ours.plan, points)[0], ours.pointwise(points)
    raw, left = run_plan(ours.stand_in, points)[0] - accurate, run_plan(ours.plan_for(points), points)[0] - accurate
    assert raw.max() < -1 and abs(left.mean()) < 0.05 and left.std() < raw.std() / 5
    monkeypatch.setattr(integral, "_MOST_FLOPS", 0)
    assert 0 < np.abs(ours.pointwise(points) - rows).max() < 0.03


def test_two_points_suffice_only_where_the_gap_is_harmless_at_many():
    rng = np.random.default_rng(0)
    likert = ordinal_support.items(rng, 300, np.full(6, 0.8), [-1.0, 0.0, 1.0])
    mild = isem.cfa("f =~ y1 + y2 + y3\n g =~ y4 + y5 + y6\n f ~~ 0.4*g", likert, ordered=True, std_lv=True)
    for model, is_harmless in ((mild, True), (build(), False)):
        joint = JointPosterior(model)
        laplace, sem = joint.find_laplace({}), joint.single.sem
        steps = np.vstack(
            [np.zeros(len(laplace.mode)), laplace.root.T, rng.normal(size=(60, len(laplace.mode))) @ laplace.root.T]
        )
        centre, ends, points = np.split(joint.free_rows(joint.single, laplace.mode + steps), [1, -60])
        accurate, quick = sem.likelihood.plan, sem.likelihood.quick_plan
        assert len(tilts.find_gaps(accurate, quick, points, ends - centre).values) == (2 if is_harmless else 16)
        assert ((run_plan(accurate, points)[0] - run_plan(quick, points)[0]).std() < 0.05) == is_harmless
