"""Data sets drawn from the model, and a predictive check on them that can see a missing product or slope."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.likelihood.complete import NormalMetric
from pymc_inla_sem.likelihood.nonlinear.moments import RealMoments, as_in_the_data
from pymc_inla_sem.likelihood.nonlinear.widening import Widened
from pymc_inla_sem.likelihood.normal.replication.replicates import draw_given_covariates
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.runtime.chunks import chunks
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import summed_by
from pymc_inla_sem.table.nonlinear import reached
from pymc_inla_sem.table.rows import product_parts

_ELEMENTS_AT_ONCE = 2**19
_MOST_CAUSES = 8  # of an outcome, whose products are looked at


def replicate(wide: Widened, rows: GroupRows, points: Array, rng: np.random.Generator) -> Array:
    """One data set for each point, with the real covariates and clusters, and no holes."""
    drawn, inputs = [], wide.places(wide.input_names)
    for block, structure in zip(wide.blocks, wide.structures, strict=True):
        moments, real = structure.moments(points), wide.values(rows, block.level)
        if block.level == 1:
            real[:, inputs], effects = 0.0, wide.effects(moments)
        is_given = np.isin(block.observed, block.fixed + wide.input_names)
        drawn.append(draw_given_covariates(moments, real, is_given, rng))
    lower, upper = drawn[0], drawn[-1] if rows.clusters is None else drawn[1][:, rows.clusters]
    for k in sorted(range(len(inputs)), key=lambda k: max(len(wide.feeding[name]) for name in wide.inputs[k].members)):
        factors = [lower[..., place] for place in wide.places(wide.inputs[k].members)]
        factors += [upper[..., place] for place in wide.places(wide.inputs[k].slopes, len(wide.own))]
        lower += np.prod(factors, axis=0)[..., None] * effects[:, None, :, k]
    values = np.zeros((len(points), *rows.values.shape))
    for block, own in zip(wide.own, (lower, upper), strict=False):
        values[..., rows.columns(block.observed)] += own[..., wide.places(block.observed, block.level)]
    return values


@dataclass(frozen=True, eq=False)
class Discrepancies:
    """Of one group. Its moments are held against the implied ones; and what a linear regression leaves of each
    outcome is held against the products of its possible causes. A weighted sum of its items stands for a factor."""

    wide: Widened
    data: GroupData
    point: Array

    def _levels(self, values: Array) -> Iterator[tuple[Array, Array]]:
        """For each level: data sets less the real means, with 0 in the holes; and which values are there."""
        rows, seen = self.data.rows, self.data.rows.observed.astype(float)
        values, size = np.where(rows.observed, values - self.data.statistics.centre, 0.0), len(rows.blocks[0].observed)
        if rows.clusters is None:
            yield values, seen
            return
        counts, above = summed_by(rows.clusters, seen, len(rows.first_rows)), rows.columns(rows.blocks[1].observed)
        means = summed_by(rows.clusters, values, len(counts)) / counts.clip(1)
        is_split = np.isin(rows.variables, self.wide.split)
        yield (values - means[:, rows.clusters] * (seen * is_split))[..., :size], seen[:, :size]
        yield means[..., above], (counts[:, above] > 0).astype(float)

    @cached_property
    def _regressions(self) -> tuple[Array, list[tuple[int, list[int]]]]:
        """The weights of the data in each variable of a regression; and each outcome with its possible causes."""
        block, rows = self.wide.own[0], self.wide.rows
        paths, loadings = ([row for row in rows if row.op == op and row.written] for op in ("~", "=~"))
        causes = [
            part for row in paths for part in (product_parts(row.rhs) if row.rhs in block.products else [row.rhs])
        ]
        names = list(dict.fromkeys([*causes, *(row.lhs for row in paths)]))
        covariance = RealMoments(self.wide, self.data.rows).moments(self.point[None], latent=True).covariance[0]
        sd, weights = np.sqrt(np.diag(covariance)).clip(1e-100), np.zeros((len(block.observed), len(names)))
        for column, name in enumerate(names):
            own = [name] if name in block.observed else reached(loadings, name)[1:] or reached(rows, name)
            items, place = np.flatnonzero(np.isin(block.observed, own)), block.variables.index(name)
            weights[items, column] = covariance[items, place] / sd[place] / sd[items] ** 2
        outcomes = dict.fromkeys(row.lhs for row in paths)
        possible = {y: [names.index(x) for x in dict.fromkeys(causes) if x not in reached(rows, y)] for y in outcomes}
        return weights, [(names.index(y), found) for y, found in possible.items() if found]

    def _terms(self, levels: list[Array]) -> Iterator[Array]:
        (weights, regressions), rows = self._regressions, self.data.rows
        proxies = levels[0] @ weights
        proxies -= proxies.mean(axis=1, keepdims=True)
        for outcome, causes in regressions:
            x, y = proxies[..., causes], proxies[..., [outcome]]
            scores = (x * (y - x @ (np.linalg.pinv(x.mT @ x, hermitian=True) @ (x.mT @ y))))[..., :_MOST_CAUSES]
            crossed = scores.mT @ x[..., :_MOST_CAUSES]
            yield from (crossed[:, a, b] for a, b in combinations_with_replacement(range(scores.shape[2]), 2))
            if rows.clusters is not None:  # whether the slopes vary, by themselves or with level 2
                sums = summed_by(rows.clusters, scores, len(rows.first_rows))
                yield from np.log((sums**2).sum(axis=1) / (scores**2).sum(axis=1).clip(1e-300) + 1e-300).T
                yield from (sums.mT @ levels[1]).reshape(len(sums), -1).T

    def _figures(self, values: Array, implied: list[Moments]) -> tuple[Array, Array]:
        """For each data set: the gaps in its moments, in about their standard errors; and its terms."""
        gaps, levels = [], list(self._levels(values))
        for (own, seen), model, found in zip(levels, implied, self.data.descriptives, strict=True):
            counts = seen.T @ seen
            mean = own.sum(axis=1) / np.diag(counts).clip(1)
            covariance = own.mT @ own / counts.clip(1) - mean[..., None] * mean[:, None]
            gap = Moments(mean - model.mean, (covariance - model.covariance) * np.sqrt(counts / len(seen)))
            gaps.append(NormalMetric(Moments(mean[:1], found.definite(0.05)[None]), len(seen)).coordinates(gap))
        return np.hstack(gaps), np.column_stack([np.zeros(len(values)), *self._terms([own for own, _ in levels])])

    def at(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Over the data and the replicates, and over the points: a chi-square, and the largest squared term."""
        rows, found, levels = self.data.rows, [], as_in_the_data(self.wide, self.data.rows, points)
        for part in chunks(len(points), max(1, _ELEMENTS_AT_ONCE // rows.values.size)):
            implied = [Moments(level.mean[part], level.covariance[part]) for level in levels]
            real = self._figures(rows.values[None], implied)
            found.append((real[0], *self._figures(replicate(self.wide, rows, points[part], rng), implied)))
        own, gaps, terms = map(np.vstack, zip(*found, strict=True))
        # These rough moments have a bias, which the replicates show.
        chi_squares = ((np.stack([own, gaps]) - gaps.mean(axis=0)) ** 2).sum(axis=2)
        spread = terms.std(axis=0)
        scores = (np.stack(np.broadcast_arrays(real[1], terms)) - terms.mean(axis=0)) / np.where(spread, spread, np.inf)
        return chi_squares, (scores**2).max(axis=2)


def p_value(groups: list[Discrepancies], points: Array, rng: np.random.Generator) -> float:
    """The two kinds of discrepancy count alike, each in the SDs that it has among the replicates."""
    chi_squares, terms = zip(*(group.at(points, rng) for group in groups), strict=True)
    real, replicated = sum(part / (part[1].std() or 1.0) for part in (np.sum(chi_squares, 0), np.max(terms, 0)))  # type: ignore[misc]
    return float(np.mean(replicated > real))
