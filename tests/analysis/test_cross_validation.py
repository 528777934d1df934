import tracemalloc

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.comparison.cross_validation import unit_figures
from pymc_inla_sem.compat.stacks import make_result
from pymc_inla_sem.likelihood import observations

import support

POINTWISE = {"idata_kwargs": {"log_likelihood": True}, "refine": False}


def arviz_loo(terms):
    groups = {"posterior": {"a": (("chain", "draw"), terms[None, :, 0])}}
    groups["log_likelihood"] = {"y": (("chain", "draw", "unit"), terms[None])}
    coords = {"chain": [0], "draw": np.arange(len(terms))}
    found = az.loo(make_result({name: xr.Dataset(v, coords) for name, v in groups.items()}), pointwise=True, reff=1.0)
    return (found.loo_i if hasattr(found, "loo_i") else found.elpd_i).values, found.pareto_k.values


@pytest.mark.filterwarnings("ignore:Estimated shape")
@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([100, 400, 2500]), st.sampled_from([-1e4, 0.0]))
def test_each_unit_is_smoothed_as_arviz_does(seed, draws, offset):
    terms = offset - np.random.default_rng(seed).normal(size=(draws, 12)) ** 2 * np.geomspace(1e-3, 2, 12)
    (left_out, kept, variance, shape), (expected, expected_shape) = unit_figures(terms), arviz_loo(terms)
    np.testing.assert_allclose(shape, expected_shape, atol=1e-3)
    np.testing.assert_allclose(left_out, expected, atol=1e-3)
    np.testing.assert_allclose(
        [kept, variance], [special.logsumexp(terms, 0, 1 / draws), terms.var(axis=0)], rtol=1e-5, atol=1e-6
    )


def test_equal_weights_are_reliable_and_one_that_is_everything_is_not():
    terms = np.full((400, 2), -3.0)
    terms[7, 1] = -2000.0
    left_out, _, _, shape = unit_figures(terms)
    assert left_out == pytest.approx([-3, -2000 + np.log(400)]) and shape[0] < 0 < 0.7 < shape[1]


def test_chunks_change_nothing(monkeypatch, cfa_fit):
    whole = isem.compare({"model": cfa_fit})
    monkeypatch.setattr(observations, "_CHUNK_ELEMENTS", 2**14)
    np.testing.assert_allclose(isem.compare({"model": cfa_fit}), whole, rtol=1e-6)


def test_memory_is_below_draws_by_rows():
    idata = support.unchecked_fit(
        isem.sem("y1 ~ y2", support.factor_data(np.random.default_rng(0), 10_000)), refine=False
    )
    tracemalloc.start()
    isem.compare({"model": idata}, progressbar=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 10_000 * 8


@pytest.mark.parametrize("cluster", [None, "cluster"])
def test_the_error_of_a_difference_pairs_the_units_in_any_order(cluster):
    frame = support.clustered_data(np.random.default_rng(0), 40, 4).round(0)
    shuffled, form = frame.sample(frac=1, random_state=0), "level: 1\n{}\nlevel: 2\ny1 ~~ y1" if cluster else "{}"
    fits = {
        name: support.unchecked_fit(isem.sem(form.format(syntax), rows, cluster=cluster), 300, **POINTWISE)
        for name, syntax, rows in (("less", "y1 ~ y2", frame), ("more", "y1 ~ y2 + y3", shuffled))
    }
    terms = [fit.log_likelihood["observed"].sortby(cluster or "row").values.reshape(600, -1) for fit in fits.values()]
    gaps, table = unit_figures(terms[0])[0] - unit_figures(terms[1])[0], isem.compare(fits)
    assert table.loc["more", ["elpd_diff", "elpd_diff_se"]].tolist() == [0, 0]
    assert table.loc["less", ["elpd_diff", "elpd_diff_se"]].tolist() == pytest.approx(
        [gaps.sum(), gaps.std() * len(gaps) ** 0.5]
    )


def test_ignored_clusters_leave_only_the_indices():
    frame = support.clustered_data(np.random.default_rng(0), 60, 4)
    syntaxes = {"free": "f =~ y1 + y2 + y3 + y4", "short": "f =~ y1 + y2 + y3 + 0*y4"}
    fits = {name: support.unchecked_fit(isem.cfa(s, frame, cluster="cluster"), 100) for name, s in syntaxes.items()}
    with support.warned("pseudo_likelihood"):
        table = isem.compare(fits, indices="brmsea")
    assert table[["log_evidence", "log_bayes_factor", "dic", "elpd_loo", "elpd_diff_se"]].isna().all(axis=None)
    assert table.brmsea["free"] < 0.1 < table.brmsea["short"] and "as independent" in table.attrs["notes"][0]
