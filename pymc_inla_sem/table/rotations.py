"""lavaan's `rotation=` and `rotation_args=`: which simple structure exploratory factors are turned to."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_inla_sem.errors import SemError, require_choice, suggestion

_ORTHOGONAL = ("varimax", "quartimax", "orthomax", "none")
_CRAWFORD_FERGUSON = ("cf", "cf-quartimax", "cf-varimax", "cf-equamax", "cf-parsimax", "cf-facparsim")
_OTHERS = ("geomin", "oblimin", "quartimin", "promax", "target", "bigeomin", "biquartimin")
METHODS = _OTHERS + _ORTHOGONAL + _CRAWFORD_FERGUSON
_SPELLINGS = {name.replace("-", ""): name for name in METHODS} | {"crawfordferguson": "cf"}
_SPELLINGS |= dict.fromkeys(("pst", "targetstrict"), "target")
_ONLY_FOR = {
    "geomin_epsilon": ("geomin", "bigeomin"),
    "oblimin_gamma": ("oblimin",),
    "orthomax_gamma": ("orthomax",),
    "cf_gamma": ("cf",),
    "promax_kappa": ("promax",),
    "target": ("target",),
}
_OF_THE_SEARCH = ("algorithm", "gpa_tol", "tol", "max_iter", "warn", "verbose", "jac_init_rot", "keep_rep")
_RANGES = {"geomin_epsilon": (1e-8, 1), "promax_kappa": (1, 10), "rstarts": (0, 1000), "cf_gamma": (0, 1)}
_CHOICES: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("orthogonal", "std_ov"), (False, True)),
    "row_weights": ("default", "none", "kaiser"),
    "reflect": (True,),
    "order_lv_by": ("index", "sumofsquares"),
}


@dataclass(frozen=True)
class Rotation:
    """The fields have lavaan's names and defaults. In `target`, None marks a free cell."""

    method: str = "geomin"
    orthogonal: bool = False
    row_weights: str = "none"
    std_ov: bool = True
    geomin_epsilon: float = 0.001
    oblimin_gamma: float = 0.0
    orthomax_gamma: float = 1.0
    cf_gamma: float = 0.0
    promax_kappa: float = 4.0
    target: tuple[tuple[float | None, ...], ...] = ()
    rstarts: int = 30
    order_lv_by: str = "index"

    @property
    def title(self) -> str:
        kind = "orthogonal" if self.orthogonal else "oblique"
        return "principal axes" if self.method == "none" else f"{self.method} ({kind})"


def read_rotation(method: str, arguments: str) -> Rotation:
    """From the two options as they are stored: `arguments` is the JSON that `rotation_arguments` gave."""
    given = json.loads(arguments)
    found = Rotation(method, **{**given, "target": tuple(map(tuple, given.get("target", ())))})
    weights = given.get("row_weights", "kaiser" if method in ("varimax", "promax") else "none")
    return replace(found, orthogonal=found.orthogonal or method in _ORTHOGONAL, row_weights=weights)


def rotation_method(written: Any) -> str:
    bare = "".join(filter(str.isalpha, written.lower())) if isinstance(written, str) else None
    require_choice("rotation", _SPELLINGS.get(bare or "", written), METHODS)
    return _SPELLINGS[bare or ""]


def rotation_arguments(method: str, written: Any, orthogonal: bool) -> str:
    """Checked, and in one spelling. `orthogonal` says that another option has asked for uncorrelated factors."""
    if not isinstance(written, Mapping):
        raise SemError(f"rotation_args must be a dict, such as {{'orthogonal': True}}, not {written!r}.")
    given = {str(name).replace(".", "_"): value for name, value in written.items()}
    given = {name: value for name, value in given.items() if name not in _OF_THE_SEARCH}
    if method == "target" or "target" in given:
        given["target"] = _target(given.get("target"), given.pop("target_mask", None))
    for name, value in given.items():
        _check_argument(method, name, value)
    given = {name: value for name, value in given.items() if name != "reflect" and value != "default"}
    given |= {"orthogonal": True} if orthogonal else {}
    if given.get("orthogonal") is (method == "promax") and method in ("promax", *_ORTHOGONAL):
        kind = "oblique" if method == "promax" else "orthogonal"
        raise SemError(f"rotation={method!r} is always {kind}. Leave out orthogonal=, or choose 'cf-varimax'.")
    return json.dumps(given, sort_keys=True, default=lambda number: number.item())


def _check_argument(method: str, name: str, value: Any) -> None:
    known = [*(field.name for field in fields(Rotation)[1:]), "reflect", "target_mask"]
    if name not in known:
        raise SemError(f"rotation_args has no entry {name!r}.{suggestion(name, known)} It takes {', '.join(known)}.")
    if method not in _ONLY_FOR.get(name, METHODS) or name == "target_mask":
        wanted = _ONLY_FOR.get(name, ("target",))[0]
        raise SemError(f"{name} in rotation_args has no effect on {method!r}. Pass rotation={wanted!r}, or remove it.")
    if name in _CHOICES:
        require_choice(f"{name} in rotation_args", value, _CHOICES[name])
    elif name != "target":
        low, high = _RANGES.get(name, (-10, 10))
        if not (isinstance(value, Real) and low <= float(value) <= high):
            raise SemError(f"{name} in rotation_args must be a number from {low:g} to {high:g}, not {value!r}.")


def _target(target: Any, mask: Any) -> list[list[float | None]]:
    try:
        cells = np.array(target, dtype=float)
        cells = cells if mask is None else np.where(np.array(mask, dtype=float) == 0, np.nan, cells)
    except (TypeError, ValueError):
        cells = np.zeros(0)
    if cells.ndim != 2 or np.isinf(cells).any() or np.isnan(cells).all():
        raise SemError(
            "A target rotation needs rotation_args={'target': matrix}, with a row for each item and a column for each "
            "factor. Write 0 where a loading should be small, and None or NaN where it is free."
        )
    return [[None if np.isnan(cell) else float(cell) for cell in cells[i]] for i in range(len(cells))]
