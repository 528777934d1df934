"""The moments that rows with missing values would have if they were complete, and the errors of their estimate."""

from dataclasses import replace

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.complete import CompleteMoments
from pymc_inla_sem.likelihood.normal.group import GroupLikelihood
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.misfit import SaturatedScores
from pymc_inla_sem.likelihood.normal.replication.replicates import replicate_rows
from pymc_inla_sem.likelihood.structure import Moments

# If no pair of variables is missing in a larger share of the rows, RMSEA would change by about 2% of itself at most.
_NEGLIGIBLE_SHARE = 0.04
_MOST_VARIABLES = 40  # beyond this, some refits cost less than the saturated model's information
_DRAWS, _REFITS = 256, 16


def hides_much(data: NormalData) -> bool:
    counts = data.descriptives[0].pair_counts
    return bool(data.blocks[0].auxiliary or counts.min() < (1 - _NEGLIGIBLE_SHARE) * data.count)


def complete_moments(
    group: GroupLikelihood, point: Array, robust: bool, by_refits: bool, rng: np.random.Generator
) -> CompleteMoments:
    (implied,), scores = group.moments(point[None]), SaturatedScores(group.data, group.has_means)
    if by_refits:
        errors = Moments.stacked([_refitted(group, implied, rng) for _ in range(_REFITS)]) - implied
    else:
        root = scores.score_root() if robust else np.eye(len(scores.factor))
        errors = scores.moves(rng.standard_normal((_DRAWS, len(root))) @ root)
    return CompleteMoments(lambda points: group.moments(points)[0], scores.levels[0] - implied, errors)


def needs_refits(groups: list[GroupLikelihood], robust: bool) -> bool:
    """A robust fit has paid for the information already."""
    return not robust and any(len(group.data.rows.variables) > _MOST_VARIABLES for group in groups)


def _refitted(group: GroupLikelihood, implied: Moments, rng: np.random.Generator) -> Moments:
    values = replicate_rows([implied], group.data.rows, rng, redraw_mean=False)[0]
    return SaturatedScores(NormalData(replace(group.data.rows, values=values)), True).levels[0]
