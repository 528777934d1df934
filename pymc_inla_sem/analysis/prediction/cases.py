"""The rows or clusters for which `predict` and `factor_scores` speak."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing, require_choice
from pymc_inla_sem.findings import warn
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.sample.rows import GroupRows, Sample
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.new_rows import read_new_rows
from pymc_inla_sem.table.rows import product_parts


@dataclass(frozen=True, eq=False)
class Cases:
    """`groups` has every row with a group and a cluster, whether or not a fit would use it."""

    sample: Sample
    groups: list[GroupRows]
    level: int

    @property
    def labels(self) -> pd.Index:
        labels = self.sample.index if self.level == 1 else self.sample.cluster_labels
        assert labels is not None
        return labels

    def places(self, rows: GroupRows) -> Array:
        """Where some of the rows, or their clusters, stand among `labels`."""
        if self.sample.clusters is None or self.level == 1:
            return rows.positions
        return np.asarray(self.sample.clusters[rows.positions[rows.first_rows]])


def find_cases(sem: Sem, level: int, newdata: Any, caller: str) -> Cases:
    require_choice("level", level, range(1, sem.table.levels + 1))
    if newdata is None:
        sem.require_rows(f"{caller} without newdata=")
    sample = sem.sample if newdata is None else read_new_rows(sem, newdata)
    placed = (sample.groups if sample.clusters is None else sample.clusters) >= 0
    return Cases(sample, [sample.rows(sem.table, g, placed) for g in range(1, sem.table.groups + 1)], level)


def warn_of_products(likelihood: Likelihood, cases: Cases, kind: str) -> None:
    """Name each product that a prediction has to take for a variable of its own."""
    messages = {}
    for rows, products in zip(cases.groups, likelihood.observations.products, strict=True):
        knows_products = likelihood.predictor(rows, kind, cases.level).knows_products
        covariates = {name for block in rows.blocks for name in block.covariates}
        for column, name in enumerate(rows.variables):
            parts, holes = dict.fromkeys(product_parts(name)), np.count_nonzero(~rows.observed[:, column])
            lacking = [part for part in parts if part not in rows.variables]
            is_drawn = holes or (kind in ("ov", "ypred") and name not in covariates)
            if is_drawn and 0 < len(lacking) < len(parts):
                messages[name] = (
                    f"{name} is predicted as a variable of its own, not as the product of its parts, because the "
                    f"model lacks {listing(lacking)}. Add that to the model as a predictor."
                )
            elif holes and any(p.column == column for p in products) and not knows_products:
                messages[name] = (
                    f"A part of {name} is missing in some rows. In this kind of model their factors and other "
                    f"values are drawn as if {name} were a variable of its own, which blurs the moderation. "
                    "Rely only on the rows that have every part."
                )
    for message in messages.values():
        warn("product_predicted_apart", message)
