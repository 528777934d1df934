"""Whether fits give densities of the same thing, so that their evidence and predictive scores can be compared."""

from collections.abc import Mapping

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.analysis.provenance import same_values
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.model.embedded import potential_names
from pymc_inla_sem.specification.description import Sem


def require_same_data(fits: Mapping[str, Fitted]) -> None:
    """The same outcomes on the same rows. Fixed covariates may differ: each model conditions on all of them."""
    (first, one), *rest = ((name, fitted.sem) for name, fitted in fits.items())
    for second, other in rest:
        if fault := _difference(one, other):
            raise SemError(f"{first} and {second} cannot be compared: {fault}")
    sems = {name: fitted.sem for name, fitted in fits.items()}
    found = {name: clusters for name, sem in sems.items() if (clusters := _any_clusters(sem)) is not None}
    if len({_partition(sems[name], clusters) for name, clusters in found.items()}) > 1:
        warn(
            "different_clusters",
            f"The fits {listing(found)} put the rows in different clusters. If you meant that, the evidence still "
            "compares them, but nothing that leaves out a cluster does. Otherwise give all the same cluster=.",
        )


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
    if unshared := (one.sample.categories.keys() ^ other.sample.categories.keys()) & set(one.likelihood.outcomes):
        return (
            f"one treats {listing(sorted(unshared))} as ordinal and the other as continuous, so one gives "
            "probabilities and the other densities. Use the same ordered= for both."
        )
    first, second = _sorted_outcomes(one), _sorted_outcomes(other)
    if first.shape != second.shape or not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
        return "their data differ, in the rows or in the values (std_ov changes them). Fit both to the same data."
    if one.has_rows and not np.allclose(_sorted_weights(one), _sorted_weights(other), rtol=1e-9, atol=0):
        return "they weight the rows differently. Give both the same sampling_weights=."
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


def _row_ranks(sem: Sem) -> Array:
    """Names for the rows that follow from their outcomes alone."""
    return np.unique(np.nan_to_num(_outcomes(sem), nan=np.inf), axis=0, return_inverse=True)[1].ravel()


def _sorted_weights(sem: Sem) -> Array:
    if sem.sample.weights is None:
        return np.ones(sem.likelihood.row_count)
    weights = sem.sample.weights[sem.sample.used]
    return np.asarray(weights[np.lexsort([weights, _row_ranks(sem)])])


def _any_clusters(sem: Sem) -> Array | None:
    return sem.sample.design_clusters if sem.sample.clusters is None else sem.sample.clusters


def _partition(sem: Sem, clusters: Array | None) -> tuple[bytes, ...] | None:
    """Which rows stand together, whatever their order and the clusters' labels."""
    if clusters is None:
        return None
    ranks, clusters = _row_ranks(sem), clusters[sem.sample.used]
    order = np.lexsort([ranks, clusters])
    return tuple(
        sorted(part.tobytes() for part in np.split(ranks[order], np.flatnonzero(np.diff(clusters[order])) + 1))
    )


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
    sems = [fitted.sem for fitted in fits.values()]
    return all(sem.has_rows for sem in sems) and len({_partition(sem, sem.sample.clusters) for sem in sems}) == 1


def check_evidence(fits: Mapping[str, Fitted], remedy: str = "") -> None:
    """For Bayes factors, which take in the whole of each PyMC model and its priors."""
    require_same_means(fits, remedy)
    (first, one), *rest = ((name, _further_data(fitted)) for name, fitted in fits.items())
    for second, other in rest:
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
    scaled = [name for name, fitted in fits.items() if fitted.sem.call.options.scale_priors]
    if 0 < len(scaled) < len(fits):
        warn(
            "different_priors",
            f"The default priors are scaled to the data in {listing(scaled)} and not in the other fits. Bayes "
            "factors depend on the priors' widths, so pass the same scale_priors=True or False to all.",
        )


def _further_data(fitted: Fitted) -> dict[str, Array]:
    observed = fitted.groups.get("observed_data", {})
    return {str(name): v.values for name, v in observed.items() if name != fitted.embedded.prefix + "observed"}


def _unmatched(one: Mapping[str, Array], other: Mapping[str, Array]) -> list[str]:
    """Names and the order of values do not matter."""
    left, names = [np.sort(values, axis=None) for values in other.values()], []
    for name, values in one.items():
        matches = [i for i, candidate in enumerate(left) if same_values(np.sort(values, axis=None), candidate)]
        if matches:
            del left[matches[0]]
        else:
            names.append(name)
    return names


def _potentials(fitted: Fitted) -> str:
    if fitted.model is not None:
        return potential_names(fitted.model)
    return str(fitted.groups["posterior"].attrs.get("potentials", ""))
