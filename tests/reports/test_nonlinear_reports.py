"""What the summary, the tables and the methods paragraph say of products with a factor and of random slopes."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support

pytestmark = pytest.mark.slow


def report_of(fit, folder):
    return isem.write_report(fit, folder / "report.html").read_text("utf-8")


def test_a_random_slope(tmp_path):
    rng, team = np.random.default_rng(0), np.arange(600) // 10
    x, slopes = rng.normal(size=600), 2 + 0.5 * rng.normal(size=60)
    frame = pd.DataFrame(
        {"team": team, "x": x, "y": rng.normal(size=60)[team] + slopes[team] * x + rng.normal(size=600)}
    )
    fit = support.fit(isem.sem('level: 1\ny ~ rv("s")*x\nlevel: 2\ny ~~ s', frame, cluster="team"), 300)
    table = isem.apa_table(fit, "paths")
    average, mean = table.loc["Within", "x → y (average of s)"], table.loc["Between", "Mean of s"]
    assert float(average["Estimate"]) == float(mean["Estimate"]) == pytest.approx(slopes.mean(), abs=0.12)
    assert float(average["β"]) == pytest.approx(2 / np.sqrt(4 + 0.25 + 1), abs=0.04)
    assert mean["β"] == ""  # about 4, in the slope's own SDs
    assert float(table.loc[("Between", "Variance of s"), "Estimate"]) == pytest.approx(slopes.var(), abs=0.12)
    assert re.search(r"x \(s\) +[12]\.\d+ .* mean of s", isem.summary(fit))
    assert isem.apa_table(fit, "fit").index.str.contains("BRMSEA").sum() == 0
    page = report_of(fit, tmp_path)
    assert "A random slope varied between clusters, with a normal distribution: s for y on x." in page
    assert f"raw mean {mean['Estimate']}" in page
    assert not re.search("multivariate normal|latent mean|Klein", page)


def test_a_product_of_factors(tmp_path):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 400))
    frame = pd.DataFrame(
        {f"{n}{i}": f + 0.5 * rng.normal(size=400) for n, f in (("a", a), ("b", b)) for i in (1, 2, 3)}
    )
    frame["y"] = 0.4 * a + 0.5 * a * b + 0.77 * rng.normal(size=400)
    fit = support.fit(isem.sem("A =~ a1 + a2 + a3; B =~ b1 + b2 + b3; y ~ A + B + A:B", frame), 500)
    table = isem.apa_table(fit, "paths")
    assert float(table.loc["A × B → y", "β"]) == pytest.approx(0.5, abs=0.1)
    assert float(table.loc["R² of y", "Estimate"]) == pytest.approx(0.41, abs=0.1)
    assert float(isem.apa_table(fit, "validity").loc["1. A", "Omega"][:3]) == pytest.approx(9 / 9.75, abs=0.02)
    assert {"BCFI", "BCFI without products"} & {*isem.apa_table(fit, "fit").index} == {"BCFI without products"}
    page = report_of(fit, tmp_path)
    assert "The product A × B entered without centring" in page and "Klein, A., &amp; Moosbrugger" in page
    assert "of the same model without its products" in page
    assert not re.search("multivariate normal|ordinal variables", page)
