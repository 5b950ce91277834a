"""Loops that take eight experts at a time.

In `for j in blocks(n)`, `array[j]` is eight neighbouring floats in `lanes`, so the loop
reads like one over single experts. Past the end, a read gives 0 and a write does
nothing. LLVM does not find this form by itself: rows are short, and its proofs that two
fields do not overlap would cost more than the loop.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.imputils import RefType, _IternextResult, iternext_impl
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from .fingerprint import generates_code
from .lanes import WIDTH, Intrinsic, lanes, spread_over_lanes

generates_code()

_INT, _ALIGNMENT = ir.IntType(64), ir.IntType(32)(8)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_INT, _INT])


class Block(types.Type):
    """An index: its first position, and how many positions are left from there."""


class _Blocks(types.SimpleIteratorType):
    """It points to the block that comes next."""


_block = Block("block")
_blocks = _Blocks("blocks", _block)
register_model(Block)(lambda manager, t: models.PrimitiveModel(manager, t, _PAIR))
register_model(_Blocks)(
    lambda manager, t: models.PrimitiveModel(manager, t, _PAIR.as_pointer())
)


@intrinsic
def blocks(typing: TypingContext, n: types.Type) -> Intrinsic:
    """Like `range(n)`, but each step covers eight positions."""

    def emit(
        context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return cgutils.alloca_once_value(b, b.insert_value(_PAIR(None), args[0], 1))

    return _blocks(types.int64), emit


@lower_builtin("iternext", _Blocks)
@iternext_impl(RefType.UNTRACKED)
def _next(
    context: BaseContext,
    b: ir.IRBuilder,
    sig: Signature,
    args: Sequence[ir.Value],
    result: _IternextResult,
) -> None:
    block = b.load(args[0])
    first, left = cgutils.unpack_tuple(b, block, 2)
    result.set_valid(b.icmp_signed(">", left, _INT(0)))
    result.yield_(block)
    following = b.add(first, _INT(WIDTH)), b.sub(left, _INT(WIDTH))
    b.store(cgutils.make_anonymous_struct(b, following), args[0])


@lower_builtin(operator.add, types.Integer, Block)
def _moved(
    context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    return b.insert_value(args[1], b.add(args[0], b.extract_value(args[1], 0)), 0)


def _ends_in_block(key: types.Type) -> bool:
    return isinstance(key[-1] if isinstance(key, types.BaseTuple) else key, Block)


@type_callable(operator.add)
def _type_moved(context: TypingContext) -> Callable:
    return lambda a, b: _block(types.int64, b) if b == _block else None


@type_callable(operator.getitem)
def _type_read(context: TypingContext) -> Callable:
    return lambda array, key: lanes if _ends_in_block(key) else None


@type_callable(operator.setitem)
def _type_write(context: TypingContext) -> Callable:
    return lambda array, key, value: (
        types.none(array, key, lanes) if _ends_in_block(key) else None
    )


def _masked(
    b: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value
) -> ir.Value:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    name = f"llvm.masked.{name}.v{WIDTH}f64.p0"
    return b.call(cgutils.get_or_insert_function(b.module, kind, name), arguments)


def _mask(b: ir.IRBuilder, left: ir.Value) -> ir.Value:
    places = ir.VectorType(_INT, WIDTH)(list(range(WIDTH)))
    return b.icmp_signed("<", places, spread_over_lanes(b, left))


def read_block(b: ir.IRBuilder, data: ir.Value, left: ir.Value) -> ir.Value:
    data = b.bitcast(data, _VECTOR.as_pointer())
    return _masked(b, "load", _VECTOR, data, _ALIGNMENT, _mask(b, left), _VECTOR(None))


def write_block(
    b: ir.IRBuilder, data: ir.Value, left: ir.Value, value: ir.Value
) -> None:
    """Only the last block is masked, since that is slow on most processors."""
    data = b.bitcast(data, _VECTOR.as_pointer())
    with b.if_else(b.icmp_signed(">=", left, _INT(WIDTH))) as (is_whole, is_last):
        with is_whole:
            b.store(value, data, align=8)
        with is_last:
            _masked(b, "store", ir.VoidType(), value, data, _ALIGNMENT, _mask(b, left))
