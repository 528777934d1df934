"""A model and its data as the kernels take them: a run of small tables in one buffer.

Since the model is data to the kernels, they are compiled once and never per model.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array

WIDTH = 8  # points in one pass: two AVX2 registers, so that dependent operations overlap


@dataclass(frozen=True, eq=False)
class Plan:
    """The input of a kernel, which `kernel` names by its module.

    `scratch` bounds the lanes of workspace that it uses, and `flops` estimates its work for one point.
    """

    kernel: str
    buffer: Array
    scratch: int
    flops: float

    @property
    def workspace(self) -> int:
        """Doubles of workspace, with room to align it."""
        return (self.scratch + 1) * WIDTH


def integers(values: Any, columns: int = 1) -> Array:
    """A table for `read_integers`."""
    return _table(np.asarray(values, dtype=np.int64), columns)


def reals(values: Any, columns: int = 1) -> Array:
    """A table for `read_reals`."""
    return _table(np.asarray(values, dtype=np.float64), columns)


def _table(values: Array, columns: int) -> Array:
    shape = np.array([values.size // max(columns, 1), columns], dtype=np.int64)
    return np.concatenate([shape, values.ravel().view(np.int64)])


def joined(tables: Iterable[Array]) -> Array:
    return np.concatenate(list(tables)).view(np.float64)
