"""Draws that come block by block, and the one labelled array that they make."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.likelihood.structure import Moments
from pymc_inla_sem.table.options import label_text
from pymc_inla_sem.table.rows import Block

Part = tuple[Sequence[str], Array]  # some variables of a block, and draws with one or two axes over them


def gathered(fitted: Fitted, parts: Sequence[Part], dim: str, name: str) -> xr.DataArray:
    """One part for each block, as one array. It has `group` and `level` axes if there are several of them."""
    table, names = fitted.table, list(dict.fromkeys(name for labels, _ in parts for name in labels))
    axes = parts[0][1].ndim - 1
    draws = np.full((len(fitted.values), table.groups, table.levels, *[len(names)] * axes), np.nan)
    for block, (labels, values) in zip(table.blocks, parts, strict=True):
        places = np.array([names.index(label) for label in labels], dtype=int)
        cells: Any = (slice(None), *np.ix_(*[places] * axes))
        draws[:, block.group - 1, block.level - 1][cells] = values
    coords: dict[str, Any] = {"group": list(fitted.sem.sample.group_labels or ["1"]), "level": [1, 2][: table.levels]}
    result = fitted.labelled(draws, {**coords, **dict.fromkeys([dim, f"{dim}_2"][:axes], names)}, name)
    return result.squeeze([axis for axis, labels in coords.items() if len(labels) == 1], drop=True)


def stacked_parts(fitted: Fitted, parts_of: Callable[[Fitted], Sequence[Part]]) -> list[Part]:
    """As `Fitted.stacked`, for several arrays at once."""
    by_data_set = [parts_of(one) for one in fitted.imputations or (fitted,)]
    return [(own[0][0], np.concatenate([draws for _, draws in own])) for own in zip(*by_data_set, strict=True)]


def block_moments(fitted: Fitted, latent: bool = False) -> Iterator[tuple[Block, Moments]]:
    return zip(fitted.table.blocks, fitted.sem.likelihood.moments(fitted.points, latent), strict=True)


def share_of(part: Array, whole: Array) -> Array:
    return np.asarray(np.divide(part, whole, out=np.zeros_like(part), where=whole > 0))


def group_number(fitted: Fitted, group: Any) -> int:
    """From a group's label in the data, its title or, if no group has such a name, its number from 1."""
    titles, text = fitted.sem.sample.group_titles, label_text(group)
    for names in (fitted.sem.sample.group_labels, titles):
        if text in names:
            return names.index(text) + 1
    if isinstance(group, Integral) and 1 <= int(group) <= fitted.table.groups:
        return int(group)
    known = f"The groups are {listing(titles)}." if fitted.table.groups > 1 else "This model has one group."
    raise SemError(f"There is no group {group!r}.{suggestion(group, titles)} {known}")
