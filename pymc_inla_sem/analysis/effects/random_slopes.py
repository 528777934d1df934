"""The slopes that vary between clusters, given the variables of level 2 that moderate them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.statistics import matrix_root
from pymc_inla_sem.table.rows import Block


@dataclass(frozen=True, eq=False)
class RandomSlopes:
    """Some slopes of one group. `block` is its level 2."""

    fitted: Fitted
    block: Block
    names: tuple[str, ...]

    def predictors(self, slope: str) -> list[str]:
        """The variables of level 2 that it is regressed on: its cross-level moderators."""
        paths = [row for _, row in self.fitted.table.rows_of(self.block) if row.is_path and row.effect == slope]
        return [row.cause for row in paths if row.cause not in self.block.slopes]

    @cached_property
    def _moments(self) -> Moments:
        def of_data_set(part: Fitted) -> Array:
            found = part.sem.likelihood.implied(self.block).moments(part.points, latent=True)
            return np.concatenate([found.mean[:, None], found.covariance], axis=1)

        both = self.fitted.stacked(of_data_set)
        return Moments(both[:, 0], both[:, 1:])

    def given(self, names: tuple[str, ...], settings: Mapping[str, Any]) -> tuple[Array, Array]:
        """Of variables of level 2: their means over draw, setting and name; and their covariance in each draw."""
        known = list(dict.fromkeys(name for slope in self.names for name in self.predictors(slope) if name in settings))
        own, held = (np.array([self.block.variables.index(name) for name in part], int) for part in (names, known))
        moments, values = self._moments, np.stack(np.broadcast_arrays([0.0], *(settings[name] for name in known)), 1)
        crossed = moments.covariance[:, held][..., own]
        slopes = np.linalg.solve(moments.select(held).covariance, crossed)
        mean = moments.mean[:, None, own] + (values[:, 1:] - moments.mean[:, None, held]) @ slopes
        return mean, moments.select(own).covariance - crossed.mT @ slopes

    def nodes(self, settings: Mapping[str, Any]) -> Iterator[tuple[float, dict[str, Array]]]:
        """Weights and values of the slopes that give the exact mean of any product of them, covariances included."""
        mean, covariance = self.given(self.names, settings)
        root, (places, weights) = matrix_root(covariance), np.polynomial.hermite_e.hermegauss(len(self.names) // 2 + 1)
        for node in map(list, product(range(len(places)), repeat=len(self.names))):
            values = np.moveaxis(mean + (root @ places[node])[:, None], -1, 0)
            yield float(np.prod(weights[node] / weights.sum())), dict(zip(self.names, values, strict=True))
