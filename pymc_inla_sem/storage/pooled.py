"""The groups of a pooled fit. Each chain holds the draws of one imputed data set, whose SEM has a group of its own."""

from collections.abc import Mapping

import xarray as xr

from pymc_inla_sem.errors import SemError

MARK = "imputations"  # an attribute of `posterior`: how many were pooled
UNROTATED = "_unrotated"  # ends the name of a group with one data set's exploratory factors as they were fitted


def is_pooled(groups: Mapping[str, xr.Dataset]) -> bool:
    return MARK in groups["posterior"].attrs


def refuse_pooled(groups: Mapping[str, xr.Dataset], purpose: str = "This function") -> None:
    if is_pooled(groups):
        raise SemError(
            f"{purpose} cannot use a pooled fit: its result belongs to one data set, and would take the imputed "
            "values as observed. Call it on each of the fits that you pooled, and see whether they agree; or fit "
            'the incomplete data with missing="ml".'
        )


def imputation_name(chain: int) -> str:
    return f"imputation_{chain}"


def imputation_groups(groups: Mapping[str, xr.Dataset]) -> list[dict[str, xr.Dataset]]:
    """For each data set, the groups that its own fit would have."""
    chains = groups["posterior"]["chain"].values
    if any(imputation_name(chain) not in groups for chain in chains):
        raise SemError("This pooled fit has lost the groups that hold its data sets. Pass the whole result of pool().")
    return [_groups_of(groups, chain) for chain in chains]


def _groups_of(groups: Mapping[str, xr.Dataset], chain: int) -> dict[str, xr.Dataset]:
    own = {name: groups[name].sel(chain=[chain]) for name in ("posterior", "model_based") if name in groups}
    if (unrotated := groups.get(imputation_name(chain) + UNROTATED)) is not None:
        own["posterior"] = unrotated.sel(draw=own["posterior"]["draw"])
    return own | {"sem": groups[imputation_name(chain)]}
