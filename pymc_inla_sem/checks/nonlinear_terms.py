"""Data that can fake a product of factors, or that leave a random intercept without a meaning."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.table.nonlinear import reached
from pymc_inla_sem.table.rows import Table, product_parts

_CLEAR_SKEWNESS, _CHANCE = 0.5, 3.5  # the second in standard errors
_REMOTE = 8.0  # SDs from zero


def check_skewed_members(joint: JointPosterior, part: EmbeddedSem) -> Iterator[Finding]:
    """A factor that is skewed has a curved regression on its noisy items, which a product then takes up."""
    sem = part.sem
    found = {name: value for data in sem.observations.groups for name, value in _skewed(sem.table, data)}
    if found:
        yield warning(
            "skewed_moderator",
            f"The indicators of {listing(f'{name} (skewness {value:.1f})' for name, value in found.items())} are "
            "clearly skewed. A product of factors takes its members to be normal, and skewed ones can fake an "
            "interaction or hide one. Transform the items to be about symmetric, and see whether the product stays. "
            'estimator="MLR" widens the intervals, but does not remove this bias.',
        )


def _skewed(table: Table, data: GroupData) -> Iterator[tuple[str, float]]:
    """The model itself skews whatever comes after a product. A covariate's own skewness is taken out."""
    block, values = data.blocks[0], data.rows.values
    rows = [row for _, row in table.rows_of(block)]
    bent = {name for product in block.products for name in reached(rows, product)}
    members = [[name for name in product_parts(product) if name in block.latent] for product in block.products]
    for factor in dict.fromkeys(name for names in members if len(names) > 1 for name in names if name not in bent):
        items = [name for name in reached([row for row in rows if row.op == "=~"], factor) if name in block.observed]
        if not (items := [name for name in items if name not in bent]):
            continue
        found, places = data.descriptives[0], data.rows.columns(items)
        axis = np.linalg.eigh((found.covariance / np.outer(found.sd, found.sd))[np.ix_(places, places)])[1][:, -1]
        scores = np.nan_to_num((values - found.mean) / found.sd)
        total, covariates = scores[:, places] @ axis * np.sign(axis.sum() or 1), scores[:, data.rows.is_fixed]
        total -= covariates @ np.linalg.lstsq(covariates, total)[0]
        skewness = float(np.mean((total - total.mean()) ** 3) / total.std() ** 3)
        if abs(skewness) > max(_CLEAR_SKEWNESS, _CHANCE * np.sqrt(6 / len(total))):
            yield factor, skewness


def check_origins(joint: JointPosterior, part: EmbeddedSem) -> Iterator[Finding]:
    """Far from a predictor's values, the intercept is all but a multiple of its random slope."""
    remote = []
    for data in part.sem.observations.groups:
        block, found = data.blocks[0], data.descriptives[0]
        random = {row.rhs for _, row in part.sem.table.rows_of(block) if row.modifier.rv}
        is_remote = np.abs(found.mean) > _REMOTE * found.sd
        remote += [name for name, flag in zip(block.observed, is_remote, strict=True) if flag and name in random]
    if remote:
        yield warning(
            "remote_slope_origin",
            f"{listing(dict.fromkeys(remote))} has a random slope, and its values are far from 0. The intercept, its "
            "variance and its covariance with the slope then describe the clusters at 0, where there are no data and "
            "the priors do not suit. Subtract a typical value from that column, such as its mean or its first time.",
        )
