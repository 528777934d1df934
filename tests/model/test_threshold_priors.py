"""The prior of thresholds is ordered and normalised, whatever is fixed, tied or bounded."""

import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.specification.starts import prior_spread
from pymc_inla_sem.table.priors.strings import FAMILIES, read_prior

GROUPS = {"group": "site", "ordered": True}
# The syntax, the options, and the probability of the order under the independent priors.
CASES = {
    "free": ("y | t1", {}, 1 / 24),
    "one fixed": ("y | 0*t2", {}, 1 / 2 * 1 / 8),
    "between fixed": ("y | -3*t1 + 3*t4", {}, 0.682689**2 / 2),
    "tied": ("y | t1", {**GROUPS, "group_equal": "thresholds"}, 1 / 24),
    "last untied": ("y | t1", {**GROUPS, "group_equal": "thresholds", "group_partial": "y|t4"}, 2 / 120),
    "inner untied": ("y | t1", {**GROUPS, "group_equal": "thresholds", "group_partial": "y|t2"}, 2 / 120),
    "own prior": ("y | prior('normal(-1,1)')*t1 + prior('normal(0,2)')*t2", {}, None),
    "other family": ("y | prior('student_t(4,0,2)')*t3", {}, None),
    "bounded": ("y | a*t1 + b*t2; b > a + 1", {}, None),
    "wiggle": ("y | t1", {**GROUPS, "wiggle": "thresholds", "wiggle_sd": 0.7}, None),
}


def build(name, categories=5):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.integers(categories, size=200), "site": [1, 2] * 100})
    return isem.sem(CASES[name][0], frame, scale_priors=False, **CASES[name][1])


def threshold_variables(model):
    return [rv for rv in model.free_RVs if all("|" in name for name in model.coords[f"{rv.name}_name"])]


def evaluated(variable):
    return variable.eval(mode="FAST_COMPILE")


def is_ordered(sem, coordinates):
    values = sem.coordinates.row_values(coordinates)
    return np.all([(np.diff(values[:, list(rows)]) > 0).all(axis=1) for rows in sem.table.thresholds.values()], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_density_and_draws_are_those_of_rejection_sampling(name):
    model, rng = build(name), np.random.default_rng(1)
    embedded = require_embedded(model)
    items = embedded.sem.coordinates.items
    shares = rng.uniform(size=(len(items), 200_000))
    # Of the bounds, only that of a variance belongs to its prior. Those of a threshold come from the order.
    lowest = [0 if item.kind == "variance" else -np.inf for item in items]
    proposals = np.column_stack(
        [i.prior.quantile(u, low, np.inf) for i, u, low in zip(items, shares, lowest, strict=True)]
    )
    kept = is_ordered(embedded.sem, proposals)
    kept &= proposals[:, 1] > proposals[:, 0] + 1 if name == "bounded" else True

    log_ratio = 0.0
    for rv in threshold_variables(model):
        members, start = embedded.layout[rv.name]
        log_ratio += sum(items[i].prior.log_density(x) for i, x in zip(members, start, strict=True))
        log_ratio -= evaluated(pm.logp(rv, start)).sum()
        draws, expected = np.array([rv.owner.op.law.draw(rng) for _ in range(150)]), proposals[kept][:, members]
        assert (np.abs(draws.mean(axis=0) - expected.mean(axis=0)) < 0.33 * expected.std(axis=0)).all()
    assert np.exp(log_ratio) == pytest.approx(kept.mean(), rel=0.06)
    assert np.exp(log_ratio) == pytest.approx(CASES[name][2] or np.exp(log_ratio), rel=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_transform_keeps_the_order_and_has_its_jacobian(name):
    model, rng = build(name), np.random.default_rng(2)
    embedded = require_embedded(model)
    points = np.tile([item.start for item in embedded.sem.coordinates.items], (20, 1))
    for rv in threshold_variables(model):
        transform, members, line = model.rvs_to_transforms[rv], embedded.layout[rv.name][0], pt.vector()
        value, log_slope = transform.backward_with_jacobian(line)
        run = pytensor.function([line], [value, log_slope.sum(), transform.forward(value)], mode="FAST_COMPILE")
        lines = rng.normal(scale=8, size=(20, len(members)))
        points[:, members] = [run(at)[0] for at in lines]
        slopes = [(run(lines[0] + step)[0] - run(lines[0] - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(members))]
        assert run(lines[0])[1] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
        np.testing.assert_allclose(run(lines[0])[2], lines[0], atol=1e-7)
    assert is_ordered(embedded.sem, points).all()


def test_a_long_scale_with_an_untied_threshold_is_normalised():
    model = build("inner untied", categories=11)
    (rv,) = threshold_variables(model)
    assert rv.owner.op.law.log_mass == pytest.approx(math.log(2 / math.factorial(11)), abs=0.02)


def test_free_thresholds_are_one_named_vector_with_no_density_out_of_order():
    model = build("free")
    assert [rv.name for rv in model.free_RVs] == ["threshold"]
    assert model.coords["threshold_name"] == ("y|t1", "y|t2", "y|t3", "y|t4")
    assert evaluated(pm.logp(model["threshold"], np.array([0, 2, 1, 3.0]))) == -np.inf


def test_differences_of_thresholds_are_reported():
    assert build("wiggle").coords["difference_name"] == ("y|t1.g2", "y|t2.g2", "y|t3.g2", "y|t4.g2")


@pytest.mark.parametrize("text", ["normal(1,2)", "gamma(1,.5)", "gamma(3,2)", "beta(1,1)", "beta(2,0.7)"])
@pytest.mark.parametrize("method", ["cdf", "sf", "logpdf", "ppf", "isf"])
def test_closed_forms_are_those_of_scipy(text, method):
    prior = read_prior(text, "loading", "")
    family, shares = FAMILIES[prior.family], [1e-12, 0.3, 0.99]
    values = np.array([0, 1, *shares] if method in ("ppf", "isf") else [-2, 30, *shares])
    theirs = getattr(scipy.stats, family.scipy_name)(**family.scipy_keywords(*prior.arguments))
    np.testing.assert_allclose(prior._scipy(method, values), getattr(theirs, method)(values), rtol=1e-9)


def test_a_vague_prior_on_a_precision_has_no_finite_width(holzinger):
    model = isem.sem("x1 ~ x2", holzinger, priors={"residual_variance": "gamma(0.001, 0.001)[prec]"})
    (variance,) = (item for item in require_embedded(model).sem.coordinates.items if item.kind == "variance")
    assert prior_spread(variance)[1] == np.inf
