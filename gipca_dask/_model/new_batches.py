"""The batches of new samples, which a model may know or not."""

from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.stored_batches import batch_nodes, fitted_levels, read_correction, with_effects
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.batches.new_batches import FEWEST_SAMPLES, fit_new_effects, with_room
from gipca_dask._solver.factors import Factors
from gipca_dask._sources.samples.batches import after_known, read_batches
from gipca_dask._sources.samples.sample_columns import SampleGroups, Sources
from gipca_dask._sources.study import Study


def read_new_batches(
    nodes: Nodes, batch: Any, samples: pd.Index, sources: Sources, positions: dict[str, np.ndarray]
) -> dict[str, SampleGroups]:
    """For every source that was fitted in batches. `positions` are those of the sources that are given."""
    batched = batch_nodes(nodes)
    if batch is not None and not batched:
        raise InputError("the model was fitted without batch=, so it cannot use any")
    for name, source in sources.items():
        if source.batch is not None and name not in batched:
            raise InputError(f"source {name!r} was fitted without batch=, so it cannot use any")
        if source.batch is None and batch is None and name in batched:
            raise InputError(
                f"source {name!r} was fitted in batches, so new samples need batch= too. Each may be one of "
                f"{examples(fitted_levels(nodes, name))}, or a new one"
            )
    rows = {name: positions.get(name, np.zeros(0, int)) for name in batched}
    found, unknown = read_batches(batch, samples, sources, rows, None), np.full(len(samples), -1)
    return {
        name: after_known(found.get(name, SampleGroups([], unknown, ())), fitted_levels(nodes, name))
        for name in batched
    }


def with_new_effects(
    nodes: Nodes, study: Study, data: TiledData, factors: Factors, columns: list[np.ndarray]
) -> tuple[Nodes, TiledData]:
    """Add the batches, and the new ones' effects, to both. `factors` has the features `columns`."""
    for name, node in batch_nodes(nodes).items():
        k, known, source = study.names.index(name), node.sizes["batch"], layout.source_nodes(nodes)[name]
        room = [(0, len(study.batches[name].levels) - known), (0, 0)]
        effects, measured = (
            np.pad(source[key].values[:known], room) for key in ("batch_effects", "batch_measured")
        )
        if np.any(data.sources[k].batches >= known):
            prior, used = read_correction(node).of_features(columns[k]).prior, columns[k]
            start = with_room(data, k, effects[:known, used])
            fitted, prior = fit_new_effects(start, study.covariates.fixed, factors, k, known, prior)
            new = np.asarray(fitted.sources[k].batch_effects)[known:]
            rows = slice(known, known + len(new))
            if data.sources[k].family.is_count:  # the batch's depth holds for the features that it lacks too
                effects[rows] = np.median(new, axis=1, keepdims=True)
            effects[rows, used], measured[rows, used] = new, prior.measured[known:]
        nodes = with_effects(nodes, name, study.batches[name], effects, measured)
        data = data.with_batch_effects(k, effects[:, columns[k]])
    return nodes, data


def about_new_batches(nodes: Nodes, study: Study, data: TiledData) -> list[str]:
    messages = []
    for name, node in batch_nodes(nodes).items():
        sizes, levels = np.bincount(data.sources[study.names.index(name)].batches), study.batches[name].levels
        if few := [
            levels[b] for b in range(node.sizes["batch"], len(sizes)) if 0 < sizes[b] < FEWEST_SAMPLES
        ]:
            messages.append(
                f"Source {name!r} has new batches with fewer than {FEWEST_SAMPLES} samples: {examples(few)}. "
                "That is too few to tell a batch's effect from its samples' own differences, so their scores "
                "may keep some of the first or lose some of the second."
            )
    return messages
