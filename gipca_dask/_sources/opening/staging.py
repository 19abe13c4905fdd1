"""Reading a source's matrices, and converting on the way those that workers could not read by tile."""

import logging
import math
import warnings
from dataclasses import replace

import numpy as np

from gipca_dask._errors import GipcaWarning
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix
from gipca_dask._io.matrices.spool import spool_under
from gipca_dask._io.matrices.views import View
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.formats import Input
from gipca_dask._io.stores.copying import in_memory, is_small, spooled
from gipca_dask._io.stores.scratch import Scratch, fingerprint

_log = logging.getLogger("gipca_dask")


class Stager:
    """`for_workers` is false in a conversion, where this process alone reads the matrices."""

    def __init__(self, scratch: Scratch, *, for_workers: bool, room: float = math.inf) -> None:
        self.scratch = scratch
        self.for_workers = for_workers
        self._room = room  # the bytes that all the matrices together may still take in memory

    def for_parts(self) -> "Stager":
        """The parts of a source may hold as much memory as one file may."""
        return Stager(self.scratch, for_workers=self.for_workers, room=limits.IN_MEMORY_BYTES)

    def _takes_room(self, size: int) -> bool:
        if size > self._room:
            return False
        self._room -= size
        return True

    def read(self, given: Input, options: ReadOptions) -> Labelled:
        files = given.parsed_files() if self.for_workers else []
        key = fingerprint(files, options.given()) if files else None
        if key is not None and (earlier := self.scratch.find(key)) is not None:
            _log.info("Using the converted copy of %s", files[0])
            return earlier
        source = given.read(options, self.scratch.local_folder)
        parsed = isinstance(given.data, Place) or given.format.parsed_files is not None
        too_much = parsed and not self._takes_room(_held_bytes(source.values) + _held_bytes(source.trials))
        if not self.for_workers:
            return (
                replace(source, values=spooled(source.values, self.scratch.local_folder))
                if too_much
                else source
            )
        if not (too_much or spool_under(source.values) or spool_under(source.trials)):
            return source
        place, name = (
            self.scratch.new_place(key),
            given.data if isinstance(given.data, Place) else "The input",
        )
        if self.scratch.named is None:
            size = "does not fit in memory beside the other parts" if too_much else "is large"
            warnings.warn(
                f"{name} {size} and cannot be read by tile, so it is converted to a temporary store. "
                "To convert it only once, run `gipca convert` (gipca_dask.convert) and use the result, or "
                "set scratch= to a folder that keeps the copy. Workers on other machines need one of the two",
                GipcaWarning,
                stacklevel=2,
            )
        else:
            _log.info("%s is converted to %s, which later runs will use", name, place)
        return self.scratch.keep(source, place)

    def settle(self, matrix: Matrix) -> Matrix:
        """A matrix that was cut or reordered, in a form that every pass reads cheaply."""
        if not self.for_workers or isinstance(matrix, ArrayMatrix):
            return matrix
        if is_small(matrix) and self._takes_room(math.prod(matrix.shape) * matrix.dtype.itemsize):
            return in_memory(matrix)
        return self.scratch.keep(Labelled(matrix), self.scratch.new_place(None)).values


def _held_bytes(matrix: object) -> int:
    while isinstance(matrix, View):
        matrix = matrix.whole
    if not isinstance(matrix, ArrayMatrix):
        return 0
    values = matrix.values
    return values.nbytes if isinstance(values, np.ndarray) else values.data.nbytes + values.indices.nbytes
