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
        """For no differences against normal ones. `chi_square` is already divided by `scale`.

        The score test shares that chi-square among the directions. So a likelihood ratio, which stays right far from
        the ties, can take its place.
        """
        return float(_log_factors(self.information / scale, chi_square * self.squares / self.squares.sum()).sum())


class Releases:
    """The log-likelihood near a step's maximum, along the model's parameters and along each of `rows` alone."""

    def __init__(self, sem: Sem, anchor: Anchor, rows: Sequence[Row]) -> None:
        if isinstance(sensitivities := sem.likelihood.sensitivities, Lacking):
            raise SemError(f"The ties cannot be tested, because {sensitivities.reason}.")
        table, self._sem, self._anchor, self.rows = sem.table, sem, anchor, rows
        every = [*(table.rows[i] for i in table.free_rows), *(row for row in rows if not row.free)]
        order = np.argsort([row.group for row in every], kind="stable")
        place = {every[i].key: position for position, i in enumerate(order.tolist())}
        directions = np.pad(anchor.directions, ((0, 0), (0, len(every) - len(table.free_rows))))[:, order]
        self._places = np.array([place[row.key] for row in rows], dtype=int)
        self._own = {row.key: position for position, row in enumerate(rows)}
        self._parts = [
            sensitivities(group, anchor.values[table.free_rows], [row for row in every if row.group == group])
            for group in range(1, table.groups + 1)
        ]
        gradient = np.concatenate([part.gradient for part in self._parts])
        information = scipy.linalg.block_diag(*(part.information(len(part.gradient))[0] for part in self._parts))

        precision = directions @ information @ directions.T + np.diag(anchor.prior_precision)
        values, vectors = np.linalg.eigh(precision)
        kept = values > _FLAT * values.max()
        self.is_identified, self._root = bool(kept.all()), vectors[:, kept] / np.sqrt(values[kept])
        self._axes = directions.T @ self._root  # of the model's parameters, each one standard error long
        self._shared = self._axes.T @ information[:, self._places]
        pull = gradient @ self._axes + anchor.prior_gradient @ self._root
        self.gain = float(pull @ pull / 2)  # of the log-likelihood, by one more step of Fisher scoring
        # With the model's own parameters free to follow.
        self.slopes = gradient[self._places] - pull @ self._shared
        self.information = information[np.ix_(self._places, self._places)] - self._shared.T @ self._shared
        self._is_testable = np.diag(self.information) > 1e-7 * np.diag(information)[self._places]

    @cached_property
    def _case_scores(self) -> list[tuple[Array, Array, Array]]:
        """For each group: the places of its cases, those of its rows, and the scores over both."""
        ends = np.cumsum([len(part.gradient) for part in self._parts])
        rows, scores = np.split(np.arange(ends[-1]), ends[:-1]), (part.case_scores() for part in self._parts)
        return list(zip(self._sem.observations.case_places, rows, scores, strict=True))

    def influences(self) -> Array:
        """For each case, the squared distance in standard errors by which the estimates would move without it."""
        found = np.empty(self._sem.observations.row_count)
        for cases, rows, scores in self._case_scores:
            found[cases] = np.vecdot(scores @ (self._axes[rows] @ self._axes[rows].T), scores)
        return found

    def pulls(self, chosen: Array) -> Array:
        """Over some cases, in rising order, and the free rows: how far each case draws the estimates."""
        found = np.empty((len(chosen), self._root.shape[1]))
        for cases, rows, scores in self._case_scores:
            own = np.isin(cases, chosen)
            found[np.searchsorted(chosen, cases[own])] = scores[own] @ self._axes[rows]
        return np.asarray(found @ (self._root.T @ self._anchor.directions))

    @cached_property
    def _slope_covariance(self) -> Array:
        if not self._sem.call.options.robust:
            return self.information
        projection = np.eye(len(self._axes))[:, self._places] - self._axes @ self._shared
        chunks = ((cases, scores @ projection[rows]) for cases, rows, scores in self._case_scores)
        return score_scatter(self._sem.sample, chunks)[0]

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
        """For the ties against two alternatives at even odds: all differ a little, or one row alone twice as much.

        `together` is the factor against the first. By that alone, many sound items would outweigh a biased one.
        """
        places = np.array(self.places([row for rows in ties for row in rows]))
        sds = np.array([2 * sd * self._unit(rows) for rows in ties for _ in rows])[self._is_testable[places]]
        if not len(places := places[self._is_testable[places]]):
            return together
        variances = np.diag(self._slope_covariance)[places]
        information = (sds * np.diag(self.information)[places]) ** 2 / variances
        alone = -_log_factors(information, self.slopes[places] ** 2 / variances)
        return float(np.log(2) - np.logaddexp(-together, np.logaddexp.reduce(alone) - np.log(len(alone))))


def _log_factors(information: Array, chi_squares: Array) -> Array:
    """For no difference against a normal one, by Laplace's method. The `information` is over that of the prior."""
    return np.asarray(np.log1p(information) - chi_squares * information / (1 + information)) / 2
