"""Fit indices through categories and missing values, against those of the responses before they were cut or lost."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.likelihood.normal import completion

import support

ITEMS = [f"y{i}" for i in range(1, 7)]
ONE_FACTOR, LIKERT = "f =~ " + " + ".join(ITEMS), stats.norm.ppf([0.1, 0.35, 0.65, 0.9])


def responses(rng, rows, correlation):
    """Of two factors, with a covariate."""
    x, factors = rng.normal(size=rows), rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], rows)
    values = 0.75 * (0.9 * factors + 0.44 * x[:, None])[:, [0, 0, 0, 1, 1, 1]] + 0.66 * rng.normal(size=(rows, 6))
    return pd.DataFrame(values, columns=ITEMS).assign(x=x)


def cut(frame, thresholds):
    return frame.assign(**{item: np.digitize(frame[item], thresholds) for item in ITEMS})


def lost(frame, rng):
    """The second factor's items are mostly missing where the first item is high."""
    return frame.assign(
        **frame[ITEMS[3:]].mask((frame.y1 > frame.y1.median()) & (rng.random(len(frame)) < 0.8), axis=0)
    )


def indices(syntax, frame, **options):
    return isem.fit_indices(support.unchecked_fit(isem.cfa(syntax, frame, std_lv=True, **options), 100))


def assert_as_complete(found, syntax, whole, **options):
    theirs = isem.fit_measures(support.unchecked_fit(isem.cfa(syntax, whole, **options), 100), classical=True)
    assert float(found["brmsea"].mean()) == pytest.approx(theirs["rmsea"], rel=0.15)
    assert 1 - float(found["bcfi"].mean()) == pytest.approx(1 - theirs["cfi"], rel=0.3)  # it goes with RMSEA²
    assert float(found["bsrmr"].mean()) == pytest.approx(theirs["bsrmr"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", support.case_names("indices"))
def test_ordinal_indices_are_in_the_reference_range(name):
    case = support.case("indices", name)
    found = isem.fit_indices(support.unchecked_fit(support.build(case), 100)).mean()
    assert all(low < found[index] < high for index, (low, high) in case["ranges"].items())


@pytest.mark.parametrize("options", [{}, {"estimator": "MLR"}, "refits"], ids=str)
def test_missing_values_do_not_hide_misfit(options, monkeypatch):
    if options == "refits":
        monkeypatch.setattr(completion, "_MOST_VARIABLES", 0)
    rng = np.random.default_rng(0)
    whole, syntax = responses(rng, 2500, 0.65), ONE_FACTOR + "; f ~ x"
    found = indices(syntax, lost(whole, rng), missing="ml", **({} if options == "refits" else options))
    assert_as_complete(found, syntax, whole, meanstructure=True)


@pytest.mark.slow
def test_mixed_items_with_missing_answers_and_clusters():
    rng = np.random.default_rng(1)
    whole = responses(rng, 1500, 0.6)
    seen = lost(cut(whole, LIKERT).assign(y1=whole.y1), rng).assign(team=np.arange(1500) // 5)
    found = indices(ONE_FACTOR, seen, ordered=ITEMS[1:], missing="ml", cluster="team")
    assert_as_complete(found, ONE_FACTOR, whole)


@pytest.mark.slow
def test_an_item_that_is_shifted_in_one_group_counts_as_it_would_uncut():
    whole = responses(np.random.default_rng(2), 2000, 1.0).assign(site=np.arange(2000) % 2)
    whole["y2"] += 0.5 * whole.site
    equal = {"group": "site", "group_equal": ["loadings", "intercepts"]}
    found = indices(ONE_FACTOR, cut(whole, LIKERT), ordered=True, **equal)
    assert_as_complete(found, ONE_FACTOR, whole, **equal)


@pytest.mark.slow
def test_a_true_model_of_rare_items_is_not_called_poor():
    for seed in range(6):
        frame = cut(responses(np.random.default_rng(seed), 300, 1.0), [1.6])
        idata = support.unchecked_fit(isem.cfa(ONE_FACTOR, frame, std_lv=True, ordered=True), 100)
        found = isem.fit_indices(idata).mean()
        assert found["brmsea"] < 0.08 and found["bsrmr"] < 0.08 and found["bcfi"] > 0.95
    assert "too little information to tell" in isem.summary(idata)
