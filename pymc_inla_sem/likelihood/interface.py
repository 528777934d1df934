"""All that the PyMC model asks of a likelihood. Another kind of indicator needs only another implementation."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.kernels.plan import Plan


class Likelihood(Protocol):
    """A *point* lists the table's free rows. A *unit* is what LOO leaves out: a row, or a cluster."""

    @property
    def observed(self) -> Array:
        """The value of the observed variable, with NaN in the holes."""

    @property
    def coords(self) -> dict[str, Sequence[Any]]:
        """The labels of each axis of `observed`."""

    @property
    def unit(self) -> tuple[str, Sequence[Any]]:
        """The name of the units, and their labels."""

    @property
    def plan(self) -> Plan:
        """The sum over the units and its gradient, for the compiled kernel."""

    def pointwise(self, points: Array) -> Array:
        """The log-likelihood of each unit at each point."""

    def weighted_gradient(self, points: Array, weights: Array) -> Array:
        """The gradient of a weighted sum over the units."""

    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        """A replicate of `observed`."""

    def observing(self, value: Array) -> "Likelihood":
        """The same model for another value of the observed variable."""
