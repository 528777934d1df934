"""One step of the ladder: its maximum, its figures, and its fit if that is needed or asked for.

A continuous model with many rows for each parameter needs no draws for its line of the table. It is climbed from a
neighbour that was fitted, and its LOO follows from the scores of the cases. Any doubt leads to the full fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.fit_indices.classical import ClassicalFit, figures_at, find_maximum
from pymc_inla_sem.analysis.fit_indices.maximum import climb, model_freedom, tight_priors
from pymc_inla_sem.analysis.fitted import Fitted, build_apart, require_fitted
from pymc_inla_sem.analysis.modification.score_test import Anchor, find_anchor
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.findings import collected_warnings, raise_warnings
from pymc_inla_sem.fit.fitting import fit_inla_sem
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.runtime.overheads import paused_collection
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.invariance.releases import Releases
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES
from pymc_inla_sem.table.rows import Row

_LEVEL = 1e-3  # what is left to gain at a maximum
_CASES_EACH, _MOST_INFLUENCE, _INFLUENTIAL = 4, 3.0, 64


@dataclass(frozen=True, eq=False)
class Peak:
    """A step's maximum over the free rows, and the log-likelihood near it; or, if it has none, near the posterior."""

    point: Array | Lacking
    releases: Releases


class Step:
    """`rows` are those whose ties are tested, and `keywords` go to `fit_inla_sem`."""

    def __init__(self, name: str, sem: Sem, rows: Sequence[Row], keywords: Mapping[str, Any]) -> None:
        self.name, self.sem, self._keywords = name, sem, keywords
        self._rows = [sem.table.rows[sem.table.positions[row.key]] for row in rows]
        self._climbed: Peak | None = None

    @cached_property
    def _fit(self) -> tuple[InferenceResult, Fitted]:
        with collected_warnings() as said:
            with paused_collection():
                model = build_apart(self.sem)
            idata = fit_inla_sem(model=model, **self._keywords)
        raise_warnings(finding.after(f"In the {self.name} step: ") for finding in said)
        return idata, require_fitted(idata, model).as_fitted

    @property
    def fit(self) -> InferenceResult:
        return self._fit[0]

    @property
    def fitted(self) -> Fitted:
        return self._fit[1]

    @cached_property
    def peak(self) -> Peak:
        if self._climbed:
            return self._climbed
        sem, draws = self.sem, self.fitted.model_points
        point = Lacking("tight priors are part of the model") if tight_priors(sem) else find_maximum(sem, draws)
        if isinstance(point, Lacking):
            return Peak(point, Releases(sem, find_anchor(sem, draws, []), self._rows))
        return self._peak_at(point)

    def _peak_at(self, point: Array) -> Peak:
        values = self.sem.table.row_values(point)
        directions = model_freedom(self.sem, values).directions[:, self.sem.table.free_rows]
        return Peak(point, Releases(self.sem, Anchor(values, directions, *np.zeros((2, len(directions)))), self._rows))

    @cached_property
    def classical(self) -> ClassicalFit:
        return figures_at(self.sem, self.peak.point)

    @property
    def _is_plain(self) -> bool:
        """Whether the likelihood is quick and exact, and no stated prior or bound has a say."""
        sem, items = self.sem, self.sem.coordinates.items
        is_bound = any((item.lower, item.upper) != NATURAL_RANGES.get(item.kind, (-np.inf, np.inf)) for item in items)
        is_stated = any(item.origin != "default" for item in items)
        is_integral = sem.likelihood.items or sem.likelihood.approximation
        return not (is_bound or is_stated or sem.coordinates.regions or is_integral)

    def _is_proper(self, point: Array) -> bool:
        table, values = self.sem.table, self.sem.table.row_values(point[None])
        variances = values[:, table.free_by_kind.get("variance", [])]
        return bool((variances > 0).all() and not is_inadmissible(table, values)[0])

    def climb_from(self, neighbour: "Step") -> None:
        """Find the maximum without a fit. It counts only if it is proper, single, and in the order of nested models."""
        if not self._is_plain or isinstance(neighbour.peak.point, Lacking):
            return
        sem, is_looser = self.sem, len(self.sem.coordinates.items) > len(neighbour.sem.coordinates.items)
        values, plan = self._start(neighbour, is_looser), sem.likelihood.lavaan_plan
        found = climb(plan, values[sem.table.free_rows], model_freedom(sem, values).on_rows(sem.table.free_rows))
        gain = sem.likelihood.lavaan_value(found.point[None])[0] - neighbour.classical.log_likelihood
        if np.isfinite(gain) and (gain > -_LEVEL if is_looser else gain < _LEVEL) and self._is_proper(found.point):
            peak = self._peak_at(found.point)
            self._climbed = peak if peak.releases.is_identified and peak.releases.gain < _LEVEL else None

    def _start(self, neighbour: "Step", is_looser: bool) -> Array:
        """Every row at the neighbour's maximum, averaged over our ties. Without latent means, intercepts start anew."""
        table, coordinates, theirs = self.sem.table, self.sem.coordinates, neighbour.sem.table
        assert not isinstance(neighbour.peak.point, Lacking)
        wanted = theirs.row_values(neighbour.peak.point)[[theirs.positions[row.key] for row in table.rows]]
        wanted = np.where([is_looser and row.op == "~1" for row in table.rows], coordinates.start_values, wanted)
        weights, offsets = coordinates.weights, coordinates.offsets
        return np.asarray(weights @ ((wanted - offsets) @ weights / weights.power(2).sum(axis=0)) + offsets)

    def left_out_by_scores(self) -> Array | None:
        """Each case's log density when it is left out, to second order. None if single cases have too much say."""
        point, releases, likelihood = self.peak.point, self.peak.releases, self.sem.likelihood
        count, size = self.sem.observations.row_count, len(self.sem.coordinates.items)
        if not self._is_plain or count < _CASES_EACH * size or isinstance(point, Lacking) or not self._is_proper(point):
            return None
        influence = releases.influences()
        densities = likelihood.pointwise(point[None])[0] - influence
        # The first order is too kind to an outlier. So the most influential cases are scored where the estimates would
        # be without them, and the others get that correction in proportion to their squared influence.
        chosen = np.sort(np.argsort(-influence)[:_INFLUENTIAL])
        points = point - releases.pulls(chosen)
        parts = [
            likelihood.pointwise(points, cases=c)[:, chosen[(chosen >= c.start) & (chosen < c.stop)] - c.start]
            for c in self.sem.observations.case_chunks(len(points))
        ]
        gaps = np.diag(np.hstack(parts)) - densities[chosen]
        if influence.max() > _MOST_INFLUENCE or not np.isfinite(gaps).all():
            return None
        corrections = influence**2 * gaps.sum() / (influence[chosen] ** 2).sum()
        corrections[chosen] = gaps
        # The posterior's spread raises a density by half the influence, and costs half a point for each parameter.
        return np.asarray(densities + corrections + (influence - size / count) / 2)
