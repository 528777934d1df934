"""What the user is told of choices, and of hazards, that follow from the data."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, note, warn
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.specification.relative_priors import Relations
from pymc_inla_sem.specification.units import odd_variables
from pymc_inla_sem.table.coordinates.coordinates import Coordinates
from pymc_inla_sem.table.rows import Block, Row, Table

_FEW_CATEGORIES = 4


def scaling_notes(likelihood: Likelihood) -> Iterator[Finding]:
    """For a model whose priors were scaled without being asked."""
    if odd := odd_variables(likelihood):
        yield note(
            "scaled_priors",
            f"The default priors follow the units of the data, because the spread or the mean of "
            f"{listing(dict.fromkeys(odd))} is outside the range that the usual ones suit. "
            "Pass scale_priors=False for those.",
        )


def warn_of_remote_causes(coordinates: Coordinates, relations: Relations, sample: Sample) -> None:
    """A threshold or intercept holds the product of the paths from a cause, times its mean, which bends the posterior.

    The bend, in posterior SDs, is about that mean in the cause's SDs over the root of the number of rows.
    """
    table, kinds = coordinates.table, ("intercept", "threshold")
    plain = {i for i, item in enumerate(coordinates.items) if item.kind in kinds}
    plain -= {*relations.intercepts, *relations.thresholds}  # these follow the product, which takes the bend out
    located = [row for row, form in zip(table.rows, coordinates.forms, strict=True) if plain & form.weights.keys()]
    causes = {name for block in table.blocks for name in _indirect_causes(table, block, located)}
    remote = []
    for name in (name for name in sample.variables if name in causes and name not in sample.categories):
        values = sample.values[sample.used, sample.variables.index(name)]
        values = values[~np.isnan(values)]
        remote += [name] if len(values) and 0 < 1.5 * values.std() * np.sqrt(len(values)) < abs(values.mean()) else []
    if remote:
        warn(
            "remote_covariate",
            f"The mean of {listing(remote)} is far from zero beside its spread. The intercepts or thresholds must "
            "make up for that, which makes the fit slow and less accurate, or stops it. Subtract the mean from the "
            "column; that changes only intercepts and thresholds.",
        )


def _indirect_causes(table: Table, block: Block, located: list[Row]) -> set[str]:
    """The variables from which two or more free paths in a row lead to one of these thresholds or intercepts."""
    paths = [row for _, row in table.rows_of(block) if row.is_path]
    reached = {(row.lhs, 0) for row in located if (row.group, row.level) == (block.group, block.level)}
    steps = [((row.effect, free), (row.cause, min(free + bool(row.free), 2))) for row in paths for free in range(3)]
    while new := {cause for effect, cause in steps if effect in reached} - reached:
        reached |= new
    return {name for name, free in reached if free == 2}


def few_categories_notes(likelihood: Likelihood) -> Iterator[Finding]:
    """On outcomes that look ordinal but are fitted as continuous."""
    sample, blocks = likelihood.observations.sample, likelihood.table.blocks
    outcomes = {name for block in blocks for name in block.observed if name not in block.covariates + block.ordinal}
    few = [
        name
        for name, values in zip(sample.variables, sample.values.T, strict=True)
        if name in outcomes and ":" not in name and _has_few_values(values, sample.used)
    ]
    if not few:
        return
    verb, them = ("has", "it") if len(few) == 1 else ("have", "them")
    remedy = "ordered= needs a model with one level" if blocks[-1].level > 1 else f"Name {them} in ordered= to avoid it"
    yield note(
        "few_categories",
        f"{listing(few)} {verb} at most {_FEW_CATEGORIES} different values, and the model treats {them} as "
        f"continuous. That can understate loadings and correlations. {remedy}.",
    )


def _has_few_values(values: Array, used: Array) -> bool:
    def count(cells: Array) -> int:
        return len(np.unique(cells[~np.isnan(cells)]))

    # The first rows settle most columns. A handful of rows has few values whatever its scale.
    few = count(values[:50][used[:50]]) <= _FEW_CATEGORIES and count(values[used]) <= _FEW_CATEGORIES
    return few and int(np.count_nonzero(~np.isnan(values[used]))) > 2 * _FEW_CATEGORIES
