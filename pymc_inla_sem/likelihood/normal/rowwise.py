"""The normal density row by row, or cluster by cluster, for many draws at once.

A *score* is the inverse covariance times the residual, with zeros in the holes. Densities, conditional means
and the discrepancy of the posterior predictive check are all made from scores.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.normal.plans import LOG_2PI
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import ClusterKind, ClusterLayout, as_slice, equal_rows, summed_by


@dataclass(frozen=True, eq=False)
class Scores:
    """Scores (draw, unit, variable), and the scatter that the model expects of them."""

    scores: Array
    expected: Array
    residuals: Array
    constants: Array

    @property
    def log_density(self) -> Array:
        """Of each unit."""
        return np.asarray(-0.5 * (self.constants + np.einsum("...i,...i", self.scores, self.residuals)))


def pattern_precisions(covariance: Array, masks: Array) -> Iterator[tuple[Array, Array]]:
    """For each mask of observed variables: their precision, padded with zeros, and their log determinant."""
    precision, log_determinant = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
    for mask in masks:
        if mask.all():
            yield precision, log_determinant
            continue
        crossed = precision[:, ~mask]  # a downdate costs far less than a new inverse when holes are few
        corner = crossed[:, :, ~mask]
        reduced = (precision - crossed.mT @ (np.linalg.inv(corner) @ crossed)) * np.outer(mask, mask)
        yield reduced, log_determinant + np.linalg.slogdet(corner)[1]


def row_scores(moments: Moments, values: Array, observed: Array) -> Scores:
    """Independent rows. `values` may have leading axes, of which the last is that of the draws."""
    members = equal_rows(observed)
    masks = observed[[positions[0] for positions in members]]
    return _by_pattern(moments, values, observed, members, pattern_precisions(moments.covariance, masks))


def _by_pattern(
    moments: Moments, values: Array, observed: Array, members: list[Array], precisions: Iterator[tuple[Array, Array]]
) -> Scores:
    residuals = values - moments.mean[:, None]
    residuals[..., ~observed] = 0.0
    scores, expected = np.empty_like(residuals), np.zeros_like(moments.covariance)
    constants = np.empty((len(moments.mean), len(observed)))
    for positions, (precision, log_determinant) in zip(members, precisions, strict=True):
        chosen = as_slice(positions)
        scores[..., chosen, :] = residuals[..., chosen, :] @ precision
        constants[:, chosen] = log_determinant[:, None] + LOG_2PI * observed[positions[0]].sum()
        expected += len(positions) * precision
    return Scores(scores, expected, residuals, constants)


@dataclass(frozen=True, eq=False)
class Measurement:
    """What clusters of one kind say about the level-2 variables `kind.seen`.

    `noise` is the error covariance of the measured random effects, and `precision` the inverse of that plus the
    level-2 covariance.
    """

    kind: ClusterKind
    noise: Array
    precision: Array
    scores: Array
    effects: Array  # posterior means of the random effects
    log_density: Array  # beyond that of independent rows


class Clusters:
    """Clustered rows under some draws of the moments at both levels."""

    def __init__(
        self, within: Moments, between: Moments, rows: GroupRows, layout: ClusterLayout, values: Array
    ) -> None:
        assert rows.clusters is not None
        size = within.mean.shape[1]
        self._between, self._clusters, self._layout = between, rows.clusters, layout
        self._precisions = list(pattern_precisions(within.covariance, layout.masks))
        self._rows = _by_pattern(
            within, values[..., :size], rows.observed[:, :size], layout.members, iter(self._precisions)
        )
        self._pulls = summed_by(rows.clusters, self._rows.scores, len(rows.first_rows))
        self._tops = np.broadcast_to(values[..., rows.first_rows, :], (*self._pulls.shape[:-1], values.shape[-1]))

    def measurements(self) -> Iterator[Measurement]:
        for kind in self._layout.kinds:
            information: Any = sum(count * self._precisions[pattern][0] for pattern, count in kind.cells)
            information, split = information[:, kind.split][:, :, kind.split], len(kind.split)
            noise, pulls = np.linalg.inv(information), self._pulls[..., kind.clusters, :][..., kind.split]
            measured, seen = pulls @ noise, self._between.select(kind.seen)
            centred = np.concatenate([measured, self._tops[..., kind.clusters, :][..., kind.extra]], axis=-1)
            centred -= seen.mean[:, None]
            seen.covariance[:, :split, :split] += noise
            precision = np.linalg.inv(seen.covariance)
            scores = centred @ precision
            constant = np.linalg.slogdet(information)[1] + np.linalg.slogdet(seen.covariance)[1]
            quadratic = np.einsum("...i,...i", scores, centred) - np.einsum("...i,...i", pulls, measured)
            log_density = -0.5 * (constant[:, None] + LOG_2PI * len(kind.extra) + quadratic)
            yield Measurement(kind, noise, precision, scores, measured - scores[..., :split] @ noise, log_density)

    def log_density(self) -> Array:
        """Of each cluster."""
        total = summed_by(self._clusters, self._rows.log_density[..., None], self._pulls.shape[-2])[..., 0]
        for found in self.measurements():
            total[..., found.kind.clusters] += found.log_density
        return total

    def scores(self) -> list[tuple[Array, Array]]:
        """For the rows and for the clusters: their scores, and the scatter that the model expects of those."""
        above = np.zeros((*self._pulls.shape[:-1], self._between.mean.shape[1]))
        expected_above = np.zeros_like(self._between.covariance)
        effects, spreads = np.zeros_like(self._pulls), [np.zeros_like(p) for p, _ in self._precisions]
        for found in self.measurements():
            kind, split = found.kind, len(found.kind.split)
            above[..., kind.clusters[:, None], kind.seen] = found.scores
            expected_above[:, kind.seen[:, None], kind.seen] += len(kind.clusters) * found.precision
            effects[..., kind.clusters[:, None], kind.split] = found.effects
            posterior = found.noise - found.noise @ found.precision[:, :split, :split] @ found.noise
            for pattern, count in kind.cells:
                spreads[pattern][:, kind.split[:, None], kind.split] += count * len(kind.clusters) * posterior
        below, expected = self._rows.scores.copy(), self._rows.expected.copy()
        for positions, (precision, _), spread in zip(self._layout.members, self._precisions, spreads, strict=True):
            below[..., as_slice(positions), :] -= effects.take(self._clusters[positions], axis=-2) @ precision
            expected -= precision @ spread @ precision
        return [(below, expected), (above, expected_above)]
