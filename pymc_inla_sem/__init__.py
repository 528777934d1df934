"""Fast approximate Bayesian structural equation models in PyMC."""

from pymc_inla_sem.errors import SemError, SemWarning

__all__ = ["SemError", "SemWarning"]
