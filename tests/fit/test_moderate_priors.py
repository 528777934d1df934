"""`priors="moderate"`: in the data's units, fair to the models that it compares, and kept with the fit."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import pymc_inla_sem as isem
from pymc_inla_sem.storage import saved

import support

MIMIC = "f =~ x4 + x5 + x6; f ~ ageyr"


def fitted(syntax, frame, build=isem.sem, **options):
    return support.fit(build(syntax, frame, priors="moderate", **options))


def evidence(*arguments, **options):
    return isem.diagnostics(fitted(*arguments, **options)).overall["log_evidence"]


def priors_of(model):
    table = isem.parameter_table(model)
    return table.set_index(support.row_names(table)).prior


def test_the_evidence_of_a_regression_is_that_of_quadrature(holzinger):
    x, y = (holzinger[name].to_numpy()[:40] for name in ("x4", "x5"))
    slope, sd = np.meshgrid(np.linspace(-1, 2.5, 400), np.linspace(0.3, 2.5, 400))
    level = np.linspace(-2, 2, 200)[:, None, None] + y.mean()  # at the mean of x
    squares = ((y - y.mean())[:, None, None] - slope * (x - x.mean())[:, None, None]) ** 2
    terms = -(squares.sum(axis=0) + 40 * (level - y.mean()) ** 2) / 2 / sd**2 - 40 * np.log(sd * np.sqrt(2 * np.pi))
    terms += scipy.stats.norm.logpdf(slope, 0, 0.5 * y.std() / x.std()) + scipy.stats.norm.logpdf(
        level, y.mean(), y.std()
    )
    terms += scipy.stats.gamma.logpdf(sd, 2, scale=y.std() / 2.5)
    exact = np.log(np.exp(terms).sum() * 3.5 / 399 * 2.2 / 399 * 4 / 199)
    assert evidence("y ~ 1 + x", pd.DataFrame({"x": x, "y": y})) == pytest.approx(exact, abs=0.05)


def test_the_answer_is_the_same_in_any_units_and_from_any_zero(holzinger):
    other = holzinger.assign(x4=1e4 + 500 * holzinger.x4, x5=holzinger.x5 / 100, ageyr=2000 + holzinger.ageyr)
    fits = [fitted(MIMIC, frame, meanstructure=True) for frame in (holzinger, other)]
    one, two = (support.estimates(fit, standardized="all").query("op != '~1' and sd > 0") for fit in fits)
    assert (abs(one["mean"] - two["mean"]) < 0.1 * one.sd).all()
    first, second = (isem.diagnostics(fit).overall["log_evidence"] for fit in fits)
    assert first - second == pytest.approx(len(holzinger) * np.log(5), abs=0.1)


@pytest.mark.slow
def test_a_bayes_factor_depends_on_neither_the_marker_nor_the_means(holzinger):
    def for_age(items, **options):
        both = [evidence(f"f =~ {items}; f ~ {slope}ageyr", holzinger, **options) for slope in ("", "0*")]
        return both[0] - both[1]

    found = [for_age("x1 + x2 + x3"), for_age("x2 + x1 + x3"), for_age("x1 + x2 + x3", meanstructure=True)]
    assert np.ptp([*found, for_age("x1 + x2 + x3", std_lv=True)]) < 0.4


def test_groups_share_their_priors(holzinger):
    options = {"group": "school", "priors": "moderate"}
    one, other = (priors_of(isem.cfa(support.THREE_FACTORS, rows, **options)) for rows in (holzinger, holzinger[::-1]))
    pd.testing.assert_series_equal(one, other)
    assert one["x3~1"] == one["x3~1.g2"] == f"normal({holzinger.x3.mean():.4g},{holzinger.x3.std(ddof=0):.4g})"


def test_starts_play_no_part(holzinger):
    syntaxes = (MIMIC, "f =~ x4 + start(3)*x5 + x6; f ~ start(-2)*ageyr; x5 ~ start(9)*1")
    one, other = (priors_of(isem.sem(s, holzinger, meanstructure=True, priors="moderate")) for s in syntaxes)
    assert one.to_dict() == other.to_dict()


def test_an_uncentred_product_is_not_shrunk():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 300))
    frame = pd.DataFrame({"x": x + 6, "z": z + 6, "y": 0.3 * x + 0.4 * x * z + noise})
    least_squares = np.linalg.lstsq(np.column_stack([x * z, x, z, x**0]), frame.y)[0][0]
    with support.warned(maybe=["uncentred_product"]):
        product = support.estimates(fitted("y ~ x + z + x:z", frame)).loc["y~x:z"]
    assert product["mean"] == pytest.approx(least_squares, abs=0.5 * product.sd)


@pytest.mark.parametrize("options", [{"effect_coding": True}, {}])
def test_latent_means_far_from_zero_are_found(options, holzinger):
    syntax = "f =~ x4 + x5 + x6" + ("" if options else "; f ~ 1; x4 ~ 0*1")
    frame = holzinger[["x4", "x5", "x6"]] + 100
    found = support.estimates(fitted(syntax, frame, meanstructure=True, **options)).loc["f~1"]
    assert found["mean"] == pytest.approx(frame.mean().mean() if options else frame.x4.mean(), abs=0.3 * found.sd)


def test_a_conflict_with_the_data_is_told():
    rng = np.random.default_rng(0)
    common, a, b, noise = rng.normal(size=(4, 60))
    parts = {"a": common + 0.2 * a, "b": common + 0.2 * b, "y": a - b + 0.5 * noise}
    syntax = "f =~ a; g =~ b; y ~ f + g"  # the overlap of factors is not known beforehand
    with support.warned("priors_move_peak", saying="y~[fg]"):
        fitted(syntax, pd.DataFrame(parts))


@pytest.mark.slow
def test_a_dict_starts_from_the_set_and_a_saved_fit_keeps_it(holzinger, tmp_path):
    model = isem.sem(MIMIC, holzinger, priors={"default": "moderate", "f=~x5": "normal(1,0.2)"})
    assert priors_of(model)["f=~x5"] == "normal(1,0.2)"
    assert priors_of(model).drop("f=~x5").equals(priors_of(isem.sem(MIMIC, holzinger, priors="moderate")).drop("f=~x5"))
    isem.save_fit(support.fit(model, 100), tmp_path / "fit.nc")
    saved._RECENT.clear()
    fit = isem.load_fit(tmp_path / "fit.nc")
    assert support.estimates(fit).prior.equals(priors_of(model))
    isem.write_report(fit, tmp_path / "report.html")
    assert "moderate" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": "modest"}, "or 'moderate'"),
        ({"priors": {"default": "normal(0,1)"}}, "takes 'moderate'"),
        ({"priors": "moderate", "scale_priors": False}, "Leave out scale_priors=False"),
    ],
)
def test_refusals(options, words, holzinger):
    with pytest.raises(isem.SemError, match=words):
        isem.sem(MIMIC, holzinger, **options)


def test_default_is_still_a_label(holzinger):
    model = isem.sem("x1 ~ default*x2", holzinger, priors={"default": "normal(0,1)"})
    assert priors_of(model)["x1~x2"] == "normal(0,1)"


@pytest.mark.slow
def test_the_simulation_runs():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "moderate_priors.py"))
    paths, tests = example["main"](1, ["moderate"], draws=100)
    assert len(paths) == len(example["DESIGNS"]) and (paths.RMSE < 0.5).all() and len(tests) == 2
