"""`pool`: one fit from those of several imputed data sets."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.analysis.fitted import Fitted, read_groups, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult, make_dataset
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import Finding, as_records, note, raise_warnings, warning
from pymc_inla_sem.fit.many import JobResult
from pymc_inla_sem.posterior.alignment import Alignment
from pymc_inla_sem.posterior.joint import flat_draws
from pymc_inla_sem.robust.notes import robust_advice
from pymc_inla_sem.robust.robustness import with_model_points
from pymc_inla_sem.storage.pooled import MARK, UNROTATED, imputation_name, is_pooled
from pymc_inla_sem.storage.saved import as_saved, finished, sem_group
from pymc_inla_sem.storage.stored_method import estimator_name, read_record, with_records
from pymc_inla_sem.table.rows import Table
from pymc_inla_sem.version import __version__

_TOO_NARROW = 0.15  # of Rubin's SD
_DISAGREEMENT = 0.95  # of a parameter's variance that lies between the data sets


@dataclass(frozen=True, eq=False)
class _Draws:
    """Those `kept` of one fit: all rows as fitted and as rotated, and the free rows without sandwich spread."""

    kept: Array
    values: Array
    rotated: Array
    model_points: Array
    is_turned: bool


def pool(fits: Iterable[Any], *, model: Any = None) -> InferenceResult:
    """Make one fit from those of the same model to several imputed data sets.

    The posterior is the mixture of theirs, so its means are those of Rubin's rules, and its SDs tend to his as the data
    sets grow in number. Use 20 or more.

    Parameters
    ----------
    fits : iterable or dict
        Results of `fit_inla_sem` or `pm.sample`, one for each data set; or what `fit_many` returned. Each gives as
        many draws as the smallest has.
    model : sequence of pymc.Model, optional
        For draws from `pm.sample`, the model of each, in the same order.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Each chain of its `posterior` is one data set, so R-hat has no meaning. It gives estimates, standardised values,
        effects, fit indices and reports, and can be saved. The evidence, PPP and DIC are NaN. A function whose result
        belongs to one data set, such as `predict` or `compare`, refuses it. `diagnostics` gives each parameter's
        fraction of missing information.

    Raises
    ------
    SemError
        If the fits differ in their model, options, priors, categories or number of rows.
    """
    parts = _read(fits, model)
    _require_one_model(parts)
    count, first = min(len(part.unaligned[0]) for part in parts), parts[0].embedded
    draws: list[_Draws] = []
    for part in parts:
        draws.append(_oriented(part, count, draws[0] if draws else None))
    posterior = _vectors(first.sem.rotated.table, first.prefix, np.array([own.rotated for own in draws]))
    groups = {"posterior": posterior.assign(_own_variables(parts, draws))}
    if any(part.unaligned[0] is not part.unaligned[1] for part in parts):
        groups = with_model_points(groups, {first.prefix: np.vstack([own.model_points for own in draws])})
    attrs = {MARK: len(parts), "inference_library": "pymc_inla_sem", "inference_library_version": __version__}
    groups["posterior"].attrs |= attrs
    for chain, (part, own) in enumerate(zip(parts, draws, strict=True)):
        groups[imputation_name(chain)] = sem_group(part.embedded, len(parts))
        if first.sem.unanchored:  # each data set may hold exploratory factors in place by other items
            unrotated = _vectors(part.embedded.sem.table, first.prefix, own.values[None]).assign_coords(chain=[chain])
            groups[imputation_name(chain) + UNROTATED] = unrotated.assign_attrs(attrs)
    rubin = _rubin(require_fitted(finished(groups), None, takes_pooled=True))
    findings = [*_findings_of(parts), *raise_warnings(_check_pooling(parts, rubin))]
    samplers = dict.fromkeys(estimator_name(read_record(part.groups, "overall")) for part in parts)
    pooling = {"imputations": len(parts), "draws": count * len(parts), "estimator": " and ".join(samplers)}
    return finished({**groups, "diagnostics": with_records(rubin, pooling=pooling, **as_records(findings))})


def _read(fits: Any, model: Any) -> list[Fitted]:
    if len(given := _listed(fits)) < 2:
        raise SemError("pool() takes a list of at least two fits, one for each imputed data set: pool([a, b, c]).")
    if failed := [place for place, fit in enumerate(given) if isinstance(fit, JobResult) and not fit.ok]:
        raise SemError(
            f"The fits of data sets {listing(failed)} failed, the first with {given[failed[0]].error} "
            "Leaving them out could bias the rest, so mend the cause and fit them again."
        )
    given = [fit.value if isinstance(fit, JobResult) else fit for fit in given]
    if any(is_pooled(read_groups(fit)) for fit in given):
        raise SemError("One of these fits is pooled already. Pool the fits of all the data sets in one call.")
    models = [None] * len(given) if model is None else _listed(model)
    if len(models) != len(given):
        raise SemError(f"model= must be a list of {len(given)} models, one for each fit and in their order.")
    return [require_fitted(fit, own) for fit, own in zip(given, models, strict=True)]


def _listed(given: Any) -> list[Any]:
    """The members of a series, or else the one thing given. A single fit can be iterated too, over its groups."""
    if type(given) is dict:
        return list(given.values())
    return list(given) if isinstance(given, Iterable) and not isinstance(given, Mapping | str) else [given]


def _traits(part: Fitted) -> dict[str, tuple[Any, str]]:
    """What all the fits must share, each with its remedy. Defaults that follow the data may differ."""
    sem, again = part.embedded.sem, "Fit each data set with the same call."
    table, items = sem.rotated.table, sem.coordinates.items
    options = asdict(sem.call.options) | {"anchors": ()} | ({"scale_priors": "auto"} if sem.call.chose_scaling else {})
    stated = [item.prior.text for item in items if item.origin in ("class", "single")]
    return {
        "categories": (dict(sem.raw.categories), "Give the columns as ordered categoricals with the same categories."),
        "groups": (sem.raw.group_labels, "Give their order with group_label=."),
        "parameters": ([(row.key, row.free, row.label, row.exo or row.value) for row in table.rows], again),
        "bounds": ([(row.modifier.lower, row.modifier.upper) for row in table.rows], again),
        "constraints": ([constraint.text for constraint in table.constraints], again),
        "definitions": ([(definition.name, definition.text) for definition in table.definitions], again),
        "options": (options, again),
        "priors": ((stated, as_saved(sem.call.priors), part.embedded.is_pure, part.embedded.prefix), again),
        "number of rows or missing values": (
            (sem.observations.row_count, np.isnan(sem.observations.values).sum()),
            "Imputations complete one sample. To analyse different samples together, use group=.",
        ),
    }


def _require_one_model(parts: Sequence[Fitted]) -> None:
    first = _traits(parts[0])
    for place, part in enumerate(parts[1:], start=1):
        for name, (trait, remedy) in _traits(part).items():
            if trait != first[name][0]:
                raise SemError(f"The fits of data sets 0 and {place} differ in their {name}. {remedy}")


def _oriented(part: Fitted, count: int, first: _Draws | None) -> _Draws:
    """Some of a fit's draws, with each factor pointing as it does in the `first`."""
    table, usual = part.embedded.sem.table, Alignment(part.embedded)
    kept = np.linspace(0, len(part.unaligned[0]), count, endpoint=False).astype(int)
    given, plain = (table.row_values(points[kept]) for points in part.unaligned)
    values = usual.oriented(given)[0]
    if first is not None:
        flips = Alignment(part.embedded, first.values.mean(axis=0)).oriented(values.mean(axis=0)[None])[1]
        for mirror, flip in zip(usual.mirrors, flips, strict=True):
            values[:, mirror.rows] *= flip
    plain = Alignment(part.embedded, values.mean(axis=0)).oriented(plain)[0][:, table.free_rows]
    direction = None if first is None else first.rotated.mean(axis=0)
    rotated = Alignment(part.embedded, direction, "rotated").aligned(values, is_oriented=True)
    return _Draws(kept, values, rotated, plain, not np.array_equal(values, given))


def _vectors(table: Table, prefix: str, values: Array) -> xr.Dataset:
    """As a fit has them. `values` is over data set, draw and row."""
    labels = {kind: [table.rows[i].name for i in rows] for kind, rows in table.free_by_kind.items()}
    vectors = {kind: values[:, :, rows] for kind, rows in table.free_by_kind.items()}
    if table.definitions:
        labels["defined"] = [definition.name for definition in table.definitions]
        vectors["defined"] = np.array([table.defined_values(own) for own in values])
    return make_dataset(
        {prefix + kind: vector for kind, vector in vectors.items()},
        {f"{prefix}{kind}_name": names for kind, names in labels.items()},
        {prefix + kind: [f"{prefix}{kind}_name"] for kind in vectors},
    )


def _own_variables(parts: Sequence[Fitted], draws: Sequence[_Draws]) -> Mapping[Any, Any]:
    """The user's variables that all the fits have. None if signs were turned, since they could depend on those."""
    variables, first = {}, parts[0].groups["posterior"]
    for name in () if any(own.is_turned for own in draws) else map(str, first.data_vars):
        found = [part.groups["posterior"].get(name) for part in parts]
        is_shared = all(own is not None and own.shape[2:] == first[name].shape[2:] for own in found)
        if is_shared and f"{name}_name" not in first[name].dims and not name.endswith("__"):
            variables[name] = np.array([flat_draws(a)[b.kept] for a, b in zip(found, draws, strict=True)])
    coords = {str(dim): first[dim].values for dim in first.dims if dim not in ("chain", "draw")}
    return make_dataset(variables, coords, {name: first[name].dims[2:] for name in variables}).data_vars


def _rubin(pooled: Fitted) -> xr.Dataset:
    names = [pooled.table.rows[i].name for i in pooled.table.free_rows]
    draws = np.array([part.points for part in pooled.imputations])
    within, between = draws.var(axis=1).mean(axis=0), draws.mean(axis=1).var(axis=0, ddof=1) * (1 + 1 / len(draws))
    total = (within + between).clip(1e-300)
    figures = {"sd": draws.std(axis=(0, 1)), "rubin_sd": np.sqrt(total), "fraction_missing": between / total}
    return xr.Dataset({name: ("parameter", figure) for name, figure in figures.items()}, {"parameter": names})


def _check_pooling(parts: Sequence[Fitted], rubin: xr.Dataset) -> Iterator[Finding]:
    names, fractions = rubin["parameter"].values, rubin["fraction_missing"].values
    shortfalls = np.where(fractions > 1e-6, 1 - rubin["sd"].values / rubin["rubin_sd"].values, 0.0)
    priors_differ = any(part.sem.coordinates.prior_texts != parts[0].sem.coordinates.prior_texts for part in parts)
    yield note(
        "pooled",
        f"The draws are pooled over {len(parts)} imputed data sets. The largest fraction of missing information is "
        f"{fractions.max():.2f}, for {names[fractions.argmax()]}, and the SDs are at most {shortfalls.max():.0%} below "
        "those of Rubin's rules."
        + " The default priors follow each data set's units, and those shown are the first's."
        * priors_differ,
    )
    if len(apart := names[fractions > _DISAGREEMENT]):
        yield warning(
            "imputations_disagree",
            f"The fits disagree on {listing(apart)} far more than any of them is unsure. Check that the data sets "
            "complete one sample in the same units, and that each factor points the same way in all the fits.",
        )
    elif len(narrow := names[shortfalls > _TOO_NARROW]):
        yield warning(
            "few_imputations",
            f"With {len(parts)} data sets, the SDs of {listing(narrow)} are up to {shortfalls.max():.0%} below those "
            "of Rubin's rules, so their intervals are too narrow. Impute 20 data sets or more.",
        )


def _findings_of(parts: Sequence[Fitted]) -> Iterator[Finding]:
    """Each kind once. Those of the first model are read from that model."""
    known, found = {finding.code for finding in parts[0].embedded.sem.findings}, dict[str, dict[int, Finding]]()
    for place, part in enumerate(parts):
        for finding in (*part.findings, *robust_advice(read_record(part.groups, "overall") or {})):
            if finding.code not in known:
                kind = finding.text if finding.code == "older_release" else finding.code
                found.setdefault(kind, {}).setdefault(place, finding)
    for by_place in found.values():
        place, finding = next(iter(by_place.items()))
        yield finding.after(f"In {len(by_place)} of the {len(parts)} data sets, as in number {place}: ")
