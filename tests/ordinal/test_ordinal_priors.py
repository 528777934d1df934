"""The defaults of ordinal models depend on no zero and no marker, and say when they set the answer."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import pymc_inla_sem as isem
from pymc_inla_sem.fit.keywords import checked_initvals
from pymc_inla_sem.storage import saved

import support
from ordinal_support import items, one_factor

pytestmark = pytest.mark.slow


def standardized(model):
    return support.estimates(support.fit(model), standardized="all")


def assert_alike(one, other, names):
    assert (abs(one["mean"] - other["mean"])[names] < 0.2 * other.sd[names]).all()
    np.testing.assert_allclose(one.sd[names], other.sd[names], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("lines", ["i ~ 0*1; y1 + y2 + y3 + y4 | a*t1 + b*t2", "y1 + y2 + y3 + y4 | 0*t1 + b*t2"])
def test_growth_does_not_depend_on_the_zero_of_time(lines):
    rng = np.random.default_rng(0)
    level = rng.normal(size=250)
    frame = pd.DataFrame({f"y{t + 1}": np.digitize(level + 0.5 * t + rng.normal(size=250), [0, 1.5]) for t in range(4)})

    def from_age(age):
        curve = "; ".join(f"i =~ 1*y{t + 1}; s =~ {age + t}*y{t + 1}" for t in range(4))
        return support.estimates(support.fit(isem.growth(f"{curve}; s ~~ 0*s + 0*i; {lines}", frame, ordered=True)))

    assert_alike(late := from_age(70), from_age(0), ["s~1"])
    assert late.lower["s~1"] < 0.5 < late.upper["s~1"]


def test_neither_estimates_nor_evidence_depend_on_the_zero_of_a_cause():
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(2, 150))
    frame = items(rng, 150, [1.0] * 4, [-1, 0, 1], 0.5 * x + noise).assign(score=x + noise + rng.normal(size=150))
    syntax, ordered = one_factor(4) + " + score; f ~ born", ["y1", "y2", "y3", "y4"]
    fits = [support.fit(isem.sem(syntax, frame.assign(born=zero + 12 * x), ordered=ordered)) for zero in (1985, 0)]
    assert_alike(*(support.estimates(fit, standardized="all") for fit in fits), ["f~born", "f=~y2", "f=~score"])
    assert np.ptp([isem.diagnostics(fit).overall["log_evidence"] for fit in fits]) < 0.3
    with support.warned("remote_covariate"):
        isem.sem(syntax, frame.assign(born=1985 + 12 * x), ordered=ordered, scale_priors=False)


def test_groups_with_tied_thresholds_do_not_depend_on_it_either():
    rng = np.random.default_rng(8)
    (x, noise), site = rng.normal(size=(2, 300)), np.arange(300) % 2
    frame = items(rng, 300, [1.0] * 3, [0.0], 0.5 * x + 0.6 * site + noise).assign(site=site)
    options = {"ordered": True, "group": "site", "group_equal": ["thresholds", "loadings", "intercepts", "regressions"]}
    models = [isem.sem(one_factor(3) + "; f ~ born", frame.assign(born=zero + 12 * x), **options) for zero in (1985, 0)]
    assert_alike(*map(standardized, models), ["f~born", "f~1.g2"])


def test_a_weak_marker_gives_the_answer_of_std_lv():
    frame = items(np.random.default_rng(2), 400, [0.3] + [1.6] * 6, [-1, 0.5])
    marked, unit = (standardized(isem.cfa(one_factor(7), frame, ordered=True, std_lv=on)) for on in (False, True))
    assert_alike(marked, unit, ["f=~y1", "f=~y2"])


def test_strong_items_with_a_ceiling_keep_their_thresholds():
    frame = items(np.random.default_rng(3), 400, [3.0] * 5, np.sqrt(10) * np.array([-2.2, -1.6, -0.9, -0.3]))
    found = standardized(isem.cfa(one_factor(5), frame, ordered=True))
    loadings, last = found[found.op == "=~"], found[found.rhs == "t4"]
    assert (abs(last["mean"] - scipy.stats.norm.ppf((frame < 4).mean().to_numpy())) < 0.7 * last.sd).all()
    assert loadings["mean"].mean() == pytest.approx(3 / np.sqrt(10), abs=loadings.sd.mean())
    with support.warned("priors_hold_items", saying="scale_priors=False"):
        support.fit(isem.cfa(one_factor(5), frame, ordered=True, scale_priors=False))


@pytest.mark.slow
def test_items_that_are_near_copies_are_held_back_with_a_warning():
    frame = items(np.random.default_rng(4), 300, [9.0] * 4, 9 * np.array([-0.8, 0, 0.8]))
    with support.warned("priors_hold_items", saying="std_lv=True"):
        support.fit(isem.cfa(one_factor(4), frame, ordered=True, std_lv=True))
    found = support.estimates(
        support.fit(isem.cfa(one_factor(4), frame, ordered=True, std_lv=True, priors={"loading": "normal(0,10)"}))
    )
    assert found["mean"][found.op == "=~"].mean() == pytest.approx(9, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["binary", "reference group", "continuous", "factor"])
def test_perfect_prediction(design):
    rng = np.random.default_rng(5)
    g, x = 1 * (np.arange(120) < 20), rng.normal(size=120)
    frame = items(rng, 120, [1.0] * 3, [0.0] if design == "binary" else [-0.7, 0.7], x + 100 * g).assign(g=g, x=x)
    frame = frame.assign(g=1 - g) if design == "reference group" else frame
    syntax, name = {"continuous": ("yes ~ x", "yes~x"), "factor": (one_factor(3) + "; f ~ g", "f~g")}.get(
        design, ("y1 ~ g + x", "y1~g")
    )
    frame["yes"] = 1 * (x > 0.2)
    with support.warned("perfect_prediction", saying=f"size of {name},", maybe=["unsettled", "priors_move_peak"]):
        support.fit(isem.sem(syntax, frame, ordered=True), 250)
    with support.warned(maybe=["priors_move_peak"] * (design == "continuous")):
        slope = support.estimates(support.fit(isem.sem(syntax, frame, ordered=True, priors="moderate"))).loc[name]
    assert min(abs(slope.lower), abs(slope.upper)) > 1 and slope.lower * slope.upper > 0 and slope.sd < 2


def test_one_exception_bounds_a_slope():
    rng = np.random.default_rng(6)
    g, x = 1 * (np.arange(120) < 20), rng.normal(size=120)
    y = np.where(g, np.arange(120) > 0, x + rng.normal(size=120) > 0)
    assert not isem.diagnostics(support.fit(isem.sem("y ~ g + x", {"y": y, "g": g, "x": x}, ordered="y"))).warnings


def test_a_fit_of_format_2_keeps_its_scaled_priors_beside_the_same_call():
    frame = items(np.random.default_rng(7), 100, [1.0] * 3, [0.0])
    first, model = (isem.cfa(one_factor(3), frame, ordered=True, scale_priors=True) for _ in range(2))
    fit = support.unchecked_fit(first, 50)
    description = json.loads(fit.sem.attrs["description"])
    del description["options"]["standardized_priors"]
    fit.sem.attrs |= {"description": json.dumps(description), "format_version": 2}
    saved._RECENT.clear()
    for table in (isem.parameter_estimates(fit), isem.parameter_estimates(fit, model=model)):
        assert set(table.prior[table.op.isin(["=~", "|"])]) == {"", "normal(0,3)"}


def test_one_vector_of_starts_serves_loadings_with_two_kinds_of_prior(holzinger):
    syntax = "a =~ x1 + x2 + x3; b =~ x4 + x5 + x6; c =~ x7 + x8 + x9; g =~ a + b + c"
    model = isem.cfa(syntax, holzinger.filter(regex=r"^x").rank(pct=True).gt(0.5).astype(int), ordered=True)
    starts = dict(zip(model.coords["loading_name"], np.linspace(0.5, 1.2, 8), strict=True))
    spread = checked_initvals(model, {"loading": list(starts.values())})
    assert len(spread) == 2
    assert {n: x for part in spread for n, x in zip(model.coords[f"{part}_name"], spread[part], strict=True)} == starts
