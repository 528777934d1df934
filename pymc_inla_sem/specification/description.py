"""An SEM with its data, checked and ready, but not yet a PyMC model."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import Finding, collected_warnings
from pymc_inla_sem.likelihood.choice import make_likelihood
from pymc_inla_sem.likelihood.interface import Likelihood
from pymc_inla_sem.likelihood.observations import Observations
from pymc_inla_sem.sample.group_data import GroupData
from pymc_inla_sem.sample.rows import Sample, group_variables, standardized
from pymc_inla_sem.sample.summaries import Summary
from pymc_inla_sem.specification.auxiliary import own_columns, with_auxiliary, with_auxiliary_priors, without_auxiliary
from pymc_inla_sem.specification.exploratory import in_echelon_form, rotated_coordinates, with_exploratory_priors
from pymc_inla_sem.specification.names import check_names
from pymc_inla_sem.specification.notes import few_categories_notes, scaling_notes
from pymc_inla_sem.specification.relative_priors import Relations
from pymc_inla_sem.specification.standard_priors import standard_units, with_standard_priors
from pymc_inla_sem.specification.starts import with_starts
from pymc_inla_sem.specification.units import Units, find_units, odd_variables, with_scaled_priors
from pymc_inla_sem.syntax.parser import parse
from pymc_inla_sem.syntax.statements import Statements
from pymc_inla_sem.table.build import complete_table, outline_model, warn_of_tying_labels
from pymc_inla_sem.table.coordinates.coordinates import Coordinates, find_coordinates
from pymc_inla_sem.table.coordinates.mirrors import Mirror, find_mirrors
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.priors.assignment import is_moderate, stated_priors
from pymc_inla_sem.table.priors.lkj import Vine, find_vines
from pymc_inla_sem.table.rows import Block, Table


@dataclass(frozen=True, eq=False)
class Call:
    """What the user asked for, apart from the data."""

    function: str
    syntax: str
    options: Options
    priors: Mapping[str, Any]
    findings: tuple[Finding, ...] = ()  # those made while the model was built
    chose_scaling: bool = False  # `options.scale_priors` was "auto", and holds the choice

    @property
    def default_priors(self) -> Literal["paper", "scaled", "standardized", "moderate"]:
        """The set from which a parameter gets its prior if none is stated. Ordinal models have the standardized."""
        if is_moderate(self.priors):
            return "moderate"
        if not self.options.scale_priors:
            return "paper"
        return "standardized" if self.options.standardized_priors else "scaled"

    @property
    def stated_priors(self) -> dict[str, Any]:
        return stated_priors(self.priors)


@dataclass(frozen=True, eq=False, repr=False)
class Sem:
    """Everything about one SEM. `raw` is the sample before `std_ov`; `token` tells it from any other."""

    call: Call
    raw: Sample
    likelihood: Likelihood
    coordinates: Coordinates
    units: Units
    prior_units: Units  # those of the default priors, if they are scaled
    relations: Relations
    unanchored: Likelihood | None = None  # with every loading of the exploratory factors, if there are any
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def table(self) -> Table:
        return self.likelihood.table

    @property
    def observations(self) -> Observations:
        return self.likelihood.observations

    @property
    def sample(self) -> Sample:
        return self.likelihood.observations.sample

    @cached_property
    def rotated(self) -> "Sem":
        """The same model with its exploratory factors as they are written, and so as they are after a rotation."""
        if (full := self.unanchored) is None:
            return self
        coordinates = rotated_coordinates(full.table, find_coordinates(full.table, {}, 1.0), self.coordinates)
        return replace(self, likelihood=full, coordinates=coordinates, units=find_units(full), unanchored=None)

    @cached_property
    def reported(self) -> "Sem":
        """As the user wrote it: `rotated`, and without auxiliary variables. Its rows are the first of ours."""
        if not (names := self.call.options.aux):
            return self.rotated
        whole, table = self.rotated, without_auxiliary(self.rotated.table)
        sample, count = own_columns(self.sample, names), len(table.rows)
        data = [GroupData(sample.rows(table, group)) for group in range(1, table.groups + 1)]
        with collected_warnings():  # they were given for all the variables
            likelihood = make_likelihood(table, sample, data).with_table(table)
        items = tuple(item for item in whole.coordinates.items if item.row < count)
        return replace(
            whole,
            call=replace(self.call, options=replace(self.call.options, aux=())),
            raw=own_columns(self.raw, names),
            likelihood=likelihood,
            coordinates=Coordinates(table, items, whole.coordinates.forms[:count], whole.coordinates.regions),
            units=replace(whole.units, rows=whole.units.rows[:count]),
        )

    @cached_property
    def mirrors(self) -> list[Mirror]:
        return find_mirrors(self.coordinates)

    @cached_property
    def vines(self) -> list[Vine]:
        return find_vines(self.coordinates)

    @property
    def has_rows(self) -> bool:
        return self.likelihood.observations.has_rows

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """The warnings that were given in building the model, and notes on the choices that were made."""
        is_unasked = self.call.chose_scaling and self.call.default_priors in ("scaled", "standardized")
        is_unasked = is_unasked and not self.call.options.anchors  # exploratory factors always have scaled priors
        scaled = scaling_notes(self.likelihood) if is_unasked else ()
        return (*self.call.findings, *few_categories_notes(self.reported.likelihood), *scaled)

    def block_title(self, block: Block) -> str:
        """Such as "Group 2 [south], Level 1 [within]"; nothing if there is only one block."""
        titles = []
        if self.table.groups > 1:
            titles.append(f"Group {block.group} [{self.sample.group_titles[block.group - 1]}]")
        if self.table.levels > 1:
            titles.append(f"Level {block.level} [{'within' if block.level == 1 else self.call.options.cluster}]")
        return ", ".join(titles)

    def require_rows(self, purpose: str) -> None:
        if not self.has_rows:
            raise SemError(
                f"{purpose} needs the rows of the data, but this model was given summary statistics "
                "(sample_cov=). Build it from the rows instead."
            )


def from_saved_rows(call: Call, raw: Sample, has_means: bool) -> Sem:
    """The model of rows that were read and selected before."""
    outline = outline_model(parse(call.syntax), call.options, raw.group_labels)
    return from_sample(call, complete_table(outline, has_means, raw.categories), raw)


def from_sample(call: Call, table: Table, raw: Sample) -> Sem:
    table = with_auxiliary(table, call.options.aux)
    sample = standardized(raw, table, like=raw) if call.options.std_ov else raw
    data = tuple(GroupData(sample.rows(table, group)) for group in range(1, table.groups + 1))
    return _parameterize(call, raw, make_likelihood(table, sample, data))


def from_summaries(call: Call, statements: Statements, summaries: Mapping[str, Summary]) -> Sem:
    labels, first = tuple(summaries) if len(summaries) > 1 else (), next(iter(summaries.values()))
    outline = outline_model(statements, call.options, labels)
    table = complete_table(outline, first.mean is not None, {})
    if table.meanstructure and first.mean is None:
        raise SemError("This model has a mean structure, so it needs sample_mean= as well.")
    check_names(outline, first.covariance.columns)
    warn_of_tying_labels(outline, table)
    variables, nothing = group_variables(table.blocks), np.zeros(0, dtype=int)
    values = np.empty((0, len(variables)))
    sample = Sample(variables, values, pd.RangeIndex(0), nothing, labels, None, None, nothing > 0)
    data = tuple(
        GroupData(rows := sample.rows(table, group), summary.statistics(rows.variables))
        for group, summary in enumerate(summaries.values(), start=1)
    )
    return _parameterize(call, sample, make_likelihood(table, sample, data))


def with_table(sem: Sem, call: Call, table: Table) -> Sem:
    """Another model, with its `exo` rows filled in, of the same variables and data."""
    return _parameterize(call, sem.raw, sem.likelihood.with_table(table))


def revised(sem: Sem, call: Call) -> Sem:
    """The model of another call, with the same observed variables, on the same rows or summary statistics."""
    if not sem.has_rows:
        return from_summaries(call, parse(call.syntax), summaries_of(sem))
    return from_saved_rows(call, sem.raw, sem.table.meanstructure)


def summaries_of(sem: Sem) -> dict[str, Summary]:
    """The summary statistics of a model that was given no rows."""
    summaries = {}
    for label, data in zip(sem.raw.group_labels or ("1",), sem.observations.groups, strict=True):
        assert data.summary is not None
        names = list(data.rows.variables)
        mean = pd.Series(data.summary.centre, names) if sem.table.meanstructure else None
        summaries[label] = Summary(data.count, pd.DataFrame(data.summary.scatter / data.count, names, names), mean)
    return summaries


def _parameterize(call: Call, raw: Sample, likelihood: Likelihood) -> Sem:
    full = likelihood if any(block.exploratory for block in likelihood.table.blocks) else None
    if full:
        likelihood, options = in_echelon_form(full, call.options, call.priors)
        call = replace(call, options=options)
    if call.options.scale_priors is None:  # the choice is what gets saved, so a fit keeps its priors
        is_always = bool(full) or is_moderate(call.priors) or call.options.standardized_priors
        options = replace(call.options, scale_priors=is_always or bool(odd_variables(likelihood)))
        call = replace(call, options=options, chose_scaling=True)
    coordinates = find_coordinates(likelihood.table, call.priors, call.options.wiggle_sd)
    coordinates = with_exploratory_priors(coordinates, full, call.options.anchors) if full else coordinates
    coordinates, units = with_auxiliary_priors(coordinates, likelihood), find_units(likelihood)
    coordinates = with_starts(coordinates, likelihood, units)
    prior_units, relations = units, Relations()
    if call.default_priors == "scaled":
        coordinates = with_scaled_priors(coordinates, likelihood, units)
    elif call.default_priors != "paper":
        prior_units = standard_units(likelihood, is_moderate(call.priors))
        coordinates, relations = with_standard_priors(coordinates, likelihood, prior_units)
    return Sem(call, raw, likelihood, coordinates, units, prior_units, relations, full)
