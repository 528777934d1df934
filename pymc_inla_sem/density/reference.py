"""PyTensor as the reference: a graph compiled as PyMC would compile it, and run point by point."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.pymc_internals import parameter_check_rewrite, rewrite_pregrad
from pymc_inla_sem.compat.stacks import copied_graphs
from pymc_inla_sem.runtime.overheads import untraced

_log = logging.getLogger("pymc.inla_sem")
_MOST_GLANCES = 3000  # points; that many in Python take about as long as to compile
_ONE_AT_A_TIME = threading.RLock()  # a compiled function has one set of buffers, and a user's Op may have state


@dataclass(frozen=True, eq=False)
class Space:
    variables: Sequence[Any]
    shapes: Sequence[tuple[int, ...]]

    @cached_property
    def places(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(map(prod, self.shapes), initial=0))]

    @property
    def size(self) -> int:
        return sum(map(prod, self.shapes))

    def split(self, points: Array) -> list[Array]:
        """Each variable, with the points along a new first axis."""
        parts = zip(self.places, self.shapes, self.variables, strict=True)
        return [points[:, place].reshape(len(points), *shape).astype(v.dtype, copy=False) for place, shape, v in parts]


def side_by_side(parts: Sequence[Array]) -> Array:
    """The inverse of `Space.split`."""
    return np.hstack([part.reshape(len(part), prod(part.shape[1:])) for part in parts], dtype=float)


def stabilized(model: Any, graphs: Sequence[Any]) -> list[Any]:
    """After PyTensor's rewrites for numerical stability, and with PyMC's checks of parameters as -inf."""
    return list(
        rewrite_graph(copied_graphs(graphs), include=("canonicalize", "stabilize", parameter_check_rewrite(model)))
    )


def with_gradient(value: Any, variables: Sequence[Any]) -> list[Any]:
    """As PyMC makes them for NUTS."""
    value = rewrite_pregrad(copied_graphs([value])[0])
    return [value, *pytensor.grad(value, list(variables), disconnected_inputs="ignore")]


class Reference:
    """Gives each output with the points along its first axis. Nothing is built until it is first asked."""

    def __init__(
        self, model: Any, space: Space, outputs: Callable[[], Sequence[Any]], subject: str, keywords: Mapping[str, Any]
    ) -> None:
        self._model, self._space, self._outputs = model, space, outputs
        self._subject, self._keywords = subject, keywords
        self._glances_left = _MOST_GLANCES

    def _function(self, keywords: Mapping[str, Any]) -> Any:
        with untraced(), self._model:  # PyMC takes `check_bounds` from the model in context
            keywords = {"on_unused_input": "ignore", "trust_input": True, **keywords}
            return pm.compile(list(self._space.variables), copied_graphs(self._outputs()), **keywords)

    @cached_property
    def _compiled(self) -> Any:
        _log.info("Compiling %s with PyTensor, as pm.sample would.", self._subject)
        self._glances_left = 0
        return self._function(self._keywords)

    @cached_property
    def _interpreted(self) -> Any:
        mode = Mode("py", "fast_run").including("py_only").excluding("cxx_only", "fusion", "inplace", "BlasOpt")
        return self._function({"mode": mode})

    def prepare(self) -> None:
        """Numba compiles on the first call."""
        self(np.zeros((1, self._space.size)))

    def __call__(self, points: Array) -> list[Array]:
        with _ONE_AT_A_TIME:
            return self._run(self._compiled, points)

    def glance(self, points: Array) -> list[Array] | None:
        """A cheap opinion on a few points, if one can be had: all of PyTensor's rewrites, but run in Python."""
        with _ONE_AT_A_TIME:
            self._glances_left -= len(points)
            try:
                return self._run(self._interpreted, points) if self._glances_left >= 0 else None
            except Exception:  # such as an Op with no Python form
                self._glances_left = 0
                return None

    def _run(self, function: Any, points: Array) -> list[Array]:
        inputs = [np.ascontiguousarray(part) for part in self._space.split(points)]
        with np.errstate(all="ignore"):
            results = [self._at(function, [part[i, ...] for part in inputs]) for i in range(len(points))]
        return [np.array(parts) for parts in zip(*results, strict=True)]

    def _at(self, function: Any, values: list[Array]) -> Any:
        return function(*values)


class ReferenceDensity(Reference):
    """Of a log density and its gradient."""

    def _at(self, function: Any, values: list[Array]) -> Any:
        """The errors that NUTS takes for a divergence mean that there is no density."""
        try:
            return function(*values)
        except ValueError as error:
            if not isinstance(error, np.linalg.LinAlgError) and "infs or nans" not in str(error).lower():
                raise
            return [-np.inf, *map(np.zeros_like, values)]
