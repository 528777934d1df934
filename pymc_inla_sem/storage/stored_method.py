"""The approximation and its diagnostics as groups of the result, and back."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from pymc_inla_sem.compat.stacks import quick_dataset
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.findings import Finding, as_records, from_records
from pymc_inla_sem.inference.approximation import Approximation
from pymc_inla_sem.inference.copula import Copula, restore_copula
from pymc_inla_sem.inference.discrepancy import STATISTICS
from pymc_inla_sem.inference.mode import Laplace
from pymc_inla_sem.inference.sampling import Sampled
from pymc_inla_sem.inference.skew_normal import SkewNormal
from pymc_inla_sem.storage.pooled import refuse_pooled
from pymc_inla_sem.storage.saved import FORMAT_VERSION, check_format


def approximation_groups(found: Approximation, names: list[str]) -> dict[str, xr.Dataset]:
    """`fit` has pymc-extras' names. Both groups are on the unconstrained scale."""
    laplace, marginals, square = found.laplace, found.copula.marginals, ("rows", "columns")
    fit = quick_dataset(
        {
            "mean_vector": ("rows", laplace.mode),
            "covariance_matrix": (square, laplace.covariance),
            "gradient": ("rows", laplace.gradient),
            "vb_shift": ("rows", found.shift.delta),
            "copula_correlation": (square, found.copula.correlation),
        },
        {"rows": names, "columns": names},
        {"format_version": FORMAT_VERSION, "log_density": laplace.value, "method": json.dumps(asdict(found.method))},
    )
    each = {**vars(marginals), "nmad": found.nmad, "tilt": found.tilts}
    scans = {name: ("parameter", values) for name, values in each.items()}
    coords = {"parameter": names, "scan": found.method.grid}
    return {"fit": fit, "marginals": quick_dataset({**scans, "profile": (tuple(coords), found.profiles)}, coords)}


def diagnostics_group(sampled: Sampled, names: list[str], records: Mapping[str, Any]) -> xr.Dataset:
    shape, dims = (len(STATISTICS), len(names)), ("statistic", "quantity")
    unknown = np.full(shape, np.nan)
    gaps, errors = (unknown, unknown) if sampled.errors is None else (sampled.errors.gaps, sampled.errors.errors)
    group = quick_dataset(
        {
            "moved": (dims, np.zeros(shape) if sampled.moved is None else -sampled.moved.gaps),
            "error": (dims, gaps),
            "error_se": (dims, errors),
            "flagged": ("quantity", np.isin(np.arange(len(names)), sampled.suspects)),
        },
        {"statistic": list(STATISTICS), "quantity": names},
    )
    return with_records(group, **records)


def require_approximation(groups: Mapping[str, xr.Dataset], purpose: str) -> None:
    refuse_pooled(groups, purpose)
    if not {"fit", "marginals", "diagnostics"} <= groups.keys():
        raise SemError(f"{purpose} needs a result of fit_inla_sem(), which holds the approximation; this one does not.")
    check_format(groups["fit"])


def read_record(groups: Mapping[str, xr.Dataset], name: str) -> Any:
    """A record such as `overall` or `seconds`; None for draws from another sampler."""
    if "diagnostics" not in groups or name not in groups["diagnostics"].attrs:
        return None
    return json.loads(groups["diagnostics"].attrs[name])


def estimator_name(overall: Mapping[str, Any] | None) -> str:
    return ("INLA + HMC" if overall["refined"] else "INLA") if overall else "MCMC"


def read_findings(groups: Mapping[str, xr.Dataset]) -> tuple[Finding, ...]:
    """Those of the fit itself; none for draws from another sampler."""
    return from_records({name: read_record(groups, name) or () for name in as_records(())})


def read_marginals(groups: Mapping[str, xr.Dataset]) -> SkewNormal:
    return SkewNormal(*(groups["marginals"][name].values for name in ("location", "scale", "shape")))


def read_copula(groups: Mapping[str, xr.Dataset]) -> tuple[Laplace, Copula]:
    fit, overall = groups["fit"], read_record(groups, "overall")
    precision = np.linalg.inv(fit["covariance_matrix"].values)
    found = fit["mean_vector"].values, float(fit.attrs["log_density"]), fit["gradient"].values, precision
    laplace = Laplace(*found, overall["iterations"], overall["converged"])
    return laplace, restore_copula(read_marginals(groups), fit["copula_correlation"].values)


def with_records(diagnostics: xr.Dataset, **records: Any) -> xr.Dataset:
    """They are kept as JSON, since netCDF attributes cannot nest."""
    return diagnostics.assign_attrs({name: json.dumps(record) for name, record in records.items()})
