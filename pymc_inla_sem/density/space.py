"""The layout of a point: some variables, flattened and end to end."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array


@dataclass(frozen=True, eq=False)
class Space:
    variables: Sequence[Any]
    shapes: Sequence[tuple[int, ...]]

    @cached_property
    def places(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(map(prod, self.shapes), initial=0))]

    @property
    def size(self) -> int:
        return sum(map(prod, self.shapes))

    def split(self, points: Array) -> list[Array]:
        """Each variable, with the points along a new first axis."""
        parts = zip(self.places, self.shapes, self.variables, strict=True)
        return [points[:, place].reshape(len(points), *shape).astype(v.dtype, copy=False) for place, shape, v in parts]


def side_by_side(parts: Sequence[Array]) -> Array:
    """The inverse of `Space.split`."""
    return np.hstack([part.reshape(len(part), prod(part.shape[1:])) for part in parts], dtype=float)
