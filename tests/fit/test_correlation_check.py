"""The warnings of a correlation at its bound, and of correlations that cannot occur together."""

import numpy as np
import pytest

import pymc_inla_sem as isem

import support

TWO = "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6"


def items(factor_correlations, rows, loading=0.8):
    matrix = loading**2 * np.kron(factor_correlations, np.ones((3, 3)))
    np.fill_diagonal(matrix, 1)
    return support.exactly_correlated(matrix, rows)


@pytest.mark.parametrize("prior", ["beta(1,1)", "beta(3,3)"])
@pytest.mark.parametrize("correlation", [1.0, 1.1, -1.05])
def test_factors_that_are_one_get_a_warning(correlation, prior):
    data = items([[1, correlation], [correlation, 1]], 400)
    with support.warned("correlation_at_bound") as said:
        support.fit(isem.cfa(TWO, data, priors={"correlation": prior}))
    assert "f~~g" in said["correlation_at_bound"]


@pytest.mark.parametrize(("correlation", "rows"), [(0.95, 400), (0.98, 5000), (-0.95, 1000), (0.8, 60)])
def test_a_high_correlation_is_sound(correlation, rows):
    with support.warned():
        support.fit(isem.cfa(TWO, items([[1, correlation], [correlation, 1]], rows)))


def test_correlations_that_cannot_occur_together_and_their_remedy():
    data, syntax = items([[1, 0.8, 0.8], [0.8, 1, 0.1], [0.8, 0.1, 1]], 1000, 0.7), TWO + "; h =~ y7 + y8 + y9"
    with support.warned("inadmissible_draws"):
        support.fit(isem.cfa(syntax, data))
    with support.warned():
        mended = support.fit(isem.cfa(syntax, data, priors={"correlation": "lkj(1)"}))
    assert isem.diagnostics(mended).overall["inadmissible_draws"] == 0


def test_an_auxiliary_variable_in_the_syntax_is_pointed_to_aux():
    loadings = np.array([0.9, 0.9, 0.9, 0.9, 0.75])
    data = support.exactly_correlated(np.outer(loadings, loadings) + np.diag(1 - loadings**2), 500)
    with support.warned("correlation_at_bound") as said:
        support.fit(isem.cfa("f =~ y1 + y2 + y3 + y4; y5 ~~ y1 + y2 + y3 + y4", data, std_lv=True))
    assert "aux=['y5']" in said["correlation_at_bound"]
