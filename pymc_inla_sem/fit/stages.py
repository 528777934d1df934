"""The stages of a fit, as the progress bar names them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pymc_inla_sem.runtime.overheads import reuse_freed_memory
from pymc_inla_sem.runtime.progress import Stages, progress_bar
from pymc_inla_sem.runtime.threads import single_threaded_blas

STAGES = {
    "compile": "Preparing the log posterior",
    "mode": "Finding the mode and Hessian",
    "vb_shift": "Variational shift",
    "scans": "Scanning the marginals",
    "marginals": "Fitting skew-normals",
    "norta": "Adjusting the copula (NORTA)",
    "draws": "Drawing",
    "check": "Checking against the posterior",
    "refine": "Refining the draws",
    "result": "Collecting the result",
}


@contextmanager
def staged(count: int, progressbar: bool, theme: Any = None) -> Iterator[Stages]:
    reuse_freed_memory()
    with progress_bar("Starting", count, progressbar, theme) as update, single_threaded_blas():
        yield Stages(update, STAGES)
        update(description="Done")
