import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support


def moderation(origin):
    x, z, e = support.exactly_correlated([[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]], 2000).to_numpy().T
    return pd.DataFrame({"x": 2 * x + origin, "z": z + origin, "y": 0.3 * x + 0.2 * z + 0.3 * x * z + 0.8 * e})


def mediation(origin):
    x, w, e, u = support.exactly_correlated(np.eye(4), 2000).to_numpy().T
    m = 0.5 * x + e
    return pd.DataFrame({"x": x, "w": w + origin, "m": m + origin, "y": 0.4 * m + 0.2 * w + 0.5 * m * w + u})


def fit(syntax, frame):
    return support.unchecked_fit(isem.sem(syntax, frame), 300)


@pytest.mark.parametrize("origin", [0.0, 4.0])
def test_a_standardised_product_is_that_of_z_scores(origin):
    frame = moderation(origin)
    x, z, y = ((frame - frame.mean()) / frame.std(ddof=0)).to_numpy().T
    expected = np.linalg.lstsq(np.column_stack([x**0, x, z, x * z]), y)[0][-1]
    with support.warned(*["product_origin"] * bool(origin)):
        found = support.estimates(fit("y ~ x + z + x:z", frame), standardized="all")["mean"]
    assert found["y~x:z"] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("lines", ["", "; x ~~ z + x:z; z ~~ x:z"])
def test_standardising_the_data_changes_neither_a_standardised_product_nor_its_warning(lines):
    found = []
    for std_ov in (False, True):
        model = isem.sem("y ~ x + z + x:z" + lines, moderation(4.0), std_ov=std_ov, scale_priors=True)
        idata = support.unchecked_fit(model, 300)
        with support.warned("product_origin", saying=r"not centred \(x, z\)"):
            found.append(support.estimates(idata, standardized="all")["mean"]["y~x:z"])
    assert found[1] == pytest.approx(found[0], abs=0.01)


def test_a_product_without_its_parts_is_named():
    with support.warned("product_origin", saying="x:z.*Add x, z"):
        isem.parameter_estimates(fit("y ~ x:z", moderation(4.0)), standardized="all")


@pytest.mark.parametrize("analysis", [isem.r_squared, isem.fit_measures, isem.fit_indices])
def test_covariances_that_a_product_of_a_mediator_lacks_are_named(analysis):
    with support.warned("product_covariance", maybe=["product_baseline"]) as said:
        analysis(fit("m ~ x; y ~ m + w + m:w", mediation(4.0)))
    assert "m:w ~~ m + x + w" in said["product_covariance"] and "'x ~~ w'" in said["product_covariance"]
    analysis(fit("m ~ x; y ~ m + w + m:w", mediation(0.0)))  # centred, it gives no warning


def test_parts_that_are_modelled_leave_the_product_behind():
    with pytest.warns(isem.SemWarning, match="x:z ~~ x . z"):
        isem.r_squared(fit("y ~ x + z + x:z; x ~~ z", moderation(4.0)))


def test_the_remedy_gives_the_right_r_squared():
    frame = mediation(4.0)
    idata = fit("m ~ x; y ~ m + w + m:w; m:w ~~ m + x + w; x ~~ w", frame)
    assert float(isem.r_squared(idata).sel(variable="y").mean()) == pytest.approx(1 - 1 / frame.y.var(), abs=0.03)
    with support.warned("product_baseline", saying="m:w.*flatter"):
        isem.fit_indices(idata)
