"""Factors whose draws point both ways. Exact mirror images are folded into one, but a user's prior may forbid that."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.alignment import Alignment
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.runtime.chunks import thinned

_NOTABLE_SHARE, _LEAST_DRAWS = 0.05, 100


def check_orientation(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Iterator[Finding]:
    mode, draws = joint.row_values(part, laplace.mode[None])[0], joint.row_values(part, thinned(points, 1000))
    sem, settled = part.sem, {row for mirror in Alignment(part).mirrors for row in mirror.rows.tolist()}
    for block in sem.table.blocks if len(draws) >= _LEAST_DRAWS else ():
        for factor in block.latent:
            rows = [i for i, row in sem.table.rows_of(block) if row.op == "=~" and row.lhs == factor and row.value != 0]
            # A loading that keeps its sign, such as a marker's, sets the direction.
            if len(rows) < 2 or not settled.isdisjoint(rows) or (draws[:, rows] * mode[rows] > 0).all(axis=0).any():
                continue
            share = np.mean(draws[:, rows] @ (mode[rows] / sem.units.rows[rows] ** 2) < 0)
            if share > _NOTABLE_SHARE:
                yield warning(
                    "mixed_orientation",
                    f"The factor {factor!r}{sem.sample.in_group(block.group)} points the other way in {share:.0%} of "
                    "the draws, which pulls the means of its loadings and paths towards zero. Keep one strong "
                    "loading positive: label it a and add the line a > 0, or give it a prior such as pm.HalfNormal.",
                )
