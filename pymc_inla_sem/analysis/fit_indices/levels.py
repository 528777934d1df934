"""The deviance of one level of a two-level model, with the other level saturated (Ryu and West 2009).

The fit's own draws cannot tell this, since misfit at one level bends the estimates of the other. So the level is
fitted again, by its maximum, and the draws are those of a deviance around that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_inla_sem.analysis.fit_indices.deviance import Deviance, around_minimum, scaling_factor
from pymc_inla_sem.analysis.fit_indices.maximum import Directions, central_values, climb, model_freedom
from pymc_inla_sem.analysis.fit_indices.moment_models import moment_freedom, moment_table, moment_values, rough_moments
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.table.rows import Table

_MANY_CLUSTERS, _MANY_MISSING = 100, 0.05


def level_notes(fitted: Fitted) -> Iterator[Finding]:
    """For a two-level model whose second level rests on few clusters, or that has many missing values."""
    if fitted.table.levels == 1:
        return
    if (clusters := Level(fitted, 2).size) < _MANY_CLUSTERS * fitted.table.groups:
        yield note(
            "few_clusters_for_indices",
            f"The indices of level 2 rest on {clusters} clusters. With so few, chance alone can put those of a true "
            "model beyond the usual cutoffs, BSRMR most of all, so read them with their intervals and with PPP.",
        )
    if (share := np.isnan(fitted.sem.observations.values).mean()) > _MANY_MISSING:
        yield note(
            "indices_of_observed_values",
            f"{share:.0%} of the values are missing. With two levels the fit indices describe the values that were "
            "observed, as lavaan's do, and so understate the misfit that complete data would show.",
        )


@dataclass(frozen=True, eq=False)
class Level:
    fitted: Fitted
    number: int

    @property
    def size(self) -> int:
        """The sample size that informs this level: the clusters, or the rows less the clusters."""
        clusters = len(self._likelihood.observations.cases[1])
        return clusters if self.number == 2 else self._likelihood.observations.row_count - clusters

    def deviance(self, rng: np.random.Generator) -> Deviance:
        values = central_values(self.fitted.sem, self.fitted.model_points)
        return self._refit(self._likelihood, values, model_freedom(self.fitted.sem, values), rng)

    def independence(self, rng: np.random.Generator) -> Deviance:
        """Of the baseline in which this level's variables are independent."""
        baseline = self._likelihood.with_table(table := moment_table(self.fitted.table, saturated=False))
        values = table.row_values(moment_values(table, rough_moments(baseline))[0, table.free_rows])
        return self._refit(baseline, values, moment_freedom(baseline, values, list(table.free_rows)), rng)

    @property
    def _likelihood(self) -> Likelihood:
        return self.fitted.sem.likelihood

    @cached_property
    def _saturated(self) -> Table:
        return moment_table(self.fitted.table, saturated=True)

    def _refit(self, model: Likelihood, values: Array, freedom: Directions, rng: np.random.Generator) -> Deviance:
        """`values` and `freedom` are over the rows of `model`. The other level's covariances stay where they start."""
        own = np.flatnonzero([row.level == self.number for row in model.table.rows])
        other = np.flatnonzero([row.level != self.number for row in self._saturated.rows])
        variants = self._saturated_values(model, values[model.table.free_rows])
        mixed = model.with_table(table := self._mixed_table(model.table, own, other, variants[0]))
        starts = np.array([np.append(values[own], variant[other]) for variant in variants])
        start = starts[np.argmax(mixed.lavaan_value(starts[:, table.free_rows]))]

        freedom = freedom.on_rows(own)
        freedom = replace(freedom, directions=np.pad(freedom.directions, ((0, 0), (0, len(other)))))
        means = [position for position in table.free_by_kind.get("intercept", []) if position >= len(own)]
        moving = (freedom + moment_freedom(mixed, start, means)).on_rows(table.free_rows)
        peak = climb(mixed.plan, start[table.free_rows], moving)
        parameters = max(peak.parameters - len(means), 0.0)
        draws = around_minimum(-2 * mixed.lavaan_value(peak.point[None])[0], parameters, len(self.fitted.points), rng)
        steps = np.vstack([freedom.directions, np.eye(len(start))[len(own) :]])[:, table.free_rows]
        scale = scaling_factor(self.fitted.sem, mixed, peak.point, steps[steps.any(axis=1)])
        return Deviance(self._likelihood, draws, parameters, self._moment_count, scale)

    def _mixed_table(self, table: Table, own: Array, other: Array, values: Array) -> Table:
        """The `own` rows of `table`, then the `other` rows of the saturated one, whose fixed means get `values`."""
        held = {i: values[i] for i in other if not (self._saturated.rows[i].free or self._saturated.rows[i].exo)}
        saturated = self._saturated.with_values(held)
        rows = (*(table.rows[i] for i in own), *(saturated.rows[i] for i in other))
        blocks = tuple(block if block.level == self.number else replace(block, latent=()) for block in table.blocks)
        return replace(saturated, rows=rows, blocks=blocks)

    def _saturated_values(self, model: Likelihood, point: Array) -> Array:
        """The saturated model's estimates, in two variants.

        Cluster means carry a share of the level-1 covariance, and a saturated level 2 makes up for any error in
        that. So does the second variant. It is exact for clusters of one size; for others the first can be better.
        """
        pairs, unmoved, moments = model.residual_moments(point[None]), model.moments(point[None]), []
        for group, data in enumerate(model.observations.groups):
            (within, implied), (between, _) = pairs[2 * group : 2 * group + 2]
            same = np.equal.outer(data.blocks[1].observed, data.blocks[0].observed).astype(float)
            leak = same @ (implied.covariance - within.covariance) @ same.T * len(data.rows.first_rows) / data.count
            below = unmoved[2 * group].mean @ same.T  # the part of a split variable's mean that level 1 implies
            moments.append(Moments(within.mean + below @ same, within.covariance))
            moments.append(Moments(between.mean - below, between.covariance - np.vstack([0 * leak, leak])))
        return moment_values(self._saturated, moments)

    @cached_property
    def _moment_count(self) -> int:
        """This level's free means and covariances, less those of pairs that are never seen together."""
        found = [
            self._likelihood.observations.descriptives(b) for b in self._saturated.blocks if b.level == self.number
        ]
        unseen = sum(np.count_nonzero(each.pair_counts == 0) // 2 for each in found)
        return sum(bool(row.free) for row in self._saturated.rows if row.level == self.number) - int(unseen)
