"""The log posterior of a PyMC model and its gradient, on the unconstrained scale, for batches of points."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, local_remove_check_parameter
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import out2in
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.batching import Batched
from pymc_inla_sem.density.program import Program
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.overheads import untraced
from pymc_inla_sem.stacks import drop_repeated_observations


class Posterior:
    """A *point* is the model's value variables, flattened and end to end.

    A variable whose Op has `summed_logp`, and whose transform has `backward_with_jacobian`, is *direct*: its
    density needs none of the rewriting that takes most of PyMC's time to build a log density.
    """

    def __init__(self, model: Any, compile_kwargs: Mapping[str, Any] | None = None) -> None:
        if discrete := [model.values_to_rvs[value].name for value in model.discrete_value_vars]:
            raise SemError(
                f"The approximation needs continuous parameters, but these are discrete: {listing(discrete)}. "
                "Sum them out, or use pm.sample()."
            )
        if not model.free_RVs:
            raise SemError("The model has no free parameter, so there is nothing to fit.")
        drop_repeated_observations(model)
        self.model, self._compile_kwargs = model, compile_kwargs or {}
        self._inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self._direct = [rv for rv in model.basic_RVs if _is_direct(model, rv)]
        self._is_all_direct = len(self._direct) == len(model.basic_RVs) and not model.potentials

    def start(self, overrides: Mapping[Any, Any] | None = None, seed: int = 0) -> Array:
        """The model's initial point, with `overrides` as `pm.sample` takes them in `initvals`."""
        model = self.model
        if self._is_all_direct and not overrides and all(v is None for v in model.rvs_to_initial_values.values()):
            lines = [model.rvs_to_transforms[rv].forward(pt.constant(rv.owner.op.law.start)) for rv in model.free_RVs]
            return np.concatenate(Program([], lines)())[:, 0]
        point = make_initial_point_fn(model=model, overrides=dict(overrides or {}), jitter_rvs=set())(seed)
        return np.concatenate([np.ravel(point[value.name]) for value in self._inputs]).astype(float)

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        if all(None not in value.type.shape for value in self._inputs):
            return [value.type.shape for value in self._inputs]
        point = self.model.initial_point(0)
        return [point[value.name].shape for value in self._inputs]

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each free variable stands in a point."""
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)]).tolist()
        return {rv.name: slice(ends[i], ends[i + 1]) for i, rv in enumerate(self.model.free_RVs)}

    def split(self, points: Array) -> list[Array]:
        """The value variables at each point."""
        parts = zip(self.places.values(), self.shapes, self._inputs, strict=True)
        return [points[:, place].reshape(len(points), *shape).astype(v.dtype, copy=False) for place, shape, v in parts]

    def labels(self, name: str, shape: Sequence[int]) -> list[str]:
        """ArviZ's labels for the elements of a variable, or of its value variable if that has this shape."""
        dims = self.model.named_vars_to_dims.get(name, ())
        axes = [self.model.coords.get(dims[axis]) if axis < len(dims) else None for axis in range(len(shape))]
        names = [a if a is not None and len(a) == n else range(n) for a, n in zip(axes, shape, strict=True)]
        return [f"{name}[{', '.join(map(str, cell))}]" if shape else name for cell in product(*names)]

    @cached_property
    def _backward(self) -> dict[Any, tuple[Any, Any]]:
        """The direct free variables from their value variables, with the log Jacobians."""
        model = self.model
        free = [rv for rv in self._direct if rv in model.free_RVs]
        return {rv: model.rvs_to_transforms[rv].backward_with_jacobian(model.rvs_to_values[rv]) for rv in free}

    def _in_values(self, graphs: Sequence[Any]) -> list[Any]:
        if len(self._direct) < len(self.model.basic_RVs):
            return list(self.model.replace_rvs_by_values(graphs))
        values = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        values |= {rv: value for rv, (value, _) in self._backward.items()}
        return [values.get(g, new) for g, new in zip(graphs, graph_replace(graphs, values, strict=False), strict=True)]

    def _log_density(self) -> Any:
        model, terms = self.model, []
        for rv in self._direct:
            value, jacobian = self._backward.get(rv, (model.rvs_to_values[rv], None))
            terms += [rv.owner.op.summed_logp(value, *rv.owner.inputs), *([] if jacobian is None else [jacobian.sum()])]
        terms = self._in_values(terms) if terms else []
        if others := [rv for rv in model.basic_RVs if rv not in self._direct] + list(model.potentials):
            checks = local_check_parameter_to_ninf_switch if model.check_bounds else local_remove_check_parameter
            terms.append(
                rewrite_pregrad(rewrite_graph(model.logp(vars=others), include=(), custom_rewrite=out2in(checks)))
            )
        return pt.add(*terms) if len(terms) > 1 else terms[0]

    @cached_property
    def _value_and_gradient(self) -> Batched:
        with untraced():
            value = self._log_density()
            if any(isinstance(root.type, RandomType) for root in graph_inputs([value])):
                raise SemError("The log posterior is random, as with pm.Minibatch. Give the model all of its data.")
            gradients = pytensor.grad(value, self._inputs, disconnected_inputs="ignore")
            return Batched(self._inputs, [value, *gradients], self._compile_kwargs)

    def standing_in(self, stand_ins: Mapping[Any, Any]) -> "Posterior":
        """The same posterior, with each likelihood whose plan is a key evaluated by the plan that is its value."""
        other = copy(self)
        other._value_and_gradient = self._value_and_gradient.standing_in(stand_ins)
        return other

    def prepare(self) -> None:
        """Do now what the first call would: build the gradient, and load or compile any kernel."""
        self(np.zeros((1, sum(int(np.prod(shape)) for shape in self.shapes))))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient; -inf and zeros wherever either is not finite."""
        values, *parts = self._value_and_gradient(*self.split(points))
        gradients = np.hstack([part.reshape(len(points), -1) for part in parts], dtype=float)
        with np.errstate(all="ignore"):
            failed = ~np.isfinite(values + gradients.sum(axis=1))
        values[failed], gradients[failed] = -np.inf, 0.0
        return values.astype(float, copy=False), gradients

    def evaluator(self, variables: Sequence[Any]) -> Callable[[Array], dict[str, Array]]:
        """A function from points to the values of these model variables."""
        function = Batched(self._inputs, self._in_values(variables), self._compile_kwargs)
        return lambda points: {v.name: value for v, value in zip(variables, function(*self.split(points)), strict=True)}

    def terms(self, variables: Sequence[Any], points: Array) -> dict[str, Array]:
        """The elementwise log densities of some random variables, on their own scale."""
        graphs = self.model.logp(vars=list(variables), jacobian=False, sum=False)
        values = Batched(self._inputs, graphs, self._compile_kwargs)(*self.split(points))
        return {variable.name: value for variable, value in zip(variables, values, strict=True)}

    def unconstrain(self, draws: Mapping[str, Array]) -> Array:
        """Points from draws of the free variables, each with the draws along its first axis."""
        model, free = self.model, self.model.free_RVs
        stand_ins = {rv: rv.type() for rv in free}
        transforms = [model.rvs_to_transforms[rv] for rv in free]
        lines = [
            rv + 0 if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in zip(free, transforms, strict=True)
        ]
        function = Batched(list(stand_ins.values()), clone_replace(lines, stand_ins), {})
        return np.hstack([part.reshape(len(part), -1) for part in function(*(draws[rv.name] for rv in free))])


def _is_direct(model: Any, rv: Any) -> bool:
    has_transform = rv in model.observed_RVs or hasattr(model.rvs_to_transforms[rv], "backward_with_jacobian")
    return has_transform and hasattr(rv.owner.op, "summed_logp")
