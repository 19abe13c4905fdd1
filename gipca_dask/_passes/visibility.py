"""Which files a matrix reads, and whether the workers can see them."""

import io
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import cloudpickle
from zarr.storage import LocalStore

from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.matrix import Matrix


class _PlaceFinder(cloudpickle.Pickler):
    """Pickling visits all that a task would receive, through any view and any Dask graph."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO(), protocol=5, buffer_callback=lambda _: None)
        self.found: set[Place] = set()

    def persistent_id(self, value: Any) -> str | None:
        if not isinstance(value, Place | LocalStore):
            return None
        self.found.add(value if isinstance(value, Place) else Place.of(value.root))
        return "place"


def places_of(matrices: Iterable[Matrix]) -> set[Place]:
    finder = _PlaceFinder()
    # Threads can read what cannot be pickled, and a cluster gives its own account of that.
    with suppress(Exception):
        finder.dump([matrix.corners() for matrix in matrices])
    return finder.found


def absent(places: list[Place]) -> list[Place]:
    return [place for place in places if not place.exists()]
