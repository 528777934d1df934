"""The model without its products of factors, which has the fit indices that the whole one lacks."""

from dataclasses import replace

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted, fit_apart
from pymc_inla_sem.findings import collected_warnings
from pymc_inla_sem.specification.description import Sem, with_table
from pymc_inla_sem.syntax.statements import Modifier


def without_products(sem: Sem) -> Sem:
    """Their rows are fixed to 0. Priors from PyMC belong to the user's own model, so the defaults stand in for them."""
    table = sem.table
    dropped = [row for row in table.rows if row.rhs in table.block(row.group, row.level).products]
    names = {name for row in dropped for name in (row.name, row.label, replace(row, group=1).name)}
    for definition in table.definitions:
        names |= {definition.name for name in definition.expression.names() if name.value in names}
    rows = [replace(row, value=0.0, free=0, modifier=Modifier()) if row in dropped else row for row in table.rows]
    numbers = sorted({0, *(row.free for row in rows)})
    linear = replace(
        table,
        rows=tuple(row.settled(row.value, numbers.index(row.free)) for row in rows),
        blocks=tuple(replace(block, products=()) for block in table.blocks),
        definitions=tuple(each for each in table.definitions if each.name not in names),
        constraints=tuple(each for each in table.constraints if names.isdisjoint(each.labels)),
        wiggles=tuple(pair for pair in table.wiggles if table.rows[pair[0]] not in dropped),
    )
    priors = {key: v for key, v in sem.call.priors.items() if isinstance(v, str) and key.replace(" ", "") not in names}
    return with_table(sem, replace(sem.call, priors=priors), linear)


def fit_without_products(fitted: Fitted, rng: np.random.Generator) -> Fitted:
    linear = without_products(fitted.sem)
    with collected_warnings():  # they would be of a model that the user did not ask for
        return fit_apart(linear, 500, rng, compute_convergence_checks=False)
