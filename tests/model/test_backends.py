"""Our Ops under JAX, and what we take from the libraries' insides."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.density.posterior import Posterior

PACKAGE = Path(isem.__file__).parent
VERBAL = "f =~ x4 + x5 + x6"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "ordinal", "by row"])
def test_jax_has_our_density_and_gradient(holzinger, kind):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model = isem.cfa(VERBAL, holzinger[["x4", "x5", "x6"]][:80].round().clip(1, 4), ordered=kind == "ordinal")
    if kind == "by row":
        rows = pm.logp(model["observed"], model.rvs_to_values[model["observed"]], warn_rvs=False)
        pm.Potential("again", (rows * np.linspace(0, 1, 80)).sum(), model=model)
    posterior = Posterior(model, {"mode": "FAST_COMPILE"} if kind == "by row" else None)
    points = posterior.start() + np.random.default_rng(0).normal(size=(3, posterior.size))
    values, parts = jax.jit(jax.vmap(jax.value_and_grad(get_jaxified_logp(model))))(posterior.split(points))
    for theirs, ours in zip((values, np.hstack(parts)), posterior(points), strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
def test_numpyro_samples_an_sem(holzinger):
    pytest.importorskip("numpyro")
    model = isem.cfa(VERBAL, holzinger)
    nuts = pm.sample(300, tune=200, chains=1, model=model, nuts_sampler="numpyro", random_seed=1, progressbar=False)
    fit = isem.fit_inla_sem(model=model, random_seed=1, quiet=True)
    assert isem.compare_mcmc(fit, nuts).mean_error.abs().max() < 0.3


@pytest.mark.slow
def test_a_fit_imports_no_backend():
    script = (
        "import sys, pymc_inla_sem as isem; model = isem.sem('x1 ~ x2', isem.load_dataset('holzinger'));"
        "isem.fit_inla_sem(model=model, quiet=True); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"jax", "pytensor.link.numba.dispatch"}.isdisjoint(loaded)


def imported_names():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.relative_to(PACKAGE).as_posix(), start + alias.name) for alias in node.names)


@pytest.mark.slow
def test_each_librarys_insides_are_reached_from_one_module():
    documented = ("pymc.logprob.transforms.Transform", "pymc.distributions.shape_utils.change_dist_size")
    insides = {
        "compat/pymc_internals.py": lambda name: (
            name.startswith("pymc.") and name.count(".") > 1 and name not in documented
        ),
        "model/numba_backend.py": lambda name: name.startswith("pytensor.link.numba"),
        "model/jax_backend.py": lambda name: name.startswith(("pytensor.link.jax", "jax")),
    }
    names = list(imported_names())
    for module, is_inside in insides.items():
        assert {path for path, name in names if is_inside(name)} == {module}
    assert len({path for path, name in names if name.startswith("numba.core")}) == 1
    private = {path for path, name in names if "._" in name and not name.startswith("pymc_inla_sem")}
    assert private == {"compat/pymc_internals.py"}
