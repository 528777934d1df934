"""How a sample is drawn from a population: its sizes, its clusters and its missing values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.fit.keywords import whole_number
from pymc_inla_sem.runtime.memory import usable_memory
from pymc_inla_sem.study.simulation.population import Group, Population

_COPIES = 6  # of each value, while a sample is made


@dataclass(frozen=True, eq=False)
class Design:
    """`counts` are the rows of each group. `cluster_sizes` are taken in turn; without them, a fit's own are drawn."""

    population: Population
    counts: tuple[int, ...]
    cluster_sizes: tuple[Array, ...]
    missing_rates: Mapping[str, float]
    empirical: bool

    @property
    def is_plain(self) -> bool:
        """Whether all samples are alike in kind: complete and continuous, with one level and no given covariate."""
        population = self.population
        has_given = any(level.given for group in population.groups for level in group.levels)
        return not (any(self.missing_rates.values()) or population.categories or population.cluster or has_given)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        population = self.population
        frames = [self._group_sample(position, rng) for position in range(len(self.counts))]
        if population.cluster:
            for frame, before in zip(frames[1:], frames, strict=False):
                frame[population.cluster] += before[population.cluster].iloc[-1]
        frame = pd.concat(frames, ignore_index=True) if len(frames) > 1 else frames[0]
        for name, categories in population.categories.items():
            frame[name] = _answers(frame[name].to_numpy(), categories)
        return frame

    def _group_sample(self, position: int, rng: np.random.Generator) -> pd.DataFrame:
        population, count = self.population, self.counts[position]
        group, between = population.groups[position], {}
        clusters, rows = np.zeros(count, dtype=int), _in_turn(_given_rows(group, 0), count, rng)
        if population.cluster:
            sizes, sources, rows = self._clusters(position, rng)
            clusters = np.repeat(np.arange(len(sizes)), sizes)
            between = {name: own[clusters] for name, own in self._values(group, 1, sources, {}, rng).items()}
        # A factor of level 2 is another variable than its namesake of level 1.
        above = {name: own for name, own in between.items() if name not in group.levels[0].latent}
        within = self._values(group, 0, rows, above, rng)
        columns: dict[str, Any] = {}
        for level, values in zip(group.levels, (within, between), strict=False):
            columns |= {name: columns.get(name, 0.0) + values[name] for name in level.observed}
        for name, cuts in group.thresholds.items():
            columns[name] = np.searchsorted(cuts, columns[name]).astype(float)
        for name in (name for name in columns if self.missing_rates.get(name)):
            cases = np.arange(count) if name in group.levels[0].observed else clusters
            columns[name][rng.random(cases[-1] + 1)[cases] < self.missing_rates[name]] = np.nan
        labels = {population.group: group.label, population.cluster: clusters + 1}
        return pd.DataFrame(columns | {name: label for name, label in labels.items() if name})

    def _clusters(self, position: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Their sizes; and where the given covariates of each cluster, and of each row, come from."""
        group, count = self.population.groups[position], self.counts[position]
        order = rng.permutation(len(group.clusters) or _given_rows(group, 1))
        pattern = (
            self.cluster_sizes[position] if self.cluster_sizes else [len(group.clusters[i]) for i in order.tolist()]
        )
        ends = np.cumsum(np.resize(pattern, -(-count // min(pattern))))
        sizes = np.diff(np.append(ends[ends < count], count), prepend=0)
        sources, everyone = np.resize(order, len(sizes)), np.arange(_given_rows(group, 0))
        members = (group.clusters[source] if group.clusters else everyone for source in sources.tolist())
        rows = [own[_in_turn(len(own), size, rng)] for own, size in zip(members, sizes, strict=True)]
        return sizes, sources, np.concatenate(rows)

    def _values(
        self, group: Group, level: int, rows: Array, above: Mapping[str, Array], rng: np.random.Generator
    ) -> dict[str, Array]:
        equations = group.levels[level]
        normals = rng.standard_normal((len(rows), len(equations.names)))
        if self.empirical:
            left, _, right = np.linalg.svd(normals - normals.mean(axis=0), full_matrices=False)
            normals = left @ right * np.sqrt(len(rows))
        return equations.solve(normals, {name: column[rows] for name, column in equations.given.items()}, above)


def _given_rows(group: Group, level: int) -> int:
    return max(map(len, group.levels[level].given.values()), default=1)


def _in_turn(size: int, count: int, rng: np.random.Generator) -> Array:
    """`count` of `size` rows, none of them twice before all have been taken once. That keeps a design balanced."""
    return np.sort(np.resize(rng.choice(size, min(size, count), replace=False), count))


def _answers(codes: Array, categories: Sequence[Any]) -> Any:
    places = np.nan_to_num(codes, nan=-1).astype(int)
    if any(isinstance(category, str) for category in categories):
        return pd.Categorical.from_codes(places, list(categories), ordered=True)
    return np.array([*categories, np.nan] if (places < 0).any() else categories)[places]


def is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def find_design(
    population: Population,
    n: Any,
    cluster_size: Any = None,
    clusters: Any = None,
    missing_rate: Any = 0.0,
    empirical: bool = False,
) -> Design:
    counts = _counts(population, n)
    variables = max(sum(len(level.names) for level in group.levels) for group in population.groups)
    if (needed := sum(counts) * variables * 8 * _COPIES) > usable_memory():
        raise SemError(f"{sum(counts):,} rows would need about {needed // 10**6:,} MB of memory. Ask for fewer.")
    rates = _missing_rates(population, missing_rate)
    levels = [level for group in population.groups for level in group.levels]
    if empirical and (population.cluster or any(rates.values()) or any(one.products or one.given for one in levels)):
        raise SemError("empirical=True needs one level, and no products, missing values or given covariates.")
    if empirical and min(counts) <= variables:
        raise SemError(
            f"empirical=True needs more rows in each group than there are variables and factors, {variables}."
        )
    return Design(population, counts, _cluster_sizes(population, counts, cluster_size, clusters), rates, empirical)


def _counts(population: Population, n: Any) -> tuple[int, ...]:
    shares = [group.share for group in population.groups]
    if not is_several(n):
        return _dealt(whole_number("n", n, len(shares)), shares)
    if len(counts := tuple(whole_number("Each size in n", count) for count in n)) != len(shares):
        raise SemError(f"n has {len(counts)} sizes, but the population has {len(shares)} groups. Give one for each.")
    return counts


def _dealt(total: int, shares: Sequence[float]) -> tuple[int, ...]:
    """In proportion to the shares, with at least one for each."""
    counts = np.diff(np.round(np.cumsum([0, *shares]) / sum(shares) * total)).astype(int)
    for empty in np.flatnonzero(counts == 0):
        counts[[empty, np.argmax(counts)]] += [1, -1]
    return tuple(counts.tolist())


def _cluster_sizes(population: Population, counts: Sequence[int], size: Any, clusters: Any) -> tuple[Array, ...]:
    if not population.cluster:
        if size is not None or clusters is not None:
            raise SemError("cluster_size= and clusters= need a population with 'level: 1' and 'level: 2' blocks.")
        return ()
    if size is not None and clusters is None:
        sizes = [whole_number("cluster_size", one) for one in (list(size) if is_several(size) else [size]) or [size]]
        return (np.array(sizes),) * len(counts)
    if size is None and clusters is not None:
        numbers = _dealt(whole_number("clusters", clusters, len(counts)), counts)
        if any(number > count for number, count in zip(numbers, counts, strict=True)):
            raise SemError(f"n is the number of rows in all, and {sum(counts)} are too few for {clusters} clusters.")
        return tuple(np.array(_dealt(count, [1] * number)) for number, count in zip(numbers, counts, strict=True))
    if size is None and all(group.clusters for group in population.groups):
        return ()
    raise SemError(
        "With two levels, n is the number of rows in all. Pass either cluster_size= or clusters= with it: for 50 "
        "clusters of 20 rows, n=1000 with cluster_size=20, or with clusters=50."
    )


def _missing_rates(population: Population, rate: Any) -> dict[str, float]:
    outcomes = [name for name in population.variables if name not in population.covariates]
    rates = dict(rate) if isinstance(rate, Mapping) else dict.fromkeys(outcomes, rate)
    for name, share in rates.items():
        require_choice("A key of missing_rate", name, population.variables)
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) < 1:
            raise SemError(f"missing_rate must be a share from 0 to below 1, or a dict of them, not {share!r}.")
    return rates
