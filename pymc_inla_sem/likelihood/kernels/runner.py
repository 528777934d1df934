"""The kernels of the likelihoods, which go by their names below `likelihood`."""

from pymc_inla_sem.kernels import runner


def kernel_module(name: str) -> str:
    return f"pymc_inla_sem.likelihood.{name}"


def kernel_address(name: str) -> int:
    """Compile a kernel, or load it from the cache, with no model at hand."""
    return runner.kernel_address(kernel_module(name))
