"""Whether fits give densities of the same thing, so that their evidence and predictive scores can be compared."""

from collections.abc import Mapping

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.specification.description import Sem


def require_same_data(fits: Mapping[str, Fitted]) -> None:
    """The same outcomes on the same rows. Fixed covariates may differ: each model conditions on all of them."""
    (first, one), *rest = ((name, fitted.sem) for name, fitted in fits.items())
    for second, other in rest:
        if fault := _difference(one, other):
            raise SemError(f"{first} and {second} cannot be compared: {fault}")


def _difference(one: Sem, other: Sem) -> str | None:
    if unshared := set(one.likelihood.outcomes) ^ set(other.likelihood.outcomes):
        if unshared <= set(one.sample.variables) & set(other.sample.variables):
            return (
                f"one treats {listing(sorted(unshared))} as fixed covariates and the other as random, so they are "
                "densities of different variables. Use the same fixed_x= for both."
            )
        return f"only one models the variables {listing(sorted(unshared))}. Fit both to the same variables."
    counts = [sem.likelihood.row_count for sem in (one, other)]
    if counts[0] != counts[1]:
        return f"they use different rows ({counts[0]} and {counts[1]}). Fit both to the same rows."
    if one.has_rows != other.has_rows:
        return "one was given rows and the other summary statistics. Give both the same."
    first, second = _sorted_outcomes(one), _sorted_outcomes(other)
    if first.shape != second.shape or not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
        return "their data differ, in the rows or in the values (std_ov changes them). Fit both to the same data."
    if _once_per_cluster(one) != _once_per_cluster(other):
        return "only one counts a variable once for each cluster. Name it at the same levels in both."
    return None


def _outcomes(sem: Sem) -> Array:
    names, observed = sorted(sem.likelihood.outcomes), sem.likelihood.observed
    if sem.has_rows:
        return observed[:, [sem.likelihood.outcomes.index(name) for name in names]]
    columns = np.array([sem.sample.variables.index(name) for name in names])
    return observed[:, columns + 1][..., columns].reshape(-1, len(names))


def _sorted_outcomes(sem: Sem) -> Array:
    """The order of the rows does not matter."""
    values = _outcomes(sem)
    return values[np.lexsort(values.T)]


def _once_per_cluster(sem: Sem) -> set[str]:
    return set(sem.likelihood.outcomes) - {name for b in sem.table.blocks if b.level == 1 for name in b.observed}


def require_same_means(fits: Mapping[str, Fitted], remedy: str = "") -> None:
    """Means that are integrated out under a flat prior leave an arbitrary constant, once for each group."""
    flat = {name: 0 if fitted.table.meanstructure else fitted.table.groups for name, fitted in fits.items()}
    if len(set(flat.values())) > 1:
        raise SemError(
            f"The evidence and the deviance of {listing(flat)} cannot be compared: they treat the means "
            f"differently, since {listing(name for name, count in flat.items() if count)} has no mean structure "
            f"and integrates them out under a flat prior. Build all with meanstructure=True.{remedy}"
        )


def have_same_units(fits: Mapping[str, Fitted]) -> bool:
    """Whether leaving out one unit means the same in all: a row in each, or the same clusters."""
    sizes = [
        None
        if sem.sample.clusters is None
        else sorted(np.unique(sem.sample.clusters[sem.sample.used], return_counts=True)[1])
        for sem in (fitted.sem for fitted in fits.values())
    ]
    return all(size == sizes[0] for size in sizes) and all(fitted.sem.has_rows for fitted in fits.values())
