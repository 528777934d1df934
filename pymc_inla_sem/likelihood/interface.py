"""All that the model and the analyses ask of a likelihood. Another kind of variable is another subclass."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import run_plan
from pymc_inla_sem.likelihood.observations import Observations
from pymc_inla_sem.likelihood.parts import (
    Approximation,
    Completion,
    Implied,
    Items,
    Lacking,
    Predictor,
    SaturatedModel,
    Scorer,
    Sensitivities,
)
from pymc_inla_sem.likelihood.structure import Moments, Structure, find_structure
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.table.rows import Block, Table

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The density of the observations under a table.

    A *point* lists the table's free rows. A *response* is the normal variable that stands for an observed one in the
    model; for a continuous variable the two are the same.
    """

    table: Table
    observations: Observations
    ppp_name: ClassVar[str] = "Chi-square"
    has_quick_scores: ClassVar[bool] = False  # whether every fit can afford `case_scores`

    # What each kind has of its own

    @property
    @abstractmethod
    def plan(self) -> Plan:
        """The sum over the cases and its gradient, for the compiled kernel."""

    @abstractmethod
    def pointwise(self, points: Array, leave_out: bool = False, cases: slice = ALL) -> Array:
        """Over point and case: the log-likelihood, times any sampling weight; with `leave_out`, given the others.

        The cost follows the length of `cases`, so many rows can be taken in chunks.
        """

    @abstractmethod
    def case_scores(self, point: Array, cases: slice = ALL) -> Array:
        """Over case and free row: the gradient of each of the `pointwise` terms at one point."""

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator) -> Array:
        """A replicate of the observations' `values`."""

    @abstractmethod
    def residual_moments(self, points: Array) -> list[tuple[Moments, Moments]]:
        """For each block, the sample moments of the responses, and the implied ones that answer to them."""

    @property
    @abstractmethod
    def moment_count(self) -> int:
        """How many means, covariances and thresholds the data show."""

    @abstractmethod
    def information(self, point: Array, steps: Array) -> Array | None:
        """Along the rows of `steps`: singular only where the data cannot tell them apart. None if infeasible."""

    @abstractmethod
    def predictive_p_value(self, points: Array, deviances: Array, rng: np.random.Generator, progressbar: bool) -> float:
        """The share of replicates that fit worse than the data. `deviances` is -2 `lavaan_value` at the points."""

    @abstractmethod
    def predictor(self, rows: GroupRows, kind: str, level: int) -> Predictor:
        """For `predict`: draws from the conditional distribution of what these rows leave open."""

    @abstractmethod
    def scorer(self, rows: GroupRows, level: int) -> Scorer:
        """For `factor_scores`."""

    # Optional parts

    @property
    def approximation(self) -> Approximation | Lacking:
        return Lacking("the likelihood is exact")

    @property
    def saturated(self) -> SaturatedModel | Lacking:
        return Lacking("this kind of model has no saturated one to compare with")

    @property
    def completion(self) -> Completion | Lacking:
        return Lacking("the data show the responses as they are")

    @property
    def sensitivities(self) -> Sensitivities | Lacking:
        return Lacking("this kind of model has no score test")

    @property
    def items(self) -> Items | Lacking:
        return Lacking("the model has no ordinal variable")

    # What all kinds share, unless they know better

    @cached_property
    def _structures(self) -> list[Structure]:
        return [find_structure(self.table, block) for block in self.table.blocks]

    def implied(self, block: Block) -> Implied:
        """A kind that is not linear in its factors must give its real moments here."""
        return self._structures[(block.group - 1) * self.table.levels + block.level - 1]

    def moments(self, points: Array, latent: bool = False) -> list[Moments]:
        """For each block, the implied moments of the responses and, if asked, after them of the factors."""
        return [self.implied(block).moments(points, latent) for block in self.table.blocks]

    @property
    def quick_plan(self) -> Plan:
        return self.approximation.stand_in if self.approximation else self.plan

    @property
    def lavaan_plan(self) -> Plan:
        """lavaan's log-likelihood: means that are not modelled stand at the sample means."""
        return self.plan

    def lavaan_value(self, points: Array) -> Array:
        return run_plan(self.lavaan_plan, points)[0]

    def plan_for(self, draws: Array) -> Plan:
        """`lavaan_plan`, or one that is cheaper and as good among these draws from one posterior."""
        return self.approximation.plan_for(draws) if self.approximation else self.lavaan_plan

    def surrogate(self, plan: Plan, point: Array, axes: Array) -> Plan | None:
        """A far cheaper plan that is close to this one around a peak, where each of `axes` is a step of one SD."""
        return None

    def values_among(self, plan: Plan, draws: Array) -> Array:
        """A plan's values at many draws from one posterior; or, where that is dear, close ones with the same mean."""
        return run_plan(plan, draws)[0]

    def weighted_gradient(self, point: Array, weights: Array) -> Array:
        """The gradient of a weighted sum of the `pointwise` terms."""
        (value,), (gradient,) = run_plan(self.plan, point[None])
        if (weights == weights[0]).all() or not np.isfinite(value):
            return np.asarray(weights[0] * gradient)
        chunks = self.observations.case_chunks(len(point))
        return np.asarray(sum(weights[cases] @ self.case_scores(point, cases) for cases in chunks))

    def with_table(self, table: Table) -> Self:
        """Another model, with its `exo` rows filled in, of the same variables and data."""
        groups = (old.under(table.group_blocks(group)) for group, old in enumerate(self.observations.groups, start=1))
        return replace(self, table=table, observations=replace(self.observations, groups=tuple(groups)))

    def observing(self, value: Array) -> Self:
        observations = self.observations.observing(value)
        return self if observations is self.observations else replace(self, observations=observations)
