"""`write_report`: what the page holds, and that it stands alone."""

import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_inla_sem as isem

import support


def written(idata, folder, **keywords):
    return ElementTree.parse(isem.write_report(idata, folder / "report.html", **keywords)).getroot()


def chapter(page, name):
    return " ".join(" ".join(page.find(f"body/section[@id='{name}']").itertext()).split())


def rows(page):
    return {row[0].text: [cell.text for cell in row[1:]] for row in reversed(list(page.iter("tr")))}


@pytest.fixture(scope="module")
def page(cfa_fit, tmp_path_factory):
    return written(cfa_fit, tmp_path_factory.mktemp("report"))


def test_the_page_requests_nothing(page):
    for element in page.iter():
        assert element.tag not in ("script", "link", "img", "iframe", "object")
        assert all(value.startswith("#") for name, value in element.attrib.items() if name.endswith(("href", "src")))
    assert not re.search(r"url\((?!#)|@import", ElementTree.tostring(page, encoding="unicode"))
    assert plt.get_fignums() == []


def test_tables_are_plain_grids(page):
    for table in page.iter("table"):
        assert len({len(row) for row in table.iter("tr")}) == 1
        assert not any(len(cell) for row in table.iter("tr") for cell in row)


def test_the_page_has_the_fit(page, cfa_fit, holzinger):
    raw, standard = (support.estimates(cfa_fit, standardized=kind).loc["visual=~x2"] for kind in (None, "all"))
    expected = [*raw[["mean", "sd", "lower", "upper"]], *standard[["mean", "lower", "upper"]]]
    assert rows(page)["visual =~ x2"] == [f"{value:.3f}" for value in expected]
    assert rows(page)["x3"] == ["301", f"{holzinger.x3.mean():.3f}", f"{holzinger.x3.std():.3f}"]
    assert rows(page)["Loadings"] == ["normal(0,10)", "all"]
    assert page.find("body/section/pre").text == support.THREE_FACTORS
    assert f"{standard['mean']:.2f}" in chapter(page, "diagram")
    assert rows(page)["BRMSEA"][0] == f"{isem.fit_measures(cfa_fit)['brmsea']:.3f}"
    assert rows(page)["Random seed"] == ["1"]
    assert rows(page)["pymc_inla_sem"] == [isem.__version__]


def test_the_methods_say_only_what_was_done(page):
    methods = chapter(page, "methods")
    assert all(
        words in methods for words in ("301 observations", "Jamil & Rue, 2026", "Hamiltonian", "from 2,000 draws")
    )
    assert not re.search("sandwich|ordinal|listwise|missing|groups|We specified", methods)
    cited = sorted(re.findall(r"[(;] ?([^\W\d][\w-]+)[^();]*, (\d{4})", methods))
    listed = [
        re.match(r"([\w-]+),.*?\((\d{4})\)", p.text).groups() for p in page.iterfind("body/section[@id='references']/p")
    ]
    assert cited == listed


def test_the_methods_follow_the_design(holzinger, tmp_path):
    holzinger.loc[::9, "x5"] = np.nan
    options = {"group": "school", "group_equal": "loadings", "missing": "ml", "priors": {"x4~~x4": "gamma(2,2)[sd]"}}
    idata = support.unchecked_fit(isem.cfa("f =~ x4 + x5 + x6", holzinger, estimator="MLR", **options), 200)
    page = written(idata, tmp_path, standardized=False, ci_prob=0.9)
    for words in ("in 2 groups", "full-information", "equal loadings", "We specified priors", "sandwich", "90%"):
        assert words in chapter(page, "methods")
    assert "Müller" in chapter(page, "references")
    assert "Variances gamma(2,2)[sd] x4~~x4" in chapter(page, "priors")
    assert len(page.findall("body/section/figure")) == 2


@pytest.mark.slow
def test_mcmc_draws_are_not_called_inla(cfa_model, cfa_nuts, tmp_path):
    page = written(cfa_nuts, tmp_path, model=cfa_model)
    assert "Markov chain Monte Carlo" in chapter(page, "methods")
    assert "Jamil" not in chapter(page, "methods") + chapter(page, "references")


def test_warnings_come_first(tmp_path):
    heywood = support.exactly_correlated([[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]], 300)
    with support.warned("heywood_case") as said:
        idata = support.fit(isem.cfa("f =~ y1 + y2 + y3", heywood), 200)
    page = written(idata, tmp_path)
    assert [p.text for p in page.find("body/section").iter("p")] == list(said.values())


def test_a_bad_path_loses_nothing(cfa_fit, tmp_path):
    (data := tmp_path / "survey.csv").write_text("a,b")
    with pytest.raises(isem.SemError, match="name of an HTML file"):
        isem.write_report(cfa_fit, data)
    assert data.read_text() == "a,b"
    with pytest.raises(isem.SemError, match="Cannot write"):
        isem.write_report(cfa_fit, tmp_path / "absent" / "report.html")


def test_the_methods_tell_of_the_spread_that_a_samplers_draws_were_given(holzinger, tmp_path):
    plain, robust = (isem.cfa("f =~ x4 + x5 + x6", holzinger, estimator=name) for name in ("ML", "MLR"))
    draws = support.result_from(dict(support.unchecked_fit(plain, 100, refine=False).posterior.data_vars))
    assert "sandwich" in chapter(written(draws, tmp_path, model=robust), "methods")
    assert "sandwich" not in chapter(written(draws, tmp_path, model=plain), "methods")
