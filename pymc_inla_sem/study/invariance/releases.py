"""What the data say against a step's ties: each alone, and all together under a prior on their differences."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.analysis.estimates.standardization import row_scales
from pymc_inla_sem.analysis.modification.score_test import Anchor
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.sample.design import score_scatter
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.rows import Row

_FLAT = 1e-10


@dataclass(frozen=True, eq=False)
class JointTest:
    """Of all the ties that a step adds, along independent directions in which they can give.

    Each direction has its `information` over that of the prior, and its term of the score test in `squares`. In a
    robust fit the data inflate that test by `scale`.
    """

    information: Array
    squares: Array
    scale: float

    def log_bayes_factor(self, chi_square: float, scale: float) -> float:
        """For no differences against normal ones, by Laplace's method. `chi_square` is already divided by `scale`.

        The score test shares that chi-square among the directions. So a likelihood ratio, which stays right far from
        the ties, can take its place.
        """
        information, terms = self.information / scale, chi_square * self.squares / self.squares.sum()
        return float((np.log1p(information) - terms * information / (1 + information)).sum() / 2)


class Releases:
    """The log-likelihood near a step's maximum, along the model's parameters and along each of `rows` alone."""

    def __init__(self, sem: Sem, anchor: Anchor, rows: Sequence[Row]) -> None:
        if isinstance(sensitivities := sem.likelihood.sensitivities, Lacking):
            raise SemError(f"The ties cannot be tested, because {sensitivities.reason}.")
        table, self._sem, self._anchor, self.rows = sem.table, sem, anchor, rows
        every = [*(table.rows[i] for i in table.free_rows), *(row for row in rows if not row.free)]
        order = np.argsort([row.group for row in every], kind="stable")
        place = {every[i].key: position for position, i in enumerate(order.tolist())}
        self._directions = np.pad(anchor.directions, ((0, 0), (0, len(every) - len(table.free_rows))))[:, order]
        self._places = np.array([place[row.key] for row in rows], dtype=int)
        self._own = {row.key: position for position, row in enumerate(rows)}
        self._parts = [
            sensitivities(group, anchor.values[table.free_rows], [row for row in every if row.group == group])
            for group in range(1, table.groups + 1)
        ]
        gradient = np.concatenate([part.gradient for part in self._parts])
        information = scipy.linalg.block_diag(*(part.information(len(part.gradient))[0] for part in self._parts))

        crossed = self._directions @ information
        values, vectors = np.linalg.eigh(crossed @ self._directions.T + np.diag(anchor.prior_precision))
        kept = values > _FLAT * values.max()
        self.is_identified, self._root = bool(kept.all()), vectors[:, kept] / np.sqrt(values[kept])
        pull, self._shared = (
            (self._directions @ gradient + anchor.prior_gradient) @ self._root,
            self._root.T @ crossed[:, self._places],
        )
        self.gain = float(pull @ pull / 2)  # of the log-likelihood, by one more step of Fisher scoring
        # With the model's own parameters free to follow.
        self.slopes = gradient[self._places] - pull @ self._shared
        self.information = information[np.ix_(self._places, self._places)] - self._shared.T @ self._shared
        self._is_testable = np.diag(self.information) > 1e-7 * np.diag(information)[self._places]

    @cached_property
    def _case_scores(self) -> Array:
        """Over case and row."""
        places = self._sem.observations.case_places
        scores = scipy.linalg.block_diag(*(part.case_scores() for part in self._parts))
        return np.asarray(scores[np.argsort(np.concatenate(places))])

    @cached_property
    def influences(self) -> Array:
        """Over case and parameter: the scores, in units in which the posterior is standard normal."""
        return np.asarray(self._case_scores @ (self._directions.T @ self._root))

    @cached_property
    def axes(self) -> Array:
        """Those units as changes of the free rows."""
        return np.asarray(self._root.T @ self._anchor.directions)

    @cached_property
    def _slope_covariance(self) -> Array:
        if not self._sem.call.options.robust:
            return self.information
        scores = self._case_scores[:, self._places] - self.influences @ self._shared
        return score_scatter(self._sem.sample, [(slice(None), scores)])[0]

    @cached_property
    def standardizers(self) -> Array:
        return np.asarray(row_scales(self._sem.likelihood, self._anchor.values[None], "all", self.rows)[0])

    def places(self, rows: Sequence[Row]) -> list[int]:
        """Among `self.rows`."""
        return [self._own[row.key] for row in rows]

    def strains(self) -> tuple[Array, Array]:
        """For each row, the chi-square of its release and its expected difference from the rest, standardised."""
        known = np.where(self._is_testable, 1.0, np.nan)
        change = self.slopes / (known * np.diag(self.information))
        return self.slopes**2 / (known * np.diag(self._slope_covariance)), change * self.standardizers

    def joint_test(self, ties: Sequence[Sequence[Row]], sd: float, df: int) -> JointTest:
        """Any two rows of one of the `ties` differ with this standardised SD under the prior.

        For a residual variance it is the SD of the log ratio of the residual SDs.
        """
        places = self.places([row for rows in ties for row in rows])
        root = scipy.linalg.block_diag(*(self._unit(rows) * (np.eye(len(rows)) - 1 / len(rows)) for rows in ties))
        root, cells = root * sd / np.sqrt(2), np.ix_(places, places)
        values, vectors = np.linalg.eigh(root @ self.information[cells] @ root)
        kept = np.flatnonzero(values > _FLAT * max(values.max(), 1.0))[-df:]
        whitening = root @ vectors[:, kept] / np.sqrt(values[kept])
        inflation = np.vecdot(whitening.T, whitening.T @ self._slope_covariance[cells])
        scale = float(inflation.mean()) if len(kept) else 1.0
        return JointTest(values[kept], (self.slopes[places] @ whitening) ** 2 + 1e-300, scale)

    def _unit(self, rows: Sequence[Row]) -> float:
        if rows[0].kind == "variance":
            return 2 * abs(float(self._anchor.values[self._sem.table.positions[rows[0].key]]))
        return 1 / max(float(self.standardizers[self.places(rows)].mean()), 1e-100)

    def log_bayes_factor(self, ties: Sequence[Sequence[Row]], sd: float, together: float) -> float:
        """For the ties against two alternatives at even odds: all differ a little, or one alone differs twice as much.

        `together` is the factor against the first. By that alone, many sound items would outweigh a biased one.
        """
        tests = [test for rows in ties if len((test := self.joint_test([rows], 2 * sd, len(rows) - 1)).squares)]
        alone = [-test.log_bayes_factor(test.squares.sum() / test.scale, test.scale) for test in tests] or [0.0]
        return float(np.log(2) - np.logaddexp(-together, np.logaddexp.reduce(alone) - np.log(len(alone))))
