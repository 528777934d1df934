"""Whether fits give densities of the same thing, so that their evidence and predictive scores can be compared."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.model.embedded import potential_names
from pymc_inla_sem.specification.description import Sem


def require_same_data(fits: Mapping[str, Fitted]) -> None:
    """The same outcomes on the same rows. Fixed covariates may differ: each model conditions on all of them."""
    sems = {name: fitted.sem for name, fitted in fits.items()}
    for first, second in pairwise(sems):
        if fault := _difference(sems[first], sems[second]):
            raise SemError(f"{first} and {second} cannot be compared: {fault}")
    found = {
        name: _partition(sem, sem.sample.clusters) or _partition(sem, sem.sample.design_clusters)
        for name, sem in sems.items()
    }
    if len(set(found.values()) - {None}) > 1:
        clustered = [name for name in found if found[name]]
        warn(
            "different_clusters",
            f"The fits {listing(clustered)} put the rows in different clusters. If you meant that, the evidence still "
            "compares them, but nothing that leaves out a cluster does. Otherwise give all the same cluster=.",
        )


def _difference(one: Sem, other: Sem) -> str | None:
    if unshared := (outcomes := set(one.observations.outcomes)) ^ set(other.observations.outcomes):
        if unshared <= set(one.sample.variables) & set(other.sample.variables):
            return (
                f"one treats {listing(sorted(unshared))} as fixed covariates and the other as random, so they are "
                "densities of different variables. Use the same fixed_x= for both."
            )
        return f"only one models the variables {listing(sorted(unshared))}. Fit both to the same variables."
    counts = [sem.observations.row_count for sem in (one, other)]
    if counts[0] != counts[1]:
        return f"they use different rows ({counts[0]} and {counts[1]}). Fit both to the same rows."
    if one.has_rows != other.has_rows:
        return "one was given rows and the other summary statistics. Give both the same."
    if unshared := (one.sample.categories.keys() ^ other.sample.categories.keys()) & outcomes:
        return (
            f"one treats {listing(sorted(unshared))} as ordinal and the other as continuous, so one gives "
            "probabilities and the other densities. Use the same ordered= for both."
        )
    first, second = _weighted_rows(one), _weighted_rows(other)
    if not np.array_equal(first, second, equal_nan=True):  # the order of the rows does not matter
        first, second = (rows[np.lexsort(rows.T)] for rows in (first, second))
    if first.shape != second.shape or not np.allclose(first[:, 1:], second[:, 1:], rtol=1e-9, atol=0, equal_nan=True):
        return "their data differ, in the rows or in the values (std_ov changes them). Fit both to the same data."
    if not np.allclose(first[:, 0], second[:, 0], rtol=1e-9, atol=0):
        return "they weight the rows differently. Give both the same sampling_weights=."
    if _once_per_cluster(one) != _once_per_cluster(other):
        return "only one counts a variable once for each cluster. Name it at the same levels in both."
    return None


def _outcomes(sem: Sem) -> Array:
    names, observed = sorted(sem.observations.outcomes), sem.observations.values
    if sem.has_rows:
        values = observed[:, [sem.observations.outcomes.index(name) for name in names]]
        for column in (values[:, i] for i, name in enumerate(names) if name in sem.sample.categories):
            # One fit may keep an empty category that another drops, so only the order of the codes counts.
            column[~np.isnan(column)] = np.unique(column[~np.isnan(column)], return_inverse=True)[1]
        return values
    columns = np.array([sem.sample.variables.index(name) for name in names])
    return observed[:, columns + 1][..., columns].reshape(-1, len(names))


def _weighted_rows(sem: Sem) -> Array:
    """The weight of each row and then its outcomes."""
    values, weights = _outcomes(sem), sem.sample.weights
    return np.column_stack([np.ones(len(values)) if weights is None else weights[sem.sample.used], values])


def _partition(sem: Sem, clusters: Array | None) -> tuple[bytes, ...] | None:
    """Which rows stand together, whatever their order and the clusters' labels."""
    if clusters is None:
        return None
    ranks = np.unique(np.nan_to_num(_outcomes(sem), nan=np.inf), axis=0, return_inverse=True)[1].ravel()
    clusters = clusters[sem.sample.used]
    order = np.lexsort([ranks, clusters])
    return tuple(
        sorted(part.tobytes() for part in np.split(ranks[order], np.flatnonzero(np.diff(clusters[order])) + 1))
    )


def _once_per_cluster(sem: Sem) -> set[str]:
    return set(sem.observations.outcomes) - {name for b in sem.table.blocks if b.level == 1 for name in b.observed}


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
    sems = [fitted.sem for fitted in fits.values()]
    return all(sem.has_rows for sem in sems) and len({_partition(sem, sem.sample.clusters) for sem in sems}) == 1


def check_evidence(fits: Mapping[str, Fitted], remedy: str = "") -> None:
    """For Bayes factors, which take in the whole of each PyMC model and its priors."""
    require_same_means(fits, remedy)
    further = {name: _further_data(fitted) for name, fitted in fits.items()}
    for (first, one), (second, other) in pairwise(further.items()):
        if unshared := _unmatched(one, other) + _unmatched(other, one):
            raise SemError(
                f"The evidence of {first} and {second} cannot be compared: beside the SEM they observe different "
                f"data, in {listing(dict.fromkeys(unshared))}. Give both the same further likelihoods.{remedy}"
            )
    potentials = {name: _potentials(fitted) for name, fitted in fits.items()}
    if len(set(potentials.values())) > 1:
        warn(
            "different_potentials",
            f"Not all fits have the same pm.Potential terms (see {listing(n for n, p in potentials.items() if p)}). "
            "The evidence includes each as written, so the Bayes factors hold only if it is a normalised prior.",
        )
    defaults = {name: fitted.sem.call.default_priors for name, fitted in fits.items()}
    if len(set(defaults.values())) > 1:
        kinds = listing(f"{kind} in {name}" for name, kind in defaults.items())
        warn(
            "different_priors",
            f"The fits have different default priors: {kinds}. Bayes factors depend on the priors' widths, so pass "
            "priors='moderate' to all, or the same scale_priors=True or False.",
        )
    if len(fits) > 1 and (improper := [name for name, fitted in fits.items() if fitted.embedded.unnormalised]):
        warn(
            "unnormalised_prior",
            f"The evidence of {listing(improper)} holds an arbitrary constant, from a prior that is not normalised. "
            "The Bayes factors mean nothing unless all fits have that very prior on the same parameters. Use proper "
            "priors, or pass evidence=False to compare by LOO.",
        )


def _further_data(fitted: Fitted) -> dict[str, bytes]:
    """The values of each further likelihood, whatever their order."""
    observed, own = fitted.groups.get("observed_data", {}), fitted.embedded.prefix + "observed"
    return {
        str(n): (np.sort(v.values, axis=None) + 0.0).astype(float).tobytes() for n, v in observed.items() if n != own
    }


def _unmatched(one: Mapping[str, bytes], other: Mapping[str, bytes]) -> list[str]:
    """The names of those in `one` that `other` lacks, under any name."""
    surplus = Counter(one.values()) - Counter(other.values())
    return [name for name, values in one.items() if values in surplus]


def _potentials(fitted: Fitted) -> str:
    if fitted.model is not None:
        return potential_names(fitted.model)
    return str(fitted.groups["posterior"].attrs.get("potentials", ""))
