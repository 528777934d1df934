"""Draws of an SEM's rows from their priors. It takes no compiling, which PyMC's own draws would."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pymc as pm

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.model.relative_laws import relative_frame, stage
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible
from pymc_inla_sem.table.coordinates.constraints import Region
from pymc_inla_sem.table.priors.lkj import Vine
from pymc_inla_sem.table.priors.strings import Prior

_SHARES = 1 / (1 + np.exp(np.linspace(12, -12, 241)))
_MOST_DRAWS, _FEWEST_DRAWS, _ELEMENTS = 20_000, 4000, 2_000_000
_REGION_TRIALS, _LEAST_KEPT = 200_000, 200


def coordinates_of(sem: Sem, rows: Collection[int]) -> set[int]:
    return {index for row in rows for index in sem.coordinates.forms[row].weights}


def prior_draws(sem: Sem, rows: Collection[int], are_standardized: bool, rng: np.random.Generator) -> Array:
    """Of every row. They are right for those in `rows`, and if `are_standardized` for all that scale those."""
    coordinates, wanted = sem.coordinates, coordinates_of(sem, rows)
    items, has_covariance = coordinates.items, any(sem.table.rows[row].kind == "covariance" for row in rows)
    stages = [stage(sem, [index]) for index in range(len(items))]
    needs_all = are_standardized or has_covariance or any(stages[index] for index in wanted)
    if own := [i for i in (range(len(items)) if needs_all else wanted) if not isinstance(items[i].prior, Prior)]:
        names = listing(map(coordinates.name, own))
        raise SemError(f"The prior of {names} is your own PyMC graph. Use a string, such as 'normal(0, 0.5)'.")
    count = int(np.clip(_ELEMENTS // (len(sem.table.rows) * (1 + 3 * are_standardized)), _FEWEST_DRAWS, _MOST_DRAWS))

    def draw(index: int, size: int) -> Array:
        """One from each of `size` equal parts of the prior, which makes a share of them very precise."""
        if not isinstance(prior := (item := items[index]).prior, Prior) or not (needs_all or index in wanted):
            return np.full(size, item.start)
        quantiles = prior.quantile(_SHARES, item.lower, item.upper)
        return rng.permutation(np.interp((np.arange(size) + 0.5) / size, _SHARES, quantiles))

    wanted |= {index for region in coordinates.regions if wanted & {*region.members} for index in region.members}
    draws = np.array([draw(index, count) for index in range(len(items))]).reshape(-1, count).T
    for region in coordinates.regions:
        if wanted & {*region.members} or (needs_all and sem.table.rows[items[region.members[0]].row].op != "|"):
            draws[:, region.members] = rng.choice(_within(region, draw), count)
    for vine in sem.vines:
        draws[:, vine.members] = _lkj(vine, count, rng)
    for number in range(1, max(stages, default=0) + 1) if needs_all else ():
        if members := [index for index, own_stage in enumerate(stages) if own_stage == number]:
            centres, scales = frames(sem, members, coordinates.row_values(draws))
            draws[:, members] = centres + scales * draws[:, members]
    values = coordinates.row_values(draws)
    return _admissible(sem, values, has_covariance) if needs_all else values


def _admissible(sem: Sem, values: Array, has_covariance: bool) -> Array:
    """The prior counts valid covariance matrices only. That matters little for other parameters than covariances."""
    kept = values[~is_inadmissible(sem.table, values)]
    if len(kept) < _LEAST_KEPT and has_covariance:
        raise SemError(
            "The separate priors on the correlations almost never give a valid covariance matrix. Use "
            "priors={'correlation': 'lkj(1)'}."
        )
    return values if len(kept) < (_LEAST_KEPT if has_covariance else _FEWEST_DRAWS // 2) else kept


def _within(region: Region, draw: Callable[[int, int], Array]) -> Array:
    trials = {index: draw(index, _REGION_TRIALS) for index in region.members}
    is_inside = np.all([form.at(trials) > 0 for form in region.inequalities], axis=0)
    if is_inside.sum() < _LEAST_KEPT:
        raise SemError("The order that the model imposes on its parameters leaves too few draws of their prior.")
    return np.column_stack(list(trials.values()))[is_inside]


def _lkj(vine: Vine, count: int, rng: np.random.Generator) -> Array:
    """The correlations of a Wishart matrix with 2η + size - 1 degrees of freedom, by Bartlett's factor."""
    factor, diagonal = np.tril(rng.normal(size=(count, vine.size, vine.size))), np.arange(vine.size)
    factor[:, diagonal, diagonal] = np.sqrt(rng.chisquare(2 * vine.eta + vine.size - 1 - diagonal, (count, vine.size)))
    factor /= np.linalg.norm(factor, axis=2, keepdims=True)
    return np.asarray((factor @ factor.mT)[:, *np.triu_indices(vine.size, 1)])


def frames(sem: Sem, members: Sequence[int], values: Array) -> list[Array]:
    """Over draw and member: the centres and the scales of priors that follow other parameters."""
    with pm.Model(model=None) as model:
        graphs = relative_frame(sem, members, pm.Flat("rows", shape=len(sem.table.rows)))
        named = [pm.Deterministic(name, graph) for name, graph in zip(("centre", "scale"), graphs, strict=True)]
    return list(JointPosterior(model).accurate.evaluator(named)(values).values())
