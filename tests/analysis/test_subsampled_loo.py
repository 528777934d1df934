"""LOO from gradients and a subsample, against the exact computation on every row."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.comparison.cross_validation import by_gradients, exactly
from pymc_inla_sem.analysis.fitted import require_fitted

import support

SYNTAX, ROWS = "f =~ y1 + y2 + y3 + y4", 10_000


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(ROWS, 1)) + rng.normal(size=(ROWS, 4)), columns=["y1", "y2", "y3", "y4"])


def arguments(data, **options):
    fitted = require_fitted(support.fit(isem.cfa(SYNTAX, data, **options), 250), None).as_fitted
    return fitted.sem.likelihood, fitted.model_points


@pytest.mark.parametrize("design", ["plain", "missing values", "small group", "outlier"])
def test_it_is_within_its_stated_error(design, data):
    frame, options = data.assign(g=np.arange(ROWS) < 80), {}
    if design == "missing values":
        frame.loc[::7, "y2"], options = np.nan, {"missing": "ml"}
    elif design == "outlier":
        frame.loc[4321, ["y1", "y2"]] = 25.0, -25.0
    given = arguments(frame, **({"group": "g"} if design == "small group" else options))
    quick, exact = by_gradients(*given), exactly(*given)
    assert 0 < quick.error < 0.02
    for name in ("elpd_loo", "p_loo", "elpd_waic", "p_waic"):
        assert quick.figures[name] == pytest.approx(exact.figures[name], abs=0.005 + 6 * quick.error)
    assert quick.figures["pareto_k_bad"] == exact.figures["pareto_k_bad"] == (design == "outlier")
    assert np.linalg.norm(quick.left_out - exact.left_out) < 0.2


def test_it_declines_where_the_gradients_mislead(data):
    likelihood, points = arguments(data)
    skewed = points.copy()
    skewed[:10] *= 1.5
    assert by_gradients(likelihood, skewed) is None


def test_compare_states_the_error(data):
    fits = {name: support.fit(isem.cfa(SYNTAX + line, data), 250) for name, line in (("a", ""), ("b", "\ny1 ~~ y2"))}
    table = isem.compare(fits, progressbar=False)
    assert sum("standard error of 0.0" in text for text in table.attrs["notes"]) == 2
    np.testing.assert_allclose(table["p_loo"], table["npar"], rtol=0.15)
