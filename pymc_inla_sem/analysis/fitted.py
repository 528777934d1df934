"""Posterior draws together with their SEM, whichever sampler made them and wherever the model is found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_inla_sem.analysis.provenance import (
    check_observations,
    check_sampled,
    differs_only_by_default_scaling,
    same_sem,
)
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult, result_groups
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import Finding
from pymc_inla_sem.fit.fitting import fit_inla_sem
from pymc_inla_sem.model.builder import add_to_model
from pymc_inla_sem.model.embedded import REPLACED_DATA, EmbeddedSem, find_embedded, require_embedded
from pymc_inla_sem.posterior.alignment import Alignment, Form
from pymc_inla_sem.posterior.joint import flat_draws
from pymc_inla_sem.robust.robustness import spread_and_model_points
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.storage.pooled import imputation_groups, is_pooled, refuse_pooled
from pymc_inla_sem.storage.saved import read_sem_group
from pymc_inla_sem.storage.stored_method import read_findings
from pymc_inla_sem.table.rows import Table

Groups = dict[str, xr.Dataset]


@dataclass(frozen=True, eq=False)
class Fitted:
    """`sem`, `table` and the draws are in one `form` of the model; by default the one that users read.

    `model` is the user's, if it is at hand. `direction` holds row values whose orientation draws should share.
    """

    groups: Groups
    embedded: EmbeddedSem
    model: Any | None
    direction: Array | None = None
    imputations: tuple["Fitted", ...] = ()  # of a pooled fit, whose own `sem` is only that of the first
    form: Form = "reported"

    def _in_form(self, form: Form) -> "Fitted":
        if replace(self.alignment, form=form).sem is self.sem:
            return self
        return replace(self, form=form, imputations=tuple(part._in_form(form) for part in self.imputations))

    @cached_property
    def as_fitted(self) -> "Fitted":
        """For whatever counts parameters or judges the fit: unrotated, and with any auxiliary variables."""
        return self._in_form("fitted")

    @cached_property
    def with_auxiliary(self) -> "Fitted":
        """For whatever must know what the auxiliary variables say of the missing values."""
        return self._in_form("rotated")

    def stacked(self, draws_of: Callable[["Fitted"], Array]) -> Array:
        """Draws that depend on the data, such as standardised ones. A pooled fit has each from its own data set."""
        return np.concatenate([draws_of(part) for part in self.imputations]) if self.imputations else draws_of(self)

    @property
    def sem(self) -> Sem:
        return self.alignment.sem

    @property
    def alignment(self) -> Alignment:
        return Alignment(self.embedded, self.direction, self.form)

    @property
    def table(self) -> Table:
        """That of the reported draws."""
        return self.alignment.table

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Those of the model, and then those of the fit."""
        return (*self.embedded.sem.findings, *read_findings(self.groups))

    @cached_property
    def unaligned(self) -> tuple[Array, Array]:
        """The free rows with any sandwich spread, and without."""
        posterior, sem, prefix, vectors = self.groups["posterior"], self.embedded.sem, self.embedded.prefix, []
        for kind, rows in sem.table.free_by_kind.items():
            name, labels = prefix + kind, [sem.table.rows[i].name for i in rows]
            if name not in posterior or list(posterior.get_index(posterior.variables[name].dims[-1])) != labels:
                raise SemError(
                    f"The draws lack this model's {name!r}, or have other parameters in it. "
                    "Pass the model that they came from as model=, and keep all variables when fitting."
                )
            vectors.append(flat_draws(posterior.variables[name]))
        return spread_and_model_points(self.groups, sem, prefix, self.model, np.hstack(vectors))

    def _aligned(self, points: Array, alignment: Alignment) -> Array:
        is_oriented = is_pooled(self.groups) or ("fit" in self.groups and self.direction is None)
        return alignment.aligned(self.embedded.sem.table.row_values(points), is_oriented)

    @cached_property
    def values(self) -> Array:
        """Every row of the table, for each draw."""
        if self.imputations:
            return self.stacked(lambda part: part.values)
        return self._aligned(self.unaligned[0], self.alignment)

    @cached_property
    def points(self) -> Array:
        return self.values[:, self.table.free_rows]

    @cached_property
    def model_points(self) -> Array:
        """As `points`, but without sandwich spread: for the deviance, LOO and all else that takes the model as true."""
        if self.imputations:
            return self.stacked(lambda part: part.model_points)
        spread, plain = self.unaligned
        if plain is spread:
            return self.points
        direction = self.values.mean(axis=0) if self.embedded.sem.unanchored else self.direction
        return self._aligned(plain, replace(self.alignment, direction=direction))[:, self.table.free_rows]

    def labelled(self, draws: Array, coords: dict[str, Any], name: str) -> xr.DataArray:
        """An array whose first axis is the draws, with `chain` and `draw` in its place."""
        posterior = self.groups["posterior"]
        shaped = draws.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *draws.shape[1:])
        labels = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, **coords}
        return xr.DataArray(shaped, list(labels.items()), name=name)

    def require_model(self, purpose: str) -> Any:
        """The PyMC model, rebuilt if need be."""
        if self.model is not None:
            return self.model
        if not self.embedded.is_pure:
            call = self.sem.call
            is_default = call.chose_scaling and call.options.standardized_priors == bool(self.table.thresholds)
            how = "" if is_default else f", built with scale_priors={call.options.scale_priors}"
            raise SemError(f"{purpose} needs the PyMC model, which has parts of your own. Pass it as model={how}.")
        return build_apart(self.embedded.sem, self.embedded.prefix)


def build_apart(sem: Sem, prefix: str = "") -> Any:
    """A model of its own for an SEM, even inside another model's context."""
    with pm.Model(name=prefix.removesuffix("::"), model=None) as model:
        add_to_model(sem, model)
    return model


def fit_apart(sem: Sem, draws: int, rng: np.random.Generator, **keywords: Any) -> Fitted:
    """A quiet fit in a model of its own, in the fitted form. `keywords` go to `fit_inla_sem`."""
    model = build_apart(sem)
    idata = fit_inla_sem(draws, model=model, random_seed=rng, quiet=True, **keywords)
    return Fitted(read_groups(idata), require_embedded(model), model, form="fitted")


def read_groups(idata: InferenceResult) -> Groups:
    groups = result_groups(idata)
    if groups is None or not {"chain", "draw"} <= set(groups.get("posterior", xr.Dataset()).dims):
        raise SemError(f"Expected posterior draws from fit_inla_sem() or pm.sample(), not {type(idata).__name__}.")
    return groups


def _pooled(groups: Groups, model: Any | None) -> Fitted:
    if model is not None:
        raise SemError("A pooled fit holds the models of all its data sets. Leave model= out.")
    own = imputation_groups(groups)
    first, *rest = (Fitted(part, read_sem_group(part["sem"], len(own)), None) for part in own)
    direction = first.values.mean(axis=0)
    return Fitted(groups, first.embedded, None, direction, (first, *(replace(f, direction=direction) for f in rest)))


def find_fitted(idata: InferenceResult, model: Any | None, takes_pooled: bool = False) -> Fitted | None:
    """The SEM is the one stored with the draws, else that of `model`, else that of the model in context."""
    groups = read_groups(idata)
    if not takes_pooled:  # else it would quietly use the first data set alone
        refuse_pooled(groups)
    if is_pooled(groups):
        return _pooled(groups, model)
    candidate = pm.Model.get_context(error_if_none=False) if model is None else model
    offered = find_embedded(candidate)
    if "sem" not in groups:
        if offered is None:
            return None
        check_observations(groups, offered, candidate)
        check_sampled(groups, offered, candidate)
        return Fitted(groups, offered, candidate)
    stored = read_sem_group(groups["sem"])
    if offered is not None and same_sem(stored, offered):
        check_observations(groups, offered, candidate)
        return Fitted(groups, replace(stored, sem=offered.sem), candidate)
    # Defaults have changed since format 1, and those of ordinal models since format 2, so the very call that made
    # such a fit can give another model.
    is_older = groups["sem"].attrs.get("format_version", 3) <= (2 if stored.sem.table.thresholds else 1)
    if model is not None and not (is_older and offered and differs_only_by_default_scaling(stored, offered)):
        raise SemError("model= is not the model of this fit: its syntax, options, priors or data differ. Leave it out.")
    return Fitted(groups, stored, None)


def require_fitted(idata: InferenceResult, model: Any | None, takes_pooled: bool = False) -> Fitted:
    if (fitted := find_fitted(idata, model, takes_pooled)) is not None:
        return fitted
    if "replaced_data" in read_groups(idata)["posterior"].attrs:
        raise SemError(REPLACED_DATA)
    if model is not None:
        require_embedded(model)
    raise SemError(
        "These draws do not say which SEM they are from. Pass it as model=, or call this inside `with model:`."
    )
