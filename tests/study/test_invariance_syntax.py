"""The models that the ladder writes, and what it refuses. Nothing here is fitted."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.specification.calls import describe
from pymc_inla_sem.study.invariance.ladder import Ladder
from pymc_inla_sem.study.invariance.writing import read_template

import support

EQUAL = {"thresholds": "thresholds", "metric": "loadings", "scalar": "intercepts", "strict": "residuals"}
WAVES = "f{t} =~ a{t} + b{t} + c{t}"
RNG = np.random.default_rng(0)
LONG = pd.concat([support.factor_data(RNG, 200) for _ in range(2)], axis=1).set_axis(
    ["a1", "b1", "c1", "d1", "a2", "b2", "c2", "d2"], axis=1
)
LONG["g"] = np.arange(200) % 2
LIKERT = LONG.clip(-1, 2).round().astype(int)


def steps(syntax, frame, waves=None, partial=(), **options):
    template = read_template(syntax, waves)
    ladder = Ladder(
        describe("cfa", template.text, frame, None, {"meanstructure": True, **options}), template, frame, partial
    )
    return {step: isem.parameter_table(isem.cfa(ladder.syntax(step), frame, **options)) for step in ladder.steps}


def pattern(table):
    """For each row its value, or the first of the rows that it is tied to."""
    table = support.keyed(table)
    leaders = pd.Series(range(len(table)), table.index).groupby(table.free).transform("first")
    return table.value.where(table.free == 0, leaders + 0.5)


def named(table):
    return table.set_index(support.row_names(table))


@pytest.mark.slow
@pytest.mark.parametrize("std_lv", [False, True])
@pytest.mark.parametrize("ordered", [False, True, ["b1", "c1"]])
def test_steps_across_groups_are_those_of_group_equal(ordered, std_lv):
    frame, syntax = LIKERT.assign(c1=(LIKERT.c1 > 0) * 1), "f =~ a1 + b1 + c1 + d1; h =~ a2 + b2 + c2"
    options, equal = {"group": "g", "ordered": ordered, "std_lv": std_lv}, []
    for step, table in steps(syntax, frame, **options).items():
        equal += [EQUAL[step]] if step in EQUAL else []
        expected = isem.parameter_table(isem.cfa(syntax, frame, group_equal=equal, **options))
        pd.testing.assert_series_equal(pattern(table), pattern(expected), obj=step)


def test_a_marker_can_be_freed():
    table = named(steps(WAVES, LONG, [1, 2], ["f{t}=~a{t}"])["metric"])
    assert (table.value["f1=~a1"], table.free["f2=~a2"] > 0) == (1, True)
    assert table.free["f1=~b1"] == table.free["f2=~b2"]


def test_a_variance_that_was_fixed_by_hand_is_freed_with_the_loadings():
    found = steps("f{t} =~ NA*a{t} + b{t} + c{t}; f{t} ~~ 1*f{t}", LONG, [1, 2])
    assert [named(table).free["f2~~f2"] > 0 for table in found.values()] == [False, True, True, True]


def test_the_users_own_terms_are_kept():
    frame = LONG.rename(columns={"c1": "c 1", "c2": "c 2"})
    syntax = "f{t} =~ a{t} + k{t}*b{t} + prior('normal(1,2)')*`c {t}`\nf2 ~ f1\na1 ~~ 0*a2\ngap := k2 - k1"
    table = named(steps(syntax, frame, [1, 2])["strict"])
    assert (table.value["a1~~a2"], table.prior["f2=~c 2"]) == (0, "normal(1,2)")
    assert table.free[["b1~~b2", "f2~f1", "f2~1"]].all() and "gap" in table.index


def test_groups_and_waves_together_have_one_reference():
    table = named(steps(WAVES, LONG, [1, 2], group="g")["scalar"])
    assert (table.free[["f1~1", "f2~1", "f1~1.g2", "f2~1.g2"]] > 0).tolist() == [False, True, True, True]
    assert table.free[["b1~1", "b2~1", "b1~1.g2", "b2~1.g2"]].nunique() == 1


def test_a_wave_that_lacks_a_category_keeps_the_numbers_of_the_thresholds():
    table = named(steps(WAVES, LIKERT.assign(a2=LIKERT.a2.clip(0)), [1, 2], ordered=True)["thresholds"])
    assert table.free[["a1|t1", "a1|t2", "a1|t3"]].tolist() == table.free[["a2|t1", "a2|t2", "a2|t3"]].tolist()


def test_an_item_with_too_few_tied_thresholds_keeps_its_origin_and_scale():
    freed = ["a{t}|t1", "a{t}|t2", *(f"b{{t}}|t{number}" for number in (1, 2, 3))]
    table = named(steps(WAVES, LIKERT, [1, 2], freed, ordered=True)["metric"])
    assert (table.free[["a2~1", "a2~~a2", "b2~1", "b2~~b2", "c2~1", "c2~~c2"]] > 0).tolist() == [1, 0, 0, 0, 1, 1]


WORDS = {
    "a1": pd.cut(LONG.a1, 3, labels=["no", "maybe", "yes"]),
    "a2": pd.cut(LONG.a2, 3, labels=["low", "mid", "top"]),
}
ONE = "f =~ a1 + b1 + c1"


@pytest.mark.parametrize(
    ("syntax", "options", "message"),
    [
        (ONE, {}, "nothing to compare"),
        (ONE, {"group": "gg"}, "Did you mean 'g'"),
        (ONE, {"waves": [1, 2]}, "where the wave stands"),
        (WAVES, {"group": "g"}, "List the waves"),
        (WAVES, {"waves": 2}, "two or more different waves"),
        (WAVES, {"waves": [1, 1]}, "two or more different waves"),
        (WAVES, {"waves": [1, 2, 3]}, "lack a3, b3, c3 of wave 3"),
        ("f =~ a{t} + b{t} + c{t}", {"waves": [1, 2]}, "its own factors"),
        ("f{t} =~ a{t} + b{t} + c1", {"waves": [1, 2]}, "c1 has no"),
        (WAVES, {"waves": [1, 2], "partial": "b2~1"}, r"Did you mean 'b\{t\}~1'.*Keep"),
        (ONE, {"group": "g", "partial": ["f~~f"]}, "no step holds equal"),
        (ONE, {"group": "g", "partial": ["a1~1", "b1~1", "c1~1"]}, "no intercept or threshold of f"),
        (ONE, {"group": "g", "partial": ["f=~a1", "f=~b1", "f=~c1"]}, "no loading of f"),
        ("f{t} =~ a{t} + k*b{t} + c{t}", {"waves": [1, 2]}, "already holds"),
        (ONE, {"group": "g", "group_equal": "loadings"}, "does not take group_equal"),
        (ONE, {"group": "g", "std_ov": True}, "does not take std_ov"),
        (ONE, {"group": "g", "meanstructure": False}, "needs the means"),
        (ONE, {"group": "g", "difference_sd": 0}, "positive number"),
        (ONE, {"group": "g", "std_lvv": True}, "Did you mean 'std_lv'"),
        ("a1 ~ b1", {"group": "g"}, "no factor"),
        (f"level: 1\n{ONE}\nlevel: 2\n{ONE}", {"group": "g"}, "one model for all groups"),
        (WAVES, {"waves": [1, 2], "ordered": ["a1"], "data": LIKERT}, "ordinal at some waves"),
        (ONE + "; a1 | 0*t1", {"group": "g", "data": LIKERT}, r"sets a1\|t1"),
        (WAVES, {"waves": [1, 2], "data": LONG.assign(**WORDS)}, "different categories"),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_remedy(syntax, options, message):
    with pytest.raises(isem.SemError, match=message):
        isem.invariance(syntax, **{"data": LONG, **options})
