"""What a PyMC variable's graph tells of its law: its family, its support, and whether it is normalised."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import CustomDistRV, MeasurableOp, default_transform
from pymc_inla_sem.table.coordinates.outlines import Outline, outlines

# The family and arguments of a prior string, by the name and inputs of PyMC's Op. A half is told by its support.
_AS_STRINGS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "normal": lambda mean, sd: ("normal", mean, sd),
    "t": lambda df, centre, scale: ("student_t", df, centre, scale),
    "cauchy": lambda centre, scale: ("cauchy", centre, scale),
    "gamma": lambda shape, scale: ("gamma", shape, 1 / scale),
    "invgamma": lambda shape, scale: ("inv_gamma", shape, scale),
    "lognormal": lambda mean, sd: ("lognormal", mean, sd),
    "exponential": lambda scale: ("exponential", 1 / scale),
    "halfnormal": lambda zero, sd: ("half_normal", sd),
    "halfcauchy": lambda scale: ("cauchy", 0.0, scale),
    "halfstudentt": lambda df, scale: ("student_t", df, 0.0, scale),
    "beta": lambda a, b: ("beta", a, b),
    "uniform": lambda lower, upper: ("uniform", lower, upper),
}
_SYMMETRIC = ("normal", "laplace", "cauchy", "t", "logistic")  # their last two arguments are a location and a scale
_FLAT = ("flat", "half_flat")
_RANGES = {"log": (0.0, np.inf), "log_exp_m1": (0.0, np.inf), "logodds": (0.0, 1.0), "simplex": (0.0, 1.0)}
_DRAWS = 200
_known: WeakKeyDictionary[Any, list[Outline]] = WeakKeyDictionary()


def is_random(variable: Any) -> bool:
    return isinstance(variable, pt.TensorVariable) and isinstance(getattr(variable.owner, "op", None), MeasurableOp)


def constant(value: Any) -> Array | None:
    """None if it is learnt, or can be changed as `pm.Data` can."""
    value = pt.as_tensor(value)
    if not all(isinstance(root, Constant) for root in graph_inputs([value])):
        return None
    return np.asarray(value.data if value.owner is None else value.eval(mode="FAST_COMPILE"), dtype=float)


def family(variable: Any) -> tuple[str, Sequence[Any]]:
    """The name of the Op and its arguments, before any truncation. Its inputs start with a generator and a size."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if (name := getattr(op, "name", None) or "") == "truncated_normal" or hasattr(op, "base_rv_op"):
        return (op.base_rv_op.name or "") if hasattr(op, "base_rv_op") else "normal", inputs[2:-2]
    return name, inputs[2:]


def location_place(variable: Any) -> int | None:
    """Where a location stands among the inputs, with its scale after it. A lognormal's are of the logarithm."""
    name, arguments = family(variable)
    return len(arguments) if name in (*_SYMMETRIC, "lognormal") else None


def transform_range(transform: Any, variable: Any) -> tuple[Any, Any]:
    """The ends that a transform keeps each element between. They may be learnt."""
    if not hasattr(transform, "args_fn"):
        return _RANGES.get(getattr(transform, "name", ""), (-np.inf, np.inf))
    lower, upper = transform.args_fn(*variable.owner.inputs)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def support(variable: Any) -> list[Array | None]:
    """The two ends, or None for one that is learnt."""
    transform = default_transform(variable) if is_random(variable) else None
    return [constant(end) for end in transform_range(transform, variable)]


def length(vector: Any) -> int:
    return int(vector.type.shape[0] or vector.shape[0].eval(mode="FAST_COMPILE"))


@outlines.register(pt.TensorVariable)
def _outlines(source: Any) -> list[Outline]:
    if source.ndim > 1 or not source.dtype.startswith("float"):
        return [Outline()]  # the builder refuses it
    if source not in _known:
        _known[source] = _find_outlines(source)
    return _known[source]


def _find_outlines(source: Any) -> list[Outline]:
    count, is_distribution = length(source) if source.ndim else 1, is_random(source) and source.name is None

    def each(*values: Any) -> list[tuple[float, ...]]:
        return list(zip(*(np.broadcast_to(value, count).tolist() for value in values), strict=True))

    ends = each(*(far if end is None else end for end, far in zip(support(source), (-np.inf, np.inf), strict=True)))
    if is_distribution and (string := _as_string(source)):
        pairs = zip(ends, each(*string[1:]), strict=True)
        return [Outline(lower, upper, string[0], arguments) for (lower, upper), arguments in pairs]
    quantiles = [()] * count if (found := _quantiles(source)) is None else each(*found)
    name = "" if is_distribution else source.name or f"expression {source.auto_name}"
    names = [f"{name}[{place}]" if name and source.ndim else name for place in range(count)]
    is_symmetric = is_distribution and _is_symmetric(source)
    return [Outline(low, high, "", (), quantiles[i], is_symmetric, names[i]) for i, (low, high) in enumerate(ends)]


def _as_string(source: Any) -> tuple[Any, ...] | None:
    name, arguments = family(source)
    if name not in _AS_STRINGS:
        return None
    values = [constant(argument) for argument in arguments]
    return None if any(v is None for v in [*values, *support(source)]) else _AS_STRINGS[name](*values)


def _quantiles(source: Any) -> Array | None:
    try:
        draws = pm.draw(source, _DRAWS, random_seed=0, mode="FAST_COMPILE")
    except Exception:  # a flat or custom distribution cannot be drawn from, and each says so in its own way
        return None
    return np.quantile(draws, [0.16, 0.5, 0.84], axis=0) if np.isfinite(draws).all() else None


def _is_symmetric(source: Any) -> bool:
    """About zero, in each element by itself."""
    if "Mixture" in type(source.owner.op).__name__:
        parts = [part for part in source.owner.inputs[2:] if is_random(part)]
        return bool(parts) and all(map(_is_symmetric, parts))
    (name, arguments), (lower, upper) = family(source), support(source)
    centre = constant(arguments[-2]) if name in _SYMMETRIC else np.zeros(1) if name == "flat" else None
    return not (centre is None or lower is None or upper is None or centre.any() or (lower != -upper).any())


def is_flat(variable: Any) -> bool:
    return family(variable)[0] in _FLAT


def unnormalised_priors(model: Any) -> tuple[str, ...]:
    """The free variables whose density, as the model has it, is not known to integrate to 1."""
    others = [rv for rv in model.free_RVs if not hasattr(rv.owner.op, "law")]
    return tuple(rv.name for rv in others if _has_unknown_constant(rv, model) or _loses_mass(rv, model))


def _has_unknown_constant(variable: Any, model: Any) -> bool:
    """A part counts too, such as a mixture's component or the first step of a random walk."""
    parts = ancestors(variable.owner.inputs, blockers=model.root.basic_RVs)
    laws = [variable, *(part for part in parts if is_random(part) and part not in model.root.basic_RVs)]
    return any(family(law)[0] in (*_FLAT, "icar") or isinstance(law.owner.op, CustomDistRV) for law in laws)


def _loses_mass(variable: Any, model: Any) -> bool:
    return has_own_transform(variable, model) or not getattr(model.rvs_to_transforms[variable], "is_normalised", True)


def has_own_transform(variable: Any, model: Any) -> bool:
    """Whether the user gave it one that may leave out values, as an ordered or a bounding one does."""
    transform = model.root.rvs_to_transforms[variable]
    if transform is None or hasattr(transform, "is_normalised"):
        return False
    default = default_transform(variable)
    if not (hasattr(transform, "args_fn") or transform.name in ("log", "log_exp_m1", "logodds")):
        return type(transform) is not type(default)
    ends = zip(transform_range(transform, variable), transform_range(default, variable), (1, -1), strict=True)
    return not all(_reaches(*end) for end in ends)


def _reaches(end: Any, goal: Any, inward: int) -> bool:
    first, second = constant(end), constant(goal)
    return end is goal if first is None or second is None else bool(np.all(inward * first <= inward * second))
