"""From fitted draws to reported ones. A posterior that is the same under some changes is shown in one of its forms."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.rotation import rotated, steadied
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.mirrors import Mirror
from pymc_inla_sem.table.rows import Table

Form: TypeAlias = Literal["fitted", "rotated", "reported"]
_CLEAR = 2.5  # posterior SDs from zero


@dataclass(frozen=True, eq=False)
class Alignment:
    """Draws are over the rows of a table: the SEM's own before, and `table` after.

    Factors are turned one way, exploratory ones are rotated, and auxiliary variables are left out. `sem` is the SEM
    that this is to reach: the fitted one, its `rotated` form, or its `reported` form. `direction` holds row values
    whose orientation the draws should share.
    """

    embedded: EmbeddedSem
    direction: Array | None = None
    form: Form = "reported"

    @property
    def sem(self) -> Sem:
        own = self.embedded.sem
        return own if self.form == "fitted" else own.rotated if self.form == "rotated" else own.reported

    @property
    def table(self) -> Table:
        return self.sem.table

    @property
    def mirrors(self) -> list[Mirror]:
        return self.embedded.sem.mirrors if self.embedded.can_mirror else []

    def aligned(self, values: Array, is_oriented: bool = False) -> Array:
        """The reported draws. Those of our own fit are oriented already; MCMC chains may sit in mirror modes."""
        values, own = values if is_oriented else self.oriented(values)[0], self.embedded.sem
        if self.form != "fitted" and own.unanchored:
            values = rotated(own, values, self.direction)
        return _with_average_slopes(own, values)[:, : len(self.table.rows)]

    def judged(self, values: Array) -> tuple[Array, list[str]]:
        """The quantities whose convergence counts, from oriented draws, with their names."""
        own, table = self.embedded.sem, self.table
        rows = table.free_rows.tolist()
        if own.unanchored:  # the factors' correlations come from the rotation alone
            values, rows = (
                steadied(own, values),
                [i for i in rows if own.table.rows[i].free or table.rows[i].op == "=~"],
            )
        names = [*(table.rows[i].name for i in rows), *(definition.name for definition in table.definitions)]
        free = values.T[rows]
        return (np.vstack([free, table.defined_values(values).T]) if table.definitions else free).T, names

    def oriented(self, values: Array) -> tuple[Array, list[Array]]:
        """The draws turned the conventional way, and for each mirror the signs that did it."""
        values, flips = values.copy(), self.flips(values)
        for mirror, flip in zip(self.mirrors, flips, strict=True):
            if (flip < 0).any():
                values[:, mirror.rows] *= flip
        return values, flips

    def flips(self, values: Array, sds: Array | None = None) -> list[Array]:
        """For each mirror, the signs that turn the draws once the mirrors before it have turned them."""
        given, flips = values, []
        for mirror in self.mirrors:
            flips.append(_orientation_signs(mirror, values, self.embedded.sem.units.rows, self.direction, sds)[:, None])
            if (flips[-1] < 0).any():
                values = values.copy() if values is given else values
                values[:, mirror.rows] *= flips[-1]
        return flips


def _with_average_slopes(sem: Sem, values: Array) -> Array:
    """The row of a random slope is no parameter, and is reported as the mean of that slope over the clusters."""
    for block in (block for block in sem.table.blocks if block.slopes):
        means = sem.likelihood.implied(block).moments(values[:, sem.table.free_rows], latent=True).mean
        for position, row in sem.table.rows_of(sem.table.block(block.group, 1)):
            if row.modifier.rv:
                values[:, position] = means[:, block.variables.index(row.modifier.rv)]
    return values


def _orientation_signs(
    mirror: Mirror, values: Array, units: Array, direction: Array | None, sds: Array | None
) -> Array:
    """For each draw of all rows, -1 if it must be mirrored to point the conventional way, else 1.

    That way is `direction`, or else the main axis of the anchors. As in lavaan the first anchor is then positive,
    if its `sds` (by default those of the draws) show that it is clearly not zero; if not, the first strong one is.
    The sign of one weak loading would cut through the middle of a mode.
    """
    anchors = values[:, mirror.anchors] / units[mirror.anchors]
    if direction is not None:
        return np.where(anchors @ (direction[mirror.anchors] / units[mirror.anchors]) < 0, -1.0, 1.0)
    axis = np.linalg.eigh(anchors.T @ anchors)[1][:, -1]
    signs = np.where(anchors @ axis < 0, -1.0, 1.0)
    first = values[:, mirror.anchors[0]] * signs
    if abs(first.mean()) > _CLEAR * (first.std() if sds is None else sds[mirror.anchors[0]]):
        return np.asarray(signs * np.sign(first.mean()))
    return np.asarray(signs * np.sign(axis[np.argmax(np.abs(axis) >= 0.5 * np.abs(axis).max())]))
