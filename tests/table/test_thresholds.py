"""The table of a model with ordinal variables, and its categories."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.specification.new_rows import read_new_rows

import support

ITEMS = "f =~ a + b + c + yes"
WORDS = ["never", "seldom", "often", "always"]


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(3)
    trait, x = rng.normal(size=(2, 300))
    responses = {name: trait + 0.3 * x + rng.normal(size=300) for name in ("a", "b", "c", "yes", "score")}
    cut = {name: np.digitize(responses[name], [-1, 0, 1.2]) + 1 for name in "abc"}
    return pd.DataFrame({**responses, **cut, "yes": 1 * (responses["yes"] > 0.5), "x": x, "site": ["n", "s"] * 150})


def table_of(syntax, frame, function=isem.sem, **options):
    table = isem.parameter_table(function(syntax, frame, **options))
    return table.set_index(support.row_names(table))


def described(syntax, frame, **options):
    return require_embedded(isem.sem(syntax, frame, **options)).sem


def in_groups(*equal, **options):
    return {"ordered": True, "group": "site", "group_equal": equal, **options}


@pytest.mark.parametrize(
    ("syntax", "options", "free", "fixed"),
    [
        (ITEMS, {"ordered": True}, "a|t1 a|t3 yes|t1", {"a~~a": 1, "a~1": 0, "f~1": 0}),
        (ITEMS, {"ordered": "a"}, "a|t2 b~~b b~1", {"a~~a": 1}),
        (ITEMS + "; a | 0.1*t2", {}, "a|t1 a|t3 b~~b", {"a|t2": 0.1, "a~~a": 1}),
        (ITEMS + "; a | 0*t1 + 1*t2; a ~~ a; a ~ 1", {}, "a|t3 a~~a a~1", {"a|t2": 1}),
        ("f =~ a; score ~ f", {"ordered": "a"}, "f~~f", {"a~~a": 1}),
        ("yes ~ x", {"ordered": True}, "yes|t1 yes~x", {"yes~~yes": 1}),
        ("score ~ yes", {"ordered": "yes", "fixed_x": False}, "yes|t1", {"yes~~yes": 1, "yes~1": 0}),
        (ITEMS, in_groups("loadings"), "a|t1.g2", {"a~~a.g2": 1, "a~1.g2": 0}),
        (ITEMS, in_groups("thresholds"), "a~~a.g2 a~1.g2 yes~1.g2", {"yes~~yes.g2": 1, "f~1.g2": 0, "a~1": 0}),
        (ITEMS, in_groups("thresholds", "intercepts"), "a~~a.g2 f~1.g2", {"a~1.g2": 0}),
        (ITEMS, in_groups("thresholds", "residuals"), "a~1.g2", {"a~~a.g2": 1}),
        (ITEMS, in_groups("thresholds", "intercepts", group_partial="b ~ 1"), "b~1.g2", {"a~1.g2": 0}),
        (ITEMS, in_groups(wiggle="thresholds"), "a~~a.g2 a~1.g2 a|t1.g2", {"yes~~yes.g2": 1}),
    ],
)
def test_what_is_free_and_what_is_fixed(syntax, options, free, fixed, answers):
    table = table_of(syntax, answers, **options)
    assert (table.free[free.split()] > 0).all()
    assert table.value[list(fixed)].to_dict() == fixed


def test_partial_invariance_unties_one_threshold(answers):
    free = table_of(ITEMS, answers, **in_groups("thresholds", group_partial=["b | t2"])).free
    assert [free[f"b|t{k}"] == free[f"b|t{k}.g2"] for k in (1, 2, 3)] == [True, False, True]


def test_equal_intercepts_of_ordinal_items_bring_equal_thresholds(answers):
    sem = described(ITEMS, answers, **in_groups("loadings", "intercepts"))
    assert "thresholds" in sem.call.options.group_equal
    assert any("thresholds are tied" in note.text for note in sem.findings)


def test_a_variable_or_factor_may_be_named_like_a_threshold(answers):
    sem = described("t1 =~ t2 + b + c", answers.rename(columns={"a": "t2"}), ordered=True, std_lv=True)
    (mirror,) = sem.mirrors
    assert {sem.table.rows[row].op for row in mirror.rows} == {"=~"}


def test_only_ordinal_items_get_the_narrower_prior(answers):
    prior = table_of("f =~ a + b + score", answers, scale_priors=False, ordered=["a", "b"]).prior
    assert list(prior[["f=~b", "f=~score", "a|t1"]]) == ["normal(0,3)", "normal(0,10)", "normal(0,3)"]
    assert table_of(ITEMS, answers, ordered=True, priors={"tau": "normal(0,1)"}).prior["a|t1"] == "normal(0,1)"


def test_tau_is_still_a_label_among_continuous_variables(answers):
    assert table_of("score ~ tau*x", answers, priors={"tau": "normal(0,1)"}).prior["score~x"] == "normal(0,1)"


@pytest.mark.parametrize(("syntax", "mean"), [("yes ~ x", 1980), (ITEMS + "; f ~ x", 40)])
def test_a_cause_needs_no_centring_if_it_is_direct_or_near_zero(syntax, mean, answers):
    with support.warned():
        assert described(syntax, answers.assign(x=mean + 12 * answers.x), ordered=True).table.thresholds


def test_starts_give_the_shares_of_the_categories(answers):
    sem = described(ITEMS, answers, ordered=True, std_lv=True)
    start = dict(zip((row.name for row in sem.table.rows), sem.coordinates.start_values, strict=True))
    truth = {"f=~a": 1.04, "a|t1": -1, "a|t2": 0, "a|t3": 1.2, "yes|t1": 0.5}
    assert {name: start[name] for name in truth} == pytest.approx(truth, abs=0.35)


def test_categories_are_those_that_occur_in_their_own_order(answers):
    words = pd.Categorical.from_codes(answers.a - 1, WORDS, ordered=True).add_categories("unused")
    frame = answers.assign(a=words, b=answers.b.map({1: -5, 2: 0, 3: 2, 4: 10}))
    frame = frame[~((frame.site == "s") & (frame.b == 10))]
    sample = described(ITEMS, frame, ordered="b", group="site").sample
    assert dict(sample.categories) == {"a": tuple(WORDS), "b": (-5, 0, 2, 10)}
    np.testing.assert_array_equal(sample.values[:, :2], answers.loc[frame.index, ["a", "b"]] - 1)


def test_a_category_that_only_dropped_rows_have_gets_no_threshold(answers):
    frame = answers.astype({"b": float})
    frame.loc[0, ["a", "b"]] = [5, np.nan]
    with support.warned("rows_dropped", saying="1 of 300"):
        assert "a|t4" not in table_of(ITEMS, frame, ordered=True).index


def test_new_rows_take_the_categories_of_the_model(answers):
    frame = answers.assign(a=pd.Categorical.from_codes(answers.a - 1, WORDS, ordered=True))
    sem = described(ITEMS + " + score", frame, ordered=["b", "c", "yes"], std_ov=True)
    row = {"a": ["often"], "b": [4.0], "c": [np.nan], "yes": [True], "score": [answers.score.mean()]}
    np.testing.assert_allclose(read_new_rows(sem, row).values, [[2, 3, np.nan, 1, 0]], atol=1e-12)
    with pytest.raises(isem.SemError, match=r"'b' holds 7.*1, 2, 3, 4"):
        read_new_rows(sem, row | {"b": [7]})


@pytest.mark.parametrize(
    ("syntax", "change", "options", "message"),
    [
        ("score ~ a", {}, {"ordered": "a"}, "covariate a"),
        (ITEMS, {"a": lambda d: d.a.astype(float).mask(d.index == 0, 2.47)}, {"ordered": True}, "2.47 among whole"),
        (ITEMS, {"a": lambda d: d.a.mask(d.index < 9, 99)}, {"ordered": True}, "99"),
    ],
)
def test_warnings(syntax, change, options, message, answers):
    with pytest.warns(isem.SemWarning, match=message):
        isem.sem(syntax, answers.assign(**change), **options)


@pytest.mark.parametrize(
    ("syntax", "change", "options", "message"),
    [
        (ITEMS, {}, {"ordered": "bb"}, "'bb', which is not a column"),
        (ITEMS, {}, {"ordered": "f"}, "the factor f"),
        (ITEMS + "; f | t1", {}, {}, "is a factor"),
        (ITEMS + "; a | t4", {}, {}, "last threshold is t3"),
        (ITEMS + "; a | 1*t1 + 0*t3", {}, {}, "must rise"),
        (ITEMS + "; a | u*t1 + u*t2", {}, {}, "must rise"),
        (ITEMS + "; a | u*t1 + v*t3; u > v", {}, {}, "must rise"),
        (ITEMS + "; a ~*~ a", {}, {}, "standardized='all'"),
        (ITEMS, {}, {"ordered": True, "parameterization": "delta"}, "standardized='all'"),
        (ITEMS, {}, {"ordered": True, "link": "logit"}, "1.7"),
        (ITEMS + " + score", {}, {"ordered": True}, "'score' has 300 different values"),
        (ITEMS, {"a": 2}, {"ordered": True}, "only the category 2"),
        (ITEMS, {"a": lambda d: np.array(WORDS)[d.a - 1]}, {"ordered": True}, "'a'"),
        ("a ~ x; score ~ a + x + a:x", {}, {"ordered": "a"}, "product a:x"),
        ("level: 1\na ~~ b\nlevel: 2\na ~~ b", {}, {"ordered": True, "cluster": "site"}, "two levels"),
    ],
)
def test_refusals(syntax, change, options, message, answers):
    with pytest.raises(isem.SemError, match=message):
        isem.sem(syntax, answers.assign(**change), **options)


def test_a_matrix_cannot_stand_for_ordinal_rows(answers):
    with pytest.raises(isem.SemError, match="rows of the data"):
        isem.cfa(ITEMS, sample_cov=answers.cov(numeric_only=True), sample_nobs=300, ordered=True)


def test_few_categories_fitted_as_continuous_are_noted(answers):
    (note,) = described("f =~ a + b + score; f ~ yes", answers).findings
    assert note.code == "few_categories" and note.text.startswith("a, b have")
    assert not described("score ~ yes", answers).findings


MODIFIER = st.sampled_from(["", "u*", "v*", "0*", "1*", "c(u,w)*", "start(2)*", "lower(0)*", "prior('cauchy(0,1)')*"])
THRESHOLD = st.tuples(st.sampled_from(["a | ", "b | ", "yes | "]), MODIFIER, st.sampled_from(["t1", "t2", "t3"]))
LINE = THRESHOLD.map("".join) | st.sampled_from(["u == -v", "v > u + 1", "a ~ 1", "a ~~ a + b", "f ~ x", "score ~ a"])
EQUAL = st.lists(st.sampled_from(["thresholds", "intercepts", "loadings", "residuals"]), max_size=3)


@pytest.mark.slow
@settings(max_examples=60)
@given(lines=st.lists(LINE, max_size=4), equal=EQUAL, wiggle=st.sampled_from([(), (), "thresholds"]))
def test_any_ordinal_model_is_refused_or_starts_in_order(lines, equal, wiggle, answers):
    options = {"ordered": ["a", "b", "c", "yes"], "group": "site", "group_equal": equal, "wiggle": wiggle}
    try:
        with support.warned(maybe=["tied_thresholds_differ", "label_ties_groups"]):
            sem = described("; ".join([ITEMS, *lines]), answers, **options)
    except isem.SemError as error:
        assert str(error).strip()
        return
    values = sem.coordinates.start_values
    assert np.isfinite(values).all()
    assert all((np.diff(values[list(rows)]) > 0).all() for rows in sem.table.thresholds.values())
