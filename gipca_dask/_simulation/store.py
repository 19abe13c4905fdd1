"""A simulation as one Zarr store: a source store under each source's name, and the group `truth`."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from gipca_dask._io.locations import Location
from gipca_dask._io.stores.model_store import storable, write_all_but_root
from gipca_dask._io.stores.outputs import MARKER, StoreDraft
from gipca_dask._io.stores.source_store import SourceWriter
from gipca_dask._simulation.scenarios import TRIALS

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("gipca_dask")


@dataclass(frozen=True)
class _Tiles:
    """A source store as `dask.array.store` expects it."""

    writer: SourceWriter

    def __setitem__(self, where: tuple[slice, slice], tile: np.ndarray) -> None:
        self.writer.write(*where, tile)


def write_simulation(
    out: Location,
    observed_values: Mapping[str, da.Array],
    joint_scores: xr.DataArray,
    truth: Mapping[str, xr.Dataset],
    *,
    settings: Mapping[str, Any],
    overwrite: bool,
    client: "Client | None",
) -> None:
    draft = StoreDraft(out, overwrite=overwrite)
    for name, values in observed_values.items():
        logger.info("Drawing %s: %s × %s", name, *(f"{length:,}" for length in values.shape))
        family = truth[name].attrs["family"]
        writer = SourceWriter(
            (draft.folder.place / name).url,
            values.shape,
            values.dtype,
            samples=truth[name].get_index("sample")[truth[name]["observed"].values],
            features=truth[name].get_index("feature"),
            family=family,
            trials=TRIALS if family == "binomial" else None,
            chunks=(int(values.chunksize[0]), int(values.chunksize[1])),
        )
        da.store(values, _Tiles(writer), lock=False, scheduler=client)  # type: ignore[arg-type]
        writer.finish()

    nodes = {
        "/": xr.Dataset(attrs={MARKER: {"kind": "simulation", "complete": True}, **settings}),
        "/truth": storable(joint_scores.to_dataset()),
        **{f"/truth/{name}": storable(parameters) for name, parameters in truth.items()},
    }
    files: dict[str, Any] = {}
    for path, node in nodes.items():
        node.to_zarr(
            MemoryStore(files),
            group=path,
            mode="a",
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
        )
    draft.publish(write_all_but_root(files, draft.folder))
