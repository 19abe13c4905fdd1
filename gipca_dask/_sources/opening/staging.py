"""Reading a source's matrices, and converting on the way those that workers could not read by tile."""

import logging
import warnings

from gipca_dask._errors import GipcaWarning
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix
from gipca_dask._io.matrices.spool import spool_under
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.formats import Input
from gipca_dask._io.stores.copying import in_memory, is_small
from gipca_dask._io.stores.scratch import Scratch, fingerprint

_log = logging.getLogger("gipca_dask")


class Stager:
    """`for_workers` is false in a conversion, where this process alone reads the matrices."""

    def __init__(self, scratch: Scratch, *, for_workers: bool) -> None:
        self.scratch = scratch
        self.for_workers = for_workers

    def read(self, given: Input, options: ReadOptions) -> Labelled:
        files = given.parsed_files() if self.for_workers else []
        key = fingerprint(files, options.given()) if files else None
        if key is not None and (earlier := self.scratch.find(key)) is not None:
            _log.info("Using the converted copy of %s", files[0])
            return earlier
        source = given.read(options, self.scratch.local_folder)
        if not self.for_workers or not (spool_under(source.values) or spool_under(source.trials)):
            return source
        place, name = (
            self.scratch.new_place(key),
            given.data if isinstance(given.data, Place) else "The input",
        )
        if self.scratch.named is None:
            warnings.warn(
                f"{name} is large and cannot be read by tile, so it is converted to a temporary store. "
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
        if is_small(matrix):
            return in_memory(matrix)
        return self.scratch.keep(Labelled(matrix), self.scratch.new_place(None)).values
