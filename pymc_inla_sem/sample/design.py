"""How a sample was drawn: its independent units, which are rows or clusters, and what they weigh."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.sample.statistics import summed_by


@dataclass(frozen=True, eq=False)
class Design:
    """`effective` is Kish's count of each group's units: fewer than there are, if they differ in size or weight."""

    noun: str
    units: int
    by_group: Array
    effective: Array

    @property
    def units_in_a_group(self) -> float:
        return float(self.by_group.mean())


def find_design(sample: Sample) -> Design:
    clusters = sample.clusters if sample.design_clusters is None else sample.design_clusters
    groups, weights = sample.groups[sample.used], None if sample.weights is None else sample.weights[sample.used]
    if clusters is None:
        noun, units, sizes = "rows", len(groups), np.ones(len(groups)) if weights is None else weights
    else:
        codes = clusters[sample.used]
        _, first_rows, cells = np.unique(groups * (codes.max() + 1) + codes, return_index=True, return_inverse=True)
        noun, units, sizes, groups = "clusters", len(np.unique(codes)), np.bincount(cells, weights), groups[first_rows]
    return Design(noun, units, np.bincount(groups), np.bincount(groups, sizes) ** 2 / np.bincount(groups, sizes**2))


def cluster_totals(sample: Sample, chunks: Iterable[tuple[slice | Array, Array]]) -> Iterator[Array]:
    """Terms of some of the used rows each, as they are; or, if there are design clusters, summed in those."""
    if sample.design_clusters is None:
        yield from (terms for _, terms in chunks)
        return
    clusters, codes = np.unique(sample.design_clusters[sample.used], return_inverse=True)
    totals = np.zeros(0)
    for rows, terms in chunks:
        totals = totals if totals.size else np.zeros((len(clusters), terms.shape[1]))
        present, own = np.unique(codes[rows], return_inverse=True)
        totals[present] += summed_by(own, terms, len(present))
    yield totals
