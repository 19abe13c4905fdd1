"""Vectors of float32 that stay in registers. Numba's loops over arrays would store every partial sum.

Places count along the flat, contiguous array, and nothing checks them. Each lane does the same arithmetic, so
the number of lanes changes no result.
"""

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model
from numpy.polynomial import Chebyshev, Polynomial

from gipca_dask._kernels.elementary import compiled

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which type checkers miss

_LINE = 16  # float32s in a line of the cache
# 2ˣ between −½ and ½, to a relative 2e-7. Its errors have both signs, so they cancel in a sum.
_POWER_OF_2 = Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(kind=Polynomial).coef


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


# Four sums of this many fill half of the registers.
LANES = 64 if _has_wide_registers() else 16


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(f"float32x{lanes}")
        self.lanes = lanes


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.FloatType(), vector.lanes))


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, to: Any) -> Any:
    """To the place `arguments[1]` of the array `arguments[0]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), to.as_pointer())


def _fused(builder: Any, *terms: Any) -> Any:
    """a · b + c"""
    kind = terms[0].type
    signature, name = ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), terms)


@intrinsic(prefer_literal=True)
def zeros(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Vector(lanes.literal_value)(lanes), generate


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, arguments, vector), align=4)

    return (_Vector(lanes.literal_value)(array, types.intp, lanes), generate) if _is_flat(array) else None


@intrinsic
def store(_: Any, array: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _pointer(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], place, align=4)

    return (types.void(array, types.intp, vector), generate) if _is_flat(array) else None


@intrinsic
def add_to(_: Any, array: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _pointer(context, builder, signature, arguments, arguments[2].type)
        builder.store(builder.fadd(builder.load(place, align=4), arguments[2]), place, align=4)

    return (types.void(array, types.intp, vector), generate) if _is_flat(array) else None


@intrinsic
def multiply_add(_: Any, array: Any, place: Any, vector: Any, total: Any) -> Any:
    """array[place] · vector + total"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, index = arguments[2].type, ir.IntType(32)
        factor = builder.load(_pointer(context, builder, signature, arguments, ir.FloatType()))
        first = builder.insert_element(ir.Constant(kind, None), factor, index(0))
        spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, kind.count), None))
        return _fused(builder, spread, *arguments[2:])

    return (vector(array, types.intp, vector, vector), generate) if _is_flat(array) else None


@intrinsic
def exponentials(_: Any, vector: Any) -> Any:
    """As `elementary.exp`, in fewer steps."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, real = arguments[0], arguments[0].type
        whole = ir.VectorType(ir.IntType(32), real.count)

        def constant(number: float, kind: Any = real) -> Any:
            return ir.Constant(kind, [ir.Constant(kind.element, number)] * real.count)

        for sign, limit in ((">", constant(-40.0)), ("<", constant(40.0))):
            value = builder.select(builder.fcmp_ordered(sign, value, limit), value, limit)
        # Adding the shifter rounds to a whole number, and leaves that in the low bits.
        scale, shifter = constant(1 / math.log(2)), constant(1.5 * 2**23)
        shifted = _fused(builder, value, scale, shifter)
        rest, power = _fused(builder, value, scale, builder.fsub(shifter, shifted)), constant(_POWER_OF_2[-1])
        for term in _POWER_OF_2[-2::-1]:
            power = _fused(builder, power, rest, constant(term))
        doublings = builder.shl(builder.bitcast(shifted, whole), constant(23, whole))
        return builder.bitcast(builder.add(builder.bitcast(power, whole), doublings), real)

    return vector(vector), generate


@compiled
def aligned_zeros(size: int) -> np.ndarray:
    """A vector that straddles two lines of the cache takes twice as long to load."""
    room = np.zeros(size + _LINE, np.float32)
    start = -(np.int64(room.ctypes.data) // 4) % _LINE
    return room[start : start + size]
