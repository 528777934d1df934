"""`aux=` informs the missing values, and is otherwise not seen."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support

FACTOR = "f =~ y1 + y2 + y3 + y4"


@pytest.fixture(scope="module")
def whole():
    """The auxiliary variable is in odd units, and shares the factor and the first item's residual."""
    rng = np.random.default_rng(0)
    frame = support.factor_data(rng, 1500)
    return frame.assign(
        z=500 + 40 * (frame.y1 + 0.3 * frame.y2 + 0.4 * rng.normal(size=1500)), site=np.arange(1500) % 2
    )


@pytest.fixture(scope="module")
def seen(whole):
    return whole.assign(y1=whole.y1.mask(whole.z > whole.z.quantile(0.6)))


@pytest.fixture(scope="module")
def informed(seen):
    return support.fit(isem.cfa(FACTOR, seen, aux=["z"], std_lv=True))


def test_it_removes_the_bias_of_values_that_it_explains(whole, seen, informed):
    complete = support.fit(isem.cfa(FACTOR, whole, std_lv=True, meanstructure=True))
    truth = support.estimates(complete).query("free > 0")
    without = support.estimates(support.fit(isem.cfa(FACTOR, seen, std_lv=True, missing="ml")))
    ours = support.estimates(informed)
    assert list(ours.index) == list(without.index) and list(ours.prior) == list(without.prior)
    assert ((ours["mean"] - truth["mean"]) / truth.sd).abs().max() < 2
    assert ((without["mean"] - truth["mean"]) / truth.sd).abs().max() > 5
    assert abs(isem.residuals(informed)["mean"].mean(["chain", "draw"])).max() < 0.03
    theirs, found = (isem.fit_measures(fit, classical=True) for fit in (complete, informed))
    assert found["df"] == theirs["df"] and found["chisq"] == pytest.approx(theirs["chisq"], abs=3)


def test_a_mean_is_that_of_the_regression_estimator():
    """With one pattern the maximum has a closed form (Anderson 1957)."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=2000)
    frame = pd.DataFrame({"z": z, "y": np.where(z < 0.3, 2 + z + rng.normal(size=2000), np.nan)})
    expected = np.polyval(np.polyfit(*frame.dropna().T.to_numpy(), 1), z.mean())
    ours = support.estimates(support.fit(isem.sem("y ~ 1", frame, aux="z"))).loc["y~1"]
    assert ours["mean"] == pytest.approx(expected, abs=0.15 * ours.sd)


@pytest.mark.parametrize("options", [{}, {"group": "site", "group_equal": "loadings", "estimator": "MLR"}], ids=str)
def test_complete_data_give_the_same_estimates_and_indices(whole, options):
    syntax, options = "f =~ y1 + y2 + y3; f ~ y4; y1 ~~ 0.1*y2", {"missing": "ml", **options}
    fits = [support.fit(isem.sem(syntax, whole.head(400), **options, **aux), 2000) for aux in ({}, {"aux": ["z"]})]
    plain, ours = (support.estimates(idata, standardized=True).query("sd > 1e-9") for idata in fits)
    assert ((ours[["mean", "sd"]] - plain[["mean", "sd"]]).div(plain.sd, axis=0)).abs().max(axis=None) < 0.15
    plain, ours = (isem.fit_measures(idata, classical=True) for idata in fits)
    names = ["chisq", "df", "rmsea", "cfi", "tli"]
    assert ours[names].tolist() == pytest.approx(plain[names].tolist(), rel=1e-3)
    assert ours[["brmsea", "bcfi", "bsrmr"]].tolist() == pytest.approx(
        plain[["brmsea", "bcfi", "bsrmr"]].tolist(), abs=0.015
    )


def test_it_is_in_no_table_but_in_the_methods_and_in_a_saved_fit(informed, tmp_path):
    assert "z" not in isem.summary(informed).split() and "z" not in isem.r_squared(informed)["variable"]
    assert "z" not in set(isem.modification_indices(informed)[["lhs", "rhs"]].to_numpy().ravel())
    assert "informed by z" in isem.write_report(informed, tmp_path / "fit.html").read_text()
    isem.save_fit(informed, tmp_path / "fit.nc")
    assert support.reopened(tmp_path / "fit.nc", isem.parameter_estimates).equals(isem.parameter_estimates(informed))


def test_ordinal_items(whole, seen):
    def binary(frame):
        return frame.assign(**{y: (frame[y] > 0).where(frame[y].notna()) * 1.0 for y in ("y1", "y2", "y3", "y4")})

    model = isem.cfa(FACTOR, binary(seen).head(600), aux="z", ordered=True, std_lv=True)
    ours = support.estimates(support.fit(model, 200), standardized=True).loc["y1|t1"]
    assert abs(ours["mean"]) < 2.5 * ours.sd < 0.5


@pytest.mark.parametrize(
    ("syntax", "options", "words"),
    [
        (FACTOR, {"aux": "zz"}, "not a column.*Did you mean 'z'"),
        (FACTOR, {"aux": "y1"}, "has already"),
        (FACTOR, {"aux": "z", "missing": "listwise"}, "missing='ml'"),
        (support.TWO_LEVELS, {"aux": "z", "cluster": "site"}, "two levels"),
    ],
)
def test_refusals(syntax, options, words, seen):
    with pytest.raises(isem.SemError, match=words):
        isem.sem(syntax, seen, **options)
