"""lavaan's options: their names, their checks, and what `sem`, `growth` and `lavaan` make of those left out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.table.rotations import Rotation, read_rotation, rotation_arguments, rotation_method

EQUALITY_CLASSES = (
    "loadings",
    "intercepts",
    "thresholds",
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
)
_AUTOMATIC = dict.fromkeys(("auto_fix_first", "auto_fix_single", "auto_var", "auto_cov_lv_x", "auto_cov_y"), True)
_PRESETS: dict[str, dict[str, Any]] = {
    "sem": {**_AUTOMATIC, "int_ov_free": True},
    "cfa": {**_AUTOMATIC, "int_ov_free": True},
    "growth": {**_AUTOMATIC, "int_lv_free": True, "meanstructure": True},
    "lavaan": {},
}
_MISSING = {"listwise": "listwise"} | {name + x: "ml" + x for name in ("ml", "fiml", "direct") for x in ("", ".x")}
_ROTATING = ("rotation", "rotation_args", "orthogonal_efa", "auto_efa")
_ON_COMPOSITES = ("composite.loadings", "composite.weights")  # which no model here has


@dataclass(frozen=True)
class Options:
    """The options that shape the parameter table. `None` means that the model decides."""

    meanstructure: bool | None = None
    fixed_x: bool | None = None
    std_lv: bool = False
    std_ov: bool = False
    orthogonal: bool = False
    orthogonal_x: bool = False
    orthogonal_y: bool = False
    effect_coding: tuple[str, ...] = ()
    int_ov_free: bool = False
    int_lv_free: bool = False
    auto_fix_first: bool = False
    auto_fix_single: bool = False
    auto_var: bool = False
    auto_cov_lv_x: bool = False
    auto_cov_y: bool = False
    group: str | None = None
    group_label: tuple[str, ...] = ()
    group_equal: tuple[str, ...] = ()
    group_partial: tuple[str, ...] = ()
    wiggle: tuple[str, ...] = ()
    wiggle_sd: float = 0.1
    cluster: str | None = None
    missing: str = "listwise"
    ordered: tuple[str, ...] | bool = ()  # True stands for all outcomes; once the data are seen, every ordinal name
    robust: bool = False  # the draws get sandwich spread
    sampling_weights: str | None = None
    sampling_weights_normalization: str = "group"
    scale_priors: bool | None = False  # None stands for "auto" until the data are seen
    standardized_priors: bool = False  # defaults are stated for standardised values; no fit of format 1 or 2 has it
    aux: tuple[str, ...] = ()
    rotation: str = "geomin"
    rotation_args: str = "{}"  # as JSON
    anchors: tuple[str, ...] = ()  # the items that hold the exploratory factors in place; chosen from the data

    @property
    def wanted_rotation(self) -> Rotation:
        return read_rotation(self.rotation, self.rotation_args)


def resolve_options(function: str, given: Mapping[str, Any], is_exploratory: bool = False) -> Options:
    """Check the values of options that are fields of `Options`, and fill in the defaults of `function`."""
    types = {field.name: field.type for field in fields(Options)}
    checked = {name: _checked(name, value, types[name]) for name, value in given.items() if name not in _ROTATING}
    checked |= _rotation_options(given) if is_exploratory else {}
    if checked.get("aux") and checked.setdefault("missing", "ml") == "listwise":
        raise SemError("aux= informs the missing values, but missing='listwise' drops their rows. Pass missing='ml'.")
    options = Options(**{"scale_priors": None, **_PRESETS[function], **checked})
    if options.int_lv_free and not options.int_ov_free and options.meanstructure is None:
        options = replace(options, meanstructure=True)  # or the free latent means would never enter the model
    if "wiggle_sd" in given and not options.wiggle:
        raise SemError("wiggle_sd= has no effect without wiggle=. Name what may differ, as in wiggle='loadings'.")
    if options.std_lv and "loadings" in options.effect_coding:
        raise SemError("std_lv and effect_coding both set the scale of the factors. Choose one.")
    return options


def _rotation_options(given: Mapping[str, Any]) -> dict[str, str]:
    """As in lavaan, they have no bearing on a model without exploratory factors."""
    if given.get("auto_efa") is False:
        raise SemError("auto_efa=False would leave the exploratory factors unidentified. Leave it out.")
    method = rotation_method(given.get("rotation", "geomin"))
    orthogonal = any(_checked(name, given.get(name, False), bool) for name in ("orthogonal", "orthogonal_efa"))
    return {"rotation": method, "rotation_args": rotation_arguments(method, given.get("rotation_args", {}), orthogonal)}


def _checked(name: str, value: Any, kind: Any) -> Any:
    if name == "missing":
        require_choice(name, value.lower() if isinstance(value, str) else value, _MISSING)
        return _MISSING[value.lower()]
    if name == "sampling_weights_normalization":
        require_choice(name, value, ("group", "total", "none"))
        return "group" if value == "group" else "total"  # the overall size of the weights plays no part
    if name == "wiggle_sd":
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise SemError(f"wiggle_sd must be a positive number, not {value!r}.")
        return float(value)
    if name == "scale_priors" and not isinstance(value, bool | np.bool_):
        if not (isinstance(value, str) and value == "auto"):
            raise SemError(f"scale_priors must be 'auto', True or False, not {value!r}.")
        return None
    if name == "effect_coding" and isinstance(value, bool):
        return ("loadings", "intercepts") if value else ()
    if name == "ordered":
        return (bool(value) or ()) if isinstance(value, bool | np.bool_) else _names(name, value)
    if kind == tuple[str, ...]:
        return _names(name, value)
    if name in ("group", "cluster", "sampling_weights"):
        if not isinstance(value, str):
            raise SemError(f"{name} must be the name of one column of the data, not {value!r}.")
        return value
    if not isinstance(value, bool | np.bool_):
        raise SemError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _names(option: str, value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    names = tuple(label_text(name) for name in (value if several else [value]))
    names = tuple(dict.fromkeys(names)) if option == "aux" else names
    if option != "group_label":  # R's way to say "none" is an empty text
        names = tuple(name for name in names if name)
    if option == "group_equal":
        names = EQUALITY_CLASSES if "all" in names else tuple(n for n in names if n not in ("none", *_ON_COMPOSITES))
    if option in ("group_equal", "wiggle"):
        names = tuple(dotted if (dotted := n.replace("_", ".")) in EQUALITY_CLASSES else n for n in names)
    choices = {"group_equal": EQUALITY_CLASSES, "effect_coding": ("loadings", "intercepts")}
    for name in names if option in choices else ():
        require_choice(option, name, choices[option])
    return names


def label_text(label: object) -> str:
    """A group or cluster label as text. A hole in a column turns 2 into 2.0, which is still group "2"."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
