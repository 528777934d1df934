"""One replication of a planned study: a sample, its fit, and the estimates with their intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.estimates.table import Solution
from pymc_inla_sem.analysis.fitted import build_apart
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.checks.identification import check_identification
from pymc_inla_sem.findings import Finding, collected_warnings
from pymc_inla_sem.fit.fitting import fit_rows
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.posterior.alignment import Alignment
from pymc_inla_sem.runtime.overheads import paused_collection
from pymc_inla_sem.runtime.threads import single_threaded_blas
from pymc_inla_sem.specification.calls import describe
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.simulation.design import Design
from pymc_inla_sem.table.rows import RowKey


@dataclass(frozen=True, eq=False)
class Analysis:
    """The arguments of `sem` or a sibling, but for the data."""

    function: str
    syntax: str
    priors: Any
    options: Mapping[str, Any]

    def on_sample(self, design: Design, rng: np.random.Generator) -> Sem:
        return describe(self.function, self.syntax, design.sample(rng), self.priors, self.options)


@dataclass(frozen=True, eq=False)
class Replicate:
    """`figures` are the mean and the interval's ends of each row and definition; NaN if this sample has no such row."""

    figures: Array
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class Replicator:
    """`keys` are the rows that a sample has if it shows all `categories`. `direction` has a value for each.

    `is_identified` says that this is known for every sample, so that it need not be checked in each.
    """

    designs: list[Design]
    analysis: Analysis
    keys: list[RowKey]
    categories: Mapping[str, tuple[Any, ...]]
    direction: Array | None
    is_identified: bool
    draws: int
    ci_prob: float

    def __call__(self, design: int, seed: int) -> Replicate:
        with collected_warnings() as findings, paused_collection(), single_threaded_blas():
            sem = self.analysis.on_sample(self.designs[design], np.random.default_rng([seed, 1]))
            model = build_apart(sem)
            alignment = Alignment(require_embedded(model), self._direction(sem))
            drawn = fit_rows(model, seed, self.draws, [check_identification] * self.is_identified)
            values, table = alignment.aligned(drawn, is_oriented=self.direction is None), alignment.table
            draws = np.vstack([values.T, table.defined_values(values).T]).T
            figures = Solution(table, draws, []).figures(self.ci_prob)[[0, 2, 3]]
        # A category that nobody chose gives the thresholds of its item other numbers.
        gapped = {name for name, own in sem.sample.categories.items() if own != self.categories[name]}
        rows = [-1 if key[1] == "|" and key[0] in gapped else table.positions.get(key, -1) for key in self.keys]
        places = np.array([*rows, *range(len(table.rows), draws.shape[1])])
        return Replicate(np.where(places < 0, np.nan, figures[:, places]), findings)

    def _direction(self, sem: Sem) -> Array | None:
        if self.direction is None:
            return None
        by_key = dict(zip(self.keys, self.direction, strict=True))
        return np.array([by_key.get(row.key, 0.0) for row in sem.rotated.table.rows])
