"""Compilation, and versions of exp and log1p that the compiler can vectorise."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload

# Fused multiply-add only: the other fast-math flags would remove the tests for NaN.
_OPTIONS: Any = {"fastmath": {"contract"}, "error_model": "numpy"}
_INLINED: Any = _OPTIONS | {"forceinline": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def exp(value: float) -> float:
    """In compiled code the argument is clamped, so that the result and its square stay finite."""
    return math.exp(value)


def log1p_unit(value: float) -> float:
    """log(1 + value) for a value between 0 and 1."""
    return math.log1p(value)


@overload(exp, jit_options=_INLINED, strict=False)
def _compile_exp(value: Any) -> Callable[[Any], Any]:
    single = value == numba.float32
    real: Any = np.float32 if single else np.float64
    bits: Any = np.int32 if single else np.int64
    mantissa, bias, limit, degree = (23, 127, 40.0, 7) if single else (52, 1023, 300.0, 13)
    taylor = tuple(real(1 / math.factorial(power)) for power in range(degree, -1, -1))
    # Added to a whole number, this leaves the biased exponent in the low bits.
    shifter = real(2**mantissa + bias)
    ln2_high, ln2_low = real(0.693359375), real(-2.1219444005469058e-4)

    def vector_exp(value: Any) -> Any:
        value = real(limit) if value > real(limit) else value
        value = real(-limit) if value < real(-limit) else value
        doublings = np.rint(value * real(1 / math.log(2)))
        rest = value - doublings * ln2_high - doublings * ln2_low
        total = real(0)
        for coefficient in taylor:
            total = total * rest + coefficient
        return total * bits(real(doublings + shifter).view(bits) << mantissa).view(real)

    return vector_exp


@overload(log1p_unit, jit_options=_INLINED, strict=False)
def _compile_log1p_unit(value: Any) -> Callable[[Any], Any]:
    real: Any = np.float32 if value == numba.float32 else np.float64
    terms = 7 if real is np.float32 else 16
    atanh_series = tuple(real(2 / (2 * term + 1)) for term in range(terms - 1, -1, -1))

    def vector_log1p(value: Any) -> Any:
        ratio = value / (real(2) + value)
        square = ratio * ratio
        total = real(0)
        for coefficient in atanh_series:
            total = total * square + coefficient
        return total * ratio

    return vector_log1p
