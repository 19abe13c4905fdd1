"""CSR and CSC matrices in HDF5 or Zarr, as AnnData and Cell Ranger store them."""

from typing import Any

import numpy as np
from scipy import sparse

from gipca_dask._errors import InputError
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import check_chunk_size, fetch, matrix_shape, plain, plain_dtype, portable
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.views import bounds, spans, strip_chunks, transposed


def stored_sparse(group: Any, shape: tuple[int, int], place: Place, *, by_row: bool) -> Matrix:
    return _StoredCsr(group, shape, place) if by_row else transposed(_StoredCsr(group, shape[::-1], place))


class _StoredCsr(Matrix):
    def __init__(self, group: Any, shape: tuple[int, int], place: Place) -> None:
        self.place = place
        self.shape = matrix_shape(shape)
        self.data, self.indices, self.indptr = (
            portable(group[name], place) for name in ("data", "indices", "indptr")
        )
        self.dtype = plain_dtype(self.data.dtype)
        self._check_whole()
        per_row = max(1.0, self.data.shape[0] / max(1, self.shape[0]))
        self.density = per_row / max(1, self.shape[1])
        # Fewer rows than one stored chunk holds would decode that chunk again and again.
        rows_in_stored_chunk = int((self.data.chunks or (0,))[0] / per_row)
        height, width = strip_chunks(self.shape)
        self.chunks = (max(height, min(rows_in_stored_chunk, 4 * height, self.shape[0])), width)

    def _check_whole(self) -> None:
        for array in (self.data, self.indices, self.indptr):
            check_chunk_size(array, self.place)
        entries = min(self.data.shape[0], self.indices.shape[0])
        if (
            self.indptr.shape[0] != self.shape[0] + 1
            or fetch(self.indptr, slice(self.shape[0], None), self.place)[0] > entries
        ):
            raise self._damaged("its row pointers do not match its shape and values")
        # Zarr reads an absent chunk as zeros, and the stored values of a sparse matrix are not zeros.
        if hasattr(self.data, "nchunks_initialized") and entries:
            # The last chunk of indices may be a lone 0, which Zarr does not write.
            spare = self.shape[1] == 1 or entries % self.indices.chunks[0] == 1
            for array, absent in ((self.data, 0), (self.indptr, 0), (self.indices, int(spare))):
                if array.nchunks_initialized + absent < array.nchunks:
                    raise self._damaged(f"chunks of {array.path!r} are absent")

    def _damaged(self, reason: str) -> InputError:
        return InputError(f"{self.place} is truncated or damaged: {reason}")

    def read(self, rows: slice, columns: slice) -> sparse.csr_array:
        top, bottom = bounds(rows, self.shape[0])
        left, right = bounds(columns, self.shape[1])
        if right - left == self.shape[1] or top == bottom:
            band = self._rows(top, bottom)
            return band if top < bottom else band[:, left:right]
        step = max(1, int(limits.CHUNK_ENTRIES / (self.density * self.shape[1])))
        parts = [self._rows(top + s.start, top + s.stop)[:, left:right] for s in spans(bottom - top, step)]
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    def _rows(self, top: int, bottom: int) -> sparse.csr_array:
        pointers = fetch(self.indptr, slice(top, bottom + 1), self.place).astype(np.int64)
        # SciPy's compiled code trusts pointers and indices, and would write outside its arrays.
        if pointers[0] < 0 or (np.diff(pointers) < 0).any() or pointers[-1] > self.indices.shape[0]:
            raise self._damaged("its row pointers are out of order")
        entries = slice(int(pointers[0]), int(pointers[-1]))
        indices = fetch(self.indices, entries, self.place)
        if indices.size and not 0 <= indices.min() <= indices.max() < self.shape[1]:
            raise self._damaged("an index lies outside its shape")
        index_type = np.int32 if indices.size < 2**31 else np.int64
        return sparse.csr_array(
            (
                plain(fetch(self.data, entries, self.place)),
                indices.astype(index_type, copy=False),
                (pointers - pointers[0]).astype(index_type),
            ),
            shape=(bottom - top, self.shape[1]),
        )
