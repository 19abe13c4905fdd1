"""A tile that is held compressed. It unpacks several times as fast as it would be read again."""

from dataclasses import dataclass

import numpy as np
from numcodecs import Blosc

_CODEC = Blosc("lz4", 9, Blosc.SHUFFLE)


@dataclass(frozen=True)
class Packed:
    content: bytes
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, values: np.ndarray) -> "Packed":
        return cls(_CODEC.encode(np.ascontiguousarray(values)), values.shape, values.dtype)

    @property
    def nbytes(self) -> int:
        return len(self.content)

    def unpacked(self) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        _CODEC.decode(self.content, values)
        return values
