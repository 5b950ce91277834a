"""How compiled code sees a kernel: `self.name` becomes a view of flat buffers.

A view is five words: flags and four pointers (the node's table, state, memory and
scratch). A table holds the kernel's address, its number of children, the place of
its list of children, then each field's offset and shape.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from .fingerprint import generates_code
from .kernel import Field, Home, Kernel, LaneKernel, fields_of
from .lanes import WIDTH, Intrinsic, lanes
from .spans import Span, make_span

generates_code()

HEADER, ENTRY = 3, 5  # table words before the fields, and for each field
ISSUE, OBSERVE, STEP, STALE, LEARNT, NEW_ROUND, STEADY = (1 << k for k in range(7))
_FLAGS = {"learnt": LEARNT, "new_round": NEW_ROUND, "steady": STEADY}
_INT, _DOUBLE = ir.IntType(64), ir.DoubleType()
_POINTER = _DOUBLE.as_pointer()
_WORDS = ("flags", "table", "state", "memory", "scratch")


class View(types.Type):
    def __init__(self, kernel: type[Kernel]) -> None:
        self.kernel = kernel
        super().__init__(f"View[{kernel.__name__}]")


pointer = types.CPointer(types.float64)
WORD_TYPES = (types.int64, pointer, pointer, pointer, pointer)
ENTRY_TYPES = (*WORD_TYPES, types.float64, types.float64)  # then y and its weight


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: View) -> None:
        super().__init__(manager, kind, list(zip(_WORDS, WORD_TYPES)))


def _type_of(field: Field) -> types.Type:
    element = lanes if field.lanes else types.float64
    if not field.axes:
        return element
    return Span(element, len(field.axes))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def generic_resolve(self, view: View, name: str) -> types.Type | None:
        if name in _FLAGS:
            return types.boolean
        field = fields_of(view.kernel).get(name)
        return field and _type_of(field)


def _read(b: ir.IRBuilder, view: ir.Value, index: ir.Value) -> ir.Value:
    table = b.bitcast(b.extract_value(view, 1), _INT.as_pointer())
    word = b.load(b.gep(table, [_INT(index) if isinstance(index, int) else index]))
    # Tables never change, which lets LLVM hoist these loads out of loops.
    word.set_metadata("invariant.load", b.module.add_metadata([]))
    return word


def _locate(
    context: BaseContext, b: ir.IRBuilder, kind: View, view: ir.Value, name: str
) -> tuple[Field, ir.Value, list[ir.Value]]:
    fields = fields_of(kind.kernel)
    field, entry = fields[name], HEADER + ENTRY * list(fields).index(name)
    base = b.extract_value(view, 1 if field.home == Home.CONSTANT else 2 + field.home)
    element = context.get_data_type(lanes) if field.lanes else _DOUBLE
    data = b.bitcast(b.gep(base, [_read(b, view, entry)]), element.as_pointer())
    shape = [
        _INT(axis) if isinstance(axis, int) else _read(b, view, entry + 1 + k)
        for k, axis in enumerate(field.axes)
    ]
    return field, data, shape


@lower_getattr_generic(View)
def _get(
    context: BaseContext, b: ir.IRBuilder, kind: View, view: ir.Value, name: str
) -> ir.Value:
    if name in _FLAGS:
        bit = b.and_(b.extract_value(view, 0), _INT(_FLAGS[name]))
        return b.icmp_unsigned("!=", bit, _INT(0))
    field, data, shape = _locate(context, b, kind, view, name)
    if not shape:
        return b.load(data, align=8)
    return make_span(context, b, _type_of(field), data, shape)


@lower_setattr_generic(View)
def _set(
    context: BaseContext,
    b: ir.IRBuilder,
    sig: Signature,
    args: Sequence[ir.Value],
    name: str,
) -> None:
    field, data, _ = _locate(context, b, sig.args[0], args[0], name)
    b.store(context.cast(b, args[1], sig.args[1], _type_of(field)), data, align=8)


def viewer(kernel: type[Kernel]) -> Callable:
    """A compiled function that makes a view of `kernel` from its five words."""

    @intrinsic
    def view(
        typing: TypingContext,
        a: types.Type,
        b: types.Type,
        c: types.Type,
        d: types.Type,
        e: types.Type,
    ) -> Intrinsic:
        signature = View(kernel)(*WORD_TYPES)
        return signature, lambda context, b, sig, a: cgutils.make_anonymous_struct(b, a)

    return view


def _child_getter(kernel: type[Kernel]) -> Callable:
    @intrinsic
    def get(typing: TypingContext, parent: types.Type, k: types.Type) -> Intrinsic:
        def emit(
            context: BaseContext,
            b: ir.IRBuilder,
            sig: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            view, k = args
            offset = _read(b, view, b.add(_read(b, view, 2), k))
            return b.insert_value(view, b.gep(b.extract_value(view, 1), [offset]), 1)

        return View(kernel)(parent, types.int64), emit

    return get


child = _child_getter(Kernel)
lane_child = _child_getter(LaneKernel)


@intrinsic
def n_children(typing: TypingContext, view: types.Type) -> Intrinsic:
    return types.int64(view), lambda context, b, sig, args: _read(b, args[0], 1)


def _call(
    context: BaseContext,
    b: ir.IRBuilder,
    view: ir.Value,
    operations: ir.Value,
    *row: ir.Value,
) -> None:
    words = [b.extract_value(view, k) for k in range(len(_WORDS))]
    words[0] = b.or_(b.and_(words[0], _INT(~(ISSUE | OBSERVE | STEP))), operations)
    convention = context.call_conv
    kind = convention.get_function_type(types.none, ENTRY_TYPES)
    function = b.inttoptr(_read(b, view, 0), kind.as_pointer())
    values = [*words, *(row or [_DOUBLE(0), _DOUBLE(0)])]
    status, _ = convention.call_function(b, function, types.none, ENTRY_TYPES, values)
    with cgutils.if_unlikely(b, status.is_error):
        convention.return_status_propagate(b, status)


def _emitter(operation: int) -> Callable:
    def emit(
        context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        _call(context, b, args[0], _INT(operation), *args[1:])
        return context.get_dummy_value()

    return emit


@intrinsic
def issue(typing: TypingContext, view: types.Type) -> Intrinsic:
    """Call another kernel's `issue`."""
    return types.void(view), _emitter(ISSUE)


@intrinsic
def observe(
    typing: TypingContext, view: types.Type, y: types.Type, weight: types.Type
) -> Intrinsic:
    """Call another kernel's `observe`. Read what it issued first: it may refresh."""
    return types.void(view, types.float64, types.float64), _emitter(OBSERVE)


@intrinsic
def step(typing: TypingContext, view: types.Type) -> Intrinsic:
    """Call another kernel's `step`."""
    return types.void(view), _emitter(STEP)


@intrinsic
def flat(typing: TypingContext, array: types.Type) -> Intrinsic:
    """A contiguous array, of lanes or not, as one run of floats."""
    kind = Span(types.float64, 1)

    def emit(
        context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        source = context.make_array(array)(context, b, args[0])
        count = b.mul(source.nitems, _INT(WIDTH if array.dtype == lanes else 1))
        return make_span(context, b, kind, source.data, [count])

    return kind(array), emit


@intrinsic
def address(typing: TypingContext, array: types.Type, start: types.Type) -> Intrinsic:
    """A pointer to the float at a flat position of a contiguous array."""

    def emit(
        context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(array)(context, b, args[0]).data
        return b.gep(b.bitcast(data, _POINTER), [args[1]])

    return pointer(array, types.int64), emit
