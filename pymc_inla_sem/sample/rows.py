"""The data of a model: every input row, and which of them the likelihood uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import numeric_column
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import warn
from pymc_inla_sem.sample.categories import category_codes
from pymc_inla_sem.sample.labels import factorized, label_words
from pymc_inla_sem.table.options import Options, label_text
from pymc_inla_sem.table.rows import Block, Table, product_parts


@dataclass(frozen=True, eq=False)
class GroupRows:
    """Rows of one group. Columns are its level-1 variables, then the between-only ones, repeated on each row."""

    blocks: tuple[Block, ...]
    positions: Array  # in the input
    values: Array
    clusters: Array | None  # numbered from 0, in order of appearance
    categories: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # as in `Sample`
    weights: Array | None = None
    design_clusters: Array | None = None  # with the numbers that they have in the whole sample

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return group_variables(self.blocks)

    @cached_property
    def is_fixed(self) -> Array:
        return np.isin(self.variables, [name for block in self.blocks for name in block.fixed])

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    @cached_property
    def first_rows(self) -> Array:
        """The first row of each cluster."""
        assert self.clusters is not None
        return np.unique(self.clusters, return_index=True)[1]

    def columns(self, names: Sequence[str]) -> Array:
        return np.array([self.variables.index(name) for name in names], dtype=int)

    def covariate_values(self, block: Block) -> Array:
        """The fixed covariates of a level, for each of its rows or clusters."""
        values = self.values[:, self.columns(block.fixed)]
        return values if block.level == 1 else values[self.first_rows]


def group_variables(blocks: Sequence[Block]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for block in blocks for name in block.observed))


@dataclass(frozen=True, eq=False)
class Sample:
    """All input rows. `groups` and `clusters` hold numbers from 0, or -1 where the label is missing.

    `categories` lists the categories of each ordinal variable in order; its `values` are places in that list.
    `clusters` are those of a two-level model. `design_clusters` are those of a model with one level, which
    only the sandwich knows of; they may span groups. `weights` are positive on the used rows and 0 elsewhere.
    """

    variables: tuple[str, ...]
    values: Array
    index: pd.Index
    groups: Array
    group_labels: tuple[str, ...]
    clusters: Array | None
    cluster_labels: pd.Index | None
    used: Array
    categories: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    weights: Array | None = None
    design_clusters: Array | None = None
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by column, then by `label_text`
    group_column: str | None = None

    @cached_property
    def group_titles(self) -> tuple[str, ...]:
        """What reports call each of `group_labels`."""
        return self._titles(self.group_column, self.group_labels)

    def category_titles(self, name: str) -> tuple[str, ...]:
        """What reports call each category of an ordinal variable."""
        return self._titles(name, self.categories[name])

    def _titles(self, name: str | None, values: Sequence[Any]) -> tuple[str, ...]:
        labels = self.value_labels.get(name or "", {})
        return tuple(labels.get(text, text) for text in map(label_text, values))

    def as_given(self) -> Array:
        """`values`, with each category that is a number in place of its code."""
        own = self.categories.items()
        return self._recoded({name: found for name, found in own if not any(isinstance(c, str) for c in found)})

    def with_categories(self, categories: Mapping[str, tuple[Any, ...]]) -> "Sample":
        """With other categories for all the ordinal variables. An answer that is not among them becomes missing."""
        own = self.categories
        places = {name: [new.index(c) if c in new else np.nan for c in own[name]] for name, new in categories.items()}
        return replace(self, values=self._recoded(places), categories=categories)

    def _recoded(self, numbers: Mapping[str, Sequence[float]]) -> Array:
        values = self.values.copy(order="F") if self.categories else self.values
        for name, own in numbers.items():
            cells = values[:, self.variables.index(name)]
            cells[:] = np.array([*own, np.nan])[np.nan_to_num(cells, nan=-1).astype(int)]
        return values

    def rows(self, table: Table, group: int, chosen: Array | None = None) -> GroupRows:
        """The `chosen` rows of a group; by default those that the likelihood uses."""
        blocks = table.group_blocks(group)
        positions = self._members.get(group - 1, np.zeros(0, dtype=int))
        positions = positions[(self.used if chosen is None else chosen)[positions]]
        columns = [self.variables.index(name) for name in group_variables(blocks)]
        is_everything = len(positions) == len(self.values) and columns == list(range(len(self.variables)))
        values = self.values if is_everything else self.values[np.ix_(positions, np.array(columns, dtype=int))]
        clusters = None if self.clusters is None else pd.factorize(self.clusters[positions])[0]
        weights, design = (None if part is None else part[positions] for part in (self.weights, self.design_clusters))
        return GroupRows(blocks, positions, values, clusters, self.categories, weights, design)

    @cached_property
    def _members(self) -> dict[int, Array]:
        """The rows of each group, found in one pass."""
        order = np.argsort(self.groups, kind="stable")
        numbers, firsts = np.unique(self.groups[order], return_index=True)
        return dict(zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False))

    def in_group(self, group: int) -> str:
        """Words that place a message in a group, if there are several."""
        return f" in group {self.group_titles[group - 1]!r}" if len(self.group_labels) > 1 else ""


def read_rows(
    frame: pd.DataFrame,
    table: Table,
    options: Options,
    group_labels: tuple[str, ...],
    categories: Mapping[str, tuple[Any, ...]] | None = None,
) -> Sample:
    """The model's variables for every row. Rows count as used if they have a group and a cluster."""
    variables, categories = group_variables(table.blocks), categories or {}
    values = np.empty((len(frame), len(variables)), order="F")
    for position, name in enumerate(variables):
        if name in categories:
            values[:, position] = category_codes(frame, name, categories[name])
        else:
            factors = [name] if name in frame.columns else product_parts(name) or [name]
            values[:, position] = reduce(np.multiply, [numeric_column(frame, factor) for factor in factors])

    groups = np.zeros(len(frame), dtype=int)
    if options.group is not None:
        codes, labels = factorized(frame, options.group)
        numbers = {label: number for number, label in enumerate(group_labels)}
        groups = np.array([*(numbers.get(label_text(label), -1) for label in labels), -1])[codes]
    clusters, cluster_labels = None, None
    if options.cluster is not None and table.levels > 1:
        clusters, cluster_labels = _clusters_within_groups(frame, options.cluster, groups, group_labels)
    placed = (groups if clusters is None else clusters) >= 0
    words = {name: found for name in (options.group, *categories) if name and (found := label_words(frame, name))}
    sample = Sample(variables, values, frame.index, groups, group_labels, clusters, cluster_labels, placed)
    if clusters is not None:
        _spread_between_values(sample, table)
    return replace(sample, categories=categories, value_labels=words, group_column=options.group)


def _clusters_within_groups(
    frame: pd.DataFrame, name: str, groups: Array, group_labels: tuple[str, ...]
) -> tuple[Array, pd.Index]:
    codes, labels = factorized(frame, name)
    placed = (codes >= 0) & (groups >= 0)
    clusters = np.full(len(frame), -1)
    clusters[placed], pairs = pd.factorize(groups[placed] * len(labels) + codes[placed])
    group_of, code_of = np.divmod(pairs, max(len(labels), 1))
    if len(set(code_of)) == len(pairs):
        return clusters, labels[code_of]
    warn(
        "clusters_across_groups",
        f"Some labels of {name!r} occur in more than one group. As in lavaan, each group's rows form a cluster "
        "of their own. If a cluster really spans groups, use the group as a level-1 covariate instead.",
    )
    texts = [f"{group_labels[g]}:{label_text(labels[c])}" for g, c in zip(group_of, code_of, strict=True)]
    return clusters, pd.Index(texts, name=name)


def _spread_between_values(sample: Sample, table: Table) -> None:
    """Check that between-only variables are constant in each cluster, and put them on all its rows."""
    assert sample.clusters is not None and sample.cluster_labels is not None
    for group in range(1, table.groups + 1):
        within, between = table.group_blocks(group)
        positions = np.flatnonzero(sample.used & (sample.groups == group - 1))
        for name in (name for name in between.observed if name not in within.observed):
            cells = sample.values[:, sample.variables.index(name)]
            by_cluster = pd.Series(cells[positions]).groupby(sample.clusters[positions])
            low, high = (by_cluster.transform(end).to_numpy() for end in ("min", "max"))
            if (varies := high - low > 1e-9 * np.abs(high)).any():
                label = sample.cluster_labels[sample.clusters[positions[np.argmax(varies)]]]
                raise SemError(
                    f"{name!r} is named only at level 2, but it varies inside cluster {label}. "
                    "Name it at level 1 too, or replace it with its cluster means."
                )
            cells[positions] = high


def standardized(sample: Sample, table: Table, like: Sample) -> Sample:
    """`std_ov`: each group's continuous outcomes in the means and SDs of the used rows of `like`."""
    values = sample.values.copy()
    for group in range(1, table.groups + 1):
        rows = like.rows(table, group)
        is_scaled = ~rows.is_fixed & np.array([name not in like.categories for name in rows.variables])
        outcomes = rows.values[:, is_scaled]
        columns = [sample.variables.index(name) for name in np.array(rows.variables)[is_scaled]]
        cells = np.ix_(np.flatnonzero(sample.groups == group - 1), np.array(columns, dtype=int))
        spread = pd.DataFrame(outcomes).std().to_numpy()
        values[cells] = (values[cells] - pd.DataFrame(outcomes).mean().to_numpy()) / np.where(spread > 0, spread, 1)
    return replace(sample, values=values)
