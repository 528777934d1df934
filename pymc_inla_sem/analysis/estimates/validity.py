"""How well the items measure their factors and tell them apart: omega, AVE, factor correlations and HTMT."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_inla_sem.analysis.estimates.descriptives import Described, describe_sample
from pymc_inla_sem.analysis.estimates.reliability import Scale, find_scales
from pymc_inla_sem.analysis.fit_indices.srmr import correlations
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.table.rows import Block, Table

# Elements of a block's covariance matrices, over all the draws that are used
QUICK, THOROUGH = 300_000, 20_000_000
_ORDINAL_COST, _LEAST_DRAWS = 10, 200
_SHARED = 0.8  # two factors with this share of their items in common have no sums of their own


@dataclass(frozen=True, eq=False)
class Measurement:
    """The scales of one block, in each data set of the fit."""

    block: Block
    by_data_set: Sequence[Sequence[Scale]]

    @property
    def factors(self) -> list[str]:
        return [scale.factor for scale in self.by_data_set[0]]

    def draws(self, kind: str) -> Array:
        """Of omega or AVE, over draw and factor."""
        return np.vstack([np.column_stack([scale.draws(kind) for scale in own]) for own in self.by_data_set])

    def factor_correlations(self) -> Array:
        """Over draw, factor and factor."""
        places = np.array([*map(self.block.variables.index, self.factors)])
        return np.vstack([correlations(own[0].covariance[:, places[:, None], places]) for own in self.by_data_set])

    def findings(self) -> list[Finding]:
        return [note("reversed_item", text) for scale in self.by_data_set[0] if (text := scale.reversal_note())]


def find_measurements(fitted: Fitted, affordable: int) -> list[Measurement]:
    """For each block that has a scale. A large model is judged by some of its draws."""
    found = []
    for block in fitted.table.blocks:
        if not (factors := scale_factors(fitted.table, block)):
            continue
        cost = len(fitted.points) * len(block.variables) ** 2 * (_ORDINAL_COST if block.ordinal else 1)
        some = slice(None, None, max(min(-(-cost // affordable), len(fitted.points) // _LEAST_DRAWS), 1))
        by_data_set = []
        for part in fitted.imputations or (fitted,):
            covariance = part.sem.likelihood.implied(block).moments(part.points[some], latent=True).covariance
            by_data_set.append([s for s in find_scales(part, block, covariance, "omega", some) if s.factor in factors])
        # Which items an exploratory factor has can differ between the data sets, and it may have none.
        shared = set.intersection(*({scale.factor for scale in own} for own in by_data_set))
        found += [Measurement(block, [[s for s in own if s.factor in shared] for own in by_data_set])] * bool(shared)
    return found


def scale_factors(table: Table, block: Block) -> list[str]:
    """Those that the sum of several items is a score of. The factors of a growth curve or a circumplex are not."""
    items: dict[str, set[str]] = {}
    with_free: set[str] = set()
    for _, row in table.rows_of(block):
        if row.op == "=~" and row.is_path and row.rhs in block.observed:
            items.setdefault(row.lhs, set()).add(row.rhs)
            with_free |= {row.lhs} if row.free else set()

    def is_scale(factor: str, own: set[str]) -> bool:
        if any(factor in factors for factors in block.exploratory):  # each item will go to one of them
            return True
        rivals = {name: other for name, other in items.items() if name != factor and own & other}
        # The slope of a latent basis has free loadings on the waves of its intercept, or on all but one.
        is_slope = any(name not in with_free and len(own ^ other) < 2 for name, other in rivals.items())
        has_twin = any(len(own & other) >= _SHARED * len(own | other) for other in rivals.values())
        return not (is_slope or has_twin or (rivals and factor not in with_free))

    return [factor for factor, own in items.items() if len(own) > 1 and is_scale(factor, own)]


def htmt(fitted: Fitted, measurements: Sequence[Measurement]) -> list[tuple[Array, Array]]:
    """For each measurement, over factor and factor: the sample's heterotrait-monotrait ratio, and its SD.

    The ratio assumes no model, so it comes from the sample's correlations. Data sets are pooled by Rubin's rules.
    """
    samples, found = [describe_sample(part) for part in fitted.imputations or (fitted,)], []
    for measurement in measurements:
        place = fitted.table.blocks.index(measurement.block)
        each = np.array([_ratios(own, s[place]) for own, s in zip(measurement.by_data_set, samples, strict=True)])
        between = each[:, 0].var(axis=0) * (len(each) + 1) / max(len(each) - 1, 1)
        found.append((each[:, 0].mean(axis=0), np.sqrt(each[:, 1].mean(axis=0) + between)))
    return found


def _ratios(scales: Sequence[Scale], sample: Described) -> Array:
    """The ratios and their variances. An item of both factors counts for neither, and each needs two items.

    The variance is the larger of two. That over the posterior allows for categories, missing values and a robust
    spread, but takes the model's word for how the correlations move together; that of normal theory does not.
    """
    found = np.full((2, len(scales), len(scales)), np.nan)
    implied = correlations(scales[0].covariance)
    for (a, one), (b, other) in combinations(enumerate(scales), 2):
        first, second = np.setdiff1d(one.items, other.items), np.setdiff1d(other.items, one.items)
        items = np.append(first, second)
        observed = sample.correlation[np.ix_(items, items)]
        masks = _pair_masks(len(first), ~np.isnan(observed))
        if not masks.any(axis=(1, 2)).all():
            continue
        weights, observed = masks / masks.sum(axis=(1, 2), keepdims=True), np.nan_to_num(observed)
        ratio, averages = _ratio(observed, weights)
        gradient = ratio * np.sign(observed) * np.tensordot([1, -0.5, -0.5] / averages, weights, 1)
        change = (gradient - np.diag((gradient * observed).sum(axis=1))) @ observed
        normal = 2 * np.sum(change * change.T) / sample.count[items].max()
        posterior = _ratio(implied[:, items[:, None], items], weights)[0].var()
        found[:, a, b] = found[:, b, a] = ratio, max(normal, posterior)
    return found


def _pair_masks(split: int, is_known: Array) -> Array:
    """The pairs of items across two factors, within the first, and within the second."""
    is_first, is_pair = np.arange(len(is_known)) < split, is_known & ~np.eye(len(is_known), dtype=bool)
    return (
        np.array([is_first != is_first[:, None], np.outer(is_first, is_first), np.outer(~is_first, ~is_first)])
        & is_pair
    )


def _ratio(correlation: Array, weights: Array) -> tuple[Array, Array]:
    """That of Henseler, Ringle and Sarstedt (2015), of absolute values so that a reversed item does no harm."""
    averages = np.tensordot(weights, np.abs(correlation), ([1, 2], [-2, -1])).clip(1e-100)
    return averages[0] / np.sqrt(averages[1] * averages[2]), averages
