"""The smallest type that holds some values exactly."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._io.matrices.matrix import Values

_INTEGERS = (np.uint8, np.int8, np.uint16, np.int16, np.uint32, np.int32)


@dataclass(frozen=True)
class ValueRange:
    """What a type must hold. The ranges of tiles add up with `|`."""

    low: float = 0.0
    high: float = 0.0
    whole: bool = True
    fits_float32: bool = True

    @classmethod
    def of(cls, tile: Values) -> "ValueRange":
        values = tile if isinstance(tile, np.ndarray) else tile.data
        if values.size == 0:
            return cls()
        low, high = float(values.min()), float(values.max())
        whole = values.dtype.kind in "iub" or (
            bool(np.isfinite([low, high]).all()) and np.array_equal(values, np.rint(values))
        )
        if values.dtype == np.float32 or (whole and max(-low, high) <= 2**24):
            return cls(low, high, whole)
        with np.errstate(over="ignore"):
            return cls(low, high, whole, np.array_equal(values, values.astype(np.float32), equal_nan=True))

    def __or__(self, other: "ValueRange") -> "ValueRange":
        return ValueRange(
            min(self.low, other.low),
            max(self.high, other.high),
            self.whole and other.whole,
            self.fits_float32 and other.fits_float32,
        )

    @property
    def dtype(self) -> np.dtype:
        if self.whole:
            for integer in _INTEGERS:
                if np.iinfo(integer).min <= self.low and self.high <= np.iinfo(integer).max:
                    return np.dtype(integer)
        return np.dtype(np.float32 if self.fits_float32 else np.float64)


def smallest_dtype(values: Values) -> np.dtype:
    return ValueRange.of(values).dtype
