"""A Numba number type that holds eight candidates in one vector register.

Code written for one float runs unchanged on eight, which is how a tuned rule keeps
the look of its formula. Explicit vectors are used because LLVM does not vectorise
loops as short as a grid of candidates.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.imputils import lower_constant
from numba.core.typeconv import Conversion
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)
from numpy.polynomial import Chebyshev, Polynomial

from .fingerprint import generates_code

generates_code()

WIDTH = 8

#: One float or eight. A kernel's code is the same for both, so it is typed as for one.
Number: TypeAlias = float
#: What Numba wants of an intrinsic: its signature, and a function that emits its code.
Intrinsic: TypeAlias = tuple[Signature, Callable]
_DOUBLE, _INT = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_FLAGS = ("contract", "nsz")
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}


class _Vector(types.Type):
    """Absorbs its scalar type, so that `total = 0.0` may go on to hold lanes."""

    scalars: tuple[type, ...]

    def can_convert_from(
        self, context: TypingContext, other: types.Type
    ) -> Conversion | None:
        return Conversion.safe if isinstance(other, self.scalars) else None

    def unify(self, context: TypingContext, other: types.Type) -> types.Type | None:
        return self if isinstance(other, self.scalars) else None


class _Lanes(_Vector):
    scalars = (types.Float, types.Integer)


class _Mask(_Vector):
    scalars = (types.Boolean,)


lanes, _mask = _Lanes("lanes"), _Mask("lane_mask")


@register_model(_Lanes)
@register_model(_Mask)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        element = _DOUBLE if kind == lanes else ir.IntType(1)
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


@lower_cast(types.Boolean, _Mask)
@lower_cast(types.Float, _Lanes)
@lower_cast(types.Integer, _Lanes)
def _broadcast(
    context: BaseContext,
    builder: ir.IRBuilder,
    source: types.Type,
    target: types.Type,
    x: ir.Value,
) -> ir.Value:
    x = context.cast(builder, x, source, types.float64) if target == lanes else x
    return spread_over_lanes(builder, x)


def spread_over_lanes(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    first = b.insert_element(ir.VectorType(x.type, WIDTH)(ir.Undefined), x, _INT(0))
    return b.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


@lower_constant(_Lanes)
def _constant(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: float
) -> ir.Value:
    return _VECTOR([float(value)] * WIDTH)


def _llvm(builder: ir.IRBuilder, name: str, x: ir.Value) -> ir.Value:
    suffix = f"v{WIDTH}f64" if x.type == _VECTOR else "f64"
    kind = ir.FunctionType(x.type, [x.type])
    name = f"llvm.{name}.{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


def _operator(
    op: Callable, emit: Callable, result: types.Type = lanes, kind: types.Type = lanes
) -> None:
    arity = 1 if op in (abs, operator.neg) else 2

    def signature(*args: types.Type) -> Signature | None:
        return result(*[kind] * arity) if kind in args else None

    typers = {1: lambda a: signature(a), 2: lambda a, b: signature(a, b)}
    type_callable(op)(lambda context: typers[arity])
    lower_builtin(op, *[type(kind)] * arity)(
        lambda context, builder, sig, args: emit(builder, *args)
    )


for _name, _code in _ARITHMETIC.items():
    for _prefix in ("", "i"):
        _operator(
            getattr(operator, _prefix + _name),
            lambda b, x, y, code=_code: getattr(b, code)(x, y, flags=_FLAGS),
        )
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator(
        getattr(operator, _name),
        lambda b, x, y, code=_code: b.fcmp_ordered(code, x, y),
        _mask,
    )
_operator(operator.and_, lambda b, x, y: b.and_(x, y), _mask, _mask)
_operator(operator.neg, lambda b, x: b.fneg(x))
_operator(abs, lambda b, x: _llvm(b, "fabs", x))


def _overloaded(emit: Callable, *args: types.Type) -> Intrinsic:
    """Type a call on lanes if any argument is lanes, else on floats."""
    kind = lanes if lanes in args else types.float64
    return kind(*[kind] * len(args)), lambda context, b, sig, values: emit(b, *values)


def _like(x: ir.Value, value: float, element: ir.Type = _DOUBLE) -> ir.Value:
    if isinstance(x.type, ir.VectorType):
        return ir.VectorType(element, WIDTH)([value] * WIDTH)
    return element(value)


def _times_plus(b: ir.IRBuilder, u: ir.Value, v: ir.Value, w: ir.Value) -> ir.Value:
    return b.fadd(b.fmul(u, v, flags=_FLAGS), w, flags=_FLAGS)


def _log(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    # Written out, so that a loop of single floats can be vectorised too.
    # x = 2**k m with m near 1, and ln m = 2 atanh((m - 1) / (m + 1)).
    places, one = _like(x, 52, _INT), _like(x, 1.0)
    bits = b.bitcast(x, places.type)
    k = b.ashr(b.sub(bits, _like(x, 0x3FE6A09E667F3BCD, _INT)), places)  # of √½
    m = b.bitcast(b.sub(bits, b.shl(k, places)), x.type)
    s = b.fdiv(b.fsub(m, one, flags=_FLAGS), b.fadd(m, one, flags=_FLAGS), flags=_FLAGS)
    square, series = b.fmul(s, s, flags=_FLAGS), _like(x, 2 / 21)
    for n in range(19, 0, -2):
        series = _times_plus(b, series, square, _like(x, 2 / n))
    whole = b.fmul(b.sitofp(k, x.type), _like(x, math.log(2)), flags=_FLAGS)
    return _times_plus(b, series, s, whole)


def _economised(degree: int, reach: float) -> list[float]:
    """Return e**r's series for |r| <= reach, with Chebyshev's top terms removed."""
    taylor = Polynomial([1 / math.factorial(n + 1) for n in range(degree + 4)])
    short = taylor.convert([-reach, reach], Chebyshev).truncate(degree)
    return [1.0, *short.convert(kind=Polynomial).coef]


def _exp(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    # x = k ln 2 + r with |r| <= ln 2 / 2. Adding 1.5 * 2**52 rounds x / ln 2 and
    # leaves k in the low bits, from where a shift adds it to the exponent.
    times_plus, magic = partial(_times_plus, b), _like(x, 1.5 * 2.0**52)
    shifted = times_plus(x, _like(x, 1 / math.log(2)), magic)
    # Explicit flags stop Numba adding `reassoc`, which would undo that rounding.
    k = b.fsub(shifted, magic, flags=_FLAGS)
    r = times_plus(k, _like(x, -math.log(2)), x)
    # Even and odd terms of the series go side by side, to halve the latency.
    square, halves = b.fmul(r, r, flags=_FLAGS), []
    series = _economised(10, math.log(2) / 2)
    for terms in series[1::2], series[::2]:
        halves.append(_like(x, terms[-1]))
        for term in terms[-2::-1]:
            halves[-1] = times_plus(halves[-1], square, _like(x, term))
    places = _like(x, 52, _INT)
    bits = b.bitcast(times_plus(halves[0], r, halves[1]), places.type)
    bits = b.add(bits, b.shl(b.bitcast(shifted, places.type), places))
    usual = b.fcmp_ordered(">", x, _like(x, -700.0))
    return b.select(usual, b.bitcast(bits, x.type), _like(x, 0.0))


@intrinsic
def exp(typing: TypingContext, x: types.Type) -> Intrinsic:
    """e**x for x <= 700, without a library call; 0 below -700."""
    return _overloaded(_exp, x)


@intrinsic
def log(typing: TypingContext, x: types.Type) -> Intrinsic:
    """ln x for a positive, finite x."""
    return _overloaded(_log, x)


@intrinsic
def sqrt(typing: TypingContext, x: types.Type) -> Intrinsic:
    return _overloaded(lambda b, x: _llvm(b, "sqrt", x), x)


def _chosen(test: str, x: types.Type, y: types.Type) -> Intrinsic:
    """Stand in for `max` and `min`, which Numba would compile anew in each process."""
    if isinstance(x, types.Integer) and isinstance(y, types.Integer):
        signature = types.int64(types.int64, types.int64)
        return signature, lambda c, b, sig, a: b.select(b.icmp_signed(test, *a), *a)
    return _overloaded(lambda b, x, y: b.select(b.fcmp_ordered(test, x, y), x, y), x, y)


@intrinsic
def maximum(typing: TypingContext, x: types.Type, y: types.Type) -> Intrinsic:
    """The larger of the two; y if either is NaN."""
    return _chosen(">", x, y)


@intrinsic
def minimum(typing: TypingContext, x: types.Type, y: types.Type) -> Intrinsic:
    """The smaller of the two; y if either is NaN."""
    return _chosen("<", x, y)


@intrinsic
def where(
    typing: TypingContext, condition: types.Type, x: types.Type, y: types.Type
) -> Intrinsic:
    kind = lanes if condition == _mask or lanes in (x, y) else types.float64
    return kind(condition, kind, kind), lambda context, b, sig, args: b.select(*args)


@intrinsic
def every(typing: TypingContext, condition: types.Type) -> Intrinsic:
    """Whether a comparison holds on all lanes."""

    def emit(
        context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        if condition != _mask:
            return args[0]
        bits = ir.IntType(WIDTH)
        return b.icmp_unsigned("==", b.bitcast(args[0], bits), bits(-1))

    return types.boolean(condition), emit


@intrinsic
def lane(typing: TypingContext, x: types.Type, k: types.Type) -> Intrinsic:
    """Candidate k's value."""
    signature = types.float64(lanes, types.int64)
    return signature, lambda context, b, sig, args: b.extract_element(*args)


@intrinsic
def with_lane(
    typing: TypingContext, x: types.Type, k: types.Type, value: types.Type
) -> Intrinsic:
    """x with candidate k's value replaced."""
    signature = lanes(lanes, types.int64, types.float64)
    return signature, lambda context, b, sig, a: b.insert_element(a[0], a[2], a[1])


@intrinsic
def lane_min(typing: TypingContext, x: types.Type) -> Intrinsic:
    return _over_lanes(lambda b, u, v: b.select(b.fcmp_ordered("<", u, v), u, v))


@intrinsic
def lane_max(typing: TypingContext, x: types.Type) -> Intrinsic:
    return _over_lanes(lambda b, u, v: b.select(b.fcmp_ordered(">", u, v), u, v))


@intrinsic
def lane_sum(typing: TypingContext, x: types.Type) -> Intrinsic:
    return _over_lanes(lambda b, u, v: b.fadd(u, v, flags=_FLAGS))


def _over_lanes(combine: Callable) -> Intrinsic:
    """Reduce the lanes to one float, by combining their halves again and again."""

    def emit(
        context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        x, n = args[0], WIDTH
        while n := n // 2:
            halves = (
                ir.VectorType(ir.IntType(32), n)([*range(k, k + n)]) for k in (0, n)
            )
            x = combine(b, *(b.shuffle_vector(x, x, half) for half in halves))
        return b.extract_element(x, _INT(0))

    return types.float64(lanes), emit


@intrinsic
def call_address(
    typing: TypingContext,
    address: types.Type,
    y: types.Type,
    x: types.Type,
    parameter: types.Type,
) -> Intrinsic:
    """Call a C function of the doubles (y, x, parameter), lane by lane if need be."""
    kind = lanes if x == lanes else types.float64

    def emit(
        context: BaseContext, b: ir.IRBuilder, sig: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        target, outcome, values, last = args
        pointer = ir.FunctionType(_DOUBLE, [_DOUBLE] * 3).as_pointer()
        function = b.inttoptr(target, pointer)
        if kind != lanes:
            return b.call(function, [outcome, values, last])
        for k in map(_INT, range(WIDTH)):
            result = b.call(function, [outcome, b.extract_element(values, k), last])
            values = b.insert_element(values, result, k)
        return values

    return kind(types.int64, types.float64, kind, types.float64), emit
