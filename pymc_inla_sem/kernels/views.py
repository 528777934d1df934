"""Matrices for the kernels: bare strided views on memory that the caller owns, so nothing is allocated.

A *stream* is a moving pointer. On a plan it reads the next table; on a workspace it hands out the next matrix.
"""

import operator
from typing import Any

from numba import types
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from pymc_inla_sem.kernels.lanes import LANES, as_vector, cgutils

_SIZES = ("rows", "columns", "row_step", "column_step")
_ADDRESS = types.CPointer(types.float64)
_STREAM = types.CPointer(_ADDRESS)


class ViewType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"View({element})")


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: ViewType) -> None:
        members = [("data", types.CPointer(view.element)), *((name, types.int64) for name in _SIZES)]
        super().__init__(manager, view, members)


make_attribute_wrapper(ViewType, "rows", "rows")
make_attribute_wrapper(ViewType, "columns", "columns")


def _pack(context: Any, builder: Any, view: ViewType, data: Any, *sizes: Any) -> Any:
    pointer = builder.bitcast(data, context.get_value_type(types.CPointer(view.element)))
    return cgutils.make_anonymous_struct(builder, [pointer, *sizes])


def _dense(context: Any, builder: Any, view: ViewType, data: Any, rows: Any, columns: Any) -> Any:
    return _pack(context, builder, view, data, rows, columns, columns, rows.type(1))


def _cell(builder: Any, view: Any, row: Any, column: Any) -> Any:
    data, _, _, row_step, column_step = cgutils.unpack_tuple(builder, view, 5)
    return builder.gep(data, [builder.add(builder.mul(row, row_step), builder.mul(column, column_step))])


def _indexed(builder: Any, view: Any, index: Any, index_type: Any) -> Any:
    """The address of `view[row, column]`; `view[row]` is short for the first column."""
    if isinstance(index_type, types.Integer):
        return _cell(builder, view, index, index.type(0))
    return _cell(builder, view, *cgutils.unpack_tuple(builder, index, 2))


@type_callable(operator.getitem)
def _element_type(context: Any) -> Any:
    return lambda view, index: view.element if isinstance(view, ViewType) else None


@type_callable(operator.setitem)
def _no_type(context: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, ViewType) else None


@lower_builtin(operator.getitem, ViewType, types.Any)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view, index = arguments
    return builder.load(_indexed(builder, view, index, signature.args[1]), align=8)


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view, index, value = arguments
    if signature.args[0].element == LANES:
        value = as_vector(context, builder, value, signature.args[2])
    builder.store(value, _indexed(builder, view, index, signature.args[1]), align=8)
    return context.get_dummy_value()


@intrinsic
def transposed(typing_context: Any, view: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, rows, columns, row_step, column_step = cgutils.unpack_tuple(builder, arguments[0], 5)
        return _pack(context, builder, view, data, columns, rows, column_step, row_step)

    return view(view), generate


@intrinsic
def window(typing_context: Any, view: Any, first_row: Any, rows: Any, columns: Any) -> Any:
    """Some consecutive rows of a view, and their first columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _cell(builder, arguments[0], arguments[1], arguments[1].type(0))
        steps = cgutils.unpack_tuple(builder, arguments[0], 5)[3:]
        return _pack(context, builder, view, data, *arguments[2:], *steps)

    return view(view, types.int64, types.int64, types.int64), generate


@intrinsic
def reshaped(typing_context: Any, column: Any, first: Any, rows: Any, columns: Any) -> Any:
    """A stretch of a one-column view, as a matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _cell(builder, arguments[0], arguments[1], arguments[1].type(0))
        return _dense(context, builder, column, data, *arguments[2:])

    return column(column, types.int64, types.int64, types.int64), generate


@intrinsic
def by_lane(typing_context: Any, column: Any, width: Any) -> Any:
    """A one-column view of lanes, as plain numbers with one column for each lane."""
    result = ViewType(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, rows = cgutils.unpack_tuple(builder, arguments[0], 5)[:2]
        return _dense(context, builder, result, data, rows, arguments[1])

    return result(column, types.int64), generate


@intrinsic
def open_stream(typing_context: Any, address: Any) -> Any:
    """A stream that starts at `address`, and lasts as long as the calling function."""
    return _STREAM(_ADDRESS), lambda context, builder, _, arguments: cgutils.alloca_once_value(builder, arguments[0])


def _advance(context: Any, builder: Any, view: ViewType, stream: Any, rows: Any, columns: Any) -> Any:
    """The matrix at the head of a stream, which then moves past it."""
    head = builder.load(stream)
    elements = builder.bitcast(head, context.get_value_type(types.CPointer(view.element)))
    builder.store(builder.bitcast(builder.gep(elements, [builder.mul(rows, columns)]), head.type), stream)
    return _dense(context, builder, view, head, rows, columns)


@intrinsic
def empty(typing_context: Any, work: Any, rows: Any, columns: Any) -> Any:
    """The next matrix of lanes in a workspace. `work[0]` can be saved, and set back to free all since."""
    result = ViewType(LANES)
    signature = result(_STREAM, types.int64, types.int64)
    return signature, lambda context, builder, _, arguments: _advance(context, builder, result, *arguments)


def _reader(element: Any) -> Any:
    result, header = ViewType(element), ViewType(types.int64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero, one, two = (context.get_constant(types.int64, number) for number in range(3))
        shape = _advance(context, builder, header, arguments[0], two, one)
        rows, columns = (builder.load(_cell(builder, shape, position, zero)) for position in (zero, one))
        return _advance(context, builder, result, arguments[0], rows, columns)

    return intrinsic(lambda typing_context, plan: (result(_STREAM), generate))


read_integers, read_reals = _reader(types.int64), _reader(types.float64)
