"""A population, and the one that a fit describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import as_frame, numeric_column
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import warn
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.simulation.equations import Equations, find_equations
from pymc_inla_sem.table.rows import Block, product_parts


@dataclass(frozen=True, eq=False)
class Group:
    """`share` is its part of the rows. `clusters` lists, for each cluster of the given covariates, its rows there."""

    label: Any
    share: float
    levels: tuple[Equations, ...]
    thresholds: Mapping[str, Array]
    clusters: Sequence[Array] = ()

    def with_covariates(self, columns: Mapping[str, Array], clusters: Array | None) -> "Group":
        """Rows that lack one of the `columns` are left out."""
        kept = ~np.isnan(sum(columns.values(), np.zeros(1 if clusters is None else len(clusters))))
        if not kept.any():
            raise SemError(f"No row has a value for each of the covariates {listing(columns)}. Give complete rows.")
        members = [] if clusters is None else list(pd.Series(clusters[kept]).groupby(clusters[kept]).indices.values())
        rows: list[Any] = [slice(None), [own[0] for own in members] or slice(None)]
        levels = (
            level.with_given({name: column[kept][own] for name, column in columns.items() if name in level.names})
            for level, own in zip(self.levels, rows, strict=False)
        )
        return replace(self, levels=tuple(levels), clusters=members)


@dataclass(frozen=True, eq=False)
class Population:
    """`group` and `cluster` name the columns that say where a row belongs."""

    groups: tuple[Group, ...]
    covariates: tuple[str, ...]
    categories: Mapping[str, Sequence[Any]]
    group: str | None
    cluster: str | None

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for group in self.groups for level in group.levels for name in level.observed))

    def with_covariates(self, table: Any) -> "Population":
        """With the covariates that `table` holds taken from its rows, or from those of each group."""
        frame = as_frame(table)
        if not (names := [name for name in self.covariates if name in frame.columns]):
            raise SemError(
                f"covariates= has none of the population's covariates ({listing(self.covariates) or 'it has none'}). "
                "A covariate is an observed predictor that the syntax gives no variance, covariance or mean."
            )
        if others := [name for name in self.variables if name in frame.columns and name not in names]:
            raise SemError(
                f"covariates= holds {listing(others)}, which the population's own equations give. Leave such columns "
                "out, or remove the lines that give a covariate its variance, covariances or mean."
            )
        return replace(self, groups=tuple(self._group_from(group, frame, names) for group in self.groups))

    def _group_from(self, group: Group, frame: pd.DataFrame, names: list[str]) -> Group:
        if lost := [name for level in group.levels for name in level.given if name not in names]:
            raise SemError(f"covariates= lacks {listing(lost)}. Give all the covariates of the fit, or none.")
        if both := [n for n in names if sum(n in level.names for level in group.levels) > 1]:
            raise SemError(f"{both[0]} is split between the levels, so covariates= cannot give it. Name it at one.")
        if self.group in frame.columns:
            labels = frame[self.group].astype(str)
            if not len(frame := frame[labels == str(group.label)]):
                hint = suggestion(group.label, labels.unique())
                raise SemError(f"covariates= has no row of the group {group.label!r}.{hint}")
        clusters = pd.factorize(frame[self.cluster])[0] if self.cluster in frame.columns else None
        return group.with_covariates({name: numeric_column(frame, name) for name in names}, clusters)


def population_of_fit(fitted: Fitted) -> Population:
    """At the posterior means. The fit's fixed covariates are given by its own rows."""
    sem, table, options = fitted.sem, fitted.table, fitted.sem.call.options
    if options.sampling_weights or (options.cluster and table.levels == 1):
        warn(
            "design_not_simulated",
            "The fit allows for weights or clusters, but its model does not describe them. The simulated rows are "
            "independent and of equal weight, so they say more than as many rows of the real design would. To simulate "
            "clusters, use a model with 'level:' lines.",
        )
    values, groups = fitted.values.mean(axis=0), []
    for number, data in enumerate(sem.observations.groups, start=1):
        levels = tuple(_fitted_equations(sem, block, values) for block in table.group_blocks(number))
        cuts = {name: values[list(rows)] for (group, name), rows in table.thresholds.items() if group == number}
        group = Group(sem.sample.group_labels[number - 1] if table.groups > 1 else 1, data.count, levels, cuts)
        if sem.has_rows:
            drawn = {name for level in levels for name in level.observed}
            cells = zip(data.rows.variables, data.rows.values.T, data.rows.is_fixed, strict=True)
            fixed = {name: column for name, column, is_fixed in cells if is_fixed and name in drawn}
            group = group.with_covariates(fixed, data.rows.clusters)
        groups.append(group)
    covariates = tuple(dict.fromkeys(name for block in table.blocks for name in block.covariates))
    columns = (options.group or "group") if table.groups > 1 else None, options.cluster if table.levels > 1 else None
    return Population(tuple(groups), covariates, sem.sample.categories, *columns)


def _fitted_equations(sem: Sem, block: Block, values: Array) -> Equations:
    rows = [row.settled(float(values[position])) for position, row in sem.table.rows_of(block)]
    products = {name: product_parts(name) for name in (*_derived_products(sem, block), *block.products)}
    found = find_equations(rows, block.observed, block.latent, products, f" ({sem.block_title(block) or 'the fit'})")
    if sem.table.meanstructure:
        return found
    # The model says nothing of the means, so they are the sample's.
    places, intercepts = np.arange(len(block.observed)), found.intercepts.copy()
    means = np.nan_to_num(sem.observations.descriptives(block).mean)
    intercepts[places] = np.linalg.solve(found.total[np.ix_(places, places)], means)
    return replace(found, intercepts=intercepts)


def _derived_products(sem: Sem, block: Block) -> list[str]:
    """Those that follow from their members. One that was centred, or lacks a member, is a column like any other."""
    variables = sem.observations.groups[block.group - 1].rows.variables
    found = {variables[one.column]: one for one in sem.observations.products[block.group - 1]}
    own = [name for name in block.observed if name in found]
    plain = [name for name in own if found[name].terms == {found[name].parts: 1.0}]
    if rescaled := [name for name in own if name not in plain and name not in block.fixed]:
        raise SemError(
            f"The fit's {rescaled[0]} is not the plain product of its members, because of std_ov=True or a column of "
            "that name, so it cannot be simulated. Rescale the members in the data instead, and fit again."
        )
    return plain
