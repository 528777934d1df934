"""Which rows the likelihood uses and with what weight, and telling the user what was left out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.data.frames import column, numeric_column
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import warn
from pymc_inla_sem.sample.categories import occurring
from pymc_inla_sem.sample.imputations import warn_of_stacked_imputations
from pymc_inla_sem.sample.labels import factorized
from pymc_inla_sem.sample.rows import Sample
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.rows import Table

_NEGATIVE_CODES, _HIGH_CODES = (-9, -99, -999, -9999), (99, 999, 9999, 99999)
_FAR_ABOVE = 5  # times the next value


def select_rows(sample: Sample, frame: pd.DataFrame, table: Table, options: Options) -> Sample:
    """Apply `missing=` and the survey's design. The categories that remain are those of the used rows."""
    if options.cluster is not None and table.levels == 1:
        clusters = factorized(frame, options.cluster)[0]
        sample = replace(sample, design_clusters=clusters, used=sample.used & (clusters >= 0))
    has_data, is_complete = _holes(sample, table, options)
    used = has_data & is_complete
    weights = None if options.sampling_weights is None else _weights(frame, options.sampling_weights, used)
    if weights is not None:
        used = weights > 0
        weights = _normalized(weights, sample, options)
    if sample.design_clusters is not None and len(np.unique(sample.design_clusters[used])) < 2:
        raise SemError(f"All rows are in one cluster of {options.cluster!r}. Name a column that has many clusters.")
    _report_losses(sample, has_data, is_complete, used, options)
    for name in filter(None, (options.cluster, options.sampling_weights)):
        _warn_of_codes(name, column(frame, name)[used])
    for name in filter(None, (options.group, options.cluster)):
        _warn_of_rounded_labels(name, column(frame, name))
    if options.sampling_weights is None and (name := frame.attrs.get("weight_variable")):
        warn(
            "file_is_weighted",
            f"The SPSS file is weighted by {name!r}, but the model counts each row once. For survey weights, pass "
            f"sampling_weights={name!r}. If they are counts, repeat each row so many times. To fit without them, or "
            "after repeating the rows, delete attrs['weight_variable'] of the frame that read_data() gives.",
        )
    sample = replace(sample, used=used, weights=weights)
    warn_of_stacked_imputations(sample, frame, options)
    codes = {name: sample.values[used, sample.variables.index(name)] for name in sample.categories}
    return sample.with_categories({name: occurring(name, codes[name], sample.categories[name]) for name in codes})


def _warn_of_rounded_labels(name: str, cells: pd.Series) -> None:
    values = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind == "f" else np.zeros(0)
    if (np.abs(values) > 2.0 ** (24 if getattr(cells.dtype, "itemsize", 8) == 4 else 53)).any():
        warn(
            "rounded_labels",
            f"The labels in {name!r} are floating-point numbers with more digits than those can hold, so different "
            "labels may have become one. Read that column as text, or pass the file's path as the data.",
        )


def _warn_of_codes(name: str, cells: pd.Series) -> None:
    """Identifiers and weights have gaps and long tails, so only the customary codes for missing data are suspect."""
    if cells.dtype.kind not in "iuf" or len(values := np.unique(cells.to_numpy(float))) < 3:
        return
    codes = [values[0]] if values[0] in _NEGATIVE_CODES and values[1] >= 0 else []
    codes += [values[-1]] if values[-1] in _HIGH_CODES and values[-1] > _FAR_ABOVE * values[-2] else []
    if codes:
        warn(
            "missing_codes",
            f"The column {name!r} holds {listing(f'{code:g}' for code in codes)}, which looks like a code for missing "
            "data but is used as it stands. If it is one, fill in the real values or drop those rows.",
        )


def _holes(sample: Sample, table: Table, options: Options) -> tuple[Array, Array]:
    """Of the rows that have a place: which have any value, and which have all that `missing=` requires."""
    has_data, is_complete = np.zeros_like(sample.used), np.zeros_like(sample.used)
    for group in range(1, table.groups + 1):
        rows = sample.rows(table, group)
        required = (options.missing == "listwise") | (options.missing == "ml") & rows.is_fixed
        has_data[rows.positions] = rows.observed[:, : len(rows.blocks[0].observed)].any(axis=1)
        is_complete[rows.positions] = (rows.observed | ~required).all(axis=1)
        if not (has_data[rows.positions] & is_complete[rows.positions]).any():
            empty = [name for name, seen in zip(rows.variables, rows.observed.T, strict=True) if not seen.any()]
            cause = f"{listing(empty)} has no values" if empty else "every row has a hole: pass missing='ml'"
            cause = cause if len(rows.positions) or not options.cluster else f"{options.cluster!r} has no labels"
            raise SemError(f"No row can be used{sample.in_group(group)}, because {cause}.")
    return has_data, is_complete


def _weights(frame: pd.DataFrame, name: str, used: Array) -> Array:
    weights = np.where(used, numeric_column(frame, name), 0.0)
    if (faulty := ~(weights >= 0)).any():
        row = np.argmax(faulty)
        raise SemError(
            f"The sampling weight {name!r} is {'missing' if np.isnan(weights[row]) else 'negative'} in row "
            f"{frame.index[row]}. Give every row a positive weight, or 0 to leave it out."
        )
    return weights


def _normalized(weights: Array, sample: Sample, options: Options) -> Array:
    """As in lavaan, the weights add up to the number of rows: in each group, or else in all together."""
    groups = np.maximum(sample.groups, 0)
    counts, sums = np.bincount(groups, weights > 0), np.bincount(groups, weights)
    if not counts.all():
        where = sample.in_group(int(np.argmin(counts)) + 1)
        raise SemError(f"All sampling weights in {options.sampling_weights!r} are 0{where}, so no row can be used.")
    by_group = options.sampling_weights_normalization == "group"
    return np.asarray(weights * ((counts / sums)[groups] if by_group else counts.sum() / sums.sum()))


def _report_losses(sample: Sample, has_data: Array, is_complete: Array, used: Array, options: Options) -> None:
    """One warning, whose total is the report's count of rows left out."""
    unchosen = (sample.groups < 0) & bool(options.group_label)
    is_empty = np.isnan(sample.values).all(axis=1) | (sample.used & ~has_data)
    columns = " or ".join(repr(name) for name in (options.group, options.cluster) if name)
    holes = (
        ("have missing values", "This is listwise deletion. Pass missing='ml' to keep such rows.")
        if options.missing == "listwise"
        else ("miss a fixed covariate", "Pass missing='ml.x' or fixed_x=False to keep such rows.")
    )
    reasons = [
        (has_data & ~is_complete, *holes),
        (~sample.used & ~unchosen & ~is_empty, f"have no label in {columns}", "Fill in the labels to keep such rows."),
        (is_empty & ~unchosen, "are empty on the model's variables", ""),
        (has_data & is_complete & ~used, "have a weight of 0", ""),
        (unchosen, "are in no group of group_label", ""),
    ]
    found = [(np.count_nonzero(rows), fault, remedy) for rows, fault, remedy in reasons if rows.any()]
    # The user asked for the last two losses, and whoever keeps rows with holes loses nothing with an empty one.
    if not any(rows.any() for rows, _, _ in reasons[: 2 + (options.missing == "listwise")]):
        return
    detail = f"{found[0][1]} and were dropped"
    if len(found) > 1:
        detail = "were dropped: " + ", ".join(f"{count} {fault}" for count, fault, _ in found)
    remedies = (remedy for _, _, remedy in found if remedy)
    warn("rows_dropped", " ".join([f"{np.count_nonzero(~used)} of {len(used)} rows {detail}.", *remedies]))
