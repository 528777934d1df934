"""The deviance of each draw against the saturated model, for a fit and for its independence baseline."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from pymc_inla_sem.analysis.fitted import build_apart
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.fit.subject import Subject
from pymc_inla_sem.inference.approximation import Method, approximate, draw_feasible
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.specification.description import Call, Sem, with_table
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.rows import Block, Row, Table


@dataclass(frozen=True, eq=False)
class Deviance:
    """Minus twice the log-likelihood of each draw."""

    likelihood: Likelihood
    draws: Array
    p_d: float

    @cached_property
    def chi_squares(self) -> Array:
        """NaN if the saturated likelihood has no maximum. With holes or clusters, finding that takes a while."""
        return self.draws + 2 * self.likelihood.saturated_value

    @property
    def moments(self) -> int:
        """How many the data supply."""
        return self.likelihood.moment_count

    @property
    def dic(self) -> float:
        return float(self.draws.mean() + self.p_d)


def find_deviance(likelihood: Likelihood, points: Array) -> Deviance:
    values = -2 * likelihood.lavaan_value(np.vstack([points, points.mean(axis=0), np.median(points, axis=0)]))
    draws, (at_mean, at_median) = values[:-2], values[-2:]
    # On a curved ridge the mean can lie off it, fit worse than a typical draw, and so give a negative pD.
    p_d = draws.mean() - (at_mean if at_mean < draws.mean() else min(at_median, np.median(draws)))
    return Deviance(likelihood, draws, float(p_d))


def independence_deviance(sem: Sem, draws: int, rng: np.random.Generator) -> Deviance:
    """Fit lavaan's baseline to the same data: free variances and means, and covariances among covariates only."""
    call = Call("lavaan", "", Options(scale_priors=True), {})
    baseline = with_table(sem, call, _independence_table(sem.table))
    subject = Subject(build_apart(baseline))
    found = approximate(subject.posterior, subject.find_laplace({}), Method(vb_correction=False))
    points = draw_feasible(subject.posterior, found.copula, max(draws, 1000), rng)[0].points
    return find_deviance(baseline.likelihood, subject.row_values(points)[:, baseline.table.free_rows])


def _independence_table(table: Table) -> Table:
    rows = [row for block in table.blocks for row in _independence_rows(table, block)]
    numbers = np.cumsum([row.value is None for row in rows])
    rows = [replace(row, free=int(n)) if row.value is None else row for row, n in zip(rows, numbers, strict=True)]
    blocks = tuple(replace(block, latent=()) for block in table.blocks)
    return Table(tuple(rows), blocks, table.meanstructure, (), (), (), ())


def _independence_rows(table: Table, block: Block) -> list[Row]:
    random = [name for name in block.observed if name not in block.fixed]
    pairs = {(name, name) for name in random} | set(
        combinations_with_replacement([n for n in random if n in block.covariates], 2)
    )
    rows = [Row(lhs, "~~", rhs, block.group, block.level) for lhs, rhs in sorted(pairs)]
    for name in random if table.meanstructure else ():
        is_above = block.level < table.levels and name in table.block(block.group, 2).observed
        rows.append(Row(name, "~1", "", block.group, block.level, value=0.0 if is_above else None))
    return rows + [row for _, row in table.rows_of(block) if row.exo]
