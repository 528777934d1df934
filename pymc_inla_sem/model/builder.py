"""Adding an SEM to a PyMC model."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.model.graph import Piece, coordinate_vector, defined_vector, row_vectors, vine_correlations
from pymc_inla_sem.model.own_priors import (
    check_own_priors,
    is_distribution,
    own_prior_variable,
    own_source,
    set_transforms,
    variable_transforms,
)
from pymc_inla_sem.model.prior_variables import Batch, find_batches, string_prior_variable
from pymc_inla_sem.model.random_variables import SemLaw, make_variable
from pymc_inla_sem.model.relative_laws import made_relative, stage
from pymc_inla_sem.runtime.overheads import untraced
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.outlines import scale_of
from pymc_inla_sem.table.priors.lkj import Vine
from pymc_inla_sem.table.rows import KINDS

OBSERVED = "observed"


@dataclass(frozen=True, eq=False)
class _Free:
    """A free variable that is ready to be registered."""

    batch: Batch
    variable: Any
    transform: Any
    start: Array


@untraced()
def add_to_model(sem: Sem, model: Any) -> None:
    """Register the SEM's variables. All that can be refused is refused first, so a failure changes nothing."""
    if pytensor.config.floatX != "float64":
        raise SemError("The likelihood needs double precision. Set pytensor.config.floatX = 'float64'.")
    check_own_priors(sem, model)
    made: list[tuple[_Free | None, Piece]] = []
    for batch in sorted(find_batches(sem), key=lambda batch: stage(sem, batch.members)):
        made.append(_make(sem, batch, [piece for _, piece in made]))
    transforms = variable_transforms(sem, model)
    free = [variable for variable, _ in made if variable is not None]
    vectors = row_vectors(sem.coordinates, [piece for _, piece in made])
    table = sem.table
    reported = {kind: [table.rows[i].name for i in rows] for kind, rows in table.free_by_kind.items()}
    if any(table.rows[later].op == "|" for later, _ in table.wiggles):  # these stand among the ordered thresholds
        differences = [index for index, item in enumerate(sem.coordinates.items) if item.kind == "difference"]
        vectors["difference"] = coordinate_vector(sem.coordinates, differences, [piece for _, piece in made])
        reported["difference"] = [sem.coordinates.name(index) for index in differences]
    named = dict(zip(_names(free, vectors), free, strict=True))
    reported |= {"defined": [definition.name for definition in table.definitions]} if table.definitions else {}
    _check_names(model, [*named, *reported, OBSERVED], [*sem.observations.coords])

    set_transforms(model, transforms)
    for name, item in named.items():
        dims = _add_dimension(model, f"{name}_name", [sem.coordinates.name(i) for i in item.batch.members])
        model.register_rv(item.variable, name, dims=(dims,), default_transform=item.transform)
    for kind, labels in reported.items():
        if kind not in named:
            vector = defined_vector(table, vectors) if kind == "defined" else vectors[kind]
            dims = _add_dimension(model, f"{kind}_name", labels)
            vectors[kind] = pm.Deterministic(kind, _with_length(vector, len(labels)), model=model, dims=dims)
    layout = {model.name_for(name): (np.array(item.batch.members), item.start) for name, item in named.items()}
    parameters = [_with_length(vectors[kind], len(reported[kind])) for kind in table.free_by_kind]
    _observe(model, SemLaw(sem, model.name_for("x")[:-1], layout), parameters or [pt.constant(np.zeros(0))])


def _with_length(vector: Any, length: int) -> Any:
    return vector if vector.type.shape == (length,) else pt.specify_shape(vector, (length,))


def _make(sem: Sem, batch: Batch, earlier: Sequence[Piece]) -> tuple[_Free | None, Piece]:
    """The new variable of a batch, unless the user gave their own; and the values of its coordinates."""
    items, joint = [sem.coordinates.items[index] for index in batch.members], batch.joint
    if joint is not None or (prior := own_source(items[0])) is None:
        free = _Free(batch, *made_relative(sem, batch.members, earlier, *string_prior_variable(sem, batch)))
        vector = vine_correlations(joint.size, free.variable) if isinstance(joint, Vine) else free.variable
        return free, (batch.members, vector)

    made = _Free(batch, *own_prior_variable(sem, prior, items)) if is_distribution(prior.source) else None
    vector = made.variable if made else pt.atleast_1d(prior.source)
    power = scale_of(prior).power
    return made, (batch.members, _with_length(vector if power == 1 else vector ** (1 / power), len(items)))


def _names(free: Sequence[_Free], vectors: dict[str, Any]) -> list[str]:
    """A variable that is a whole reported vector takes that name, so that it is not listed twice."""
    stems, names = Counter(item.batch.stem for item in free), []
    for item in free:
        stem, is_whole = item.batch.stem, vectors.get(item.batch.stem) is item.variable
        is_alone = stems[stem] == 1
        name = (
            stem
            if is_whole or (is_alone and stem not in (*KINDS, *vectors))
            else f"{stem}_{'free' if is_alone else item.batch.detail}"
        )
        names.append(name)
    repeats = [names[:position].count(name) for position, name in enumerate(names)]
    return [f"{name}_{repeat + 1}" if repeat else name for name, repeat in zip(names, repeats, strict=True)]


def _check_names(model: Any, variables: list[str], dimensions: list[str]) -> None:
    wanted = map(model.name_for, [*variables, *(f"{name}_name" for name in variables), *dimensions])
    if taken := [name for name in wanted if name in model.root.named_vars or name in model.coords]:
        raise SemError(
            f"The model already has {listing(taken)}, which the SEM needs as names. Rename yours, or build the "
            "SEM inside `with pm.Model(name='part'):`, which gives its names a prefix."
        )


def _add_dimension(model: Any, name: str, labels: Sequence[Any]) -> str:
    model.add_coord(model.name_for(name), labels)
    return str(model.name_for(name))


def _observe(model: Any, law: SemLaw, parameters: list[Any]) -> None:
    likelihood = law.sem.likelihood
    # PyMC would give the clusters' log-likelihood the labels of the rows, so clustered data get none.
    is_labelled = likelihood.observations.cases[0] in likelihood.observations.coords
    dims = [_add_dimension(model, *axis) for axis in likelihood.observations.coords.items()] if is_labelled else None
    variable = make_variable(law, "SEM", likelihood.observations.values.ndim - 1, parameters)
    # As a constant, the holes stay holes, where PyMC would make a free variable of each.
    model.register_rv(variable, OBSERVED, observed=pt.constant(likelihood.observations.values), dims=dims)
