"""Teaches Numba a type that holds one number for each of eight copies, in one vector register.

A frame's matrices are too small for the compiler to vectorise, so kernels work across copies instead.
LLVM splits the vectors on processors with narrower registers. Kernels import `lanes`, not this module.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    overload,
    register_model,
    type_callable,
)

WIDTH = 8


class LanesType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"lanes({element})")


class ComplexLanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes(complex)")


FLOATS, WORDS, MASK = LanesType(types.float64), LanesType(types.uint64), LanesType(types.boolean)
COMPLEXES = ComplexLanesType()
# A NumPy array of one of these dtypes is, inside a kernel, an array of lanes.
FLOAT_LANES = np.dtype([("lanes", np.float64, WIDTH)])
WORD_LANES = np.dtype([("lanes", np.uint64, WIDTH)])
COMPLEX_LANES = np.dtype([("real", np.float64, WIDTH), ("imag", np.float64, WIDTH)])
ELEMENT_TYPES = {FLOAT_LANES: FLOATS, WORD_LANES: WORDS, COMPLEX_LANES: COMPLEXES}


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """In memory the vector sits in a packed structure, so that arrays need no particular alignment."""

    def __init__(self, manager: Any, lanes_type: LanesType) -> None:
        element = manager.lookup(lanes_type.element).get_value_type()
        super().__init__(manager, lanes_type, ir.VectorType(element, WIDTH))

    def get_data_type(self) -> Any:
        return ir.LiteralStructType([self.be_type], packed=True)

    def as_data(self, builder: Any, value: Any) -> Any:
        return builder.insert_value(self.get_data_type()(ir.Undefined), value, 0)

    def from_data(self, builder: Any, value: Any) -> Any:
        return builder.extract_value(value, 0)

    def load_from_data_pointer(self, builder: Any, ptr: Any, align: int | None = None) -> Any:
        return self.from_data(builder, builder.load(ptr))


@register_model(ComplexLanesType)
class _ComplexLanesModel(models.StructModel):
    def __init__(self, manager: Any, lanes_type: ComplexLanesType) -> None:
        super().__init__(manager, lanes_type, [("real", FLOATS), ("imag", FLOATS)])


make_attribute_wrapper(ComplexLanesType, "real", "real")
make_attribute_wrapper(ComplexLanesType, "imag", "imag")

# Takes the IR builder and the operands, and returns the result.
Emit = Callable[..., Any]


def _emitter(operands: tuple[Any, ...], emit: Emit) -> Callable[..., Any]:
    """Code generation that converts each argument to its type in `operands`, repeating scalars in every lane."""

    def convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
        if isinstance(given, LanesType) or not isinstance(wanted, LanesType):
            return context.cast(builder, value, given, wanted)
        scalar = context.cast(builder, value, given, wanted.element)
        vector = builder.insert_element(context.get_value_type(wanted)(ir.Undefined), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(None))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder,
            *(convert(context, builder, *each) for each in zip(values, signature.args, operands, strict=True)),
        )

    return generate


def _common(*given: Any) -> LanesType | None:
    """The one type of lanes among the arguments, if the rest are scalars."""
    found = {each for each in given if not isinstance(each, types.Number | types.Boolean)}
    only = found.pop() if len(found) == 1 else None
    return only if isinstance(only, LanesType) else None


def _define_operator(functions: tuple[Any, ...], emitters: dict[LanesType, Emit], result: Any = None) -> None:
    """Numba's `overload` would be shorter, but compiles a function for each pair of types, which slows the start."""

    def result_type(left: Any, right: Any) -> Any:
        return (result or lanes) if (lanes := _common(left, right)) in emitters else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes is not None
        return _emitter((lanes, lanes), emitters[lanes])(context, builder, signature, values)

    for function in functions:
        type_callable(function)(lambda _: result_type)
        for other in (LanesType, types.Number, types.Boolean):
            for operands in {(LanesType, other), (other, LanesType)}:
                lower_builtin(function, *operands)(generate)


def _fusable(instruction: str) -> Emit:
    return lambda builder, left, right: getattr(builder, instruction)(left, right, flags=("contract",))


def _comparison(symbol: str) -> dict[LanesType, Emit]:
    return {
        FLOATS: lambda builder, left, right: builder.fcmp_ordered(symbol, left, right),
        WORDS: lambda builder, left, right: builder.icmp_unsigned(symbol, left, right),
    }


_Builder = ir.IRBuilder
_define_operator((operator.add, operator.iadd), {FLOATS: _fusable("fadd"), WORDS: _Builder.add})
_define_operator((operator.sub, operator.isub), {FLOATS: _fusable("fsub"), WORDS: _Builder.sub})
_define_operator((operator.mul, operator.imul), {FLOATS: _fusable("fmul"), WORDS: _Builder.mul})
_define_operator((operator.truediv,), {FLOATS: _Builder.fdiv})
_define_operator((operator.and_, operator.iand), {WORDS: _Builder.and_, MASK: _Builder.and_})
_define_operator((operator.or_,), {WORDS: _Builder.or_, MASK: _Builder.or_})
_define_operator((operator.xor,), {WORDS: _Builder.xor, MASK: _Builder.xor})
_define_operator((operator.lshift,), {WORDS: _Builder.shl})
_define_operator((operator.rshift,), {WORDS: _Builder.lshr})
_define_operator((operator.gt,), _comparison(">"), MASK)
_define_operator((operator.ge,), _comparison(">="), MASK)
_define_operator((operator.eq,), _comparison("=="), MASK)


def _unary(operand: LanesType, result: Any, emit: Emit) -> Any:
    def define(_: Any, value: Any) -> Any:
        return result(value), _emitter((operand,), emit)

    return intrinsic(define)


_FLOAT_VECTOR, _WORD_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)


def _square_root(builder: Any, value: Any) -> Any:
    signature = ir.FunctionType(_FLOAT_VECTOR, [_FLOAT_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{WIDTH}f64"), [value])


def _any_set(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


floats = _unary(FLOATS, FLOATS, lambda _, value: value)
words = _unary(WORDS, WORDS, lambda _, value: value)
sqrt = _unary(FLOATS, FLOATS, _square_root)
any_lane = _unary(MASK, types.boolean, _any_set)
to_bits = _unary(FLOATS, WORDS, lambda builder, value: builder.bitcast(value, _WORD_VECTOR))
from_bits = _unary(WORDS, FLOATS, lambda builder, value: builder.bitcast(value, _FLOAT_VECTOR))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    lanes = _common(chosen, otherwise) or FLOATS
    return lanes(mask, chosen, otherwise), _emitter((MASK, lanes, lanes), _Builder.select)


@intrinsic
def get_lane(_: Any, value: Any, lane: Any) -> Any:
    return value.element(value, lane), _emitter((value, types.intp), _Builder.extract_element)


@intrinsic
def with_lane(_: Any, value: Any, scalar: Any, lane: Any) -> Any:
    return value(value, scalar, lane), _emitter((value, value.element, types.intp), _Builder.insert_element)


@intrinsic
def complexes(_: Any, real: Any, imag: Any) -> Any:
    def pair(builder: Any, *parts: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, parts)

    return COMPLEXES(real, imag), _emitter((FLOATS, FLOATS), pair)


def _define_complex_operator(functions: tuple[Any, ...], right_type: Any, implementation: Callable[..., Any]) -> None:
    def select(z, w):  # type: ignore[no-untyped-def]
        return implementation if z == COMPLEXES and w == right_type else None

    for function in functions:
        overload(function, jit_options={"no_cpython_wrapper": True, "no_cfunc_wrapper": True})(select)


_define_complex_operator(
    (operator.add, operator.iadd), COMPLEXES, lambda z, w: complexes(z.real + w.real, z.imag + w.imag)
)
_define_complex_operator(
    (operator.sub, operator.isub), COMPLEXES, lambda z, w: complexes(z.real - w.real, z.imag - w.imag)
)
_define_complex_operator((operator.mul,), FLOATS, lambda z, w: complexes(z.real * w, z.imag * w))
_define_complex_operator(
    (operator.mul,),
    COMPLEXES,
    lambda z, w: complexes(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real),
)
