"""Thresholds that are tied must separate the same categories, also where nobody chose one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded

import support

SCALE = (1, 2, 3, 4, 5)
WORDS = ("never", "seldom", "sometimes", "often", "always")
THREE, FOUR = "a + b | p*t1 + q*t2 + r*t3", "a + b | p*t1 + q*t2 + r*t3 + s*t4"
DIFFER = "tied_thresholds_differ"


def columns(a, b, declared=None):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.permutation(np.resize(a, 120)), "b": rng.permutation(np.resize(b, 120))})
    return frame.apply(pd.Categorical, categories=declared, ordered=True) if declared else frame


def sample_of(syntax, frame, *codes, **options):
    with support.warned(*codes, maybe=["missing_codes"]):
        return require_embedded(isem.sem(f"a ~~ b; {syntax}", frame, ordered=True, **options)).sem.sample


@pytest.mark.parametrize(
    ("syntax", "a", "b", "declared", "expected"),
    [
        (THREE, SCALE, SCALE[1:], None, (SCALE, SCALE)),
        (FOUR, WORDS, WORDS[1:], WORDS, (WORDS, WORDS)),
        (FOUR, SCALE[:4], SCALE[1:], None, (SCALE, SCALE)),
        (FOUR, SCALE[1:], SCALE[1:], SCALE, (SCALE, SCALE)),
        (THREE, SCALE, (1, 2, 4, 5), None, (SCALE, SCALE)),
        (THREE, SCALE, SCALE[:4], SCALE, (SCALE, SCALE[:4])),
        ("a | p*t1; b | q*t1; p == q", SCALE, SCALE[1:], None, (SCALE, SCALE)),
        ("b | equal('a|t1')*t1", SCALE, SCALE[1:], None, (SCALE, SCALE)),
        ("a + b | 0*t1 + 1*t2", SCALE, SCALE[1:], None, (SCALE, SCALE)),
        ("a | -2*t1 + -1*t2 + 0*t3 + 1*t4", SCALE[1:], SCALE[1:], SCALE, (SCALE, SCALE[1:])),
        # Here the thresholds say nothing of the absent category, or were matched by the user.
        ("", SCALE, SCALE[1:], SCALE, (SCALE, SCALE[1:])),
        ("a + b | 0*t1; a + b ~ 1", SCALE, SCALE[1:], None, (SCALE, SCALE[1:])),
        ("a | q*t2 + r*t3; b | q*t1 + r*t2", SCALE, SCALE[1:], SCALE, (SCALE, SCALE[1:])),
        ("a + b | p*t1", (0, 1), (2, 3), None, ((0, 1), (2, 3))),
    ],
)
def test_the_categories_that_are_kept(syntax, a, b, declared, expected):
    frame = columns(a, b, declared)
    sample = sample_of(syntax, frame)
    assert (sample.categories["a"], sample.categories["b"]) == expected
    for name, codes in zip(sample.variables, sample.values.T.astype(int), strict=True):
        assert [sample.categories[name][code] for code in codes] == frame[name].tolist()


@settings(max_examples=25)
@given(st.sets(st.sampled_from(SCALE), min_size=2), st.sets(st.sampled_from(SCALE), min_size=2))
def test_a_declared_scale_is_kept_whatever_was_chosen(a, b):
    assert dict(sample_of(FOUR, columns(sorted(a), sorted(b), SCALE)).categories) == {"a": SCALE, "b": SCALE}


def test_ties_of_different_categories_are_warned_of():
    sample_of(THREE, columns(SCALE[:4], SCALE[1:]), DIFFER)
    sample_of(THREE, columns(SCALE[:4], SCALE[1:], SCALE))
    sample_of("a | p*t1; b | p*t2", columns(SCALE, SCALE), DIFFER)
    frame = columns(SCALE, SCALE).assign(site=["n", "s"] * 60)
    sample_of("a | c(p,q)*t1 + c(q,r)*t2", frame, DIFFER, group="site")
    sample_of("a | c(p,p)*t1 + c(q,r)*t2", frame, group="site")


def test_a_threshold_too_many_points_to_declaring_the_scale():
    with pytest.raises(isem.SemError, match=r"pd\.Categorical"):
        sample_of(FOUR, columns(SCALE[1:], SCALE[1:]))


@pytest.mark.slow
@pytest.mark.parametrize(("written", "declared"), [(3, False), (4, True)])
def test_a_rise_that_empties_the_lowest_category_is_found(written, declared):
    rng = np.random.default_rng(1)
    before = rng.normal(size=(400, 1))
    after = 0.8 + 0.7 * before + 0.7 * rng.normal(size=(400, 1))
    answers = np.digitize(np.repeat(np.hstack([before, after]), 3, 1) + rng.normal(size=(400, 6)), [-3.2, -1, 0.5, 2])
    frame = pd.DataFrame(np.maximum(answers, [0, 0, 0, 1, 1, 1]), columns=["a1", "a2", "a3", "b1", "b2", "b3"])
    frame = frame.apply(pd.Categorical, categories=range(5), ordered=True) if declared else frame
    lines = ["f =~ a1 + u*a2 + v*a3", "g =~ b1 + u*b2 + v*b3", "g ~ 1"]
    lines += [f"a{i} + b{i} | p{i}{k}*t{k}" for i in (1, 2, 3) for k in range(1, written + 1)]
    with support.warned():
        fit = support.fit(isem.cfa("\n".join(lines), frame, ordered=True))
    assert support.estimates(fit)["mean"]["g~1"] == pytest.approx(0.8, abs=0.2)
    assert "empty_category" in isem.diagnostics(fit).findings.code.tolist()
