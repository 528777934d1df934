"""The log posterior of a PyMC model and its gradient, on the unconstrained scale, for batches of points."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import make_initial_point_fn
from pymc_inla_sem.compat.stacks import observed_variables
from pymc_inla_sem.density.functions import Density, Evaluator, Graphs, Reader, Symbolic
from pymc_inla_sem.density.instructions import ChangedDensity, leapfrog_steps
from pymc_inla_sem.density.reference import Space, side_by_side
from pymc_inla_sem.density.tracing import Tracer
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.runtime.overheads import untraced


class Posterior:
    """A *point* is the model's value variables, flattened and end to end.

    A variable whose Op has a `law` with `summed_log_density`, and whose transform has `backward_with_jacobian`, is
    *direct*: its density goes on a tape with no graph being built. The direct terms and the others are evaluated
    apart, so that an SEM keeps its speed beside terms that PyTensor must compile.
    """

    def __init__(self, model: Any, compile_kwargs: Mapping[str, Any] | None = None) -> None:
        if discrete := [model.values_to_rvs[value].name for value in model.discrete_value_vars]:
            raise SemError(
                f"The approximation needs continuous parameters, but these are discrete: {listing(discrete)}. "
                "Sum them out, or use pm.sample()."
            )
        if not model.free_RVs:
            raise SemError("The model has no free parameter, so there is nothing to fit.")
        self.model, self._keywords, self._space = model, compile_kwargs or {}, _value_space(model)
        self._random = model.free_RVs + observed_variables(model)
        self._direct = [rv for rv in self._random if _is_direct(model, rv)]
        self._direct_free = [rv for rv in model.free_RVs if rv in self._direct]
        self._indirect = [rv for rv in self._random if rv not in self._direct]
        self._tracer = Tracer(self._space)
        self._forward: dict[tuple[Any, ...], Evaluator] = {}  # by the shapes of the free variables

    def start(self, overrides: Mapping[Any, Any] | None = None, seed: int = 0) -> Array:
        """The model's initial point, with `overrides` as `pm.sample` takes them in `initvals`."""
        model = self.model
        if not (self._indirect or overrides) and all(v is None for v in model.rvs_to_initial_values.values()):
            return np.asarray(self.unconstrain({rv.name: rv.owner.op.law.start[None] for rv in model.free_RVs})[0])
        with untraced():
            point = make_initial_point_fn(model=model, overrides=dict(overrides or {}), jitter_rvs=set())(seed)
        return np.concatenate([np.ravel(point[value.name]) for value in self._space.variables]).astype(float)

    @property
    def size(self) -> int:
        return self._space.size

    @property
    def shapes(self) -> Sequence[tuple[int, ...]]:
        return self._space.shapes

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each free variable stands in a point."""
        return {rv.name: place for rv, place in zip(self.model.free_RVs, self._space.places, strict=True)}

    def split(self, points: Array) -> list[Array]:
        """The value variables at each point."""
        return self._space.split(points)

    def labels(self, name: str, shape: Sequence[int]) -> list[str]:
        """ArviZ's labels for the elements of a variable, or of its value variable if that has this shape."""
        dims = self.model.named_vars_to_dims.get(name, ())
        axes = [self.model.coords.get(dims[axis]) if axis < len(dims) else None for axis in range(len(shape))]
        names = [a if a is not None and len(a) == n else range(n) for a, n in zip(axes, shape, strict=True)]
        return [f"{name}[{', '.join(map(str, cell))}]" if shape else name for cell in product(*names)]

    def _are_direct(self, graphs: Sequence[Any]) -> bool:
        """Whether these depend on direct free variables alone."""
        return set(self._random).difference(self._direct_free).isdisjoint(ancestors(graphs))

    def _bound(self, reader: Reader, variables: Container[Any]) -> Iterator[tuple[Any, Any, list[Any], Any]]:
        """Work out some direct free variables from their value variables, each for those after it to read.

        Gives each with its value, its parameters and its log Jacobian.
        """
        for rv in (rv for rv in self._direct_free if rv in variables):
            line, *parameters = reader.read([self.model.rvs_to_values[rv], *rv.owner.inputs[1:]])
            transform = self.model.rvs_to_transforms[rv]
            value, jacobian = transform.backward_with_jacobian(line, *parameters, math=reader.math)
            reader.bind(rv, value)
            yield rv, value, parameters, jacobian

    def _graphs(self, outputs: Sequence[Any], are_ours: bool) -> Graphs:
        """From functions of the random variables. `are_ours` says that the builder made them."""
        if not (are_ours and self._are_direct(outputs)):
            return Graphs.given(self.model, self._space, self.model.replace_rvs_by_values(outputs))

        def program(reader: Reader) -> list[Any]:
            list(self._bound(reader, {variable for variable in ancestors(outputs) if variable not in reader}))
            return reader.read(outputs)

        return Graphs(self.model, self._space, program, self._tracer)

    def _direct_total(self, reader: Reader) -> list[Any]:
        terms, math = [], reader.math
        for rv, value, parameters, jacobian in self._bound(reader, self._direct_free):
            terms += [rv.owner.op.law.summed_log_density(value, *parameters, math=math), math.sum(jacobian)]
        for rv in (rv for rv in self._direct if rv not in self._direct_free):
            data, parameters = self.model.rvs_to_values[rv], reader.read(rv.owner.inputs[1:])
            terms.append(rv.owner.op.law.summed_log_density(data, *parameters, math=math))
        return [sum(terms[1:], terms[0])]

    def _direct_density(self) -> Density:
        if self._are_direct(parameters := [graph for rv in self._direct for graph in rv.owner.inputs[1:]]):
            _refuse_random(parameters, self._direct_free)
            return Density(Graphs(self.model, self._space, self._direct_total, self._tracer), {}, has_verdict=True)
        graphs = self._graphs(self._direct_total(Symbolic()), are_ours=False)
        _refuse_random(graphs.closed())
        return Density(graphs, {}, has_verdict=True)

    @cached_property
    def _densities(self) -> list[Density]:
        model = self.model
        with untraced():
            densities = [self._direct_density()] if self._direct and not self._keywords else []
            if others := (self._indirect if densities else self._random) + list(model.potentials):
                _refuse_random(total := [model.logp(vars=others)])
                densities.append(Density(Graphs.given(model, self._space, total), self._keywords))
        return densities

    @property
    def plan(self) -> Plan | None:
        """The whole of `__call__` as one compiled function, if the model is all our own."""
        first, *rest = self._densities
        return first.plan if first.is_own and not rest else None

    @property
    def leapfrog_steps(self) -> Callable[..., tuple[Array, Array]] | None:
        """Compiled leapfrog trajectories, if there is a `plan`."""
        return None if self.plan is None else partial(leapfrog_steps, self.plan)

    def changed(self, change: Callable[..., tuple[list[Any], Any]]) -> ChangedDensity | None:
        """The density in other coordinates, if there is a `plan`."""
        return None if self.plan is None else ChangedDensity.of(self.plan, self.size, change)

    def standing_in(self, stand_ins: Mapping[Plan, Plan]) -> "Posterior":
        """The same posterior, with each likelihood whose plan is a key evaluated by the plan that is its value.

        A likelihood in a term that PyTensor compiles keeps its own plan.
        """
        densities, other = [density.standing_in(stand_ins) for density in self._densities], copy(self)
        other._densities = densities
        return other

    def prepare(self) -> None:
        """Do now what the first call would: trace the graphs, and load or compile any kernel."""
        for density in self._densities:
            density.prepare()

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient; -inf and zeros wherever either is not finite."""
        first, *rest = self._densities
        values, gradients = first(points)
        for density in rest:
            if (is_open := np.isfinite(values)).any():  # a point that is ruled out already needs no second opinion
                rows = slice(None) if is_open.all() else is_open
                more_values, more_gradients = density(points[rows])
                values[rows] += more_values
                gradients[rows] += more_gradients
                gradients[np.isneginf(values)] = 0.0
        return values, gradients

    @untraced()
    def evaluator(self, variables: Sequence[Any]) -> Callable[[Array], dict[str, Array]]:
        """A function from points to the values of these model variables."""
        reported = {name for rv in self._direct for name in getattr(rv.owner.op.law, "reported", ())}
        ours = [v for v in variables if (v in self._direct_free or v.name in reported) and self._are_direct([v])]
        others = [variable for variable in variables if variable not in ours]
        parts = [
            (group, Evaluator(self._graphs(group, group is ours), group, self._keywords, "the model's variables"))
            for group in (ours, others)
            if group
        ]

        def evaluate(points: Array) -> dict[str, Array]:
            found = {v: value for group, function in parts for v, value in zip(group, function(points), strict=True)}
            return {variable.name: found[variable] for variable in variables}

        return evaluate

    def terms(self, variables: Sequence[Any], points: Array) -> dict[str, Array]:
        """The elementwise log densities of some random variables, on their own scale."""
        with untraced():
            if all(rv in self._direct_free for rv in variables):
                terms = [rv.owner.op.law.log_density(rv, *rv.owner.inputs[1:]) for rv in variables]
                graphs = self._graphs(terms, are_ours=True)
            else:
                terms = self.model.logp(list(variables), jacobian=False, sum=False)
                graphs = Graphs.given(self.model, self._space, terms)
            function = Evaluator(graphs, terms, self._keywords, "the pointwise log densities")
        return {variable.name: value for variable, value in zip(variables, function(points), strict=True)}

    def unconstrain(self, draws: Mapping[str, Array]) -> Array:
        """Points from draws of the free variables, each with the draws along its first axis."""
        values = [np.asarray(draws[rv.name]) for rv in self.model.free_RVs]
        if (shapes := tuple(value.shape[1:] for value in values)) not in self._forward:
            self._forward[shapes] = self._forward_evaluator(shapes)
        return side_by_side(self._forward[shapes](side_by_side(values)))

    @untraced()
    def _forward_evaluator(self, shapes: Sequence[tuple[int, ...]]) -> Evaluator:
        model, free = self.model, self.model.free_RVs
        inputs, transforms = {rv: rv.type() for rv in free}, model.rvs_to_transforms
        space = Space(list(inputs.values()), shapes)

        def program(reader: Reader) -> list[Any]:
            for rv, value in zip(free, reader.read(space.variables), strict=True):
                reader.bind(rv, value)
            return [transforms[rv].forward(*reader.read([rv, *rv.owner.inputs[1:]]), math=reader.math) for rv in free]

        if len(self._direct_free) == len(free):
            graphs, lines = Graphs(model, space, program, Tracer(space)), list(self._space.variables)
        else:
            lines = [
                x + 0 if (t := transforms[rv]) is None else t.forward(x, *rv.owner.inputs) for rv, x in inputs.items()
            ]
            graphs = Graphs.given(model, space, clone_replace(lines, inputs))
        return Evaluator(graphs, lines, self._keywords, "the model's transforms")


def _is_direct(model: Any, rv: Any) -> bool:
    has_transform = rv in model.observed_RVs or hasattr(model.rvs_to_transforms[rv], "backward_with_jacobian")
    return has_transform and hasattr(getattr(rv.owner.op, "law", None), "summed_log_density")


def _refuse_random(graphs: Sequence[Any], known: Sequence[Any] = ()) -> None:
    if any(isinstance(root.type, RandomType) for root in graph_inputs(graphs, blockers=known)):
        raise SemError("The log posterior is random, as with pm.Minibatch. Give the model all of its data.")


def _value_space(model: Any) -> Space:
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    if all(None not in value.type.shape for value in values):
        return Space(values, [value.type.shape for value in values])
    with untraced():
        point = model.initial_point(0)
    return Space(values, [point[value.name].shape for value in values])
