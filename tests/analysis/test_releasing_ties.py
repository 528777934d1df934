"""Modification indices of ties. The figures are those of lavTestScore() and modindices() in lavaan 0.6-14."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inla_sem as isem

import support

TWO = "a =~ x1 + x2 + x3; b =~ x4 + x5 + x6"
WAVES = """
    d1 =~ y1 + a*y2 + b*y3 + c*y4; d2 =~ y5 + a*y6 + b*y7 + c*y8
    y1 + y5 ~ i*1; y2 + y6 ~ j*1; y3 + y7 ~ k*1; y4 + y8 ~ l*1; d2 ~ 1
"""


def indices(model, draws=200, **keywords):
    found = isem.modification_indices(support.unchecked_fit(model, draws), top=None, **keywords)
    return found.set_index(support.row_names(found))


def releases(model, **keywords):
    return indices(model, **keywords).query("tied_to != ''")


@pytest.mark.parametrize(
    "syntax",
    ["v =~ x1 + a*x2 + a*x3; t =~ x4 + b*x5 + b*x6", "v =~ x1 + a*x2 + b*x3; a == b; t =~ x4 + x5 + equal('t=~x5')*x6"],
)
def test_ties_within_a_group(syntax, holzinger):
    found = releases(isem.cfa(syntax + "; s =~ x7 + x8 + x9", holzinger))
    assert found.mi.to_dict() == pytest.approx({"v=~x3": 2.8766, "t=~x6": 9.1363}, abs=0.002)
    assert found.tied_to.to_dict() == {"v=~x3": "v=~x2", "t=~x6": "t=~x5"}


def test_other_equalities_are_released(holzinger):
    syntax = "v =~ x1 + a*x2 + b*x3; t =~ x4 + c*x5 + x6; a == 2*b"
    found = indices(isem.cfa(syntax + "; c == 1", holzinger))
    assert found.mi[["v=~x3", "t=~x5"]].tolist() == pytest.approx([24.4812, 3.2535], abs=0.002)
    assert found.log_bayes_factor.notna().all()


def test_each_tie_over_time_is_listed_once():
    found = releases(isem.cfa(WAVES, isem.load_dataset("political_democracy")))
    loadings = {"d2=~y5": 0.2824, "d2=~y6": 0.2378, "d2=~y7": 2.0269, "d2=~y8": 0.0795}
    intercepts = {"y5~1": 0.2686, "y6~1": 4.1106, "y7~1": 0.2542, "y8~1": 0.5992}
    assert found.mi.to_dict() == pytest.approx(loadings | intercepts, abs=0.002)
    assert found.tied_to["d2=~y5"] == "d1=~y1"


def test_a_marker_that_two_groups_share_is_one_tie(holzinger):
    found = indices(isem.cfa(TWO, holzinger, group="school", group_equal="loadings"))
    assert found.tied_to["a=~x1.g2"] == "a=~x1" and "a=~x1" not in found.index


def test_values_that_two_groups_fix_alike_can_each_be_freed(holzinger):
    found = indices(isem.sem("x1 ~ 0.3*x4", holzinger, group="school"))
    assert found.tied_to[["x1~x4", "x1~x4.g2"]].tolist() == ["", ""]


def test_the_refit_of_a_label_is_the_model_without_it(holzinger):
    tied, free = (isem.sem(syntax, holzinger) for syntax in ("x1 ~ b*x4 + b*x2", "x1 ~ x4 + x2"))
    small, large = (isem.fit_measures(support.fit(model))["log_evidence"] for model in (tied, free))
    assert releases(tied, draws=1000, refit=1).log_bayes_factor.item() == pytest.approx(large - small, abs=0.1)


def test_a_new_loading_gets_the_moderate_prior_in_its_own_units(holzinger):
    model = isem.cfa(TWO, holzinger.assign(x3=100 * holzinger.x3), priors="moderate")
    rough, exact = (indices(model, 1000, refit=refit).log_bayes_factor["b=~x3"] for refit in (0, 3))
    assert rough != exact and rough == pytest.approx(exact, abs=0.7)


@pytest.mark.parametrize("as_vector", [False, True])
def test_a_shared_pymc_variable_is_a_tie(as_vector, holzinger):
    with pm.Model() as model:
        shared = pm.Normal("shared", 1, 1)
        each = dict.fromkeys(["a=~x2", "a=~x3", "b=~x5", "b=~x6"], shared)
        isem.cfa(TWO, holzinger, priors={"loading": pm.math.stack([shared] * 4)} if as_vector else each)
    with support.warned():
        found = indices(model)
    assert found.mi[["x4~~x6", "b=~x5", "b=~x6"]].tolist() == pytest.approx([17.268, 10.9001, 5.6586], abs=0.005)
    assert found.tied_to["b=~x5"] == "a=~x2, a=~x3, b=~x6"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["function", "penalty", "hierarchy"])
def test_what_else_pymc_holds_is_warned_of(kind, holzinger):
    with pm.Model() as model:
        first = pm.Normal("first", 1, 1)
        second = first**2 if kind == "function" else pm.Normal("second", first, 1)
        if kind == "penalty":
            pm.Potential("close", -(((first - second) / 0.001) ** 2))
        isem.cfa(TWO, holzinger, priors={"b=~x5": first, "b=~x6": second})
    with support.warned(*["modification_ignores_pymc"] * (kind != "hierarchy")) as said:
        indices(model)
    assert all("b=~x5, b=~x6 far" in text for text in said.values())


@pytest.mark.slow
def test_the_intercept_of_an_ordinal_item_is_one_tie():
    rng, site = np.random.default_rng(0), np.arange(600) % 2
    responses = pd.DataFrame(rng.normal(size=(600, 1)) + rng.normal(size=(600, 4)), columns=list("abcd"))
    data = responses.assign(d=responses.d + 0.8 * site).apply(np.digitize, bins=[-1, 0, 1]).assign(site=site)
    equal = ["thresholds", "loadings", "intercepts"]
    found = indices(isem.cfa("f =~ a + b + c + d", data, ordered=True, group="site", group_equal=equal))
    assert found.index[0] == "d~1.g2" and found.tied_to.iloc[0] == "d~1" and "d~1" not in found.index


@pytest.mark.slow
def test_thresholds_below_all_answers_are_not_offered():
    rng = np.random.default_rng(0)
    codes = 1 + np.digitize(rng.normal(size=(300, 1)) + rng.normal(size=(300, 2)), [0, 1])
    data = pd.DataFrame(codes, columns=["a", "b"]).apply(pd.Categorical, categories=range(4), ordered=True)
    assert set(releases(isem.sem("a ~~ b; a + b | p*t1 + q*t2 + r*t3", data)).query("op == '|'").rhs) == {"t2", "t3"}
