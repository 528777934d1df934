"""`sample_cov`, `sample_mean` and `sample_nobs` as sufficient statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.sample.matrices import checked_covariance
from pymc_inla_sem.sample.statistics import RowStatistics
from pymc_inla_sem.table.options import label_text

SUMMARY_OPTIONS = ("sample_cov", "sample_mean", "sample_nobs", "sample_cov_rescale")


@dataclass(frozen=True, eq=False)
class Summary:
    """One group's moments, with divisor N. `mean` is None if it was not given."""

    count: int
    covariance: pd.DataFrame
    mean: pd.Series | None

    def statistics(self, variables: Sequence[str]) -> RowStatistics:
        for name in (name for name in variables if name not in self.covariance.columns):
            raise SemError(f"sample_cov has no variable {name!r}.{suggestion(name, self.covariance.columns)}")
        part = self.covariance.loc[list(variables), list(variables)].to_numpy()
        covariance = checked_covariance(part, "sample_cov", is_definite=True)
        mean = np.zeros(len(variables)) if self.mean is None else self.mean.reindex(variables).to_numpy()
        if not np.isfinite(mean).all():
            raise SemError(f"sample_mean has no number for {listing(np.array(variables)[~np.isfinite(mean)])}.")
        return RowStatistics(self.count, mean, self.count * covariance)


def read_summaries(given: Mapping[str, Any]) -> dict[str, Summary]:
    """The summary of each group by its label. A list gives groups "1", "2" and so on; a dict names them."""
    if given.get("sample_cov") is None or given.get("sample_nobs") is None:
        raise SemError("Summary statistics need both sample_cov= and sample_nobs=. Otherwise pass the data.")
    covariances, counts, means = given["sample_cov"], given["sample_nobs"], given.get("sample_mean")
    if isinstance(covariances, Mapping):
        labels = [label_text(label) for label in covariances]
    elif isinstance(covariances, list | tuple) and covariances:
        labels = [str(number + 1) for number in range(len(covariances))]
    else:
        labels, covariances, counts, means = ["1"], [covariances], np.ravel(counts), [means]
    parts = [
        _by_group(name, value, labels)
        for name, value in (("sample_cov", covariances), ("sample_nobs", counts), ("sample_mean", means))
    ]
    if len({mean is None for mean in parts[2]}) > 1:
        raise SemError("sample_mean must be given for all groups or for none.")
    rescale = given.get("sample_cov_rescale") in (None, True)
    return {label: _summary(*group, rescale) for label, *group in zip(labels, *parts, strict=True)}  # type: ignore[call-arg]


def with_group_labels(summaries: dict[str, Summary], labels: Sequence[str], are_named: bool) -> dict[str, Summary]:
    """`group_label` orders or selects groups that have names, and names those of a list."""
    if len(set(labels)) < len(labels):
        raise SemError("group_label names a group twice. Name each once.")
    if not labels:
        return summaries
    if are_named and set(labels) <= summaries.keys():
        return {label: summaries[label] for label in labels}
    if not are_named and len(labels) == len(summaries):
        return dict(zip(labels, summaries.values(), strict=True))
    need = f"choose among the keys of sample_cov ({listing(summaries)})" if are_named else "name each matrix"
    raise SemError(f"group_label must {need}, but it has {listing(labels)}.")


def _by_group(option: str, value: Any, labels: list[str]) -> list[Any]:
    if value is None:
        return [None] * len(labels)
    if isinstance(value, Mapping | pd.Series):
        named = {label_text(label): entry for label, entry in value.items()}
        if named.keys() == set(labels):
            return [named[label] for label in labels]
    elif isinstance(value, list | tuple | np.ndarray) and len(value) == len(labels):
        return list(value)
    raise SemError(f"{option} needs one entry for each group of sample_cov ({listing(labels)}).")


def _summary(covariance: Any, count: Any, mean: Any, rescale: bool) -> Summary:
    is_frame = isinstance(covariance, pd.DataFrame) and covariance.shape[0] == covariance.shape[1]
    if not is_frame or not covariance.columns.is_unique:
        raise SemError(
            "sample_cov must be a square pandas DataFrame with the variables' names, "
            "such as data.cov() or covariance_matrix() gives."
        )
    if not (isinstance(count, Real) and float(count).is_integer() and float(count) > 1):
        raise SemError(f"sample_nobs must be a whole number above 1, not {count!r}.")
    if set(covariance.index) != set(covariance.columns):
        covariance = covariance.set_axis(covariance.columns)
    try:
        if mean is not None:
            mean = pd.Series(mean, None if isinstance(mean, Mapping | pd.Series) else covariance.columns, float)
        # As in lavaan, the matrix is taken to have divisor N - 1.
        return Summary(int(count), covariance.astype(float) * (1 - rescale / float(count)), mean)  # type: ignore[call-overload]
    except (ValueError, TypeError) as error:
        raise SemError(f"sample_cov and sample_mean must be numbers, one mean for each variable ({error}).") from None
