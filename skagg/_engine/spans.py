"""The arrays that kernels see: contiguous, and borrowed from flat buffers.

Numba's own indexing allows for much more, and writes several times as much code for
each access. That code is most of what there would be to compile.
"""

import operator
from collections.abc import Sequence
from functools import reduce

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model

from .blocks import Block, read_block, write_block
from .fingerprint import generates_code

generates_code()

_INT = ir.IntType(64)
# The members of Numba's array that these use.
_COUNT, _ITEM_SIZE, _DATA, _SHAPE, _STRIDES = range(2, 7)


class Span(types.Array):
    def __init__(self, dtype: types.Type, ndim: int) -> None:
        # The state of a model that only forecasts may start anywhere.
        aligned, name = dtype == types.float64, f"span({dtype}, {ndim})"
        super().__init__(dtype, ndim, "C", name=name, aligned=aligned)

    @property
    def mangling_args(self) -> tuple[str, list]:
        return "Span", [self.dtype, self.ndim]

    def copy(
        self, dtype: types.Type = None, ndim: int | None = None, **options: object
    ) -> types.Array:
        if dtype is None and options.get("layout") in (None, "C"):
            return Span(self.dtype, self.ndim if ndim is None else ndim)
        return super().copy(dtype, ndim, **options)


register_model(Span)(models.ArrayModel)


def make_span(
    context: BaseContext, b: ir.IRBuilder, kind: Span, data: ir.Value, shape: list
) -> ir.Value:
    element = context.get_data_type(kind.dtype)
    size = context.get_abi_sizeof(element)
    span, count = context.get_value_type(kind)(None), _INT(1)
    for axis in reversed(range(kind.ndim)):
        span = b.insert_value(span, b.mul(count, _INT(size)), [_STRIDES, axis])
        span = b.insert_value(span, shape[axis], [_SHAPE, axis])
        count = b.mul(count, shape[axis])
    span = b.insert_value(b.insert_value(span, count, _COUNT), _INT(size), _ITEM_SIZE)
    return b.insert_value(span, b.bitcast(data, element.as_pointer()), _DATA)


def _locate(
    context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
) -> tuple[ir.Value, list[ir.Value], ir.Value | None]:
    """Return the address that an index leads to, and the axes that are left.

    If the index ends in a block, also return how many positions that has left.
    """
    (kind, key), (span, given) = sig.args[:2], args[:2]
    several = isinstance(key, types.BaseTuple)
    keys = zip(cgutils.unpack_tuple(b, given), key) if several else [(given, key)]
    shape = [b.extract_value(span, [_SHAPE, axis]) for axis in range(kind.ndim)]
    offset, left = _INT(0), None
    for axis, (index, source) in enumerate(keys):
        if isinstance(source, Block):
            index, left = cgutils.unpack_tuple(b, index, 2)
            last = b.sub(b.add(index, left), _INT(1))
        else:
            index = context.cast(b, index, source, types.int64)
            from_end = b.icmp_signed("<", index, _INT(0))
            index = last = b.select(from_end, b.add(index, shape[axis]), index)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, b, last, shape[axis], axis)
        offset = b.add(b.mul(offset, shape[axis]), index)
    offset = reduce(b.mul, shape := shape[axis + 1 :], offset)
    return b.gep(b.extract_value(span, _DATA), [offset], True), shape, left


@lower_builtin(operator.getitem, Span, Block)
@lower_builtin(operator.getitem, Span, types.Integer)
@lower_builtin(operator.getitem, Span, types.BaseTuple)
def _get(
    context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    data, shape, left = _locate(context, b, sig, args)
    if shape:
        return make_span(context, b, sig.return_type, data, shape)
    return b.load(data, align=8) if left is None else read_block(b, data, left)


@lower_builtin(operator.setitem, Span, types.Any, types.Any)
def _set(
    context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
) -> None:
    data, shape, left = _locate(context, b, sig, args)
    if shape:
        raise TypeError("Kernels assign one element, or one block, at a time.")
    if left is None:
        b.store(context.cast(b, args[2], sig.args[2], sig.args[0].dtype), data, align=8)
    else:
        write_block(b, data, left, args[2])


@lower_builtin(len, Span)
def _length(
    context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    return b.extract_value(args[0], [_SHAPE, 0])
