"""The true value of each parameter of an analysis model, in the scale in which it is fitted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.posterior.rotation import rotated, turn
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.power.counterparts import Counterparts
from pymc_inla_sem.study.power.rescaling import Node, conditions, rescaled
from pymc_inla_sem.study.simulation.population import Population
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.exploratory import factor_sets
from pymc_inla_sem.table.rows import Table
from pymc_inla_sem.table.ties import repeats


@dataclass(frozen=True, eq=False)
class Truth:
    """`values` has the rows and then the definitions. `direction` is the way that the factors of a fit are to point."""

    values: Array
    direction: Array | None
    findings: list[Finding]


def find_truth(population: Population, sem: Sem) -> Truth:
    """`sem` is the analysis, in its reported form, on any sample from the population."""
    table = sem.table
    if (table.groups, table.levels) != (len(population.groups), len(population.groups[0].levels)):
        text = "The analysis has other groups or levels than the population, so true, bias and coverage are NaN."
        return Truth(np.full(len(table.rows) + len(table.definitions), np.nan), None, [note("truth_unknown", text)])
    blocks = {(b.group, b.level): Counterparts(table, b, population.groups[b.group - 1]) for b in table.blocks}
    written = np.array([blocks[row.group, row.level].value(row) for row in table.rows])
    found = rescaled(table, written, _in_own_units(population, sem))
    values, direction = _rotated(sem, found.values, found.guesses)

    unmet = [one.text for rank in conditions(table) for one in rank if one.text and _is_broken(one.form, values)]
    labelled = values.copy()
    for later, first in repeats([row.label or None for row in table.rows]):
        if not np.isclose(values[later], values[first]):  # a label for different values has no true one
            labelled[first] = np.nan
    with np.errstate(all="ignore"):
        everything = np.append(values, table.defined_values(labelled))
    omitted = [text for block in blocks.values() for text in block.omissions()]
    findings = [*_misfit_notes(omitted, found.broken + unmet), *_scale_notes(population, table, written, everything)]
    return Truth(everything, direction, findings)


def _is_broken(form: Affine, values: Array) -> bool:
    return bool(abs(form.at(values)) > 1e-6 * (1e-3 + np.abs(values[list(form.weights)]).sum()))


def _in_own_units(population: Population, sem: Sem) -> set[Node]:
    return {
        (block.group, block.level, name)
        for block in sem.table.blocks
        for name in block.observed
        if name not in (*population.categories, *block.ordinal) and (name in block.fixed or not sem.call.options.std_ov)
    }


def _rotated(sem: Sem, values: Array, guesses: Array) -> tuple[Array, Array | None]:
    """Exploratory factors estimate the rotation of the population's, which is seldom quite the same."""
    if not (rotations := factor_sets(sem.table)):
        return values, guesses
    turning = np.concatenate([one.rows.ravel() for sets in rotations for one in sets])
    found, plain = values.copy(), np.tile(guesses, (2, 1))
    found[turning] = np.nan
    within = [guesses[sets[0].within] for sets in rotations]
    if any(np.linalg.eigvalsh(matrix)[0] < 1e-6 for matrix in within):
        return found, None
    for sets, matrix in zip(rotations, within, strict=True):
        turn(plain, sets, np.linalg.cholesky(matrix)[None])
    direction = rotated(sem, plain, guesses)[0]
    if np.isfinite(values[turning]).all():
        found[turning] = direction[turning]
    return found, direction


def _misfit_notes(omitted: list[str], broken: list[str]) -> Iterator[Finding]:
    parts = [f"leaves out or misplaces {listing(dict.fromkeys(omitted), 4)}"] * bool(omitted)
    parts += [f"assumes {listing(dict.fromkeys(broken), 4)}"] * bool(broken)
    if parts:
        yield note(
            "analysis_misspecified",
            f"The analysis model is not true of the population: it {', and it '.join(parts)}. Bias and coverage "
            "show what that costs, and an interval can exclude 0 because of it.",
        )


def _scale_notes(population: Population, table: Table, written: Array, values: Array) -> Iterator[Finding]:
    free = sorted(table.free_rows.tolist())
    changed = [i for i in free if np.isfinite(values[i]) and not np.isclose(values[i], written[i], 0.005, 0.005)]
    if changed:
        i = min(changed, key=lambda i: table.rows[i].op != "~")
        yield note(
            "truth_rescaled",
            "The column `true` is in the scale of the fit, whose factors or ordinal responses are scaled or rotated "
            f"otherwise than the population's. So {table.rows[i].name} is {values[i]:.3g}, and not {written[i]:.3g}.",
        )
    names = {i: table.rows[i].name for i in free} | dict(
        enumerate((d.name for d in table.definitions), len(table.rows))
    )
    if unknown := [name for i, name in names.items() if np.isnan(values[i])]:
        items = [n for b in table.blocks for n in b.observed if n in population.categories and n not in b.ordinal]
        reason = (
            f"The analysis takes {listing(dict.fromkeys(items), 3)} as continuous: to fit thresholds, pass ordered="
            if items
            else "The population has no such factor, does not settle its scale, or adds a product's moments to them"
        )
        yield note("truth_unknown", f"True, bias and coverage are NaN for {listing(unknown, 4)}. {reason}.")
