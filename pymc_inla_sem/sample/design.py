"""How a sample was drawn: its independent units, which are rows or clusters, and what they weigh."""

from collections.abc import Iterable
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


def summed_in_clusters(clusters: Array, chunks: Iterable[tuple[Array, Array]]) -> Array:
    """The sum of the terms in each of the rising numbers `clusters`. A chunk has some rows' clusters and terms."""
    totals = np.zeros(0)
    for own, terms in chunks:
        totals = totals if totals.size else np.zeros((len(clusters), terms.shape[1]))
        present, codes = np.unique(np.searchsorted(clusters, own), return_inverse=True)
        totals[present] += summed_by(codes, terms, len(present))
    return totals


def cluster_totals(sample: Sample, chunks: Iterable[tuple[slice | Array, Array]]) -> Iterable[Array]:
    """Terms of some of the used rows each, as they are; or, if there are design clusters, summed in those."""
    if sample.design_clusters is None:
        return (terms for _, terms in chunks)
    clusters = sample.design_clusters[sample.used]
    return [summed_in_clusters(np.unique(clusters), ((clusters[rows], terms) for rows, terms in chunks))]


def _cross_products(scores: Array, is_used: Array) -> Array:
    """The rows of a few groups have no score for the parameters of all the others."""
    if is_used.all():
        return np.asarray(scores.T @ scores)
    products, used = np.zeros((len(is_used), len(is_used))), scores[:, is_used]
    products[np.ix_(is_used, is_used)] = used.T @ used
    return products


def score_scatter(
    sample: Sample, chunks: Iterable[tuple[slice | Array, Array]], diagonal: bool = False
) -> tuple[Array, Array]:
    """The covariance of the sum of all scores, or its `diagonal`; and how many units have a score other than zero.

    A chunk has the places of some cases, and their scores. Design clusters are summed first. The scatter is about
    the mean score, which is not zero away from the maximum, and gets back the degree of freedom that this costs.
    """
    scatter = total = informed = np.zeros(())
    count = 0
    for scores in cluster_totals(sample, chunks):
        counts = np.count_nonzero(scores, axis=0)
        scatter = scatter + (np.square(scores).sum(axis=0) if diagonal else _cross_products(scores, counts > 0))
        total, informed, count = total + scores.sum(axis=0), informed + counts, count + len(scores)
    about_mean = scatter - (total**2 if diagonal else np.outer(total, total)) / count
    return about_mean * count / max(count - 1, 1), informed
