"""Short vectors as values of compiled code, on which arithmetic is the processor's own.

`rows(record.matrix)[i]` is such a vector, and can be assigned to. LLVM unrolls a short loop of
known length before it would vectorise it, so this is several times faster than the loops that it
stands for. It also lets a formula be written once for all its lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector = Any  # in annotations; it exists only in compiled code

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_FLAGS = ("contract", "nsz")
_ARITHMETIC = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
}


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.lowered = width, ir.VectorType(_DOUBLE, width)
        super().__init__(f"Vector{width}")


class _RowsType(types.Type):
    def __init__(self, width: int) -> None:
        self.row, self.lowered = _VectorType(width), _DOUBLE.as_pointer()
        super().__init__(f"Rows{width}")


@register_model(_VectorType)
@register_model(_RowsType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.lowered)


def _primitive(typing: Callable[..., Any]) -> Any:
    return intrinsic(typing)


@_primitive
def rows(_: Any, matrix: Any) -> Any:
    """The rows of a record's matrix, whose width is part of its type."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.make_array(matrix)(context, builder, args[0]).data

    return _RowsType(matrix.shape[-1])(matrix), lower


@_primitive
def first(_: Any, vector: Any) -> Any:
    return types.float64(vector), lambda _, builder, __, args: builder.extract_element(
        args[0], _INDEX(0)
    )


@_primitive
def total(_: Any, vector: Any) -> Any:
    def lower(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _call(
            builder, "vector.reduce.fadd", _DOUBLE, _DOUBLE(0), args[0], flags=("reassoc", "nsz")
        )

    return types.float64(vector), lower


@_primitive
def rounded(_: Any, vector: Any) -> Any:
    return vector(vector), lambda _, builder, __, args: _call(
        builder, "rint", vector.lowered, *args
    )


@_primitive
def at_least(_: Any, vector: Any, bound: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        least = _broadcast(context, builder, args[1], bound, vector)
        return builder.select(builder.fcmp_ordered(">", args[0], least), args[0], least)

    return vector(vector, bound), lower


@_primitive
def halves(_: Any, one: Any, other: Any) -> Any:
    """The second half of one vector, and then the first half of the other."""

    def lower(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _shuffled(
            builder, args[0], args[1], range(one.width // 2, one.width // 2 + one.width)
        )

    return one(one, other), lower


def _shuffled(builder: Any, one: Any, other: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(
        one, other, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
    )


def _call(builder: Any, name: str, result: Any, *args: Any, flags: tuple[str, ...] = ()) -> Any:
    signature, name = (
        ir.FunctionType(result, [a.type for a in args]),
        f"llvm.{name}.v{args[-1].type.count}f64",
    )
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, name), args, fastmath=flags
    )


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: _VectorType) -> Any:
    if kind == vector:
        return value
    number = context.cast(builder, value, kind, types.float64)
    one = builder.insert_element(ir.Constant(vector.lowered, None), number, _INDEX(0))
    return _shuffled(builder, one, one, [0] * vector.width)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    row, index = (
        signature.args[0].row,
        context.cast(builder, args[1], signature.args[1], types.intp),
    )
    start = builder.gep(args[0], [builder.mul(index, index.type(row.width))])
    return builder.bitcast(start, row.lowered.as_pointer())


@type_callable(operator.getitem)
def _type_of_a_row(_: Any) -> Any:
    return lambda matrix, index: matrix.row if isinstance(matrix, _RowsType) else None


@type_callable(operator.setitem)
def _type_of_a_store(_: Any) -> Any:
    return lambda matrix, index, value: types.none if isinstance(matrix, _RowsType) else None


@lower_builtin(operator.getitem, _RowsType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(
        _address(context, builder, signature, args), align=8, typ=signature.return_type.lowered
    )


@lower_builtin(operator.setitem, _RowsType, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = _broadcast(context, builder, args[2], signature.args[2], signature.args[0].row)
    builder.store(value, _address(context, builder, signature, args), align=8)
    return context.get_dummy_value()


def _define(instruction: str, operation: Callable[..., Any]) -> None:
    """The operation between two vectors, or a vector and a number."""

    def typer(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, _VectorType)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        operands = (_broadcast(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    type_callable(operation)(lambda _: typer)
    for kinds in (
        (_VectorType, _VectorType),
        (_VectorType, types.Number),
        (types.Number, _VectorType),
    ):
        lower_builtin(operation, *kinds)(lower)


for _instruction, _operations in _ARITHMETIC.items():
    for _operation in _operations:
        _define(_instruction, _operation)
