"""A graph written for one point, as a function of many."""

import threading
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.program import Program
from pymc_inla_sem.threads import map_in_threads

_CHUNK_ELEMENTS = 2**16  # in the largest array of one pass: bounds the memory, and suits the cache
_ONE_AT_A_TIME = threading.RLock()


class Batched:
    """Takes each input, and gives each output, with the points along a new first axis.

    The graph runs as a `Program`. If that cannot run it, or `compile_kwargs` asks for a backend, PyTensor
    compiles it for one point.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], compile_kwargs: Mapping[str, Any]) -> None:
        try:
            self._function = _compiled(inputs, outputs, compile_kwargs) if compile_kwargs else Program(inputs, outputs)
        except NotImplementedError:
            self._function = _compiled(inputs, outputs, compile_kwargs)
        widest = max(map(_width, ancestors(outputs)), default=1)
        self._step = max(32, _CHUNK_ELEMENTS // widest // 8 * 8)

    def standing_in(self, stand_ins: Mapping[Any, Any]) -> "Batched":
        other = copy(self)
        if isinstance(self._function, Program):
            other._function = self._function.standing_in(stand_ins)
        return other

    def __call__(self, *inputs: Array) -> list[Array]:
        count = len(inputs[0])

        def run(first: int) -> list[Array]:
            part = [np.ascontiguousarray(_points_last(value[first : first + self._step])) for value in inputs]
            size = min(self._step, count - first)
            return [r if r.shape[-1] == size else r.repeat(size, axis=-1) for r in self._function(*part)]

        firsts = range(0, count, self._step)
        if getattr(self._function, "is_thread_safe", False):
            parts = map_in_threads(run, firsts)
        else:
            with _ONE_AT_A_TIME:
                parts = [run(first) for first in firsts]
        return [_points_first(np.concatenate(pieces, axis=-1)) for pieces in zip(*parts, strict=True)]


def _points_last(value: Array) -> Array:
    return value.transpose(*range(1, value.ndim), 0)


def _points_first(value: Array) -> Array:
    return value.transpose(-1, *range(value.ndim - 1))


def _compiled(inputs: Sequence[Any], outputs: Sequence[Any], keywords: Mapping[str, Any]) -> Callable[..., list[Array]]:
    function = pm.compile(list(inputs), list(outputs), on_unused_input="ignore", **keywords)

    def run(*values: Array) -> list[Array]:
        results = [function(*(value[..., i].copy() for value in values)) for i in range(values[0].shape[-1])]
        return [np.stack(parts, axis=-1) for parts in zip(*results, strict=True)]

    return run


def _width(variable: Any) -> int:
    """The elements that one point needs for a computed variable; a guess along axes of unknown length."""
    if variable.owner is None or not isinstance(variable, pt.TensorVariable):
        return 1
    is_constant = all(parent.owner is None and hasattr(parent, "data") for parent in variable.owner.inputs)
    return 1 if is_constant else int(np.prod([100 if n is None else n for n in variable.type.shape])) or 1
