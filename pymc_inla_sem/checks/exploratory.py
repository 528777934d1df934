"""Exploratory factors whose rotation could as well be another, or that no items define."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.posterior.rotation import searches
from pymc_inla_sem.runtime.chunks import thinned

_RIVAL_SHARE = 0.2
_CLEAR_SDS, _FEWEST_ITEMS, _LEAST_DRAWS = 2.5, 2, 100


def check_rotation(joint: JointPosterior, part: EmbeddedSem, laplace: Laplace, points: Array) -> Iterator[Finding]:
    if not (sem := part.sem).unanchored or len(points) < _LEAST_DRAWS:
        return
    firsts: dict[tuple[str, ...], Array] = {}
    for (one, *_), search in searches(sem, joint.row_values(part, thinned(points, 2 * _LEAST_DRAWS))):
        where = f" ({title})" if (title := sem.block_title(one.block)) else ""
        loadings = search.unrotated @ search.transforms(firsts.get(one.factors + one.items))
        firsts.setdefault(one.factors + one.items, loadings.mean(axis=0))
        counts = (np.abs(loadings.mean(axis=0)) > _CLEAR_SDS * loadings.std(axis=0)).sum(axis=0)
        if vague := [factor for factor, count in zip(one.factors, counts, strict=True) if count < _FEWEST_ITEMS]:
            yield warning(
                "vague_factor",
                f"The exploratory factor {listing(vague)}{where} has no clear loadings: fewer than {_FEWEST_ITEMS} "
                "items are surely related to it. There may be too many factors. Fit fewer, or see count_factors().",
            )
            continue
        share, gaps = search.rival_share()
        if share > _RIVAL_SHARE:
            yield warning(
                "rival_rotation",
                f"The rotation of {listing(one.factors)}{where} has another optimum, which is better in {share:.0%} of "
                f"the draws and differs most for {listing(one.items[i] for i in np.argsort(-gaps)[:3])}. The intervals "
                "describe one optimum only. Choose a smoother criterion, such as rotation='oblimin', or state the "
                "structure that you expect with rotation='target'.",
            )
