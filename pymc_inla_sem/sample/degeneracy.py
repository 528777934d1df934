"""Data that leave the posterior improper, or a part of the model without any information."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.sample.descriptives import exceeds
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.table.rows import Block, Row, Table

_NEARLY_ZERO = 1e-10


def check_data(table: Table, sample: Sample, groups: Sequence[GroupData]) -> None:
    """Refuse data for which no posterior exists, and warn where only the prior will speak."""
    flat = {(b.group, b.level): _flat_variables(b, groups[b.group - 1]) for b in table.blocks}
    informed = {r.free for r in table.rows if r.kind == "variance" and r.lhs not in flat[r.group, r.level]}
    informed |= _in_equalities(table)
    unseen = _unseen_rows(table, groups)
    for block in table.blocks:
        data, where = groups[block.group - 1], sample.in_group(block.group)
        for name in flat[block.group, block.level]:
            variance = table.rows[table.variance_of(name, block)]
            is_known = variance.value or (variance.free and variance.free in informed)
            if not is_known and name not in block.fixed + block.ordinal:
                raise _flat_error(name, block, data, where)
        if constant := [name for name in flat[block.group, block.level] if name in block.fixed]:
            warn(
                "constant_covariate",
                f"The covariate {listing(constant)} is constant{where}, so the data say nothing of its effect. "
                "Drop it.",
            )
        if rows := [row for row in unseen if (row.group, row.level) == (block.group, block.level)]:
            lhs, rhs = rows[0].lhs, rows[0].rhs
            fault = f"{lhs!r} is never observed" if lhs == rhs else f"{lhs!r} and {rhs!r} are never observed together"
            warn(
                "never_observed_together",
                f"{fault}{where}, so the data do not identify {listing(row.name for row in rows)}. Fix it, tie it to "
                "another parameter, or give it an informative prior.",
            )
        if block.level == 1:
            _check_collinearity(table, block, data, where, flat[block.group, 1])


def _flat_variables(block: Block, data: GroupData) -> list[str]:
    """Variables with no spread at their lowest level. Cluster means that agree are no fault."""
    found = data.descriptives[block.level - 1]
    scale = np.maximum(np.abs(data.statistics.centre[data.rows.columns(block.observed)]), 1e-30)
    is_flat = np.sqrt(np.diag(found.covariance)) <= 1e-12 * scale
    lower = data.blocks[0].observed if block.level == 2 else ()
    return [name for name, flat in zip(block.observed, is_flat, strict=True) if flat and name not in lower]


def _flat_error(name: str, block: Block, data: GroupData, where: str) -> SemError:
    count = data.descriptives[block.level - 1].pair_counts.diagonal()[block.observed.index(name)]
    if data.count == 1:
        return SemError(f"There is only one row{where}, so {name!r} has no variance. Drop or merge that group.")
    if count > 1 and block is not data.blocks[-1] and name in data.blocks[-1].observed:
        return SemError(f"{name!r} does not vary inside any cluster{where}. Name it at level 2 only.")
    fault = "is constant" if count > 1 else f"has {'only one value' if count else 'no values'}"
    if not count and where:
        return SemError(
            f"The column {name!r} has no values{where}. Drop it; or, if only that group was not asked, tie its "
            "parameters to those of the others, as with group_equal=['loadings', 'intercepts', 'residuals']."
        )
    return SemError(f"The column {name!r} {fault}{where}, so its variance cannot be estimated. Drop it.")


def _in_equalities(table: Table) -> set[int]:
    """The numbers of the parameters that an `==` line names, and so may determine."""
    labels = {label for constraint in table.constraints if constraint.op == "==" for label in constraint.labels}
    return {row.free for row in table.rows if row.label in labels}


def _unseen_rows(table: Table, groups: Sequence[GroupData]) -> list[Row]:
    """Free rows between variables that are never observed together, unless a tie brings data from elsewhere."""
    unseen, informed = [], _in_equalities(table) | {table.rows[later].free for later, _ in table.wiggles} | {0}
    for block in table.blocks:
        counts = groups[block.group - 1].descriptives[block.level - 1].pair_counts
        place = {name: i for i, name in enumerate(block.observed)}
        for _, row in table.rows_of(block):
            if row.op != "|" and row.lhs in place and row.rhs in place and not counts[place[row.lhs], place[row.rhs]]:
                unseen.append(row)
            else:
                informed.add(row.free)
    return [row for row in unseen if row.free not in informed]


def _check_collinearity(table: Table, block: Block, data: GroupData, where: str, flat: list[str]) -> None:
    """The likelihood has no upper bound if the model can reproduce an exact dependence in the data."""
    paths = [row for _, row in table.rows_of(block) if row.value != 0 and row.op != "|"]
    tolerated = []
    for names, by_chance in _dependencies(block, data, flat):
        outcomes = [name for name in names if name not in block.fixed]
        # The probability of a category is at most 1, so ordinal variables cannot make the likelihood unbounded.
        if outcomes and set(names).isdisjoint(block.ordinal) and _can_reproduce(names, outcomes, paths):
            cause = "there are too few rows for" if by_chance else "there is an exact linear relation between"
            remedy = "Use fewer variables, or more rows." if by_chance else "Drop one of these columns."
            raise SemError(
                f"The posterior is improper{where}: {cause} the columns {listing(map(repr, names))}, so the "
                f"model can fit them with no error at all. {remedy}"
            )
        tolerated += [] if by_chance else names
    if tolerated:
        warn(
            "collinear_columns",
            f"The columns {listing(map(repr, dict.fromkeys(tolerated)))} are exactly collinear{where}, so the "
            "estimates that involve them will mislead. Drop one of them.",
        )


def _dependencies(block: Block, data: GroupData, flat: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Sets of exactly collinear variables, and whether having few rows is enough to explain each."""
    keep = np.flatnonzero(~np.isin(block.observed, flat))[::-1]  # covariates first, to explain the rest
    names, found = np.array(block.observed)[keep], data.descriptives[0]
    covariance, count = found.covariance[np.ix_(keep, keep)], data.count
    if not data.is_plain:
        yield from ((list(map(str, names[pair])), False) for pair in _duplicates(data.rows.values[:, keep]))
        complete = data.rows.values[:, keep][data.rows.observed[:, keep].all(axis=1)]
        if len(complete) <= len(keep) + 2 or not len(keep):
            return
        covariance, count = np.atleast_2d(np.cov(complete.T)), len(complete)
    sd = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    correlation = np.where(np.eye(len(sd)), 1.0, covariance / np.outer(sd, sd))
    if not len(keep) or exceeds(correlation, _NEARLY_ZERO):
        return
    basis: list[int] = []
    for column in range(len(keep)):
        slopes = scipy.linalg.solve(correlation[np.ix_(basis, basis)], correlation[basis, column], assume_a="gen")
        if 1 - slopes @ correlation[basis, column] > 100 * _NEARLY_ZERO:
            basis.append(column)
        else:
            involved = [i for i, slope in zip(basis, slopes, strict=True) if abs(slope) > 1e-5]
            yield list(map(str, names[[column, *involved[::-1]]])), len(involved) >= count - 1


def _duplicates(values: Array) -> Array:
    """Pairs of columns that are perfectly correlated wherever both are observed."""
    seen = (~np.isnan(values)).astype(float)
    filled = np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1))
    counts, sums = seen.T @ seen, filled.T @ seen
    spread = (filled**2).T @ seen * counts - sums**2
    crossed = filled.T @ filled * counts - sums * sums.T
    product = spread * spread.T
    return np.argwhere(np.triu((counts > 9) & (product > 0) & (crossed**2 > (1 - _NEARLY_ZERO) * product), 1))


def _can_reproduce(names: list[str], outcomes: list[str], rows: list[Row]) -> bool:
    """Whether the free parameters can make these variables exactly dependent, as far as counting can tell."""
    if any(row.kind == "variance" and row.lhs in outcomes and row.value for row in rows):
        return False
    for name in outcomes:
        linked = {n for row in rows if name in (row.lhs, row.rhs) for n in (row.lhs, row.rhs)}
        if linked >= set(names):
            return True
    sources = {row.cause for row in rows if row.is_path and row.effect in outcomes}
    return len(names) == 2 or len(sources) >= len(names) - 1
