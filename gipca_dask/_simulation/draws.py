"""Random data at given natural parameters. Each tile has its own seed, so any worker can draw it."""

from dataclasses import dataclass
from math import ceil

import dask.array as da
import numpy as np
from scipy.special import expit

from gipca_dask._errors import InputError
from gipca_dask._simulation.scenarios import TRIALS

_TILE_ENTRIES = 2**20
_TILE_COLUMNS = 2048
_LARGEST_LOG_MEAN = 21.0  # counts around exp(21) still fit 32 bits


@dataclass(frozen=True)
class Factors:
    """Θ = rows @ columns.T, with the tile sizes in which it is evaluated."""

    rows: np.ndarray
    columns: np.ndarray
    observed: np.ndarray

    @property
    def tile_shape(self) -> tuple[int, int]:
        width = _even_step(len(self.columns), _TILE_COLUMNS)
        return _even_step(int(self.observed.sum()), _TILE_ENTRIES // width), width

    def _blocks(self) -> tuple[da.Array, da.Array]:
        # Tiles hold equally many observed rows, so each becomes exactly one chunk of a store.
        height, width = self.tile_shape
        edges = [0, *np.flatnonzero(self.observed)[height::height], len(self.rows)]
        heights = tuple(int(size) for size in np.diff(edges))
        return da.from_array(self.rows, chunks=(heights, -1)), da.from_array(self.columns, chunks=(width, -1))

    def link(self) -> da.Array:
        rows, columns = self._blocks()
        return da.blockwise(np.inner, "ij", rows, "ik", columns, "jk", concatenate=True, dtype=float)

    def draw(self, family: str, seed: tuple[int, ...], *, observed_only: bool = False) -> da.Array:
        rows, columns = self._blocks()
        kept = self.observed if observed_only else np.ones_like(self.observed)
        starts = np.cumsum([0, *rows.chunks[0][:-1]])
        dtype = self._stored_type(family)
        return da.blockwise(
            _draw_tile,
            "ij",
            *(rows, "ik", columns, "jk"),
            *(da.from_array(kept, chunks=rows.chunks[:1]), "i"),
            *(da.arange(rows.numblocks[0], chunks=1), "i", da.arange(columns.numblocks[0], chunks=1), "j"),
            *(family, None, seed, None, dtype, None),
            align_arrays=False,
            adjust_chunks={
                "i": tuple(int(count) for count in np.add.reduceat(kept.astype(int), starts)),
                "j": columns.chunks[0],
            },
            concatenate=True,
            meta=np.empty((0, 0), dtype),
        )

    def _stored_type(self, family: str) -> np.dtype:
        if family == "gaussian":
            return np.dtype(np.float32)
        if family == "binomial":
            return np.min_scalar_type(TRIALS)
        largest_link = (np.abs(self.columns) @ np.abs(self.rows).max(axis=0)).max()
        if largest_link > _LARGEST_LOG_MEAN:
            raise InputError(
                f"Poisson means could reach exp({largest_link:.0f}), too large for counts. Lower joint_scale."
            )
        mean = np.exp(largest_link)
        return np.min_scalar_type(int(mean + 20 * np.sqrt(mean) + 50))


def _even_step(length: int, most: int) -> int:
    return ceil(length / ceil(length / most))


def _draw_tile(
    rows: np.ndarray,
    columns: np.ndarray,
    kept: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    family: str,
    seed: tuple[int, ...],
    dtype: np.dtype,
) -> np.ndarray:
    rng = np.random.default_rng([*seed, down.item(), across.item()])
    link = np.einsum("ik,jk->ij", rows, columns)  # not BLAS, whose rounding varies with its threads
    if family == "gaussian":
        values = link + rng.standard_normal(link.shape)
    elif family == "poisson":
        values = rng.poisson(np.exp(link))
    else:
        values = rng.binomial(TRIALS, expit(link))
    return values[kept].astype(dtype)
