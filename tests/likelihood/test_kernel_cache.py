"""Kernels that were compiled on different days must not take each other's code."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.kernels.entry import source_files
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.model.embedded import require_embedded

import support

SCRIPT = """
import pickle, sys
from pymc_inla_sem.kernels.runner import run_plan
for path in sys.argv[1:]:
    with open(path, "rb") as file:
        print(run_plan(*pickle.load(file))[0][0])
"""


@pytest.mark.slow
def test_kernels_from_separate_processes_meet_in_a_third_and_a_damaged_cache_is_rebuilt(tmp_path):
    frame = support.clustered_data(np.random.default_rng(0), 20, 5)
    models = isem.cfa("f =~ y1 + y2 + y3", frame), isem.sem(support.TWO_LEVELS, frame, cluster="cluster")
    paths, expected = [tmp_path / "one", tmp_path / "two"], []
    for model, path in zip(models, paths, strict=True):
        sem = require_embedded(model).sem
        arguments = sem.likelihood.plan, sem.coordinates.start_values[None, sem.table.free_rows]
        path.write_bytes(pickle.dumps(arguments))
        expected.append(run_plan(*arguments)[0][0])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for chosen in (paths[:1], paths[1:], paths):
        done = subprocess.run([sys.executable, "-c", SCRIPT, *chosen], env=environment, capture_output=True, check=True)
    assert b"Compiling" not in done.stderr
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected, rtol=1e-12)
    for index in (tmp_path / "cache").rglob("*.nbi"):
        index.write_bytes(b"")  # as a power cut can leave it
    for is_rebuilt in (True, False):
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT, paths[0]], env=environment, capture_output=True, check=True
        )
        assert (b"Compiling" in done.stderr) == is_rebuilt and float(done.stdout) == pytest.approx(expected[0])


def test_a_cache_key_covers_the_code_that_a_kernel_borrows():
    names = {path.name for path in source_files("pymc_inla_sem.likelihood.integrated.kernels.rows")}
    assert {"rows.py", "special.py", "algebra.py", "lanes.py", "compiling.py"} <= names and "two_level.py" not in names
