"""Fast approximate Bayesian structural equation models in PyMC."""

from pymc_inla_sem.errors import SemError, SemWarning

__all__ = ["SemError", "SemWarning"]
from pymc_inla_sem.data.datasets import load_dataset
from pymc_inla_sem.model.front import cfa, growth, lavaan, sem
from pymc_inla_sem.model.inspection import loglik, parameter_table
