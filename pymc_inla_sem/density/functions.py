"""Graphs as functions of many points: by the fast path where it is proven, and else by the reference.

A result of the fast path that is not finite stands only if the reference agrees, or if the graph is all our own.
Where the reference overrules it, the numbers are always those of the compiled form, so that they do not depend on
the order in which threads ask.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.instructions import Instructions
from pymc_inla_sem.density.reference import Reference, ReferenceDensity, Space, side_by_side, stabilized, with_gradient
from pymc_inla_sem.density.tape import Tape
from pymc_inla_sem.density.tracing import Tracer
from pymc_inla_sem.kernels.plan import Plan
from pymc_inla_sem.kernels.runner import kernel_address, run_plan
from pymc_inla_sem.runtime.overheads import untraced

_log = logging.getLogger("pymc.inla_sem")
_MOST_STEPS = 150_000  # beyond this a tape is no quicker than PyTensor's loops over arrays


class Symbolic:
    """Reads variables as graphs, where a `Tracer` reads them as cells."""

    math = pt

    def __init__(self) -> None:
        self._bound: dict[Any, Any] = {}

    def __contains__(self, variable: Any) -> bool:
        return variable in self._bound

    def bind(self, variable: Any, value: Any) -> None:
        self._bound[variable] = value

    def read(self, graphs: Sequence[Any]) -> list[Any]:
        """Not by `graph_replace`, which on PyMC 5 fails where one bound variable depends on another."""
        new = dict(self._bound)
        for node in toposort(graphs, blockers=self._bound):
            if any(variable in new for variable in node.inputs):
                clone = node.clone_with_new_inputs(
                    [new.get(variable, variable) for variable in node.inputs], strict=False
                )
                new |= zip(node.outputs, clone.outputs, strict=True)
        return [new.get(graph, graph) for graph in graphs]


Reader: TypeAlias = Symbolic | Tracer
Program: TypeAlias = Callable[[Reader], Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Graphs:
    """Functions of a point in `space`. A `program` that is all our own takes either kind of reader.

    It comes with its `tracer`, which may know some of the variables from other programs.
    """

    model: Any
    space: Space
    program: Program
    tracer: Tracer | None = None

    @classmethod
    def given(cls, model: Any, space: Space, outputs: Sequence[Any]) -> "Graphs":
        """From graphs of the variables in `space`, whoever made them."""
        return cls(model, space, lambda reader: outputs)

    @property
    def is_own(self) -> bool:
        return self.tracer is not None

    def closed(self) -> Sequence[Any]:
        return self.program(Symbolic())

    def traced(self) -> tuple[Tape, list[tuple[int, ...]]]:
        with untraced():
            if self.tracer is not None:
                return self.tracer.tape(self.program)
            graphs = stabilized(self.model, self.closed())
            return Tracer(self.space, _MOST_STEPS).tape(lambda tracer: tracer.read(graphs))


def _attempt(fast_path: Callable[[], Any]) -> Any:
    try:
        return fast_path()
    except Exception as error:  # if the graph itself is at fault, PyTensor will say so
        _log.debug("The fast path stops at %r.", error)
        return None


class Density:
    """Some terms of a log density, and their gradient; -inf and zeros wherever either is not finite.

    `has_verdict` says that a value of -inf can only be the verdict of our own priors or likelihood.
    """

    def __init__(self, graphs: Graphs, keywords: Mapping[str, Any], has_verdict: bool = False) -> None:
        space = graphs.space
        self._reference = ReferenceDensity(
            graphs.model,
            space,
            lambda: with_gradient(graphs.closed()[0], space.variables),
            "the log posterior",
            keywords,
        )
        self._instructions = None if keywords else _attempt(lambda: Instructions(graphs.traced()[0]))
        self._has_verdict, self.is_own = has_verdict, graphs.is_own
        self.plan = self._plan({})

    def _plan(self, stand_ins: Mapping[Plan, Plan]) -> Plan | None:
        failure = -np.inf if self.is_own else np.nan
        return None if self._instructions is None else self._instructions.plan(failure, stand_ins)

    def standing_in(self, stand_ins: Mapping[Plan, Plan]) -> "Density":
        other = copy(self)
        other.plan = self._plan(stand_ins)
        return other

    def prepare(self) -> None:
        if self.plan is None:
            self._reference.prepare()
        else:
            kernel_address(self.plan.kernel)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        if self.plan is None:
            return _finite_or_nothing(self._reference(points))
        values, gradients = run_plan(self.plan, points)
        if self.is_own:
            return values, gradients
        doubted = np.isnan(values) if self._has_verdict else ~np.isfinite(values)
        values[doubted] = -np.inf
        if len(rows := np.flatnonzero(doubted)) and len(rows := rows[np.isfinite(points[rows]).all(axis=1)]):
            opinion = self._reference.glance(points[rows])
            if opinion is None or np.isfinite(_finite_or_nothing(opinion)[0]).any():
                values[rows], gradients[rows] = _finite_or_nothing(self._reference(points[rows]))
        return values, gradients


def _finite_or_nothing(outputs: Sequence[Array]) -> tuple[Array, Array]:
    results = side_by_side(outputs)
    failed = ~np.isfinite(results).all(axis=1)
    results[failed, 0], results[failed, 1:] = -np.inf, 0.0
    return results[:, 0], results[:, 1:]


class Evaluator:
    """Gives each output with the points along a new first axis. `like` are variables of the outputs' types."""

    def __init__(self, graphs: Graphs, like: Sequence[Any], keywords: Mapping[str, Any], subject: str) -> None:
        self._reference = Reference(graphs.model, graphs.space, graphs.closed, subject, keywords)
        tape, shapes = _attempt(graphs.traced) or (None, [])
        calls_kernel = tape is not None and any(isinstance(function, Plan) for function, _ in tape.steps)
        self._values = None if tape is None or calls_kernel else tape.values
        if tape is not None and self._values and graphs.is_own and tape.outputs:
            self._values = _attempt(lambda: Instructions(tape).evaluator()) or self._values
        self._results, self._is_own = Space(like, shapes), graphs.is_own

    def __call__(self, points: Array) -> list[Array]:
        if self._values is None:
            return self._reference(points)
        results = self._values(points)
        if not self._is_own and len(rows := np.flatnonzero(~np.isfinite(results).all(axis=1))):
            doubted, opinion = ~np.isfinite(results[rows]), self._reference.glance(points[rows])
            if opinion is None or not np.array_equal(side_by_side(opinion)[doubted], results[rows][doubted], True):
                results[rows] = np.where(doubted, side_by_side(self._reference(points[rows])), results[rows])
        return self._results.split(results)
