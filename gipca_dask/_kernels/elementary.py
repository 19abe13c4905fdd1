"""Compilation, and versions of exp and log that the compiler can vectorise."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy.polynomial import Chebyshev, Polynomial

from gipca_dask._kernels.cache import with_cache

# Fused multiply-add only: full fast-math would remove the tests for NaN.
_OPTIONS: Any = {"fastmath": {"contract"}, "error_model": "numpy"}
_INLINED: Any = _OPTIONS | {"forceinline": True}


def compiled(function: Callable[..., Any], options: Any = _OPTIONS) -> Callable[..., Any]:
    return with_cache(numba.njit(nogil=True, **options)(function))


def compiled_with_sums(function: Callable[..., Any]) -> Callable[..., Any]:
    """A sum along the inner loop vectorises only if its terms may be added in any order."""
    return compiled(function, _OPTIONS | {"fastmath": {"contract", "reassoc"}})


def exp(value: float) -> float:
    """In compiled code the argument is clamped, so that the result and its square stay finite."""
    return math.exp(value)


def log1p_unit(value: float) -> float:
    """log(1 + value) for a value between 0 and 1."""
    return math.log1p(value)


def log(value: float) -> float:
    """For a positive, finite and normal value."""
    return math.log(value)


def _format(value: Any) -> tuple[Any, Any, int, int]:
    """The float type, the integer type of the same width, the bits of mantissa and the exponent's bias."""
    return (np.float32, np.int32, 23, 127) if value == numba.float32 else (np.float64, np.int64, 52, 1023)


def _polynomial(coefficients: list[float], real: Any) -> Callable[[Any], Any]:
    """Lowest power first, an even number of them. Two short chains keep the processor busier than one."""
    even, odd = (tuple(real(value) for value in coefficients[start::2][::-1]) for start in (0, 1))

    @numba.njit(**_INLINED)
    def evaluate(value: Any) -> Any:
        square, low, high = value * value, even[0], odd[0]
        for index in range(1, len(even)):
            low, high = low * square + even[index], high * square + odd[index]
        return low + value * high

    return evaluate


def _economised(series: list[float], low: float, high: float, terms: int) -> list[float]:
    """So many terms that stay nearest to a longer power series between `low` and `high`, after Chebyshev."""
    shortened = Polynomial(series).convert([low, high], Chebyshev).truncate(terms)
    return list(shortened.convert(kind=Polynomial).coef)


def _twice_atanh_over(
    real: Any, largest: float, single_terms: int, double_terms: int
) -> Callable[[Any], Any]:
    """2·atanh(r) / r as a function of r², up to the `largest` r. It is log((1 + r) / (1 - r)) / r."""
    series = [2 / (2 * term + 1) for term in range(double_terms)]
    return _polynomial(
        _economised(series, 0, largest**2, single_terms) if real is np.float32 else series, real
    )


@overload(exp, jit_options=_INLINED, strict=False)
def _compile_exp(value: Any) -> Callable[[Any], Any]:
    real, bits, mantissa, bias = _format(value)
    limit, series = 300.0, [1 / math.factorial(power) for power in range(14)]
    if real is np.float32:
        limit, series = 40.0, _economised(series, -math.log(2) / 2, math.log(2) / 2, 8)
    near_zero = _polynomial(series, real)
    # Adding this rounds to a whole number, and leaves it in the low bits as a biased exponent.
    shifter = real(2**mantissa + bias)
    ln2_high, ln2_low = real(0.693359375), real(-2.1219444005469058e-4)

    def vector_exp(value: Any) -> Any:
        value = real(-limit) if value < real(-limit) else value
        value = real(limit) if value > real(limit) else value
        shifted = real(value * real(1 / math.log(2)) + shifter)
        doublings = shifted - shifter
        rest = value - doublings * ln2_high - doublings * ln2_low
        return near_zero(rest) * bits(shifted.view(bits) << mantissa).view(real)

    return vector_exp


@overload(log1p_unit, jit_options=_INLINED, strict=False)
def _compile_log1p_unit(value: Any) -> Callable[[Any], Any]:
    real = _format(value)[0]
    series = _twice_atanh_over(real, 1 / 3, 6, 16)

    def vector_log1p(value: Any) -> Any:
        ratio = value / (real(2) + value)
        return ratio * series(ratio * ratio)

    return vector_log1p


@overload(log, jit_options=_INLINED, strict=False)
def _compile_log(value: Any) -> Callable[[Any], Any]:
    real, bits, mantissa, _ = _format(value)
    series = _twice_atanh_over(real, 3 - math.sqrt(8), 4, 10)
    root_half = real(math.sqrt(0.5)).view(bits)

    def vector_log(value: Any) -> Any:
        # Split the value into a power of 2 and a rest between √½ and √2.
        pattern = real(value).view(bits)
        doublings = bits(bits(pattern - root_half) >> mantissa)
        rest = bits(pattern - bits(doublings << mantissa)).view(real)
        ratio = (rest - real(1)) / (rest + real(1))
        return real(np.int32(doublings)) * real(math.log(2)) + ratio * series(ratio * ratio)

    return vector_log
