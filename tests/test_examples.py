"""Each example runs at a small size, prints its results and saves its figures."""

import ast
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_inla_sem as isem

import support

EXAMPLES = Path(__file__).parents[1] / "examples"
SMALL = {
    "beside_nuts": ({"draws": 100}, "Similarity: median", 3),
    "circumplex": ({"people": 200, "items_each": 2, "draws": 100}, "Correlations with the true scores", 1),
    "two_level_mediation": ({"size": 6, "draws": 100}, "barely sets the scale", 3),
    "invariance": ({"draws": 100}, "x3~1.g2", 2),
    "inside_pymc": ({"draws": 100}, "Scale of the cross-loadings", 1),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    yield
    plt.close("all")


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_quick_start_prints_the_report(capsys, tmp_path):
    runpy.run_path(str(EXAMPLES / "quick_start.py"), run_name="__main__")
    assert "-1648." in capsys.readouterr().out  # -1649.3 by bridge sampling, and 0.9 for the mass that is cut off
    assert (tmp_path / "diagram.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_study(name, tmp_path, capsys):
    keywords, phrase, figures = SMALL[name]
    example(name)["main"](**keywords)
    assert phrase in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == figures


@pytest.mark.slow
def test_calibration():
    with ThreadPoolExecutor(1) as executor:
        table = example("calibration")["main"](fits=3, draws=200, executor=executor)
    assert not table["failed"].any()
    assert table[["50%", "90%", "95%"]].mean().tolist() == pytest.approx([50, 90, 95], abs=8)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_examples_use_only_public_names(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and getattr(n.value, "id", None) == "isem"}
    assert used <= set(isem.__all__)
    assert not [n for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith("pymc_inla_sem")]


def test_the_benchmarks_plain_model_implies_our_covariance():
    case = support.case("lavaan", "political_democracy")
    frame, model = support.data("political_democracy"), support.build(case)
    table = support.random_values(model, np.random.default_rng(0))
    plain = example("benchmarks/plain_pymc")["plain_model"](table, frame)
    variances = table.query("op == '~~' and lhs == rhs").set_index("lhs").value
    pairs = table.query("op == '~~' and lhs != rhs")
    values = {
        "slopes": table.query("op != '~~' and free > 0").value.to_numpy(),
        "sd": np.sqrt(variances[[*frame, "ind60", "dem60", "dem65"]].to_numpy()),
        "correlations": (pairs.value / np.sqrt(pairs.lhs.map(variances) * pairs.rhs.map(variances))).to_numpy(),
    }
    covariance = plain["observed"].owner.inputs[-1].eval(values, mode="FAST_COMPILE")
    np.testing.assert_allclose(np.squeeze(covariance), support.ram_moments(table)[1].loc[list(frame), list(frame)])
