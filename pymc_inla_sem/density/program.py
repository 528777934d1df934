"""Running a PyTensor graph on a batch of points, with no rewriting and no compilation.

`pytensor.function` takes seconds for each new model. On whole batches, a plain list of NumPy calls is ready at
once and nearly as quick.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_inla_sem.arrays import Array
from pymc_inla_sem.density.operations import Step, as_batch, batch_function, gives_shape


class Program:
    """The outputs as a function of the inputs, all with the points along their last axis.

    Constant parts are computed once, repeated parts shared, and the idle steps that gradients leave dropped.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self.is_thread_safe = True
        self._memory: list[Any] = [None] * len(inputs)
        self._known: set[int] = set()
        self._varying = set(range(len(inputs)))
        self._constants: dict[Any, int] = {}
        self._steps: list[tuple[Step, tuple[int, ...], range]] = []
        slots = {variable: slot for slot, variable in enumerate(inputs)}
        for root in (root for root in graph_inputs(outputs, blockers=inputs) if root not in slots):
            slots[root] = self._constant(as_batch(root, root.data if isinstance(root, Constant) else root.get_value()))
        seen: dict[Any, Sequence[int]] = {}
        for node in toposort(outputs, blockers=inputs):
            arguments = tuple(slots[variable] for variable in node.inputs)
            if (node.op, arguments) not in seen:
                seen[node.op, arguments] = self._shortcut(node, arguments) or self._add(node, arguments)
            slots.update(zip(node.outputs, seen[node.op, arguments], strict=True))
        self._outputs = [slots[variable] for variable in outputs]
        self._schedule = self._needed_steps()

    def _constant(self, value: Any) -> int:
        is_small = isinstance(value, np.ndarray) and value.size < 10_000
        key = (value.dtype, value.shape, value.tobytes()) if is_small else len(self._memory)
        if self._constants.setdefault(key, len(self._memory)) == len(self._memory):
            self._known.add(len(self._memory))
            self._memory.append(value)
        return self._constants[key]

    def _shortcut(self, node: Any, arguments: tuple[int, ...]) -> list[int] | None:
        """The result of filling with a constant, adding zero or multiplying by one."""
        scalar_op, result = getattr(node.op, "scalar_op", None), node.outputs[0].type
        if not isinstance(scalar_op, ps.Second | ps.Add | ps.Mul) or len(arguments) != 2 or None in result.shape:
            return None
        if isinstance(scalar_op, ps.Second):
            value = self._memory[arguments[1]]
            return None if value is None else [self._constant(np.broadcast_to(value, (*result.shape, 1)))]
        for kept, other in ((0, 1), (1, 0)):
            is_idle = arguments[other] in self._known and (self._memory[arguments[other]] == scalar_op.identity).all()
            if is_idle and node.inputs[kept].type == result:
                return [arguments[kept]]
        return None

    def _add(self, node: Any, arguments: tuple[int, ...]) -> Sequence[int]:
        varies = [slot in self._varying for slot in arguments]
        function, is_thread_safe = batch_function(node, varies)
        if self._known.issuperset(arguments):
            with np.errstate(all="ignore"):
                return [self._constant(value) for value in function(*(self._memory[slot] for slot in arguments))]
        results = range(len(self._memory), len(self._memory) + len(node.outputs))
        self._memory += [None] * len(results)
        self._varying.update(results if any(varies) and not gives_shape(node) else ())
        self._steps.append((function, arguments, results))
        self.is_thread_safe &= is_thread_safe
        return results

    def _needed_steps(self) -> list[tuple[Step, tuple[int, ...], slice, set[int]]]:
        """Each with the slots that it is the last to read: freed at once, their memory is reused while in cache."""
        needed, schedule = set(self._outputs), []
        for function, arguments, results in reversed(self._steps):
            if not needed.isdisjoint(results):
                schedule.append((function, arguments, slice(results.start, results.stop), set(arguments) - needed))
                needed.update(arguments)
        return schedule[::-1]

    def standing_in(self, stand_ins: Mapping[Any, Any]) -> "Program":
        def swapped(function: Step) -> Step:
            op = getattr(function, "__self__", None)
            return op.standing_in(stand_ins).perform_batch if hasattr(op, "standing_in") else function

        other = copy(self)
        other._schedule = [(swapped(function), *rest) for function, *rest in self._schedule]
        return other

    def __call__(self, *inputs: Array) -> list[Array]:
        memory = [*inputs, *self._memory[len(inputs) :]]
        with np.errstate(all="ignore"):
            for function, arguments, results, spent in self._schedule:
                memory[results] = function(*[memory[slot] for slot in arguments])
                for slot in spent:
                    memory[slot] = None
        return [memory[slot] for slot in self._outputs]
