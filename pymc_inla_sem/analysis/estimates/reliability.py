"""`reliability`: omega, hierarchical omega, alpha and the average variance extracted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.analysis.by_block import Part, block_moments, gathered, share_of, stacked_parts
from pymc_inla_sem.analysis.estimates.exploratory import minor_loadings
from pymc_inla_sem.analysis.fit_indices.srmr import correlations
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing, require_choice
from pymc_inla_sem.findings import raise_warnings, warning
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.table.rows import Block

KINDS = ("omega", "alpha", "ave", "omega_h")
_CLEARLY_AGAINST, _SURE, _ENOUGH_DRAWS = -0.08, 0.95, 200


def reliability(idata: InferenceResult, *, kind: str = "omega", model: Any = None) -> xr.DataArray:
    """Draws of the reliability of the sum of each factor's observed indicators.

    Items are summed as they are coded, so recode reversed ones first. Ordinal items are summed as the numbers of
    their categories (Green and Yang 2009). At level 2 the figures describe the latent cluster means. The items of
    an exploratory factor are those that load most on it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    kind : {"omega", "alpha", "ave", "omega_h"}
        McDonald's omega: (Σλ)² Var(factor) over the implied variance of the sum, residual covariances included.
        Cronbach's alpha: that of the sample, with the spread that the model gives it. The average variance
        extracted: the mean of the squared standardised loadings. Omega hierarchical: the share that a general or
        second-order factor has in the variance of the sum of all the items below it.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    xarray.DataArray
        Over `factor` (and `group` and `level`). `attrs["notes"]` names any item that looks reversed.

    Warns
    -----
    SemWarning
        If an item looks reversed, which lowers the reliability of the sum.
    """
    require_choice("kind", kind, KINDS)
    fitted, notes = require_fitted(idata, model, takes_pooled=True), dict[str, None]()
    parts = stacked_parts(fitted, lambda one: _parts(one, kind, notes))
    raise_warnings(warning("reversed_item", text) for text in notes)
    return gathered(fitted, parts, "factor", kind).assign_attrs(notes=list(notes))


def _parts(fitted: Fitted, kind: str, notes: dict[str, None]) -> list[Part]:
    """The draws of each block. What is said of reversed items is added to `notes`."""
    blocks = [find_scales(fitted, block, found.covariance, kind) for block, found in block_moments(fitted, True)]
    if not any(blocks) and kind == "omega_h":
        raise SemError(
            "kind='omega_h' needs a general factor: a second-order one, or one on which the items of the others load "
            "too. This model has none, so use kind='omega'."
        )
    if not any(blocks):
        raise SemError("reliability() needs a factor with observed indicators, but this model has none.")
    notes |= {text: None for scales in blocks for scale in scales if kind != "ave" and (text := scale.reversal_note())}
    shape = (-1, len(fitted.values))
    return [([s.factor for s in scales], np.reshape([s.draws(kind) for s in scales], shape).T) for scales in blocks]


@dataclass(frozen=True, eq=False)
class Scale:
    """A factor with its `items`, at some `points`.

    `loadings` is over point and item, and `covariance` is that of the block's variables.
    """

    fitted: Fitted
    points: Array
    block: Block
    factor: str
    items: Array
    loadings: Array
    covariance: Array

    def draws(self, kind: str) -> Array:
        own = self.block.variables.index(self.factor)
        roots = self.loadings * np.sqrt(self.covariance[:, own, own, None].clip(0))
        if kind == "ave":
            return np.asarray(share_of(roots**2, np.diagonal(self._total, axis1=1, axis2=2)).mean(axis=1))
        if kind == "alpha":
            return self._alpha()
        common = self._of_scores(roots[:, :, None] * roots[:, None])
        return share_of(common.sum(axis=(1, 2)), self._of_scores(self._total).sum(axis=(1, 2)))

    @cached_property
    def _total(self) -> Array:
        return self.covariance[:, self.items[:, None], self.items]

    def _of_scores(self, covariance: Array, draws: slice = slice(None)) -> Array:
        if not (ordinal := self.fitted.sem.likelihood.items):
            return covariance
        return ordinal.score_covariance(self.block, self.points[draws], self.items, covariance)

    def _alpha(self) -> Array:
        """Alpha assumes no model, so the draws are moved to where the sample's own covariances put it."""
        if len(self.items) < 2:
            return np.full(len(self.covariance), np.nan)
        some, likelihood = slice(None, None, -(-len(self.covariance) // _ENOUGH_DRAWS)), self.fitted.sem.likelihood
        both = likelihood.residual_moments(self.points[some])[self.fitted.table.blocks.index(self.block)]
        sample, implied = (moments.select(self.items) for moments in both)
        # The sample's moments of an ordinal item are standardised, so carry them over to the model's own scale.
        ratios = np.sqrt(share_of(*(np.diagonal(c, axis1=1, axis2=2) for c in (self._total[some], implied.covariance))))
        seen = likelihood.observations.descriptives(self.block).pair_counts[self.items[:, None], self.items] > 0
        observed = np.where(seen, sample.covariance, implied.covariance) * ratios[:, :, None] * ratios[:, None]
        draws = _cronbach(self._of_scores(self._total))
        return np.asarray(draws - draws.mean() + _cronbach(self._of_scores(observed, some)).mean())

    def reversal_note(self) -> str | None:
        """An item looks reversed if it goes against the first principal component, turned the way of most items."""
        some = thinned(self._total, _ENOUGH_DRAWS)
        if (some.mean(axis=0) > 0).all():
            return None
        matrices = correlations(some)
        axis = np.linalg.eigh(matrices.mean(axis=0))[1][:, -1]
        axis *= np.sign(np.sign(axis).sum()) or np.sign(axis[0])
        with_rest = (matrices @ axis - axis) / np.sqrt(np.maximum(len(axis) - 1, 1))
        is_reversed = (with_rest.mean(axis=0) < _CLEARLY_AGAINST) & ((with_rest < 0).mean(axis=0) > _SURE)
        if not is_reversed.any():
            return None
        names = [self.block.observed[i] for i in self.items[is_reversed]]
        title = self.fitted.sem.block_title(self.block)
        return (
            f"{listing(names)} {'looks' if len(names) == 1 else 'look'} reversed, going against the other items of "
            f"{self.factor}{f' in {title}' if title else ''}. Items are summed as they are coded, so this lowers the "
            "reliability. Recode each such item (6 - x on a scale from 1 to 5), and fit again."
        )


def _cronbach(covariance: Array) -> Array:
    count, total = covariance.shape[-1], covariance.sum(axis=(1, 2))
    return count / (count - 1) * share_of(total - np.trace(covariance, axis1=1, axis2=2), total)


def find_scales(fitted: Fitted, block: Block, covariance: Array, kind: str, draws: slice = slice(None)) -> list[Scale]:
    """`covariance` is that of the block's variables in these `draws`."""
    direct: dict[str, dict[str, Array]] = {}
    minor = minor_loadings(fitted)
    for position, row in fitted.table.rows_of(block):
        if row.op == "=~" and row.is_path and position not in minor:
            direct.setdefault(row.lhs, {})[row.rhs] = fitted.values[draws, position]
    items = {factor: {n: v for n, v in own.items() if n in block.observed} for factor, own in direct.items()}
    if kind == "omega_h":
        items = {factor: _items_below(direct, factor, block) for factor in direct if _is_general(direct, factor)}
    places = {factor: np.array([*map(block.observed.index, own)]) for factor, own in items.items() if own}
    points = fitted.points[draws]
    return [Scale(fitted, points, block, f, places[f], np.array([*items[f].values()]).T, covariance) for f in places]


def _is_general(direct: dict[str, dict[str, Array]], factor: str) -> bool:
    """Above other factors, or with all the items of another and more; or the only one."""
    own = direct[factor].keys()
    return len(direct) == 1 or any(other in own or items.keys() < own for other, items in direct.items())


def _items_below(direct: dict[str, dict[str, Array]], factor: str, block: Block) -> dict[str, Array]:
    """The factor's total loading on each item, summed over every chain of loadings."""
    rest = {name: own for name, own in direct.items() if name != factor}
    totals: dict[str, Array] = {}
    for name, loading in direct[factor].items():
        for item, further in (_items_below(rest, name, block) if name in rest else {name: 1.0}).items():
            totals[item] = totals.get(item, 0.0) + loading * further
    return {name: total for name, total in totals.items() if name in block.observed}
