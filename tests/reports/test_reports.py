import copy
import re
import shutil
from xml.etree import ElementTree

import diagram_models
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_inla_sem as isem

import support

ODD = ["<b>x&y", "$a_{1$", 'q"\\N']


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def odd_fit():
    frame = isem.load_dataset("holzinger").rename(columns=dict(zip(["x4", "x5", "x6"], ODD, strict=True)))
    frame["school"] = frame.school.replace("Pasteur", "<script>")
    syntax = "f =~ `{}` + c(a, b)*`{}` + `{}`\ngap := a - b".format(*ODD)
    return support.unchecked_fit(isem.cfa(syntax, frame, group="school"), 200)


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def test_the_report_shows_the_estimates(cfa_fit):
    report, row = isem.summary(cfa_fit), support.estimates(cfa_fit).loc["visual=~x2"]
    line = rf"\n    x2 +{row['mean']:.3f} +{row.sd:.3f} +{row.lower:.3f} +{row.upper:.3f} +0\.\d+  normal\(0,10\)\n"
    assert re.search(
        rf"Latent Variables:.*visual =~\n    x1 +1.000{line}.*Covariances:.*Variances:.*\n   \.x1 ", report, re.DOTALL
    )
    assert f"{isem.fit_measures(cfa_fit)['log_evidence']:.3f}" in report
    assert repr(report) == str(report)
    assert copy.deepcopy(report)._repr_html_() == report._repr_html_()


def test_the_report_of_groups_and_levels():
    idata = support.unchecked_fit(support.build(support.case("lavaan", "twolevel_groups")), 50)
    report = isem.summary(idata, standardized="all", ci_prob=0.9)
    assert "Group 2 [south], Level 2 [cluster]:" in report
    assert re.search(r"Number of clusters \[cluster\] +64", report)
    assert re.search(r"Std.all +SD +5% +95%", report)


def test_diagnostics_print_every_stage(cfa_fit):
    found = isem.diagnostics(cfa_fit)
    assert list(found.timing.index.drop("check", errors="ignore")) == [
        "compile",
        "mode",
        "vb_shift",
        "scans",
        "marginals",
        "norta",
        "draws",
        "refine",
        "result",
    ]
    assert found.parameters.nmad.max() == found.overall["nmad_max"]
    assert "pareto_k" in repr(found)


def test_names_stay_text_in_html(odd_fit):
    page = ElementTree.fromstring(isem.summary(odd_fit)._repr_html_())
    tags = {"div", "h3", "h4", "p", "table", "thead", "tbody", "tr", "td", "th"}
    assert {element.tag for element in page.iter()} <= tags
    assert all(name in "".join(page.itertext()) for name in [*ODD, "<script>"])


def test_names_stay_text_in_figures(odd_fit):
    for figure in (isem.plot_marginals(odd_fit, "variance"), isem.plot_profiles(odd_fit, "variance")):
        figure.canvas.draw()
        assert f"{ODD[1]}~~{ODD[1]}" in titles(figure)


@pytest.mark.skipif(shutil.which("dot") is None, reason="rendering needs Graphviz's dot program")
def test_names_stay_text_in_the_path_diagram(odd_fit):
    picture = ElementTree.fromstring(isem.plot_paths(odd_fit).pipe(format="svg"))
    texts = {element.text for element in picture.iter("{http://www.w3.org/2000/svg}text")}
    assert {*ODD, "Group 1 [<script>]", f"{support.estimates(odd_fit)['mean'][f'f=~{ODD[1]}']:.2f}"} <= texts


@pytest.mark.skipif(shutil.which("dot") is None, reason="rendering needs Graphviz's dot program")
def test_graphviz_keeps_the_groups_in_order(odd_fit):
    picture = ElementTree.fromstring(isem.plot_paths(odd_fit).pipe(format="svg"))
    depths = {element.text: float(element.get("y")) for element in picture.iter("{http://www.w3.org/2000/svg}text")}
    assert depths["Group 1 [<script>]"] < depths["Group 2 [Grant-White]"]
    assert depths[ODD[0]] < depths[ODD[1]] < depths[ODD[2]]


def test_long_titles_do_not_collide():
    figure = isem.plot_marginals(**diagram_models.made_up_fit(diagram_models.MODELS["long_names"][0]))
    figure.draw_without_rendering()
    boxes = [axes.title.get_window_extent() for axes in figure.axes]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert "JobSatisfactionOverall=~pay" in [title.replace("\n", "") for title in titles(figure)]


def test_names_stay_text_in_the_written_report(odd_fit, tmp_path):
    path = isem.write_report(odd_fit, tmp_path / "odd.html", title="</title><img src=x>")
    page = ElementTree.parse(path).getroot()
    assert {element.tag.rpartition("}")[2] for element in page.iter()}.isdisjoint({"script", "b", "img"})
    assert page.find("body/h1").text == "</title><img src=x>"
    assert {*ODD, "<script>"} <= {element.text for element in page.iter("{http://www.w3.org/2000/svg}text")}
    assert f"f =~ {ODD[1]} (a)" in [cell.text for cell in page.iter("td")]


def test_selecting_parameters(odd_fit, cfa_fit):
    assert titles(isem.plot_marginals(odd_fit, ["gap", "b"])) == ["gap", f"f=~{ODD[1]}.g2"]
    assert titles(isem.plot_marginals(cfa_fit, "speed =~ *", standardized="all")) == ["speed=~x8", "speed=~x9"]
    with pytest.raises(isem.SemError, match="Did you mean"):
        isem.plot_marginals(cfa_fit, "visal=~x2")


def test_curves_are_the_densities_of_the_draws(cfa_fit, cfa_nuts):
    figure = isem.plot_compare_mcmc(cfa_fit, cfa_nuts, "x1~~x1")
    grid, density = figure.axes[0].lines[0].get_data()
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(grid * density, grid) == pytest.approx(support.draws_of(cfa_fit, "x1~~x1").mean(), rel=0.015)
    _, scan, fitted = isem.plot_profiles(cfa_fit, "x1~~x1").axes[0].lines
    np.testing.assert_allclose(np.interp(scan.get_xdata(), *fitted.get_data()), scan.get_ydata(), atol=0.02)
