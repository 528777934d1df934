"""Medians, signs, and the definitions that have no standardised value or no stable mean."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support

MODEL = """
    m ~ a*x + g*w + d*x:w + i*1
    y ~ b*m + c*x + e*z + h*xz + k*w + j*1
    m ~~ vm*m; y ~~ vy*y
"""
KEPT = {
    "indirect": "a*b",
    "total": "indirect + c",
    "difference": "c - e",
    "contrast": "c + e - 2*k",
    "average": "(c + e + k)/3",
    "percent": "100*indirect/total",
    "index": "d*b",
    "at_zero": "a + 0*d",
    "explained": "1 - vy",
    "odds": "exp(b)",
}
REFUSED = {
    "low": "a - 10*d",
    "at_one": "a + d",
    "conditional": "low*b",
    "nested": "(a + 2*d)*b + c",
    "own_product": "c + h",
    "predicted": "j + 3*c",
    "shifted": "j - 3",
    "weighted": "c + 5*e",
    "chance": "pnorm(i + a)",
}


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    x, w, z = rng.normal(size=(3, 300)) * [[1], [4], [2]]
    data = pd.DataFrame({"x": x - x.mean(), "w": w - w.mean(), "z": z, "xz": (x * z).round(4)})
    data["m"] = 0.5 * x + 0.05 * x * w + rng.normal(size=300)
    data["y"] = 0.6 * data.m + 0.4 * x + rng.normal(size=300)
    lines = [f"{name} := {text}" for name, text in (KEPT | REFUSED | {"share": "indirect/(indirect - c)"}).items()]
    return support.fit(isem.sem("\n".join([MODEL, *lines]), data))


def test_median_and_pd_follow_the_other_columns(fit):
    table = support.estimates(fit)
    assert list(table)[-4:] == ["upper", "prior", "median", "pd"]
    for name in ("y~w", "y~~y", "share"):
        draws = support.draws_of(fit, name)
        assert table["median"][name] == pytest.approx(np.median(draws))
        assert table["pd"][name] == max(np.mean(draws > 0), np.mean(draws < 0))


def test_only_definitions_that_need_the_units_lose_their_standardised_value(fit):
    table = support.estimates(fit, standardized=True)
    pd.testing.assert_frame_equal(table, support.estimates(fit, standardized="all"))
    assert set(table.index[table["mean"].isna()]) == set(REFUSED)
    assert table.loc[list(REFUSED), ["sd", "lower", "upper", "median", "pd"]].isna().all(axis=None)
    assert table["mean"]["difference"] == pytest.approx(table["mean"]["y~x"] - table["mean"]["y~z"])
    assert "low" in table.attrs["notes"][0] and "effects(" in table.attrs["notes"][0]


def test_a_simple_slope_stays_if_its_moderator_is_not_scaled(fit):
    raw, table = support.estimates(fit), support.estimates(fit, standardized="nox")
    assert table["mean"]["low"] == pytest.approx(
        raw["mean"]["low"] * table["mean"]["m~x"] / raw["mean"]["m~x"], abs=0.01
    )
    assert support.estimates(fit, standardized="lv")["mean"].equals(raw["mean"])


def test_the_summary_and_the_report_show_the_median_of_a_ratio(fit, tmp_path):
    table = support.estimates(fit)
    (said,) = table.attrs["notes"]
    assert "of share change" in said  # and not `percent`, whose denominator is far from 0
    report = isem.write_report(fit, tmp_path / "report.html").read_text("utf-8")
    for text in (isem.summary(fit, standardized=True), report):
        assert f"*{table['median']['share']:.3f}" in text and "* The median" in text and "is NaN" in text


def test_omega_stays_and_ratios_of_variances_do_not():
    syntax = """
        f =~ l1*x4 + l2*x5 + l3*x6; g =~ x7 + x8 + x9; x4 ~~ e1*x4; x5 ~~ e2*x5; x6 ~~ e3*x6
        f ~~ vf*f + cv*g; g ~~ vg*g
        omega := (l1 + l2 + l3)^2*vf / ((l1 + l2 + l3)^2*vf + e1 + e2 + e3)
        correlation := cv / sqrt(vf*vg)
        icc := vf / (vf + vg)
    """
    fit = support.fit(isem.cfa(syntax, isem.load_dataset("holzinger")))
    table = support.estimates(fit, standardized=True)
    assert list(table.index[table["mean"].isna()]) == ["icc"]
    assert table["mean"]["omega"] == pytest.approx(0.885, abs=0.01)
    assert table["mean"]["correlation"] == pytest.approx(table["mean"]["f~~g"])
    assert support.estimates(fit).attrs["notes"] == []
