"""Imports point one way, and the public names are those we mean to keep."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_inla_sem as isem

PACKAGE = Path(isem.__file__).parent
TOOLS = {"compat", "runtime", "kernels", "numerics"}
DESCRIPTION = {"syntax", "data", "table", "sample", "likelihood", "specification"}
FITTING = {"model", "density", "inference", "posterior", "robust", "checks", "storage", "fit"}
MAY_IMPORT = {
    "compat": set(),
    "runtime": {"compat"},
    "kernels": {"runtime"},
    "numerics": {"runtime", "kernels"},
    "syntax": {"runtime"},
    "data": {"runtime"},
    "inference": {"runtime", "numerics"},
    "density": TOOLS,
    "table": {"runtime", "numerics", "syntax"},
    "sample": {"runtime", "numerics", "data", "table"},
    "likelihood": {"runtime", "kernels", "numerics", "data", "table", "sample"},
    "specification": {"runtime", "kernels", "numerics"} | DESCRIPTION,
    "model": TOOLS | DESCRIPTION,
    "posterior": TOOLS | DESCRIPTION | {"model", "density", "inference"},
    "robust": TOOLS | DESCRIPTION | {"model", "inference", "posterior"},
    "checks": TOOLS | DESCRIPTION | {"model", "inference", "posterior", "robust"},
    "storage": TOOLS | DESCRIPTION | {"model", "inference"},
    "fit": TOOLS | DESCRIPTION | FITTING,
    "analysis": TOOLS | DESCRIPTION | FITTING - {"density"},
    "study": TOOLS | DESCRIPTION | FITTING - {"density"} | {"analysis"},
    "reports": TOOLS | DESCRIPTION | {"robust", "checks", "storage", "fit", "analysis", "study"},
}
FREE_OF_PYMC = DESCRIPTION | {"kernels", "numerics", "inference"}
PUBLIC = """
SemError SemWarning apa_table cfa compare compare_mcmc count_factors covariance_matrix diagnostics efa effects
factor_scores fit_indices fit_inla_sem fit_many fit_measures growth hypothesis implied_moments invariance lavaan
load_dataset load_fit loglik modification_indices parameter_estimates parameter_table plot_compare_mcmc plot_diagram
plot_effects plot_items plot_marginals plot_paths plot_profiles pool power_analysis predict prior_sensitivity
r_squared read_data reliability resample residuals save_fit sem simulate_data summary write_report
"""


def imports(layer):
    nodes = [node for path in (PACKAGE / layer).rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return [module.split(".") for module in modules]


@pytest.mark.slow
def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= MAY_IMPORT.keys()
    for layer, allowed in MAY_IMPORT.items():
        used = {parts[1] for parts in imports(layer) if parts[0] == "pymc_inla_sem" and parts[1:]} & MAY_IMPORT.keys()
        assert used <= allowed | {layer}, layer
    for layer in FREE_OF_PYMC:
        assert {parts[0] for parts in imports(layer)}.isdisjoint({"pymc", "pytensor", "arviz"}), layer


def module_imports():
    """For each of our modules, those of ours that it imports, anywhere in its text."""
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    found = {}
    for module, path in paths.items():
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        found[module] = names & paths.keys()
    return found


@pytest.mark.slow
def test_no_import_is_circular():
    assert len(list(TopologicalSorter(module_imports()).static_order())) > 100


@pytest.mark.slow
def test_nothing_reaches_past_the_likelihood_interface():
    kinds = tuple(f"pymc_inla_sem.likelihood.{kind}." for kind in ("normal", "integrated", "nonlinear"))
    for module, used in module_imports().items():
        if not module.startswith("pymc_inla_sem.likelihood."):
            assert not [name for name in used if name.startswith(kinds)], module


def test_nothing_outside_the_likelihood_reads_its_linear_structure_or_asks_its_kind():
    pattern = re.compile(r"\._?structures\b|find_structure|(Row|Summary|Ordinal|Nonlinear)Likelihood")
    outside = [path for path in PACKAGE.rglob("*.py") if path.relative_to(PACKAGE).parts[0] != "likelihood"]
    assert not [path for path in outside if pattern.search(path.read_text("utf-8"))]


def test_no_folder_is_crowded():
    for folder in (path.parent for path in PACKAGE.rglob("__init__.py")):
        assert len(list(folder.glob("[!_]*.py"))) <= 15, folder


@pytest.mark.slow
def test_the_manual_lists_every_code_of_a_finding():
    calls = [
        node
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("warn", "warning", "note") and node.args
    ]
    codes = {call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)}
    manual = (Path(__file__).parents[1] / "docs" / "warnings.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `(\w+)` \|", manual, re.MULTILINE)) == sorted({*codes, "older_release"})


def test_public_names():
    assert sorted(isem.__all__) == PUBLIC.split()
    assert all(getattr(isem, name).__doc__ for name in isem.__all__)


@pytest.mark.slow
def test_importing_loads_nothing_heavy_that_pymc_does_not():
    script = "import sys, pymc; before = set(sys.modules); import pymc_inla_sem; print(*set(sys.modules) - before)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"numba", "matplotlib", "scipy.special", "scipy.stats", "scipy.optimize", "arviz"}.isdisjoint(loaded)
