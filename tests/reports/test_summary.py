"""What `summary` adds to the estimates: fit indices, R², verdicts and notes."""

import re

import numpy as np
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.reports import verdicts
from pymc_inla_sem.reports.fit_figures import Figure
from pymc_inla_sem.reports.methods import method_sentences

import support


def line(report, start):
    return re.search(rf"^ *{re.escape(start)} +(.*)$", report, re.MULTILINE)[1]


def figures(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text)]


def test_indices_have_the_intervals_of_their_draws(cfa_fit):
    report, draws = isem.summary(cfa_fit, ci_prob=0.9), isem.fit_indices(cfa_fit)
    for name in ("brmsea", "bcfi", "btli", "bsrmr"):
        expected = [draws[name].values.mean(), *np.quantile(draws[name], [0.05, 0.95])]
        assert figures(line(report, name.upper())) == pytest.approx(expected, abs=6e-4)
    # lavaan gives an RMSEA of 0.092, a CFI of 0.931 and a p-value below 0.001.
    assert line(report, "BRMSEA").endswith("poor")
    assert line(report, "BCFI").endswith("acceptable")
    assert "poor" in line(report, "PPP (Chi-square)")


def test_r_squared_is_near_lavaans(cfa_fit):
    part = isem.summary(cfa_fit).partition("R-Square:")[2]
    assert [figures(line(part, name))[0] for name in ("x1", "x2", "x5")] == pytest.approx(
        [0.596, 0.179, 0.731], abs=0.03
    )


def test_true_puts_the_standardised_column_beside_the_raw_one(cfa_fit):
    report = isem.summary(cfa_fit, standardized=True)
    raw, standard = support.estimates(cfa_fit), support.estimates(cfa_fit, standardized="all")
    assert re.search(r"Estimate +SD +2.5% +97.5% +Std.all +Prior", report)
    expected = [*raw.loc["visual=~x2", ["mean", "sd", "lower", "upper"]], standard["mean"]["visual=~x2"]]
    assert figures(line(report, "x2")) == pytest.approx(expected, abs=6e-4)
    assert figures(line(report, "x1")) == pytest.approx([1, standard["mean"]["visual=~x1"]], abs=6e-4)
    assert isem.summary(cfa_fit, standardized=False) == isem.summary(cfa_fit)


def test_an_index_that_cannot_be_had_has_its_reason(holzinger):
    report = isem.summary(support.unchecked_fit(isem.sem("x4 ~ x5 + x6", holzinger), 200))
    assert re.fullmatch(r"NaN +not available: see the notes", line(report, "BRMSEA"))
    assert line(report, "BCFI").endswith(verdicts.SATURATED)
    assert re.search(r"Note: .*degrees of freedom", " ".join(report.split()))


def test_rows_left_out_agree_with_the_warning(holzinger):
    holzinger.loc[:4, "x4"], holzinger.loc[10:12, ["x4", "x5", "x6"]] = np.nan, np.nan
    with support.warned("rows_dropped") as said:
        model = isem.cfa("f =~ x4 + x5 + x6", holzinger)
    assert said["rows_dropped"].startswith("8 of 301")
    report = isem.summary(support.unchecked_fit(model, 100))
    assert line(report, "Rows left out") == "8"
    assert "Warning: 8 of 301" in report


def test_value_labels_name_groups_and_the_categories_of_thresholds(holzinger, tmp_path):
    items = holzinger[["x4", "x5", "x6"]].rank(pct=True).map(lambda share: 1 + (share > 0.3) + (share > 0.7))
    frame = items.assign(sex=holzinger.sex)
    frame.attrs["value_labels"] = {"sex": {1: "Boys", 2: "Girls"}, "x5": {1: "Low", 2: "Middle", 3: "High"}}
    idata = support.unchecked_fit(isem.cfa("f =~ x4 + x5 + x6", frame, ordered=True, group="sex"), 50, refine=False)
    report = isem.summary(idata)
    assert line(report, "in group Girls") == str((holzinger.sex == 2).sum())
    assert line(report, "x5|t2").endswith("Middle | High")
    assert line(report, "x4|t1").endswith("1 | 2")
    assert figures(line(report, "x5|t2"))[0] == pytest.approx(support.draws_of(idata, "x5|t2").mean(), abs=6e-4)
    page = isem.write_report(idata, tmp_path / "report.html").read_text("utf-8")
    assert f"Middle ({(items.x5 == 2).sum()})" in page
    assert "All outcomes were treated as ordinal" in page
    assert "t1" not in isem.plot_paths(idata).source


@pytest.mark.parametrize(
    ("name", "figure", "verdict"),
    [
        ("brmsea", Figure(0.0604, 0.04, 0.07), "good"),
        ("brmsea", Figure(0.03, 0.0, 0.09), "good, but the interval reaches poor"),
        ("bsrmr", Figure(0.11, 0.09, 0.13), "poor"),
        ("bcfi", Figure(0.93, 0.91, 0.96), "acceptable"),
        ("btli", Figure(0.92, 0.88, 1.01), "acceptable, but the interval reaches poor"),
    ],
)
def test_verdicts_follow_the_rules_of_thumb(name, figure, verdict):
    assert verdicts.index_verdict(name, figure) == verdict


@pytest.mark.parametrize(("share", "use"), [(1.0, "checked against"), (0.8, "reweighted by")])
def test_a_surrogate_is_not_called_exact(share, use):
    text = " ".join(method_sentences({"refined": True, "surrogate_gap": 0.1, "surrogate_share": share}))
    assert f"were {use} the likelihood itself" in text and "exact" not in text


def test_a_high_pareto_k_is_called_high():
    assert verdicts.pareto_verdict(0.77, is_corrected=False).startswith("high")
    assert "corrected" in verdicts.pareto_verdict(0.77, is_corrected=True)
    assert verdicts.pareto_verdict(0.4, is_corrected=False).startswith("good")
