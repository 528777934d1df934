"""An SEM and its data as a group of the result, from which it is rebuilt without a model and without pickle."""

import json
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_inla_sem.compat.stacks import InferenceResult, make_result, quick_dataset
from pymc_inla_sem.data.frames import plain_labels
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import as_records, collected_warnings, from_records
from pymc_inla_sem.model.embedded import EmbeddedSem
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.sample.summaries import Summary
from pymc_inla_sem.specification.description import Call, Sem, from_saved_rows, from_summaries
from pymc_inla_sem.syntax.parser import parse
from pymc_inla_sem.table.coordinates.outlines import Outline, outlines
from pymc_inla_sem.table.options import Options

FORMAT_VERSION = 3
_RECENT: OrderedDict[str, Sem] = OrderedDict()  # only saves the time of rebuilding
_MOST_RECENT = 4
# What format 1 does not hold. Options that it lacks take the defaults of `Options`.
_SINCE_FORMAT_1: dict[str, Any] = {"categories": {}, "value_labels": {}, "chose_scaling": False}
_SINCE_FORMAT_2: dict[str, Any] = {"unnormalised": [], "pymc_priors": {}}


def finished(groups: Mapping[str, xr.Dataset]) -> InferenceResult:
    return make_result(groups, xr.Dataset(attrs={"format_version": FORMAT_VERSION}))


def check_format(group: xr.Dataset) -> None:
    if (version := group.attrs.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise SemError(
            f"This fit is saved in format {version}, but this release reads formats up to {FORMAT_VERSION}. "
            "Upgrade pymc_inla_sem."
        )


def sem_group(embedded: EmbeddedSem, siblings: int = 0) -> xr.Dataset:
    """`siblings` is how many other SEMs the same result holds, here and in reading."""
    sem, call = _remember(embedded.sem, siblings), embedded.sem.call
    description = {
        "function": call.function,
        "syntax": call.syntax,
        "options": asdict(call.options),
        "priors": as_saved(call.priors),
        "pymc_priors": {
            str(key): [asdict(outline) for outline in outlines(prior)]
            for key, prior in call.priors.items()
            if not isinstance(prior, str)
        },
        "group_labels": sem.raw.group_labels,
        "categories": dict(sem.raw.categories),
        "value_labels": {name: dict(words) for name, words in sem.raw.value_labels.items()},
        **as_records(call.findings),
        "chose_scaling": call.chose_scaling,
        "index_names": [None if name is None else str(name) for name in sem.raw.index.names],
        "has_means": sem.table.meanstructure,
        "prefix": embedded.prefix,
        "is_pure": embedded.is_pure,
        "can_mirror": embedded.can_mirror,
        "unnormalised": embedded.unnormalised,
        "token": sem.token,
    }
    variables = _row_variables(sem.raw) if sem.has_rows else _summary_variables(sem)
    attrs = {"format_version": FORMAT_VERSION, "description": json.dumps(description)}
    return quick_dataset(variables, {"input_variable": list(sem.raw.variables)}, attrs)


def as_saved(priors: Mapping[str, Any]) -> dict[str, str | None]:
    """The stated priors, with None for one from PyMC."""
    return {str(key): prior if isinstance(prior, str) else None for key, prior in priors.items()}


def _row_variables(sample: Sample) -> dict[str, Any]:
    variables: dict[str, Any] = {"input_values": (("input_row", "input_variable"), sample.values)}
    by_row = {"group": sample.groups, "used": sample.used}
    by_row |= {f"index_{i}": plain_labels(sample.index.get_level_values(i)) for i in range(sample.index.nlevels)}
    design = {"weight": sample.weights, "design_cluster": sample.design_clusters}
    by_row |= {name: values for name, values in design.items() if values is not None}
    if sample.clusters is not None:
        by_row["cluster"] = sample.clusters
        variables["cluster_label"] = ("input_cluster", plain_labels(sample.cluster_labels))
    return variables | {name: ("input_row", values) for name, values in by_row.items()}


def _summary_variables(sem: Sem) -> dict[str, Any]:
    return {
        "moments": (("sample", "moment", "input_variable"), sem.observations.values),
        "rows": ("sample", [data.count for data in sem.observations.groups]),
    }


def read_sem_group(group: xr.Dataset, siblings: int = 0) -> EmbeddedSem:
    check_format(group)
    saved = _SINCE_FORMAT_1 | _SINCE_FORMAT_2 | json.loads(group.attrs["description"])
    if (sem := _RECENT.get(saved["token"])) is None:
        with collected_warnings():  # they were given when the model was first built
            sem = _remember(replace(_rebuild(saved, group), token=saved["token"]), siblings)
    return EmbeddedSem(sem, saved["prefix"], saved["is_pure"], saved["can_mirror"], tuple(saved["unnormalised"]))


def _remember(sem: Sem, siblings: int) -> Sem:
    _RECENT[sem.token] = sem
    if len(_RECENT) > _MOST_RECENT + siblings:
        _RECENT.popitem(last=False)
    return sem


def _rebuild(saved: dict[str, Any], group: xr.Dataset) -> Sem:
    settings: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in saved["options"].items()}
    options, labels = Options(**settings), tuple(saved["group_labels"])
    own = {key: [Outline(**fields) for fields in found] for key, found in saved["pymc_priors"].items()}
    priors = saved["priors"] | own
    call = Call(saved["function"], saved["syntax"], options, priors, from_records(saved), saved["chose_scaling"])
    names = [str(name) for name in group["input_variable"].values]
    if "moments" in group:
        summaries = {}
        for label, count, part in zip(labels or ["1"], group["rows"].values, group["moments"].values, strict=True):
            mean = pd.Series(part[0], names) if saved["has_means"] else None
            summaries[label] = Summary(int(count), pd.DataFrame(part[1:], names, names), mean)
        return from_summaries(call, parse(call.syntax), summaries)

    levels = [pd.Index(group[f"index_{i}"].values, name=name) for i, name in enumerate(saved["index_names"])]
    clustered = "cluster" in group
    sample = Sample(
        tuple(names),
        group["input_values"].values,
        levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels),
        group["group"].values,
        labels,
        group["cluster"].values if clustered else None,
        pd.Index(group["cluster_label"].values, name=call.options.cluster) if clustered else None,
        np.asarray(group["used"].values, dtype=bool),
        {name: tuple(categories) for name, categories in saved["categories"].items()},
        group["weight"].values if "weight" in group else None,
        group["design_cluster"].values if "design_cluster" in group else None,
        saved["value_labels"],
        options.group,
    )
    return from_saved_rows(call, sample, saved["has_means"])
